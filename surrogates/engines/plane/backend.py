"""``backend="cn"`` in a plane: the trained edge network, in compiled code and without torch.

``surrogates.models.cn.plane.PlaneEdgeNetwork`` is the same function in torch, and describes it.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.backends import Traits
from floe_env.physics.parameters import FORCING_PARAMETERS
from floe_env.physics.plane.contacts import Records
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.plane.soft import SoftFloes
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime.arrays import Array, Indices, Mask
from floe_env.runtime.compiler.jit import ahead, inlined, kernel
from surrogates.checkpoint import Checkpoint
from surrogates.coverage import RangeWatch, covered_scenario, too_fast
from surrogates.engines.line.law import LOG_SCALE, SIZE_FEATURES
from surrogates.engines.mlp import pack_mlp, run_mlp, scratch

WATCHED = ("overlap", "closing", "slip")
# An edge's state: overlap, closing speed, slip, and the last step's tangential message.
STATE = 4
INPUTS = STATE + 1 + SIZE_FEATURES
# Below this share of a contact's strength, slip and the last message count as fading to none.
FADE = 3e-3
# The constants start with what the parts of an edge's state are divided by, and the weakest and
# the strongest contact trained on. Then come the centres and the gains of the size features, the
# most of what is ``WATCHED`` that was trained on or has been met since, and the packed perceptron.
_CENTRES = STATE + 2
_GAINS = _CENTRES + SIZE_FEATURES
_EXTREMES = _GAINS + SIZE_FEATURES
_LAYERS = _EXTREMES + len(WATCHED)


def covered_plane(asked: BaseScenario, checkpoint: Checkpoint) -> Scenario2D:
    """``covered_scenario`` in 2D. Forcing is not learned, so any is covered."""
    covered = covered_scenario(asked, checkpoint)
    scenario, trained = cast(Scenario2D, covered), cast(Scenario2D, checkpoint.scenario)
    if scenario.polygons is not None:
        raise FloeError(
            "This network takes short steps, and knows only disks. For floes with outlines, leave "
            "the checkpoint out to get the long-step network, or use the backend 'dem' or 'rigid'."
        )
    if checkpoint.source == "tracks" and trained.periodic and not scenario.periodic:
        raise FloeError(
            "This checkpoint was learned from tracks without walls. Set periodic = true."
        )
    return scenario


def plane_traits(checkpoint: Checkpoint) -> Traits:
    """Restitution and friction are built into the weights, so a run cannot have its own."""
    own_law = checkpoint.source == "tracks"
    return Traits(parameters=FORCING_PARAMETERS, rest=True, own_contact_law=own_law)


class PlaneCN(SoftFloes):
    """The trained network, evaluated at every step on the edges whose ends touch.

    It shares the search for contacts, the integration and the forcing with the DEM, and nothing
    of its contact law. Each edge's last tangential message lives in ``State.memory``.
    """

    def __init__(self, scenario: BaseScenario, checkpoint: Checkpoint) -> None:
        plane = covered_plane(scenario, checkpoint)
        super().__init__(plane, _pass_messages, _constants_of(checkpoint), floe_sizes(plane))
        self.own_contact_law = checkpoint.source == "tracks"
        self.traits = plane_traits(checkpoint)
        self._watch = RangeWatch(checkpoint.trained_range)

    def advance(self, state: State, n_steps: int) -> State:
        after, met = super().advance(state, n_steps), self._constants[_EXTREMES:_LAYERS]
        self._watch.check(**dict(zip(WATCHED, met.tolist(), strict=True)))
        return after

    def outside_training(self, state: State) -> Mask:
        return too_fast(state, self._watch.trained_range)


def _constants_of(checkpoint: Checkpoint) -> Array:
    tensors = checkpoint.tensors
    sizes = {"edge.scales": STATE, "edge.strengths": 2, "edge.size_centre": SIZE_FEATURES}
    sizes |= {"edge.size_gain": SIZE_FEATURES, "covered": len(WATCHED)}
    try:
        parts = [tensors[name].reshape(size) for name, size in sizes.items()]
    except (KeyError, ValueError):
        raise FloeError(
            "The checkpoint is damaged: its scales are missing. "
            "Copy the file again, or make one with `floe train`."
        ) from None
    return np.concatenate([*parts, pack_mlp(tensors, "edge.layers", INPUTS, 2)], dtype=np.float64)


def floe_sizes(scenario: Scenario2D) -> Array:
    """(floes, 3) each one's 1/mass and the logarithms of its radius and thickness."""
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


@ahead
def _pass_messages(
    constants: Array, floes: Array, material: tuple[float, float], contacts: Records
) -> None:
    """The learned law, as ``floe_env.physics.plane.springs.SpringLaw`` describes it."""
    scales, centres, gains = constants, constants[_CENTRES:], constants[_GAINS:]
    extremes, layers, values = constants[_EXTREMES:], constants[_LAYERS:], scratch()
    for k in range(len(contacts)):
        contact = contacts[k]
        state = -contact["gap"], contact["closing"], contact["slip"]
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
            values[STATE + 1 + feature] = (size - centres[feature]) * gains[feature]
        run_mlp(layers, values)
        contact["normal"] = scales[3] * strength * values[0]
        fading = min(strength, math.sqrt(sideways) / FADE)
        contact["tangential"] = scales[3] * fading * side * values[1]
