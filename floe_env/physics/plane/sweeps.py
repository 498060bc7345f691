"""Sweeps over the contacts, until their impulses agree (projected Gauss–Seidel).

A visit gives one contact the impulses that meet its targets, given all the others'. It strikes
both floes at one point with opposite impulses, so momentum and angular momentum are conserved
however early the sweeps stop. The method is Moreau and Jean's contact dynamics (Jean 1999).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.plane.contacts import Records, relative_motion
from floe_env.runtime.compiler.jit import ahead, as_index, inlined, kernel, out_of_line
from floe_env.runtime.compiler.prefetch import prefetch

# A record for each floe, so that a visit reads little. Those of the boundaries follow, as zeros.
MOTION = np.dtype([(name, np.float64) for name in ("vx", "vy", "spin", "mobility", "turning")])

# What the solver is to bring about at a contact. A "blow" is an impulse that a law strikes itself.
TARGET = np.dtype(
    [
        ("normal_mass", np.float64),  # the impulse that changes the closing speed by 1
        ("tangential_mass", np.float64),
        ("coupling", np.float64),  # what a unit of normal impulse takes from the slip
        ("closing", np.float64),  # the most closing speed that may be left
        ("slip", np.float64),
        ("grip", np.float64),  # the most tangential impulse for each unit of normal impulse
        ("end_closing", np.float64),  # these two replace the others after the move
        ("end_slip", np.float64),
        ("load", np.float64),  # what the forcing and other contacts add to the closing speed
        ("impact", np.float64),  # the part of the normal impulse that a collision accounts for
        ("unparted_normal", np.float64),  # the impulses before any overlap was parted
        ("unparted_tangential", np.float64),
        ("blow_normal", np.float64),
        ("blow_tangential", np.float64),
    ]
)

# How many contacts ahead a scan asks for memory.
_AHEAD = 16


class Worklist(NamedTuple):
    """Working room that says which contacts need another visit. The counts rest at zero.

    Attributes:
        chosen: The contacts that take part, in the order of a sweep.
        queue: The contacts to visit in this sweep.
        visited: For each contact, the number of its last visit.
        disturbed: For each body, the number of the last visit that changed it noticeably.
        ends: The bodies of each chosen contact, side by side for a quick scan.
    """

    chosen: NDArray[np.uint32]
    queue: NDArray[np.uint32]
    visited: NDArray[np.uint32]
    disturbed: NDArray[np.uint32]
    ends: NDArray[np.uint32]


@kernel
def new_worklist(contacts: int, bodies: int) -> Worklist:
    out_of_line()
    return Worklist(
        np.empty(contacts, np.uint32),
        np.empty(contacts, np.uint32),
        np.zeros(contacts, np.uint32),
        np.zeros(bodies, np.uint32),
        np.empty((contacts, 2), np.uint32),
    )


@inlined
def speeds_at(contact: Any, first: Any, second: Any) -> tuple[float, float]:
    """``relative_motion`` for two records of ``MOTION``."""
    one = first["vx"], first["vy"], first["spin"]
    return relative_motion(contact, one, (second["vx"], second["vy"], second["spin"]))


@inlined
def apply_impulse(contact: Any, first: Any, second: Any, normal: float, tangential: float) -> None:
    x = normal * contact["nx"] - tangential * contact["ny"]
    y = normal * contact["ny"] + tangential * contact["nx"]
    moment = tangential * contact["first_along"] - normal * contact["first_across"]
    first["vx"] -= x * first["mobility"]
    first["vy"] -= y * first["mobility"]
    first["spin"] -= moment * first["turning"]
    moment = tangential * contact["second_along"] - normal * contact["second_across"]
    second["vx"] += x * second["mobility"]
    second["vy"] += y * second["mobility"]
    second["spin"] += moment * second["turning"]


@inlined
def set_masses(contact: Any, target: Any, first: Any, second: Any) -> None:
    """Set a target's masses from the contact's arms."""
    one, other = (
        first["turning"] * contact["first_along"],
        second["turning"] * contact["second_along"],
    )
    turning = one * contact["first_along"] + other * contact["second_along"]
    target["normal_mass"] = contact["mass"]
    target["tangential_mass"] = 1 / (first["mobility"] + second["mobility"] + turning)
    target["coupling"] = -one * contact["first_across"] - other * contact["second_across"]


@inlined
def update_masses(contact: Any, target: Any, first: Any, second: Any) -> None:
    """As ``set_masses``, once the arms have changed."""
    turning = first["turning"] * (contact["first_across"] * contact["first_across"])
    turning += second["turning"] * (contact["second_across"] * contact["second_across"])
    contact["mass"] = 1 / (first["mobility"] + second["mobility"] + turning)
    set_masses(contact, target, first, second)


@inlined
def _coupled(
    target: Any, normal: float, tangential: float, closing: float, slip: float
) -> tuple[float, float]:
    """A contact's new impulses, where each changes both speeds. It parts, sticks or slides."""
    along, across = 1 / target["normal_mass"], 1 / target["tangential_mass"]
    coupling, grip = target["coupling"], target["grip"]
    closing += along * normal + coupling * tangential
    slip += coupling * normal + across * tangential
    pushing, shear = across * closing - coupling * slip, along * slip - coupling * closing
    divisor = along * across - coupling * coupling
    # Choices of values and not branches, which would be mispredicted.
    slides, slope = abs(shear) >= grip * pushing, np.copysign(grip, shear)
    divisor = along + slope * coupling if slides else divisor
    pushing, shear = closing if slides else pushing, slope * closing if slides else shear
    scale = 1 / divisor
    scale = scale if closing > 0 else 0.0
    return pushing * scale, shear * scale


@inlined
def _uncoupled(
    target: Any, normal: float, tangential: float, closing: float, slip: float
) -> tuple[float, float]:
    """As ``_coupled``, where each impulse changes only its own speed."""
    normal += closing * target["normal_mass"]
    normal = normal if normal > 0.0 else 0.0
    limit = target["grip"] * normal
    tangential += slip * target["tangential_mass"]
    tangential = tangential if tangential < limit else limit
    return normal, tangential if tangential > -limit else -limit


@inlined
def _visit(contact: Any, target: Any, first: Any, second: Any) -> float:
    """Meet one contact's targets. Returns how much its impulses have changed."""
    closing, slip = speeds_at(contact, first, second)
    closing, slip = closing - target["closing"], slip - target["slip"]
    had_normal, had_tangential = contact["normal"], contact["tangential"]
    if target["coupling"]:
        normal, tangential = _coupled(target, had_normal, had_tangential, closing, slip)
    else:
        normal, tangential = _uncoupled(target, had_normal, had_tangential, closing, slip)
    contact["normal"], contact["tangential"] = normal, tangential
    apply_impulse(contact, first, second, normal - had_normal, tangential - had_tangential)
    return abs(normal - had_normal) + abs(tangential - had_tangential)


@inlined
def _visit_disks(contact: Any, target: Any, first: Any, second: Any) -> float:
    """``_visit`` for arms that lie along the normal, in two thirds of the time.

    It reads all before it writes, since the compiler cannot tell that the records are distinct.
    """
    nx, ny, arm, other_arm = (
        contact["nx"],
        contact["ny"],
        contact["first_along"],
        contact["second_along"],
    )
    vx, vy, spin = first["vx"], first["vy"], first["spin"]
    other_vx, other_vy, other_spin = second["vx"], second["vy"], second["spin"]
    mobility, turning = first["mobility"], first["turning"]
    other_mobility, other_turning = second["mobility"], second["turning"]
    dx, dy, had_normal, had_tangential = (
        vx - other_vx,
        vy - other_vy,
        contact["normal"],
        contact["tangential"],
    )
    closing = dx * nx + dy * ny - target["closing"]
    slip = dy * nx - dx * ny + (arm * spin - other_arm * other_spin) - target["slip"]
    normal, tangential = _uncoupled(target, had_normal, had_tangential, closing, slip)
    contact["normal"], contact["tangential"] = normal, tangential
    normal, tangential = normal - had_normal, tangential - had_tangential
    x, y = normal * nx - tangential * ny, normal * ny + tangential * nx
    first["vx"], first["vy"] = vx - x * mobility, vy - y * mobility
    first["spin"] = spin - tangential * arm * turning
    second["vx"], second["vy"] = other_vx + x * other_mobility, other_vy + y * other_mobility
    second["spin"] = other_spin + tangential * other_arm * other_turning
    return abs(normal) + abs(tangential)


@ahead
def gauss_seidel(
    motion: Records,
    contacts: Records,
    targets: Records,
    worklist: Worklist,
    span: tuple[int, int],
    waiting: int,
    tolerance: float,
    sweeps: int,
    upcoming: tuple[int, int, int],
) -> int:
    """Sweep over a ``span`` of the chosen contacts, starting with the ``waiting`` in its queue.

    After that a contact is visited only if another has since changed the speed of one of its floes
    by more than ``tolerance``, or the caller has set one's ``disturbed`` to 1. So a lone pair costs
    one visit, and a settled pack one sweep. Returns how many are still waiting in the queue.

    Sweeps leave the memory idle, so they fetch what the caller needs next. ``upcoming`` is the
    first contact and the first floe of that, and how many of each: none in a small run.
    """
    own, visited, disturbed = slice(span[0], span[1]), worklist.visited, worklist.disturbed
    chosen, queue, ends = worklist.chosen[own], worklist.queue[own], worklist.ends[own]
    for place in range(len(chosen)):
        contact = contacts[chosen[place]]
        ends[place, 0], ends[place, 1] = contact["first"], contact["second"]
        if upcoming[2]:
            later = chosen[min(place + _AHEAD, len(chosen) - 1)]
            prefetch(contacts, later)
            prefetch(targets, later)
            prefetch(motion, contact["first"])
            prefetch(motion, contact["second"])
    # The fetching is spread over about as many visits as so many sweeps take.
    clock, rate = np.uint32(1), 2048 // max(sweeps, 1)
    for _ in range(sweeps):
        for place in range(waiting):
            k, fetched = queue[place], (clock * rate) >> 8
            if fetched < upcoming[2]:
                prefetch(contacts, upcoming[0] + fetched)
                prefetch(targets, upcoming[0] + fetched)
                prefetch(motion, upcoming[1] + fetched)
            contact, target = contacts[k], targets[k]
            i, j = contact["first"], contact["second"]
            first, second = motion[i], motion[j]
            mobilities = first["mobility"], second["mobility"]
            if contact["feature"]:
                change = _visit(contact, target, first, second)
            else:
                change = _visit_disks(contact, target, first, second)
            visited[k] = clock = np.uint32(clock + np.uint32(1))
            # Products and not branches, which would be mispredicted half the time.
            felt = clock * np.uint32(change * mobilities[0] > tolerance)
            disturbed[i] = max(disturbed[i], felt)
            felt = clock * np.uint32(change * mobilities[1] > tolerance)
            disturbed[j] = max(disturbed[j], felt)
        count = np.uint64(0)
        for place in range(len(chosen)):
            k = chosen[place]
            queue[count] = k
            latest = max(disturbed[ends[place, 0]], disturbed[ends[place, 1]])
            count += np.uint64(latest > visited[k])
        waiting = as_index(count)
        if not waiting:
            break
    for place in range(len(chosen)):
        visited[chosen[place]] = disturbed[ends[place, 0]] = disturbed[ends[place, 1]] = 0
    return waiting
