"""Backends that take short steps, with any law of a contact."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from floe_env.errors import warn
from floe_env.physics.plane.batch import NO_FORCING, NO_RUNS
from floe_env.physics.plane.bodies import Batch, World
from floe_env.physics.plane.contacts import Records, as_records, memory_table
from floe_env.physics.plane.engine import Engine
from floe_env.physics.plane.large import LARGE, advance_in_blocks, next_contacts
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.plane.springs import SpringLaw, advance_runs
from floe_env.physics.state import State
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import expect, handle_of
from floe_env.runtime.threads import in_slices

_SECONDS_PER_FLOE_STEP = 2e-8
# An overlap that is worth a warning, as a share of the smaller radius.
_DEEP = 0.25
_STEPS_PER_LOOK = 200
_PROBES = 4


class SoftFloes(Engine):
    """Floes that dent, in steps of the scenario's ``dt``. The arguments are a ``SpringLaw``'s."""

    def __init__(
        self, scenario: Scenario2D, impulses: Callable[..., None], constants: Array, floes: Array
    ) -> None:
        super().__init__(scenario)
        self._impulses, self._constants, self._floes = impulses, constants, floes
        self._overlaps = _OverlapWatch(scenario)
        if scenario.n_floes < LARGE:
            tables = as_records(memory_table(None, 0, 1)), np.zeros(0, np.intp)
            expect(advance_runs, self._world, NO_FORCING, self._law(), NO_RUNS, *tables, 0, 0, 0)

    def advance(self, state: State, n_steps: int) -> State:
        after = super().advance(state, n_steps)
        if self._world.forced or "current" in state.parameters:
            self._overlaps.check(after, n_steps, self._advance)
        return after

    def _law(self) -> SpringLaw:
        return SpringLaw(handle_of(self._impulses), self._constants, self._floes)

    def _run(self, world: World, batch: Batch, memory: Array, n_steps: int) -> int:
        (runs, floes), law, table = batch.spin.shape, self._law(), as_records(memory)
        needed, each = np.zeros(runs, np.intp), floes * _SECONDS_PER_FLOE_STEP
        for steps, forcing in self._forcings.legs(batch.time, n_steps):
            shared = world, forcing, law, batch, table, needed
            if floes < LARGE:
                in_slices(partial(advance_runs, *shared), runs, steps, each)
            else:
                advance_in_blocks(*shared, steps, each)
        return max(needed.tolist(), default=0)

    def _next_step(
        self, world: World, batch: Batch, memory: Array, run: int
    ) -> tuple[Records, float]:
        return next_contacts(world, self._law(), batch, as_records(memory), run), world.dt


class _OverlapWatch:
    """Warns, once in its life, of a deep overlap that outlasts several collisions' time."""

    def __init__(self, scenario: Scenario2D) -> None:
        self._scenario = scenario
        self._steps_to_look: float = _STEPS_PER_LOOK

    def check(self, state: State, n_steps: int, advance: Callable[[State, int], State]) -> None:
        """``state`` is ``n_steps`` on from the last. ``advance`` shows what would come next."""
        self._steps_to_look -= n_steps
        if self._steps_to_look > 0:
            return
        self._steps_to_look = _STEPS_PER_LOOK
        run, first, second, depth = self._depths(state)
        if not (depth > _DEEP).any():
            return
        scenario, worst = self._scenario, depth.argmax()
        deep = (run == run[worst]) & (depth > _DEEP)
        pairs = set(zip(first[deep], second[deep], strict=True))
        # A pair's collision takes no longer than the lighter one's against a wall.
        slowness = np.sqrt(scenario.masses / (scenario.youngs_modulus * scenario.thicknesses))
        twin = np.where(second < scenario.n_floes, second, first)
        longest = np.pi * np.minimum(slowness[first], slowness[twin])[deep].max()
        stride = math.ceil(longest / scenario.dt)
        self._steps_to_look += 4 * _PROBES * stride
        ahead = state.select([run[worst]])
        for _ in range(_PROBES):
            ahead = advance(ahead, stride)
            _, first, second, later = self._depths(ahead)
            pairs &= set(zip(first[later > _DEEP], second[later > _DEEP], strict=True))
            if not pairs:
                return
        self._steps_to_look = math.inf
        factor = math.ceil(later.max() / (_DEEP / 2))
        warn(
            f"The forcing holds floe {min(pairs)[0]} in an overlap past a quarter of the smaller "
            f"radius (the deepest is {later.max():.0%}), so the pack is more compact than real ice "
            f"could be. Use youngs_modulus = {factor * scenario.youngs_modulus:.2g} or more, "
            f"with dt = {scenario.dt / math.sqrt(factor):.2g}, or the backend 'rigid'."
        )

    def _depths(self, state: State) -> tuple[Indices, Indices, Indices, Array]:
        run, first, second, overlap = self._scenario.overlaps(
            state.position, state.rest, state.angle
        )
        return run, first, second, overlap / self._scenario.smaller_radii(first, second)
