"""Land from a file of polygons, cut to a box and put in its plane."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.errors import GeometryTypeError, ShapelyError
from shapely.geometry import Polygon, shape

from floe_env.errors import FloeError, FloeWarning
from floe_env.runtime.shipping import local_path
from floe_env.files.text import decode, read_bytes
from floe_env.ocean.projection import Projection, Region
from floe_env.physics.plane.land import LandFeatures, box_of, polygons_in

Bounds = tuple[float, float, float, float]

_SHIPPED = Path(__file__).parents[1] / "scenarios"
_MAX_BYTES = 256 * 2**20
# An edge is straight in degrees, and so bends in the plane: over this far, by a few metres.
_STRAIGHT_DEGREES = 0.1
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, RecursionError, ShapelyError)


def read_land(coast: str, region: Region, reach: float) -> LandFeatures:
    return _features(coast, _revision(_find(coast)), region, reach)


@lru_cache(maxsize=8)
def _features(coast: str, revision: object, region: Region, reach: float) -> LandFeatures:
    parts = _from_file(coast, region.crs and region.projection or None, box_of(region, reach).bounds)
    return LandFeatures(coast, tuple(parts), (None,) * len(parts))


def _find(name: str) -> Path:
    """A saved run names a shipped coast where it was installed then, which may be elsewhere."""
    path = local_path(name)
    *folders, file = PureWindowsPath(name).parts or ("",)
    if tuple(folders[-2:]) == _SHIPPED.parts[-2:] and not path.is_file():
        return _SHIPPED / file
    return path


def _revision(path: Path) -> tuple[Path, int, int]:
    if not path.is_file():
        raise FloeError(
            f'The coast\'s file {path} does not exist. Give a GeoJSON file of land, or "current".'
        )
    status = path.stat()
    return path.absolute(), status.st_mtime_ns, status.st_size


def _from_file(name: str, projection: Projection | None, bounds: Bounds) -> list[Polygon]:
    path = _find(name)
    parts = _read(*_revision(path))
    west, south, east, north = shapely.total_bounds(parts)
    in_degrees = max(-west, east) <= 361 and max(-south, north) <= 90.001
    if projection is None:
        if in_degrees and bounds[2] - bounds[0] > max(1e3, 100 * (east - west)):
            raise FloeError(
                f"The coast in {path} looks like degrees, but the scenario is not geographic. "
                "Give it a centre or a crs, or give the land in the scenario's coordinates."
            )
        _warn_if_elsewhere(path, parts, [shapely.box(*bounds)], "in the scenario's units")
        return list(parts)
    if not in_degrees:
        raise FloeError(
            f"The coast in {path} reaches ({east:g}, {north:g}), which is not longitude and "
            "latitude. A geographic scenario takes land in degrees, longitude first."
        )
    # Cut in degrees first: a projection turns the far side of the globe inside out.
    window = _window(projection, bounds)
    windows = [translate(window, turn) for turn in (-360, 0, 360)]
    _warn_if_elsewhere(path, parts, windows, "in degrees, longitude first")
    near = [shapely.intersection(parts, each) for each in windows]
    pieces = shapely.segmentize(polygons_in(np.concatenate(near)), _STRAIGHT_DEGREES)
    projected = shapely.transform(pieces, lambda points: projection.to_plane(*points.T))
    return polygons_in(shapely.make_valid(projected))


def _warn_if_elsewhere(
    path: Path, parts: tuple[Polygon, ...], windows: list[Polygon], remedy: str
) -> None:
    west, south, east, north = shapely.total_bounds(parts)
    if not shapely.intersects(shapely.box(west, south, east, north), windows).any():
        warnings.warn(
            f"The coast in {path} lies from ({west:g}, {south:g}) to ({east:g}, {north:g}), which "
            f"is all outside the box, so the floes meet no land. Check that it is {remedy}.",
            FloeWarning,
            stacklevel=2,
        )


def _window(projection: Projection, bounds: Bounds) -> Polygon:
    """A box in degrees that holds this one in the plane. Its longitudes may pass 180."""
    box = shapely.box(*bounds)
    rim = shapely.get_coordinates(shapely.segmentize(box, box.length / 400))
    lon, lat = projection.to_degrees(rim)
    lon, slack = np.unwrap(lon, period=360), 0.02 * np.ptp(lat)
    south, north = max(lat.min() - slack, -90), min(lat.max() + slack, 90)
    if abs(lon[-1] - lon[0]) < 180:
        slack = min(0.02 * np.ptp(lon), (360 - np.ptp(lon)) / 2)
        return shapely.box(lon.min() - slack, south, lon.max() + slack, north)
    # The rim goes round a pole.
    return shapely.box(-180, south, 180, 90) if lat[0] > 0 else shapely.box(-180, -90, 180, north)


@lru_cache(maxsize=2)
def _read(path: Path, *revision: int) -> tuple[Polygon, ...]:
    text = decode(read_bytes(path, _MAX_BYTES, "Cut it to the region."), str(path))[0]
    try:
        areas = polygons_in([shape(each) for each in _geometries(json.loads(text))])
        if not np.isfinite(shapely.get_coordinates(areas)).all():
            raise ValueError
        parts = polygons_in(shapely.make_valid(shapely.force_2d(areas))) if areas else []
    except _MALFORMED as error:
        raise FloeError(
            f"{path} cannot be read as GeoJSON: {_fault(error)}. Give a whole file of Polygon or "
            "MultiPolygon features."
        ) from None
    if not parts:
        raise FloeError(
            f"{path} holds no polygon, and a line does not say which side is land. Give the land "
            "as Polygon or MultiPolygon features."
        )
    return tuple(parts)


def _fault(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"its JSON breaks at line {error.lineno}, column {error.colno}"
    if isinstance(error, KeyError):
        return f"an object has no {error}"
    if isinstance(error, GeometryTypeError):
        return f"{error!s:.80}"
    return "it must hold objects, whose rings are lists of four or more pairs of finite numbers"


def _geometries(node: Any) -> Iterator[Any]:
    if node is None:
        return
    if node["type"] == "Feature":
        yield from _geometries(node["geometry"])
    elif node["type"] in ("FeatureCollection", "GeometryCollection"):
        for inner in node["features" if node["type"] == "FeatureCollection" else "geometries"]:
            yield from _geometries(inner)
    else:
        yield node
