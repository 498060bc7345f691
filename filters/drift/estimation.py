"""From a problem and a method to estimates: fit the scales, filter, and smooth."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from filters.drift.cycle import Pass, run_cycle
from filters.drift.ensemble import Ensemble, EnsembleMethod
from filters.drift.flow.fitting import fit_scales
from filters.drift.flow.scales import FlowScales
from filters.drift.problem import IceProblem
from filters.drift.smoothing import smoothed
from filters.drift.wind_response import overall_response
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import Purpose, stream


@dataclass(frozen=True)
class IceMethod:
    """``fixed`` holds the scales that are given, and so not fitted."""

    ensemble: EnsembleMethod
    fixed: Mapping[str, float]
    smooth: bool
    seed: int


@dataclass(frozen=True, eq=False)
class Estimates:
    problem: IceProblem
    scales: FlowScales
    filtered: Pass
    smoothed: Pass | None
    blown_up: int

    @property
    def best(self) -> Pass:
        return self.smoothed or self.filtered


def estimate(problem: IceProblem, method: IceMethod, progress: bool) -> Estimates:
    with progress_bar("Fitting the flow's scales", 1.0, progress) as show:
        response_of = partial(overall_response, problem.free_drift)
        rng = stream(method.seed, Purpose.FILTER, 0, 1)
        scales = fit_scales(problem.evidence_in_hindsight(), response_of, method.fixed, rng, show)
    model, rng = scales.covariance(), stream(method.seed, Purpose.FILTER, 0)
    ensemble = Ensemble(problem.scenario, method.ensemble, model, rng)
    with progress_bar("Assimilating", 1.0, progress) as show:
        filtered = run_cycle(problem, model, ensemble, show)
    found = Estimates(problem, scales, filtered, None, ensemble.blown_up)
    if not method.smooth:
        return found
    with progress_bar("Smoothing", 1.0, progress) as show:
        return replace(found, smoothed=smoothed(problem, model, filtered, show))
