"""The contacts of one solver step: finding them, and kicking the floes with their impulses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.apart import borrowing
from floe_env.physics.plane.batch import Pack
from floe_env.physics.plane.domain import (
    WALLS,
    Domain,
    coast_separations,
    nearest_image,
    pair_key,
    rest_overlap,
    separation,
)
from floe_env.physics.plane.neighbours import Pairs
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import as_index

# n points from first to second, and t is n turned a quarter anticlockwise. No number but n
# changes when the two floes swap places.
CONTACT = np.dtype(
    [
        ("first", np.uint32),
        ("second", np.uint32),  # from the number of floes up, a boundary
        ("nx", np.float64),
        ("ny", np.float64),
        ("overlap", np.float64),  # beyond the rest overlap
        ("shrink", np.float64),  # the share of both radii that the rest overlap leaves
        ("closing", np.float64),  # the speed of first relative to second, along n
        ("slip", np.float64),  # the same along t, for their surfaces at the contact point
        ("normal", np.float64),  # the law's impulse on second along n; first gets the opposite
        ("tangential", np.float64),  # the same along t. The law finds the last step's here.
    ]
)
Contacts = NDArray[np.void]
# The last axis holds the start and the stop of a slice.
Spans = NDArray[np.int64]

# A floe's kicks add up exactly while their sum is under about half this many times the largest.
_HEADROOM = 1024.0


class World(NamedTuple):
    """What stepping needs to know of a scenario. ``mobility`` is 1/mass."""

    domain: Domain
    dt: float
    forced: bool
    radius: Array
    mobility: Array


@borrowing
def find_contacts(
    world: World,
    pack: Pack,
    pairs: Pairs,
    held: Array,
    n_held: int,
    contacts: Contacts,
    sides: Array,
) -> int:
    """Describe the pairs that touch in ``contacts``, and count them.

    The first ``n_held`` rows of ``held`` are those that ``hold`` wrote in the step before.
    ``sides`` is (4, 3) working room.
    """
    domain, radius, floes = world.domain, world.radius, len(world.radius)
    position, velocity, spin = pack.position, pack.velocity, pack.spin
    near = np.uint64(0)
    # No branch on the distance here: it would be mispredicted at every contact.
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        other = i if j >= floes else j
        dx, dy = position[other, 0] - position[i, 0], position[other, 1] - position[i, 1]
        dx, dy = nearest_image(dx, dy, domain)
        contacts[near]["first"], contacts[near]["second"] = i, j
        near += np.uint64(dx * dx + dy * dy < (radius[i] + radius[other]) ** 2)

    count, row, ashore = 0, 0, -1
    for k in range(near):
        i, j = contacts[k]["first"], contacts[k]["second"]
        resting, side = rest_overlap(pack.rest, i, j, floes), as_index(j) - floes - WALLS
        if side < 0:
            nx, ny, gap = separation(position, radius, domain, i, j)
            gap += resting
        else:
            if ashore != i:
                ashore = as_index(i)
                coast_separations(position, domain, i, radius[i] - resting, 0.0, sides)
            nx, ny, gap = sides[side, 0], sides[side, 1], sides[side, 2]
        if not gap < 0:
            continue
        shrink = 1.0
        if resting:
            shrink = max(1 - resting / (radius[i] + (radius[j] if j < floes else 0.0)), 0.0)
        vx, vy, rolling = velocity[i, 0], velocity[i, 1], (shrink * radius[i] + gap / 2) * spin[i]
        if j < floes:
            vx, vy = vx - velocity[j, 0], vy - velocity[j, 1]
            rolling += (shrink * radius[j] + gap / 2) * spin[j]
        key = pair_key(i, j, floes)
        while row < n_held and held[row, 0] < key:
            row += 1
        contact = contacts[count]
        contact["first"], contact["second"], contact["nx"], contact["ny"] = i, j, nx, ny
        contact["overlap"], contact["shrink"] = -gap, shrink
        contact["closing"] = vx * nx + vy * ny
        contact["slip"] = vy * nx - vx * ny + rolling
        contact["tangential"] = held[row, 1] if row < n_held and held[row, 0] == key else 0.0
        count += 1
    return count


@borrowing
def hold(contacts: Contacts, count: int, floes: int, held: Array) -> int:
    """Write the key and the tangential impulse of each contact that has one, and count those."""
    n_held = 0
    for k in range(count):
        contact = contacts[k]
        held[n_held, 0] = pair_key(contact["first"], contact["second"], floes)
        held[n_held, 1] = contact["tangential"]
        n_held += contact["tangential"] != 0
    return n_held


@borrowing
def kick(
    world: World, pack: Pack, offset: int, contacts: Contacts, spans: Spans, kicks: Array
) -> None:
    """Apply the impulses in ``spans`` of ``contacts`` to ``pack``, whose first floe is ``offset``.

    Both floes are struck at one point, the middle of their overlap, which conserves angular
    momentum whatever their radii. A floe's impulses are rounded to a common grid, about 1e-13 of
    the largest, on which they add up exactly. So the result does not depend on their order, and
    floes can be renumbered and shared between threads without changing a bit.

    ``kicks`` is (floes, 4) working room that starts and ends as zeros: a floe's largest impulse,
    then the sums of its impulses along x and y and of their moments.
    """
    radius, mobility, velocity, spin = world.radius, world.mobility, pack.velocity, pack.spin
    # Unsigned, so that one comparison passes over boundaries and the floes outside the pack.
    first, floes = np.uint64(offset), np.uint64(len(radius))
    for span in range(len(spans)):
        for k in range(np.uint64(spans[span, 0]), np.uint64(spans[span, 1])):
            size = abs(contacts[k]["normal"]) + abs(contacts[k]["tangential"])
            for i in (contacts[k]["first"] - first, contacts[k]["second"] - first):
                if i < floes:
                    kicks[i, 0] = max(kicks[i, 0], size)
    for span in range(len(spans)):
        for k in range(np.uint64(spans[span, 0]), np.uint64(spans[span, 1])):
            contact = contacts[k]
            along, dent = contact["tangential"], contact["overlap"] / 2
            x = contact["normal"] * contact["nx"] - along * contact["ny"]
            y = contact["normal"] * contact["ny"] + along * contact["nx"]
            for i, sign in ((contact["first"] - first, -1.0), (contact["second"] - first, 1.0)):
                if i < floes:
                    bias = _HEADROOM * kicks[i, 0]
                    kicks[i, 1] += (sign * x + bias) - bias
                    kicks[i, 2] += (sign * y + bias) - bias
                    bias *= radius[i]
                    kicks[i, 3] += (along * (dent - contact["shrink"] * radius[i]) + bias) - bias
    for span in range(len(spans)):
        for k in range(np.uint64(spans[span, 0]), np.uint64(spans[span, 1])):
            for i in (contacts[k]["first"] - first, contacts[k]["second"] - first):
                if i < floes:
                    velocity[i, 0] += kicks[i, 1] * mobility[i]
                    velocity[i, 1] += kicks[i, 2] * mobility[i]
                    spin[i] += kicks[i, 3] * (2 * mobility[i] / radius[i] ** 2)
                    kicks[i, 0] = kicks[i, 1] = kicks[i, 2] = kicks[i, 3] = 0.0
