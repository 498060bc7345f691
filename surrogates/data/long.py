"""What the long-step CN learns from: two floes of the DEM under a steady load, over one long step.

The long step is the unit of time here, and the floes are so stiff that a collision takes a
hundredth of it. The load is what teaches resting contact.
"""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np

from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import MIN_RESTITUTION
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory

_RUNS_PER_BLOCK = 32
_STEPS = 2_500
# The DEM's stability limit without damping. A collision lasts about four times as long.
_LIMIT = 7 / _STEPS
# In radii per long step: so slow that the pair does not turn while it touches.
_SPEED = 1e-3
# A wind this fast pushes alike however the floes move.
_GALE = 1e3
_MASSES = (1.0, 3.0)
_UNLOADED_SHARE = 0.4
# An impact later in the step than this would still be going on at its end.
_LATEST_IMPACT = 0.97


def loaded_pairs(
    material: Scenario2D, max_friction: float, rng: np.random.Generator
) -> tuple[Scenario2D, State, int]:
    """A scenario with a random restitution, friction and load, its starts, and its steps.

    Only the kind of contact and the ``shear_ratio`` are taken from ``material``.
    """
    loaded = rng.random() >= _UNLOADED_SHARE
    load = loaded * _SPEED * 10 ** rng.uniform(-1.5, 0.5)
    pair, steps = _stiff_pair(
        material,
        # Clipped, so that the ends of the range are well covered.
        restitution=float(np.clip(rng.uniform(-0.03, 1.08), MIN_RESTITUTION, 1)),
        friction=max_friction * float(np.clip(rng.uniform(0.01, 1.05), 0, 1)),
        load=load,
    )
    runs = _RUNS_PER_BLOCK
    # The wind is along x, and presses together the pairs that point downwind.
    heading = rng.uniform(-1, 1, runs) * np.where(rng.random(runs) < 0.8, np.pi / 2, np.pi)
    pressing = load * np.cos(heading)
    closing = _SPEED * 10 ** rng.uniform(-1.5, 0.3, runs)
    slip = (closing + np.abs(pressing)) * pair.friction * 10 ** rng.uniform(-1, 1.7, runs)
    slip *= rng.choice([-1, 1], runs)
    impact = _LATEST_IMPACT * np.maximum(rng.uniform(-0.15, 1, runs), 0)
    gap = np.maximum(closing * impact + pressing * impact**2 / 2, 0)

    normal = np.column_stack([np.cos(heading), np.sin(heading)])
    position, velocity = np.zeros((2, runs, 2, 2))
    position[:, 1] = (2 + gap[:, None]) * normal
    velocity[:, 0] = closing[:, None] * normal
    spin = np.column_stack([slip, np.zeros(runs)])
    return pair, pair.check_start(State(position + pair.length / 2, velocity, spin)), steps


def _stiff_pair(
    material: Scenario2D, restitution: float, friction: float, load: float
) -> tuple[Scenario2D, int]:
    """Two floes, of which the wind speeds the first up by ``load`` more than the second."""
    force = load / (1 / _MASSES[0] - 1 / _MASSES[1])
    pair = Scenario2D(
        mass=_MASSES,
        length=20.0,
        periodic=True,
        contact=material.contact,
        shear_ratio=material.shear_ratio,
        friction=friction,
        speed=(0.0, _SPEED / 4),
        wind=cast(Any, (_GALE, 0.0) if load else None),
        water_drag=0.0,
        air_density=1.0,
        air_drag=force / (np.pi * _GALE**2),
    )
    # The stability limit says how stiff to make the floes, and enters nothing that is learned.
    power = 2.5 if pair.contact == "hertz" else 2.0
    modulus = pair.youngs_modulus * (pair.stable_dt() / _LIMIT) ** power
    pair = pair.replace(youngs_modulus=modulus, restitution=restitution, dt=1 / _STEPS)
    steps = max(_STEPS, math.ceil(3 / pair.stable_dt()))
    return pair.replace(dt=1 / steps), steps


def pair_examples(tracks: Trajectory) -> dict[str, Array]:
    """One row for each run of ``loaded_pairs`` in which the floes touched.

    Returns:
        ``approach``: the gap, closing speed, load and slip, as ``rigid.response`` has them.
        ``material``: the restitution and the friction.
        ``free``: the mean and the last closing speed, then the same of the slip, had the floes
        passed through each other. ``outcome``: those four as they were.
    """
    pair = cast(Scenario2D, tracks.scenario)
    first, last = tracks.states(0), tracks.states(-1)
    apart = first.position[:, 1] - first.position[:, 0]
    distance = np.linalg.norm(apart, axis=1)
    normal = apart / distance[:, None]

    def in_frame(linear: Array, turning: Array | None) -> tuple[Array, Array]:
        x, y = (linear[:, 0] - linear[:, 1]).T
        rolling = 0.0 if turning is None else turning @ pair.radii
        return x * normal[:, 0] + y * normal[:, 1], y * normal[:, 0] - x * normal[:, 1] + rolling

    closing, slip = in_frame(first.velocity, first.spin)
    end_closing, end_slip = in_frame(last.velocity, last.spin)
    mean_closing, mean_slip = in_frame(last.position - first.position, last.angle)
    # The wind pushes both floes alike, and is all that changes their momentum.
    push = np.einsum("f,rfd->rd", pair.masses, last.velocity - first.velocity) / 2
    load, drag = in_frame(push[:, None] / pair.masses[:, None], None)

    free = np.column_stack([closing + load / 2, closing + load, slip + drag / 2, slip + drag])
    found = {
        "approach": np.column_stack([np.maximum(distance - 2, 0), closing, load, slip]),
        "material": np.full((len(load), 2), (pair.restitution, pair.friction)),
        "free": free,
        "outcome": np.column_stack([mean_closing, end_closing, mean_slip, end_slip]),
    }
    touched = free[:, 1] - end_closing > 1e-2 * closing
    return {name: values[touched] for name, values in found.items()}
