"""Scores of one run, and the signs that its filter has lost the floes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from filters.problems.solving import Outcome
from floe_env.physics import scores
from floe_env.physics.state import Array

Mask = NDArray[np.bool_]

_RANK_BINS = 10
# A healthy filter has under 1% of its innovations past 3σ, and a few in a row at a collision.
_FAR_DEVIATIONS, _FAR_SHARE, _WINDOW = 3.0, 0.3, 20


@dataclass(frozen=True)
class Scoring:
    """Frames count after time ``first``. Those after time ``last`` are the outlook."""

    first: float
    last: float

    def frames(self, time: Array) -> Mask:
        return (time > self.first) & (time <= self.last)

    def analyses(self, outcome: Outcome) -> Mask:
        observations = outcome.problem.observations
        return self.frames(observations.time)[observations.frame]


def score(outcome: Outcome, scoring: Scoring) -> dict[str, float]:
    """Every score that applies to this run. ``docs/assimilation.md`` defines them."""
    history, scored = outcome.history, scoring.analyses(outcome)
    seen = np.isfinite(outcome.problem.observations.value) & _along_time(scored, history.forecast)
    seen[history.rejected] = False
    if outcome.problem.observations.arriving is not None:
        seen &= np.isfinite(history.innovation)
    innovation = history.innovation[seen]
    normalised = innovation / history.expected[seen]
    found = {
        "innovation_mean": _mean(innovation),
        "innovation_rms": np.sqrt(_mean(innovation**2)),
        "innovation_ratio": np.sqrt(_mean(innovation**2) / _mean(history.expected[seen] ** 2)),
        "innovation_chi_square": _mean(normalised**2),
        "innovation_within_2_sigma": _mean(np.heaviside(2 - np.abs(normalised), 1.0)),
        "mean_inflation": _mean(history.inflation[scored]),
        "mean_noise_share": _mean(history.noise_share[scored]),
    }
    for name, baseline in outcome.baselines.items():
        found[f"{name}_innovation_rms"] = np.sqrt(_mean(baseline.innovation[seen] ** 2))
        if name == "free_run":
            found[f"{name}_blown_up_members"] = baseline.blown_up
    if outcome.problem.truth is not None:
        found |= _against_truth(outcome, outcome.problem.truth.position[0], scoring)
    return {name: float(value) for name, value in found.items()}


def _against_truth(outcome: Outcome, truth: Array, scoring: Scoring) -> dict[str, float]:
    history, observations = outcome.history, outcome.problem.observations
    frames, analyses = scoring.frames(observations.time), scoring.analyses(outcome)
    analysed, hidden = observations.frame[analyses], ~observations.seen()[analyses]
    mean, spread = history.filtered.mean["position"], history.filtered.spread["position"]
    # Floes that have left through an open edge are not scored.
    present = np.isfinite(truth) & _along_time(frames, truth)
    hidden &= _floes_in(truth)[analysed]
    stay = _floes_in(truth)[frames].all(axis=0)
    found = {
        "rmse_forecast": _rmse(history.forecast[analyses], truth[analysed]),
        "rmse_analysis": _rmse(mean[analysed], truth[analysed]),
        "crps": _mean(history.filtered.crps[frames]),
        "variance": _mean(spread[present] ** 2),
        "squared_error": _mean((mean[present] - truth[present]) ** 2),
    }
    estimates = {"": mean} | {f"{name}_": b.position for name, b in outcome.baselines.items()}
    if history.smoothed is not None:
        estimates["smoother_"] = history.smoothed.mean["position"]
    outlook = observations.time > scoring.last
    for prefix, position in estimates.items():
        found[f"{prefix}rmse"] = _rmse(position[frames], truth[frames])
        found[f"{prefix}pcc"] = _mean(
            scores.pcc_per_floe(position[None, frames], truth[None, frames])[0, stay]
        )
        if hidden.any():
            found[f"{prefix}rmse_hidden"] = _rmse_of(hidden, position[analysed], truth[analysed])
        if outlook.any():
            found[f"{prefix}rmse_outlook"] = _rmse(position[outlook], truth[outlook])
    return found


def rank_histogram(outcome: Outcome, scoring: Scoring, members: int) -> Array:
    """How often the truth fell in each tenth of the ensemble, scaled so that flat is 1."""
    filtered = outcome.history.filtered
    frames = scoring.frames(outcome.problem.observations.time) & np.isfinite(filtered.crps)
    ranks = filtered.ranks[frames]
    counts = np.bincount(ranks[ranks >= 0], minlength=members + 1)
    bins = np.array_split(counts * (members + 1) / max(1, counts.sum()), min(_RANK_BINS, members))
    return np.array([part.mean() for part in bins])


def lost_at(outcome: Outcome) -> float | None:
    """The time by which the innovations had long been far larger than the filter expected."""
    history, observations = outcome.history, outcome.problem.observations
    ratio = np.abs(history.innovation / history.expected).reshape(len(history.expected), -1)
    seen, far = np.isfinite(ratio).sum(axis=1), (ratio > _FAR_DEVIATIONS).sum(axis=1)
    window = np.ones(min(_WINDOW, len(ratio)))
    seen, far = (np.convolve(counts, window, "valid") for counts in (seen, far))
    lost = np.flatnonzero(far > np.maximum(_FAR_SHARE * seen, 2))
    if not len(lost):
        return None
    return float(observations.time[observations.frame[lost[0] + len(window) - 1]])


def _along_time(mask: Mask, like: Array) -> Mask:
    return mask.reshape(-1, *[1] * (like.ndim - 1))


def _mean(values: Array) -> float:
    return values.mean() if values.size else np.nan


def _floes_in(truth: Array) -> Mask:
    return np.all(np.isfinite(truth).reshape(*truth.shape[:2], -1), axis=2)


def error_over_time(position: Array, truth: Array, floes: Mask | None = None) -> Array:
    """(times,) one run's RMSE over the ``floes`` marked, or else over those present."""
    floes = _floes_in(truth) if floes is None else floes
    with np.errstate(over="ignore", invalid="ignore"):
        squares = ((position - truth) ** 2).reshape(*floes.shape, -1).sum(axis=2)
        return np.sqrt(np.where(floes, squares, 0.0).sum(axis=1) / floes.sum(axis=1))


def _rmse(position: Array, truth: Array) -> float:
    return _rmse_of(_floes_in(truth), position, truth) if len(truth) else np.nan


def _rmse_of(floes: Mask, position: Array, truth: Array) -> float:
    """The RMSE over the floes marked at each time, averaged over the times that have any."""
    return _mean(error_over_time(position, truth, floes)[floes.any(axis=1)])
