"""The library call behind ``floe assimilate``."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from filters.ensemble.experiment import Experiment, RunOptions
from filters.ensemble.forecast import Forecaster, ensemble_env
from filters.ensemble.method import Method
from filters.problems.measured import dated, is_geographic, matched, on_clock_of
from filters.problems.options import one_blas_thread, refuse, solver_steps
from filters.problems.priors import checked_priors
from filters.problems.problem import StateOperator
from filters.reporting.delivery import Output
from filters.reporting.report import Assimilation
from floe_env.errors import FloeError
from floe_env.files.checks import warn_of_estimates
from floe_env.files.overwriting import sparing_inputs
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.files.tables.reading import read_for_scenario, takes_reading_options
from floe_env.physics.backends import Backend, chosen_backend
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import frame_bytes
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg

Bounds = tuple[float, float]

MEMBERS = 100
_REMEDY = "Check the scenario, or use a larger model_noise or obs_noise, or more members."
_FOR_TWINS = "belongs to a twin experiment. Leave it out with observations."
_FOR_TRACKS = "is for your own tracks. Give observations too, or leave it out."
_FOR_A_BOX = (
    "is not for geographic tracks, where the flow's scales and the response to wind are fitted to "
    "the sightings. Leave it out."
)


@sparing_inputs
@takes_reading_options
def assimilate(
    scenario: ScenarioSource = None,
    *,
    filter: str | Callable[..., Any] = "etkf",
    backend: str | Backend | None = None,
    checkpoint: PathArg | None = None,
    env: Any = None,
    members: int | None = None,
    model_noise: float | None = None,
    obs_noise: float | None = None,
    inflation: float | str = "adaptive",
    localisation: float | str = "auto",
    align: bool = True,
    observations: Any = None,
    observed: Sequence[int] | None = None,
    steps: int | None = None,
    every: int | None = None,
    runs: int | None = None,
    start: str | None = None,
    missing: float | None = None,
    cloud: bool = False,
    operator: StateOperator | None = None,
    smooth: bool = False,
    forecast: int | str | timedelta = 0,
    wind: Any = None,
    current: Any = None,
    hold_out: float | None = None,
    estimate: str | Sequence[str] | None = None,
    prior: Bounds | Mapping[str, Bounds] | None = None,
    contact_noise: float | None = None,
    spin_up: int | None = None,
    record_every: int | None = None,
    baselines: bool = True,
    seed: int = 0,
    out: PathArg | None = None,
    plot: PathArg | None = None,
    progress: bool = False,
    **reading: Any,
) -> Assimilation:
    """Estimate the floes from ``observations``, or without them run a twin experiment.

    The method is ``EnsembleFilter``. Geographic observations go to ``track`` instead.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        filter: "etkf", "enkf", or a function with the arguments of ``enkf``.
        backend: The forecast model, "dem" unless given. A twin's truth is the DEM.
        checkpoint: The weights of a learned backend.
        env: Your own vector environment, wrapped or not, in place of the scenario, backend,
            checkpoint and members. Its ``step`` makes every forecast.
        members: The size of the ensemble, 100 unless given.
        model_noise: The standard deviation of the velocity error in one solver step.
        obs_noise: The standard deviation of an observation that states no error of its own.
            Either noise, left out, is chosen from the observations or scaled to the scenario.
        inflation: "adaptive", or a factor on the anomalies after each analysis. 1 means none.
            Where "adaptive" finds too much spread, it also lowers the model noise.
        localisation: "auto", "off", or the taper's half-width: floes in 1D, a length in 2D.
        align: In 1D, put the members on the same side of each collision for the analysis.
        observations: Anything that ``read_tracks`` takes: a path, DataFrame, xarray object or
            Trajectory.
        observed: The numbers of the floes that are observed, from 0. Left out, all are.
        steps: Twin: the solver steps of a run (10,000).
        every: Twin: solver steps between observations (100).
        runs: Twin: how many truths (4 in 1D, 1 in 2D).
        start: Twin: "truth", or "unknown" for noisy positions and unknown velocities.
        missing: Twin: the share of floes hidden at each observation.
        cloud: Twin: hide them in one patch, at a new place each time.
        operator: Twin: from a batch ``State`` to (runs, m), what is seen. Its attribute
            ``locations``, if it has one, is as in ``EnsembleFilter.update``.
        smooth: Let later observations correct earlier times, which fills gaps.
        forecast: How far to go on past the observations: solver steps, or a time such as "48h".
        wind: A NetCDF file or two numbers, in place of the scenario's.
        current: The same for the water.
        hold_out: A share of the sightings. A second run hides them, and is scored on them.
        estimate: Any of "restitution", "friction", "water_drag" and "air_drag", as a list or with
            commas between them.
        prior: The (low, high) bounds of that parameter, or a mapping from names to bounds.
        contact_noise: The standard deviation of the distance at which a contact acts, which the
            estimate allows for. Left out, it is chosen from the observations, or 0 in a twin.
        spin_up: Solver steps left out of the scores: none from the truth, otherwise five
            observation intervals, or half the run if that is less.
        record_every: Solver steps between output frames, besides the observation times.
        baselines: Also run the free ensemble and the constant-velocity Kalman filter.
        seed: Fixes every random choice.
        out: A .csv or .nc file for the estimate and its spread.
        plot: A picture of the estimate and the diagnostics.
        progress: Show a bar on standard error.
    """
    design = {"steps": steps, "every": every, "runs": runs, "start": start, "missing": missing}
    design = _given(**design, cloud=cloud or None, operator=operator)
    forecaster = tracks = None
    if env is not None:
        forecaster = _own_forecaster(env, (scenario, backend, checkpoint, wind, current), members)
    draft = ScenarioDraft.of(scenario if forecaster is None else forecaster.scenario)
    if observations is None:
        refuse(reading | {"hold_out": hold_out}, _FOR_TRACKS)
    else:
        refuse({"operator": operator}, f"{_FOR_TWINS} EnsembleFilter takes measured values of it.")
        refuse(design, _FOR_TWINS)
        tracks = read_for_scenario(observations, draft, **reading)

    if tracks is not None and is_geographic(tracks, draft):
        from filters.drift.tracking import track

        unused = _given(model_noise=model_noise, observed=observed, spin_up=spin_up)
        unused |= _given(estimate=estimate, prior=prior, contact_noise=contact_noise)
        unused |= {"inflation": inflation != "adaptive" or None, "align": not align or None}
        refuse(unused, _FOR_A_BOX)
        # An environment is refused there, as any backend is that is not given by name.
        ensemble = {"backend": backend if env is None else env, "checkpoint": checkpoint}
        ensemble |= {"filter": filter, "members": members, "localisation": localisation}
        flows = {"scenario": scenario, "wind": wind, "current": current, "obs_noise": obs_noise}
        rows = {"smooth": smooth, "forecast": forecast, "record_every": record_every}
        others = {"hold_out": hold_out, "seed": seed, "out": out, "plot": plot}
        return track(tracks, **_given(**ensemble, **flows, **rows, **others), progress=progress)
    if tracks is not None:
        warn_of_estimates(tracks)
    output = Output(out, plot, progress)
    output.check()
    draft = ScenarioDraft.of(draft, {"wind": wind, "current": current})
    tracks = None if tracks is None else matched(tracks, draft, observed)
    with ExitStack() as stack:
        if forecaster is None:
            backend = chosen_backend(backend, checkpoint, "dem")
            physics = draft.build() if tracks is None else dated(tracks)
            env = _make_env(physics, backend, checkpoint, members)
            stack.callback(env.close)
            forecaster = Forecaster(env)
        stack.enter_context(one_blas_thread())

        physics, ahead = forecaster.scenario, solver_steps(forecast, forecaster.scenario.dt)
        options = RunOptions(
            model_noise, obs_noise, ahead, spin_up, record_every, seed, contact_noise, progress
        )
        method = Method.checked(forecaster.space, filter, localisation, inflation, align)
        priors = checked_priors(estimate, prior, physics, forecaster.backend)
        if contact_noise is not None and not priors:
            raise FloeError("contact_noise needs estimate, such as 'restitution'. Give that too.")
        method = replace(method, smooth=bool(smooth), priors=priors)
        model = {"backend": backend if isinstance(backend, str) else forecaster.name}
        if isinstance(checkpoint, str | PathLike):
            model["checkpoint"] = Path(checkpoint).name
        experiment = Experiment(forecaster, model, method, options, bool(baselines))
        if tracks is None:
            result = experiment.twin(observed, design)
        else:
            result = experiment.measured(on_clock_of(physics, tracks), hold_out)
    output.deliver(result, partial(_draw, result), _REMEDY)
    return result


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _make_env(
    scenario: BaseScenario, backend: str | Backend, checkpoint: PathArg | None, members: int | None
) -> Any:
    count = MEMBERS if members is None else members
    each = 12 * frame_bytes(scenario)
    count = limits.check_count("members", count, limits.MAX_MEMBERS, least=2, bytes_each=each)
    limits.check_size("The ensemble", count * each, "Use fewer members or floes.")
    return ensemble_env(scenario, count, backend, checkpoint)


def _own_forecaster(env: Any, replaced: Sequence[object], members: int | None) -> Forecaster:
    forecaster = Forecaster(env)
    if any(given is not None for given in replaced) or members not in (None, forecaster.members):
        raise FloeError(
            "env brings its own scenario, forcing, backend, checkpoint and members. Leave them out."
        )
    return forecaster


def _draw(result: Assimilation, path: PathArg) -> None:
    from filters.reporting.plots import plot_assimilation

    plot_assimilation(result, path)
