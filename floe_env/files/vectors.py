"""Polygons with their properties, from GeoJSON, shapefiles and GeoPackages."""

from __future__ import annotations

import json
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.errors import GeometryTypeError, ShapelyError
from shapely.geometry import Polygon, shape

from floe_env.errors import FloeError
from floe_env.files.text import SHAPEFILE, SQLITE, ZIP, decode, read_bytes, read_start
from floe_env.physics.plane.land import polygons_in
from floe_env.physics.plane.settings import SHAPEFILE_PARTS
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array
from floe_env.runtime.atomic import PathArg
from floe_env.runtime.shipping import local_files, local_path

MAX_BYTES = 256 * 2**20
_CONTROL = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f]")
_TOO_LARGE = "Cut it to the region."
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, RecursionError, ShapelyError)


class VectorFeatures(NamedTuple):
    """The polygons of a file, as they are stored: they may cross themselves, or the date line.

    Attributes:
        properties: Those of each polygon's feature, with keys in lower case.
        crs: That of the coordinates. None where they are degrees, or where the file does not say.
        common: What a GeoJSON file states beside its features.
    """

    polygons: list[Polygon]
    properties: list[dict[str, Any]]
    crs: str | None
    common: dict[str, Any]

    @property
    def fits_degrees(self) -> bool:
        west, south, east, north = shapely.total_bounds(self.polygons)
        return bool(max(-west, east) <= 361 and max(-south, north) <= 90.001)


def read_features(name: PathArg, layer: str) -> VectorFeatures:
    """``layer`` is a pattern that picks by name among the layers of a GeoPackage or a zip file."""
    path = local_path(name)
    if read_start(path).startswith((SHAPEFILE, SQLITE, ZIP)):
        found, crs, common = _by_gdal(name, path, layer)
    else:
        found, crs, common = _from_geojson(path)
    polygons, properties = [], []
    for geometry, own in found:
        parts = [geometry] if isinstance(geometry, Polygon) else polygons_in(geometry)
        parts = [part for part in parts if not part.is_empty]
        polygons += parts
        properties += [_lowered(own)] * len(parts)
    if not polygons:
        raise FloeError(
            f"{path} holds no polygon, and a line does not say which side is inside. Give "
            "Polygon or MultiPolygon features."
        )
    if not np.isfinite(shapely.get_coordinates(polygons)).all():
        raise FloeError(f"{path} holds coordinates that are not finite. Remove those points.")
    features = VectorFeatures(list(shapely.force_2d(polygons)), properties, None, _lowered(common))
    return features if crs is None or features.fits_degrees else features._replace(crs=_map(crs))


def first_of(properties: dict[str, Any], keys: tuple[str, ...]) -> str | None:
    """The first of these properties that has a value, as a line of text."""
    for key in keys:
        value = properties.get(key)
        if isinstance(value, float | np.floating) and float(value).is_integer():
            value = int(value)
        text = " ".join(_CONTROL.sub(" ", str(value)).split())
        if text not in ("", "None", "nan", "NaT"):
            return text[:200]
    return None


def mended(polygon: Polygon) -> list[Polygon]:
    """The valid polygons that one with self-crossings encloses."""
    return [polygon] if polygon.is_valid else polygons_in(shapely.make_valid(polygon))


def transformed(shapes: Any, transform: Callable[[Array, Array], Any]) -> Any:
    """Shapes with their coordinates mapped by a function from (x, y) to (x, y)."""
    return shapely.transform(shapes, lambda points: np.column_stack(transform(*points.T)))


def on_flat_map(polygon: Polygon) -> list[Polygon]:
    """A polygon in degrees, cut at the antimeridian into valid ones. It may circle a pole."""
    if np.ptp(shapely.bounds(polygon)[::2]) <= 180:
        return mended(polygon)
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    if all(np.array_equal(unwrapped(ring), ring) for ring in rings):
        return mended(polygon)
    shell, *holes = map(_enclosed, rings)
    return polygons_in(shell - shapely.union_all(holes) if holes else shell)


def unwrapped(ring: Array) -> Array:
    """A closed ring in degrees whose edges take the short way, unless it was cut to a flat map.

    One that circles a pole ends a whole turn from its start.
    """
    lon, lat = ring.T
    step = np.diff(lon)
    on_rim = (lon[1:] % 180 == 0) & (step == 0) & (np.diff(lat) != 0)
    is_cut = np.roll(on_rim, 1) | np.roll(on_rim, -1) | (np.abs(lat[1:] + lat[:-1]) == 180)
    jumps = np.where((np.abs(step) > 180) & ~is_cut, step, 0.0)
    # Only a wide shape has an edge that is a quarter turn long either way.
    if not jumps.any() or (np.abs(jumps).max() < 270 and Polygon(ring).is_valid):
        return ring
    return np.column_stack([lon - 360 * np.append(0, np.cumsum(np.rint(jumps / 360))), lat])


def _enclosed(ring: Array) -> Any:
    """The inside of a ring, between 180° west and east. Round a pole it is the smaller side."""
    ring = unwrapped(ring)
    if abs(ring[-1, 0] - ring[0, 0]) > 180:
        pole = 90.0 if ring[:, 1].mean() > 0 else -90.0
        # From the vertex nearest to the pole, the way there crosses no edge.
        first, turn = int((pole * ring[:-1, 1]).argmax()), ring[-1] - ring[0]
        ring = np.vstack([ring[first:-1], ring[: first + 1] + turn])
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    parts = mended(Polygon(ring))
    turned = [translate(part, 360 * turn) for part in parts for turn in range(-2, 3)]
    inside = polygons_in(shapely.intersection(turned, shapely.box(-180, -90, 180, 90)))
    return shapely.union_all(inside, grid_size=1e-9)


def _lowered(properties: Any) -> dict[str, Any]:
    items = properties.items() if isinstance(properties, dict) else ()
    return {str(key).strip().lower(): value for key, value in items}


def _map(crs: str) -> str | None:
    import pyproj

    try:
        return crs if pyproj.CRS.from_user_input(crs).is_projected else None
    except pyproj.exceptions.CRSError:
        return None


Found = tuple[list[tuple[Any, Any]], str | None, dict[str, Any]]


def _from_geojson(path: Path) -> Found:
    text = decode(read_bytes(path, MAX_BYTES, _TOO_LARGE), str(path))[0]
    try:
        nodes = list(_json_values(text))
        found = [(shape(each), own) for node in nodes for each, own in _geometries(node, {})]
        stated = (nodes[0].get("crs") or {}).get("properties", {})
        crs = stated.get("name") or (stated.get("code") and f"EPSG:{stated['code']}")
    except _MALFORMED as error:
        raise FloeError(
            f"{path} cannot be read as GeoJSON: {_fault(error)}. Give a whole file of Polygon or "
            "MultiPolygon features, a shapefile or a GeoPackage."
        ) from None
    return found, crs, _lowered(nodes[0].get("properties")) | nodes[0]


def _json_values(text: str) -> Iterator[Any]:
    """One value, or several after one another as in a file with a feature on each line."""
    decoder, blank = json.JSONDecoder(), re.compile(r"[\s\x1e]*")
    at = blank.match(text).end()  # type: ignore[union-attr]
    while True:
        value, at = decoder.raw_decode(text, at)
        yield value
        if (at := blank.match(text, at).end()) == len(text):  # type: ignore[union-attr]
            return


def _geometries(node: Any, properties: Any) -> Iterator[tuple[Any, Any]]:
    if node is None:
        return
    if (kind := node["type"].strip().lower()) == "feature":
        own = {"id": node.get("id")} | _lowered(node.get("properties"))
        yield from _geometries(node["geometry"], own)
    elif kind in ("featurecollection", "geometrycollection"):
        for inner in node["features" if kind == "featurecollection" else "geometries"]:
            yield from _geometries(inner, properties)
    else:
        yield node, properties


def _fault(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"its JSON breaks at line {error.lineno}, column {error.colno}"
    if isinstance(error, KeyError):
        return f"an object has no {error}"
    if isinstance(error, GeometryTypeError):
        return f"{error!s:.80}"
    return "it must hold objects, whose rings are lists of four or more pairs of finite numbers"


def _by_gdal(name: PathArg, path: Path, layer: str) -> Found:
    """GDAL reads a copy, since it writes beside a GeoPackage and a shapefile with no index."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    limits.check_size(f"Reading {path}", path.stat().st_size, _TOO_LARGE, MAX_BYTES)
    before = pyogrio.get_gdal_config_option("SHAPE_RESTORE_SHX")
    try:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            copy = _copied(name, path, Path(folder), layer)
            restore = copy.suffix == ".shp" and not copy.with_suffix(".shx").exists()
            pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": restore})
            kinds = dict(pyogrio.list_layers(copy).tolist())
            names = [n for n, kind in kinds.items() if re.search("Polygon|Unknown", str(kind))]
            if not names:
                return [], None, {}
            chosen = _one_layer(path, names, layer)
            about, _, shapes, fields = pyogrio.raw.read(copy, chosen, datetime_as_string=True)
            geometries = shapely.from_wkb(shapes)
    except FloeError:
        raise
    except (DataSourceError, DataLayerError, OSError, zipfile.BadZipFile, *_MALFORMED):
        raise FloeError(
            f"{path} cannot be read as a shapefile or a GeoPackage. Give a whole file."
        ) from None
    finally:
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": before})
    columns = dict(zip(about["fields"], fields, strict=True))
    rows = [{key: column[k] for key, column in columns.items()} for k in range(len(geometries))]
    return list(zip(geometries, rows, strict=True)), about["crs"], {}


def _copied(name: PathArg, path: Path, folder: Path, layer: str) -> Path:
    """A GeoPackage, or the parts of a shapefile, under one name in ``folder``."""
    start, copy = read_start(path), folder / "layer.shp"
    if start.startswith(SQLITE):
        return Path(shutil.copyfile(path, copy.with_suffix(".gpkg")))
    if start.startswith(SHAPEFILE):
        shutil.copyfile(path, copy)
        for ending in SHAPEFILE_PARTS:
            for part in local_files(str(name)[:-4] + ending):
                shutil.copyfile(part, copy.with_suffix(ending.lower()))
    else:
        with zipfile.ZipFile(path) as archive:
            members = {m.filename.lower(): m for m in archive.infolist() if "/._" not in m.filename}
            stem = _one_layer(path, [n[:-4] for n in members if n.endswith(".shp")], layer)
            for ending in {".shp", *map(str.lower, SHAPEFILE_PARTS)}:
                if member := members.get(stem + ending):
                    limits.check_size(f"Reading {path}", member.file_size, _TOO_LARGE, MAX_BYTES)
                    copy.with_suffix(ending).write_bytes(archive.read(member))
    # GDAL would give what is left of a shapefile that was cut off. Its header has the length.
    with copy.open("rb") as file:
        if 2 * int.from_bytes(file.read(28)[24:], "big") > copy.stat().st_size:
            raise FloeError(f"{path} is a shapefile that was cut off. Copy it again.")
    return copy


def _one_layer(path: Path, names: list[str], pattern: str) -> str:
    fitting = names if len(names) == 1 else [n for n in names if re.search(pattern, n, re.I)]
    if len(fitting) != 1:
        raise FloeError(
            f"{path} holds {len(names)} layers of polygons: {', '.join(names) or 'none':.200}. "
            "Save the one that is meant as a file of its own."
        )
    return fitting[0]
