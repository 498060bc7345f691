"""The ground truth, which is DEM runs or tracks, and forecasts that come from a file."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError, warn
from floe_env.files.tables.reading import read_for_scenario
from floe_env.physics.backends import make_backend
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import count_frames, frames, random_starts
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime.atomic import user_path
from surrogates.data.datasets import joined, read_runs, refuse_pickles, unwrapped
from surrogates.data.tracks import TIME_TOLERANCE, part_of


@dataclass(frozen=True)
class DemTruth:
    """DEM runs from random starts that no training run shares."""

    scenario: BaseScenario
    runs: range
    seed: int
    steps: int
    every: int
    by_dem: ClassVar[bool] = True

    @property
    def times(self) -> Array:
        return np.append(np.arange(0, self.steps, self.every), self.steps) * self.scenario.dt

    @property
    def n_frames(self) -> int:
        return count_frames(self.steps, self.every)

    def part(self, runs: range) -> DemTruth:
        return replace(self, runs=runs)

    def has_frame(self, step: int) -> bool:
        return step == self.steps or (step < self.steps and step % self.every == 0)

    def frames(self) -> Iterator[tuple[int, State]]:
        start = random_starts(self.scenario, self.runs, self.seed)
        return frames(make_backend("dem", self.scenario), start, self.steps, self.every)


@dataclass(frozen=True)
class TrackTruth:
    """Tracks from their first complete state on. ``step`` gives each frame's solver step.

    ``by_dem`` says that they are stored runs of the DEM, in the scenario that is scored.
    """

    tracks: Trajectory
    runs: range
    step: NDArray[np.int64]
    by_dem: bool = False

    @classmethod
    def of(
        cls,
        tracks: Trajectory,
        dt: float,
        steps: int | None,
        runs: int,
        strides: Sequence[int],
        every: int,
        by_dem: bool,
    ) -> TrackTruth:
        """Of the frames that are a multiple of ``every`` steps and of the models' ``strides``."""
        chosen = range(runs)
        step = _solver_steps(tracks.time, dt)
        tracks = part_of(tracks, slice(runs))
        if not by_dem:
            tracks = _with_velocity(tracks, step, dt, min(strides, default=math.inf))
        states = tracks.states()
        finite = np.isfinite(states.position + states.velocity)
        complete = np.all(finite, axis=(0, *range(2, finite.ndim)))[:-1]
        if not complete.any():
            raise FloeError(
                "No frame before the last gives every floe's position and velocity in every run, "
                "so a forecast has nowhere to start. Fill the gaps, or give one run at a time."
            )
        first = int(complete.argmax())
        step, common = step - step[first], math.lcm(every, *strides)
        kept = np.flatnonzero((step >= 0) & (step % common == 0))
        if len(kept) < 2:
            raise FloeError(
                f"No two frames are a multiple of {common:,} solver steps apart, as the models "
                "need. Give longer tracks, or tracks at the model's spacing."
            )
        step = step[kept]
        if steps is not None and not step[1] <= steps <= step[-1] + 1:
            raise FloeError(
                f"The tracks allow {step[1]:,} to {step[-1]:,} steps, not {steps:,}. "
                "Leave steps out to use them all."
            )
        step = step[step <= (steps or step[-1])]
        return cls(part_of(tracks, frames=kept[: len(step)]), chosen, step, by_dem)

    @property
    def times(self) -> Array:
        return self.tracks.time

    @property
    def steps(self) -> int:
        return int(self.step[-1])

    @property
    def n_frames(self) -> int:
        return len(self.step)

    def part(self, runs: range) -> TrackTruth:
        chosen = part_of(self.tracks, slice(runs.start, runs.stop))
        return replace(self, tracks=chosen, runs=runs)

    def has_frame(self, step: int) -> bool:
        return step in self.step

    def frames(self) -> Iterator[tuple[int, State]]:
        return ((int(step), self._state(frame)) for frame, step in enumerate(self.step))

    def successive(self, frame: int, count: int, stride: int) -> list[State] | None:
        """``count`` states ``stride`` steps apart, or ``None`` where the tracks skip one."""
        wanted = self.step[frame] + stride * np.arange(count)
        found = np.searchsorted(self.step, wanted).clip(max=len(self.step) - 1)
        return [self._state(at) for at in found] if (self.step[found] == wanted).all() else None

    def _state(self, frame: int) -> State:
        state = self.tracks.states(frame).copy()
        if self.tracks.dimensions == 2:
            state.time = np.full(self.tracks.n_runs, self.tracks.time[frame])
        return state


Truth = DemTruth | TrackTruth


def _solver_steps(time: NDArray[np.float64], dt: float) -> NDArray[np.int64]:
    if len(time) < 3:
        raise FloeError(f"The tracks hold {len(time)} frames. Give three or more.")
    exact = np.diff(time) / dt
    strides = np.rint(exact)
    wrong = (np.abs(exact - strides) > TIME_TOLERANCE) | (strides < 1)
    if wrong.any():
        frame = int(wrong.argmax())
        spacing = time[frame + 1] - time[frame]
        raise FloeError(
            f"The frames at times {time[frame]:g} and {time[frame + 1]:g} are not a whole number "
            f"of solver steps of dt = {dt:g} apart. Use a scenario and checkpoint whose dt divides "
            f"the spacing, such as {spacing / np.ceil(spacing / dt):.10g}."
        )
    return np.concatenate([[0], strides.cumsum()]).astype(np.int64)


def _with_velocity(
    tracks: Trajectory, step: NDArray[np.int64], dt: float, stride: float
) -> Trajectory:
    """The solver's velocity is the last step's displacement, whatever a file calls velocity.

    A model whose ``stride`` spans a frame has learned from such mean velocities, if from tracks.
    """
    strides = np.diff(step)
    if tracks.velocity is not None and (strides > 1).any() and np.isfinite(tracks.velocity).any():
        return tracks
    spans = np.diff(step, prepend=-1).reshape(-1, *[1] * (tracks.position.ndim - 2)) * dt
    velocity = np.diff(tracks.position, axis=1, prepend=np.nan) / spans
    if strides[0] > stride:
        warn(
            f"The frames are {strides[0]} solver steps apart and hold no velocities, so each run "
            "starts from its mean velocity between two frames. That is wrong for a floe that "
            "collided between them. Add a velocity column, or write every step."
        )
    return replace(tracks, velocity=velocity)


def read_predictions(
    source: Any, scenario: BaseScenario, origin: float, spacing: float
) -> Trajectory:
    """Tracks in any format, or an HDF5 file of a data set's layout, with no periodic jumps.

    Frames of such a file that has no times are ``spacing`` apart, from the time ``origin``.
    """
    box = np.array(scenario.extent) * getattr(scenario, "periodic", False)
    path = user_path(source) if isinstance(source, str | os.PathLike) else Path()
    refuse_pickles(path)
    if path.suffix.lower() in (".h5", ".hdf5"):
        tracks = joined(read_runs(path, spacing, box))
        tracks.time = tracks.time + (origin if tracks.time[0] == 0 else 0.0)
    else:
        tracks = read_for_scenario(source, scenario)
        if box.any() and tracks.dimensions == 2:
            tracks = replace(tracks, position=unwrapped(tracks.position, box))
    if tracks.position.shape[2:] != scenario.floe_shape:
        raise FloeError(
            f"The predictions hold {tracks.n_floes:,} floes in {tracks.dimensions}D, and the truth "
            f"{scenario.n_floes:,} in {scenario.dimensions}D. Give the scenario or the data that "
            "they were made for."
        )
    return tracks


def at_frames_of(
    truth: Truth, predicted: Trajectory, scenario: BaseScenario, name: str
) -> Trajectory:
    """The predictions for the truth's runs and frames. A missing velocity is NaN."""
    times, runs, dt = truth.times, len(truth.runs), scenario.dt
    if predicted.n_runs < runs:
        raise FloeError(f"{name} holds {predicted.n_runs} runs, not {runs}. Leave runs out.")
    # Times that were stored in single precision are off by a share of themselves.
    tolerance = np.minimum(TIME_TOLERANCE * dt + 1e-6 * np.abs(times), np.diff(times).min() / 4)
    frame = np.searchsorted(predicted.time, times - tolerance).clip(max=len(predicted.time) - 1)
    if (missing := np.abs(predicted.time[frame] - times) > tolerance).any():
        raise FloeError(
            f"{name} has no frame at the time {times[missing.argmax()]:.6g}, where the truth is "
            "scored. Give a prediction for every frame from the start, or other steps or every."
        )
    found = part_of(predicted, slice(runs), frame)
    start = next(truth.frames())[1].position
    apart = found.position[:, 0] - start
    if getattr(scenario, "periodic", False):
        boxes = np.nan_to_num(np.rint(apart / scenario.extent)) * scenario.extent
        found.position, apart = found.position - boxes[:, None], apart - boxes
    if (distance := np.sqrt(np.mean(apart**2))) > scenario.radii.mean():
        warn(
            f"{name} starts {distance:.3g} from the truth. Check that it has the same runs and "
            "floes in the same order, and that it was made with the same data or seed."
        )
    if found.velocity is None:
        found.velocity = np.full_like(found.position, np.nan)
    return found
