"""Guards for an analysis whose observations lie far outside the ensemble.

That happens when every member misses the same collision, and a regression that reaches so far
gives absurd velocities. Widening the lost floe first makes the analysis move it to its
observation and relearn its velocity. A limit on speed catches the rest.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from floe_env.physics.state import Array, State

_USUAL_SPEEDS = 3.0


def widened(
    members: State, miss: Array, elapsed: Array, veering: Array, rng: np.random.Generator
) -> State:
    """The members with noise the size of each ``miss``, and of the velocity that would cause it.

    That is at most the pack's speed, or (floes,) ``veering`` where a floe was seen to do more.
    """
    typical_speed = np.sqrt(np.mean(members.velocity**2))
    speed = np.abs(miss.T) / np.where(elapsed > 0, elapsed, np.inf)
    if typical_speed > 0:
        speed = np.minimum(speed, typical_speed)
    speed = np.maximum(speed, veering).T
    # Uniform noise has no tail, so it makes no member much faster than the pack.
    noise = rng.uniform(-np.sqrt(3), np.sqrt(3), (2, *members.position.shape))
    noise -= noise.mean(axis=1, keepdims=True)
    return replace(
        members,
        position=members.position + miss * noise[0],
        velocity=members.velocity + speed * noise[1],
    )


def speed_limit(members: State, innovation: Array, elapsed: Array) -> Array:
    """(*floe_shape) a few times the usual speed, plus what would make up the largest miss.

    The usual speed is the pack's, or the floe's own where that is more.
    """
    squares = np.mean(members.velocity**2, axis=0)
    usual = np.sqrt(np.maximum(squares, squares.mean()))
    return _USUAL_SPEEDS * usual + np.max(np.abs(innovation) / elapsed)
