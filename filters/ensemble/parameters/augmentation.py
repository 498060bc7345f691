"""State augmentation: each member has its own parameters, and every analysis updates them.

This is rough, but it uses no later sighting, so the filtered tracks are forecast with it. Every
floe's local analysis updates a copy, and the copies are averaged.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from filters.problems.priors import CONTACT_PARAMETERS, Prior, even_shares, with_parameters
from floe_env.physics.state import Array, State

# Long after a collision, all that an analysis would add to a contact law is sampling noise.
_INFORMATIVE_ANALYSES = 12
_COLLISION_SHARE = 0.1
_DECOYS = 8


class Augmentation:
    """Each member's values, held as shares of their priors."""

    def __init__(self, priors: Sequence[Prior], start: State, rng: np.random.Generator) -> None:
        members, self._floes = start.position.shape[:2]
        self._priors, self._rng = priors, rng
        self._shares = [rng.permutation(even_shares(members)) for _ in priors]
        self._velocity, self._since_collision = start.velocity, np.inf

    def applied(self, members: State) -> State:
        self._velocity = members.velocity
        pairs = zip(self._priors, self._shares, strict=True)
        return with_parameters(members, {prior.name: prior.value(own) for prior, own in pairs})

    def watch(self, forecast: State) -> None:
        """Note whether some floe's velocity has changed by a fair share of the pack's speed."""
        change = np.mean((forecast.velocity - self._velocity) ** 2, axis=0).max()
        collided = change > _COLLISION_SHARE**2 * np.mean(forecast.velocity**2)
        self._since_collision = 0 if collided else self._since_collision + 1

    def columns(self) -> list[Array]:
        """(members, floes, 1 + decoys) each: the shares, then shuffled copies as controls."""
        found = []
        for shares in (self._shares[number] for number in self._informed()):
            decoys = self._rng.permuted(np.tile(shares[:, None], _DECOYS), axis=0)
            found.append(np.repeat(np.column_stack([shares, decoys])[:, None], self._floes, axis=1))
        return found

    def update(self, analysis: int, updated: list[Array]) -> None:
        """Spurious correlations shrink the spread at every analysis, and add as much to the error.

        The decoys measure that loss, and both parts are put back.
        """
        for number, columns in zip(self._informed(), updated, strict=True):
            averaged = columns.mean(axis=1)
            shares, variance = averaged[:, 0], averaged.var(axis=0)
            if variance[0] > 0:
                lost = max(self._shares[number].var() / variance[1:].mean(), 1.0)
                factor = min(lost, 1 / np.sqrt(12 * variance[0]))
                shares = shares.mean() + factor * (shares - shares.mean())
            # Reflecting at the bounds keeps the members distinct, where clipping would merge them.
            self._shares[number] = 1 - np.abs(shares % 2 - 1)

    def _informed(self) -> list[int]:
        recent = self._since_collision < _INFORMATIVE_ANALYSES
        names = (prior.name for prior in self._priors)
        return [n for n, name in enumerate(names) if recent or name not in CONTACT_PARAMETERS]
