"""A floe's position and velocity at a collision, from its free flight on one side of it.

A flight is a straight line plus a Gaussian process, which stands for drag, tilt, waves and hands
(kriging with a linear trend). The process's strength and time scale are averaged over a grid by
their marginal likelihood, with a prior that all flights estimate together (empirical Bayes). So a
straight flight gets a line's precision, and a bent one loses precision but gains no bias.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from floe_env.physics.collisions.recordings import WINDOW, Series
from floe_env.runtime.arrays import Array

# The time scales in ``Recording.tick``s, and the accelerations in noise levels per tick squared.
_SCALES = np.array([4.0, 8.0, 16.0, 64.0])[:, None, None]
_STRENGTHS = np.array([0.0, *(10 ** np.arange(-3.0, 4.1, 0.5))])
# Until this many flights say otherwise, weak and slow curves are the likelier. A quick wiggle of
# the size of the noise is more often a camera's jitter than a motion.
_PRIOR_FLIGHTS = 16.0
_PRIOR = np.outer(0.5 ** np.arange(len(_STRENGTHS)), [1.0, 3.0, 9.0, 27.0, 0.3])
# A track's overall noise counts as this many frames of a flight's own, which may be noisier.
_NOISE_WEIGHT = 4.0
_ROUNDS = 30


class Motion(NamedTuple):
    """At the collision. ``variance`` is that of the velocity along each axis."""

    position: Array
    velocity: Array
    variance: float


class Flight(NamedTuple):
    """A ``Motion`` under each covariance function, and each one's log marginal likelihood."""

    position: Array
    velocity: Array
    variance: Array
    evidence: Array


def fit_flight(series: Series, frames: slice, time: float, tick: float) -> Flight:
    """From at least three ``frames``, all before ``time`` or all after it."""
    offset, values = (series.time[frames] - time) / tick, series.values[frames]
    merged = -(-len(offset) // WINDOW)
    if merged > 1:
        nearest = np.argsort(np.abs(offset))[: len(offset) // merged * merged].reshape(-1, merged)
        offset, values = offset[nearest].mean(axis=1), values[nearest].mean(axis=1)
    origin = values.mean(axis=0)
    values, axes = values - origin, values.shape[1]

    line = np.column_stack([np.ones(len(offset)), offset])
    straight, bends = np.linalg.pinv(line), np.linalg.qr(line, mode="complete")[0][:, 2:]
    between, _ = _covariances(offset[:, None] - offset)
    with_collision = np.concatenate(_covariances(offset[None]), axis=1)
    spectrum, modes = np.linalg.eigh(bends.T @ between @ bends)
    modes = bends @ modes
    # What the curve adds to the errors of the line's position and slope, mode by mode.
    missed = straight @ between - with_collision
    shared, seen = missed @ modes, modes.transpose(0, 2, 1) @ values
    slope_error = (missed[:, 1] - with_collision[:, 1]) @ straight[1]

    strength = merged * _STRENGTHS[:, None, None] ** 2
    total = 1 + strength * np.maximum(spectrum, 0.0)
    gain = strength / total
    fitted = straight @ values - np.einsum("skm,kqm,kma->skqa", gain, shared, seen)
    left = slope_error - (gain * shared[:, 1] ** 2).sum(axis=2)
    variance = straight[1] @ straight[1] + strength[..., 0] * np.maximum(left, 0.0)

    squares = ((seen**2).sum(axis=2) / total).sum(axis=2) + _NOISE_WEIGHT * series.noise**2 / merged
    count = _NOISE_WEIGHT + axes * (len(offset) - 2)
    evidence = -(axes * np.log(total).sum(axis=2) + count * np.log(squares)) / 2
    position, velocity = origin + fitted[:, :, 0], fitted[:, :, 1] / tick
    variance = variance * squares / count / tick**2
    return Flight(
        position.reshape(-1, axes), velocity.reshape(-1, axes), variance.ravel(), evidence.ravel()
    )


def settle_flights(flights: Sequence[Flight]) -> list[Motion]:
    """Each flight's motion, by Bayesian model averaging over the covariance functions."""
    if not flights:
        return []
    evidence = np.array([flight.evidence for flight in flights])
    likelihood = np.exp(evidence - evidence.max(axis=1, keepdims=True))
    prior = _PRIOR_FLIGHTS * _PRIOR.ravel() / _PRIOR.sum()
    weights = np.zeros_like(likelihood)
    for _ in range(_ROUNDS):
        weights = likelihood * (prior + np.maximum(weights.sum(axis=0) - weights, 0.0))
        weights /= weights.sum(axis=1, keepdims=True)
    motions = []
    for flight, weight in zip(flights, weights, strict=True):
        velocity = weight @ flight.velocity
        variance = weight @ (flight.variance + ((flight.velocity - velocity) ** 2).mean(axis=1))
        motions.append(Motion(weight @ flight.position, velocity, float(variance)))
    return motions


def _covariances(lag: Array) -> tuple[Array, Array]:
    """Each covariance function at ``lag``: between two values, and between a value and a slope.

    They are squared exponentials, less the terms that a straight line absorbs, which would swamp
    slow curves in rounding. The last is a cubic spline's, |lag|³/12, for white-noise acceleration.
    """
    phase = (lag / _SCALES) ** 2 / 2
    size = _SCALES**4 / 3
    values = size * (np.expm1(-phase) + phase)
    slopes = size * np.expm1(-phase) * lag / _SCALES**2
    return np.vstack([values, [np.abs(lag) ** 3 / 12]]), np.vstack([slopes, [-lag * abs(lag) / 4]])
