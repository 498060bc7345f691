"""The land in a box: polygons that are merged, cut to the box and repeated across its edges."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry import MultiPolygon, Polygon
from shapely.geometry.polygon import orient

from floe_env.errors import FloeError, warn
from floe_env.ocean.projection import Region
from floe_env.physics.plane.coast import coast_of
from floe_env.runtime.arrays import Array

# Points closer than this share of the box are one, which closes the seams between polygons.
_WELD = 1e-9


@dataclass(frozen=True, eq=False)
class LandFeatures:
    """Polygons in the scenario's coordinates, each with its name or None, from ``source``."""

    source: str
    polygons: list[tuple[Polygon, str | None]]
    caveat: str | None = None


@dataclass(frozen=True, eq=False)
class Land:
    """The land as users and as the engine see it.

    Attributes:
        shapes: The land inside the box.
        parts: That land by name. What the file does not name is "coast 0", "coast 1" and so on.
        coast: The shores as kernels take them, as far past the box as floes reach.
    """

    shapes: MultiPolygon
    parts: tuple[tuple[str, Polygon | MultiPolygon], ...]
    coast: Array


def box_of(region: Region, reach: float = 0.0) -> Polygon:
    """The box, widened by ``reach`` on every side."""
    low, high = region.low - reach * (1 + 1j), region.high + reach * (1 + 1j)
    return shapely.box(low.real, low.imag, high.real, high.imag)


def polygons_in(geometry: Any) -> list[Polygon]:
    """The polygons in a geometry or in a list of them, without the lines and points."""
    parts = shapely.get_parts(shapely.get_parts(np.array(geometry, dtype=object, ndmin=1)))
    return [part for part in parts if isinstance(part, Polygon) and not part.is_empty]


@lru_cache(maxsize=8)
def land_in(features: LandFeatures, region: Region, reach: float) -> Land:
    """Where the land is cut off it has a false shore, which lies ``reach`` beyond the box."""
    if features.caveat:
        warn(features.caveat)
    box, size = box_of(region), region.high - region.low
    parts = [polygon for polygon, _ in features.polygons]
    if region.periodic:
        inside = polygons_in(shapely.intersection(parts, box))
        shifts = [(x * size.real, y * size.imag) for x in (-1, 0, 1) for y in (-1, 0, 1)]
        parts = [translate(part, *shift) for part in inside for shift in shifts]
    weld = 2.0 ** np.floor(np.log2(_WELD * max(size.real, size.imag)))
    near = polygons_in(shapely.intersection(parts, box_of(region, reach)))
    whole = shapely.union_all(near, grid_size=weld)
    shapes = MultiPolygon(polygons_in(shapely.intersection(whole, box)))
    if shapes.area >= box.area * (1 - 1e-6):
        raise FloeError(
            f"The coast in {features.source} leaves no sea in the box. Its polygons must be the "
            "land, and the box must lie off it."
        )
    shapely.prepare(shapes)
    upright = [orient(polygon) for polygon in polygons_in(whole)]
    rings = shapely.remove_repeated_points(shapely.get_rings(upright)) if upright else ()
    coast = coast_of([shapely.get_coordinates(ring)[:-1] for ring in rings])
    return Land(shapes, tuple(_by_name(features, shapes, box, weld)), coast)


def _by_name(
    features: LandFeatures, shapes: MultiPolygon, box: Polygon, weld: float
) -> Iterator[tuple[str, Polygon | MultiPolygon]]:
    """A named pier stays apart from the shore that it is built on."""
    pieces = defaultdict[str, list[Polygon]](list)
    for polygon, name in features.polygons:
        if name is not None and (inside := polygons_in(polygon & box)):
            pieces[name] += inside
    named = {name: shapely.union_all(own) for name, own in pieces.items()}
    taken = shapely.union_all(list(named.values())).buffer(4 * weld, join_style="mitre")
    rest = [part - taken if part.intersects(taken) else part for part in shapes.geoms]
    labels = (label for number in count() if (label := f"coast {number}") not in named)
    yield from zip(labels, (part for part in rest if not part.is_empty), strict=False)
    yield from named.items()
