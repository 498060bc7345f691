"""The posterior of one parameter, from the likelihood of the sightings at some values of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from filters.problems.priors import Prior, even_shares
from floe_env.physics.state import Array
from floe_env.runtime.arrays import Indices

_POINTS_BETWEEN = 16
# The search goes on until the best value's neighbours are within this much log-likelihood.
_STEEP = 8.0
_WANTED_QUANTILES = (0.5, 0.1, 0.9, 0.01, 0.99)
_FINEST_SHARE = 2e-4
_TIMES_AT_ONCE = 1000


@dataclass(frozen=True, eq=False)
class ParameterPosterior:
    """Values are held as shares: quantiles of the prior, in which that is uniform on [0, 1].

    Attributes:
        tried: (trials,) increasing from 0 to 1.
        costs: (trials, analyses) the negative log-likelihood of each analysis.
        blocks: The first analysis of each stretch of time that counts as independent evidence.
        discount: Divides the log-likelihood, for what other parameters could explain as well.
    """

    prior: Prior
    tried: Array
    costs: Array
    blocks: Indices
    discount: float = 1.0

    @classmethod
    def search(
        cls,
        prior: Prior,
        costs: Callable[[float], Array],
        blocks: Indices,
        hints: Iterable[float],
        most: int,
    ) -> ParameterPosterior:
        """Try the whole prior, and then where the posterior lies, ``most`` times at most."""
        found: dict[float, Array] = {}
        wanted = [*np.linspace(0, 1, 5), *hints]
        while True:
            found |= {share: costs(float(prior.value(share))) for share in wanted}
            tried = sorted(found)
            posterior = cls(prior, np.array(tried), np.array([found[s] for s in tried]), blocks)
            if len(found) >= most or (share := posterior._next_share()) is None:
                return posterior
            wanted = [share]

    def shares(self, quantiles: ArrayLike) -> Array:
        total = self.costs.sum(axis=1, keepdims=True) / self._temperature()
        return self._quantiles(total, quantiles)[0]

    def values(self, members: int) -> Array:
        """One from each of ``members`` equally likely slices, increasing."""
        return self.prior.value(self.shares(even_shares(members)))

    def over_time(self, members: int) -> Array:
        """(analyses + 1, members) the same, from the prior on."""
        totals = np.pad(np.cumsum(self.costs, axis=1), ((0, 0), (1, 0))) / self._temperature()
        parts = np.array_split(totals, 1 + totals.shape[1] // _TIMES_AT_ONCE, axis=1)
        shares = [self._quantiles(part, even_shares(members)) for part in parts]
        return self.prior.value(np.concatenate(shares))

    def slopes(self) -> Array:
        """(blocks,) each one's score (the log-likelihood's slope), over the root information.

        Their squares add up to about 1 where the model is right. Where collisions disagree more
        than it allows, they add up to more, as in the sandwich estimator (White, 1982).
        """
        each = np.add.reduceat(self.costs, self.blocks, axis=1)
        total = each.sum(axis=1)
        middle = int(np.clip(total.argmin(), 1, len(total) - 2))
        clear = np.flatnonzero(total > total.min() + 1)
        low = clear[clear < middle].max(initial=0)
        high = clear[clear > middle].min(initial=len(total) - 1)
        three = [low, middle, high]
        square, linear, _ = np.polyfit(self.tried[three] - self.tried[middle], each[three], 2)
        if square.sum() <= 1e-9:
            return np.zeros(len(self.blocks))
        return (linear - square * linear.sum() / square.sum()) / np.sqrt(2 * square.sum())

    def _temperature(self) -> float:
        return self.discount * max(1.0, float((self.slopes() ** 2).sum()))

    def _quantiles(self, totals: Array, quantiles: ArrayLike) -> Array:
        """(any, quantiles) from (trials, any) negative log-likelihoods."""
        from scipy.integrate import cumulative_trapezoid
        from scipy.interpolate import PchipInterpolator

        wanted = np.asarray(quantiles, dtype=np.float64)
        steps = np.arange((len(self.tried) - 1) * _POINTS_BETWEEN + 1) / _POINTS_BETWEEN
        fine = np.interp(steps, np.arange(len(self.tried)), self.tried)
        curve = PchipInterpolator(self.tried, totals - totals.min(axis=0))(fine)
        below = cumulative_trapezoid(np.exp(-curve), fine, axis=0, initial=0)
        return np.array([np.interp(wanted, part / part[-1], fine) for part in below.T])

    def _next_share(self) -> float | None:
        tried, total = self.tried, self.costs.sum(axis=1) / self._temperature()
        best = int(total.argmin())
        beside = [n for n in (best - 1, best + 1) if 0 <= n < len(tried)]
        steep = [n for n in beside if total[n] - total[best] > _STEEP]
        if steep:
            side = max(steep, key=lambda n: abs(tried[n] - tried[best]))
            reach = np.clip(np.sqrt(3 / (total[side] - total[best])), 0.3, 0.5)
            if abs(step := reach * (tried[side] - tried[best])) > _FINEST_SHARE:
                return float(tried[best] + step)
        near = max(0.5 * self.shares(even_shares(50)).std(), _FINEST_SHARE)
        wanted = self.shares(_WANTED_QUANTILES)
        return next((float(s) for s in wanted if np.abs(tried - s).min() > near), None)


def discounted(posteriors: list[ParameterPosterior]) -> list[ParameterPosterior]:
    """Each was found with the others fixed. Widen those that are correlated with another."""
    slopes = np.array([posterior.slopes() for posterior in posteriors])
    # Few blocks would overstate the correlations, so the matrix is regularised.
    overlap = slopes @ slopes.T + 0.05 * np.eye(len(slopes))
    widening = np.diag(np.linalg.inv(overlap)) * np.diag(overlap)
    return [replace(p, discount=float(w)) for p, w in zip(posteriors, widening, strict=True)]
