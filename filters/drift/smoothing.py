"""Each row estimated again, from the sightings after it too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from filters.drift.cycle import Pass, velocities
from filters.drift.flow.covariance import Covariance
from filters.drift.flow.kriging import answer
from filters.drift.problem import IceProblem
from filters.drift.ragged import along_tracks
from filters.drift.wind_response import overall_response

_ROWS_AT_ONCE = 4000


def smoothed(
    problem: IceProblem, model: Covariance, filtered: Pass, show: Callable[[float], object]
) -> Pass:
    timeline, evidence, asked = problem.timeline, filtered.evidence, filtered.asked.copy()
    response = overall_response(problem.free_drift, evidence)
    asked["floe"], asked["time"] = timeline.floe, timeline.time
    asked["own_until"] = asked["until"] = np.inf
    early = ~timeline.present
    asked["ahead"][early] = filtered.asked["ahead"].max()
    driven = problem.drivers.so_far(timeline.floe[early], timeline.time[early])
    asked["pushed"][early], asked["blown"][early], asked["slack"][early] = driven

    # Between two sightings, a jump may have come at any time.
    trusted = np.flatnonzero(evidence.trusted)
    track = evidence.floe[trusted], evidence.time[trusted]
    last = np.full(len(timeline.enters), -np.inf)
    np.maximum.at(last, *track)
    inner = (timeline.time <= last[timeline.floe]) & (last[timeline.floe] > -np.inf)
    wanted = timeline.floe[inner], timeline.time[inner]
    asked["guess"][inner] = along_tracks(*track, evidence.position[trusted], *wanted)
    between = along_tracks(*track, evidence.slack[trusted], *wanted)
    asked["slack"][inner] = np.where(early[inner], asked["slack"][inner], between)

    found = filtered.found.copy()
    known = np.flatnonzero(np.isfinite(last[timeline.floe]))
    for first in range(0, len(known), _ROWS_AT_ONCE):
        rows = known[first : first + _ROWS_AT_ONCE]
        found[rows] = answer(evidence, model, response, asked[rows])
        show((first + len(rows)) / len(known))
    velocity = velocities(problem.drivers, response, asked, found)
    return replace(filtered, asked=asked, found=found, velocity=velocity, response=response)
