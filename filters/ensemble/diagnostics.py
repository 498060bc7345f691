"""Runs of the filter, scored and gathered into a report."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from filters.ensemble.calibration import Estimation
from filters.ensemble.history import History, Recorder
from filters.ensemble.parameters.posterior import ParameterPosterior
from filters.problems.innovations import NARROW, is_outlier, lost_at
from filters.problems.priors import Prior
from filters.problems.problem import Problem
from filters.problems.space import space_of
from filters.reporting.report import Assimilation
from floe_env.files.scenarios import load_scenario
from floe_env.physics import scores
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from floe_env.report import json_ready
from floe_env.runtime.arrays import Mask

_RANK_BINS = 10
# With fewer in all of a twin's runs, a spread far below the error may be chance.
_ENOUGH_COORDINATES = 50
# A healthy filter has under 1% of its innovations past 3σ, and a few in a row at a collision.
_FAR, _FAR_SHARE, _WINDOW = 3.0, 0.3, 20


@dataclass(frozen=True, eq=False)
class BaselineRun:
    """Positions at every frame, and innovations at every analysis."""

    position: Array
    innovation: Array
    blown_up: int = 0


@dataclass(frozen=True, eq=False)
class FilterRun:
    problem: Problem
    history: History
    baselines: dict[str, BaselineRun]
    posteriors: Sequence[ParameterPosterior]

    def positions(self) -> dict[str, Array]:
        """(frames, *floe_shape) each estimate's."""
        passes = {"filter": self.history.filtered, "smoother": self.history.smoothed}
        own = {name: each.mean["position"] for name, each in passes.items() if each is not None}
        return own | {name: baseline.position for name, baseline in self.baselines.items()}


@dataclass(frozen=True)
class Scoring:
    """Frames are scored after time ``first``. Those after ``last`` are the free forecast."""

    first: float
    last: float

    def frames(self, time: Array) -> Mask:
        return (time > self.first) & (time <= self.last)

    def analyses(self, outcome: FilterRun) -> Mask:
        observations = outcome.problem.observations
        return self.frames(observations.time)[observations.frame]


def score(outcome: FilterRun, scoring: Scoring) -> dict[str, float]:
    """Every score that applies to this run. ``docs/assimilation.md`` defines them."""
    history, scored = outcome.history, scoring.analyses(outcome)
    seen = np.isfinite(outcome.problem.observations.value) & _along_time(scored, history.innovation)
    seen[history.rejected] = False
    if outcome.problem.observations.arriving is not None:
        seen &= np.isfinite(history.innovation)
    innovation = history.innovation[seen]
    normalised = innovation / history.expected[seen]
    found = {
        "innovation_mean": _mean(innovation),
        "innovation_rms": np.sqrt(_mean(innovation**2)),
        "innovation_ratio": np.sqrt(_mean(innovation**2) / _mean(history.expected[seen] ** 2)),
        "innovation_chi_square": _mean(normalised**2),
        "innovation_within_2_sigma": _mean(np.heaviside(2 - np.abs(normalised), 1.0)),
        "mean_inflation": _mean(history.inflation[scored]),
        "mean_noise_share": _mean(history.noise_share[scored]),
        "mean_surrogate_noise": _mean(history.surrogate_noise[scored]),
    }
    for name, baseline in outcome.baselines.items():
        found[f"{name}_innovation_rms"] = np.sqrt(_mean(baseline.innovation[seen] ** 2))
        if name == "free_run":
            found[f"{name}_blown_up_members"] = baseline.blown_up
    if outcome.problem.truth is not None:
        found |= _against_truth(outcome, outcome.problem.truth.position[0], scoring)
    return {name: float(value) for name, value in found.items()}


def _against_truth(outcome: FilterRun, truth: Array, scoring: Scoring) -> dict[str, float]:
    history, observations = outcome.history, outcome.problem.observations
    frames, analyses = scoring.frames(observations.time), scoring.analyses(outcome)
    analysed, hidden = observations.frame[analyses], ~observations.seen()[analyses]
    mean, spread = history.filtered.mean["position"], history.filtered.spread("position")
    # Floes that have left through an open edge are not scored.
    present = np.isfinite(truth) & _along_time(frames, truth)
    hidden = _floes_in(truth)[analysed] & (hidden if observations.of_floes else False)
    stay = _floes_in(truth)[frames].all(axis=0)
    found = {
        "rmse_forecast": _rmse(history.forecast[analyses], truth[analysed]),
        "rmse_analysis": _rmse(mean[analysed], truth[analysed]),
        "crps": _mean(history.filtered.crps[frames]),
        "variance": _mean(spread[present] ** 2),
        "squared_error": _mean((mean[present] - truth[present]) ** 2),
    }
    outlook = observations.time > scoring.last
    for name, position in outcome.positions().items():
        prefix = "" if name == "filter" else f"{name}_"
        found[f"{prefix}rmse"] = _rmse(position[frames], truth[frames])
        found[f"{prefix}pcc"] = _mean(
            scores.pcc_per_floe(position[None, frames], truth[None, frames])[0, stay]
        )
        if hidden.any():
            found[f"{prefix}rmse_hidden"] = _rmse(position[analysed], truth[analysed], hidden)
        if outlook.any():
            found[f"{prefix}rmse_outlook"] = _rmse(position[outlook], truth[outlook])
    return found


def rank_histogram(outcome: FilterRun, scoring: Scoring, members: int) -> Array:
    """How often the truth fell in each tenth of the ensemble, scaled so that flat is 1."""
    filtered = outcome.history.filtered
    frames = scoring.frames(outcome.problem.observations.time) & np.isfinite(filtered.crps)
    ranks = filtered.ranks[frames]
    counts = np.bincount(ranks[ranks >= 0], minlength=members + 1)
    bins = np.array_split(counts * (members + 1) / max(1, counts.sum()), min(_RANK_BINS, members))
    return np.array([part.mean() for part in bins])


def _lost_at(outcome: FilterRun) -> float | None:
    history, seen = outcome.history, outcome.problem.observations
    tests = np.isfinite(history.innovation), is_outlier(history.innovation, history.expected, _FAR)
    judged, far = (each.reshape(len(each), -1).sum(axis=1) for each in tests)
    return lost_at(seen.time[seen.frame], judged, far, _FAR_SHARE, _WINDOW)


def _along_time(mask: Mask, like: Array) -> Mask:
    return mask.reshape(-1, *[1] * (like.ndim - 1))


def _mean(values: Array) -> float:
    return values.mean() if values.size else np.nan


def _floes_in(truth: Array) -> Mask:
    return np.all(np.isfinite(truth).reshape(*truth.shape[:2], -1), axis=2)


def error_over_time(position: Array, truth: Array, floes: Mask | None = None) -> Array:
    """(times,) one run's RMSE over the ``floes`` marked, or else over those present."""
    floes = _floes_in(truth) if floes is None else floes
    with np.errstate(over="ignore", invalid="ignore"):
        squares = ((position - truth) ** 2).reshape(*floes.shape, -1).sum(axis=2)
        return np.sqrt(np.where(floes, squares, 0.0).sum(axis=1) / floes.sum(axis=1))


def _rmse(position: Array, truth: Array, floes: Mask | None = None) -> float:
    """``error_over_time``, averaged over the times that have any of those floes."""
    if not len(truth):
        return np.nan
    floes = _floes_in(truth) if floes is None else floes
    return _mean(error_over_time(position, truth, floes)[floes.any(axis=1)])


def gather(
    outcomes: Sequence[FilterRun],
    scoring: Scoring,
    priors: Sequence[Prior],
    settings: dict[str, Any],
    labels: Trajectory,
    surrogate: bool,
) -> Assimilation:
    """Join the runs. ``labels`` gives the scenario, names, date and attributes of all tracks."""
    histories = [outcome.history for outcome in outcomes]
    seen = [outcome.problem.observations for outcome in outcomes]
    blank = replace(labels, time=seen[0].time)
    filtered = _tracks([history.filtered for history in histories], blank)
    smoothers = [history.smoothed for history in histories if history.smoothed is not None]
    smoothed = _tracks(smoothers, blank) if smoothers else None
    value = np.stack([each.value for each in seen])
    noise = np.where(np.isnan(value), np.nan, np.stack([each.noise for each in seen]))
    truth = _truth([o.problem.truth for o in outcomes if o.problem.truth is not None], blank)

    errors, ranks = {}, None
    if truth is not None:
        runs = list(zip(outcomes, truth.position, strict=True))
        errors = {
            name: np.array([error_over_time(run.positions()[name], true) for run, true in runs])
            for name in outcomes[0].positions()
        }
        members = settings["members"]
        ranks = np.mean([rank_histogram(o, scoring, members) for o in outcomes], axis=0)
    scored = [score(outcome, scoring) for outcome in outcomes]
    names = [name for name in scored[0] if all(name in run for run in scored)]
    parameters = {
        prior.name: np.stack([o.posteriors[n].over_time(settings["members"]) for o in outcomes])
        for n, prior in enumerate(priors)
    }
    per_run = {name: np.array([run[name] for run in scored]) for name in names}
    narrow = any(history.too_narrow for history in histories)
    if surrogate and truth is not None and truth.position[:, 0].size >= _ENOUGH_COORDINATES:
        narrow = per_run["variance"].mean() < NARROW**2 * per_run["squared_error"].mean()
    return Assimilation(
        settings=settings,
        filtered=_blanked(filtered, outcomes, smoothed=False),
        smoothed=smoothed and _blanked(smoothed, outcomes, smoothed=True),
        observations=replace(
            blank, time=blank.time[seen[0].frame], position=value, position_spread=noise
        ),
        truth=truth,
        innovations=np.stack([history.innovation / history.expected for history in histories]),
        scores=per_run,
        spread_too_narrow=bool(narrow),
        errors=errors,
        rank_histogram=ranks,
        restitution=parameters.get("restitution"),
        blown_up=np.array([history.blown_up for history in histories]),
        lost_at=[_lost_at(outcome) for outcome in outcomes],
        parameters=parameters,
        rejected=[row for run, o in enumerate(outcomes) for row in _rejected(run, o, labels)],
    )


def _rejected(run: int, outcome: FilterRun, labels: Trajectory) -> Iterator[dict[str, Any]]:
    history, seen = outcome.history, outcome.problem.observations
    for index, floe in np.argwhere(history.rejected).tolist():
        deviations = np.abs(history.innovation[index, floe] / history.expected[index, floe])
        yield {
            "run": run,
            "floe": labels.names[floe] if labels.names else str(floe),
            "time": float(seen.time[seen.frame[index]]),
            "position": json_ready(seen.value[index, floe]),
            "deviations": float(np.nanmax(deviations)),
        }


def _tracks(runs: Sequence[Recorder], blank: Trajectory) -> Trajectory:
    fields: dict[str, Any] = {name: np.stack([r.mean[name] for r in runs]) for name in runs[0].mean}
    for name in ("position", "velocity"):
        fields[f"{name}_spread"] = np.stack([run.spread(name) for run in runs])
    return replace(blank, **fields)


def _blanked(tracks: Trajectory, outcomes: Sequence[FilterRun], *, smoothed: bool) -> Trajectory:
    space = space_of(load_scenario(tracks.scenario))
    for run, outcome in enumerate(outcomes):
        absent = outcome.problem.absent(space, tracks.position[run], smoothed=smoothed)
        for values in tracks.dense_arrays().values():
            values[run, absent] = np.nan
    return tracks


def _truth(runs: Sequence[Trajectory], blank: Trajectory) -> Trajectory | None:
    if not runs:
        return None
    names = runs[0].dense_arrays()
    fields: dict[str, Any] = {n: np.concatenate([getattr(run, n) for run in runs]) for n in names}
    return replace(blank, **fields)


def listed_collisions(
    runs: Sequence[Estimation], names: Sequence[str]
) -> list[dict[str, Any]] | None:
    if all(each.rebounds is None for each in runs):
        return None
    return [
        {
            "run": run,
            "time": rebound.time,
            "floes": [names[n] if n < len(names) else "boundary" for n in rebound.pair],
            "restitution": rebound.kink.mean,
            "std": rebound.kink.spread,
        }
        for run, each in enumerate(runs)
        for rebound in each.rebounds or ()
    ]
