"""A ``State`` and a scenario's forcing as arrays that kernels can trust, since they check none."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

import numpy as np

from floe_env.errors import FloeError
from floe_env.ocean.field import Field
from floe_env.ocean.forcing import Forcing
from floe_env.physics.parameters import checked_parameters
from floe_env.physics.plane.bodies import Batch
from floe_env.physics.plane.contacts import rest_tables
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import State
from floe_env.runtime.arrays import Array

# Between so many nodes across a whole ocean, f is linear to one part in ten thousand.
_CORIOLIS_NODES = 33

# Only their types count, from which a kernel is compiled before there is a state to advance.
_STILL = Field(0.0, 0.0, 0.0, 1.0, (0, 0, 0), (0.0, 0.0, 0.0), np.empty(0), (0.0, 0.0), (0.0, 0.0))
NO_FORCING = Forcing((1.0, 0.0, 0.0), np.zeros((1, 1)), _STILL, _STILL)
NO_RUNS = Batch._make(np.empty((0,) * axes) for axes in (3, 3, 2, 2, 1, 2, 2, 3, 3))


class Forcings:
    """A scenario's ``Forcing`` over any span of time."""

    def __init__(self, scenario: Scenario2D) -> None:
        self.flows = scenario.flows()
        angle = scenario.hemisphere * math.radians(scenario.turning_angle)
        self._ocean = math.cos(angle), math.sin(angle), float(scenario.tilt)
        share = np.linspace(0, 1, _CORIOLIS_NODES if scenario.coriolis is None else 1)
        nodes = scenario.origin + np.dstack(np.meshgrid(share, share)) * scenario.extent
        self._coriolis = np.ascontiguousarray(scenario.coriolis_at(nodes))
        self._steady: Forcing | None = None

    def during(self, first: float, last: float) -> Forcing:
        return Forcing(self._ocean, self._coriolis, *self.flows.during(first, last))

    def legs(self, time: Array, n_steps: int) -> Iterable[tuple[int, Forcing]]:
        """The steps and the forcing of each leg of ``n_steps`` steps from the runs' clocks."""
        if not self.flows.varying:
            self._steady = self._steady or self.during(0.0, 0.0)
            return [(n_steps, self._steady)]
        legs = self.flows.legs(time, n_steps)
        return ((steps, Forcing(self._ocean, self._coriolis, *flows)) for steps, *flows in legs)


def batch_of(scenario: Scenario2D, state: State, obeyed: Collection[str]) -> Batch:
    """``state``, checked. A parameter that is not in ``obeyed`` is refused."""
    runs, floes = len(state.position), scenario.n_floes

    def field(name: str, given: Array | None, *shape: int) -> Array:
        if given is None:
            return np.zeros(shape)
        values = np.array(given, dtype=np.float64, order="C")
        if values.shape != shape:
            raise FloeError(
                f"{name} has shape {values.shape}, but a batch of {runs} runs of {floes} floes "
                f"needs {shape}. state.select(None) makes a batch of one run."
            )
        return values

    position = field("position", state.position, runs, floes, 2)
    own = checked_parameters(state, scenario, obeyed)
    # A current or a wind switches on both drags, and the fluid that is left out is at rest.
    flows = scenario.current is not None or scenario.wind is not None
    material, drag = np.empty((runs, 2)), np.zeros((runs, 2))
    material[:, 0] = own.get("restitution", scenario.restitution)
    material[:, 1] = own.get("friction", scenario.friction)
    if flows or "current" in own:
        drag[:, 0] = scenario.water_density * own.get("water_drag", scenario.water_drag)
    if flows:
        drag[:, 1] = scenario.air_density * own.get("air_drag", scenario.air_drag)
    if scenario.geographic:
        drag /= scenario.map_scale
    return Batch(
        position,
        field("velocity", state.velocity, runs, floes, 2),
        field("spin", state.spin, runs, floes),
        field("angle", state.angle, runs, floes),
        field("time", state.time, runs),
        material,
        drag,
        own["current"] if "current" in own else np.empty((runs, 0, 2)),
        rest_tables(state.rest, runs, floes),
    )


def state_of(batch: Batch, before: State, memory: Array | None) -> State:
    """The state that ``batch`` has reached, with copies of what ``before`` only carries along."""
    carried = before.restitution, before.rest
    restitution, rest = (None if values is None else np.array(values) for values in carried)
    parameters = {name: np.array(values) for name, values in before.parameters.items()}
    return State(*batch[:5], restitution, memory, parameters, rest)
