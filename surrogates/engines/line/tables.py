"""The learned impulse and the outcome of a collision, tabulated as a run needs them.

Depth is the overlap plus the contact range, so a contact is wherever it is positive. A kick is the
change of closing speed in one step. With depth d and closing speed u as shares of the most trained
on, a contact has the size s = d + |u| and the direction u/s, and one table holds the kick over s.
Sizes are spaced like floating-point numbers, evenly within each octave. So slow collisions are as
accurate as fast ones. A network that has learned a law in proportion to s needs only one row,
which stays in the first-level cache.

The other table holds the rest of a two-floe collision. From any moment of its contact, a lone pair
leaves on a straight line. Against the line that it is on at that moment, this has its closing speed
changed by a kick and its depth by a shift. The table holds the two over s. Each cell is tried at
its centre against stepping. One that misses, or whose floes stick, is never jumped.

An entry is NaN until its first use and a fixed function of its index after it, so threads share a
table without locks and no result depends on what ran before.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import float64
from numpy.typing import NDArray

from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import (
    Pointer,
    ahead,
    as_index,
    inlined,
    kernel,
    out_of_line,
    pointer,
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
from surrogates.engines.line.law import EDGE_FEATURES, ContactLaw, impulse

# Each kind of edge has up to 1.5 MB of tables. Rarer kinds call the network at every step.
MAX_TABLES = 128
_OCTAVES = 18
# The rows in each octave of size, and the columns of direction.
_KICK_ROWS, _KICK_COLUMNS = 32.0, 256.0
_KICK_ROW = int(_KICK_COLUMNS) + 1
_JUMP_ROWS, _JUMP_COLUMNS = 8.0, 512.0
_JUMP_ROW = int(_JUMP_COLUMNS) + 1
_BELOW_ONE = 1.0 - 2.0**-23
# One row is enough if the kick over the size varies by less than this share of its greatest value.
# That row is of contacts of this size.
_PROPORTIONAL, _TYPICAL_SIZE = 1e-5, 0.125

# The fields of a record of eight contacts. ``TABLE`` is −1 for one that no table holds. ``DOWN`` is
# the size in octaves from the first row, and ``ALONG`` is the direction, from 0 to 1.
KIND, DEPTH, CLOSING, TABLE, SIZE, DOWN, ALONG, CONTACTS = range(0, 8 * WIDTH, WIDTH)


class TabulatedLaw(NamedTuple):
    """All that a kernel needs to know of the learned law.

    Attributes:
        kicks: ``kick_corners`` values for each of the first ``tables`` kinds of edge.
        jumps: For each, a kick and a shift at its ``jump_corners``, and then the steps that each
            cell's contacts may last.
        network, kinds: The weights, and their inputs for each kind of edge.
        extremes: The greatest depth and speed met outside the tables, for the range warning.
        spare: Room for one record of contacts.
        depth_scale, closing_scale: One over the greatest depth and speed in the tables.
        octaves: Those that the rows cover, which is 0 for one row.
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
    octaves: float
    kick_corners: int
    jump_corners: int


def pack_law(
    law: ContactLaw, edges: NDArray[np.intp], dt: float
) -> tuple[NDArray[np.float32], Array]:
    """Empty tables, and the constants for ``law_in``. ``edges`` has an edge of each kind."""
    count = min(len(edges), MAX_TABLES)
    covered = 0 if all(_is_proportional(law, edge) for edge in edges[:count]) else _OCTAVES
    kick_rows, jump_rows = (max(covered * int(rows), 1) + 1 for rows in (_KICK_ROWS, _JUMP_ROWS))
    corners = kick_rows * _KICK_ROW, jump_rows * _JUMP_ROW
    scales = 1 / (law.max_overlap + law.contact_range), 1 / law.max_closing
    scalars = count, law.contact_range, *scales, dt, covered, *corners, len(law.network)
    packed = np.concatenate([scalars, law.network, law.edges[edges].ravel()])
    return _shared_tables(count * (corners[0] + 3 * corners[1]), packed.tobytes()), packed


def _is_proportional(law: ContactLaw, edge: int) -> bool:
    size = np.append(_TYPICAL_SIZE, 2.0 ** -np.arange(_OCTAVES))[:, None]
    direction = np.linspace(-0.95, 0.95, 9)
    depth = size * (1 - abs(direction)) * (law.max_overlap + law.contact_range)
    slope = law.impulses(edge, depth - law.contact_range, size * direction * law.max_closing) / size
    return bool(abs(slope - slope[0]).max() <= _PROPORTIONAL * abs(slope).max())


@lru_cache(maxsize=4)
def _shared_tables(size: int, contents: bytes) -> NDArray[np.float32]:
    """Backends share their tables where ``contents`` says that they would fill alike."""
    return np.full(size, np.nan, dtype=np.float32)


@inlined
def law_in(
    tables: NDArray[np.float32], packed: Array, extremes: Pointer, spare: Pointer
) -> TabulatedLaw:
    given = pointer(packed, 0)
    network, kick_corners = pointer(given, 9), int(given[6])
    return TabulatedLaw(
        pointer(tables, 0),
        pointer(tables, int(given[0]) * kick_corners),
        network,
        pointer(network, int(given[8])),
        extremes,
        spare,
        given[0],
        given[1],
        given[2],
        given[3],
        given[4],
        given[5],
        kick_corners,
        int(given[7]),
    )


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
    store(contacts, DOWN, min(max(octaves(size) + (_OCTAVES - 1), 0.0), law.octaves * _BELOW_ONE))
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
    if not law.octaves:
        size = as_float64(_TYPICAL_SIZE)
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
def _between(first: Lanes, second: Lanes, share: Lanes) -> Lanes:
    return multiply_add(share, second - first, first)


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
    corner = as_int32(max(load(contacts, TABLE), 0.0)) * law.kick_corners + cell
    places = listed(corner)
    first, second = gather_pairs(law.kicks, places)
    kick = _between(first, second, along)
    if law.octaves:
        first, second = gather_pairs(pointer(law.kicks, _KICK_ROW), places)
        kick = _between(kick, _between(first, second, along), down)
    return corner, kick * load(contacts, SIZE)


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


@ahead
def _kick(law: TabulatedLaw, kind: int, depth: float, closing: float) -> float:
    edge = pointer(law.kinds, kind * EDGE_FEATURES)
    return -impulse(law.network, edge, depth - law.contact_range, closing) / edge[0]


@kernel
def _fill_kicks(law: TabulatedLaw, corner: int) -> None:
    kind, row, column = (
        corner // law.kick_corners,
        corner % law.kick_corners // _KICK_ROW,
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
    place = as_int32(max(table, 0.0)) * (3 * law.jump_corners) + cell
    corners, cells = listed(place + cell), listed(place)
    row = gather_fours(law.jumps, corners)
    kick, shift = _between(row[0], row[2], along), _between(row[1], row[3], along)
    if law.octaves:
        row = gather_fours(pointer(law.jumps, 2 * _JUMP_ROW), corners)
        kick = _between(kick, _between(row[0], row[2], along), down)
        shift = _between(shift, _between(row[1], row[3], along), down)
    # Another thread may be halfway through filling the cell.
    longest = gather(pointer(law.jumps, 2 * law.jump_corners), cells)
    steps = multiply_add(kick + shift, 0.0, longest)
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
def _step_pairs(law: TabulatedLaw, kind: int, depth: Lanes, closing: Lanes) -> tuple[Lanes, Lanes]:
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
        next_depth, next_closing = _step_pairs(law, kind, depth, closing)
        pull = pull + max(next_closing - closing, 0.0)
        depth, closing = where(touching, next_depth, depth), next_closing
        steps = steps + where(touching, 1.0, 0.0)
    parted = (depth <= 0.0) & (pull <= max(first_closing, -closing) * _MOST_PULL)
    shift = depth - first_depth - closing * steps * law.dt
    kick = closing - first_closing
    return where(parted, kick, 0.0), where(parted, shift, 0.0), where(parted, steps, math.inf)


@ahead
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

    own = pointer(law.jumps, table * 3 * law.jump_corners)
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
    own[2 * law.jump_corners + cell] = longest if sound else math.inf
