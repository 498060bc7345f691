"""The group "restart" of a run's NetCDF file: all that its next step needs."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.backends import FACTORIES
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg, user_path

GROUP = "restart"
# Version 2 names the checkpoint. A backend itself reads the memory's earlier layouts.
VERSION = 2


class Maker(NamedTuple):
    """What moved the floes of a saved run.

    Attributes:
        shipped: Whether the ``backend``'s name is enough to make it again.
        checkpoint, digest: The file of its weights, and the SHA-256 of that file.
    """

    backend: str
    shipped: bool
    checkpoint: str | None = None
    digest: str | None = None

    @classmethod
    def of(cls, backend: str, checkpoint: PathArg | None) -> Maker:
        if backend in FACTORIES and isinstance(checkpoint, str | os.PathLike):
            return cls(backend, False, _absolute(checkpoint), _digest(checkpoint))
        return cls(backend, backend in FACTORIES and checkpoint is None)

    def is_at_hand(self) -> bool:
        if self.checkpoint is None or self.digest is None:
            return self.shipped
        return self.backend in FACTORIES and _digest(self.checkpoint) == self.digest


class Restart(NamedTuple):
    """A run's last frame.

    Attributes:
        state: The batch, with its friction springs, rest distances and parameters.
        time: The frame's time in the file.
    """

    scenario: dict[str, Any]
    state: State
    time: float
    names: tuple[str, ...] | None
    maker: Maker


def write_restart(file: Any, restart: Restart) -> None:
    """Add the group to an open ``h5netcdf.File``."""
    group = file.create_group(GROUP)
    labels = {name: getattr(restart, name) for name in ("scenario", "time", "names")}
    labels |= restart.maker._asdict()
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
    maker = Maker(**{name: labels[name] for name in Maker._fields if name in labels})
    names = labels["names"] and tuple(labels["names"])
    return Restart(labels["scenario"], state, labels["time"], names, maker)


def portable_settings(scenario: BaseScenario) -> dict[str, Any]:
    """The settings, with files named so that they are found from any folder."""
    from floe_env.physics.plane.settings import NAMED_COASTS

    settings = scenario.settings()
    for flow in (settings.get("current", {}), settings.get("wind", {})):
        if files := flow.get("file"):
            flow["file"] = _absolute(files) if isinstance(files, str) else [*map(_absolute, files)]
    if settings.get("coast") not in (None, *NAMED_COASTS):
        settings["coast"] = _absolute(settings["coast"])
    return settings


def _digest(path: PathArg) -> str | None:
    if not (source := user_path(path)).is_file():
        return None
    with source.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _absolute(path: PathArg) -> str:
    return str(Path.absolute(user_path(path)))
