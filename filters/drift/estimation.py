"""From a problem and a method to estimates: fit the scales, filter, and smooth.

The filter takes the record a window of time after another. It follows the forcing along each
floe's forecast path, judges the window's sightings, and krigs each row from what came before.
Where floes could have touched, it runs once more with an ensemble that adds what contacts do.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from filters.drift.contacts import ContactEnsemble, EnsembleMethod, FloesInWindow, can_touch
from filters.drift.covariance import HOUR, Covariance, FlowScales
from filters.drift.evidence import Evidence, as_pairs, error_variance
from filters.drift.fitting import fit_scales
from filters.drift.forcing import KnownForcing, WindRegression, overall_wind_factor
from filters.drift.kriging import PREDICTION, QUERY, Records, WindFactor, krige, queries_at
from filters.drift.problem import IceProblem
from filters.drift.screening import FASTEST_SLIP, Screening, Verdicts
from filters.problems.ragged import along_tracks, brackets
from floe_env.physics.trajectory import Sightings
from floe_env.runtime.arrays import Array, Complex, Indices
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import Purpose, stream

Show = Callable[[float], object]

# A row's velocity is the mean over this time.
_MOMENT = 600.0
# Paths and members need only a rough flow, since each row gets an estimate of its own.
_PICKS_FOR_PATHS = 12
_ROWS_AT_ONCE = 4000


@dataclass(frozen=True)
class IceMethod:
    """``fixed`` holds the scales that are given, and so not fitted. ``seed`` is the ensemble's."""

    ensemble: EnsembleMethod
    fixed: Mapping[str, float]
    smooth: bool
    seed: int


@dataclass(frozen=True, eq=False)
class Pass:
    """One pass over the rows of a timeline.

    Attributes:
        queries, found: Each row's ``QUERY`` and ``PREDICTION``.
        velocity: The flow, with the known current and the drift with the wind.
        wind: The wind factor at the end.
        snapshots: Where the floes were after each window.
    """

    queries: Records
    found: Records
    velocity: Complex
    evidence: Evidence
    verdicts: Verdicts
    wind: WindFactor
    snapshots: list[FloesInWindow] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Estimates:
    """One region's results.

    Attributes:
        moved_by_contacts: How far each row lies from its estimate without contacts. It is ``None``
            where nothing could touch, so that no ensemble was run.
    """

    problem: IceProblem
    scales: FlowScales
    filtered: Pass
    smoothed: Pass | None
    blown_up: int = 0
    moved_by_contacts: Array | None = None

    @property
    def best(self) -> Pass:
        return self.smoothed or self.filtered

    def rows(self, smoothed: bool) -> Sightings:
        """The rows that are written, which are blank where their floe has not been seen."""
        timeline, each = self.problem.timeline, self.best if smoothed else self.filtered
        blank = np.where(each.found["anchor"] < 0, np.nan, 1.0)[:, None] * np.ones(2)
        return Sightings(
            timeline.time,
            timeline.floe,
            blank * as_pairs(each.found["position"]),
            blank * as_pairs(each.velocity),
            position_spread=blank * np.sqrt(each.found["variance"])[:, None],
            velocity_spread=blank * np.sqrt(each.found["flow_variance"])[:, None],
        ).select(timeline.written)


def estimate(problem: IceProblem, method: IceMethod, progress: bool) -> Estimates:
    with progress_bar("Fitting the flow's scales", 1.0, progress) as show:
        scales = fit_scales(problem.evidence_in_hindsight(), problem.free_drift, method.fixed, show)
    model = scales.covariance()

    def passes(label: str, ensemble: ContactEnsemble | None) -> Estimates:
        with progress_bar(f"Filtering{label}", 1.0, progress) as show:
            filtered = _Filter(problem, model, ensemble).run(show)
        if not method.smooth:
            return Estimates(problem, scales, filtered, None)
        with progress_bar(f"Smoothing{label}", 1.0, progress) as show:
            return Estimates(problem, scales, filtered, _smoothed(problem, model, filtered, show))

    free = passes("", None)
    if not can_touch(problem.scenario, free.filtered.snapshots):
        return free
    rng = stream(method.seed, Purpose.FILTER, 0)
    ensemble = ContactEnsemble(problem.scenario, method.ensemble, model, rng)
    found = passes(" with contacts", ensemble)
    moved = np.hypot(*(found.rows(True).position - free.rows(True).position).T)
    return replace(found, blown_up=ensemble.blown_up, moved_by_contacts=moved[np.isfinite(moved)])


class _Filter:
    """What is known of each floe at the start of a window, and the rows so far."""

    def __init__(
        self, problem: IceProblem, model: Covariance, ensemble: ContactEnsemble | None
    ) -> None:
        self._timeline, self._forcing = problem.timeline, problem.forcing
        self._evidence, self._model, self._ensemble = problem.evidence(), model, ensemble
        self._screening = Screening(self._evidence, model)
        self._regression = WindRegression(self._evidence, problem.free_drift)
        self._wind = self._regression.until(self._evidence, -np.inf)
        floes, rows = len(self._timeline.enters), len(self._timeline.time)
        self._floes: Indices = np.empty(0, np.int64)
        self._latest, self._velocity = np.zeros(floes, PREDICTION), np.zeros(floes, complex)
        # How far contacts have pushed each floe, and its variance: so far, and in this window.
        self._pushed, self._push = np.zeros((2, floes), complex)
        self._pushed_variance, self._push_variance = np.zeros((2, floes))
        self._queries, self._found = np.zeros(rows, QUERY), np.zeros(rows, PREDICTION)
        self._found["anchor"], self._found["position"] = -1, np.nan
        self._row_velocity = np.full(rows, complex(np.nan))
        self._snapshots: list[FloesInWindow] = []

    def run(self, show: Show) -> Pass:
        """Filter the whole record. ``show`` takes the share of the rows that is done."""
        timeline, rows = self._timeline, np.flatnonzero(self._timeline.present)
        time, first, end = timeline.time[rows], 0, -np.inf
        while first < len(rows):
            if not len(self._floes):
                end = (np.ceil(time[first] / timeline.window) - 1) * timeline.window
            start, end = end, end + timeline.window
            window = rows[first : (first := int(np.searchsorted(time, end, side="right")))]
            present = np.union1d(self._floes, self._enter(window))
            self._forecast(start, end, present)
            self._estimate(start, end, window)
            self._go_on(end, window, present)
            show(first / len(rows))
        found = self._queries, self._found, self._row_velocity
        return Pass(*found, self._evidence, self._screening.verdicts, self._wind, self._snapshots)

    def _enter(self, window: Indices) -> Indices:
        """The floes that are first seen in these rows, which start where they are seen."""
        timeline = self._timeline
        firsts = window[timeline.time[window] == timeline.enters[timeline.floe[window]]]
        floes = timeline.floe[firsts]
        self._latest["position"][floes] = self._evidence.position[timeline.sighting[firsts]]
        return floes

    def _forecast(self, start: float, end: float, present: Indices) -> None:
        """Follow the forcing through the window, and note what the members' contacts did."""
        forcing, floes = self._forcing, self._floes
        since = np.maximum(start, self._timeline.enters[present])
        paths = self._latest["position"][present], self._velocity[present]
        forcing.follow_forecast(present, since, end, *paths)
        if self._ensemble is None or not len(floes):
            return
        latest = self._latest[floes]
        times = np.arange(start, end + 1, HOUR if forcing.known else end - start)
        driven = [forcing.so_far(floes, time) for time in times]
        moved = np.array([carried + self._wind.factor * run for carried, run, _ in driven])
        drift = ~latest["landfast"] * np.diff(moved, axis=0) / np.diff(times)[:, None]
        growth = np.maximum(latest["later_variance"] - latest["variance"], 0.0)
        pushes = self._ensemble.forecast(latest["flow"] + drift, growth, end - start)
        self._push[floes], self._push_variance[floes] = pushes

    def _estimate(self, start: float, end: float, window: Indices) -> None:
        """Judge the window's sightings, and estimate each of its rows from what came before."""
        if not len(window):
            return
        timeline = self._timeline
        floe, time = timeline.floe[window], timeline.time[window]
        queries = self._queries_at(floe, time, start, (time - start) / (end - start))
        queries["ahead"] = _MOMENT * timeline.written[window]
        found = self._screening.follow(self._wind, queries, timeline.sighting[window])
        self._queries[window], self._found[window] = queries, found
        self._row_velocity[window] = _velocities(self._forcing, self._wind, queries, found)

    def _go_on(self, end: float, window: Indices, present: Indices) -> None:
        """Estimate the floes that stay at the window's end, and centre the members on that."""
        evidence, timeline = self._evidence, self._timeline
        seen = self._analyse(end, window)
        self._floes = staying = present[timeline.leaves[present] > end]
        self._wind = self._regression.until(evidence, end)
        queries = self._queries_at(staying, end, end - timeline.window, 1.0)
        queries["walk"] += self._screening.verdicts.gathered[staying]
        queries["ahead"] = timeline.window
        found = krige(evidence, self._model, self._wind, queries, _PICKS_FOR_PATHS)
        self._latest[staying] = found
        self._velocity[staying] = velocity = _velocities(self._forcing, self._wind, queries, found)
        self._pushed[present] += self._push[present]
        self._pushed_variance[present] += self._push_variance[present]
        reach = 3 * np.sqrt(found["later_variance"]) + np.abs(velocity) * timeline.window
        self._snapshots.append(FloesInWindow(staying, found["position"].copy(), reach))
        if self._ensemble is not None:
            self._ensemble.go_on_with(staying, found["position"], found["variance"], seen)

    def _analyse(self, end: float, window: Indices) -> Indices:
        """Update the members by each floe's last sighting in the window, and give those floes."""
        evidence, floes = self._evidence, self._floes
        if self._ensemble is None:
            return floes[:0]
        seen = self._timeline.sighting[window]
        seen = np.sort(seen[(seen >= 0) & evidence.accepted[seen]])
        seen = seen[np.diff(evidence.floe[seen], append=-1) != 0]
        seen = seen[np.isin(evidence.floe[seen], floes)]
        error = error_variance(evidence, seen, self._model.error)
        sighted = evidence.floe[seen], end - evidence.time[seen], evidence.position[seen]
        self._push[floes] += self._ensemble.analyse(*sighted, np.sqrt(error))
        return evidence.floe[seen]

    def _queries_at(
        self, floe: Indices, time: Array | float, start: float, share: Array | float
    ) -> Records:
        """Queries at these times, a ``share`` of the way through the window from ``start``."""
        guess = self._latest["position"][floe] + self._velocity[floe] * (time - start)
        queries = queries_at(floe, time, guess, time)
        carried, queries["wind_run"], walk = self._forcing.so_far(floe, time)
        queries["advection"] = carried + self._pushed[floe] + share * self._push[floe]
        queries["walk"] = walk + self._pushed_variance[floe] + share * self._push_variance[floe]
        return queries


def _smoothed(problem: IceProblem, model: Covariance, filtered: Pass, show: Show) -> Pass:
    """Each row estimated again, from the sightings after it too."""
    timeline, evidence, queries = problem.timeline, filtered.evidence, filtered.queries.copy()
    wind = overall_wind_factor(problem.free_drift, evidence)
    queries["floe"], queries["time"], queries["ahead"] = timeline.floe, timeline.time, _MOMENT
    queries["own_until"] = queries["until"] = np.inf
    early = ~timeline.present
    driven = problem.forcing.so_far(timeline.floe[early], timeline.time[early])
    queries["advection"][early], queries["wind_run"][early], queries["walk"][early] = driven

    # Between two sightings, a jump or a slip may have come at any time.
    sound = np.flatnonzero(evidence.accepted)
    track, walk = (evidence.floe[sound], evidence.time[sound]), evidence.walk[sound]
    last = np.full(len(timeline.enters), -np.inf)
    np.maximum.at(last, *track)
    inner = timeline.time <= last[timeline.floe]
    wanted = timeline.floe[inner], timeline.time[inner]
    queries["guess"][inner] = along_tracks(*track, evidence.position[sound], *wanted)
    queries["walk"][inner] = np.where(
        early[inner], queries["walk"][inner], along_tracks(*track, walk, *wanted)
    )
    # A slip is part of the velocity. A jump that no ice could make is not, nor a wrong link.
    ending = wanted[1] == last[wanted[0]]
    before, after = brackets(*track, wanted[0], wanted[1] - 1e-3 * ending)
    gap = np.maximum(track[1][after] - track[1][before], 1e-3)
    slip_variance = np.zeros(len(queries))
    slip_variance[inner] = (walk[after] - walk[before]) / gap**2
    slip_variance[(2 * slip_variance > FASTEST_SLIP**2) | bool(model.shift)] = 0.0
    queries["walk_rate"][inner] = slip_variance[inner] * gap
    queries["ahead"][(slip_variance > 0) & (timeline.time == last[timeline.floe])] *= -1

    found = filtered.found.copy()
    known = np.flatnonzero(np.isfinite(last[timeline.floe]) & timeline.written)
    for first in range(0, len(known), _ROWS_AT_ONCE):
        rows = known[first : first + _ROWS_AT_ONCE]
        found[rows] = krige(evidence, model, wind, queries[rows])
        show((first + len(rows)) / len(known))
    found["flow_variance"] += slip_variance
    velocity = _velocities(problem.forcing, wind, queries, found)
    return replace(filtered, queries=queries, found=found, velocity=velocity, wind=wind)


def _velocities(
    forcing: KnownForcing, wind: WindFactor, queries: Records, found: Records
) -> Complex:
    current, air = forcing.now(queries["floe"], queries["time"])
    return found["flow"] + ~found["landfast"] * (current + wind.factor * air)
