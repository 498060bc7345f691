"""One round of events: the next contacts of many runs, or of far-apart places in one.

An event puts the two nodes of an edge on new lines. Where the pair is alone until its collision is
over, those are the outgoing lines, and the pair is busy until then: that is a jump. Otherwise the
event is one solver step of the edge. Events of a round are independent, so they are worked out
eight at a time, and no result depends on its company. The pair's nodes are called 1 and 2, and
their neighbours 0 and 3.
"""

from floe_env.runtime.compiler.jit import Pointer, inlined, kernel, out_of_line, pointer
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
from surrogates.engines.line.agenda import steps_to_touch
from surrogates.engines.line.impulse_table import CLOSING, DEPTH, TabulatedLaw, kicks, locate
from surrogates.engines.line.jump_table import jumps, mended_jumps, step_pairs
from surrogates.engines.line.slots import JUMP_KICK, JUMP_SHIFT, JUMP_STEPS, PLAN, STEP_KICK, Slots


@kernel
def play_round(law: TabulatedLaw, slots: Slots, count: int, end: float) -> None:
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


@kernel
def _undo_jumps(
    law: TabulatedLaw, slots: Slots, steps: Lanes, edges: Pointer, plan: Pointer
) -> None:
    """Put each busy pair that an event touches where stepping would have had it by now."""
    out_of_line()
    for index in range(2 * WIDTH):
        now, side = steps[index >> 1], index & 1
        if slots.since[edges[index >> 1] + side] <= now + 0.5:
            continue
        edge = edges[index >> 1] + 2 * side - 1
        kind = int(slots.kind[edge])
        depth, closing = as_float64(slots.note[edge]), as_float64(slots.note[edge + 1])
        locate(law, plan, as_float32(kind), as_float32(depth), as_float32(closing))
        for _ in range(int(now - slots.since[edge] + mended_jumps(law, plan)[2][0])):
            depth, closing = step_pairs(law, kind, depth, closing)
        x, v, share = pointer(slots.origin, edge), pointer(slots.velocity, edge), slots.share[edge]
        move = depth[0] - closing[0] * now * law.dt - (x[0] - x[1])
        turn = closing[0] - (v[0] - v[1])
        x[0], x[1] = x[0] + move * share, x[1] + move * (share - 1.0)
        v[0], v[1] = v[0] + turn * share, v[1] + turn * (share - 1.0)
        slots.since[edge] = slots.since[edge + 1] = 0.0
        slots.touch[edge] = now
