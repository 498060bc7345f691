"""Geographic tracks from one map projection to another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.ocean.projection import projection_of, turned
from floe_env.physics.trajectory import FLOE_FIELDS, Sightings, Trajectory
from floe_env.runtime.arrays import Array


def crs_text(given: Any) -> str | None:
    """A projection as text, from a text, an EPSG number or a pyproj object."""
    if given is None:
        return None
    text = str(given).strip()
    return projection_of(f"EPSG:{text}" if text.isdecimal() else text).crs


def with_place(tracks: Trajectory) -> Trajectory:
    """``tracks`` with the ``crs`` and ``start_date`` of their scenario, where they state none."""
    if tracks.crs is not None and tracks.start_date is not None:
        return tracks
    if tracks.scenario is None or not tracks.scenario.geographic:
        return tracks
    settings = dict(tracks.scenario)
    start_date = tracks.start_date or settings.get("start_date")
    return tracks.relabelled(crs=tracks.crs or settings["crs"], start_date=start_date)


def in_plane(tracks: Trajectory, crs: str | None) -> Trajectory:
    """``tracks`` in the plane ``crs``. Those that name no plane are in it already."""
    if crs is None or crs == tracks.crs:
        return tracks
    if tracks.dimensions == 1:
        raise FloeError("Geographic tracks need two coordinates. Add a column y, or lon and lat.")
    if (tracks := with_place(tracks)).crs in (None, crs):
        return tracks.relabelled(crs=crs)
    # A scenario's box and flows belong to its own plane.
    labels: dict[str, Any] = tracks.labels() | {"crs": crs, "scenario": None}
    if not tracks.sparse:
        return replace(tracks, **_moved(tracks.dense_arrays(), str(tracks.crs), crs), **labels)
    rows = tracks.sightings()
    moved = _moved(
        rows.columns(), str(tracks.crs), crs, filled_positions(rows.time, rows.floe, rows.position)
    )
    return Trajectory.of_sightings(Sightings(**moved), tracks.n_floes, **labels)


def filled_positions(time: Array, floe: Any, position: Array) -> Array:
    """``position``, where a row without one takes its floe's last, or else its first."""
    seen = np.isfinite(position[:, 0]) & np.isfinite(position[:, 1])
    if seen.all():
        return position
    order = np.lexsort((time, floe))
    place = np.where(seen[order], np.arange(len(order)), np.nan)
    before = np.nan_to_num(np.fmax.accumulate(place)).astype(np.intp)
    after = np.nan_to_num(np.fmin.accumulate(place[::-1])[::-1]).astype(np.intp)
    filled = np.full_like(position, np.nan)
    for other in (order[after], order[before]):
        usable = seen[other] & (floe[other] == floe[order])
        filled[order[usable]] = position[other[usable]]
    return filled


def turned_spread(spread: Array, angle: Array) -> Array:
    """Standard deviations along turned axes, of errors that were independent along the old."""
    share = np.sin(angle)[..., None] ** 2
    return np.sqrt(spread**2 + share * (spread[..., ::-1] ** 2 - spread**2))


def _moved(
    fields: dict[str, Any], old: str, new: str, where: Array | None = None
) -> dict[str, Any]:
    source, target = projection_of(old), projection_of(new)
    where = fields["position"] if where is None else where
    there = target.to_plane(*source.to_degrees(where))
    angle = target.bearing(there) - source.bearing(where)
    moved = fields | {"position": np.where(np.isnan(fields["position"]), np.nan, there)}
    stretch = (target.scale(there) / source.scale(where))[..., None]
    turners = {
        "vector": lambda values: turned(values, angle),
        "motion": lambda values: turned(values, angle) * stretch,
        "spread": lambda values: turned_spread(values, angle) * stretch,
        "angle": lambda values: values + angle,
    }
    for name in fields.keys() & FLOE_FIELDS.keys():
        if (kind := FLOE_FIELDS[name].turns) is not None:
            moved[name] = turners[kind](fields[name])
    return moved
