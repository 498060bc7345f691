"""The fast ``cn`` on a line: skip free flight, jump over lone collisions, step the rest.

An event puts the two nodes of an edge on new lines. Where the pair is alone until its collision is
over, those are the outgoing lines, and the pair is busy until then: that is a jump. Otherwise the
event is one solver step of the edge. A round takes the next events of many runs, or of far-apart
places in one. They are independent, so they are worked out eight at a time, and no result depends
on its company. The pair's nodes are called 1 and 2, and their neighbours 0 and 3.
"""

import math
from typing import Any

from floe_env.runtime.compiler.jit import Pointer, inlined, kernel, out_of_line, pointer, separate
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    Lanes,
    as_float32,
    as_float64,
    count_true,
    floor,
    gather,
    gather_fours,
    gather_pairs,
    left_neighbours,
    list_true,
    load,
    multiply_add,
    scatter,
    store,
    where,
)
from surrogates.engines.line.slots import (
    JUMP_KICK,
    JUMP_SHIFT,
    JUMP_STEPS,
    PLAN,
    STEP_KICK,
    Slots,
    book_run,
    list_events,
    put_run,
    slots_in,
    steps_to_touch,
    take_run,
)
from surrogates.engines.line.tables import (
    CLOSING,
    CONTACTS,
    DEPTH,
    TabulatedLaw,
    filled_jumps,
    jumps,
    kicks,
    locate,
    step_pairs,
)

# Lines are drawn afresh after a span of steps, which bounds their rounding error, and notices
# that a pack has become crowded or has spread out. Spans double from the first to the longest.
_FIRST_SPAN, _LONGEST_SPAN = 1024, 16384
# A pack counts as crowded if this share of its edges touches soon.
_CROWDED_SHARE = 0.2


@inlined
def _advance_slots(law: TabulatedLaw, slots: Slots, runs: int, steps: int) -> None:
    sparse = crowded = events = 0
    for run in range(runs):
        slots.sparse[sparse] = slots.crowded[crowded] = slot = run * slots.stride
        is_crowded = book_run(slots, slot, law.dt) > 2.0 + _CROWDED_SHARE * slots.floes
        sparse, crowded = sparse + 1 - is_crowded, crowded + is_crowded
    if crowded:
        _step_crowds(law, slots, crowded, steps)
    while sparse:
        sparse, events = list_events(slots, sparse, events, float(steps))
        _play_round(law, slots, events, float(steps))


@separate
def advance_runs(
    context: tuple[Any, ...],
    position: Pointer,
    velocity: Pointer,
    new_position: Pointer,
    new_velocity: Pointer,
    outside: Pointer,
    begin: int,
    end: int,
    n_steps: int,
) -> None:
    """Advance runs ``begin`` to ``end`` by one step or more, as ``Standby`` asks.

    ``context`` has the tables, the law, and what ``new_slots`` gives. Its ``scalars`` are the
    domain's length, then the last five fields of ``TabulatedLaw``. If a contact is past the tables,
    the first row of ``outside`` says so, and row ``begin`` + 1 gets ``TabulatedLaw.extremes``.
    """
    kicks, jumps, network, kinds, scalars = context[:5]
    extremes, spare, doubles, singles, lists, together, stride, floes = context[5:]
    slots = slots_in(doubles, singles, lists, stride, floes)
    extremes[0] = extremes[1] = 0.0
    law = TabulatedLaw(
        pointer(kicks, 0),
        pointer(jumps, 0),
        pointer(network, 0),
        pointer(kinds, 0),
        pointer(extremes, 0),
        pointer(spare, 0),
        scalars[1],
        scalars[2],
        scalars[3],
        scalars[4],
        scalars[5],
    )
    for first in range(begin, end, together):
        count = together if first + together < end else end - first
        x, v = pointer(position, first * floes), pointer(velocity, first * floes)
        done, span = 0, _FIRST_SPAN
        while done < n_steps:
            steps = span if done + span < n_steps else n_steps - done
            for run in range(count):
                put_run(
                    slots,
                    run * stride,
                    pointer(x, run * floes),
                    pointer(v, run * floes),
                    scalars[0],
                )
            _advance_slots(law, slots, count, steps)
            x, v = pointer(new_position, first * floes), pointer(new_velocity, first * floes)
            for run in range(count):
                take_run(
                    slots,
                    run * stride,
                    pointer(x, run * floes),
                    pointer(v, run * floes),
                    steps * law.dt,
                )
            done += steps
            span = done if done < _LONGEST_SPAN else _LONGEST_SPAN
    if extremes[0]:
        outside[0], outside[2 * begin + 2], outside[2 * begin + 3] = 1.0, extremes[0], extremes[1]


@kernel
def _play_round(law: TabulatedLaw, slots: Slots, count: int, end: float) -> None:
    """Deal with the events listed. In three short loops, the processor can overlap their turns."""
    out_of_line()
    for first in range(0, count, WIDTH):
        plan, edges = pointer(slots.plans, first * (PLAN // WIDTH)), pointer(slots.edges, first)
        _find_contacts(law, slots, floor(load(slots.events, first)), edges, plan)
    for first in range(0, count, WIDTH):
        plan = pointer(slots.plans, first * (PLAN // WIDTH))
        store(plan, STEP_KICK, kicks(law, plan))
        kick, shift, steps = jumps(law, plan)
        store(plan, JUMP_KICK, kick)
        store(plan, JUMP_SHIFT, shift)
        store(plan, JUMP_STEPS, steps)
    for first in range(0, count, WIDTH):
        plan, edges = pointer(slots.plans, first * (PLAN // WIDTH)), pointer(slots.edges, first)
        _carry_out(slots, floor(load(slots.events, first)), edges, plan, end, law.dt)


@inlined
def _find_contacts(
    law: TabulatedLaw, slots: Slots, now: Lanes, edges: Pointer, plan: Pointer
) -> None:
    since1, since2 = gather_pairs(slots.since, edges)
    if count_true(max(since1, since2) > now + 0.5):
        _undo_jumps(law, slots, now, edges, plan)
        since1, since2 = (
            where(since1 > now + 0.5, 0.0, since1),
            where(since2 > now + 0.5, 0.0, since2),
        )
    x1, x2 = gather_pairs(slots.origin, edges)
    v1, v2 = gather_pairs(slots.velocity, edges)
    depth = as_float32(multiply_add(v1 - v2, as_float64(now) * law.dt, x1 - x2))
    # All the edges of a solver step see the velocities from before it.
    change1, change2 = gather_pairs(slots.note, edges)
    changed = where(since1 > now, change1, 0.0) - where(since2 > now, change2, 0.0)
    locate(law, plan, gather(slots.kind, edges), depth, as_float32(v1 - v2) - changed)


@inlined
def _carry_out(
    slots: Slots, now: Lanes, edges: Pointer, plan: Pointer, end: float, dt: float
) -> None:
    """Jump or step, and book the next events of the edge and of its neighbours."""
    time = as_float64(now) * dt
    x0, x1 = gather_pairs(pointer(slots.origin, -1), edges)
    v0, v1 = gather_pairs(pointer(slots.velocity, -1), edges)
    left_depth = as_float32(multiply_add(v0 - v1, time, x0 - x1))
    x2, x3 = gather_pairs(pointer(slots.origin, 1), edges)
    v2, v3 = gather_pairs(pointer(slots.velocity, 1), edges)
    right_depth = as_float32(multiply_add(v2 - v3, time, x2 - x3))
    share = gather(slots.share, edges)
    left_share = as_float32(share)
    right_share = 1.0 - left_share
    since0, since1, since2, since3 = gather_fours(pointer(slots.since, -1), edges)
    left_touch, _, right_touch, beyond = gather_fours(pointer(slots.touch, -1), edges)

    # While floes repel, the gap to a neighbour is a concave function of time. So if it is open now,
    # and when neither is busy any more, it is open throughout.
    kick, shift, steps = load(plan, JUMP_KICK), load(plan, JUMP_SHIFT), load(plan, JUMP_STEPS)
    left_busy, right_busy, depth = since0 - now, since3 - now, load(plan, DEPTH)
    left_closing, right_closing = (
        as_float32(v0 - v1) - kick * left_share,
        as_float32(v2 - v3) - kick * right_share,
    )
    hit = _touches(left_depth - shift * left_share, left_closing, max(steps, left_busy), dt)
    hit = hit | _touches(
        right_depth - shift * right_share, right_closing, max(steps, right_busy), dt
    )
    alone = (min(left_touch, right_touch) > now) & (max(since1, since2) <= now)
    jump = alone & ~hit & (depth > 0.0) & (now + steps <= end)
    kick = where(jump, kick, load(plan, STEP_KICK))
    shift, steps = where(jump, shift, 0.0), where(jump, steps, 1.0)

    since = now + where(jump, steps, 0.5)
    scatter(slots.since, edges, (since, since))
    notes = (
        where(jump, depth, kick * left_share),
        where(jump, load(plan, CLOSING), -kick * right_share),
    )
    scatter(slots.note, edges, notes)
    turn = as_float64(kick)
    move = as_float64(shift) - turn * time
    scatter(
        slots.origin, edges, (multiply_add(move, share, x1), multiply_add(move, share - 1.0, x2))
    )
    v1, v2 = multiply_add(turn, share, v1), multiply_add(turn, share - 1.0, v2)
    scatter(slots.velocity, edges, (v1, v2))

    left = _next_event(left_depth - shift * left_share, as_float32(v0 - v1), steps, left_busy, dt)
    own = _next_event(depth + shift, as_float32(v1 - v2), steps, steps, dt)
    right = _next_event(
        right_depth - shift * right_share, as_float32(v2 - v3), steps, right_busy, dt
    )
    # A neighbour that has yet to take this step stays due.
    left, right = (
        where(left_touch > now, now + left, now),
        where(right_touch > now, now + right, now),
    )
    scatter(pointer(slots.touch, -1), edges, (left, now + own, right, beyond))


@inlined
def _touches(depth: Lanes, closing: Lanes, steps: Lanes, dt: float) -> Lanes:
    return multiply_add(closing, steps * dt, depth) > 0.0


@inlined
def _next_event(depth: Lanes, closing: Lanes, fewest: Lanes, busy: Lanes, dt: float) -> Lanes:
    """The steps until an edge's next event. One that will touch a busy node has it at once."""
    later = max(steps_to_touch(depth, closing, dt), fewest)
    return where(_touches(depth, closing, max(fewest, busy), dt), fewest, later)


@separate
def _undo_jumps(
    law: TabulatedLaw, slots: Slots, steps: Lanes, edges: Pointer, plan: Pointer
) -> None:
    """Put each busy pair that an event touches where stepping would have had it by now."""
    for index in range(2 * WIDTH):
        now, side = steps[index >> 1], index & 1
        if slots.since[edges[index >> 1] + side] <= now + 0.5:
            continue
        edge = edges[index >> 1] + 2 * side - 1
        kind = int(slots.kind[edge])
        depth, closing = as_float64(slots.note[edge]), as_float64(slots.note[edge + 1])
        locate(law, plan, as_float32(kind), as_float32(depth), as_float32(closing))
        for _ in range(int(now - slots.since[edge] + filled_jumps(law, plan)[2][0])):
            depth, closing = step_pairs(law, kind, depth, closing)
        x, v, share = pointer(slots.origin, edge), pointer(slots.velocity, edge), slots.share[edge]
        move = depth[0] - closing[0] * now * law.dt - (x[0] - x[1])
        turn = closing[0] - (v[0] - v[1])
        x[0], x[1] = x[0] + move * share, x[1] + move * (share - 1.0)
        v[0], v[1] = v[0] + turn * share, v[1] + turn * (share - 1.0)
        slots.since[edge] = slots.since[edge + 1] = 0.0
        slots.touch[edge] = now


# Crowded packs have so many contacts that it is cheaper to take every solver step of every floe.

# So many nodes stay in the first-level cache.
_TOGETHER_NODES = 512


@separate
def _step_crowds(law: TabulatedLaw, slots: Slots, runs: int, steps: int) -> None:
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
