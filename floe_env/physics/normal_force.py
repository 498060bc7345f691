"""The DEM's normal force: a spring and a dashpot that push and never pull.

    Hooke:  F = k·δ       + c·u,  c = 2ζ√(k·m)
    Hertz:  F = k·δ^(3/2) + c·u,  c = 2ζ√(5/4·k·m)·δ^(1/4)

δ is the overlap, u the closing speed, m the reduced mass and ζ the damping ratio. With these two
forms of c the restitution depends on ζ alone, in the same way for both laws. The kernels
compile for floats and for ``floe_env.runtime.compiler.lanes``.
"""

import math
from functools import cache
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import inlined

Values = TypeVar("Values", float, Array)


def damping_ratio(restitution: ArrayLike) -> Array:
    """Invert e = exp(−2ζ·arccos ζ / √(1 − ζ²)).

    This is the rebound of a linear spring and dashpot that never pulls: the floes part when the
    force falls to zero. It continues to ζ > 1 through the complex arccos.
    """
    loss, ratio = _curve()
    return np.asarray(np.interp(-np.log(np.asarray(restitution, dtype=np.float64)), loss, ratio))


@cache
def _curve() -> tuple[Array, Array]:
    # The grid is dense near zero, and its size keeps it off the removable singularity at ζ = 1.
    ratio = np.linspace(0.0, 3.0, 4097) ** 2
    loss = 2 * ratio * np.abs(np.arccos(ratio + 0j) / np.sqrt(1 - ratio**2 + 0j))
    return loss, ratio


@inlined
def dashpot_constants(
    stiffness: Values, reduced_mass: Values, dt: float, hertz: bool
) -> tuple[Values, Values]:
    """The ``dashpot`` (for ζ = 1) and ``phase`` that ``damped_force`` takes."""
    frequency = np.sqrt((1.25 if hertz else 1.0) * stiffness / reduced_mass)
    return 2.0 * frequency * reduced_mass, frequency * dt


@inlined
def elastic_force(overlap: float, stiffness: float, hertz: bool) -> float:
    depth = max(overlap, 0.0)
    return stiffness * depth * math.sqrt(depth) if hertz else stiffness * depth


@inlined
def damped_force(
    overlap: float,
    closing: float,
    stiffness: float,
    dashpot: float,
    phase: float,
    dt: float,
    hertz: bool,
) -> float:
    """The whole force. ``dashpot`` is the first of ``dashpot_constants`` times ζ."""
    depth = max(overlap, 0.0)
    # The solver's velocity lags half a step, which loses some of the damping. These fitted
    # factors restore it, and tend to 1 with dt.
    if hertz:
        root = math.sqrt(depth)
        dashpot = dashpot * math.sqrt(root) * (1.0 + 0.5 * min(phase * phase * root, 1.0))
    else:
        dashpot = dashpot * (1.0 + (1 / 3) * min(phase, 1.0))
    # On the first step only the part spent in contact counts, so the force starts from zero.
    rate = min(closing, depth * (1.0 / dt))
    return max(elastic_force(overlap, stiffness, hertz) + dashpot * rate, 0.0)
