"""The fast ``cn`` on a line: skip free flight, jump over lone collisions, step the rest.

An event puts the two nodes of an edge on new lines. Where the pair is alone until its collision is
over, those are the outgoing lines, and the pair is busy until then: that is a jump. Otherwise the
event is one solver step of the edge. A round takes the next events of many runs, or of far-apart
places in one. They are independent, so they are worked out eight at a time, and no result depends
on its company. The pair's nodes are called 1 and 2, and their neighbours 0 and 3.
"""

import math
from typing import Any

from floe_env.runtime.compiler.jit import (
    Pointer,
    ahead,
    inlined,
    pointer,
)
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
    load,
    multiply_add,
    scatter,
    store,
    where,
)
from surrogates.engines.line.slots import (
    Slots,
    book_run,
    list_events,
    put_run,
    shared_out,
    slots_in,
    steps_to_touch,
    take_run,
)
from surrogates.engines.line.stepping import cut_last_jumps, cut_touched_jumps, step_crowds
from surrogates.engines.line.tables import (
    CLOSING,
    CONTACTS,
    DEPTH,
    TabulatedLaw,
    jumps,
    kicks,
    law_in,
    locate,
)

# Lines are drawn afresh after a span of steps, which bounds their rounding error, and notices
# that a pack has become crowded or has spread out. Spans double from the first to the longest.
_FIRST_SPAN, _LONGEST_SPAN = 1024, 16384
# A pack counts as crowded if this share of its edges touches soon.
_CROWDED_SHARE = 0.2
_LAG = 4


@inlined
def _advance_slots(
    law: TabulatedLaw, slots: Slots, x: Pointer, v: Pointer, length: float, runs: int, steps: int
) -> None:
    sparse = crowded = events = 0
    most_soon = int(2.0 + _CROWDED_SHARE * slots.floes)
    # A run is booked once its stores have landed, and before it has left the first-level cache.
    for run in range(runs + _LAG):
        if run < runs:
            at = run * slots.floes
            put_run(slots, run * slots.stride, pointer(x, at), pointer(v, at), length)
        if run >= _LAG:
            slots.sparse[sparse] = slots.crowded[crowded] = slot = (run - _LAG) * slots.stride
            is_crowded = book_run(slots, slot, law.dt) > most_soon
            sparse, crowded = sparse + 1 - is_crowded, crowded + is_crowded
    if crowded:
        step_crowds(law, slots, crowded, steps)
    while sparse:
        sparse, events = list_events(slots, sparse, events, float(steps))
        _play_round(law, slots, events)
    cut_last_jumps(law, slots, runs, steps)


@ahead
def advance_runs(context: tuple[Any, ...], job: tuple[Any, ...], begin: int, end: int) -> None:
    """Do an ``Advance`` of one step or more for runs ``begin`` to ``end``.

    ``context`` has what ``pack_law`` and ``new_slots`` give. If a contact is past the tables, the
    first row of the job's own array says so, and row ``begin`` + 1 is ``TabulatedLaw.extremes``.
    """
    position, velocity, new_position, new_velocity, outside, n_steps = job
    tables, packed, length, parts = context
    slots, extremes = slots_in(parts), pointer(outside, 2 * begin + 2)
    law, stride, floes = law_in(tables, packed, extremes, slots.spare), slots.stride, slots.floes
    # Blocks are of equal size, since the last rounds of each have few events.
    blocks = (end - begin + slots.runs - 1) // slots.runs
    together = (end - begin + blocks - 1) // blocks
    for first in range(begin, end, together):
        count = together if first + together < end else end - first
        x, v = pointer(position, first * floes), pointer(velocity, first * floes)
        done, span = 0, _FIRST_SPAN
        while done < n_steps:
            steps = span if done + span < n_steps else n_steps - done
            _advance_slots(law, slots, x, v, length, count, steps)
            x, v = pointer(new_position, first * floes), pointer(new_velocity, first * floes)
            for run in range(count):
                at = run * floes
                take_run(slots, run * stride, pointer(x, at), pointer(v, at), steps * law.dt)
            done += steps
            span = done if done < _LONGEST_SPAN else _LONGEST_SPAN
    if extremes[0]:
        outside[0] = 1.0


# What the passes of a round hand on about eight events. A plan, in float32, follows the record of
# their contacts, and the lines are in float64.
_STEP_KICK, _KICK, _SHIFT, _STEPS, _PAIR_SINCE, _LEFT_NOTE, _RIGHT_NOTE, _SIDES = range(
    CONTACTS, CONTACTS + 8 * WIDTH, WIDTH
)
_LEFT_DEPTH, _RIGHT_DEPTH, _LEFT_BUSY, _RIGHT_BUSY, _LEFT_TOUCH, _RIGHT_TOUCH, _BEYOND, _PLAN = (
    range(_SIDES, _SIDES + 8 * WIDTH, WIDTH)
)
_X1, _X2, _V0, _V1, _V2, _V3, _SHARE, _LINES = range(0, 8 * WIDTH, WIDTH)
# So many events' plans stay in the first-level cache.
_BATCH = 64


@ahead
def _play_round(law: TabulatedLaw, slots: Slots, count: int) -> None:
    """Deal with the events listed. In short passes, the processor can overlap their turns."""
    start = 0
    while start < count:
        events, edges = pointer(slots.events, start), pointer(slots.edges, start)
        size, busy = _BATCH if start + _BATCH < count else count - start, 0
        for first in range(0, size, WIDTH):
            plan, lines = _records(slots, first)
            now = floor(load(events, first))
            busy += _look_around(law, slots, now, pointer(edges, first), plan, lines)
        if busy:
            cut_touched_jumps(law, slots, events, edges, size)
            continue
        for first in range(0, size, WIDTH):
            plan = _records(slots, first)[0]
            store(plan, _STEP_KICK, kicks(law, plan))
            kick, shift, steps = jumps(law, plan)
            store(plan, _KICK, kick)
            store(plan, _SHIFT, shift)
            store(plan, _STEPS, steps)
        for first in range(0, size, WIDTH):
            plan, lines = _records(slots, first)
            _jump_or_step(floor(load(events, first)), plan, lines, law.dt)
        for first in range(0, size, WIDTH):
            plan, lines = _records(slots, first)
            _draw_lines(
                slots, floor(load(events, first)), pointer(edges, first), plan, lines, law.dt
            )
        for first in range(0, size, WIDTH):
            plan, lines = _records(slots, first)
            _book_next(
                slots, floor(load(events, first)), pointer(edges, first), plan, lines, law.dt
            )
        start += size


@inlined
def _records(slots: Slots, event: int) -> tuple[Pointer, Pointer]:
    plan = pointer(slots.plans, event * (_PLAN // WIDTH))
    return plan, pointer(slots.lines, event * (_LINES // WIDTH))


@inlined
def _look_around(
    law: TabulatedLaw, slots: Slots, now: Lanes, edges: Pointer, plan: Pointer, lines: Pointer
) -> int:
    """Gather all that the events depend on, and count those whose own nodes are busy."""
    time = as_float64(now) * law.dt
    x0, x1 = gather_pairs(pointer(slots.origin, -1), edges)
    v0, v1 = gather_pairs(pointer(slots.velocity, -1), edges)
    x2, x3 = gather_pairs(pointer(slots.origin, 1), edges)
    v2, v3 = gather_pairs(pointer(slots.velocity, 1), edges)
    since0, since1, since2, since3 = gather_fours(pointer(slots.since, -1), edges)
    # All the edges of a solver step see the velocities from before it.
    change1, change2 = gather_pairs(slots.note, edges)
    changed = where(since1 > now, change1, 0.0) - where(since2 > now, change2, 0.0)
    depth = as_float32(multiply_add(v1 - v2, time, x1 - x2))
    locate(law, plan, gather(slots.kind, edges), depth, as_float32(v1 - v2) - changed)
    left_touch, _, right_touch, beyond = gather_fours(pointer(slots.touch, -1), edges)
    store(plan, _LEFT_DEPTH, as_float32(multiply_add(v0 - v1, time, x0 - x1)))
    store(plan, _RIGHT_DEPTH, as_float32(multiply_add(v2 - v3, time, x2 - x3)))
    store(plan, _LEFT_BUSY, since0 - now)
    store(plan, _RIGHT_BUSY, since3 - now)
    store(plan, _PAIR_SINCE, max(since1, since2))
    store(plan, _LEFT_TOUCH, left_touch)
    store(plan, _RIGHT_TOUCH, right_touch)
    store(plan, _BEYOND, beyond)
    store(lines, _X1, x1)
    store(lines, _X2, x2)
    store(lines, _V0, v0)
    store(lines, _V1, v1)
    store(lines, _V2, v2)
    store(lines, _V3, v3)
    store(lines, _SHARE, gather(slots.share, edges))
    return count_true(max(since1, since2) > now + 0.5)


@inlined
def _jump_or_step(now: Lanes, plan: Pointer, lines: Pointer, dt: float) -> None:
    """Leave the jump in the plan where the pair stays alone, and put one step elsewhere."""
    kick, shift, steps = load(plan, _KICK), load(plan, _SHIFT), load(plan, _STEPS)
    depth, left = load(plan, DEPTH), as_float32(load(lines, _SHARE))
    right = 1.0 - left
    # While floes repel, the gap to a neighbour is a concave function of time. So if it is open now,
    # and when neither is busy any more, it is open throughout.
    hit = _touches(
        load(plan, _LEFT_DEPTH) - shift * left,
        as_float32(load(lines, _V0) - load(lines, _V1)) - kick * left,
        max(steps, load(plan, _LEFT_BUSY)),
        dt,
    ) | _touches(
        load(plan, _RIGHT_DEPTH) - shift * right,
        as_float32(load(lines, _V2) - load(lines, _V3)) - kick * right,
        max(steps, load(plan, _RIGHT_BUSY)),
        dt,
    )
    alone = min(load(plan, _LEFT_TOUCH), load(plan, _RIGHT_TOUCH)) > now
    jump = alone & (load(plan, _PAIR_SINCE) <= now) & (depth > 0.0) & (steps < math.inf) & ~hit
    kick = where(jump, kick, load(plan, _STEP_KICK))
    store(plan, _KICK, kick)
    store(plan, _SHIFT, where(jump, shift, 0.0))
    store(plan, _STEPS, where(jump, steps, 1.0))
    store(plan, _PAIR_SINCE, now + where(jump, steps, 0.5))
    store(plan, _LEFT_NOTE, where(jump, depth, kick * left))
    store(plan, _RIGHT_NOTE, where(jump, load(plan, CLOSING), -kick * right))


@inlined
def _draw_lines(
    slots: Slots, now: Lanes, edges: Pointer, plan: Pointer, lines: Pointer, dt: float
) -> None:
    turn, share = as_float64(load(plan, _KICK)), load(lines, _SHARE)
    move = as_float64(load(plan, _SHIFT)) - turn * (as_float64(now) * dt)
    v1, v2 = shared_out(turn, share, load(lines, _V1), load(lines, _V2))
    store(lines, _V1, v1)
    store(lines, _V2, v2)
    scatter(slots.origin, edges, shared_out(move, share, load(lines, _X1), load(lines, _X2)))
    scatter(slots.velocity, edges, (v1, v2))
    scatter(slots.since, edges, (load(plan, _PAIR_SINCE), load(plan, _PAIR_SINCE)))
    scatter(slots.note, edges, (load(plan, _LEFT_NOTE), load(plan, _RIGHT_NOTE)))


@inlined
def _book_next(
    slots: Slots, now: Lanes, edges: Pointer, plan: Pointer, lines: Pointer, dt: float
) -> None:
    """Book the next events of the edge and of its neighbours."""
    shift, steps, share = load(plan, _SHIFT), load(plan, _STEPS), as_float32(load(lines, _SHARE))
    v0, v1, v2, v3 = load(lines, _V0), load(lines, _V1), load(lines, _V2), load(lines, _V3)
    depth = load(plan, _LEFT_DEPTH) - shift * share
    left = _next_event(depth, as_float32(v0 - v1), steps, load(plan, _LEFT_BUSY), dt)
    own = _next_event(load(plan, DEPTH) + shift, as_float32(v1 - v2), steps, steps, dt)
    depth = load(plan, _RIGHT_DEPTH) - shift * (1.0 - share)
    right = _next_event(depth, as_float32(v2 - v3), steps, load(plan, _RIGHT_BUSY), dt)
    # A neighbour that has yet to take this step stays due.
    left = where(load(plan, _LEFT_TOUCH) > now, now + left, now)
    right = where(load(plan, _RIGHT_TOUCH) > now, now + right, now)
    scatter(pointer(slots.touch, -1), edges, (left, now + own, right, load(plan, _BEYOND)))


@inlined
def _touches(depth: Lanes, closing: Lanes, steps: Lanes, dt: float) -> Lanes:
    return multiply_add(closing, steps * dt, depth) > 0.0


@inlined
def _next_event(depth: Lanes, closing: Lanes, fewest: Lanes, busy: Lanes, dt: float) -> Lanes:
    """The steps until an edge's next event. One that will touch a busy node has it at once."""
    later = max(steps_to_touch(depth, closing, dt), fewest)
    return where(_touches(depth, closing, max(fewest, busy), dt), fewest, later)
