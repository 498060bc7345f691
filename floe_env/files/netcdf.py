"""Our two kinds of NetCDF, each with its provenance in the attributes.

Plain tracks hold each field over (run, time, floe). Geographic ones are a CF trajectory file, with
one trajectory for each floe of each run. Dense tracks lie there over (trajectory, time), so that
they can be written as they are computed. Sightings lie over (trajectory, obs), which most tools
read, unless the tracks are so unequal that padding would swamp them. They are then a contiguous
ragged array along ``index``.

The plane of x and y is the global attribute ``crs``. There is no grid mapping variable, since
trajan would apply it to lon and lat.
"""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from datetime import datetime
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from floe_env.files.period import utc
from floe_env.files.scenarios import load_scenario
from floe_env.ocean.projection import projection_of
from floe_env.physics.trajectory import (
    COLUMNS,
    FLOE_FIELDS,
    Sightings,
    Trajectory,
    floe_names,
    split_fields,
    unless_numbered,
)
from floe_env.report import json_ready
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array

FORMAT = "floe-env tracks"
VERSION = 1
DIMENSIONS = ("run", "time", "floe", "axis")
GEOGRAPHIC_FORMAT = "floe-env geographic tracks"
GEOGRAPHIC_VERSION = 1
NO_DATE = "1970-01-01T00:00:00"
COORDINATES = {
    "lon": {"units": "degrees_east", "standard_name": "longitude"},
    "lat": {"units": "degrees_north", "standard_name": "latitude"},
    **{axis: {"units": "m", "standard_name": f"projection_{axis}_coordinate"} for axis in "xy"},
}

_OWN_ATTRIBUTES = ("format", "format_version", "scenario", "provenance", "start_date")
_CHUNK_VALUES = 2**16
# What a sighting takes, apart from its values, while the rows are put in order.
_ROW_BYTES = 100
_SMALL_GRID = 2 * 10**6
_ATTRIBUTES = {
    name: about | {"long_name": about["standard_name"]} for name, about in COORDINATES.items()
} | {
    column: {"units": about.unit, "long_name": about.long_name.format(axis)}
    | ({"standard_name": about.standard_name.format(axis)} if about.standard_name else {})
    for name, about in FLOE_FIELDS.items()
    for column, axis in zip(COLUMNS[2][name], "xy", strict=False)
}

Groups = Callable[[Any], None]


def time_attributes(start_date: str | None) -> dict[str, str]:
    """CF's attributes for times in seconds from a date. Plain times have none."""
    if start_date is None:
        return {}
    return {"units": f"seconds since {start_date}", "calendar": "proleptic_gregorian"}


class _Writer:
    """A file with an unlimited time dimension, to which ``groups`` adds its own at the end."""

    def __init__(self, path: Path, groups: Groups | None) -> None:
        self._hdf, self._groups = HdfFile(path), groups
        self._file, self._frames = self._hdf.file, 0

    def close(self) -> None:
        with closing(self._hdf):
            self._finish()

    def abandon(self) -> None:
        self._hdf.close()

    def _finish(self) -> None:
        if self._groups is not None:
            self._groups(self._file)

    def _append_frames(self, time: Array, variables: Iterable[tuple[str, Array]]) -> None:
        """Time is the second axis of each variable."""
        span = slice(self._frames, self._frames + len(time))
        self._file.resize_dimension("time", span.stop)
        self._file["time"][span] = time
        for name, values in variables:
            self._file[name][:, span] = values
            self._hdf.raise_failure()
        self._frames = span.stop


class NetcdfWriter(_Writer):
    """Plain tracks, with each field over (run, time, floe)."""

    def __init__(self, path: Path, first: Trajectory, groups: Groups | None = None) -> None:
        super().__init__(path, groups)
        file, (runs, frames, floes) = self._file, first.position.shape[:3]
        file.dimensions = {"run": runs, "time": None, "floe": floes}
        file.create_variable("run", ("run",), data=np.arange(runs))
        time = file.create_variable("time", ("time",), float, chunks=(min(frames + 63, 4096),))
        start = first.start_date and datetime.fromisoformat(first.start_date).isoformat()
        time.attrs.update(time_attributes(start))
        if first.names is None:
            file.create_variable("floe", ("floe",), data=np.arange(floes))
        else:
            self._hdf.labels("floe", "floe", first.names)
        if first.dimensions == 2:
            file.dimensions["axis"] = 2
            self._hdf.labels("axis", "axis", ("x", "y"))
        for name, values in first.dense_arrays().items():
            chunks = chunk_shape(values.shape)
            file.create_variable(
                name, DIMENSIONS[: values.ndim], float, chunks=chunks, fillvalue=np.nan
            )
        file.attrs.update(provenance_attributes(first, FORMAT, VERSION))

    def append(self, chunk: Trajectory) -> None:
        self._append_frames(chunk.time, chunk.dense_arrays().items())


class HdfFile:
    """A new NetCDF-4 ``file``, which can be closed even when its disk is full."""

    def __init__(self, path: Path) -> None:
        import h5netcdf
        import h5py

        self._disk = _DeferringFile(path, "w+")
        self._hdf = h5py.File(self._disk, "w", track_order=True)
        self.file = h5netcdf.File(self._hdf, "w")

    def labels(self, name: str, dimension: str, labels: Sequence[object]) -> Any:
        import h5py

        variable = self.file.create_variable(name, (dimension,), h5py.string_dtype())
        variable[:] = np.array([str(label) for label in labels], dtype=object)
        return variable

    def raise_failure(self) -> None:
        if self._disk.failure is not None:
            raise self._disk.failure

    def close(self) -> None:
        with self._disk, self._hdf:
            self.file.close()
        self.raise_failure()


class _DeferringFile(io.FileIO):
    """Defers a write error past HDF5, which cannot close a file after one and may crash."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return self.tell()


def chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Blocks no longer in time than one append, so that none is written twice over."""
    runs, frames, floes = shape[:3]
    floes = min(floes, _CHUNK_VALUES)
    each = floes * prod(shape[3:])
    frames = max(1, min(max(frames, 512 // (each * runs)), _CHUNK_VALUES // each))
    runs = max(1, min(runs, _CHUNK_VALUES // (each * frames)))
    even = [_even_share(*sizes) for sizes in zip(shape, (runs, frames, floes), strict=False)]
    return (*even, *shape[3:])


def _even_share(whole: int, most: int) -> int:
    """A block size that leaves the last block nearly full, since HDF5 stores it whole."""
    return most if most >= whole else -(-whole // -(-whole // most))


def provenance_attributes(tracks: Trajectory, kind: str, version: int) -> dict[str, Any]:
    provenance = json_ready(tracks.attributes)
    provenance.pop("notes", None)  # They speak of the file that the tracks were read from.
    attributes: dict[str, Any] = {
        "format": kind,
        "format_version": version,
        "provenance": json.dumps(provenance, default=str),
    }
    if tracks.scenario is not None:
        attributes["scenario"] = json.dumps(tracks.scenario.settings())
    if tracks.start_date is not None:
        attributes["start_date"] = tracks.start_date
    # Plain values stand on their own too, where ncdump and xarray show them.
    for name, value in provenance.items():
        plain = type(value) in (str, float) or (type(value) is int and abs(value) < 2**63)
        if plain and name.isidentifier() and name.islower() and name not in _OWN_ATTRIBUTES:
            attributes[name] = value
    return attributes


class TrajectoryWriter(_Writer):
    """Geographic tracks. Dense frames are appended, and sightings kept to be sorted by floe."""

    def __init__(self, path: Path, first: Trajectory, groups: Groups | None = None) -> None:
        super().__init__(path, groups)
        self._projection = projection_of(str(first.crs))
        self._start = utc(first.start_date or NO_DATE).isoformat(" ")
        self._spans: list[Sightings] = []
        file, runs, names = self._file, first.n_runs, floe_names(first)

        file.dimensions["trajectory"] = runs * first.n_floes
        ids = [f"{name} run {run}" if runs > 1 else name for run in range(runs) for name in names]
        # As characters, since checkers take a variable of strings for an axis that must increase.
        letters = np.array([text.encode() for text in ids])[:, None].view("S1")
        file.dimensions["name_length"] = letters.shape[1]
        identity = file.create_variable("trajectory", ("trajectory", "name_length"), data=letters)
        identity.attrs.update(cf_role="trajectory_id", long_name="track", _Encoding="utf-8")
        self._coordinates = "time"
        if runs > 1:
            self._hdf.labels("floe", "trajectory", [*names] * runs).attrs["long_name"] = "floe"
            run = np.arange(runs, dtype=np.int32).repeat(first.n_floes)
            file.create_variable("run", ("trajectory",), data=run).attrs["long_name"] = "run"
            self._coordinates += " floe run"
        about = {"title": "Tracks of ice floes", "history": "Written by floe-env"}
        file.attrs.update(
            about | provenance_attributes(first, GEOGRAPHIC_FORMAT, GEOGRAPHIC_VERSION)
        )
        file.attrs.update(Conventions="CF-1.8", featureType="trajectory", crs=first.crs)

    def append(self, chunk: Trajectory) -> None:
        if chunk.sparse:
            self._spans.append(chunk.sightings())
            return
        columns, count = self._columns(chunk.dense_arrays()), len(chunk.time)
        if not self._frames:
            self._file.dimensions["time"] = None
            self._time(("time",), chunks=(min(count + 63, 4096),))
            _, frames, tracks = chunk_shape((1, count, chunk.n_runs * chunk.n_floes))
            for name in columns:
                self._variable(name, ("trajectory", "time"), chunks=(tracks, frames))
        by_track = ((name, a.transpose(0, 2, 1).reshape(-1, count)) for name, a in columns.items())
        self._append_frames(chunk.time, by_track)

    def _finish(self) -> None:
        if self._spans:
            self._write_sightings()
        super()._finish()

    def _write_sightings(self) -> None:
        spans = [span.columns() for span in self._spans]
        rows = Sightings(**{name: np.concatenate([s[name] for s in spans]) for name in spans[0]})
        rows = rows.select(np.lexsort((rows.time, rows.floe)))
        counts = np.bincount(rows.floe, minlength=self._file.dimensions["trajectory"].size)
        columns = self._columns(rows.columns())
        if len(counts) * counts.max() <= max(_SMALL_GRID, 10 * len(rows)):
            self._write_padded(counts, rows.time, columns)
            return
        self._file.dimensions["index"] = len(rows)
        sizes = self._file.create_variable("rowsize", ("trajectory",), data=counts.astype(np.int32))
        sizes.attrs.update(long_name="number of rows of this track", sample_dimension="index")
        self._time(("index",), data=rows.time)
        for name, values in columns.items():
            self._variable(name, ("index",), data=values)

    def _write_padded(self, counts: Any, time: Array, columns: dict[str, Array]) -> None:
        filled = np.arange(counts.max()) < counts[:, None]
        self._file.dimensions["obs"] = filled.shape[1]

        def stored(values: Array) -> dict[str, Any]:
            padded = np.full(filled.shape, np.nan)
            padded[filled] = values
            return {"data": padded, "compression": "gzip", "compression_opts": 1}

        self._time(("trajectory", "obs"), fillvalue=np.nan, **stored(time))
        for name, values in columns.items():
            self._variable(name, ("trajectory", "obs"), **stored(values))

    def _columns(self, fields: dict[str, Any]) -> dict[str, Array]:
        lon, lat = self._projection.to_degrees(fields["position"])
        return {"lon": lon, "lat": lat} | split_fields(fields, 2)

    def _time(self, dimensions: tuple[str, ...], **storage: Any) -> None:
        time = self._file.create_variable("time", dimensions, float, **storage)
        time.attrs.update(time_attributes(self._start), standard_name="time", long_name="time")

    def _variable(self, name: str, dimensions: tuple[str, ...], **storage: Any) -> None:
        variable = self._file.create_variable(name, dimensions, float, fillvalue=np.nan, **storage)
        variable.attrs.update(_ATTRIBUTES[name])
        if name not in ("lon", "lat"):
            # trajan loses the lon and lat of a ragged array if they are listed here.
            variable.attrs["coordinates"] = self._coordinates + " lon lat" * (len(dimensions) > 1)


def read_trajectories(data: Any, time: Array, label: str) -> Trajectory | None:
    """The tracks in a dataset that we wrote, or ``None`` if its layout has been changed."""
    if not {"x", "y", "trajectory"} <= data.variables.keys() or "trajectory" not in data.dims:
        return None
    parts = {name: c for name, c in COLUMNS[2].items() if set(c) <= set(data.variables)}
    each = 24 * sum(map(len, parts.values())) + (0 if "time" in data["x"].dims else _ROW_BYTES)
    size = each * data["x"].size
    limits.check_size(f"Reading {label}", size, "Open it with xarray, and give a selection.")
    runs = len(np.unique(data["run"].values)) if "run" in data.variables else 1
    every = list(map(str, data["floe" if "floe" in data.variables else "trajectory"].values))
    names = every[: len(every) // runs]
    if names * runs != every or len(set(names)) < len(names):
        return None
    labels: dict[str, Any] = {
        "names": unless_numbered(names),
        "start_date": data.attrs.get("start_date"),
        "attributes": json.loads(data.attrs.get("provenance", "{}")),
        "crs": data.attrs["crs"],
    }
    if "scenario" in data.attrs:
        scenario = load_scenario(json.loads(data.attrs["scenario"]))
        labels["scenario"] = scenario if scenario.n_floes == len(names) else None

    def fields(arranged: Callable[[Array], Array]) -> dict[str, Any]:
        found = {n: [arranged(np.asarray(data[c].values, float)) for c in parts[n]] for n in parts}
        return {name: np.stack(a, axis=-1) if a[1:] else a[0].copy() for name, a in found.items()}

    if data["x"].dims == ("trajectory", "time") and (np.diff(time) > 0).all():
        dense = fields(lambda values: values.reshape(runs, len(names), -1).transpose(0, 2, 1))
        return Trajectory(time, **dense, **labels)
    known = np.isfinite(time)
    if data["x"].dims == data["time"].dims == ("trajectory", "obs"):
        counts = known.sum(axis=1)
    elif "rowsize" in data.variables and data["rowsize"].values.sum() == known.sum() == time.size:
        counts = data["rowsize"].values
    else:
        return None
    floe = np.arange(len(names)).repeat(counts)
    rows = Sightings(time[known], floe, **fields(lambda values: values[known]))
    return Trajectory.of_sightings(rows.ordered(), len(names), **labels)
