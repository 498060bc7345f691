"""Trial runs of a filter, judged by how well each predicts the next observation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from filters.ensemble.cycle.filtering import Cycle
from filters.ensemble.cycle.forecast import Forecaster
from filters.ensemble.cycle.history import History
from filters.ensemble.cycle.method import Method
from filters.ensemble.cycle.observations import Observations
from filters.ensemble.parameters.priors import with_parameters
from filters.problems.problem import Problem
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


class Noises(NamedTuple):
    """The fields of ``Method`` of these names, and the error of a sighting that states none."""

    model_noise: float
    obs_noise: float
    contact_noise: float = 0.0


class Trials:
    """Runs of one problem, which ``pose`` gives for an ``obs_noise``.

    All draw the same random numbers, so that their differences are not those of chance.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        method: Method,
        pose: Callable[[float], Problem],
        seed: int,
        on_trial: Callable[[int], object] = lambda done: None,
    ) -> None:
        self._forecaster, self._method, self._pose, self._seed = forecaster, method, pose, seed
        self._on_trial = on_trial
        self._tried: dict[object, Array] = {}

    def run(self, noises: Noises, parameters: Mapping[str, float], count: int | None) -> History:
        """Over the first ``count`` observation times, or over all."""
        forecaster, problem = self._forecaster, self._pose(noises.obs_noise)
        method = replace(
            self._method,
            smooth=False,
            # Deflation would hide the cost of a noise that is too large.
            may_deflate=False,
            model_noise=noises.model_noise,
            contact_noise=noises.contact_noise,
        )
        rng = stream(self._seed, Purpose.FILTER, 0, 1)
        start = problem.members(forecaster.scenario, forecaster.members, rng)
        start, seen = with_parameters(start, parameters), problem.observations.until(count)
        self._on_trial(len(self._tried))
        return Cycle(forecaster, method, seen, start, rng).run()

    def surprises(
        self, noises: Noises, parameters: Mapping[str, float], count: int | None = None
    ) -> Array:
        """(analyses,) the negative log-likelihood of the innovations."""
        if (key := (noises, *parameters.items(), count)) not in self._tried:
            history = self.run(noises, parameters, count)
            squares = (history.innovation / history.expected) ** 2
            # Far tails count by their logarithm, so that one misread position sets nothing.
            tail = _OUTLIER**2 * np.log(np.maximum(squares / _OUTLIER**2, 1.0))
            each = np.log(history.expected) + 0.5 * (np.minimum(squares, _OUTLIER**2) + tail)
            self._tried[key] = np.nansum(each.reshape(len(each), -1), axis=1)
            if history.blown_up:
                self._tried[key] = np.full(len(each), _BLOWN_UP)
        return self._tried[key]

    def climb(
        self,
        best: Noises,
        least: Mapping[str, float],
        parameters: Mapping[str, float],
        count: int | None,
    ) -> Noises:
        """Scale the noises that have a ``least`` value, in fixed ratios, while that helps."""

        def surprise(noises: Noises) -> float:
            if any(noises._asdict()[name] < floor for name, floor in least.items()):
                return np.inf
            return float(self.surprises(noises, parameters, count).sum())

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
                    if not surprise(beside) < surprise(best) - _WORTHWHILE:
                        break
                    best, rungs, moved = beside, rungs + move, True
        return best


def two_digits(value: float) -> float:
    """As many as a search can tell, and few enough for a user to type back."""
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
