"""A coastline as kernels see it, and a floe's contacts with it.

A coast is one (2n, 6) array that holds a binary tree, or no rows. Row k, from 1 to n − 1, is the
bounding box of rows 2k and 2k + 1. Each row from n on is a segment, with the land on its left: its
start, its end, and the vertex before its start. Spare rows are NaN.
"""

import numpy as np

from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import borrowing, inlined, separate, stack_array

NO_COAST = np.empty((0, 6))

_MOST_CONTACTS = 64
_ROOM = 4 * _MOST_CONTACTS
_SWEEPS = 64


def coast_of(rings: list[Array]) -> Array:
    """The tree for (vertices, 2) rings, which have the land on their left and repeat no vertex."""
    if not rings:
        return NO_COAST
    found = np.vstack([np.hstack([r, np.roll(r, -1, 0), np.roll(r, 1, 0)]) for r in rings])
    count = 1 << (len(found) - 1).bit_length()
    segments = np.pad(found, ((0, count - len(found)), (0, 0)), constant_values=np.nan)
    for level in range(count.bit_length() - 1):
        groups = segments.reshape(1 << level, -1, 6)
        middle = groups[..., :2] + groups[..., 2:4]
        longer = (np.fmax.reduce(middle, axis=1) - np.fmin.reduce(middle, axis=1)).argmax(axis=1)
        order = np.argsort(middle[np.arange(len(groups)), :, longer], axis=1, kind="stable")
        segments = np.take_along_axis(groups, order[..., None], axis=1).reshape(-1, 6)
    coast = np.vstack([np.zeros_like(segments), segments])
    ends = segments[:, :4].reshape(-1, 2, 2)
    for level in range(count.bit_length() - 1):
        points = ends.reshape(1 << level, -1, 2)
        boxes = np.hstack([np.fmin.reduce(points, axis=1), np.fmax.reduce(points, axis=1)])
        coast[1 << level : 2 << level, :4] = boxes
    return coast


@borrowing
def _square_to_box(coast: Array, node: int, x: float, y: float) -> float:
    """The square of the distance to a node's box, which is NaN for a spare one."""
    low_x, low_y, high_x, high_y = coast[node, 0], coast[node, 1], coast[node, 2], coast[node, 3]
    dx = x - high_x if x > high_x else 0.0 if x > low_x else low_x - x
    dy = y - high_y if y > high_y else 0.0 if y > low_y else low_y - y
    return dx * dx + dy * dy


@borrowing
def segments_near(coast: Array, x: float, y: float, reach: float, rows: Indices) -> int:
    """List the segments that may reach into the square of half-side ``reach``, and count them.

    ``rows`` needs room for all segments and 64 more, since the search waits at its end.
    """
    leaves, top, count = len(coast) // 2, len(rows) - 1, 0
    rows[top] = 1
    while top < len(rows):
        node, top = rows[top], top + 1
        ax, ay, bx, by = coast[node, 0], coast[node, 1], coast[node, 2], coast[node, 3]
        # A spare row is NaN, which fails each comparison.
        across = (ax < x + reach or bx < x + reach) and (ax > x - reach or bx > x - reach)
        if across and (ay < y + reach or by < y + reach) and (ay > y - reach or by > y - reach):
            if node < leaves:
                top -= 2
                rows[top], rows[top + 1] = 2 * node, 2 * node + 1
            else:
                rows[count] = node
                count += 1
    return count


@borrowing
def foot(coast: Array, row: int, x: float, y: float) -> tuple[float, float, float]:
    """The inland normal and the distance, negative on land, where the coast is locally nearest.

    The distance is infinite if that is neither along this segment nor at its start. So a joint
    belongs to one segment, and counts only where it juts towards the point.
    """
    ax, ay, bx, by = coast[row, 0], coast[row, 1], coast[row, 2], coast[row, 3]
    tx, ty, dx, dy = bx - ax, by - ay, x - ax, y - ay
    last_x, last_y = ax - coast[row, 4], ay - coast[row, 5]
    along = dx * tx + dy * ty > 0
    if not ((x - bx) * tx + (y - by) * ty < 0 if along else dx * last_x + dy * last_y >= 0):
        return 0.0, 0.0, np.inf
    length, distance = np.sqrt(tx * tx + ty * ty), np.sqrt(dx * dx + dy * dy)
    seaward = (dx * ty - dy * tx) / length
    if along or distance == 0:
        return -ty / length, tx / length, seaward
    if seaward + (dx * last_y - dy * last_x) / np.sqrt(last_x * last_x + last_y * last_y) < 0:
        distance = -distance
    return -dx / distance, -dy / distance, distance


@inlined
def _side(nx: float, ny: float) -> int:
    """Left, right, bottom or top, as for the walls."""
    return int(nx > 0) if abs(nx) >= abs(ny) else 2 + int(ny > 0)


@separate
def coast_contacts(
    coast: Array, x: float, y: float, radius: float, margin: float, sides: Array
) -> float:
    """Fill (4, 3) ``sides`` with a disk's normal and gap on each side. Returns the smallest gap.

    A side with no land within ``margin`` has an infinite gap. Overlaps that push the same way
    share the depth that they have in common, so that a bend or a rough shore is as stiff as a
    straight one. At a right angle or across a strait they are independent, as walls are.
    """
    leaves, reach, nearest, count = len(coast) // 2, radius + margin, np.inf, 1
    # A row for each overlap: its normal, its depth and its share. The nearest shore comes first.
    found, waiting, top = stack_array(_ROOM).reshape(_MOST_CONTACTS, 4), stack_array(64), 1
    waiting[0], found[0, 2] = 1, -np.inf
    for side in range(4):
        sides[side, 0], sides[side, 1], sides[side, 2] = 0.0, 0.0, np.inf
    while top:
        top -= 1
        node = int(waiting[top])
        if node < leaves:
            within = max(abs(nearest), reach)
            if _square_to_box(coast, node, x, y) <= within * within:
                left = 2 * node
                swap = _square_to_box(coast, left, x, y) < _square_to_box(coast, left + 1, x, y)
                waiting[top], waiting[top + 1] = left + swap, left + 1 - swap
                top += 2
            continue
        nx, ny, distance = foot(coast, node, x, y)
        if abs(distance) < abs(nearest):
            nearest, found[0, 0], found[0, 1], found[0, 2] = distance, nx, ny, radius - distance
        if 0 <= distance < reach:
            side, gap = _side(nx, ny), max(distance - radius, 0.0)
            if gap < sides[side, 2]:
                sides[side, 0], sides[side, 1], sides[side, 2] = nx, ny, gap
            if distance < radius and count < _MOST_CONTACTS:
                found[count, 0], found[count, 1], found[count, 2] = nx, ny, radius - distance
                count += 1
    if nearest < 0 and nearest < reach:
        # From the land, the only way is back to the nearest shore.
        count = 1
        for side in range(4):
            sides[side, 2] = np.inf
        side = _side(found[0, 0], found[0, 1])
        sides[side, 0], sides[side, 1], sides[side, 2] = found[0, 0], found[0, 1], nearest - radius
    elif found[0, 2] > 0:
        _share_out(found, count, sides)
    return nearest - radius


@borrowing
def _share_out(found: Array, count: int, sides: Array) -> None:
    """Give each overlap what is left of its depth once the others have pushed, and sum by side."""
    for k in range(count):
        found[k, 3] = 0.0
    for _ in range(_SWEEPS):
        change = 0.0
        for k in range(count):
            left = found[k, 2]
            for other in range(count):
                alike = found[k, 0] * found[other, 0] + found[k, 1] * found[other, 1]
                left -= max(alike, 0.0) * found[other, 3]
            step = max(left, -found[k, 3])
            found[k, 3] += step
            change += abs(step)
        if change < 1e-9 * found[0, 2]:
            break
    for side in range(4):
        x = y = 0.0
        for k in range(count):
            if _side(found[k, 0], found[k, 1]) == side:
                x, y = x + found[k, 3] * found[k, 0], y + found[k, 3] * found[k, 1]
        depth = np.sqrt(x * x + y * y)
        if depth > 1e-9 * found[0, 2]:
            sides[side, 0], sides[side, 1], sides[side, 2] = x / depth, y / depth, -depth
