"""What is read from a state: the agent's observation, and the energy behind its reward."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from gymnasium.spaces import Box, Space

from floe_env.physics.line.scenario import Scenario, Springs
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.tasks.calm import kernels
from floe_env.tasks.protocol import Observation
from floe_env.tasks.shipped import Features

if TYPE_CHECKING:
    from floe_env.physics.plane.scenario import Scenario2D

POSITION_BOUND = 2.0
SPEED_BOUND = 10.0
_NOTHING = np.empty(0)


class Observer:
    """Scaled positions, then velocities, then spins, in one flat float32 row per run."""

    def __init__(
        self, scenario: BaseScenario, speed: float, noise: float, *, sees_motion: bool
    ) -> None:
        self._noise, self._sees_motion = noise, sees_motion
        self._sees_spin = self._sees_motion and scenario.dimensions == 2
        self._edges = cast("Scenario2D", scenario).edges if scenario.dimensions == 2 else "wall"
        self._corner, self._extent = np.array(scenario.corner), np.array(scenario.extent)

        place = np.tile(2 / self._extent, scenario.n_floes)
        parts = [(place, -1.0 - place * np.tile(self._corner, scenario.n_floes), POSITION_BOUND)]
        if self._sees_motion:
            parts.append((np.full(len(place), 1 / speed), 0.0, SPEED_BOUND))
        if self._sees_spin:
            parts.append((scenario.radii / speed, 0.0, SPEED_BOUND))
        scales = [np.stack(np.broadcast_arrays(*part)) for part in parts]
        self._scales = np.ascontiguousarray(np.hstack(scales))
        self.size = self._scales.shape[1]

    def space(self) -> Space[Any]:
        bound = self._scales[2].astype(np.float32)
        return Box(-bound, bound, dtype=np.float32)

    def read(self, state: State, rngs: Sequence[np.random.Generator]) -> Observation:
        """One row per run, with noise from that run's generator."""
        position = state.position
        if self._noise:
            position = position.copy()
            for run, rng in zip(position, rngs, strict=True):
                run += rng.normal(0.0, self._noise, run.shape)
        if self._edges == "open":
            # A floe that has left is seen at the bound, where no other can be, and at rest.
            position = np.where(np.isnan(position), np.inf, position)
        elif self._edges == "periodic":
            with np.errstate(invalid="ignore"):
                position = self._corner + (position - self._corner) % self._extent
        seen = np.empty((len(position), self.size), np.float32)
        velocity = state.velocity.ravel() if self._sees_motion else _NOTHING
        spin = state.spin.ravel() if self._sees_spin and state.spin is not None else _NOTHING
        kernels.observe(position.ravel(), velocity, spin, self._scales, seen)
        return seen


class Displacements(Features):
    """Observed positions, then the last step's displacements in place of the velocities.

    They are in the velocities' scale, where a floe goes ``reach`` in a step, and zero at first.
    """

    estimates_velocity = True

    def __init__(self, scenario: BaseScenario, reach: float) -> None:
        self._gain = np.tile(scenario.extent, scenario.n_floes) / (2 * reach)
        self.observed, self.size = len(self._gain), 2 * len(self._gain)
        self._periodic = getattr(scenario, "periodic", False)

    def of(self, observations: Observation, previous: Observation) -> Observation:
        moved = observations - previous
        if self._periodic:
            moved = (moved + 1) % 2 - 1
        velocity = np.clip(moved * self._gain, -SPEED_BOUND, SPEED_BOUND)
        return np.concatenate([observations, velocity], axis=-1, dtype=np.float32)


class EnergyMeter:
    """The energy of each run, which is not finite where the run has diverged."""

    def __init__(self, scenario: BaseScenario, *, kinetic_only: bool) -> None:
        self._hertz = scenario.contact == "hertz"
        self._edges: Array | None = None
        self._table: Array | None = None
        if isinstance(scenario, Scenario):
            stiffness = 0.0 if kinetic_only else Springs.of(scenario).stiffness
            rows = (scenario.reach, stiffness, np.append(scenario.masses, 0.0), scenario.length)
            self._edges = np.stack(np.broadcast_arrays(*rows))
            if scenario.n_floes > kernels.WIDTH:
                self._table = kernels.lane_table(self._edges)
        else:
            from floe_env.tasks.calm.plane_energy import PlaneEnergy

            self._plane = PlaneEnergy(cast("Scenario2D", scenario), kinetic_only=kinetic_only)

    def read(self, state: State, out: Array) -> None:
        if self._edges is not None:
            kernels.line_energy(state.position, state.velocity, self._edges, self._hertz, out)
            return
        self._plane.read(state, out)

    def score(self, state: State, initial_energy: Array, actions: Array, rewards: Array) -> bool:
        """Fill in the rewards, and say whether any is not finite."""
        x, edges, table = state.position, self._edges, self._table
        if edges is not None and table is not None and actions.shape == x.shape:
            motion = (
                np.ascontiguousarray(x, np.float64),
                np.ascontiguousarray(state.velocity, np.float64),
            )
            return kernels.score_line(
                *motion, edges, table, self._hertz, initial_energy, actions, rewards
            )
        self.read(state, rewards)
        return kernels.score(rewards, initial_energy, actions)
