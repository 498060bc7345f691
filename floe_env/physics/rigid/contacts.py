"""The contacts of one long step: which pairs could touch, their targets, and their memory.

A run's memory is (rows, 4). The first row starts with the largest acceleration that the forcing
gave in the last step, and twice the energy that an unforced run has lost. Each later one holds the
``pair_key`` of a contact that pushed in that step, ascending, its mean normal and tangential force,
and the share of them that was no impact and so may last. Zeros follow.
"""

from typing import Any, NamedTuple

import numpy as np

from floe_env.physics.apart import borrowing
from floe_env.physics.plane.batch import Pack
from floe_env.physics.plane.contacts import World
from floe_env.physics.plane.domain import nearest_image, pair_key, rest_overlap
from floe_env.physics.plane.neighbours import Pairs, separations
from floe_env.physics.rigid.bodies import Records
from floe_env.physics.rigid.indirect import call_at
from floe_env.physics.rigid.response import (
    BOUNDARY,
    CLOSING,
    END_SLIP,
    GAP,
    GRIP,
    LIFT,
    LOAD,
    MEAN_SLIP,
    REBOUND,
    SLIP,
)
from floe_env.physics.rigid.sweeps import (
    CONTACT,
    Agenda,
    relative_motion,
    strike,
)
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import as_index, kernel, out_of_line

KEY, NORMAL, TANGENTIAL, LASTING = range(4)
MEMORY_COLUMNS = 4

# What the sweeps do not need of a contact. ``closing`` and ``slip`` are those at the start of the
# step, and ``pair`` is its place among the near pairs.
_DETAIL = np.dtype(
    [
        ("pair", np.int64),
        *((name, np.float64) for name in ("gap", "closing", "slip", "end_closing", "end_slip")),
        ("impact", np.float64),  # the part of the normal impulse that a collision accounts for
        ("normal", np.float64),  # the impulses before any overlap was parted
        ("tangential", np.float64),
    ]
)
# A closing speed under this share of the load is what the last sweeps left over, and no impact.
_RESTING = 0.02
# The map's first rows stand for many contacts at once: a lasting one between floes and one at a
# boundary, then the same two as plain impacts.
_LASTING, _PLAIN, _STANDING = 0, 2, 4
# Neighbours in the list often share a floe. Visiting every few lets the processor overlap them.
_STRIDE, _STRETCH = 4, 256


class Tables(NamedTuple):
    """Working room with a row for each listed pair."""

    near: Pairs
    contacts: Records
    details: Records
    approach: Array
    response: Array
    agenda: Agenda


@kernel
def new_tables(rows: int, floes: int) -> Tables:
    out_of_line()
    return Tables(
        np.empty((rows, 2), np.uint32),
        np.empty(rows, CONTACT),
        np.empty(rows, _DETAIL),
        np.empty((rows + _STANDING, 5)),
        np.empty((rows + _STANDING, 5)),
        Agenda(
            np.empty(rows, np.uint32),
            np.empty(rows, np.uint32),
            np.zeros(rows, np.uint32),
            np.zeros(floes + 1, np.uint32),
        ),
    )


@borrowing
def _place(contact: Any, world: World, rest: Array, partner: int, apart: Array) -> None:
    """Set a contact's frame from its normal and gap. Both floes are struck at mid-gap."""
    i, radius, floes = contact["first"], world.radius, len(world.radius)
    j = as_index(partner) if partner < floes else as_index(i)
    paired = partner < floes
    shrink = 1 - rest_overlap(rest, i, partner, floes) / (radius[i] + paired * radius[j])
    first_arm, second_arm = shrink + apart[2] / (2 * radius[i]), shrink + apart[2] / (2 * radius[j])
    first, second = world.mobility[i], paired * world.mobility[j]
    turning = 2 * (first * first_arm * first_arm + second * second_arm * second_arm)
    contact["nx"], contact["ny"] = apart[0], apart[1]
    contact["first_arm"], contact["second_arm"] = first_arm, second_arm
    contact["normal_mass"] = 1 / (first + second)
    contact["tangential_mass"] = 1 / (first + second + turning)


@kernel
def gather(
    world: World,
    pack: Pack,
    pairs: Pairs,
    bodies: Records,
    memory: Array,
    tables: Tables,
    dt: float,
    lasting: float,
    slack: float,
    reach: float,
) -> tuple[int, int]:
    """List the pairs that could touch, and strike them with the impulses that may last.

    Those are the pairs that would meet within the step if they were ``slack`` nearer, and are no
    more than ``reach`` apart. Returns how many near pairs and how many contacts there are.
    """
    out_of_line()
    position, radius, floes = pack.position, world.radius, len(world.radius)
    near, contacts, details = tables.near, tables.contacts, tables.details
    n_near = np.uint64(0)
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        other = i if j >= floes else j
        dx, dy = position[other, 0] - position[i, 0], position[other, 1] - position[i, 1]
        dx, dy = nearest_image(dx, dy, world.domain)
        near[n_near, 0], near[n_near, 1] = i, j
        n_near += np.uint64(dx * dx + dy * dy < (radius[i] + radius[other] + reach) ** 2)

    apart = separations(position, radius, world.domain, near[:n_near], pack.rest, reach)
    count = np.uint64(0)
    for k in range(len(apart)):
        first, second = bodies[near[k, 0]], bodies[min(np.uint32(floes), near[k, 1])]
        vx, vy = first["vx"] - second["vx"], first["vy"] - second["vy"]
        travel = max(vx * apart[k, 0] + vy * apart[k, 1], 0.0) * dt
        details[count]["pair"] = k
        count += np.uint64(apart[k, 2] < min(travel + slack, 0.999 * reach))

    row = 1
    for k in range(count):
        contact, detail = contacts[k], details[k]
        i, j = near[detail["pair"], 0], near[detail["pair"], 1]
        contact["first"], contact["second"] = i, min(np.uint32(floes), j)
        _place(contact, world, pack.rest, j, apart[detail["pair"]])
        detail["gap"] = apart[detail["pair"], 2]
        motion = relative_motion(contact, bodies[i], bodies[contact["second"]])
        detail["closing"], detail["slip"] = motion
        key = pair_key(i, j, floes)
        while row < len(memory) - 1 and 0 < memory[row, KEY] < key:
            row += 1
        held = (memory[row, KEY] == key) * memory[row, LASTING] * lasting
        contact["normal"] = held * memory[row, NORMAL]
        contact["tangential"] = held * memory[row, TANGENTIAL]
    for k in range(count):
        contact = contacts[k]
        first, second = bodies[contact["first"]], bodies[contact["second"]]
        strike(contact, first, second, contact["normal"], contact["tangential"])
    return as_index(n_near), as_index(count)


@kernel
def aim_for_the_move(
    respond: int,
    constants: Array,
    material: tuple[float, float],
    bodies: Records,
    tables: Tables,
    count: int,
    dt: float,
    pace: float,
) -> None:
    """Ask the map about each impact, set the targets of the mean motion, and queue all contacts."""
    out_of_line()
    contacts, details, chosen = tables.contacts, tables.details, tables.agenda.chosen
    approach, response, shore = tables.approach, tables.response, len(bodies) - 1
    for row in range(_STANDING):
        plain = row >= _PLAIN
        approach[row, GAP], approach[row, BOUNDARY] = 0.0, row % 2
        approach[row, CLOSING], approach[row, LOAD] = (pace / 4, 0.0) if plain else (0.0, 1.0)
        approach[row, SLIP] = 0.0 if plain else 1e6
    asked, per_step = np.uint64(_STANDING), 1 / dt
    for k in range(count):
        contact, detail = contacts[k], details[k]
        now, _ = relative_motion(contact, bodies[contact["first"]], bodies[contact["second"]])
        gap, closing = max(detail["gap"], 0.0) * per_step, detail["closing"]
        load = now + contact["normal"] / contact["normal_mass"] - closing
        contact["closing"] = gap
        approach[asked, GAP], approach[asked, CLOSING] = gap, closing
        approach[asked, LOAD], approach[asked, SLIP] = load, detail["slip"]
        approach[asked, BOUNDARY] = contact["second"] == shore
        chosen[asked - np.uint64(_STANDING)] = k
        pressing = max(load, 0.0)
        asked += np.uint64((closing > _RESTING * pressing) & (closing + pressing > gap))
        detail["end_closing"] = -closing if closing < 0 else -max(closing - pressing, 0.0)

    call_at(respond, (constants, material[0], material[1], approach[:asked], response))
    for k in range(count):
        contact, detail = contacts[k], details[k]
        ashore = contact["second"] == shore
        contact["grip"] = response[_LASTING + ashore, GRIP]
        contact["slip"] = detail["end_slip"] = detail["impact"] = 0.0
        # A pair that only its neighbours drive together bounces too, or, if it was parting, may
        # end up closing (Moreau's rule). Stopping it dead could add energy as well as lose it.
        detail["end_closing"] *= response[_PLAIN + ashore, REBOUND]
    for row in range(_STANDING, as_index(asked)):
        k = chosen[row - _STANDING]
        contact, detail = contacts[k], details[k]
        closing, slip = detail["closing"], detail["slip"]
        contact["closing"] -= response[row, LIFT] * closing
        contact["slip"], contact["grip"] = response[row, MEAN_SLIP] * slip, response[row, GRIP]
        detail["end_closing"] = -response[row, REBOUND] * closing
        detail["end_slip"] = response[row, END_SLIP] * slip
        detail["impact"] = (closing - detail["end_closing"]) * contact["normal_mass"]
    kept = 0
    for start in range(0, count, _STRETCH):
        for phase in range(_STRIDE):
            for k in range(start + phase, min(start + _STRETCH, count), _STRIDE):
                chosen[kept] = tables.agenda.queue[kept] = k
                kept += 1


@kernel
def aim_to_part(tables: Tables, count: int, allowed: float, deepest: float, rate: float) -> int:
    """Note the impulses so far, and queue the contacts that overlap by more than is ``allowed``.

    They are to part at ``rate`` times that excess, or times ``deepest`` if that is less.
    """
    out_of_line()
    waiting = 0
    for k in tables.agenda.chosen[:count]:
        contact, detail = tables.contacts[k], tables.details[k]
        detail["normal"], detail["tangential"] = contact["normal"], contact["tangential"]
        excess = -detail["gap"] - allowed
        if excess > 0:
            contact["closing"] = min(contact["closing"], -rate * min(excess, deepest))
            tables.agenda.queue[waiting] = k
            waiting += 1
    return waiting


@kernel
def aim_for_the_end(
    world: World, pack: Pack, bodies: Records, tables: Tables, n_near: int, count: int, reach: float
) -> int:
    """After the move, take back what parted the overlaps, and queue the contacts that pushed.

    Impulses from here on act in the new frames, as they must to conserve angular momentum.
    """
    out_of_line()
    near, contacts, details = tables.near[:n_near], tables.contacts, tables.details
    apart = separations(pack.position, world.radius, world.domain, near, pack.rest, 2 * reach)
    kept = 0
    for k in tables.agenda.chosen[:count]:
        contact, detail = contacts[k], details[k]
        if not (contact["normal"] or detail["normal"]):
            continue
        # A floe may have left, or its coast may now be on another side of it.
        placed = np.isfinite(apart[detail["pair"], 2])
        if placed:
            _place(contact, world, pack.rest, near[detail["pair"], 1], apart[detail["pair"]])
        normal, tangential = detail["normal"], detail["tangential"]
        back = normal - contact["normal"], tangential - contact["tangential"]
        strike(contact, bodies[contact["first"]], bodies[contact["second"]], back[0], back[1])
        contact["normal"], contact["tangential"] = normal, tangential
        contact["closing"], contact["slip"] = detail["end_closing"], detail["end_slip"]
        tables.agenda.chosen[kept] = tables.agenda.queue[kept] = k
        kept += placed & (normal > 0)
    return kept


@kernel
def remember(tables: Tables, count: int, floes: int, dt: float, memory: Array) -> None:
    """Rows past the last are dropped, which only costs a pile-up some sweeps."""
    out_of_line()
    row, per_step = 1, 1 / dt
    for k in range(count):
        contact, detail = tables.contacts[k], tables.details[k]
        normal = contact["normal"]
        if 0 < normal < np.inf and row < len(memory):
            memory[row, KEY] = pair_key(contact["first"], tables.near[detail["pair"], 1], floes)
            memory[row, NORMAL] = normal * per_step
            memory[row, TANGENTIAL] = contact["tangential"] * per_step
            memory[row, LASTING] = max(1 - detail["impact"] / normal, 0.0)
            row += 1
    while row < len(memory) and memory[row, KEY]:
        for column in range(MEMORY_COLUMNS):
            memory[row, column] = 0.0
        row += 1
