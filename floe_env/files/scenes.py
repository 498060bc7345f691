"""Scenes: the floes of one moment, from a mask or from outlines, and the start that they give."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.geometry import Polygon

from floe_env.errors import FloeError, warn
from floe_env.files.masks import read_mask
from floe_env.files.matching import MARGIN, match_geographic, plane_of
from floe_env.files.period import Moment, utc
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.files.text import SHAPEFILE, SQLITE, TIFF, read_start
from floe_env.files.vectors import VectorFeatures, first_of, mended, read_features, transformed
from floe_env.ocean.projection import (
    STRETCHED,
    is_in_metres,
    projection_of,
    suited_crs,
    transform_between,
)
from floe_env.physics.plane.land import polygons_in
from floe_env.physics.plane.outlines import Outlines, covered, simplified
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory
from floe_env.report import counted
from floe_env.runtime.atomic import PathArg
from floe_env.runtime.shipping import local_path

MAX_FLOES = 100_000
# The name of the scene that ships.
SAMPLE = "ice-edge"
_PICTURES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".gif")
_VECTORS = (".geojson", ".geojsonl", ".geojsons", ".json", ".shp", ".gpkg")
_FEWEST_PIXELS = 9
# An outline is a sliver if it is this much thinner than the median one.
_SLIVER = 1 / 200
_ID_KEYS = ("floe", "floe_id", "name", "label", "id")
_DATE_KEYS = (
    *("date", "datetime", "date_time", "timestamp", "time", "acquisition_date", "acquired"),
    *("acq_date", "start_time", "time_coverage_start"),
)
# Programs write here when they saved the file, so a date in its name comes first.
_SAVED_KEYS = ("tifftag_datetime",)
_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_./:]?)(\d\d)\2(\d\d)"
    r"(?:[T_ -]?(\d\d)[-:h]?(\d\d)(?:[-:]?(\d\d))?)?(?!\d)"
)
_DAY_OF_YEAR = re.compile(r"(?<!\d)((?:19|20)\d\d)(\d{3})(?:\.(\d\d)(\d\d))?(?!\d)")


@dataclass(frozen=True, eq=False)
class Scene:
    """Floes as they were outlined: mended and with their holes filled, but not simplified.

    Attributes:
        polygons: An array of shapely polygons, in metres in ``crs``.
        names: One for each, where the file labels them. Pieces of one label are numbered.
        crs: None where the coordinates are a scenario's own.
        date: In UTC and ISO form, where it is known.
        pixel: The size of a mask's pixel in metres, and 0 for outlines.
    """

    polygons: Any
    names: tuple[str, ...] | None
    crs: str | None
    date: str | None
    pixel: float
    notes: list[str]


class SceneStart(NamedTuple):
    """``state`` is one run, standing still, whose overlaps hold no force."""

    scenario: Scenario2D
    state: State
    names: tuple[str, ...] | None
    notes: list[str]


def is_scene(source: Any) -> bool:
    """Whether this is the path of a picture or of outlines, and not of tracks."""
    if not isinstance(source, str | PathLike):
        return False
    if str(source) == SAMPLE:
        return True
    name = str(source).lower().removesuffix(".gz")
    if name.endswith((*_PICTURES, *_VECTORS, ".zip")):
        return True
    return read_start(local_path(source)).startswith((*TIFF, SHAPEFILE, SQLITE))


def read_scene(
    name: PathArg, date: Moment | None = None, crs: str | None = None, *, plain: bool = False
) -> Scene:
    """The floes in a GeoTIFF mask, a GeoJSON file, a shapefile or a GeoPackage.

    Args:
        date: That of a file which has none. Of a file with several it picks one, else the last.
        crs: The plane to put them in. The default is the file's, unless that stretches lengths.
        plain: Whether coordinates with no stated map are a scenario's own, and not degrees.
    """
    if str(name) == SAMPLE and not local_path(name).exists():
        name = Path(__file__).parents[1] / "samples" / f"{SAMPLE}.geojson"
    path, pixel, notes = local_path(name), 0.0, list[str]()
    if not path.is_file():
        raise FloeError(f"{path} does not exist. Give the path of a mask or of outlines.")
    if path.suffix.lower() in _PICTURES or read_start(path).startswith(TIFF):
        features, pixel = read_mask(path)
    else:
        features = read_features(name, layer="floe|ice")
    features, date = _one_moment(path, features, date, notes)
    if pixel:
        large = shapely.area(features.polygons) > (_FEWEST_PIXELS - 0.5) * pixel**2
        features = _kept(path, features, large, f"under {_FEWEST_PIXELS} pixels", notes)
    if len(features.polygons) > MAX_FLOES:
        raise FloeError(
            f"{path} holds {len(features.polygons):,} floes, past the limit of {MAX_FLOES:,}. "
            "Give a part of it."
        )
    polygons, crs = _in_plane(path, features, crs, plain, bool(pixel))
    if pixel:
        pixel *= np.sqrt(shapely.area(polygons).sum() / shapely.area(features.polygons).sum())
    features = _whole_floes(path, features._replace(polygons=polygons), notes)
    polygons = np.array(features.polygons, dtype=object)
    return Scene(polygons, _names(features), crs, date, pixel, notes)


def read_outlines(name: str, crs: str | None) -> Outlines:
    """The shapes in a scene, without their places."""
    scene = read_scene(name, crs=crs, plain=crs is None)
    return Outlines(simplified(scene.polygons, scene.pixel))


def start_from_scene(
    name: PathArg,
    scenario: ScenarioSource = None,
    start_time: Moment | None = None,
    margin: float = MARGIN,
) -> SceneStart:
    """A scene's floes in ``scenario``, with what that leaves out from the scene or of real ice.

    A box that is left out lies ``margin`` metres beyond the floes.
    """
    draft = ScenarioDraft.of(scenario)
    crs = plane_of(draft)
    scene = read_scene(name, start_time, crs, plain=draft.dimensions == 2 and crs is None)
    polygons = simplified(scene.polygons, scene.pixel)
    position = shapely.get_coordinates(shapely.centroid(polygons))
    outlines = Outlines(polygons)
    sizes = {"outlines": outlines, "radius": tuple(np.sqrt(outlines.areas / np.pi).tolist())}
    notes = [*scene.notes, _summary(scene, outlines)]
    if unused := sorted(draft.values.keys() & {"radius", "radius_range", "shape", "concentration"}):
        notes.append(f"The scene gives the floes, so {' and '.join(unused)} had no effect.")

    if scene.crs is None:
        found: Any = ScenarioDraft.of(draft, sizes | _own_box(draft, scene)).build()
        time = 0.0
        if scene.date is not None and found.start_date is not None:
            time = (utc(scene.date) - utc(found.start_date)).total_seconds()
    else:
        frame = Trajectory(np.zeros(1), position[None, None], start_date=scene.date, crs=scene.crs)
        margin += outlines.bounding_radii.max()
        frame = match_geographic(frame, ScenarioDraft.of(draft, sizes), margin=margin, **sizes)
        found, time = frame.scenario, float(frame.time[0])
    spin, angle = np.zeros((2, len(position)))
    state = State(position, np.zeros_like(position), spin, angle, np.array(time))
    found.warn_if_on_land(position, scene.names)
    return SceneStart(found, found.check_start(found.at_rest(state)), scene.names, notes)


def _summary(scene: Scene, outlines: Outlines) -> str:
    area = outlines.areas.sum()
    size = f"{area:.6g}" if scene.crs is None else f"{area / 1e6:,.{0 if area > 1e8 else 3}f} km²"
    return (
        f"The scene has {len(outlines):,} floes with an area of {size}. Their outlines were "
        f"simplified to {len(outlines.vertices) / len(outlines):.0f} vertices on average."
    )


def _own_box(draft: ScenarioDraft, scene: Scene) -> dict[str, Any]:
    """What a scenario off the globe leaves out: the date, and a box with room to drift."""
    settings: dict[str, Any] = {} if "start_date" in draft.values else {"start_date": scene.date}
    if draft.values.keys().isdisjoint(("length", "width", "origin")):
        low, high = shapely.total_bounds(scene.polygons).reshape(2, 2)
        room = (high - low).max() / 2
        length, width = (high - low + 2 * room).tolist()
        settings |= {"origin": tuple((low - room).tolist()), "length": length, "width": width}
    return settings


def _one_moment(
    path: Path, features: VectorFeatures, given: Moment | None, notes: list[str]
) -> tuple[VectorFeatures, str | None]:
    """The features of one run and one moment, and its date."""
    stamps = [first_of(own, _DATE_KEYS) for own in features.properties]
    dates = {stamp: _date_in(stamp) for stamp in set(stamps)}
    moments: list[Any] = [dates[stamp] for stamp in stamps]
    if not any(moments):
        # Our own frames off the calendar have a number for their time.
        moments = [own.get("time") for own in features.properties]
        moments = [time if isinstance(time, int | float) else None for time in moments]
    known = sorted({moment for moment in moments if moment is not None})
    if not known and (stamp := next(filter(None, stamps), None)):
        text = f"{path}: the date {stamp!r:.40} is not used. Write it as 2024-03-01T06:00."
        warn(text)
    chosen = known[-1] if known else None
    if len(known) > 1:
        chosen, given = chosen if given is None else _among(path, known, given), None
        notes.append(f"{path.name} holds {len(known):,} moments, of which {chosen} is taken.")
    runs = [own.get("run") for own in features.properties]
    taken = [
        when in (chosen, None) and run == runs[0] for when, run in zip(moments, runs, strict=True)
    ]
    stated = (
        first_of(features.common, _DATE_KEYS),
        path.name,
        first_of(features.common, _SAVED_KEYS),
    )
    own = (
        chosen if isinstance(chosen, datetime) else next(filter(None, map(_date_in, stated)), None)
    )
    date = own if given is None else _agreed(path, own, given)
    return _select(features, taken), None if date is None else date.isoformat()


def _agreed(path: Path, own: datetime | None, given: Moment) -> datetime:
    """The file's own date comes first, but ``given`` may add the time of day."""
    if (asked := _date_in(str(given))) is None:
        raise FloeError(
            f"start_time cannot be {given!r:.60}. Write a date as 2024-03-01 or 2024-03-01T06:00."
        )
    if own is None or own == _midnight(asked):
        return asked
    if asked not in (own, _midnight(own)):
        text = f"{path} is dated {own}, so start_time has no effect. It dates a file that has none."
        warn(text)
    return own


def _midnight(moment: datetime) -> datetime:
    return datetime(moment.year, moment.month, moment.day)


def _among(path: Path, known: list[Any], given: Moment) -> Any:
    """The moment that was asked for. A day stands for its first."""
    for moment in known:
        if isinstance(moment, datetime):
            if _date_in(str(given)) in (moment, _midnight(moment)):
                return moment
        else:
            with suppress(ValueError):
                if np.isclose(float(str(given)), moment, rtol=1e-9, atol=0):
                    return moment
    raise FloeError(
        f"{path} has no floes at {given}. Give one of its moments, from {known[0]} to {known[-1]}."
    )


def _date_in(text: str | None) -> datetime | None:
    """A date that is the text or stands in it: 2009-04-03, 20090403T1230, or MODIS's A2009093."""
    if text is None:
        return None
    with suppress(ValueError):
        return utc(text)
    for found in _DATE.finditer(text):
        year, _, *rest = found.groups("0")
        # What follows the day may be a number of another kind.
        for parts in (rest, rest[:2]):
            with suppress(ValueError):
                return datetime(int(year), *map(int, parts))  # type: ignore[arg-type]
    for found in _DAY_OF_YEAR.finditer(text):
        since, day, hour, minute = map(int, found.groups("0"))
        if 1 <= day <= 366 and hour < 24:
            return datetime(since, 1, 1) + timedelta(day - 1, hours=hour, minutes=minute)
    return None


def _in_plane(
    path: Path, features: VectorFeatures, crs: str | None, plain: bool, is_mask: bool
) -> tuple[Any, str | None]:
    """The polygons in metres, and their plane."""
    import pyproj

    polygons, source = np.array(features.polygons, dtype=object), features.crs
    if source is None:
        has_no_map = features.common.get("crs", "") is None
        in_degrees = features.fits_degrees and not is_mask and not has_no_map
        if (
            crs is None
            and not is_mask
            and (has_no_map or plain)
            and not (in_degrees and _is_too_small_for_plain(polygons))
        ):
            return polygons, None
        if not in_degrees and crs is None:
            raise FloeError(
                f"{path} has no place on Earth: it names no projection"
                + ("" if is_mask else ", and its coordinates are not longitude and latitude")
                + ". Give its projection as crs, such as --crs EPSG:3413."
            )
        source = "EPSG:4326" if in_degrees else crs
    system = pyproj.CRS.from_user_input(source)
    if system.geodetic_crs is None:
        raise FloeError(f"{path} has no place on Earth: its map is a local one. Give it a crs.")
    points = shapely.get_coordinates(polygons)
    sample = points[:: max(1, len(points) // 500)]
    if crs is None:
        crs = source
        scales = projection_of(str(source)).scale_range(sample) if is_in_metres(system) else np.inf
        if not np.abs(np.subtract(scales, 1)).max() < STRETCHED:
            lon, lat = transform_between(system, "EPSG:4326")(*sample.T)
            crs = suited_crs(lon, lat) if np.isfinite(lon + lat).all() else "EPSG:3413"
    if crs != source:
        polygons = transformed(polygons, transform_between(system, crs))
    if not (np.abs(shapely.get_coordinates(polygons)) < 5e7).all():
        raise FloeError(f"{path} has no place on Earth: it lies off its map. Check its projection.")
    return polygons, crs


def _is_too_small_for_plain(polygons: Any) -> bool:
    """Whether these are floes in degrees: far from the equator, and tiny beside that distance."""
    _, south, _, north = shapely.total_bounds(polygons)
    return bool(min(abs(south), abs(north)) > 40 and south * north > 0) and bool(
        np.median(shapely.area(polygons)) < 0.25
    )


def _whole_floes(path: Path, features: VectorFeatures, notes: list[str]) -> VectorFeatures:
    """Simple polygons, of which none is a sliver or lies mostly on another."""
    by_feature = defaultdict(list)
    for polygon, own in zip(features.polygons, features.properties, strict=True):
        by_feature[id(own)].append((polygon, own))
    polygons, properties, crossed, holed = [], [], 0, 0
    for group in by_feature.values():
        rings = [Polygon(polygon.exterior) for polygon, _ in group]
        holed += any(polygon.interiors for polygon, _ in group)
        crossed += not all(ring.is_valid for ring in rings)
        parts = [part for ring in rings for part in mended(ring)]
        if len(parts) > 1:
            # The halves of a floe that was cut at the date line meet only to within rounding.
            weld = 1e-6 * np.sqrt(sum(part.area for part in parts))
            joined = shapely.union_all(shapely.buffer(parts, weld, join_style="mitre"))
            parts = polygons_in(joined.buffer(-2 * weld, join_style="mitre"))
        polygons += [Polygon(part.exterior) for part in parts] or [Polygon()]
        properties += [group[0][1]] * max(len(parts), 1)
    if crossed:
        notes.append(f"Repaired {counted(crossed, 'self-intersecting outline')}.")
    if holed:
        notes.append(f"Filled the holes in {counted(holed, 'floe')}.")

    features = features._replace(polygons=polygons, properties=properties)
    shapes = np.array(polygons)
    thickness = 2 * shapely.area(shapes) / np.maximum(shapely.length(shapes), 1e-300)
    thick = thickness > _SLIVER * np.median(thickness)
    features = _kept(path, features, thick, f"under {_SLIVER:.1%} of the median width", notes)

    shapes = shapes[thick]
    hidden = np.unique(covered(shapes)[0])
    if len(hidden):
        notes.append(f"Dropped {counted(len(hidden), 'floe')} lying mostly inside a larger one.")
    return _select(features, ~np.isin(np.arange(len(shapes)), hidden))


def _kept(
    path: Path, features: VectorFeatures, keep: Any, rule: str, notes: list[str]
) -> VectorFeatures:
    """The features that are large enough, with a word on the others."""
    if not keep.any():
        raise FloeError(f"Every floe in {path} is too small: {rule}. Give a finer scene.")
    if not keep.all():
        area = shapely.area(features.polygons)
        share = area[~keep].sum() / area.sum()
        text = (
            f"Dropped {counted(np.sum(~keep), 'floe')} as too small ({rule}), which held "
            f"{100 * share:.2g}% of the ice."
        )
        if share > 0.1:
            warn(f"{path}: {text} Give a finer scene.")
        else:
            notes.append(text)
    return _select(features, keep)


def _select(features: VectorFeatures, keep: Any) -> VectorFeatures:
    return features._replace(
        polygons=list(compress(features.polygons, keep)),
        properties=list(compress(features.properties, keep)),
    )


def _names(features: VectorFeatures) -> tuple[str, ...] | None:
    labels = [first_of(own, _ID_KEYS) for own in features.properties]
    if not any(labels):
        return None
    seen, names = Counter[str](), dict[str, None]()
    for number, label in enumerate(labels):
        name = label = label or f"floe {number}"
        while name in names:
            seen[label] += 1
            name = f"{label}.{seen[label] + 1}"
        names[name] = None
    return tuple(names)
