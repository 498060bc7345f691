"""Sweeps over the contacts, until their impulses agree (projected Gauss–Seidel).

A visit gives one contact the impulses that meet its targets, given all the others'. It strikes
both floes at one point with opposite impulses, so momentum and angular momentum are conserved
however early the sweeps stop.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.rigid.bodies import Records
from floe_env.runtime.compiler.jit import as_index, inlined, kernel, out_of_line

# n points from first to second, and t is n turned a quarter anticlockwise.
CONTACT = np.dtype(
    [
        ("first", np.uint32),
        ("second", np.uint32),
        ("nx", np.float64),
        ("ny", np.float64),
        ("first_arm", np.float64),  # from the centre to the point of contact, in radii
        ("second_arm", np.float64),
        ("normal_mass", np.float64),  # the impulse that changes the closing speed by 1
        ("tangential_mass", np.float64),
        ("closing", np.float64),  # the target: the most closing speed that may be left
        ("slip", np.float64),  # the target for the slip
        ("grip", np.float64),
        ("normal", np.float64),  # the impulse so far on second, along n
        ("tangential", np.float64),
    ]
)
Indices = NDArray[np.uint32]


class Agenda(NamedTuple):
    """Working room that says which contacts need another visit. The counts rest at zero.

    Attributes:
        chosen: The contacts that take part, in the order of a sweep.
        queue: The contacts to visit in this sweep.
        visited: For each contact, the number of its last visit.
        disturbed: For each body, the number of the last visit that changed it noticeably.
    """

    chosen: Indices
    queue: Indices
    visited: Indices
    disturbed: Indices


@inlined
def relative_motion(contact: Any, first: Any, second: Any) -> tuple[float, float]:
    """The closing speed and the slip."""
    vx, vy = first["vx"] - second["vx"], first["vy"] - second["vy"]
    rolling = contact["first_arm"] * first["rim"] + contact["second_arm"] * second["rim"]
    nx, ny = contact["nx"], contact["ny"]
    return vx * nx + vy * ny, vy * nx - vx * ny + rolling


@inlined
def strike(contact: Any, first: Any, second: Any, normal: float, tangential: float) -> None:
    x = normal * contact["nx"] - tangential * contact["ny"]
    y = normal * contact["ny"] + tangential * contact["nx"]
    first_turn, second_turn = 2 * contact["first_arm"], 2 * contact["second_arm"]
    mobility = first["mobility"]
    first["vx"] -= x * mobility
    first["vy"] -= y * mobility
    first["rim"] -= tangential * (first_turn * mobility)
    mobility = second["mobility"]
    second["vx"] += x * mobility
    second["vy"] += y * mobility
    second["rim"] -= tangential * (second_turn * mobility)


@kernel
def settle(
    bodies: Records,
    contacts: Records,
    agenda: Agenda,
    n_chosen: int,
    waiting: int,
    tolerance: float,
    sweeps: int,
) -> None:
    """Sweep over the first ``n_chosen`` contacts, starting with the first ``waiting`` of the queue.

    After that a contact is visited only if another has since changed the speed of one of its floes
    by more than ``tolerance``. So a lone pair costs one visit, and a settled pack one sweep.
    """
    out_of_line()
    chosen, queue, visited, disturbed = agenda
    clock = np.uint32(0)
    for _ in range(sweeps):
        for place in range(waiting):
            k = queue[place]
            contact = contacts[k]
            i, j = contact["first"], contact["second"]
            first, second = bodies[i], bodies[j]
            closing, slip = relative_motion(contact, first, second)
            had_normal, had_tangential = contact["normal"], contact["tangential"]
            normal = had_normal + (closing - contact["closing"]) * contact["normal_mass"]
            normal = normal if normal > 0.0 else 0.0
            limit = contact["grip"] * normal
            tangential = had_tangential + (slip - contact["slip"]) * contact["tangential_mass"]
            tangential = tangential if tangential < limit else limit
            tangential = tangential if tangential > -limit else -limit
            contact["normal"], contact["tangential"] = normal, tangential
            normal, tangential = normal - had_normal, tangential - had_tangential
            strike(contact, first, second, normal, tangential)

            visited[k] = clock = np.uint32(clock + np.uint32(1))
            change = abs(normal) + abs(tangential)
            # Products and not branches, which would be mispredicted half the time.
            felt = clock * np.uint32(change * first["mobility"] > tolerance)
            disturbed[i] = max(disturbed[i], felt)
            felt = clock * np.uint32(change * second["mobility"] > tolerance)
            disturbed[j] = max(disturbed[j], felt)
        if not waiting:
            break
        count = np.uint64(0)
        for place in range(n_chosen):
            k = chosen[place]
            queue[count] = k
            latest = max(disturbed[contacts[k]["first"]], disturbed[contacts[k]["second"]])
            count += np.uint64(latest > visited[k])
        waiting = as_index(count)
    if clock:
        for place in range(n_chosen):
            k = chosen[place]
            visited[k] = disturbed[contacts[k]["first"]] = disturbed[contacts[k]["second"]] = 0
