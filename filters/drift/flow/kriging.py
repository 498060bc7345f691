"""The exact conditional mean and variance of a floe's displacement, given the legs that matter.

Of some hundreds of legs near a question, those are picked one by one that most lower its variance
given the ones picked before. This is a Cholesky factorisation with that choice of pivots.

A leg lies at its middle, so on a fast floe half a leg could seem unrelated to the whole. The leg
across a gap is therefore taken as the sum of two: up to the question, and on from there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from filters.drift.flow.covariance import (
    ERROR,
    FLOE,
    IMAGE,
    PLACE,
    SIGHTING,
    SLACK,
    TIME,
    Covariance,
    covariances,
    prepare,
    table_of_legs,
)
from filters.drift.flow.evidence import (
    MOST_LEGS,
    Evidence,
    Indices,
    count_until,
    other_legs,
    own_legs,
)
from filters.drift.vectors import Vectors
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import as_index, inlined, kernel, out_of_line
from floe_env.runtime.threads import in_parallel

PICKS = 32
# Where is the floe, or would it be seen? And how far does the flow carry it in the time ahead?
QUESTION = np.dtype(
    [
        ("floe", np.int64),  # −1 asks of the flow alone
        ("time", np.float64),
        ("ahead", np.float64),
        ("guess", np.complex128),  # roughly where the floe is
        ("own_until", np.float64),  # the floe's sightings count up to this time
        ("until", np.float64),  # and the other floes' up to this one
        ("pushed", np.complex128),  # these three as in Evidence
        ("blown", np.complex128),
        ("slack", np.float64),
        ("error", np.float64),  # the variance of a sighting there: 0 for none, NaN for the usual
    ]
)
ANSWER = np.dtype(
    [
        ("anchor", np.int64),  # the sighting that the answer counts from, or −1
        ("held", np.bool_),
        ("position", np.complex128),
        ("variance", np.float64),
        ("flow", np.complex128),  # the mean velocity ahead, without what is pushed or blown
        ("flow_variance", np.float64),
        ("later_variance", np.float64),  # of the position at the end of the time ahead
    ],
    align=True,
)
Records = NDArray[np.void]
# The two legs that are asked about lead the table.
_HERE, _AHEAD, _ASKED = 0, 1, 2
_WEIGHT_OF_AHEAD = 0.1
_LEAST_GAIN, _ROUNDING = 1e-5, 1e-9
_SHORTEST_LAG = 3600.0
_SECONDS_PER_ANSWER = 1e-4
# Compiled code cannot be interrupted, so no call is long.
_ANSWERS_PER_CALL = 1000


class Response(NamedTuple):
    """The drift that a unit of wind along x causes, and its variance along each axis."""

    factor: complex = 0j
    variance: float = 0.0


def questions_at(
    floe: Indices, time: Array | float, guess: Vectors, until: Array | float
) -> Records:
    asked = np.zeros(len(floe), QUESTION)
    asked["floe"], asked["time"], asked["guess"] = floe, time, guess
    asked["own_until"] = asked["until"] = until
    return asked


class Room(NamedTuple):
    """Working arrays for one question at a time."""

    legs: Array
    values: Vectors
    columns: Array
    ends: Indices
    order: Indices
    taken: NDArray[np.bool_]


def room_for(evidence: Evidence, model: Covariance, picks: int = PICKS) -> Room:
    size = MOST_LEGS + _ASKED
    tables = table_of_legs(model, size), np.empty((size, 2), complex), np.empty((picks + 3, size))
    indices = np.empty((MOST_LEGS, 2), np.int64), np.empty(picks, np.int64)
    return Room(*tables, *indices, np.zeros(len(evidence.starts), bool))


def answer(
    evidence: Evidence,
    model: Covariance,
    response: Response,
    asked: Records,
    picks: int = PICKS,
    picked: Indices | None = None,
) -> Records:
    """An ``ANSWER`` to each ``QUESTION``, from at most ``picks`` legs.

    ``picked`` is (questions, picks, 2). Where it holds −1, it gets the ends of the legs that were
    picked. A question that has its legs there already uses those, and seeks no others.
    """
    answers = np.zeros(len(asked), ANSWER)
    ends = np.empty((0, picks, 2), np.int64) if picked is None else picked

    def share(first: int, last: int) -> None:
        room = room_for(evidence, model, picks)
        for start in range(first, last, _ANSWERS_PER_CALL):
            part = slice(start, min(start + _ANSWERS_PER_CALL, last))
            answer_each(evidence, model, response, room, asked[part], answers[part], ends[part])

    in_parallel(share, len(asked), len(asked) * _SECONDS_PER_ANSWER)
    return answers


@kernel
def answer_each(
    evidence: Evidence,
    model: Covariance,
    response: Response,
    room: Room,
    asked: Records,
    answers: Records,
    picked: Indices,
) -> None:
    out_of_line()
    legs, values, columns, ends, order, taken = room
    for index in range(len(asked)):
        question, found = asked[index], answers[index]
        anchor = found["anchor"] = _anchor(evidence, question)
        held = found["held"] = anchor >= 0 and _is_held(evidence, question, anchor)
        count = as_index(0)
        if len(picked) and picked[index, 0, 0] >= 0:
            while count < len(order) and picked[index, count, 0] >= 0:
                ends[count, 0], ends[count, 1] = picked[index, count, 0], picked[index, count, 1]
                count += 1
        else:
            count = _seek(evidence, question, anchor, held, taken, ends)
        _tabulate(evidence, model, response, question, anchor, held, ends[:count], legs, values)
        in_gap = count > 0 and ends[0, 0] == anchor and question["time"] >= evidence.time[anchor]
        if in_gap:
            _keep_rest_of_gap(model, question["guess"], evidence.position[ends[0, 1]], legs)
        used = _condition(model, legs, count + _ASKED, in_gap, columns, order)
        _read_off(model, response, question, values, columns, order[:used], found)
        if len(picked):
            for pick in range(used):
                picked[index, pick, 0] = ends[order[pick] - _ASKED, 0]
                picked[index, pick, 1] = ends[order[pick] - _ASKED, 1]


@inlined
def _is_held(evidence: Evidence, question: np.void, anchor: int) -> bool:
    """Whether the floe is held fast, by its next sighting where that counts."""
    after = anchor + 1
    if (
        question["time"] > evidence.time[anchor]
        and after < evidence.starts[question["floe"] + 1]
        and evidence.time[after] <= question["own_until"]
    ):
        return evidence.held[after]
    return evidence.held[anchor]


@inlined
def _anchor(evidence: Evidence, question: np.void) -> int:
    """The floe's last trusted sighting up to the question's time, or failing that its first."""
    if question["floe"] < 0:
        return -1
    low, high = evidence.starts[question["floe"]], evidence.starts[question["floe"] + 1]
    high = count_until(evidence.time, low, high, question["own_until"])
    after = count_until(evidence.time, low, high, question["time"])
    for row in range(after - 1, low - 1, -1):
        if evidence.trusted[row]:
            return row
    for row in range(after, high):
        if evidence.trusted[row]:
            return row
    return -1


@inlined
def _seek(
    evidence: Evidence,
    question: np.void,
    anchor: int,
    held: bool,
    taken: NDArray[np.bool_],
    ends: Indices,
) -> int:
    time, count = question["time"], as_index(0)
    behind = beyond = max(question["ahead"], _SHORTEST_LAG)
    place = question["guess"]
    if anchor >= 0:
        count = own_legs(evidence, anchor, question["own_until"], ends)
        place = (place + evidence.position[anchor]) / 2
        if time != evidence.time[anchor]:
            behind = beyond = abs(time - evidence.time[anchor])
        for leg in range(count):
            if evidence.time[ends[leg, 1]] > time:
                beyond = evidence.time[ends[leg, 1]] - time
                break
    if held:
        return count
    where, lags = (place.real, place.imag, time), (behind, beyond)
    return other_legs(
        evidence, question["floe"], where, lags, question["until"], taken, ends, count
    )


@kernel
def _tabulate(
    evidence: Evidence,
    model: Covariance,
    response: Response,
    question: np.void,
    anchor: int,
    held: bool,
    ends: Indices,
    legs: Array,
    values: Vectors,
) -> None:
    """Fill in ``legs``, and in ``values`` what the flow must explain of each, then its wind."""
    for leg in range(_ASKED + len(ends)):
        middle, values[leg, 0], values[leg, 1] = 0j, 0j, 0j
        for end in range(2):
            row = anchor if leg == _HERE and end == 0 else -1
            if leg >= _ASKED:
                row = ends[leg - _ASKED, end]
            if row >= 0:
                time, slack, error = evidence.time[row], evidence.slack[row], evidence.error[row]
                place, pushed, blown = (
                    evidence.position[row],
                    evidence.pushed[row],
                    evidence.blown[row],
                )
                legs[SIGHTING + end, leg], legs[IMAGE + end, leg] = row, time
                legs[FLOE, leg] = evidence.floe[row]
            else:
                time = question["time"] + (leg == _AHEAD) * end * question["ahead"]
                place, pushed, blown = question["guess"], question["pushed"], question["blown"]
                slack, error = question["slack"], question["error"]
                seen = leg == _HERE and end == 1 and error != 0
                legs[SIGHTING + end, leg] = -1.0 if seen else np.nan
                legs[IMAGE + end, leg] = time if seen else np.nan
                legs[FLOE, leg] = question["floe"]
            legs[TIME + end, leg], legs[SLACK + end, leg] = time, slack
            legs[ERROR + end, leg] = model.error**2 if np.isnan(error) else error
            sign = 2 * end - 1
            middle += place / 2
            # A question's place is the unknown, so its leg holds the rest of the answer.
            values[leg, 0] += sign * (
                (row >= 0) * place - (not held) * (pushed + response.factor * blown)
            )
            values[leg, 1] += sign * (not held) * blown
        _place(model, legs, leg, middle)


@inlined
def _place(model: Covariance, legs: Array, leg: int, middle: complex) -> None:
    placed = middle + model.stretch * np.conj(middle)
    legs[PLACE, leg], legs[PLACE + 1, leg] = placed.real, placed.imag


@inlined
def _keep_rest_of_gap(model: Covariance, start: complex, end: complex, legs: Array) -> None:
    """Start the leg across the gap where the question's leg ends."""
    for row in (TIME, SIGHTING, IMAGE, ERROR, SLACK):
        legs[row, _ASKED] = legs[row + 1, _HERE]
    _place(model, legs, _ASKED, (start + end) / 2)


@kernel
def _condition(
    model: Covariance, legs: Array, count: int, in_gap: bool, columns: Array, order: Indices
) -> int:
    """Pick legs into ``order``, with the factor's columns in ``columns``, and count them.

    The last three rows of ``columns`` end as what is left of each leg's variance, and of its
    covariances with the two legs that are asked about.
    """
    left, here, ahead = columns[-3], columns[-2], columns[-1]
    prepare(model, legs, count, left)
    covariances(model, legs, count, as_index(_HERE), here)
    covariances(model, legs, count, as_index(_AHEAD), ahead)
    # Legs between the same sightings depend on each other exactly, and rounding must not count.
    floor = _ROUNDING * left[:count]
    for pick in range(len(order)):
        per_here = 1 / left[_HERE] if left[_HERE] > floor[_HERE] else 0.0
        per_ahead = _WEIGHT_OF_AHEAD / left[_AHEAD] if left[_AHEAD] > floor[_AHEAD] else 0.0
        best, most = -1, _LEAST_GAIN
        for leg in range(_ASKED, count):
            gain = per_here * here[leg] ** 2 + per_ahead * ahead[leg] ** 2
            if gain > most * left[leg] and left[leg] > floor[leg]:
                best, most = leg, gain / left[leg]
        whole_gap = in_gap and pick == 0
        best = _ASKED if whole_gap else best
        if best < 0:
            return pick
        order[pick], column = best, columns[pick]
        covariances(model, legs, count, best, column)
        if whole_gap:
            for leg in range(count):
                column[leg] += here[leg]
            left[best] = column[best] + column[_HERE]
        for before in range(pick):
            weight = columns[before, best]
            for leg in range(count):
                column[leg] -= weight * columns[before, leg]
        scale = 1 / np.sqrt(left[best] + floor[best])
        with_here, with_ahead = column[_HERE] * scale, column[_AHEAD] * scale
        for leg in range(count):
            column[leg] *= scale
            left[leg] -= column[leg] ** 2
            here[leg] -= with_here * column[leg]
            ahead[leg] -= with_ahead * column[leg]
        column[best], left[best] = 1 / scale, 0.0
    return len(order)


@kernel
def _read_off(
    model: Covariance,
    response: Response,
    question: np.void,
    values: Vectors,
    columns: Array,
    order: Indices,
    found: np.void,
) -> None:
    surprise = weights = model.steadiness
    for pick in range(len(order)):
        leg, column = order[pick], columns[pick]
        for value in range(2):
            whitened = values[leg, value] = values[leg, value] / column[leg]
            values[_HERE, value] -= column[_HERE] * whitened
            values[_AHEAD, value] -= column[_AHEAD] * whitened
            for later in order[pick + 1 :]:
                values[later, value] -= column[later] * whitened
        # Ice is livelier in some places and weeks than in others, which the best legs show.
        weight = 1 / (1 + pick)
        surprise += weight * abs(values[leg, 0]) ** 2 / 2
        weights += weight
    liveliness, left = model.widening * surprise / weights, columns[-3]
    doubt = response.variance * abs(values[_HERE, 1]) ** 2
    found["variance"] = liveliness * max(left[_HERE], 0.0) + doubt
    later = left[_HERE] + left[_AHEAD] + 2 * columns[-2, _AHEAD]
    found["later_variance"] = liveliness * max(later, 0.0) + doubt
    per_time = 1 / question["ahead"] if question["ahead"] else 0.0
    found["flow_variance"] = liveliness * max(left[_AHEAD], 0.0) * per_time**2
    found["position"] = -values[_HERE, 0] if found["anchor"] >= 0 else np.nan
    found["flow"] = -values[_AHEAD, 0] * per_time
