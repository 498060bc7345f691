"""Pictures of measured collisions beside the laws that predict them."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from floe_env.drawing.figures import INK, MUTED, PALETTE, new_figure, save_figure, style
from floe_env.physics.collisions.measured import NORMAL, ROLLING, SIDEWAYS, Collisions
from floe_env.physics.state import Array
from floe_env.runtime.atomic import PathArg
from surrogates.engines.collisions.law import CollisionLaw, CollisionLaws, Material

# For the default material, the three-parameter model and the network.
_MARKS: list[dict[str, Any]] = [
    {"marker": "x", "color": MUTED, "markersize": 4, "markeredgewidth": 0.7},
    {"marker": "o", "color": PALETTE[1], "markersize": 6, "markerfacecolor": "none"},
    {"marker": "o", "color": PALETTE[0], "markersize": 3.2},
]
_SIMPLE = "three-parameter model"
_PANELS = {
    NORMAL: "Parting speed",
    SIDEWAYS: "Change of sideways speed",
    ROLLING: "Change of the rims' speed, from spin",
}
_POINTS = 200


@style()
def plot_rebounds(
    collisions: Collisions, predictions: dict[str, Array], title: str, path: PathArg
) -> Path:
    """A column for each part of the relative motion. Below it, what the fitted models miss."""
    parts = [part for part in _PANELS if np.isfinite(collisions.change[:, part]).any()]
    size = (max(4.1 * len(parts), 6.4), 6.0)
    layout = {"squeeze": False, "sharex": "col", "height_ratios": (5, 2)}
    figure, grid = new_figure(2, len(parts), size=size, **layout)
    for part, (axes, below) in zip(parts, grid.T, strict=True):
        offset = collisions.closing * (part == NORMAL)
        measured = collisions.change[:, part] - offset
        error = np.sqrt(collisions.before + collisions.after)[:, part]
        for (label, change), mark in zip(predictions.items(), _MARKS, strict=False):
            predicted = change[:, part] - offset
            axes.plot(measured, predicted, ls="", label=label, **mark)
            if mark is not _MARKS[0]:
                below.plot(measured, predicted - measured, ls="", **mark)
        below.vlines(measured, -error, error, color=MUTED, lw=0.8, alpha=0.6, zorder=0)
        below.axhline(0, color=INK, lw=0.7, zorder=0)
        axes.axline((0, 0), slope=1, color=INK, lw=0.7, zorder=0)
        axes.set_title(_PANELS[part])
        below.set_xlabel("measured")
    grid[0, 0].plot([], [], "|", color=MUTED, markersize=9, label="measurement error")
    grid[0, 0].set_ylabel("predicted")
    grid[1, 0].set_ylabel("predicted − measured")
    keys, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(
        keys, labels, loc="outside lower center", ncols=4, columnspacing=1.0, handletextpad=0.2
    )
    figure.suptitle(title, x=0.01, ha="left")
    return save_figure(figure, path)


@style()
def plot_laws(
    laws: CollisionLaws, dimensions: int, path: PathArg, collisions: Collisions | None = None
) -> Path:
    """A row for each kind of contact: restitution against speed, and friction against slip."""
    kinds = {"Between floes": (laws.pair, False), "At walls": (laws.wall, True)}
    if np.array_equal(laws.pair.material, laws.wall.material):
        kinds = {"Floes and walls": (laws.pair, None)}  # type: ignore[dict-item]
    figure, grid = new_figure(len(kinds), dimensions, squeeze=False)
    for row, (title, (law, wall)) in zip(grid, kinds.items(), strict=True):
        seen = collisions
        if collisions is not None and wall is not None:
            seen = collisions.select(collisions.wall == wall)
        _plot_restitution(row[0], law, seen, dimensions)
        row[0].set_title(title)
        if dimensions == 2:
            _plot_friction(row[1], law, seen)
    return save_figure(figure, path)


def _plot_restitution(
    axes: Any, law: CollisionLaw, seen: Collisions | None, axes_count: int
) -> None:
    closing = np.linspace(0.8 * law.speeds[0], 1.05 * law.speeds[1], _POINTS)
    if seen is not None:
        dots = {"fmt": "o", "color": MUTED, "markersize": 3, "linewidth": 0.6, "zorder": 0}
        axes.errorbar(
            seen.closing, seen.restitution, seen.restitution_error, label="measured", **dots
        )
    axes.plot(closing[[0, -1]], law.material[[0, 0]], "--", color=PALETTE[1], label=_SIMPLE)
    ways = {"network, head on": (0, "-"), "network, slip twice the closing speed": (2, ":")}
    for label, (slip, dashes) in ways.items() if axes_count == 2 else [("network", (0, "-"))]:
        restitution = law.at(closing, slip * closing).restitution
        axes.plot(closing, restitution, dashes, color=PALETTE[0], label=label)
    axes.set(xlabel="closing speed", ylabel="restitution")
    axes.legend()


def _plot_friction(axes: Any, law: CollisionLaw, seen: Collisions | None) -> None:
    def share(change: Array) -> Array:
        return change[:, SIDEWAYS] / change[:, NORMAL]

    widest = 3.0
    if seen is not None and len(seen):
        ratio = np.abs(seen.slip) / seen.closing
        measured = np.sign(seen.slip) * share(seen.change)
        axes.plot(ratio, measured, "o", color=MUTED, markersize=3, label="measured")
        widest = 1.05 * min(ratio.max(), 10.0)
    ratio, closing = np.linspace(0, widest, _POINTS), np.full(_POINTS, law.speeds.mean())
    simple = Material(*law.material).change(closing, ratio * closing)
    axes.plot(ratio, share(simple), "--", color=PALETTE[1], label=_SIMPLE)
    learned = law.at(closing, ratio * closing).change(closing, ratio * closing)
    axes.plot(
        ratio, share(learned), color=PALETTE[0], label=f"network, closing at {closing[0]:.2g}"
    )
    axes.set(xlabel="slip over closing speed", ylabel="tangential over normal impulse")
    axes.set_xlim(0, widest)
    axes.legend()
