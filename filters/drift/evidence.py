"""The sightings as evidence of the flow, and the legs among them that may bear on a query.

Legs are sought in cells of ten sizes. A small cell reaches far back in time, which tells of
currents, and a large one far afield, which tells of the weather. So a query costs the same
however long, wide or dense the record is.
"""

from typing import NamedTuple

import numpy as np

from floe_env.runtime.arrays import Array, Complex, Indices, Mask
from floe_env.runtime.compiler.jit import as_index, inlined, kernel

_SMALLEST_CELL, _LEVELS = 2e3, 10
_FLOES_PER_CELL, _LONGEST_WALK = 4, 48
_OWN_LEGS, _LAG_GROWTH = 36, 1.4
MOST_LEGS = 2 * _OWN_LEGS + 3 * 4 * _LEVELS * _FLOES_PER_CELL
_RANK_BITS, _CELL_BITS = 31, 16
_CATCHING_UP, _LEAST_CATCH_UP = 10.0, 100.0


def as_pairs(vectors: Complex) -> Array:
    """The inverse of ``as_complex``. Where either part is NaN, y is NaN."""
    return np.stack([vectors.real, np.where(np.isnan(vectors), np.nan, vectors.imag)], axis=-1)


class Evidence(NamedTuple):
    """Sightings in order of floe and then of time. Screening fills ``accepted`` to ``walk``.

    Attributes:
        starts: (floes + 1,) the first sighting of each floe.
        error: The variance of a sighting's stated error, or NaN.
        frozen: Whether a sighting is a stuck receiver's repeat of an earlier fix.
        accepted: False for a sighting that the gate rejected.
        landfast: Whether the floe was fast to the coast or aground, as far as was known then.
        advection: How far known currents and contacts have moved the floe so far.
        wind_run: The wind at the floe, integrated over time so far.
        walk: The variance of what has moved the floe so far and is none of the above, nor the
            flow: a random walk for jumps, slips, uncertain contacts and unknown wind.
        ordered_time: Every sighting's time, in order.
        keys: (levels, sightings) the cell and the rank in ``ordered_time``, sorted.
        by_rank: The sighting that has each rank.
    """

    time: Array
    position: Complex
    floe: Indices
    starts: Indices
    error: Array
    frozen: Mask
    accepted: Mask
    landfast: Mask
    advection: Complex
    wind_run: Complex
    walk: Array
    ordered_time: Array
    keys: Indices
    by_rank: Indices


def error_variance(evidence: Evidence, rows: Indices, usual: float) -> Array:
    """That of these sightings. ``usual`` is the standard deviation of one that states none."""
    return np.where(np.isnan(evidence.error[rows]), usual**2, evidence.error[rows])


def evidence_of(
    time: Array, position: Complex, floe: Indices, error: Array, floes: int
) -> Evidence:
    """From sightings in order of floe and then of time."""
    count, by_rank = len(time), np.argsort(time, kind="stable")
    keys = np.empty((_LEVELS, count), np.int64)
    for level in range(_LEVELS):
        cell = np.floor(as_pairs(position[by_rank]) / (_SMALLEST_CELL * 2**level)).astype(np.int64)
        column, row = (cell % 2**_CELL_BITS).T
        keys[level] = np.sort((((column << _CELL_BITS) + row) << _RANK_BITS) + np.arange(count))
    starts = np.searchsorted(floe, np.arange(floes + 1))
    frozen = _frozen(time, position, floe)
    verdicts = frozen, ~frozen, np.zeros(count, bool)
    advection, wind_run, walk = np.zeros(count, complex), np.zeros(count, complex), np.zeros(count)
    known = time, position, floe, starts, error
    return Evidence(*known, *verdicts, advection, wind_run, walk, time[by_rank], keys, by_rank)


def _frozen(time: Array, position: Complex, floe: Indices) -> Mask:
    """The repeats of a fix, to the last digit, after which a moving floe catches up in one step.

    Ice that really stood still, or whose fixes are rounded, goes on at about its usual speed.
    """
    step, wait = np.abs(np.diff(position)), np.where(np.diff(floe) == 0, np.diff(time), np.nan)
    wait = np.append(wait, [np.nan] * 4)
    speed = np.append(step, [0.0] * 4) / wait
    repeats = np.diff((speed == 0).astype(int), prepend=0)
    first, last = np.flatnonzero(repeats == 1), np.flatnonzero(repeats == -1)
    before, after = speed[first - np.arange(1, 4)[:, None]], speed[last + np.arange(1, 4)[:, None]]
    usual = np.fmax.reduce([*before, *after], axis=0)
    # By how much a floe that kept its speed throughout would seem to speed up.
    factor = 1 + (time[last] - time[first]) / wait[last]
    stuck = (before > 0).all(axis=0) | (after > 0).all(axis=0)
    stuck &= (speed[last] > usual * np.sqrt(factor).clip(2)) & (
        speed[last] * wait[last] > _LEAST_CATCH_UP
    )
    stuck &= speed[last] < _CATCHING_UP * usual * factor
    edges = np.zeros(len(time) + 1, int)
    edges[first[stuck] + 1], edges[last[stuck] + 1] = 1, -1
    return np.cumsum(edges[:-1]) > 0


@kernel
def count_until(values: Array | Indices, low: int, high: int, limit: float) -> int:
    """The first index in ``low:high`` whose value is past ``limit``."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] <= limit else (low, middle)
    return low


@inlined
def _nearest(time: Array, accepted: Mask, low: int, high: int, wanted: float) -> int:
    """The accepted sighting in ``low:high`` that is nearest to a time, or −1."""
    after = count_until(time, low, high, wanted)
    before = after - 1
    while before >= low and not accepted[before]:
        before -= 1
    while after < high and not accepted[after]:
        after += 1
    if after < high and (before < low or time[after] - wanted < wanted - time[before]):
        return after
    return before if before >= low else -1


@kernel
def own_legs(evidence: Evidence, anchor: int, until: float, landfast: bool, ends: Indices) -> int:
    """Write legs from a sighting to ever more distant ones of its floe, and count them.

    The leg to the next sighting, if one counts, comes first, and the later legs start at its end.
    They stop where the floe breaks out or becomes landfast, since its motion changes in kind.
    """
    floe, count = evidence.floe[anchor], 0
    low = evidence.starts[floe]
    high = count_until(evidence.time, low, evidence.starts[floe + 1], until)
    for direction in (1, -1):
        origin, lag, most = anchor, 1, count + _OWN_LEGS
        while count < most:
            other = anchor + direction * lag
            if not low <= other < high:
                break
            if evidence.accepted[other]:
                later = other if direction > 0 else other + 1
                across_gap = direction > 0 and not count
                changed = evidence.accepted[later] and evidence.landfast[later] != landfast
                if changed and not across_gap:
                    break
                ends[count, 0], ends[count, 1] = min(origin, other), max(origin, other)
                origin = other if across_gap else origin
                count, lag = count + 1, max(lag, int(_LAG_GROWTH * lag) - 1)
            lag += 1
    return count


@kernel
def other_legs(
    evidence: Evidence,
    floe: int,
    place: tuple[float, float, float],
    lags: tuple[float, float],
    until: float,
    taken: Mask,
    ends: Indices,
    count: int,
) -> int:
    """Add legs of the floes seen near (x, y, time), and give the new count.

    Each such floe's track is cut at that sighting, and about ``lags`` before and after it.
    ``taken`` is (floes,) working room that starts and ends False.
    """
    time, accepted, by_rank = evidence.time, evidence.accepted, evidence.by_rank
    (x, y, now), total = place, len(time)
    rank = count_until(evidence.ordered_time, as_index(0), total, min(now, until))
    visited, found = np.empty(4 * _LEVELS * _LONGEST_WALK, np.int64), 0
    for search in range(4 * _LEVELS):
        keys, size = evidence.keys[search // 4], _SMALLEST_CELL * 2 ** (search // 4)
        column = (int(np.floor(x / size - 0.5)) + search % 2) % 2**_CELL_BITS
        row = (int(np.floor(y / size - 0.5)) + search // 2 % 2) % 2**_CELL_BITS
        cell = ((column << _CELL_BITS) + row) << _RANK_BITS
        after = count_until(keys, as_index(0), total, cell + rank - 1)
        before, wanted = after - 1, _FLOES_PER_CELL
        for _ in range(_LONGEST_WALK):
            past = future = -1
            if before >= 0 and keys[before] >= cell:
                past = by_rank[keys[before] - cell]
            if after < total and keys[after] - cell < total:
                future = by_rank[keys[after] - cell]
            if (
                future >= 0
                and time[future] <= until
                and (past < 0 or time[future] - now < now - time[past])
            ):
                pivot, after = future, after + 1
            elif past >= 0:
                pivot, before = past, before - 1
            else:
                break
            other = evidence.floe[pivot]
            if other == floe or taken[other] or not accepted[pivot] or evidence.landfast[pivot]:
                continue
            taken[other], visited[found], found = True, other, found + 1
            low = evidence.starts[other]
            high = count_until(time, pivot, evidence.starts[other + 1], until)
            start = _nearest(time, accepted, low, pivot, time[pivot] - lags[0])
            earlier = _nearest(time, accepted, low, max(start, low), time[start] - lags[0])
            end = _nearest(time, accepted, pivot + 1, high, time[pivot] + lags[1])
            for first, last in ((start, pivot), (earlier, start), (pivot, end)):
                if first >= 0 and last >= 0:
                    ends[count, 0], ends[count, 1], count = first, last, count + 1
            wanted -= start >= 0 or end >= 0
            if not wanted:
                break
    for index in range(found):
        taken[visited[index]] = False
    return count
