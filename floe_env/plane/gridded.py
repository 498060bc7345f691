"""A current or a wind from a NetCDF file."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from floe_env import limits
from floe_env.errors import FloeError
from floe_env.plane.neighbours import Box
from floe_env.state import Array

if TYPE_CHECKING:
    import xarray as xr

_COMPONENTS = (("u", "v"), ("uo", "vo"), ("u10", "v10"), ("uas", "vas"))
_AXES = ("time", "y", "x")
_LENGTHS = {"": 1.0, "1": 1.0, "m": 1.0, "meter": 1.0, "metre": 1.0, "cm": 0.01}
_LENGTHS |= {"km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_TIMES = {"": 1.0, "1": 1.0, "s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0}
_TIMES |= {"h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
_SPEEDS = {"": 1.0, "1": 1.0} | {
    f"{length}{per_second}": size
    for length, size in _LENGTHS.items()
    for per_second in ("/s", " s-1", " s**-1", " s^-1", "s-1", "/second", " second-1")
}


def read_grid(file: str, box: Box) -> tuple[tuple[int, int, int], Array]:
    """The ``sizes`` and ``grid`` of a ``floe_env.plane.flows.Field``, in metres and seconds."""
    path = Path(file)
    if not path.is_file():
        raise FloeError(f"The forcing file {path} does not exist. Give the path of a NetCDF file.")
    status = path.stat()
    return _read(path.resolve(), box, (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=2)
def _read(path: Path, box: Box, revision: object) -> tuple[tuple[int, int, int], Array]:
    import xarray as xr

    try:
        with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
            axes, values = _extract(dataset)
        for index, extent in ((1, box.width), (2, box.length)):
            _check_cover(_AXES[index], axes[index], extent)
            if box.periodic:
                axes[index], values = _joined_up(axes[index], values, index, extent)
    except FloeError as error:
        raise FloeError(f"{path}: {error}") from None
    except (OSError, ValueError, TypeError):
        raise FloeError(f"{path} cannot be read as NetCDF. Give a whole NetCDF file.") from None
    times, rows, columns = map(len, axes)
    return (times, rows, columns), np.concatenate([*axes, values.ravel()])


def _extract(dataset: xr.Dataset) -> tuple[list[Array], Array]:
    """The ascending axes, and the (times, rows, columns, 2) velocities."""
    dataset = dataset.rename({name: str(name).lower() for name in dataset.variables})
    names = next((pair for pair in _COMPONENTS if set(pair) <= set(dataset.data_vars)), None)
    if names is None:
        known = ", ".join("/".join(pair) for pair in _COMPONENTS)
        raise FloeError(f"it holds no velocity components. Name them as one of {known}.")
    dataset = dataset[list(names)]
    single = [name for name, size in dataset.sizes.items() if size == 1]
    dataset = dataset.squeeze(single, drop=True)
    present = _AXES if "time" in dataset.dims else _AXES[1:]
    if any(set(dataset[name].dims) != set(present) for name in names) or any(
        axis not in dataset.coords for axis in present
    ):
        raise FloeError(
            f"{names[0]} is over {tuple(dataset.dims)}. Give both components on the coordinates "
            "x and y, in metres, and time if they vary. Project longitude and latitude first."
        )
    limits.check_size("it", 16 * dataset[names[0]].size, "Cut it to the box and the period.")
    dataset = dataset.sortby(list(present)).transpose(*present)
    values = np.stack([_in_si(dataset[name], _SPEEDS) for name in names], axis=-1)
    axes = [np.zeros(1), _in_si(dataset["y"], _LENGTHS), _in_si(dataset["x"], _LENGTHS)]
    if "time" in present:
        axes[0] = _in_si(dataset["time"], _TIMES)
        if "since" in str(dataset["time"].attrs.get("units", "")):
            axes[0] = axes[0] - axes[0][0]
        elif axes[0][0] > 0:
            raise FloeError(f"time starts at {axes[0][0]:g}, but runs start at 0. Shift it.")
    for name, axis in zip(_AXES, axes, strict=True):
        if not (np.diff(axis) > 0).all():
            raise FloeError(f"{name} holds the same value twice. Remove the repeat.")
    return axes, values.reshape(*map(len, axes), 2)


def _in_si(variable: xr.DataArray, factors: dict[str, float]) -> Array:
    units = str(variable.attrs.get("units", "")).lower().split(" since ")[0].strip()
    factor = factors.get(units) or factors.get(units.removesuffix("s"))
    factor = factor or factors.get(units.replace("ers", "er").replace("res", "re"))
    if factor is None:
        raise FloeError(f"{variable.name} is in {units!r:.40}. Convert it to metres and seconds.")
    values = np.asarray(variable.values, dtype=np.float64) * factor
    if not values.size or not np.isfinite(values).all():
        raise FloeError(f"{variable.name} has missing values. Fill them, with zero over land.")
    return values


def _check_cover(name: str, axis: Array, extent: float) -> None:
    """Values at cell centres stop short of the edges, so one spacing may be missing."""
    slack = 1.001 * np.diff(axis)
    if axis[0] > slack[0] or axis[-1] < extent - slack[-1]:
        raise FloeError(
            f"{name} runs from {axis[0]:g} to {axis[-1]:g}, but the box from 0 to {extent:g}. "
            "Shift or extend the grid so that it covers the box."
        )


def _joined_up(axis: Array, values: Array, index: int, extent: float) -> tuple[Array, Array]:
    """Where the grid stops short of a periodic edge, interpolate across that edge."""
    if axis[-1] - axis[0] >= extent * (1 - 1e-9):
        return axis, values
    padding = [(1, 1) if other == index else (0, 0) for other in range(values.ndim)]
    longer = np.concatenate([[axis[-1] - extent], axis, [axis[0] + extent]])
    return longer, np.pad(values, padding, mode="wrap")
