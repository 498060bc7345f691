"""Projecting records from degrees to metres in a plane, and their quality control."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from floe_env.files import checks
from floe_env.files.period import time_text, utc
from floe_env.files.reprojection import filled_positions, turned_spread
from floe_env.files.tables.columns import TableOptions, listed, option
from floe_env.files.tables.records import FEW, Records
from floe_env.ocean.projection import Projection, projection_of, suited_crs, turned
from floe_env.report import counted
from floe_env.runtime.arrays import Array, Mask

# Where receivers say that they are when they have no fix.
_NOWHERE = ((0.0, 0.0), (-180.0, -90.0))
_SENTINEL = re.compile(r"-?(99+(\.9*0*)?|32767\.0|32768\.0|.*e\+\d+|\d{9,}\..*)")
# At this many metres from its centre, a stereographic plane stretches lengths by a tenth.
_FAR = 4e6


def in_metres(records: Records, options: TableOptions) -> Records:
    """Records with x, y and ``crs`` if they are geographic. Others stay as they are."""
    if "lon" in records.values:
        records = _fixes(records)
        lon, lat = records.values["lon"], records.values["lat"]
        crs = records.crs or options.crs or suited_crs(lon, lat)
    elif "y" in records.values and (records.crs or options.crs):
        blank = np.isnan(records.values["x"]) | np.isnan(records.values["y"])
        records = records if records.requests or blank.all() else records.select(~blank)
        crs = str(records.crs or options.crs)
    else:
        return records
    values, projection = dict(records.values), projection_of(crs)
    plain = "lon" not in values or (records.crs is not None and "x" in values)
    position = _pair(values, "x", "y") if plain else np.full((len(records.rows), 2), np.nan)
    if "lon" in values:
        position = _projected(records, projection, _pair(values, "lon", "lat"), position)
        if records.crs is None and options.crs is None:
            _warn_if_stretched(records, position)
    position[np.isnan(position).any(axis=1)] = np.nan
    _put(values, position, "x", "y")
    _turn(values, records, projection, position, plain)
    start = records.start_date and utc(records.start_date).isoformat()
    return replace(records, values=values, crs=crs, start_date=start)


def quality_controlled(records: Records) -> Records:
    """Projected records without the misdated fixes. Other faults get a note or a warning."""
    source = records.source
    if records.crs is None:
        if len(strays := checks.stray_times(np.sort(pd.unique(records.time)))):
            source.warn(
                f"the time {time_text(strays[0], records.start_date)} lies far from all others. "
                "Correct it, or leave it out with --from or --until.",
                records.rows[(records.time == strays[0]).argmax()],
            )
        return records
    position = np.column_stack([records.values["x"], records.values["y"]])
    fixes = checks.Fixes.of(records.time, records.run * len(records.names) + records.floe, position)
    if not len(fixes.row):
        return records

    def listing(found: Mask) -> str:
        rows = np.sort(records.rows[fixes.row[found]])
        return f"{source.row_word} {listed(rows.tolist())}"

    if (aside := checks.years_apart(fixes)).any():
        date = time_text(fixes.time[aside][0], records.start_date)
        source.warn(
            f"set aside {counted(aside.sum(), 'fix')} dated years from the others, such as {date}: "
            f"{listing(aside)}. A GPS week rollover puts a date 1,024 weeks off. Correct the dates "
            "to use them."
        )
    elif (aside := checks.misdated(fixes)).any():
        source.notes.append(
            f"Set aside {counted(aside.sum(), 'fix')} whose date seems wrong: {listing(aside)}. "
            "The position is on the track, but the date is far from the others."
        )
    kept = np.ones(len(position), dtype=bool)
    kept[fixes.row[aside]] = False
    fixes = fixes.select(~aside)
    outliers = checks.off_track(fixes)
    few = outliers.sum() <= max(4, 5 * FEW * len(outliers))
    if sign := checks.unlike_ice(fixes.select(~outliers) if few else fixes):
        source.warn(
            f"{'' if records.named else 'no column names the floe, and '}{sign}. Check the dates, "
            f"and name the column of floes with {option('columns', 'floe=NAME')}. If no id follows "
            'a floe, `floe link --columns "floe="` finds the tracks.'
        )
    elif outliers.any():
        source.notes.append(
            f"Found {counted(outliers.sum(), 'fix')} far off the track: {listing(outliers)}."
        )
    return records.select(kept)


def _pair(values: dict[str, Array], first: str, second: str) -> Array:
    return np.stack([values.pop(first), values.pop(second)], axis=-1)


def _put(values: dict[str, Array], pair: Array, first: str, second: str) -> None:
    """Files that were joined may each have had the quantity in a form of their own."""
    for name, new in zip((first, second), pair.T, strict=True):
        values[name] = np.where(np.isnan(new), values.get(name, np.nan), new)


def _fixes(records: Records) -> Records:
    """The records that hold a place on the globe, and the requests."""
    source, lon, lat = records.source, records.values["lon"], records.values["lat"]
    blank = np.isnan(lon) & np.isnan(lat)
    wrong_lon, wrong_lat = np.abs(lon) > 360, np.abs(lat) > 90
    marked = (np.isnan(lon) ^ np.isnan(lat)) | _marks(lon, wrong_lon) | _marks(lat, wrong_lat)
    wrong = (wrong_lon | wrong_lat) & ~marked
    if wrong.any():
        first = wrong.argmax()
        problem = f"longitude {lon[first]:g} and latitude {lat[first]:g} are not on the globe"
        if wrong.sum() > FEW * (~blank & ~marked).sum():
            raise source.error(
                f"{problem}. Give decimal degrees, or if the columns are swapped, name them with "
                f"{option('columns', 'lon=NAME,lat=NAME')}.",
                records.rows[first],
            )
        source.warn(f"{problem}. Dropped {counted(wrong.sum(), 'such row')}.", records.rows[first])
    for east, north in _NOWHERE:
        there = (lon == east) & (lat == north)
        others = lat[~(blank | marked | wrong | there)]
        if there.any() and len(others) and np.abs(others - north).min() > 5:
            marked |= there
    if (blank | marked | wrong).all():
        raise source.error("every position is missing. Fill in the positions.")
    if marked.any():
        first = marked.argmax()
        source.notes.append(
            f"Dropped {counted(marked.sum(), 'row')} with a fill value for the position, such as "
            f"({lon[first]:g}, {lat[first]:g}) in {source.row_word} {records.rows[first]}."
        )
    if not records.requests and blank.any():
        source.notes.append(f"Dropped {blank.sum():,} entries with no position.")
        marked |= blank
    return records.select(~(marked | wrong))


def _marks(values: Array, impossible: Mask) -> Mask:
    """Which impossible values are the likes of -999, that stand for a missing one."""
    found = np.unique(values[impossible])[:1000].tolist()
    marks = [value for value in found if _SENTINEL.fullmatch(repr(float(f"{value:.7g}")))]
    return np.isin(values, marks)


def _projected(records: Records, projection: Projection, degrees: Array, stated: Array) -> Array:
    """The degrees in the plane. Where the table's own x and y agree, they keep their digits."""
    position = projection.to_plane(*degrees.T)
    if (off := ~(np.abs(position) < 2e7).all(axis=1) & np.isfinite(degrees).all(axis=1)).any():
        lon, lat = degrees[off.argmax()]
        raise records.source.error(
            f"longitude {lon:g} and latitude {lat:g} are off the map of {projection.crs!r:.80}. "
            "Give tracks of one region, and a crs that suits it or none.",
            records.rows[off.argmax()],
        )
    return np.where(np.abs(position - stated) < 0.05, stated, position)


def _warn_if_stretched(records: Records, position: Array) -> None:
    far = np.hypot(*position.T) > _FAR
    if far.mean() > FEW:
        records.source.warn(
            f"{far.sum():,} positions are over {_FAR / 1000:,.0f} km from the middle of the "
            "tracks, where no plane keeps lengths. Give one region at a time."
        )


def _turn(
    values: dict[str, Array], records: Records, projection: Projection, position: Array, plain: bool
) -> None:
    """Put what runs east and north along the plane's axes, unless it is ``plain`` x and y."""
    if values.keys() <= {"x", "y", "radius"}:
        return
    floe = records.run * len(records.names) + records.floe
    where = filled_positions(records.time, floe, position)
    east, scale = projection.bearing(where), projection.scale(where)[:, None]
    if not plain:
        if "wind_y" in values:
            _put(values, turned(_pair(values, "wind_x", "wind_y"), east), "wind_x", "wind_y")
        if {"vx", "vy"} <= values.keys():
            _put(values, scale * turned(_pair(values, "vx", "vy"), east), "vx", "vy")
        if "x_spread" in values:
            values.setdefault("y_spread", values["x_spread"])
            spread = _pair(values, "x_spread", "y_spread")
            _put(values, scale * turned_spread(spread, east), "x_spread", "y_spread")
    if "lat_spread" in values:
        spread = _pair(values, "lon_spread", "lat_spread")
        _put(values, scale * turned_spread(spread, east), "x_spread", "y_spread")
    if "wind_east" in values:
        _put(values, turned(_pair(values, "wind_east", "wind_north"), east), "wind_x", "wind_y")
    speed = values.pop("wind_speed", None)
    for role, sign in (("wind_to", 1), ("wind_from", -1)):
        if role in values and speed is not None:
            northward = np.stack([0 * speed, sign * speed], axis=-1)
            wind = turned(northward, east - np.radians(values.pop(role)))
            _put(values, wind, "wind_x", "wind_y")
