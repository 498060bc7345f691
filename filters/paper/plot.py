"""Our RMSE against the paper's, one point for each cell of the grid."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from floe_env.drawing.figures import INK, PALETTE, new_figure, save_figure, style
from floe_env.files.atomic import PathArg

if TYPE_CHECKING:
    from filters.paper.report import Grid


@style()
def plot_grid(grid: Grid, path: PathArg) -> None:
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
