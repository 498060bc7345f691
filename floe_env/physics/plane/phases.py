"""What a long step does to one block of contacts, in the order in which ``impulses`` calls it."""

from typing import Any

import numpy as np

from floe_env.physics.plane import response as maps
from floe_env.physics.plane.bodies import Bodies, Pack, World
from floe_env.physics.plane.collide import find_contacts, place_disks
from floe_env.physics.plane.contacts import LOAD, Records, clear_from, recall, remember, rows_in_use
from floe_env.physics.plane.domain import WALLS, Domain, coast_separations
from floe_env.physics.plane.neighbours import Pairs
from floe_env.physics.plane.polygons import carry_along
from floe_env.physics.plane.response import CompiledLaw
from floe_env.physics.plane.seam import (
    disturb_tiles,
    replay_tiles,
    revise_apart,
    rewind_tiles,
    widen,
)
from floe_env.physics.plane.solving import smaller_floe, solve, sweep
from floe_env.physics.plane.step_length import UNFORESEEN, LongStep, StepLimits
from floe_env.physics.plane.sweeps import apply_impulse, set_masses, speeds_at
from floe_env.physics.plane.workspace import SPARE_ROWS, Workspace, store_motion
from floe_env.runtime.compiler.jit import (
    ahead,
    as_index,
    borrowing,
    call_handle,
    separate,
)
from floe_env.runtime.compiler.prefetch import prefetch

# The overlap that is left alone, in sizes of the smallest floe, and the share of any more that a
# step takes away.
ALLOWED, PARTING = 4e-4, 0.5
# More is left alone while no floe has this share of the pace. Parting wedged floes opens other
# gaps, which would keep a jam from coming to rest.
JAMMED, ALLOWED_IN_A_JAM = 0.5, 0.02
# A closing speed under this share of the load is what the last sweeps left over, and no impact.
_RESTING = 0.02
# The map's first rows stand for many contacts at once: a lasting one between floes and one at a
# boundary, then the same two as plain impacts.
_LASTING, _PLAIN, _STANDING = 0, 2, SPARE_ROWS
# Neighbours in the list often share a floe. Visiting every few lets the processor overlap them.
_STRIDE, _STRETCH = 4, 256


@ahead
def gather(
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
    motion, start, floes = work.motion, work.start, len(pack.spin)
    contacts, targets = work.contacts[block["row"] :], work.targets[block["row"] :]
    pairs = pairs[block["first_pair"] : block["last_pair"]]
    held = held[block["first_held"] : block["last_held"]]
    for floe in range(block["first"], block["last"] if len(work.blocks) > 1 else 0):
        prefetch(start, floe)
        prefetch(pack.position, 2 * floe)
    poses, margin = (pack.position, pack.angle, pack.rest), 0.999 * step.reach
    near = find_contacts(world.domain, world.bodies, poses, pairs, margin, contacts, work.sides)
    count, kept = np.uint64(0), work.worklist.queue[block["row"] :]
    for k in range(near):
        contact = contacts[k]
        closing, slip = speeds_at(contact, start[contact["first"]], start[contact["second"]])
        contact["closing"], contact["slip"] = closing, slip
        kept[count] = k
        count += np.uint64(contact["gap"] < (max(closing, 0.0) + step.spare_speed) * step.dt)
    # Without forcing nothing keeps up a load, and an old impulse could only add energy.
    lasting, row = held[: rows_in_use(held, LOAD) if world.forced else 0], 0
    deepest = 0.0
    for k in range(count):
        contacts[k] = contacts[kept[k]]
        contact = contacts[k]
        first, second = motion[contact["first"]], motion[contact["second"]]
        set_masses(contact, targets[k], first, second)
        row = recall(contact, floes, lasting, row)
        contact["normal"] *= step.dt
        contact["tangential"] *= step.dt
        apply_impulse(contact, first, second, contact["normal"], contact["tangential"])
        deepest = _deeper(deepest, world.bodies, contact, step)
    block["count"] = block["chosen"] = block["listed"] = count
    return deepest


@borrowing
def _deeper(deepest: float, bodies: Bodies, contact: Any, step: LongStep) -> float:
    """The contact's overlap over the smaller size, if that is more and worth the look."""
    if contact["gap"] < -UNFORESEEN * step.smallest:
        return max(deepest, -contact["gap"] / bodies.size[smaller_floe(bodies, contact)])
    return deepest


@borrowing
def take_forcing(pack: Pack, work: Workspace, block: Any) -> float:
    """The reverse of ``store_motion``. Returns the largest square of a change of velocity."""
    top = 0.0
    for i in range(np.uint64(block["first"]), np.uint64(block["last"])):
        body, vx, vy = work.motion[i], pack.velocity[i, 0], pack.velocity[i, 1]
        square = (vx - body["vx"]) * (vx - body["vx"]) + (vy - body["vy"]) * (vy - body["vy"])
        work.squares[1, i] = square if np.isfinite(pack.position[i, 0] + vx + vy) else 0.0
        top = max(top, work.squares[1, i])
        body["vx"], body["vy"], body["spin"] = vx, vy, pack.spin[i]
    return top


@ahead
def solve_for_the_move(
    bodies: Bodies,
    law: CompiledLaw,
    limits: StepLimits,
    pack: Pack,
    work: Workspace,
    block: Any,
    step: LongStep,
) -> None:
    """Find the impulses of the mean motion, at all the block's contacts."""
    first, count, chosen, kept = block["row"], block["count"], work.worklist.chosen, block["row"]
    for low in range(first, first + count, _STRETCH):
        for phase in range(_STRIDE):
            for k in range(low + phase, min(low + _STRETCH, first + count), _STRIDE):
                chosen[kept], kept = k, kept + 1
    if block["seam"]:
        widen(work, block)
        rewind_tiles(pack, work, block, step.dt)
    _ask_the_map(law, pack, work, slice(first, first + count + _STANDING), step)
    if law.revises and len(work.blocks) > 1:
        revise_apart(law.revise, law.constants, step, pack, work, block)
    elif law.revises:
        tables = work.start, work.motion, work.contacts[:count], work.targets[:count]
        call_handle(law.revise, (law.constants, pack.material, step, pack, *tables))
    if block["seam"]:
        replay_tiles(pack, work, block)
    elif len(work.blocks) > 1:
        store_motion(pack, work.motion, block)
    solve(bodies, limits, work, block, step, limits.tuning.sweeps[0])
    for k in chosen[first : first + block["listed"]]:
        contact, target = work.contacts[k], work.targets[k]
        target["unparted_normal"] = contact["normal"]
        target["unparted_tangential"] = contact["tangential"]


@borrowing
def _ask_the_map(
    law: CompiledLaw, pack: Pack, work: Workspace, rows: slice, step: LongStep
) -> None:
    """Set the targets of a block's contacts. Its ``rows`` include the spare ones."""
    contacts, targets, impacts = work.contacts[rows], work.targets[rows], work.worklist.queue[rows]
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

    call_handle(law.respond, (law.constants, material[0], material[1], approach[:asked], response))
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
def part_overlaps(work: Workspace, block: Any, step: LongStep, sweeps: int) -> None:
    """Push apart the floes that overlap by more than is allowed."""
    share = ALLOWED_IN_A_JAM if step.speed < JAMMED * step.pace else ALLOWED
    allowed, deepest, rate = share * step.smallest, 0.1 * step.smallest, PARTING / step.natural
    queue, waiting = work.worklist.queue[block["row"] :], as_index(0)
    for k in work.worklist.chosen[block["row"] : block["row"] + block["listed"]]:
        excess, target = -work.contacts[k]["gap"] - allowed, work.targets[k]
        if excess > 0:
            target["closing"] = min(target["closing"], -rate * min(excess, deepest))
            queue[waiting], waiting = k, waiting + 1
    if waiting or len(work.blocks) > 1:
        sweep(work, block, waiting, step, sweeps)
    if block["seam"]:
        disturb_tiles(work, block)


@separate
def overlap_on_the_way(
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


@ahead
def aim_for_the_end(world: World, pack: Pack, work: Workspace, block: Any, step: LongStep) -> float:
    """After the move, take back what parted the overlaps, and choose the contacts that pushed.

    Impulses from here on act in the new frames, as they must to conserve angular momentum. Returns
    their deepest overlap. The others get no limit to their closing.
    """
    (domain, bodies), poses = world[:2], (pack.position, pack.angle, pack.rest)
    chosen, kept, deepest = work.worklist.chosen[block["row"] :], 0, 0.0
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
        set_masses(contact, target, first, second)
        apply_impulse(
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
def remember_loads(work: Workspace, block: Any, dt: float, held: Records) -> None:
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
