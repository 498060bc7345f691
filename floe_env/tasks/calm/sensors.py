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
        self.scales = np.ascontiguousarray(np.hstack(scales))
        self.size = self.scales.shape[1]

    def space(self) -> Space[Any]:
        bound = self.scales[2].astype(np.float32)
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
        fields = [position, state.velocity, state.spin][: 1 + self._sees_motion + self._sees_spin]
        # A backend that keeps no spins leaves theirs at zero.
        seen, filled = np.zeros((len(position), self.size), np.float32), 0
        for field in fields:
            if field is not None:
                kernels.scale(field.ravel(), self.scales, seen, filled)
                filled += field.size // len(seen)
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
        self.hertz = scenario.contact == "hertz"
        self.edges: Array | None = None
        if isinstance(scenario, Scenario):
            stiffness = 0.0 if kinetic_only else Springs.of(scenario).stiffness
            rows = (scenario.reach, stiffness, np.append(scenario.masses, 0.0), scenario.length)
            self.edges = np.stack(np.broadcast_arrays(*rows))
        else:
            from floe_env.tasks.calm.plane_energy import PlaneEnergy

            self._plane = PlaneEnergy(cast("Scenario2D", scenario), kinetic_only=kinetic_only)

    def read(self, state: State, out: Array) -> None:
        if self.edges is None:
            self._plane.read(state, out)
            return
        x, v = (np.ascontiguousarray(a, np.float64) for a in (state.position, state.velocity))
        kernels.measure(x, v, self.edges, self.hertz, out)
