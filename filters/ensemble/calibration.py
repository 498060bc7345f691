"""Noises and parameters by maximum likelihood, from trial runs of the filter.

The likelihood of the sightings is the product of the densities of their innovations (Schweppe,
1965). Each trial has one value of a parameter in all its members, so no collision is linearised in
it, and sightings that do not depend on it leave it exactly as uncertain as it was. The errors of
the model, in its contacts and in its velocities, are fitted by the same likelihood.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from filters.ensemble.assimilation_loop import first_members, run_filter
from filters.ensemble.forecast import Forecaster
from filters.ensemble.history import History
from filters.ensemble.method import Method, Scheme
from filters.ensemble.parameters.contact_error import NEAR_DEVIATIONS, Closeness
from filters.ensemble.parameters.posterior import ParameterPosterior, discounted
from filters.ensemble.parameters.rebounds import Rebound, pooled
from filters.problems.measured import Measured
from filters.problems.priors import Prior, with_parameters
from filters.problems.problem import Observations, Problem
from floe_env.physics.state import Array
from floe_env.runtime.seeds import Purpose, stream

_RATIOS = {"model_noise": 2.5, "obs_noise": 1.5, "contact_noise": 2.5}
_MOST_TRIALS = 16
# A smaller gain in the log-likelihood is not worth another trial.
_WORTHWHILE = 0.3
_OUTLIER = 2.5
_BLOWN_UP = 1e6
# A trial's work is counted in floe-steps on a line, so that the choice never depends on a clock.
_WORK_PER_ANALYSIS, _WORK_PER_LOCAL_ANALYSIS, _WORK_PER_PLANE_STEP = 5e5, 5e4, 50
_FLOES_IN_REACH = 10
_WORK_FOR_NOISES, _WORK_FOR_PARAMETERS = 3e8, 1.5e9
# The search starts from a velocity error of this share of the speed between two sightings.
_FIRST_SHARE = 0.03
_FEWEST_ROUNDS = 8
_ROUGH_TRIALS, _FINE_TRIALS = 8, 18
# A velocity error of this share of the speed between two sightings leaves one broad peak to find.
_BLURRING_SHARE = 0.05
_ROUNDS_PER_BLOCK = 8


class Noises(NamedTuple):
    """The fields of ``Method`` of these names, and the error of a sighting that states none."""

    model_noise: float
    obs_noise: float
    contact_noise: float = 0.0


@dataclass(eq=False)
class Trials:
    """Runs of one problem, which ``pose`` gives for an ``obs_noise``.

    They use common random numbers, so that their differences are not due to chance.
    """

    forecaster: Forecaster
    method: Method
    pose: Callable[[float], Problem]
    seed: int
    on_trial: Callable[[int], object] = lambda done: None
    closeness: Closeness | None = None
    _tried: dict[object, Array] = field(default_factory=dict)

    def run(self, noises: Noises, parameters: Mapping[str, float], count: int | None) -> History:
        """Over the first ``count`` observation times, or over all."""
        forecaster, problem = self.forecaster, self.pose(noises.obs_noise)
        method = replace(
            self.method,
            smooth=False,
            # Deflation would hide the cost of a noise that is too large.
            may_deflate=False,
            model_noise=noises.model_noise,
            contact_noise=noises.contact_noise,
        )
        rng = stream(self.seed, Purpose.FILTER, 0, 1)
        start = first_members(problem.start, forecaster, rng)
        start, seen = with_parameters(start, parameters), problem.observations.until(count)
        self.on_trial(len(self._tried))
        return run_filter(forecaster, method, seen, start, rng, closeness=self.closeness)

    def costs(
        self, noises: Noises, parameters: Mapping[str, float], count: int | None = None
    ) -> Array:
        """(analyses,) the negative log-likelihood of the innovations."""
        if (key := (noises, *parameters.items(), count)) not in self._tried:
            history = self.run(noises, parameters, count)
            squares = (history.innovation / history.expected) ** 2
            # A robust loss: far tails count by their logarithm, so one outlier decides nothing.
            tail = _OUTLIER**2 * np.log(np.maximum(squares / _OUTLIER**2, 1.0))
            each = np.log(history.expected) + 0.5 * (np.minimum(squares, _OUTLIER**2) + tail)
            self._tried[key] = np.nansum(each.reshape(len(each), -1), axis=1)
            if history.blown_up:
                self._tried[key] = np.full(len(each), _BLOWN_UP)
        return self._tried[key]

    def fit_noises(
        self,
        best: Noises,
        least: Mapping[str, float],
        parameters: Mapping[str, float],
        count: int | None,
    ) -> Noises:
        """A pattern search over the noises that have a ``least`` value, in fixed ratios."""

        def cost(noises: Noises) -> float:
            if any(noises._asdict()[name] < floor for name, floor in least.items()):
                return np.inf
            return float(self.costs(noises, parameters, count).sum())

        origin, names = best._asdict(), list(least)
        moves = [sign * row for row in np.eye(len(names))[::-1] for sign in (-1, 1)]
        if len(names) > 1:
            # One noise can stand in for another, so they are also traded against each other.
            moves += [moves[-2] - moves[-4], moves[-4] - moves[-2]]
        rungs, visited, moved = np.zeros(len(names)), {best}, True
        while moved:
            moved = False
            for move in moves:
                while len(visited) < _MOST_TRIALS:
                    scaled = zip(names, (rungs + move).tolist(), strict=True)
                    values = {n: two_digits(origin[n] * _RATIOS[n] ** rung) for n, rung in scaled}
                    visited.add(beside := best._replace(**values))
                    if not cost(beside) < cost(best) - _WORTHWHILE:
                        break
                    best, rungs, moved = beside, rungs + move, True
        return best


def two_digits(value: float) -> float:
    """Rounded to what the search resolves, so that a user can type the value back."""
    return float(f"{value:.2g}")


def affordable_analyses(observations: Observations, forecaster: Forecaster, work: float) -> int:
    scenario, time = forecaster.scenario, observations.time[np.pad(observations.frame, (1, 0))]
    per_step = forecaster.members * scenario.n_floes
    per_step *= _WORK_PER_PLANE_STEP if scenario.dimensions > 1 else 1
    reached = np.minimum(_FLOES_IN_REACH * observations.seen().sum(axis=1), scenario.n_floes)
    per_analysis = _WORK_PER_ANALYSIS + _WORK_PER_LOCAL_ANALYSIS * reached
    return int(
        np.searchsorted(np.cumsum(np.diff(time) / scenario.dt * per_step + per_analysis), work)
    )


def first_noises(measured: Measured, given: Mapping[str, float]) -> tuple[Noises, dict[str, float]]:
    """A first estimate, and the least value of each noise that is left to choose."""
    steps = max(1.0, measured.interval / measured.scenario.dt)
    kick = _FIRST_SHARE * measured.speed / np.sqrt(steps)
    least = {"model_noise": 0.0, "obs_noise": two_digits(measured.finest)}
    if measured.states_every_error:
        del least["obs_noise"]
    first = Noises(two_digits(kick), two_digits(measured.scatter))._replace(**given)
    return first, {name: value for name, value in least.items() if name not in given}


def choose_noises(
    measured: Measured,
    forecaster: Forecaster,
    method: Method,
    given: Mapping[str, float],
    parameters: Mapping[str, float],
    seed: int,
) -> Noises:
    """The noises ``given``, and the likeliest for the rest.

    Short trial runs over the start of the first run raise the likelihood of the innovations, in
    fixed ratios from a first estimate. Where trials would cost too much, that estimate stands.
    """
    first, least = first_noises(measured, given)
    observations = measured.problem(0, first.obs_noise).observations
    count = affordable_analyses(observations, forecaster, _WORK_FOR_NOISES)
    if not count or observations.rounds()[count - 1] + 1 < _FEWEST_ROUNDS:
        return first
    trials = Trials(forecaster, method, partial(measured.problem, 0), seed)
    return trials.fit_noises(first, least, parameters, count)


@dataclass(frozen=True, eq=False)
class Estimation:
    """One run's parameters, and the errors of the model that were allowed for.

    ``rebounds`` are the collisions from which the restitution was read, if it was.
    """

    posteriors: list[ParameterPosterior]
    noises: Noises
    rebounds: list[Rebound] | None = None

    def best(self) -> dict[str, float]:
        return {each.prior.name: float(each.values(1)[0]) for each in self.posteriors}


def estimate_parameters(
    forecaster: Forecaster,
    method: Method,
    pose: Callable[[float], Problem],
    first: Noises,
    least: Mapping[str, float],
    rebounds: list[Rebound] | None,
    seed: int,
    on_trial: Callable[[int], object],
) -> Estimation:
    """``pose`` takes an ``obs_noise``. The noises that have a ``least`` value are fitted."""
    scenario, method = forecaster.scenario, replace(method, scheme=Scheme.of("etkf"))
    observations = pose(first.obs_noise).observations.until(None)
    rounds = observations.rounds()
    found = {
        prior.name: pooled(prior, rebounds, len(rounds))
        for prior in method.priors
        if prior.name == "restitution" and rebounds is not None
    }
    if not (sought := [prior for prior in method.priors if prior.name not in found]):
        return Estimation(list(found.values()), first, rebounds)
    blocks = np.unique(rounds // _ROUNDS_PER_BLOCK, return_index=True)[1]
    interval = max(np.ptp(observations.time) / (rounds[-1] + 1), scenario.dt)

    pilot = Trials(forecaster, method, pose, seed, on_trial).run(first, {}, None)
    speed = float(np.sqrt(np.mean(np.nan_to_num(pilot.filtered.mean["velocity"]) ** 2)))
    closeness = _closeness(pilot, observations, forecaster)

    if "contact_noise" in least or first.contact_noise:
        # Adaptive inflation would explain away a collision's misfit, and the evidence with it.
        method = replace(method, inflation=method.inflation or 1.0)
    trials = Trials(forecaster, method, pose, seed, on_trial, closeness)
    values = {prior.name: float(prior.value(0.5)) for prior in sought}
    values |= {name: float(posterior.values(1)[0]) for name, posterior in found.items()}

    def search(prior: Prior, noises: Noises, hints: list[float], most: int) -> ParameterPosterior:
        def costs(value: float) -> np.ndarray:
            return trials.costs(noises, values | {prior.name: value})

        posterior = ParameterPosterior.search(prior, costs, blocks, hints, most)
        values[prior.name] = float(posterior.values(1)[0])
        return posterior

    if "contact_noise" in least:
        size = min(speed * interval, 0.5 * float(scenario.radii.mean()))
        first = first._replace(contact_noise=two_digits(max(size, least["contact_noise"])))
    blur = _BLURRING_SHARE * speed / np.sqrt(interval / scenario.dt)
    blurred = first._replace(model_noise=max(first.model_noise, blur))
    rough = [search(prior, blurred, [], _ROUGH_TRIALS) for prior in sought]

    noises = first
    if affordable := affordable_analyses(observations, forecaster, _WORK_FOR_PARAMETERS):
        count = None if affordable == len(rounds) else affordable
        noises = trials.fit_noises(first, least, values, count)
    fine = [search(p.prior, noises, p.shares([0.5]).tolist(), _FINE_TRIALS) for p in rough]
    found |= {posterior.prior.name: posterior for posterior in discounted(fine)}
    return Estimation([found[prior.name] for prior in method.priors], noises, rebounds)


def _closeness(pilot: History, observations: Observations, forecaster: Forecaster) -> Closeness:
    """The gaps in a pilot run, from the sightings where there are any, or else from its mean."""
    mean, scenario = pilot.filtered.mean, forecaster.scenario
    position = mean["position"][1:]
    if observations.operator is None:
        used = np.isfinite(pilot.innovation)
        used[pilot.rejected] = False
        position = np.where(used, observations.value, position)
    position = np.nan_to_num(position)
    speeds = np.abs(np.nan_to_num(mean["velocity"])).reshape(len(observations.time), -1).max(axis=1)
    travel = 2 * np.maximum(speeds[:-1], speeds[1:]) * np.diff(observations.time)
    most = NEAR_DEVIATIONS * float(scenario.radii.mean())
    angles = np.nan_to_num(mean["angle"][1:]) if "angle" in mean else [None] * len(position)
    gaps = list(map(forecaster.space.free_space, position, most + travel, angles))
    return Closeness(np.array(gaps), travel, scenario.radii)
