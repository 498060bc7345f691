"""The Gaussian process given some hundreds of legs at once, for many targets together.

``kriging`` picks legs for one target, so two targets side by side may get different legs. A field
must be smooth, and a polygon's corners have errors in common, so theirs share one set.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from filters.drift.covariance import (
    ERROR,
    FLOE,
    IMAGE,
    PLACE,
    SIGHTING,
    TIME,
    WALK,
    Covariance,
    covariances,
    prepare,
    table_of_legs,
)
from filters.drift.evidence import Evidence, error_variance
from filters.drift.kriging import WindFactor, stretched
from floe_env.runtime.arrays import Array, Complex, Indices
from floe_env.runtime.compiler.jit import kernel

_JITTERS = (1e-10, 1e-7, 1e-4)


class Ends(NamedTuple):
    """The ends of legs.

    Attributes:
        sighting: Which sighting each is, or NaN for a time that is asked about.
        error: The variance of a sighting's error.
        driven: How far known currents, contacts and the wind have moved the floe so far.
    """

    floe: Indices
    time: Array
    place: Complex
    sighting: Array
    error: Array
    walk: Array
    driven: Complex

    @classmethod
    def of(cls, evidence: Evidence, model: Covariance, wind: WindFactor, rows: Indices) -> Ends:
        error = error_variance(evidence, rows, model.error)
        driven = evidence.advection[rows] + wind.factor * evidence.wind_run[rows]
        known = evidence.floe[rows], evidence.time[rows], evidence.position[rows]
        return cls(*known, rows.astype(float), error, evidence.walk[rows], driven)

    def select(self, rows: Indices) -> Ends:
        return Ends._make(each[rows] for each in self)

    def joined(self, other: Ends) -> Ends:
        return Ends._make(np.concatenate(pair) for pair in zip(self, other, strict=True))


def table_between(model: Covariance, start: Ends, end: Ends) -> Array:
    """A table of legs, whose first should be near the time that is asked about."""
    legs = table_of_legs(model, len(start.time))
    for offset, each in enumerate((start, end)):
        legs[TIME + offset], legs[SIGHTING + offset] = each.time, each.sighting
        legs[IMAGE + offset] = np.where(np.isnan(each.sighting), np.nan, each.time)
        legs[ERROR + offset], legs[WALK + offset] = each.error, each.walk
    middle = stretched(model, (start.place + end.place) / 2)
    legs[PLACE], legs[PLACE + 1], legs[FLOE] = middle.real, middle.imag, start.floe
    return legs


@kernel
def covariance_matrix(model: Covariance, legs: Array, rows: int) -> Array:
    """The covariances of the first ``rows`` legs with all of them."""
    count = legs.shape[1]
    matrix = np.empty((rows, count))
    prepare(model, legs, count, np.empty(count))
    for leg in range(rows):
        covariances(model, legs, count, leg, matrix[leg])
    return matrix


class Posterior:
    """A Gaussian process that has seen ``values`` with the covariance matrix K = LLᵀ.

    Attributes:
        weights: K⁻¹y, so that a target's mean is kᵀ·weights.
        squares: Each value's squared leave-one-out error over its variance, which should be 1 on
            average. See Rasmussen and Williams (2006), section 5.4.2.
    """

    def __init__(self, model: Covariance, matrix: Array, values: Complex) -> None:
        from scipy.linalg import lapack

        # Legs between the same sightings may depend on each other, down to rounding.
        for jitter in _JITTERS:
            factor, failed = lapack.dpotrf(matrix + np.diag(jitter * matrix.diagonal()), lower=True)
            if not failed:
                break
        self._model, self._inverse = model, lapack.dtrtri(factor, lower=True)[0]
        whitened = self._inverse @ np.column_stack([values.real, values.imag])
        self.weights = (self._inverse.T @ whitened) @ np.array([1, 1j])
        self.squares = np.abs(self.weights) ** 2 / np.sum(self._inverse**2, axis=0) / 2

    def whitened(self, cross: Array) -> Array:
        """L⁻¹k for each row k of ``cross``. Their products are the covariance that is explained."""
        from scipy.linalg import blas

        return blas.dtrmm(1.0, self._inverse, cross.T, lower=True).T

    def variance_scale(self, nearness: Array) -> Array:
        """Local variance scaling: the mean of ``squares``, weighted by each row of ``nearness``."""
        model = self._model
        squares = model.prior_weight + nearness @ self.squares
        return model.widening * squares / (model.prior_weight + nearness.sum(axis=-1))
