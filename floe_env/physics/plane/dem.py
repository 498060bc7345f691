"""The discrete-element model in a plane."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from floe_env.ocean.forcing import Forcing
from floe_env.physics.backends import Traits
from floe_env.physics.damping import damping_ratio
from floe_env.physics.normal_force import damped_force, dashpot_constants
from floe_env.physics.parameters import PARAMETERS
from floe_env.physics.plane.batch import Batch, Pack
from floe_env.physics.plane.blocks import Blocks, toucher
from floe_env.physics.plane.contacts import Contacts, World
from floe_env.physics.plane.engine import CompiledContactLaw, Engine
from floe_env.physics.plane.forces import ContactForces
from floe_env.physics.plane.stepping import Springs, stepper
from floe_env.physics.state import Array, State
from floe_env.runtime.compiler.jit import inlined, kernel

if TYPE_CHECKING:
    from floe_env.physics.plane.scenario import Scenario2D


class SpringLaw(NamedTuple):
    """``floes`` is (floes, 3): each one's E·h, radius and 1/mass."""

    dt: float
    hertz: bool
    shear_ratio: float
    floes: Array


@inlined
def _impulses(law: SpringLaw, own: tuple[float, float], contacts: Contacts, count: int) -> None:
    (dt, hertz, shear_ratio, floes), (ratio, friction) = law, own
    for k in range(count):
        contact = contacts[k]
        i, j, overlap = contact["first"], contact["second"], contact["overlap"]
        # A boundary is an immovable twin of the floe that touches it.
        twin = j if j < len(floes) else i
        stiffness = min(floes[i, 0], floes[twin, 0])
        shear_stiffness = shear_ratio * stiffness
        if hertz:
            per_root = np.sqrt((1 / floes[i, 1] + 1 / floes[twin, 1]) / 2)
            stiffness *= per_root
            shear_stiffness *= 1.5 * per_root * np.sqrt(overlap)
        dashpot = phase = 0.0
        if ratio > 0:
            mobility = floes[i, 2] + (floes[j, 2] if j < len(floes) else 0.0)
            dashpot, phase = dashpot_constants(stiffness, 1 / mobility, dt, hertz)
        closing = contact["closing"]
        normal = dt * damped_force(overlap, closing, stiffness, ratio * dashpot, phase, dt, hertz)
        spring = contact["tangential"] + shear_stiffness * dt * dt * contact["slip"]
        contact["normal"] = normal
        contact["tangential"] = max(-friction * normal, min(friction * normal, spring))


_step_runs, _touch_blocks = stepper(_impulses), toucher(_impulses)


@kernel
def _advance(
    world: World,
    forcing: Forcing,
    law: SpringLaw,
    batch: Batch,
    springs: Springs,
    first: int,
    last: int,
    steps: int,
) -> None:
    _step_runs(world, forcing, law, batch, springs, first, last, steps)


@kernel
def _touch(world: World, law: SpringLaw, pack: Pack, blocks: Blocks, first: int, last: int) -> None:
    _touch_blocks(world, law, pack, blocks, first, last)


def _damped(material: Array) -> None:
    material[:, 0] = damping_ratio(material[:, 0])


class PlaneDEM:
    """Disks that push, rub and spin: the ground truth in 2D.

    The normal force is that of ``physics.normal_force`` with k = E·min(h), over √R for Hertz
    contact, where R is the harmonic mean of the radii. The tangential force is a spring that is
    ``shear_ratio`` times as stiff, stretched by the slip and capped at ``friction`` times the
    normal force (Cundall and Strack's model). Springs live in ``State.memory``.
    """

    traits = Traits(parameters=frozenset(PARAMETERS), rest=True)
    varies_restitution = True

    def __init__(self, scenario: Scenario2D) -> None:
        scenario.check_time_step()
        self.scenario = scenario
        stiffness = scenario.youngs_modulus * scenario.thicknesses
        law = SpringLaw(
            scenario.dt,
            scenario.contact == "hertz",
            scenario.shear_ratio,
            np.column_stack([stiffness, scenario.radii, 1 / scenario.masses]),
        )
        self._engine = Engine(
            scenario, CompiledContactLaw(law, _advance, _touch, _damped), PARAMETERS
        )

    def advance(self, state: State, n_steps: int) -> State:
        return self._engine.advance(state, n_steps)

    def contact_forces(self, state: State) -> ContactForces:
        return self._engine.contact_forces(state)
