"""The quantities that track files hold, and their names in a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory

# For each number of dimensions: a trajectory's field, and one column for each of its components.
COLUMNS: dict[int, dict[str, tuple[str, ...]]] = {
    1: {
        "position": ("x",),
        "velocity": ("v",),
        "position_spread": ("x_spread",),
        "velocity_spread": ("v_spread",),
    },
    2: {
        "position": ("x", "y"),
        "velocity": ("vx", "vy"),
        "spin": ("spin",),
        "angle": ("angle",),
        "position_spread": ("x_spread", "y_spread"),
        "velocity_spread": ("vx_spread", "vy_spread"),
    },
}
FIELDS = tuple(COLUMNS[2])
# What only ``Sightings`` hold.
ROW_COLUMNS: dict[str, tuple[str, ...]] = {"radius": ("radius",), "wind": ("wind_x", "wind_y")}


def fields_of(tracks: Trajectory) -> dict[str, Array]:
    return {name: values for name in FIELDS if (values := getattr(tracks, name)) is not None}


def split_fields(fields: Mapping[str, Any], dimensions: int) -> dict[str, Array]:
    """Each table column that these fields fill."""
    return {
        column: fields[name][..., axis] if columns[1:] else fields[name]
        for name, columns in (COLUMNS[dimensions] | ROW_COLUMNS).items()
        if fields.get(name) is not None
        for axis, column in enumerate(columns)
    }


def arrays_of(tracks: Trajectory) -> dict[str, Any]:
    """The arrays as they are held, with no dense one built."""
    return tracks.sightings().columns() if tracks.sparse else fields_of(tracks)


def with_fields(tracks: Trajectory, fields: dict[str, Array], **others: Any) -> Trajectory:
    return replace(tracks, **{**fields, **others})


def check_shapes(tracks: Trajectory) -> None:
    """Refuse a trajectory whose parts do not belong together."""
    if tracks.sparse:
        return _check_rows(tracks)
    shape = np.shape(tracks.position)
    if len(shape) < 3 or shape[3:] not in ((), (2,)) or 0 in shape:
        raise FloeError(
            f"position has shape {shape}. Give (runs, times, floes), with a last axis of 2 in 2D."
        )
    time = np.asarray(tracks.time)
    if time.shape != shape[1:2] or not np.isfinite(time).all() or (np.diff(time) <= 0).any():
        raise FloeError(f"time must be {shape[1]} finite, increasing values, one for each frame.")
    for name, values in fields_of(tracks).items():
        if name not in COLUMNS[tracks.dimensions]:
            raise FloeError(f"Floes on a line have no {name}. Leave it out.")
        expected = shape[:3] if name in ("spin", "angle") else shape
        if np.shape(values) != expected:
            raise FloeError(f"{name} has shape {np.shape(values)}. Give {expected}.")
    return _check_labels(tracks)


def _check_rows(tracks: Trajectory) -> None:
    rows = tracks.sightings()
    if not len(rows) or any(len(values) != len(rows) for values in rows.columns().values()):
        raise FloeError("The fields of the sightings must have the same rows, and at least one.")
    if not np.isfinite(rows.time).all() or rows.floe.min() < 0 or rows.floe.max() >= tracks.n_floes:
        raise FloeError(f"Each sighting needs a finite time and a floe under {tracks.n_floes}.")
    _check_labels(tracks)


def _check_labels(tracks: Trajectory) -> None:
    names = tracks.names
    if names is not None and not len(names) == len(set(names)) == tracks.n_floes:
        raise FloeError(f"names must be {tracks.n_floes} different names, one for each floe.")
    if tracks.crs is not None and tracks.dimensions == 1:
        raise FloeError("Floes on a line have no crs. Leave it out.")
