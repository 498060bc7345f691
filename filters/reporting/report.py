"""What ``assimilate`` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from filters.problems.priors import Prior, even_shares
from filters.reporting.tables import tables_of
from floe_env.physics.scores import Estimate
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from floe_env.report import Table, json_ready

_BASELINES = ("free_run", "kalman")
# The sightings constrain a parameter if they leave under this share of the prior's spread.
_NARROWED = 0.5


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
        rejected: The sightings that were rejected as outliers: the run, floe, time and
            position of each, and how many standard deviations it lay from its forecast.
        collisions: Those from which the restitution was read, each with its run, time, floes and
            own estimate. ``None`` where it was not read from single collisions.
        spread_too_narrow: Whether a surrogate's spread was shown to be under 0.7 of its error.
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
    spread_too_narrow: bool = field(default=False, kw_only=True)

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
            found[name] = _describe(Prior(name, *self.settings["priors"][name]), values)
        found |= {"rejected_sightings": len(self.rejected), "rejected": self.rejected}
        if self.collisions is not None:
            found["collisions"] = self.collisions
        found["spread_too_narrow"] = self.spread_too_narrow
        return json_ready(found | means | self._health())

    def _health(self) -> dict[str, Any]:
        """The end of every summary."""
        held_out = {} if self.hold_out is None else {"hold_out": self.hold_out}
        return held_out | {"diverged": self.diverged, "blown_up_members": self.blown_up.sum()}

    def tables(self) -> list[Table]:
        return tables_of(self.summary(), self.scores, self.filtered.dimensions)


def _describe(prior: Prior, values: Array) -> dict[str, Any]:
    """From (runs, analyses + 1, members) ``values``, which start as the prior's."""
    final, shares = values[:, -1], even_shares(1000)
    spread = np.interp(final, prior.value(shares), shares).std(ddof=1)
    return {
        "mean": final.mean(),
        "std": final.std(ddof=1),
        "interval": np.quantile(final, [0.025, 0.975]),
        "prior_std": values[:, 0].std(ddof=1),
        "per_run": final.mean(axis=1),
        "constrained": bool(spread < _NARROWED * shares.std()),
    }


def _take(values: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Move the entries that start with ``prefix`` to a dictionary of their own."""
    names = [name for name in values if name.startswith(prefix)]
    return {name.removeprefix(prefix): values.pop(name) for name in names}
