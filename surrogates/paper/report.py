"""Our figures beside the paper's, as the tables, pictures and files of the report."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from floe_env.drawing.figures import INK, MUTED, PALETTE, new_figure, save_figure, style
from floe_env.physics.scores import Estimate
from floe_env.report import Table, json_ready
from floe_env.runtime.atomic import write_text
from surrogates.checkpoint import Checkpoint
from surrogates.paper import published
from surrogates.paper.published import FLOE_COUNTS

FORMAT_VERSION = 1
_INTRODUCTION = (
    "Each figure of ours is a mean over unseen runs, ± a 95% interval. The floor is the DEM "
    "against itself with its stiffness off by 0.01%: the error that chaos alone brings. `cn` is "
    "the shipped network, and `cn-paper` the published one. The paper's model and horizon tables "
    "do not say how many floes they used, so they stand beside both counts."
)
_TRAINING_NOTE = (
    "The paper trained for about 16 hours on an RTX 4090. The loss of gns is a mean over whole "
    "frames, which hold more free flight than the other models' examples, so it reads lower."
)
_QUICK_NOTE = (
    "This is the quick setting: the runs are a tenth as long as the paper's, so its figures "
    "for whole runs are left out. Use the full setting to compare with them."
)
# Past the size of the domain, all errors are equally bad.
_WORST_RMSE = 300.0
_FLOOR: dict[str, Any] = {"color": MUTED, "linestyle": "--", "label": "floor"}
_POSSIBLE = {"rmse": (0.0, np.inf), "pcc": (-1.0, 1.0)}
_PAPER: dict[str, Any] = {"color": INK, "linestyle": ":", "label": "the paper"}


@dataclass(frozen=True, eq=False)
class Reproduction:
    """The result of ``reproduce``.

    The models are compared on runs of ``steps``. ``scores`` and ``seconds`` are keyed by
    (model, floes).
    """

    folder: Path
    full: bool
    steps: int
    checkpoints: dict[str, Checkpoint] = field(repr=False)
    scores: dict[tuple[str, int], dict[str, Any]] = field(repr=False)
    seconds: dict[tuple[str, int], float] = field(repr=False)

    @property
    def collision_networks(self) -> list[str]:
        return [name for name in ("cn", "cn-paper") if name in self.checkpoints]

    def at(self, model: str, n_floes: int, steps: int | None = None) -> dict[str, Any]:
        """A model's scores at one horizon, which is the report's ``steps`` unless given."""
        scores = self.scores[model, n_floes]
        return scores | {at["steps"]: at for at in scores["horizons"]}[steps or self.steps]

    def long_horizons(self, model: str, n_floes: int) -> list[dict[str, Any]]:
        return [at for at in self.scores[model, n_floes]["horizons"] if at["steps"] >= self.steps]

    def summary(self) -> dict[str, Any]:
        budget = ("seconds", "steps", "parameters", "validation_loss")
        return {
            "format": "floe-env reproduction",
            "format_version": FORMAT_VERSION,
            "report": str(self.folder / "report.md"),
            "full": self.full,
            "training": {
                name: {key: checkpoint.training.get(key) for key in budget}
                for name, checkpoint in self.checkpoints.items()
            },
            "scores": [{"model": name, **scores} for (name, _), scores in self.scores.items()],
            "timing": [
                {"model": name, "n_floes": n_floes, "steps": self.steps, "seconds": seconds}
                for (name, n_floes), seconds in self.seconds.items()
            ],
        }

    def tables(self) -> list[Table]:
        tables = [table for tables, _ in self._sections() for table in tables]
        files = [[self.folder / name] for name in ("report.md", "report.json")]
        return [*tables, Table("Written", ("file",), files)]

    def write(self) -> None:
        """Write report.md, its figures and report.json."""
        _draw_all(self)
        parts = ["# The paper's experiments, rerun", _INTRODUCTION]
        for tables, picture in self._sections():
            for table in tables:
                parts += [f"## {table.title}", table.markdown(), table.note]
            if picture:
                parts.append(f"![{picture}]({picture}.png)")
        write_text(self.folder / "report.md", "\n\n".join(filter(None, parts)) + "\n")
        summary = json.dumps(json_ready(self.summary()), indent=1)
        write_text(self.folder / "report.json", summary + "\n")

    def _sections(self) -> list[tuple[list[Table], str | None]]:
        """The tables in order, each group with the name of its picture."""
        return [
            ([self._training()], "losses"),
            ([*map(self._models, FLOE_COUNTS), self._one_step()], "models"),
            (self._velocity_against_position(), None),
            ([*map(self._horizons, FLOE_COUNTS)], "horizons"),
            ([self._pcc_per_floe()], "pcc-per-floe"),
            ([self._timing()], None),
        ]

    def _theirs(self, figure: Any) -> Any:
        """One of the paper's figures for whole runs, unless ours are shorter."""
        return figure if self.full else None

    def _training(self) -> Table:
        rows = []
        for name, checkpoint in self.checkpoints.items():
            made = checkpoint.training
            counts = (f"{made[key]:,}" for key in ("parameters", "steps"))
            runs = self.scores[name, FLOE_COUNTS[0]]["runs"]
            rows.append([name, *counts, f"{made['seconds'] / 60:.3g}", runs])
        note = _TRAINING_NOTE if self.full else _QUICK_NOTE
        return Table(
            "Training", ("model", "parameters", "steps", "minutes", "runs scored"), rows, note
        )

    def _models(self, n_floes: int) -> Table:
        cn, early = self.at("cn", n_floes), self.steps // 10
        floor = [_estimate(at, "floor_rmse") for at in (self.at("cn", n_floes, early), cn)]
        rows: list[list[object]] = []
        rows.append(["floor", *floor, None, None, _estimate(cn, "floor_pcc"), None, None])
        for name in self.checkpoints:
            ours, paper = self.at(name, n_floes), self._theirs(published.MODELS.get(name))
            row: list[object] = [name, _estimate(self.at(name, n_floes, early), "rmse")]
            row += [
                _estimate(ours, "rmse"),
                ours["median_rmse"],
                paper and (paper.rmse or "failed"),
            ]
            rows.append([*row, _estimate(ours, "pcc"), paper and paper.pcc, _faults(ours)])
        columns = ["model", f"RMSE to step {early:,}", "RMSE", "median", "paper", "PCC", "paper"]
        columns.append("runs with violations")
        rmse, pcc = published.BY_FLOE_COUNT[n_floes]
        note = f"For {n_floes} floes, the paper's text gives its network {rmse} and a PCC of {pcc}."
        return Table(
            f"Models: {n_floes} floes, {self.steps:,} steps", columns, rows, note * self.full
        )

    def _one_step(self) -> Table:
        rows = []
        for name in self.checkpoints:
            row: list[object] = [name]
            for score in ("one_step_velocity_rmse", "one_step_position_rmse"):
                row += [_estimate(self.at(name, n), score) for n in FLOE_COUNTS]
                row.append(getattr(published.MODELS.get(name), score, None))
            rows.append(row)
        counts = [f"{n} floes" for n in FLOE_COUNTS]
        columns = ["model"]
        for quantity in ("velocity", "position"):
            columns += [*(f"{quantity}, {count}" for count in counts), "paper"]
        return Table("One-step RMSE, from true inputs", columns, rows)

    def _velocity_against_position(self) -> list[Table]:
        variants = {"velocity": "cn-paper", "position": "cn-paper-position"}
        if not set(variants.values()) <= self.checkpoints.keys():
            return []
        rows = []
        for n_floes in FLOE_COUNTS:
            for predicts, name in variants.items():
                ours, paper = self.at(name, n_floes), published.MODELS[name]
                one_step = [_estimate(ours, "one_step_velocity_rmse"), paper.one_step_velocity_rmse]
                rmse = [_estimate(ours, "rmse"), self._theirs(paper.rmse or "failed")]
                rows.append([n_floes, predicts, *one_step, *rmse])
        columns = ("floes", "predicts", "one-step velocity RMSE", "paper", "RMSE", "paper")
        return [Table("Predicting velocity against predicting position", columns, rows)]

    def _horizons(self, n_floes: int) -> Table:
        names, rows = self.collision_networks, []
        for cn in self.long_horizons("cn", n_floes):
            ours = [self.at(name, n_floes, cn["steps"]) for name in names]
            row: list[object] = [f"{cn['steps']:,}"]
            paper = published.HORIZONS.get(cn["steps"], (None, None))
            for score, theirs in zip(("rmse", "pcc"), paper, strict=True):
                row += [_estimate(cn, f"floor_{score}"), *(_estimate(o, score) for o in ours)]
                row.append(theirs)
            rows.append(row)
        columns = ["steps", "RMSE: floor", *names, "paper", "PCC: floor", *names, "paper"]
        notes = []
        for name in names:
            last = self.scores[name, n_floes]
            notes.append(
                f"At {last['steps']:,} steps {name} has violations in {_faults(last)} runs and "
                f"an energy drift of {_estimate(last, 'energy_drift')} "
                f"(the DEM: {_estimate(last, 'true_energy_drift')})."
            )
        return Table(f"Horizons: {n_floes} floes", columns, rows, " ".join(notes))

    def _pcc_per_floe(self) -> Table:
        rows = []
        for n_floes in FLOE_COUNTS:
            values = {"floor": self.at("cn", n_floes)["floor_pcc_per_floe"]}
            values |= {n: self.at(n, n_floes)["pcc_per_floe"] for n in self.collision_networks}
            for name, pcc in values.items():
                paper = published.BY_FLOE_COUNT[n_floes][1] if name == "cn-paper" else None
                rows.append(
                    [n_floes, name, np.min(pcc), np.max(pcc), np.mean(pcc), self._theirs(paper)]
                )
        columns = ("floes", "model", "worst floe", "best floe", "mean", "paper")
        return Table(f"PCC per floe, {self.steps:,} steps", columns, rows)

    def _timing(self) -> Table:
        rows = []
        for name in dict.fromkeys(name for name, _ in self.seconds):
            row: list[object] = [name]
            for n_floes in FLOE_COUNTS:
                paper = published.SECONDS.get(name, {}).get(n_floes)
                row += [f"{self.seconds[name, n_floes]:.2g}", self._theirs(paper)]
            rows.append(row)
        columns = ["backend", *(text for n in FLOE_COUNTS for text in (f"{n} floes", "paper"))]
        note = (
            "Ours is CPU time on one thread, after a warm-up. The paper ran its DEM in NumPy and "
            "its network on an RTX 3080 Laptop GPU."
        )
        return Table(f"Seconds for one run of {self.steps:,} steps", columns, rows, note)


def _estimate(scores: dict[str, Any], name: str) -> Estimate:
    return Estimate(scores[name], *scores[f"{name}_interval"])


def _faults(scores: dict[str, Any]) -> str:
    diverged = f" ({scores['diverged']} diverged)" if scores["diverged"] else ""
    return f"{scores['runs_with_violations']} of {scores['runs']}{diverged}"


@style()
def _draw_all(report: Reproduction) -> None:
    drawings = {"losses": _losses, "models": _models, "horizons": _horizons, "pcc-per-floe": _pcc}
    for name, draw in drawings.items():
        figure = draw(report)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
        save_figure(figure, report.folder / f"{name}.png")


def _line(report: Reproduction, model: str) -> dict[str, Any]:
    lap, index = divmod(list(report.checkpoints).index(model), len(PALETTE))
    return {"color": PALETTE[index], "linestyle": "-." if lap else "-", "label": model}


def _losses(report: Reproduction) -> Figure:
    figure, axes = new_figure(size=(8.0, 4.0))
    # cn's loss is a relative error, so it would only mislead beside the others.
    for name in list(report.checkpoints)[1:] or ["cn"]:
        _, seconds, _, validation = np.array(report.checkpoints[name].history).T
        axes.semilogy(seconds / 60, validation, **_line(report, name))
    axes.set(title="Validation loss", xlabel="minutes of training", ylabel="scaled squared error")
    return figure


def _models(report: Reproduction) -> Figure:
    figure, panels = new_figure(1, len(FLOE_COUNTS), sharey=True)
    for axes, n_floes in zip(panels, FLOE_COUNTS, strict=True):
        for name in report.checkpoints:
            scores = report.scores[name, n_floes]
            axes.semilogy(*_curve(scores, "curve", report.steps), **_line(report, name))
        axes.semilogy(*_curve(report.scores["cn", n_floes], "floor_curve", report.steps), **_FLOOR)
        axes.set(title=f"{n_floes} floes", xlabel="horizon in solver steps")
    low, high = panels[0].get_ylim()
    least = min(1e-4, report.at("cn", FLOE_COUNTS[0])["rmse"] / 10)
    panels[0].set_ylim(max(low, least), min(high, _WORST_RMSE))
    panels[0].set_ylabel("simulation RMSE up to the horizon")
    return figure


def _curve(scores: dict[str, Any], name: str, last: int) -> tuple[Any, Any]:
    steps, values = scores["curve_steps"], scores[name]
    shown = (steps > 0) & (steps <= last) & (values < 1e30)
    return steps[shown], values[shown]


def _horizons(report: Reproduction) -> Figure:
    figure, grid = new_figure(2, len(FLOE_COUNTS), sharex=True)
    for column, n_floes in zip(grid.T, FLOE_COUNTS, strict=True):
        for index, (axes, score) in enumerate(zip(column, ("rmse", "pcc"), strict=True)):
            lines = [(name, score, _line(report, name)) for name in report.collision_networks]
            for name, key, line in [*lines, ("cn", f"floor_{score}", _FLOOR)]:
                horizons = report.long_horizons(name, n_floes)
                steps = [at["steps"] for at in horizons]
                axes.plot(steps, [at[key] for at in horizons], marker=".", **line)
                intervals = [at[f"{key}_interval"] for at in horizons]
                low, high = np.clip(intervals, *_POSSIBLE[score]).T
                axes.fill_between(steps, low, high, color=line["color"], alpha=0.18, linewidth=0)
            if report.full:
                theirs = [pair[index] for pair in published.HORIZONS.values()]
                axes.plot(list(published.HORIZONS), theirs, marker="x", **_PAPER)
            axes.set(ylabel="simulation RMSE" if score == "rmse" else "PCC", xticks=steps)
        if column[0].get_ylim()[1] > _WORST_RMSE:
            column[0].set(yscale="log", ylim=(report.at("cn", n_floes)["rmse"] / 2, _WORST_RMSE))
        column[0].set_title(f"{n_floes} floes")
        column[1].set_xlabel("horizon in solver steps")
    return figure


def _pcc(report: Reproduction) -> Figure:
    figure, panels = new_figure(1, len(FLOE_COUNTS), sharey=True)
    for axes, n_floes in zip(panels, FLOE_COUNTS, strict=True):
        for name in report.collision_networks:
            axes.plot(report.at(name, n_floes)["pcc_per_floe"], marker=".", **_line(report, name))
        axes.plot(report.at("cn", n_floes)["floor_pcc_per_floe"], **_FLOOR)
        if report.full:
            mean = published.BY_FLOE_COUNT[n_floes][1]
            axes.axhline(mean, **_PAPER | {"label": "the paper's mean"})
        axes.set(title=f"{n_floes} floes", xlabel="floe, from the left")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[0].set_ylabel(f"PCC over {report.steps:,} steps")
    return figure
