"""From geographic records in degrees, east and north, to metres along a plane's axes."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from floe_env.files.period import utc
from floe_env.files.reprojection import stand_ins, turned, turned_spread
from floe_env.files.tables.columns import TableOptions, option
from floe_env.files.tables.records import FEW, Records
from floe_env.ocean.projection import Projection, projection_of, suited_crs
from floe_env.physics.state import Array

Mask = NDArray[np.bool_]

# Where receivers say that they are when they have no fix.
_NOWHERE = ((0.0, 0.0), (-180.0, -90.0))
_SENTINEL = re.compile(r"-?(99+(\.9*0*)?|32767\.0|32768\.0|.*e\+\d+|\d{9,}\..*)")
# No ice drifts at this many metres a second.
_FASTEST = 5.0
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
    if not records.named:
        _warn_if_several(records, position)
    _put(values, position, "x", "y")
    _turn(values, records, projection, position, plain)
    start = records.start_date and utc(records.start_date).isoformat()
    return replace(records, values=values, crs=crs, start_date=start)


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
        source.warn(f"{problem}. Dropped {wrong.sum():,} such row(s).", records.rows[first])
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
            f"Dropped {marked.sum():,} row(s) whose position marks a missing fix, such as "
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


def _warn_if_several(records: Records, position: Array) -> None:
    """Floes whose column of names is not understood make one track that leaps to and fro."""
    order = np.lexsort((records.time, records.floe, records.run))
    order = order[np.isfinite(position[order, 0])]
    elapsed, moved = np.diff(records.time[order]), np.hypot(*np.diff(position[order], axis=0).T)
    leaps = (elapsed > 0) & (moved > 1000 + _FASTEST * elapsed)
    if leaps.sum() > max(1, 0.1 * len(leaps)):
        records.source.warn(
            f"no column names the floe, and {leaps.sum():,} steps are too fast for one. If these "
            f"are several floes, name their column with {option('columns', 'floe=NAME')}."
        )


def _turn(
    values: dict[str, Array], records: Records, projection: Projection, position: Array, plain: bool
) -> None:
    """Put what runs east and north along the plane's axes, unless it is ``plain`` x and y."""
    if values.keys() <= {"x", "y", "radius"}:
        return
    floe = records.run * len(records.names) + records.floe
    east = projection.bearing(stand_ins(records.time, floe, position))
    if not plain:
        for pair in (("wind_x", "wind_y"), ("vx", "vy")):
            if set(pair) <= values.keys():
                _put(values, turned(_pair(values, *pair), east), *pair)
        if "y_spread" in values:
            spread = _pair(values, "x_spread", "y_spread")
            _put(values, turned_spread(spread, east), "x_spread", "y_spread")
    if "lat_spread" in values:
        spread = _pair(values, "lon_spread", "lat_spread")
        _put(values, turned_spread(spread, east), "x_spread", "y_spread")
    if "wind_east" in values:
        _put(values, turned(_pair(values, "wind_east", "wind_north"), east), "wind_x", "wind_y")
    speed = values.pop("wind_speed", None)
    for role, sign in (("wind_to", 1), ("wind_from", -1)):
        if role in values and speed is not None:
            northward = np.stack([0 * speed, sign * speed], axis=-1)
            wind = turned(northward, east - np.radians(values.pop(role)))
            _put(values, wind, "wind_x", "wind_y")
