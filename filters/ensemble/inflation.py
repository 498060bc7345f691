"""Inflation that follows the innovations, so that the spread matches the error."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array

# Nothing is known of the factor at first, so the gain starts high and falls as 1/rounds.
_FIRST_GAIN, _GAIN = 0.6, 0.15
# One round counts for at most this, so that a single outlier cannot set the factor.
_LARGEST_SIGNAL = 2.0
# Chance alone moves the logarithm about this far, and inflating on chance costs accuracy.
_DEAD_BAND = 0.08
_LOWEST, _HIGHEST = -0.6, 0.4
# The forecast's variance is doubted when one of these multiples of it is e³ times as likely.
_RIVALS, _PROOF = np.array([[0.2], [3.0]]), 3.0


class AdaptiveInflation:
    """Feedback on Σd²/Σ(s² + σ²), which is 1 for innovations d, spread s and noise σ that agree.

    The factor rises while the innovations are larger than predicted and falls while they are
    smaller. They count by s²/(s² + σ²), the share of them that is the spread's. The factor leaves
    1 only on proof, from Page's (1954) cumulative test, so a filter that is right is left alone.
    """

    def __init__(self, *, may_shrink: bool = True) -> None:
        self._lowest = _LOWEST if may_shrink else -_DEAD_BAND
        self._logarithm = 0.0
        self._rounds = 0.0
        self._evidence = np.zeros(2)

    @property
    def factor(self) -> float:
        return float(np.exp(self._logarithm - min(max(self._logarithm, -_DEAD_BAND), _DEAD_BAND)))

    def learn(self, innovation: Array, variance: Array, noise: Array, share: float = 1.0) -> None:
        """Take in one round of observations, in which this ``share`` of the floes was seen."""
        squares, spreads = (innovation / noise) ** 2, variance / noise**2
        ratio = (1 + _RIVALS * spreads) / (1 + spreads)
        support = 0.5 * (squares / (1 + spreads) * (1 - 1 / ratio) - np.log(ratio)).sum(axis=1)
        self._evidence = np.clip(self._evidence + support, 0.0, _PROOF)
        too_wide, too_narrow = self._evidence >= _PROOF

        predicted = spreads.sum() + len(noise)
        signal = (squares.sum() / predicted - 1) * spreads.sum() / predicted
        self._rounds += share
        gain = share * max(_FIRST_GAIN / max(self._rounds, 1.0), _GAIN)
        # Once it has left the dead band, the feedback is free until it returns.
        lowest = self._lowest if too_wide or self._logarithm < -_DEAD_BAND else -_DEAD_BAND
        highest = _HIGHEST if too_narrow or self._logarithm > _DEAD_BAND else _DEAD_BAND
        moved = self._logarithm + gain * min(signal, _LARGEST_SIGNAL)
        self._logarithm = min(max(moved, lowest), highest)


def inflate_seen(analysis: Array, forecast: Array, seen: NDArray[np.bool_], factor: float) -> Array:
    """(members, sites, ...) with the anomalies of the ``seen`` sites multiplied by ``factor``.

    Nothing would check the growth of another site, so that only gets back what the analysis took.
    """
    if factor == 1:
        return analysis
    mean = analysis.mean(axis=0)
    factors = np.full(mean.shape, factor)
    if not seen.all():
        before, after = forecast[:, ~seen].std(axis=0), analysis[:, ~seen].std(axis=0)
        taken = np.divide(before, after, out=np.ones_like(after), where=after > 0)
        factors[~seen] = np.clip(taken, 1.0, max(factor, 1.0))
    return mean + factors * (analysis - mean)
