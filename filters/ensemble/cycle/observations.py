"""What was seen and when, and the times at which the ensemble is recorded."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from filters.ensemble.cycle.contact_error import Closeness
from floe_env.errors import FloeError
from floe_env.physics.state import Array, State

StateOperator = Callable[[State], ArrayLike]


@dataclass(frozen=True, eq=False)
class Observations:
    """One run's observations on its timeline.

    Attributes:
        time: (frames,) every time at which the ensemble is recorded. The first is the start.
        frame: (analyses,) the frame of each observation time, increasing.
        value: (analyses, *floe_shape), NaN where nothing was seen.
        noise: The same shape: each value's standard deviation.
        operator: From a batch to what would be seen of it. ``None`` means the positions.
        arriving: (floes,) those that are absent until their first sighting, where edges are open.
        trusted: (analyses, floes) the sightings that hindsight has shown to be true.
        closeness: Where the contacts are, for a method with contact noise.
    """

    time: Array
    frame: NDArray[np.intp]
    value: Array
    noise: Array
    operator: StateOperator | None = None
    arriving: NDArray[np.bool_] | None = None
    trusted: NDArray[np.bool_] | None = None
    closeness: Closeness | None = None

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
        """The same times with nothing seen but arrivals."""
        value = np.full_like(self.value, np.nan)
        if self.arriving is not None:
            # A floe's arrival is its start, which no estimate can do without.
            floes = np.flatnonzero(self.arriving)
            first = self.seen().argmax(axis=0)[floes]
            value[first, floes] = self.value[first, floes]
        return replace(self, value=value)

    def rounds(self) -> NDArray[np.intp]:
        """(analyses,) the number of each one's round. The next begins when a floe is seen again."""
        seen = self.seen()
        rounds, so_far = np.zeros(len(seen), dtype=np.intp), np.zeros(seen.shape[1], dtype=np.bool_)
        for index, floes in enumerate(seen):
            rounds[index] = again = (so_far & floes).any()
            so_far = floes if again else so_far | floes
        return np.cumsum(rounds)

    def seen(self) -> NDArray[np.bool_]:
        """(analyses, floes) whether anything was seen of each floe."""
        return np.any(np.isfinite(self.value).reshape(*self.value.shape[:2], -1), axis=2)


def measure(state: State, operator: StateOperator | None) -> Array:
    """(runs, *floe_shape) what would be seen of a batch, without noise."""
    if operator is None:
        return state.position
    seen = np.asarray(operator(state.copy()), dtype=np.float64)
    if seen.shape != state.position.shape:
        raise FloeError(
            f"The operator returned shape {seen.shape}. It must return the shape of "
            f"state.position, {state.position.shape}."
        )
    return seen


def drifted(state: State, seconds: float) -> State:
    """The batch a fraction of a solver step away, as x + v·Δt."""
    if seconds == 0:
        return state
    return replace(state, position=state.position + seconds * state.velocity)
