"""Skill scores, gathered a frame at a time so that no trajectory is kept."""

from __future__ import annotations

import numpy as np

from floe_env.physics.state import Array


class Tally:
    """Running sums for a batch of runs. Positions are (runs, floes), with a last axis of 2 in 2D.

    NaN in the truth is a missing value and is left out. NaN in the forecast spoils the run's score.
    """

    def __init__(self, start: Array) -> None:
        # Sums are taken about the start, so that a small motion far from 0 keeps its digits.
        self._origin = np.atleast_3d(start).copy()
        runs, floes, _ = self._origin.shape
        self._error, self._frames = np.zeros((2, runs))
        self._seen = np.zeros((runs, floes, 1))
        self._sums = np.zeros((5, *self._origin.shape))

    def add(self, predicted: Array, true: Array) -> None:
        a, b = np.atleast_3d(predicted) - self._origin, np.atleast_3d(true) - self._origin
        known = ~np.isnan(b).any(axis=2, keepdims=True)
        if not known.all():
            a, b = np.where(known, a, 0.0), np.where(known, b, 0.0)
        floes = known.sum(axis=(1, 2))
        with np.errstate(over="ignore", invalid="ignore"):
            self._error += np.sqrt(((a - b) ** 2).sum(axis=(1, 2)) / np.maximum(floes, 1))
            for total, term in zip(self._sums, (a, b, a * a, b * b, a * b), strict=True):
                total += term
        self._frames += floes > 0
        self._seen += known

    def rmse(self) -> Array:
        """(runs,) the simulation RMSE so far."""
        return self._error / self._frames

    def pcc_per_floe(self) -> Array:
        """(runs, floes) the correlation so far. Where either track never moves, it is 0."""
        a, b, aa, bb, ab = self._sums
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            first, second, both = (
                (product - x * y / self._seen).sum(axis=2)
                for product, x, y in ((aa, a, a), (bb, b, b), (ab, a, b))
            )
            norm = np.sqrt(first * second)
            return np.where(norm == 0, 0.0, np.clip(both / norm, -1.0, 1.0))
