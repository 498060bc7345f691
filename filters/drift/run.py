"""``filters.assimilate`` on geographic tracks."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from filters.drift.ensemble import EnsembleMethod
from filters.drift.estimation import IceMethod, estimate
from filters.drift.hold_out import as_requests, choose_hidden, score_hidden
from filters.drift.problem import IceProblem
from filters.drift.report import IceAssimilation, gather
from filters.ensemble.cycle.method import checked_filter, number_or_word
from filters.problems.experiments import solver_steps
from floe_env.errors import FloeError, FloeWarning
from floe_env.files import check_tracks_path, write_tracks
from floe_env.files.atomic import PathArg
from floe_env.files.geographic import MARGIN, match_geographic
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.ocean.durations import parse_duration
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.runtime.seeds import Purpose, stream

# The ensemble has only the contacts to find, which takes few members and short sight.
_MEMBERS, _HALF_WIDTH = 24, 10e3
# The DEM's ice is softened to suit this step. The other backends keep it stiff.
_DT, _LONG_STEP, _STIFF = 300.0, 600.0, 1e9
# A guessed size would invent collisions, above all between buoys on one floe.
_POINT = 1.0
_FASTEST_DRIFT, _WIDEST_MARGIN = 1.0, 2e6
_NOT_NEEDED = "the flow's scales and the response to wind are fitted to the sightings"


def assimilate_ice(
    tracks: Trajectory,
    scenario: ScenarioSource = None,
    *,
    filter: str = "etkf",
    backend: str | None = None,
    checkpoint: PathArg | None = None,
    members: int = _MEMBERS,
    obs_noise: float | None = None,
    localisation: float | str = "auto",
    wind: Any = None,
    current: Any = None,
    smooth: bool = False,
    forecast: Any = 0,
    hold_out: float | None = None,
    record_every: int | None = None,
    baselines: bool = True,
    seed: int = 0,
    out: PathArg | None = None,
    plot: PathArg | None = None,
    progress: bool = False,
    **others: Any,
) -> IceAssimilation:
    """The keywords are those of ``filters.assimilate``. Only ``hold_out`` has baselines here."""
    _check_request(tracks, backend, others, out, plot)
    ensemble = EnsembleMethod(
        checked_filter(filter),
        limits.check_count("members", members, limits.MAX_MEMBERS, least=2),
        number_or_word("localisation", localisation, {"auto": _HALF_WIDTH, "off": None}),
        backend or ("rigid" if checkpoint is None else "learned"),
        checkpoint,
    )
    fixed = (
        {} if obs_noise is None else {"sighting_error": limits.check_number("obs_noise", obs_noise)}
    )
    method = IceMethod(
        ensemble, fixed, bool(smooth), limits.check_count("seed", seed, 2**63 - 1, least=0)
    )
    draft = ScenarioDraft.of(scenario, {"wind": wind, "current": current})
    tracks, physics, ahead = _placed(tracks, draft, forecast, ensemble.backend)
    every = None
    if record_every is not None:
        every = limits.check_count("record_every", record_every, limits.MAX_STEPS) * physics.dt

    rows, scores = tracks.sightings(), None
    problem = IceProblem.of(physics, rows, ahead, every)
    # More threads are slower on matrices this small, and would round differently.
    with threadpool_limits(1, "blas"):
        if hold_out is not None:
            hidden = choose_hidden(rows, hold_out, stream(seed, Purpose.OBSERVATION, 0))
            trial = IceProblem.of(physics, as_requests(rows, hidden), 0.0, None)
            scores = score_hidden(
                rows, hidden, estimate(trial, replace(method, smooth=True), progress)
            )
        estimates = estimate(problem, method, progress)

    settings = {
        "filter": ensemble.filter,
        "backend": ensemble.backend,
        "floes": physics.n_floes,
        "members": ensemble.members,
        "runs": 1,
        "crs": physics.crs,
        "obs_noise": estimates.scales.values["sighting_error"],
        "localisation": ensemble.half_width or "off",
        "smooth": method.smooth,
        "forecast": round(ahead / physics.dt),
        "seed": method.seed,
        "out": out,
        "plot": plot,
        "notes": [*tracks.attributes.get("notes", ()), *problem.notes(method.smooth)],
    }
    result = gather(estimates, tracks, settings, scores)
    _deliver(result, out, plot, progress)
    return result


def _check_request(
    tracks: Trajectory,
    backend: Any,
    others: dict[str, Any],
    out: PathArg | None,
    plot: PathArg | None,
) -> None:
    if "env" in others or not isinstance(backend, str | None):
        raise FloeError(
            "On geographic tracks the floes come and go, so one environment or backend object "
            "cannot hold them. Give the backend by name, or as 'module:factory'."
        )
    for name in others:
        raise FloeError(f"{name} is not for geographic tracks, where {_NOT_NEEDED}. Leave it out.")
    if tracks.n_runs > 1:
        raise FloeError(
            f"These tracks hold {tracks.n_runs} runs. Give one run of real ice at a time."
        )
    if out is not None:
        check_tracks_path(out)
    if plot is not None:
        from floe_env.drawing import check_drawing_path

        check_drawing_path(plot)


def _placed(
    tracks: Trajectory, draft: ScenarioDraft, forecast: Any, backend: str
) -> tuple[Trajectory, Scenario2D, float]:
    """The tracks in their scenario, that scenario, and the length of the forecast in seconds."""
    defaults: dict[str, Any] = {}
    if not draft.values.keys() & {"dt", "youngs_modulus", "long_step"}:
        stiff = {"long_step": _LONG_STEP, "youngs_modulus": _STIFF}
        defaults = {"dt": _DT} | (stiff if backend in ("rigid", "cn", "learned") else {})
    if tracks.sightings().radius is None and not draft.values.keys() & {"radius", "radius_range"}:
        note = "No sizes are known, so floes are taken as points, which do not collide."
        notes = [*tracks.attributes.get("notes", ()), note]
        tracks = tracks.relabelled(attributes=tracks.attributes | {"notes": notes})
        defaults["radius"] = _POINT
    placed = match_geographic(tracks, draft, **defaults)
    assert isinstance(placed.scenario, Scenario2D)
    if placed.scenario.periodic:
        raise FloeError("Real ice has no periodic edges. Leave periodic and edges out.")
    dt = placed.scenario.dt
    ahead = dt * limits.check_count(
        "forecast", solver_steps(forecast, dt), limits.MAX_STEPS, least=0
    )
    if ahead:
        if not str(forecast).strip().isdecimal():
            ahead = parse_duration(forecast, "forecast")
        placed = match_geographic(
            tracks, draft, margin=MARGIN + min(_FASTEST_DRIFT * ahead, _WIDEST_MARGIN), **defaults
        )
    assert isinstance(placed.scenario, Scenario2D)
    return placed, placed.scenario, ahead


def _deliver(
    result: IceAssimilation, out: PathArg | None, plot: PathArg | None, progress: bool
) -> None:
    if result.diverged:
        sign = (
            f"{result.blown_up.sum()} members blew up"
            if result.blown_up.any()
            else "over a quarter of the sightings lay far from where it expected them"
        )
        warnings.warn(
            f"The filter diverged: {sign}. Do not trust its estimate or spread. Check the tracks' "
            "names, dates and sizes, and the scenario.",
            FloeWarning,
            stacklevel=5,
        )
    if out is not None:
        write_tracks(out, result.estimate)
    if plot is not None:
        from floe_env.drawing.maps import draw_map

        draw_map(
            plot,
            result.estimate,
            seen=result.observations.sightings(),
            rejected=result.refused,
            flow=result.flow,
            progress=progress,
        )
