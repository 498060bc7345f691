"""One file's current or wind: what its axes mean, and reading a part of its values."""

from __future__ import annotations

import re
from collections.abc import Hashable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.files import units
from floe_env.files.cf import (
    TimeAxis,
    complete,
    counts_from_a_date,
    factor_to,
    labels_of,
    text_of,
    time_axis,
    unpacked,
)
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
_PERIODS = {"forecast_period", "step", "leadtime", "lead_time", "forecast_hour"}
_REFERENCE = re.compile("reference|reftime|initial time")
_WIND_HEIGHT = 10.0
# Past this height or depth in metres, or under this pressure in Pa, ice feels another flow.
_FAR_FROM_ICE, _LOWEST_PRESSURE = 50.0, 95_000.0
# Names of the dimensions along a model's own x.
_ALONG_X = re.compile(r"(n?[xi]c?|xi|west_east|n?lon|rlon|col(umn)?s?)([_\d].*)?")


class FlowFile:
    """The two components in one file, or in a file each. Files are open only while they are read.

    Attributes:
        coordinates: Those of "x", "y", "lon" and "lat" that the file gives.
        plane: The dimensions of the rows and of the columns.
        time: When each field holds, which for a mean is the middle of its bounds. It may be None.
        stated: The first time as the file gives it, in the seconds of ``time``.
        span: The first and the last time that the fields cover.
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
            self.time: TimeAxis | None = None
            self.stated, self.span = 0.0, (0.0, 0.0)
            self._time_dimension = self._read_times()
            others = [d for d in self.u.dims if d not in (*self.plane, self._time_dimension)]
            self._chosen = {name: self._choose(name, role, flow) for name in others}
            if flow.level is None:
                self._check_level(role)

    def reading(self) -> AbstractContextManager[None]:
        return reading(*self._files)

    def read(self, frames: Indices, rows: Indices, columns: Indices) -> Complex:
        """(frames, rows, columns) u + iv in m/s, and NaN where either is missing."""
        with self.reading():
            u, v = (self._window(part, frames, rows, columns) for part in (self.u, self.v))
        return self._factors[0] * u + 1j * self._factors[1] * v

    def descends(self, dimension: Hashable) -> bool:
        """Whether the file has a coordinate along one of ``plane`` that falls."""
        named = [a for k, a in self.coordinates.items() if k in "xy" and a.dims == (dimension,)]
        axis = next(iter(named), self.dataset[dimension])
        return axis.dtype.kind in "iuf" and bool(np.diff(unpacked(axis)[[0, -1]])[0] < 0)

    def _window(
        self, variable: xr.DataArray, frames: Indices, rows: Indices, columns: Indices
    ) -> Array:
        axes = (self._time_dimension, *self.plane) if self._time_dimension else self.plane
        chosen = self._chosen | {self.plane[0]: slice(rows.min(), rows.max() + 1)}
        if self._time_dimension:
            chosen[self._time_dimension] = slice(frames.min(), frames.max() + 1)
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
            labels, unit = labels_of(array), text_of(array, "units").lower()
            kinds = [kind for kind, spelling in _DEGREES.items() if re.fullmatch(spelling, unit)]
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
                    if self.coordinates[pair[0]].ndim == 2:
                        rows, columns = sorted((d for d in self.u.dims if d in dims), key=_along_x)
                    if min(self.u.sizes[rows], self.u.sizes[columns]) < 2:
                        raise FloeError("its grid is one point wide. Give a larger area.")
                    return rows, columns
        found = [f"{a.name} {text_of(a, 'units')}".strip() for a in self.coordinates.values()]
        raise FloeError(
            f"{self.u.name} is over {self.u.dims}, and placed by {found or 'nothing'}. Give it "
            "the coordinates x and y, or longitude and latitude, as a grid."
        )

    def _read_times(self) -> Hashable | None:
        """Find when each field holds, and return the dimension along which that changes."""
        arrays = [a.squeeze() for a in self._companions() if not set(a.dims) & set(self.plane)]
        periods = [a for a in arrays if labels_of(a) & _PERIODS and text_of(a, "units")]
        period = next((a for a in periods if not _is_dated(a)), None)
        times = [a for a in arrays if a is not period and (labels_of(a) & _TIMES or _is_dated(a))]
        times.sort(key=lambda a: (a.size == 1, not _is_dated(a), a.name != "valid_time"))
        valid = [a for a in times if not _is_reference(a)]
        # A forecast holds at its reference time plus its period, unless the file has that sum.
        parts = [a for a in times if _is_reference(a)][:1] + ([] if period is None else [period])
        if valid and (valid[0].size > 1 or all(part.size == 1 for part in parts)):
            parts = valid[:1]
            unsure = parts[0].name == "time" and not text_of(parts[0], "standard_name")
            if unsure and len(times) == 1 and period is not None and complete(period).any():
                self.caveats.append(
                    f"Nothing says whether time includes the forecast period {period.name}, so it "
                    'is taken to. If not, give it the standard_name "forecast_reference_time".'
                )
        elif valid and not any(map(_is_dated, parts)):
            parts.insert(0, valid[0])
        if not parts:
            return None
        dimensions = tuple(dict.fromkeys(name for part in parts for name in part.dims))
        if len(dimensions) > 1:
            raise FloeError(f"its times are over {dimensions}. Keep one forecast, or one step.")
        axes = [time_axis(part) for part in parts]
        self.stated = float(np.min(sum(axis.seconds for axis in axes)))
        ends = np.sum(np.broadcast_arrays(*map(self._bounds, parts)), axis=0)
        self.time = TimeAxis(ends.mean(axis=1), axes[0].calendar)
        self.span = ends.min(), ends.max()
        return next(iter(dimensions), None)

    def _bounds(self, time: xr.DataArray) -> Array:
        """(frames, 2) the seconds between which each field is a mean. An instant has them equal."""
        name = text_of(time, "bounds")
        is_instant = re.search(
            rf"\b{re.escape(str(time.name))}: *point", text_of(self.u, "cell_methods")
        )
        if name in self.dataset.variables and not is_instant:
            bounds = self.dataset[name].transpose(*time.dims, ..., missing_dims="ignore")
            values = unpacked(bounds).ravel()
            if len(values) == 2 * time.size and np.isfinite(values).all():
                counted = bounds if _is_dated(bounds) else time
                return time_axis(counted, values).seconds.reshape(-1, 2)
        return np.repeat(time_axis(time).seconds[:, None], 2, axis=1)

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
        if not _is_vertical(axis):
            raise FloeError(
                f"{self.u.name} is over {dimension}, which is not a time with values, a depth, a "
                "height or a member. Keep one value of it."
            )
        levels = complete(axis)
        if flow.level is not None:
            misses = np.abs(np.abs(levels) - abs(flow.level))
            nearest, following = np.argsort(misses)[:2]
            if misses[nearest] > abs(levels[nearest] - levels[following]):
                self.caveats.append(
                    f"The nearest {dimension} to level = {flow.level:g} is {levels[nearest]:g}. "
                    "Give the level in the units of that axis."
                )
            return int(nearest)
        if dimension not in self.dataset.variables:
            self.caveats.append(f"{dimension} has no values, so its first level is used.")
            return 0
        index, is_known = _nearest_to_ice(axis, levels, role)
        if not is_known:
            self.caveats.append(
                f"{dimension} only numbers a model's levels, so {levels[index]:g} is taken for the "
                "one next to the ice. Give level to choose."
            )
        return index

    def _check_level(self, role: str) -> None:
        """Say so if the level in use, though it may be the only one, is far from the ice."""
        named = {*text_of(self.u, "coordinates").split(), *self._chosen}
        for axis in self._companions():
            is_level = axis.name in named and set(axis.dims) <= self._chosen.keys()
            if not is_level or not _is_vertical(axis) or "10" in str(self.u.name):
                continue
            level = float(unpacked(axis.isel(self._chosen, missing_dims="ignore")).ravel()[0])
            pascals = _pascals(axis) if role == "wind" else None
            metres = units.factor(text_of(axis, "units") or "1", "m") or 0.0
            if (
                level * pascals < _LOWEST_PRESSURE
                if pascals
                else abs(level) * metres > _FAR_FROM_ICE
            ):
                self.caveats.append(
                    f"Its {role} is that of {axis.name} = {level:g} {text_of(axis, 'units')}, a "
                    f"level far from the ice. Give the {role} near the surface, or set level."
                )


def _is_dated(array: xr.DataArray) -> bool:
    return counts_from_a_date(text_of(array, "units"))


def _is_reference(time: xr.DataArray) -> bool:
    """Whether it says when a forecast was made, and not when its fields hold."""
    words = text_of(time, "standard_name") or f"{time.name} {text_of(time, 'long_name')}"
    return _REFERENCE.search(words.lower()) is not None


def _along_x(dimension: Hashable) -> bool:
    return _ALONG_X.fullmatch(str(dimension).lower()) is not None


def _is_vertical(axis: xr.DataArray) -> bool:
    marked = "positive" in axis.attrs or text_of(axis, "axis").lower() == "z"
    return marked or any(_VERTICAL.search(label) for label in labels_of(axis))


def _pascals(axis: xr.DataArray) -> float | None:
    """The pascals in one of its units, if it holds pressures."""
    unit = text_of(axis, "units")
    if unit.lower() in ("mb", "millibars", "hpa") or (not unit and "isobaric" in str(axis.name)):
        return 100.0
    return units.factor(unit, "Pa") if unit.lower().endswith(("pa", "bar", "pascal")) else None


def _nearest_to_ice(axis: xr.DataArray, levels: Array, role: str) -> tuple[int, bool]:
    """The level of the sea's surface or of the wind at 10 m, and whether the file says so."""
    positive, words = text_of(axis, "positive").lower(), " ".join(labels_of(axis))
    metres = units.factor(text_of(axis, "units") or "1", "m")
    is_length = bool(metres or re.search("depth|height|altitude|^z", words))
    is_share = bool(np.abs(levels).max() <= 1 and (levels % 1).any())
    is_known = is_length or is_share or bool(positive or _pascals(axis))
    if role == "current":
        upwards = positive == "up" and not is_length
        return int(levels.argmax() if upwards else np.abs(levels).argmin()), is_known
    if is_length and not _pascals(axis):
        return int(np.abs(levels * (metres or 1.0) - _WIND_HEIGHT).argmin()), True
    # Pressures, sigma and most models' own levels grow downwards.
    upwards = positive == "up" and not _pascals(axis)
    return int(levels.argmin() if upwards else levels.argmax()), is_known


def _runs(columns: Indices) -> list[Indices]:
    """One range that holds the columns, or two where they lie on both sides of a seam."""
    needed = np.unique(columns)
    gaps = np.diff(needed, prepend=needed[0])
    parts = np.split(needed, [gaps.argmax()]) if gaps.max() > 16 else [needed]
    return [np.arange(part[0], part[-1] + 1) for part in parts]
