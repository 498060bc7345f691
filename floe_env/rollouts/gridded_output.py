"""The group "fields" of a run's NetCDF file: ``ice_fields`` at every frame."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from floe_env.files.netcdf import COORDINATES, time_attributes
from floe_env.ocean.projection import projection_of
from floe_env.physics.backends import Backend
from floe_env.physics.plane.ice_fields import IceFields, ice_fields
from floe_env.physics.state import State
from floe_env.rollouts.starts import Start
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array
from floe_env.runtime.atomic import nearest_folder

GROUP = "fields"

_GRID = ("run", "time", "y", "x")
_VARIABLES = {
    "concentration": (_GRID, "1", "share of the cell that floes cover"),
    "velocity": ((*_GRID, "axis"), "m s-1", "mean velocity of the ice"),
    "stress": ((*_GRID, "axis", "normal"), "N m-1", "contact stress, negative in compression"),
    "boundary_force": (("run", "time", "boundary", "axis"), "N", "force on a wall or a coast"),
}
_CELLS = 32
_COPY_BYTES = 8 * 2**20


class GriddedOutput:
    """Frames wait in a scratch file until the tracks are written, so that memory stays bounded."""

    def __init__(self, start: Start, backend: Backend, cells: bool | int | tuple[int, int]) -> None:
        self._start, self._backend = start, backend
        self._cells = _CELLS if cells is True else cells
        self._first = self._fields(start.state.select([0]))
        runs, arrays = len(start.state.position), self._arrays(self._first)
        parts = [(name, float, (runs, *values.shape[1:])) for name, values in arrays.items()]
        self._frame = np.dtype([("time", float), *parts])
        remedy = "Use fewer runs, or fewer cells."
        limits.check_size("One frame of the fields", 3 * self._frame.itemsize, remedy)
        self._scratch: IO[bytes]
        self._count = 0

    @property
    def frame_bytes(self) -> int:
        return self._frame.itemsize

    def open_beside(self, target: Path) -> IO[bytes]:
        self._scratch = tempfile.TemporaryFile(dir=nearest_folder(target))  # noqa: SIM115
        return self._scratch

    def add(self, time: float, state: State) -> None:
        arrays = self._arrays(self._fields(state))
        self._scratch.write(np.array((time, *arrays.values()), self._frame).tobytes())
        self._count += 1

    def write(self, file: Any) -> None:
        """Add the group to an open ``h5netcdf.File``."""
        group = file.create_group(GROUP)
        self._describe(group)
        self._scratch.seek(0)
        at_once = max(1, _COPY_BYTES // self.frame_bytes)
        for first in range(0, self._count, at_once):
            frames = np.frombuffer(self._scratch.read(at_once * self.frame_bytes), self._frame)
            span = slice(first, first + len(frames))
            group["time"][span] = frames["time"]
            for name in self._arrays(self._first):
                group[name][:, span] = frames[name].swapaxes(0, 1)

    def _describe(self, group: Any) -> None:
        import h5py

        start, first = self._start, self._first
        texts = {"axis": ("x", "y"), "normal": ("x", "y"), "boundary": first.boundaries}
        texts = {name: labels for name, labels in texts.items() if labels}
        numbers = {"run": np.arange(len(start.state.position)), "x": first.x, "y": first.y}
        for name, labels in (texts | numbers | {"time": np.zeros(self._count)}).items():
            group.dimensions[name] = len(labels)
            kind = h5py.string_dtype() if name in texts else np.asarray(labels).dtype
            group.create_variable(name, (name,), kind)[:] = np.array(labels, dtype=kind)
        group["time"].attrs.update(time_attributes(start.start_date))
        for name in self._arrays(first):
            axes, units, meaning = _VARIABLES[name]
            variable = group.create_variable(name, axes, float, fillvalue=np.nan)
            variable.attrs["long_name"] = meaning
            # Other scenarios are in their users' own units.
            if start.scenario.geographic:
                variable.attrs["units"] = units
        if start.scenario.geographic:
            self._place_on_globe(group)

    def _place_on_globe(self, group: Any) -> None:
        crs = group.attrs["crs"] = dict(self._start.scenario)["crs"]
        centres = np.dstack(np.meshgrid(self._first.x, self._first.y))
        for name, values in zip(
            ("lon", "lat"), projection_of(crs).to_degrees(centres), strict=True
        ):
            group.create_variable(name, ("y", "x"), data=values)
        for name, attributes in COORDINATES.items():
            group[name].attrs.update(attributes)
        for name in ("concentration", "velocity", "stress"):
            group[name].attrs["coordinates"] = "lon lat"

    def _fields(self, state: State) -> IceFields:
        return ice_fields(self._start.scenario, state, self._backend, self._cells)

    @staticmethod
    def _arrays(fields: IceFields) -> dict[str, Array]:
        """With no wall and no coast there is no force to write."""
        values = fields.concentration, fields.velocity, fields.stress, fields.boundary_force
        return {name: a for name, a in zip(_VARIABLES, values, strict=True) if a.size}
