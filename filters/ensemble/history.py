"""What one run of a filter leaves: its mean and spread over time, and its innovations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from filters.ensemble.filter import Analysis
from filters.ensemble.inflation import fill_moments
from filters.problems.problem import Observations
from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Mask
from floe_env.runtime.compiler.jit import kernel


@dataclass(eq=False)
class History:
    """All is NaN after the frame at which the run blew up.

    Attributes:
        filtered: Every frame, after its analysis where it has one.
        smoothed: Every frame, given later observations too.
        forecast: (analyses, *floe_shape) the mean position just before each analysis.
        innovation: Shaped like the observations: each less the mean prediction, NaN where missing.
        expected: The innovation's standard deviation, by the spread and the noise.
        inflation: (analyses,) the factor that was applied.
        noise_share: (analyses,) how much of the model noise the next forecast got.
        surrogate_noise: (analyses,) what it got besides, for a surrogate's own error.
        rejected: (analyses, floes) the sightings that were found wild, and not used.
        overruled: The same for those that were held back, and then borne out by the next.
        blown_up: The most members at once that were not finite, past a wall or through a floe.
        too_narrow: Whether the innovations proved a surrogate's spread far below its error.
    """

    filtered: Recorder
    smoothed: Recorder | None
    forecast: Array
    innovation: Array
    expected: Array
    inflation: Array
    noise_share: Array
    surrogate_noise: Array
    rejected: Mask
    overruled: Mask
    blown_up: int = 0
    too_narrow: bool = False

    @classmethod
    def blank(
        cls,
        observations: Observations,
        start: State,
        truth: Array | None,
        smooth: bool,
        shaped: bool,
    ) -> History:
        frames, value = len(observations.time), observations.value
        rejected, overruled = np.zeros((2, *value.shape[:2]), dtype=np.bool_)
        innovation, expected = np.full((2, *value.shape), np.nan)
        forecast = np.full((len(value), *start.position.shape[1:]), np.nan)
        filtered = Recorder(frames, start, truth, shaped)
        smoothed = Recorder(frames, start, truth, shaped) if smooth else None
        inflation, noise_share = np.ones((2, len(value)))
        per_analysis = forecast, innovation, expected, inflation, noise_share, 0 * inflation
        return cls(filtered, smoothed, *per_analysis, rejected, overruled)

    def enter(self, index: int, found: Analysis) -> None:
        self.forecast[index], self.noise_share[index] = found.forecast, found.noise_share
        self.innovation[index], self.expected[index] = found.innovation, found.expected
        self.inflation[index], self.surrogate_noise[index] = found.inflation, found.surrogate_noise
        self.too_narrow = found.too_narrow
        for floe in found.overruled.nonzero()[0]:
            held = self.rejected[:index, floe].nonzero()[0][-1]
            self.rejected[held, floe], self.overruled[held, floe] = False, True
        self.rejected[index] = found.rejected


class Recorder:
    """Statistics of each frame. They stay NaN for a frame that is never recorded.

    Attributes:
        mean: For position, velocity, spin and the angles of shaped floes, (frames, ...) of one run.
        crps: (frames,) of position against the truth, averaged over coordinates.
        ranks: (frames, coordinates) how many members lie below the truth; -1 once it has left.
    """

    def __init__(
        self, frames: int, like: State, truth: Array | None = None, shaped: bool = False
    ) -> None:
        names = ["position", "velocity"] + ["spin"] * (like.spin is not None) + ["angle"] * shaped
        self.mean = {n: np.full((frames, *getattr(like, n).shape[1:]), np.nan) for n in names}
        self._variance = {name: values.copy() for name, values in self.mean.items()}
        self.crps = np.full(frames, np.nan)
        self.ranks = np.zeros((frames, 0 if truth is None else truth[0].size), dtype=np.int16)
        self._truth = None if truth is None else truth.reshape(frames, -1)

    def spread(self, name: str) -> Array:
        return np.sqrt(self._variance[name])

    def record(self, frame: int, members: State) -> None:
        count = len(members.position)
        for name, mean in self.mean.items():
            values = getattr(members, name).reshape(count, -1)
            fill_moments(values, mean[frame].ravel(), self._variance[name][frame].ravel())
        if self._truth is not None:
            ordered = members.position.reshape(count, -1).T.copy()
            ordered.sort()
            self.crps[frame] = _score(ordered, self._truth[frame], self.ranks[frame])


@kernel
def _score(ordered: Array, truth: Array, ranks: Array) -> float:
    """Fill in the ranks and return the mean CRPS = E|X − y| − E|X − X′|/2, from sorted rows.

    See Gneiting and Raftery (2007), equation 21.
    """
    size, members = ordered.shape
    total, present = 0.0, 0
    for i in range(size):
        if np.isnan(truth[i]):
            ranks[i] = -1
            continue
        present += 1
        below = 0
        for member in range(members):
            error = ordered[i, member] - truth[i]
            below += error < 0
            total += abs(error) - error * (2 * member + 1 - members) / members
        ranks[i] = below
    return total / (max(present, 1) * members)
