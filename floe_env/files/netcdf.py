"""Our NetCDF: each field over (run, time, floe), with the provenance in the attributes."""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import datetime
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from floe_env.files.fields import fields_of
from floe_env.physics.trajectory import Trajectory
from floe_env.report import json_ready

FORMAT = "floe-env tracks"
VERSION = 1
DIMENSIONS = ("run", "time", "floe", "axis")
_OWN_ATTRIBUTES = ("format", "format_version", "scenario", "provenance", "start_date")
_CHUNK_VALUES = 2**16


Groups = Callable[[Any], None]


class NetcdfWriter:
    """Appends frames along an unlimited time dimension."""

    def __init__(self, path: Path, first: Trajectory, groups: Groups | None = None) -> None:
        self._hdf, self._groups = HdfFile(path), groups
        self._file = file = self._hdf.file
        self._frames = 0
        runs, frames, floes = first.position.shape[:3]
        file.dimensions = {"run": runs, "time": None, "floe": floes}
        file.create_variable("run", ("run",), data=np.arange(runs))
        time = file.create_variable("time", ("time",), float, chunks=(min(frames + 63, 4096),))
        if first.start_date is not None:
            start = datetime.fromisoformat(first.start_date)
            time.attrs["units"] = f"seconds since {start.isoformat()}"
            time.attrs["calendar"] = "proleptic_gregorian"
        if first.names is None:
            file.create_variable("floe", ("floe",), data=np.arange(floes))
        else:
            self._hdf.labels("floe", "floe", first.names)
        if first.dimensions == 2:
            file.dimensions["axis"] = 2
            self._hdf.labels("axis", "axis", ("x", "y"))
        for name, values in fields_of(first).items():
            chunks = chunk_shape(values.shape)
            file.create_variable(
                name, DIMENSIONS[: values.ndim], float, chunks=chunks, fillvalue=np.nan
            )
        file.attrs.update(provenance_attributes(first, FORMAT, VERSION))

    def append(self, chunk: Trajectory) -> None:
        span = slice(self._frames, self._frames + len(chunk.time))
        self._frames = span.stop
        self._file.resize_dimension("time", span.stop)
        self._file["time"][span] = chunk.time
        for name, values in fields_of(chunk).items():
            self._file[name][:, span] = values
            self._hdf.raise_failure()

    def close(self) -> None:
        with closing(self._hdf):
            if self._groups is not None:
                self._groups(self._file)

    def abandon(self) -> None:
        self._hdf.close()


class HdfFile:
    """A new NetCDF-4 ``file``, which can be closed even when its disk is full."""

    def __init__(self, path: Path) -> None:
        import h5netcdf
        import h5py

        self._disk = _PatientFile(path, "w+")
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


class _PatientFile(io.FileIO):
    """Holds a write error back from HDF5, which cannot close a file after one and may crash."""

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
