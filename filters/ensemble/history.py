"""The record of one run of a filter: its mean and spread over time, and its innovations."""

from __future__ import annotations

import numpy as np

from filters.ensemble.filter import Analysis
from filters.ensemble.inflation import fill_moments
from filters.problems.problem import Observations
from floe_env.physics.state import Array, State
from floe_env.runtime.compiler.jit import kernel


class History:
    """Each field of ``Analysis`` at every analysis. All is NaN after the run has blown up.

    Attributes:
        filtered: Every frame, after its analysis where it has one.
        smoothed: Every frame, given later observations too.
        rejected: (analyses, floes) the sightings that stayed rejected as outliers.
        overruled: The same for those that were rejected, and then confirmed by the next.
        blown_up: The most members at once that were not finite, past a wall or through a floe.
    """

    def __init__(
        self, seen: Observations, start: State, truth: Array | None, smooth: bool, shaped: bool
    ) -> None:
        frames, shape = len(seen.time), seen.value.shape
        self.filtered = Recorder(frames, start, truth, shaped)
        self.smoothed = Recorder(frames, start, truth, shaped) if smooth else None
        self.forecast = np.full((shape[0], *start.position.shape[1:]), np.nan)
        self.innovation, self.expected = np.full((2, *shape), np.nan)
        self.rejected, self.overruled = np.zeros((2, *shape[:2]), dtype=np.bool_)
        self.inflation, self.noise_share = np.ones((2, shape[0]))
        self.surrogate_noise = np.zeros(shape[0])
        self.blown_up, self.too_narrow = 0, False

    def enter(self, index: int, found: Analysis) -> None:
        self.forecast[index], self.noise_share[index] = found.forecast, found.noise_share
        self.innovation[index], self.expected[index] = found.innovation, found.expected
        self.inflation[index], self.surrogate_noise[index] = found.inflation, found.surrogate_noise
        self.too_narrow = found.too_narrow
        for floe in found.overruled.nonzero()[0].tolist():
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
        # (frames, 2, ...) the mean and the variance.
        self._moments = {
            n: np.full((frames, 2, *getattr(like, n).shape[1:]), np.nan) for n in names
        }
        self._flat = [(name, each.reshape(frames, 2, -1)) for name, each in self._moments.items()]
        self.mean = {name: each[:, 0] for name, each in self._moments.items()}
        self.crps = np.full(frames, np.nan)
        self.ranks = np.zeros((frames, 0 if truth is None else truth[0].size), dtype=np.int16)
        self._truth = None if truth is None else truth.reshape(frames, -1)

    def spread(self, name: str) -> Array:
        return np.sqrt(self._moments[name][:, 1])

    def record(self, frame: int, members: State) -> None:
        count = len(members.position)
        for name, moments in self._flat:
            fill_moments(getattr(members, name).reshape(count, -1), moments[frame])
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
