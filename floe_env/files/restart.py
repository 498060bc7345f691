"""The group "restart" of a run's NetCDF file: all that its next step needs."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime import limits
from floe_env.runtime.atomic import user_path

GROUP = "restart"
VERSION = 1


class Restart(NamedTuple):
    """A run's last frame.

    Attributes:
        state: The batch, with its friction springs, rest distances and parameters.
        time: The frame's time in the file.
        shipped: Whether the ``backend``'s name is enough to make it again.
    """

    scenario: dict[str, Any]
    state: State
    time: float
    names: tuple[str, ...] | None
    backend: str
    shipped: bool


def write_restart(file: Any, restart: Restart) -> None:
    """Add the group to an open ``h5netcdf.File``."""
    group = file.create_group(GROUP)
    labels = {name: value for name, value in restart._asdict().items() if name != "state"}
    group.attrs.update(format_version=VERSION, labels=json.dumps(labels))
    for name, values in restart.state.arrays().items():
        if values.size:
            axes = tuple(f"{name}_{axis}" for axis in range(values.ndim))
            for axis, size in zip(axes, values.shape, strict=True):
                group.dimensions[axis] = size
            group.create_variable(name, axes, data=np.asarray(values))


def read_restart(source: Any) -> Restart | None:
    """None for anything but a file with that group. ``read_tracks`` says what else is wrong."""
    import h5py

    if not isinstance(source, str | os.PathLike):
        return None
    try:
        with h5py.File(user_path(source), "r") as file:
            group = file[GROUP]
            if group.attrs["format_version"] > VERSION:
                raise FloeError(f"{source} is from a newer floe-env. Upgrade to go on with it.")
            labels = json.loads(group.attrs["labels"])
            stored = {name: a for name, a in group.items() if not a.is_scale}
            size = sum(8 * values.size for values in stored.values())
            limits.check_size(f"The last frame of {source}", size, "Go on with a smaller run.")
            state = State.of_arrays({name: values[...] for name, values in stored.items()})
    except FloeError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError):
        return None
    return Restart(**labels | {"state": state, "names": labels["names"] and tuple(labels["names"])})


def portable_settings(scenario: BaseScenario) -> dict[str, Any]:
    """The settings, with files named so that they are found from any folder."""
    settings = scenario.settings()
    for flow in (settings.get("current", {}), settings.get("wind", {})):
        if files := flow.get("file"):
            flow["file"] = _absolute(files) if isinstance(files, str) else [*map(_absolute, files)]
    if settings.get("coast") not in (None, "current"):
        settings["coast"] = _absolute(settings["coast"])
    return settings


def _absolute(path: str) -> str:
    return str(Path.absolute(user_path(path)))
