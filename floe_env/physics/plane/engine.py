"""From a ``State`` to either solver and back, for every compiled backend in a plane."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from floe_env.ocean.forcing import accelerate
from floe_env.physics.backends import Traits
from floe_env.physics.plane.batch import Forcings, batch_of, state_of
from floe_env.physics.plane.bodies import Batch, World, bodies_of, surfaces_of
from floe_env.physics.plane.contacts import (
    CONTACT,
    Records,
    in_the_plane,
    memory_rows,
    memory_table,
)
from floe_env.physics.plane.neighbours import expect_search
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import State
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Indices, Mask
from floe_env.runtime.compiler.jit import expect


class ContactForces(NamedTuple):
    """One row for each contact. Boundaries are numbered as in ``floe_env.physics.plane.domain``.

    Attributes:
        force: (contacts, 2) on ``second``. ``first`` gets the opposite.
        arm: (contacts, 2) from the centre of ``first`` to the point of contact.
    """

    run: Indices
    first: Indices
    second: Indices
    force: Array
    arm: Array

    def where(self, kept: Mask) -> ContactForces:
        return ContactForces._make(part[kept] for part in self)


@runtime_checkable
class ReportsForces(Protocol):
    def contact_forces(self, state: State) -> ContactForces: ...


class Engine(ABC):
    """Advances batches under one scenario, obeying the parameters in its ``traits``."""

    traits: Traits

    def __init__(self, scenario: Scenario2D) -> None:
        self.scenario, floes = scenario, (scenario.radii, scenario.masses, scenario.polygons)
        self._world = World(
            scenario.domain, bodies_of(*floes), surfaces_of(*floes), scenario.dt, scenario.forced
        )
        self._forcings = Forcings(scenario)
        self._rows = memory_rows(scenario.n_floes, scenario.polygons is not None)
        if scenario.forced:
            expect(accelerate)
        expect_search(scenario.n_floes, self._world.domain)

    def advance(self, state: State, n_steps: int) -> State:
        n_steps = limits.check_count("n_steps", n_steps, limits.MAX_STEPS, least=0)
        after = self._advance(state, n_steps)
        if self._world.forced or "current" in state.parameters:
            self._forcings.flows.warn_if_outside(after.position, np.asarray(after.time))
        return after

    def contact_forces(self, state: State) -> ContactForces:
        """The mean forces over each run's next step."""
        world, batch, memory = self._unpack(state, self._rows)
        steps = [self._next_step(world, batch, memory, run) for run in range(len(memory))]
        found = np.concatenate([np.empty(0, CONTACT), *(contacts for contacts, _ in steps)])
        run = np.repeat(np.arange(len(steps)), [len(contacts) for contacts, _ in steps])
        return ContactForces(
            run,
            found["first"].astype(np.intp),
            found["second"].astype(np.intp),
            in_the_plane(found, "normal", "tangential")
            / np.array([dt for _, dt in steps])[run, None],
            in_the_plane(found, "first_along", "first_across"),
        )

    def _advance(self, state: State, n_steps: int) -> State:
        rows = self._rows
        while True:
            world, batch, memory = self._unpack(state, rows)
            if (rows := self._run(world, batch, memory, n_steps)) <= memory.shape[1]:
                return state_of(batch, state, memory)

    def _unpack(self, state: State, rows: int) -> tuple[World, Batch, Array]:
        """Copies that the kernels may change, with at least so many rows of memory."""
        world, batch = self._world, batch_of(self.scenario, state, self.traits.parameters)
        if batch.current.size and not world.forced:
            world = world._replace(forced=True)
        return world, batch, memory_table(state.memory, len(batch.time), rows)

    @abstractmethod
    def _run(self, world: World, batch: Batch, memory: Array, n_steps: int) -> int:
        """Advance in place. Returns the rows of memory needed: with too few it is called anew."""

    @abstractmethod
    def _next_step(
        self, world: World, batch: Batch, memory: Array, run: int
    ) -> tuple[Records, float]:
        """The contacts that act in a run's next step, with their impulses, and its length."""
