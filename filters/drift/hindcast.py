"""Forecasts from times in the record, each from the past alone, scored by lead time.

The scales are fitted anew a few times, each time to the sightings before the forecasts that use
them. The gate and the wind factor move on through the record as they do in the filter. The wind
and current ahead are those that are given, and contacts are left out.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from filters.drift.covariance import DAY, HOUR
from filters.drift.estimation import Estimates
from filters.drift.evidence import Evidence, evidence_of
from filters.drift.fitting import fit_scales
from filters.drift.forcing import KnownForcing, WindRegression, overall_wind_factor
from filters.drift.kriging import Records, WindFactor, krige, queries_at
from filters.drift.screening import Screening
from filters.problems.hold_out import persistence
from filters.problems.innovations import REGION_90
from filters.problems.ragged import brackets
from floe_env.errors import FloeError
from floe_env.files.units import parse_duration
from floe_env.ocean.projection import as_complex
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.progress import progress_bar

BASELINES = ("persistence", "wind_regression")
# A sighting is the truth for a lead time if it is within this share of it.
_TOLERANCE = 0.125
_MOST_LEADS, _MOST_ORIGINS, _MOST_STARTS, _FITS = 24, 300, 3000, 4
# The path along which the forcing is taken, and the place of the leg, depend on the forecast.
_ITERATIONS = 3
# The distances of each method from the truth, and whether ours has it in its 90% region.
_SCORE = np.dtype([(name, float) for name in ("lead", "filter", *BASELINES, "inside")])


def lead_times(given: Any) -> list[float]:
    """Seconds, from "1d,3d,7d" or a list of times."""
    each = given.split(",") if isinstance(given, str) else given
    each = each if isinstance(each, list | tuple) else [each]
    if not 0 < len(each) <= _MOST_LEADS:
        raise FloeError(f"hindcast takes 1 to {_MOST_LEADS} lead times, such as 1d,3d,7d.")
    return sorted({parse_duration(lead, "hindcast") for lead in each})


def score_hindcasts(
    regions: Sequence[Estimates], fixed: Mapping[str, float], leads: list[float], progress: bool
) -> list[dict[str, Any]]:
    """For each lead time: the mean distances in metres, and the share inside the 90% region."""
    with progress_bar("Hindcasts", 1.0, progress) as show:
        scores = np.concatenate([_in_region(region, fixed, leads, show) for region in regions])
    rivals = BASELINES[: 1 + any(region.problem.forcing.has_wind for region in regions)]
    found = []
    for lead in leads:
        own = scores[scores["lead"] == lead]
        error = {name: own[name].mean() for name in ("filter", *rivals) if len(own)}
        found.append(
            {
                "lead": lead,
                "forecasts": len(own),
                "error": error,
                "coverage": own["inside"].mean() if len(own) else None,
                "baselines_that_win": [n for n in rivals if error and error[n] <= error["filter"]],
            }
        )
    return found


def _in_region(
    region: Estimates,
    fixed: Mapping[str, float],
    leads: list[float],
    show: Callable[[float], object],
) -> Records:
    problem, scores = region.problem, [np.empty(0, _SCORE)]
    evidence = problem.evidence_in_hindsight()
    origins, starts, targets = _cases(region.filtered.evidence, leads)
    times = np.unique(origins)
    for group in filter(len, np.array_split(times, _FITS)):
        past = _until(evidence, group[0])
        model = fit_scales(past, problem.free_drift, fixed).covariance()
        screening, judged = Screening.afresh(evidence, model), 0
        known, regression = screening.evidence, WindRegression(evidence, problem.free_drift)
        wind = overall_wind_factor(problem.free_drift, past)
        for origin in group:
            reached = int(np.searchsorted(evidence.ordered_time, origin, side="right"))
            screening.judge(wind, evidence.by_rank[judged:reached])
            wind, judged = regression.until(known, origin), reached
            plain = regression.least_squares(known, origin)
            for lead, its_targets in zip(leads, targets, strict=True):
                which = (origins == origin) & (its_targets >= 0) & known.accepted[starts]
                if not which.any():
                    continue
                first, last = starts[which], its_targets[which]
                queries, found = _forecast(screening, problem.forcing, wind, first, last)
                took = evidence.time[last] - evidence.time[first]
                run = queries["wind_run"] - evidence.wind_run[first]
                carried = (
                    evidence.position[first] + queries["advection"] - evidence.advection[first]
                )
                kept = problem.seen.select(known.accepted & (evidence.time <= origin))
                ends = {
                    "filter": found["position"],
                    "persistence": as_complex(
                        persistence(kept, problem.seen.select(last), min(lead, DAY))
                    ),
                    "wind_regression": carried + plain[0] * run + plain[1] * took,
                }
                score = np.zeros(len(first), _SCORE)
                for name, end in ends.items():
                    score[name] = np.abs(end - evidence.position[last])
                score["inside"] = score["filter"] ** 2 <= REGION_90[2] * found["variance"]
                score["lead"] = lead
                scores.append(score)
            show(float(np.searchsorted(times, origin, side="right") / len(times)))
    return np.concatenate(scores)


def _cases(judged: Evidence, leads: list[float]) -> tuple[Array, Indices, Indices]:
    """The origins of forecasts, the sightings that they start from, and (leads, starts) the truths.

    A start is a floe's last sighting before an origin, and has enough of a past for persistence.
    A truth is a sighting that the gate accepted in the end, or −1.
    """
    time, floe, sound = judged.time, judged.floe, np.flatnonzero(judged.accepted)
    interval = max(min(leads[0], DAY) / 4, float(np.ptp(time)) / _MOST_ORIGINS)
    origins = np.ceil(time / interval) * interval
    last = (np.diff(floe, append=-1) != 0) | (np.diff(origins, append=np.inf) != 0)
    starts = np.flatnonzero(last & (time - time[judged.starts[floe]] >= 0.9 * min(leads[-1], DAY)))
    wanted = time[starts] + np.array(leads)[:, None]
    near = sound[np.array(brackets(floe[sound], time[sound], floe[starts], wanted))]
    off = np.abs(time[near] - wanted)
    targets = np.where(off[0] <= off[1], *near)
    good = (off.min(axis=0) <= _TOLERANCE * np.array(leads)[:, None]) & (targets > starts)
    used = np.flatnonzero(good.any(axis=0))
    used = used[np.linspace(0, len(used) - 1, min(len(used), _MOST_STARTS)).astype(int)]
    return origins[starts[used]], starts[used], np.where(good, targets, -1)[:, used]


def _until(evidence: Evidence, time: float) -> Evidence:
    rows = np.flatnonzero(evidence.time <= time)
    given = evidence.time[rows], evidence.position[rows], evidence.floe[rows], evidence.error[rows]
    driven = {name: getattr(evidence, name)[rows] for name in ("advection", "wind_run", "walk")}
    return evidence_of(*given, len(evidence.starts) - 1)._replace(**driven)


def _forecast(
    screening: Screening, forcing: KnownForcing, wind: WindFactor, starts: Indices, targets: Indices
) -> tuple[Records, Records]:
    """The queries and the predictions of sightings ``targets``, from the times of ``starts``."""
    evidence = screening.evidence
    floe, since, place = evidence.floe[starts], evidence.time[starts], evidence.position[starts]
    queries = queries_at(floe, evidence.time[targets], place, since)
    queries["error"] = evidence.error[targets]
    for _ in range(_ITERATIONS):
        velocity = (queries["guess"] - place) / (queries["time"] - since)
        forcing.follow_forecast(floe, since, queries["time"] + HOUR, place, velocity)
        spans = zip(forcing.so_far(floe, since), forcing.so_far(floe, queries["time"]), strict=True)
        for name, (then, later) in zip(("advection", "wind_run", "walk"), spans, strict=True):
            queries[name] = getattr(evidence, name)[starts] + later - then
        found = krige(evidence, screening.model, wind, queries)
        queries["guess"] = found["position"]
    return queries, found
