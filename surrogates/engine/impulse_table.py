"""The learned impulse, tabulated over depth and closing speed as a run needs it.

Depth is the overlap plus the contact range, so a contact is wherever it is positive. Both axes
are spaced like floating-point numbers: evenly within each octave. That keeps slow collisions as
accurate as fast ones, and a cell's index is simply the top bits of its coordinate.

An entry is NaN until its first use and a fixed function of its index after it, so threads share
a table without locks and no result depends on what ran before.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import carray

from floe_env.kernels.jit import inlined, kernel, out_of_line
from floe_env.kernels.lanes import multiply_add, pick
from floe_env.kernels.pointers import Pointer, pointer
from surrogates.engine.law import SIZE_FEATURES, impulse

# Columns of ``Law.links``. A node's row also describes the edge to its right.
REACH, MOBILITY, LEFT_SHARE, TABLE, LINK = range(5)

_DEPTH_OCTAVES, _DEPTH_BITS = 10, 5
_CLOSING_OCTAVES, _CLOSING_BITS = 8, 3
_SIDE = (_CLOSING_OCTAVES << _CLOSING_BITS) + 1
_COLUMNS = 2 * _SIDE
ENTRIES = ((_DEPTH_OCTAVES << _DEPTH_BITS) + 1) * _COLUMNS
DEPTH_SPAN = 2.0**_DEPTH_OCTAVES - 1
CLOSING_SPAN = 2.0**_CLOSING_OCTAVES - 1
_FEATURES = SIZE_FEATURES + 1
_ONE = 1023 << 52


class Law(NamedTuple):
    """All that a kernel needs to know of the learned law and the pack.

    Attributes:
        links: ``LINK`` columns per node. ``TABLE`` is −1 on an edge that has no tables.
        impulses: ``ENTRIES`` values per table.
        jumps: See ``jump_table``.
        network: The weights, with ``network_size`` values, and ``edges`` their inputs.
        extremes: The greatest depth and speed met outside the tables, for the range warning.
        depth_scale: ``DEPTH_SPAN`` over the greatest depth in the tables.
        closing_scale: One over the greatest speed in the tables.
    """

    links: Pointer
    impulses: Pointer
    jumps: Pointer
    network: Pointer
    network_size: int
    edges: Pointer
    extremes: Pointer
    contact_range: float
    depth_scale: float
    closing_scale: float
    dt: float


@inlined
def cell_of(coordinate: float, bits: int) -> tuple[int, float]:
    """The cell of a coordinate of 1 or more, at 2^bits cells an octave, and the part past it."""
    above_one = int(np.float64(coordinate).view(np.int64)) - _ONE
    rest = 52 - bits
    return above_one >> rest, (above_one & ((1 << rest) - 1)) * (1.0 / (1 << rest))


@inlined
def corner_of(cell: int, bits: int) -> float:
    """The coordinate at which a cell starts."""
    return np.int64(_ONE + (cell << (52 - bits))).view(np.float64)


@inlined
def interpolate(
    table: Pointer, at: float, row: int, column: int, down: float, along: float
) -> float:
    """Bilinear, from a cell's first corner ``at`` and the strides to the next row and column."""
    first, second = pick(table, at, 0), pick(table, at, row)
    first = multiply_add(along, pick(table, at, column) - first, first)
    second = multiply_add(along, pick(table, at, row + column) - second, second)
    return multiply_add(down, second - first, first)


@inlined
def edge_impulse(law: Law, edge: int, depth: float, closing: float) -> float:
    """The momentum that one step passes across an edge whose depth is positive."""
    table = int(law.links[edge * LINK + TABLE])
    deep, fast = depth * law.depth_scale, abs(closing) * (law.closing_scale * CLOSING_SPAN)
    if not (table >= 0 and deep < DEPTH_SPAN - 1e-9 and fast < CLOSING_SPAN - 1e-9):
        law.extremes[0] = max(law.extremes[0], depth)
        law.extremes[1] = max(law.extremes[1], abs(closing))
        return _from_network(law, edge, depth, closing)
    row, down = cell_of(deep + 1.0, _DEPTH_BITS)
    column, along = cell_of(fast + 1.0, _CLOSING_BITS)
    side = _SIDE if closing < 0.0 else 0
    corner = pointer(law.impulses, table * ENTRIES + row * _COLUMNS + side + column)
    value = interpolate(corner, 0, _COLUMNS, 1, down, along)
    if math.isnan(value):
        _fill(law, edge, corner, row, column, -1.0 if side else 1.0)
        value = interpolate(corner, 0, _COLUMNS, 1, down, along)
    return value


@kernel
def _from_network(law: Law, edge: int, depth: float, closing: float) -> float:
    out_of_line()
    network = carray(law.network, law.network_size)
    sizes = carray(pointer(law.edges, edge * _FEATURES), _FEATURES)
    return impulse(network, sizes, depth - law.contact_range, closing)


@kernel
def _fill(law: Law, edge: int, corner: Pointer, row: int, column: int, sign: float) -> None:
    out_of_line()
    for down in range(2):
        for along in range(2):
            if math.isnan(corner[down * _COLUMNS + along]):
                # The first row holds the limit from inside the contact, which need not be zero.
                deep = max(corner_of(row + down, _DEPTH_BITS) - 1.0, 1e-6)
                fast = corner_of(column + along, _CLOSING_BITS) - 1.0
                closing = sign * fast / (law.closing_scale * CLOSING_SPAN)
                value = _from_network(law, edge, deep / law.depth_scale, closing)
                corner[down * _COLUMNS + along] = value
