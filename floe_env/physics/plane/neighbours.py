"""Which floes are near each other, from a grid of cells (cell lists).

A list of pairs is (pairs, 2), the lower index first, in ascending order. That order does not
depend on the grid or the margin, so neither does any sum over the list. ``domain`` numbers the
boundaries. A floe near the coast is listed with all four of its sides.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.physics.plane.domain import (
    WALLS,
    Domain,
    coast_separations,
    nearest_image,
    towards_wall,
    wrapped,
)
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import (
    ahead,
    as_index,
    borrowing,
    expect,
    inlined,
    kernel,
    out_of_line,
    separate,
)

Pairs = Annotated[NDArray[np.uint32], np.uint32, 2]

# Disks that do not overlap have at most three contacts each, so only a pile-up comes near this.
MAX_PAIRS = 50_000_000
_TOO_MANY = (
    f"More than {MAX_PAIRS:,} pairs of floes are neighbours, so floes lie on top of each other. "
    "Check the start, or use a smaller dt."
)
_CELLS_PER_FLOE = 4
# Up to so many floes, trying every pair is quicker than a grid.
_FEW_FLOES = 48
# Room that nearly always holds a list.
_PAIRS_PER_FLOE = 8


class Cells(NamedTuple):
    """The floes sorted by cell, row after row. Floes that are not finite are left out.

    Attributes:
        starts: (rows·columns + 1,) the first slot of each cell.
        floe: (slots,) which floe is in each slot.
        disks: (slots, 3) its x and y, wrapped into a periodic box, and its radius.
    """

    columns: int
    rows: int
    equal_radii: bool
    starts: NDArray[np.uint32]
    floe: NDArray[np.uint32]
    disks: Array


@borrowing
def mean_of(values: Array) -> float:
    """NumPy's own functions are slow to compile, so this and the next are plain loops."""
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    return total / len(values)


@kernel
def lengthened(table: NDArray[Any], more: int) -> NDArray[Any]:
    """A copy of a table, with so many unset rows at its end."""
    out_of_line()
    longer = np.empty((len(table) + more, table.shape[1]), table.dtype)
    for row in range(len(table)):
        for column in range(table.shape[1]):
            longer[row, column] = table[row, column]
    return longer


@inlined
def _cell(coordinate: float, count: int) -> int:
    return int(min(max(coordinate, 0.0), count - 1.0))


@inlined
def _span(centre: float, reach: float, count: int, periodic: bool) -> tuple[int, int]:
    """The first and last cell in reach. In a periodic box the last may be past the end."""
    if not periodic:
        return _cell(centre - reach, count), _cell(centre + reach, count)
    if not (2 * reach + 2 < count and 0 <= centre <= count):
        return 0, count - 1
    low, high = int(np.floor(centre - reach)), int(centre + reach)
    return (low + count, high + count) if low < 0 else (low, high)


@kernel
def sort_into_cells(position: Array, radius: Array, domain: Domain, margin: float) -> Cells:
    out_of_line()
    n = len(radius)
    most = _CELLS_PER_FLOE * n
    size = max(2 * mean_of(radius) + margin, np.sqrt(domain.length * domain.width / most))
    columns, rows = (
        _cell(domain.length / size - 1, most) + 1,
        _cell(domain.width / size - 1, most) + 1,
    )
    per_x, per_y = columns / domain.length, rows / domain.width
    lost = rows * columns
    home = np.empty(n, np.uint32)
    starts = np.zeros(lost + 3, np.uint32)
    equal_radii = True
    for i in range(n):
        x, y = wrapped(position[i, 0], position[i, 1], domain)
        finite = np.isfinite(x + y)
        column, row = (x - domain.left) * per_x, (y - domain.bottom) * per_y
        home[i] = _cell(row, rows) * columns + _cell(column, columns) if finite else lost
        starts[home[i] + 2] += 1
        equal_radii &= radius[i] == radius[0]
    for cell in range(lost + 2):
        starts[cell + 1] += starts[cell]
    floe, disks = np.empty(n, np.uint32), np.empty((n, 3))
    for i in range(n):
        slot = starts[home[i] + 1]
        starts[home[i] + 1] += 1
        floe[slot] = i
        disks[slot, 0], disks[slot, 1] = wrapped(position[i, 0], position[i, 1], domain)
        disks[slot, 2] = radius[i]
    found = starts[lost]
    return Cells(columns, rows, equal_radii, starts[: lost + 1], floe[:found], disks[:found])


@kernel
def search_cells(
    cells: Cells, domain: Domain, margin: float, floes: int, first: int, last: int
) -> Pairs:
    """In no order, the pairs with a gap under ``margin`` whose larger floe is in these slots."""
    out_of_line()
    pairs = np.empty((4 * (last - first) + 64, 2), np.uint32)
    count = as_index(0)
    while True:
        first, count = _fill(cells, domain, margin, floes, first, last, pairs, count)
        if first == last:
            return pairs[:count]
        if count > MAX_PAIRS:
            raise FloeError(_TOO_MANY)
        pairs = lengthened(pairs, len(pairs))


@kernel
def _fill(
    cells: Cells,
    domain: Domain,
    margin: float,
    floes: int,
    first: int,
    last: int,
    pairs: Pairs,
    at: int,
) -> tuple[int, int]:
    """Search until ``pairs`` is full. Returns the first slot not done and the pairs before it."""
    columns, rows, equal_radii, starts, floe, disks = cells
    per_x, per_y = columns / domain.length, rows / domain.width
    for slot in range(first, last):
        x, y, radius, count = disks[slot, 0], disks[slot, 1], disks[slot, 2], np.uint64(at)
        # Looking only for smaller floes keeps the search short when sizes differ widely.
        reach = 2 * radius + margin
        across, up = x - domain.left, y - domain.bottom
        left, right = _span(across * per_x, reach * per_x, columns, domain.periodic)
        bottom, top = _span(up * per_y, reach * per_y, rows, domain.periodic)
        inside = min(across, domain.length - across, up, domain.width - up)
        for row in range(bottom, top + 1):
            base = (row - rows if row >= rows else row) * columns
            for lap in range(1 + (right >= columns)):
                low = starts[base + (0 if lap else min(left, columns))]
                high = starts[base + min(right + 1 - lap * columns, columns)]
                if equal_radii:
                    low = max(low, np.uint32(slot + 1))
                if np.int64(count) + np.int64(high) - np.int64(low) > len(pairs):
                    return slot, at
                for other in range(low, high):
                    dx, dy = disks[other, 0] - x, disks[other, 1] - y
                    if inside < reach:
                        dx, dy = nearest_image(dx, dy, domain)
                    size = disks[other, 2]
                    smaller = (size < radius) | ((size == radius) & (other > slot))
                    pairs[count, 0], pairs[count, 1] = floe[slot], floe[other]
                    near = dx * dx + dy * dy < (radius + size + margin) * (radius + size + margin)
                    count += np.uint64(smaller & near)
        if domain.walled and inside < radius + margin:
            if np.int64(count) + 4 > len(pairs):
                return slot, at
            for side in range(4):
                pairs[count, 0], pairs[count, 1] = floe[slot], floes + side
                count += np.uint64(towards_wall(x, y, side, domain)[2] < radius + margin)
        at = as_index(count)
    return last, at


@kernel
def put_in_order(found: Pairs, floes: int, pairs: Pairs) -> None:
    """A counting sort by the lower index, then an insertion sort of each floe's few partners."""
    out_of_line()
    starts = np.zeros(floes + 1, np.uint32)
    for pair in range(len(found)):
        starts[min(found[pair, 0], found[pair, 1]) + 1] += 1
    for floe in range(floes):
        starts[floe + 1] += starts[floe]
    for pair in range(len(found)):
        low, high = min(found[pair, 0], found[pair, 1]), max(found[pair, 0], found[pair, 1])
        pairs[starts[low], 0], pairs[starts[low], 1] = low, high
        starts[low] += 1
    for pair in range(1, len(found)):
        at = pair
        while at and (pairs[at - 1, 0] == pairs[at, 0]) & (pairs[at - 1, 1] > pairs[at, 1]):
            pairs[at - 1, 1], pairs[at, 1] = pairs[at, 1], pairs[at - 1, 1]
            at -= 1


@kernel
def with_coast(
    found: Pairs, position: Array, radius: Array, domain: Domain, margin: float
) -> Pairs:
    """``found``, and the floes that are within ``margin`` of the land or on it."""
    out_of_line()
    if not len(domain.coast):
        return found
    pairs = lengthened(found, WALLS * len(radius))
    return pairs[: _add_coast(pairs, len(found), position, radius, domain, margin)]


@separate
def _add_coast(
    pairs: Pairs, count: int, position: Array, radius: Array, domain: Domain, margin: float
) -> int:
    floes, sides = len(radius), np.empty((WALLS, 3))
    for i in range(floes):
        if coast_separations(position, domain, i, radius[i], 0.0, sides) < margin:
            for side in range(WALLS):
                pairs[count, 0], pairs[count, 1] = i, floes + WALLS + side
                count += 1
    return count


def expect_search(floes: int, domain: Domain) -> None:
    """Have the search compiled that ``near_pairs`` will use."""
    expect(_try_all if floes <= _FEW_FLOES and not len(domain.coast) else _search_grid)


@ahead
def near_pairs(position: Array, radius: Array, domain: Domain, margin: float) -> Pairs:
    """Every pair of floes, or of a floe and a boundary, whose gap may be under ``margin``."""
    floes = len(radius)
    if floes <= _FEW_FLOES and not len(domain.coast):
        pairs = np.empty((floes * (floes // 2 + WALLS) + 1, 2), np.uint32)
        return pairs[: _try_all(position, radius, domain, margin, pairs)]
    count = _PAIRS_PER_FLOE * floes
    while True:
        pairs = np.empty((count, 2), np.uint32)
        count = _search_grid(position, radius, domain, margin, pairs)
        if count <= len(pairs):
            return pairs[:count]


@separate
def _try_all(position: Array, radius: Array, domain: Domain, margin: float, pairs: Pairs) -> int:
    floes, count = len(radius), np.uint64(0)
    for i in range(floes):
        x, y, own = position[i, 0], position[i, 1], radius[i]
        for j in range(np.uint64(i + 1), np.uint64(floes)):
            dx, dy = nearest_image(position[j, 0] - x, position[j, 1] - y, domain)
            pairs[count, 0], pairs[count, 1], reach = i, j, own + radius[j] + margin
            count += np.uint64(dx * dx + dy * dy < reach * reach)
        for side in range(WALLS if domain.walled and np.isfinite(x + y) else 0):
            pairs[count, 0], pairs[count, 1] = i, floes + side
            count += np.uint64(towards_wall(x, y, side, domain)[2] < own + margin)
    return as_index(count)


@separate
def _search_grid(
    position: Array, radius: Array, domain: Domain, margin: float, pairs: Pairs
) -> int:
    """Returns how many there are, and lists them only if they fit."""
    cells = sort_into_cells(position, radius, domain, margin)
    found = search_cells(cells, domain, margin, len(radius), as_index(0), len(cells.floe))
    found = with_coast(found, position, radius, domain, margin)
    if len(found) <= len(pairs):
        put_in_order(found, len(radius), pairs)
    return len(found)


@borrowing
def circles_meet(
    domain: Domain, bound: Array, position: Array, i: int, j: int, margin: float
) -> bool:
    """It is true of a boundary, and false of a floe that has gone."""
    other = i if j >= len(bound) else j
    dx, dy = position[other, 0] - position[i, 0], position[other, 1] - position[i, 1]
    (dx, dy), reach = nearest_image(dx, dy, domain), bound[i] + bound[other] + margin
    return dx * dx + dy * dy < reach * reach


@borrowing
def keep_near(
    domain: Domain, bound: Array, position: Array, pairs: Pairs, margin: float, kept: Pairs
) -> int:
    """Copy the pairs whose gap may be under a narrower ``margin``, and count them."""
    count = np.uint64(0)
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        kept[count, 0], kept[count, 1] = i, j
        count += np.uint64(circles_meet(domain, bound, position, i, j, margin))
    return as_index(count)


@borrowing
def note_anchor(position: Array, anchor: Array) -> None:
    for i in range(len(position)):
        anchor[i, 0], anchor[i, 1] = position[i, 0], position[i, 1]


@borrowing
def strayed(position: Array, anchor: Array, margin: float) -> bool:
    """Whether a list made at ``anchor`` with this margin may now miss a contact."""
    # Just under half, so that rounding cannot hide a contact.
    allowed = 0.499 * margin * (0.499 * margin)
    count = 0
    for i in range(len(position)):
        dx, dy = position[i, 0] - anchor[i, 0], position[i, 1] - anchor[i, 1]
        count += dx * dx + dy * dy > allowed
    return count > 0


@kernel
def coast_overlaps(position: Array, radius: Array, domain: Domain) -> Array:
    """How much smaller each disk would have to be to clear the land."""
    depth, sides = np.empty(len(radius)), np.empty((WALLS, 3))
    for i in range(len(radius)):
        # A hair more, so that rounding leaves no force.
        depth[i] = 1e-9 * radius[i] - coast_separations(position, domain, i, radius[i], 0.0, sides)
    return depth
