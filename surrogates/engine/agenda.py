"""Which edge of a run touches next.

An edge's key is the step at which it will touch, with the edge's number in the fraction, so one
minimum gives both and breaks ties. The keys are the bottom level of a tree in which each value is
the least of 32 below it. A pack of up to 63 floes needs only that level.
"""

import math

from floe_env.kernels.jit import inlined, kernel
from floe_env.kernels.lanes import WIDTH, load, smallest
from floe_env.kernels.pointers import Pointer, pointer

_GROUP = 4 * WIDTH
_TOP = 2 * _GROUP
_EDGES = 2.0**21


@inlined
def _padded(count: int) -> int:
    return (count + _GROUP - 1) & -_GROUP


@inlined
def _groups(count: int) -> int:
    return (count + _GROUP - 1) >> 5


@inlined
def _least(level: Pointer, group: int) -> float:
    keys = pointer(level, group * _GROUP)
    first = min(load(keys, 0), load(keys, WIDTH))
    return smallest(min(first, min(load(keys, 2 * WIDTH), load(keys, 3 * WIDTH))))


@kernel
def agenda_size(edges: int) -> int:
    """How many values an agenda takes. It also needs a spare one on each side of the keys."""
    size, count = _padded(edges) + WIDTH, edges
    while count > _TOP:
        count = _groups(count)
        size += _padded(count) + WIDTH
    return size


@inlined
def book(agenda: Pointer, edge: int, step: float) -> None:
    """Set an edge's step, which may be infinite. ``refresh`` must follow."""
    agenda[edge] = step + edge * (1.0 / _EDGES)


@inlined
def is_due(agenda: Pointer, edge: int, step: float) -> bool:
    return agenda[edge] < step + 1.0


@inlined
def refresh(agenda: Pointer, edges: int, first: int, last: int) -> None:
    """Carry changes to the edges ``first`` to ``last``, inclusive, up the tree."""
    level, count = agenda, edges
    while count > _TOP:
        first, last = max(first, 0) >> 5, min(last, count - 1) >> 5
        above = pointer(level, _padded(count) + WIDTH)
        for group in range(first, last + 1):
            above[group] = _least(level, group)
        level, count = above, _groups(count)


@inlined
def next_key(agenda: Pointer, edges: int) -> float:
    level, count = agenda, edges
    while count > _TOP:
        level, count = pointer(level, _padded(count) + WIDTH), _groups(count)
    key = _least(level, 0)
    return min(key, _least(level, 1)) if count > _GROUP else key


@inlined
def step_and_edge(key: float) -> tuple[float, int]:
    step = float(math.floor(key))
    return step, int((key - step) * _EDGES)
