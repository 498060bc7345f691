"""The restitution of one collision, from the distance between two floes before and after it.

    distance(t) = smooth(t) + J·ramp((t − t₀)/w) + noise

The ramp is the path under a half-sine force of duration w, so a contact of any softness and range
fits. Drag may flatten it afterwards. The smooth part is a line plus a Gaussian process, which
takes up waves, slopes and a lens's distortion. With u its closing speed over the contact, the
restitution is J/u − 1. That is averaged over the ramps and the processes, each weighted by its
marginal likelihood (evidence).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from floe_env.physics.state import Array

# Wider than a restitution can be, so that a noisy collision counts on both sides of a bound.
RESTITUTIONS = np.linspace(-0.5, 1.5, 2001)
# Of the smooth part, in units of the noise. Lengths and durations are in sightings.
_SIZES = np.array([0.0, 1, 3, 10, 30, 100, 300, 1e3, 1e4])
_SHORTEST_LENGTH, _LENGTH_RATIO = 4.0, 1.8
_SHORTEST_DURATION, _DURATION_RATIO = 1.0, 1.35
# The correlation of one sighting's error with the next one's.
_AUTOCORRELATIONS = (0.0, 0.6)
_COHERENT_CYCLES = (1.0, 2.0, 5.0)
# How fast drag takes the rebound away, over the length of one side.
_FADINGS = np.array([1e-9, 0.15, 0.4, 1.0])
_MOMENTS, _ZOOMS, _PROCESSES_KEPT, _FITS_KEPT = 13, 2, 6, 300


class Kink(NamedTuple):
    """What the fit found.

    Attributes:
        moment: The middle of the contact.
        evidence: The logarithm of how much likelier the distances are with a rebound than without.
        density: Of the restitution, at ``RESTITUTIONS``. It sums to 1.
    """

    moment: float
    evidence: float
    density: Array

    @property
    def mean(self) -> float:
        return float(self.density @ RESTITUTIONS)

    @property
    def spread(self) -> float:
        return float(np.sqrt(self.density @ (RESTITUTIONS - self.mean) ** 2))


class _Fits(NamedTuple):
    """One entry for each choice of t₀, w and process. The speed is u = closing + J·leak."""

    evidence: Array
    moment: Array
    jump: Array
    jump_variance: Array
    closing: Array
    closing_variance: Array
    leak: Array


def fit_kink(time: Array, distance: Array, finest: float, period: float | None) -> Kink:
    """``time`` counts sightings from about the closest approach. ``finest`` is the least noise.

    ``period`` is that of any waves, which the smooth part may then repeat.
    """
    side, distance = min(-time[0], time[-1]), (distance - distance.mean()) / finest
    lengths = _geometric_range(_SHORTEST_LENGTH, _LENGTH_RATIO, 3 * np.ptp(time))
    shapes = [partial(_rational_quadratic, length) for length in lengths]
    if period is not None:
        shapes += [partial(_quasi_periodic, period, cycles * period) for cycles in _COHERENT_CYCLES]
    jump = 2 * np.ptp(distance) / side
    processes = [
        _Process(time, distance, *each, jump) for each in product(shapes, _AUTOCORRELATIONS)
    ]
    durations = np.append(1e-6, _geometric_range(_SHORTEST_DURATION, _DURATION_RATIO, side))
    first_reach = max(side / 3, 1.5)

    def search(centre: float, reach: float, rates: Array) -> list[Array]:
        moments = centre + np.linspace(-reach, reach, _MOMENTS)
        moment, duration, rate = (each.ravel() for each in np.meshgrid(moments, durations, rates))
        ramp = -np.expm1(-rate * _ramp(time[:, None] - moment, duration)) / rate
        return [process.fits(ramp, moment, duration) for process in likely]

    centre, reach, likely, rates = 0.0, first_reach, processes, _FADINGS / side
    for _ in range(_ZOOMS):
        found = search(centre, reach, rates[:1])
        fits = _Fits(*np.concatenate(found, axis=1))
        weight = np.exp(fits.evidence - fits.evidence.max())
        centre = float(np.average(fits.moment, weights=weight))
        spread = np.sqrt(np.average((fits.moment - centre) ** 2, weights=weight))
        reach, before = min(max(3 * spread, 2 * reach / _MOMENTS), first_reach), reach
        if reach > before / 2:
            break
    best = np.argsort([_Fits(*each).evidence.max() for each in found])[-_PROCESSES_KEPT:]
    likely = [processes[number] for number in best]
    fits = _Fits(*np.concatenate(search(centre, reach, rates), axis=1))
    weight = np.exp(fits.evidence - fits.evidence.max())
    searched = reach / first_reach * len(likely) / len(processes)
    evidence = fits.evidence.max() + np.log(weight.mean() * searched)
    without = np.concatenate([process.evidence for process in processes])
    evidence -= np.logaddexp.reduce(without) - np.log(len(without))
    kept = np.argsort(weight)[-_FITS_KEPT:]
    density = weight[kept] @ _densities(_Fits(*(field[kept, None] for field in fits))) + 1e-300
    moment = float(np.average(fits.moment, weights=weight))
    return Kink(moment, float(evidence), density / density.sum())


class _Process:
    """The smooth part in one shape and every size, with the line and the noise integrated out."""

    def __init__(
        self,
        time: Array,
        distance: Array,
        covariance: Callable[[Array], Array],
        memory: float,
        usual_jump: float,
    ) -> None:
        from scipy.linalg import eigh

        self._time, self._covariance, self._usual_jump = time, covariance, usual_jump
        lag = np.abs(time[:, None] - time)
        # Scaled so that what is new in each error has the variance 1.
        errors = memory**lag / (1 - memory**2)
        values, self._axes = eigh(self._covariance(lag), errors)
        self._scale = 1 / np.sqrt(1 + _SIZES[:, None, None] ** 2 * values.clip(0)[:, None])
        self._line, triangle = np.linalg.qr(self._white(np.vander(time, 2, increasing=True)))
        self._slope = np.linalg.inv(triangle).mT[..., 1:]
        self._distance = self._white(distance[:, None])
        self._residual = self._off_line(self._distance)
        self._freedom = len(time) - 2
        self._volume = np.log(self._scale).sum(axis=1) - 0.5 * np.linalg.slogdet(errors)[1]
        self._volume -= np.log(np.abs(np.linalg.det(triangle)))[:, None]
        self.evidence = self._evidence(_dot(self._residual, self._residual))[0].ravel()

    def fits(self, ramp: Array, moment: Array, duration: Array) -> Array:
        """(fields of ``_Fits``, sizes·ramps) for each column of ``ramp``."""
        since, ramp = self._time[:, None] - moment, self._white(ramp)
        bend = self._off_line(ramp)
        precision = _dot(bend, bend) + self._usual_jump**-2
        jump = _dot(bend, self._residual) / precision
        evidence, noise = self._evidence(_dot(self._residual, self._residual) - jump**2 * precision)
        evidence = evidence - 0.5 * np.log(precision * self._usual_jump**2)
        evidence = np.where(jump > 0, evidence, evidence.min())

        # Kriging of the smooth part's mean slope over the contact.
        span, squares = np.maximum(duration, 1.0), _SIZES[:, None] ** 2
        ends = self._covariance(since - span / 2) - self._covariance(since + span / 2)
        shared = squares[..., None] * self._white(ends / span)
        rest = self._slope - self._line.mT @ shared
        weights = shared + self._line @ rest
        variance = squares * 2 * (1 - self._covariance(span)) / span**2
        variance = (variance - _dot(shared, shared)).clip(0) + _dot(rest, rest)
        closing, leak = -_dot(weights, self._distance), _dot(weights, ramp)
        fields = evidence, moment, jump, noise / precision, closing, noise * variance, leak
        return np.reshape(np.broadcast_arrays(*fields), (len(fields), -1))

    def _white(self, columns: Array) -> Array:
        return self._scale * (self._axes.T @ columns)

    def _off_line(self, columns: Array) -> Array:
        return columns - self._line @ (self._line.mT @ columns)

    def _evidence(self, squares: Array) -> tuple[Array, Array]:
        """With the noise's variance, which is at least 1."""
        noise = np.maximum(squares / self._freedom, 1.0)
        return self._volume - 0.5 * (self._freedom * np.log(noise) + squares / noise), noise


def _rational_quadratic(length: float, lag: Array) -> Array:
    """A mixture of length scales, as real motion has."""
    return 1 / (1 + (lag / length) ** 2 / 2)


def _quasi_periodic(period: float, length: float, lag: Array) -> Array:
    return _rational_quadratic(length, lag) * (1 + np.cos(2 * np.pi * lag / period)) / 2


def _densities(fits: _Fits) -> Array:
    """(fits, restitutions) where J − (1 + e)·u is zero, within its error (Fieller, 1954)."""
    factor, speed = 1 + RESTITUTIONS, fits.closing + fits.jump * fits.leak
    variance = (
        factor**2 * fits.closing_variance + (1 - factor * fits.leak) ** 2 * fits.jump_variance
    )
    variance += (speed * (RESTITUTIONS[1] - RESTITUTIONS[0])) ** 2
    misfit = (fits.jump - factor * speed) ** 2 / variance
    return np.abs(speed) * np.exp(-0.5 * misfit) / np.sqrt(variance)


def _ramp(since: Array, duration: Array) -> Array:
    during = (since + duration / 2 - duration / np.pi * np.cos(np.pi * since / duration)) / 2
    return np.where(np.abs(since) < duration / 2, during, np.maximum(since, 0.0))


def _geometric_range(low: float, ratio: float, high: float) -> Array:
    return np.exp(np.arange(np.log(low), np.log(max(high, low * 1.01)), np.log(ratio)))


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=1)
