"""Backends that take long steps. ``backend="rigid"`` is the one with the textbook impulse law."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import Event
from typing import NamedTuple

import numpy as np

from floe_env.errors import FloeError, FloeWarning
from floe_env.physics.backends import Traits
from floe_env.physics.parameters import FORCING_PARAMETERS
from floe_env.physics.plane.bodies import Batch, World
from floe_env.physics.plane.contacts import LOAD, RUN_SUMMARY, SUMMARY, Records, as_records
from floe_env.physics.plane.engine import Engine
from floe_env.physics.plane.impulses import (
    MOST_STEPS,
    PROGRESS,
    AdvancePlan,
    StepTuning,
    advance_runs,
    keep_targets,
)
from floe_env.physics.plane.large import LARGE, in_spatial_order, inverse, renumbered
from floe_env.physics.plane.response import Respond, textbook
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import State
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import handle_of
from floe_env.runtime.threads import in_parallel, stop_on_error

TUNING = StepTuning()
_SECONDS_PER_FLOE_STEP = 3e-7
# Python hears Ctrl-C between two calls of a kernel, each of which steps about this many floes.
# Each call lists the neighbours anew, so it should last as long as a list does.
_FLOE_STEPS_PER_CALL, _LEAST_STEPS_PER_CALL = 1_000_000, 8
# One floe in so many may be too fast or too small for the step, up to this number of each.
_FLOES_PER_OUTLIER, _MOST_OUTLIERS = 1000, 16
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
        revise: Sees all contacts once the map has set their targets, and before any sweep. It may
            change the targets and strike blows. ``keep_targets`` shows its arguments.
    """

    respond: Respond
    constants: Array
    travel: float = TUNING.travel
    revise: Callable[..., None] = keep_targets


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
        size, outliers = self._world.bodies.size, scenario.n_floes // _FLOES_PER_OUTLIER
        self._outliers = outliers = min(outliers, _MOST_OUTLIERS)
        self._typical_size = min(
            np.partition(size, outliers)[outliers], _OUTLIER_GROWTH * size.min()
        )

    def long_steps(self, state: State) -> Array:
        """(runs,) the length of the step that each run would take next."""
        world, batch, memory = self._unpack(state, self._rows)
        return np.array([self._next_step(world, batch, memory, r)[1] for r in range(len(memory))])

    def _run(self, world: World, batch: Batch, memory: Array, n_steps: int) -> int:
        (runs, floes), plan = batch.spin.shape, self._plan(world, n_steps * world.dt)
        if plan.duration >= MOST_STEPS * plan.longest:
            raise FloeError(
                f"Advancing by {plan.duration:g} takes over {MOST_STEPS:g} long steps of "
                f"{plan.longest:g}. Use a larger long_step, or advance by less."
            )
        progress, done, stop = np.zeros(runs, PROGRESS), 0, Event()
        budget = max(_LEAST_STEPS_PER_CALL, _FLOE_STEPS_PER_CALL // floes)

        def advance_share(first: int, last: int) -> None:
            with stop_on_error(stop):
                while first < last and not stop.is_set():
                    low, part = (first, parts[first]) if large else (0, parts[0])
                    span, until = (0, 1) if large else (first, last), done * world.dt
                    first, _ = advance_runs(part[0], forcing, plan, *part[1:], span, until, budget)
                    first += low

        # Runs choose their own steps, so this guesses one for every hundred of the DEM's.
        guess = max(1.0, plan.duration / min(plan.longest, 100 * world.dt))
        with ExitStack() as stack:
            parts = [(world, batch, _tables(memory), progress)]
            if large := floes >= LARGE:
                parts = [stack.enter_context(_sorted(*parts[0], run)) for run in range(runs)]
            for leg in self._forcings.legs(batch.time, n_steps):
                done, forcing = done + leg[0], leg[1]
                with stop_on_error(stop):
                    in_parallel(advance_share, runs, runs * floes * guess * _SECONDS_PER_FLOE_STEP)
        batch.time[:] += plan.duration
        if not self._warned and progress["deepest_overlap"].max(initial=0) > _DEEP:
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
        warnings.warn(
            f"{cause} floes pass into each other, a wall or land, by {deepest:.0%} of the smaller "
            f"radius. {remedy}.",
            FloeWarning,
            stacklevel=5,
        )

    def _next_step(
        self, world: World, batch: Batch, memory: Array, run: int
    ) -> tuple[Records, float]:
        _, forcing = next(self._forcings.legs(batch.time, 1))
        plan, progress = self._plan(world, _FAR_AHEAD * world.dt), np.zeros(len(memory), PROGRESS)
        tables, span = _tables(memory), (run, run + 1)
        _, found = advance_runs(
            world, forcing, plan, batch, tables, progress, span, math.ulp(0), -1
        )
        return found[(found["normal"] > 0) & (found["normal"] < np.inf)], progress[run]["elapsed"]

    def _plan(self, world: World, duration: float) -> AdvancePlan:
        scenario, law = self.scenario, self._law
        return AdvancePlan(
            handle_of(law.respond),
            handle_of(law.revise),
            law.constants,
            scenario.long_step or longest_step(scenario, world.forced),
            not scenario.long_step,
            duration,
            self._outliers,
            float(self._typical_size),
            TUNING._replace(travel=law.travel),
        )


def longest_step(scenario: Scenario2D, forced: bool) -> float:
    """The most that a run chooses, however slow its floes."""
    longest = _LONGEST_FORCED_STEP if forced else math.inf
    return min(longest, _LARGEST_TURN / abs(scenario.coriolis)) if scenario.coriolis else longest


def _tables(memory: Array) -> tuple[Records, Records]:
    """``memory`` as ``advance_runs`` takes it. That of short steps is a fresh start."""
    tables = as_records(memory)
    if (fresh := tables[:, 0]["kind"] != SUMMARY).any():
        memory[fresh] = 0.0
        tables[:, 0]["kind"] = SUMMARY
    return as_records(memory, RUN_SUMMARY), tables


@contextmanager
def _sorted(
    world: World, batch: Batch, tables: tuple[Records, Records], progress: Records, run: int
) -> Iterator[tuple[World, Batch, tuple[Records, Records], Records]]:
    """These arguments for one run, whose floes are numbered by their places inside the block."""
    own, rows = slice(run, run + 1), tables[1][run, 1:]

    def rename(number: Indices) -> None:
        used = rows[: np.count_nonzero(rows["kind"] == LOAD)]
        used[:] = renumbered(used, number)

    with in_spatial_order(world, batch, run) as (order, alone):
        rename(inverse(order))
        yield world.renumbered(order), alone, (tables[0][own], tables[1][own]), progress[own]
        rename(order)
