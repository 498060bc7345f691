"""Solver steps in a plane, for any contact law.

A step finds the contacts and describes each in its own frame, asks the law for two impulses per
contact, applies them, adds the forcing and moves the floes. The DEM and the learned backend
differ only in the law.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from floe_env.ocean.forcing import Forcing, apply_forcing
from floe_env.physics.apart import borrowing
from floe_env.physics.plane.batch import Batch, Pack, pack_of
from floe_env.physics.plane.contacts import (
    CONTACT,
    Contacts,
    World,
    find_contacts,
    hold,
    kick,
)
from floe_env.physics.plane.domain import WALLS, retire
from floe_env.physics.plane.neighbours import lengthened, mean_of, near_pairs, strayed
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import as_index, kernel, out_of_line

_STEPS_PER_LIST = 25


class Springs(NamedTuple):
    """The friction memory of a batch, which the kernels change in place.

    Attributes:
        memory: (runs, rows, 2). Each contact that ended the last step with a tangential impulse
            has a row with its ``pair_key`` and that impulse, in ascending order. Zeros follow.
        needed: (runs,) the most rows that a run has needed at the end of a call. If that is more
            than there are, the caller must try again.
    """

    memory: Array
    needed: NDArray[np.int64]


# impulses(constants, material, contacts, count) fills in those of the first ``count`` contacts.
# It must not matter which end of a contact is the first.
Impulses = Callable[[Any, tuple[float, float], Contacts, int], None]
Stepper = Callable[[World, Forcing, Any, Batch, Springs, int, int, int], None]


@kernel
def choose_margin(world: World, velocity: Array, steps_left: int) -> float:
    """A margin with which a neighbour list lasts a while. It changes the speed, not the result."""
    out_of_line()
    fastest = 0.0
    for i in range(len(velocity)):
        square = velocity[i, 0] ** 2 + velocity[i, 1] ** 2
        fastest = square if square > fastest else fastest
    travel = 2.2 * np.sqrt(fastest) * world.dt * min(steps_left, _STEPS_PER_LIST)
    typical = mean_of(world.radius)
    return max(travel, 0.2 * typical) if travel < 1.5 * typical else 1.5 * typical


@borrowing
def drift(world: World, forcing: Forcing, pack: Pack, time: float) -> None:
    """The rest of a step after the contacts: the forcing, then the move."""
    domain, dt, forced, radius, mobility = world
    position, velocity, spin, angle = pack.position, pack.velocity, pack.spin, pack.angle
    if forced:
        apply_forcing(forcing, domain, radius, mobility, pack, time, dt, 0.0)
    retire(domain, position, velocity, spin, angle, dt)
    for k in range(position.size):
        position.flat[k] += velocity.flat[k] * dt
    for i in range(len(angle)):
        angle[i] += spin[i] * dt


@kernel
def recall(springs: Springs, run: int) -> tuple[Array, int]:
    """A copy of one run's memory, and how many of its rows are in use."""
    held, n_held = springs.memory[run].copy(), 0
    while n_held < len(held) and held[n_held, 0] > 0:
        n_held += 1
    return held, n_held


@kernel
def remember(springs: Springs, run: int, held: Array, n_held: int) -> None:
    springs.needed[run] = max(springs.needed[run], n_held)
    memory = springs.memory[run]
    for row in range(len(memory)):
        for column in range(2):
            memory[row, column] = held[row, column] if row < n_held else 0.0


@kernel
def _with_room(held: Array, contacts: Contacts, pairs: int) -> tuple[Array, Contacts]:
    """Both tables, long enough for every listed pair to touch."""
    out_of_line()
    if len(contacts) < pairs:
        contacts = np.empty(2 * pairs, CONTACT)
    if len(held) < pairs:
        held = lengthened(held, 2 * pairs)
    return held, contacts


def stepper(impulses: Impulses) -> Stepper:
    """The loop over runs ``first:last`` and their steps, with one law built in.

    Numba cannot cache a closure, so call the result from a ``kernel`` of your own.
    """

    def advance(
        world: World,
        forcing: Forcing,
        constants: Any,
        batch: Batch,
        springs: Springs,
        first: int,
        last: int,
        n_steps: int,
    ) -> None:
        floes = len(world.radius)
        contacts, kicks = np.empty(0, CONTACT), np.zeros((floes, 4))
        spans, sides = np.zeros((1, 2), np.int64), np.empty((WALLS, 3))
        for run in range(first, last):
            pack = pack_of(batch, run)
            position, velocity = pack.position, pack.velocity
            held, n_held = recall(springs, run)
            time, steps_left = batch.time[run], n_steps
            while steps_left:
                margin = choose_margin(world, velocity, steps_left)
                pairs = near_pairs(position, world.radius, world.domain, margin)
                anchor = position.copy()
                held, contacts = _with_room(held, contacts, len(pairs))
                while steps_left:
                    count = find_contacts(world, pack, pairs, held, n_held, contacts, sides)
                    n_held = 0
                    if count:
                        impulses(constants, pack.material, contacts, count)
                        n_held = hold(contacts, count, floes, held)
                        spans[0, 1] = count
                        kick(world, pack, as_index(0), contacts, spans, kicks)
                    drift(world, forcing, pack, time)
                    time += world.dt
                    steps_left -= 1
                    if strayed(position, anchor, margin):
                        break
            batch.time[run] = time
            remember(springs, run, held, n_held)

    return numba.njit(advance, inline="always")
