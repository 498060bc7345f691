"""The solver of long steps, in which floes are rigid.

A step starts each contact from its last impulse, applies the forcing, and sweeps twice. The first
sweeps settle the floes' mean velocities, with which they move. The second settle their velocities
at the end. So a collision in mid-step leaves both right, and undoing an overlap adds no speed.

Every thread of a run takes the whole step, on its share of the blocks of the ``workspace``.
"""

from typing import Any, NamedTuple

import numpy as np

from floe_env.ocean.forcing import Forcing, accelerate
from floe_env.physics.plane.bodies import Batch, Pack, World, move, pack_of
from floe_env.physics.plane.collide import rows_per_pair
from floe_env.physics.plane.contacts import Records
from floe_env.physics.plane.neighbours import Pairs, near_pairs, note_anchor, strayed
from floe_env.physics.plane.phases import (
    aim_for_the_end,
    gather,
    overlap_on_the_way,
    part_overlaps,
    remember_loads,
    solve_for_the_move,
    take_forcing,
)
from floe_env.physics.plane.response import CompiledLaw
from floe_env.physics.plane.solving import solve
from floe_env.physics.plane.step_length import (
    MOST_STEPS,
    LongStep,
    StepLimits,
    begin_step,
    forced_acceleration,
    largest_jolt,
    outpaces,
    outreaches,
    undo_step,
)
from floe_env.physics.plane.workspace import (
    BLOCK,
    SPARE_ROWS,
    Workspace,
    await_turn,
    first_block,
    new_workspace,
    next_block,
    own_blocks,
    store_motion,
)
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import (
    ahead,
    as_index,
    borrowing,
    kernel,
    separate,
)
from floe_env.runtime.compiler.lockstep import Team, meet

# How long a list of neighbours should last. It changes no result.
_STEPS_PER_LIST = 8.0

# How far a run has got in an advance.
PROGRESS = np.dtype(
    [
        ("elapsed", float),
        ("first_overlap", float),  # both overlaps are shares of the smaller floe's size
        ("deepest_overlap", float),
        ("margin", float),  # of its list of neighbours, or of the next; zero before the first
        ("jolt", float),  # that of a step which must be taken again
    ]
)


class AdvancePlan(NamedTuple):
    """What all runs of an advance share. ``duration`` is the time that each is to advance by."""

    law: CompiledLaw
    limits: StepLimits
    duration: float


@kernel
def advance_runs(
    world: World,
    forcing: Forcing,
    plan: AdvancePlan,
    batch: Batch,
    memory: tuple[Records, Records],
    progress: Records,
    runs: tuple[int, int],
    until: float,
    budget: int,
) -> tuple[int, Records]:
    """Step each of the ``runs`` in turn, as one block, while its elapsed time is under ``until``.

    ``memory`` is the table as ``RUN_SUMMARY`` and as ``MEMORY``. It stops after ``budget`` steps in
    all, which changes no result. Returns the first run that is not done, and the contacts of the
    last step with their whole impulses.
    """
    floes, blocks = len(world.bodies.bound), np.zeros(1, BLOCK)
    block, alone = blocks[0], Team(as_index(0), as_index(1), np.empty((0, 0), np.int64))
    block["last"], block["last_held"] = floes, memory[1].shape[1] - 1
    work = new_workspace(floes, memory[1].shape[1] + SPARE_ROWS, blocks, alone)
    pairs, anchor = np.empty((0, 2), np.uint32), np.empty((floes, 2))
    for run in range(runs[0], runs[1]):
        pack, own = pack_of(batch, run), progress[run]
        records, own["margin"] = (memory[0][run, 0], memory[1][run][1:], own), 0.0
        while own["elapsed"] < until:
            if not budget:
                return run, work.contacts[: block["count"]]
            if own["margin"]:
                pairs = near_pairs(pack.position, world.bodies.bound, world.domain, own["margin"])
                note_anchor(pack.position, anchor)
                rows = len(pairs) * rows_per_pair(world.bodies) + SPARE_ROWS
                if rows > len(work.contacts):
                    work = new_workspace(floes, rows + rows // 4, blocks, alone)
                block["last_pair"] = len(pairs)
            span = batch.time[run], until
            budget = use_list(
                world, forcing, plan, pack, records, pairs, anchor, work, span, budget
            )
    return runs[1], work.contacts[: block["count"]]


@ahead
def use_list(
    world: World,
    forcing: Forcing,
    plan: AdvancePlan,
    pack: Pack,
    records: tuple[Any, Records, Any],
    pairs: Pairs,
    anchor: Array,
    work: Workspace,
    span: tuple[float, float],
    budget: int,
) -> int:
    """Step until the list that was made at ``anchor`` is stale, and ask for the next one's margin.

    ``records`` are the run's summary, the rest of its memory, and its progress. ``span`` is its
    clock at the start of the advance, and the elapsed time at which to stop. It also stops once
    the ``budget`` of steps is spent, and returns what is left of that.
    """
    summary, _, progress = records
    while progress["elapsed"] < span[1] and budget:
        left, margin = plan.duration - progress["elapsed"], progress["margin"]
        step = begin_step(
            world.bodies, plan.limits, pack, work, summary["acceleration"], progress["jolt"], left
        )
        if not left < MOST_STEPS * step.dt:
            _diverge(pack, work)
            progress["elapsed"] = plan.duration
        elif margin < step.reach or _strayed(pack, anchor, work, margin - step.reach):
            travel = 2.01 * step.pace * min(left - step.dt, _STEPS_PER_LIST * step.dt)
            progress["margin"] = 1.01 * step.reach + min(travel, 2 * step.smallest)
            break
        elif _take_step(world, forcing, plan, pack, records, pairs, work, step, span[0]):
            after = plan.duration if step.dt == left else progress["elapsed"] + step.dt
            progress["elapsed"], progress["jolt"], budget = after, 0.0, budget - 1
        else:
            undo_step(pack, work)
    return budget


@separate
def _diverge(pack: Pack, work: Workspace) -> None:
    for number in own_blocks(work):
        block = work.blocks[number]
        block["count"] = 0
        for i in range(block["first"], block["last"]):
            pack.position[i, 0] = pack.position[i, 1] = np.inf


@borrowing
def _strayed(pack: Pack, anchor: Array, work: Workspace, margin: float) -> bool:
    found = False
    for number in own_blocks(work):
        floes = slice(work.blocks[number]["first"], work.blocks[number]["last"])
        found |= strayed(pack.position[floes], anchor[floes], margin)
    return meet(work.team, 1.0 * found) > 0


@borrowing
def _take_step(
    world: World,
    forcing: Forcing,
    plan: AdvancePlan,
    pack: Pack,
    records: tuple[Any, Records, Any],
    pairs: Pairs,
    work: Workspace,
    step: LongStep,
    clock: float,
) -> bool:
    """Returns false if the step must be undone, and taken again with what it has found out."""
    (summary, held, progress), bodies, limits = records, world.bodies, plan.limits
    blocks, team, dt, time = work.blocks, work.team, step.dt, clock + progress["elapsed"]
    deepest = gain = contacts = 0.0

    # The mean motion. Drag must see all lasting impulses, and so a jammed floe at rest.
    number = first_block(work)
    while number >= 0:
        block, own_gain = blocks[number], 0.0
        deepest = max(deepest, gather(world, pack, pairs, held, work, block, step))
        await_turn(work, block)
        if world.forced:
            store_motion(pack, work.motion, block)
            floes = block["first"], block["last"]
            accelerate(forcing, world.domain, world.surfaces, pack, floes, time, dt, dt / 2)
            own_gain = take_forcing(pack, work, block)
        # A tile goes on while it is in the cache, unless the step may well be undone.
        block["solved"] = not (block["seam"] or outpaces(np.sqrt(own_gain) / dt, step))
        if block["solved"] and (block["count"] or len(blocks) > 1):
            solve_for_the_move(bodies, plan.law, limits, pack, work, block, step)
        gain, contacts = max(gain, own_gain), contacts + block["count"]
        number = next_block(work, number)
    deepest = meet(team, deepest)
    if progress["elapsed"] == 0:
        progress["first_overlap"] = deepest
    if world.forced:
        summary["acceleration"] = forced_acceleration(limits, work, step, meet(team, gain))
        if outpaces(summary["acceleration"], step):
            return False
    for number in own_blocks(work):
        if not blocks[number]["solved"]:
            solve_for_the_move(bodies, plan.law, limits, pack, work, blocks[number], step)
    await_turn(work, blocks[-1])
    if blocks[-1]["seam"] and blocks[-1]["count"] and team.member == team.size - 1:
        solve_for_the_move(bodies, plan.law, limits, pack, work, blocks[-1], step)
    meet(team, 0.0)
    jolt = largest_jolt(bodies, work)
    if outreaches(jolt, limits, step):
        progress["jolt"] = jolt
        return False

    # The move.
    number = first_block(work)
    while number >= 0:
        block = blocks[number]
        floes = block["first"], block["last"]
        part_overlaps(work, block, step, limits.tuning.sweeps[1])
        await_turn(work, block)
        store_motion(pack, work.motion, block)
        if len(world.domain.coast) and step.reach / 2 + jolt * dt > step.smallest:
            deepest = max(deepest, overlap_on_the_way(world.domain, bodies, pack, floes, dt))
        move(world.domain, pack, floes, dt)
        if block["count"] and not block["seam"]:
            deepest = max(deepest, aim_for_the_end(world, pack, work, block, step))
        number = next_block(work, number)
    meet(team, 0.0)

    # The motion at the end.
    number = first_block(work)
    while number >= 0:
        block = blocks[number]
        if block["count"] and block["seam"]:
            deepest = max(deepest, aim_for_the_end(world, pack, work, block, step))
        if block["listed"]:
            solve(bodies, limits, work, block, step, limits.tuning.sweeps[2])
        await_turn(work, block)
        remember_loads(work, block, dt, held)
        if world.forced:
            store_motion(pack, work.motion, block)
        number = next_block(work, number)
    progress["deepest_overlap"] = max(progress["deepest_overlap"], meet(team, deepest))
    if not world.forced and meet(team, contacts):
        summary["lost_energy"] = _limit_energy(pack, work, summary["lost_energy"])
    return True


@separate
def _limit_energy(pack: Pack, work: Workspace, lost: float) -> float:
    """Store the motion, with the impulses that lead there from ``pack`` scaled back if need be.

    Contacts turn during a step, which lets a crowd of elastic floes gain a little. A run may win
    back what it has ``lost``, and no more. One factor on all the impulses keeps both momenta.
    Returns what it has lost now. Energies are doubled, and every thread adds them all up.
    """
    room, along, squares, saved = lost, 0.0, 0.0, work.saved
    for i in range(len(saved)):
        vx, vy, spin, body = pack.velocity[i, 0], pack.velocity[i, 1], pack.spin[i], work.motion[i]
        mass, inertia = 1 / body["mobility"], 1 / body["turning"]
        before = (saved[i, 3] * saved[i, 3] + saved[i, 4] * saved[i, 4]) * mass
        before += saved[i, 5] * saved[i, 5] * inertia
        if np.isfinite(pack.position[i, 0]):
            dx, dy, turn = body["vx"] - vx, body["vy"] - vy, body["spin"] - spin
            room += before - ((vx * vx + vy * vy) * mass + spin * spin * inertia)
            along += (vx * dx + vy * dy) * mass + spin * turn * inertia
            squares += (dx * dx + dy * dy) * mass + turn * turn * inertia
        elif np.isfinite(saved[i, 0]):
            room += before
    meet(work.team, 0.0)
    gains = squares + 2 * along > room > 0
    back = 1 - (np.sqrt(along * along + squares * room) - along) / squares if gains else 0.0
    for number in own_blocks(work):
        block = work.blocks[number]
        for i in range(block["first"], block["last"] if gains else 0):
            body = work.motion[i]
            body["vx"] -= back * (body["vx"] - pack.velocity[i, 0])
            body["vy"] -= back * (body["vy"] - pack.velocity[i, 1])
            body["spin"] -= back * (body["spin"] - pack.spin[i])
        store_motion(pack, work.motion, block)
    return 0.0 if gains else room - squares - 2 * along
