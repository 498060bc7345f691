"""Kriging: the conditional mean and variance of a floe's displacement, given the nearest legs.

    mean = kᵀK⁻¹y,   variance = s·(k₀ − kᵀK⁻¹k)

y holds the legs less what known currents and the wind explain, K is their covariance, and k their
covariance with the target. See Rasmussen and Williams (2006). Of some hundreds of
legs near a query, those are picked one by one that most lower its variance given the ones picked
before. This is a Cholesky factorisation K = LLᵀ with greedy pivots.

s is the local variance scaling: a weighted mean of |z|²/2 over the whitened legs z = L⁻¹y. Ice
moves more in some places and weeks than in others, and the first legs picked show that best.

A leg lies at its middle, so on a fast floe half a leg could seem unrelated to the whole. The leg
across a gap is therefore taken as the sum of two: up to the query, and on from there.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from filters.drift.covariance import (
    ERROR,
    FLOE,
    IMAGE,
    PLACE,
    SIGHTING,
    TIME,
    WALK,
    Covariance,
    covariances,
    prepare,
    table_of_legs,
)
from filters.drift.evidence import MOST_LEGS, Evidence, count_until, other_legs, own_legs
from floe_env.runtime.arrays import Array, Complex, Indices, Mask
from floe_env.runtime.compiler.jit import as_index, inlined, kernel, out_of_line
from floe_env.runtime.threads import in_parallel

PICKS = 32
# A query asks for a floe's position, or its sighting, and for the flow over the time ahead.
QUERY = np.dtype(
    [
        ("floe", np.int64),  # −1 asks of the flow alone
        ("time", np.float64),
        ("ahead", np.float64),  # 0 asks for no velocity, and less for that of the time before
        ("guess", np.complex128),  # roughly where the floe is
        ("own_until", np.float64),  # the floe's sightings count up to this time
        ("until", np.float64),  # and the other floes' up to this one
        ("advection", np.complex128),  # these three as in Evidence
        ("wind_run", np.complex128),
        ("walk", np.float64),
        ("walk_rate", np.float64),  # how fast ``walk`` grows in the time ahead
        ("error", np.float64),  # the variance of a sighting there: 0 for none, NaN for the usual
    ]
)
PREDICTION = np.dtype(
    [
        ("anchor", np.int64),  # the sighting that it counts from, or −1
        ("landfast", np.bool_),
        ("position", np.complex128),
        ("variance", np.float64),
        ("flow", np.complex128),  # the mean velocity ahead, less known currents and wind
        ("flow_variance", np.float64),
        ("later_variance", np.float64),  # of the position at the end of the time ahead
    ],
    align=True,
)
Records = NDArray[np.void]
# The two target legs lead the table.
HERE, AHEAD, TARGETS = 0, 1, 2
_WEIGHT_OF_AHEAD = 0.1
_LEAST_GAIN, _ROUNDING = 1e-5, 1e-9
_SHORTEST_LAG = 3600.0
SECONDS_PER_QUERY = 1e-4
# Compiled code cannot be interrupted, so no call is long.
_QUERIES_PER_CALL = 1000


class WindFactor(NamedTuple):
    """The drift that a unit of wind along x causes, and its variance along each axis."""

    factor: complex = 0j
    variance: float = 0.0


def queries_at(floe: Indices, time: Array | float, guess: Complex, until: Array | float) -> Records:
    queries = np.zeros(len(floe), QUERY)
    queries["floe"], queries["time"], queries["guess"] = floe, time, guess
    queries["own_until"] = queries["until"] = until
    return queries


class QueryArrays(NamedTuple):
    """Working arrays for one query at a time."""

    legs: Array
    values: Complex
    columns: Array
    ends: Indices
    order: Indices
    taken: Mask


def workspace_for(evidence: Evidence, model: Covariance, picks: int = PICKS) -> QueryArrays:
    size = MOST_LEGS + TARGETS
    tables = table_of_legs(model, size), np.empty((size, 2), complex), np.empty((picks + 3, size))
    indices = np.empty((MOST_LEGS, 2), np.int64), np.empty(picks, np.int64)
    return QueryArrays(*tables, *indices, np.zeros(len(evidence.starts), bool))


def krige(
    evidence: Evidence,
    model: Covariance,
    wind: WindFactor,
    queries: Records,
    picks: int = PICKS,
    picked: Indices | None = None,
) -> Records:
    """A ``PREDICTION`` for each ``QUERY``, from at most ``picks`` legs.

    ``picked`` is (queries, picks, 2). Where it holds −1, it gets the ends of the legs that were
    picked. A query that has its legs there already uses those, in that order.
    """
    predictions = np.zeros(len(queries), PREDICTION)
    ends = np.empty((0, picks, 2), np.int64) if picked is None else picked

    def share(first: int, last: int) -> None:
        space = workspace_for(evidence, model, picks)
        for start in range(first, last, _QUERIES_PER_CALL):
            part = slice(start, min(start + _QUERIES_PER_CALL, last))
            krige_each(evidence, model, wind, space, queries[part], predictions[part], ends[part])

    in_parallel(share, len(queries), len(queries) * SECONDS_PER_QUERY)
    return predictions


@kernel
def krige_each(
    evidence: Evidence,
    model: Covariance,
    wind: WindFactor,
    space: QueryArrays,
    queries: Records,
    predictions: Records,
    picked: Indices,
) -> None:
    out_of_line()
    legs, values, columns, ends, order, taken = space
    for index in range(len(queries)):
        query, found = queries[index], predictions[index]
        anchor = found["anchor"] = _anchor(evidence, query)
        landfast = found["landfast"] = anchor >= 0 and _is_landfast(evidence, query, anchor)
        count = as_index(0)
        given = len(picked) > 0 and picked[index, 0, 0] >= 0
        if given:
            while count < len(order) and picked[index, count, 0] >= 0:
                ends[count, 0], ends[count, 1] = picked[index, count, 0], picked[index, count, 1]
                count += 1
        else:
            count = _candidate_legs(evidence, query, anchor, landfast, taken, ends)
        _tabulate(evidence, model, wind, query, anchor, landfast, ends[:count], legs, values)
        in_gap = count > 0 and ends[0, 0] == anchor and query["time"] >= evidence.time[anchor]
        if in_gap:
            _keep_rest_of_gap(model, query["guess"], evidence.position[ends[0, 1]], legs)
        used = _condition(model, legs, count + TARGETS, in_gap, given, columns, order)
        _fill_prediction(model, wind, query, values, columns, order[:used], found)
        if len(picked) and not given:
            for pick in range(used):
                picked[index, pick, 0] = ends[order[pick] - TARGETS, 0]
                picked[index, pick, 1] = ends[order[pick] - TARGETS, 1]


@inlined
def _is_landfast(evidence: Evidence, query: np.void, anchor: int) -> bool:
    """Whether the floe is landfast, by its next sighting where that counts."""
    after = anchor + 1
    if (
        query["time"] > evidence.time[anchor]
        and after < evidence.starts[query["floe"] + 1]
        and evidence.time[after] <= query["own_until"]
    ):
        return evidence.landfast[after]
    return evidence.landfast[anchor]


@inlined
def _anchor(evidence: Evidence, query: np.void) -> int:
    """The floe's last accepted sighting up to the query's time, or failing that its first."""
    if query["floe"] < 0:
        return -1
    low, high = evidence.starts[query["floe"]], evidence.starts[query["floe"] + 1]
    high = count_until(evidence.time, low, high, query["own_until"])
    after = count_until(evidence.time, low, high, query["time"])
    for row in range(after - 1, low - 1, -1):
        if evidence.accepted[row]:
            return row
    for row in range(after, high):
        if evidence.accepted[row]:
            return row
    return -1


@inlined
def _candidate_legs(
    evidence: Evidence, query: np.void, anchor: int, landfast: bool, taken: Mask, ends: Indices
) -> int:
    time, count = query["time"], as_index(0)
    behind = beyond = max(query["ahead"], _SHORTEST_LAG)
    place = query["guess"]
    if anchor >= 0:
        count = own_legs(evidence, anchor, query["own_until"], landfast, ends)
        place = (place + evidence.position[anchor]) / 2
        if time != evidence.time[anchor]:
            behind = beyond = abs(time - evidence.time[anchor])
        for leg in range(count):
            if evidence.time[ends[leg, 1]] > time:
                beyond = evidence.time[ends[leg, 1]] - time
                break
    if landfast:
        return count
    where, lags = (place.real, place.imag, time), (behind, beyond)
    return other_legs(evidence, query["floe"], where, lags, query["until"], taken, ends, count)


@kernel
def _tabulate(
    evidence: Evidence,
    model: Covariance,
    wind: WindFactor,
    query: np.void,
    anchor: int,
    landfast: bool,
    ends: Indices,
    legs: Array,
    values: Complex,
) -> None:
    """Fill in ``legs``, and in ``values`` what the flow must explain of each, then its wind."""
    for leg in range(TARGETS + len(ends)):
        middle, values[leg, 0], values[leg, 1] = 0j, 0j, 0j
        for end in range(2):
            row = anchor if leg == HERE and end == 0 else -1
            if leg >= TARGETS:
                row = ends[leg - TARGETS, end]
            if row >= 0:
                time, walk, error = evidence.time[row], evidence.walk[row], evidence.error[row]
                place = evidence.position[row]
                advection, wind_run = evidence.advection[row], evidence.wind_run[row]
                legs[SIGHTING + end, leg], legs[IMAGE + end, leg] = row, time
                legs[FLOE, leg] = evidence.floe[row]
            else:
                ahead = (leg == AHEAD) * end * query["ahead"]
                time = query["time"] + ahead
                place, advection, wind_run = query["guess"], query["advection"], query["wind_run"]
                walk, error = query["walk"] + query["walk_rate"] * ahead, query["error"]
                seen = leg == HERE and end == 1 and error != 0
                legs[SIGHTING + end, leg] = -1.0 if seen else np.nan
                legs[IMAGE + end, leg] = time if seen else np.nan
                legs[FLOE, leg] = query["floe"]
            legs[TIME + end, leg], legs[WALK + end, leg] = time, walk
            legs[ERROR + end, leg] = model.error**2 if np.isnan(error) else error
            sign = 2 * end - 1
            middle += place / 2
            # A query's place is the unknown, so its leg holds the rest of the prediction.
            values[leg, 0] += sign * (
                (row >= 0) * place - (not landfast) * (advection + wind.factor * wind_run)
            )
            values[leg, 1] += sign * (not landfast) * wind_run
        _place(model, legs, leg, middle)


def stretched(model: Covariance, place: Any) -> Any:
    """A place, or an array of them, in the plane in which the flow is isotropic."""
    return place + model.stretch * np.conj(place)


_stretched = inlined(stretched)


@inlined
def _place(model: Covariance, legs: Array, leg: int, middle: complex) -> None:
    placed = _stretched(model, middle)
    legs[PLACE, leg], legs[PLACE + 1, leg] = placed.real, placed.imag


@inlined
def _keep_rest_of_gap(model: Covariance, start: complex, end: complex, legs: Array) -> None:
    """Start the leg across the gap where the query's leg ends."""
    for row in (TIME, SIGHTING, IMAGE, ERROR, WALK):
        legs[row, TARGETS] = legs[row + 1, HERE]
    _place(model, legs, TARGETS, (start + end) / 2)


@kernel
def _condition(
    model: Covariance,
    legs: Array,
    count: int,
    in_gap: bool,
    given: bool,
    columns: Array,
    order: Indices,
) -> int:
    """Pick legs into ``order``, with the factor's columns in ``columns``, and count them.

    ``given`` legs are all taken, in their order. The last three rows of ``columns`` end as what is
    left of each leg's variance, and of its covariances with the two targets.
    """
    left, here, ahead = columns[-3], columns[-2], columns[-1]
    prepare(model, legs, count, left)
    covariances(model, legs, count, as_index(HERE), here)
    covariances(model, legs, count, as_index(AHEAD), ahead)
    # Legs between the same sightings depend on each other exactly, and rounding must not count.
    floor = _ROUNDING * left[:count]
    for pick in range(len(order)):
        per_here = 1 / left[HERE] if left[HERE] > floor[HERE] else 0.0
        per_ahead = _WEIGHT_OF_AHEAD / left[AHEAD] if left[AHEAD] > floor[AHEAD] else 0.0
        best, most = -1, _LEAST_GAIN
        for leg in range(count if given else TARGETS, count):
            gain = per_here * here[leg] ** 2 + per_ahead * ahead[leg] ** 2
            if gain > most * left[leg] and left[leg] > floor[leg]:
                best, most = leg, gain / left[leg]
        whole_gap = in_gap and pick == 0
        if whole_gap or (given and TARGETS + pick < count):
            best = TARGETS + pick
        if best < 0:
            return pick
        order[pick], column = best, columns[pick]
        covariances(model, legs, count, best, column)
        if whole_gap:
            for leg in range(count):
                column[leg] += here[leg]
            left[best] = column[best] + column[HERE]
        for before in range(pick):
            weight = columns[before, best]
            for leg in range(count):
                column[leg] -= weight * columns[before, leg]
        scale = 1 / np.sqrt(max(left[best], 0.0) + floor[best])
        with_here, with_ahead = column[HERE] * scale, column[AHEAD] * scale
        for leg in range(count):
            column[leg] *= scale
            left[leg] -= column[leg] ** 2
            here[leg] -= with_here * column[leg]
            ahead[leg] -= with_ahead * column[leg]
        column[best], left[best] = 1 / scale, 0.0
    return len(order)


@inlined
def scaling_weight(pick: int) -> float:
    """How much a leg counts in the local variance scaling."""
    return 1 / (1 + pick)


@kernel
def _fill_prediction(
    model: Covariance,
    wind: WindFactor,
    query: np.void,
    values: Complex,
    columns: Array,
    order: Indices,
    found: np.void,
) -> None:
    squares = weights = model.prior_weight
    for pick in range(len(order)):
        leg, column = order[pick], columns[pick]
        for value in range(2):
            whitened = values[leg, value] = values[leg, value] / column[leg]
            values[HERE, value] -= column[HERE] * whitened
            values[AHEAD, value] -= column[AHEAD] * whitened
            for later in order[pick + 1 :]:
                values[later, value] -= column[later] * whitened
        squares += scaling_weight(pick) * abs(values[leg, 0]) ** 2 / 2
        weights += scaling_weight(pick)
    scale, left = model.widening * squares / weights, columns[-3]
    of_wind = wind.variance * abs(values[HERE, 1]) ** 2
    found["variance"] = scale * max(left[HERE], 0.0) + of_wind
    later = left[HERE] + left[AHEAD] + 2 * columns[-2, AHEAD]
    found["later_variance"] = scale * max(later, 0.0) + of_wind
    per_time = 1 / query["ahead"] if query["ahead"] else 0.0
    # A random walk has no velocity, so its own variance is left to the caller.
    walked = abs(query["walk_rate"] * query["ahead"])
    found["flow_variance"] = scale * max(left[AHEAD] - walked, 0.0) * per_time**2
    found["position"] = -values[HERE, 0] if found["anchor"] >= 0 else np.nan
    found["flow"] = -values[AHEAD, 0] * per_time
