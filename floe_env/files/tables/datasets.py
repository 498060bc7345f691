"""xarray objects and NetCDF files: ours as they are, and others by way of a table."""

from __future__ import annotations

import io
import json
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from floe_env.errors import FloeError
from floe_env.files import cf_trajectories, netcdf
from floe_env.files.fields import COLUMNS, FIELDS, check_shapes
from floe_env.files.period import utc
from floe_env.files.scenarios import load_scenario
from floe_env.files.tables import cf, headers
from floe_env.files.tables.frames import read_frame
from floe_env.files.tables.layout import read_sheet
from floe_env.files.tables.names import PLAIN_ROLES
from floe_env.files.tables.records import Records, check_entries
from floe_env.files.tables.sheet import Options, Source, option
from floe_env.files.tables.units import is_scaled, seconds
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits

_OUR_VERSIONS = {module.FORMAT: module.VERSION for module in (netcdf, cf_trajectories)}
_TAKE_A_PART = "Open it with xarray, and give read_tracks a selection."


def read_netcdf(
    file: Path | bytes, classic: bool, source: Source, options: Options
) -> Records | Trajectory:
    try:
        with xr.open_dataset(
            io.BytesIO(file) if isinstance(file, bytes) else file,
            engine="scipy" if classic else "h5netcdf",
            decode_times=False,
            decode_timedelta=False,
        ) as data:
            return read_dataset(data, source, options)
    except FloeError:
        raise
    except Exception as error:  # A damaged file fails in many ways, deep in HDF5 or SciPy.
        raise source.error(
            f"this NetCDF file is cut short or damaged ({error!s:.200}). Copy or write it again."
        ) from None


def read_dataset(data: Any, source: Source, options: Options) -> Records | Trajectory:
    if isinstance(data, xr.DataArray):
        named = headers.find_roles([str(data.name)], options)
        data = data.to_dataset(name=data.name if "x" in named else "position")
    if (kind := str(data.attrs.get("format"))) in _OUR_VERSIONS:
        if data.attrs.get("format_version", 1) > _OUR_VERSIONS[kind]:
            raise source.error("it is from a newer floe-env. Upgrade to read it.")
        if not options.columns and (tracks := _read_ours(data, source)) is not None:
            return tracks
        if kind == cf_trajectories.FORMAT:
            data = data.drop_vars(
                ["crs"] + ["trajectory"] * ("floe" in data), errors="ignore"
            ).assign(crs=data.attrs["crs"])
    data = cf.plain(data, source, options)
    frame = _long_frame(data, source, options)
    source.row_word = "flattened entry"
    sheet = read_frame(frame, source, options)
    for column, name in enumerate(sheet.header):
        if name in data.variables and "units" in data[name].attrs:
            sheet.units[column] = str(data[name].attrs["units"])
    return replace(read_sheet(sheet, options), requests=False, surely_tracks=True)


def _read_ours(data: Any, source: Source) -> Trajectory | None:
    """The tracks in our own layout, or ``None`` if it was changed by more than a selection."""
    if "time" not in data.variables or (time := _our_time(data, source)) is None:
        return None
    if data.attrs["format"] == cf_trajectories.FORMAT:
        return cf_trajectories.read_trajectories(data, time, source.label)
    if "position" not in data or not {"time", "floe"} <= set(data.position.dims) & set(data.coords):
        return None
    present = [name for name in FIELDS if name in data]
    size = 8 * sum(data[name].size for name in present)
    limits.check_size(f"Reading {source.label}", size, _TAKE_A_PART)
    data = data if "run" in data.dims else data.expand_dims("run")
    if not set(data.position.dims) <= set(netcdf.DIMENSIONS):
        return None
    data = data.transpose(*netcdf.DIMENSIONS, ..., missing_dims="ignore")
    floes = data.floe.values.tolist()
    numbered = floes == list(range(len(floes)))
    fields: dict[str, Any] = {name: np.asarray(data[name].values, float) for name in present}
    tracks = Trajectory(
        time,
        **fields,
        names=None if numbered else tuple(map(str, floes)),
        start_date=data.attrs.get("start_date"),
        attributes=json.loads(data.attrs.get("provenance", "{}")),
    )
    if source.notes:
        tracks.attributes["notes"] = source.notes
    try:
        check_shapes(tracks)
    except FloeError:
        return None
    if "scenario" not in data.attrs:
        return tracks
    scenario = load_scenario(json.loads(data.attrs["scenario"]))
    if scenario.floe_shape == tracks.position.shape[2:] and (numbered or isinstance(floes[0], str)):
        return replace(tracks, scenario=scenario)
    tracks.attributes["notes"] = source.notes
    source.notes.append("Did not use the stored scenario, which has other floes.")
    return tracks


def _our_time(data: Any, source: Source) -> Array | None:
    """Seconds from ``start_date``, in whatever units another program has saved them since."""
    time, stated = data["time"].values, str(data["time"].attrs.get("units", "s"))
    start = data.attrs.get("start_date")
    if start is None and data.attrs["format"] == cf_trajectories.FORMAT:
        start = cf_trajectories.NO_DATE
    unit, _, epoch = stated.partition(" since ")
    if time.dtype.kind == "m":
        return time / np.timedelta64(1, "s")
    if time.dtype.kind not in "fiuM" or (start is None and (epoch or time.dtype.kind == "M")):
        return None
    if time.dtype.kind == "M":
        return (time - np.datetime64(utc(start))) / np.timedelta64(1, "s")
    if (step := seconds(unit.lower())) is None:
        raise source.error(f"its times are in {stated!r:.60}, which is no known unit. Use seconds.")
    if step != 1:
        source.notes.append(f"Converted the times from {unit} to seconds.")
    shift = (pd.to_datetime(epoch, utc=True).tz_localize(None) - utc(start)) if epoch else None
    return time.astype(float) * step + (0.0 if shift is None else shift.total_seconds())


def _long_frame(data: Any, source: Source, options: Options) -> pd.DataFrame:
    """A Dataset in the long layout, with a column for each component of a vector."""
    names = list(map(str, data.variables))
    roles = headers.find_roles(names, options)
    known = {role: names[indices[0]] for role, indices in roles.items()}
    time = headers.time_column(roles)
    geographic = cf.in_degrees(data, known)
    lead = known.get("lon" if geographic and "x" not in known else "x")
    if time is None or (lead is None and len(data.dims) > 1):
        raise source.error(
            f"found no times and positions among {headers.listed(names)}. Name them with "
            f"{option('columns', 'time=NAME,x=NAME')}."
        )
    position = data[lead or names[time]]
    if geographic and position.dims != data[known.get("lat") or known["y"]].dims:
        raise source.error("this is a grid, and holds no tracks. Give it as a wind or a current.")
    for role, name in () if geographic or options.crs else known.items():
        if role in PLAIN_ROLES and is_scaled(unit := data[name].attrs.get("units")):
            source.warn(f"{name!r} is not converted from {unit}, so the scenario must use {unit}.")
    axes = [dim for dim in position.dims if _is_axis(data, position, dim, known, options)]
    if len(axes) == 1 and not geographic:
        data = _split_vectors(data, axes[0], known)
        position = data["x"]
    dims = set(position.dims)
    needed = {*known.values(), *dims} if geographic else set(data.variables)
    if others := [n for n in data.variables if n not in needed or not set(data[n].dims) <= dims]:
        data = data.drop_vars(others)
        if unused := [str(name) for name in others if name not in axes]:
            source.notes.append(f"Did not use the variable(s) {headers.listed(unused)}.")
    check_entries(source, prod(data.sizes.values()), len(data.variables) + len(dims))
    frame = data.to_dataframe().reset_index()
    if names[time] in frame and position.name in frame and data[names[time]].ndim > 1:
        # Tracks of unequal lengths are padded with entries that hold nothing.
        frame = frame[frame[names[time]].notna() | frame[position.name].notna()]
    if geographic and names[time] in frame and (undated := frame[names[time]].isna()).any():
        source.notes.append(f"Dropped {undated.sum():,} entries with no time.")
        frame = frame[~undated]
    nameless = [dim for dim in position.dims if not _role(dim, options)]
    across = [dim for dim in nameless if names[time] in data and dim not in data[names[time]].dims]
    if not across and position.ndim == 2 and len(nameless) == 2:
        across = nameless[:1]  # CF puts the trajectories first.
    if len(across) == 1 and "floe" not in headers.find_roles(list(map(str, frame)), options):
        frame = frame.rename(columns={across[0]: "floe"})
    # A dimension with no coordinate, such as "obs", would otherwise look like a column of data.
    if any(_role(name, options) in ("floe", "platform") for name in data.variables):
        nameless += [dim for dim in position.dims if _role(dim, options) == "floe"]
    return frame.drop(columns=[dim for dim in nameless if dim in frame and dim not in data.coords])


def _split_vectors(data: Any, axis: Any, known: dict[str, str]) -> Any:
    for field, (along_line,) in COLUMNS[1].items():
        name = known.get(along_line)
        if name is not None and axis in data[name].dims:
            vector, parts = data[name], enumerate(COLUMNS[2][field])
            split = {part: vector.isel({axis: index}, drop=True) for index, part in parts}
            data = data.drop_vars(name).assign(split)
    return data


def _role(name: object, options: Options) -> str | None:
    return next(iter(headers.find_roles([str(name)], options)), None)


def _is_axis(data: Any, position: Any, dim: Any, known: dict[str, str], options: Options) -> bool:
    if data.sizes[dim] != 2 or "y" in known or _role(dim, options):
        return False
    if dim in data.coords and [str(label).lower() for label in data[dim].values] == ["x", "y"]:
        return True
    return position.ndim > 2 and not any(data[name].dims == (dim,) for name in known.values())
