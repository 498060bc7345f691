"""What only a run in tiles needs, at the contacts between them. ``workspace`` has the terms."""

from typing import Any

import numpy as np

from floe_env.physics.plane.bodies import Pack
from floe_env.physics.plane.contacts import displace
from floe_env.physics.plane.domain import BOUNDARIES
from floe_env.physics.plane.step_length import LongStep
from floe_env.physics.plane.sweeps import MOTION, apply_impulse, speeds_at, update_masses
from floe_env.physics.plane.workspace import Workspace
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import Handle, as_index, borrowing, call_handle, separate

# The seam's sweeps take in the tiles' contacts up to so many floes away.
_OVERLAP = 2


@separate
def widen(work: Workspace, seam: Any) -> None:
    """List, after the seam's chosen contacts, those of the tiles that are near them.

    Blocks hear from each other only between turns. Were a light floe's contacts in no one block, it
    would pass a load on far more slowly than it does elsewhere (overlapping Schwarz method).
    """
    chosen, _, taken, near, ends = work.worklist
    marked, listed = seam["row"], seam["row"] + seam["chosen"]
    for place in range(marked, listed):
        contact = work.contacts[chosen[place]]
        ends[place, 0], ends[place, 1] = contact["first"], contact["second"]
    for _ in range(_OVERLAP):
        for place in range(marked, listed):
            for body in ends[place]:
                near[body] = body < len(work.saved)
        marked = listed
        for tile in work.blocks[: -work.team.size]:
            for place in range(np.uint64(tile["row"]), np.uint64(tile["row"] + tile["chosen"])):
                i, j = ends[place, 0], ends[place, 1]
                if near[i] | near[j] and not taken[chosen[place]]:
                    chosen[listed], ends[listed, 0], ends[listed, 1] = chosen[place], i, j
                    taken[chosen[place]], listed = 1, listed + 1
    for place in range(seam["row"], listed):
        taken[chosen[place]] = near[ends[place, 0]] = near[ends[place, 1]] = 0
    seam["listed"] = listed - seam["row"]


@separate
def disturb_tiles(work: Workspace, seam: Any) -> None:
    """Have the tiles' next sweeps visit the contacts beside those that the seam has borrowed."""
    for k in work.worklist.chosen[seam["row"] + seam["chosen"] : seam["row"] + seam["listed"]]:
        for body in (work.contacts[k]["first"], work.contacts[k]["second"]):
            work.worklist.disturbed[body] = body < len(work.saved)


@separate
def rewind_tiles(pack: Pack, work: Workspace, seam: Any, dt: float) -> None:
    """Let the seam's targets be set as the tiles' were, from the motion before any sweep.

    ``pack`` holds that, and gets what the sweeps have added. The seam's contacts also follow the
    blows that a law has struck in the tiles.
    """
    rows, done = range(seam["row"], seam["row"] + seam["count"]), work.worklist.disturbed
    for k in rows:
        for i in (work.contacts[k]["first"], work.contacts[k]["second"]):
            if not done[i]:
                body, before = (
                    work.motion[i],
                    (pack.velocity[i, 0], pack.velocity[i, 1], pack.spin[i]),
                )
                pack.velocity[i, 0], pack.velocity[i, 1] = (
                    body["vx"] - before[0],
                    body["vy"] - before[1],
                )
                pack.spin[i], done[i] = body["spin"] - before[2], 1
                body["vx"], body["vy"], body["spin"] = before
    for k in rows:
        i, j = work.contacts[k]["first"], work.contacts[k]["second"]
        _follow(work, k, _shift_of(pack, work.saved, i), _shift_of(pack, work.saved, j), dt)
        done[i] = done[j] = 0


@separate
def replay_tiles(pack: Pack, work: Workspace, seam: Any) -> None:
    """Give back what ``rewind_tiles`` took from the motion."""
    for k in range(seam["row"], seam["row"] + seam["count"]):
        for i in (work.contacts[k]["first"], work.contacts[k]["second"]):
            body = work.motion[i]
            body["vx"] += pack.velocity[i, 0]
            body["vy"] += pack.velocity[i, 1]
            body["spin"] += pack.spin[i]
            pack.velocity[i, 0] = pack.velocity[i, 1] = pack.spin[i] = 0.0


@separate
def revise_apart(
    revise: Handle, constants: Array, step: LongStep, pack: Pack, work: Workspace, block: Any
) -> None:
    """Call a law's ``revise`` on one block, as if its contacts and their floes were a whole run."""
    rows, floes = slice(block["row"], block["row"] + block["count"]), len(pack.spin)
    contacts, names = work.contacts[rows], np.empty(2 * block["count"] + BOUNDARIES, np.uint32)
    # Each floe's number in the block, plus 1.
    number, size = work.worklist.disturbed, 0
    for contact in contacts:
        for body in (contact["first"], contact["second"]):
            if body < floes and not number[body]:
                names[size], number[body], size = body, size + 1, size + 1
    for contact in contacts:
        first, second = contact["first"], contact["second"]
        contact["first"] = number[first] - 1
        contact["second"] = number[second] - 1 if second < floes else second - floes + size
    start, motion = np.empty(size + BOUNDARIES, MOTION), np.empty(size + BOUNDARIES, MOTION)
    for i in range(len(start)):
        names[i] = names[i] if i < size else floes + i - size
        start[i], motion[i] = work.start[names[i]], work.motion[names[i]]

    # The spare row is for the floes that are not in the block.
    shift, turn = np.zeros((size + 1, 2)), np.zeros(size + 1)
    own = Pack(shift[:size], shift[:0], turn[:size], turn[:size], *pack[4:])
    call_handle(
        revise, (constants, pack.material, step, own, start, motion, contacts, work.targets[rows])
    )

    for contact in contacts:
        contact["first"], contact["second"] = names[contact["first"]], names[contact["second"]]
    for i in range(size):
        floe = names[i]
        work.start[floe], work.motion[floe] = start[i], motion[i]
        pack.position[floe, 0] += shift[i, 0]
        pack.position[floe, 1] += shift[i, 1]
        pack.angle[floe] += turn[i]
    # The tiles' contacts that the seam has borrowed.
    for k in work.worklist.chosen[block["row"] + block["chosen"] : block["row"] + block["listed"]]:
        i = as_index(number[work.contacts[k]["first"]]) - 1
        j = as_index(number[work.contacts[k]["second"]]) - 1
        one, other = (shift[i, 0], shift[i, 1], turn[i]), (shift[j, 0], shift[j, 1], turn[j])
        _follow(work, as_index(k), one, other, step.dt)
    for i in range(size):
        number[names[i]] = 0


@borrowing
def _shift_of(pack: Pack, saved: Array, i: int) -> tuple[float, float, float]:
    x, y = pack.position[i, 0] - saved[i, 0], pack.position[i, 1] - saved[i, 1]
    return x, y, pack.angle[i] - saved[i, 2]


@borrowing
def _follow(work: Workspace, k: int, one: Any, other: Any, dt: float) -> None:
    """Move a contact with the starts of its floes, each of which has shifted by (x, y, angle)."""
    if not (one[0] or one[1] or one[2] or other[0] or other[1] or other[2]):
        return
    contact, target = work.contacts[k], work.targets[k]
    first, second = work.start[contact["first"]], work.start[contact["second"]]
    # Its impulses move too, which keeps the angular momentum.
    ends = work.motion[contact["first"]], work.motion[contact["second"]]
    apply_impulse(contact, ends[0], ends[1], -contact["normal"], -contact["tangential"])
    opened = displace(contact, one, other, len(work.saved))
    apply_impulse(contact, ends[0], ends[1], contact["normal"], contact["tangential"])
    # A shifted start is no place that the floe has been in, and so makes no overlap.
    contact["gap"] = max(contact["gap"] + opened, min(contact["gap"], 0.0))
    contact["closing"], contact["slip"] = speeds_at(contact, first, second)
    target["closing"] += opened / dt
    update_masses(contact, target, first, second)
