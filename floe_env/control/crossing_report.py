"""What a crossing adds to ``control``'s report: each pack's time and work, and the tracks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from floe_env.control.playing import SAME_TIME, Outcome
from floe_env.control.report import ControlReport, Scores
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.scores import Estimate
from floe_env.report import Table, json_ready
from floe_env.runtime.atomic import PathArg
from floe_env.tasks.crossing.pack import goal_of, ice_concentration
from floe_env.tasks.crossing.task import GOAL_COLOUR, TRACK_COLOUR, VESSEL_COLOUR

# A vessel that stops short loses little to ice, which is no saving.
_LEAST_ARRIVALS = 0.9
_MEASURES = ("returns", "time", "work", "thrust_work", "hard_impacts")


def saving(own: Outcome, straight: Outcome, measure: str = "work") -> Estimate | None:
    """The share of a straight course's mean work that is saved, with its 95% interval.

    It is ``None`` for a controller that is slower than that course, or too seldom arrives.
    """
    is_slower = not own.time.mean() <= (1 + 2 * SAME_TIME) * straight.time.mean()
    spent, usual = own.totals[measure], straight.totals[measure]
    if is_slower or own.arrived.mean() < _LEAST_ARRIVALS or not usual.mean() > 0:
        return None
    ratio = spent.mean() / usual.mean()
    # The delta method for a ratio of means, on the paired packs.
    return Estimate.of(1 - ratio - (spent - ratio * usual) / usual.mean())


@dataclass(eq=False, kw_only=True)
class CrossingReport(ControlReport):
    """What ``control`` returns for the crossing.

    Attributes:
        scores: For each concentration and backend, the ``Outcome`` of "policy", "straight",
            "slowed" and "planner", from the same starts. The last two take the policy's mean time.
        scenarios: The pack at each concentration.
    """

    scores: dict[float, Scores] = field(default_factory=dict)
    scenarios: dict[float, Scenario2D] = field(default_factory=dict)

    @classmethod
    def of(cls, cases: Sequence[tuple[BaseScenario, Scores]], **fields: Any) -> Self:
        report = super().of(cases, **fields)
        for scenario, scores in cast("Sequence[tuple[Scenario2D, Scores]]", cases):
            share = round(ice_concentration(scenario), 4)
            report.scenarios[share], report.scores[share] = scenario, scores
        return report

    @property
    def judge(self) -> str:
        """The backend whose scores count."""
        return "dem" if "dem" in self.backends else self.backends[0]

    def saving(
        self, concentration: float, controller: str = "policy", measure: str = "work"
    ) -> Estimate | None:
        """The share of "work" or "thrust_work" saved, against an equally slow straight course."""
        found = self.scores[concentration][self.judge]
        return saving(found[controller], found["slowed"], measure)

    def gap(self, concentration: float) -> Estimate | None:
        """The policy's return on the other backend less that on the DEM, pack by pack."""
        if len(self.backends) < 2:
            return None
        returns = {name: by["policy"].returns for name, by in self.scores[concentration].items()}
        return Estimate.of(returns[self._other] - returns["dem"])

    def step_seconds(self, backend: str) -> float:
        """The processor time of one environment step in scoring, over all concentrations."""
        each = [scores[backend]["policy"].step_seconds for scores in self.scores.values()]
        return float(np.mean(each))

    @property
    def seconds_saved(self) -> float | None:
        """What training's steps would have cost more on the DEM, at their cost in scoring."""
        trained_on, steps = (self.policy.training.get(key) for key in ("backend", "steps"))
        if len(self.backends) < 2 or trained_on != self._other or not isinstance(steps, int):
            return None
        return steps * (self.step_seconds("dem") - self.step_seconds(self._other))

    def summary(self) -> dict[str, Any]:
        summary = super().summary()
        summary["training"]["cpu_seconds_saved"] = self.seconds_saved
        return json_ready(summary | {"packs": [self._pack_summary(each) for each in self.scores]})

    def tables(self) -> list[Table]:
        return [*map(self._pack_table, self.scores), self._backend_table()]

    def plot(self, path: PathArg) -> Path:
        """Draw the first pack's crossings, and the learning curve where there is one."""
        from floe_env.drawing import figures

        rows, labels = len(self.scores) + bool(self.curve), self.labels()
        with figures.style():
            figure, grid = figures.new_figure(rows, 2, size=(11.0, 0.3 + 2.8 * rows), squeeze=False)
            for row, (share, scores) in zip(grid, self.scores.items(), strict=False):
                for axes, name in zip(row, ("policy", "slowed"), strict=True):
                    found = scores[self.judge][name]
                    _plot_crossing(axes, self.scenarios[share], found)
                    cost = f"{found.time[0]:.0f} s, {found.work[0] / 1e6:.1f} MJ"
                    axes.set_title(f"{share:.0%} ice, {labels[name]}: {cost}")
            if self.curve:
                for axes in grid[-1]:
                    axes.remove()
                colours = dict(zip(("slowed", "planner"), figures.PALETTE[1:], strict=False))
                below = figure.add_subplot(grid[0, 0].get_gridspec()[-1, :])
                self._plot_training(below, self.judge, colours)
            figure.supxlabel("Each floe is drawn where the vessel passed it.", size="small")
            return figures.save_figure(figure, path)

    @property
    def _other(self) -> str:
        return next(name for name in self.backends if name != "dem")

    def _pack_summary(self, share: float) -> dict[str, Any]:
        def described(found: Outcome) -> dict[str, Any]:
            return {name: asdict(Estimate.of(getattr(found, name))) for name in _MEASURES} | {
                "arrived": found.arrived.mean(),
                "diverged": np.isnan(found.returns).sum(),
                "pace": found.pace,
                "step_seconds": found.step_seconds,
            }

        saved, gap = self.saving(share), self.gap(share)
        in_all = self.saving(share, measure="thrust_work")
        return {
            "concentration": share,
            "n_floes": self.scenarios[share].n_floes,
            "work_saved": saved and asdict(saved),
            "thrust_work_saved": in_all and asdict(in_all),
            "return_gap": gap and asdict(gap),
            "scores": {
                backend: {name: described(found) for name, found in by_controller.items()}
                for backend, by_controller in self.scores[share].items()
            },
        }

    def _pack_table(self, share: float) -> Table:
        rows: list[list[object]] = []
        for name, label in self.labels().items():
            found = self.scores[share][self.judge][name]
            if lost := np.isnan(found.returns).sum():
                rows.append([label, f"{lost} diverged", *[None] * 7])
                continue
            row: list[object] = [label, f"{found.arrived.mean():.1%}", f"{found.time.mean():.0f}"]
            for measure in ("work", "thrust_work"):
                compared = name in ("policy", "planner")
                saved = self.saving(share, name, measure) if compared else None
                row.append(rounded(Estimate.of(found.totals[measure] / 1e6)))
                row.append(saved and f"{rounded(saved, 100, 0)}%")
            row += [f"{found.hard_impacts.mean():.1f}", rounded(Estimate.of(found.returns))]
            rows.append(row)
        columns = ["controller", "arrives", "time, s", "lost to ice, MJ", "saved"]
        columns += ["thrust energy, MJ", "saved", "hard impacts", "return"]
        note = "" if self.saving(share) else "The policy has no saving to compare on these packs."
        return Table(f"Crossing {share:.0%} ice on {self.judge}", columns, rows, note)

    def _backend_table(self) -> Table:
        rows = [
            [
                f"{share:.0%}",
                *(rounded(Estimate.of(by["policy"].returns)) for by in scores.values()),
                (gap := self.gap(share)) and rounded(gap),
            ]
            for share, scores in self.scores.items()
        ]
        saved = self.seconds_saved
        note = self._notes(
            f"Means of {self.runs} packs, with 95% intervals. Savings of the energy lost to ice, "
            "and of all that the thrust spends, are against the slowed straight course.",
            f"Training on dem would take about {saved / 60:.0f} CPU minutes more." if saved else "",
        )
        columns = ["ice", *(f"on {backend}" for backend in self.backends), "difference"]
        return Table("The policy's return", columns, rows, note)


def rounded(estimate: Estimate, scale: float = 1.0, digits: int = 1) -> str:
    if not np.isfinite(estimate.mean):
        return "diverged"
    mean, half = scale * estimate.mean, scale * (estimate.high - estimate.mean)
    return f"{mean:.{digits}f}" + (f" ± {half:.{digits}f}" if np.isfinite(half) else "")


def _plot_crossing(axes: Any, scenario: Scenario2D, crossings: Outcome) -> None:
    from matplotlib.patches import Circle

    from floe_env.drawing.colours import ICE

    position = crossings.first[np.isfinite(crossings.first).all(axis=(1, 2))]
    corner, extent = np.array(scenario.origin), np.array(scenario.extent)
    abeam = np.abs(position[:, :, 0] - position[:, :1, 0]).argmin(axis=0)
    centres = position[abeam, np.arange(scenario.n_floes)]
    # The view follows the track across the periodic edge, so that it is drawn in one piece.
    track = position[:, 0]
    middle = (track[:, 1].min() + track[:, 1].max()) / 2
    row = np.rint((middle - centres[:, 1]) / extent[1])
    for floe, radius in enumerate(scenario.radii[1:], start=1):
        for image in row[floe] + np.arange(-1, 2):
            x, y = centres[floe] + (0, image * extent[1])
            axes.add_patch(Circle((x, y), radius, fc=ICE.floe(floe), lw=0))
    axes.axvline(goal_of(scenario), color=GOAL_COLOUR, lw=2)
    axes.plot(*track.T, color=TRACK_COLOUR, lw=2)
    axes.add_patch(Circle(track[-1], scenario.radii[0], fc=VESSEL_COLOUR, zorder=3))
    axes.set(aspect="equal", facecolor=ICE.water, xlabel="x (m)", ylabel="y (m)")
    axes.set_xlim(corner[0], corner[0] + extent[0])
    axes.set_ylim(middle - extent[1] / 2, middle + extent[1] / 2)
    axes.grid(False)
