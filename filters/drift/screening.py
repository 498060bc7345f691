"""Quality control: each sighting is tested, in order of time, against its prediction.

The test is on the innovation, which is the sighting less what the ones before it and beside it
predict. A moderate one adds variance to the track's random walk, so that the leg says less about
the flow. A gross one is rejected, unless floes nearby made the same move (a buddy check). Either
verdict may be wrong, so later sightings can reverse it:

- If the next one agrees with the track as it was, the sighting was a spike.
- If it agrees with the sighting, the floe slipped or jumped, or the tracker took up another.
- If the track comes back from a jump to where it would have been, all between were outliers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from filters.drift.covariance import HOUR, Covariance
from filters.drift.evidence import Evidence, count_until
from filters.drift.kriging import (
    PREDICTION,
    SECONDS_PER_QUERY,
    QueryArrays,
    Records,
    WindFactor,
    krige_each,
    queries_at,
    workspace_for,
)
from filters.problems.innovations import GROSS_ERROR, is_outlier
from floe_env.runtime.arrays import Array, Complex, Indices, Mask
from floe_env.runtime.compiler.jit import as_index, inlined, kernel, out_of_line
from floe_env.runtime.threads import in_parallel, thread_count

# Innovations, in standard deviations along one axis, past which a sighting adds to the random
# walk, and is judged again.
_MILD, _DOUBTFUL = 3.0, 6.0
# A few quiet legs nearby must not make the gate so narrow that it refuses ordinary motion.
_PRIOR_WEIGHT = 3.0
_PICKS, _ROWS_PER_CALL, _ROWS_FOR_THREADS = 20, 2000, 10
# A receiver's fix steps by metres as satellites rise and set. That is no spike.
_RECEIVER_JITTER = 30.0
# No ice departs from its predicted path faster than this, in m/s.
FASTEST_SLIP = 1.0
_NEARBY, _BUDDIES, _AGREEMENT = 100e3, 2, 1 / 3
# How many sightings, and how many jumps among them, are searched for buddies or an excursion.
_LOOK_BACK, _MOST_JUMPS = 200, 3
# A floe is landfast once it only creeps for this long, or while it should have gone far.
_CREEP, STILL_FOR, _STILL_WITHIN, _FAR = 0.001, 18 * HOUR, 1e3, 3e3
# Stillness alone shows it only where sightings are as good as this.
_PRECISE = 50.0
# The stages that the rows of one time go through.
_ENTER, _TEST, _WEIGH, _RETEST, _REWEIGH, _RECONSIDER, _PREDICT = range(7)

_is_outlier = inlined(is_outlier)


class Verdicts(NamedTuple):
    """What the gate found. All but ``gathered`` have an entry for each sighting.

    Attributes:
        miss: The innovation; NaN for a floe's first sighting.
        expected: Its standard deviation along each axis.
        excess: The variance that the sighting adds to the random walk, if it is accepted.
        wait: The time since the last sighting that was accepted.
        witnessed: Whether floes nearby made the same surprising move.
        gathered: (floes,) the sum of each track's ``excess`` so far.
    """

    miss: Complex
    expected: Array
    excess: Array
    wait: Array
    witnessed: Mask
    gathered: Array

    def doubted(self) -> Mask:
        """Which sightings lay far from their predictions, with no neighbour to confirm them."""
        return is_outlier(self.miss, self.expected, _DOUBTFUL, _RECEIVER_JITTER) & ~self.witnessed


class _Context(NamedTuple):
    """All that a stage needs. ``gate_model`` is the model that sightings are tested with."""

    evidence: Evidence
    verdicts: Verdicts
    gate_model: Covariance
    model: Covariance
    wind: WindFactor
    small: QueryArrays
    large: QueryArrays


class Screening:
    """Fills in ``evidence`` as time goes on."""

    def __init__(self, evidence: Evidence, model: Covariance) -> None:
        count, floes = len(evidence.time), len(evidence.starts) - 1
        blank = np.full(count, complex(np.nan, np.nan)), np.full(count, np.nan), np.zeros(count)
        self.evidence, self.model = evidence, model
        self.verdicts = Verdicts(*blank, np.ones(count), np.zeros(count, bool), np.zeros(floes))
        self._spaces: dict[int, tuple[QueryArrays, QueryArrays]] = {}

    @classmethod
    def afresh(cls, evidence: Evidence, model: Covariance) -> Screening:
        """For a copy of evidence whose ``advection``, ``wind_run`` and ``walk`` are known."""
        own = {name: getattr(evidence, name).copy() for name in ("accepted", "landfast", "walk")}
        return cls(evidence._replace(**own), model)

    def judge(self, wind: WindFactor, rows: Indices) -> None:
        """Judge these sightings, which are the next in order of time, as ``afresh`` has them."""
        evidence = self.evidence
        time = evidence.time[rows]
        queries = queries_at(evidence.floe[rows], time, evidence.position[rows], time)
        for name in ("advection", "wind_run", "walk"):
            queries[name] = getattr(evidence, name)[rows]
        self.follow(wind, queries, rows)

    def follow(self, wind: WindFactor, queries: Records, sightings: Indices) -> Records:
        """Judge each row's sighting (−1 for none), and predict the rows that look ahead.

        Rows are in order of time, and a prediction knows of no later one.
        """
        predictions = np.zeros(len(queries), PREDICTION)
        starts = np.flatnonzero(np.diff(queries["time"], prepend=-np.inf, append=np.inf))
        crowded = (np.diff(starts) >= _ROWS_FOR_THREADS) & (thread_count() > 1)
        cuts = crowded | np.roll(crowded, 1) | (np.diff(starts // _ROWS_PER_CALL) > 0)
        cuts[:1] = True
        bounds = np.append(starts[:-1][cuts], len(queries)).tolist()
        for first, last, shared in zip(bounds, bounds[1:], crowded[cuts], strict=False):
            part = queries[first:last], sightings[first:last], predictions[first:last]
            if shared:
                self._share_out(wind, *part)
            else:
                _run(self._context(wind, 0), *part, _ENTER, _PREDICT)
        return predictions

    def _share_out(
        self, wind: WindFactor, queries: Records, sightings: Indices, predictions: Records
    ) -> None:
        """The rows of one time. Threads share the two stages that only read the evidence."""
        rows, free = (queries, sightings, predictions), list(range(thread_count()))

        def in_shares(stage: int, costly: Mask) -> None:
            cuts = [0, *np.flatnonzero(costly)[1:].tolist(), len(costly)]

            def share(first: int, last: int) -> None:
                slot, part = free.pop(), slice(cuts[first], cuts[last])
                context = self._context(wind, slot)
                _run(context, queries[part], sightings[part], predictions[part], stage, stage)
                free.append(slot)

            in_parallel(share, len(cuts) - 1, len(cuts) * SECONDS_PER_QUERY)

        _run(self._context(wind, 0), *rows, _ENTER, _ENTER)
        in_shares(_TEST, sightings > self.evidence.starts[queries["floe"]])
        _run(self._context(wind, 0), *rows, _WEIGH, _RECONSIDER)
        if queries["ahead"].any():
            in_shares(_PREDICT, queries["ahead"] != 0)

    def _context(self, wind: WindFactor, slot: int) -> _Context:
        evidence, model = self.evidence, self.model
        if slot not in self._spaces:
            small, large = workspace_for(evidence, model, _PICKS), workspace_for(evidence, model)
            self._spaces[slot] = small, large
        gate_model = model._replace(prior_weight=_PRIOR_WEIGHT)
        return _Context(evidence, self.verdicts, gate_model, model, wind, *self._spaces[slot])


def screened(evidence: Evidence, model: Covariance, wind: WindFactor) -> Evidence:
    """A copy of evidence in hindsight, with all its verdicts."""
    screening = Screening.afresh(evidence, model)
    screening.judge(wind, evidence.by_rank)
    return screening.evidence


@kernel
def _run(
    context: _Context,
    queries: Records,
    sightings: Indices,
    predictions: Records,
    first_stage: int,
    last_stage: int,
) -> None:
    """Take the rows of each time through these stages."""
    evidence, verdicts, first = context.evidence, context.verdicts, as_index(0)
    while first < len(queries):
        last = first
        while last < len(queries) and queries[last]["time"] == queries[first]["time"]:
            last += 1
        for stage in range(first_stage, last_stage + 1):
            # An outlier misleads the predictions beside it, so large innovations are tested again.
            # Buoys that slip can hide each other, so after one slip all are tested again.
            again = False
            for row in sightings[first : last if stage == _RETEST else first]:
                again |= row >= 0 and _is_slip(context.model, verdicts, row)
            for at in range(first, last):
                query, row, one = queries[at], sightings[at], slice(at, at + 1)
                if stage == _PREDICT and query["ahead"]:
                    _predict(context, queries[one], row, predictions[one])
                if row < 0 or evidence.frozen[row]:
                    continue
                if stage == _ENTER:
                    evidence.advection[row] = query["advection"]
                    evidence.wind_run[row] = query["wind_run"]
                    evidence.walk[row] = query["walk"] + verdicts.gathered[query["floe"]]
                if stage == _TEST or (stage == _RETEST and (again or verdicts.excess[row] > 0)):
                    _test(context, queries[one], row, predictions[one])
                if stage in (_WEIGH, _REWEIGH):
                    _weigh(context, query, row, predictions[at]["anchor"])
                if stage == _RECONSIDER:
                    if row > evidence.starts[query["floe"]] and _doubted(verdicts, row - 1):
                        _reconsider_last(context, queries[one], row, predictions[one])
                    if _doubted(verdicts, row):
                        _undo_excursion(context, queries[one], row, predictions[one])
                    verdicts.gathered[query["floe"]] = evidence.walk[row] - query["walk"]
        first = last


@inlined
def _doubted(verdicts: Verdicts, row: int, deviations: float = _DOUBTFUL) -> bool:
    far = _is_outlier(verdicts.miss[row], verdicts.expected[row], deviations, _RECEIVER_JITTER)
    return far and not verdicts.witnessed[row]


@inlined
def _too_fast(verdicts: Verdicts, row: int) -> bool:
    return abs(verdicts.miss[row]) > FASTEST_SLIP * verdicts.wait[row]


@inlined
def _is_slip(model: Covariance, verdicts: Verdicts, row: int) -> bool:
    """Whether a large miss could be the ice's own motion. In images it is mostly a wrong link."""
    return verdicts.excess[row] > 0 and not model.shift and not _too_fast(verdicts, row)


@inlined
def _slip_variance(context: _Context, anchor: int, time: float) -> float:
    """For a floe that has just slipped, and may go on doing so."""
    if anchor < 0 or not _is_slip(context.model, context.verdicts, anchor):
        return 0.0
    share = (time - context.evidence.time[anchor]) / context.verdicts.wait[anchor]
    return context.verdicts.excess[anchor] * share * min(share, 1.0)


@kernel
def _predict(context: _Context, queries: Records, row: int, predictions: Records) -> None:
    """The filter's estimate of a row, once its sighting has been judged."""
    out_of_line()
    evidence, verdicts = context.evidence, context.verdicts
    query, found = queries[0], predictions[0]
    query["walk"] += verdicts.gathered[query["floe"]]
    sighted = row >= 0 and evidence.accepted[row]
    if sighted:
        query["walk"], query["guess"] = evidence.walk[row], evidence.position[row]
    trial, slipping = queries.copy(), sighted and _is_slip(context.model, verdicts, row)
    if slipping:
        trial[0]["ahead"] = -min(query["ahead"], verdicts.wait[row])
        trial[0]["walk_rate"] = verdicts.excess[row] / verdicts.wait[row]
    unpicked = np.empty((0, 0, 2), np.int64)
    krige_each(evidence, context.model, context.wind, context.large, trial, predictions, unpicked)
    if slipping:
        found["flow_variance"] += trial[0]["walk_rate"] / verdicts.wait[row]
    anchor = found["anchor"]
    found["variance"] += _slip_variance(context, anchor, query["time"])
    # Two sightings that agree after a jump may still both be outliers.
    jump = anchor - 1
    if jump > evidence.starts[query["floe"]] and evidence.accepted[jump]:
        found["variance"] += verdicts.excess[jump] * _too_fast(verdicts, jump)


@kernel
def _test(context: _Context, queries: Records, row: int, predictions: Records) -> None:
    """Predict a sighting without it, and note the innovation."""
    out_of_line()
    evidence, verdicts, found = context.evidence, context.verdicts, predictions[0]
    if row == evidence.starts[evidence.floe[row]]:
        found["anchor"] = -1
        return
    trial, unpicked = queries.copy(), np.empty((0, 0, 2), np.int64)
    trial[0]["own_until"], trial[0]["error"] = evidence.time[row - 1], evidence.error[row]
    trial[0]["walk"] += verdicts.gathered[evidence.floe[row]]
    trial[0]["ahead"] = 0.0
    krige_each(
        evidence, context.gate_model, context.wind, context.small, trial, predictions, unpicked
    )
    miss = verdicts.miss[row] = evidence.position[row] - found["position"]
    slip = _slip_variance(context, found["anchor"], evidence.time[row])
    verdicts.expected[row] = np.sqrt(found["variance"] + slip)
    if found["anchor"] >= 0:
        verdicts.excess[row] = max(abs(miss) ** 2 - _MILD**2 * found["variance"], 0.0) / 2
        verdicts.wait[row] = evidence.time[row] - evidence.time[found["anchor"]]


@kernel
def _weigh(context: _Context, query: np.void, row: int, anchor: int) -> None:
    """Accept a sighting, with the random walk that its innovation calls for, or refuse it."""
    out_of_line()
    evidence, verdicts, model = context.evidence, context.verdicts, context.model
    if anchor < 0:
        return
    still, error = _time_at_rest(evidence, model, row), model.error + model.shift
    foreseen = abs(evidence.position[row] - evidence.position[anchor] - verdicts.miss[row])
    evidence.landfast[row] = still > 0 and (
        evidence.landfast[anchor] or foreseen > _FAR or (still >= STILL_FOR and error < _PRECISE)
    )
    verdicts.witnessed[row] = _is_slip(model, verdicts, row) and _passes_buddy_check(
        context, row, anchor
    )
    accepted = evidence.accepted[row] = evidence.landfast[row] or not _doubted(
        verdicts, row, GROSS_ERROR
    )
    gathered = verdicts.gathered[evidence.floe[row]]
    evidence.walk[row] = query["walk"] + gathered + accepted * verdicts.excess[row]


@inlined
def _time_at_rest(evidence: Evidence, model: Covariance, row: int) -> float:
    """How far back a floe is known to have been still, or 0 if it has moved in ``STILL_FOR``."""
    lag, span, first = 1, 0.0, evidence.starts[evidence.floe[row]]
    while span < STILL_FOR and row - lag >= first:
        if evidence.accepted[row - lag]:
            span = evidence.time[row] - evidence.time[row - lag]
            within = min(
                4 * (model.error + model.shift) + _RECEIVER_JITTER + _CREEP * span, _STILL_WITHIN
            )
            if abs(evidence.position[row] - evidence.position[row - lag]) >= within:
                return 0.0
        lag += 1 + lag // 8
    return span


@inlined
def _passes_buddy_check(context: _Context, row: int, anchor: int) -> bool:
    """Whether floes nearby have changed velocity as this one has, since its ``anchor``."""
    evidence, verdicts, buddies = context.evidence, context.verdicts, 0
    change = _change_of_velocity(evidence, row)
    within = _AGREEMENT * abs(verdicts.miss[row]) / verdicts.wait[row]
    last = count_until(evidence.ordered_time, as_index(0), len(evidence.time), evidence.time[row])
    for other in evidence.by_rank[max(last - _LOOK_BACK, 0) : last]:
        if (
            evidence.time[other] > evidence.time[anchor]
            and evidence.floe[other] != evidence.floe[row]
            and abs(evidence.position[other] - evidence.position[row]) < _NEARBY
        ):
            buddies += abs(_change_of_velocity(evidence, other) - change) < within
    # Floes that come back from a spike together confirm nothing.
    return buddies >= _BUDDIES and anchor == row - 1


@inlined
def _change_of_velocity(evidence: Evidence, row: int) -> complex:
    if row - 2 < evidence.starts[evidence.floe[row]]:
        return complex(np.nan, np.nan)
    time, position = evidence.time, evidence.position
    before = (position[row - 1] - position[row - 2]) / (time[row - 1] - time[row - 2])
    return (position[row] - position[row - 1]) / (time[row] - time[row - 1]) - before


@inlined
def _cost(verdicts: Verdicts, row: int) -> float:
    """The negative log-likelihood, by Student's t with five degrees of freedom."""
    expected = verdicts.expected[row]
    return 2 * np.log(expected) + 3.5 * np.log1p(abs(verdicts.miss[row] / expected) ** 2 / 5)


@kernel
def _reverse(
    context: _Context, queries: Records, row: int, predictions: Records, earlier: Indices
) -> None:
    """Reverse the verdicts on some ``earlier`` sightings of a floe, and judge ``row`` again."""
    out_of_line()
    evidence, verdicts = context.evidence, context.verdicts
    for before in earlier:
        accepted = evidence.accepted[before] = not evidence.accepted[before]
        change = verdicts.excess[before] * (1 if accepted else -1)
        evidence.walk[before:row] += change
        verdicts.gathered[evidence.floe[row]] += change
    _test(context, queries, row, predictions)
    _weigh(context, queries[0], row, predictions[0]["anchor"])


@kernel
def _reconsider_last(context: _Context, queries: Records, row: int, predictions: Records) -> None:
    """Reverse the verdict on the sighting before ``row``, if that predicts this one better."""
    out_of_line()
    evidence, verdicts = context.evidence, context.verdicts
    first, end = evidence.starts[evidence.floe[row]], evidence.starts[evidence.floe[row] + 1]
    before, as_it_was = row - 1, _cost(verdicts, row)
    impossible = _too_fast(verdicts, before)
    # Two sightings at the end of a longer track do not make an impossible jump true.
    if impossible and row == end - 1 and before > first + 2 and not evidence.accepted[before]:
        return
    for _ in range(2):
        _reverse(context, queries, row, predictions, np.arange(before, row))
        if evidence.accepted[row] and _cost(verdicts, row) < as_it_was:
            break
    # Where a track jumps at once and for good, its first sightings were the outliers.
    if before <= first + 1 + impossible and evidence.accepted[before]:
        evidence.accepted[first:before] &= not _doubted(verdicts, before, GROSS_ERROR)


@kernel
def _undo_excursion(context: _Context, queries: Records, row: int, predictions: Records) -> None:
    """Refuse all since a jump, if ``row`` is back where the track would have been without it."""
    out_of_line()
    evidence, verdicts, tries = context.evidence, context.verdicts, 0
    for jump in range(row - 2, max(evidence.starts[evidence.floe[row]], row - _LOOK_BACK), -1):
        if tries < _MOST_JUMPS and evidence.accepted[jump] and _doubted(verdicts, jump):
            since, tries = jump + np.flatnonzero(evidence.accepted[jump:row]), tries + 1
            away = min(abs(verdicts.miss[jump]), abs(verdicts.miss[row]))
            _reverse(context, queries, row, predictions, since)
            if abs(verdicts.miss[row]) < away / 4 and not _doubted(verdicts, row):
                return
            _reverse(context, queries, row, predictions, since)
