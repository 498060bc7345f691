"""The figure that ``draw`` writes, and the parts that other figures are made from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from floe_env.drawing.colours import (
    CONTACT,
    ICE,
    INK,
    MUTED,
    PALETTE,
    floe_colour,
    look_of,
)
from floe_env.drawing.plots import plot_pack, plot_tracks
from floe_env.drawing.scene import check_run, land_of, scenario_to_draw, spin_exposure
from floe_env.drawing.style import check_figure_path, new_figure, save_figure, style
from floe_env.drawing.units import time_text
from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.trajectory import Trajectory

__all__ = [
    "CONTACT",
    "INK",
    "MUTED",
    "PALETTE",
    "check_figure_path",
    "floe_colour",
    "new_figure",
    "plot_pack",
    "plot_tracks",
    "save_figure",
    "style",
    "tracks_figure",
]

# The tracks of more floes than this merge into one smear.
_MOST_TRACKS = 100
_MOST_BAND_POINTS = 2000


@style()
def tracks_figure(panels: Mapping[str, Trajectory], *, run: int = 0) -> Figure:
    """A panel for each labelled trajectory: stacked in 1D, side by side in 2D."""
    if len({trajectory.dimensions for trajectory in panels.values()}) > 1:
        raise FloeError("One figure cannot hold both 1D and 2D tracks. Draw them separately.")
    for trajectory in panels.values():
        check_run(trajectory, run)
    on_line = next(iter(panels.values())).dimensions == 1
    return _line_figure(panels, run) if on_line else _plane_figure(panels, run)


def _line_figure(panels: Mapping[str, Trajectory], run: int) -> Figure:
    """Each later panel has the first behind it in grey, which shows where they part."""
    first_label, first = next(iter(panels.items()))
    height = 2.5 if first.n_floes <= 15 else 3.6
    size = (8.0, 1.0 + height * len(panels))
    figure, grid = new_figure(len(panels), 1, size=size, squeeze=False, sharex=True)
    for axes, (label, trajectory) in zip(grid.flat, panels.items(), strict=True):
        floes = range(min(trajectory.n_floes, _MOST_TRACKS))
        width = float(np.clip(6 / np.sqrt(len(floes)), 0.6, 1.3))
        if axes is not grid[0, 0] and trajectory.n_floes == first.n_floes:
            behind = replace(first, position_spread=None)
            plot_tracks(axes, behind, run=run, floes=floes, colour=MUTED, linewidth=0.6)
            key = [Line2D([], [], color=MUTED, lw=0.8)], [first_label]
            axes.legend(*key, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        _plot_bodies(axes, trajectory, run, floes)
        plot_tracks(axes, trajectory, run=run, floes=floes, linewidth=width)
        if len(floes) < trajectory.n_floes:
            label = _joined(label, f"the first {len(floes)} of {trajectory.n_floes:,} floes")
        elif trajectory.scenario is not None:
            (low,) = trajectory.scenario.corner
            for wall in (low, low + trajectory.scenario.length):
                axes.axhline(wall, color=INK, lw=1.6, clip_on=False, zorder=3)
        axes.set_title(label)
        axes.label_outer()
    return figure


def _plot_bodies(axes: Axes, trajectory: Trajectory, run: int, floes: range) -> None:
    """Each floe's diameter as a band, so that floes are seen to touch when they collide."""
    if trajectory.scenario is None or trajectory.position_spread is not None:
        return
    if len(trajectory.time) > _MOST_BAND_POINTS:
        return
    for floe, radius in zip(floes, trajectory.scenario.radii, strict=False):
        middle = trajectory.position[run, :, floe]
        band = (trajectory.time, middle - radius, middle + radius)
        axes.fill_between(*band, fc=floe_colour(floe), alpha=0.22, lw=0)


def _plane_figure(panels: Mapping[str, Trajectory], run: int) -> Figure:
    scenario = next(iter(panels.values())).scenario
    length, width = scenario.extent if scenario else (1.0, 1.0)
    size = (0.7 + 5.6 * len(panels), 1.2 + 5.6 * min(width / length, 1.3))
    figure, grid = new_figure(1, len(panels), size=size, squeeze=False, sharey=True)
    exposure = spin_exposure(scenario, panels.values()) if scenario else None
    for axes, (label, trajectory) in zip(grid.flat, panels.items(), strict=True):
        if (own := trajectory.scenario) is None:
            plot_tracks(axes, trajectory, run=run)
        else:
            # Paths would hide the current's arrows, and be a tangle in a crowd.
            if getattr(own, "current", None) is None and look_of(own) is not ICE:
                plot_tracks(axes, _wake(trajectory, run), linewidth=0.7)
            plot_pack(axes, trajectory, run=run, exposure=exposure)
            label = _joined(label, f"t = {time_text(own, trajectory.time[-1])}")
        axes.set_title(label)
        axes.label_outer()
    if scenario is not None:
        key = _pack_key(scenario)
        figure.legend(handles=key, loc="outside lower center", ncols=len(key), columnspacing=1.2)
    return figure


def _pack_key(scenario: BaseScenario) -> list[Artist]:
    look = look_of(scenario)
    key: list[Artist] = [Patch(fc="white", ec=INK, label="spin, trailing each floe's spoke")]
    if look is ICE:
        ways = ("clockwise spin", "anticlockwise")
        key = [Patch(fc=colour, label=way) for colour, way in zip(look.spin, ways, strict=True)]
    key.append(Line2D([], [], ls="", marker="o", ms=5, color=CONTACT, label="contact"))
    if getattr(scenario, "current", None) is not None:
        key.append(Line2D([], [], marker="4", ms=9, color=look.current, label="current"))
    if land_of(scenario):
        key.append(Patch(fc=look.land, label="land"))
    return key


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _wake(trajectory: Trajectory, run: int) -> Trajectory:
    """The end of a 2D run, over which floes pass a few neighbours. More would be a tangle."""
    scenario, position = scenario_to_draw(trajectory), trajectory.position[run]
    each = np.linalg.norm(np.diff(position[::-1], axis=0), axis=-1)
    moves = np.nansum(each, axis=1) / np.maximum(np.isfinite(each).sum(axis=1), 1)
    reach = max(scenario.extent) / np.sqrt(scenario.n_floes)
    count = 2 + np.count_nonzero(np.cumsum(moves) < reach)
    return Trajectory(trajectory.time[-count:], position[None, -count:], scenario=scenario)
