"""The trained edge network of the 2D ``cn``, in compiled code and without torch.

``surrogates.models.cn.plane.PlaneEdgeNetwork`` is the same function in torch, and describes it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.plane.contacts import Contacts
from floe_env.physics.plane.scenario import Indices, Scenario2D
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import inlined, kernel
from surrogates.checkpoint import Checkpoint
from surrogates.engines.line.law import LOG_SCALE, SIZE_FEATURES
from surrogates.engines.line.mlp import pack_mlp, run_mlp, scratch

# An edge's state: overlap, closing speed, slip, and the last step's tangential message.
STATE = 4
INPUTS = STATE + 1 + SIZE_FEATURES
# Below this share of a contact's strength, slip and the last message count as fading to none.
FADE = 3e-3


class LearnedContactLaw(NamedTuple):
    """A checkpoint's learned law for one scenario's floes.

    Attributes:
        scales: What the four parts of an edge's state are divided by, then the weakest and the
            strongest contact trained on.
        size_scales: (2, 6) the centre and the gain of the size features.
        layers: The packed perceptron.
        floes: (floes, 3) each one's 1/mass and the logarithms of its radius and thickness.
        extremes: The deepest overlap, closing speed and slip trained on. Kernels raise them to
            what they meet, so that the backend can warn.
    """

    scales: Array
    size_scales: Array
    layers: Array
    floes: Array
    extremes: Array

    @classmethod
    def of(cls, checkpoint: Checkpoint, scenario: Scenario2D) -> LearnedContactLaw:
        tensors = checkpoint.tensors
        try:
            scales = [*tensors["edge.scales"].reshape(STATE), *tensors["edge.strengths"].reshape(2)]
            sizes = [tensors[f"edge.size_{n}"].reshape(SIZE_FEATURES) for n in ("centre", "gain")]
            extremes = tensors["covered"].reshape(3)
        except (KeyError, ValueError):
            raise FloeError(
                "The checkpoint is damaged: its scales are missing. "
                "Copy the file again, or make one with `floe train`."
            ) from None
        return cls(
            np.array(scales, dtype=np.float64),
            np.array(sizes, dtype=np.float64),
            pack_mlp(tensors, "edge.layers", INPUTS, 2),
            floe_sizes(scenario),
            np.array(extremes, dtype=np.float64),
        )


def floe_sizes(scenario: Scenario2D) -> Array:
    logarithms = np.log([scenario.radii, scenario.thicknesses])
    return np.column_stack([1 / scenario.masses, *logarithms])


@inlined
def _sizes(floes: Array, i: int, j: int) -> tuple[float, ...]:
    """The size features of ``surrogates.engines.line.law.edge_sizes``, for any pair."""
    is_wall = j >= len(floes)
    twin = i if is_wall else j
    return (
        -math.log(floes[i, 0] + (0.0 if is_wall else floes[j, 0])),
        min(floes[i, 1], floes[twin, 1]),
        max(floes[i, 1], floes[twin, 1]),
        min(floes[i, 2], floes[twin, 2]),
        max(floes[i, 2], floes[twin, 2]),
        1.0 if is_wall else 0.0,
    )


@kernel
def pair_sizes(floes: Array, first: Indices, second: Indices) -> Array:
    """(pairs, 6) size features, from ``floe_sizes``."""
    sizes = np.empty((len(first), SIZE_FEATURES))
    for pair in range(len(first)):
        for feature, value in enumerate(_sizes(floes, first[pair], second[pair])):
            sizes[pair, feature] = value
    return sizes


@kernel
def pass_messages(
    law: LearnedContactLaw, _: tuple[float, float], contacts: Contacts, count: int
) -> None:
    """The learned law, as ``floe_env.physics.plane.stepping.Impulses``."""
    scales, size_scales, layers, floes, extremes = law
    values = scratch()
    for k in range(count):
        contact = contacts[k]
        state = contact["overlap"], contact["closing"], contact["slip"]
        for part in range(3):
            if abs(state[part]) > extremes[part]:
                extremes[part] = abs(state[part])
        depth, rate, slip = state[0] / scales[0], state[1] / scales[1], state[2] / scales[2]
        last = contact["tangential"] / scales[3]
        sideways = slip * slip + last * last
        strength = math.sqrt(depth * depth + rate * rate + sideways)
        side = math.copysign(1.0, slip if slip != 0 else last)
        values[0], values[1] = 2 * depth / strength - 1, rate / strength
        values[2], values[3] = 2 * side * slip / strength - 1, side * last / strength
        values[4] = math.log(min(max(strength, scales[4]), scales[5])) / LOG_SCALE + 1
        for feature, size in enumerate(_sizes(floes, contact["first"], contact["second"])):
            values[STATE + 1 + feature] = (size - size_scales[0, feature]) * size_scales[1, feature]
        run_mlp(layers, values)
        contact["normal"] = scales[3] * strength * values[0]
        fading = min(strength, math.sqrt(sideways) / FADE)
        contact["tangential"] = scales[3] * fading * side * values[1]
