"""The engine's working memory: a slot for each of the runs that it advances together.

A run's nodes are its left wall, its floes and its right wall, and edge e joins nodes e and e + 1.
Each node is moved left by the reach of all the edges before it, so an edge's depth is simply how
far its left node has passed its right one. Spare nodes between the slots lie at NaN, and so touch
nothing. A slot is written whole when it takes a run, so it remembers nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import Pointer, inlined, pointer
from floe_env.runtime.compiler.lanes import WIDTH, load, multiply_add, store
from surrogates.engines.line.impulse_table import CONTACTS

# A plan is a record of eight contacts, and then what the tables say of them.
STEP_KICK, JUMP_KICK, JUMP_SHIFT, JUMP_STEPS, PLAN = range(CONTACTS, CONTACTS + 5 * WIDTH, WIDTH)

# One run's events wait on each other, so the processor is given many runs' at once: as many as
# stay in its second-level cache.
_NODES = 4096


class Slots(NamedTuple):
    """Rows with a value for each node, which may describe the edge to its right, and lists.

    Attributes:
        origin, velocity: A node in free flight is at origin + velocity·step·dt.
        share: The part of an edge's kick that goes to its left node.
        offset: How far each node of a run has been moved left.
        since: The step from which the node is on its line. Until then it is busy with a jump.
            After a solver step of its own, it is that step plus a half.
        note: After a solver step, the node's change of velocity. After a jump, the depth at its
            start for the left node, and the closing speed for the right one.
        touch, minima: See ``agenda``.
        events: A list of keys. Their slots are in ``homes``, and their edges in ``edges``.
        plans: One for each eight events.
        sparse, crowded: Lists of slots. A slot goes by its first node.
        stride: The distance between slots.
    """

    origin: Pointer
    velocity: Pointer
    share: Pointer
    offset: Pointer
    kind: Pointer
    since: Pointer
    note: Pointer
    touch: Pointer
    minima: Pointer
    events: Pointer
    plans: Pointer
    homes: Pointer
    edges: Pointer
    sparse: Pointer
    crowded: Pointer
    stride: int
    floes: int


_ORIGIN, _VELOCITY, _SHARE, _OFFSET, _DOUBLES = range(5)
_KIND, _SINCE, _NOTE, _TOUCH, _MINIMA, _EVENTS, _PLANS = range(7)
_SINGLES, _LISTS = _PLANS + PLAN // WIDTH, 4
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
    """The last arguments of ``advance_runs``, for edges of this reach and kind."""
    floes = len(masses)
    count, stride = count_slots(floes), _stride(floes)
    # An odd number of cache lines keeps the rows out of each other's sets.
    width = (count * stride // _LEAD + 5 | 1) * _LEAD
    doubles = _aligned_rows(_DOUBLES, width, np.float64)
    singles = _aligned_rows(_SINGLES, width, np.float32)
    doubles[_ORIGIN], singles[[_TOUCH, _MINIMA]] = np.nan, np.inf
    doubles[_OFFSET, _LEAD + 1 : _LEAD + floes + 2] = np.cumsum(reach)
    mobility = np.pad(1 / masses, 1)
    share = mobility[:-1] / (mobility[:-1] + mobility[1:])
    for row, values in (doubles[_SHARE], share), (singles[_KIND], kind):
        row[_LEAD : _LEAD + count * stride].reshape(count, stride)[:, : floes + 1] = values
    lists = _aligned_rows(_LISTS, width, np.int32)
    return np.zeros(2), np.zeros(CONTACTS, np.float32), doubles, singles, lists, count, stride


@inlined
def slots_in(
    doubles: Array, singles: NDArray[np.float32], lists: NDArray[np.int32], stride: int, floes: int
) -> Slots:
    width = lists.shape[1]
    double, single = pointer(doubles, _LEAD), pointer(singles, _LEAD)
    return Slots(
        pointer(double, _ORIGIN * width),
        pointer(double, _VELOCITY * width),
        pointer(double, _SHARE * width),
        pointer(double, _OFFSET * width),
        pointer(single, _KIND * width),
        pointer(single, _SINCE * width),
        pointer(single, _NOTE * width),
        pointer(single, _TOUCH * width),
        pointer(single, _MINIMA * width),
        pointer(single, _EVENTS * width),
        pointer(single, _PLANS * width),
        pointer(lists, 0),
        pointer(lists, width),
        pointer(lists, 2 * width),
        pointer(lists, 3 * width),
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
