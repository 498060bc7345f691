"""The outcome of the rest of a two-floe collision, tabulated from the learned impulse.

From any moment of its contact, a lone pair leaves on a straight line. Against the line that it is
on at that moment, this has its closing speed changed by a kick and its depth by a shift. The table
holds the two over the contact's size, with the coordinates of the impulse table, and is filled on
demand like it. Each cell is tried at its centre against stepping. One that misses, or whose floes
stick, is never jumped.
"""

import math

from floe_env.runtime.compiler.jit import Pointer, as_index, inlined, kernel, out_of_line, pointer
from floe_env.runtime.compiler.lanes import (
    WIDTH,
    Lanes,
    as_float32,
    as_float64,
    as_int32,
    count_true,
    gather,
    gather_fours,
    listed,
    load,
    multiply_add,
    where,
)
from surrogates.engines.line.impulse_table import (
    OCTAVES,
    SIZE,
    TABLE,
    TabulatedLaw,
    bilinear,
    cell_corners,
    cell_of,
    contact_at,
    kicks,
    locate,
)

_ROWS_PER_OCTAVE, _DIRECTIONS = 8.0, 512.0
_ROW = int(_DIRECTIONS) + 1
_CORNERS = (OCTAVES * int(_ROWS_PER_OCTAVE) + 1) * _ROW
# A kick and a shift for each corner, and then the steps that each cell's contacts may last.
ENTRIES = 3 * _CORNERS

_TOLERANCE = 1e-4
_LONGEST = 4096
# A jump is checked against its neighbours only at its end, which is enough if the floes repel.
_MOST_PULL = 0.25


@inlined
def jumps(law: TabulatedLaw, contacts: Pointer) -> tuple[Lanes, Lanes, Lanes]:
    """The kick, the shift and the steps left in contact, which are infinite for no jump."""
    _, kick, shift, steps = _read(law, contacts)
    if count_true(steps == steps) < WIDTH:
        return mended_jumps(law, contacts)
    return kick, shift, steps


@inlined
def _read(law: TabulatedLaw, contacts: Pointer) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Each contact's cell, and what the table says there. The steps are NaN until it is filled."""
    cell, down, along = cell_of(contacts, _ROWS_PER_OCTAVE, _DIRECTIONS)
    table, size = load(contacts, TABLE), load(contacts, SIZE)
    place = as_int32(max(table, 0.0)) * ENTRIES + cell
    corners, cells = listed(place + cell), listed(place)
    upper = gather_fours(law.jumps, corners)
    lower = gather_fours(pointer(law.jumps, 2 * _ROW), corners)
    kick = bilinear(upper[0], upper[2], lower[0], lower[2], down, along)
    shift = bilinear(upper[1], upper[3], lower[1], lower[3], down, along)
    # Another thread may be halfway through filling the cell.
    steps = multiply_add(kick + shift, 0.0, gather(pointer(law.jumps, 2 * _CORNERS), cells))
    return cell, kick * size, shift * size, where(table >= 0.0, steps, math.inf)


@kernel
def mended_jumps(law: TabulatedLaw, contacts: Pointer) -> tuple[Lanes, Lanes, Lanes]:
    """``jumps``, after filling the cells that they need."""
    out_of_line()
    cell, _, _, steps = _read(law, contacts)
    left = ~(steps == steps)
    for lane in range(WIDTH):
        if left[lane]:
            _fill(law, int(contacts[TABLE + lane]), as_index(cell[lane]))
            same = (load(contacts, TABLE) == contacts[TABLE + lane]) & (
                as_float32(cell) == cell[lane]
            )
            left = left & ~same
    _, kick, shift, steps = _read(law, contacts)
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


@kernel
def _fill(law: TabulatedLaw, table: int, cell: int) -> None:
    out_of_line()
    down, along = cell_corners()
    down, along = (down + cell // _ROW) / _ROWS_PER_OCTAVE, (along + cell % _ROW) / _DIRECTIONS
    size, depth, closing = contact_at(law, down, along)
    # Filling is no state of the user's, so it leaves the range warning as it was.
    deepest, fastest = law.extremes[0], law.extremes[1]
    kick, shift, steps = _collide(law, table, depth, closing)
    law.extremes[0], law.extremes[1] = deepest, fastest

    own = pointer(law.jumps, table * ENTRIES)
    kick, shift, longest = kick / size, shift / size, steps[4]
    kick_miss, shift_miss = kick[4], shift[4]
    for corner in range(4):
        entry = 2 * (cell + (corner >> 1) * _ROW + (corner & 1))
        own[entry], own[entry + 1] = kick[corner], shift[corner]
        kick_miss, shift_miss = kick_miss - kick[corner] / 4, shift_miss - shift[corner] / 4
        longest = steps[corner] if steps[corner] > longest else longest
    # The bound is a share of the rebound speed, which is small where damping is strong.
    bound = -_TOLERANCE * (closing[4] / size[4] + kick[4])
    sound = abs(kick_miss) <= bound and abs(shift_miss) <= bound * longest * law.dt
    own[2 * _CORNERS + cell] = longest if sound else math.inf
