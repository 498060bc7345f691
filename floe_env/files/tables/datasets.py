"""xarray objects and NetCDF files: ours as they are, and others by way of a table."""

from __future__ import annotations

import io
import json
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import UTC
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from floe_env.errors import FloeError
from floe_env.files import cf, netcdf, units
from floe_env.files.grid_mapping import factor_to_map, stated_systems
from floe_env.files.gridded.variables import check_compression
from floe_env.files.netcdf import GEOGRAPHIC_FORMAT
from floe_env.files.period import utc
from floe_env.files.scenarios import load_scenario
from floe_env.files.tables.cells import TrackSource, read_frame
from floe_env.files.tables.columns import (
    PLAIN_ROLES,
    TIME_ROLES,
    TableOptions,
    find_roles,
    listed,
    meaning,
    option,
    role_of,
    time_column,
)
from floe_env.files.tables.layout import read_table
from floe_env.files.tables.records import Records, check_entries
from floe_env.ocean.projection import is_in_metres, transform_between
from floe_env.physics.trajectory import COLUMNS, DENSE_FIELDS, Trajectory
from floe_env.report import counted
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array

_OUR_VERSIONS = {netcdf.FORMAT: netcdf.VERSION, GEOGRAPHIC_FORMAT: netcdf.GEOGRAPHIC_VERSION}
_TAKE_A_PART = "Open it with xarray, and give read_tracks a selection."
_A_GRID = "this is a grid, and holds no tracks. Give it as a wind or a current."
_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "time": "time",
    "platform_id": "floe",
    "eastward_wind": "wind_east",
    "northward_wind": "wind_north",
    "x_wind": "wind_x",
    "y_wind": "wind_y",
    "wind_speed": "wind_speed",
    "wind_from_direction": "wind_from",
    "wind_to_direction": "wind_to",
}
_ROTATED = {"x": "grid_longitude", "y": "grid_latitude"}
_COUNT = re.compile(r"row_?size|count|^n(um)?_")
_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}
_UNITS = {
    "degrees_east": "lon",
    "degree_east": "lon",
    "degrees_north": "lat",
    "degree_north": "lat",
}


def read_netcdf(
    file: Path | bytes, classic: bool, source: TrackSource, options: TableOptions
) -> Records | Trajectory:
    try:
        with xr.open_dataset(
            io.BytesIO(file) if isinstance(file, bytes) else file,
            engine="scipy" if classic else "h5netcdf",
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
        ) as data:
            return read_dataset(data, source, options)
    except FloeError:
        raise
    except Exception as error:  # A damaged file fails in many ways, deep in HDF5 or SciPy.
        if isinstance(file, Path):
            with source.naming():
                check_compression(file)
        raise source.error(
            f"this NetCDF file is cut short or damaged ({error!s:.200}). Copy or write it again."
        ) from None


def read_dataset(data: Any, source: TrackSource, options: TableOptions) -> Records | Trajectory:
    if isinstance(data, xr.DataArray):
        named = find_roles([str(data.name)], options)
        data = data.to_dataset(name=data.name if "x" in named else "position")
    if (kind := str(data.attrs.get("format"))) in _OUR_VERSIONS:
        source.check_version(data.attrs.get("format_version", 1), _OUR_VERSIONS[kind])
        as_it_is = not (options.columns or options.detections)
        if as_it_is and (tracks := _read_ours(data, source)) is not None:
            return tracks
        if kind == GEOGRAPHIC_FORMAT:
            data = data.drop_vars(
                ["crs"] + ["trajectory"] * ("floe" in data), errors="ignore"
            ).assign(crs=data.attrs["crs"])
    data = _decoded(data, source, options)
    frame = _long_frame(data, source, options)
    source.row_word = "flattened entry"
    table = read_frame(frame, source, options)
    for column, name in enumerate(table.header):
        if name in data.variables and not _FLAGS.isdisjoint(data[name].attrs):
            table.units[column] = "flags"
        elif name in data.variables and "units" in data[name].attrs:
            table.units[column] = str(data[name].attrs["units"])
    return replace(read_table(table, options), requests=False, surely_tracks=True)


def _read_ours(data: Any, source: TrackSource) -> Trajectory | None:
    """The tracks in our own layout, or ``None`` if it was changed by more than a selection."""
    if "time" not in data.variables or (time := _our_time(data, source)) is None:
        return None
    # We write plain floats, which another program may have packed since.
    data = _numbers(data, [name for name in data.data_vars if cf.is_packed(data[name])])
    if data.attrs["format"] == GEOGRAPHIC_FORMAT:
        return netcdf.read_trajectories(data, time, source.label)
    if "position" not in data or not {"time", "floe"} <= set(data.position.dims) & set(data.coords):
        return None
    present = [name for name in DENSE_FIELDS if name in data]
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
        tracks.check_shapes()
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


def _our_time(data: Any, source: TrackSource) -> Array | None:
    """Seconds from ``start_date``, in whatever units another program has saved them since."""
    time = data["time"].values
    start = data.attrs.get("start_date")
    if start is None and data.attrs["format"] == GEOGRAPHIC_FORMAT:
        start = netcdf.NO_DATE
    dated = time.dtype.kind == "M" or cf.counts_from_a_date(cf.text_of(data["time"], "units"))
    if time.dtype.kind == "m":
        return time / np.timedelta64(1, "s")
    if time.dtype.kind not in "fiuM" or (start is None and dated):
        return None
    if time.dtype.kind == "M":
        return (time - np.datetime64(utc(start))) / np.timedelta64(1, "s")
    step, epoch, _ = _time_units(data["time"], source)
    if step != 1:
        unit = cf.text_of(data["time"], "units").split()[0]
        source.notes.append(f"Converted the times from {unit} to seconds.")
    shift = round(epoch - utc(start).replace(tzinfo=UTC).timestamp(), 6) if dated else 0.0
    return cf.unpacked(data["time"]) * step + shift


def _long_frame(data: Any, source: TrackSource, options: TableOptions) -> pd.DataFrame:
    """A Dataset in the long layout, with a column for each component of a vector."""
    names = list(map(str, data.variables))
    roles = find_roles(names, options)
    known = {role: names[indices[0]] for role, indices in roles.items()}
    time = time_column(roles)
    geographic = _is_geographic(data, known)
    lead = known.get("lon" if geographic and "x" not in known else "x")
    if any({known.get(a), known.get(b)} <= set(data.dims) for a, b in ("xy", ("lon", "lat"))):
        raise source.error(_A_GRID)
    if time is None or (lead is None and len(data.dims) > 1):
        raise source.error(
            f"found no times and positions among {listed(names)}. Name them with "
            f"{option('columns', 'time=NAME,x=NAME')}."
        )
    position = data[lead or names[time]]
    if geographic and position.dims != data[known.get("lat") or known["y"]].dims:
        raise source.error(_A_GRID)
    for role, name in () if geographic or options.crs else known.items():
        if role in PLAIN_ROLES and units.is_scaled(unit := data[name].attrs.get("units")):
            source.warn(f"{name!r} is not converted from {unit}, so the scenario must use {unit}.")
    axes = [dim for dim in position.dims if _is_axis(data, position, dim, known, options)]
    if len(axes) == 1 and not geographic:
        data = _split_vectors(data, axes[0], known)
        position = data["x"]
    dims = set(position.dims)
    if geographic:
        data = _without_shared_ids(data, position, options)
    # Whole numbers and texts stay, since one of them may prove to be the id.
    labels = [name for name, v in data.variables.items() if v.dtype.kind in "iuSUO" and v.ndim]
    spare = geographic and not options.detections
    needed = {*known.values(), *dims, *labels} if spare else set(data.variables)
    if others := [n for n in data.variables if n not in needed or not set(data[n].dims) <= dims]:
        data = data.drop_vars(others)
        if unused := [str(name) for name in others if name not in axes]:
            source.notes.append(
                f"Did not use {counted(len(unused), 'variable')}: {listed(unused)}."
            )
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
    if len(across) == 1 and "floe" not in find_roles(list(map(str, frame)), options):
        frame = frame.rename(columns={across[0]: "floe"})
    # A dimension with no coordinate, such as "obs", would otherwise look like a column of data.
    if any(_role(name, options) in ("floe", "platform") for name in data.variables):
        nameless += [dim for dim in position.dims if _role(dim, options) == "floe"]
    return frame.drop(columns=[dim for dim in nameless if dim in frame and dim not in data.coords])


def _without_shared_ids(data: Any, position: Any, options: TableOptions) -> Any:
    """``data`` less any name that is the same for all its trajectories, and would merge them."""
    if position.ndim < 2 or min(position.shape) < 2 or "floe" in options.columns:
        return data
    names = [name for name in data.variables if _role(name, options) in ("floe", "platform")]
    held = {name: pd.Series(data[name].values.ravel()).nunique() for name in names}
    return data.drop_vars([name for name, count in held.items() if count < 2])


def _split_vectors(data: Any, axis: Any, known: dict[str, str]) -> Any:
    for field, (along_line,) in COLUMNS[1].items():
        name = known.get(along_line)
        if name is not None and field in DENSE_FIELDS and axis in data[name].dims:
            vector, parts = data[name], enumerate(COLUMNS[2][field])
            split = {part: vector.isel({axis: index}, drop=True) for index, part in parts}
            data = data.drop_vars(name).assign(split)
    return data


def _role(name: object, options: TableOptions) -> str | None:
    return next(iter(find_roles([str(name)], options)), None)


def _is_axis(
    data: Any, position: Any, dim: Any, known: dict[str, str], options: TableOptions
) -> bool:
    if data.sizes[dim] != 2 or "y" in known or _role(dim, options):
        return False
    if dim in data.coords and [str(label).lower() for label in data[dim].values] == ["x", "y"]:
        return True
    return position.ndim > 2 and not any(data[name].dims == (dim,) for name in known.values())


def _decoded(data: Any, source: TrackSource, options: TableOptions) -> Any:
    """``data`` with NaN for fills, dates decoded, roles as names, and nothing ragged."""
    data = _renamed_by_role(_with_grid_mapping(data, source, options), options)
    needed = [name for name in data.variables if name in options.named or meaning(str(name))]
    most = max((data[name].ndim for name in needed), default=1) if options.detections else 1
    data = _numbers(data, [n for n in data.variables if n in needed or 0 < data[n].ndim <= most])
    dated = [name for name in needed if cf.counts_from_a_date(cf.text_of(data[name], "units"))]
    dates = {name: _dates(data[name], source) for name in dated if data[name].dtype.kind in "fiu"}
    return _without_ragged_arrays(data.assign(dates), source)


def _with_grid_mapping(data: Any, source: TrackSource, options: TableOptions) -> Any:
    """``data`` with the ``crs`` of its x and y, or with their degrees, if it has a grid mapping."""
    names = list(map(str, data.variables))
    roles = find_roles(names, options)
    axes = []
    for axis in "xy":
        standard = {f"projection_{axis}_coordinate", _ROTATED[axis]}
        stated = [name for name in names if cf.text_of(data[name], "standard_name") in standard]
        usual = [names[index] for index in roles.get(axis, ())]
        axes += (usual if axis in options.columns else stated or usual)[:1]
    if len(axes) < 2 or str(data.attrs.get("format")) in _OUR_VERSIONS:
        return data
    x, y = data[axes[0]], data[axes[1]]
    with source.naming():
        system = next(stated_systems(data, x, x, y), None)
    degrees = {"lon", "lat"} <= roles.keys() | {_stated_role(data[name]) for name in names}
    if system is None or x.dims != y.dims:
        projected = degrees and "standard_name" in x.attrs and "x" not in options.columns
        return data.drop_vars(axes) if projected and x.dims == y.dims else data
    data = data.drop_vars([*axes, "crs"], errors="ignore")
    if is_in_metres(system):
        with warnings.catch_warnings(action="ignore"):  # Of what a PROJ string cannot hold.
            crs = f"EPSG:{code}" if (code := system.to_epsg()) else system.to_proj4()
        own = {
            along.name if axis in options.columns else axis: along.variable.to_base_variable()
            for axis, along in (("x", x), ("y", y))
        }
        return data.assign(own | {"crs": crs})
    if degrees:
        return data
    with source.naming():
        points = np.array([cf.unpacked(x), cf.unpacked(y)]) * factor_to_map(system, x)
    lon, lat = transform_between(system, "EPSG:4326")(*points)
    return data.assign(lon=(x.dims, lon), lat=(x.dims, lat))


def _is_geographic(data: Any, known: Mapping[str, str]) -> bool:
    """Whether the variables that play these roles make geographic tracks."""
    if {"crs", "x", "y"} <= known.keys():
        return True
    if "x" not in known:
        return {"lon", "lat"} <= known.keys()
    stated = (str(data[known[role]].attrs.get("units")) for role in "xy" if role in known)
    return "y" in known and all(map(units.is_degrees, stated))


def _stated_role(variable: Any) -> str | None:
    attrs = variable.attrs
    if attrs.get("cf_role") in ("trajectory_id", "timeseries_id"):
        return "floe"
    if "standard_name" in attrs:
        return _STANDARD_NAMES.get(str(attrs["standard_name"]))
    return _UNITS.get(str(attrs.get("units")))


def _renamed_by_role(data: Any, options: TableOptions) -> Any:
    """Each variable that states its role under that role's name. Those with most values win."""
    usual = find_roles(names := list(map(str, data.variables)), options)
    stated: dict[str, list[str]] = {}
    for name in names:
        role = _stated_role(data[name])
        if role and role not in options.columns and name not in options.named:
            stated.setdefault(role, []).append(name)
    for role, found in stated.items():
        rival = names[usual[role][0]] if role in usual else None
        best = max(found, key=lambda name: (data[name].size, name == rival))
        if role != "floe" and rival and data[rival].size >= data[best].size:
            continue
        if best != role and role not in data.variables and role not in data.dims:
            # A coordinate of a dimension would be lost in a table, under that dimension's name.
            own = data.variables[best].to_base_variable()
            data = data.drop_vars(best).assign({role: own})
    return data


def _without_ragged_arrays(data: Any, source: TrackSource) -> Any:
    """CF's ragged arrays as columns: a trajectory's variables repeat along its observations."""
    for name, variable in data.variables.items():
        samples = variable.attrs.get("sample_dimension")
        counts_rows = "ragged_row_count" in variable.attrs or _COUNT.search(str(name).lower())
        if samples is None and counts_rows and variable.ndim == 1 and variable.dtype.kind in "fiu":
            # Drifter archives and particle models leave the dimension unnamed.
            total, others = np.nansum(variable.values), data.sizes.keys() - variable.dims
            samples = next((dim for dim in others if data.sizes[dim] == total), None)
            placed = (v for n, v in data.variables.items() if role_of(str(n)) in ("lon", "x"))
            if not any(position.dims == (samples,) for position in placed):
                samples = None
        if samples in data.dims:
            (instances,), counts = variable.dims, np.nan_to_num(variable.values).astype(np.intp)
            if counts.clip(0).sum() > data.sizes[samples]:
                raise source.error(f"{name!r} counts more entries than there are. Write it again.")
            owner = np.repeat(np.arange(len(counts)), counts.clip(0))
            kept = np.arange(len(owner))
        elif (instances := variable.attrs.get("instance_dimension")) is not None:
            (samples,), owner = variable.dims, variable.values
            kept = np.flatnonzero((owner >= 0) & (owner < data.sizes.get(instances, np.inf)))
            owner = owner[kept].astype(np.intp)
        else:
            continue
        if len(kept) < data.sizes[samples]:
            source.notes.append(f"Dropped {data.sizes[samples] - len(kept):,} entries of no track.")
            data = data.isel({samples: kept})
        data = data.drop_vars(name)
        own = {
            n: v for n, v in data.variables.items() if v.dims == (instances,) and meaning(str(n))
        }
        repeated = {n: (samples, v.values[owner], v.attrs) for n, v in own.items()}
        along = {role_of(str(n)) for n, v in data.variables.items() if v.dims == (samples,)}
        has_ids = not (along | {role_of(str(n)) for n in own}).isdisjoint(("floe", "platform"))
        # With no time along the samples the instances are times, and so are no floes.
        if not has_ids and not along.isdisjoint(TIME_ROLES):
            repeated["floe"] = (samples, owner, {})
        return data.drop_vars(list(own)).assign(repeated)
    return data


def _numbers(data: Any, names: Iterable[Any]) -> Any:
    """``data`` with these variables unpacked and masked. Whole numbers stay so if none changes."""
    changed = {}
    for name in names:
        variable = data.variables[name].to_base_variable()
        if variable.dtype.kind in "fiu":
            values = cf.unpacked(variable)
            if variable.dtype.kind == "f" or (values != variable.values).any():
                attrs = {key: a for key, a in variable.attrs.items() if key not in cf.PACKING}
                changed[name] = xr.Variable(variable.dims, values, attrs)
    return data.assign(changed)


def _dates(variable: Any, source: TrackSource) -> Any:
    counted = _time_units(variable, source)
    seconds = np.asarray(variable.values, float) * counted.step
    known = np.isfinite(seconds)
    first = seconds[known].min() if known.any() else 0.0
    if counted.calendar != "standard" or (np.abs(seconds[known] + counted.epoch) > 9e9).any():
        raise source.error(
            f"the dates in {variable.name!r} are not in the standard calendar, or out of range. "
            "Convert them, or give the time in seconds."
        )
    # Fractions of days and hours leave rounding errors of microseconds.
    coarse = counted.step > 1
    start = np.datetime64(round((counted.epoch + first) * 1e6), "us")
    moments = pd.DatetimeIndex(start + np.rint((seconds - first).ravel() * 1e9).astype("m8[ns]"))
    moments = moments.round("ms" if coarse else "us" if abs(first) > 1e6 else "ns")
    return xr.Variable(variable.dims, moments.to_numpy().reshape(variable.shape))


def _time_units(variable: Any, source: TrackSource) -> cf.TimeUnits:
    with source.naming():
        stated = (cf.text_of(variable, name) for name in ("units", "calendar"))
        return cf.time_units(repr(variable.name), *stated)
