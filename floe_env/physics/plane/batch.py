"""A ``State`` as arrays that kernels can trust, since they check no indices."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.parameters import checked_parameters
from floe_env.physics.plane.domain import BOUNDARIES, WALLS
from floe_env.physics.state import Array, State
from floe_env.runtime.compiler.jit import inlined

if TYPE_CHECKING:
    from floe_env.physics.plane.scenario import Scenario2D


class Batch(NamedTuple):
    """Copies of a state's arrays. Kernels change the first five in place.

    Attributes:
        material: (runs, 2) each run's restitution and friction. A law may put its own there.
        drag: (runs, 2) density times drag coefficient, of the water and of the air.
        current: (runs, floes, 2) added to the scenario's current, or (runs, 0, 2).
        rest: (runs, rows, 2) rest tables, as ``floe_env.physics.plane.domain`` describes them.
    """

    position: Array
    velocity: Array
    spin: Array
    angle: Array
    time: Array
    material: Array
    drag: Array
    current: Array
    rest: Array


class Pack(NamedTuple):
    """One run of a ``Batch``."""

    position: Array
    velocity: Array
    spin: Array
    angle: Array
    material: tuple[float, float]
    drag: tuple[float, float]
    current: Array
    rest: Array


@inlined
def pack_of(batch: Batch, run: int) -> Pack:
    return Pack(
        batch.position[run],
        batch.velocity[run],
        batch.spin[run],
        batch.angle[run],
        (batch.material[run, 0], batch.material[run, 1]),
        (batch.drag[run, 0], batch.drag[run, 1]),
        batch.current[run],
        batch.rest[run],
    )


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


def rest_tables(rest: Array | None, runs: int, floes: int) -> Array:
    """(runs, rows, 2) from ``State.rest``. Spare rows come last, with an infinite key."""
    if rest is None:
        return np.empty((runs, 0, 2))
    rest = np.asarray(rest, dtype=np.float64)
    if rest.ndim != 3 or rest.shape[::2] != (runs, 3):
        raise FloeError(f"rest has shape {rest.shape}, but {runs} runs need ({runs}, rows, 3).")
    first, second, overlap = rest[..., :2].min(axis=2), rest[..., :2].max(axis=2), rest[..., 2]
    used = overlap > 0
    whole = (first % 1 == 0) & (second % 1 == 0)
    named = whole & (first >= 0) & (first < floes) & (first < second) & (second <= floes + WALLS)
    if not np.isfinite(rest).all() or (used & ~named).any():
        raise FloeError(
            "Each row of rest must be the numbers of two floes and their overlap. "
            "scenario.at_rest(state) makes them."
        )
    keys = np.where(used, first * (floes + BOUNDARIES) + second, np.inf)
    order = np.argsort(keys, axis=1)[..., None]
    return np.take_along_axis(np.stack([keys, overlap], axis=-1), order, axis=1)
