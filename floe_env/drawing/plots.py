"""Tracks and packs on Matplotlib axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from floe_env.drawing.colours import CONTACT, ICE, INK, SHORE, floe_colour, look_of
from floe_env.drawing.scene import (
    Scene,
    check_run,
    edges_of,
    frame_of,
    land_of,
    scenario_to_draw,
    spin_exposure,
)
from floe_env.drawing.units import is_in_km
from floe_env.errors import FloeError
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory

# More lines or points than these add time and nothing that can be seen.
_MOST_FLOES = 2000
_MOST_POINTS = 1_000_000
_MOST_WEDGES = 20_000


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
    scene = Scene.of(scenario, state, trajectory.time[frame], exposure)
    look = look_of(scenario)
    # Marks shrink with the floes. This is a typical radius as a share of the picture.
    size = float(np.median(scenario.radii) / max(scenario.extent))
    stroke = min(25 * size, 1.0)

    axes.set_facecolor(look.water)
    discs = EllipseCollection(
        2 * scene.radii,
        2 * scene.radii,
        0.0,
        units="xy",
        offsets=scene.centres,
        offset_transform=axes.transData,
        facecolors=[look.floe(floe) for floe in scene.floes.tolist()],
        edgecolors=look.water,
        linewidths=stroke,
        zorder=3,
    )
    axes.add_collection(discs)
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


def land_patch(rings: list[Array], colour: str) -> PathPatch:
    outline = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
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
