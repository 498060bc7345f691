"""Skill scores. Tracks are (runs, times, floes), with a last axis of 2 in 2D.

Each score gives one value per run. A run that diverged scores NaN or infinity, and so does any
mean that includes it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from floe_env.runtime.arrays import Array


def _with_axis(tracks: Array) -> Array:
    return tracks if tracks.ndim == 4 else tracks[..., None]


def error_over_time(predicted: Array, true: Array) -> Array:
    """(runs, times) root mean square, over floes, of the distance from the truth."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.sqrt((_with_axis(predicted - true) ** 2).sum(axis=3).mean(axis=2))


def rmse(predicted: Array, true: Array) -> Array:
    """(runs,) the simulation RMSE: ``error_over_time`` averaged over time."""
    return error_over_time(predicted, true).mean(axis=1)


def pcc_per_floe(predicted: Array, true: Array) -> Array:
    """(runs, floes) Pearson correlation over time. Where either track never moves, it is 0."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        a, b = (_with_axis(x - x.mean(axis=1, keepdims=True)) for x in (predicted, true))
        norm = np.sqrt((a * a).sum(axis=(1, 3)) * (b * b).sum(axis=(1, 3)))
        return np.where(norm == 0, 0.0, (a * b).sum(axis=(1, 3)) / norm)


def pcc(predicted: Array, true: Array) -> Array:
    """(runs,) ``pcc_per_floe`` averaged over floes."""
    return pcc_per_floe(predicted, true).mean(axis=1)


def energy_drift(energy: Array) -> Array:
    """(runs,) the relative change from the first to the last of (runs, times) energies."""
    with np.errstate(invalid="ignore", divide="ignore"):
        change = energy[:, -1] - energy[:, 0]
        return np.where(change == 0, 0.0, change / energy[:, 0])


@dataclass(frozen=True)
class Estimate:
    """A mean over runs with its 95% Student-t interval, which one run leaves as NaN."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, per_run: ArrayLike) -> Estimate:
        from scipy.special import stdtrit

        values = np.asarray(per_run, dtype=np.float64).ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            mean, half = float(values.mean()), np.nan
            if len(values) > 1:
                error = values.std(ddof=1) / np.sqrt(len(values))
                half = float(stdtrit(len(values) - 1, 0.975) * error)
        return cls(mean, mean - half, mean + half)

    def __str__(self) -> str:
        if not np.isfinite(self.mean):
            return "diverged"
        half = float(f"{self.high - self.mean:.2g}")
        if not np.isfinite(half):
            return f"{self.mean:.4g}"
        if not 1e-5 <= half < 1e6:
            return f"{self.mean:.4g} ± {half:g}"
        # Both end at the interval's second digit.
        places = 1 - math.floor(math.log10(half))
        return " ± ".join(f"{round(x, places):z,.{max(places, 0)}f}" for x in (self.mean, half))
