"""The empty map, with the column beside it that explains the marks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyproj
from matplotlib import colormaps, dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.quiver import Quiver

from floe_env.drawing.colours import CONTACT, INK, LAND, MUTED, SHORE, WHITE
from floe_env.drawing.figures import land_patch
from floe_env.drawing.maps import coastline
from floe_env.drawing.maps.content import Content
from floe_env.drawing.maps.view import View, graticule, labels_of
from floe_env.files.coasts import SHORELINE_CREDIT
from floe_env.ocean.projection import projection_of
from floe_env.report import printable
from floe_env.runtime.arrays import Array

WATER = "#f2f7fa"
_LABEL = "#4a5561"
_FAINT_ARROW = "#8797a8"
HALO = [withStroke(linewidth=2.2, foreground=WHITE)]
_GRATICULE = "#b7c2cc"
_OWN_LAND = "#c9bda3"
# The palest yellow would be lost on the water.
_DATES = ListedColormap(colormaps["viridis"](np.linspace(0.0, 0.92, 256)))
_DAY = 86400.0
_LOCATOR_METRES = 2.6e6

# The layout, in inches. A video needs an even number of pixels each way.
_MAP, _LEFT, _RIGHT, _BELOW, _ABOVE, _COLUMN = 7.4, 0.75, 0.75, 0.55, 0.95, 2.05
_LOCATOR, _BAR = 1.45, 1.5
_GRAIN = 0.16


class BaseMap:
    """A figure with land, graticule and scale bar on ``axes``, in the plane's metres."""

    def __init__(self, content: Content) -> None:
        self.content, self.view = content, content.view
        self.metres_per_point = self.view.size.max() / (72 * _MAP)
        width, height = _MAP * self.view.size / self.view.size.max()
        size = np.array([_LEFT + width + _RIGHT + _COLUMN, _BELOW + height + _ABOVE])
        self.figure = Figure(tuple(np.ceil(size / _GRAIN) * _GRAIN), facecolor=WHITE)
        self.figure.set_layout_engine("none")
        self.axes = self._add_axes(_LEFT, _BELOW, width, height)
        # The column is filled from the top.
        self._column, self._free = _LEFT + width + _RIGHT, _BELOW + height

        self._outlines = draw_land(self.axes, self.view, 0.5)
        if content.land:
            # Floes cannot be there, so it covers their regions.
            self.axes.add_artist(land_patch(content.land, _OWN_LAND)).set_zorder(3.1)
        self._draw_graticule()
        self._draw_scale_bar()
        self._draw_locator()
        floes = len(content.paths.firsts)
        title = printable(content.title) or f"{floes:,} floe{'s' * (floes != 1)}"
        self._write(_LEFT, self._top + 0.58, title[:80], size=13, weight="bold")
        self.subtitle = self._write(_LEFT, self._top + 0.34, "", size=10)
        self._write(_LEFT, 0.1, SHORELINE_CREDIT, size=7, color=MUTED)

    @property
    def _top(self) -> float:
        return _BELOW + _MAP * self.view.size[1] / self.view.size.max()

    def date_colours(self, time: Array) -> Any:
        first, last = self.content.period
        return _DATES((time - first) / max(last - first, 1.0))

    def add_date_bar(self) -> None:
        first, last = self.content.period
        start = self.content.start
        zero = 0.0 if start is None else dates.date2num(start)
        norm = Normalize(zero + first / _DAY, zero + max(last, first + 60) / _DAY)
        self._write(self._column, self._take(0.14), "date, UTC" if start else "days", size=9)
        place = self._add_axes(self._column, self._take(_BAR + 0.12), 0.16, _BAR)
        bar = self.figure.colorbar(ScalarMappable(norm, _DATES), cax=place)
        if start is not None:
            bar.locator = locator = dates.AutoDateLocator(minticks=3, maxticks=7, tz="UTC")
            formats = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
            zeros = ["", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
            bar.formatter = dates.ConciseDateFormatter(
                locator, "UTC", formats, zero_formats=zeros, show_offset=False
            )
        place.tick_params(labelsize=8, length=2)
        place.spines[:].set_visible(False)
        self._take(0.2)

    def add_legend(self, handles: Sequence[Artist]) -> None:
        if self.content.land:
            handles = [*handles, Patch(fc=_OWN_LAND, ec=SHORE, label="the model's land")]
        corner = np.array([self._column, self._free]) / self.figure.get_size_inches()
        tight = {"borderpad": 0, "borderaxespad": 0, "handlelength": 1.6, "fontsize": 8.5}
        self.figure.legend(handles=handles, loc="upper left", bbox_to_anchor=tuple(corner), **tight)

    def points_at_sea(self, along: int) -> Array:
        points = self.view.grid(along)
        return points[~coastline.is_on_land(points, self._outlines)]

    def add_arrows(
        self, points: Array, flows: Array, along: int, label: str, *, bold: bool
    ) -> Quiver | None:
        """Arrows for the first of (pictures, points, 2) flows, to a scale that suits them all.

        Bold ones stand out over a crowd of tracks, and others keep behind a few.
        """
        speeds = np.linalg.norm(flows, axis=-1)
        if not (speeds > 0).any():
            return None
        fast = np.quantile(speeds[speeds > 0], 0.9)
        scale = fast / (0.85 * self.view.size.max() / along)
        colour = INK if bold else _FAINT_ARROW
        look: dict[str, Any] = {"units": "inches", "width": 0.011, "headwidth": 4.5, "zorder": 3.8}
        if bold:
            halo = withStroke(linewidth=1.3, foreground=WHITE)
            look |= {"width": 0.016, "zorder": 8, "path_effects": [halo]}
        look |= {"angles": "xy", "scale_units": "xy", "scale": scale, "pivot": "middle"}
        u, v = np.ma.masked_invalid(flows[0]).T
        arrows = self.axes.quiver(points[:, 0], points[:, 1], u, v, color=colour, **look)
        key = round_below(1.3 * fast)
        inches = key / scale / (72 * self.metres_per_point)
        place = self._add_axes(self._column, self._take(0.16), inches, 0.16)
        place.set_axis_off()
        head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        place.annotate("", (1, 0.5), (0, 0.5), arrowprops=head | {"mutation_scale": 7})
        text = f"{label}, {key:g} m/s"
        self._write(self._column + max(inches + 0.06, 0.28), self._free + 0.04, text, size=8.5)
        self._take(0.08)
        return arrows

    def _take(self, inches: float) -> float:
        self._free -= inches
        return self._free

    def _add_axes(self, left: float, bottom: float, width: float, height: float) -> Axes:
        across, up = self.figure.get_size_inches()
        return self.figure.add_axes((left / across, bottom / up, width / across, height / up))

    def _write(self, left: float, bottom: float, text: str, **look: Any) -> Any:
        x, y = np.array([left, bottom]) / self.figure.get_size_inches()
        return self.figure.text(x, y, text, parse_math=False, **look)

    def _draw_graticule(self) -> None:
        lines = graticule(self.view)
        paths = [line.points for line in lines]
        self.axes.add_collection(LineCollection(paths, colors=_GRATICULE, lw=0.5, zorder=2))
        for label in labels_of(lines, self.view):
            x, y = label.outwards
            self.axes.annotate(
                label.text,
                tuple(label.place),
                (4 * x, 4 * y),
                textcoords="offset points",
                ha=("center", "left", "right")[x],
                va=("center", "bottom", "top")[y],
                size=8,
                color=_LABEL,
                path_effects=None if x or y else HALO,
                annotation_clip=False,
            )

    def _draw_scale_bar(self) -> None:
        """In the emptier lower corner. Its length is true there, whatever the projection."""
        view, inset = self.view, 16 * self.metres_per_point
        x, y = ((self.content.paths.position - view.low) / view.size).T
        at_right = np.sum((y < 0.12) & (x < 0.3)) > np.sum((y < 0.12) & (x > 0.7))
        foot = (
            np.array([view.high[0] - inset, view.low[1] + inset]) if at_right else view.low + inset
        )
        along = np.array([(-1 if at_right else 1) * view.size[0] / 4, 0])
        lon, lat = view.projection.to_degrees([foot, foot + along])
        most = pyproj.Geod(ellps="WGS84").line_length(lon, lat)
        if not most > 0:
            return
        metres = round_below(most)
        ends = np.array([foot, foot + along * metres / most])
        text = f"{metres / 1000:,g} km" if metres >= 1000 else f"{metres:g} m"
        self.axes.plot(*ends.T, color=INK, lw=1.3, marker="|", ms=6, mew=1.3, zorder=9)
        look: dict[str, Any] = {"ha": "center", "size": 8.5, "path_effects": HALO, "zorder": 9}
        self.axes.annotate(text, ends.mean(axis=0), (0, 4), textcoords="offset points", **look)

    def _draw_locator(self) -> None:
        """Where on the globe this is, since many maps of sea ice hold no land."""
        view = self.view
        lon, lat = view.projection.to_degrees(view.middle)
        if view.size.max() > 2 * _LOCATOR_METRES or not np.isfinite(lat):
            return
        globe = projection_of(f"+proj=laea +lat_0={lat:.1f} +lon_0={lon:.1f} +datum=WGS84")
        wide = View(globe, np.full(2, -_LOCATOR_METRES), np.full(2, _LOCATOR_METRES))
        axes = self._add_axes(self._column, self._take(_LOCATOR), _LOCATOR, _LOCATOR)
        draw_land(axes, wide, 0.2)
        corners = view.low + view.size * [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]
        frame = globe.to_plane(*view.projection.to_degrees(corners))
        is_tiny = view.size.max() < _LOCATOR_METRES / 20
        axes.plot(
            *frame.T, color=CONTACT, lw=4 if is_tiny else 0.9, zorder=4, solid_capstyle="round"
        )
        self._take(0.22)


def round_below(value: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is no more than ``value``."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max((size for size in (2, 5) if size * power <= value), default=1)


def draw_land(axes: Axes, view: View, stroke: float) -> list[coastline.Shore]:
    """Frame the axes to the view, and paint its sea and its land."""
    (left, bottom), (right, top) = view.low, view.high
    axes.set(xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[], facecolor=WATER)
    axes.spines[:].set(visible=True, color=MUTED)
    outlines = coastline.outlines_in(view)
    rings, shores = [each.ring for each in outlines], [each.shore for each in outlines]
    fills = [LAND if each.is_land else WATER for each in outlines]
    axes.add_collection(PolyCollection(rings, fc=fills, ec=fills, lw=0.3, zorder=1))
    axes.add_collection(LineCollection(shores, colors=SHORE, lw=stroke, zorder=3.2))
    return outlines
