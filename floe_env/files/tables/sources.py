"""Which reader a file or an object needs."""

from __future__ import annotations

import os
import re
import sys
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from floe_env.errors import FloeError
from floe_env.files import text
from floe_env.files.ordering import take_floes
from floe_env.files.reprojection import in_plane
from floe_env.files.tables.cells import TrackSource, read_frame
from floe_env.files.tables.columns import TableOptions
from floe_env.files.tables.delimited import read_delimited
from floe_env.files.tables.lammps import Dump, is_dump, join_dumps, parse_dump, read_dump
from floe_env.files.tables.layout import read_table
from floe_env.files.tables.placing import in_metres, quality_controlled
from floe_env.files.tables.records import (
    Records,
    check_entries,
    join_records,
    lay_out,
    natural_key,
    shared_times,
)
from floe_env.physics.trajectory import DENSE_FIELDS, Trajectory
from floe_env.report import counted
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg, matching_files, user_path

_SAMPLES = Path(__file__).parents[2] / "samples"
_NETCDF_MARKS = (text.NETCDF_4, *text.NETCDF_3)
# Joining files takes this many times the room of their numbers.
_JOINING = 2
_REFUSED: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "this is an old xls workbook, or one with a password. Save it as xlsx.",
    b"PAR1": "this is Parquet. Load it with pandas, and give read_tracks the DataFrame.",
    text.CDF_5: "this is NetCDF's CDF-5 variant. Convert it with `nccopy -k nc4`.",
    (*text.TIFF, text.SHAPEFILE, text.SQLITE): "this is a mask or outlines, and holds no tracks. "
    "`floe link` finds tracks in several, and `floe rollout --start` drifts one.",
}


def read_source(given: Any, options: TableOptions) -> Trajectory:
    paths = paths_in(given)
    return _read_files(paths, options) if paths else _tracks(parse_object(given, options), options)


def paths_in(given: Any) -> list[Path]:
    """The files of a path, a pattern, a sample's name or a list of these. An object has none."""
    if not isinstance(given, str | os.PathLike | list | tuple):
        return []
    if not (patterns := given if isinstance(given, list | tuple) else [given]):
        raise FloeError("The list of track files is empty. Give one or more paths.")
    return [path for pattern in patterns for path in _matching_paths(pattern)]


def parse_object(given: Any, options: TableOptions) -> Records | Trajectory:
    if isinstance(given, pd.Series):
        given = given.to_frame("x")
    if isinstance(given, pd.DataFrame):
        return read_table(read_frame(given, TrackSource("The DataFrame"), options), options)
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(given, xarray.Dataset | xarray.DataArray):
        from floe_env.files.tables.datasets import read_dataset

        return read_dataset(given, TrackSource(f"The {type(given).__name__}"), options)
    raise FloeError(
        f"Cannot read tracks from a {type(given).__name__}. Give a path, a DataFrame, an xarray "
        "object or a Trajectory."
    )


def _read_files(paths: list[Path], options: TableOptions) -> Trajectory:
    whole = TrackSource(
        f"{paths[0]} and {counted(len(paths) - 1, 'more file')}" if paths[1:] else str(paths[0])
    )
    parts, size = [], 0
    for path in paths:
        source = TrackSource(str(path)) if paths[1:] else whole
        parts.append(part := parse_file(path, source, options))
        size += sum(values.nbytes for values in _arrays(part).values()) * _JOINING
        limits.check_size(f"Reading the files up to {path}", size, "Give fewer files.")
        whole.notes += [note for note in source.notes if note not in whole.notes]
    dumps = [part for part in parts if isinstance(part, Dump)]
    tables = [part for part in parts if isinstance(part, Records)]
    if len(dumps) == len(parts):
        return _tracks(read_dump(join_dumps(dumps, whole), whole, options), options)
    if dumps:
        raise whole.error("some files are LAMMPS dumps and some are not. Give one kind.")
    # Real ice has only one run, so files of longitudes and latitudes are joined.
    one_world = paths[1:] and all("lon" in part.values and part.crs is None for part in tables)
    if len(tables) == len(parts) and (options.floe_per_file or one_world):
        for table, name in zip(tables, _file_names(paths), strict=True):
            if not table.named:
                table.names = [name]
        check_entries(whole, sum(len(table.rows) for table in tables), 2 + len(tables[0].values))
        return _tracks(join_records(tables, whole), options)
    runs = [_tracks(part, options) for part in parts if not isinstance(part, Dump)]
    if not runs[1:]:
        return runs[0]
    notes = (note for run in runs for note in run.attributes.get("notes", ()))
    whole.notes[:] = dict.fromkeys([*whole.notes, *notes])
    return _as_runs(runs, paths, whole)


def _tracks(part: Records | Trajectory, options: TableOptions) -> Trajectory:
    if isinstance(part, Trajectory):
        return in_plane(options.period.of_tracks(part), options.crs)
    records = quality_controlled(in_metres(part.during(options.period), options))
    return in_plane(lay_out(records, options.duplicates), options.crs)


def _arrays(part: Records | Trajectory | Dump) -> dict[str, Any]:
    if isinstance(part, Trajectory):
        return part.held_arrays()
    return part.columns if isinstance(part, Dump) else part.values


def _file_names(paths: list[Path]) -> list[str]:
    """Each file's name without its ending, with its folders where names would be the same."""
    whole = [path.absolute().with_name(Path(path.name.removesuffix(".gz")).stem) for path in paths]
    if len({path.name for path in whole}) == len(set(whole)):
        return [path.name for path in whole]
    return [path.relative_to(os.path.commonpath(whole)).as_posix() for path in whole]


def _matching_paths(pattern: PathArg) -> list[Path]:
    path = user_path(pattern)
    if os.access(path, os.F_OK):
        return [path]
    samples = {file.stem: file for file in sorted(_SAMPLES.glob("*.csv"))}
    if str(pattern) in samples:
        return [samples[str(pattern)]]
    if samples and re.fullmatch(r"[\w-]+", str(pattern)):
        raise FloeError(
            f"Cannot read {path}: No such file. Give a path, or a sample: {', '.join(samples)}."
        )
    if "*" not in str(path):
        return [path]
    if found := matching_files(path):
        return sorted(found, key=lambda file: natural_key(str(file)))
    raise FloeError(f"No file matches {path}. Check the pattern.")


def parse_file(
    path: Path, source: TrackSource, options: TableOptions
) -> Records | Trajectory | Dump:
    # NetCDF is read in place, so it may be larger than a table.
    content = text.read_start(path)
    in_place = content.startswith(_NETCDF_MARKS)
    if not in_place:
        content = text.read_bytes(path, limits.MAX_TABLE_BYTES, "Split it, or save it as NetCDF.")
    if content.startswith(text.ZIP):
        from floe_env.files.tables.workbook import read_workbook

        return read_table(read_workbook(content, source, options), options)
    if options.sheet is not None:
        raise source.error("this is not a workbook, so it has no sheets. Leave sheet out.")
    if content.startswith(_NETCDF_MARKS):
        from floe_env.files.tables.datasets import read_netcdf

        classic = content.startswith(text.NETCDF_3)
        return read_netcdf(path if in_place else content, classic, source, options)
    for start, problem in _REFUSED.items():
        if content.startswith(start):
            raise source.error(problem)
    decoded, source.guessed_encoding = text.decode(content, source.label, options.encoding)
    del content
    if is_dump(decoded):
        source.row_word = "line"
        return parse_dump(decoded, source, options)
    return read_table(read_delimited(decoded, source, options), options)


def _in_order_of(first: Trajectory, part: Trajectory) -> Trajectory:
    """In a plane, a name tells which floe is which. On a line, its place does."""
    if part.dimensions == 1 or not part.names or sorted(part.names) != sorted(first.names or ()):
        return part
    place = {name: index for index, name in enumerate(part.names)}
    return take_floes(part, np.array([place[name] for name in first.names or ()]))


def _as_runs(parts: list[Trajectory], paths: list[Path], source: TrackSource) -> Trajectory:
    """The runs of each file, one file after another, on all of their times."""
    first = parts[0]
    parts = [_in_order_of(first, in_plane(part, first.crs)) for part in parts]
    for part, path in zip(parts, paths, strict=True):
        if part.position.shape[2:] != first.position.shape[2:]:
            raise FloeError(
                f"{path} has {part.n_floes} floes in {part.dimensions}D, and {paths[0]} has "
                f"{first.n_floes} in {first.dimensions}D. Give files with the same floes."
            )
    time, frames = shared_times(np.concatenate([part.time for part in parts]))
    runs = sum(part.n_runs for part in parts)
    shapes = {name: a.shape[2:] for part in parts for name, a in part.dense_arrays().items()}
    size = 8 * runs * len(time) * sum(map(prod, shapes.values()))
    size += 2 * sum(a.nbytes for part in parts for a in part.dense_arrays().values())
    size += 64 * len(frames)
    limits.check_size(source.label, size, "Give files whose times are the same.")
    fields: dict[str, Any] = {
        name: np.full((runs, len(time), *shapes[name]), np.nan)
        for name in DENSE_FIELDS
        if name in shapes
    }
    run = 0
    for part in parts:
        own, frames = np.split(frames, [len(part.time)])
        for name, values in part.dense_arrays().items():
            fields[name][run : run + part.n_runs, own] = values
        run += part.n_runs
    source.notes.append(f"Read the {len(parts)} files as {runs} separate runs.")
    for name in ("names", "start_date", "scenario", "crs"):
        if all(getattr(part, name) == getattr(first, name) for part in parts):
            fields[name] = getattr(first, name)
        else:
            source.notes.append(f"Did not keep the {name}, on which the files differ.")
    named = zip(_file_names(paths), parts, strict=True)
    files = [name for name, part in named for _ in range(part.n_runs)]
    return Trajectory(time, **fields, attributes={"notes": source.notes, "run_names": files})
