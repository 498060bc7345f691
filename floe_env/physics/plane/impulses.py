"""The solver of long steps, in which floes are rigid.

A step starts each contact from its last impulse, applies the forcing, and sweeps twice. The first
sweeps settle the floes' mean velocities, with which they move. The second settle their velocities
at the end. So a collision in mid-step leaves both right, and undoing an overlap adds no speed.

Every thread of a run takes the whole step, on its own blocks of the ``workspace``.
"""

from typing import Any, NamedTuple

import numpy as np

from floe_env.ocean.forcing import Forcing, accelerate
from floe_env.physics.plane import response as maps
from floe_env.physics.plane.bodies import Batch, Bodies, Pack, World, move, pack_of
from floe_env.physics.plane.collide import find_contacts, place_disks, rows_per_pair
from floe_env.physics.plane.contacts import LOAD, Records, clear_from, recall, remember, rows_in_use
from floe_env.physics.plane.domain import WALLS, Domain, coast_separations
from floe_env.physics.plane.neighbours import Pairs, near_pairs, strayed
from floe_env.physics.plane.polygons import carry_along
from floe_env.physics.plane.seam import (
    disturb_tiles,
    replay_tiles,
    revise_apart,
    rewind_tiles,
    widen,
)
from floe_env.physics.plane.solving import smaller_floe, solve, sweep
from floe_env.physics.plane.step_length import (
    MOST_STEPS,
    UNFORESEEN,
    LongStep,
    StepLimits,
    begin_step,
    forced_acceleration,
    largest_jolt,
    outpaces,
    outreaches,
    undo_step,
)
from floe_env.physics.plane.sweeps import speeds_at, strike, weigh
from floe_env.physics.plane.workspace import (
    BLOCK,
    SPARE_ROWS,
    Workspace,
    await_turn,
    new_workspace,
    own_blocks,
    seam_first,
    store_motion,
)
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import (
    Handle,
    as_index,
    borrowing,
    call_handle,
    kernel,
    out_of_line,
    separate,
)
from floe_env.runtime.compiler.lockstep import Team, meet
from floe_env.runtime.compiler.prefetch import prefetch

# The overlap that is left alone, in sizes of the smallest floe, and the share of any more that a
# step takes away.
ALLOWED, PARTING = 4e-4, 0.5
# More is left alone while no floe has this share of the pace. Parting wedged floes opens other
# gaps, which would keep a jam from coming to rest.
JAMMED, ALLOWED_IN_A_JAM = 0.5, 0.02
# How long a list of neighbours should last. It changes no result.
_STEPS_PER_LIST = 8.0
# A closing speed under this share of the load is what the last sweeps left over, and no impact.
_RESTING = 0.02
# The map's first rows stand for many contacts at once: a lasting one between floes and one at a
# boundary, then the same two as plain impacts.
_LASTING, _PLAIN, _STANDING = 0, 2, SPARE_ROWS
# Neighbours in the list often share a floe. Visiting every few lets the processor overlap them.
_STRIDE, _STRETCH = 4, 256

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
    """What all runs of an advance share.

    Attributes:
        respond, revise, constants: As in ``floe_env.physics.plane.rigid.ImpulseLaw``.
        revises: Whether ``revise`` is to be called.
        duration: The time that each run is to advance by.
    """

    respond: Handle
    revise: Handle
    revises: bool
    constants: Array
    duration: float
    limits: StepLimits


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
    work = new_workspace(floes, as_index(0), blocks, alone)
    pairs, anchor = np.empty((0, 2), np.uint32), np.empty((floes, 2))
    for run in range(runs[0], runs[1]):
        pack, own = pack_of(batch, run), progress[run]
        records, own["margin"] = (memory[0][run, 0], memory[1][run][1:], own), 0.0
        while own["elapsed"] < until:
            if not budget:
                return run, work.contacts[: block["count"]]
            if own["margin"]:
                pairs = near_pairs(pack.position, world.bodies.bound, world.domain, own["margin"])
                for i in range(floes):
                    anchor[i, 0], anchor[i, 1] = pack.position[i, 0], pack.position[i, 1]
                rows = len(pairs) * rows_per_pair(world.bodies) + SPARE_ROWS
                if rows > len(work.contacts):
                    work = new_workspace(floes, rows + rows // 4, blocks, alone)
                block["last_pair"] = len(pairs)
            span = batch.time[run], until
            budget = use_list(
                world, forcing, plan, pack, records, pairs, anchor, work, span, budget
            )
    return runs[1], work.contacts[: block["count"]]


@separate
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
            ahead = 2.01 * step.pace * min(left - step.dt, _STEPS_PER_LIST * step.dt)
            progress["margin"] = 1.01 * step.reach + min(ahead, 2 * step.smallest)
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
    most = np.inf if world.forced else _twice_the_energy(bodies, pack) + summary["lost_energy"]
    deepest = gain = 0.0
    # Drag must see all the lasting impulses, the seam's too, and so a jammed floe at rest.
    for number in seam_first(work):
        block, own_gain = blocks[number], 0.0
        deepest = max(deepest, _gather(world, pack, pairs, held, work, block, step))
        await_turn(work, block)
        if world.forced:
            store_motion(pack, work.motion, block)
            floes = block["first"], block["last"]
            accelerate(forcing, world.domain, world.surfaces, pack, floes, time, dt, dt / 2)
            own_gain = _take_forcing(pack, work, block)
        # A tile goes on while it is in the cache, unless the step may well be undone.
        block["solved"] = not (block["seam"] or outpaces(np.sqrt(own_gain) / dt, step))
        if block["solved"]:
            _solve_for_the_move(bodies, plan, pack, work, block, step)
        gain = max(gain, own_gain)
    deepest = meet(team, deepest)
    if progress["elapsed"] == 0:
        progress["first_overlap"] = deepest
    if world.forced:
        summary["acceleration"] = forced_acceleration(limits, work, step, meet(team, gain))
        if outpaces(summary["acceleration"], step):
            return False
    for number in own_blocks(work):
        await_turn(work, blocks[number])
        if not blocks[number]["solved"]:
            _solve_for_the_move(bodies, plan, pack, work, blocks[number], step)
    meet(team, 0.0)
    jolt = largest_jolt(bodies, work)
    if outreaches(jolt, limits, step):
        progress["jolt"] = jolt
        return False

    for number in seam_first(work):
        block = blocks[number]
        floes = block["first"], block["last"]
        _part_overlaps(work, block, step, limits.tuning.sweeps[1])
        await_turn(work, block)
        store_motion(pack, work.motion, block)
        if len(world.domain.coast) and step.reach / 2 + jolt * dt > step.smallest:
            deepest = max(deepest, _overlap_on_the_way(world.domain, bodies, pack, floes, dt))
        move(world.domain, pack, floes, dt)
        if not block["seam"]:
            deepest = max(deepest, _aim_for_the_end(world, pack, work, block, step))
    meet(team, 0.0)
    for number in seam_first(work):
        block = blocks[number]
        if block["seam"]:
            deepest = max(deepest, _aim_for_the_end(world, pack, work, block, step))
        solve(bodies, limits, work, block, step, limits.tuning.sweeps[2])
        await_turn(work, block)
        _remember_loads(work, block, dt, held)
        if world.forced:
            store_motion(pack, work.motion, block)
    progress["deepest_overlap"] = max(progress["deepest_overlap"], meet(team, deepest))
    if not world.forced:
        summary["lost_energy"] = most - _limit_energy(bodies, pack, work, most)
    return True


@borrowing
def _gather(
    world: World,
    pack: Pack,
    pairs: Pairs,
    held: Records,
    work: Workspace,
    block: Any,
    step: LongStep,
) -> float:
    """List the block's points that could touch, and strike them with the impulses that may last.

    Returns the deepest overlap.
    """
    out_of_line()
    motion, start, floes = work.motion, work.start, len(pack.spin)
    contacts, targets = work.contacts[block["row"] :], work.targets[block["row"] :]
    pairs = pairs[block["first_pair"] : block["last_pair"]]
    held = held[block["first_held"] : block["last_held"]]
    for floe in range(block["first"], block["last"] if len(work.blocks) > 1 else 0):
        prefetch(start, floe)
        prefetch(pack.position, 2 * floe)
    poses, margin = (pack.position, pack.angle, pack.rest), 0.999 * step.reach
    near = find_contacts(world.domain, world.bodies, poses, pairs, margin, contacts, work.sides)
    count = np.uint64(0)
    for k in range(near):
        contact = contacts[k]
        closing, slip = speeds_at(contact, start[contact["first"]], start[contact["second"]])
        contact["closing"], contact["slip"] = closing, slip
        contacts[count] = contact
        count += np.uint64(contact["gap"] < (max(closing, 0.0) + step.spare_speed) * step.dt)
    # Without forcing nothing keeps up a load, and an old impulse could only add energy.
    lasting, row = held[: rows_in_use(held, LOAD) if world.forced else 0], 0
    deepest = 0.0
    for k in range(count):
        contact = contacts[k]
        first, second = motion[contact["first"]], motion[contact["second"]]
        weigh(contact, targets[k], first, second)
        row = recall(contact, floes, lasting, row)
        contact["normal"] *= step.dt
        contact["tangential"] *= step.dt
        strike(contact, first, second, contact["normal"], contact["tangential"])
        deepest = _deeper(deepest, world.bodies, contact, step)
    block["count"] = count
    return deepest


@borrowing
def _deeper(deepest: float, bodies: Bodies, contact: Any, step: LongStep) -> float:
    """The contact's overlap over the smaller size, if that is more and worth the look."""
    if contact["gap"] < -UNFORESEEN * step.smallest:
        return max(deepest, -contact["gap"] / bodies.size[smaller_floe(bodies, contact)])
    return deepest


@borrowing
def _take_forcing(pack: Pack, work: Workspace, block: Any) -> float:
    """The reverse of ``store_motion``. Returns the largest square of a change of velocity."""
    top = 0.0
    for i in range(np.uint64(block["first"]), np.uint64(block["last"])):
        body, vx, vy = work.motion[i], pack.velocity[i, 0], pack.velocity[i, 1]
        square = (vx - body["vx"]) * (vx - body["vx"]) + (vy - body["vy"]) * (vy - body["vy"])
        work.squares[1, i] = square if np.isfinite(pack.position[i, 0] + vx + vy) else 0.0
        top = max(top, work.squares[1, i])
        body["vx"], body["vy"], body["spin"] = vx, vy, pack.spin[i]
    return top


@borrowing
def _solve_for_the_move(
    bodies: Bodies, plan: AdvancePlan, pack: Pack, work: Workspace, block: Any, step: LongStep
) -> None:
    """Find the impulses of the mean motion, at all the block's contacts."""
    out_of_line()
    first, count, chosen, kept = block["row"], block["count"], work.agenda.chosen, block["row"]
    for low in range(first, first + count, _STRETCH):
        for phase in range(_STRIDE):
            for k in range(low + phase, min(low + _STRETCH, first + count), _STRIDE):
                chosen[kept], kept = k, kept + 1
    block["chosen"] = block["listed"] = count
    is_tile = len(work.blocks) > 1 and not block["seam"]
    if not (count or is_tile):
        return
    if block["seam"]:
        widen(work, block)
        rewind_tiles(pack, work, block, step.dt)
    _ask_the_map(plan, pack, work, slice(first, first + count + _STANDING), step)
    if plan.revises and len(work.blocks) > 1:
        revise_apart(plan.revise, plan.constants, step, pack, work, block)
    elif plan.revises:
        tables = work.start, work.motion, work.contacts[:count], work.targets[:count]
        call_handle(plan.revise, (plan.constants, pack.material, step, pack, *tables))
    if block["seam"]:
        replay_tiles(pack, work, block)
    elif is_tile:
        store_motion(pack, work.motion, block)
    solve(bodies, plan.limits, work, block, step, plan.limits.tuning.sweeps[0])
    for k in chosen[first : first + block["listed"]]:
        contact, target = work.contacts[k], work.targets[k]
        target["unparted_normal"] = contact["normal"]
        target["unparted_tangential"] = contact["tangential"]


@borrowing
def _ask_the_map(
    plan: AdvancePlan, pack: Pack, work: Workspace, rows: slice, step: LongStep
) -> None:
    """Set the targets of a block's contacts. Its ``rows`` include the spare ones."""
    contacts, targets, impacts = work.contacts[rows], work.targets[rows], work.agenda.queue[rows]
    approach, response, count = work.approach[rows], work.response[rows], len(contacts) - _STANDING
    motion, floes, material = work.motion, len(pack.spin), pack.material
    for row in range(_STANDING):
        plain = row >= _PLAIN
        approach[row, maps.GAP], approach[row, maps.BOUNDARY] = 0.0, row % 2
        approach[row, maps.CLOSING] = step.pace / 4 if plain else 0.0
        approach[row, maps.LOAD], approach[row, maps.SLIP] = (0.0, 0.0) if plain else (1.0, 1e6)
    asked, per_step = np.uint64(_STANDING), 1 / step.dt
    for k in range(count):
        contact, target = contacts[k], targets[k]
        now, _ = speeds_at(contact, motion[contact["first"]], motion[contact["second"]])
        gap, closing = max(contact["gap"], 0.0) * per_step, contact["closing"]
        load = now + contact["normal"] / target["normal_mass"] - closing
        load += contact["tangential"] * target["coupling"]
        target["closing"], target["load"] = gap, load
        approach[asked, maps.GAP], approach[asked, maps.CLOSING] = gap, closing
        approach[asked, maps.LOAD], approach[asked, maps.SLIP] = load, contact["slip"]
        approach[asked, maps.BOUNDARY] = contact["second"] >= floes
        impacts[asked - np.uint64(_STANDING)] = k
        pressing = max(load, 0.0)
        asked += np.uint64((closing > _RESTING * pressing) & (closing + pressing > gap))
        target["end_closing"] = -closing if closing < 0 else -max(closing - pressing, 0.0)

    call_handle(
        plan.respond, (plan.constants, material[0], material[1], approach[:asked], response)
    )
    for k in range(count):
        target, ashore = targets[k], contacts[k]["second"] >= floes
        target["grip"] = response[_LASTING + ashore, maps.GRIP]
        target["slip"] = target["end_slip"] = target["impact"] = 0.0
        target["blow_normal"] = target["blow_tangential"] = 0.0
        # A pair that only its neighbours drive together bounces too, or, if it was parting, may
        # end up closing (Moreau's rule). Stopping it dead could add energy as well as lose it.
        target["end_closing"] *= response[_PLAIN + ashore, maps.REBOUND]
    for row in range(_STANDING, as_index(asked)):
        k = impacts[row - _STANDING]
        target, closing, slip = targets[k], contacts[k]["closing"], contacts[k]["slip"]
        target["closing"] -= response[row, maps.LIFT] * closing
        target["slip"], target["grip"] = (
            response[row, maps.MEAN_SLIP] * slip,
            response[row, maps.GRIP],
        )
        target["end_closing"] = -response[row, maps.REBOUND] * closing
        target["end_slip"] = response[row, maps.END_SLIP] * slip
        target["impact"] = (closing - target["end_closing"]) * target["normal_mass"]


@borrowing
def _part_overlaps(work: Workspace, block: Any, step: LongStep, sweeps: int) -> None:
    """Push apart the floes that overlap by more than is allowed."""
    out_of_line()
    share = ALLOWED_IN_A_JAM if step.speed < JAMMED * step.pace else ALLOWED
    allowed, deepest, rate = share * step.smallest, 0.1 * step.smallest, PARTING / step.natural
    queue, waiting = work.agenda.queue[block["row"] :], as_index(0)
    for k in work.agenda.chosen[block["row"] : block["row"] + block["listed"]]:
        excess, target = -work.contacts[k]["gap"] - allowed, work.targets[k]
        if excess > 0:
            target["closing"] = min(target["closing"], -rate * min(excess, deepest))
            queue[waiting], waiting = k, waiting + 1
    if waiting or len(work.blocks) > 1:
        sweep(work, block, waiting, step, sweeps)
    if block["seam"]:
        disturb_tiles(work, block)


@separate
def _overlap_on_the_way(
    domain: Domain, bodies: Bodies, pack: Pack, floes: tuple[int, int], dt: float
) -> float:
    """1 if a floe's centre would cross land in this move, and else 0."""
    place, sides = np.empty((1, 2)), np.empty((WALLS, 3))
    for i in range(floes[0], floes[1]):
        vx, vy = pack.velocity[i, 0], pack.velocity[i, 1]
        speed, time = np.sqrt(vx * vx + vy * vy), 0.0
        while time < dt and bodies.size[i] < speed * dt < np.inf:
            place[0, 0], place[0, 1] = (
                pack.position[i, 0] + vx * time,
                pack.position[i, 1] + vy * time,
            )
            clearance = coast_separations(place, domain, 0, 0.0, 0.0, sides)
            if clearance < 0:
                if time:
                    return 1.0
                break
            time += max(clearance, bodies.size[i] / 4, 1e-3 * speed * dt) / speed
    return 0.0


@borrowing
def _aim_for_the_end(
    world: World, pack: Pack, work: Workspace, block: Any, step: LongStep
) -> float:
    """After the move, take back what parted the overlaps, and choose the contacts that pushed.

    Impulses from here on act in the new frames, as they must to conserve angular momentum. Returns
    their deepest overlap. The others get no limit to their closing.
    """
    out_of_line()
    (domain, bodies), poses = world[:2], (pack.position, pack.angle, pack.rest)
    chosen, kept, deepest = work.agenda.chosen[block["row"] :], 0, 0.0
    for k in chosen[: block["chosen"]]:
        contact, target = work.contacts[k], work.targets[k]
        normal, tangential = target["unparted_normal"], target["unparted_tangential"]
        first, second = work.motion[contact["first"]], work.motion[contact["second"]]
        # Of two corners that land together, rounding may leave the push to one.
        lands = contact["feature"] != 0 and (
            speeds_at(contact, first, second)[0] > target["closing"] - step.tolerance
        )
        if not (contact["normal"] or normal or lands):
            target["closing"] = np.inf
            continue
        if contact["feature"]:
            gap = carry_along(domain, bodies, pack, contact, step.dt)
        else:
            gap = place_disks(domain, bodies, poses, contact, 2 * step.reach, work.sides, False)
        deepest = _deeper(deepest, bodies, contact, step)
        weigh(contact, target, first, second)
        strike(
            contact, first, second, normal - contact["normal"], tangential - contact["tangential"]
        )
        contact["normal"], contact["tangential"] = normal, tangential
        goes_on = np.isfinite(gap) & ((normal > 0) | lands)
        target["closing"] = target["end_closing"] if goes_on else np.inf
        target["slip"], chosen[kept], kept = target["end_slip"], k, kept + goes_on
    borrowed, block["chosen"] = chosen[block["chosen"] : block["listed"]], kept
    for k in borrowed:
        chosen[kept], kept = k, kept + (work.targets[k]["closing"] < np.inf)
    block["listed"] = kept
    return deepest


@borrowing
def _remember_loads(work: Workspace, block: Any, dt: float, held: Records) -> None:
    """Rows past the last are dropped, which only costs a pile-up some sweeps."""
    held, row, floes = held[block["first_held"] : block["last_held"]], 0, len(work.saved)
    for k in range(np.uint64(block["row"]), np.uint64(block["row"] + block["count"])):
        contact, target = work.contacts[k], work.targets[k]
        normal, tangential = contact["normal"], contact["tangential"]
        if max(target["impact"], 0.0) < normal < np.inf and row < len(held):
            lasting = (1 - target["impact"] / normal) / dt
            remember(held[row], LOAD, contact, floes, lasting * normal, lasting * tangential)
            row += 1
        contact["normal"] = normal + target["blow_normal"]
        contact["tangential"] = tangential + target["blow_tangential"]
    clear_from(held, row)


@separate
def _twice_the_energy(bodies: Bodies, pack: Pack) -> float:
    total = 0.0
    for i in range(len(pack.spin)):
        vx, vy, spin = pack.velocity[i, 0], pack.velocity[i, 1], pack.spin[i]
        if np.isfinite(pack.position[i, 0]):
            total += (vx * vx + vy * vy) / bodies.mobility[i] + spin * spin / bodies.turning[i]
    return total


@separate
def _limit_energy(bodies: Bodies, pack: Pack, work: Workspace, most: float) -> float:
    """Scale back the impulses that lead from ``pack`` to the motion, until energy is at ``most``.

    Contacts turn during a step, which lets a crowd of elastic floes gain a little. One factor on
    all the impulses keeps both momenta. ``most`` is doubled, as is the energy that it returns.
    The motion is then stored.
    """
    room, along, squares = most - _twice_the_energy(bodies, pack), 0.0, 0.0
    for i in range(len(pack.spin)):
        vx, vy, spin, body = pack.velocity[i, 0], pack.velocity[i, 1], pack.spin[i], work.motion[i]
        if np.isfinite(pack.position[i, 0]):
            dx, dy, turn = body["vx"] - vx, body["vy"] - vy, body["spin"] - spin
            mass, inertia = 1 / body["mobility"], 1 / body["turning"]
            along += (vx * dx + vy * dy) * mass + spin * turn * inertia
            squares += (dx * dx + dy * dy) * mass + turn * turn * inertia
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
    meet(work.team, 0.0)
    return _twice_the_energy(bodies, pack)
