"""The flow's scales, fitted so that sightings are best predicted from earlier ones.

A sample of sightings is predicted, over one interval and over up to two days, with the neighbours
seen and without. The misses count by Student's t, so that wrong links do not set the scales.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from filters.drift.flow.covariance import Covariance
from filters.drift.flow.evidence import Evidence, Indices
from filters.drift.flow.gate import judge_all
from filters.drift.flow.kriging import Response, answer, questions_at
from filters.drift.flow.scales import DAY, PRIORS, FlowScales
from floe_env.physics.state import Array

# The square of the radius, in standard deviations, of the region that holds 90% in a plane.
REGION_90 = -2 * np.log(0.1)
_MOST_TRIALS, _PICKS = 1500, 24
_LONGEST_LEAD = 2 * DAY
_ALONE = 0.2
_TAIL = 5.0
_USUAL_WIDENING = _TAIL * (0.1 ** (-2 / _TAIL) - 1) / REGION_90
_WEIGHT_OF_USUAL_WIDENING = 30
_ROUNDS, _STEPS_PER_ROUND, _LONGEST_STEP, _NUDGE = 3, 5, 1.0, 1e-3
_WORTHWHILE = 0.5
_NORMAL_QUARTILE = 0.3186
_LEAST_ERROR = 0.3


def fit_scales(
    evidence: Evidence,
    response_of: Callable[[Evidence], Response],
    fixed: Mapping[str, float],
    rng: np.random.Generator,
    show: Callable[[float], object] = lambda share: None,
) -> FlowScales:
    """The likeliest scales beside the ``fixed`` ones. ``show`` takes the share that is done."""
    start, free = _first_scales(evidence, fixed)
    doubt = np.array([PRIORS[name].doubt for name in free])
    rows, anchors, alone = _sample(evidence, rng)
    best, widening = np.zeros(len(free)), _USUAL_WIDENING
    response = response_of(evidence._replace(trusted=~evidence.trusted))
    for done in range(_ROUNDS * bool(len(rows))):
        # Which legs are sound, and which matter, depends on the scales.
        model = replace(start.scaled(free, best), widening=widening).covariance()
        judged = judge_all(evidence, model, response)
        response, sound = response_of(judged), judged.trusted[anchors] & judged.trusted[rows]
        trials = _Trials(judged, model, response, rows[sound], anchors[sound], alone[sound])
        best = _descend(partial(_surprises, trials, start, free), best, doubt)
        squares = trials.misses(start.scaled(free, best).covariance())[0]
        widening = _widening(squares)
        show((done + 1) / _ROUNDS)
    return replace(start.scaled(free, best), widening=widening)


class _Trials:
    """Sightings to predict, each from the legs that suited the first ``model``."""

    def __init__(
        self,
        evidence: Evidence,
        model: Covariance,
        response: Response,
        rows: Indices,
        anchors: Indices,
        alone: NDArray[np.bool_],
    ) -> None:
        time, self._truth = evidence.time, evidence.position[rows]
        until = np.where(alone, time[anchors], time[rows])
        asked = questions_at(evidence.floe[rows], time[rows], evidence.position[anchors], until)
        asked["own_until"], asked["slack"] = time[anchors], evidence.slack[anchors]
        for name in ("pushed", "blown", "error"):
            asked[name] = getattr(evidence, name)[rows]
        asked["guess"] = answer(evidence, model, response, asked, _PICKS)["position"]
        picked = np.full((len(rows), _PICKS, 2), -1)
        self._answer = partial(
            answer, evidence, response=response, asked=asked, picks=_PICKS, picked=picked
        )
        self._answer(model)

    def misses(self, model: Covariance) -> tuple[Array, Array]:
        """The squared misses over their variances, and those variances."""
        found = self._answer(model)
        return np.abs(found["position"] - self._truth) ** 2 / found["variance"], found["variance"]


def _surprises(trials: _Trials, start: FlowScales, free: list[str], logarithms: Array) -> Array:
    squares, variance = trials.misses(start.scaled(free, logarithms).covariance())
    return np.log(variance) + (1 + _TAIL / 2) * np.log1p(squares / _TAIL)


def _widening(squares: Array) -> float:
    """The factor on variances with which nine misses in ten lie in their 90% region."""
    seen = np.quantile(squares, 0.9) / REGION_90 if len(squares) else 0.0
    trust = len(squares) / (len(squares) + _WEIGHT_OF_USUAL_WIDENING)
    return float(trust * seen + (1 - trust) * _USUAL_WIDENING)


def _descend(surprises: Callable[[Array], Array], best: Array, doubt: Array) -> Array:
    """A few steps of Fisher scoring, with the information taken from the trials' own slopes."""

    def cost(logarithms: Array, each: Array) -> float:
        return float(each.sum() + 0.5 * np.sum((logarithms / doubt) ** 2))

    each = surprises(best)
    for _ in range(_STEPS_PER_ROUND):
        nudged = best + _NUDGE * np.eye(len(best))
        slopes = np.stack([(surprises(point) - each) / _NUDGE for point in nudged])
        scatter = slopes - slopes.mean(axis=1, keepdims=True)
        information = scatter @ scatter.T + np.diag(doubt**-2)
        step = -np.linalg.solve(information, slopes.sum(axis=1) + best / doubt**2)
        for length in (1.0, 0.3, 0.1):
            point = best + length * step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
            gain = cost(best, each) - cost(point, there := surprises(point))
            if gain > 0:
                best, each = point, there
                break
        if not gain > _WORTHWHILE:
            break
    return best


def _first_scales(evidence: Evidence, fixed: Mapping[str, float]) -> tuple[FlowScales, list[str]]:
    """The prior's centre, and the names that the sightings can tell of."""
    values = {name: prior.usual for name, prior in PRIORS.items()}
    fixed, scatter = dict(fixed), _scatter(evidence)
    # A buoy's fix is a hundred times better than an image's, which is too far for the prior.
    for name in ("sighting_error", "image_shift"):
        values[name] = max(min(values[name], scatter), _LEAST_ERROR)
    if 2 * len(np.unique(evidence.time)) > len(evidence.time):
        fixed = {"image_shift": 0.0, "image_length": values["image_length"]} | fixed
    return FlowScales(values | fixed, _USUAL_WIDENING), [n for n in values if n not in fixed]


def _scatter(evidence: Evidence) -> float:
    """A bound on a sighting's error: how far most lie off the line through the two beside them."""
    inner = np.flatnonzero(evidence.floe[:-2] == evidence.floe[2:]) + 1
    time, position = evidence.time, evidence.position
    share = (time[inner] - time[inner - 1]) / (time[inner + 1] - time[inner - 1])
    off = position[inner] - (1 - share) * position[inner - 1] - share * position[inner + 1]
    return float(np.quantile(np.abs(off), 0.25) / _NORMAL_QUARTILE) if len(inner) else np.inf


def _sample(
    evidence: Evidence, rng: np.random.Generator
) -> tuple[Indices, Indices, NDArray[np.bool_]]:
    """Sightings to predict, the last of its own that each is given, and which get no neighbours."""
    time, floe = evidence.time, evidence.floe
    rows = np.flatnonzero(np.diff(floe) == 0) + 1
    rows = np.sort(rng.permutation(rows)[:_MOST_TRIALS])
    wait = time[rows] - time[rows - 1]
    lead = wait * np.maximum(_LONGEST_LEAD / wait, 1) ** np.maximum(
        rng.uniform(-0.5, 1, len(rows)), 0
    )
    first = evidence.starts[floe[rows]]
    anchors = [
        low + max(np.searchsorted(time[low:row], time[row] - back + 1e-3) - 1, 0)
        for low, row, back in zip(first, rows, lead, strict=True)
    ]
    return rows, np.minimum(np.array(anchors, np.int64), rows - 1), rng.random(len(rows)) < _ALONE
