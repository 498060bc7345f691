"""An experiment's runs through a method, gathered into a report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from filters.ensemble.cycle.forecast import Forecaster
from filters.ensemble.cycle.method import Method
from filters.ensemble.geometry import geometry_of
from filters.problems.experiments import (
    Experiment,
    RunOptions,
    measured_experiment,
    twin_experiment,
)
from filters.problems.hold_out import choose_hidden, pooled_rows, score_hidden
from filters.problems.solving import Outcome, solve
from filters.reporting.parameters import listed_collisions
from filters.reporting.report import Assimilation, gather
from floe_env.physics.trajectory import Trajectory
from floe_env.report import json_ready
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import Purpose, stream


@dataclass(frozen=True, eq=False)
class Runner:
    forecaster: Forecaster
    backend_name: str
    options: RunOptions

    def twin(
        self,
        method: Method,
        observed: Sequence[int] | None,
        design: Mapping[str, Any],
        baselines: bool,
    ) -> Assimilation:
        experiment = twin_experiment(self.forecaster, self.options, observed, design, method)
        return self._run(experiment, method, baselines)

    def measured(
        self, method: Method, tracks: Trajectory, hold_out: float | None, baselines: bool
    ) -> Assimilation:
        scores = None if hold_out is None else self._held_out(method, tracks, hold_out)
        experiment = measured_experiment(self.forecaster, self.options, tracks, method)
        return replace(self._run(experiment, method, baselines), hold_out=scores)

    def _held_out(self, method: Method, tracks: Trajectory, share: float) -> dict[str, Any]:
        """The hidden sightings have no part in this run, not even in choosing its noises."""
        rows, floes = pooled_rows(tracks), tracks.n_floes
        rng = stream(self.options.seed, Purpose.OBSERVATION)
        # Persistence needs two sightings before, and interpolation one after.
        hidden = choose_hidden(rows, share, rng, keep=(2, 1))
        position, (run, floe) = tracks.position.copy(), np.divmod(rows.floe[hidden], floes)
        position[run, np.searchsorted(tracks.time, rows.time[hidden]), floe] = np.nan
        thinned = replace(tracks, position=position)
        blind = self.measured(replace(method, smooth=True), thinned, None, False)
        found = {"filter": pooled_rows(blind.filtered), "smoother": pooled_rows(blind.estimate)}
        shortest = geometry_of(self.forecaster.scenario).shortest
        return score_hidden(rows, hidden, found, blind.settings["obs_noise"], shortest=shortest)

    def _run(self, experiment: Experiment, method: Method, baselines: bool) -> Assimilation:
        forecaster, runs = self.forecaster, experiment.settings["runs"]
        method = replace(method, model_noise=experiment.settings["model_noise"])
        outcomes: list[Outcome] = []
        with progress_bar("Assimilating", runs, self.options.progress) as bar:

            def show(share: float) -> None:
                bar(len(outcomes) + share)

            for run in range(runs):
                problem = experiment.problem(run)
                rng = stream(self.options.seed, Purpose.FILTER, run)
                found = experiment.estimations[run].posteriors if method.priors else []
                outcomes.append(
                    solve(forecaster, method, problem, found, rng, baselines=baselines, show=show)
                )
        settings = self._settings(experiment, method)
        labels = replace(
            experiment.labels, scenario=forecaster.scenario, attributes=json_ready(settings)
        )
        result = gather(outcomes, experiment.scoring, method.priors, settings, labels)
        names = labels.names or tuple(map(str, range(forecaster.scenario.n_floes)))
        return replace(result, collisions=listed_collisions(experiment.estimations, names))

    def _settings(self, experiment: Experiment, method: Method) -> dict[str, Any]:
        scenario = self.forecaster.scenario
        settings = {
            "filter": method.filter,
            "backend": self.backend_name,
            "floes": scenario.n_floes,
            "members": self.forecaster.members,
            **experiment.settings,
            "localisation": method.half_width or "off",
            "inflation": method.inflation or "adaptive",
            "align": method.align and scenario.dimensions == 1,
            "smooth": method.smooth,
            "seed": self.options.seed,
        }
        if method.priors:
            noises = experiment.estimations[0].noises
            bounds = {prior.name: [prior.low, prior.high] for prior in method.priors}
            settings["prior"] = bounds.get("restitution", next(iter(bounds.values())))
            settings |= {"priors": bounds, "contact_noise": noises.contact_noise}
        return settings
