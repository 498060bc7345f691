"""The impacts of one long step, in the order of their times, each as a blow through its cluster.

A pass finds when each gap closes. Every impact claims the floes that touch its own at that time,
and the earlier one wins a floe that two claim. The network resolves those clusters. Each struck
floe then gets the start from which its new velocity leads through its place at the blow. So a blow
acts at its true time and point, and what is left is an ordinary step: the sweeps carry the loads,
and turn back by Newton's law whatever still closes.

Times are shares of the step, and gaps are over its length. A floe moves by v·t + Δ·t², where Δ is
what forcing and lasting contacts add to its velocity in a step, as the solver moves it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from floe_env.physics.plane.bodies import Pack
from floe_env.physics.plane.contacts import (
    CONTACT,
    Records,
    between_disks,
    displace,
    relative_motion,
)
from floe_env.physics.plane.domain import BOUNDARIES
from floe_env.physics.plane.step_length import LongStep
from floe_env.physics.plane.sweeps import (
    MOTION,
    TARGET,
    apply_impulse,
    new_worklist,
    speeds_at,
    update_masses,
)
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import (
    ahead,
    as_index,
    borrowing,
    inlined,
    kernel,
    out_of_line,
)
from surrogates.engines.long.blow_network import resolve

# The most passes in a step, and the most contacts that a blow crosses in one.
PASSES, REACH = 16, 4
# Floes that are nearer than this share of the smallest one's size take a blow together.
TOUCHING = 2e-4

# The gap at time t is start − closing·t − pressing·t², and sliding round a disk gives ``bend`` of
# that last term. ``distance`` is the gap at the floes' present starts, which is negative after a
# blow, and ``time`` that of the next impact.
_COURSE = np.dtype(
    [
        (name, np.float64)
        for name in ("distance", "start", "closing", "pressing", "bend", "slowest", "time")
    ]
)
# ``time`` is that of the floe's last blow. The rest is what this pass does to its start.
_FLOE = np.dtype([(name, np.float64) for name in ("time", "shift_x", "shift_y", "turn", "struck")])


class _Claims(NamedTuple):
    """Which rows meet at each floe, and working room for finding the clusters.

    Attributes:
        begin, rows: Floe i has the rows ``rows[begin[i] : begin[i + 1]]``, in ascending order.
        claim, offer: For each body the row of the impact that has it, or −1, and the next.
        changed: (2, floes) the floes whose claim has just changed, and those whose claim will.
        chosen, cluster: The rows that take a blow, and the place among them of each one's impact.
        place: For each row, its place among the chosen.
    """

    begin: Indices
    rows: Indices
    claim: Indices
    offer: Indices
    changed: Indices
    chosen: Indices
    cluster: Indices
    place: Indices


@inlined
def slowest_blow(load: Any, restitution: Any, pace: Any) -> Any:
    """A slower impact is left to the sweeps: its load soon ends the rebound, or it is tiny."""
    return (load + abs(load)) / (restitution + 0.1) + 2e-4 * pace


@inlined
def rebound_of(closing: Any, load: Any, restitution: Any) -> Any:
    """The closing speed that the sweeps may leave: Newton's law, less what the load takes back.

    A pair that was parting may end up closing (Moreau's rule), or energy could be gained.
    """
    speed = restitution * abs(closing) - (load + abs(load)) / 2
    return (speed + abs(speed)) * (0.5 - 1.0 * (closing > 0))


@ahead
def strike_blows(
    constants: Array,
    material: tuple[float, float],
    step: LongStep,
    pack: Pack,
    start: Records,
    motion: Records,
    contacts: Records,
    targets: Records,
) -> None:
    """The ``revise`` of ``floe_env.physics.plane.rigid.ImpulseLaw``."""
    count, n_floes, impacts = len(contacts), len(pack.spin), False
    if not count:
        return
    courses, floes = np.empty(count, _COURSE), np.zeros(len(motion), _FLOE)
    for k in range(count):
        course = courses[k]
        course["distance"] = max(contacts[k]["gap"], 0.0)
        course["slowest"] = slowest_blow(targets[k]["load"], material[0], step.pace)
        _time_of_impact(course, contacts[k], start, motion, floes, n_floes, step)
        impacts |= course["time"] < 1
    if impacts:
        _resolve_in_order(
            constants, material, step, pack, start, motion, contacts, targets, courses, floes
        )
    for k in range(count):
        target, course = targets[k], courses[k]
        target["closing"] = course["start"] + course["bend"]
        target["slip"] = target["end_slip"] = 0.0
        target["end_closing"] = rebound_of(course["closing"], target["load"], material[0])
        stopped = max(course["closing"] - target["end_closing"], 0.0)
        target["impact"] = stopped * target["normal_mass"]


@ahead
def _resolve_in_order(
    constants: Array,
    material: tuple[float, float],
    step: LongStep,
    pack: Pack,
    start: Records,
    motion: Records,
    contacts: Records,
    targets: Records,
    courses: Records,
    floes: Records,
) -> None:
    count, n_floes, near = len(contacts), len(pack.spin), TOUCHING * step.smallest / step.dt
    claims, worklist = _new_claims(contacts, n_floes), new_worklist(count, len(motion))
    impacting, aims, still = np.empty(count, CONTACT), np.empty(count, TARGET), _at_rest(motion)
    rows, cluster = claims.chosen, claims.cluster
    for _ in range(PASSES):
        taken = _choose(contacts, courses, claims, near)
        if not taken:
            break
        for place in range(taken):
            impacting[place] = contacts[rows[place]]
            time = courses[rows[cluster[place]]]["time"]
            _at_impact(impacting[place], aims[place], start, motion, n_floes, time, step.dt)
        resolve(constants, material, still, impacting[:taken], aims, cluster, worklist)
        for place in range(taken):
            time = courses[rows[cluster[place]]]["time"]
            _strike_at(impacting[place], targets[rows[place]], start, motion, floes, time, step.dt)
        _start_anew(pack, start, motion, contacts, targets, courses, floes, claims, step)


@kernel
def _new_claims(contacts: Records, n_floes: int) -> _Claims:
    out_of_line()
    count, bodies = len(contacts), n_floes + BOUNDARIES
    begin, rows = np.zeros(bodies + 1, np.intp), np.empty(2 * count, np.intp)
    for k in range(count):
        begin[contacts[k]["first"]] += 1
        begin[contacts[k]["second"]] += 1
    for i in range(bodies):
        begin[i + 1] += begin[i]
    for k in range(count - 1, -1, -1):
        for i in (contacts[k]["first"], contacts[k]["second"]):
            begin[i] -= 1
            rows[begin[i]] = k
    return _Claims(
        begin,
        rows,
        np.empty(bodies, np.intp),
        np.empty(bodies, np.intp),
        np.empty((2, n_floes), np.intp),
        np.empty(count, np.intp),
        np.empty(count, np.intp),
        np.empty(count, np.intp),
    )


@kernel
def _at_rest(motion: Records) -> Records:
    out_of_line()
    still = np.zeros(len(motion), MOTION)
    for i in range(len(motion)):
        still[i]["mobility"], still[i]["turning"] = motion[i]["mobility"], motion[i]["turning"]
    return still


@borrowing
def _time_of_impact(
    course: Any,
    contact: Any,
    start: Records,
    motion: Records,
    floes: Records,
    n_floes: int,
    step: LongStep,
) -> None:
    """Find when a gap closes. Between unforced disks the quadratic is exact."""
    i, j = contact["first"], contact["second"]
    closing = speeds_at(contact, start[i], start[j])[0]
    gain = speeds_at(contact, motion[i], motion[j])[0] - closing
    gap, bend = course["distance"], 0.0
    if between_disks(contact, n_floes):
        vx, vy = start[i]["vx"] - start[j]["vx"], start[i]["vy"] - start[j]["vy"]
        curvature = 0.5 / (contact["first_along"] - contact["second_along"])
        gap, bend = gap * (1 - gap * curvature), (vx * vx + vy * vy) * step.dt * curvature
    gap, pressing = gap / step.dt, gain - bend
    course["start"], course["closing"], course["pressing"] = gap, closing, pressing
    course["bend"], course["time"] = bend, np.inf
    if closing + max(gain - 2 * bend, 0.0) <= course["slowest"]:
        return
    now = max(floes[i]["time"], floes[j]["time"])
    gap, rate = max(gap - (closing + pressing * now) * now, 0.0), closing + 2 * pressing * now
    square, time = rate * rate + 4 * pressing * gap, np.inf
    if square > 0 and rate > 0:
        time = now + 2 * gap / (rate + np.sqrt(square))
    elif square > 0 and pressing > 0:
        time = now + (np.sqrt(square) - rate) / (2 * pressing)
    course["time"] = (
        time if time < 1 and closing + (gain - 2 * bend) * time > course["slowest"] else np.inf
    )


@borrowing
def _earlier(courses: Records, one: int, other: int) -> bool:
    return other < 0 or (courses[one]["time"], one) < (courses[other]["time"], other)


@borrowing
def _touches(courses: Records, k: int, impact: int, near: float) -> bool:
    course, time = courses[k], courses[impact]["time"]
    return (
        k == impact
        or course["start"] - (course["closing"] + course["pressing"] * time) * time <= near
    )


@ahead
def _choose(contacts: Records, courses: Records, claims: _Claims, near: float) -> int:
    """Set the ``chosen`` rows of this pass and their ``cluster``, and count them."""
    begin, rows, claim, offer, changed, chosen, cluster, place = claims
    n_floes, waiting = changed.shape[1], 0
    for i in range(len(claim)):
        claim[i] = offer[i] = -1
    for k in range(len(contacts)):
        if courses[k]["time"] < 1:
            for i in (contacts[k]["first"], contacts[k]["second"]):
                if i < n_floes and _earlier(courses, k, offer[i]):
                    waiting = _offer(claims, k, as_index(i), 0, waiting)
    for depth in range(REACH + 1):
        side, fresh, waiting = depth % 2, waiting, 0
        for at in range(fresh):
            claim[changed[side, at]] = offer[changed[side, at]]
        for at in range(fresh if depth < REACH else 0):
            i = changed[side, at]
            for entry in range(begin[i], begin[i + 1]):
                k = rows[entry]
                j = as_index(contacts[k]["first"]) + as_index(contacts[k]["second"]) - i
                if (
                    j < n_floes
                    and _touches(courses, k, claim[i], near)
                    and _earlier(courses, claim[i], offer[j])
                ):
                    waiting = _offer(claims, claim[i], j, 1 - side, waiting)

    taken = 0
    for i in range(n_floes):
        impact = claim[i]
        if impact >= 0 and _holds(claim, n_floes, contacts[impact], impact):
            for entry in range(begin[i], begin[i + 1]):
                k = rows[entry]
                if (
                    contacts[k]["first"] == i
                    and _holds(claim, n_floes, contacts[k], impact)
                    and _touches(courses, k, impact, near)
                ):
                    chosen[taken], cluster[taken], place[k] = k, impact, taken
                    taken += 1
    for at in range(taken):
        cluster[at] = place[cluster[at]]
    return taken


@borrowing
def _offer(claims: _Claims, impact: int, floe: int, side: int, waiting: int) -> int:
    if claims.offer[floe] == claims.claim[floe]:
        claims.changed[side, waiting] = floe
        waiting += 1
    claims.offer[floe] = impact
    return waiting


@borrowing
def _holds(claim: Indices, n_floes: int, contact: Any, impact: int) -> bool:
    second = contact["second"] >= n_floes or claim[contact["second"]] == impact
    return second and claim[contact["first"]] == impact


@inlined
def _motion_at(start: Any, end: Any, time: float, factor: float) -> tuple[float, float, float]:
    return (
        factor * (start["vx"] + time * (end["vx"] - start["vx"])),
        factor * (start["vy"] + time * (end["vy"] - start["vy"])),
        factor * (start["spin"] + time * (end["spin"] - start["spin"])),
    )


@borrowing
def _at_impact(
    contact: Any, target: Any, start: Records, motion: Records, n_floes: int, time: float, dt: float
) -> None:
    i, j = contact["first"], contact["second"]
    first, second = (start[i], motion[i], time), (start[j], motion[j], time)
    displace(contact, _motion_at(*first, time * dt), _motion_at(*second, time * dt), n_floes)
    update_masses(contact, target, start[i], start[j])
    speeds = relative_motion(contact, _motion_at(*first, 1.0), _motion_at(*second, 1.0))
    contact["closing"], contact["slip"] = speeds


@borrowing
def _strike_at(
    blow: Any, target: Any, start: Records, motion: Records, floes: Records, time: float, dt: float
) -> None:
    i, j, normal, tangential = blow["first"], blow["second"], blow["normal"], blow["tangential"]
    target["blow_normal"] += normal
    target["blow_tangential"] += tangential
    for body in (i, j):
        _shift(floes[body], start[body], time * dt)
    apply_impulse(blow, start[i], start[j], normal, tangential)
    apply_impulse(blow, motion[i], motion[j], normal, tangential)
    for body in (i, j):
        _shift(floes[body], start[body], -time * dt)
        if start[body]["mobility"]:
            floes[body]["time"], floes[body]["struck"] = max(floes[body]["time"], time), True


@inlined
def _shift(floe: Any, body: Any, duration: float) -> None:
    floe["shift_x"] += body["vx"] * duration
    floe["shift_y"] += body["vy"] * duration
    floe["turn"] += body["spin"] * duration


@ahead
def _start_anew(
    pack: Pack,
    start: Records,
    motion: Records,
    contacts: Records,
    targets: Records,
    courses: Records,
    floes: Records,
    claims: _Claims,
    step: LongStep,
) -> None:
    """Shift the starts of the struck floes, and bring their contacts up to date."""
    n_floes = len(pack.spin)
    for floe in range(n_floes):
        if not floes[floe]["struck"]:
            continue
        for entry in range(claims.begin[floe], claims.begin[floe + 1]):
            k = claims.rows[entry]
            contact = contacts[k]
            i, j = contact["first"], contact["second"]
            first, second = floes[i], floes[j]
            if i == floe or not first["struck"]:
                courses[k]["distance"] += displace(
                    contact,
                    (first["shift_x"], first["shift_y"], first["turn"]),
                    (second["shift_x"], second["shift_y"], second["turn"]),
                    n_floes,
                )
                update_masses(contact, targets[k], start[i], start[j])
                _time_of_impact(courses[k], contact, start, motion, floes, n_floes, step)
    for floe in range(n_floes):
        shift = floes[floe]
        if shift["struck"]:
            pack.position[floe, 0] += shift["shift_x"]
            pack.position[floe, 1] += shift["shift_y"]
            pack.angle[floe] += shift["turn"]
            shift["shift_x"] = shift["shift_y"] = shift["turn"] = 0.0
            shift["struck"] = False
