"""A pair of ``CollisionLaws`` in compiled code, as the long steps ask for it."""

import math

import numpy as np

from floe_env.physics.plane.response import (
    BOUNDARY,
    CLOSING,
    END_SLIP,
    GAP,
    GRIP,
    LIFT,
    LOAD,
    MEAN_SLIP,
    REBOUND,
    SLIP,
)
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import inlined, separate
from surrogates.engines.collisions.law import CollisionLaws

# Each law has its material and its speeds, then six weights for each unit.
_SLOWEST, _FASTEST, _UNITS = 3, 4, 5


def constants_of(laws: CollisionLaws) -> Array:
    return np.concatenate(
        [[*law.material, *law.speeds, *np.hstack([law.hidden, law.output]).ravel()] for law in laws]
    )


@inlined
def material_at(
    constants: Array, wall: bool, closing: float, slip: float
) -> tuple[float, float, float]:
    """``CollisionLaw.at`` for one collision."""
    size = len(constants) // 2
    start = size if wall else 0
    speed = math.log(min(max(closing, constants[start + _SLOWEST]), constants[start + _FASTEST]))
    obliquity = abs(slip) / (abs(slip) + closing + 1e-300)
    normal, tangential, friction = constants[start], constants[start + 1], 0.0
    for at in range(start + _UNITS, start + size, 6):
        if constants[at + 3] or constants[at + 4] or constants[at + 5]:
            unit = math.tanh(
                constants[at] + constants[at + 1] * speed + constants[at + 2] * obliquity
            )
            normal += unit * constants[at + 3]
            tangential += unit * constants[at + 4]
            friction += unit * constants[at + 5]
    friction = constants[start + 2] * math.exp(friction)
    return min(max(normal, 0.0), 1.0), min(max(tangential, -1.0), 1.0), friction


@separate
def respond(
    constants: Array, restitution: float, friction: float, approach: Array, response: Array
) -> None:
    """The map of ``plane.response``. The scenario's restitution and friction play no part."""
    for k in range(len(approach)):
        gap, closing, wall = approach[k, GAP], approach[k, CLOSING], approach[k, BOUNDARY] > 0
        rebound, springiness, grip = material_at(constants, wall, closing, approach[k, SLIP])
        # The share of the step that is left after the impact, in which a load slows the rebound.
        flight = 1 - gap / closing if closing > gap else 0.0
        slowing = max(approach[k, LOAD], 0.0) * flight / closing if flight else 0.0
        response[k, LIFT] = flight * max(rebound - slowing / 2, 0.0)
        response[k, REBOUND] = max(rebound - slowing, 0.0)
        # Surfaces that stay pressed together do not spring back.
        springiness = springiness if rebound > slowing else min(springiness, 0.0)
        response[k, MEAN_SLIP] = 1 - flight * (1 + springiness)
        response[k, END_SLIP], response[k, GRIP] = -springiness, grip
