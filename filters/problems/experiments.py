"""The two kinds of assimilation, a twin and users' tracks, in one shape."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from filters.ensemble.cycle.forecast import Forecaster
from filters.ensemble.cycle.method import Method
from filters.ensemble.parameters.likelihood import Estimation, estimate_parameters
from filters.ensemble.parameters.rebounds import measure_rebounds
from filters.problems.measured import Measured
from filters.problems.noise import choose_noises, first_noises
from filters.problems.options import solver_steps as solver_steps  # forward
from filters.problems.problem import Problem, check_observed
from filters.problems.trials import Noises
from filters.problems.twin import Twin, default_model_noise, default_obs_noise
from filters.reporting.diagnostics import Scoring
from floe_env.errors import FloeError
from floe_env.physics.backends import make_backend, traits_of
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.runtime.progress import progress_bar

_RUNS = {1: 4, 2: 1}
_SPIN_UP_INTERVALS = 5
# In units of the observation noise.
_LEAST_CONTACT_NOISE = 1.0
_USUAL_TRIALS = 20


@dataclass(frozen=True)
class RunOptions:
    """The options of ``filters.assimilate`` that both kinds take. ``None`` is left to the kind."""

    model_noise: float | None
    obs_noise: float | None
    forecast: int
    spin_up: int | None
    record_every: int | None
    seed: int
    contact_noise: float | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        self.noises()
        if self.contact_noise is not None:
            limits.check_number("contact_noise", self.contact_noise, allow_zero=True)
        if self.spin_up is not None:
            limits.check_count("spin_up", self.spin_up, limits.MAX_STEPS, least=0)
        if self.record_every is not None:
            limits.check_count("record_every", self.record_every, limits.MAX_STEPS)
        limits.check_count("forecast", self.forecast, limits.MAX_STEPS, least=0)
        limits.check_count("seed", self.seed, 2**63 - 1, least=0)

    def noises(self) -> dict[str, float]:
        """Those that were given."""
        given = {"model_noise": self.model_noise, "obs_noise": self.obs_noise}
        return {
            name: limits.check_number(name, value, allow_zero=name != "obs_noise")
            for name, value in given.items()
            if value is not None
        }

    def spin_up_steps(self, interval: float, last_observation: float) -> int:
        """``interval`` and ``last_observation`` are in solver steps."""
        if self.spin_up is None:
            return int(min(round(_SPIN_UP_INTERVALS * interval), last_observation / 2))
        if self.spin_up >= last_observation:
            raise FloeError(
                f"spin_up = {self.spin_up} leaves no observation to score. "
                f"Use fewer than {last_observation:.0f} steps."
            )
        return self.spin_up


@dataclass(frozen=True, eq=False)
class Experiment:
    """What is to be solved, in one or more runs.

    Attributes:
        problem: From a run's number.
        scoring: The times that are scored.
        settings: What was used, with every default filled in.
        labels: Empty tracks with the floes' names and the date.
        estimations: Each run's parameters, if any are estimated.
    """

    problem: Callable[[int], Problem]
    scoring: Scoring
    settings: dict[str, Any]
    labels: Trajectory
    estimations: Sequence[Estimation]


def twin_experiment(
    forecaster: Forecaster,
    options: RunOptions,
    observed: Sequence[int] | None,
    design: Mapping[str, Any],
    method: Method,
) -> Experiment:
    scenario = forecaster.scenario
    usual = Noises(default_model_noise(scenario), default_obs_noise(scenario))
    noises = usual._replace(**options.noises())
    twin = Twin(
        scenario,
        check_observed(observed, scenario.n_floes),
        noises.obs_noise,
        options.forecast,
        options.record_every,
        **{"runs": _RUNS[scenario.dimensions], **design},
    )
    interval = 0 if twin.start == "truth" else twin.every
    spin_up = options.spin_up_steps(interval, twin.steps - twin.steps % twin.every)
    # The DEM does not have a law that was learned from tracks, so that law is its own truth.
    own_law = traits_of(forecaster.backend).unlike_dem
    truth = forecaster.backend if own_law else make_backend("dem", scenario)
    settings: dict[str, Any] = {
        **twin.settings(),
        "model_noise": noises.model_noise,
        "obs_noise": noises.obs_noise,
        "truth": "backend" if own_law else "dem",
        "chosen_from_data": [],
        "spin_up": spin_up,
        "forecast": options.forecast,
    }
    scoring = Scoring(spin_up * scenario.dt, twin.steps * scenario.dt)
    problem = cache(partial(twin.problem, truth, options.seed))
    found = _estimations(
        forecaster, method, options, twin.runs, lambda run, _: problem(run), noises, {}
    )
    return Experiment(problem, scoring, settings, _labels(), found)


def measured_experiment(
    forecaster: Forecaster, options: RunOptions, tracks: Trajectory, method: Method
) -> Experiment:
    dt, first, last = forecaster.scenario.dt, tracks.time[0], tracks.time[-1]
    measured = Measured.of(tracks, forecaster.scenario, options.forecast, options.record_every)
    spin_up = options.spin_up_steps(measured.interval / dt, (last - first) / dt)
    guess, least = first_noises(measured, options.noises())
    if options.contact_noise is None:
        least["contact_noise"] = _LEAST_CONTACT_NOISE * measured.scatter
    runs, pose = tracks.n_runs, measured.problem
    found = _estimations(forecaster, method, options, runs, pose, guess, least, measured)
    if not any(each.noises.contact_noise for each in found):
        least.pop("contact_noise", None)
    values = found[0].best() if found else {}
    chosen = choose_noises(measured, forecaster, method, options.noises(), values, options.seed)
    noises = {"model_noise": chosen.model_noise, "obs_noise": chosen.obs_noise}
    if measured.states_every_error:
        del noises["obs_noise"]
    settings: dict[str, Any] = {
        "runs": tracks.n_runs,
        "observation_times": len(tracks.time),
        "obs_noise": None,
        **noises,
        "chosen_from_data": list(least),
        "spin_up": spin_up,
        "forecast": options.forecast,
        "notes": list(tracks.attributes.get("notes", [])),
    }
    problem = partial(measured.problem, obs_noise=chosen.obs_noise)
    labels = _labels(tracks.names, tracks.start_date)
    return Experiment(problem, Scoring(first + spin_up * dt, last), settings, labels, found)


def _estimations(
    forecaster: Forecaster,
    method: Method,
    options: RunOptions,
    runs: int,
    pose: Callable[[int, float], Problem],
    first: Noises,
    least: Mapping[str, float],
    measured: Measured | None = None,
) -> list[Estimation]:
    if not method.priors:
        return []
    first = first._replace(contact_noise=options.contact_noise or 0.0)
    # A twin's model is exact, and a contact_noise asks for the scenario's law with that error.
    wanted = options.contact_noise is None and any(p.name == "restitution" for p in method.priors)
    film = measured if wanted else None
    found: list[Estimation] = []
    with progress_bar("Estimating parameters", runs, options.progress) as bar:

        def show(trials: int) -> None:
            # How many it will take is not known, so the bar slows as it nears the end of a run.
            bar(len(found) + trials / (trials + _USUAL_TRIALS))

        for run in range(runs):
            rebounds = None if film is None else measure_rebounds(film, run)
            given = partial(pose, run), first, least, rebounds, options.seed
            found.append(estimate_parameters(forecaster, method, *given, show))
    return found


def _labels(names: tuple[str, ...] | None = None, start_date: str | None = None) -> Trajectory:
    return Trajectory(np.empty(0), np.empty((0, 0, 0)), names=names, start_date=start_date)
