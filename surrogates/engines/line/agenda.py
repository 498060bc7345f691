"""Which edges of a run touch next.

``Slots.touch`` holds the step of each edge's next event. A key is such a step with the edge's
number in its fraction, so one minimum gives both and breaks ties. A long run keeps the least key
of each group of 32 edges in ``Slots.minima``, and numbers the edges within their group.
"""

import math

from floe_env.runtime.compiler.jit import Pointer, inlined, pointer
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    Lanes,
    as_float32,
    as_int32,
    count_true,
    floor,
    lane_numbers,
    list_true,
    load,
    smallest,
    store,
    where,
)
from surrogates.engines.line.slots import Slots

# With steps below 2¹⁵, a key is exact in float32.
_EDGES = 256
_GROUP = 32
_SOON = 16.0
# Rounding must never make a contact late. An event that comes early only books the next.
_EARLY = 1.0 + 2.0**-21


@inlined
def steps_to_touch(depth: Lanes, closing: Lanes, dt: float) -> Lanes:
    """How many steps it takes until a depth is positive. Infinite if it never will be."""
    steps = min(floor(depth / (closing * (-dt * _EARLY))) + 1.0, math.inf)
    return where(closing > 0.0, steps, math.inf)


@inlined
def book_run(slots: Slots, slot: int, dt: float) -> int:
    """Book the first contact of each edge of a fresh slot, and count those that come soon."""
    soon, node = 0, slot
    while node <= slot + slots.floes:
        depth = as_float32(load(slots.origin, node) - load(slots.origin, node + 1))
        closing = as_float32(load(slots.velocity, node) - load(slots.velocity, node + 1))
        step = where(depth > 0.0, 0.0, steps_to_touch(depth, closing, dt))
        store(slots.touch, node, step)
        store(slots.since, node, 0.0)
        soon, node = soon + count_true(step < _SOON), node + WIDTH
    slots.since[slot + slots.floes + 1] = 0.0
    if slots.floes >= _EDGES:
        for edge in range(0, slots.floes + 1, _GROUP):
            _regroup(slots, slot, edge)
    return soon


@inlined
def _least_key(steps: Pointer, count: int, spacing: float) -> float:
    fractions = as_float32(lane_numbers()) * spacing
    least, index = load(steps, 0) + fractions, WIDTH
    while index < count:
        fractions = fractions + WIDTH * spacing
        least, index = min(least, load(steps, index) + fractions), index + WIDTH
    return smallest(least)


@inlined
def _regroup(slots: Slots, slot: int, edge: int) -> None:
    """An edge past a wall stands for the wall's own, which may be alone in its group."""
    start = (0 if edge < 0 else edge if edge < slots.floes else slots.floes) & -_GROUP
    count = _GROUP if start + _GROUP <= slots.floes else slots.floes + 1 - start
    key = _least_key(pointer(slots.touch, slot + start), count, 1 / _EDGES)
    slots.minima[slot + (start >> 5)] = key


@inlined
def list_events(slots: Slots, runs: int, last_round: int, end: float) -> tuple[int, int]:
    """List each sparse run's next events before ``end``, and drop the runs that have none.

    Returns the numbers of runs and of events. Spare lanes repeat the last event.
    """
    kept = count = 0
    if slots.floes < _EDGES:
        for index in range(runs):
            slots.sparse[kept] = slot = slots.sparse[index]
            key = _least_key(pointer(slots.touch, slot), slots.floes + 1, 1 / _EDGES)
            slots.events[kept] = key
            kept += key < end
        count, starts = kept, slots.sparse
    else:
        for index in range(2 * last_round):
            slot = slots.homes[index >> 1]
            _regroup(slots, slot, slots.edges[index >> 1] - slot + 2 * (index & 1) - 1)
        for index in range(runs):
            slots.sparse[kept] = slot = slots.sparse[index]
            before, count = count, _list_apart(slots, slot, end, count)
            kept += count > before
        starts = slots.edges
    if count:
        for first in range(0, count, WIDTH):
            keys = load(slots.events, first)
            store(slots.edges, first, load(starts, first) + as_int32((keys - floor(keys)) * _EDGES))
        store(slots.events, count, slots.events[count - 1])
        store(slots.edges, count, slots.edges[count - 1])
    return kept, count


@inlined
def _list_apart(slots: Slots, slot: int, end: float, count: int) -> int:
    """Add events of a long run's earliest step to the ``count`` listed. Returns the new count.

    Their edges lie four or more apart, so that no event moves a floe that another one looks at.
    """
    minima, groups, clear = pointer(slots.minima, slot), (slots.floes >> 5) + 1, 0.0
    now = floor(_least_key(minima, groups, 0.0))
    for line in range(0, groups if now < end else 0, WIDTH):
        due = list_true(slots.crowded, load(minima, line) < now + 1.0, line)
        for index in range(due):
            group = slots.crowded[index]
            slots.events[count], slots.edges[count] = minima[group], slot + group * _GROUP
            slots.homes[count], edge = slot, group * _GROUP + (minima[group] - now) * _EDGES
            if edge >= clear:
                count, clear = count + 1, edge + 4.0
    return count
