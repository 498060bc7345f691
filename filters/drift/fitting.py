"""The hyperparameters, fitted so that sightings are best predicted from earlier ones.

An even sample of sightings is predicted, over one interval and over up to two days, with the
neighbours seen and without. With the error e and the predicted variance v of each, the fit lowers

    Σ [log v + (1 + ν/2)·log(1 + |e|²/(ν·v))] + ½ Σ (log(scale/median)/sigma)².

That is a composite likelihood by Student's t, so that wrong links do not set the scales, with
log-normal priors. It is maximised by BHHH steps (Berndt, Hall, Hall and Hausman, 1974), and uses
no random numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from filters.drift.covariance import DAY, PRIORS, USUAL_SCALES, Covariance, FlowScales, add_gradient
from filters.drift.evidence import Evidence, as_pairs, evidence_of
from filters.drift.forcing import overall_wind_factor
from filters.drift.kriging import (
    HERE,
    PREDICTION,
    SECONDS_PER_QUERY,
    TARGETS,
    QueryArrays,
    Records,
    WindFactor,
    krige,
    krige_each,
    queries_at,
    scaling_weight,
    workspace_for,
)
from filters.drift.screening import STILL_FOR, screened
from filters.problems.innovations import NORMAL_QUARTILE, REGION_90
from filters.problems.ragged import along_tracks, brackets
from floe_env.ocean.projection import as_complex
from floe_env.physics.trajectory import Sightings
from floe_env.runtime.arrays import Array, Complex, Indices, Mask
from floe_env.runtime.compiler.jit import as_index, kernel
from floe_env.runtime.threads import in_parallel

_EARLY_TRIALS, _MOST_TRIALS, _PICKS, _FEW_PICKS = 600, 3000, 24, 12
_LONGEST_LEAD = 2 * DAY
_ALONE = 0.2
# Student's t with this many degrees of freedom fits a unit normal with this squared scale.
_TAIL, _SCALE_OF_NORMAL = 5.0, 0.76
_USUAL_WIDENING = _TAIL * (0.1 ** (-2 / _TAIL) - 1) / REGION_90[2]
_WEIGHT_OF_USUAL_WIDENING = 30
_ROUNDS, _STEPS_PER_ROUND, _LONGEST_STEP, _NUDGE = 3, 5, 1.0, 1e-6
_WORTHWHILE = 0.5
# Local variance scaling makes up for any common factor on the scales. With this weight it cannot.
_PRIOR_WEIGHT = 3.0
_LEAST_ERROR = 0.3
# Passes come in pairs if this share of a floe's waits are so much longer or shorter than the next.
_PAIRED_SHARE, _PAIRED_RATIO = 0.25, 5.0
# A low-discrepancy sequence: its steps are 1/ρ and 1/ρ² for the plastic number ρ.
_EVEN_STEPS = (0.7548776662466927, 0.5698402909980532)


def fit_scales(
    evidence: Evidence,
    free_drift: complex | None,
    fixed: Mapping[str, float],
    show: Callable[[float], object] = lambda share: None,
) -> FlowScales:
    """The likeliest scales beside the ``fixed`` ones. ``show`` takes the share that is done."""
    start, free = _first_scales(evidence, fixed)
    sigma = np.array([PRIORS[name].sigma for name in free])
    best, widening, wind = np.zeros(len(free)), _USUAL_WIDENING, WindFactor(free_drift or 0j)
    for done in range(_ROUNDS):
        # Which legs are sound, and which matter, depends on the scales.
        model = replace(start.scaled(free, best), widening=widening).covariance()
        judged = screened(evidence, model, wind)
        wind = overall_wind_factor(free_drift, judged)
        # The early rounds only have to come near.
        trials = _Trials(judged, model, wind, min(_MOST_TRIALS, _EARLY_TRIALS * (1 + done**2)))
        best = _descend(trials, lambda logs: start.scaled(free, logs).covariance(), best, sigma)
        widening = _widening(trials.scores(start.scaled(free, best).covariance(), False)[0])
        show((done + 1) / _ROUNDS)
    return replace(start.scaled(free, best), widening=widening)


@dataclass(frozen=True, eq=False)
class FittedFlow:
    """The Gaussian process given some tracks, with no wind or current known.

    Attributes:
        accepted: For each of the rows that were given, whether it passed the gate.
    """

    scales: FlowScales
    evidence: Evidence
    accepted: Mask

    @classmethod
    def of(cls, rows: Sightings, scales: FlowScales | None = None) -> FittedFlow:
        """``rows`` all have positions, and are in any order. ``scales`` are fitted if not given."""
        order = np.lexsort((rows.time, rows.floe))
        time, floe = rows.time[order], rows.floe[order].astype(np.int64)
        place, unstated = as_complex(rows.position[order]), np.full(len(rows), np.nan)
        evidence = evidence_of(time, place, floe, unstated, int(floe[-1]) + 1)
        scales = scales or fit_scales(evidence, None, {})
        evidence = screened(evidence, scales.covariance(), WindFactor())
        return cls(scales, evidence, evidence.accepted[np.argsort(order)])

    def predict(self, floe: Indices, time: Array) -> tuple[Array, Array]:
        """(n, 2) where each floe would be sighted at its time, and (n,) the standard deviation."""
        evidence, model = self.evidence, self.scales.covariance()
        sound = evidence.accepted
        track = evidence.floe[sound], evidence.time[sound]
        guess = along_tracks(*track, evidence.position[sound], floe, time)
        queries = queries_at(floe, time, guess, np.inf)
        queries["walk"] = along_tracks(*track, evidence.walk[sound], floe, time)
        queries["guess"] = krige(evidence, model, WindFactor(), queries, _FEW_PICKS)["position"]
        queries["error"] = np.nan
        found = krige(evidence, model, WindFactor(), queries, _PICKS)
        return as_pairs(found["position"]), np.sqrt(found["variance"])


class _Trials:
    """Sightings to predict, each from the legs that suited the first ``model``."""

    def __init__(self, evidence: Evidence, model: Covariance, wind: WindFactor, most: int) -> None:
        rows, anchors, alone = _sample(evidence, most)
        time, self._truth = evidence.time, evidence.position[rows]
        until = np.where(alone, time[anchors], time[rows])
        queries = queries_at(evidence.floe[rows], time[rows], evidence.position[anchors], until)
        queries["own_until"], queries["walk"] = time[anchors], evidence.walk[anchors]
        for name in ("advection", "wind_run", "error"):
            queries[name] = getattr(evidence, name)[rows]
        queries["guess"] = krige(evidence, model, wind, queries, _FEW_PICKS)["position"]
        self._evidence, self._wind, self._queries = evidence, wind, queries
        self._picked = np.full((len(rows), _PICKS, 2), -1)
        krige(evidence, model, wind, queries, _PICKS, self._picked)

    def scores(self, model: Covariance, gradient: bool = True) -> tuple[Array, Array, Array]:
        """Each trial's |e|²/v, its cost, and the gradient of that by ``model.flat()``."""
        count, known = len(self._truth), (self._evidence, model, self._wind)
        found = np.zeros(count), np.zeros(count), np.zeros((count, gradient * len(model.flat())))
        trials: tuple[Any, ...] = self._queries, self._picked, self._truth, *found

        def share(first: int, last: int) -> None:
            space = workspace_for(self._evidence, model, _PICKS)
            _score(*known, space, *(each[first:last] for each in trials))

        in_parallel(share, count, count * SECONDS_PER_QUERY)
        return found


@kernel
def _score(
    evidence: Evidence,
    model: Covariance,
    wind: WindFactor,
    space: QueryArrays,
    queries: Records,
    picked: Indices,
    truth: Complex,
    squares: Array,
    costs: Array,
    gradients: Array,
) -> None:
    """See ``_Trials.scores``. The gradient comes back through the Cholesky factor L.

    With the target as L's last row, the cost depends on the whitened values z = L⁻¹y through each
    |z_k|², with the derivative g_k, and on the log of the target's variance, with the derivative h.
    Its derivative by the covariance matrix is then L⁻ᵀBL⁻¹, where B_jk = −g_max(j,k)·Re(z̄_j·z_k),
    and h is added to B's last entry.
    """
    found, room = np.zeros(1, PREDICTION), _PICKS + 1
    factor, adjoint = np.empty((room, room)), np.empty((room, room))
    whitened, slopes, weights = np.empty(room, np.complex128), np.empty(room), np.empty(room + 1)
    for trial in range(len(queries)):
        one, used = slice(trial, trial + 1), 0
        krige_each(evidence, model, wind, space, queries[one], found, picked[one])
        miss, variance = truth[trial] - found[0]["position"], found[0]["variance"]
        square = squares[trial] = abs(miss) ** 2 / variance
        costs[trial] = np.log(variance) + (1 + _TAIL / 2) * np.log1p(square / _TAIL)
        left, total = space.columns[-3, HERE], model.prior_weight
        if not (left > 0 and gradients.size):
            continue
        while used < _PICKS and picked[trial, used, 0] >= 0:
            used, total = used + 1, total + scaling_weight(used)
        by_square = (1 + _TAIL / 2) / (_TAIL + square)
        by_log_variance = 1 - by_square * square
        by_scale = by_log_variance * left / variance * model.widening / total
        for pick in range(used):
            whitened[pick] = space.values[TARGETS + pick, 0]
            slopes[pick] = by_scale * scaling_weight(pick) / 2
            factor[used, pick] = space.columns[pick, HERE]
            for later in range(pick, used):
                factor[later, pick] = space.columns[pick, TARGETS + later]
        factor[used, used] = np.sqrt(left)
        whitened[used], slopes[used] = miss / np.sqrt(left), by_square * left / variance
        for j in range(used + 1):
            for k in range(used + 1):
                adjoint[j, k] = -slopes[max(j, k)] * (np.conj(whitened[j]) * whitened[k]).real
        of_wind = wind.variance * abs(space.values[HERE, 1]) ** 2
        adjoint[used, used] += by_log_variance * (1 - of_wind / variance) + by_square * square
        _solve_both_sides(factor, adjoint, used + 1)
        weights[:] = 0.0
        weights[HERE] = adjoint[used, used]
        add_gradient(model, space.legs, as_index(HERE), weights, gradients[trial])
        for pick in range(used):
            weights[HERE], weights[TARGETS + pick] = 2 * adjoint[pick, used], adjoint[pick, pick]
            for before in range(pick):
                weights[TARGETS + before] = 2 * adjoint[pick, before]
            add_gradient(model, space.legs, TARGETS + pick, weights, gradients[trial])


@kernel
def _solve_both_sides(factor: Array, matrix: Array, size: int) -> None:
    """Replace a symmetric matrix B by L⁻ᵀBL⁻¹."""
    for _ in range(2):
        for row in range(size - 1, -1, -1):
            for later in range(row + 1, size):
                weight = factor[later, row]
                for column in range(size):
                    matrix[row, column] -= weight * matrix[later, column]
            for column in range(size):
                matrix[row, column] /= factor[row, row]
        for row in range(size):
            for column in range(row):
                matrix[row, column], matrix[column, row] = matrix[column, row], matrix[row, column]


def _widening(squares: Array) -> float:
    """The factor on variances with which nine errors in ten lie in their 90% region."""
    seen = np.quantile(squares, 0.9) / REGION_90[2] if len(squares) else 0.0
    weight = len(squares) / (len(squares) + _WEIGHT_OF_USUAL_WIDENING)
    return float(weight * seen + (1 - weight) * _USUAL_WIDENING)


def _descend(
    trials: _Trials, model_of: Callable[[Array], Covariance], best: Array, sigma: Array
) -> Array:
    """A few steps on the scales' logarithms, with the curvature from the trials' own slopes."""

    def evaluate(logs: Array) -> tuple[float, Array]:
        model = model_of(logs)._replace(prior_weight=_PRIOR_WEIGHT, widening=_SCALE_OF_NORMAL)
        _, costs, gradients = trials.scores(model)
        nudged = [model_of(point).flat() for point in logs + _NUDGE * np.eye(len(logs))]
        slopes = (np.array(nudged) - model.flat()) / _NUDGE @ gradients.T
        return float(costs.sum() + 0.5 * np.sum((logs / sigma) ** 2)), slopes

    cost, slopes = evaluate(best)
    for _ in range(_STEPS_PER_ROUND if slopes.size else 0):
        scatter = slopes - slopes.mean(axis=1, keepdims=True)
        information = scatter @ scatter.T + np.diag(sigma**-2)
        step = -np.linalg.solve(information, slopes.sum(axis=1) + best / sigma**2)
        for length in (1.0, 0.3, 0.1):
            point = best + length * step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
            there, its_slopes = evaluate(point)
            if (gain := cost - there) > 0:
                best, cost, slopes = point, there, its_slopes
                break
        if not gain > _WORTHWHILE:
            break
    return best


def _first_scales(evidence: Evidence, fixed: Mapping[str, float]) -> tuple[FlowScales, list[str]]:
    """The prior's centre, and the names that the sightings can tell of."""
    values, fixed, scatter = dict(USUAL_SCALES.values), dict(fixed), _scatter(evidence)
    # A buoy's fix is a hundred times better than an image's, which is too far for the prior.
    for name in ("sighting_error", "image_shift"):
        values[name] = max(min(values[name], scatter), _LEAST_ERROR)
    if _in_paired_images(evidence):
        fixed = {"weather_smoothness": 0.0} | fixed
    else:
        fixed = {"image_shift": 0.0, "image_length": values["image_length"]} | fixed
    return FlowScales(values | fixed, _USUAL_WIDENING), [n for n in values if n not in fixed]


def _in_paired_images(evidence: Evidence) -> bool:
    """Whether floes share their times, and these come in close pairs, as satellites' passes do.

    Only then can a shift of a whole image be told from motion. Buoys on one clock have none.
    """
    inner = np.flatnonzero(evidence.floe[:-2] == evidence.floe[2:])
    if not len(inner) or 2 * len(np.unique(evidence.time)) > len(evidence.time):
        return False
    wait = np.diff(evidence.time)
    unlike = np.abs(np.log(wait[inner] / wait[inner + 1])) > np.log(_PAIRED_RATIO)
    return bool(unlike.mean() > _PAIRED_SHARE)


def _scatter(evidence: Evidence) -> float:
    """A bound on a sighting's error: how far most lie off the line through the two beside them."""
    inner = np.flatnonzero((evidence.floe[:-2] == evidence.floe[2:]) & ~evidence.frozen[2:]) + 1
    time, position = evidence.time, evidence.position
    share = (time[inner] - time[inner - 1]) / (time[inner + 1] - time[inner - 1])
    off = position[inner] - (1 - share) * position[inner - 1] - share * position[inner + 1]
    return float(np.quantile(np.abs(off), 0.25) / NORMAL_QUARTILE) if len(inner) else np.inf


def _sample(evidence: Evidence, most: int) -> tuple[Indices, Indices, Mask]:
    """Sightings to predict, the last of its own that each is given, and which get no neighbours.

    Landfast ice is left out, since the scales are those of ice that moves.
    """
    sound = np.flatnonzero(evidence.accepted)
    time, floe = evidence.time[sound], evidence.floe[sound]
    # A floe is known to be landfast only once it has been still for a while.
    still = evidence.landfast[sound]
    still = still | still[brackets(floe, time, floe, time + STILL_FOR)[1]]
    rows = np.flatnonzero((np.diff(floe) == 0) & ~still[1:]) + 1
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]
    far, lonely = (np.arange(1, len(rows) + 1) * step % 1 for step in _EVEN_STEPS)
    wait = time[rows] - time[rows - 1]
    lead = wait * np.maximum(_LONGEST_LEAD / wait, 1) ** np.maximum(1.5 * far - 0.5, 0)
    anchors = brackets(floe, time, floe[rows], time[rows] - lead + 1e-3)[0]
    anchors = np.minimum(anchors, rows - 1)
    moving = ~still[anchors]
    return sound[rows[moving]], sound[anchors[moving]], lonely[moving] < _ALONE
