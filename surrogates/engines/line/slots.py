"""The engine's working memory: a slot for each of the runs that it advances together.

A run's nodes are its left wall, its floes and its right wall, and edge e joins nodes e and e + 1.
Each node is moved left by the reach of all the edges before it, so an edge's depth is simply how
far its left node has passed its right one. Spare nodes between the slots lie at NaN, and so touch
nothing. A slot is written whole when it takes a run, so it remembers nothing.

``Slots.touch`` holds the step of each edge's next event. A key is such a step with the edge's
number in its fraction, so one minimum gives both and breaks ties. A long run keeps the least key
of each group of 32 edges in ``Slots.minima``, and numbers the edges within their group.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import Pointer, inlined, pointer, separate
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    Lanes,
    as_float32,
    as_int32,
    count_true,
    floor,
    gather_fours,
    lane_numbers,
    list_true,
    listed,
    load,
    multiply_add,
    right_neighbours,
    smallest,
    store,
    where,
)
from surrogates.engines.line.tables import CONTACTS

# A record of eight contacts that are cut short, and the steps that each is to take.
CUT = CONTACTS + WIDTH

# One run's events wait on each other, so the processor is given many runs' at once: as many as
# stay in its second-level cache.
_NODES = 10240


class Slots(NamedTuple):
    """Rows with a value for each node, which may describe the edge to its right, and lists.

    Attributes:
        origin, velocity: A node in free flight is at origin + velocity·step·dt.
        share: The part of an edge's kick that goes to its left node.
        offset: How far each node of a run has been moved left.
        fraction: What each edge of a run adds to its step to make a key. Infinite past the last.
        since: The step from which the node is on its line. Until then it is busy with a jump.
            After a solver step of its own, it is that step plus a half.
        note: After a solver step, the node's change of velocity. After a jump, the depth at its
            start for the left node, and the closing speed for the right one.
        touch, minima: The event queue.
        events: A list of keys. Their slots are in ``homes``, and their edges in ``edges``.
        cuts, cut_steps: A list of edges whose jumps end early, and the steps at which they do.
        plans, lines: Room for records of eight events or contacts, in float32 and float64.
        sparse, crowded: Lists of slots. A slot goes by its first node.
        spare: For ``TabulatedLaw``.
        runs, stride: The number of slots, and the distance between them.
    """

    origin: Pointer
    velocity: Pointer
    share: Pointer
    offset: Pointer
    lines: Pointer
    kind: Pointer
    fraction: Pointer
    since: Pointer
    note: Pointer
    touch: Pointer
    minima: Pointer
    events: Pointer
    cut_steps: Pointer
    spare: Pointer
    plans: Pointer
    homes: Pointer
    edges: Pointer
    sparse: Pointer
    crowded: Pointer
    cuts: Pointer
    runs: int
    stride: int
    floes: int


_ORIGIN, _VELOCITY, _SHARE, _OFFSET, _LINES, _DOUBLES = range(6)
_KIND, _FRACTION, _SINCE, _NOTE, _TOUCH, _MINIMA, _EVENTS, _CUT_STEPS, _SPARE, _PLANS = range(10)
_SINGLES, _LISTS = _PLANS + CUT // WIDTH, 5
_LEAD = 2 * WIDTH


def _stride(floes: int) -> int:
    return -(-(floes + 3) // WIDTH) * WIDTH


def count_slots(floes: int) -> int:
    return max(_NODES // _stride(floes), 1)


def _aligned_rows(rows: int, width: int, dtype: type) -> NDArray[Any]:
    memory: NDArray[Any] = np.zeros(rows * width + _LEAD, dtype)
    skip = -(memory.ctypes.data // memory.itemsize) % _LEAD
    return memory[skip : skip + rows * width].reshape(rows, width)


def new_slots(reach: Array, masses: Array, kind: NDArray[np.intp]) -> tuple[Any, ...]:
    """One thread's part of the context of ``advance_runs``, for edges of this reach and kind."""
    floes = len(masses)
    count, stride = count_slots(floes), _stride(floes)
    # An odd number of cache lines keeps the rows out of each other's sets.
    width = (count * stride // _LEAD + 5 | 1) * _LEAD
    doubles = _aligned_rows(_DOUBLES, width, np.float64)
    singles = _aligned_rows(_SINGLES, width, np.float32)
    doubles[_ORIGIN], singles[[_TOUCH, _MINIMA, _FRACTION]] = np.nan, np.inf
    numbers = np.arange(floes + 1) % (_EDGES if floes < _EDGES else _GROUP)
    singles[_FRACTION, _LEAD : _LEAD + floes + 1] = numbers / _EDGES
    doubles[_OFFSET, _LEAD + 1 : _LEAD + floes + 2] = np.cumsum(reach)
    mobility = np.pad(1 / masses, 1)
    share = mobility[:-1] / (mobility[:-1] + mobility[1:])
    for row, values in (doubles[_SHARE], share), (singles[_KIND], kind):
        row[_LEAD : _LEAD + count * stride].reshape(count, stride)[:, : floes + 1] = values
    lists = _aligned_rows(_LISTS, width, np.int32)
    return doubles, singles, lists, count, stride, floes


@inlined
def slots_in(parts: tuple[Any, ...]) -> Slots:
    """The slots in what ``new_slots`` gave."""
    doubles, singles, lists, count, stride, floes = parts
    width = lists.shape[1]
    double, single = pointer(doubles, _LEAD), pointer(singles, _LEAD)
    return Slots(
        pointer(double, _ORIGIN * width),
        pointer(double, _VELOCITY * width),
        pointer(double, _SHARE * width),
        pointer(double, _OFFSET * width),
        pointer(double, _LINES * width),
        pointer(single, _KIND * width),
        pointer(single, _FRACTION * width),
        pointer(single, _SINCE * width),
        pointer(single, _NOTE * width),
        pointer(single, _TOUCH * width),
        pointer(single, _MINIMA * width),
        pointer(single, _EVENTS * width),
        pointer(single, _CUT_STEPS * width),
        pointer(single, _SPARE * width),
        pointer(single, _PLANS * width),
        pointer(lists, 0),
        pointer(lists, width),
        pointer(lists, 2 * width),
        pointer(lists, 3 * width),
        pointer(lists, 4 * width),
        count,
        stride,
        floes,
    )


@inlined
def put_run(slots: Slots, slot: int, x: Pointer, v: Pointer, length: float) -> None:
    floes, offset = slots.floes, pointer(slots.offset, 1)
    origin, velocity = pointer(slots.origin, slot + 1), pointer(slots.velocity, slot + 1)
    floe = 0
    while floe < floes:
        if floes < WIDTH:
            origin[floe], velocity[floe] = x[floe] - offset[floe], v[floe]
            floe += 1
        else:
            at = floe if floe + WIDTH < floes else floes - WIDTH
            store(origin, at, load(x, at) - load(offset, at))
            store(velocity, at, load(v, at))
            floe += WIDTH
    slots.origin[slot], origin[floes] = 0.0, length - offset[floes]
    slots.velocity[slot] = velocity[floes] = 0.0


@inlined
def take_run(slots: Slots, slot: int, x: Pointer, v: Pointer, time: float) -> None:
    """Write a slot's run back, with each floe as far along its line as ``time``."""
    floes, offset = slots.floes, pointer(slots.offset, 1)
    origin, velocity = pointer(slots.origin, slot + 1), pointer(slots.velocity, slot + 1)
    floe = 0
    while floe < floes:
        if floes < WIDTH:
            x[floe] = multiply_add(velocity[floe], time, origin[floe]) + offset[floe]
            v[floe] = velocity[floe]
            floe += 1
        else:
            at = floe if floe + WIDTH < floes else floes - WIDTH
            speed = load(velocity, at)
            store(x, at, multiply_add(speed, time, load(origin, at)) + load(offset, at))
            store(v, at, speed)
            floe += WIDTH


@inlined
def shared_out(change: Lanes, share: Lanes, left: Lanes, right: Lanes) -> tuple[Lanes, Lanes]:
    """Two nodes' values once their difference has changed, and their centre of mass has not."""
    return multiply_add(change, share, left), multiply_add(change, share - 1.0, right)


# The event queue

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
    x, v = load(slots.origin, node), load(slots.velocity, node)
    while node <= slot + slots.floes:
        next_x, next_v = load(slots.origin, node + WIDTH), load(slots.velocity, node + WIDTH)
        depth = as_float32(x - right_neighbours(x, next_x))
        closing = as_float32(v - right_neighbours(v, next_v))
        step = where(depth > 0.0, 0.0, steps_to_touch(depth, closing, dt))
        store(slots.touch, node, step)
        store(slots.since, node, 0.0)
        soon, node, x, v = soon + count_true(step < _SOON), node + WIDTH, next_x, next_v
    slots.since[slot + slots.floes + 1] = 0.0
    if slots.floes >= _EDGES:
        _group_run(slots, slot)
    return soon


@separate
def _group_run(slots: Slots, slot: int) -> None:
    for edge in range(0, slots.floes + 1, _GROUP):
        _regroup(slots, slot, edge)


@inlined
def _group_keys(slots: Slots, slot: int, start: int) -> Lanes:
    """Eight keys, among which is the least of the group of edges from ``start``."""
    steps, parts = pointer(slots.touch, slot + start), pointer(slots.fraction, start)
    return min(
        min(load(steps, 0) + load(parts, 0), load(steps, 8) + load(parts, 8)),
        min(load(steps, 16) + load(parts, 16), load(steps, 24) + load(parts, 24)),
    )


@inlined
def _regroup(slots: Slots, slot: int, edge: int) -> None:
    """An edge past a wall stands for the wall's own, which may be alone in its group."""
    start = (0 if edge < 0 else edge if edge < slots.floes else slots.floes) & -_GROUP
    slots.minima[slot + (start >> 5)] = smallest(_group_keys(slots, slot, start))


@inlined
def list_events(slots: Slots, runs: int, last_round: int, end: float) -> tuple[int, int]:
    """List each sparse run's next events before ``end``, and drop short runs that have none.

    Returns the numbers of runs and of events. Spare lanes repeat the last event.
    """
    kept = count = 0
    if slots.floes < _EDGES:
        # Each run's eight keys go in a row of ``plans``, and the rows' minima are found together.
        rows, start = slots.plans, 0
        while start <= slots.floes:
            for index in range(runs):
                keys = _group_keys(slots, slots.sparse[index], start)
                store(rows, index * WIDTH, min(keys, load(rows, index * WIDTH)) if start else keys)
            start += _GROUP
        places = listed(as_int32(lane_numbers() * WIDTH))
        for first in range(0, runs, WIDTH):
            a, b, c, d = gather_fours(pointer(rows, first * WIDTH), places)
            e, f, g, h = gather_fours(pointer(rows, first * WIDTH + 4), places)
            store(slots.events, first, min(min(min(a, b), min(c, d)), min(min(e, f), min(g, h))))
        for index in range(runs):
            slots.sparse[kept], key = slots.sparse[index], slots.events[index]
            slots.events[kept] = key
            kept += key < end
        count, starts = kept, slots.sparse
    else:
        count, starts = _list_long_runs(slots, runs, last_round, end), slots.edges
        kept = runs if count else 0
    if count:
        for first in range(0, count, WIDTH):
            keys = load(slots.events, first)
            store(slots.edges, first, load(starts, first) + as_int32((keys - floor(keys)) * _EDGES))
        store(slots.events, count, slots.events[count - 1])
        store(slots.edges, count, slots.edges[count - 1])
    return kept, count


@separate
def _list_long_runs(slots: Slots, runs: int, last_round: int, end: float) -> int:
    for index in range(2 * last_round):
        slot = slots.homes[index >> 1]
        _regroup(slots, slot, slots.edges[index >> 1] - slot + 2 * (index & 1) - 1)
    count = 0
    for index in range(runs):
        count = _list_apart(slots, slots.sparse[index], end, count)
    return count


@inlined
def _list_apart(slots: Slots, slot: int, end: float, count: int) -> int:
    """Add events of a long run's earliest step to the ``count`` listed. Returns the new count.

    Their edges lie four or more apart, so that no event moves a floe that another one looks at.
    """
    minima, groups, clear = pointer(slots.minima, slot), (slots.floes >> 5) + 1, 0.0
    least = load(minima, 0)
    for line in range(WIDTH, groups, WIDTH):
        least = min(least, load(minima, line))
    now = floor(smallest(least))
    for line in range(0, groups if now < end else 0, WIDTH):
        due = list_true(slots.crowded, load(minima, line) < now + 1.0, line)
        for index in range(due):
            group = slots.crowded[index]
            slots.events[count], slots.edges[count] = minima[group], slot + group * _GROUP
            slots.homes[count], edge = slot, group * _GROUP + (minima[group] - now) * _EDGES
            if edge >= clear:
                count, clear = count + 1, edge + 4.0
    return count
