"""The shoreline of the globe on a map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely
from matplotlib.path import Path

from floe_env.drawing.maps.view import View
from floe_env.files.coasts import shoreline
from floe_env.runtime.arrays import Array, Mask

_LONGEST_EDGE_DEGREES = 0.5


@dataclass(frozen=True)
class Shore:
    """An island, a continent or a lake, in the plane.

    Attributes:
        shore: The same ring with NaN along the meridians at which the data set cuts its polygons.
    """

    is_land: bool
    ring: Array
    shore: Array


def outlines_in(view: View) -> list[Shore]:
    """What the view holds, in the order in which it is painted."""
    return [
        _projected(
            shapely.get_coordinates(part.exterior.segmentize(_LONGEST_EDGE_DEGREES)), dry, view
        )
        for dry, part in shoreline(view.degrees, view.size.max())
    ]


def is_on_land(points: Array, outlines: list[Shore]) -> Mask:
    found = np.zeros(len(points), dtype=bool)
    for outline in outlines:
        found[Path(outline.ring).contains_points(points)] = outline.is_land
    return found


def _projected(degrees: Array, is_land: bool, view: View) -> Shore:
    lon, lat = degrees.T
    ring = view.projection.to_plane(lon, lat)
    is_cut = (lon % 180 == 0) | (lat == -90)
    shore = np.insert(ring, 1 + np.flatnonzero(is_cut[:-1] & is_cut[1:]), np.nan, axis=0)
    return Shore(is_land, ring[np.isfinite(ring[:, 0])], shore)
