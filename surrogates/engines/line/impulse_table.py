"""The learned impulse, tabulated as a run needs it.

Depth is the overlap plus the contact range, so a contact is wherever it is positive. A kick is the
change of closing speed in one step. With depth d and closing speed u as shares of the most trained
on, a contact has the size s = d + |u| and the direction u/s, and the table holds the kick over s.
Sizes are spaced like floating-point numbers, evenly within each octave. So slow collisions are as
accurate as fast ones.

An entry is NaN until its first use and a fixed function of its index after it, so threads share
a table without locks and no result depends on what ran before.
"""

import math
from typing import NamedTuple

from numpy import float64

from floe_env.runtime.compiler.jit import Pointer, as_index, inlined, kernel, out_of_line, pointer
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    Lanes,
    as_int32,
    count_true,
    floor,
    gather_pairs,
    lane_numbers,
    listed,
    load,
    multiply_add,
    octaves,
    store,
    where,
)
from surrogates.engines.line.law import EDGE_FEATURES, impulse

OCTAVES = 18
_ROWS_PER_OCTAVE, _DIRECTIONS = 32.0, 256.0
_ROW = int(_DIRECTIONS) + 1
ENTRIES = (OCTAVES * int(_ROWS_PER_OCTAVE) + 1) * _ROW
_BELOW_ONE = 1.0 - 2.0**-23

# The fields of a record of eight contacts. ``TABLE`` is −1 for one that no table holds. ``DOWN`` is
# the size in octaves from the first row, and ``ALONG`` is the direction, from 0 to 1.
KIND, DEPTH, CLOSING, TABLE, SIZE, DOWN, ALONG, CONTACTS = range(0, 8 * WIDTH, WIDTH)


class TabulatedLaw(NamedTuple):
    """All that a kernel needs to know of the learned law.

    Attributes:
        kicks: ``ENTRIES`` values for each of the first ``tables`` kinds of edge.
        jumps: See ``jump_table``.
        network, kinds: The weights, and their inputs for each kind of edge.
        extremes: The greatest depth and speed met outside the tables, for the range warning.
        spare: Room for one record of contacts.
        depth_scale, closing_scale: One over the greatest depth and speed in the tables.
    """

    kicks: Pointer
    jumps: Pointer
    network: Pointer
    kinds: Pointer
    extremes: Pointer
    spare: Pointer
    tables: float
    contact_range: float
    depth_scale: float
    closing_scale: float
    dt: float


@inlined
def locate(law: TabulatedLaw, contacts: Pointer, kind: Lanes, depth: Lanes, closing: Lanes) -> None:
    """Write a record of eight contacts, from float32 lanes."""
    deep, fast = max(depth * law.depth_scale, 0.0), closing * law.closing_scale
    size = deep + abs(fast)
    store(contacts, KIND, kind)
    store(contacts, DEPTH, depth)
    store(contacts, CLOSING, closing)
    store(contacts, TABLE, where((kind < law.tables) & (max(deep, abs(fast)) < 1.0), kind, -1.0))
    store(contacts, SIZE, size)
    # A smaller contact than the first row's is a scaled copy of it, as it is in the network.
    store(contacts, DOWN, min(max(octaves(size) + (OCTAVES - 1), 0.0), OCTAVES * _BELOW_ONE))
    along = multiply_add(fast / (size + 1e-37), 0.5, 0.5)
    store(contacts, ALONG, min(max(along, 0.0), _BELOW_ONE))


@inlined
def cell_of(contacts: Pointer, rows: float, columns: float) -> tuple[Lanes, Lanes, Lanes]:
    """The cell in a table of so many rows an octave, and how far down and along it they lie."""
    down, along = load(contacts, DOWN) * rows, load(contacts, ALONG) * columns
    row, column = floor(down), floor(along)
    return as_int32(multiply_add(row, columns + 1.0, column)), down - row, along - column


@inlined
def contact_at(law: TabulatedLaw, down: Lanes, along: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The size, depth and closing speed at a place in the tables, in float64."""
    octave = floor(down)
    size = (down - octave + 1.0) * 2.0 ** (1 - OCTAVES)
    for passed in range(OCTAVES):
        size = where(octave > passed, size * 2.0, size)
    direction = along * 2.0 - 1.0
    # The end columns hold the limit from inside the contact, which need not be zero.
    depth = size * max(1.0 - abs(direction), 1e-9) / law.depth_scale
    return size, depth, size * direction / law.closing_scale


@inlined
def cell_corners() -> tuple[Lanes, Lanes]:
    """How far down and along a cell its four corners lie, and then its centre four times."""
    lane = lane_numbers()
    down = floor(lane * 0.5)
    return where(lane < 4.0, down, 0.5), where(lane < 4.0, lane - down * 2.0, 0.5)


@inlined
def bilinear(
    first: Lanes, second: Lanes, third: Lanes, fourth: Lanes, down: Lanes, along: Lanes
) -> Lanes:
    upper = multiply_add(along, second - first, first)
    return multiply_add(down, multiply_add(along, fourth - third, third) - upper, upper)


@inlined
def kicks(law: TabulatedLaw, contacts: Pointer) -> Lanes:
    """The change of closing speed in one step, which is 0 where the depth is not positive."""
    found = _read(law, contacts)[1]
    if count_true((load(contacts, TABLE) >= 0.0) & (found == found)) < WIDTH:
        found = _mended(law, contacts)
    return where(load(contacts, DEPTH) > 0.0, found, 0.0)


@inlined
def _read(law: TabulatedLaw, contacts: Pointer) -> tuple[Lanes, Lanes]:
    """The first corner of each contact's cell, and the kick."""
    cell, down, along = cell_of(contacts, _ROWS_PER_OCTAVE, _DIRECTIONS)
    corner = as_int32(max(load(contacts, TABLE), 0.0)) * ENTRIES + cell
    places = listed(corner)
    first, second = gather_pairs(law.kicks, places)
    third, fourth = gather_pairs(pointer(law.kicks, _ROW), places)
    return corner, bilinear(first, second, third, fourth, down, along) * load(contacts, SIZE)


@kernel
def _mended(law: TabulatedLaw, contacts: Pointer) -> Lanes:
    """The kicks, after filling the cells that they need, or from the network if they have none."""
    out_of_line()
    kind, depth, closing = load(contacts, KIND), load(contacts, DEPTH), load(contacts, CLOSING)
    tabulated = load(contacts, TABLE) >= 0.0
    corner, found = _read(law, contacts)
    left = ~tabulated & (depth > 0.0)
    for lane in range(WIDTH):
        if left[lane]:
            deep, fast = float64(depth[lane]), float64(closing[lane])
            if deep > law.extremes[0]:
                law.extremes[0] = deep
            if abs(fast) > law.extremes[1]:
                law.extremes[1] = abs(fast)
            # Spare lanes repeat a contact.
            same = (kind == kind[lane]) & (depth == deep) & (closing == fast)
            found = where(same, _kick(law, int(kind[lane]), deep, fast), found)
            left = left & ~same
        elif tabulated[lane] and math.isnan(found[lane]):
            _fill(law, as_index(corner[lane]))
    return where(tabulated, _read(law, contacts)[1], found)


@kernel
def _kick(law: TabulatedLaw, kind: int, depth: float, closing: float) -> float:
    edge = pointer(law.kinds, kind * EDGE_FEATURES)
    return -impulse(law.network, edge, depth - law.contact_range, closing) / edge[0]


@kernel
def _fill(law: TabulatedLaw, corner: int) -> None:
    kind, row, column = corner // ENTRIES, corner % ENTRIES // _ROW, corner % _ROW
    down, along = cell_corners()
    size, depth, closing = contact_at(
        law, (down + row) / _ROWS_PER_OCTAVE, (along + column) / _DIRECTIONS
    )
    for lane in range(4):
        entry = corner + (lane >> 1) * _ROW + (lane & 1)
        if math.isnan(law.kicks[entry]):
            law.kicks[entry] = _kick(law, kind, depth[lane], closing[lane]) / size[lane]
