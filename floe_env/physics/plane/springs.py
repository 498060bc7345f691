"""The solver of short steps, for any law of a contact's impulses.

A step has two halves. ``push`` finds the contacts and asks the law for their impulses. ``drift``
applies those, adds the forcing and moves the floes. The DEM and the learned backend differ only in
the law. ``advance_runs`` takes each half for a whole run, and ``step_blocks`` for blocks
that fit the cache and that threads can share. The results are the same, bit for bit.
"""

from typing import NamedTuple

import numpy as np

from floe_env.ocean.forcing import Forcing, accelerate
from floe_env.physics.plane.bodies import Batch, Bodies, Pack, World, move, pack_of
from floe_env.physics.plane.collide import find_contacts, rows_per_pair
from floe_env.physics.plane.contacts import (
    CONTACT,
    MEMORY,
    SPRING,
    Records,
    clear_from,
    recall,
    relative_motion,
    remember,
    rows_in_use,
)
from floe_env.physics.plane.domain import WALLS
from floe_env.physics.plane.neighbours import (
    Pairs,
    keep_near,
    mean_of,
    near_pairs,
    note_anchor,
    strayed,
)
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import (
    Handle,
    as_index,
    borrowing,
    call_handle,
    kernel,
    out_of_line,
)
from floe_env.runtime.compiler.lockstep import Team, meet, share_of

BLOCK_FLOES = 4096
_STEPS_PER_LIST = 35
# Steps search a shorter list, drawn from the whole one with this share of its margin.
_INNER = 0.25
# A floe's kicks add up exactly while their sum is under about half this many times the largest.
_HEADROOM = 1024.0


class SpringLaw(NamedTuple):
    """``impulses(constants, floes, material, contacts)`` fills in each contact's two impulses.

    It finds the last step's tangential one there. It must not matter which end of a contact is the
    first. ``floes`` has a row for each floe.
    """

    impulses: Handle
    constants: Array
    floes: Array


class Blocks(NamedTuple):
    """A neighbour list cut into as many blocks as the floes are, and the tables that go with it.

    Attributes:
        inner, counts: Each block's shorter list, from the place of its first pair, and its length.
        contacts, written: Room for each pair. A block fills that of its pairs from the first on.
        held: The memory of the step before, which after one step is ``written``.
        held_spans: (blocks, 2) the rows of ``held`` that belong to each block of pairs.
        spans: (blocks, blocks, 2) for each block of floes, the rows of ``contacts`` that concern
            it among those of each block of pairs.
    """

    pairs: Pairs
    inner: Pairs
    counts: Indices
    contacts: Records
    written: Records
    held: Records
    held_spans: Indices
    spans: Indices


@borrowing
def push(
    world: World,
    law: SpringLaw,
    pack: Pack,
    pairs: Pairs,
    held: Records,
    contacts: Records,
    written: Records,
    sides: Array,
) -> tuple[int, int]:
    """Returns how many ``contacts`` there are, and how many springs it has ``written``.

    ``held`` are those of the last step, and may be the first rows of ``written`` itself.
    """
    floes, velocity, spin = len(pack.spin), pack.velocity, pack.spin
    poses = pack.position, pack.angle, pack.rest
    count = find_contacts(world.domain, world.bodies, poses, pairs, 0.0, contacts, sides)
    if not count:
        return 0, 0
    row = 0
    for k in range(count):
        contact = contacts[k]
        i, j = contact["first"], contact["second"]
        first = velocity[i, 0], velocity[i, 1], spin[i]
        second = (velocity[j, 0], velocity[j, 1], spin[j]) if j < floes else (0.0, 0.0, 0.0)
        contact["closing"], contact["slip"] = relative_motion(contact, first, second)
        row = recall(contact, floes, held, row)
    call_handle(law.impulses, (law.constants, law.floes, pack.material, contacts[:count]))
    springs = np.uint64(0)
    for k in range(count):
        remember(written[springs], SPRING, contacts[k], floes, 0.0, contacts[k]["tangential"])
        springs += np.uint64(contacts[k]["tangential"] != 0)
    return count, as_index(springs)


@borrowing
def drift(
    world: World,
    forcing: Forcing,
    pack: Pack,
    floes: tuple[int, int],
    contacts: Records,
    spans: Indices,
    kicks: Array,
    time: float,
) -> None:
    """The second half of a step, for this range of floes."""
    _kick(world.bodies, pack, floes, contacts, spans, kicks)
    if world.forced:
        accelerate(forcing, world.domain, world.surfaces, pack, floes, time, world.dt, 0.0)
    move(world.domain, pack, floes, world.dt)


@borrowing
def _kick(
    bodies: Bodies,
    pack: Pack,
    floes: tuple[int, int],
    contacts: Records,
    spans: Indices,
    kicks: Array,
) -> None:
    """Apply the impulses in ``spans`` of ``contacts``.

    A floe's impulses are rounded to a common grid, about 1e-13 of the largest, on which they add
    up exactly. So the result does not depend on their order, and floes can be renumbered and
    shared between threads without changing a bit.

    ``kicks`` is (floes, 4) working room that starts and ends as zeros: a floe's largest impulse,
    then the sums of its impulses along x and y and of their moments.
    """
    # Unsigned, so that one comparison passes over boundaries and the floes outside the range.
    first, count = np.uint64(floes[0]), np.uint64(floes[1] - floes[0])
    for span in range(len(spans)):
        for k in range(np.uint64(spans[span, 0]), np.uint64(spans[span, 1])):
            size = abs(contacts[k]["normal"]) + abs(contacts[k]["tangential"])
            for floe in (contacts[k]["first"], contacts[k]["second"]):
                i = floe - first
                if i < count:
                    kicks[i, 0] = max(kicks[i, 0], size)
    for span in range(len(spans)):
        for k in range(np.uint64(spans[span, 0]), np.uint64(spans[span, 1])):
            contact = contacts[k]
            normal, tangential = contact["normal"], contact["tangential"]
            x = normal * contact["nx"] - tangential * contact["ny"]
            y = normal * contact["ny"] + tangential * contact["nx"]
            for floe, sign, along, across in (
                (contact["first"], -1.0, contact["first_along"], contact["first_across"]),
                (contact["second"], 1.0, contact["second_along"], contact["second_across"]),
            ):
                i = floe - first
                if i < count:
                    bias = _HEADROOM * kicks[i, 0]
                    kicks[i, 1] += (sign * x + bias) - bias
                    kicks[i, 2] += (sign * y + bias) - bias
                    bias *= bodies.bound[floe]
                    kicks[i, 3] += (sign * (along * tangential - across * normal) + bias) - bias
    for span in range(len(spans)):
        for k in range(np.uint64(spans[span, 0]), np.uint64(spans[span, 1])):
            for floe in (contacts[k]["first"], contacts[k]["second"]):
                i = floe - first
                if i < count:
                    pack.velocity[floe, 0] += kicks[i, 1] * bodies.mobility[floe]
                    pack.velocity[floe, 1] += kicks[i, 2] * bodies.mobility[floe]
                    pack.spin[floe] += kicks[i, 3] * bodies.turning[floe]
                    kicks[i, 0] = kicks[i, 1] = kicks[i, 2] = kicks[i, 3] = 0.0


@kernel
def choose_margin(radius: Array, velocity: Array, dt: float, steps_left: int) -> float:
    """A margin with which a neighbour list lasts a while. It changes the speed, not the result."""
    out_of_line()
    fastest = 0.0
    for i in range(len(velocity)):
        square = velocity[i, 0] * velocity[i, 0] + velocity[i, 1] * velocity[i, 1]
        fastest = square if square > fastest else fastest
    travel = 2.2 * np.sqrt(fastest) * dt * min(steps_left, _STEPS_PER_LIST)
    typical = mean_of(radius)
    return max(travel, 0.2 * typical) if travel < 2 * typical else 2 * typical


@kernel
def advance_runs(
    world: World,
    forcing: Forcing,
    law: SpringLaw,
    batch: Batch,
    memory: Records,
    needed: Indices,
    first: int,
    last: int,
    n_steps: int,
) -> None:
    """Step runs ``first:last`` in place.

    ``needed`` is raised to the rows that each run's ``memory`` needs. If that is more than there
    are, the caller must try again.
    """
    bound, floes = world.bodies.bound, len(world.bodies.bound)
    contacts, held = np.empty(0, CONTACT), np.empty(memory.shape[1], MEMORY)
    anchors, inner = np.empty((2, floes, 2)), np.empty((0, 2), np.uint32)
    kicks, spans, sides = np.zeros((floes, 4)), np.zeros((1, 2), np.intp), np.empty((WALLS, 3))
    for run in range(first, last):
        pack, own = pack_of(batch, run), memory[run]
        springs = _copy(own, held, rows_in_use(own, SPRING))
        position, time, steps_left = pack.position, batch.time[run], n_steps
        while steps_left:
            margin = choose_margin(bound, pack.velocity, world.dt, steps_left)
            pairs = near_pairs(position, bound, world.domain, margin)
            rows = len(pairs) * rows_per_pair(world.bodies)
            if rows > len(contacts):
                contacts, before = np.empty(2 * rows, CONTACT), held
                inner = np.empty((2 * rows, 2), np.uint32)
                held = np.empty(max(2 * rows, len(held)), MEMORY)
                _copy(before, held, springs)
            listed, tables = (pairs, inner, anchors, margin), (contacts, held, spans, kicks, sides)
            time, steps_left, springs = _use_list(
                world, forcing, law, pack, listed, tables, time, steps_left, springs
            )
        batch.time[run], needed[run] = time, max(needed[run], springs)
        clear_from(own, _copy(held, own, min(springs, len(own))))


@borrowing
def _use_list(
    world: World,
    forcing: Forcing,
    law: SpringLaw,
    pack: Pack,
    listed: tuple[Pairs, Pairs, Array, float],
    tables: tuple[Records, Records, Indices, Array, Array],
    time: float,
    steps_left: int,
    springs: int,
) -> tuple[float, int, int]:
    """Step until the neighbour list is stale. Returns its last three arguments as they then are."""
    (pairs, inner, anchors, margin), (contacts, held, spans, kicks, sides) = listed, tables
    position, narrow, everyone = pack.position, _INNER * margin, (as_index(0), len(pack.spin))
    note_anchor(position, anchors[0])
    while steps_left and not strayed(position, anchors[0], margin - narrow):
        count = keep_near(world.domain, world.bodies.bound, position, pairs, narrow, inner)
        note_anchor(position, anchors[1])
        while True:
            spans[0, 1], springs = push(
                world, law, pack, inner[:count], held[:springs], contacts, held, sides
            )
            drift(world, forcing, pack, everyone, contacts, spans, kicks, time)
            time, steps_left = time + world.dt, steps_left - 1
            if not steps_left or strayed(position, anchors[1], narrow):
                break
    return time, steps_left, springs


@borrowing
def _copy(source: Records, target: Records, rows: int) -> int:
    for row in range(rows):
        target[row] = source[row]
    return rows


@kernel
def step_blocks(
    world: World,
    forcing: Forcing,
    law: SpringLaw,
    pack: Pack,
    blocks: Blocks,
    listed: tuple[Array, float],
    team: Team,
    time: float,
    steps: int,
) -> tuple[float, int]:
    """Take up to so many ``steps`` with a list. Returns the time, and how many are left.

    ``listed`` has where the floes were when the list was made, room for as much, and its margin.
    The memory is then in ``blocks.written``.
    """
    (anchors, margin), own = listed, share_of(team, team.member, len(blocks.spans))
    floes = slice(own.start * BLOCK_FLOES, own.stop * BLOCK_FLOES)
    position, narrow, held = pack.position[floes], _INNER * margin, blocks.held
    kicks = np.zeros((BLOCK_FLOES, 4))
    while steps and not meet(team, 1.0 * strayed(position, anchors[0, floes], margin - narrow)):
        for block in own:
            low, high = _pairs_of(blocks, block)
            pairs, inner, bound = blocks.pairs[low:high], blocks.inner[low:], world.bodies.bound
            blocks.counts[block] = keep_near(
                world.domain, bound, pack.position, pairs, narrow, inner
            )
        note_anchor(position, anchors[1, floes])
        stale = False
        while steps and not stale:
            push_blocks(world, law, pack, blocks, held, team)
            for block in own:
                low, high = block * BLOCK_FLOES, min((block + 1) * BLOCK_FLOES, len(pack.spin))
                contacts, spans = blocks.contacts, blocks.spans[block]
                drift(world, forcing, pack, (low, high), contacts, spans, kicks, time)
            stale = meet(team, 1.0 * strayed(position, anchors[1, floes], narrow)) > 0
            time, steps, held = time + world.dt, steps - 1, blocks.written
    return time, steps


@kernel
def push_blocks(
    world: World, law: SpringLaw, pack: Pack, blocks: Blocks, held: Records, team: Team
) -> None:
    out_of_line()
    _, inner, counts, contacts, written, _, held_spans, spans = blocks
    floes, sides, found = len(pack.spin), np.empty((WALLS, 3)), np.empty((len(spans), 2), np.intp)
    for block in share_of(team, team.member, len(held_spans)):
        low = _pairs_of(blocks, block)[0]
        pairs = inner[low : low + counts[block]]
        start, own = (
            low * rows_per_pair(world.bodies),
            held[held_spans[block, 0] : held_spans[block, 1]],
        )
        count, springs = push(
            world, law, pack, pairs, own, contacts[start:], written[start:], sides
        )
        held_spans[block, 0], held_spans[block, 1] = start, start + springs
        for target in range(len(spans)):
            found[target, 0] = found[target, 1] = 0
        for row in range(start, start + count):
            for floe in (contacts[row]["first"], contacts[row]["second"]):
                if floe < floes:
                    target = floe // BLOCK_FLOES
                    if found[target, 1] == 0:
                        found[target, 0] = row
                    found[target, 1] = row + 1
        for target in range(len(spans)):
            spans[target, block, 0], spans[target, block, 1] = found[target, 0], found[target, 1]
    meet(team, 0.0)


@borrowing
def _pairs_of(blocks: Blocks, block: int) -> tuple[int, int]:
    count, shares = len(blocks.pairs), len(blocks.held_spans)
    return count * block // shares, count * (block + 1) // shares
