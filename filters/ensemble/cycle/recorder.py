"""The mean and spread of an ensemble over time, and its scores against a truth."""

from __future__ import annotations

import numpy as np

from floe_env.physics.state import Array, State
from floe_env.runtime.compiler.jit import kernel


class Recorder:
    """Statistics of each frame. They stay NaN for a frame that is never recorded.

    Attributes:
        mean: For position, velocity and spin, (frames, ...) of one run.
        spread: Their standard deviations.
        crps: (frames,) of position against the truth, averaged over coordinates.
        ranks: (frames, coordinates) how many members lie below the truth; -1 once it has left.
    """

    def __init__(self, frames: int, like: State, truth: Array | None = None) -> None:
        names = ["position", "velocity"] + ["spin"] * (like.spin is not None)
        self.mean = {n: np.full((frames, *getattr(like, n).shape[1:]), np.nan) for n in names}
        self.spread = {name: values.copy() for name, values in self.mean.items()}
        self.crps = np.full(frames, np.nan)
        self.ranks = np.zeros((frames, 0 if truth is None else truth[0].size), dtype=np.int16)
        self._truth = None if truth is None else truth.reshape(frames, -1)

    def record(self, frame: int, members: State) -> None:
        count = len(members.position)
        for name, mean in self.mean.items():
            values = getattr(members, name).reshape(count, -1)
            _moments(values, mean[frame].ravel(), self.spread[name][frame].ravel())
        if self._truth is not None:
            ordered = members.position.reshape(count, -1).T.copy()
            ordered.sort()
            self.crps[frame] = _score(ordered, self._truth[frame], self.ranks[frame])


@kernel
def _moments(values: Array, mean: Array, spread: Array) -> None:
    members, size = values.shape
    mean[:], spread[:] = 0.0, 0.0
    for member in range(members):
        for i in range(size):
            mean[i] += values[member, i]
    mean /= members
    for member in range(members):
        for i in range(size):
            spread[i] += (values[member, i] - mean[i]) ** 2
    for i in range(size):
        spread[i] = np.sqrt(spread[i] / (members - 1))


@kernel
def _score(ordered: Array, truth: Array, ranks: Array) -> float:
    """Fill in the ranks and return the mean CRPS = E|X − y| − E|X − X′|/2, from sorted rows."""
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
