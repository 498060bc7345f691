"""The solver of long steps, in which floes are rigid.

A step starts each contact from its last impulse, applies the forcing, and sweeps twice. The first
sweeps settle the floes' mean velocities, with which they move. The second settle their velocities
at the end. So a collision in mid-step leaves both right, and undoing an overlap adds no speed.
"""

from typing import Any, NamedTuple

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
from floe_env.physics.plane.domain import BOUNDARIES, WALLS, Domain, coast_separations
from floe_env.physics.plane.islands import solve_islands
from floe_env.physics.plane.neighbours import Pairs, near_pairs, strayed
from floe_env.physics.plane.polygons import carry_along, is_shaped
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
SURPRISE = 1.5
# It is also taken again if contacts jolt a floe so that it could get this far, in sizes of the
# smallest floe, into one that was not listed. The jolt may then cover so many of a step's travels.
UNFORESEEN, JOLT_TRAVELS = 0.05, 3.0
# A jolt widens the list by at most so many sizes, or it could come to hold every pair.
_WIDEST = 8.0
_DIRECT_SOLVES = 2
# An outlier's speed or acceleration counts as no less than this share of itself.
_OUTLIER_SHARE = 0.1
# A closing speed under this share of the load is what the last sweeps left over, and no impact.
_RESTING = 0.02
# The map's first rows stand for many contacts at once: a lasting one between floes and one at a
# boundary, then the same two as plain impacts.
_LASTING, _PLAIN, _STANDING = 0, 2, 4
# Neighbours in the list often share a floe. Visiting every few lets the processor overlap them.
_STRIDE, _STRETCH = 4, 256

# How far a run has got in an advance. Overlaps are shares of the smaller floe's size.
PROGRESS = np.dtype([(name, float) for name in ("elapsed", "first_overlap", "deepest_overlap")])


class StepTuning(NamedTuple):
    """What trades accuracy for speed. Lengths are in sizes of the smallest floe.

    Attributes:
        travel: The furthest that a floe moves in a step.
        fall: The most that the forcing's acceleration times the square of a step may be.
        tolerance: The change of a speed, as a share of the step's pace, that sweeps pass over.
        sweeps: The most sweeps for the move, for parting overlaps, and for the end.
        crushed: An island is solved directly where the sweeps leave a contact sinking past this
            share of its smaller floe's size.
        unsettled, mass_ratio: So it is where they leave one this share of the pace off its target,
            if its mass is that many times less than the heaviest floe's.
        allowed: The overlap that is left alone.
        jammed, allowed_in_a_jam: More is left alone while no floe has this share of the pace.
            Parting wedged floes opens other gaps, which would keep a jam from coming to rest.
        parting: The share of any more that a step takes away.
        steps_per_list: How long a list of neighbours should last. It changes no result.
    """

    travel: float = 0.1
    fall: float = 0.005
    tolerance: float = 2e-4
    sweeps: tuple[int, int, int] = (32, 8, 24)
    crushed: float = 0.04
    unsettled: float = 0.05
    mass_ratio: float = 256.0
    allowed: float = 4e-4
    jammed: float = 0.5
    allowed_in_a_jam: float = 0.02
    parting: float = 0.5
    steps_per_list: float = 8.0


class AdvancePlan(NamedTuple):
    """What all runs of an advance share.

    Attributes:
        respond, revise, constants: As in ``floe_env.physics.plane.rigid.ImpulseLaw``.
        longest: No step is longer. With ``chooses``, a run shortens it to suit its speeds.
        duration: The time that each run is to advance by.
        outliers: So many of the fastest floes do not set the step, nor do as many of the smallest.
        typical_size: That of the smallest floe but those.
    """

    respond: Handle
    revise: Handle
    constants: Array
    longest: float
    chooses: bool
    duration: float
    outliers: int
    typical_size: float
    tuning: StepTuning


class LongStep(NamedTuple):
    """The scales of one step.

    Attributes:
        natural: The step's length if the end of the advance did not cut it.
        speed: That of the fastest floe but the outliers. An outline adds that of its turning.
        pace: The speed that contacts can bring about, by which the tolerance is judged.
        spare_speed: A pair is listed if it would meet were it closing this much faster.
        smallest, heaviest: The size of the smallest floe, and the mass of the heaviest.
        reach: Floes that are further apart cannot meet.
        tolerance: The change of a speed that sweeps pass over.
    """

    dt: float
    natural: float
    speed: float
    pace: float
    spare_speed: float
    smallest: float
    heaviest: float
    reach: float
    tolerance: float


class Workspace(NamedTuple):
    """A record for each body, now and at the step's start, and room for each listed pair.

    ``saved`` is (floes, 6): each floe's position, angle, velocity and spin before the step, and
    ``squares`` is (2, floes) working room.
    """

    motion: Records
    start: Records
    saved: Array
    squares: Array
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
    pack: Pack,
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
    progress: Records,
    runs: tuple[int, int],
    until: float,
    budget: int,
) -> tuple[int, Records]:
    """Step each of the ``runs`` in turn while its elapsed time is under ``until``.

    ``memory`` is the table as ``RUN_SUMMARY`` and as ``MEMORY``. It stops after ``budget`` steps in
    all, which changes no result. Returns the first run that is not done, and the contacts of the
    last step with their whole impulses.
    """
    bodies, tuning, floes = world.bodies, plan.tuning, len(world.bodies.bound)
    motion, start = np.empty(floes + BOUNDARIES, MOTION), np.empty(floes + BOUNDARIES, MOTION)
    saved, anchor = np.empty((floes, 6)), np.empty((floes, 2))
    work, count = _workspace(motion, start, saved, as_index(0)), as_index(0)
    pairs = np.empty((0, 2), np.uint32)
    for run in range(runs[0], runs[1]):
        pack, summary, held = pack_of(batch, run), memory[0][run, 0], memory[1][run][1:]
        own, margin, jolt = progress[run], -1.0, 0.0
        while own["elapsed"] < until:
            if not budget:
                return run, work.contacts[:count]
            left = plan.duration - own["elapsed"]
            step = _next_step(bodies, plan, pack, work, summary["acceleration"], jolt, left)
            if not left < MOST_STEPS * step.dt:
                for i in range(floes):
                    pack.position[i, 0] = pack.position[i, 1] = np.inf
                own["elapsed"], count = plan.duration, as_index(0)
                break
            if margin < step.reach or strayed(pack.position, anchor, margin - step.reach):
                ahead = 2.01 * step.pace * min(left - step.dt, tuning.steps_per_list * step.dt)
                margin = 1.01 * step.reach + min(ahead, 2 * step.smallest)
                pairs = near_pairs(pack.position, bodies.bound, world.domain, margin)
                for i in range(floes):
                    anchor[i, 0], anchor[i, 1] = pack.position[i, 0], pack.position[i, 1]
                rows = len(pairs) * rows_per_pair(bodies)
                if rows >= len(work.contacts):
                    work = _workspace(motion, start, saved, rows + rows // 4 + 1)
            time = batch.time[run] + own["elapsed"]
            count, jolt = _take_step(
                world, forcing, plan, pack, (summary, held, own), pairs, work, step, time, jolt
            )
            if count >= 0:
                own["elapsed"] = plan.duration if step.dt == left else own["elapsed"] + step.dt
                budget -= 1
    return runs[1], work.contacts[:count]


@borrowing
def _take_step(
    world: World,
    forcing: Forcing,
    plan: AdvancePlan,
    pack: Pack,
    records: tuple[Any, Records, Any],
    pairs: Pairs,
    work: Workspace,
    step: LongStep,
    time: float,
    jolt: float,
) -> tuple[int, float]:
    """Returns how many contacts there were, or -1 and the ``jolt`` with which to try again.

    ``records`` are the run's summary, the rest of its memory, and its progress.
    """
    (summary, held, progress), bodies, tuning = records, world.bodies, plan.tuning
    motion, dt, everyone = work.motion, step.dt, (as_index(0), len(pack.spin))
    count, deepest = _gather(world, pack, pairs, held, work, step)
    if progress["elapsed"] == 0:
        progress["first_overlap"] = deepest
    if world.forced:
        # After the lasting impulses, so that drag sees a jammed floe at rest.
        _store(pack, motion)
        accelerate(forcing, world.domain, world.surfaces, pack, everyone, time, dt, dt / 2)
        gain = _load(bodies, pack, motion, work.squares)[1]
        gain = _but_outliers(work.squares[1], plan.outliers) if plan.outliers else gain
        summary["acceleration"] = gain / dt
        if _pace(step.speed, summary["acceleration"], dt) > SURPRISE * step.pace:
            _restore(pack, work.saved)
            return -1, jolt
    most = np.inf if world.forced else _twice_the_energy(bodies, pack) + summary["lost_energy"]

    for_the_move, for_parting, for_the_end = tuning.sweeps
    _aim_for_the_move(plan, pack, work, count, step)
    _solve(bodies, tuning, work, count, step, for_the_move)
    jolt = _largest_jolt(bodies, work)
    can_widen = plan.chooses or step.spare_speed * dt < 0.99 * _WIDEST * step.smallest
    if can_widen and np.inf > (jolt - step.spare_speed) * dt > UNFORESEEN * step.smallest:
        _restore(pack, work.saved)
        return -1, jolt
    waiting = _aim_to_part(work, count, tuning, step)
    agenda, tolerance = work.agenda, step.tolerance
    settle(motion, work.contacts, work.targets, agenda, count, waiting, tolerance, for_parting)
    _store(pack, motion)
    if len(world.domain.coast) and step.reach / 2 + jolt * dt > step.smallest:
        deepest = max(deepest, _overlap_on_the_way(world.domain, bodies, pack, dt))
    move(world.domain, pack, everyone, dt)

    waiting, left = _aim_for_the_end(world, pack, work, count, step)
    _solve(bodies, tuning, work, waiting, step, for_the_end)
    if not world.forced:
        _limit_energy(bodies, pack, motion, most)
    _store(pack, motion)
    if not world.forced:
        summary["lost_energy"] = most - _twice_the_energy(bodies, pack)
    _remember_loads(work, count, dt, held)
    progress["deepest_overlap"] = max(progress["deepest_overlap"], deepest, left)
    return count, 0.0


@kernel
def _workspace(motion: Records, start: Records, saved: Array, rows: int) -> Workspace:
    out_of_line()
    return Workspace(
        motion,
        start,
        saved,
        np.empty((2, len(saved))),
        np.empty(rows, CONTACT),
        np.empty(rows, TARGET),
        np.empty((rows + _STANDING, 5)),
        np.empty((rows + _STANDING, 5)),
        new_agenda(rows, len(motion)),
        np.empty((WALLS, 3)),
    )


@borrowing
def _next_step(
    bodies: Bodies,
    plan: AdvancePlan,
    pack: Pack,
    work: Workspace,
    acceleration: float,
    jolt: float,
    left: float,
) -> LongStep:
    """Note where the floes start, and choose one of the equal steps that fill the time ``left``."""
    top_speed, _, smallest = _load(bodies, pack, work.start, work.squares)
    speed = _but_outliers(work.squares[0], plan.outliers) if plan.outliers else top_speed
    size = max(smallest, plan.typical_size)
    least_mobility = np.inf
    for i in range(len(pack.spin)):
        least_mobility = min(least_mobility, bodies.mobility[i])
        for axis in range(2):
            work.saved[i, axis] = pack.position[i, axis]
            work.saved[i, 3 + axis] = pack.velocity[i, axis]
        work.saved[i, 2], work.saved[i, 5] = pack.angle[i], pack.spin[i]
    natural, fastest = plan.longest, max(speed, jolt / JOLT_TRAVELS)
    if plan.chooses and fastest > 0:
        natural = min(natural, plan.tuning.travel * size / fastest)
    if plan.chooses and acceleration > 0:
        natural = min(natural, np.sqrt(plan.tuning.fall * size / acceleration))
    dt = left / max(np.ceil(left / natural - 1e-9), 1.0)
    pace = _pace(speed, acceleration, dt)
    spare = max(pace, min(2 * jolt, _WIDEST * size / dt))
    reach = 2 * top_speed * dt + spare * dt + 1e-9 * min(smallest, bodies.size[0])
    tolerance = plan.tuning.tolerance * pace * (dt / natural if natural < np.inf else 1.0)
    return LongStep(dt, natural, speed, pace, spare, smallest, 1 / least_mobility, reach, tolerance)


@separate
def _but_outliers(squares: Array, outliers: int) -> float:
    """The root of the largest value once so many are left out."""
    top = np.zeros(outliers + 1)
    for value in squares:
        at = outliers
        if value > top[at]:
            while at and value > top[at - 1]:
                top[at], at = top[at - 1], at - 1
            top[at] = value
    return max(np.sqrt(top[outliers]), _OUTLIER_SHARE * np.sqrt(top[0]))


@borrowing
def _pace(speed: float, acceleration: float, dt: float) -> float:
    return speed + 4 * acceleration * dt


@borrowing
def _square_speed(bodies: Bodies, floe: int, vx: float, vy: float, spin: float) -> float:
    if not is_shaped(bodies, floe):
        return vx * vx + vy * vy
    return (np.sqrt(vx * vx + vy * vy) + abs(spin) * bodies.bound[floe]) ** 2


@borrowing
def _largest_jolt(bodies: Bodies, work: Workspace) -> float:
    """The largest change of a floe's speed since the start of the step."""
    most = 0.0
    for i in range(len(work.saved)):
        body, saved = work.motion[i], work.saved
        change = body["vx"] - saved[i, 3], body["vy"] - saved[i, 4], body["spin"] - saved[i, 5]
        square = _square_speed(bodies, i, change[0], change[1], change[2])
        most = square if square > most else most
    return np.sqrt(most)


@separate
def _restore(pack: Pack, saved: Array) -> None:
    for i in range(len(saved)):
        for axis in range(2):
            pack.position[i, axis], pack.velocity[i, axis] = saved[i, axis], saved[i, 3 + axis]
        pack.angle[i], pack.spin[i] = saved[i, 2], saved[i, 5]


@borrowing
def _smaller_floe(bodies: Bodies, contact: Any) -> int:
    first, second = contact["first"], contact["second"]
    return (
        second if second < len(bodies.size) and bodies.size[second] < bodies.size[first] else first
    )


@borrowing
def _deeper(deepest: float, bodies: Bodies, contact: Any, step: LongStep) -> float:
    """The contact's overlap over the smaller size, if that is more and worth the look."""
    if contact["gap"] < -UNFORESEEN * step.smallest:
        return max(deepest, -contact["gap"] / bodies.size[_smaller_floe(bodies, contact)])
    return deepest


@borrowing
def _load(
    bodies: Bodies, pack: Pack, motion: Records, squares: Array
) -> tuple[float, float, float]:
    """Copy the floes' velocities and spins into ``motion``.

    Returns, of those present, the top speed, the largest change of velocity from what ``motion``
    held, and the smallest size. ``squares`` gets the squares of the first two for every floe.
    """
    out_of_line()
    position, velocity, spin = pack.position, pack.velocity, pack.spin
    fastest, change, smallest = 0.0, 0.0, np.inf
    for i in range(len(spin)):
        body, vx, vy = motion[i], velocity[i, 0], velocity[i, 1]
        squares[0, i] = squares[1, i] = 0.0
        if np.isfinite(position[i, 0] + vx + vy):
            dvx, dvy = vx - body["vx"], vy - body["vy"]
            squares[0, i] = _square_speed(bodies, i, vx, vy, spin[i])
            squares[1, i] = dvx * dvx + dvy * dvy
            fastest, change = max(fastest, squares[0, i]), max(change, squares[1, i])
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
    out_of_line()
    for i in range(len(pack.spin)):
        if np.isfinite(pack.position[i, 0]):
            pack.velocity[i, 0], pack.velocity[i, 1] = motion[i]["vx"], motion[i]["vy"]
            pack.spin[i] = motion[i]["spin"]


@borrowing
def _gather(
    world: World, pack: Pack, pairs: Pairs, held: Records, work: Workspace, step: LongStep
) -> tuple[int, float]:
    """List the points that could touch, and strike them with the impulses that may last.

    Returns their number and the deepest overlap.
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
        count += np.uint64(contact["gap"] < (max(closing, 0.0) + step.spare_speed) * step.dt)
    for i in range(len(motion)):
        motion[i] = start[i]
    # Without forcing nothing keeps up a load, and an old impulse could only add energy.
    lasting, row = held[: rows_in_use(held, LOAD) if world.forced else 0], 0
    deepest = 0.0
    for k in range(count):
        contact = contacts[k]
        first, second = motion[contact["first"]], motion[contact["second"]]
        weigh(contact, work.targets[k], first, second)
        row = recall(contact, floes, lasting, row)
        contact["normal"] *= step.dt
        contact["tangential"] *= step.dt
        strike(contact, first, second, contact["normal"], contact["tangential"])
        deepest = _deeper(deepest, world.bodies, contact, step)
    return as_index(count), deepest


@borrowing
def _aim_for_the_move(
    plan: AdvancePlan, pack: Pack, work: Workspace, count: int, step: LongStep
) -> None:
    """Ask the law about each impact, set the targets of the mean motion, and queue all contacts."""
    out_of_line()
    motion, start, _, _, contacts, targets, approach, response, agenda, _ = work
    chosen, floes, material = agenda.chosen, len(pack.spin), pack.material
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
        (plan.constants, material, step, pack, start, motion, contacts[:count], targets[:count]),
    )
    kept = 0
    for low in range(0, count, _STRETCH):
        for phase in range(_STRIDE):
            for k in range(low + phase, min(low + _STRETCH, count), _STRIDE):
                chosen[kept] = agenda.queue[kept] = k
                kept += 1


@borrowing
def _solve(
    bodies: Bodies,
    tuning: StepTuning,
    work: Workspace,
    count: int,
    step: LongStep,
    sweeps: int,
) -> None:
    """Sweep over the ``count`` chosen contacts, and solve directly where that falls short."""
    out_of_line()
    motion, contacts, targets, agenda = work.motion, work.contacts, work.targets, work.agenda
    horizon, solves = step.natural if step.natural < np.inf else step.dt, 0
    while True:
        waiting = settle(motion, contacts, targets, agenda, count, count, step.tolerance, sweeps)
        if not waiting or solves == _DIRECT_SOLVES:
            return
        # A squeezed floe's overlap passes from one of its contacts to another, so each counts.
        troubled, overlap = 0, work.squares[0]
        for i in range(len(overlap)):
            overlap[i] = 0.0
        for k in agenda.chosen[:count]:
            for floe in (contacts[k]["first"], contacts[k]["second"]):
                if floe < len(overlap):
                    overlap[floe] = max(overlap[floe], -contacts[k]["gap"])
        for k in agenda.queue[:waiting]:
            contact = contacts[k]
            closing, _ = speeds_at(contact, motion[contact["first"]], motion[contact["second"]])
            excess = closing - targets[k]["closing"]
            smaller = _smaller_floe(bodies, contact)
            limit = tuning.crushed * bodies.size[smaller]
            sinking = excess * horizon > max(limit - overlap[smaller], limit / 100)
            off = max(excess, -excess if contact["normal"] else 0.0) > tuning.unsettled * step.pace
            light = step.heaviest > tuning.mass_ratio * contact["mass"]
            agenda.queue[troubled] = k
            troubled += sinking | (light & off)
        if not troubled:
            return
        chosen, seeds = agenda.chosen[:count], agenda.queue[:troubled]
        tolerance, solves = tuning.tolerance * step.pace, solves + 1
        solve_islands(motion, contacts, targets, chosen, seeds, step.pace, tolerance)
        for place in range(count):
            agenda.queue[place] = chosen[place]


@separate
def _overlap_on_the_way(domain: Domain, bodies: Bodies, pack: Pack, dt: float) -> float:
    """1 if a floe's centre would cross land in this move, and else 0."""
    place, sides = np.empty((1, 2)), np.empty((WALLS, 3))
    for i in range(len(pack.spin)):
        vx, vy = pack.velocity[i, 0], pack.velocity[i, 1]
        speed, time = np.sqrt(vx * vx + vy * vy), 0.0
        while time < dt and bodies.size[i] < speed * dt < np.inf:
            place[0, 0], place[0, 1] = (
                pack.position[i, 0] + vx * time,
                pack.position[i, 1] + vy * time,
            )
            clearance = coast_separations(place, domain, 0, 0.0, 0.0, sides)
            if clearance < 0:
                if time:
                    return 1.0
                break
            time += max(clearance, bodies.size[i] / 4, 1e-3 * speed * dt) / speed
    return 0.0


@borrowing
def _aim_to_part(work: Workspace, count: int, tuning: StepTuning, step: LongStep) -> int:
    """Note the impulses so far, and queue the contacts that overlap by more than is allowed."""
    share = tuning.allowed_in_a_jam if step.speed < tuning.jammed * step.pace else tuning.allowed
    allowed, deepest = share * step.smallest, 0.1 * step.smallest
    rate, waiting = tuning.parting / step.natural, 0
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


@borrowing
def _aim_for_the_end(
    world: World, pack: Pack, work: Workspace, count: int, step: LongStep
) -> tuple[int, float]:
    """After the move, take back what parted the overlaps, and queue the contacts that pushed.

    Impulses from here on act in the new frames, as they must to conserve angular momentum. Returns
    how many are queued, and their deepest overlap.
    """
    out_of_line()
    (domain, bodies), poses = world[:2], (pack.position, pack.angle, pack.rest)
    kept, deepest = 0, 0.0
    for k in work.agenda.chosen[:count]:
        contact, target = work.contacts[k], work.targets[k]
        normal, tangential = target["unparted_normal"], target["unparted_tangential"]
        first, second = work.motion[contact["first"]], work.motion[contact["second"]]
        # Of two corners that land together, rounding may leave the push to one.
        lands = contact["feature"] != 0 and (
            speeds_at(contact, first, second)[0] > target["closing"] - step.tolerance
        )
        if not (contact["normal"] or normal or lands):
            continue
        if contact["feature"]:
            gap = carry_along(domain, bodies, pack, contact, step.dt)
        else:
            gap = place_disks(domain, bodies, poses, contact, 2 * step.reach, work.sides, False)
        deepest = _deeper(deepest, bodies, contact, step)
        weigh(contact, target, first, second)
        strike(
            contact, first, second, normal - contact["normal"], tangential - contact["tangential"]
        )
        contact["normal"], contact["tangential"] = normal, tangential
        target["closing"], target["slip"] = target["end_closing"], target["end_slip"]
        work.agenda.chosen[kept] = work.agenda.queue[kept] = k
        kept += np.isfinite(gap) & ((normal > 0) | lands)
    return kept, deepest


@borrowing
def _remember_loads(work: Workspace, count: int, dt: float, held: Records) -> None:
    """Rows past the last are dropped, which only costs a pile-up some sweeps."""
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


@separate
def _twice_the_energy(bodies: Bodies, pack: Pack) -> float:
    total = 0.0
    for i in range(len(pack.spin)):
        vx, vy, spin = pack.velocity[i, 0], pack.velocity[i, 1], pack.spin[i]
        if np.isfinite(pack.position[i, 0]):
            total += (vx * vx + vy * vy) / bodies.mobility[i] + spin * spin / bodies.turning[i]
    return total


@separate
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
