"""Parameters from the likelihood of the sightings, which a whole run of the filter gives.

Each run has one value in all its members, so no collision is linearised in the parameter, and
sightings that do not depend on it leave it exactly as uncertain as it was. The errors of the model
are fitted by the same likelihood: in its contacts and in its velocities.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from filters.ensemble.cycle.contact_error import NEAR_DEVIATIONS, Closeness
from filters.ensemble.cycle.forecast import Forecaster
from filters.ensemble.cycle.history import History
from filters.ensemble.cycle.method import Method
from filters.ensemble.cycle.observations import Observations
from filters.ensemble.geometry import free_space, geometry_of
from filters.ensemble.parameters.posterior import Posterior, discounted
from filters.ensemble.parameters.priors import Prior
from filters.ensemble.parameters.rebounds import Rebound, pooled
from filters.problems.problem import Problem
from filters.problems.trials import Noises, Trials, affordable_analyses, two_digits
from floe_env.physics.scenario import BaseScenario

_ROUGH_TRIALS, _FINE_TRIALS = 8, 18
# A velocity error of this share of the speed between two sightings leaves one broad peak to find.
_BLURRING_SHARE = 0.05
_ROUNDS_PER_BLOCK = 8
_WORK_PER_TRIAL = 1.5e9


@dataclass(frozen=True, eq=False)
class Estimation:
    """One run's parameters, and the errors of the model that were allowed for.

    ``rebounds`` are the collisions from which the restitution was read, if it was.
    """

    posteriors: list[Posterior]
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
    scenario, method = forecaster.scenario, replace(method, filter="etkf")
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

    scout = Trials(forecaster, method, pose, seed, on_trial).run(first, {}, None)
    speed = float(np.sqrt(np.mean(np.nan_to_num(scout.filtered.mean["velocity"]) ** 2)))
    closeness = _closeness(scout, observations, scenario)

    def posed(obs_noise: float) -> Problem:
        problem = pose(obs_noise)
        return replace(problem, observations=replace(problem.observations, closeness=closeness))

    if "contact_noise" in least or first.contact_noise:
        # Adaptive inflation would explain away a collision's misfit, and the evidence with it.
        method = replace(method, inflation=method.inflation or 1.0)
    trials = Trials(forecaster, method, posed, seed, on_trial)
    values = {prior.name: float(prior.value(0.5)) for prior in sought}
    values |= {name: float(posterior.values(1)[0]) for name, posterior in found.items()}

    def search(prior: Prior, noises: Noises, hints: list[float], most: int) -> Posterior:
        def surprises(value: float) -> np.ndarray:
            return trials.surprises(noises, values | {prior.name: value})

        posterior = Posterior.search(prior, surprises, blocks, hints, most)
        values[prior.name] = float(posterior.values(1)[0])
        return posterior

    if "contact_noise" in least:
        size = min(speed * interval, 0.5 * float(scenario.radii.mean()))
        first = first._replace(contact_noise=two_digits(max(size, least["contact_noise"])))
    blur = _BLURRING_SHARE * speed / np.sqrt(interval / scenario.dt)
    blurred = first._replace(model_noise=max(first.model_noise, blur))
    rough = [search(prior, blurred, [], _ROUGH_TRIALS) for prior in sought]

    noises = first
    if affordable := affordable_analyses(observations, forecaster, _WORK_PER_TRIAL):
        count = None if affordable == len(rounds) else affordable
        noises = trials.climb(first, least, values, count)
    fine = [search(p.prior, noises, p.shares([0.5]).tolist(), _FINE_TRIALS) for p in rough]
    found |= {posterior.prior.name: posterior for posterior in discounted(fine)}
    return Estimation([found[prior.name] for prior in method.priors], noises, rebounds)


def _closeness(scout: History, observations: Observations, scenario: BaseScenario) -> Closeness:
    """From a run that has followed the floes, with a sighting in place of its mean if any."""
    mean, geometry = scout.filtered.mean, geometry_of(scenario)
    used = np.isfinite(scout.innovation) & (observations.operator is None)
    used[scout.rejected] = False
    position = np.nan_to_num(np.where(used, observations.value, mean["position"][1:]))
    speeds = np.abs(np.nan_to_num(mean["velocity"])).reshape(len(observations.time), -1).max(axis=1)
    travel = 2 * np.maximum(speeds[:-1], speeds[1:]) * np.diff(observations.time)
    most = NEAR_DEVIATIONS * float(scenario.radii.mean())
    gaps = [free_space(geometry, at, most + far) for at, far in zip(position, travel, strict=True)]
    return Closeness(np.array(gaps), travel, scenario.radii)
