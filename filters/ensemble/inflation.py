"""The ensemble's spread, and adaptive multiplicative inflation."""

from __future__ import annotations

from math import exp

import numpy as np

from floe_env.physics.state import Array
from floe_env.runtime.arrays import Mask
from floe_env.runtime.compiler.jit import kernel

# Nothing is known of the factor at first, so the gain starts high and falls as 1/rounds.
_FIRST_GAIN, _GAIN = 0.6, 0.15
# One round counts for at most this, so that a single outlier cannot set the factor.
_LARGEST_SIGNAL = 2.0
# Sampling noise moves the factor's logarithm about this far, and following it costs accuracy.
_DEAD_BAND = 0.08
_LOWEST, _HIGHEST = -0.6, 0.4
# The forecast's variance is rejected when one of these multiples of it is e³ times as likely.
_ALTERNATIVES, _THRESHOLD = (0.2, 3.0), 3.0
# Under the lowest factor, a fifth of the model noise is left.
_NOISE_POWER = 3


class AdaptiveInflation:
    """Feedback on Σd²/Σ(s² + σ²), which is 1 if innovations d, spread s and noise σ agree.

    That identity is the one of Wang and Bishop (2003). The factor rises while the innovations are
    larger than predicted, and falls while they are smaller, with the weight s²/(s² + σ²). It stays
    at 1 until a CUSUM test (Page, 1954) rejects the forecast's variance, so a consistent filter is
    not inflated.

    Sightings are pooled into rounds, so that floes on their own clocks count as on a shared one.
    A round ends when half of the floes have been seen, or before one is seen again.
    """

    def __init__(self, *, may_shrink: bool = True) -> None:
        self._lowest = _LOWEST if may_shrink else -_DEAD_BAND
        self._logarithm = 0.0
        self._rounds = 0.0
        self._evidence = [0.0, 0.0]
        # Over this round: the count, Σd²/σ², Σs²/σ², and each alternative's log-likelihood ratio.
        self._sums = np.zeros(5)
        self._in_round: set[int] = set()
        self._ever_seen: set[int] = set()
        self.factor = 1.0

    @property
    def noise_share(self) -> float:
        """Deflation also lowers the model noise, which would otherwise restore the spread."""
        return min(self.factor, 1.0) ** _NOISE_POWER

    def learn(self, seen: Mask, used: Mask, *terms: Array) -> None:
        """``terms`` are d, s² and σ. All have one shape, whose first axis counts the floes."""
        self._ever_seen.update(seen.nonzero()[0].tolist())
        floes = set(used.nonzero()[0].tolist())
        if not self._in_round.isdisjoint(floes):
            self._end_round()
        _add_to_round(self._sums, used.ravel(), *(term.ravel() for term in terms))
        self._in_round |= floes
        if 2 * len(self._in_round) >= max(len(self._ever_seen), 1):
            self._end_round()

    def _end_round(self) -> None:
        count, squares, spreads, *support = self._sums.tolist()
        share = len(self._in_round) / len(self._ever_seen)
        self._sums, self._in_round = np.zeros(5), set()
        added = zip(self._evidence, support, strict=True)
        self._evidence = [min(max(so_far + more, 0.0), _THRESHOLD) for so_far, more in added]
        too_wide, too_narrow = (evidence >= _THRESHOLD for evidence in self._evidence)

        predicted = spreads + count
        signal = (squares / predicted - 1) * spreads / predicted
        self._rounds += share
        gain = share * max(_FIRST_GAIN / max(self._rounds, 1.0), _GAIN)
        # Once it has left the dead band, the feedback is free until it returns.
        lowest = self._lowest if too_wide or self._logarithm < -_DEAD_BAND else -_DEAD_BAND
        highest = _HIGHEST if too_narrow or self._logarithm > _DEAD_BAND else _DEAD_BAND
        moved = self._logarithm + gain * min(signal, _LARGEST_SIGNAL)
        self._logarithm = min(max(moved, lowest), highest)
        beyond = self._logarithm - min(max(self._logarithm, -_DEAD_BAND), _DEAD_BAND)
        self.factor = exp(beyond)


@kernel
def _add_to_round(
    sums: Array, used: Mask, innovation: Array, variance: Array, noise: Array
) -> None:
    for i in range(len(used)):
        if used[i]:
            square, spread = (innovation[i] / noise[i]) ** 2, variance[i] / noise[i] ** 2
            sums[0] += 1
            sums[1] += square
            sums[2] += spread
            for k in range(2):
                ratio = (1 + _ALTERNATIVES[k] * spread) / (1 + spread)
                sums[3 + k] += 0.5 * (square / (1 + spread) * (1 - 1 / ratio) - np.log(ratio))


def moments(members: Array) -> Array:
    """(2, ...) their mean and variance. NumPy takes several times as long on a small ensemble."""
    count, *shape = members.shape
    found = np.empty((2, members.size // count))
    fill_moments(np.ascontiguousarray(members).reshape(count, -1), found)
    return found if len(shape) == 1 else found.reshape(2, *shape)


@kernel
def fill_moments(values: Array, found: Array) -> None:
    (members, size), mean, variance = values.shape, found[0], found[1]
    for i in range(size):
        mean[i] = variance[i] = 0.0
    for member in range(members):
        for i in range(size):
            mean[i] += values[member, i]
    for i in range(size):
        mean[i] /= members
    for member in range(members):
        for i in range(size):
            variance[i] += (values[member, i] - mean[i]) ** 2
    for i in range(size):
        variance[i] /= members - 1


def inflate_seen(analysis: Array, forecast: Array, seen: Mask, factor: float) -> Array:
    """(members, sites, ...) with the anomalies of the ``seen`` sites multiplied by ``factor``.

    No observation limits the spread of another site, so that is inflated to its forecast's at most.
    """
    mean = analysis.mean(axis=0)
    factors = np.full(mean.shape, factor)
    if not seen.all():
        before, after = forecast[:, ~seen].std(axis=0), analysis[:, ~seen].std(axis=0)
        taken = np.divide(before, after, out=np.ones_like(after), where=after > 0)
        factors[~seen] = np.clip(taken, 1.0, max(factor, 1.0))
    return mean + factors * (analysis - mean)
