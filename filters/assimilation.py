"""The library call behind ``floe assimilate``."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from datetime import timedelta
from functools import cache
from inspect import signature
from pkgutil import resolve_name
from typing import Any

from threadpoolctl import ThreadpoolController

from filters.ensemble.cycle.forecast import Forecaster
from filters.ensemble.cycle.method import (
    Method,
    checked_filter,
    checked_half_width,
    checked_inflation,
)
from filters.ensemble.cycle.observations import StateOperator
from filters.ensemble.parameters.priors import checked_priors
from filters.problems.experiments import (
    RunOptions,
    solver_steps,
)
from filters.problems.loading import dated, is_geographic, matched, on_clock_of, read_observations
from filters.reporting.report import Assimilation
from filters.runner import Runner
from floe_env.envs import make_vector_env
from floe_env.errors import FloeError, FloeWarning
from floe_env.files import check_tracks_path, write_tracks
from floe_env.files.atomic import PathArg
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.physics.backends import Backend
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import frame_bytes
from floe_env.runtime import limits
from floe_env.runtime.overwriting import sparing_inputs

Bounds = tuple[float, float]

MEMBERS = 100
_READING: tuple[str, ...] = ("columns", "since", "until", "crs", "pixel_size", "dt")
_READING += ("sheet", "encoding", "decimal", "date_order", "duplicates")
_TWIN = ("steps", "every", "runs", "start", "missing", "cloud", "operator")


@sparing_inputs
def assimilate(
    scenario: ScenarioSource = None,
    *,
    filter: str = "etkf",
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
    columns: Mapping[str, Any] | str | None = None,
    since: Any = None,
    until: Any = None,
    crs: Any = None,
    pixel_size: float | None = None,
    dt: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    duplicates: str | None = None,
) -> Assimilation:
    """Estimate the floes from ``observations``, or without them run a twin experiment.

    Geographic observations go to the filter for real ice, which has a report of its own. The
    keywords from ``columns`` on are those of ``read_tracks``.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        filter: "etkf" or "enkf".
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
        operator: Twin: from a batch ``State`` to what is seen, in the shape of its positions.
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
    given = _changed(locals())
    reading = {name: given.pop(name) for name in _READING if name in given}
    twin = {name: given[name] for name in _TWIN if name in given}
    _check_kind(observations is not None, twin, [*reading, *given.keys() & {"hold_out"}])
    forecaster = None
    if env is not None:
        forecaster = _own_forecaster(env, (scenario, backend, checkpoint, wind, current), members)
        scenario = forecaster.scenario
    draft = ScenarioDraft.of(scenario)

    tracks = None
    if observations is not None:
        tracks = read_observations(given.pop("observations"), draft, reading)
        if is_geographic(tracks, draft):
            assimilate_ice = resolve_name("filters.drift:assimilate_ice")
            return assimilate_ice(tracks, given.pop("scenario", None), **given)

    _check_outputs(out, plot)
    draft = ScenarioDraft.of(draft, {"wind": wind, "current": current})
    with ExitStack() as stack:
        if tracks is not None:
            tracks = matched(tracks, draft, observed)
        if forecaster is None:
            physics = draft.build() if tracks is None else dated(tracks)
            env = _make_env(physics, backend or "dem", checkpoint, members)
            stack.callback(env.close)
            forecaster = Forecaster(env)
        # More threads are slower on matrices this small, and would round differently.
        stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))

        physics = forecaster.scenario
        ahead = solver_steps(forecast, physics.dt)
        options = RunOptions(
            model_noise, obs_noise, ahead, spin_up, record_every, seed, contact_noise, progress
        )
        method = Method(
            checked_filter(filter),
            checked_half_width(localisation, physics),
            checked_inflation(inflation),
            bool(align),
            bool(smooth),
            checked_priors(estimate, prior, physics, forecaster.backend),
        )
        if contact_noise is not None and not method.priors:
            raise FloeError("contact_noise needs estimate, such as 'restitution'. Give that too.")
        runner = Runner(forecaster, _name_of(backend, forecaster), options)
        if tracks is None:
            result = runner.twin(method, observed, twin, bool(baselines))
        else:
            result = runner.measured(
                method, on_clock_of(physics, tracks), hold_out, bool(baselines)
            )

    _warn_of_divergence(result)
    if out is not None:
        write_tracks(out, result.estimate)
    if plot is not None:
        from filters.reporting.plots import plot_assimilation

        plot_assimilation(result, plot)
    return result


_DEFAULTS = {name: keyword.default for name, keyword in signature(assimilate).parameters.items()}


def _changed(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those that differ from their defaults. An array or a table always does."""
    return {
        name: value
        for name, value in keywords.items()
        if not (isinstance(value, str | int | float | None) and value == _DEFAULTS[name])
    }


def _check_kind(measured: bool, of_twins: Iterable[str], of_tracks: Iterable[str]) -> None:
    for name in of_twins if measured else ():
        raise FloeError(f"{name} belongs to a twin experiment. Leave it out with observations.")
    for name in () if measured else of_tracks:
        raise FloeError(f"{name} is for your own tracks. Give observations too, or leave it out.")


def _check_outputs(out: PathArg | None, plot: PathArg | None) -> None:
    if out is not None:
        check_tracks_path(out)
    if plot is not None:
        from floe_env.drawing.figures import check_figure_path

        check_figure_path(plot)


def _make_env(
    scenario: BaseScenario, backend: str | Backend, checkpoint: PathArg | None, members: int | None
) -> Any:
    count = MEMBERS if members is None else members
    each = 12 * frame_bytes(scenario)
    count = limits.check_count("members", count, limits.MAX_MEMBERS, least=2, bytes_each=each)
    limits.check_size("The ensemble", count * each, "Use fewer members or floes.")
    return make_vector_env(
        scenario,
        count,
        backend=backend,
        checkpoint=checkpoint,
        max_episode_steps=None,
        autoreset_mode="Disabled",
    )


def _own_forecaster(env: Any, replaced: Sequence[object], members: int | None) -> Forecaster:
    forecaster = Forecaster(env)
    if any(given is not None for given in replaced) or members not in (None, forecaster.members):
        raise FloeError(
            "env brings its own scenario, forcing, backend, checkpoint and members. Leave them out."
        )
    limits.check_count("num_envs", forecaster.members, limits.MAX_MEMBERS, least=2)
    return forecaster


def _name_of(backend: str | Backend | None, forecaster: Forecaster) -> str:
    if isinstance(backend, str):
        return backend
    name = type(forecaster.backend).__name__
    return "dem" if name in ("LineDEM", "PlaneDEM") else name


def _warn_of_divergence(result: Assimilation) -> None:
    signs = []
    if result.blown_up.any():
        signs.append(f"{result.blown_up.sum()} members blew up")
    if lost := [time for time in result.lost_at if time is not None]:
        signs.append(
            f"in {len(lost)} of {len(result.lost_at)} runs, first by time {min(lost):g}, "
            "the observations lay far outside what it expected"
        )
    if signs:
        warnings.warn(
            f"The filter diverged: {', and '.join(signs)}. Do not trust its estimate or spread. "
            "Check the scenario, or use a larger model_noise or obs_noise, or more members.",
            FloeWarning,
            stacklevel=4,
        )


@cache
def _thread_pools() -> ThreadpoolController:
    # Finding the loaded libraries takes milliseconds, and NumPy's is loaded by now.
    return ThreadpoolController()
