"""Adaptive inflation at the pace of the floes' sightings, whatever the number of analyses."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.inflation import AdaptiveInflation
from floe_env.physics.state import Array

# Under the lowest factor, a fifth of the model noise is left.
_NOISE_POWER = 3


class Tuning:
    """Pools sightings into rounds, so that floes on their own clocks count as on a shared one.

    A round ends when half of the ``floes`` have been seen, or before one is seen again.
    """

    def __init__(self, floes: int, *, may_shrink: bool) -> None:
        self._inflation, self._floes = AdaptiveInflation(may_shrink=may_shrink), max(floes, 1)
        self._pooled: list[Array] = []
        self._in_round: set[int] = set()

    @property
    def factor(self) -> float:
        return self._inflation.factor

    @property
    def noise_share(self) -> float:
        """Where there is too much spread, the whole model noise would only put it back."""
        return min(self.factor, 1.0) ** _NOISE_POWER

    def learn(
        self, used: NDArray[np.bool_], innovation: Array, variance: Array, noise: Array
    ) -> None:
        """All have the shape of one run's positions."""
        floes = set(used.nonzero()[0].tolist())
        if not self._in_round.isdisjoint(floes):
            self._end_round()
        self._pooled.append(np.array([innovation[used], variance[used], noise[used]]))
        self._in_round |= floes
        if 2 * len(self._in_round) >= self._floes:
            self._end_round()

    def _end_round(self) -> None:
        innovation, variance, noise = np.concatenate(self._pooled, axis=1)
        self._inflation.learn(innovation, variance, noise, len(self._in_round) / self._floes)
        self._pooled, self._in_round = [], set()
