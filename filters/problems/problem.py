"""One run's problem: what is known at the start, what is seen later, and the truth if any."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filters.problems.space import Space
from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.simulation import frame_bytes
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from floe_env.runtime.arrays import Indices, Mask

StateOperator = Callable[[State], ArrayLike]
Locations = ArrayLike | Callable[[State], ArrayLike]


@dataclass(frozen=True, eq=False)
class Observations:
    """One run's observations on its timeline.

    Attributes:
        time: (frames,) every time at which the ensemble is recorded. The first is the start.
        frame: (analyses,) the frame of each observation time, increasing.
        value: (analyses, *floe_shape), or any shape with an operator. NaN where nothing was seen.
        noise: The same shape: each value's standard deviation.
        operator: From a batch to what would be seen of it. ``None`` means the positions.
        arriving: (floes,) those that are absent until their first sighting, where edges are open.
        locations: Where the operator's values belong, as ``EnsembleFilter.update`` takes them.
    """

    time: Array
    frame: Indices
    value: Array
    noise: Array
    operator: StateOperator | None = None
    arriving: Mask | None = None
    locations: Locations | None = None

    @property
    def of_floes(self) -> bool:
        """Whether each row of the values belongs to the floe of its number."""
        return self.operator is None or self.locations is at_floes

    def until(self, count: int | None) -> Observations:
        """The first ``count`` observation times, and no other frames but the start."""
        frame = self.frame[:count]
        return replace(
            self,
            time=self.time[np.pad(frame, (1, 0))],
            frame=np.arange(1, len(frame) + 1),
            value=self.value[:count],
            noise=self.noise[:count],
        )

    def withheld(self) -> Observations:
        """The same times with no sightings, but for those of floes that enter. For the free run."""
        value = np.full_like(self.value, np.nan)
        if self.arriving is not None:
            # A floe's arrival is its start, which no estimate can do without.
            floes = np.flatnonzero(self.arriving)
            first = self.seen().argmax(axis=0)[floes]
            value[first, floes] = self.value[first, floes]
        return replace(self, value=value)

    def rounds(self) -> Indices:
        """(analyses,) the round of each. A new round begins when a floe is seen a second time."""
        seen = self.seen()
        rounds, so_far = np.zeros(len(seen), dtype=np.intp), np.zeros(seen.shape[1], dtype=np.bool_)
        for index, floes in enumerate(seen):
            rounds[index] = again = (so_far & floes).any()
            so_far = floes if again else so_far | floes
        return np.cumsum(rounds)

    def seen(self) -> Mask:
        """(analyses, floes) whether anything was seen of each floe."""
        return np.any(np.isfinite(self.value).reshape(*self.value.shape[:2], -1), axis=2)


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """Rough positions and unknown velocities.

    Attributes:
        position: (*floe_shape), NaN for a floe that could be anywhere between its neighbours.
        spread: Its standard deviation.
        speed: The standard deviation of each component of velocity, about zero.
        time: When this holds.
        spin: (floes,) in 2D. Left out, the floes do not turn.
        angle: (floes,) of shaped floes. Left out, they lie as their outlines are given.
    """

    position: Array
    spread: Array
    speed: float
    time: float = 0.0
    spin: Array | None = None
    angle: Array | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """What one run is to estimate, and from what.

    Attributes:
        start: A first guess, or the true state as a batch of one.
        truth: One run.
        unknown_until: (floes,) before these times, only a smoother can say where each one was.
    """

    observations: Observations
    start: FirstGuess | State
    truth: Trajectory | None = None
    unknown_until: Array | None = None

    def absent(self, space: Space, position: Array, *, smoothed: bool) -> Mask:
        """(frames, floes) where an estimated ``position`` is to be left blank."""
        time, seen = self.observations.time[:, None], self.observations.seen()
        last = np.where(seen, time[self.observations.frame], -np.inf).max(axis=0)
        last = last if self.observations.of_floes else -np.inf
        blank = space.outside(position) & (time > last)
        if self.unknown_until is not None and (space.open or not smoothed):
            blank |= time < self.unknown_until
        return blank


def at_floes(mean: State) -> Array:
    """The locations of an operator that has a value for each coordinate of each floe."""
    return mean.position


def measure(state: State, operator: StateOperator | None) -> Array:
    """(runs, ...) what would be seen of a batch, without noise."""
    if operator is None:
        return state.position
    seen = np.asarray(operator(state.copy()), dtype=np.float64)
    if seen.shape[:1] != state.position.shape[:1]:
        raise FloeError(
            f"The operator returned shape {seen.shape}. It must return a row for each of the "
            f"{len(state.position)} runs of the state that it is given."
        )
    return seen[:, None] if seen.ndim == 1 else seen


def typical_speed(scenario: BaseScenario) -> float:
    """The root mean square of one component of velocity in the scenario's random starts."""
    low, high = scenario.speed
    return float(np.sqrt((low**2 + low * high + high**2) / (3 * scenario.dimensions)))


def check_observed(observed: Any, n_floes: int) -> Indices:
    """The indices of the observed floes, in order. ``None`` means all."""
    if observed is None:
        return np.arange(n_floes)
    floes = np.atleast_1d(observed)
    valid = floes.ndim == 1 and floes.dtype.kind in "iu" and len(floes) > 0
    if not valid or floes.min() < 0 or floes.max() >= n_floes or len(set(floes)) < len(floes):
        raise FloeError(
            f"observed must list different floes by number, from 0 to {n_floes - 1}, "
            f"not {observed!r:.80}."
        )
    return np.sort(floes).astype(np.intp)


def check_record_size(scenario: BaseScenario, runs: int, frames: float) -> None:
    # Mean and spread of the filter, the smoother and the free run, the truth and the observations.
    size = 8 * runs * frames * frame_bytes(scenario)
    limits.check_size("The results", size, "Use fewer runs or steps, or a larger record_every.")
