"""Where an outline meets another, a disk, a wall or a coast.

A point of contact is a convex vertex of one outline against an edge of the other, so concave
outlines and coasts need no cutting into parts. Edges are rows as in ``coast``, with the inside on
their left. A vertex is in contact with an edge in three cases:

- It is in front of the edge, within the margin, and points at it.
- It is behind the edge, and one of its own edges crosses that one. Each crossing could also be
  undone by moving an end of the other edge, and the shorter way counts. This holds equal squares
  face to face, where no vertex is inside.
- It is inside the other outline, and points at the edge that is nearest.

A deep overlap may have none of these. It then gets the deepest near miss of the last two.
"""

from typing import Any, NamedTuple

import numpy as np

from floe_env.physics.plane.bodies import Bodies, Pack
from floe_env.physics.plane.coast import foot, segments_near
from floe_env.physics.plane.contacts import Poses, Records, rest_overlap
from floe_env.physics.plane.domain import WALLS, Domain, nearest_image, towards_wall, wrapped
from floe_env.physics.plane.neighbours import Pairs
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import (
    as_index,
    borrowing,
    inlined,
    kernel,
    out_of_line,
    separate,
)

# A pair keeps so many points, those with the smallest gaps.
MOST_POINTS = 12
# A feature is the vertex's number times this, plus the edge's, plus 1. A coast's numbers follow
# those of the floes.
_EDGES = 2.0**26
# An edge's row ends with its number, its unit normal outwards and its length.
_NUMBER, _OUT_X, _OUT_Y, _LENGTH = range(6, 10)
# A point's row. The normal leads from the floe at the origin to its partner.
_X, _Y, _NX, _NY, _GAP, _FEATURE, _FORCE, _LEFT = range(8)
# A vertex points at an edge unless one of its own edges dives in at a sine above this.
_FACING = 0.5
# It may be past the edge's end by this share of the gap, since it may turn or drift in.
_OVERHANG = 0.25
# In sizes of the smaller floe: lengths that only rounding tells from zero.
_ROUNDING = 1e-7
_SHARING_STEPS = 24

# The least and the most x, and the most |y|, at which contacts can be.
Window = tuple[float, float, float]


class Scratch(NamedTuple):
    """Working room: x of each outline's vertices, rows of edges, the points, and coast rows.

    The last of the points is the one to fall back on in a deep overlap.
    """

    along: Array
    own: Array
    other: Array
    points: Array
    rows: Indices


@kernel
def new_scratch(bodies: Bodies, domain: Domain, pairs: Pairs) -> Scratch:
    most = 0
    for i in pairs.flat:
        if i < len(bodies.rings):
            most = max(most, bodies.rings[i, 1] - bodies.rings[i, 0])
    shore = len(domain.coast) // 2
    return Scratch(
        np.empty((2, most)),
        np.empty((most, 10)),
        np.empty((max(most, shore), 10)),
        np.empty((MOST_POINTS + 1, 8)),
        np.empty(shore + 64, np.intp),
    )


@borrowing
def is_shaped(bodies: Bodies, floe: int) -> bool:
    return floe < len(bodies.rings) and bodies.rings[floe, 1] > bodies.rings[floe, 0]


@borrowing
def place_outlines(
    domain: Domain,
    bodies: Bodies,
    poses: Poses,
    pair: tuple[int, int],
    margin: float,
    contacts: Records,
    scratch: Scratch,
) -> int:
    """Describe a pair's points with a gap under ``margin``, and count them. One has an outline.

    With no margin they are springs' contacts, and get their shares of the stiffness.
    """
    (position, angle, rest), (first, second), floes = poses, pair, len(bodies.bound)
    resting, paired = rest_overlap(rest, first, second, floes), second < floes
    # The same floe is at the origin however the two are numbered, which keeps every bit.
    swap = paired and (
        not is_shaped(bodies, first)
        or (is_shaped(bodies, second) and bodies.rings[second, 0] < bodies.rings[first, 0])
    )
    i, j = (second, first) if swap else (first, second)
    x, y, ux, uy, distance = position[i, 0], position[i, 1], 1.0, 0.0, 0.0
    if paired:
        dx, dy = nearest_image(position[j, 0] - x, position[j, 1] - y, domain)
        distance = np.sqrt(dx * dx + dy * dy)
        ux, uy = (dx / distance, dy / distance) if distance > 0 else (1.0, 0.0)
    elif j < floes + WALLS:
        ux, uy, distance = towards_wall(x, y, j - floes, domain)
    size = min(bodies.size[i], bodies.size[j if paired else i])

    # From here on, x leads from the floe to its partner.
    cos, sin = _turn(angle[i], ux, uy)
    _, high = _project(bodies, i, cos, sin, 0.0, scratch.along[0])
    own, other, points, count = scratch.own, scratch.other, scratch.points, as_index(0)
    tiny = _ROUNDING * size
    wide = margin + 4 * tiny
    window, n_other = (distance - wide, high + wide, np.inf), as_index(0)
    if j >= floes + WALLS:
        reach = bodies.bound[i] + wide
        window = -reach, reach, reach
        n_other = _coast_edges(domain, x, y, reach, len(bodies.vertices), scratch)
    elif is_shaped(bodies, j):
        other_cos, other_sin = _turn(angle[j], ux, uy)
        low, _ = _project(bodies, j, other_cos, other_sin, distance, scratch.along[1])
        if not low - high < margin:
            return 0
        window = low - wide, high + wide, min(bodies.bound[i], bodies.bound[j]) + wide
        n_other = _edges(bodies, j, other_cos, other_sin, scratch.along[1], window, other)
    elif paired:
        if not distance - bodies.bound[j] - high < margin:
            return 0
        window = -np.inf, np.inf, np.inf
    n_own = _edges(bodies, i, cos, sin, scratch.along[0], window, own)

    if n_other:
        points[MOST_POINTS, _GAP] = 0.0
        for sign in (-1.0, 1.0):
            tips, edges = (
                (own[:n_own], other[:n_other]) if sign < 0 else (other[:n_other], own[:n_own])
            )
            count = _tips_on_edges(tips, edges, sign, window, margin, tiny, points, count)
        last = points[MOST_POINTS]
        for k in range(count):
            last[_GAP] *= points[k, _GAP] >= -tiny
        if last[_GAP]:
            place, normal = (last[_X], last[_Y]), (last[_NX], last[_NY])
            count = _add(points, count, place, normal, last[_GAP], last[_FEATURE])
    elif paired and not is_shaped(bodies, j):
        count = _disk_on_edges(own[:n_own], distance, bodies.bound[j], margin, points)
    elif floes <= j < floes + WALLS:
        for k in range(n_own):
            gap = distance - own[k, 0]
            if gap < margin:
                place, feature = (own[k, 0] + gap / 2, own[k, 1]), own[k, _NUMBER] * _EDGES
                count = _add(points, count, place, (1.0, 0.0), gap, feature)

    kept = 0
    for k in range(count):
        points[k, _GAP] += resting
        if points[k, _GAP] < margin:
            _copy_point(points, k, kept)
            kept += 1
    for k in range(kept):
        contact, nx, ny = contacts[k], points[k, _NX], points[k, _NY]
        along = points[k, _X] * nx + points[k, _Y] * ny
        across = points[k, _Y] * nx - points[k, _X] * ny
        beyond = (along - distance * nx, across + distance * ny) if paired else (0.0, 0.0)
        if swap:
            nx, ny, along, across, beyond = -nx, -ny, -beyond[0], -beyond[1], (-along, -across)
        contact["first"], contact["second"] = first, second
        contact["nx"], contact["ny"] = nx * ux - ny * uy, nx * uy + ny * ux
        contact["first_along"], contact["first_across"] = along, across
        contact["second_along"], contact["second_across"] = beyond
        contact["gap"], contact["feature"] = points[k, _GAP], int(points[k, _FEATURE]) + 1
        contact["share"] = 1.0
        contact["mass"] = _mass(bodies, first, second, across, beyond[1])
    if margin == 0 and kept > 1:
        _share_stiffness(bodies, contacts[:kept], points, size)
    return kept


@inlined
def _turn(angle: float, ux: float, uy: float) -> tuple[float, float]:
    """The cosine and the sine of an angle, counted from the direction (ux, uy)."""
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * ux + sin * uy, sin * ux - cos * uy


@borrowing
def _project(
    bodies: Bodies, floe: int, cos: float, sin: float, shift: float, along: Array
) -> tuple[float, float]:
    """Note x of each vertex of a floe at (``shift``, 0). Returns the least and the most."""
    ring, low, high = (
        bodies.vertices[bodies.rings[floe, 0] : bodies.rings[floe, 1]],
        np.inf,
        -np.inf,
    )
    for k in range(len(ring)):
        along[k] = x = shift + cos * ring[k, 0] - sin * ring[k, 1]
        low, high = x if x < low else low, x if x > high else high
    return low, high


@borrowing
def _edges(
    bodies: Bodies, floe: int, cos: float, sin: float, along: Array, window: Window, edges: Array
) -> int:
    """Fill in the rows of a floe's edges that reach into the window, and count them."""
    out_of_line()
    start, count = bodies.rings[floe, 0], 0
    ring = bodies.vertices[start : bodies.rings[floe, 1]]
    before, here = np.uint64(len(ring) - 2), np.uint64(len(ring) - 1)
    for following in range(np.uint64(len(ring))):
        x, next_x = along[here], along[following]
        if (max(x, next_x) > window[0]) & (min(x, next_x) < window[1]):
            for column, k in ((0, here), (2, following), (4, before)):
                edges[count, column] = along[k]
                edges[count, column + 1] = sin * ring[k, 0] + cos * ring[k, 1]
            y, next_y = edges[count, 1], edges[count, 3]
            if (max(y, next_y) > -window[2]) & (min(y, next_y) < window[2]):
                _finish_edge(edges, count, start + as_index(here))
                count += 1
        before, here = here, np.uint64(following)
    return count


@borrowing
def _coast_edges(
    domain: Domain, x: float, y: float, reach: float, numbered_from: int, scratch: Scratch
) -> int:
    x, y = wrapped(x, y, domain)
    count = segments_near(domain.coast, x, y, reach, scratch.rows)
    for k in range(count):
        for column in range(6):
            scratch.other[k, column] = domain.coast[scratch.rows[k], column] - (
                y if column % 2 else x
            )
        _finish_edge(scratch.other, k, numbered_from + scratch.rows[k])
    return count


@borrowing
def _finish_edge(edges: Array, row: int, number: int) -> None:
    dx, dy = edges[row, 2] - edges[row, 0], edges[row, 3] - edges[row, 1]
    edges[row, _NUMBER], edges[row, _LENGTH] = number, np.sqrt(dx * dx + dy * dy)
    per_length = 1 / edges[row, _LENGTH]
    edges[row, _OUT_X], edges[row, _OUT_Y] = dy * per_length, -dx * per_length


@borrowing
def _bend(edges: Array, row: int) -> float:
    """Positive where an outline is convex at the start of this edge."""
    dx, dy = edges[row, 0] - edges[row, 4], edges[row, 1] - edges[row, 5]
    return dx * edges[row, _OUT_X] + dy * edges[row, _OUT_Y]


@inlined
def _within(x: float, y: float, window: Window) -> bool:
    return (window[0] <= x) & (x <= window[1]) & (abs(y) <= window[2])


@borrowing
def _points_at(tips: Array, row: int, nx: float, ny: float) -> bool:
    """Whether the vertex at the start of this row points at an edge with this outward normal."""
    dx, dy = tips[row, 4] - tips[row, 0], tips[row, 5] - tips[row, 1]
    back = min(dx * nx + dy * ny, 0.0)
    onward = tips[row, _OUT_X] * ny - tips[row, _OUT_Y] * nx
    return (onward > -_FACING) & (back * back < _FACING**2 * (dx * dx + dy * dy))


@borrowing
def _crossing(
    tips: Array, row: int, edges: Array, edge: int, gap: float, along: float, tiny: float
) -> float:
    """If an edge of this vertex crosses ``edge``, the gap of that one's end behind it. Else 0."""
    least = 0.0
    x, y, nx, ny = tips[row, 0], tips[row, 1], edges[edge, _OUT_X], edges[edge, _OUT_Y]
    for column, outwards in ((2, 1.0), (4, -1.0)):
        dx, dy = tips[row, column] - x, tips[row, column + 1] - y
        rise = dx * nx + dy * ny
        if gap + rise < -tiny or rise <= 0:
            continue
        if -tiny <= along - gap * (dy * nx - dx * ny) / rise <= edges[edge, _LENGTH] + tiny:
            one = (edges[edge, 0] - x) * dy - (edges[edge, 1] - y) * dx
            other = (edges[edge, 2] - x) * dy - (edges[edge, 3] - y) * dx
            least = min(least, min(outwards * one, outwards * other) / np.sqrt(dx * dx + dy * dy))
    return least


@borrowing
def _tips_on_edges(
    tips: Array,
    edges: Array,
    sign: float,
    window: Window,
    margin: float,
    tiny: float,
    points: Array,
    count: int,
) -> int:
    """Add the contacts of one outline's vertices. ``sign`` turns an edge's normal into theirs."""
    out_of_line()
    for row in range(len(tips)):
        x, y, vertex = tips[row, 0], tips[row, 1], tips[row, _NUMBER] * _EDGES
        if not (_within(x, y, window) and _bend(tips, row) > -tiny):
            continue
        least, nearest = np.inf, 0
        for edge in range(len(edges)):
            dx, dy = x - edges[edge, 0], y - edges[edge, 1]
            nx, ny = edges[edge, _OUT_X], edges[edge, _OUT_Y]
            gap, along = dx * nx + dy * ny, dy * nx - dx * ny
            past = along - edges[edge, _LENGTH]
            # A vertex counts with the edge that it starts, and so a little less past an end.
            square = (gap * gap + max(-along, past, 0.0) ** 2) * (1 + 1e-9 * (past > 0))
            least, nearest = (square, edge) if square < least else (least, nearest)
            over = max(-along, past) <= _OVERHANG * gap + 2 * tiny
            touches = (-tiny <= gap) & (gap < margin) & over & _points_at(tips, row, nx, ny)
            if gap < -tiny:
                other_way = _crossing(tips, row, edges, edge, gap, along, tiny)
                touches = other_way <= gap + tiny
                if not touches and other_way < min(points[MOST_POINTS, _GAP], -10 * tiny):
                    place, feature = (x, y), vertex + edges[edge, _NUMBER]
                    _add(points[MOST_POINTS:], 0, place, (sign * nx, sign * ny), other_way, feature)
            if touches:
                place, feature = (x - nx * gap / 2, y - ny * gap / 2), vertex + edges[edge, _NUMBER]
                count = _add(points, count, place, (sign * nx, sign * ny), gap, feature)
        if not tiny * tiny < least < np.inf:
            continue
        dx, dy, depth = edges[nearest, 0] - x, edges[nearest, 1] - y, np.sqrt(least)
        nx, ny = edges[nearest, _OUT_X], edges[nearest, _OUT_Y]
        inside = dx * nx + dy * ny > 0 and dx * ny - dy * nx <= edges[nearest, _LENGTH]
        if dy * nx - dx * ny > 0:
            inside, nx, ny = _bend(edges, nearest) < 0, dx / depth, dy / depth
        # Beyond the window there may be a nearer edge that is not listed.
        seen = _within(x + nx * depth, y + ny * depth, window)
        if not (inside and seen):
            continue
        place, feature = (x + nx * depth / 2, y + ny * depth / 2), vertex + edges[nearest, _NUMBER]
        if _points_at(tips, row, nx, ny):
            count = _add(points, count, place, (sign * nx, sign * ny), -depth, feature)
        elif -depth < points[MOST_POINTS, _GAP]:
            _add(points[MOST_POINTS:], 0, place, (sign * nx, sign * ny), -depth, feature)
    return count


@borrowing
def _disk_on_edges(edges: Array, x: float, radius: float, margin: float, points: Array) -> int:
    """The contacts of a disk at (x, 0). From inside, the only way is to the nearest edge."""
    nearest, count = np.inf, as_index(0)
    for edge in range(len(edges)):
        distance = foot(edges, edge, x, 0.0)[2]
        nearest = distance if abs(distance) < abs(nearest) else nearest
    for edge in range(len(edges)):
        nx, ny, distance = foot(edges, edge, x, 0.0)
        if distance == nearest or (min(nearest, distance) >= 0 and distance - radius < margin):
            arm = (distance + radius) / 2
            place, feature = (x + nx * arm, ny * arm), edges[edge, _NUMBER]
            count = _add(points, count, place, (-nx, -ny), distance - radius, feature)
    return count


@borrowing
def _add(
    points: Array,
    count: int,
    place: tuple[float, float],
    normal: tuple[float, float],
    gap: float,
    feature: float,
) -> int:
    """Keep the points in the order of their features, and none twice. Returns their new count."""
    out_of_line()
    widest = 0
    for k in range(count):
        if points[k, _FEATURE] == feature:
            return count
        widest = k if points[k, _GAP] > points[widest, _GAP] else widest
    if count == MOST_POINTS:
        if points[widest, _GAP] <= gap:
            return count
        count -= 1
        for k in range(widest, count):
            _copy_point(points, k + 1, k)
    at = count
    while at and points[at - 1, _FEATURE] > feature:
        _copy_point(points, at - 1, at)
        at -= 1
    points[at, _X], points[at, _Y] = place
    points[at, _NX], points[at, _NY] = normal
    points[at, _GAP], points[at, _FEATURE] = gap, feature
    return count + 1


@borrowing
def _copy_point(points: Array, source: int, target: int) -> None:
    for column in range(_FORCE):
        points[target, column] = points[source, column]


@borrowing
def _mass(bodies: Bodies, first: int, second: int, first_across: float, across: float) -> float:
    mobility = bodies.mobility[first] + bodies.turning[first] * first_across * first_across
    if second < len(bodies.mobility):
        mobility += bodies.mobility[second] + bodies.turning[second] * across * across
    return 1 / mobility


@borrowing
def _alike(points: Array, one: int, other: int) -> float:
    return max(points[one, _NX] * points[other, _NX] + points[one, _NY] * points[other, _NY], 0.0)


@borrowing
def _share_stiffness(bodies: Bodies, contacts: Records, points: Array, size: float) -> None:
    """Let points that are close and push the same way act as one spring between them.

    A force f at one point dents another by f/k·max(n·n′, 0)/(1 + d²/size²), where d is their
    distance. The forces are the least that account for every overlap, and none pulls. So the
    number of vertices does not set the stiffness, and a many-sided floe acts as a disk.
    """
    out_of_line()
    for k in range(len(contacts)):
        points[k, _FORCE], points[k, _LEFT] = 0.0, -points[k, _GAP]
    enough = 0.0
    for _ in range(_SHARING_STEPS):
        chosen, step = 0, 0.0
        for k in range(len(contacts)):
            wanted = max(points[k, _LEFT], -points[k, _FORCE])
            chosen, step = (k, wanted) if abs(wanted) > abs(step) else (chosen, step)
        if abs(step) <= enough:
            break
        enough = max(enough, 1e-6 * step)
        points[chosen, _FORCE] += step
        for k in range(len(contacts)):
            dx, dy = points[k, _X] - points[chosen, _X], points[k, _Y] - points[chosen, _Y]
            points[k, _LEFT] -= (
                step * _alike(points, k, chosen) / (1 + (dx * dx + dy * dy) / size**2)
            )
    for k in range(len(contacts)):
        contacts[k]["share"] = points[k, _FORCE] / -points[k, _GAP]
    # The dashpots together are to damp the springs together, as one contact's would.
    for k in range(len(contacts)):
        contact, total, first, second = contacts[k], 0.0, 0.0, 0.0
        if not contact["share"]:
            continue
        for other in range(len(contacts)):
            weight = contacts[other]["share"] * _alike(points, k, other)
            first += weight * contacts[other]["first_across"]
            second += weight * contacts[other]["second_across"]
            total += weight
        ends = as_index(contact["first"]), as_index(contact["second"])
        contact["mass"] = _mass(bodies, ends[0], ends[1], first / total, second / total) / total


@separate
def carry_along(domain: Domain, bodies: Bodies, pack: Pack, contact: Any, dt: float) -> float:
    """Update a contact after a move of ``dt``, and return its gap, which is NaN if a floe left.

    The point stays with the vertex or the disk, and the normal turns with the edge.
    """
    i, j, floes = as_index(contact["first"]), as_index(contact["second"]), len(bodies.bound)
    vertex, paired = int(contact["feature"] / _EDGES), j < floes
    on_first = bodies.rings[i, 0] <= vertex < bodies.rings[i, 1]
    if paired and not (is_shaped(bodies, i) and is_shaped(bodies, j)):
        on_first = is_shaped(bodies, j)
    normal, turn = complex(contact["nx"], contact["ny"]), pack.spin[i] * dt
    first = complex(contact["first_along"], contact["first_across"]) * normal
    second = complex(contact["second_along"], contact["second_across"]) * normal
    shift, other_turn = -complex(pack.velocity[i, 0], pack.velocity[i, 1]) * dt, 0.0
    if paired:
        shift += complex(pack.velocity[j, 0], pack.velocity[j, 1]) * dt
        other_turn = pack.spin[j] * dt
    closed = -(shift + 1j * (other_turn * second - turn * first)) * normal.conjugate()
    if not np.isfinite(closed.real):
        return np.nan
    apart = first + shift
    if paired:
        dx, dy = (
            pack.position[j, 0] - pack.position[i, 0],
            pack.position[j, 1] - pack.position[i, 1],
        )
        dx, dy = nearest_image(dx, dy, domain)
        apart = complex(dx, dy)

    carrier, turn, edge_turn = (i, turn, other_turn) if on_first else (j, other_turn, turn)
    turn = turn if is_shaped(bodies, carrier) else edge_turn
    normal *= complex(np.cos(edge_turn), np.sin(edge_turn))
    arm = (first if on_first else second) * complex(np.cos(turn), np.sin(turn))
    arm += normal * closed.real * (-0.5 if on_first else 0.5)
    first = (arm if on_first else arm + apart) * normal.conjugate()
    second = first - apart * normal.conjugate() if paired else 0j
    contact["nx"], contact["ny"] = normal.real, normal.imag
    contact["first_along"], contact["first_across"] = first.real, first.imag
    contact["second_along"], contact["second_across"] = second.real, second.imag
    contact["mass"] = _mass(bodies, i, j, first.imag, second.imag)
    contact["gap"] -= closed.real
    return contact["gap"]
