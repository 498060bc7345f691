"""A trained long-step network as a compiled map for the sweeps. It needs no torch."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from floe_env.errors import FloeError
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
from floe_env.physics.plane.rigid import ImpulseLaw
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import borrowing, inlined, pointer, separate
from floe_env.runtime.compiler.lanes import WIDTH, load, multiply_add, store
from surrogates.checkpoint import Checkpoint
from surrogates.engines.long.features import INPUTS, OUTPUTS, activation, features, freedom

# The constants start with these, and go on with each layer's rows: a bias, then the weights.
_WIDTH, _LAYERS, _MOST_FRICTION, _WEIGHTS = range(4)
# Contacts go through together, so that each weight serves a vector of them.
_GROUP = 2 * WIDTH


def learned_map(checkpoint: Checkpoint) -> ImpulseLaw:
    tensors = {n.removeprefix("response."): t for n, t in checkpoint.tensors.items()}
    try:
        width, hidden = (int(checkpoint.settings[name]) for name in ("width", "hidden_layers"))
        sizes = [INPUTS, *[width] * hidden, OUTPUTS]
        parts: list[Any] = [[width, hidden + 1, checkpoint.trained_range["friction"][1]]]
        for layer in range(hidden + 1):
            bias, weight = (tensors[f"layers.{2 * layer}.{name}"] for name in ("bias", "weight"))
            rows = np.column_stack([bias, weight])
            parts.append(rows.reshape(sizes[layer + 1] * (sizes[layer] + 1)))
        if hidden > 0:
            return ImpulseLaw(_respond, np.concatenate(parts, dtype=np.float64))
    except (KeyError, TypeError, ValueError):
        pass
    raise FloeError(
        "The checkpoint's weights do not fit the model 'cn-long' with its settings. The file is "
        "damaged or the model has changed: train it again."
    )


@inlined
def _clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@separate
def _respond(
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
            seen = features(gap, closing, pressing, slip, restitution, known_friction)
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
            free = freedom(approach[row, CLOSING], approach[row, LOAD])
            # The limits are those of a contact that gives back no more than it was given.
            response[row, LIFT] = _clipped(free * said[LIFT, lane], 0.0, 1.0)
            response[row, REBOUND] = _clipped(free * said[REBOUND, lane], 0.0, 1.0)
            response[row, MEAN_SLIP] = _clipped(said[MEAN_SLIP, lane], -1.0, 1.0)
            response[row, END_SLIP] = _clipped(said[END_SLIP, lane], -1.0, 1.0)
            response[row, GRIP] = friction * activation(said[GRIP, lane])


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
    """``activation`` for lanes."""
    return (values + math.sqrt(values * values + 1.0)) * 0.5
