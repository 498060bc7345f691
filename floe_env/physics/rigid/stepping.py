"""Long steps of rigid floes.

A step starts each contact from its last impulse, applies the forcing, and sweeps twice. The first
sweeps settle the floes' mean velocities, with which they move. The second settle their velocities
at the end. So a collision in mid-step leaves both right, and undoing an overlap adds no speed.
"""

from typing import NamedTuple

import numpy as np

from floe_env.ocean.forcing import Forcing, apply_forcing
from floe_env.physics.apart import borrowing
from floe_env.physics.plane.batch import Batch, Pack, pack_of
from floe_env.physics.plane.contacts import World
from floe_env.physics.plane.domain import retire
from floe_env.physics.plane.neighbours import near_pairs, strayed
from floe_env.physics.rigid.bodies import BODY, Records, limit_energy, load, store, twice_the_energy
from floe_env.physics.rigid.contacts import (
    Tables,
    aim_for_the_end,
    aim_for_the_move,
    aim_to_part,
    gather,
    new_tables,
    remember,
)
from floe_env.physics.rigid.sweeps import settle
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import as_index, kernel

# A run that would need more steps than this has diverged.
MOST_STEPS = 1e10
# A step is taken again if the forcing turns out to make its pace this many times faster.
_SURPRISE = 1.5


class StepTuning(NamedTuple):
    """What trades accuracy for speed. Lengths are in radii of the smallest floe.

    Attributes:
        travel: The furthest that a floe moves in a step.
        fall: The most that the forcing's acceleration times the square of a step may be.
        tolerance: The change of a speed, as a share of the step's pace, that sweeps pass over.
        sweeps: The most sweeps for the move, for parting overlaps, and for the end. With too few, a
            jammed pack never comes to rest.
        allowed: The overlap that is left alone.
        parting: The share of any more that a step takes away.
        steps_per_list: How long a list of neighbours should last. It changes no result.
    """

    travel: float = 0.1
    fall: float = 0.005
    tolerance: float = 2e-4
    sweeps: tuple[int, int, int] = (32, 8, 24)
    allowed: float = 4e-4
    parting: float = 0.5
    steps_per_list: float = 8.0


class AdvancePlan(NamedTuple):
    """What all runs of an advance share.

    Attributes:
        respond, constants: The address of the contacts' map, and its first argument.
        longest: No step is longer. With ``chooses``, a run shortens it to suit its speeds.
        duration: The time that each run is to advance by.
    """

    respond: int
    constants: Array
    longest: float
    chooses: bool
    duration: float
    tuning: StepTuning


@borrowing
def _natural_step(plan: AdvancePlan, speed: float, acceleration: float, smallest: float) -> float:
    """The step that a run takes when the end of the advance does not cut it."""
    step = plan.longest
    if plan.chooses and speed > 0:
        step = min(step, plan.tuning.travel * smallest / speed)
    if plan.chooses and acceleration > 0:
        step = min(step, np.sqrt(plan.tuning.fall * smallest / acceleration))
    return step


@borrowing
def _pace(speed: float, acceleration: float, dt: float) -> float:
    """The speed that contacts can bring about, by which nearness and tolerance are judged."""
    return speed + 4 * acceleration * dt


@borrowing
def _move(world: World, pack: Pack, dt: float) -> None:
    position, velocity, spin, angle = pack.position, pack.velocity, pack.spin, pack.angle
    retire(world.domain, position, velocity, spin, angle, dt)
    for i in range(len(angle)):
        position[i, 0] += velocity[i, 0] * dt
        position[i, 1] += velocity[i, 1] * dt
        angle[i] += spin[i] * dt


@kernel
def advance_runs(
    world: World,
    forcing: Forcing,
    plan: AdvancePlan,
    batch: Batch,
    memory: Array,
    elapsed: Array,
    runs: tuple[int, int],
    until: float,
    budget: int,
) -> int:
    """Step each of the ``runs`` in turn while its ``elapsed`` time is under ``until``.

    It stops after ``budget`` steps in all, and returns the first run that is not done. Where it
    stops changes no result.
    """
    floes, tuning = len(world.radius), plan.tuning
    bodies: Records = np.empty(floes + 1, BODY)
    start: Records = np.empty(floes + 1, BODY)
    anchor = np.empty((floes, 2))
    tables: Tables = new_tables(as_index(0), floes)
    pairs = tables.near
    for run in range(runs[0], runs[1]):
        pack, held, margin = pack_of(batch, run), memory[run], -1.0
        while elapsed[run] < until:
            if not budget:
                return run
            budget -= 1
            speed, _, smallest = load(world, pack, bodies)
            natural = _natural_step(plan, speed, held[0, 0], smallest)
            left = plan.duration - elapsed[run]
            steps = max(np.ceil(left / natural - 1e-9), 1.0)
            if not steps < MOST_STEPS:
                for i in range(floes):
                    pack.position[i, 0] = pack.position[i, 1] = np.inf
                elapsed[run] = plan.duration
                break
            dt = left / steps

            pace = _pace(speed, held[0, 0], dt)
            slack = pace * dt
            reach = 2 * speed * dt + slack + 1e-9 * min(smallest, world.radius[0])
            if margin < reach or strayed(pack.position, anchor, margin - reach):
                ahead = 2.01 * pace * dt * min(steps - 1, tuning.steps_per_list)
                margin = 1.01 * reach + min(ahead, 2 * smallest)
                pairs = near_pairs(pack.position, world.radius, world.domain, margin)
                for i in range(floes):
                    anchor[i, 0], anchor[i, 1] = pack.position[i, 0], pack.position[i, 1]
                if len(pairs) >= len(tables.near):
                    tables = new_tables(len(pairs) + len(pairs) // 4 + 1, floes)

            # Without forcing nothing keeps up a load, and an old impulse could only add energy.
            lasting = dt if world.forced else 0.0
            n_near, count = gather(
                world, pack, pairs, bodies, held, tables, dt, lasting, slack, reach
            )
            if world.forced:
                load(world, pack, start)
                # After the lasting impulses, so that drag sees a jammed floe at rest.
                store(world, pack, bodies)
                time = batch.time[run] + elapsed[run]
                apply_forcing(
                    forcing, world.domain, world.radius, world.mobility, pack, time, dt, dt / 2
                )
                held[0, 0] = load(world, pack, bodies)[1] / dt
                if _pace(speed, held[0, 0], dt) > _SURPRISE * pace:
                    store(world, pack, start)
                    continue

            most = np.inf if world.forced else twice_the_energy(world, pack) + held[0, 1]
            tolerance = tuning.tolerance * pace * (dt / natural if natural < np.inf else 1.0)
            for_the_move, for_parting, for_the_end = tuning.sweeps
            contacts, agenda = tables.contacts, tables.agenda
            aim_for_the_move(
                plan.respond, plan.constants, pack.material, bodies, tables, count, dt, pace
            )
            settle(bodies, contacts, agenda, count, count, tolerance, for_the_move)
            waiting = aim_to_part(
                tables, count, tuning.allowed * smallest, 0.1 * smallest, tuning.parting / natural
            )
            settle(bodies, contacts, agenda, count, waiting, tolerance, for_parting)
            store(world, pack, bodies)
            _move(world, pack, dt)
            waiting = aim_for_the_end(world, pack, bodies, tables, n_near, count, reach)
            settle(bodies, contacts, agenda, waiting, waiting, tolerance, for_the_end)
            if not world.forced:
                limit_energy(world, pack, bodies, most)
            store(world, pack, bodies)
            if not world.forced:
                held[0, 1] = most - twice_the_energy(world, pack)
            remember(tables, count, floes, dt, held)
            elapsed[run] = plan.duration if steps == 1 else elapsed[run] + dt
    return runs[1]
