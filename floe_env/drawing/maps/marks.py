"""The marks that stills and videos share, and their entries in the legend."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from floe_env.drawing.colours import CONTACT, INK, WHITE
from floe_env.drawing.figures import ellipses
from floe_env.drawing.maps.base import HALO, BaseMap
from floe_env.drawing.maps.content import Content, Paths
from floe_env.drawing.scene import placed_rings
from floe_env.report import printable
from floe_env.runtime.arrays import Array

TRACK, REGION, REGION_EDGE = "#2b6f8e", "#cfd6e6", "#8f9bb8"
FORECAST, FORECAST_REGION = "#d95f02", "#fbdcc0"
MEMBER = "#7f8ea3"
_MOST_NAMES = 12
# A vector file with more marks than this is slow to open.
_MOST_VECTORS = 5000


def stroke_for(floes: int) -> float:
    """The width of a track in points, which shrinks as the map fills."""
    return float(np.clip(2.4 * floes**-0.19, 0.5, 1.6))


def lines(base: BaseMap, paths: Any, zorder: float, **look: Any) -> Artist:
    found = LineCollection(paths, zorder=zorder, rasterized=len(paths) > _MOST_VECTORS, **look)
    return base.axes.add_collection(found, autolim=False)


def dots(base: BaseMap, points: Array, size: float, zorder: float, **look: Any) -> Artist:
    many = len(points) > _MOST_VECTORS
    x, y = points.T
    return base.axes.scatter(x, y, s=size**2, zorder=zorder, rasterized=many, **look)


def regions(base: BaseMap, paths: Paths, *, outlined: bool) -> list[Artist]:
    """The 90% regions. They are opaque and under all else, so that a crowd merges into one."""
    ahead = base.content.is_forecast(paths)
    kinds = [(~ahead, REGION, REGION_EDGE), (ahead, FORECAST_REGION, FORECAST)]
    return [
        _ellipses(base, paths.position[rows], paths.region[rows], 3, **look)
        for rows, fill, edge in kinds
        for look in [{"fc": fill, "lw": 0}, {"fc": "none", "ec": edge, "lw": 0.5}][: 1 + outlined]
    ]


def bodies(base: BaseMap, paths: Paths) -> list[Artist]:
    """The floes that are large enough to be drawn to scale, as disks or by their outlines."""
    large = paths.select(is_to_scale(base, paths))
    rings = placed_rings(base.content.polygons, large.floe, large.position, large.angle)
    disks = large.select([n for n, ring in enumerate(rings) if not len(ring)]) if rings else large
    look: dict[str, Any] = {"fc": WHITE, "ec": MEMBER, "lw": 0.5}
    shaped = PolyCollection([r for r in rings if len(r)], zorder=3.5, fc=WHITE, ec=TRACK, lw=0.5)
    return [
        _ellipses(base, disks.position, disks.radius[:, None] * (1.0, 1.0, 0.0), 3.5, **look),
        base.axes.add_collection(shaped, autolim=False),
    ]


def is_to_scale(base: BaseMap, paths: Paths) -> Any:
    # An outline says more than a marker would, even where it is small.
    return paths.radius > (1.5 if base.content.polygons is None else 0.3) * base.metres_per_point


def crosses(base: BaseMap, points: Array) -> Artist:
    size = 6 if len(base.content.rejected) < 30 else 3
    return dots(base, points, size, 7, marker="x", color=CONTACT, lw=size / 5)


def names(base: BaseMap, latest: Paths) -> list[Artist]:
    """Each floe's name beside its latest place, where there are few and they have room."""
    content, labels = base.content, []
    if content.names is None or not 1 < len(content.paths.firsts) <= _MOST_NAMES:
        return []
    taken: list[Array] = []
    for floe, place in zip(latest.floe, latest.position, strict=True):
        text = printable(str(content.names[floe]))[:24]
        room = np.array([5 * len(text) + 6, 9]) * base.metres_per_point
        if all((np.abs(place - other) > room).any() for other in taken):
            taken.append(place)
            side = -1 if place[0] + room[0] > base.view.high[0] else 1
            look: dict[str, Any] = {"size": 7.5, "path_effects": HALO, "parse_math": False}
            look |= {"ha": "left" if side > 0 else "right", "textcoords": "offset points"}
            labels.append(base.axes.annotate(text, place, (5 * side, 3), zorder=9, **look))
    return list(labels)


def legend_entries(content: Content, *, position: str | None) -> list[Artist]:
    """An entry for each kind of mark that the map has. ``position`` labels the floes' markers."""
    paths, is_ensemble = content.paths, content.runs > 1
    ahead, has_region = content.is_forecast(paths), paths.region[:, :2].any(axis=1)
    track = f"mean of {content.runs:,} runs" if is_ensemble else "track"
    entries = {
        Line2D([], [], color=TRACK, label="estimate" if len(content.seen) else track): True,
        Line2D([], [], color=MEMBER, lw=0.6, marker=".", ms=3, label="single runs"): is_ensemble,
        _marker("o", 4.5, position or "", mfc=WHITE, mec=INK): position is not None,
        _marker("o", 3.5, "sighting", color=TRACK): len(content.seen) > 0,
        Patch(fc=REGION, label="90% region"): (has_region & ~ahead & ~content.is_seen(paths)).any(),
        Line2D([], [], color=FORECAST, dashes=(3, 1.5), label="forecast"): ahead.any(),
        Patch(fc=FORECAST_REGION, label="its 90% region"): (has_region & ahead).any(),
    }
    if count := len(content.rejected):
        away = np.count_nonzero(~content.view.holds(content.rejected.position))
        label = f"{count:,} rejected" + f"\n({away:,} off the map)" * bool(away)
        entries[_marker("x", 5, label, color=CONTACT)] = True
    away = np.count_nonzero(~content.view.holds(paths.position))
    entries[_marker("", 0, f"{away:,} far off the map")] = away > 0
    return [entry for entry, is_there in entries.items() if is_there]


def _marker(shape: str, size: float, label: str, **look: Any) -> Line2D:
    return Line2D([], [], ls="", marker=shape, ms=size, label=label, **look)


def _ellipses(base: BaseMap, centres: Array, shapes: Array, zorder: float, **look: Any) -> Artist:
    visible = shapes[:, :2].max(axis=1) > 0.3 * base.metres_per_point
    look |= {"zorder": zorder, "rasterized": visible.sum() > _MOST_VECTORS}
    found = ellipses(base.axes, centres[visible], shapes[visible], **look)
    return base.axes.add_collection(found, autolim=False)
