"""A multilayer perceptron with Mish activations, for use inside compiled kernels.

values = scratch()
values[0], values[1] = first_input, second_input
run_mlp(packed, values)
first_output = values[0]
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import expanded, inlined, kernel, stack_array
from floe_env.runtime.compiler.lanes import WIDTH, load, store

MAX_WIDTH = 256
_ROOM = 2 * MAX_WIDTH


def pack_mlp(tensors: Mapping[str, Array], name: str, inputs: int, outputs: int) -> Array:
    """The ``Linear`` layers under ``name`` in a ``state_dict`` as one float64 array.

    The layout is the number of layers, every width, then for each group of eight units its
    biases and its weights, one row per input. Kernels check no bounds, so shapes are checked here.
    """
    layers = sorted(
        (key.removesuffix("weight") for key in tensors if _is_weight(key, name)),
        key=lambda layer: (len(layer), layer),
    )
    weights = [tensors[layer + "weight"] for layer in layers]
    biases = [tensors.get(layer + "bias", np.empty((0, 0))) for layer in layers]
    widths = [inputs, *(bias.size for bias in biases)]
    fits = all(
        weight.shape == (after, before) and bias.ndim == 1
        for weight, bias, (before, after) in zip(weights, biases, pairwise(widths), strict=True)
    )
    if not layers or not fits or widths[-1] != outputs or max(widths) > MAX_WIDTH:
        raise FloeError(
            f"The checkpoint is damaged: the layers of {name!r} do not fit together. "
            "Copy the file again, or make one with `floe train`."
        )
    parts = []
    for weight, bias in zip(weights, biases, strict=True):
        units = np.pad(np.column_stack([bias, weight]), ((0, -len(bias) % WIDTH), (0, 0)))
        parts.append(units.reshape(-1, WIDTH, units.shape[1]).swapaxes(1, 2).ravel())
    return np.concatenate([[len(layers)], widths, *parts], dtype=np.float64)


def _is_weight(key: str, name: str) -> bool:
    return key.startswith(f"{name}.") and key.endswith(".weight")


@expanded
def scratch() -> Array:
    """Room for ``run_mlp`` on the calling kernel's stack. It must not outlive that kernel."""
    return stack_array(_ROOM)


@inlined
def _mish(x: Any) -> Any:
    """x·tanh(log(1 + eˣ)) for lanes, to 1e-12. eˣ is a short series for x/64, squared six times."""
    small = min(max(x, -40.0), 30.0) * (1 / 64)
    square = small * small
    power = (1.0 + small) + square * (1 / 2 + small * (1 / 6))
    tail = (1 / 24 + small * (1 / 120)) + square * (1 / 720 + small * (1 / 5040))
    power = power + square * square * tail
    for _ in range(6):
        power = power * power
    grown = power * (power + 2.0)
    return x * grown / (grown + 2.0)


@kernel
def run_mlp(packed: Array, values: Array) -> None:
    """Replace the inputs at the start of ``values``, from ``scratch()``, with the outputs."""
    layers = int(packed[0])
    at = layers + 2
    for layer in range(layers):
        inputs, outputs = int(packed[layer + 1]), int(packed[layer + 2])
        for unit in range(0, outputs, WIDTH):
            sums = load(packed, at)
            for source in range(inputs):
                sums = sums + load(packed, at + WIDTH * (source + 1)) * values[source]
            store(values, MAX_WIDTH + unit, sums)
            at += WIDTH * (inputs + 1)
        for unit in range(0, outputs, WIDTH):
            sums = load(values, MAX_WIDTH + unit)
            store(values, unit, sums if layer == layers - 1 else _mish(sums))
