"""What ``rollout`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.files.period import date_after
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.scores import Estimate
from floe_env.physics.state import State
from floe_env.report import Table
from floe_env.runtime.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class Rollout:
    """How the runs went.

    Attributes:
        final: The batch after the last step. A floe that has left through an open edge is NaN.
        energy_change: (runs,) from the start to the end, as a share of the start's.
        violations: (runs,) how many recorded frames have a floe out of order or past a wall.
        diverged: (runs,) whether a run ended in NaN or infinity, floes that left aside.
        start_time: The time of the first frame. ``start_date`` is the date of time 0.
        drift: The mean distance from start to end, of the floes that are left.
        spread: In an ensemble, the floes' root mean square distance from their means at the end.
        names: The floes' names, where the start gave them.
    """

    scenario: BaseScenario
    backend: str
    steps: int
    frames: int
    seed: int
    final: State
    energy_change: Array
    violations: NDArray[np.int64]
    diverged: Mask
    seconds: float
    out: Path | None
    plot: Path | None
    start_time: float = 0.0
    start_date: str | None = None
    drift: float = np.nan
    spread: float | None = None
    names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()

    @property
    def retired(self) -> NDArray[np.int64]:
        """(runs,) how many floes have left through an open edge."""
        return (~self.scenario.present(self.final.position)).sum(axis=1)

    def summary(self) -> dict[str, Any]:
        duration = self.steps * self.scenario.dt
        ends = self.start_time, self.start_time + duration
        dates = [self.start_date and date_after(self.start_date, round(time, 6)) for time in ends]
        return {
            "backend": self.backend,
            "n_floes": self.scenario.n_floes,
            "runs": len(self.diverged),
            "steps": self.steps,
            "frames": self.frames,
            "time": duration,
            "start_time": ends[0],
            "end_time": ends[1],
            "first_date": dates[0],
            "last_date": dates[1],
            "seed": self.seed,
            "energy_change": Estimate.of(self.energy_change).mean,
            "drift": self.drift,
            "spread": self.spread,
            "retired_floes": int(self.retired.sum()),
            "runs_with_violations": int(np.count_nonzero(self.violations)),
            "diverged_runs": int(self.diverged.sum()),
            "seconds": self.seconds,
            "out": self.out,
            "plot": self.plot,
            "notes": list(self.notes),
            "scenario": self.scenario.settings(),
        }

    def tables(self) -> list[Table]:
        figures, settings = self.summary(), dict(self.scenario)
        rows: list[tuple[str, object]] = [
            ("floes", f"{self.scenario.n_floes:,}"),
            ("runs", f"{figures['runs']:,}"),
            ("steps", f"{self.steps:,}"),
        ]
        if self.start_date is None:
            rows += [("start time", self.start_time)] if self.start_time else []
            rows.append(("simulated time", figures["time"]))
        else:
            rows += [("from", figures["first_date"]), ("until", figures["last_date"])]
        if self.scenario.geographic or getattr(self.scenario, "forced", False):
            # Winds and currents do work, so a change of energy is no measure of error.
            rows.append(("mean drift", self._length(self.drift)))
        else:
            rows.append(("energy change, as a share of the start's", self._energy()))
        if self.spread is not None:
            rows.append(("spread at the end", self._length(self.spread)))
        if settings.get("edges") == "open":
            every_run = self.scenario.n_floes * figures["runs"]
            rows.append(("floes that left", f"{figures['retired_floes']:,} of {every_run:,}"))
        rows += [
            ("runs with a floe through another or a wall", figures["runs_with_violations"]),
            ("diverged runs", figures["diverged_runs"]),
            ("wall time, s", self.seconds),
        ]
        rows += [row for row in (("tracks", self.out), ("picture", self.plot)) if row[1]]
        title = f"Rollout on {self.backend}"
        return [Table(title, ("quantity", "value"), rows, "\n".join(self.notes))]

    def _energy(self) -> object:
        undefined = not self.diverged.any() and not np.isfinite(self.energy_change).all()
        return "none: the start was at rest" if undefined else Estimate.of(self.energy_change)

    def _length(self, length: float) -> object:
        if not np.isfinite(length):
            return "diverged" if self.diverged.any() else "no floe is left"
        return f"{length / 1000:.3g} km" if self.scenario.geographic else length
