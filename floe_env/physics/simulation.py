"""From a scenario and a backend to a trajectory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import prod
from typing import Any

import numpy as np

from floe_env.physics.backends import Backend, make_backend, scenario_of, stride_of
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.runtime.seeds import Purpose, stream

Frames = Iterator[tuple[int, State]]

RECORD_EVERY = 10
_RECORDED = ("position", "velocity", "spin", "angle")


def random_starts(
    scenario: BaseScenario, runs: int | range, seed: int, purpose: Purpose = Purpose.EVALUATION
) -> State:
    """A batch of starts. Run ``i`` is the same whichever other runs are drawn with it."""
    if not isinstance(runs, range):
        each = frame_bytes(scenario)
        runs = range(limits.check_count("runs", runs, limits.MAX_RUNS, bytes_each=each))
    limits.check_size("The starts", len(runs) * frame_bytes(scenario), "Use fewer runs or floes.")
    return State.stack([scenario.random_start(stream(seed, purpose, run)) for run in runs])


def frame_bytes(scenario: BaseScenario) -> int:
    """The size of one recorded frame of one run."""
    turning = 0 if scenario.dimensions == 1 else scenario.n_floes
    return 16 * (prod(scenario.floe_shape) + turning)


def whole_strides(steps: int, stride: int) -> int:
    return -(-steps // stride) * stride


def count_frames(steps: int, every: int) -> int:
    """How many frames a run has: the start, one every ``every`` steps, and the end."""
    return -(-steps // every) + 1


def frames(backend: Backend, start: State, steps: int, every: int) -> Frames:
    """Yield (step, batch) at each of the ``count_frames`` frames."""
    state, step = start, 0
    yield step, state
    while step < steps:
        stride = min(every, steps - step)
        state = backend.advance(state, stride)
        step += stride
        yield step, state


def record(scenario: BaseScenario, source: Iterable[tuple[int, State]], count: int) -> Trajectory:
    """Gather ``count`` frames into a trajectory."""
    time = np.empty(count)
    fields: dict[str, Any] = {}
    for frame, (step, state) in zip(range(count), source, strict=False):
        time[frame] = step * scenario.dt
        for name in _RECORDED:
            if (values := getattr(state, name)) is None:
                continue
            if frame == 0:
                fields[name] = np.empty((len(values), count, *values.shape[1:]))
            fields[name][:, frame] = values
    return Trajectory(time, **fields, scenario=scenario)


def check_run(scenario: BaseScenario, runs: int, steps: int, every: int) -> tuple[int, int]:
    """``steps`` and ``every`` as ints within their limits."""
    every = limits.check_count("every", every, limits.MAX_STEPS)
    each = runs * frame_bytes(scenario) / every
    return limits.check_count("steps", steps, limits.MAX_STEPS, bytes_each=each), every


def simulate(
    backend: str | Backend,
    scenario: BaseScenario,
    start: State,
    steps: int,
    every: int | None = None,
) -> Trajectory:
    """Advance one run or a batch by ``steps`` solver steps, and keep a frame every ``every``.

    That is 10 unless given, rounded up to the stride of a model that has one.
    """
    backend = make_backend(backend, scenario)
    scenario = scenario_of(backend, scenario)
    every = whole_strides(RECORD_EVERY, stride_of(backend)) if every is None else every
    start = scenario.check_batch(start)
    steps, every = check_run(scenario, len(start.position), steps, every)
    count = count_frames(steps, every)
    size = count * len(start.position) * frame_bytes(scenario)
    limits.check_size("The trajectory", size, "Use fewer runs, steps or frames, or use rollout.")
    return record(scenario, frames(backend, start, steps, every), count)
