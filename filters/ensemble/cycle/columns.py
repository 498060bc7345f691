"""An ensemble of floes as the one array that an analysis scheme takes, and back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from floe_env.physics.state import Array, State


def as_columns(members: State) -> Array:
    """(members, floes, variables): position, velocity and, in 2D, spin."""
    fields = (members.position, members.velocity, members.spin)
    lead = members.position.shape[:2]
    return np.concatenate([f.reshape(*lead, -1) for f in fields if f is not None], axis=2)


def from_columns(columns: Array, like: State) -> State:
    """The inverse of ``as_columns``. All else, such as friction springs, stays as in ``like``."""
    shape, axes = like.position.shape, like.position.ndim - 1
    return replace(
        like,
        position=np.ascontiguousarray(columns[..., :axes]).reshape(shape),
        velocity=np.ascontiguousarray(columns[..., axes : 2 * axes]).reshape(shape),
        spin=None if like.spin is None else columns[..., 2 * axes].copy(),
    )
