"""The known wind and current at each floe, hour by hour, and how far they have taken it."""

from __future__ import annotations

import numpy as np

from filters.drift.flow.evidence import Evidence, Indices
from filters.drift.flow.scales import HOUR
from filters.drift.ragged import along_tracks, brackets, ramps
from filters.drift.timeline import Timeline
from filters.drift.vectors import Vectors, as_pairs, as_vectors
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.sightings import Sightings
from floe_env.physics.state import Array

# A measured wind says less and less of the wind this long before or after it.
_WIND_MEMORY = 12 * HOUR
_CURRENT, _WIND, _UNKNOWN = range(3)


class Drivers:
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
        self._measured, self._trust = np.zeros(len(self._time), complex), np.zeros(len(self._time))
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
        self, floes: Indices, since: Array, until: float, place: Vectors, velocity: Vectors
    ) -> None:
        """Take the values after each floe's time ``since`` along a straight path from ``place``."""
        if self.known:
            first = np.floor(since / HOUR).astype(np.int64) + 1
            which, step = ramps(
                np.maximum(np.minimum(until // HOUR, self._last[floes]) - first + 1, 0).astype(
                    np.int64
                )
            )
            nodes = self._zero[floes[which]] + first[which] + step
            self._sample(nodes, place[which] + velocity[which] * (self._time[nodes] - since[which]))
            self._add_up(nodes)

    def so_far(self, floe: Indices, time: Array | float) -> tuple[Vectors, Vectors, Array]:
        """The integrals of the current and of the wind, and the slack from unknown wind."""
        if not self.known:
            return np.zeros(len(floe), complex), np.zeros(len(floe), complex), np.zeros(len(floe))
        node, share = self._bracket(floe, time)
        rise = self._rates[node + 1] - self._rates[node]
        sums = self._sums[node] + HOUR * share * (self._rates[node] + share / 2 * rise)
        return sums[:, _CURRENT], sums[:, _WIND], sums[:, _UNKNOWN].real

    def now(self, floe: Indices, time: Array | float) -> tuple[Vectors, Vectors]:
        """The current and the wind."""
        if not self.known:
            return np.zeros(len(floe), complex), np.zeros(len(floe), complex)
        node, share = self._bracket(floe, time)
        rates = self._rates[node] + (self._rates[node + 1] - self._rates[node]) * share
        return rates[:, _CURRENT], rates[:, _WIND]

    def measured_wind(self, start: float, end: float) -> tuple[complex, float]:
        """The mean of the tracks' own winds between two times, and how far it is to be trusted."""
        if not self.known:
            return 0j, 0.0
        trust = self._trust * ((self._time >= start) & (self._time <= end))
        if not trust.any():
            return 0j, 0.0
        return complex(np.average(self._measured, weights=trust)), float(trust.max())

    def _bracket(self, floe: Indices, time: Array | float) -> tuple[Indices, Array]:
        hours = np.clip(time / HOUR, self._first[floe], self._last[floe])
        whole = np.minimum(np.floor(hours).astype(np.int64), self._last[floe] - 1)
        return self._zero[floe] + whole, (hours - whole)[:, None]

    def _sample(self, nodes: Indices, place: Vectors) -> None:
        if not len(nodes):
            return
        scenario, at, trust = (
            self._scenario,
            (as_pairs(place), self._time[nodes]),
            self._trust[nodes],
        )
        if scenario.current is not None:
            self._rates[nodes, _CURRENT] = as_vectors(scenario.flow("current", *at))
        self._rates[nodes, _WIND] = trust * self._measured[nodes]
        if scenario.wind is not None:
            self._rates[nodes, _WIND] += (1 - trust) * as_vectors(scenario.flow("wind", *at))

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
        wind, floe = as_vectors(rows.wind[known]), rows.floe[known]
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
        self._trust[has] = np.exp(-((away / _WIND_MEMORY) ** 2))
        if self._scenario.wind is None:
            spreading = np.mean(np.abs(factor * wind) ** 2) * _WIND_MEMORY
            self._rates[:, _UNKNOWN] = spreading * (1 - self._trust**2)
