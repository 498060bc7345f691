"""The narrow phase: from pairs that are near each other to their points of contact.

Disks take a path of their own, and ``polygons`` is compiled only for a run that has outlines.
"""

from typing import Any

import numpy as np

from floe_env.physics.plane.bodies import Bodies
from floe_env.physics.plane.contacts import CONTACT, Poses, Records, rest_overlap
from floe_env.physics.plane.domain import (
    WALLS,
    Domain,
    coast_separations,
    separation,
)
from floe_env.physics.plane.neighbours import Pairs, circles_meet, near_pairs
from floe_env.physics.plane.polygons import (
    MOST_POINTS,
    Scratch,
    is_shaped,
    new_scratch,
    place_outlines,
)
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import as_index, borrowing, kernel, separate


@borrowing
def rows_per_pair(bodies: Bodies) -> int:
    """The room that ``find_contacts`` needs."""
    return MOST_POINTS if len(bodies.rings) else 1


@borrowing
def find_contacts(
    domain: Domain,
    bodies: Bodies,
    poses: Poses,
    pairs: Pairs,
    margin: float,
    contacts: Records,
    sides: Array,
) -> int:
    """Describe in ``contacts`` each point where a gap is under ``margin``, and count them.

    It leaves their motion and their impulses unset. ``sides`` is (4, 3) working room.
    """
    if len(bodies.rings):
        return _find_with_outlines(domain, bodies, poses, pairs, margin, contacts, sides)
    near = np.uint64(0)
    # No branch on the distance here: it would be mispredicted at every contact.
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        contacts[near]["first"], contacts[near]["second"] = i, j
        near += np.uint64(circles_meet(domain, bodies.bound, poses[0], i, j, margin))
    count = np.uint64(0)
    for k in range(near):
        contact, j = contacts[count], contacts[k]["second"]
        contact["first"], contact["second"] = contacts[k]["first"], j
        known = j > len(bodies.bound) + WALLS
        gap = place_disks(domain, bodies, poses, contact, margin, sides, known)
        count += np.uint64(gap < margin)
    return as_index(count)


@separate
def _find_with_outlines(
    domain: Domain,
    bodies: Bodies,
    poses: Poses,
    pairs: Pairs,
    margin: float,
    contacts: Records,
    sides: Array,
) -> int:
    scratch = new_scratch(bodies, domain, pairs)
    return _place_all(domain, bodies, poses, pairs, margin, contacts, sides, scratch)


@borrowing
def _place_all(
    domain: Domain,
    bodies: Bodies,
    poses: Poses,
    pairs: Pairs,
    margin: float,
    contacts: Records,
    sides: Array,
    scratch: Scratch,
) -> int:
    count = 0
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        if not circles_meet(domain, bodies.bound, poses[0], i, j, margin):
            continue
        # An outline meets all of the coast under its first side.
        known, pair = j > len(bodies.bound) + WALLS, (as_index(i), as_index(j))
        if not (is_shaped(bodies, pair[0]) or is_shaped(bodies, pair[1])):
            contact = contacts[count]
            contact["first"], contact["second"] = i, j
            count += place_disks(domain, bodies, poses, contact, margin, sides, known) < margin
        elif not known:
            count += place_outlines(domain, bodies, poses, pair, margin, contacts[count:], scratch)
    return count


@borrowing
def place_disks(
    domain: Domain,
    bodies: Bodies,
    poses: Poses,
    contact: Any,
    margin: float,
    sides: Array,
    sides_known: bool,
) -> float:
    """Describe the contact of a disk with a disk or a boundary, and return its gap.

    If that is not finite the contact is left as it was: a floe has gone, or there is no land
    within ``margin`` on that side.
    """
    (position, _, rest), radius, floes = poses, bodies.bound, len(bodies.bound)
    i, j = contact["first"], contact["second"]
    resting, side = rest_overlap(rest, i, j, floes), as_index(j) - floes - WALLS
    if side < 0:
        nx, ny, gap = separation(position, radius, domain, i, j)
        gap += resting
    else:
        if not sides_known:
            coast_separations(position, domain, i, radius[i] - resting, margin, sides)
        nx, ny, gap = sides[side, 0], sides[side, 1], sides[side, 2]
    if not gap < np.inf:
        return gap
    other, mobility = (radius[j], bodies.mobility[j]) if j < floes else (0.0, 0.0)
    shrink = max(1 - resting / (radius[i] + other), 0.0) if resting else 1.0
    contact["nx"], contact["ny"], contact["gap"] = nx, ny, gap
    contact["first_along"] = shrink * radius[i] + gap / 2
    contact["second_along"] = -(shrink * other + gap / 2) if j < floes else 0.0
    contact["first_across"] = contact["second_across"] = 0.0
    contact["feature"], contact["share"] = 0, 1.0
    contact["mass"] = 1 / (bodies.mobility[i] + mobility)
    return gap


@kernel
def contacts_in(
    domain: Domain, bodies: Bodies, position: Array, angle: Array, rest: Array, margin: float
) -> tuple[Indices, Records]:
    """The frame and the record of every contact in (frames, floes, 2) positions.

    ``angle`` is (frames, floes), and disks may leave out its floes. ``rest`` has a rest table for
    each of as many equal shares of the frames.
    """
    found, frames, count = np.empty(16, CONTACT), np.empty(16, np.intp), 0
    sides = np.empty((WALLS, 3))
    for frame in range(len(position)):
        pairs = near_pairs(position[frame], bodies.bound, domain, margin)
        room = count + len(pairs) * rows_per_pair(bodies)
        if room > len(found):
            before = found, frames
            found, frames = np.empty(2 * room, CONTACT), np.empty(2 * room, np.intp)
            for k in range(count):
                found[k], frames[k] = before[0][k], before[1][k]
        poses = position[frame], angle[frame], rest[frame * len(rest) // len(position)]
        for _ in range(find_contacts(domain, bodies, poses, pairs, margin, found[count:], sides)):
            frames[count] = frame
            count += 1
    return frames[:count], found[:count]
