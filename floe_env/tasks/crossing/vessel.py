"""The vessel's thrust and drag, and how it would move if it met no ice."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from floe_env.ocean.field import flow_along
from floe_env.ocean.forcing import Forcing, Surfaces, accelerate
from floe_env.physics.parameters import PARAMETERS
from floe_env.physics.plane.batch import Forcings, batch_of
from floe_env.physics.plane.bodies import Batch, pack_of, surfaces_of
from floe_env.physics.plane.domain import Domain
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import State
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import kernel

# One long step of the forcing differs from a backend's many by far less than this share.
_FORCING_ERROR = 0.05
_ROUNDING = 1e-9


class Vessel:
    """Floe 0 of each run. Backends give it a floe's forcing, and its hull's drag is added here."""

    def __init__(self, scenario: Scenario2D, acceleration: float, top_speed: float) -> None:
        self._scenario, self._domain = scenario, scenario.domain
        self._forcings = Forcings(scenario)
        self._surfaces = surfaces_of(scenario.radii, scenario.masses, scenario.polygons)
        self._radius, self._mass = float(scenario.radii[0]), float(scenario.masses[0])
        self._engine = acceleration, top_speed

    def current(self, state: State) -> Array:
        """(runs, 2) the water's velocity at the vessel."""
        batch = batch_of(self._scenario, state, PARAMETERS)
        return _currents(self._forcing(batch, 0.0), batch)

    def kicked(self, state: State, thrust: Array, duration: float) -> tuple[State, Array, Array]:
        """The state with ``duration`` of thrust and hull drag given at once.

        With it come (runs, 3), the vessel's velocity and spin after ``duration`` in open water, and
        (runs,), the energy that the thrust spends.
        """
        batch = batch_of(self._scenario, state, PARAMETERS)
        forcing = self._forcing(batch, duration)
        spent = _kick(batch.velocity, _currents(forcing, batch), thrust, *self._engine, duration)
        kicked = replace(state, velocity=batch.velocity.copy())
        free = _coast(forcing, self._domain, self._surfaces, batch, duration)
        return kicked, free, spent * self._mass

    def losses(self, before: State, free: Array, after: State) -> Array:
        """(2, runs) the kinetic energy that contacts took, and the velocity that they changed."""
        first, last = (
            np.column_stack([each.velocity[:, 0], _spin(each)]) for each in (before, after)
        )
        return _losses(first, last, free, self._radius, self._mass)

    def _forcing(self, batch: Batch, duration: float) -> Forcing:
        return self._forcings.during(batch.time.min(), batch.time.max() + duration)


def _spin(state: State) -> Array:
    return np.zeros(len(state.position)) if state.spin is None else state.spin[:, 0]


@kernel
def _currents(forcing: Forcing, batch: Batch) -> Array:
    found, point = np.zeros((len(batch.time), 2)), np.empty(4)
    for run in range(len(found)):
        point[0], point[1] = batch.position[run, 0, 0], batch.position[run, 0, 1]
        if not np.isfinite(point[0] + point[1]):
            continue
        flow_along(forcing.current, point[:1], point[1:2], batch.time[run], point[2:3], point[3:])
        for axis in range(2):
            own = batch.current[run, 0, axis] if batch.current.shape[1] else 0.0
            found[run, axis] = point[2 + axis] + own
    return found


@kernel
def _kick(
    velocity: Array,
    current: Array,
    thrust: Array,
    acceleration: float,
    top_speed: float,
    duration: float,
) -> Array:
    """Returns the thrust's work on unit mass, through the water. Braking wins none back."""
    spent = np.zeros(len(velocity))
    for run in range(len(velocity)):
        gain = acceleration * duration / max(np.hypot(thrust[run, 0], thrust[run, 1]), 1.0)
        slip = np.hypot(
            velocity[run, 0, 0] - current[run, 0], velocity[run, 0, 1] - current[run, 1]
        )
        # Implicit, so that no duration overshoots and full thrust settles at the top speed.
        drag = 1 + acceleration * duration * slip / top_speed**2
        for axis in range(2):
            before, push = velocity[run, 0, axis] - current[run, axis], gain * thrust[run, axis]
            after = (before + push) / drag
            velocity[run, 0, axis] = current[run, axis] + after
            spent[run] += push * (before + after) / 2
        spent[run] = spent[run] if spent[run] > 0 else 0.0
    return spent


@kernel
def _coast(
    forcing: Forcing, domain: Domain, surfaces: Surfaces, batch: Batch, duration: float
) -> Array:
    free = np.empty((len(batch.time), 3))
    for run in range(len(free)):
        pack = pack_of(batch, run)
        accelerate(forcing, domain, surfaces, pack, (0, 1), batch.time[run], duration, 0.0)
        free[run, 0], free[run, 1] = pack.velocity[0, 0], pack.velocity[0, 1]
        free[run, 2] = pack.spin[0]
    return free


@kernel
def _losses(before: Array, after: Array, free: Array, radius: float, mass: float) -> Array:
    lost = np.zeros((2, len(free)))
    for run in range(len(free)):
        jolt = np.hypot(after[run, 0] - free[run, 0], after[run, 1] - free[run, 1])
        forced = np.hypot(free[run, 0] - before[run, 0], free[run, 1] - before[run, 1])
        squares = free[run, 0] ** 2 - after[run, 0] ** 2 + free[run, 1] ** 2 - after[run, 1] ** 2
        squares += (free[run, 2] ** 2 - after[run, 2] ** 2) * radius**2 / 2
        if np.isfinite(squares) and jolt > _FORCING_ERROR * forced + _ROUNDING:
            lost[0, run], lost[1, run] = max(mass * squares / 2, 0.0), jolt
    return lost
