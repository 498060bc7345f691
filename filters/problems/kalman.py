"""A baseline with no model of collisions: filterpy's constant-velocity Kalman filter."""

from __future__ import annotations

import numpy as np

from filters.problems.problem import Observations
from floe_env.physics.state import Array, State

# Coordinates are independent, so they go through filterpy a few at a time, at linear cost.
_BLOCK = 12
# Velocity errors to try between two sightings, as shares of the typical speed.
_SHARES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0)


def constant_velocity(observations: Observations, start: State) -> tuple[Array, Array]:
    """Positions at every frame, and (analyses, *floe_shape) innovations.

    The filter starts from the mean and variance of the ensemble ``start``. So that the baseline is
    a fair one, its process noise is the one that best predicts the first block's observations.
    """
    shape = observations.value.shape[1:]
    fields = np.stack([start.position, start.velocity]).reshape(2, len(start.position), -1)
    mean, variance = fields.mean(axis=1), fields.var(axis=1)
    value, noise = (a.reshape(len(a), -1) for a in (observations.value, observations.noise))
    updates = observations.time[np.pad(observations.frame, (1, 0))]
    waits, arrival = np.diff(updates), np.zeros(value.shape, dtype=np.bool_)
    if observations.arriving is not None:
        # Such a floe's start says nothing of where it will be first seen.
        late = np.repeat(observations.arriving, shape[-1])
        variance[0, late] = np.square(100 * np.nanmax(np.abs(value - mean[0]), initial=0.0))
        arrival = late & (np.cumsum(np.isfinite(value), axis=0) == 1)

    def run(block: slice, diffusion: float) -> tuple[Array, Array]:
        parts = (values[:, block] for values in (mean, variance, value, noise))
        states, innovation = _filter(*parts, waits=waits, diffusion=diffusion)
        return states, np.where(arrival[:, block], np.nan, innovation)

    squared_speed = np.mean(fields[1] ** 2) or np.mean(noise**2) / np.median(waits) ** 2
    choices = np.square(_SHARES) * squared_speed / np.median(waits)
    trials = [run(slice(_BLOCK), diffusion) for diffusion in choices]
    best = int(np.argmin([np.nansum(innovation**2) for _, innovation in trials]))
    rest = range(_BLOCK, value.shape[1], _BLOCK)
    blocks = [trials[best], *(run(slice(i, i + _BLOCK), choices[best]) for i in rest)]
    states, innovation = (np.concatenate(part, axis=-1) for part in zip(*blocks, strict=True))

    latest = np.searchsorted(updates, observations.time, side="right") - 1
    since = (observations.time - updates[latest])[:, None]
    position = states[latest, 0] + since * states[latest, 1]
    return position.reshape(-1, *shape), innovation.reshape(-1, *shape)


def _filter(
    mean: Array, variance: Array, value: Array, noise: Array, *, waits: Array, diffusion: float
) -> tuple[Array, Array]:
    """(analyses + 1, 2, coordinates) positions and velocities, and the innovations."""
    from filterpy.common import Q_continuous_white_noise
    from filterpy.kalman import KalmanFilter

    size = mean.shape[1]
    kalman = KalmanFilter(dim_x=2 * size, dim_z=size)
    kalman.x, kalman.P = mean.ravel(), np.diag(variance.ravel())
    states, innovation = [mean], np.full(value.shape, np.nan)
    identity, last_wait = np.eye(size), np.nan
    for index, wait in enumerate(waits):
        if not abs(wait - last_wait) < 1e-9 * wait:
            kalman.F = np.kron([[1.0, wait], [0.0, 1.0]], identity)
            kalman.Q = np.kron(Q_continuous_white_noise(2, wait, diffusion), identity)
            last_wait = wait
        kalman.predict()
        seen = np.isfinite(value[index])
        innovation[index] = value[index] - kalman.x[:size]
        # A row of zeros in H leaves a missing value without effect.
        rows = np.eye(size, 2 * size) * seen[:, None]
        kalman.update(np.where(seen, value[index], 0.0), np.diag(noise[index] ** 2), rows)
        states.append(kalman.x.reshape(2, size))
    return np.array(states), innovation
