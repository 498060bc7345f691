"""A twin experiment or users' tracks: their runs through a method and its baselines."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from filters.ensemble.assimilation_loop import first_members, run_filter
from filters.ensemble.calibration import (
    Estimation,
    Noises,
    choose_noises,
    estimate_parameters,
    first_noises,
)
from filters.ensemble.diagnostics import BaselineRun, FilterRun, Scoring, gather, listed_collisions
from filters.ensemble.forecast import Forecaster
from filters.ensemble.history import History
from filters.ensemble.method import Method
from filters.ensemble.parameters.posterior import ParameterPosterior
from filters.ensemble.parameters.rebounds import measure_rebounds
from filters.problems.hold_out import choose_hidden, pooled_rows, score_hidden
from filters.problems.kalman import constant_velocity
from filters.problems.measured import Measured
from filters.problems.priors import with_parameters
from filters.problems.problem import Problem, check_observed
from filters.problems.twin import Twin, default_model_noise, default_obs_noise
from filters.reporting.report import Assimilation
from floe_env.errors import FloeError
from floe_env.physics.backends import make_backend, traits_of
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory, floe_names
from floe_env.report import json_ready
from floe_env.runtime import limits
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import Purpose, check_seed, stream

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
        check_seed(self.seed)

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
    """A twin experiment, or a run on users' tracks. ``model`` names the backend in the report."""

    forecaster: Forecaster
    model: Mapping[str, str]
    method: Method
    options: RunOptions
    baselines: bool

    def twin(self, observed: Sequence[int] | None, design: Mapping[str, Any]) -> Assimilation:
        forecaster, options, scenario = self.forecaster, self.options, self.forecaster.scenario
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
        found = self._estimations(twin.runs, lambda run, _: problem(run), noises, {})
        return self._run(problem, scoring, settings, found)

    def measured(self, tracks: Trajectory, hold_out: float | None) -> Assimilation:
        forecaster, options, method = self.forecaster, self.options, self.method
        scores = None if hold_out is None else self._held_out(tracks, hold_out)
        dt, first, last = forecaster.scenario.dt, tracks.time[0], tracks.time[-1]
        measured = Measured.of(tracks, forecaster.scenario, options.forecast, options.record_every)
        spin_up = options.spin_up_steps(measured.interval / dt, (last - first) / dt)
        guess, least = first_noises(measured, options.noises())
        if options.contact_noise is None:
            least["contact_noise"] = _LEAST_CONTACT_NOISE * measured.scatter
        found = self._estimations(tracks.n_runs, measured.problem, guess, least, measured)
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
        scoring = Scoring(first + spin_up * dt, last)
        result = self._run(problem, scoring, settings, found, tracks.names, tracks.start_date)
        return replace(result, hold_out=scores)

    def _held_out(self, tracks: Trajectory, share: float) -> dict[str, Any]:
        """The hidden sightings have no part in this run, not even in choosing its noises."""
        rows, floes = pooled_rows(tracks), tracks.n_floes
        rng = stream(self.options.seed, Purpose.OBSERVATION)
        # Persistence needs two sightings before, and interpolation one after.
        hidden = choose_hidden(rows, share, rng, keep=(2, 1))
        position, (run, floe) = tracks.position.copy(), np.divmod(rows.floe[hidden], floes)
        position[run, np.searchsorted(tracks.time, rows.time[hidden]), floe] = np.nan
        thinned = replace(tracks, position=position)
        smoothing = replace(self, method=replace(self.method, smooth=True), baselines=False)
        blind = smoothing.measured(thinned, None)
        found = {"filter": pooled_rows(blind.filtered), "smoother": pooled_rows(blind.estimate)}
        shortest = self.forecaster.space.shortest
        return score_hidden(rows, hidden, found, blind.settings["obs_noise"], shortest=shortest)

    def _estimations(
        self,
        runs: int,
        pose: Callable[[int, float], Problem],
        first: Noises,
        least: Mapping[str, float],
        measured: Measured | None = None,
    ) -> list[Estimation]:
        """Each run's parameters, if any are estimated."""
        forecaster, options, method = self.forecaster, self.options, self.method
        if not method.priors:
            return []
        first = first._replace(contact_noise=options.contact_noise or 0.0)
        # A twin's model is exact, and a contact_noise asks for the scenario's law with that error.
        wanted = options.contact_noise is None and "restitution" in [p.name for p in method.priors]
        # A rebound is read along the line of centres, which is the normal only between disks.
        recorded = measured if wanted and not forecaster.space.shaped else None
        found: list[Estimation] = []
        with progress_bar("Estimating parameters", runs, options.progress) as bar:

            def show(trials: int) -> None:
                # How many it will take is not known, so the bar slows as it nears the end of a run.
                bar(len(found) + trials / (trials + _USUAL_TRIALS))

            for run in range(runs):
                rebounds = None if recorded is None else measure_rebounds(recorded, run)
                given = partial(pose, run), first, least, rebounds, options.seed
                found.append(estimate_parameters(forecaster, method, *given, show))
        return found

    def _run(
        self,
        problem: Callable[[int], Problem],
        scoring: Scoring,
        settings: dict[str, Any],
        estimations: Sequence[Estimation],
        names: tuple[str, ...] | None = None,
        start_date: str | None = None,
    ) -> Assimilation:
        """Solve each run's ``problem``. ``settings`` are those of its kind, all filled in."""
        forecaster, scenario = self.forecaster, self.forecaster.scenario
        method = replace(self.method, model_noise=settings["model_noise"])
        outcomes: list[FilterRun] = []
        with progress_bar("Assimilating", settings["runs"], self.options.progress) as bar:

            def show(share: float) -> None:
                bar(len(outcomes) + share)

            for run in range(settings["runs"]):
                rng = stream(self.options.seed, Purpose.FILTER, run)
                found = estimations[run].posteriors if method.priors else []
                outcomes.append(
                    _solve(forecaster, method, problem(run), found, rng, self.baselines, show)
                )
        settings = self._settings(settings, estimations)
        labels = Trajectory(np.empty(0), np.empty((0, 0, 0)), names=names, start_date=start_date)
        labels = replace(labels, scenario=scenario, attributes=json_ready(settings))
        result = gather(
            outcomes, scoring, method.priors, settings, labels, forecaster.name != "dem"
        )
        return replace(
            result, collisions=listed_collisions(estimations, floe_names(result.filtered))
        )

    def _settings(self, own: dict[str, Any], estimations: Sequence[Estimation]) -> dict[str, Any]:
        method, scenario = self.method, self.forecaster.scenario
        settings = {
            "filter": method.scheme.name,
            **self.model,
            "floes": scenario.n_floes,
            "members": self.forecaster.members,
            **own,
            "localisation": method.half_width or "off",
            "inflation": method.inflation or "adaptive",
            "align": method.align and scenario.dimensions == 1,
            "smooth": method.smooth,
            "seed": self.options.seed,
        }
        if method.priors:
            noises = estimations[0].noises
            bounds = {prior.name: [prior.low, prior.high] for prior in method.priors}
            settings["prior"] = bounds.get("restitution", next(iter(bounds.values())))
            settings |= {"priors": bounds, "contact_noise": noises.contact_noise}
        return settings


def _solve(
    forecaster: Forecaster,
    method: Method,
    problem: Problem,
    posteriors: Sequence[ParameterPosterior],
    rng: np.random.Generator,
    baselines: bool,
    show: Callable[[float], object],
) -> FilterRun:
    """``posteriors`` are of the method's priors. ``show`` takes the share that is done.

    The filtered tracks use nothing from later times. So the smoother has a second pass, with the
    final parameters and with the rejected sightings that were confirmed later.
    """
    observations, count = problem.observations, forecaster.members
    start = first_members(problem.start, forecaster, rng)
    learnt = {each.prior.name: rng.permutation(each.values(count)) for each in posteriors}
    truth = None if problem.truth is None else problem.truth.position[0]
    frames, again = len(observations.time) * (1 + baselines), deepcopy(rng)

    first = replace(method, smooth=method.smooth and not learnt)
    run, done = partial(run_filter, forecaster), itertools.count(1)

    def on_frame(frame: int) -> None:
        show(next(done) / frames)

    history = run(first, observations, start, rng, truth=truth, final=learnt, on_frame=on_frame)
    if method.smooth and (learnt or history.overruled.any()):
        informed = with_parameters(start, learnt)
        second = run(method, observations, informed, again, truth=truth, trusted=history.overruled)
        history.smoothed, history.blown_up = second.smoothed, max(history.blown_up, second.blown_up)
    if not baselines:
        return FilterRun(problem, history, {}, posteriors)

    unaided = replace(method, smooth=False)
    free = run(unaided, observations.withheld(), start, rng, on_frame=on_frame)
    innovation, found = np.full_like(free.innovation, np.nan), {}
    if observations.operator is None:
        innovation = forecaster.space.shortest(observations.value - free.forecast)
        found["kalman"] = _kalman(problem, history, start)
    found["free_run"] = BaselineRun(free.filtered.mean["position"], innovation, free.blown_up)
    return FilterRun(problem, history, found, posteriors)


def _kalman(problem: Problem, history: History, start: State) -> BaselineRun:
    """The baseline has no periodic edges and no gate, so it gets unwrapped tracks less outliers."""
    unbroken = history.forecast + history.innovation
    value = np.where(np.isfinite(unbroken), unbroken, problem.observations.value)
    value[history.rejected] = np.nan
    return BaselineRun(*constant_velocity(replace(problem.observations, value=value), start))
