"""From ``rollout``'s options to a scenario, the length of the run, and a start for each run."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from floe_env.errors import FloeError, warn
from floe_env.files.period import Moment
from floe_env.files.scenarios import ScenarioSource, load_scenario
from floe_env.files.units import parse_duration
from floe_env.physics.backends import Backend, Traits, chosen_backend
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import RECORD_EVERY, frame_bytes, random_starts, whole_strides
from floe_env.physics.state import State
from floe_env.report import counted
from floe_env.rollouts.starts import Start
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array
from floe_env.runtime.atomic import PathArg
from floe_env.runtime.seeds import Purpose, stream

Duration = str | float | timedelta

DEFAULT_STEPS = 10_000
_HOUR, _DAY = 3600.0, 86_400.0
_FRAMES_OF_A_DURATION = 1000
# What a run holds at its peak, in frames, by its dimensions. In a plane most of it is contacts.
# ``benchmarks/rollout_memory.py`` checks these.
_FRAMES_HELD = {1: 12, 2: 18}
_BYTES_PER_RUN = 2048

# The ensemble's standard deviations: of a geographic position in metres, of a laboratory one over
# the floe's radius, of a velocity over the floes' mean speed, and of the logarithm of a drag.
_FIX_ERROR = 200.0
_RADIUS_SHARE = 0.01
_SPEED_SHARE = 0.05
_LOG_DRAG = 0.25
# The unresolved current: each component's standard deviation in m/s, and its correlation length.
_CURRENT = 0.04
_CURRENT_LENGTH = 80e3
_WAVES = 64


def seconds_of(duration: Duration | None, steps: int | None) -> float | None:
    if duration is not None and steps is not None:
        raise FloeError("steps and duration both set the length of the run. Give only one.")
    return None if duration is None else parse_duration(duration)


def length_of(
    scenario: BaseScenario, steps: int | None, seconds: float | None, every: int | None, stride: int
) -> tuple[int, int]:
    """The steps in all, and between frames. On the globe the default is a day, by the hour.

    What was not given in steps is rounded up to the backend's ``stride``.
    """
    is_stated = steps is not None, every is not None
    if steps is None and seconds is None:
        steps, seconds = (None, _DAY) if scenario.geographic else (DEFAULT_STEPS, None)
    if seconds is not None:
        if not 0.5 < (exact := seconds / scenario.dt) <= limits.MAX_STEPS:
            raise FloeError(
                f"A duration of {seconds:g} s is {exact:.3g} steps of dt = {scenario.dt:g}. Give "
                f"one of 1 to {limits.MAX_STEPS:,} steps, or another dt."
            )
        steps = round(exact)
    steps = limits.check_count("steps", steps, limits.MAX_STEPS) if every is None else steps
    assert steps is not None
    if every is None and scenario.geographic:
        spacing = _HOUR if steps * scenario.dt >= _DAY / 2 else _HOUR / 6
        every = max(1, round(spacing / scenario.dt))
    elif every is None:
        every = max(RECORD_EVERY, 0 if seconds is None else steps // _FRAMES_OF_A_DURATION)
    steps, every = (
        count if stated else whole_strides(count, stride)
        for count, stated in zip((steps, every), is_stated, strict=True)
    )
    return steps, every


def scenario_without_tracks(
    source: ScenarioSource,
    forcing: dict[str, Any],
    start_time: Moment | None,
    reading: dict[str, Any],
) -> BaseScenario:
    """Here ``start_time`` and ``crs`` are the scenario's, and there is nothing to read."""
    for name in sorted(reading.keys() - {"crs"}):
        raise FloeError(f"{name} says how to read tracks. Give them as start, or leave it out.")
    scenario = load_scenario(source, **forcing, **reading, start_date=start_time)
    if not isinstance(scenario, Scenario2D) or not scenario.geographic or scenario.start_date:
        return scenario
    # The output takes its dates from the forcing.
    flows = scenario.flows()
    if not flows.varying or not all(flow.dated for flow in flows.varying):
        return scenario
    first = datetime.fromtimestamp(0, UTC) + timedelta(seconds=flows.start or 0.0)
    return scenario.replace(start_date=first)


def backend_for(
    backend: str | Backend | None, checkpoint: PathArg | None, start: Start | None, usual: str
) -> tuple[str | Backend, PathArg | None]:
    """The backend and checkpoint that were asked for, or else those that made a saved run."""
    maker = start and start.maker
    if backend is not None or checkpoint is not None or not maker or usual != "dem":
        return chosen_backend(backend, checkpoint, usual), checkpoint
    if maker.is_at_hand():
        return maker.backend, maker.checkpoint
    weights = f"{maker.checkpoint}, which is gone or changed" if maker.checkpoint else "not known"
    warn(
        f"This run was made by the backend {maker.backend!r}, and goes on with the DEM, since its "
        f"weights are {weights}. Give their checkpoint, or the backend 'dem'."
    )
    return usual, None


def count_runs(scenario: BaseScenario, start: State | None, runs: int | None) -> int:
    """How many runs there will be. More than fit in memory are refused before any is made."""
    held = 1
    if start is not None and np.ndim(start.position) > len(scenario.floe_shape):
        held = len(start.position)
    each = bytes_per_run(scenario)
    runs = limits.check_count(
        "runs", held if runs is None else runs, limits.MAX_RUNS, bytes_each=each
    )
    what = f"{counted(runs, 'run')} of {scenario.n_floes:,} floes"
    limits.check_size(what, runs * each, "Use fewer runs or floes.")
    return runs


def own_start(scenario: BaseScenario, state: State | None, runs: int | None, seed: int) -> Start:
    """A user's ``State``, or else random starts."""
    date = scenario.start_date if isinstance(scenario, Scenario2D) else None
    if state is None:
        return Start(scenario, random_starts(scenario, runs or 1, seed), start_date=date)
    if runs is not None:
        raise FloeError("A start brings its own runs. Give start or runs.")
    batch = scenario.check_batch(state)
    # Frames count from 0, unless they have dates, which must be those of the forcing.
    time = float(batch.time[0]) if date is not None and batch.time is not None else 0.0
    return Start(scenario, batch, time, start_date=date)


def ready_start(start: Start, runs: int, seed: int, traits: Traits) -> Start:
    """A start from tracks as a checked batch of ``runs``, for a backend with these traits."""
    scenario, state, notes = start.scenario, start.state, list(start.notes)
    if (held := len(state.position)) != runs:
        if held > 1:
            raise FloeError(f"The start holds {held} runs, which all go on. Leave out runs.")
        state = perturbed(start, runs, seed, traits.parameters)
    if isinstance(scenario, Scenario2D):
        if start.observed and traits.rest:
            state = scenario.at_rest(state)
        if scenario.geographic and scenario.wind is None and scenario.current is None:
            notes.append("Nothing drives or brakes the floes. Give a wind or a current.")
    return replace(start, state=scenario.check_batch(state), notes=notes)


def bytes_per_run(scenario: BaseScenario) -> int:
    return _FRAMES_HELD[scenario.dimensions] * frame_bytes(scenario) + _BYTES_PER_RUN


def perturbed(start: Start, runs: int, seed: int, obeyed: Collection[str]) -> State:
    """``runs`` copies of one run. The first is left as it is, and each has a stream of its own.

    ``obeyed`` names the parameters that the backend can vary by run.
    """
    scenario, one = start.scenario, start.state.select(0)
    dragged = isinstance(scenario, Scenario2D) and bool(scenario.wind or scenario.current)
    names = {"air_drag", "water_drag", *["current"] * scenario.geographic} if dragged else set()
    settings, own = dict(scenario), one.named_parameters()
    neutral = {
        name: own.get(name, np.zeros(one.position.shape) if name == "current" else settings[name])
        for name in sorted(names & set(obeyed))
    }
    position_error = _position_error(start)
    speed = np.sqrt(np.nanmean(one.velocity**2))

    def member(run: int) -> State:
        rng = stream(seed, Purpose.PERTURBATION, run)
        shift, push = rng.normal(size=(2, *one.position.shape))
        changed = {
            name: value + _smooth_current(one.position, rng)
            if name == "current"
            else value * rng.lognormal(0.0, _LOG_DRAG)
            for name, value in neutral.items()
        }
        position = one.position + position_error * shift
        if isinstance(scenario, Scenario2D) and not scenario.periodic:
            position = np.clip(position, scenario.origin, np.add(scenario.origin, scenario.extent))
        velocity = one.velocity + _SPEED_SHARE * speed * push
        return replace(one, position=position, velocity=velocity).with_parameters(**changed)

    return State.stack([one.with_parameters(**neutral), *map(member, range(1, runs))])


def _position_error(start: Start) -> Array:
    scenario = start.scenario
    if not start.observed:
        return np.zeros(())
    usual = np.full(scenario.n_floes, _FIX_ERROR)
    usual = usual if scenario.geographic else _RADIUS_SHARE * scenario.radii
    usual = usual if scenario.dimensions == 1 else usual[:, None]
    return usual if start.spread is None else np.where(np.isnan(start.spread), usual, start.spread)


def _smooth_current(position: Array, rng: np.random.Generator) -> Array:
    """A Gaussian random field by random Fourier features, with correlation exp(−d²/2L²)."""
    waves = rng.normal(size=(2, _WAVES)) / _CURRENT_LENGTH
    phases, sizes = rng.uniform(0, 2 * np.pi, _WAVES), rng.normal(size=(_WAVES, 2))
    current = np.zeros(position.shape)
    for wave, phase, size in zip(waves.T, phases, sizes, strict=True):
        current += np.cos(np.nan_to_num(position * wave).sum(axis=1) + phase)[:, None] * size
    return _CURRENT * np.sqrt(2 / _WAVES) * current


def spread_of(position: Array) -> float:
    """The root mean square distance of (runs, floes, ...) positions from each floe's mean.

    Only floes that are left in two runs or more count.
    """
    points = position.reshape(*position.shape[:2], -1)
    points = points[:, (~np.isnan(points[..., 0])).sum(axis=0) > 1]
    with np.errstate(invalid="ignore", over="ignore"):
        variance = np.nanvar(points, axis=0, ddof=1).sum(axis=-1)
    return float(np.sqrt(variance.mean())) if variance.size else np.nan
