"""Matplotlib figures in one style, made without pyplot, so they need no display."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure

from floe_env.drawing.colours import CONTACT, CURRENT, INK, MUTED, PALETTE, WATER, floe_colour
from floe_env.drawing.pictures import FIGURE_ENDINGS, check_drawing_path
from floe_env.drawing.scene import Scene, check_run, frame_of, scenario_to_draw
from floe_env.errors import FloeError
from floe_env.files.atomic import PathArg, atomic_path
from floe_env.trajectory import Trajectory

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

# More lines or points than these add time and nothing that can be seen.
_MOST_FLOES = 2000
_MOST_POINTS = 1_000_000
_PACK_KEY = "White: a floe's angle, trailed by its spin. Red: contacts. Arrows: any current."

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


def check_figure_path(path: PathArg) -> Path:
    """Refuse a path that ``save_figure`` would, before the work that the figure shows."""
    return check_drawing_path(path, FIGURE_ENDINGS)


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


def plot_pack(axes: Axes, trajectory: Trajectory, *, run: int = 0, frame: int = -1) -> None:
    """Draw one frame of a 2D run: floes to scale, their spin, the contacts and the current."""
    if trajectory.dimensions != 2:
        raise FloeError("plot_pack draws 2D packs. Use plot_tracks for floes on a line.")
    state = frame_of(trajectory, run, frame)
    scene = Scene.of(scenario_to_draw(trajectory), state, trajectory.time[frame])
    discs = EllipseCollection(
        2 * scene.radii,
        2 * scene.radii,
        0.0,
        units="xy",
        offsets=scene.centres,
        offset_transform=axes.transData,
        facecolors=[floe_colour(floe) for floe in scene.floes.tolist()],
        zorder=3,
    )
    stroke = float(np.clip(8 / np.sqrt(trajectory.n_floes), 0.2, 1.2))
    axes.set_facecolor(WATER)
    axes.add_collection(LineCollection(list(scene.arrows), colors=CURRENT, lw=0.9, zorder=1))
    axes.add_collection(discs)
    axes.add_collection(LineCollection(list(scene.spokes), colors="white", lw=stroke, zorder=4))
    x, y = scene.contacts.T
    axes.scatter(x, y, s=36 * stroke, fc=CONTACT, ec="white", lw=stroke / 1.5, zorder=5)
    _frame_axes(axes, trajectory, whole_pack=True)


@style()
def tracks_figure(panels: Mapping[str, Trajectory], *, run: int = 0) -> Figure:
    """A panel for each labelled trajectory: stacked in 1D, side by side in 2D."""
    count, first = len(panels), next(iter(panels.values()))
    if first.dimensions == 1:
        size = (8.0, 1.4 + 2.6 * count)
        figure, grid = new_figure(count, 1, size=size, squeeze=False, sharex=True)
    else:
        length, width = first.scenario.extent if first.scenario else (1.0, 1.0)
        size = (0.8 + 5.6 * count, 1.1 + 5.6 * min(width / length, 1.3))
        figure, grid = new_figure(1, count, size=size, squeeze=False, sharey=True)
    for axes, (label, trajectory) in zip(grid.flat, panels.items(), strict=True):
        title = label
        if trajectory.dimensions == 2 and trajectory.scenario is not None:
            # Paths would hide the current's arrows.
            if getattr(trajectory.scenario, "current", None) is None:
                plot_tracks(axes, _wake(trajectory, run), linewidth=0.7)
            plot_pack(axes, trajectory, run=run)
            title = ", ".join(filter(None, [label, f"t = {trajectory.time[-1]:g}"]))
        else:
            plot_tracks(axes, trajectory, run=run)
        axes.set_title(title)
        axes.label_outer()
    if first.dimensions == 2 and first.scenario is not None:
        figure.supxlabel(_PACK_KEY, fontsize=8.5)
    return figure


def _wake(trajectory: Trajectory, run: int) -> Trajectory:
    """The end of a 2D run, over which floes pass a few neighbours. More would be a tangle."""
    check_run(trajectory, run)
    scenario, position = scenario_to_draw(trajectory), trajectory.position[run]
    moves = np.linalg.norm(np.diff(position[::-1], axis=0), axis=-1).mean(axis=1)
    reach = 2 * max(scenario.extent) / np.sqrt(scenario.n_floes)
    count = 2 + np.count_nonzero(np.cumsum(moves) < reach)
    return Trajectory(trajectory.time[-count:], position[None, -count:], scenario=scenario)


def _within_box(trajectory: Trajectory, position: Any) -> Any:
    """Paths folded into a periodic box, broken where they cross its edge."""
    scenario = trajectory.scenario
    if scenario is None or not getattr(scenario, "periodic", False):
        return position
    laps, folded = np.divmod(position, scenario.extent)
    folded[1:][(np.diff(laps, axis=0) != 0).any(axis=-1)] = np.nan
    return folded


def _frame_axes(axes: Axes, trajectory: Trajectory, *, whole_pack: bool) -> None:
    extent = trajectory.scenario.extent if trajectory.scenario and whole_pack else None
    if trajectory.dimensions == 1:
        start = trajectory.start_date
        axes.set(xlabel=f"seconds after {start}" if start else "time", ylabel="position")
        axes.margins(x=0)
        if extent:
            axes.set_ylim(0, extent[0])
        return
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    if extent:
        axes.set(xlim=(0, extent[0]), ylim=(0, extent[1]))
        axes.spines[:].set_visible(True)
