"""Sightings judged in order of time, each against what the ones before it and beside it predict.

A mild surprise gives the floe's track slack, so that the leg says less about the flow. A wild one
is refused. Either may be wrong, so a doubtful sighting is judged again by the floe's next. If that
agrees with the track as it was, the sighting was a spike. If it agrees with the sighting, the floe
has truly jumped, or the tracker has taken up another, and the track goes on from there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from filters.drift.flow.covariance import Covariance
from filters.drift.flow.evidence import Evidence, Indices
from filters.drift.flow.kriging import (
    ANSWER,
    Records,
    Response,
    Room,
    answer_each,
    questions_at,
    room_for,
)
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import as_index, inlined, kernel, out_of_line

# Misses, in standard deviations along one axis, past which a sighting gets slack, is judged again,
# and is refused until then.
_MILD, _DOUBTFUL, _WILD = 3.0, 6.0, 12.0
# A few quiet legs nearby must not make the gate so narrow that it refuses ordinary motion.
_STEADINESS = 3.0
_PICKS, _ROWS_PER_CALL = 20, 2000
# A floe is held fast once it only creeps while it should have gone far.
_CREEP, _HELD_WITHIN, _FAR = 0.01, 1e3, 3e3
# A receiver's fix steps by metres as satellites rise and set. That gets slack, but is no spike.
_TRIFLE = 30.0


class Verdicts(NamedTuple):
    """What the gate found. All but ``gathered`` have an entry for each sighting.

    Attributes:
        miss: The sighting less its prediction; NaN for a floe's first.
        expected: That prediction's standard deviation along each axis.
        gathered: (floes,) the slack that surprises have given each track so far.
    """

    miss: NDArray[np.complex128]
    expected: Array
    gathered: Array


class Gate:
    """Fills in ``evidence`` as time goes on."""

    def __init__(self, evidence: Evidence, model: Covariance) -> None:
        count, floes = len(evidence.time), len(evidence.starts) - 1
        blank = np.full(count, complex(np.nan, np.nan)), np.full(count, np.nan)
        self.verdicts = Verdicts(*blank, np.zeros(floes))
        self._evidence, self._model = evidence, model
        self._wary = model._replace(steadiness=_STEADINESS)
        self._rooms = room_for(evidence, model, _PICKS), room_for(evidence, model)

    def follow(self, response: Response, asked: Records, sightings: Indices) -> Records:
        """Judge each row's sighting (−1 for none), and answer the rows that look ahead.

        Rows are in order of time, and an answer knows of no later one.
        """
        answers, first = np.zeros(len(asked), ANSWER), 0
        known = self._evidence, self._wary, self._model, response, *self._rooms, self.verdicts
        while first < len(asked):
            until = asked["time"][min(first + _ROWS_PER_CALL, len(asked)) - 1]
            part = slice(first, first := int(np.searchsorted(asked["time"], until, side="right")))
            _follow(*known, asked[part], sightings[part], answers[part])
        return answers


def doubted(verdicts: Verdicts) -> NDArray[np.bool_]:
    """Which sightings lay far from their predictions."""
    return np.abs(verdicts.miss) > np.maximum(_DOUBTFUL * verdicts.expected, _TRIFLE)


def judge_all(evidence: Evidence, model: Covariance, response: Response) -> Evidence:
    """A copy of evidence whose ``pushed``, ``blown`` and ``slack`` are known, with its verdicts."""
    own = {name: getattr(evidence, name).copy() for name in ("trusted", "held", "slack")}
    judged, rows = evidence._replace(**own), evidence.by_rank
    time = evidence.time[rows]
    asked = questions_at(evidence.floe[rows], time, evidence.position[rows], time)
    for name in ("pushed", "blown", "slack"):
        asked[name] = getattr(evidence, name)[rows]
    Gate(judged, model).follow(response, asked, rows)
    return judged


@kernel
def _follow(
    evidence: Evidence,
    wary: Covariance,
    model: Covariance,
    response: Response,
    small: Room,
    large: Room,
    verdicts: Verdicts,
    asked: Records,
    sightings: Indices,
    answers: Records,
) -> None:
    unpicked, first = np.empty((0, 0, 2), np.int64), as_index(0)
    while first < len(asked):
        last = first
        while last < len(asked) and asked[last]["time"] == asked[first]["time"]:
            row = sightings[last]
            if row >= 0:
                evidence.pushed[row], evidence.blown[row] = (
                    asked[last]["pushed"],
                    asked[last]["blown"],
                )
                evidence.slack[row] = asked[last]["slack"] + verdicts.gathered[asked[last]["floe"]]
            last += 1
        # A wild sighting misleads the predictions of those beside it, so surprises get a retrial.
        for retrial in range(2):
            for at in range(first, last):
                row, one = sightings[at], slice(at, at + 1)
                if row >= 0 and (not retrial or _surprise(verdicts, row) > _MILD):
                    _test(evidence, wary, response, small, verdicts, asked[one], row, answers[one])
            for at in range(first, last):
                if sightings[at] >= 0:
                    _weigh(
                        evidence, wary, verdicts, asked[at], sightings[at], answers[at]["anchor"]
                    )
        for at in range(first, last):
            row, one, floe = sightings[at], slice(at, at + 1), asked[at]["floe"]
            if row > evidence.starts[floe] and _is_past(verdicts, row - 1, _DOUBTFUL):
                _judge_again(
                    evidence, wary, response, small, verdicts, asked[one], row, answers[one]
                )
            if row >= 0:
                verdicts.gathered[floe] = evidence.slack[row] - asked[at]["slack"]
        for at in range(first, last):
            if asked[at]["ahead"]:
                one = slice(at, at + 1)
                asked[at]["slack"] += verdicts.gathered[asked[at]["floe"]]
                if sightings[at] >= 0 and evidence.trusted[sightings[at]]:
                    asked[at]["slack"] = evidence.slack[sightings[at]]
                    asked[at]["guess"] = evidence.position[sightings[at]]
                answer_each(evidence, model, response, large, asked[one], answers[one], unpicked)
        first = last


@inlined
def _surprise(verdicts: Verdicts, row: int) -> float:
    return abs(verdicts.miss[row]) / verdicts.expected[row]


@inlined
def _is_past(verdicts: Verdicts, row: int, deviations: float) -> bool:
    return _surprise(verdicts, row) > deviations and abs(verdicts.miss[row]) > _TRIFLE


@kernel
def _test(
    evidence: Evidence,
    model: Covariance,
    response: Response,
    room: Room,
    verdicts: Verdicts,
    asked: Records,
    row: int,
    answers: Records,
) -> None:
    """Predict a sighting without it, and note the miss."""
    out_of_line()
    floe = evidence.floe[row]
    if row == evidence.starts[floe]:
        answers[0]["anchor"] = -1
        return
    trial = asked.copy()
    trial[0]["own_until"], trial[0]["error"] = evidence.time[row - 1], evidence.error[row]
    trial[0]["slack"] += verdicts.gathered[floe]
    trial[0]["ahead"] = 0.0
    answer_each(evidence, model, response, room, trial, answers, np.empty((0, 0, 2), np.int64))
    verdicts.miss[row] = evidence.position[row] - answers[0]["position"]
    verdicts.expected[row] = np.sqrt(answers[0]["variance"])


@kernel
def _weigh(
    evidence: Evidence,
    model: Covariance,
    verdicts: Verdicts,
    question: np.void,
    row: int,
    anchor: int,
) -> None:
    """Trust a sighting, with the slack that its miss calls for, or refuse it."""
    out_of_line()
    if anchor < 0:
        return
    moved = evidence.position[row] - evidence.position[anchor]
    took = evidence.time[row] - evidence.time[anchor]
    stayed = abs(moved) < min(
        4 * (model.error + model.shift) + _TRIFLE + _CREEP * took, _HELD_WITHIN
    )
    foreseen = abs(moved - verdicts.miss[row])
    evidence.held[row] = stayed and (evidence.held[anchor] or foreseen > _FAR)
    evidence.trusted[row] = trusted = evidence.held[row] or not _is_past(verdicts, row, _WILD)
    gathered = verdicts.gathered[evidence.floe[row]]
    evidence.slack[row] = question["slack"] + gathered + trusted * _slack_for(verdicts, row)


@inlined
def _slack_for(verdicts: Verdicts, row: int) -> float:
    return max(_surprise(verdicts, row) ** 2 - _MILD**2, 0.0) * verdicts.expected[row] ** 2 / 2


@inlined
def _unlikeliness(verdicts: Verdicts, row: int) -> float:
    """By Student's t with five degrees of freedom."""
    return 2 * np.log(verdicts.expected[row]) + 3.5 * np.log1p(_surprise(verdicts, row) ** 2 / 5)


@kernel
def _judge_again(
    evidence: Evidence,
    model: Covariance,
    response: Response,
    room: Room,
    verdicts: Verdicts,
    asked: Records,
    row: int,
    answers: Records,
) -> None:
    """Reverse the verdict on the sighting before ``row``, if that predicts this one better."""
    out_of_line()
    floe, before, as_it_was = evidence.floe[row], row - 1, _unlikeliness(verdicts, row)
    for _ in range(2):
        evidence.trusted[before] = trusted = not evidence.trusted[before]
        change = _slack_for(verdicts, before) * (1 if trusted else -1)
        evidence.slack[before] += change
        verdicts.gathered[floe] += change
        _test(evidence, model, response, room, verdicts, asked, row, answers)
        _weigh(evidence, model, verdicts, asked[0], row, answers[0]["anchor"])
        if evidence.trusted[row] and _unlikeliness(verdicts, row) < as_it_was:
            break
    # Where a track jumps at once and for good, its first sighting was the spike.
    if before == evidence.starts[floe] + 1 and evidence.trusted[before]:
        evidence.trusted[before - 1] = not _is_past(verdicts, before, _WILD)
