"""Detections to be linked, from the rows of tables or the floes of masks, and their table."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from floe_env.errors import FloeError
from floe_env.files import checks
from floe_env.files.period import Period, utc
from floe_env.files.plain_csv import protect
from floe_env.files.reprojection import crs_text, in_plane
from floe_env.files.scenes import is_scene, read_scene
from floe_env.files.tables import sources
from floe_env.files.tables.cells import (
    RawTable,
    TrackSource,
    distinct,
    holds_numbers,
    is_missing,
    is_number,
    read_numbers,
)
from floe_env.files.tables.columns import (
    TableOptions,
    find_roles,
    fold,
    option,
    role_of,
    tidy,
    unit_of,
)
from floe_env.files.tables.dates import text_of
from floe_env.files.tables.placing import in_metres
from floe_env.files.tables.records import Records, check_entries, join_records
from floe_env.ocean.projection import projection_of
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.arrays import Array, Complex
from floe_env.runtime.atomic import PathArg, atomic_path

# The columns that linking writes. In a table that is linked again, they give way to the new.
OWN_COLUMNS = ("floe", "given_floe", "link_probability")
# Descriptors that are invariant under rotation, and the power of length in each.
_MEASURES = {
    r"(convex|filled)?(hull)?area(convex|filled)?": 2,
    r"radius|diameter(area)?|perimeter|circumference|length|width|(max|min)?(feret|caliper)\w*": 1,
    r"(semi)?(axis)?(major|minor)(axis)?(length)?": 1,
    r"solidity|convexity|eccentricity|circularity|roundness|compactness|aspect(ratio)?": 0,
}
_MOST_NOTES = 4
_HARMONICS, _FOR_MATCHING, _OUTLINE_POINTS = 12, 6, 256


@dataclass(frozen=True, eq=False)
class Detections:
    """One entry for each row, in the order given.

    Attributes:
        table: The rows as they were written, less their ids.
        position: (rows, 2) in the plane ``crs``. NaN where a row has none.
        given: The id that each row came with, or "".
        keep_given: Whether those ids are to be kept whole.
        shape: Descriptors of size and shape by name, on comparable scales: sizes are the
            logarithms of lengths. NaN where not known.
        harmonics: (rows, 12) where outlines are known: see ``_harmonics``.
        blur: Where those are known, the size of a mask's pixel over the floe's radius.
    """

    table: pd.DataFrame
    time: Array
    position: Array
    given: Any
    keep_given: bool
    shape: pd.DataFrame
    start_date: str | None
    crs: str
    notes: list[str]
    radius: Array | None
    harmonics: Complex | None = None
    blur: Array | None = None


def read_detections(source: Any, reading: Mapping[str, Any]) -> Detections:
    """From what ``read_tracks`` takes, or from masks or outlines. ``reading`` are its options."""
    crs = crs_text(reading.get("crs"))
    options = TableOptions.of(reading, crs=crs, detections=True)
    if isinstance(source, Trajectory):
        source = _frame_of(in_plane(source, crs))
    if not (paths := sources.paths_in(source)):
        return _from_tables([sources.parse_object(source, options)], options)
    if not any(scenes := [is_scene(path) for path in paths]):
        parts = [sources.parse_file(path, TrackSource(str(path)), options) for path in paths]
        return _from_tables(parts, options)
    if not all(scenes):
        raise FloeError("Some of the files are masks or outlines, and some tables. Give one kind.")
    for name in sorted(reading.keys() - {"crs", "since", "until", "columns"}):
        raise FloeError(f"{name} is for tables, and has no effect on masks. Leave it out.")
    return _from_scenes(paths, crs, options.period)


def _frame_of(tracks: Trajectory) -> pd.DataFrame:
    if tracks.crs is None or tracks.n_runs > 1:
        raise FloeError("Linking needs one run of geographic tracks. Give such, or a crs.")
    rows, names = tracks.sightings(), np.array(tracks.names or range(tracks.n_floes))
    when: dict[str, Any] = {"time (s)": rows.time}
    if tracks.start_date is not None:
        when = {"date": utc(tracks.start_date) + pd.to_timedelta(rows.time.round(6), "s")}
    lon, lat = projection_of(tracks.crs).to_degrees(rows.position)
    sizes = {} if rows.radius is None else {"radius_m": rows.radius}
    return pd.DataFrame(when | {"floe": names[rows.floe], "lon": lon, "lat": lat} | sizes)


def _from_tables(parts: Sequence[Any], options: TableOptions) -> Detections:
    placed, frames, shapes, given, count = [], [], [], [], 0
    for part in parts:
        if not isinstance(part, Records) or part.table is None or len(part.run_names) > 1:
            raise FloeError("Linking needs a table of one run, with a row for each detection.")
        table, values = part.table, part.values
        if "lon" not in values and ("y" not in values or not (part.crs or options.crs)):
            raise part.source.error(
                "linking needs longitudes and latitudes, or x and y in metres with their "
                f"projection, as in {option('crs', 'EPSG:3413')}."
            )
        where = {
            role: values[role] for role in ("lon", "lat", "x", "y", "radius") if role in values
        }
        entries = np.arange(count, count := count + len(part.rows), dtype=float)
        placed.append(replace(part, values=where | {"entry": entries}, requests=True))
        column = _id_column(table, options)
        given.append(_ids(table, column, options))
        frames.append(_as_written(table, column))
        shapes.append(_measures(table, options))
    notes = list(dict.fromkeys(note for part in parts for note in part.source.notes))
    source = parts[0].source if len(parts) == 1 else TrackSource(f"{len(parts)} files")
    check_entries(source, count, max(frame.shape[1] for frame in frames))
    source.notes = [note for note in notes if not note.startswith("Took no sizes")]
    records = join_records(placed, source).during(options.period)
    kept = records.values["entry"].astype(np.intp)
    fixes = in_metres(records, options)
    at = np.searchsorted(kept, fixes.values["entry"])
    time, position = np.full(len(kept), np.nan), np.full((len(kept), 2), np.nan)
    time[at], position[at] = fixes.time, np.column_stack([fixes.values[axis] for axis in "xy"])

    radius = np.full(len(kept), np.nan) if "radius" in fixes.values else None
    if radius is not None:
        radius[at] = fixes.values["radius"]

    frame, shape = (pd.concat(each, ignore_index=True).iloc[kept] for each in (frames, shapes))
    ids, keep = np.concatenate(given)[kept], options.columns.get("floe") != ()
    labelled = (ids != "") & keep
    tracks = checks.Fixes.of(time[labelled], pd.factorize(ids[labelled])[0], position[labelled])
    if len(tracks.row) and not checks.are_tracks(tracks):
        sign = checks.unlike_ice(tracks) or "they repeat at one time"
        source.warn(
            f"the ids do not follow floes: {sign}. "
            'They are kept whole all the same. To set them aside, give --columns "floe=".'
        )
    frame = frame.reset_index(drop=True)
    where_and_when = fixes.start_date, str(fixes.crs)
    return Detections(
        frame, time, position, ids, keep, shape, *where_and_when, source.notes, radius
    )


def _id_column(table: RawTable, options: TableOptions) -> int | None:
    """The column of ids, even where the user sets them aside."""
    others = {role: names for role, names in options.columns.items() if names or role != "floe"}
    roles = find_roles(table.header, replace(options, columns=others))
    return next(iter(roles.get("floe") or roles.get("platform", [])), None)


def _ids(table: RawTable, column: int | None, options: TableOptions) -> Any:
    if column is None:
        name = Path(table.source.label).stem if options.floe_per_file else ""
        return np.full(len(table.rows), name, dtype=object)
    codes, cells = distinct(table.columns[column])
    return np.array(["" if is_missing(cell) else tidy(cell) for cell in cells], dtype=object)[codes]


def _as_written(table: RawTable, ids: int | None) -> pd.DataFrame:
    """The cells, under names that differ and that hold any unit which stood apart."""
    columns: dict[str, Any] = {}
    for column, name in enumerate(table.header):
        if column != ids and fold(name) not in OWN_COLUMNS:
            if column in table.units and unit_of(name) is None:
                name = f"{name} ({table.units[column].strip('()[]')})"
            while name in columns:
                name += " "
            columns[name] = table.columns[column]
    return pd.DataFrame(columns)


def _measures(table: RawTable, options: TableOptions) -> pd.DataFrame:
    powers = {}
    chosen = {
        columns[0]: role
        for role, columns in find_roles(table.header, options).items()
        if role in ("area", "radius", "diameter")
    }
    for column, name in enumerate(table.header):
        bare = re.sub(r"[(\[].*|[\W_](k?m\^?2?|px|pix(els?)?|sq.*)$", "", fold(name))
        letters = re.sub(r"floe|equivalent|equiv|mean|[\W_]", "", chosen.get(column, bare))
        left_out = options.columns.get(role_of(name) or "") == ()
        for pattern, power in _MEASURES.items():
            if re.fullmatch(pattern, letters) and not left_out:
                powers[column] = power
    powers = {c: power for c, power in powers.items() if holds_numbers(table.columns[c])}
    measures = {}
    for column, values in read_numbers(table, powers, options.decimal).items():
        values = np.where(values > 0, values, np.nan)
        measures[table.header[column]] = (
            np.log(values) / powers[column] if powers[column] else values
        )
    return pd.DataFrame(measures, index=range(len(table.rows)))


def _from_scenes(paths: list[Path], crs: str | None, period: Period) -> Detections:
    import shapely

    scenes = []
    for path in paths:
        scenes.append(scene := read_scene(path, crs=crs))
        if scene.date is None or scene.crs is None:
            raise FloeError(
                f"{path} has no date. Put one in its name, as in floes_2024-03-01T1230.tif."
                if scene.date is None
                else f"{path} has no place on Earth. Give its projection, as --crs EPSG:3413."
            )
        crs = scene.crs
    dates = [utc(str(scene.date)) for scene in scenes]
    times = np.array([(date - min(dates)).total_seconds() for date in dates])
    start = min(dates).isoformat()
    taken = np.flatnonzero(period.holds(times, start))
    polygons = np.concatenate([scenes[k].polygons for k in taken])
    which = np.repeat(taken, [len(scenes[k].polygons) for k in taken])
    labels = [scenes[k].names or [""] * len(scenes[k].polygons) for k in taken]

    position, area = shapely.get_coordinates(shapely.centroid(polygons)), shapely.area(polygons)
    projection, harmonics = projection_of(str(crs)), _harmonics(polygons, position)
    lon, lat = projection.to_degrees(position)
    table = pd.DataFrame(
        {
            "date": np.array([f"{date.isoformat()}Z" for date in dates])[which],
            "lon": lon.round(7),
            "lat": lat.round(7),
            "area_km2": (area / np.prod(projection.scale_range(position), axis=0) / 1e6).round(6),
            "scene": np.array([path.name for path in paths])[which],
        }
    )
    shape = {f"harmonic {k}": np.abs(harmonics[:, k - 1]) for k in range(2, _FOR_MATCHING + 1)}
    measures = pd.DataFrame({"area": np.log(area) / 2} | shape)
    notes = [f"{paths[k].name}: {note}" for k in taken for note in scenes[k].notes]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"The later files have {len(notes) - _MOST_NOTES} more such notes."]
    if len(set(times[taken])) < len(taken):
        notes.append("Files of one date count as one image. Put the time of day in their names.")
    ids = np.array([name for names in labels for name in names], dtype=object)
    radius = np.sqrt(area / np.pi)
    outlines = radius, harmonics, np.array([scene.pixel for scene in scenes])[which] / radius
    return Detections(
        table, times[which], position, ids, False, measures, start, str(crs), notes, *outlines
    )


def _harmonics(polygons: Any, centres: Array) -> Complex:
    """c_k = ∫ exp(ikθ) dA / A about each centroid, for k from 1. A turn by φ adds kφ to its phase.

    The integral runs along the outline, as ½∮ r² exp(ikθ) dθ, so a floe may be concave.
    """
    import shapely

    rings = shapely.get_exterior_ring(polygons)
    fine = shapely.segmentize(rings, shapely.length(rings) / _OUTLINE_POINTS)
    points, owner = shapely.get_coordinates(fine, return_index=True)
    z = (points - centres[owner]) @ [1, 1j]
    swept = np.where(np.diff(owner) == 0, (z[:-1].conj() * z[1:]).imag, 0.0)
    direction, starts = (
        np.exp(1j * np.angle(z[:-1] + z[1:])),
        np.unique(owner, return_index=True)[1],
    )
    sums = [np.add.reduceat(swept * direction**k, starts) for k in range(_HARMONICS + 1)]
    return np.column_stack(sums[1:]) / sums[0][:, None]


def write_table(path: PathArg, table: pd.DataFrame) -> None:
    """A CSV of any cells. Text that a spreadsheet would run gets an apostrophe."""

    def texts(column: pd.Series) -> Any:
        codes, cells = distinct(column.to_numpy(object))
        written = [cell if isinstance(cell, str) else text_of(cell) for cell in cells]
        safe = [text if is_number(text) else protect(text) for text in written]
        return np.array(safe, dtype=object)[codes]

    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(protect(name.rstrip()) for name in table.columns)
        writer.writerows(zip(*(texts(column) for _, column in table.items()), strict=True))
