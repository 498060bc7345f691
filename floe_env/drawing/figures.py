"""Matplotlib figures in one style, of tracks and packs. They use no pyplot, and need no display."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path as Outline

from floe_env.drawing.colours import (
    CONTACT,
    ICE,
    INK,
    MUTED,
    PALETTE,
    SHORE,
    floe_colour,
    look_of,
)
from floe_env.drawing.formats import check_figure_path
from floe_env.drawing.scene import (
    FrameShapes,
    check_run,
    edges_of,
    frame_of,
    is_in_km,
    land_of,
    scenario_to_draw,
    spin_exposure,
    time_text,
)
from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.arrays import Array
from floe_env.runtime.atomic import PathArg, atomic_path

_STYLE: dict[Any, Any] = {
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "font.size": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "savefig.dpi": 150,
    "svg.hashsalt": "floe",
    "text.color": INK,
    "text.usetex": False,
    "xtick.color": INK,
    "ytick.color": INK,
}
# Without the date of writing, the same figure gives the same bytes.
_UNDATED = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}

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

# More lines or points than these add time and nothing that can be seen.
_MOST_FLOES = 2000
_MOST_POINTS = 1_000_000
_MOST_WEDGES = 20_000


@contextmanager
def style() -> Iterator[None]:
    """The shared style, for the length of the block. The user's own settings stay as they are."""
    with mpl.rc_context(_STYLE):
        yield


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **layout: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as from ``pyplot.subplots``, which ``layout`` is passed to."""
    with style():
        figure = Figure(size or (2.4 + 4.4 * columns, 1.0 + 3.0 * rows), layout="constrained")
        return figure, figure.subplots(rows, columns, **layout)


def save_figure(figure: Figure, path: PathArg) -> Path:
    """Write the figure atomically. Titles, labels and legends are plain text, never mathtext."""
    target = check_figure_path(path)
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for axes in figure.axes:
        ticks = {*axes.get_xticklabels(which="both"), *axes.get_yticklabels(which="both")}
        # A logarithmic axis writes its own powers of ten in mathtext.
        own = ticks if {axes.get_xscale(), axes.get_yscale()} != {"linear"} else set()
        texts += [
            text for text in axes.findobj(mpl.text.Text) if text not in own and text.get_text()
        ]
    for text in texts:
        text.set_parse_math(False)
    with style(), atomic_path(target) as scratch:
        figure.savefig(scratch, metadata=_UNDATED.get(target.suffix.lower()))
    return target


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


def plot_tracks(
    axes: Axes,
    trajectory: Trajectory,
    *,
    run: int = 0,
    floes: Sequence[int] | None = None,
    label: str | None = None,
    colour: str | None = None,
    linestyle: str = "-",
    linewidth: float = 1.2,
    spread: bool = True,
) -> None:
    """Draw one run: position against time in 1D, paths in the plane in 2D.

    Each floe has its own colour unless ``colour`` is given. With ``spread``, a 1D track lies in a
    band of two standard deviations each way, where the trajectory has them. Of a very large pack,
    the first 2,000 floes are drawn.
    """
    check_run(trajectory, run)
    shown = np.arange(min(trajectory.n_floes, _MOST_FLOES)) if floes is None else np.array(floes)
    if shown.ndim != 1 or not len(shown) or not np.isin(shown, range(trajectory.n_floes)).all():
        raise FloeError(f"floes must list floe numbers from 0 to {trajectory.n_floes - 1}.")
    count = len(trajectory.time)
    frames = np.linspace(0, count - 1, min(count, _MOST_POINTS // len(shown))).round().astype(int)
    time, position = trajectory.time[frames], trajectory.position[run][np.ix_(frames, shown)]
    colours = [colour or floe_colour(floe) for floe in shown.tolist()]

    if trajectory.dimensions == 1:
        points = np.stack(np.broadcast_arrays(time[:, None], position), axis=-1)
        if spread and trajectory.position_spread is not None:
            widths = 2 * trajectory.position_spread[run][np.ix_(frames, shown)]
            for middle, width, shade in zip(position.T, widths.T, colours, strict=True):
                axes.fill_between(time, middle - width, middle + width, fc=shade, alpha=0.25, lw=0)
    else:
        points = _within_box(trajectory, position)
    lines = list(points.swapaxes(0, 1))
    axes.add_collection(LineCollection(lines, colors=colours, linestyles=linestyle, lw=linewidth))
    if label is not None:
        axes.plot([], [], color=colour or INK, ls=linestyle, lw=linewidth, label=label)
    axes.autoscale_view()
    _frame_axes(axes, trajectory, whole_pack=len(shown) == trajectory.n_floes)


def plot_pack(
    axes: Axes,
    trajectory: Trajectory,
    *,
    run: int = 0,
    frame: int = -1,
    exposure: float | None = None,
) -> None:
    """Draw one frame of a 2D run: floes to scale, their spin, contacts, current and coast.

    The wedge on each floe is the turn that its spin makes in the time ``exposure``.
    """
    if trajectory.dimensions != 2:
        raise FloeError("plot_pack draws 2D packs. Use plot_tracks for floes on a line.")
    scenario, state = scenario_to_draw(trajectory), frame_of(trajectory, run, frame)
    exposure = exposure or spin_exposure(scenario, [trajectory])
    scene = FrameShapes.of(scenario, state, trajectory.time[frame], exposure)
    look = look_of(scenario)
    # Marks shrink with the floes. This is a typical radius as a share of the picture.
    size = float(np.median(scenario.radii) / max(scenario.extent))
    stroke = min(25 * size, 1.0)

    axes.set_facecolor(look.water)
    fills, is_round = np.array([look.floe(floe) for floe in scene.floes.tolist()]), scene.is_round
    edge: dict[str, Any] = {"edgecolors": look.water, "linewidths": stroke, "zorder": 3}
    discs = scene.radii[is_round, None] * (1.0, 1.0, 0.0)
    axes.add_collection(ellipses(axes, scene.centres[is_round], discs, fc=fills[is_round], **edge))
    if shaped := [ring for ring in scene.rings if len(ring)]:
        axes.add_collection(PolyCollection(shaped, facecolors=fills[~is_round], **edge))
    if len(scene.wedges) <= _MOST_WEDGES:
        shades = [look.spin[turn > 0] for turn in scene.turns.tolist()]
        axes.add_collection(PolyCollection(list(scene.wedges), fc=shades, lw=0, zorder=4))
        axes.add_collection(LineCollection(list(scene.wedges[:, :2]), ec=INK, lw=stroke, zorder=4))
    depth = 5 if look is ICE else 1
    axes.add_collection(LineCollection(list(scene.arrows), ec=look.current, lw=1.1, zorder=depth))
    if rings := land_of(scenario):
        axes.add_artist(land_patch(rings, look.land)).set_zorder(5.5)
    x, y = scene.contacts.T
    rim = 0 if look is ICE else 0.8 * stroke
    axes.scatter(x, y, s=np.clip(200 * size, 1.8, 7) ** 2, fc=CONTACT, ec="white", lw=rim, zorder=6)
    _frame_axes(axes, trajectory, whole_pack=True)


def ellipses(axes: Axes, centres: Array, shapes: Array, **look: Any) -> EllipseCollection:
    """In data units. Each row of ``shapes`` has two semi-axes, and the first's angle in degrees."""
    first, second, angle = shapes.T
    placed: dict[str, Any] = {"units": "xy", "offsets": centres, "offset_transform": axes.transData}
    return EllipseCollection(2 * first, 2 * second, angle, **placed, **look)


def land_patch(rings: list[Array], colour: str) -> PathPatch:
    outline = Outline.make_compound_path(*(Outline(ring, closed=True) for ring in rings))
    return PathPatch(outline, fc=colour, ec=SHORE, lw=0.7, zorder=2)


def _within_box(trajectory: Trajectory, position: Any) -> Any:
    """Paths folded into a periodic box, broken where they cross its edge."""
    scenario = trajectory.scenario
    if scenario is None or edges_of(scenario) != "periodic":
        return position
    laps, folded = np.divmod(position - scenario.corner, scenario.extent)
    folded[1:][(np.diff(laps, axis=0) != 0).any(axis=-1)] = np.nan
    return folded + scenario.corner


def _frame_axes(axes: Axes, trajectory: Trajectory, *, whole_pack: bool) -> None:
    scenario = trajectory.scenario if whole_pack else None
    ends = zip(scenario.corner, scenario.extent, strict=True) if scenario else ()
    limits = [(low, low + size) for low, size in ends]
    if trajectory.dimensions == 1:
        start = trajectory.start_date
        axes.set(xlabel=f"seconds after {start}" if start else "time", ylabel="position")
        axes.margins(x=0)
        if limits:
            axes.set_ylim(*limits[0])
        return
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    if scenario is not None:
        axes.set(xlim=limits[0], ylim=limits[1])
        axes.spines[:].set(visible=True, ls=(0, (4, 4)) if edges_of(scenario) == "open" else "-")
    if trajectory.scenario is not None and is_in_km(trajectory.scenario):
        axes.set(xlabel="x (km)", ylabel="y (km)")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda metres, _: f"{metres / 1000:g}")
