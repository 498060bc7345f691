"""The library call behind ``floe track``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, timedelta
from typing import Any

import numpy as np

from filters.drift.contacts import POINT, EnsembleMethod
from filters.drift.estimation import Estimates, IceMethod, estimate
from filters.drift.grid import FieldGrid, gridded, write_field
from filters.drift.hindcast import lead_times, score_hindcasts
from filters.drift.problem import problems_of
from filters.drift.report import METHOD, IceAssimilation, gather, joined
from filters.drift.strain import QUANTITIES, Polygon, corners_of
from filters.drift.timeline import Schedule
from filters.ensemble.schemes import checked_filter
from filters.problems.hold_out import as_requests, block_length, choose_hidden, score_hidden
from filters.problems.options import number_or_word, one_blas_thread, solver_steps
from filters.reporting.delivery import Output
from floe_env.drawing import check_figure_path
from floe_env.errors import FloeError, unknown_name, warn
from floe_env.files.checks import warn_of_estimates
from floe_env.files.matching import MARGIN, match_geographic
from floe_env.files.overwriting import sparing_inputs
from floe_env.files.period import utc
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.files.tables.reading import read_for_scenario, takes_reading_options
from floe_env.files.units import parse_duration
from floe_env.physics.backends import FACTORIES, chosen_backend
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.trajectory import Sightings, Trajectory
from floe_env.runtime import limits
from floe_env.runtime.atomic import PathArg, atomic_path, check_writable
from floe_env.runtime.seeds import Purpose, check_seed, stream

Duration = str | timedelta

# The ensemble has only the contacts to find, so it can be small and tightly localised.
_MEMBERS, _HALF_WIDTH = 24, 10e3
# The DEM's ice is softened to suit this step. The other backends keep it stiff.
_DT, _LONG_STEP, _STIFF = 300.0, 600.0, 1e9
_FASTEST_DRIFT, _WIDEST_MARGIN = 1.0, 2e6
_REMEDY = "Check the tracks' names, dates and sizes, and the scenario."


@sparing_inputs
@takes_reading_options
def track(
    observations: Any,
    scenario: ScenarioSource = None,
    *,
    smooth: bool = False,
    forecast: int | Duration = 0,
    clock: Duration | None = None,
    record_every: int | None = None,
    wind: Any = None,
    current: Any = None,
    obs_noise: float | None = None,
    hold_out: float | None = None,
    hindcast: Duration | Sequence[Duration] | None = None,
    field: PathArg | None = None,
    cell: float | str | None = None,
    field_plot: PathArg | None = None,
    array: str | Sequence[str | int] | None = None,
    strain: PathArg | None = None,
    backend: str | None = None,
    checkpoint: PathArg | None = None,
    filter: str | None = None,
    members: int | None = None,
    localisation: float | str | None = None,
    seed: int = 0,
    out: PathArg | None = None,
    plot: PathArg | None = None,
    progress: bool = False,
    **reading: Any,
) -> IceAssimilation:
    """Fill, smooth and forecast geographic tracks with a Gaussian process (kriging) of the drift.

    Where floes can touch each other or a coast, an ensemble adds what those contacts do. The
    keywords from ``backend`` to ``localisation`` are for that ensemble alone. The last ones are
    those of ``read_tracks``.

    Args:
        observations: Anything that ``read_tracks`` takes: paths, a DataFrame, an xarray object or
            a Trajectory.
        scenario: Anything that ``load_scenario`` takes, for a coast, sizes or a plane.
        smooth: Let later sightings correct earlier times, which fills gaps.
        forecast: How far to go on past the last sighting: a time such as "48h", or solver steps.
        clock: Give a row for every floe at each whole multiple of this time, such as "1h", and no
            others but requests.
        record_every: Without a clock, the most solver steps between two rows of a floe.
        wind: A NetCDF file, or east and north in m/s.
        current: The same for the water.
        obs_noise: The standard deviation, in metres, of a sighting that states no error of its
            own. Left out, it is fitted.
        hold_out: A share of the sightings. A second run hides them, and is scored on them.
        hindcast: Lead times, such as "1d,3d,7d", at which to score forecasts from the past alone.
        field: A .nc or .tif file for the drift, divergence, shear and vorticity on a grid, from
            all sightings. It is daily, unless there is a ``clock``.
        cell: The side of the grid's cells: metres, or a length such as "10km", which is the
            default. With this alone, the field is only in the result.
        field_plot: Maps of the field, at the time at which most floes were seen.
        array: The floes at the corners of a polygon, in order: a list, or "a,b,c,d".
        strain: A .csv file for that polygon's area and strain rates, from all sightings.
        backend: The model of contacts, "rigid" unless given.
        checkpoint: The weights of a learned backend.
        filter: "etkf" unless given, or "enkf".
        members: The size of the ensemble, 24 unless given.
        localisation: "off", or the taper's half-width in metres, 10 km unless given.
        seed: Fixes the ensemble, and which sightings ``hold_out`` hides. The Gaussian process and
            its fit use no random numbers.
        out: A .csv or .nc file for the estimates and their spreads.
        plot: A map, or a video of one.
        progress: Show bars on standard error.
    """
    output = Output(out, plot, progress)
    output.check(videos=True)
    if field_plot is not None:
        check_figure_path(field_plot)
    if strain is not None and array is None:
        raise FloeError("strain needs array: the floes at a polygon's corners, such as a,b,c.")
    if strain is not None and check_writable(strain).suffix.lower() != ".csv":
        raise FloeError(f"Cannot write strain rates to {strain}. End its name in .csv.")
    leads = [] if hindcast is None else lead_times(hindcast)
    chosen: dict[str, Any] = {"backend": backend, "checkpoint": checkpoint, "filter": filter}
    chosen |= {"members": members, "localisation": localisation}
    fixed = {}
    if obs_noise is not None:
        fixed["sighting_error"] = limits.check_number("obs_noise", obs_noise)
    seed = check_seed(seed)
    method = IceMethod(_ensemble_method(**chosen), fixed, bool(smooth), seed)
    draft = ScenarioDraft.of(scenario, {"wind": wind, "current": current})
    tracks = read_for_scenario(observations, draft, **reading)
    warn_of_estimates(tracks)
    tracks, physics, ahead = _placed(tracks, draft, forecast, method.ensemble.backend)
    rows = tracks.sightings()
    _check_tracks(tracks, physics)
    schedule = _schedule(tracks, physics.dt, ahead, clock, record_every)

    problems = problems_of(physics, rows, schedule)
    if not any(problem.timeline.written.any() for problem in problems):
        raise FloeError("No floe is present at any time of this clock. Give a shorter one.")
    polygon = None if array is None else Polygon(corners_of(array, tracks), problems, schedule)
    wants_field = any(option is not None for option in (field, cell, field_plot))
    grid = FieldGrid(problems, schedule, cell, field) if wants_field else None
    with one_blas_thread():
        scores = None if hold_out is None else _held_out(physics, rows, hold_out, method, progress)
        regions = [estimate(problem, method, progress) for problem in problems]

    touched = any(region.moved_by_contacts is not None for region in regions)
    notes = [*tracks.attributes.get("notes", ())]
    if not touched:
        notes.append(_no_ensemble(chosen | {"seed": seed if hold_out is None and seed else None}))
    settings = _method_settings(method.ensemble, touched) | {
        "floes": physics.n_floes,
        "runs": 1,
        "crs": physics.crs,
        "obs_noise": regions[0].scales.values["sighting_error"],
        "smooth": method.smooth,
        "forecast": round(ahead / physics.dt),
        "clock": schedule.clock,
        "seed": method.seed,
        "out": out,
        "plot": plot,
        "field": field,
        "field_plot": field_plot,
        "strain": strain,
        "notes": notes,
    }
    result = gather(regions, tracks, settings, scores)
    output.deliver(result, lambda path: _draw(result, path, progress), _REMEDY)
    with one_blas_thread():
        if polygon is not None:
            result = _with_strain(result, regions, polygon, strain)
        if grid is not None:
            data = gridded(regions, grid, result.estimate, progress)
            result = _with_field(result, data, field, field_plot)
        if leads:
            scored = score_hindcasts(regions, method.fixed, leads, progress)
            result = replace(result, findings=result.findings | {"hindcast": scored})
    return result


def _ensemble_method(
    backend: Any, checkpoint: Any, filter: Any, members: Any, localisation: Any
) -> EnsembleMethod:
    """Checked now, although the ensemble may never run."""
    name = chosen_backend(backend, checkpoint, "rigid")
    if not isinstance(name, str):
        raise FloeError(
            "On geographic tracks the floes come and go, so one environment or backend object "
            "cannot hold them. Give the backend by name, or as 'module:factory'."
        )
    if name not in FACTORIES and ":" not in name:
        raise unknown_name("backend", name, FACTORIES)
    count, reach = _MEMBERS if members is None else members, {"auto": _HALF_WIDTH, "off": None}
    return EnsembleMethod(
        checked_filter("etkf" if filter is None else filter),
        limits.check_count("members", count, limits.MAX_MEMBERS, least=2),
        number_or_word("localisation", "auto" if localisation is None else localisation, reach),
        name,
        checkpoint,
    )


def _placed(
    tracks: Trajectory, draft: ScenarioDraft, forecast: Any, backend: str
) -> tuple[Trajectory, Scenario2D, float]:
    """The tracks in their scenario, that scenario, and the length of the forecast in seconds."""
    if tracks.n_runs > 1:
        raise FloeError(
            f"These tracks hold {tracks.n_runs} runs. Give one run of real ice at a time."
        )
    defaults: dict[str, Any] = {}
    if not draft.values.keys() & {"dt", "youngs_modulus", "long_step"}:
        stiff = {"long_step": _LONG_STEP, "youngs_modulus": _STIFF}
        defaults = {"dt": _DT} | (stiff if backend in ("rigid", "cn", "learned") else {})
    if tracks.sightings().radius is None and not draft.values.keys() & {"radius", "radius_range"}:
        note = "No sizes are known, so floes are taken as points, which do not collide."
        notes = [*tracks.attributes.get("notes", ()), note]
        tracks = tracks.relabelled(attributes=tracks.attributes | {"notes": notes})
        defaults["radius"] = POINT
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


def _check_tracks(tracks: Trajectory, physics: Scenario2D) -> None:
    seen = tracks.sightings().select(tracks.sightings().seen)
    floes, firsts = np.unique(seen.floe, return_index=True)
    if len(floes) == len(seen) and len(np.unique(seen.time)) > 1:
        warn(
            "No floe is seen twice, so these rows say nothing of the drift. If they are detections "
            'that have yet to be linked, `floe link --columns "floe="` finds their tracks.'
        )
    names = tracks.names and [tracks.names[floe] for floe in floes]
    physics.warn_if_on_land(seen.position[firsts], names)


def _schedule(
    tracks: Trajectory, dt: float, ahead: float, clock: Duration | None, record_every: int | None
) -> Schedule:
    rows, every, date = tracks.sightings(), None, tracks.start_date
    if record_every is not None:
        if clock is not None:
            raise FloeError("clock and record_every both set the times of the rows. Give one.")
        every = limits.check_count("record_every", record_every, limits.MAX_STEPS) * dt
    return Schedule(
        float(rows.time[rows.seen].max()),
        ahead,
        every,
        None if clock is None else parse_duration(clock, "clock"),
        utc(date).replace(tzinfo=UTC).timestamp() if date else 0.0,
    )


def _held_out(
    physics: Scenario2D, rows: Sightings, share: float, method: IceMethod, progress: bool
) -> dict[str, Any]:
    """The scores of a second run, from which whole days of floes are hidden."""
    block, rng = block_length(rows), stream(method.seed, Purpose.OBSERVATION, 0)
    hidden = choose_hidden(rows, share, rng, block)
    problems = problems_of(physics, as_requests(rows, hidden), Schedule(float(rows.time[-1])))
    regions = [estimate(each, replace(method, smooth=True), progress) for each in problems]
    stated = rows.position_spread is not None

    def as_sighted(region: Estimates, smoothed: bool) -> Sightings:
        """With the errors that a sighting there would add, but for those that it states."""
        scale, found = region.scales.values, region.rows(smoothed)
        error = np.hypot(scale["image_shift"], 0.0 if stated else scale["sighting_error"])
        return replace(found, position_spread=np.hypot(np.asarray(found.position_spread), error))

    found = {
        name: joined([as_sighted(region, name == "smoother") for region in regions])
        for name in ("filter", "smoother")
    }
    unstated = regions[0].scales.values["sighting_error"] if stated else np.finfo(float).tiny
    return score_hidden(rows, hidden, found, unstated, block)


def _no_ensemble(options: Mapping[str, Any]) -> str:
    idle: Sequence[str] = [
        name for name, value in options.items() if value not in (None, "etkf", "auto")
    ]
    note = "Nothing can touch, so no ensemble was run for contacts."
    return f"{note} These options had no effect: {', '.join(idle)}." if idle else note


def _method_settings(ensemble: EnsembleMethod, touched: bool) -> dict[str, Any]:
    """What made the result. The ensemble's settings are ``None`` where it did not run."""
    settings = {"filter": ensemble.filter, "backend": ensemble.backend, "members": ensemble.members}
    settings["localisation"] = ensemble.half_width or "off"
    if touched:
        return {"method": f"{METHOD}, with an ensemble for contacts"} | settings
    return {"method": METHOD} | dict.fromkeys(settings)


def _with_strain(
    result: IceAssimilation, regions: Sequence[Estimates], polygon: Polygon, path: PathArg | None
) -> IceAssimilation:
    import pandas as pd

    (columns, crossed), tracks = polygon.strain(regions), result.estimate
    if crossed:
        warn(
            f"The array's sides cross at {crossed:,} of {len(polygon.times):,} times, where its "
            "area and rates mean nothing. Give the corners in their order round the polygon."
        )
    when: dict[str, Any] = {"time": polygon.times}
    if tracks.start_date is not None:
        after = pd.to_timedelta(polygon.times.round(3), unit="s")
        when = {"date": pd.Timestamp(tracks.start_date) + after}
    table = pd.DataFrame(when | columns)
    if path is not None:
        with atomic_path(path) as scratch:
            table.to_csv(scratch, index=False, float_format="%.9g", date_format="%Y-%m-%dT%H:%M:%S")
    about = {
        "corners": [tracks.names[k] if tracks.names else k for k in polygon.corners.tolist()],
        "times": len(table),
        "step": polygon.step,
        "rms": {name: np.sqrt(np.mean(columns[name] ** 2)) for name in QUANTITIES[1:]},
    }
    return replace(result, strain=table, findings=result.findings | {"array": about})


def _with_field(
    result: IceAssimilation, data: Any, path: PathArg | None, picture: PathArg | None
) -> IceAssimilation:
    import xarray as xr

    if path is not None:
        write_field(path, data)
    about = {name: data.sizes[name] for name in ("time", "y", "x")} | {"cell": data.attrs["cell"]}
    result = replace(result, field=xr.decode_cf(data), findings=result.findings | {"grid": about})
    if picture is not None:
        from filters.drift.maps import draw_field

        draw_field(picture, result.field, result.observations)
    return result


def _draw(result: IceAssimilation, path: PathArg, progress: bool) -> None:
    from floe_env.drawing.maps import draw_map

    seen, refused = result.observations.sightings(), result.refused
    draw_map(
        path, result.estimate, seen=seen, rejected=refused, flow=result.flow, progress=progress
    )
