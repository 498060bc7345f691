"""``backend="cn"`` in a plane."""

from __future__ import annotations

from typing import cast

from floe_env.errors import FloeError
from floe_env.ocean.forcing import Forcing
from floe_env.physics.backends import Traits
from floe_env.physics.parameters import FORCING_PARAMETERS
from floe_env.physics.plane.batch import Batch, Pack
from floe_env.physics.plane.blocks import Blocks, toucher
from floe_env.physics.plane.contacts import World
from floe_env.physics.plane.engine import CompiledContactLaw, Engine
from floe_env.physics.plane.forces import ContactForces
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.plane.stepping import Springs, stepper
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime.compiler.jit import kernel
from surrogates.checkpoint import Checkpoint
from surrogates.coverage import RangeWatch, covered_scenario
from surrogates.engines.plane.law import LearnedContactLaw, pass_messages

WATCHED = ("overlap", "closing", "slip")

_step_runs, _touch_blocks = stepper(pass_messages), toucher(pass_messages)


@kernel
def _advance(
    world: World,
    forcing: Forcing,
    law: LearnedContactLaw,
    batch: Batch,
    springs: Springs,
    first: int,
    last: int,
    steps: int,
) -> None:
    _step_runs(world, forcing, law, batch, springs, first, last, steps)


@kernel
def _touch(
    world: World, law: LearnedContactLaw, pack: Pack, blocks: Blocks, first: int, last: int
) -> None:
    _touch_blocks(world, law, pack, blocks, first, last)


def covered_plane(asked: BaseScenario, checkpoint: Checkpoint) -> Scenario2D:
    """``covered_scenario`` in 2D. Forcing is not learned, so any is covered."""
    covered = covered_scenario(asked, checkpoint)
    scenario, trained = cast(Scenario2D, covered), cast(Scenario2D, checkpoint.scenario)
    if checkpoint.source == "tracks" and trained.periodic and not scenario.periodic:
        raise FloeError(
            "This checkpoint was learned from tracks without walls. Set periodic = true."
        )
    return scenario


def plane_traits(checkpoint: Checkpoint) -> Traits:
    """Restitution and friction are built into the weights, so a run cannot have its own."""
    own_law = checkpoint.source == "tracks"
    return Traits(parameters=FORCING_PARAMETERS, rest=True, own_contact_law=own_law)


class PlaneCN:
    """The trained network, evaluated at every step on the edges whose ends touch.

    It shares the search for contacts, the integration and the forcing with the DEM, and nothing
    of its contact law. Each edge's last tangential message lives in ``State.memory``.
    """

    def __init__(self, scenario: BaseScenario, checkpoint: Checkpoint) -> None:
        self.scenario = covered_plane(scenario, checkpoint)
        self.own_contact_law = checkpoint.source == "tracks"
        self.traits = plane_traits(checkpoint)
        self._law = LearnedContactLaw.of(checkpoint, self.scenario)
        law = CompiledContactLaw(self._law, _advance, _touch)
        self._engine = Engine(self.scenario, law, self.traits.parameters)
        self._watch = RangeWatch(checkpoint.trained_range)

    def advance(self, state: State, n_steps: int) -> State:
        after = self._engine.advance(state, n_steps)
        self._watch.check(**dict(zip(WATCHED, self._law.extremes.tolist(), strict=True)))
        return after

    def contact_forces(self, state: State) -> ContactForces:
        return self._engine.contact_forces(state)
