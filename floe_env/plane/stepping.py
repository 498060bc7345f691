"""One solver step in a plane, for any contact law.

A step finds the contacts and describes each in its own frame, asks the law for two impulses per
contact, applies them, adds the forcing and moves the floes. The DEM and the learned backend
differ only in the law.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from floe_env.kernels.jit import inlined, kernel
from floe_env.plane.forcing import Forcing, apply_forcing
from floe_env.plane.neighbours import Box, Pairs, near_pairs, nearest_image, separation, strayed
from floe_env.state import Array

# n points from first to second, and t is n turned a quarter anticlockwise.
CONTACT = np.dtype(
    [
        ("first", np.uint32),
        ("second", np.uint32),  # from the number of floes up, a wall
        ("nx", np.float64),
        ("ny", np.float64),
        ("overlap", np.float64),
        ("closing", np.float64),  # the speed of first relative to second, along n
        ("slip", np.float64),  # the same along t, for their surfaces at the contact point
        ("normal", np.float64),  # the law's impulse on second along n; first gets the opposite
        ("tangential", np.float64),  # the same along t. The law finds the last step's here.
    ]
)
Contacts = NDArray[np.void]

# law(constants, setting, contacts, count) fills in the impulses of the first ``count`` contacts.
# ``setting`` is the one number that may differ between the runs of a batch.
Law = Callable[[Any, float, Contacts, int], None]

_STEPS_PER_LIST = 25


class World(NamedTuple):
    """What stepping needs to know of a scenario. ``mobility`` is 1/mass."""

    box: Box
    dt: float
    forced: bool
    radius: Array
    mobility: Array


class Batch(NamedTuple):
    """The arrays of a ``State``, which the kernels change in place.

    Attributes:
        memory: (runs, rows, 2). Each contact that ended the last step with a tangential impulse
            has a row with its ``contact_key`` and that impulse, in ascending order. Zeros follow.
        needed: (runs,) how many rows the run needs at the end. If that is more than there are,
            the caller must try again.
    """

    position: Array
    velocity: Array
    spin: Array
    angle: Array
    time: Array
    setting: Array
    memory: Array
    needed: NDArray[np.int64]


@inlined
def contact_key(first: int, second: int, floes: int) -> float:
    return float(first) * (floes + 4) + float(second)


@kernel
def choose_margin(world: World, velocity: Array, steps_left: int) -> float:
    """A margin with which a neighbour list lasts a while. It changes the speed, not the result."""
    fastest = 0.0
    for i in range(len(velocity)):
        fastest = max(fastest, velocity[i, 0] ** 2 + velocity[i, 1] ** 2)
    travel = 2.2 * np.sqrt(fastest) * world.dt * min(steps_left, _STEPS_PER_LIST)
    typical = world.radius.mean()
    return max(travel, 0.2 * typical) if travel < 1.5 * typical else 1.5 * typical


@inlined
def find_contacts(
    world: World,
    position: Array,
    velocity: Array,
    spin: Array,
    pairs: Pairs,
    held: Array,
    n_held: int,
    contacts: Contacts,
) -> int:
    """Describe the pairs that touch in ``contacts``, and count them."""
    box, radius, floes = world.box, world.radius, len(world.radius)
    near = np.uint64(0)
    # No branch on the distance here: it would be mispredicted at every contact.
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        other = i if j >= floes else j
        dx, dy = position[other, 0] - position[i, 0], position[other, 1] - position[i, 1]
        dx, dy = nearest_image(dx, dy, box)
        contacts[near]["first"], contacts[near]["second"] = i, j
        near += np.uint64(dx * dx + dy * dy < (radius[i] + radius[other]) ** 2)

    count, row = 0, 0
    for k in range(near):
        i, j = contacts[k]["first"], contacts[k]["second"]
        nx, ny, gap = separation(position, radius, box, i, j)
        if not gap < 0:
            continue
        vx, vy = velocity[i, 0], velocity[i, 1]
        if j < floes:
            vx, vy = vx - velocity[j, 0], vy - velocity[j, 1]
            rolling = (radius[i] + gap / 2) * spin[i] + (radius[j] + gap / 2) * spin[j]
        else:
            rolling = (radius[i] + gap) * spin[i]
        key = contact_key(i, j, floes)
        while row < n_held and held[row, 0] < key:
            row += 1
        contact = contacts[count]
        contact["first"], contact["second"], contact["nx"], contact["ny"] = i, j, nx, ny
        contact["overlap"] = -gap
        contact["closing"] = vx * nx + vy * ny
        contact["slip"] = vy * nx - vx * ny + rolling
        contact["tangential"] = held[row, 1] if row < n_held and held[row, 0] == key else 0.0
        count += 1
    return count


@inlined
def apply_impulses(
    world: World, velocity: Array, spin: Array, contacts: Contacts, count: int, held: Array
) -> int:
    """Kick the floes, note the tangential impulses in ``held``, and count those.

    Both floes are struck at one point, the middle of their overlap, which conserves angular
    momentum whatever their radii. A wall is struck on its face.
    """
    radius, mobility, floes = world.radius, world.mobility, len(world.radius)
    n_held = 0
    for k in range(count):
        contact = contacts[k]
        i, j, along = contact["first"], contact["second"], contact["tangential"]
        kick_x = contact["normal"] * contact["nx"] - along * contact["ny"]
        kick_y = contact["normal"] * contact["ny"] + along * contact["nx"]
        dent = contact["overlap"]
        if j < floes:
            dent /= 2
            velocity[j, 0] += kick_x * mobility[j]
            velocity[j, 1] += kick_y * mobility[j]
            spin[j] -= along * (radius[j] - dent) * 2 * mobility[j] / radius[j] ** 2
        velocity[i, 0] -= kick_x * mobility[i]
        velocity[i, 1] -= kick_y * mobility[i]
        spin[i] -= along * (radius[i] - dent) * 2 * mobility[i] / radius[i] ** 2
        held[n_held, 0], held[n_held, 1] = contact_key(i, j, floes), along
        n_held += along != 0
    return n_held


@inlined
def move(position: Array, velocity: Array, spin: Array, angle: Array, dt: float) -> None:
    flat_position, flat_velocity = position.reshape(-1), velocity.reshape(-1)
    for k in range(len(flat_position)):
        flat_position[k] += flat_velocity[k] * dt
    for i in range(len(angle)):
        angle[i] += spin[i] * dt


@kernel
def recall(batch: Batch, run: int) -> tuple[Array, int]:
    """A copy of one run's memory, and how many of its rows are in use."""
    held, n_held = batch.memory[run].copy(), 0
    while n_held < len(held) and held[n_held, 0] > 0:
        n_held += 1
    return held, n_held


@kernel
def remember(batch: Batch, run: int, held: Array, n_held: int) -> None:
    batch.needed[run] = n_held
    memory = batch.memory[run]
    for row in range(len(memory)):
        for column in range(2):
            memory[row, column] = held[row, column] if row < n_held else 0.0


@kernel
def with_room(held: Array, contacts: Contacts, pairs: int) -> tuple[Array, Contacts]:
    """Both tables, long enough for every listed pair to touch."""
    if len(contacts) < pairs:
        contacts = np.empty(2 * pairs, CONTACT)
    if len(held) < pairs:
        held = np.concatenate((held, np.empty((2 * pairs, 2))))
    return held, contacts


def stepper(law: Law) -> Callable[[World, Forcing, Any, Batch, int, int, int], None]:
    """The loop over runs and steps with ``law`` built in.

    Numba cannot cache a closure, so call the result from a ``kernel`` of your own.
    """

    @register_jitable(error_model="numpy")
    def advance(
        world: World,
        forcing: Forcing,
        constants: Any,
        batch: Batch,
        first: int,
        last: int,
        n_steps: int,
    ) -> None:
        box, dt, forced, radius, mobility = world
        contacts = np.empty(0, CONTACT)
        for run in range(first, last):
            position, velocity = batch.position[run], batch.velocity[run]
            spin, angle, time = batch.spin[run], batch.angle[run], batch.time[run]
            held, n_held = recall(batch, run)
            steps_left = n_steps
            while steps_left:
                margin = choose_margin(world, velocity, steps_left)
                pairs, anchor = near_pairs(position, radius, box, margin), position.copy()
                held, contacts = with_room(held, contacts, len(pairs))
                while steps_left:
                    count = find_contacts(
                        world, position, velocity, spin, pairs, held, n_held, contacts
                    )
                    n_held = 0
                    if count:
                        law(constants, batch.setting[run], contacts, count)
                        n_held = apply_impulses(world, velocity, spin, contacts, count, held)
                    if forced:
                        apply_forcing(
                            forcing, box, radius, mobility, position, velocity, spin, time, dt
                        )
                    move(position, velocity, spin, angle, dt)
                    time += dt
                    steps_left -= 1
                    if strayed(position, anchor, margin):
                        break
            batch.time[run] = time
            remember(batch, run, held, n_held)

    return advance
