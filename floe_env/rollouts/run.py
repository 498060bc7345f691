"""Runs of any length in bounded memory: the call behind ``floe rollout``."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from floe_env.drawing import check_drawing_path
from floe_env.drawing.pictures import draw
from floe_env.errors import FloeError, warn
from floe_env.files.overwriting import sparing_inputs
from floe_env.files.period import Moment
from floe_env.files.restart import Maker, Restart, portable_settings, write_restart
from floe_env.files.scenarios import ScenarioDraft, ScenarioSource
from floe_env.files.tables.reading import takes_reading_options
from floe_env.files.writing import check_tracks_path, stream_tracks
from floe_env.physics.backends import (
    Backend,
    backend_name,
    make_backend,
    scenario_of,
    step_setting,
    stride_of,
    traits_of,
)
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.scores import energy_drift
from floe_env.physics.simulation import Frames, check_run, count_frames, frame_bytes, frames, record
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory
from floe_env.rollouts import plan
from floe_env.rollouts.report import Rollout
from floe_env.rollouts.starts import Start, start_from
from floe_env.runtime.arrays import Mask
from floe_env.runtime.atomic import PathArg
from floe_env.runtime.progress import progress_bar
from floe_env.runtime.seeds import check_seed

if TYPE_CHECKING:
    from floe_env.control import Policy
    from floe_env.rollouts.gridded_output import GriddedOutput

__all__ = ["Rollout", "rollout"]

_SPAN_BYTES = 16 * 2**20
_SPAN_FRAMES = 4096
_PICTURE_BYTES = 64 * 2**20
_PICTURE_FRAMES = 2001
_PICTURE_RUNS = 200


@sparing_inputs
@takes_reading_options
def rollout(
    scenario: ScenarioSource = None,
    *,
    backend: str | Backend | None = None,
    checkpoint: PathArg | None = None,
    steps: int | None = None,
    duration: plan.Duration | None = None,
    runs: int | None = None,
    every: int | None = None,
    start: Any = None,
    start_time: Moment | None = None,
    wind: Any = None,
    current: Any = None,
    policy: Policy | PathArg | None = None,
    compare: bool = False,
    seed: int = 0,
    out: PathArg | None = None,
    fields: bool | int | tuple[int, int] = False,
    plot: PathArg | None = None,
    progress: bool = False,
    **reading: Any,
) -> Rollout:
    """Simulate, and stream the frames to ``out``. ``simulate`` keeps them in memory instead.

    ``docs/drift.md`` says how tracks give a start, and how an ensemble is perturbed.

    Args:
        scenario: Anything that ``load_scenario`` takes. It overrides what the tracks in
            ``start`` say. A policy brings its own unless given.
        backend, checkpoint: As ``make_backend`` takes them. The default is "dem", or the
            checkpoint's model, or with ``compare`` the shipped "cn", or that of a saved run.
        steps: Solver steps in each run: 10,000, or a day's in a geographic scenario.
        duration: In place of ``steps``: seconds, or a text such as "36h" or "2d".
        runs: How many random starts, or with tracks how many perturbed runs. 1 unless given.
        every: Solver steps between frames: 10, or an hour's in a geographic scenario.
        start: A ``State`` of one run or a batch; or anything that ``read_tracks`` takes, which
            is a saved run to continue, or tracks to forecast from; or a scene, which is a
            GeoTIFF mask, or outlines as GeoJSON, a shapefile or a GeoPackage.
        start_time: The date or time in those tracks, by default their last. Without tracks it is
            the scenario's ``start_date``.
        wind, current: In place of the scenario's: two numbers, or NetCDF files.
        policy: A policy from ``floe control``, which pushes the floes.
        compare: Draw the DEM, from the same start, above the backend.
        out: A .nc or .csv file, or a .geojson with each floe's outline in each frame.
        fields: Add concentration, velocity, stress and the boundaries' forces to a .nc file.
            In place of ``True``, give the number of cells along both axes, or along each.
        plot: A figure (.png, .pdf, .svg) or a video (.gif, .mp4) of the first run. On the globe
            it is a map, which shows all the runs of an ensemble.
        **reading: How to read ``start``, as in ``read_tracks``.
    """
    forcing = {name: v for name, v in (("wind", wind), ("current", current)) if v is not None}
    seed = check_seed(seed)
    seconds = plan.seconds_of(duration, steps)
    picture = None if plot is None else check_drawing_path(plot)
    if fields and (out is None or check_tracks_path(out).suffix.lower() in (".csv", ".geojson")):
        raise FloeError("fields go into a NetCDF file. Give an out that ends in .nc.")
    if policy is not None:
        from floe_env.control import Policy

        policy = policy if isinstance(policy, Policy) else Policy.load(policy)
        scenario = policy.scenario if scenario is None else scenario
        if start is None or isinstance(start, State):
            scenario = policy.scenario_from(scenario)

    found = None
    if start is None or isinstance(start, State):
        physics = plan.scenario_without_tracks(scenario, forcing, start_time, reading)
    else:
        draft = ScenarioDraft.of(scenario, forcing)
        found = start_from(start, draft, start_time, seconds or 0.0, reading)
        physics = found.scenario
    backend, checkpoint = plan.backend_for(backend, checkpoint, found, "cn" if compare else "dem")
    name = backend_name(backend)
    if compare and (plot is None or name == "dem"):
        raise FloeError("compare draws the DEM above a learned backend. Give one, and a plot.")
    made = make_backend(backend, physics, checkpoint)
    physics, traits = scenario_of(made, physics), traits_of(made)
    if compare and traits.unlike_dem and checkpoint is not None:
        raise FloeError("The DEM does not have this checkpoint's contact law. Leave out compare.")

    steps, every = plan.length_of(physics, steps, seconds, every, stride_of(made))
    count_of_runs = plan.count_runs(physics, found.state if found else start, runs)
    steps, every = check_run(physics, count_of_runs, steps, every)
    count = count_frames(steps, every)
    size = count * count_of_runs * frame_bytes(physics)
    target = None if out is None else check_tracks_path(out, size)
    if found is None:
        if start is None and policy is not None:
            from floe_env.control.playing import starts_of

            start, runs = starts_of(policy.task, made, physics, count_of_runs, seed), None
        first = plan.own_start(physics, start, runs, seed)
        if start is None and not traits.own_contact_law:
            physics.warn_if_too_soft()
    else:
        found = replace(found, scenario=physics).for_backend(name)
        first = plan.ready_start(found, count_of_runs, seed, traits)

    gridded = None
    if fields and target is not None:
        from floe_env.rollouts.gridded_output import GriddedOutput

        gridded = GriddedOutput(first, made, fields)
        # The fields are on disk twice until the file is whole.
        check_tracks_path(target, size + 2 * count * gridded.frame_bytes)

    def frames_of(mover: Backend, batch: State) -> Frames:
        if policy is None:
            return frames(mover, batch, steps, every)
        from floe_env.control import policy_frames

        return policy_frames(policy, mover, physics, batch, steps, every, seed=seed)

    ensemble = found is not None and count_of_runs > 1
    drawn = min(count_of_runs, _PICTURE_RUNS) if ensemble and physics.geographic else 1
    maker = Maker.of(name, checkpoint)
    began = time.perf_counter()
    with progress_bar("Simulating", steps, progress) as show, ExitStack() as stack:
        if gridded is not None and target is not None:
            stack.enter_context(gridded.open_beside(target))
        observer = _Observer(first, count, drawn * (picture is not None), show, gridded)
        source = observer.watch(frames_of(made, first.state))

        def add_groups(file: Any) -> None:
            end, settings = first.time + steps * physics.dt, portable_settings(physics)
            write_restart(file, Restart(settings, observer.last, end, first.names, maker))
            if gridded is not None:
                gridded.write(file)

        provenance = {"seed": seed, "backend": name}
        violations = _stream(first, source, count, target, provenance, add_groups)
    elapsed = time.perf_counter() - began

    final = observer.last
    finite = np.isfinite(final.position).reshape(count_of_runs, physics.n_floes, -1).all(axis=2)
    diverged = np.asarray((physics.present(final.position) & ~finite).any(axis=1))
    _warn_of_failures(diverged, violations, step_setting(physics, made))
    energy = physics.kinetic_energy if traits.own_contact_law else physics.energy
    with np.errstate(over="ignore", invalid="ignore"):
        change = energy_drift(np.stack([energy(first.state), energy(final)], axis=1))
    spread = None
    if ensemble:
        spread = plan.spread_of(final.position) / getattr(physics, "map_scale", 1)
    if picture is not None:
        panels = {name.upper() if compare else "": observer.kept()}
        if compare:
            truth = _Observer(first, count, 1, lambda step: None)
            for _ in truth.watch(frames_of(make_backend("dem", physics), first.state.select([0]))):
                pass
            panels = {"DEM": truth.kept(), **panels}
        marks = None if policy is None else policy.task.marks
        draw(picture, panels, marks=marks, progress=progress)
    return Rollout(
        scenario=physics,
        backend=name,
        steps=steps,
        frames=count,
        seed=seed,
        final=final,
        energy_change=change,
        violations=violations,
        diverged=diverged,
        seconds=elapsed,
        out=target,
        plot=picture,
        start_time=first.time,
        start_date=first.start_date,
        drift=_mean_drift(first, final),
        spread=spread,
        names=first.names,
        notes=(*first.notes, *_notes_on(physics)),
    )


class _Observer:
    """Keeps the latest batch, and as many frames of the first ``runs`` as a picture needs."""

    last: State

    def __init__(
        self,
        start: Start,
        count: int,
        runs: int,
        show: Callable[[float], None],
        gridded: GriddedOutput | None = None,
    ) -> None:
        each = max(runs, 1) * frame_bytes(start.scenario)
        room = max(2, min(_PICTURE_FRAMES, _PICTURE_BYTES // each))
        self._wanted = {*range(0, count, -(-(count - 1) // (room - 1))), count - 1} if runs else ()
        self._start, self._runs, self._show, self._gridded = start, runs, show, gridded
        self._kept: list[tuple[int, State]] = []

    def watch(self, source: Frames) -> Frames:
        for frame, (step, state) in enumerate(source):
            if frame in self._wanted:
                motion = State(state.position, state.velocity, state.spin, state.angle)
                self._kept.append((step, motion.select(np.arange(self._runs))))
            if self._gridded is not None:
                self._gridded.add(self._start.time + step * self._start.scenario.dt, state)
            self.last = state
            self._show(step)
            yield step, state

    def kept(self) -> Trajectory:
        return _recorded(self._start, iter(self._kept), len(self._kept))


def _stream(
    start: Start,
    source: Frames,
    count: int,
    target: Path | None,
    provenance: dict[str, Any],
    add_groups: Callable[[Any], None],
) -> NDArray[np.int64]:
    """Run through the frames and write them. Returns how many of each run's have violations."""
    violations = np.zeros(len(start.state.position), dtype=np.int64)
    with ExitStack() as stack:
        append = None if target is None else stack.enter_context(stream_tracks(target, add_groups))
        for span in _spans(start, source, count):
            wrong = start.scenario.violations(span.position, start.state.rest, span.angle)
            violations += np.count_nonzero(wrong, axis=1)
            if append is not None:
                append(replace(span, attributes=provenance))
    return violations


def _spans(start: Start, source: Frames, count: int) -> Iterator[Trajectory]:
    each = len(start.state.position) * frame_bytes(start.scenario)
    size = max(1, min(_SPAN_FRAMES, _SPAN_BYTES // each))
    for first in range(0, count, size):
        yield _recorded(start, source, min(size, count - first))


def _recorded(start: Start, source: Frames, count: int) -> Trajectory:
    tracks = record(start.scenario, source, count)
    labels: dict[str, Any] = {"names": start.names, "crs": dict(start.scenario).get("crs")}
    return replace(tracks, time=start.time + tracks.time, start_date=start.start_date, **labels)


def _notes_on(scenario: BaseScenario) -> Iterator[str]:
    if (scale := getattr(scenario, "map_scale", 1)) != 1:
        yield (
            f"This plane stretches lengths {scale:.3g} times. The drift allows for that, but x, y, "
            "the box and the radii are metres of the map."
        )


def _mean_drift(start: Start, final: State) -> float:
    left = start.scenario.present(final.position)
    if not left.any():
        return np.nan
    first, last = start.state.position[left], final.position[left]
    if (projection := getattr(start.scenario, "projection", None)) is not None:
        return float(projection.distance(first, last).mean())
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.linalg.norm((last - first).reshape(len(last), -1), axis=1).mean())


def _warn_of_failures(diverged: Mask, violations: NDArray[np.int64], step: str) -> None:
    failed = diverged if diverged.any() else violations > 0
    if failed.any():
        what = "diverged" if diverged.any() else "had floes pass through each other or a wall"
        warn(
            f"{failed.sum()} of {len(failed)} runs {what}, the first being run {failed.argmax()}. "
            f"Use lower speeds, stiffer floes, a smaller {step}, or a better trained model."
        )
