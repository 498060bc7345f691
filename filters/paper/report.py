"""What ``paper_grid`` returns, and the files that it writes."""

from __future__ import annotations

import csv
import math
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from filters.paper.published import COLUMNS, Cell
from filters.reporting.tables import FILTER_NAMES
from floe_env.report import Table, json_ready
from floe_env.runtime.atomic import atomic_path, write_text


@dataclass(frozen=True, eq=False)
class Grid:
    """The scores of each cell. One that diverged has ``None``, and so has any mean over it."""

    settings: dict[str, Any]
    results: dict[Cell, dict[str, Any]]

    def cells(self) -> list[dict[str, Any]]:
        """One flat record for each cell, with the paper's figures beside ours."""
        records = []
        for cell, result in self.results.items():
            ours = dict(result)
            ours["rmse_low"], ours["rmse_high"] = ours.pop("rmse_interval")
            ratio = ours["rmse"] and ours["rmse"] / cell.paper_rmse
            theirs = {"paper_rmse": cell.paper_rmse, "paper_pcc": cell.paper_pcc}
            records.append(asdict(cell) | ours | theirs | {"rmse_over_paper": ratio})
        return records

    def column(self, name: str) -> np.ndarray:
        """One figure of every cell, NaN where it has none."""
        return np.array([record[name] for record in self.cells()], dtype=np.float64)

    def summary(self) -> dict[str, Any]:
        ratio, spread = self.column("rmse_over_paper"), self.column("spread_over_error")
        found = {
            "rmse": self.column("rmse").mean(),
            "pcc": self.column("pcc").mean(),
            "cells_won": (ratio < 1).sum(),
            "rmse_over_paper": [ratio.min(), ratio.max()],
            "spread_over_error": [spread.min(), spread.max()],
            "blown_up_members": int(self.column("blown_up_members").sum()),
            "cells_diverged": int(self.column("diverged").sum()),
        }
        return json_ready(self.settings | found | {"cells": self.cells()})

    def tables(self) -> list[Table]:
        return [
            self._beside_paper("RMSE", "rmse", 2),
            self._beside_paper("PCC", "pcc", 3),
            self._overview(),
        ]

    def _beside_paper(self, title: str, name: str, digits: int) -> Table:
        texts: dict[tuple[int, float, float], dict[tuple[str, int], str]] = {}
        for cell, record in zip(self.results, self.cells(), strict=True):
            ours = "diverged" if record[name] is None else f"{record[name]:.{digits}f}"
            if name == "rmse" and record["rmse_high"] is not None:
                ours += f" ± {record['rmse_high'] - record['rmse']:.{digits}f}"
            theirs = f"{record[f'paper_{name}']:.{digits}f}"
            texts.setdefault(cell.row, {})[cell.filter, cell.every] = f"{ours} ({theirs})"
        used = [column for column in COLUMNS if any(column in row for row in texts.values())]
        heads = [f"{FILTER_NAMES[scheme]}, every {every}" for scheme, every in used]
        rows = [(*key, *map(row.get, used)) for key, row in texts.items()]
        note = "Means over {runs} runs of {steps:,} steps, with {members} members on {backend}."
        note = f"{note.format(**self.settings)} The paper's figure is in brackets."
        return Table(title, ("floes", "model noise", "observation noise", *heads), rows, note)

    def _overview(self) -> Table:
        ratio, spread = self.column("rmse_over_paper"), self.column("spread_over_error")
        blown_up = self.column("blown_up_members")
        # Here the paper's RMSE is below the observation noise, so it is hardest to beat.
        noisy = (self.column("every") == 100) & (self.column("obs_noise") > 1)
        rows = [
            (
                label,
                int(part.sum()),
                int((ratio[part] < 1).sum()),
                _span(ratio[part]),
                _span(spread[part]),
                int(blown_up[part].sum()),
            )
            for label, part in (
                ("hardest: every 100 steps, noise 2", noisy),
                ("all others", ~noisy),
            )
            if part.any()
        ]
        heads = ("observations", "cells", "won", "RMSE over the paper's", "spread over error")
        note = (
            "This is not like for like. The noises are our reading of the paper's, and at the "
            "lowest model noise an ensemble with no observations can beat its figures too."
        )
        return Table("Against the paper", (*heads, "members blown up"), rows, note)


def write_grid(grid: Grid, folder: Path) -> None:
    records = grid.cells()
    with atomic_path(folder / "grid.csv") as scratch, scratch.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(records[0]))
        writer.writeheader()
        writer.writerows(records)
    parts = (f"## {t.title}\n\n{t.markdown()}\n\n{t.note}".strip() for t in grid.tables())
    write_text(folder / "grid.md", "\n\n".join(parts) + "\n")
    _plot(grid, folder / "grid.png")


def _plot(grid: Grid, path: Path) -> None:
    """Our RMSE against the paper's, with a point for each cell."""
    from floe_env.drawing.figures import INK, PALETTE, new_figure, save_figure, style

    with style():
        figure, axes = new_figure(size=(6.0, 4.6))
        ours, theirs = grid.column("rmse"), grid.column("paper_rmse")
        for floes, (colour, noise) in product((10, 30), zip(PALETTE, (0.1, 1, 2), strict=False)):
            part = (grid.column("floes") == floes) & (grid.column("obs_noise") == noise)
            if part.any():
                label, marker = f"{floes} floes, observation noise {noise}", "o^"[floes > 10]
                axes.plot(theirs[part], ours[part], marker, color=colour, mfc="none", label=label)
        top = 1.05 * np.nanmax([ours, theirs])
        axes.plot([0, top], [0, top], color=INK, lw=0.8, label="equal")
        axes.set(xlim=(0, top), ylim=(0, top), xlabel="the paper's RMSE", ylabel="our RMSE")
        axes.set_title("The paper's grid: points below the line beat it")
        axes.legend(loc="upper left")
        save_figure(figure, path)


def _span(values: np.ndarray) -> str:
    return (
        f"{values.min():.2f} to {values.max():.2f}" if math.isfinite(values.sum()) else "diverged"
    )
