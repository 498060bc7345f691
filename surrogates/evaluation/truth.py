"""What a forecast is held against: a block of DEM runs, or of a user's tracks."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError, FloeWarning
from floe_env.physics.backends import Backend, make_backend
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import count_frames, frames, random_starts
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory

# A frame this share of a step away from a solver step still counts as on it.
_TIME_TOLERANCE = 0.05


@dataclass(frozen=True)
class DemTruth:
    """DEM runs from random starts that no training run shares."""

    scenario: BaseScenario
    runs: range
    seed: int
    steps: int
    every: int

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

    def successive(self, frame: int, state: State, count: int, dem: Backend) -> list[State] | None:
        """``count`` true states one solver step apart, of which ``state`` is the first."""
        return [later for _, later in frames(dem, state, count - 1, 1)]


@dataclass(frozen=True)
class TrackTruth:
    """Tracks from their first complete state on. ``step`` gives each frame's solver step."""

    tracks: Trajectory
    runs: range
    step: NDArray[np.int64]

    @classmethod
    def of(cls, tracks: Trajectory, dt: float, steps: int | None, runs: int | None) -> TrackTruth:
        if runs is not None and runs > tracks.n_runs:
            raise FloeError(f"The tracks hold {tracks.n_runs} runs, not {runs}. Leave runs out.")
        chosen = range(runs or tracks.n_runs)
        step = _solver_steps(tracks.time, dt)
        tracks = _with_velocity(_select(tracks, slice(len(chosen)), slice(None)), step, dt)
        states = tracks.states()
        finite = np.isfinite(states.position + states.velocity)
        complete = np.all(finite, axis=(0, *range(2, finite.ndim)))[:-1]
        if not complete.any():
            raise FloeError(
                "No frame before the last gives every floe's position and velocity in every run, "
                "so a forecast has nowhere to start. Fill the gaps, or give one run at a time."
            )
        first = int(complete.argmax())
        step = step[first:] - step[first]
        if steps is not None and not step[1] <= steps <= step[-1] + 1:
            raise FloeError(
                f"The tracks allow {step[1]:,} to {step[-1]:,} steps, not {steps:,}. "
                "Leave steps out to use them all."
            )
        step = step[step <= (steps or step[-1])]
        return cls(_select(tracks, slice(None), slice(first, first + len(step))), chosen, step)

    @property
    def steps(self) -> int:
        return int(self.step[-1])

    @property
    def n_frames(self) -> int:
        return len(self.step)

    def part(self, runs: range) -> TrackTruth:
        chosen = _select(self.tracks, slice(runs.start, runs.stop), slice(None))
        return TrackTruth(chosen, runs, self.step)

    def has_frame(self, step: int) -> bool:
        return step in self.step

    def frames(self) -> Iterator[tuple[int, State]]:
        return ((int(step), self._state(frame)) for frame, step in enumerate(self.step))

    def successive(self, frame: int, state: State, count: int, dem: None) -> list[State] | None:
        """As ``DemTruth.successive``, or ``None`` where the tracks skip a step or a floe."""
        last = frame + count - 1
        if last >= len(self.step) or self.step[last] - self.step[frame] != count - 1:
            return None
        return [self._state(later) for later in range(frame, last + 1)]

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
    wrong = (np.abs(exact - strides) > _TIME_TOLERANCE) | (strides < 1)
    if wrong.any():
        frame = int(wrong.argmax())
        spacing = time[frame + 1] - time[frame]
        raise FloeError(
            f"The frames at times {time[frame]:g} and {time[frame + 1]:g} are not a whole number "
            f"of solver steps of dt = {dt:g} apart. Use a scenario and checkpoint whose dt divides "
            f"the spacing, such as {spacing / np.ceil(spacing / dt):.10g}."
        )
    return np.concatenate([[0], strides.cumsum()]).astype(np.int64)


def _with_velocity(tracks: Trajectory, step: NDArray[np.int64], dt: float) -> Trajectory:
    """The solver's velocity is the last step's displacement, whatever a file calls velocity."""
    strides = np.diff(step)
    if tracks.velocity is not None and (strides > 1).any() and np.isfinite(tracks.velocity).any():
        return tracks
    spans = np.diff(step, prepend=-1).reshape(-1, *[1] * (tracks.position.ndim - 2)) * dt
    velocity = np.diff(tracks.position, axis=1, prepend=np.nan) / spans
    if strides[0] > 1:
        warnings.warn(
            f"The frames are {strides[0]} solver steps apart and hold no velocities, so each run "
            "starts from its mean velocity between two frames. That is wrong for a floe that "
            "collided between them. Add a velocity column, or write every step.",
            FloeWarning,
            stacklevel=4,
        )
    return replace(tracks, velocity=velocity)


def _select(tracks: Trajectory, runs: slice, times: slice) -> Trajectory:
    fields = (tracks.position, tracks.velocity, tracks.spin, tracks.angle)
    position, velocity, spin, angle = (None if f is None else f[runs, times] for f in fields)
    return Trajectory(tracks.time[times], np.asarray(position), velocity, spin, angle)
