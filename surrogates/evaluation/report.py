"""What an evaluation reports: means over runs with their intervals, beside the floor."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from floe_env.physics.scenario import BaseScenario
from floe_env.physics.scores import Estimate
from floe_env.report import Table
from floe_env.runtime.atomic import PathArg
from surrogates.evaluation.scoring import FLOOR_ERROR, Scores

_FLOORS = {
    "dem": f"The floor is the DEM against itself with its stiffness off by {FLOOR_ERROR:.2%}",
    "tracks": f"The floor is the backend against itself with velocities off by {FLOOR_ERROR:.2%}",
}
_ONE_STEP = ("one_step_position_rmse", "one_step_velocity_rmse")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of ``evaluate``.

    Attributes:
        horizons: The numbers of steps at which the runs were scored. The last is their length.
        own_contact_law: Whether the backend's contacts are not the scenario's springs.
        per_run: Each score for each run. ``rmse``, ``energy_drift``, ``violations`` and
            ``diverged`` are (runs, horizons), ``pcc_per_floe`` is (runs, horizons, floes), and
            ``curve`` is the RMSE up to each of ``curve_steps``. The floor's start with ``floor_``.
        notes: What was assumed in reading the data, and what limits the comparison.
    """

    backend: str
    scenario: BaseScenario = field(repr=False)
    truth: Literal["dem", "tracks"]
    horizons: tuple[int, ...]
    ensemble: int
    seed: int
    own_contact_law: bool
    per_run: Scores = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def runs(self) -> int:
        return len(self.per_run["rmse"])

    def summary(self) -> dict[str, Any]:
        """The scores of whole runs. ``horizons`` holds the same for each horizon."""
        horizons = [self._at(index) for index in range(len(self.horizons))]
        one_step = self._one_step()
        return {
            "backend": self.backend,
            "truth": self.truth,
            "n_floes": self.scenario.n_floes,
            "runs": self.runs,
            "ensemble": self.ensemble,
            "seed": self.seed,
            **horizons[-1],
            **(_flatten(one_step) if one_step else dict.fromkeys(_ONE_STEP)),
            "horizons": horizons,
            "notes": list(self.notes),
        }

    def tables(self) -> list[Table]:
        scores, whole = self._estimates(-1), self._at(-1)
        floors = ["floor_", "ensemble_floor_"] if "ensemble_floor_rmse" in scores else ["floor_"]
        rows: list[list[object]] = [
            [label, *(scores[prefix + name] for prefix in ["", *floors])]
            for label, name in (("simulation RMSE", "rmse"), ("PCC", "pcc"))
        ]
        rows.append(["RMSE over the floor", whole["floor_ratio"]])
        rows += [
            [f"one-step {name.split('_')[2]} RMSE", value]
            for name, value in self._one_step().items()
        ]
        energy = "kinetic energy" if self.own_contact_law or self.truth == "tracks" else "energy"
        rows.append([f"{energy} drift", scores["energy_drift"]])
        if "true_energy_drift" in scores:
            rows.append([f"{energy} drift of the truth", scores["true_energy_drift"]])
        rows += [["violations", whole["violations"]], ["diverged runs", whole["diverged"]]]
        name = self.backend if self.ensemble == 1 else f"{self.backend}, mean of {self.ensemble}"
        columns = ["score", name, "floor", f"floor, mean of {self.ensemble}"][: 2 + len(floors)]
        padded = [row + [None] * (len(columns) - len(row)) for row in rows]
        tables = [Table(self.title(), columns, padded, self._note())]
        if len(self.horizons) > 1:
            tables.append(self._horizon_table())
        return tables

    def title(self) -> str:
        truth = "the DEM" if self.truth == "dem" else "your tracks"
        runs = f"{self.runs:,} run{'s' * (self.runs > 1)} of {self.horizons[-1]:,} steps"
        return f"{self.backend} against {truth}: {self.scenario.n_floes:,} floes, {runs}"

    def plot(self, path: PathArg) -> Path:
        """Draw the simulation RMSE against the horizon, with the floor and 95% intervals."""
        from surrogates.evaluation.error_plot import plot_error

        return plot_error(self, path)

    def _estimates(self, horizon: int) -> dict[str, Estimate]:
        estimates = {}
        for name, values in self.per_run.items():
            if name.endswith("pcc_per_floe"):
                estimates[name.removesuffix("_per_floe")] = Estimate.of(values[:, horizon].mean(1))
            elif name.endswith("rmse") and name not in _ONE_STEP:
                estimates[name] = Estimate.of(values[:, horizon])
            elif name == "true_energy_drift" and not np.isfinite(values[:, horizon]).all():
                # Tracks that end with a floe missing have no last energy.
                continue
            elif name.endswith("energy_drift"):
                estimates[name] = Estimate.of(values[:, horizon])
                estimates[f"{name}_size"] = Estimate.of(np.abs(values[:, horizon]))
        return estimates

    def _one_step(self) -> dict[str, Estimate]:
        sampled = self.per_run["one_step_frames"] > 0
        return {n: Estimate.of(self.per_run[n][sampled]) for n in _ONE_STEP if sampled.any()}

    def _at(self, horizon: int) -> dict[str, Any]:
        scores = _flatten(self._estimates(horizon))
        ours, floor = scores["rmse"], scores["floor_rmse"]
        violations = self.per_run["violations"][:, horizon]
        return {
            "steps": self.horizons[horizon],
            **scores,
            "floor_ratio": ours / floor if floor > 0 else None,
            "violations": int(violations.sum()),
            "runs_with_violations": int(np.count_nonzero(violations)),
            "diverged": int(self.per_run["diverged"][:, horizon].sum()),
            **{
                name: self.per_run[name][:, horizon].mean(axis=0).tolist()
                for name in ("pcc_per_floe", "floor_pcc_per_floe")
            },
        }

    def _horizon_table(self) -> Table:
        rows = []
        for index, steps in enumerate(self.horizons):
            scores, plain = self._estimates(index), self._at(index)
            row = [scores["rmse"], scores["floor_rmse"], plain["floor_ratio"], scores["pcc"]]
            rows.append([f"{steps:,}", *row, scores["floor_pcc"], plain["violations"]])
        columns = ("steps", "RMSE", "floor", "ratio", "PCC", "floor PCC", "violations")
        return Table("By horizon", columns, rows)

    def _note(self) -> str:
        spread = "Means over runs, ± a 95% interval."
        if self.runs == 1:
            spread = "One run of a chaotic system says little, and gives no interval."
        notes = [spread, f"{_FLOORS[self.truth]}: the error that chaos alone brings."]
        if diverged := int(self.per_run["diverged"][:, -1].sum()):
            notes.append(f"{diverged} of {self.runs} runs diverged, so the means do not exist.")
        return " ".join([*notes, *self.notes])


def _flatten(estimates: dict[str, Estimate]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, estimate in estimates.items():
        flat |= {name: estimate.mean, f"{name}_interval": [estimate.low, estimate.high]}
    return flat
