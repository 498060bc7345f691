"""One file's flow: what its axes mean, and windows of its values."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from floe_env.errors import FloeError, FloeWarning
from floe_env.files.gridded.clocks import clock_of
from floe_env.files.gridded.values import complete, factor_to, labels_of, text_of, unpacked
from floe_env.files.gridded.variables import NetcdfFile, components, joined, reading
from floe_env.ocean.flows import Flow
from floe_env.runtime.arrays import Array, Complex, Indices

if TYPE_CHECKING:
    import xarray as xr

_AXES = {
    "y": {"y", "yc", "projection_y_coordinate", "grid_latitude"},
    "x": {"x", "xc", "projection_x_coordinate", "grid_longitude"},
    "lat": {"lat", "latitude", "nav_lat", "xlat", "lat_rho"},
    "lon": {"lon", "long", "longitude", "nav_lon", "xlong", "lon_rho"},
}
_DEGREES = {"lat": r"degrees?[_ ]?n(orth)?", "lon": r"degrees?[_ ]?e(ast)?"}
_TIMES = {"time", "t", "valid_time"}
_MEMBERS = {"number", "member", "realization", "ensemble", "ensemble_member", "ens"}
_VERTICAL = re.compile("depth|height|altitude|lev|pressure|isobaric|sigma|s_rho|hybrid|^z$")
_WIND_HEIGHT = 10.0


class FlowFile:
    """The two components in one file, or in a file each. Files are open only while they are read.

    Attributes:
        coordinates: Those of "x", "y", "lon" and "lat" that the file gives.
        plane: The dimensions of the rows and of the columns.
        clock: None where the file has no time.
        caveats: What was assumed, for the first file of several to warn of.
    """

    def __init__(self, files: tuple[NetcdfFile, ...], role: str, flow: Flow) -> None:
        self._files, self.path, self.caveats = files, files[0].path, list[str]()
        with self.reading():
            self.dataset = joined(files, role, flow.variables)
            self.u, self.v = components(self.dataset, role, flow.variables)
            self._factors = [factor_to("m/s", component) for component in (self.u, self.v)]
            self.coordinates = self._coordinates()
            self.plane = self._plane()
            time = self._time()
            self.clock = None if time is None else clock_of(time)
            self._time_axis = time.dims[0] if time is not None and time.ndim else None
            others = [d for d in self.u.dims if d not in (*self.plane, self._time_axis)]
            self._chosen = {name: self._choose(name, role, flow) for name in others}

    def reading(self) -> AbstractContextManager[None]:
        return reading(*self._files)

    def read(self, frames: Indices, rows: Indices, columns: Indices) -> Complex:
        """(frames, rows, columns) u + iv in m/s, and NaN where either is missing."""
        with self.reading():
            u, v = (self._window(part, frames, rows, columns) for part in (self.u, self.v))
        return self._factors[0] * u + 1j * self._factors[1] * v

    def _window(
        self, variable: xr.DataArray, frames: Indices, rows: Indices, columns: Indices
    ) -> Array:
        axes = (self._time_axis, *self.plane) if self._time_axis else self.plane
        chosen = self._chosen | {self.plane[0]: slice(rows.min(), rows.max() + 1)}
        if self._time_axis:
            chosen[self._time_axis] = slice(frames.min(), frames.max() + 1)
        runs, parts = _runs(columns), []
        for run in runs:
            part = variable.isel(chosen | {self.plane[1]: slice(run[0], run[-1] + 1)}).compute()
            values = unpacked(part.transpose(..., *axes))
            if values.ndim > len(axes):
                # ERA5 keeps each date in just one of its versions.
                values = np.fmax.reduce(values, axis=0)
            parts.append(values.reshape(-1, *values.shape[-2:]))
        places = np.searchsorted(np.concatenate(runs), columns)
        return np.concatenate(parts, axis=2)[
            np.ix_(frames - frames.min(), rows - rows.min(), places)
        ]

    def _companions(self) -> list[xr.DataArray]:
        """The variables that could be coordinates of the flow, those that it names first."""
        named = {*text_of(self.u, "coordinates").split(), *self.u.dims}
        names = sorted(self.dataset.variables, key=lambda name: name not in named)
        arrays = [self.dataset[name] for name in names]
        return [a for a in arrays if set(a.dims) <= set(self.u.dims) and a.dtype.kind in "iuf"]

    def _coordinates(self) -> dict[str, xr.DataArray]:
        found: dict[str, xr.DataArray] = {}
        for array in self._companions():
            labels, units = labels_of(array), text_of(array, "units").lower()
            kinds = [kind for kind, units_of in _DEGREES.items() if re.fullmatch(units_of, units)]
            kinds += [kind for kind, known in _AXES.items() if labels & known]
            kinds += [axis for axis in "xy" if text_of(array, "axis").lower() == axis]
            if labels & {"grid_latitude", "grid_longitude"}:
                kinds = [kind for kind in kinds if kind in "xy"]
            if array.ndim > 2 and kinds:
                array = array.isel(dict.fromkeys(array.dims[:-2], 0))
            if kinds and array.ndim in ((1,) if kinds[0] in "xy" else (1, 2)):
                found.setdefault(kinds[0], array)
        return found

    def _plane(self) -> tuple[Hashable, Hashable]:
        for pair in (("y", "x"), ("lat", "lon")):
            if all(kind in self.coordinates for kind in pair):
                dims = dict.fromkeys(d for kind in pair for d in self.coordinates[kind].dims)
                if len(dims) == 2:
                    rows, columns = dims
                    if min(self.u.sizes[rows], self.u.sizes[columns]) < 2:
                        raise FloeError("its grid is one point wide. Give a larger area.")
                    return rows, columns
        found = [f"{a.name} {text_of(a, 'units')}".strip() for a in self.coordinates.values()]
        raise FloeError(
            f"{self.u.name} is over {self.u.dims}, and placed by {found or 'nothing'}. Give it "
            "the coordinates x and y, or longitude and latitude, as a grid."
        )

    def _time(self) -> xr.DataArray | None:
        """The variable that says when each field is valid."""

        def dated(array: xr.DataArray) -> bool:
            return " since " in text_of(array, "units").lower()

        found = [
            array
            for array in self._companions()
            if not set(array.dims) & set(self.plane)
            and (labels_of(array) & _TIMES or dated(array))
            and (array.size > 1 or "reference" not in " ".join(labels_of(array)))
        ]
        found.sort(key=lambda a: (a.size == 1, not dated(a), a.name != "valid_time"))
        if not found:
            return None
        if (time := found[0].squeeze()).ndim > 1:
            raise FloeError(f"{time.name} is over {time.dims}. Keep one forecast, or one step.")
        return time

    def _choose(self, dimension: Hashable, role: str, flow: Flow) -> Any:
        """The index to take on an axis that is neither time nor the plane."""
        size, axis = self.u.sizes[dimension], self.dataset[dimension]
        if size == 1:
            return 0
        if dimension == "expver":
            return slice(None)
        if labels_of(axis) & _MEMBERS:
            if flow.member is None:
                self.caveats.append(f"The first of {size} members is used. Give member to choose.")
            elif flow.member >= size:
                raise FloeError(f"member is {flow.member}. Give one from 0 to {size - 1}.")
            return flow.member or 0
        marked = "positive" in axis.attrs or text_of(axis, "axis").lower() == "z"
        if not marked and not any(_VERTICAL.search(label) for label in labels_of(axis)):
            raise FloeError(
                f"{self.u.name} is over {dimension}, which is not a time with values, a depth, a "
                "height or a member. Keep one value of it."
            )
        levels = complete(axis)
        if flow.level is not None:
            return int(np.abs(np.abs(levels) - abs(flow.level)).argmin())
        if dimension not in self.dataset.variables:
            self.caveats.append(f"{dimension} has no values, so its first level is used.")
        elif role == "wind":
            return _nearest_ground(axis, levels)
        return int(np.abs(levels).argmin())

    def warn(self) -> None:
        for text in self.caveats:
            warnings.warn(f"{self.path}: {text}", FloeWarning, stacklevel=2)


def _nearest_ground(axis: xr.DataArray, levels: Array) -> int:
    """The level nearest to 10 m. Pressures and a model's own levels grow downwards."""
    units = text_of(axis, "units").lower()
    if text_of(axis, "positive").lower() == "down" or units.endswith(("pa", "bar", "bars", "mb")):
        return int(levels.argmax())
    return int(np.abs(levels - (_WIND_HEIGHT / 1000 if units == "km" else _WIND_HEIGHT)).argmin())


def _runs(columns: Indices) -> list[Indices]:
    """One range that holds the columns, or two where they lie on both sides of a seam."""
    needed = np.unique(columns)
    gaps = np.diff(needed, prepend=needed[0])
    parts = np.split(needed, [gaps.argmax()]) if gaps.max() > 16 else [needed]
    return [np.arange(part[0], part[-1] + 1) for part in parts]
