"""The trained edge network of the 1D ``cn``, in compiled code and without torch.

``surrogates.models.cn.line.EdgeNetwork`` is the same function in torch, and describes it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import Pointer, ahead, kernel, pointer
from surrogates.checkpoint import Checkpoint
from surrogates.engines.mlp import pack_mlp, run_mlp, scratch

STATE_FEATURES = 3
SIZE_FEATURES = 6
# The reduced mass, then the size features.
EDGE_FEATURES = 1 + SIZE_FEATURES
# The logarithms that enter and leave the network are divided by this, to keep them near 1.
LOG_SCALE = 4.0
# The network's scalar buffers, in the order in which they open ``ContactLaw.network``.
SCALES = ("contact_range", "depth_scale", "closing_scale", "change_scale", "weakest", "strongest")
_HEADER = len(SCALES)


def edge_sizes(scenario: BaseScenario) -> Array:
    """(floes + 1, 6) what an edge knows of its ends. Swapping the ends changes nothing.

    The columns are the logarithms of the reduced mass, the smaller and larger radius and the
    smaller and larger thickness, then 1 at a wall, which is an immovable twin of its floe.
    """
    mobility = np.pad(1 / scenario.masses, 1)
    columns = [-np.log(mobility[:-1] + mobility[1:])]
    for size in (scenario.radii, scenario.thicknesses):
        ends = np.pad(np.log(size), 1, mode="edge")
        columns += [np.minimum(ends[:-1], ends[1:]), np.maximum(ends[:-1], ends[1:])]
    is_wall = np.pad(np.zeros(scenario.n_floes - 1), 1, constant_values=1.0)
    return np.stack([*columns, is_wall], axis=1)


@dataclass(frozen=True, eq=False)
class ContactLaw:
    """A checkpoint's learned law on one scenario's edges.

    Attributes:
        network: The scales, shapes and weights in one array, for ``impulse``.
        edges: (floes + 1, 7) each edge's reduced mass, then its size features. Equal rows mean
            an equal law.
        contact_range: The message is zero where the gap is at least this.
        max_overlap: The deepest overlap trained on.
        max_closing: The highest speed of approach or parting trained on.
    """

    network: Array
    edges: Array
    contact_range: float
    max_overlap: float
    max_closing: float

    @classmethod
    def of(cls, checkpoint: Checkpoint, scenario: BaseScenario) -> ContactLaw:
        """The law for a scenario that ``surrogates.coverage.covered_scenario`` has accepted."""
        if checkpoint.model != "cn" or checkpoint.scenario.dimensions != 1:
            raise FloeError(
                f"This checkpoint holds a {checkpoint.scenario.dimensions}D {checkpoint.model} "
                "model, which has no contact law on a line. Give a 1D cn checkpoint."
            )
        tensors = checkpoint.tensors
        try:
            scales = [float(tensors[f"edge.{name}"].item()) for name in SCALES]
            centre, gain = (tensors[f"edge.size_{n}"].reshape(6) for n in ("centre", "gain"))
            overlap, closing = (checkpoint.trained_range[n][1] for n in ("overlap", "closing"))
        except (KeyError, ValueError):
            raise FloeError(
                "The checkpoint is damaged: its scales are missing. "
                "Copy the file again, or make one with `floe train`."
            ) from None
        layers = pack_mlp(tensors, "edge.layers", STATE_FEATURES + SIZE_FEATURES, 2)
        sizes = edge_sizes(scenario)
        edges = np.column_stack([np.exp(sizes[:, 0]), (sizes - centre) * gain])
        return cls(np.concatenate([scales, layers]), edges, scales[0], overlap, closing)

    def impulses(self, edge: ArrayLike, overlap: ArrayLike, closing: ArrayLike) -> Array:
        """``impulse`` for edge numbers, overlaps and closing speeds that broadcast together."""
        rows = np.arange(len(self.edges))[np.asarray(edge)]
        states = (np.asarray(values, dtype=np.float64) for values in (overlap, closing))
        arrays = np.broadcast_arrays(rows, *states)
        flat = (array.flatten() for array in arrays)
        return _impulses(self.network, self.edges, *flat).reshape(arrays[0].shape)


@ahead
def impulse(network: Pointer, edge: Pointer, overlap: float, closing: float) -> float:
    """The momentum that one solver step passes across an edge. Positive repels.

    ``edge`` is a row of ``ContactLaw.edges``, ``overlap`` is minus the gap, and ``closing`` is the
    left end's velocity minus the right end's.
    """
    depth = (overlap + network[0]) / network[1]
    if depth <= 0.0:
        return 0.0
    rate = closing / network[2]
    strength = math.hypot(depth, rate)
    trained = min(max(strength, network[4]), network[5])
    values = scratch()
    values[0] = 1.0 + math.log(trained) / LOG_SCALE
    values[1] = 2.0 * depth / strength - 1.0
    values[2] = rate / strength
    for feature in range(SIZE_FEATURES):
        values[STATE_FEATURES + feature] = edge[1 + feature]
    run_mlp(pointer(network, _HEADER), values)
    change = math.exp(LOG_SCALE * (values[0] - 1.0)) * values[1]
    return edge[0] * network[3] * change * (strength / trained)


@kernel
def _impulses(network: Array, edges: Array, rows: Array, overlap: Array, closing: Array) -> Array:
    result = np.empty(len(rows))
    for index in range(len(rows)):
        edge = pointer(edges, rows[index] * EDGE_FEATURES)
        result[index] = impulse(pointer(network, 0), edge, overlap[index], closing[index])
    return result
