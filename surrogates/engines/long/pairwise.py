"""The map of one contact that ``cn-long`` checkpoints of format version 1 hold."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from floe_env.physics.plane.response import (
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
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import borrowing, inlined, pointer, separate
from floe_env.runtime.compiler.lanes import WIDTH, load, multiply_add, store
from surrogates.checkpoint import Checkpoint

INPUTS = OUTPUTS = 5
_TINY = 1e-300
# The constants start with these, and go on with each layer's rows: a bias, then the weights.
_WIDTH, _LAYERS, _MOST_FRICTION, _WEIGHTS = range(4)
# Contacts go through together, so that each weight serves a vector of them.
_GROUP = 2 * WIDTH


def packed(checkpoint: Checkpoint) -> Array:
    """The flat constants. Weights that do not fit raise a ``KeyError`` or a ``ValueError``."""
    width, hidden = (int(checkpoint.settings[name]) for name in ("width", "hidden_layers"))
    if hidden < 1:
        raise ValueError(hidden)
    sizes = [INPUTS, *[width] * hidden, OUTPUTS]
    parts: list[Any] = [[width, hidden + 1, checkpoint.trained_range["friction"][1]]]
    for layer in range(hidden + 1):
        names = (f"response.layers.{2 * layer}.{name}" for name in ("bias", "weight"))
        rows = np.column_stack([checkpoint.tensors[name] for name in names])
        parts.append(rows.reshape(sizes[layer + 1] * (sizes[layer] + 1)))
    return np.concatenate(parts, dtype=np.float64)


@inlined
def _features(
    gap: Any, closing: Any, load: Any, slip: Any, restitution: Any, friction: Any
) -> tuple[Any, Any, Any, Any, Any]:
    """Five numbers of about −1 to 1 that no change of units or mirror alters.

    They say how late in the step the floes meet, how far the load outweighs the impact, and how
    far the slip outweighs both.
    """
    pressing = (load + abs(load)) / 2
    lateness = gap / (closing + pressing / 2 + _TINY)
    # The smaller of this and 1.
    lateness = (lateness + 1 - abs(lateness - 1)) / 2
    sliding = abs(slip) / (abs(slip) + 4 * friction * (closing + pressing) + _TINY)
    loading = load / (closing + abs(load) + _TINY)
    return 2 * lateness - 1, 2 * loading, 4 * sliding - 2, 2 * restitution - 1, 2 * friction - 1


@inlined
def _clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@separate
def respond(
    constants: Array, restitution: float, friction: float, approach: Array, response: Array
) -> None:
    width, layers = int(constants[_WIDTH]), int(constants[_LAYERS])
    known_friction = min(friction, constants[_MOST_FRICTION])
    values = np.empty((2, max(width, INPUTS), _GROUP))
    for start in range(0, len(approach), _GROUP):
        count = min(_GROUP, len(approach) - start)
        for lane in range(_GROUP):
            row = start + min(lane, count - 1)
            gap, closing = approach[row, GAP], approach[row, CLOSING]
            pressing, slip = approach[row, LOAD], approach[row, SLIP]
            seen = _features(gap, closing, pressing, slip, restitution, known_friction)
            for k in range(INPUTS):
                values[0, k, lane] = seen[k]

        at, inputs = _WEIGHTS, INPUTS
        for layer in range(layers):
            last = layer == layers - 1
            outputs = OUTPUTS if last else width
            _layer(constants, at, values, layer % 2, inputs, outputs, last)
            at, inputs = at + outputs * (inputs + 1), outputs

        said = values[layers % 2]
        for lane in range(count):
            row = start + lane
            # 1 with no load and 0 at rest, so that rest stays rest.
            closing = approach[row, CLOSING]
            free = closing / (closing + max(approach[row, LOAD], 0.0) + _TINY)
            # The limits are those of a contact that gives back no more than it was given.
            response[row, LIFT] = _clipped(free * said[LIFT, lane], 0.0, 1.0)
            response[row, REBOUND] = _clipped(free * said[REBOUND, lane], 0.0, 1.0)
            response[row, MEAN_SLIP] = _clipped(said[MEAN_SLIP, lane], -1.0, 1.0)
            response[row, END_SLIP] = _clipped(said[END_SLIP, lane], -1.0, 1.0)
            response[row, GRIP] = friction * _ramp(said[GRIP, lane])


@borrowing
def _layer(
    constants: Array, at: int, values: Array, side: int, inputs: int, outputs: int, last: bool
) -> None:
    source, target = side * values[0].size, (1 - side) * values[0].size
    flat = pointer(values, 0)
    for unit in range(outputs):
        low = high = load(flat, source) * 0.0 + constants[at]
        for k in range(inputs):
            weight = constants[at + 1 + k]
            low = multiply_add(load(flat, source + k * _GROUP), weight, low)
            high = multiply_add(load(flat, source + k * _GROUP + WIDTH), weight, high)
        if not last:
            low, high = _ramp(low), _ramp(high)
        store(flat, target + unit * _GROUP, low)
        store(flat, target + unit * _GROUP + WIDTH, high)
        at += inputs + 1


@inlined
def _ramp(values: Any) -> Any:
    """A smooth ramp that needs no exponential, for floats and for lanes."""
    return (values + math.sqrt(values * values + 1.0)) * 0.5
