"""Backends that take long steps. ``backend="rigid"`` is the one with the textbook impulse law."""

from __future__ import annotations

import math
from collections.abc import Callable
from threading import Event
from typing import NamedTuple

import numpy as np

from floe_env.errors import FloeError, warn
from floe_env.physics.backends import Traits
from floe_env.physics.parameters import FORCING_PARAMETERS
from floe_env.physics.plane.batch import NO_FORCING, NO_RUNS
from floe_env.physics.plane.bodies import Batch, World
from floe_env.physics.plane.contacts import RUN_SUMMARY, SUMMARY, Records, as_records, memory_table
from floe_env.physics.plane.engine import Engine
from floe_env.physics.plane.impulses import PROGRESS, AdvancePlan, advance_runs
from floe_env.physics.plane.large import LARGE, share_out, steps_per_call
from floe_env.physics.plane.response import CompiledLaw, Respond, no_revision, textbook
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.plane.step_length import MOST_STEPS, StepLimits, StepTuning
from floe_env.physics.plane.tiles import TiledRun
from floe_env.physics.state import State
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import expect, handle_of
from floe_env.runtime.threads import in_parallel, stop_on_error

TUNING = StepTuning()
_SECONDS_PER_FLOE_STEP = 3e-7
# One floe in so many may be too fast for the step, and as many too small.
_FLOES_PER_OUTLIER = 1000
# Such a floe's size counts as no more than this many times itself.
_OUTLIER_GROWTH = 30
# Forcing is in SI units. Wind changes, and ice answers it, over tens of minutes.
_LONGEST_FORCED_STEP = 300.0
# The most that the Coriolis force turns a velocity in one step, in radians.
_LARGEST_TURN = 0.05
# In solver steps: so far that a step is as long as its run chooses.
_FAR_AHEAD = 1e7
# An overlap that is worth a warning, as a share of the smaller radius.
_DEEP = 0.1


class ImpulseLaw(NamedTuple):
    """What contacts do in a long step, as ``separate`` kernels that take the flat ``constants``.

    Attributes:
        respond: The map of one contact, as ``floe_env.physics.plane.response`` describes it.
        travel: The share of the smallest radius that the fastest floe moves in a chosen step.
        revise: Sees the contacts once the map has set their targets, and before any sweep, as
            ``revise(constants, material, step, pack, start, motion, contacts, targets)``. It may
            change the targets, strike blows, and add to the positions and angles of ``pack``, of
            which it reads nothing else. In a large run it sees one block at a time.
    """

    respond: Respond
    constants: Array
    travel: float = TUNING.travel
    revise: Callable[..., None] | None = None


_TEXTBOOK = ImpulseLaw(textbook, np.empty(0))


class RigidFloes(Engine):
    """Floes that do not dent, in steps that their speeds set and their stiffness does not.

    The scenario's ``dt`` is only the unit in which ``advance`` counts time.
    """

    traits = Traits(
        parameters=FORCING_PARAMETERS | {"restitution", "friction"},
        rest=True,
        own_contact_law=True,
        follows_scenario=True,
    )

    def __init__(self, scenario: Scenario2D, law: ImpulseLaw = _TEXTBOOK) -> None:
        super().__init__(scenario)
        self._law, self._rows, self._warned = law, self._rows + 1, False
        bodies, outliers = self._world.bodies, scenario.n_floes // _FLOES_PER_OUTLIER
        typical = np.partition(bodies.size, outliers)[outliers]
        typical = min(typical, _OUTLIER_GROWTH * bodies.size.min())
        scales = outliers, float(typical), float(1 / bodies.mobility.min())
        given, tuning = scenario.long_step, TUNING._replace(travel=law.travel)
        self._step_limits = [
            StepLimits(given or longest_step(scenario, forced), not given, *scales, tuning)
            for forced in (False, True)
        ]
        if scenario.n_floes < LARGE:
            plan, tables = self._plan(self._world, 0.0), _tables(memory_table(None, 0, 1))
            shared = self._world, NO_FORCING, plan, NO_RUNS, tables, np.zeros(0, PROGRESS)
            expect(advance_runs, *shared, (0, 0), 0.0, 0)

    def long_steps(self, state: State) -> Array:
        """(runs,) the length of the step that each run would take next."""
        world, batch, memory = self._unpack(state, self._rows)
        return np.array([self._next_step(world, batch, memory, r)[1] for r in range(len(memory))])

    def _run(self, world: World, batch: Batch, memory: Array, n_steps: int) -> int:
        (runs, floes), plan = batch.spin.shape, self._plan(world, n_steps * world.dt)
        if plan.duration >= MOST_STEPS * plan.limits.longest:
            raise FloeError(
                f"Advancing by {plan.duration:g} takes over {MOST_STEPS:g} long steps of "
                f"{plan.limits.longest:g}. Use a larger long_step, or advance by less."
            )
        progress, tables, stop = np.zeros(runs, PROGRESS), _tables(memory), Event()
        budget, done = steps_per_call(floes), 0
        shared = plan, batch, tables, progress
        tiled = [
            TiledRun(world, *shared, run, budget, stop) for run in range(runs * (floes >= LARGE))
        ]

        def advance_whole(first: int, last: int) -> None:
            with stop_on_error(stop):
                while first < last and not stop.is_set():
                    first, _ = advance_runs(world, forcing, *shared, (first, last), until, budget)

        def advance_tiled(run: int, threads: int) -> None:
            tiled[run].advance(forcing, until, threads)

        # Runs choose their own steps, so this guesses one for every hundred of the DEM's.
        guess = max(1.0, plan.duration / min(plan.limits.longest, 100 * world.dt))
        seconds = runs * floes * guess * _SECONDS_PER_FLOE_STEP
        for leg in self._forcings.legs(batch.time, n_steps):
            done, forcing = done + leg[0], leg[1]
            until = done * world.dt
            if tiled:
                share_out(advance_tiled, runs, tiled[0].most_threads, seconds, stop)
            else:
                with stop_on_error(stop):
                    in_parallel(advance_whole, runs, seconds)
        batch.time[:] += plan.duration
        if not self._warned and max(progress["deepest_overlap"].tolist(), default=0) > _DEEP:
            self._warn_if_deeper(progress)
        return 0

    def _warn_if_deeper(self, progress: Records) -> None:
        """An overlap that a run started with is the caller's, and is being parted."""
        deepest = progress["deepest_overlap"]
        deepest = deepest[deepest > 1.01 * progress["first_overlap"]].max(initial=0)
        if deepest <= _DEEP:
            return
        self._warned, given = True, self.scenario.long_step
        cause, remedy = "The long steps let", "Give a short long_step, or use the backend 'dem'"
        if given:
            cause, remedy = f"long_step = {given:g} lets", "Use a shorter one, or leave it out"
        warn(
            f"{cause} floes pass into each other, a wall or land, by {deepest:.0%} of the smaller "
            f"radius. {remedy}."
        )

    def _next_step(
        self, world: World, batch: Batch, memory: Array, run: int
    ) -> tuple[Records, float]:
        _, forcing = next(iter(self._forcings.legs(batch.time, 1)))
        plan, progress = self._plan(world, _FAR_AHEAD * world.dt), np.zeros(len(memory), PROGRESS)
        tables, span = _tables(memory), (run, run + 1)
        _, found = advance_runs(
            world, forcing, plan, batch, tables, progress, span, math.ulp(0), -1
        )
        return found[(found["normal"] > 0) & (found["normal"] < np.inf)], progress[run]["elapsed"]

    def _plan(self, world: World, duration: float) -> AdvancePlan:
        respond, constants, _, revise = self._law
        handles = handle_of(respond), handle_of(revise or no_revision)
        law = CompiledLaw(*handles, revise is not None, constants)
        return AdvancePlan(law, self._step_limits[world.forced], duration)


def longest_step(scenario: Scenario2D, forced: bool) -> float:
    """The most that a run chooses, however slow its floes."""
    longest = _LONGEST_FORCED_STEP if forced else math.inf
    return min(longest, _LARGEST_TURN / abs(scenario.coriolis)) if scenario.coriolis else longest


def _tables(memory: Array) -> tuple[Records, Records]:
    """``memory`` as ``advance_runs`` takes it. That of short steps is a fresh start."""
    if (kinds := memory[:, 0, 0]).tolist().count(SUMMARY) < len(memory):
        memory[kinds != SUMMARY] = 0.0
        kinds[:] = SUMMARY
    return as_records(memory, RUN_SUMMARY), as_records(memory)
