"""The calming task."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from floe_env.physics.backends import Backend, traits_of
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.tasks.calm import kernels
from floe_env.tasks.calm.sensors import EnergyMeter, Observer
from floe_env.tasks.calm.settings import CalmSettings
from floe_env.tasks.protocol import Mask, Observation, Task


class Calm(Task):
    """Calm a pack of colliding floes by pushing them.

    ## Action

    ``Box(-1, 1)`` with one value per floe in ``actuated``; in 2D, x and y for each in turn. It is
    a push at the start of the step, Δv = action·max_acceleration·substeps·dt, so a zero action is
    free motion.

    ## Observation

    A flat float32 array. ``speed`` here is the scenario's top starting speed.

    | part | scaled as | clipped at |
    | --- | --- | --- |
    | positions | 2·x/length − 1 (and 2·y/width − 1) | ±2 |
    | velocities | v/speed | ±10 |
    | spins, in 2D | spin·radius/speed | ±10 |

    A floe that has left through an open edge is seen at +2, +2 and at rest, and has no energy.

    ## Reward

    −energy/initial energy − 0.01·mean(action²). For a pack that starts at rest, the initial
    energy is taken as that of every floe moving at ``speed``. No state is terminal.

    Args:
        **settings: ``substeps`` (100), solver steps in one step;
            ``max_acceleration`` (400, or scaled to a scenario in which that would outrun the
            fastest floe in one solver step);
            ``actuated`` (all), the numbers of the floes that can be pushed;
            ``observe`` ("state"), or "position" to hide velocities and spins;
            ``observation_noise`` (0), the standard deviation of observed positions.
    """

    clips_actions = True

    def __init__(self, **settings: Any) -> None:
        self.settings = CalmSettings(**settings)
        self.substeps = self.settings.substeps

    def attach(self, scenario: BaseScenario, backend: Backend) -> None:
        super().attach(scenario, backend)
        settings = self.settings
        self._observer = Observer(scenario, settings)
        self._meter = EnergyMeter(scenario, kinetic_only=traits_of(backend).own_contact_law)
        self._entries = settings.pushed_entries(scenario)
        self._push_per_substep = settings.acceleration(scenario) * scenario.dt
        self._typical_energy = 0.5 * scenario.masses.sum() * settings.speed_scale(scenario) ** 2
        self._initial_energy = self._rewards = np.empty(0)
        self._any_diverged = False

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        return self._observer.space(), Box(-1.0, 1.0, (len(self._entries),), dtype=np.float32)

    def begin(self, state: State, which: Mask) -> None:
        if len(self._rewards) != len(which):
            self._initial_energy, self._rewards = np.ones((2, len(which)))
        energy = np.empty(np.count_nonzero(which))
        self._meter.read(state if which.all() else state.select(which), energy)
        self._initial_energy[which] = np.where(energy > 0, energy, self._typical_energy)

    def act(self, state: State, actions: Array) -> State:
        velocity = state.velocity.copy()
        gain = self._push_per_substep * self.substeps
        kernels.push(velocity, np.ascontiguousarray(actions), self._entries, gain)
        return State(
            state.position,
            velocity,
            state.spin,
            state.angle,
            state.time,
            state.restitution,
            state.memory,
            state.parameters,
            state.rest,
        )

    def observe(self, state: State, rngs: Sequence[np.random.Generator]) -> Observation:
        return self._observer.read(state, rngs)

    def reward(self, before: State, actions: Array, after: State) -> Array:
        self._any_diverged = self._meter.score(after, self._initial_energy, actions, self._rewards)
        return self._rewards

    def diverged(self, state: State) -> Mask | None:
        # The meter has looked already, and left no finite reward where a run has diverged.
        return ~np.isfinite(self._rewards) if self._any_diverged else None
