"""The ice's velocity anywhere, and its derivatives, from the Gaussian process.

The field is the sum of the parts that floes share, with the known current and the drift with the
wind, as a mean over a window of time. Differentiation is linear, so the gradient is kriged with
the derivative of the kernel: see Rasmussen and Williams (2006). One set of legs
serves a whole area, which keeps the field smooth. Where there are too many, the area is halved
again and again, and the halves are blended across their border.
"""

from __future__ import annotations

from collections.abc import Sequence
from threading import Lock
from typing import NamedTuple

import numpy as np

from filters.drift.covariance import DAY, HOUR, KM, PLACE
from filters.drift.estimation import Estimates
from filters.drift.evidence import as_pairs
from filters.drift.joint import Ends, Posterior, covariance_matrix, table_between
from filters.drift.kriging import stretched
from floe_env.ocean.projection import as_complex
from floe_env.runtime.arrays import Array, Complex, Indices
from floe_env.runtime.compiler.jit import kernel

_MOST_LEGS, _MOST_ESSENTIAL, _SMALLEST_AREA = 500, 350, 4 * KM
# As shares of an area's side: the band of the blend, and how far outside legs are essential.
_BLEND, _HALO = 1 / 16, 1 / 5
_LEGS_PER_WINDOW, _POINTS_AT_ONCE = 4, 512
# The field is known this long before and after a floe was near.
_LASTS = 1.5 * DAY
_NEAREST_REACH, _FARTHEST_REACH = 25 * KM, 60 * KM
# The step of the forcing's differences, and the most times in a window at which it is sampled.
_STEP, _MOST_SAMPLES = 2 * KM, 8
# Forcing files are read by one thread at a time.
_READING = Lock()


class FieldValues(NamedTuple):
    """A field at some points, in the plane's metres. NaN marks those where it is not known.

    Attributes:
        mean: (3, points) the velocity u + iv, and its derivatives by x and by y.
        variance: (3, points) that of each one's real part, and of its imaginary part.
    """

    mean: Complex
    variance: Array


class DriftField:
    """The mean flow over a ``window`` of time, in all the regions of a record."""

    def __init__(self, regions: Sequence[Estimates], window: float, epoch: float = 0.0) -> None:
        self._regions = [_RegionField(each, window, epoch) for each in regions]

    def bounds(self) -> Array:
        """(2, 2) the least and the greatest x and y at which the field is ever known."""
        lows = [region.places.min(axis=0) - region.reach for region in self._regions]
        highs = [region.places.max(axis=0) + region.reach for region in self._regions]
        return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])

    def at(self, points: Complex, time: float) -> FieldValues:
        mean, variance = np.zeros((3, len(points)), complex), np.zeros((3, len(points)))
        total = np.zeros(len(points))
        for region in self._regions:
            nearness = region.nearness(points, time)
            if len(near := np.flatnonzero(nearness)):
                flow = region.at(points[near], time)
                mean[:, near] += nearness[near] * flow.mean
                variance[:, near] += nearness[near] * flow.variance
                total[near] += nearness[near]
        share = 1 / np.where(total > 0, total, np.nan)
        mean *= share
        return FieldValues(mean, variance * share)


class _RegionField:
    def __init__(self, estimates: Estimates, window: float, epoch: float) -> None:
        evidence, self._wind = estimates.best.evidence, estimates.best.wind
        self._problem, self._window = estimates.problem, window
        self._model = model = estimates.scales.covariance()
        length = estimates.scales.values["currents_length"]
        self.reach = float(np.clip(length / 4, _NEAREST_REACH, _FARTHEST_REACH))

        # Quick fixes are thinned to those nearest a few times in each window, its ends among them.
        rows = np.flatnonzero(evidence.accepted)
        ticks = (evidence.time[rows] + epoch % window) * (_LEGS_PER_WINDOW / window)
        slot = evidence.floe[rows] + 1j * np.rint(ticks)
        order = np.argsort(np.abs(ticks - slot.imag), kind="stable")
        rows = rows[order[np.unique(slot[order], return_index=True)[1]]]
        legs = np.flatnonzero(np.diff(evidence.floe[rows]) == 0)
        self._start, self._end = (
            Ends.of(evidence, model, self._wind, rows[legs + end]) for end in (0, 1)
        )
        self._middle = (self._start.place + self._end.place) / 2
        took = self._end.time - self._start.time
        self._usual = max(window, float(np.median(took)) if len(took) else 0.0)

        # It is known near the floes: at their sightings, and at estimates that are sure enough.
        sure = estimates.rows(True)
        sure = sure.select(np.asarray(sure.position_spread)[:, 0] < self.reach)
        time = np.concatenate([evidence.time[rows], sure.time])
        order = np.argsort(time, kind="stable")
        self._times = time[order]
        self.places = np.concatenate([as_pairs(evidence.position[rows]), sure.position])[order]

    def nearness(self, points: Complex, time: float) -> Array:
        """From 1 at a floe down to 0 where the sightings say nothing."""
        from scipy.spatial import cKDTree

        lasts = self._window / 2 + _LASTS
        first, last = np.searchsorted(self._times, [time - lasts, time + lasts])
        if first == last or not len(self._middle):
            return np.zeros(len(points))
        tree = cKDTree(self.places[first:last])
        distance = tree.query(as_pairs(points), distance_upper_bound=self.reach)[0]
        return np.maximum(1 - distance / self.reach, 0.0) ** 2

    def at(self, points: Complex, time: float) -> FieldValues:
        away = np.maximum(self._start.time - time, time - self._end.time) - self._window / 2
        lag = np.maximum(away, 0.0) / self._usual
        legs = np.flatnonzero(lag <= max(np.sort(lag)[:_MOST_LEGS][-1], 2.0))
        place = as_pairs(self._middle[legs])
        flow = self._in_area(points, time, legs, lag, place.min(axis=0), place.max(axis=0))
        return FieldValues(flow.mean + self._driven(points, time), flow.variance)

    def _in_area(
        self, points: Complex, time: float, legs: Indices, lag: Array, low: Array, high: Array
    ) -> FieldValues:
        """From the ``legs`` that are nearest in time and to a box."""
        side, place = (high - low).max(), as_pairs(self._middle[legs])
        outside = np.hypot(*np.maximum(np.maximum(low - place, place - high), 0.0).T)
        remoteness = lag[legs] + outside / (_HALO * side + 1.0)
        if np.count_nonzero(remoteness < 1) <= _MOST_ESSENTIAL or side < _SMALLEST_AREA:
            nearest = legs[np.argsort(remoteness, kind="stable")[:_MOST_LEGS]]
            return self._from_legs(points, time, nearest)
        axis = int(np.argmax(high - low))
        border = (low[axis] + high[axis]) / 2
        past = np.clip((as_pairs(points)[:, axis] - border) / (2 * _BLEND * side) + 0.5, 0, 1)
        upper, cut = past**2 * (3 - 2 * past), np.arange(2) == axis
        boxes = (low, np.where(cut, border, high)), (np.where(cut, border, low), high)
        mean, variance = np.zeros((3, len(points)), complex), np.zeros((3, len(points)))
        for weight, box in zip((1 - upper, upper), boxes, strict=True):
            if len(inside := np.flatnonzero(weight)):
                half = self._in_area(points[inside], time, legs, lag, *box)
                mean[:, inside] += weight[inside] * half.mean
                variance[:, inside] += weight[inside] * half.variance
        return FieldValues(mean, variance)

    def _from_legs(self, points: Complex, time: float, legs: Indices) -> FieldValues:
        model, window = self._model, self._window
        start, end = self._start.select(legs), self._end.select(legs)
        matrix = covariance_matrix(model, table_between(model, start, end), len(legs))
        moved = (end.place - end.driven) - (start.place - start.driven)
        posterior = Posterior(model, matrix, moved)

        # Each shared part's covariance in time, of the window's mean with itself and with each leg.
        shared = model.parts[model.parts[:, 1] > 0]
        start, end = (
            Ends._make(np.array([[-1], [time + half], [0], [np.nan], [0], [0], [0]])).joined(ends)
            for half, ends in ((-window / 2, start), (window / 2, end))
        )
        table, in_time = table_between(model, start, end), np.empty((len(shared), len(legs) + 1))
        for index, (square, _, memory, frequency) in enumerate(shared.tolist()):
            alone = model._replace(parts=np.array([[square, np.inf, memory, frequency]]))
            in_time[index] = covariance_matrix(alone, table, 1)[0] / window
        own, in_time, lengths = in_time[:, 0] / window, in_time[:, 1:].copy(), shared[:, 1].copy()
        steepness = 2 * np.sum(own / lengths**2)
        along = stretched(model, np.array([1, 1j]))
        prior = np.append(own.sum(), steepness * np.abs(along) ** 2)[:, None]
        # A leg's part in the scaling is its squared correlation with the gradient's finest part.
        overlap = np.sum(in_time.T / lengths**2, axis=1) ** 2 / matrix.diagonal()
        overlap /= overlap.max() or 1.0

        middles = np.ascontiguousarray(table[PLACE : PLACE + 2, 1:])
        mean, variance = np.empty((3, len(points)), complex), np.empty((3, len(points)))
        for first in range(0, len(points), _POINTS_AT_ONCE):
            part = slice(first, first + _POINTS_AT_ONCE)
            places = stretched(model, points[part])
            cross = _cross_covariances(places, along, middles, in_time, lengths, self.reach)
            rows = cross[:3].reshape(-1, len(legs))
            mean[:, part] = as_complex(rows @ as_pairs(posterior.weights)).reshape(3, -1)
            whitened = posterior.whitened(rows)
            left = prior - np.einsum("ij,ij->i", whitened, whitened).reshape(3, -1)
            variance[:, part] = np.maximum(left, 0.0) * posterior.variance_scale(cross[3] * overlap)
        # It takes three floes to show a gradient.
        if len(np.unique(start.floe[1:])) < 3:
            mean[1:], variance[1:] = complex(np.nan, np.nan), np.nan
        return FieldValues(mean, variance)

    def _driven(self, points: Complex, time: float) -> Complex | float:
        """The known current and the drift with the wind, with their derivatives."""
        scenario, forcing, window = self._problem.scenario, self._problem.forcing, self._window
        if not forcing.known:
            return 0.0
        stencil = as_pairs(points + _STEP * np.array([0, 1, -1, 1j, -1j])[:, None])
        count = int(np.clip(window // HOUR, 1, _MOST_SAMPLES))
        times = time + window * ((np.arange(count) + 0.5) / count - 0.5)
        times = times.clip(*self._problem.timeline.time[[0, -1]])
        with _READING:
            both = [
                [scenario.flow(name, stencil, t) for t in times] for name in ("current", "wind")
            ]
        current, wind = as_complex(np.mean(both, axis=1))
        measured, weight = forcing.measured_wind(time - window / 2, time + window / 2)
        flow = current + self._wind.factor * (wind + weight * (measured - wind))
        return np.vstack([flow[0], (flow[1::2] - flow[2::2]) / (2 * _STEP)])


@kernel
def _cross_covariances(
    places: Complex, along: Complex, middles: Array, in_time: Array, lengths: Array, reach: float
) -> Array:
    """(4, places, legs) the velocity's covariance with each leg, its two derivatives, and nearness.

    Places are in the stretched plane, in which ``along`` are the unit steps of x and y.
    """
    cross = np.zeros((4, len(places), middles.shape[1]))
    x, y = middles[0], middles[1]
    for index, place in enumerate(places):
        value, square = cross[0, index], cross[3, index]
        by_x, by_y = cross[1, index], cross[2, index]
        for leg in range(len(x)):
            square[leg] = (place.real - x[leg]) ** 2 + (place.imag - y[leg]) ** 2
        for part in range(len(lengths)):
            per_area, factors = 1 / lengths[part] ** 2, in_time[part]
            for leg in range(len(x)):
                near = 1 / (1 + per_area * square[leg])
                value[leg] += factors[leg] * near
                by_y[leg] -= 2 * per_area * factors[leg] * near * near
        for leg in range(len(x)):
            dx, dy = by_y[leg] * (place.real - x[leg]), by_y[leg] * (place.imag - y[leg])
            by_x[leg] = dx * along[0].real + dy * along[0].imag
            by_y[leg] = dx * along[1].real + dy * along[1].imag
        for leg in range(len(x)):
            square[leg] = 1 / (1 + square[leg] / reach**2) ** 2
    return cross
