"""``backend="rigid"``: long steps with the textbook impulse law."""

from __future__ import annotations

from os import PathLike

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.backends import Traits
from floe_env.physics.parameters import FORCING_PARAMETERS
from floe_env.physics.plane.forces import ContactForces
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.rigid.engine import ContactMap, LongStepEngine
from floe_env.physics.rigid.response import textbook
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State

_TEXTBOOK = ContactMap(textbook, np.empty(0))


class RigidFloes:
    """Disks that do not dent, in steps that their speeds set and their stiffness does not.

    The scenario's ``dt`` is only the unit in which ``advance`` counts time.
    """

    traits = Traits(
        parameters=FORCING_PARAMETERS | {"restitution", "friction"},
        rest=True,
        own_contact_law=True,
        follows_scenario=True,
    )

    def __init__(self, scenario: Scenario2D, law: ContactMap = _TEXTBOOK) -> None:
        self.scenario = scenario
        self._engine = LongStepEngine(scenario, law, self.traits.parameters)

    def advance(self, state: State, n_steps: int) -> State:
        return self._engine.advance(state, n_steps)

    def long_steps(self, state: State) -> Array:
        """(runs,) the length of the step that each run would take next."""
        return self._engine.long_steps(state)

    def contact_forces(self, state: State) -> ContactForces:
        return self._engine.contact_forces(state)


def rigid(scenario: BaseScenario, checkpoint: str | PathLike[str] | None = None) -> RigidFloes:
    if checkpoint is not None:
        raise FloeError(
            "The backend 'rigid' has no checkpoint. Leave it out, or choose the backend 'cn'."
        )
    if not isinstance(scenario, Scenario2D):
        raise FloeError(
            "The backend 'rigid' is for floes in a plane. On a line use 'dem' or 'cn', or give "
            "the scenario a width."
        )
    return RigidFloes(scenario)
