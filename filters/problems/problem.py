"""One run's problem: what is known at the start, what is seen later, and the truth if any."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.cycle.observations import Observations
from filters.ensemble.geometry import Geometry, geometry_of
from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import frame_bytes
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """Rough positions and unknown velocities.

    Attributes:
        position: (*floe_shape), NaN for a floe that could be anywhere between its neighbours.
        spread: Its standard deviation.
        speed: The standard deviation of each component of velocity, about zero.
        time: When this holds.
        spin: (floes,) in 2D. Left out, the floes do not turn.
    """

    position: Array
    spread: Array
    speed: float
    time: float = 0.0
    spin: Array | None = None

    def draw(self, scenario: BaseScenario, members: int, rng: np.random.Generator) -> State:
        geometry, shape = geometry_of(scenario), (members, *scenario.floe_shape)
        position = self.position + self.spread * _centred(rng.standard_normal(shape))
        unknown = np.any(np.isnan(self.position).reshape(scenario.n_floes, -1), axis=1)
        if unknown.any():
            position = geometry.place(position, unknown, rng)
        velocity = self.speed * _centred(rng.uniform(-np.sqrt(3), np.sqrt(3), shape))
        start = geometry.repair(State(position, velocity))
        if scenario.dimensions == 2:
            start.spin, start.angle = np.zeros((2, *shape[:2]))
            start.spin += 0.0 if self.spin is None else self.spin
            start.time = np.full(members, self.time)
        return start if geometry.open else scenario.check_start(start)


@dataclass(frozen=True, eq=False)
class Problem:
    """What one run is to estimate, and from what.

    Attributes:
        start: A first guess, or the true state as a batch of one.
        truth: One run.
        unknown_until: (floes,) before these times, only a smoother can say where each one was.
    """

    observations: Observations
    start: FirstGuess | State
    truth: Trajectory | None = None
    unknown_until: Array | None = None

    def members(self, scenario: BaseScenario, count: int, rng: np.random.Generator) -> State:
        if isinstance(self.start, State):
            return self.start.repeat(count)
        return self.start.draw(scenario, count, rng)

    def absent(self, geometry: Geometry, position: Array, *, smoothed: bool) -> NDArray[np.bool_]:
        """(frames, floes) where an estimated ``position`` is to be left blank."""
        time, seen = self.observations.time[:, None], self.observations.seen()
        last = np.where(seen, time[self.observations.frame], -np.inf).max(axis=0)
        blank = geometry.outside(position) & (time > last)
        if self.unknown_until is not None and (geometry.open or not smoothed):
            blank |= time < self.unknown_until
        return blank


def typical_speed(scenario: BaseScenario) -> float:
    """The root mean square of one component of velocity in the scenario's random starts."""
    low, high = scenario.speed
    return float(np.sqrt((low**2 + low * high + high**2) / (3 * scenario.dimensions)))


def check_observed(observed: Any, n_floes: int) -> NDArray[np.intp]:
    """The indices of the observed floes, in order. ``None`` means all."""
    if observed is None:
        return np.arange(n_floes)
    floes = np.atleast_1d(observed)
    valid = floes.ndim == 1 and floes.dtype.kind in "iu" and len(floes) > 0
    if not valid or floes.min() < 0 or floes.max() >= n_floes or len(set(floes)) < len(floes):
        raise FloeError(
            f"observed must list different floes by number, from 0 to {n_floes - 1}, "
            f"not {observed!r:.80}."
        )
    return np.sort(floes).astype(np.intp)


def check_record_size(scenario: BaseScenario, runs: int, frames: float) -> None:
    # Mean and spread of the filter, the smoother and the free run, the truth and the observations.
    size = 8 * runs * frames * frame_bytes(scenario)
    limits.check_size("The results", size, "Use fewer runs or steps, or a larger record_every.")


def _centred(noise: Array) -> Array:
    return noise - noise.mean(axis=0)
