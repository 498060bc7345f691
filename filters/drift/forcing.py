"""The known wind and current at each floe, and the wind factor and turning angle of the ice."""

from __future__ import annotations

import numpy as np

from filters.drift.covariance import DAY, HOUR
from filters.drift.evidence import Evidence, as_pairs
from filters.drift.kriging import WindFactor
from filters.drift.timeline import Timeline
from filters.problems.ragged import along_tracks, brackets, ramps
from floe_env.ocean.projection import as_complex
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.trajectory import Sightings
from floe_env.runtime.arrays import Array, Complex, Indices

# A measured wind says less and less of the wind this long before or after it.
_WIND_MEMORY = 12 * HOUR
_CURRENT, _WIND, _UNKNOWN = range(3)
_LEG = 6 * HOUR
# Ice is stiffer in some seasons than in others.
_MEMORY = 30 * DAY
# Standard deviations: of the factor and the current beforehand, and of a day's other motion.
_FACTOR, _INTERCEPT, _SCATTER = 0.01, 0.05, 0.04
_WEIGHT_OF_USUAL_SCATTER = 2.0
_JUMP = 0.5


class KnownForcing:
    """Values at whole hours through each floe's stay, with straight lines between them.

    ``factor`` is about how fast a unit of wind drives the ice.

    Attributes:
        has_wind: Whether any wind is known, from the scenario or from the tracks.
        known: Whether any wind or current is.
    """

    def __init__(
        self, scenario: Scenario2D, rows: Sightings, timeline: Timeline, factor: float
    ) -> None:
        self._scenario = scenario
        measured = rows.wind is not None and bool(np.isfinite(rows.wind).any())
        self.has_wind = measured or scenario.wind is not None
        self.known = self.has_wind or scenario.current is not None
        if not self.known:
            return
        first = np.full(len(timeline.enters), np.inf)
        np.minimum.at(first, timeline.floe, timeline.time)
        listed = np.isfinite(first)
        self._first = np.floor(np.where(listed, first, 0) / HOUR).astype(np.int64)
        self._last = np.floor(np.where(listed, timeline.leaves, 0) / HOUR).astype(np.int64) + 1
        counts = self._last - self._first + 1
        self._zero = np.cumsum(counts) - counts - self._first
        self._floe, place = ramps(counts)
        self._time = (self._first[self._floe] + place) * HOUR
        self._rates, self._sums = np.zeros((2, len(self._time), 3), complex)
        self._measured, self._weight = np.zeros(len(self._time), complex), np.zeros(len(self._time))
        if measured:
            self._take_columns(rows, factor)

    def follow_sightings(self, evidence: Evidence) -> None:
        """Take the values along straight lines between the sightings."""
        if self.known:
            nodes = np.flatnonzero(np.diff(evidence.starts)[self._floe] > 0)
            known = evidence.floe, evidence.time, evidence.position
            self._sample(nodes, along_tracks(*known, self._floe[nodes], self._time[nodes]))
            self._add_up(nodes)

    def follow_forecast(
        self, floes: Indices, since: Array, until: Array | float, place: Complex, velocity: Complex
    ) -> None:
        """Take the values after each floe's time ``since`` along a straight path from ``place``."""
        if self.known:
            first = np.floor(since / HOUR).astype(np.int64) + 1
            last = np.minimum(until // HOUR, self._last[floes]).astype(np.int64)
            which, step = ramps(np.maximum(last - first + 1, 0))
            nodes = self._zero[floes[which]] + first[which] + step
            self._sample(nodes, place[which] + velocity[which] * (self._time[nodes] - since[which]))
            self._add_up(nodes)

    def so_far(self, floe: Indices, time: Array | float) -> tuple[Complex, Complex, Array]:
        """The integrals of the current and of the wind, and the variance from unknown wind."""
        if not self.known:
            return np.zeros(len(floe), complex), np.zeros(len(floe), complex), np.zeros(len(floe))
        node, share = self._bracket(floe, time)
        rise = self._rates[node + 1] - self._rates[node]
        sums = self._sums[node] + HOUR * share * (self._rates[node] + share / 2 * rise)
        return sums[:, _CURRENT], sums[:, _WIND], sums[:, _UNKNOWN].real

    def now(self, floe: Indices, time: Array | float) -> tuple[Complex, Complex]:
        """The current and the wind."""
        if not self.known:
            return np.zeros(len(floe), complex), np.zeros(len(floe), complex)
        node, share = self._bracket(floe, time)
        rates = self._rates[node] + (self._rates[node + 1] - self._rates[node]) * share
        return rates[:, _CURRENT], rates[:, _WIND]

    def measured_wind(self, start: float, end: float) -> tuple[complex, float]:
        """The mean of the tracks' own winds between two times, and the weight that it has."""
        if not self.known:
            return 0j, 0.0
        weight = self._weight * ((self._time >= start) & (self._time <= end))
        if not weight.any():
            return 0j, 0.0
        return complex(np.average(self._measured, weights=weight)), float(weight.max())

    def _bracket(self, floe: Indices, time: Array | float) -> tuple[Indices, Array]:
        hours = np.clip(time / HOUR, self._first[floe], self._last[floe])
        whole = np.minimum(np.floor(hours).astype(np.int64), self._last[floe] - 1)
        return self._zero[floe] + whole, (hours - whole)[:, None]

    def _sample(self, nodes: Indices, place: Complex) -> None:
        if not len(nodes):
            return
        scenario, weight = self._scenario, self._weight[nodes]
        at = as_pairs(place), self._time[nodes]
        if scenario.current is not None:
            self._rates[nodes, _CURRENT] = as_complex(scenario.flow("current", *at))
        self._rates[nodes, _WIND] = weight * self._measured[nodes]
        if scenario.wind is not None:
            self._rates[nodes, _WIND] += (1 - weight) * as_complex(scenario.flow("wind", *at))

    def _add_up(self, nodes: Indices) -> None:
        """Renew the integrals at these nodes, which are one unbroken stretch of each floe's."""
        floe = self._floe[nodes]
        before = np.maximum(nodes - 1, self._zero[floe] + self._first[floe])
        steps = (self._rates[before] + self._rates[nodes]) * (HOUR / 2 * (nodes - before))[:, None]
        opener = np.searchsorted(floe, floe)
        total = np.cumsum(steps, axis=0)
        self._sums[nodes] = (total - (total - steps)[opener]) + self._sums[before[opener]]

    def _take_columns(self, rows: Sightings, factor: float) -> None:
        """Hourly means of the tracks' own wind, which fade away from the hours that have one."""
        assert rows.wind is not None
        known = np.isfinite(rows.wind).all(axis=1)
        wind, floe = as_complex(rows.wind[known]), rows.floe[known]
        node = self._zero[floe] + np.rint(rows.time[known] / HOUR).astype(np.int64)
        sums, counts = np.zeros(len(self._time), complex), np.bincount(node)
        np.add.at(sums, node, wind)
        filled = np.flatnonzero(counts)
        has = np.flatnonzero(np.isin(self._floe, floe))
        given = self._floe[filled], self._time[filled]
        self._measured[has] = along_tracks(
            *given, sums[filled] / counts[filled], self._floe[has], self._time[has]
        )
        before, after = brackets(*given, self._floe[has], self._time[has])
        away = np.minimum(np.abs(has - filled[before]), np.abs(has - filled[after])) * HOUR
        self._weight[has] = np.exp(-((away / _WIND_MEMORY) ** 2))
        if self._scenario.wind is None:
            spreading = np.mean(np.abs(factor * wind) ** 2) * _WIND_MEMORY
            self._rates[:, _UNKNOWN] = spreading * (1 - self._weight**2)


class WindRegression:
    """The wind factor and turning angle as one complex number a, learned as time goes on.

        velocity − known current = a·wind + c

    It is a Bayesian linear regression on legs of some hours, since ice does not follow gusts. The
    intercept c takes up a steady current. ``prior`` is the scenario's free drift, or ``None``
    where no wind is known. The model is that of Thorndike and Colony (1982).
    """

    def __init__(self, evidence: Evidence, prior: complex | None) -> None:
        self._prior, self._now = prior, -np.inf
        self._moments = np.zeros((3, 3), complex)
        time, floe = evidence.time, evidence.floe
        marks = np.flatnonzero(
            (np.diff(floe, prepend=-1) != 0) | (np.diff(time // _LEG, prepend=0) != 0)
        )
        first, last = marks[:-1], marks[1:]
        legs = np.flatnonzero((floe[first] == floe[last]) & (time[last] - time[first] > _LEG / 2))
        legs = legs[np.argsort(time[last[legs]], kind="stable")]
        self._first, self._last, self._ends = first[legs], last[legs], time[last[legs]]

    def until(self, evidence: Evidence, now: float) -> WindFactor:
        """The factor given the legs that have ended by now."""
        if self._prior is None:
            return WindFactor()
        new = slice(*np.searchsorted(self._ends, [self._now, now], side="right"))
        if np.isfinite(self._now):
            self._moments *= np.exp((self._now - now) / _MEMORY)
        self._now = now
        self._moments += self._moments_of(evidence, new)
        known, expected = np.diag([_FACTOR**-2, _INTERCEPT**-2]), np.array([self._prior, 0])
        moments, variance = self._moments, _SCATTER**2
        for _ in range(2):
            covariance = np.linalg.inv(moments[:2, :2] / variance + known)
            best = covariance @ (moments[:2, 2] / variance + known @ expected)
            left = np.append(best, -1)
            squares = (left.conj() @ moments @ left).real / 2
            squares += _WEIGHT_OF_USUAL_SCATTER * _SCATTER**2
            variance = squares / (moments[1, 1].real + _WEIGHT_OF_USUAL_SCATTER)
        return WindFactor(complex(best[0]), float(covariance[0, 0].real))

    def least_squares(self, evidence: Evidence, now: float) -> Complex:
        """The factor and the intercept of a plain regression on all the legs so far."""
        terms = self._terms(evidence, slice(np.searchsorted(self._ends, now, side="right")))[0]
        return np.linalg.lstsq(terms[:2].T, terms[2])[0].astype(complex)

    def _moments_of(self, evidence: Evidence, legs: slice) -> Complex:
        """The products of the terms, weighted in days of independent motion."""
        (terms, took), ends = self._terms(evidence, legs), self._ends[legs]
        # Floes at one time share most of their motion, so many say little more than one.
        crowd = np.searchsorted(self._ends, ends, "right")
        crowd -= np.searchsorted(self._ends, ends - _LEG / 2)
        return (terms.conj() * np.minimum(took / DAY, 1) / np.sqrt(crowd)) @ terms.T

    def _terms(self, evidence: Evidence, legs: slice) -> tuple[Complex, Array]:
        """Each leg's (wind, 1, velocity), which are zero if it is not sound, and its duration."""
        first, last = self._first[legs], self._last[legs]
        took = evidence.time[last] - evidence.time[first]
        moved = evidence.position[last] - evidence.position[first]
        moved -= evidence.advection[last] - evidence.advection[first]
        wind = (evidence.wind_run[last] - evidence.wind_run[first]) / took
        sound = evidence.accepted[first] & evidence.accepted[last] & ~evidence.landfast[last]
        sound &= evidence.walk[last] - evidence.walk[first] < (_JUMP * took) ** 2
        return sound * np.stack([wind, np.ones(len(wind)), moved / took]), took


def overall_wind_factor(prior: complex | None, evidence: Evidence) -> WindFactor:
    """The one factor that fits the whole record."""
    return WindRegression(evidence, prior).until(evidence, float(evidence.time.max()))
