"""The solver of long steps, in which floes are rigid.

A step starts each contact from its last impulse, applies the forcing, and sweeps twice. The first
sweeps settle the floes' mean velocities, with which they move. The second settle their velocities
at the end. So a collision in mid-step leaves both right, and undoing an overlap adds no speed.
"""

from typing import NamedTuple

import numpy as np

from floe_env.ocean.forcing import Forcing, accelerate
from floe_env.physics.plane import response as maps
from floe_env.physics.plane.bodies import Batch, Bodies, Pack, World, move, pack_of
from floe_env.physics.plane.collide import find_contacts, place_disks, rows_per_pair
from floe_env.physics.plane.contacts import (
    CONTACT,
    LOAD,
    Records,
    clear_from,
    recall,
    remember,
    rows_in_use,
)
from floe_env.physics.plane.domain import BOUNDARIES, WALLS
from floe_env.physics.plane.neighbours import Pairs, near_pairs, strayed
from floe_env.physics.plane.sweeps import (
    MOTION,
    TARGET,
    Agenda,
    new_agenda,
    settle,
    speeds_at,
    strike,
    weigh,
)
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import (
    Handle,
    as_index,
    borrowing,
    call_handle,
    kernel,
    out_of_line,
    separate,
)

# A run that would need more steps than this has diverged.
MOST_STEPS = 1e10
# A step is taken again if the forcing turns out to make its pace this many times faster.
_SURPRISE = 1.5
# A closing speed under this share of the load is what the last sweeps left over, and no impact.
_RESTING = 0.02
# The map's first rows stand for many contacts at once: a lasting one between floes and one at a
# boundary, then the same two as plain impacts.
_LASTING, _PLAIN, _STANDING = 0, 2, 4
# Neighbours in the list often share a floe. Visiting every few lets the processor overlap them.
_STRIDE, _STRETCH = 4, 256


class StepTuning(NamedTuple):
    """What trades accuracy for speed. Lengths are in sizes of the smallest floe.

    Attributes:
        travel: The furthest that a floe moves in a step.
        fall: The most that the forcing's acceleration times the square of a step may be.
        tolerance: The change of a speed, as a share of the step's pace, that sweeps pass over.
        sweeps: The most sweeps for the move, for parting overlaps, and for the end. With too few, a
            jammed pack never comes to rest.
        allowed: The overlap that is left alone.
        parting: The share of any more that a step takes away.
        steps_per_list: How long a list of neighbours should last. It changes no result.
    """

    travel: float = 0.1
    fall: float = 0.005
    tolerance: float = 2e-4
    sweeps: tuple[int, int, int] = (32, 8, 24)
    allowed: float = 4e-4
    parting: float = 0.5
    steps_per_list: float = 8.0


class AdvancePlan(NamedTuple):
    """What all runs of an advance share.

    Attributes:
        respond, revise, constants: As in ``floe_env.physics.plane.rigid.ImpulseLaw``.
        longest: No step is longer. With ``chooses``, a run shortens it to suit its speeds.
        duration: The time that each run is to advance by.
    """

    respond: Handle
    revise: Handle
    constants: Array
    longest: float
    chooses: bool
    duration: float
    tuning: StepTuning


class LongStep(NamedTuple):
    """The scales of one step.

    Attributes:
        pace: The speed that contacts can bring about, by which nearness and tolerance are judged.
        smallest: The size of the smallest floe.
        reach: Floes that are further apart cannot meet.
    """

    dt: float
    pace: float
    smallest: float
    reach: float


class Workspace(NamedTuple):
    """A record for each body, now and at the step's start, and room for each listed pair."""

    motion: Records
    start: Records
    contacts: Records
    targets: Records
    approach: Array
    response: Array
    agenda: Agenda
    sides: Array


@separate
def keep_targets(
    constants: Array,
    material: tuple[float, float],
    step: LongStep,
    start: Records,
    motion: Records,
    contacts: Records,
    targets: Records,
) -> None:
    """The ``revise`` of a law that looks at each contact alone."""


@kernel
def advance_runs(
    world: World,
    forcing: Forcing,
    plan: AdvancePlan,
    batch: Batch,
    memory: tuple[Records, Records],
    elapsed: Array,
    runs: tuple[int, int],
    until: float,
    budget: int,
) -> tuple[int, Records]:
    """Step each of the ``runs`` in turn while its ``elapsed`` time is under ``until``.

    ``memory`` is the table as ``RUN_SUMMARY`` and as ``MEMORY``. It stops after ``budget`` steps in
    all, which changes no result. Returns the first run that is not done, and the contacts of the
    last step with their whole impulses.
    """
    bodies, tuning, floes = world.bodies, plan.tuning, len(world.bodies.bound)
    motion, start = np.empty(floes + BOUNDARIES, MOTION), np.empty(floes + BOUNDARIES, MOTION)
    work, count = _workspace(motion, start, as_index(0)), as_index(0)
    anchor, pairs, everyone = np.empty((floes, 2)), np.empty((0, 2), np.uint32), (count, floes)
    for run in range(runs[0], runs[1]):
        pack, summary, held, margin = (
            pack_of(batch, run),
            memory[0][run, 0],
            memory[1][run][1:],
            -1.0,
        )
        while elapsed[run] < until:
            if not budget:
                return run, work.contacts[:count]
            budget -= 1
            speed, _, smallest = _load(bodies, pack, start)
            natural = _natural_step(plan, speed, summary["acceleration"], smallest)
            left = plan.duration - elapsed[run]
            steps = max(np.ceil(left / natural - 1e-9), 1.0)
            if not steps < MOST_STEPS:
                for i in range(floes):
                    pack.position[i, 0] = pack.position[i, 1] = np.inf
                elapsed[run], count = plan.duration, as_index(0)
                break
            dt = left / steps
            pace = _pace(speed, summary["acceleration"], dt)
            reach = 2 * speed * dt + pace * dt + 1e-9 * min(smallest, bodies.size[0])
            step = LongStep(dt, pace, smallest, reach)

            if margin < reach or strayed(pack.position, anchor, margin - reach):
                ahead = 2.01 * pace * dt * min(steps - 1, tuning.steps_per_list)
                margin = 1.01 * reach + min(ahead, 2 * smallest)
                pairs = near_pairs(pack.position, bodies.bound, world.domain, margin)
                for i in range(floes):
                    anchor[i, 0], anchor[i, 1] = pack.position[i, 0], pack.position[i, 1]
                rows = len(pairs) * rows_per_pair(bodies)
                if rows >= len(work.contacts):
                    work = _workspace(motion, start, rows + rows // 4 + 1)

            count = _gather(world, pack, pairs, held, work, step)
            if world.forced:
                # After the lasting impulses, so that drag sees a jammed floe at rest.
                _store(pack, motion)
                time = batch.time[run] + elapsed[run]
                accelerate(forcing, world.domain, world.surfaces, pack, everyone, time, dt, dt / 2)
                summary["acceleration"] = _load(bodies, pack, motion)[1] / dt
                if _pace(speed, summary["acceleration"], dt) > _SURPRISE * pace:
                    _store(pack, start)
                    continue

            most = (
                np.inf if world.forced else _twice_the_energy(bodies, pack) + summary["lost_energy"]
            )
            tolerance = tuning.tolerance * pace * (dt / natural if natural < np.inf else 1.0)
            for_the_move, for_parting, for_the_end = tuning.sweeps
            contacts, targets, agenda = work.contacts, work.targets, work.agenda
            _aim_for_the_move(plan, pack.material, work, count, step)
            settle(motion, contacts, targets, agenda, count, count, tolerance, for_the_move)
            waiting = _aim_to_part(
                work, count, tuning.allowed * smallest, 0.1 * smallest, tuning.parting / natural
            )
            settle(motion, contacts, targets, agenda, count, waiting, tolerance, for_parting)
            _store(pack, motion)
            move(world.domain, pack, everyone, dt)
            waiting = _aim_for_the_end(world, pack, work, count, step)
            settle(motion, contacts, targets, agenda, waiting, waiting, tolerance, for_the_end)
            if not world.forced:
                _limit_energy(bodies, pack, motion, most)
            _store(pack, motion)
            if not world.forced:
                summary["lost_energy"] = most - _twice_the_energy(bodies, pack)
            _remember_loads(work, count, dt, held)
            elapsed[run] = plan.duration if steps == 1 else elapsed[run] + dt
    return runs[1], work.contacts[:count]


@kernel
def _workspace(motion: Records, start: Records, rows: int) -> Workspace:
    out_of_line()
    return Workspace(
        motion,
        start,
        np.empty(rows, CONTACT),
        np.empty(rows, TARGET),
        np.empty((rows + _STANDING, 5)),
        np.empty((rows + _STANDING, 5)),
        new_agenda(rows, len(motion)),
        np.empty((WALLS, 3)),
    )


@borrowing
def _natural_step(plan: AdvancePlan, speed: float, acceleration: float, smallest: float) -> float:
    """The step that a run takes when the end of the advance does not cut it."""
    step = plan.longest
    if plan.chooses and speed > 0:
        step = min(step, plan.tuning.travel * smallest / speed)
    if plan.chooses and acceleration > 0:
        step = min(step, np.sqrt(plan.tuning.fall * smallest / acceleration))
    return step


@borrowing
def _pace(speed: float, acceleration: float, dt: float) -> float:
    return speed + 4 * acceleration * dt


@borrowing
def _load(bodies: Bodies, pack: Pack, motion: Records) -> tuple[float, float, float]:
    """Copy the floes' velocities and spins into ``motion``.

    Returns, of those present, the top speed, the largest change of velocity from what ``motion``
    held, and the smallest size.
    """
    position, velocity, spin = pack.position, pack.velocity, pack.spin
    fastest, change, smallest = 0.0, 0.0, np.inf
    for i in range(len(spin)):
        body, vx, vy = motion[i], velocity[i, 0], velocity[i, 1]
        if np.isfinite(position[i, 0] + vx + vy):
            dvx, dvy = vx - body["vx"], vy - body["vy"]
            fastest, change = max(fastest, vx * vx + vy * vy), max(change, dvx * dvx + dvy * dvy)
            smallest = min(smallest, bodies.size[i])
        body["vx"], body["vy"], body["spin"] = vx, vy, spin[i]
        body["mobility"], body["turning"] = bodies.mobility[i], bodies.turning[i]
    for i in range(len(spin), len(motion)):
        body = motion[i]
        body["vx"] = body["vy"] = body["spin"] = body["mobility"] = body["turning"] = 0.0
    return np.sqrt(fastest), np.sqrt(change), smallest


@borrowing
def _store(pack: Pack, motion: Records) -> None:
    """The reverse of ``_load``, for the floes that are present."""
    for i in range(len(pack.spin)):
        if np.isfinite(pack.position[i, 0]):
            pack.velocity[i, 0], pack.velocity[i, 1] = motion[i]["vx"], motion[i]["vy"]
            pack.spin[i] = motion[i]["spin"]


@kernel
def _gather(
    world: World, pack: Pack, pairs: Pairs, held: Records, work: Workspace, step: LongStep
) -> int:
    """List the points that could touch, and strike them with the impulses that may last.

    Those are the ones that would meet within the step if they closed faster by its pace.
    """
    out_of_line()
    motion, start, contacts, floes = work.motion, work.start, work.contacts, len(pack.spin)
    poses, margin = (pack.position, pack.angle, pack.rest), 0.999 * step.reach
    near = find_contacts(world.domain, world.bodies, poses, pairs, margin, contacts, work.sides)
    count = np.uint64(0)
    for k in range(near):
        contact = contacts[k]
        closing, slip = speeds_at(contact, start[contact["first"]], start[contact["second"]])
        contact["closing"], contact["slip"] = closing, slip
        contacts[count] = contact
        count += np.uint64(contact["gap"] < (max(closing, 0.0) + step.pace) * step.dt)
    for i in range(len(motion)):
        motion[i] = start[i]
    # Without forcing nothing keeps up a load, and an old impulse could only add energy.
    lasting, row = held[: rows_in_use(held, LOAD) if world.forced else 0], 0
    for k in range(count):
        contact = contacts[k]
        first, second = motion[contact["first"]], motion[contact["second"]]
        weigh(contact, work.targets[k], first, second)
        row = recall(contact, floes, lasting, row)
        contact["normal"] *= step.dt
        contact["tangential"] *= step.dt
        strike(contact, first, second, contact["normal"], contact["tangential"])
    return as_index(count)


@kernel
def _aim_for_the_move(
    plan: AdvancePlan, material: tuple[float, float], work: Workspace, count: int, step: LongStep
) -> None:
    """Ask the law about each impact, set the targets of the mean motion, and queue all contacts."""
    out_of_line()
    motion, start, contacts, targets, approach, response, agenda, _ = work
    chosen, floes = agenda.chosen, len(motion) - BOUNDARIES
    for row in range(_STANDING):
        plain = row >= _PLAIN
        approach[row, maps.GAP], approach[row, maps.BOUNDARY] = 0.0, row % 2
        approach[row, maps.CLOSING] = step.pace / 4 if plain else 0.0
        approach[row, maps.LOAD], approach[row, maps.SLIP] = (0.0, 0.0) if plain else (1.0, 1e6)
    asked, per_step = np.uint64(_STANDING), 1 / step.dt
    for k in range(count):
        contact, target = contacts[k], targets[k]
        now, _ = speeds_at(contact, motion[contact["first"]], motion[contact["second"]])
        gap, closing = max(contact["gap"], 0.0) * per_step, contact["closing"]
        load = now + contact["normal"] / target["normal_mass"] - closing
        load += contact["tangential"] * target["coupling"]
        target["closing"], target["load"] = gap, load
        approach[asked, maps.GAP], approach[asked, maps.CLOSING] = gap, closing
        approach[asked, maps.LOAD], approach[asked, maps.SLIP] = load, contact["slip"]
        approach[asked, maps.BOUNDARY] = contact["second"] >= floes
        chosen[asked - np.uint64(_STANDING)] = k
        pressing = max(load, 0.0)
        asked += np.uint64((closing > _RESTING * pressing) & (closing + pressing > gap))
        target["end_closing"] = -closing if closing < 0 else -max(closing - pressing, 0.0)

    call_handle(
        plan.respond, (plan.constants, material[0], material[1], approach[:asked], response)
    )
    for k in range(count):
        target, ashore = targets[k], contacts[k]["second"] >= floes
        target["grip"] = response[_LASTING + ashore, maps.GRIP]
        target["slip"] = target["end_slip"] = target["impact"] = 0.0
        target["blow_normal"] = target["blow_tangential"] = 0.0
        target["late_normal"] = target["late_tangential"] = 0.0
        # A pair that only its neighbours drive together bounces too, or, if it was parting, may
        # end up closing (Moreau's rule). Stopping it dead could add energy as well as lose it.
        target["end_closing"] *= response[_PLAIN + ashore, maps.REBOUND]
    for row in range(_STANDING, as_index(asked)):
        k = chosen[row - _STANDING]
        target, closing, slip = targets[k], contacts[k]["closing"], contacts[k]["slip"]
        target["closing"] -= response[row, maps.LIFT] * closing
        target["slip"], target["grip"] = (
            response[row, maps.MEAN_SLIP] * slip,
            response[row, maps.GRIP],
        )
        target["end_closing"] = -response[row, maps.REBOUND] * closing
        target["end_slip"] = response[row, maps.END_SLIP] * slip
        target["impact"] = (closing - target["end_closing"]) * target["normal_mass"]
    call_handle(
        plan.revise,
        (plan.constants, material, step, start, motion, contacts[:count], targets[:count]),
    )
    kept = 0
    for low in range(0, count, _STRETCH):
        for phase in range(_STRIDE):
            for k in range(low + phase, min(low + _STRETCH, count), _STRIDE):
                chosen[kept] = agenda.queue[kept] = k
                kept += 1


@kernel
def _aim_to_part(work: Workspace, count: int, allowed: float, deepest: float, rate: float) -> int:
    """Note the impulses so far, and queue the contacts that overlap by more than is ``allowed``.

    They are to part at ``rate`` times that excess, or times ``deepest`` if that is less.
    """
    out_of_line()
    waiting = 0
    for k in work.agenda.chosen[:count]:
        contact, target = work.contacts[k], work.targets[k]
        target["unparted_normal"] = contact["normal"]
        target["unparted_tangential"] = contact["tangential"]
        excess = -contact["gap"] - allowed
        if excess > 0:
            target["closing"] = min(target["closing"], -rate * min(excess, deepest))
            work.agenda.queue[waiting] = k
            waiting += 1
    return waiting


@kernel
def _aim_for_the_end(world: World, pack: Pack, work: Workspace, count: int, step: LongStep) -> int:
    """After the move, take back what parted the overlaps, and queue the contacts that pushed.

    Impulses from here on act in the new frames, as they must to conserve angular momentum.
    """
    out_of_line()
    poses, kept = (pack.position, pack.angle, pack.rest), 0
    for k in work.agenda.chosen[:count]:
        contact, target = work.contacts[k], work.targets[k]
        normal, tangential = target["unparted_normal"], target["unparted_tangential"]
        if not (contact["normal"] or normal or target["late_normal"] or target["late_tangential"]):
            continue
        first, second = work.motion[contact["first"]], work.motion[contact["second"]]
        gap = place_disks(
            world.domain, world.bodies, poses, contact, 2 * step.reach, work.sides, False
        )
        weigh(contact, target, first, second)
        strike(
            contact,
            first,
            second,
            normal - contact["normal"] + target["late_normal"],
            tangential - contact["tangential"] + target["late_tangential"],
        )
        contact["normal"], contact["tangential"] = normal, tangential
        target["closing"], target["slip"] = target["end_closing"], target["end_slip"]
        work.agenda.chosen[kept] = work.agenda.queue[kept] = k
        kept += np.isfinite(gap) & (normal > 0)
    return kept


@kernel
def _remember_loads(work: Workspace, count: int, dt: float, held: Records) -> None:
    """Rows past the last are dropped, which only costs a pile-up some sweeps."""
    out_of_line()
    row, floes = 0, len(work.motion) - BOUNDARIES
    for k in range(count):
        contact, target = work.contacts[k], work.targets[k]
        normal, tangential = contact["normal"], contact["tangential"]
        if max(target["impact"], 0.0) < normal < np.inf and row < len(held):
            lasting = (1 - target["impact"] / normal) / dt
            remember(held[row], LOAD, contact, floes, lasting * normal, lasting * tangential)
            row += 1
        contact["normal"] = normal + target["blow_normal"]
        contact["tangential"] = tangential + target["blow_tangential"]
    clear_from(held, row)


@borrowing
def _twice_the_energy(bodies: Bodies, pack: Pack) -> float:
    total = 0.0
    for i in range(len(pack.spin)):
        vx, vy, spin = pack.velocity[i, 0], pack.velocity[i, 1], pack.spin[i]
        if np.isfinite(pack.position[i, 0]):
            total += (vx * vx + vy * vy) / bodies.mobility[i] + spin * spin / bodies.turning[i]
    return total


@borrowing
def _limit_energy(bodies: Bodies, pack: Pack, motion: Records, most: float) -> None:
    """Scale back the impulses that lead from ``pack`` to ``motion``, until energy is at ``most``.

    Contacts turn during a step, which lets a crowd of elastic floes gain a little. One factor on
    all the impulses keeps both momenta. ``most`` is doubled, as ``_twice_the_energy`` is.
    """
    room, along, squares = most - _twice_the_energy(bodies, pack), 0.0, 0.0
    for i in range(len(pack.spin)):
        vx, vy, spin, body = pack.velocity[i, 0], pack.velocity[i, 1], pack.spin[i], motion[i]
        if np.isfinite(pack.position[i, 0]):
            dx, dy, turn = body["vx"] - vx, body["vy"] - vy, body["spin"] - spin
            mass, inertia = 1 / body["mobility"], 1 / body["turning"]
            along += (vx * dx + vy * dy) * mass + spin * turn * inertia
            squares += (dx * dx + dy * dy) * mass + turn * turn * inertia
    if not squares + 2 * along > room > 0:
        return
    back = 1 - (np.sqrt(along * along + squares * room) - along) / squares
    for i in range(len(pack.spin)):
        if np.isfinite(pack.position[i, 0]):
            body = motion[i]
            body["vx"] -= back * (body["vx"] - pack.velocity[i, 0])
            body["vy"] -= back * (body["vy"] - pack.velocity[i, 1])
            body["spin"] -= back * (body["spin"] - pack.spin[i])
