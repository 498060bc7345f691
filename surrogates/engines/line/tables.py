"""The learned impulse and the outcome of a collision, tabulated as a run needs them.

Depth is the overlap plus the contact range, so a contact is wherever it is positive. A kick is the
change of closing speed in one step. With depth d and closing speed u as shares of the most trained
on, a contact has the size s = d + |u| and the direction u/s, and one table holds the kick over s.
Sizes are spaced like floating-point numbers, evenly within each octave. So slow collisions are as
accurate as fast ones.

The other table holds the rest of a two-floe collision. From any moment of its contact, a lone pair
leaves on a straight line. Against the line that it is on at that moment, this has its closing speed
changed by a kick and its depth by a shift. The table holds the two over s. Each cell is tried at
its centre against stepping. One that misses, or whose floes stick, is never jumped.

An entry is NaN until its first use and a fixed function of its index after it, so threads share a
table without locks and no result depends on what ran before.
"""

import math
from typing import NamedTuple

from numpy import float64

from floe_env.runtime.compiler.jit import (
    Pointer,
    as_index,
    inlined,
    kernel,
    out_of_line,
    pointer,
    separate,
)
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    Lanes,
    as_float32,
    as_float64,
    as_int32,
    count_true,
    floor,
    gather,
    gather_fours,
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

_OCTAVES = 18
# The rows in each octave of size, and the columns of direction.
_KICK_ROWS, _KICK_COLUMNS = 32.0, 256.0
_KICK_ROW = int(_KICK_COLUMNS) + 1
KICK_ENTRIES = (_OCTAVES * int(_KICK_ROWS) + 1) * _KICK_ROW
_BELOW_ONE = 1.0 - 2.0**-23

# The fields of a record of eight contacts. ``TABLE`` is −1 for one that no table holds. ``DOWN`` is
# the size in octaves from the first row, and ``ALONG`` is the direction, from 0 to 1.
KIND, DEPTH, CLOSING, TABLE, SIZE, DOWN, ALONG, CONTACTS = range(0, 8 * WIDTH, WIDTH)


class TabulatedLaw(NamedTuple):
    """All that a kernel needs to know of the learned law.

    Attributes:
        kicks: ``KICK_ENTRIES`` values for each of the first ``tables`` kinds of edge.
        jumps: ``JUMP_ENTRIES`` values for each.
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
    store(contacts, DOWN, min(max(octaves(size) + (_OCTAVES - 1), 0.0), _OCTAVES * _BELOW_ONE))
    along = multiply_add(fast / (size + 1e-37), 0.5, 0.5)
    store(contacts, ALONG, min(max(along, 0.0), _BELOW_ONE))


@inlined
def _cell_of(contacts: Pointer, rows: float, columns: float) -> tuple[Lanes, Lanes, Lanes]:
    """The cell in a table of so many rows an octave, and how far down and along it they lie."""
    down, along = load(contacts, DOWN) * rows, load(contacts, ALONG) * columns
    row, column = floor(down), floor(along)
    return as_int32(multiply_add(row, columns + 1.0, column)), down - row, along - column


@inlined
def _contact_at(law: TabulatedLaw, down: Lanes, along: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The size, depth and closing speed at a place in the tables, in float64."""
    octave = floor(down)
    size = (down - octave + 1.0) * 2.0 ** (1 - _OCTAVES)
    for passed in range(_OCTAVES):
        size = where(octave > passed, size * 2.0, size)
    direction = along * 2.0 - 1.0
    # The end columns hold the limit from inside the contact, which need not be zero.
    depth = size * max(1.0 - abs(direction), 1e-9) / law.depth_scale
    return size, depth, size * direction / law.closing_scale


@inlined
def _cell_corners() -> tuple[Lanes, Lanes]:
    """How far down and along a cell its four corners lie, and then its centre four times."""
    lane = lane_numbers()
    down = floor(lane * 0.5)
    return where(lane < 4.0, down, 0.5), where(lane < 4.0, lane - down * 2.0, 0.5)


@inlined
def _bilinear(
    first: Lanes, second: Lanes, third: Lanes, fourth: Lanes, down: Lanes, along: Lanes
) -> Lanes:
    upper = multiply_add(along, second - first, first)
    return multiply_add(down, multiply_add(along, fourth - third, third) - upper, upper)


@inlined
def kicks(law: TabulatedLaw, contacts: Pointer) -> Lanes:
    """The change of closing speed in one step, which is 0 where the depth is not positive."""
    found = _read_kicks(law, contacts)[1]
    if count_true((load(contacts, TABLE) >= 0.0) & (found == found)) < WIDTH:
        found = _filled_kicks(law, contacts)
    return where(load(contacts, DEPTH) > 0.0, found, 0.0)


@inlined
def _read_kicks(law: TabulatedLaw, contacts: Pointer) -> tuple[Lanes, Lanes]:
    """The first corner of each contact's cell, and the kick."""
    cell, down, along = _cell_of(contacts, _KICK_ROWS, _KICK_COLUMNS)
    corner = as_int32(max(load(contacts, TABLE), 0.0)) * KICK_ENTRIES + cell
    places = listed(corner)
    first, second = gather_pairs(law.kicks, places)
    third, fourth = gather_pairs(pointer(law.kicks, _KICK_ROW), places)
    return corner, _bilinear(first, second, third, fourth, down, along) * load(contacts, SIZE)


@kernel
def _filled_kicks(law: TabulatedLaw, contacts: Pointer) -> Lanes:
    """The kicks, after filling the cells that they need, or from the network if they have none."""
    out_of_line()
    kind, depth, closing = load(contacts, KIND), load(contacts, DEPTH), load(contacts, CLOSING)
    tabulated = load(contacts, TABLE) >= 0.0
    corner, found = _read_kicks(law, contacts)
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
            _fill_kicks(law, as_index(corner[lane]))
    return where(tabulated, _read_kicks(law, contacts)[1], found)


@separate
def _kick(law: TabulatedLaw, kind: int, depth: float, closing: float) -> float:
    edge = pointer(law.kinds, kind * EDGE_FEATURES)
    return -impulse(law.network, edge, depth - law.contact_range, closing) / edge[0]


@kernel
def _fill_kicks(law: TabulatedLaw, corner: int) -> None:
    kind, row, column = (
        corner // KICK_ENTRIES,
        corner % KICK_ENTRIES // _KICK_ROW,
        corner % _KICK_ROW,
    )
    down, along = _cell_corners()
    size, depth, closing = _contact_at(
        law, (down + row) / _KICK_ROWS, (along + column) / _KICK_COLUMNS
    )
    for lane in range(4):
        entry = corner + (lane >> 1) * _KICK_ROW + (lane & 1)
        if math.isnan(law.kicks[entry]):
            law.kicks[entry] = _kick(law, kind, depth[lane], closing[lane]) / size[lane]


_JUMP_ROWS, _JUMP_COLUMNS = 8.0, 512.0
_JUMP_ROW = int(_JUMP_COLUMNS) + 1
_CORNERS = (_OCTAVES * int(_JUMP_ROWS) + 1) * _JUMP_ROW
# A kick and a shift for each corner, and then the steps that each cell's contacts may last.
JUMP_ENTRIES = 3 * _CORNERS

_TOLERANCE = 1e-4
_LONGEST = 4096
# A jump is checked against its neighbours only at its end, which is enough if the floes repel.
_MOST_PULL = 0.25


@inlined
def jumps(law: TabulatedLaw, contacts: Pointer) -> tuple[Lanes, Lanes, Lanes]:
    """The kick, the shift and the steps left in contact, which are infinite for no jump."""
    _, kick, shift, steps = _read_jumps(law, contacts)
    if count_true(steps == steps) < WIDTH:
        return filled_jumps(law, contacts)
    return kick, shift, steps


@inlined
def _read_jumps(law: TabulatedLaw, contacts: Pointer) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Each contact's cell, and what the table says there. The steps are NaN until it is filled."""
    cell, down, along = _cell_of(contacts, _JUMP_ROWS, _JUMP_COLUMNS)
    table, size = load(contacts, TABLE), load(contacts, SIZE)
    place = as_int32(max(table, 0.0)) * JUMP_ENTRIES + cell
    corners, cells = listed(place + cell), listed(place)
    upper = gather_fours(law.jumps, corners)
    lower = gather_fours(pointer(law.jumps, 2 * _JUMP_ROW), corners)
    kick = _bilinear(upper[0], upper[2], lower[0], lower[2], down, along)
    shift = _bilinear(upper[1], upper[3], lower[1], lower[3], down, along)
    # Another thread may be halfway through filling the cell.
    steps = multiply_add(kick + shift, 0.0, gather(pointer(law.jumps, 2 * _CORNERS), cells))
    return cell, kick * size, shift * size, where(table >= 0.0, steps, math.inf)


@kernel
def filled_jumps(law: TabulatedLaw, contacts: Pointer) -> tuple[Lanes, Lanes, Lanes]:
    """``jumps``, after filling the cells that they need."""
    out_of_line()
    cell, _, _, steps = _read_jumps(law, contacts)
    left = ~(steps == steps)
    for lane in range(WIDTH):
        if left[lane]:
            _fill_jumps(law, int(contacts[TABLE + lane]), as_index(cell[lane]))
            same = (load(contacts, TABLE) == contacts[TABLE + lane]) & (
                as_float32(cell) == cell[lane]
            )
            left = left & ~same
    _, kick, shift, steps = _read_jumps(law, contacts)
    return kick, shift, steps


@kernel
def step_pairs(law: TabulatedLaw, kind: int, depth: Lanes, closing: Lanes) -> tuple[Lanes, Lanes]:
    """The depth and closing speed of lone pairs one step later, in float64."""
    out_of_line()
    locate(law, law.spare, as_float32(kind), as_float32(depth), as_float32(closing))
    closing = closing + as_float64(kicks(law, law.spare))
    return multiply_add(closing, law.dt, depth), closing


@inlined
def _collide(
    law: TabulatedLaw, kind: int, depth: Lanes, closing: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """``jumps`` by stepping."""
    first_depth, first_closing = depth, closing
    steps = pull = as_float64(0.0)
    for _ in range(_LONGEST):
        touching = depth > 0.0
        if count_true(touching) == 0:
            break
        next_depth, next_closing = step_pairs(law, kind, depth, closing)
        pull = pull + max(next_closing - closing, 0.0)
        depth, closing = where(touching, next_depth, depth), next_closing
        steps = steps + where(touching, 1.0, 0.0)
    parted = (depth <= 0.0) & (pull <= max(first_closing, -closing) * _MOST_PULL)
    shift = depth - first_depth - closing * steps * law.dt
    kick = closing - first_closing
    return where(parted, kick, 0.0), where(parted, shift, 0.0), where(parted, steps, math.inf)


@separate
def _fill_jumps(law: TabulatedLaw, table: int, cell: int) -> None:
    down, along = _cell_corners()
    down, along = (
        (down + cell // _JUMP_ROW) / _JUMP_ROWS,
        (along + cell % _JUMP_ROW) / _JUMP_COLUMNS,
    )
    size, depth, closing = _contact_at(law, down, along)
    # Filling is no state of the user's, so it leaves the range warning as it was.
    deepest, fastest = law.extremes[0], law.extremes[1]
    kick, shift, steps = _collide(law, table, depth, closing)
    law.extremes[0], law.extremes[1] = deepest, fastest

    own = pointer(law.jumps, table * JUMP_ENTRIES)
    kick, shift, longest = kick / size, shift / size, steps[4]
    kick_miss, shift_miss = kick[4], shift[4]
    for corner in range(4):
        entry = 2 * (cell + (corner >> 1) * _JUMP_ROW + (corner & 1))
        own[entry], own[entry + 1] = kick[corner], shift[corner]
        kick_miss, shift_miss = kick_miss - kick[corner] / 4, shift_miss - shift[corner] / 4
        longest = steps[corner] if steps[corner] > longest else longest
    # The bound is a share of the rebound speed, which is small where damping is strong.
    bound = -_TOLERANCE * (closing[4] / size[4] + kick[4])
    sound = abs(kick_miss) <= bound and abs(shift_miss) <= bound * longest * law.dt
    own[2 * _CORNERS + cell] = longest if sound else math.inf
