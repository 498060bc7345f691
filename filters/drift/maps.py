"""Maps of a drift field: its speed, divergence, shear and vorticity at one time."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from floe_env.drawing.colours import INK, MUTED
from floe_env.drawing.figures import save_figure, style
from floe_env.drawing.maps.base import draw_land
from floe_env.drawing.maps.view import View, graticule, labels_of
from floe_env.files.coasts import SHORELINE_CREDIT
from floe_env.ocean.projection import projection_of
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.atomic import PathArg

# Each panel's unit, the factor to it, its colours, and whether it has both signs.
_PANELS = {
    "speed": ("cm/s", 100.0, "YlGnBu", False),
    "divergence": ("% a day", 8.64e6, "RdBu_r", True),
    "shear": ("% a day", 8.64e6, "YlOrBr", False),
    "vorticity": ("% a day, anticlockwise", 8.64e6, "PuOr_r", True),
}
_ARROWS_ALONG, _PANEL_INCHES = 20, 5.2


@style()
def draw_field(path: PathArg, field: Any, observations: Trajectory) -> None:
    """Draw the time at which most floes were seen. ``field`` is as ``IceAssimilation`` has it."""
    seen, zero = observations.sightings(), np.datetime64(observations.start_date or "1970")
    bounds = (field.time_bounds.values - zero) / np.timedelta64(1, "s")
    # The legs that cross a window end in the windows beside it.
    spans = np.searchsorted(seen.time, bounds + np.diff(bounds) * [-0.5, 0.5])
    frame = int(np.argmax(np.diff(spans)[:, 0] * field.u.notnull().any(("y", "x")).values))
    now, dots = field.isel(time=frame), seen.position[slice(*spans[frame])]
    centres = np.stack(np.meshgrid(now.x, now.y), axis=-1)
    known = centres[now.u.notnull().values]
    known = known if len(known) else centres.reshape(-1, 2)
    view = View.around(projection_of(str(observations.crs)), known, np.zeros(len(known)))

    width, height = _PANEL_INCHES * view.size / view.size.max()
    figure = Figure((2 * (width + 1.7), 2 * (height + 0.7) + 0.6), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    now = now.assign(speed=np.hypot(now.u, now.v))
    for axes, (name, (unit, factor, colours, signed)) in zip(panels, _PANELS.items(), strict=True):
        _draw_base(axes, view)
        values = factor * now[name].values
        top = np.nanquantile(np.abs(values), 0.99) if np.isfinite(values).any() else 1.0
        look = {"cmap": colours, "vmin": -top * signed, "vmax": top, "rasterized": True}
        mesh = axes.pcolormesh(now.x, now.y, values, shading="nearest", zorder=0.9, **look)
        figure.colorbar(mesh, ax=axes, label=unit, shrink=0.7, extend="both" if signed else "max")
        spread = factor * now["u_spread" if name == "speed" else f"{name}_spread"].median().item()
        usual = f"median spread {spread:.2g} {unit.split(',')[0]}" if spread > 0 else "not known"
        axes.set_title(f"{name} ({usual})")
        if name != "speed":
            axes.scatter(*dots[:: 1 + len(dots) // 3000].T, s=2, c=INK, lw=0, zorder=4)
    _draw_arrows(panels[0], view, now, centres)
    first, last = (str(each.astype("M8[m]")).replace("T", " ") for each in now.time_bounds.values)
    figure.suptitle(f"Drift and deformation, mean from {first} to {last} UTC")
    figure.supxlabel(f"Dots are sightings. {SHORELINE_CREDIT}", size=8, color=MUTED)
    save_figure(figure, path)


def _draw_base(axes: Axes, view: View) -> None:
    draw_land(axes, view, 0.5)
    axes.set_aspect("equal")
    lines = graticule(view)
    paths = [line.points for line in lines]
    axes.add_collection(LineCollection(paths, colors=MUTED, lw=0.3, zorder=2), autolim=False)
    labels = labels_of(lines, view)
    for index, (axis, side) in enumerate(((axes.xaxis, (0, -1)), (axes.yaxis, (-1, 0)))):
        along = [label for label in labels if tuple(label.outwards) == side]
        axis.set_ticks([each.place[index] for each in along], [each.text for each in along], size=8)
    axes.grid(False)


def _draw_arrows(axes: Axes, view: View, now: Any, centres: Any) -> None:
    stride = max(round(view.size.max() / _ARROWS_ALONG / now.attrs["cell"]), 1)
    points, flow = centres[::stride, ::stride], (now.u + 1j * now.v).values[::stride, ::stride]
    points, flow = points[np.isfinite(flow)], flow[np.isfinite(flow)]
    if np.any(flow):
        flow = flow * np.exp(1j * view.projection.bearing(points))
        scale = np.quantile(np.abs(flow), 0.95) / (stride * now.attrs["cell"])
        look: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "pivot": "middle"}
        axes.quiver(
            *points.T, flow.real, flow.imag, scale=scale, color=INK, width=0.004, zorder=4, **look
        )
