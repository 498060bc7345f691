"""``backend="dem"`` in a plane: the discrete-element model."""

from __future__ import annotations

import numpy as np

from floe_env.physics.backends import Traits
from floe_env.physics.normal_force import damped_force, damping_ratio, dashpot_constants
from floe_env.physics.parameters import PARAMETERS
from floe_env.physics.plane.bodies import Batch, World
from floe_env.physics.plane.contacts import Records
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.plane.soft import SoftFloes
from floe_env.physics.state import State
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import ahead


class PlaneDEM(SoftFloes):
    """Floes that push, rub and spin: the ground truth in 2D.

    The normal force is that of ``physics.normal_force`` with k = E·min(h), over √R for Hertz
    contact, where R is the harmonic mean of the radii. The tangential force is a spring that is
    ``shear_ratio`` times as stiff, stretched by the slip and capped at ``friction`` times the
    normal force (Cundall and Strack 1979). Springs live in ``State.memory``.
    """

    traits = Traits(parameters=frozenset(PARAMETERS), rest=True)
    varies_restitution = True

    def __init__(self, scenario: Scenario2D) -> None:
        scenario.check_time_step()
        constants = np.array([scenario.dt, scenario.contact == "hertz", scenario.shear_ratio])
        floes = np.column_stack([scenario.youngs_modulus * scenario.thicknesses, scenario.radii])
        super().__init__(scenario, _spring_impulses, constants, floes)
        self._damping = float(damping_ratio(scenario.restitution))

    def _unpack(self, state: State, rows: int) -> tuple[World, Batch, Array]:
        world, batch, memory = super()._unpack(state, rows)
        own, column = state.named_parameters().get("restitution"), batch.material[:, 0]
        column[:] = self._damping if own is None else damping_ratio(column)
        return world, batch, memory


@ahead
def _spring_impulses(
    constants: Array, floes: Array, material: tuple[float, float], contacts: Records
) -> None:
    dt, hertz, shear_ratio = constants[0], constants[1] != 0, constants[2]
    ratio, friction = material
    for k in range(len(contacts)):
        contact = contacts[k]
        i, j, overlap = contact["first"], contact["second"], -contact["gap"]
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
            dashpot, phase = dashpot_constants(stiffness, contact["mass"], dt, hertz)
        force = damped_force(
            overlap, contact["closing"], stiffness, ratio * dashpot, phase, dt, hertz
        )
        normal, stretch = dt * force * contact["share"], shear_stiffness * dt * dt * contact["slip"]
        spring = contact["tangential"] + stretch * contact["share"]
        contact["normal"] = normal
        contact["tangential"] = max(-friction * normal, min(friction * normal, spring))
