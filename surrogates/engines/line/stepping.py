"""Where the ``cn`` on a line takes every solver step: in jumps that end early, and in crowds."""

import math

from floe_env.runtime.compiler.jit import (
    Pointer,
    inlined,
    pointer,
    separate,
)
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    as_float32,
    as_float64,
    floor,
    gather,
    gather_pairs,
    left_neighbours,
    list_true,
    load,
    multiply_add,
    scatter,
    smallest,
    store,
    where,
)
from surrogates.engines.line.slots import (
    CUT,
    Slots,
    shared_out,
)
from surrogates.engines.line.tables import (
    CLOSING,
    CONTACTS,
    DEPTH,
    KIND,
    TabulatedLaw,
    filled_jumps,
    kicks,
    locate,
)

# A jump is cut short where a neighbour touches its pair, or where the span ends.


@separate
def cut_touched_jumps(
    law: TabulatedLaw, slots: Slots, events: Pointer, edges: Pointer, size: int
) -> None:
    count = 0
    for index in range(2 * size):
        edge, side, now = edges[index >> 1], index & 1, floor(events[index >> 1])
        slots.cuts[count], slots.cut_steps[count] = edge + 2 * side - 1, now
        count += slots.since[edge + side] > now + 0.5
    _cut_jumps(law, slots, count)


@inlined
def cut_last_jumps(law: TabulatedLaw, slots: Slots, runs: int, end: int) -> None:
    busy = 0
    for node in range(0, runs * slots.stride, WIDTH):
        busy += list_true(pointer(slots.cuts, busy), load(slots.since, node) > end + 0.5, node)
    # Busy nodes come in pairs, and an edge goes by its left node.
    for pair in range(busy >> 1):
        slots.cuts[pair], slots.cut_steps[pair] = slots.cuts[2 * pair], end
    if busy:
        _cut_jumps(law, slots, busy >> 1)


@separate
def _cut_jumps(law: TabulatedLaw, slots: Slots, count: int) -> None:
    """Put each pair in ``slots.cuts`` where stepping from the start of its jump has it by then."""
    store(slots.cuts, count, slots.cuts[count - 1])
    store(slots.cut_steps, count, slots.cut_steps[count - 1])
    longest = as_float32(0.0)
    for first in range(0, count, WIDTH):
        plan, edges = pointer(slots.plans, first * (CUT // WIDTH)), pointer(slots.cuts, first)
        depth, closing = gather_pairs(slots.note, edges)
        locate(law, plan, gather(slots.kind, edges), depth, closing)
        began = gather(slots.since, edges) - filled_jumps(law, plan)[2]
        store(plan, CONTACTS, load(slots.cut_steps, first) - began)
        longest = max(longest, load(plan, CONTACTS))
    # A pair's steps wait on each other, so the pairs take turns.
    for step in range(int(-smallest(-longest))):
        for first in range(0, count, WIDTH):
            plan = pointer(slots.plans, first * (CUT // WIDTH))
            kick = where(load(plan, CONTACTS) > step, kicks(law, plan), 0.0)
            store(plan, CLOSING, load(plan, CLOSING) + kick)
        for first in range(0, count, WIDTH):
            plan = pointer(slots.plans, first * (CUT // WIDTH))
            depth, closing = load(plan, DEPTH), load(plan, CLOSING)
            depth = where(load(plan, CONTACTS) > step, multiply_add(closing, law.dt, depth), depth)
            locate(law, plan, load(plan, KIND), depth, closing)
    for first in range(0, count, WIDTH):
        plan, edges = pointer(slots.plans, first * (CUT // WIDTH)), pointer(slots.cuts, first)
        now, share = load(slots.cut_steps, first), gather(slots.share, edges)
        x1, x2 = gather_pairs(slots.origin, edges)
        v1, v2 = gather_pairs(slots.velocity, edges)
        parting = as_float64(load(plan, CLOSING))
        move = as_float64(load(plan, DEPTH)) - parting * as_float64(now) * law.dt - (x1 - x2)
        scatter(slots.origin, edges, shared_out(move, share, x1, x2))
        scatter(slots.velocity, edges, shared_out(parting - (v1 - v2), share, v1, v2))
        scatter(slots.since, edges, (as_float32(0.0), as_float32(0.0)))
        scatter(slots.touch, edges, (now,))


# Crowded packs have so many contacts that it is cheaper to take every solver step of every floe.

# So many nodes stay in the first-level cache.
_TOGETHER_NODES = 512


@separate
def step_crowds(law: TabulatedLaw, slots: Slots, runs: int, steps: int) -> None:
    """Step the crowded runs. Meanwhile, ``origin`` is the position and ``note`` a kick."""
    together = 1 + _TOGETHER_NODES // slots.stride
    for first in range(0, runs, together):
        own, count = (
            pointer(slots.crowded, first),
            together if first + together < runs else runs - first,
        )
        for index in range(count):
            for node in range(own[index], own[index] + slots.stride, WIDTH):
                store(slots.note, node, 0.0)
        for step in range(steps + 1):
            contacts = _move(slots, own, count, law.dt if step else 0.0)
            if step < steps:
                _kick(law, slots, contacts)
        for index in range(count):
            for node in range(own[index], own[index] + slots.stride, WIDTH):
                flown = load(slots.velocity, node) * (steps * law.dt)
                store(slots.origin, node, load(slots.origin, node) - flown)


@inlined
def _move(slots: Slots, runs: Pointer, count: int, dt: float) -> int:
    """Hand out and clear the kicks, move the nodes, and list and count the edges in contact."""
    masks = 0
    for index in range(count):
        node, last_x, last_rest = runs[index] + 0, as_float64(math.nan), as_float64(0.0)
        wall = node + slots.floes + 1
        while node <= wall:
            kick = as_float64(load(slots.note, node))
            own = kick * load(slots.share, node)
            v = load(slots.velocity, node) + own + left_neighbours(last_rest, own - kick)
            x = multiply_add(v, dt, load(slots.origin, node))
            store(slots.note, node, 0.0)
            store(slots.velocity, node, v)
            store(slots.origin, node, x)
            store(slots.events, masks * WIDTH, as_float32(left_neighbours(last_x, x) - x))
            slots.homes[masks] = node - 1
            node, last_x, last_rest, masks = node + WIDTH, x, own - kick, masks + 1
    contacts = 0
    for index in range(masks):
        touching = load(slots.events, index * WIDTH) > 0.0
        contacts += list_true(pointer(slots.edges, contacts), touching, slots.homes[index])
    return contacts


@inlined
def _kick(law: TabulatedLaw, slots: Slots, count: int) -> None:
    # Spare lanes repeat the first contact.
    store(slots.edges, count, slots.edges[0])
    for first in range(0, count, WIDTH):
        edges, contacts = (
            pointer(slots.edges, first),
            pointer(slots.plans, first * (CONTACTS // WIDTH)),
        )
        x1, x2 = gather_pairs(slots.origin, edges)
        v1, v2 = gather_pairs(slots.velocity, edges)
        locate(law, contacts, gather(slots.kind, edges), as_float32(x1 - x2), as_float32(v1 - v2))
    for first in range(0, count, WIDTH):
        edges, contacts = (
            pointer(slots.edges, first),
            pointer(slots.plans, first * (CONTACTS // WIDTH)),
        )
        scatter(slots.note, edges, (kicks(law, contacts),))
