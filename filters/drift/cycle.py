"""The cycle on real ice: forecast a window of time, judge its sightings, analyse, and go on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from filters.drift.drivers import Drivers
from filters.drift.ensemble import Ensemble
from filters.drift.flow.covariance import Covariance
from filters.drift.flow.evidence import Evidence, Indices
from filters.drift.flow.gate import Gate, Verdicts
from filters.drift.flow.kriging import ANSWER, QUESTION, Records, Response, answer, questions_at
from filters.drift.flow.scales import HOUR
from filters.drift.problem import IceProblem
from filters.drift.vectors import Vectors
from filters.drift.wind_response import WindResponse
from floe_env.physics.state import Array

# A row's velocity is the mean over this time.
_MOMENT = 600.0
# The members need only a rough flow, since each row gets an estimate of its own.
_PICKS_FOR_MEMBERS = 12


@dataclass(frozen=True, eq=False)
class Pass:
    """One pass over the rows of a timeline.

    Attributes:
        asked, found: Each row's ``QUESTION`` and ``ANSWER``.
        velocity: The flow, with the known current and the response to the wind.
        response: The response to the wind at the end.
    """

    asked: Records
    found: Records
    velocity: Vectors
    evidence: Evidence
    verdicts: Verdicts
    response: Response


def run_cycle(
    problem: IceProblem, model: Covariance, ensemble: Ensemble, show: Callable[[float], object]
) -> Pass:
    """Filter the whole record. ``show`` takes the share of the rows that is done."""
    cycle, timeline = _Cycle(problem, model, ensemble), problem.timeline
    rows = np.flatnonzero(timeline.present)
    time, first, end = timeline.time[rows], 0, -np.inf
    while first < len(rows):
        if not len(ensemble.floes):
            end = (np.ceil(time[first] / timeline.window) - 1) * timeline.window
        start, end = end, end + timeline.window
        window = rows[first : (first := int(np.searchsorted(time, end, side="right")))]
        entering = cycle.entering(window)
        cycle.forecast(start, end, entering)
        cycle.estimate(start, end, window)
        cycle.analyse(end, window, entering)
        show(first / len(rows))
    return cycle.result()


class _Cycle:
    """What is known of each floe at the start of a window, and the rows so far."""

    def __init__(self, problem: IceProblem, model: Covariance, ensemble: Ensemble) -> None:
        self._timeline, self._drivers = problem.timeline, problem.drivers
        self._evidence, self._model, self._ensemble = problem.evidence(), model, ensemble
        self._gate = Gate(self._evidence, model)
        self._learner = WindResponse(self._evidence, problem.free_drift)
        self._response = self._learner.until(self._evidence, -np.inf)
        floes, rows = len(self._timeline.enters), len(self._timeline.time)
        self._latest, self._velocity = np.zeros(floes, ANSWER), np.zeros(floes, complex)
        # How far contacts have moved each floe, and the doubt of that: so far, and in this window.
        self._bumped, self._bump = np.zeros((2, floes), complex)
        self._doubted, self._doubt = np.zeros((2, floes))
        self._asked, self._found = np.zeros(rows, QUESTION), np.zeros(rows, ANSWER)
        self._found["anchor"], self._found["position"] = -1, np.nan
        self._row_velocity = np.full(rows, complex(np.nan))

    def entering(self, window: Indices) -> Indices:
        """The floes that are first seen in these rows, which start where they are seen."""
        timeline = self._timeline
        firsts = window[timeline.time[window] == timeline.enters[timeline.floe[window]]]
        floes = timeline.floe[firsts]
        self._latest["position"][floes] = self._evidence.position[timeline.sighting[firsts]]
        return floes

    def forecast(self, start: float, end: float, entering: Indices) -> None:
        """Step the members through the window, and note what their contacts did."""
        drivers, floes = self._drivers, self._ensemble.floes
        followed = np.union1d(floes, entering)
        since = np.maximum(start, self._timeline.enters[followed])
        paths = self._latest["position"][followed], self._velocity[followed]
        drivers.follow_forecast(followed, since, end, *paths)
        if not len(floes):
            return
        latest = self._latest[floes]
        times = np.arange(start, end + 1, HOUR if drivers.known else end - start)
        driven = [drivers.so_far(floes, time) for time in times]
        moved = np.array([pushed + self._response.factor * blown for pushed, blown, _ in driven])
        flow = latest["flow"] + ~latest["held"] * np.diff(moved, axis=0) / np.diff(times)[:, None]
        growth = np.maximum(latest["later_variance"] - latest["variance"], 0.0)
        self._bump[floes], self._doubt[floes] = self._ensemble.forecast(flow, growth, end - start)

    def estimate(self, start: float, end: float, window: Indices) -> None:
        """Judge the window's sightings, and estimate each of its rows from what came before."""
        floe, time = self._timeline.floe[window], self._timeline.time[window]
        asked = self._questions(floe, time, start, (time - start) / (end - start), _MOMENT)
        found = self._gate.follow(self._response, asked, self._timeline.sighting[window])
        self._asked[window], self._found[window] = asked, found
        self._row_velocity[window] = velocities(self._drivers, self._response, asked, found)

    def analyse(self, end: float, window: Indices, entering: Indices) -> None:
        """Update the members, and centre those of the floes that stay on the exact estimate."""
        evidence, timeline, ensemble = self._evidence, self._timeline, self._ensemble
        seen = timeline.sighting[window]
        seen = np.sort(seen[(seen >= 0) & evidence.trusted[seen]])
        seen = seen[np.diff(evidence.floe[seen], append=-1) != 0]
        seen = seen[np.isin(evidence.floe[seen], ensemble.floes)]
        error = np.where(np.isnan(evidence.error[seen]), self._model.error**2, evidence.error[seen])
        sighted = evidence.floe[seen], end - evidence.time[seen], evidence.position[seen]
        self._bump[ensemble.floes] += ensemble.analyse(*sighted, np.sqrt(error))
        present = np.union1d(ensemble.floes, entering)
        staying = present[timeline.leaves[present] > end]
        self._response = self._learner.until(evidence, end)
        asked = self._questions(staying, end, end - timeline.window, 1.0, timeline.window)
        asked["slack"] += self._gate.verdicts.gathered[staying]
        found = answer(evidence, self._model, self._response, asked, _PICKS_FOR_MEMBERS)
        self._latest[staying] = found
        self._velocity[staying] = velocities(self._drivers, self._response, asked, found)
        self._bumped[present] += self._bump[present]
        self._doubted[present] += self._doubt[present]
        ensemble.go_on_with(staying, found["position"], found["variance"], evidence.floe[seen])

    def result(self) -> Pass:
        found = self._asked, self._found, self._row_velocity
        return Pass(*found, self._evidence, self._gate.verdicts, self._response)

    def _questions(
        self, floe: Indices, time: Array | float, start: float, share: Array | float, ahead: float
    ) -> Records:
        """Questions at these times, a ``share`` of the way through the window from ``start``."""
        guess = self._latest["position"][floe] + self._velocity[floe] * (time - start)
        asked = questions_at(floe, time, guess, time)
        pushed, asked["blown"], unknown_wind = self._drivers.so_far(floe, time)
        asked["pushed"] = pushed + self._bumped[floe] + share * self._bump[floe]
        asked["slack"] = unknown_wind + self._doubted[floe] + share * self._doubt[floe]
        asked["ahead"] = ahead
        return asked


def velocities(drivers: Drivers, response: Response, asked: Records, found: Records) -> Vectors:
    current, wind = drivers.now(asked["floe"], asked["time"])
    return found["flow"] + ~found["held"] * (current + response.factor * wind)
