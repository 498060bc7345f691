"""What an evaluation reports and draws: means over runs with their intervals, beside the floor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from floe_env.physics.scenario import BaseScenario
from floe_env.physics.scores import Estimate
from floe_env.physics.state import Array
from floe_env.report import Table, counted, printable
from floe_env.runtime.atomic import PathArg
from surrogates.evaluation.scoring import FLOOR_ERROR, Scores

_FLOORS = {
    "dem": f"The floor is the DEM against itself with its stiffness off by {FLOOR_ERROR:.2%}",
    "tracks": f"The floor is the backend against itself with velocities off by {FLOOR_ERROR:.2%}",
}
# Past this ratio of two errors, a linear axis would flatten the smaller to nothing.
_LINEAR_RANGE = 30
_DRAWABLE = 1e100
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
        name: The backend's, or that of the file of a checkpoint or of predictions.
        stride: The solver steps in one step of the model, to which the one-step errors refer.
        weights, training_seconds: Of a learned model.
        speed_over_dem: The DEM's CPU time over the backend's. Predictions have none.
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
    name: str = ""
    stride: int = 1
    weights: int | None = None
    training_seconds: float | None = None
    speed_over_dem: float | None = None

    @property
    def runs(self) -> int:
        return len(self.per_run["rmse"])

    def summary(self) -> dict[str, Any]:
        """The scores of whole runs. ``horizons`` holds the same for each horizon."""
        horizons = [self._at(index) for index in range(len(self.horizons))]
        one_step = self._one_step()
        return {
            "name": self.name,
            "backend": self.backend,
            "truth": self.truth,
            "n_floes": self.scenario.n_floes,
            "runs": self.runs,
            "ensemble": self.ensemble,
            "seed": self.seed,
            **horizons[-1],
            **(_flatten(one_step) if one_step else dict.fromkeys(_ONE_STEP)),
            "stride": self.stride,
            "weights": self.weights,
            "training_seconds": self.training_seconds,
            "speed_over_dem": self.speed_over_dem,
            "horizons": horizons,
            "notes": list(self.notes),
        }

    def tables(self) -> list[Table]:
        scores, whole = self._estimates(-1), self._at(-1)
        floors = ["floor_", "ensemble_floor_"] if "ensemble_floor_rmse" in scores else ["floor_"]
        rows: list[list[object]] = [
            [label, *(scores.get(prefix + name) for prefix in ["", *floors])]
            for label, name in (("simulation RMSE", "rmse"), ("PCC", "pcc"))
        ]
        stride = f" ({self.stride} solver steps)" * (self.stride > 1)
        rows.append(["RMSE over the floor", whole["floor_ratio"]])
        rows += [
            [f"one-step {name.split('_')[2]} RMSE{stride}", value]
            for name, value in self._one_step().items()
        ]
        energy = "kinetic energy" if self.own_contact_law or self.truth == "tracks" else "energy"
        rows.append([f"{energy} drift", scores.get("energy_drift")])
        if "true_energy_drift" in scores:
            rows.append([f"{energy} drift of the truth", scores["true_energy_drift"]])
        rows += [["violations", whole["violations"]], ["diverged runs", whole["diverged"]]]
        rows += [
            ["speed over the DEM", _times(self.speed_over_dem)],
            ["weights", _count(self.weights)],
        ]
        rows = [row for row in rows if row[1] is not None]
        columns = ["score", self._label(), "floor"]
        columns += [f"floor, mean of {self.ensemble}"] * (len(floors) > 1)
        padded = [row + [None] * (len(columns) - len(row)) for row in rows]
        tables = [Table(self.title(), columns, padded, self._note())]
        if len(self.horizons) > 1:
            tables.append(self._horizon_table())
        return tables

    def title(self) -> str:
        return f"{self.name} against {self._against()}"

    def _label(self) -> str:
        return self.name + f", mean of {self.ensemble}" * (self.ensemble > 1)

    def _against(self) -> str:
        truth = "the DEM" if self.truth == "dem" else "your tracks"
        runs = f"{counted(self.runs, 'run')} of {self.horizons[-1]:,} steps"
        return f"{truth}: {self.scenario.n_floes:,} floes, {runs}"

    def plot(self, path: PathArg) -> Path:
        """Draw the simulation RMSE against the horizon, with the floor and 95% intervals."""
        return _plot_errors([self], self.title(), path)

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
        # Predictions may have no velocities, and against tracks they have no floor.
        absent = ("floor_rmse", "floor_pcc", "energy_drift", "energy_drift_size")
        scores = _flatten(self._estimates(horizon))
        scores |= {k: None for n in absent if n not in scores for k in (n, f"{n}_interval")}
        ours, floor = scores["rmse"], scores["floor_rmse"]
        violations = self.per_run["violations"][:, horizon]
        return {
            "steps": self.horizons[horizon],
            **scores,
            "floor_ratio": ours / floor if floor and floor > 0 else None,
            "violations": int(violations.sum()),
            "runs_with_violations": int(np.count_nonzero(violations)),
            "diverged": int(self.per_run["diverged"][:, horizon].sum()),
            **{
                name: self.per_run[name][:, horizon].mean(axis=0).tolist()
                if name in self.per_run
                else None
                for name in ("pcc_per_floe", "floor_pcc_per_floe")
            },
        }

    def _horizon_table(self) -> Table:
        rows = []
        for index, steps in enumerate(self.horizons):
            scores, plain = self._estimates(index), self._at(index)
            row = [scores["rmse"], scores.get("floor_rmse"), plain["floor_ratio"], scores["pcc"]]
            rows.append([f"{steps:,}", *row, scores.get("floor_pcc"), plain["violations"]])
        columns = ("steps", "RMSE", "floor", "ratio", "PCC", "floor PCC", "violations")
        return Table("By horizon", columns, rows)

    def _note(self) -> str:
        return " ".join([*self._explanations(), *self._warnings()])

    def _explanations(self) -> list[str]:
        spread = "Means over runs, ± a 95% interval."
        if self.runs == 1:
            spread = "One run of a chaotic system says little, and gives no interval."
        floor = f"{_FLOORS[self.truth]}: the error that chaos alone brings."
        speed = "Speeds compare CPU time on one thread, from the same starts."
        return [
            spread,
            *[floor] * ("floor_rmse" in self.per_run),
            *[speed] * bool(self.speed_over_dem),
        ]

    def _warnings(self) -> list[str]:
        diverged = int(self.per_run["diverged"][:, -1].sum())
        lost = f"{diverged} of {self.runs} runs diverged, so the means of {self.name} do not exist."
        return [*[lost] * bool(diverged), *self.notes]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of ``evaluate`` for several ``models``, all scored on the same runs."""

    models: tuple[Evaluation, ...]

    def summary(self) -> dict[str, Any]:
        return {"models": [model.summary() for model in self.models]}

    def tables(self) -> list[Table]:
        first, rows = self.models[0], []
        earlier = range(len(first.horizons) - 1)
        for model in self.models:
            scores, whole = model._estimates(-1), model._at(-1)
            row = [model._label(), *(model._estimates(k)["rmse"] for k in earlier), scores["rmse"]]
            row += [scores.get("floor_rmse"), scores["pcc"], _count(whole["violations"])]
            rows.append([*row, _times(model.speed_over_dem), _count(model.weights)])
        columns = ["model", *(f"RMSE to step {first.horizons[k]:,}" for k in earlier), "RMSE"]
        columns += ["floor", "PCC", "violations", "speed over the DEM", "weights"]
        notes = [note for model in self.models for note in model._explanations()]
        notes += [note for model in self.models for note in model._warnings()]
        return [Table(self.title(), columns, rows, " ".join(dict.fromkeys(notes)))]

    def title(self) -> str:
        return f"{len(self.models)} models against {self.models[0]._against()}"

    def plot(self, path: PathArg) -> Path:
        """Draw each simulation RMSE against the horizon, with the floor and 95% intervals."""
        return _plot_errors(self.models, self.title(), path)


def _times(ratio: float | None) -> str | None:
    return None if ratio is None else f"{float(f'{ratio:.2g}'):,g}×"


def _count(count: int | None) -> str | None:
    return None if count is None else f"{count:,}"


def _band(curve: Array) -> Array:
    """(3, points) the mean over runs, and the two ends of its interval."""
    return np.array([astuple(Estimate.of(column)) for column in curve.T]).T


def _plot_errors(models: Sequence[Evaluation], title: str, path: PathArg) -> Path:
    from floe_env.drawing.figures import MUTED, PALETTE, new_figure, save_figure, style

    first, lines = models[0], []
    for index, model in enumerate(models):
        lap, shade = divmod(index, len(PALETTE))
        # A whole path would leave the axes no room.
        name = model._label() if len(model._label()) <= 36 else f"…{model._label()[-35:]}"
        lines.append((model.per_run["curve"], name, PALETTE[shade], "-." if lap else "-"))
    floor = "floor" if first.truth == "dem" or len(models) == 1 else f"floor of {first.name}"
    floors = {
        "floor_curve": (floor, "--"),
        "ensemble_floor_curve": (f"{floor}, mean of {first.ensemble}", ":"),
    }
    lines += [(first.per_run[n], a, MUTED, b) for n, (a, b) in floors.items() if n in first.per_run]
    steps, drawn = first.per_run["curve_steps"][0], []
    bands = [_band(curve) for curve, *_ in lines]
    ends = [mean[np.abs(mean) < _DRAWABLE].max(initial=0.0) for mean, _, _ in bands]
    least = min((end for end in ends if end > 0), default=0.0)
    logarithmic = max(ends) > _LINEAR_RANGE * least > 0
    with style():
        figure, axes = new_figure(size=(6.4 if len(models) == 1 else 8.4, 4.2))
        for (_, label, colour, dashes), (mean, low, high) in zip(lines, bands, strict=True):
            shown = np.abs(mean) < _DRAWABLE
            if not shown.all():
                label += f" (diverged by step {steps[shown.argmin()]:,})"
            elif not mean.any():
                label += " (no error)"
            banded = shown & (low > 0) if logarithmic else shown
            shown = shown & (mean > 0) if logarithmic else shown
            drawn += axes.plot(
                steps[shown], mean[shown], dashes, color=colour, label=printable(label)
            )
            band = steps, np.where(banded, low.clip(min=0), np.nan), np.where(banded, high, np.nan)
            axes.fill_between(*band, color=colour, alpha=0.18, linewidth=0)
        if logarithmic:
            axes.set(yscale="log", ylim=(least / 1e3, 2 * max(ends)))
        else:
            axes.set_ylim(bottom=0)
        axes.set(title=printable(title), xlim=(0, steps[-1]))
        axes.set(xlabel="horizon in solver steps", ylabel="simulation RMSE up to the horizon")
        heading = "bands: 95% intervals" + "\nthat exclude zero" * int(logarithmic)
        key: dict[str, Any] = {"handles": drawn, "labels": [line.get_label() for line in drawn]}
        key["title"] = heading if first.runs > 1 else None
        if len(models) == 1:
            axes.legend(**key, loc="upper left")
        else:
            figure.legend(**key, loc="outside right center")
        return save_figure(figure, path)


def _flatten(estimates: dict[str, Estimate]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, estimate in estimates.items():
        flat |= {name: estimate.mean, f"{name}_interval": [estimate.low, estimate.high]}
    return flat
