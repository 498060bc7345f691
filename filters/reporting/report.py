"""What ``assimilate`` returns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from filters.ensemble.cycle.recorder import Recorder
from filters.ensemble.geometry import geometry_of
from filters.ensemble.parameters.priors import Prior
from filters.problems.solving import Outcome
from filters.reporting import diagnostics
from filters.reporting.diagnostics import Scoring
from filters.reporting.parameters import describe
from filters.reporting.tables import tables_of
from floe_env.files import load_scenario
from floe_env.physics.scores import Estimate
from floe_env.physics.state import Array
from floe_env.physics.trajectory import DENSE_FIELDS, Trajectory
from floe_env.report import Table, json_ready

_BASELINES = ("free_run", "kalman")


@dataclass(frozen=True, eq=False)
class Assimilation:
    """The estimate of the floes, and how far it can be trusted.

    Attributes:
        settings: What was used, with every default filled in.
        filtered: The ensemble's mean and spread at each frame, from observations up to then.
        smoothed: The same from later observations too, where ``smooth`` was asked for.
        observations: What was assimilated, with its noise as ``position_spread``.
        truth: The true tracks of a twin experiment.
        innovations: Shaped like the observations: each less its forecast, in units of the
            standard deviation that the filter expected.
        scores: One value per run for each score.
        errors: (runs, frames) the position error of each estimate, where there is a truth.
        rank_histogram: Where the truth fell in the ensemble, lowest first. Flat is 1.
        restitution: (runs, analyses + 1, members) its values from the prior on, where estimated.
        blown_up: (runs,) members that were not finite, past a wall or through a floe.
        lost_at: For each run, when its innovations showed divergence, or ``None``.
        hold_out: The errors and the coverage at hidden sightings, where they were asked for.
        parameters: Each estimated one's values, laid out as ``restitution`` is.
        rejected: The sightings that were found wild and not used: the run, floe, time and
            position of each, and how many standard deviations it lay from its forecast.
        collisions: Those from which the restitution was read, each with its run, time, floes and
            own estimate. ``None`` where it was not read from single collisions.
    """

    settings: dict[str, Any]
    filtered: Trajectory
    smoothed: Trajectory | None
    observations: Trajectory
    truth: Trajectory | None
    innovations: Array
    scores: dict[str, Array]
    errors: dict[str, Array]
    rank_histogram: Array | None
    restitution: Array | None
    blown_up: Array
    lost_at: list[float | None]
    hold_out: dict[str, Any] | None = None
    parameters: dict[str, Array] = field(default_factory=dict)
    rejected: list[dict[str, Any]] = field(default_factory=list)
    collisions: list[dict[str, Any]] | None = None

    @property
    def estimate(self) -> Trajectory:
        """The best tracks there are, which ``out`` writes: smoothed if asked for, or filtered."""
        return self.smoothed or self.filtered

    @property
    def diverged(self) -> bool:
        return bool(self.blown_up.any()) or any(time is not None for time in self.lost_at)

    def summary(self) -> dict[str, Any]:
        means = {name: values.mean() for name, values in self.scores.items()}
        found: dict[str, Any] = {**self.settings, "rmse": None, "pcc": None}
        if self.truth is not None:
            estimate = Estimate.of(self.scores["rmse"])
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = np.sqrt(means.pop("variance") / means.pop("squared_error"))
            found |= {
                "rmse_interval": [estimate.low, estimate.high],
                "rmse_per_run": self.scores["rmse"],
                "spread_over_error": ratio,
                "rank_histogram": self.rank_histogram,
            }
        found["innovations"] = _take(means, "innovation_")
        found["baselines"] = {name: got for name in _BASELINES if (got := _take(means, f"{name}_"))}
        if smoother := _take(means, "smoother_"):
            found["smoother"] = smoother
        for name, values in self.parameters.items():
            found[name] = describe(Prior(name, *self.settings["priors"][name]), values)
        found |= {"rejected_sightings": len(self.rejected), "rejected": self.rejected}
        if self.collisions is not None:
            found["collisions"] = self.collisions
        return json_ready(found | means | self._health())

    def _health(self) -> dict[str, Any]:
        """The end of every summary."""
        held_out = {} if self.hold_out is None else {"hold_out": self.hold_out}
        return held_out | {"diverged": self.diverged, "blown_up_members": self.blown_up.sum()}

    def tables(self) -> list[Table]:
        return tables_of(self.summary(), self.scores)


def gather(
    outcomes: Sequence[Outcome],
    scoring: Scoring,
    priors: Sequence[Prior],
    settings: dict[str, Any],
    labels: Trajectory,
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
        estimates = {"filter": filtered.position}
        if smoothed is not None:
            estimates["smoother"] = smoothed.position
        for name in outcomes[0].baselines:
            estimates[name] = np.stack([o.baselines[name].position for o in outcomes])
        errors = {
            name: np.array(list(map(diagnostics.error_over_time, position, truth.position)))
            for name, position in estimates.items()
        }
        members = settings["members"]
        ranks = np.mean([diagnostics.rank_histogram(o, scoring, members) for o in outcomes], axis=0)
    scored = [diagnostics.score(outcome, scoring) for outcome in outcomes]
    names = [name for name in scored[0] if all(name in run for run in scored)]
    parameters = {
        prior.name: np.stack([o.posteriors[n].over_time(settings["members"]) for o in outcomes])
        for n, prior in enumerate(priors)
    }
    return Assimilation(
        settings=settings,
        filtered=_blanked(filtered, outcomes, smoothed=False),
        smoothed=smoothed and _blanked(smoothed, outcomes, smoothed=True),
        observations=replace(
            blank, time=blank.time[seen[0].frame], position=value, position_spread=noise
        ),
        truth=truth,
        innovations=np.stack([history.innovation / history.expected for history in histories]),
        scores={name: np.array([run[name] for run in scored]) for name in names},
        errors=errors,
        rank_histogram=ranks,
        restitution=parameters.get("restitution"),
        blown_up=np.array([history.blown_up for history in histories]),
        lost_at=[diagnostics.lost_at(outcome) for outcome in outcomes],
        parameters=parameters,
        rejected=[row for run, o in enumerate(outcomes) for row in _rejected(run, o, labels)],
    )


def _rejected(run: int, outcome: Outcome, labels: Trajectory) -> Iterator[dict[str, Any]]:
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
        fields[f"{name}_spread"] = np.stack([run.spread[name] for run in runs])
    return replace(blank, **fields)


def _blanked(tracks: Trajectory, outcomes: Sequence[Outcome], *, smoothed: bool) -> Trajectory:
    geometry = geometry_of(load_scenario(tracks.scenario))
    for run, outcome in enumerate(outcomes):
        absent = outcome.problem.absent(geometry, tracks.position[run], smoothed=smoothed)
        for name in DENSE_FIELDS:
            if (values := getattr(tracks, name)) is not None:
                values[run, absent] = np.nan
    return tracks


def _truth(runs: Sequence[Trajectory], blank: Trajectory) -> Trajectory | None:
    if not runs:
        return None
    names = [
        n for n in ("position", "velocity", "spin", "angle") if getattr(runs[0], n) is not None
    ]
    fields: dict[str, Any] = {n: np.concatenate([getattr(run, n) for run in runs]) for n in names}
    return replace(blank, **fields)


def _take(values: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Move the entries that start with ``prefix`` to a dictionary of their own."""
    names = [name for name in values if name.startswith(prefix)]
    return {name.removeprefix(prefix): values.pop(name) for name in names}
