"""Vectors in the plane as complex numbers x + iy, so that turning one is a product."""

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.state import Array

Vectors = NDArray[np.complex128]


def as_vectors(pairs: Array) -> Vectors:
    return pairs[..., 0] + 1j * pairs[..., 1]


def as_pairs(vectors: Vectors) -> Array:
    return np.stack([vectors.real, np.where(np.isnan(vectors), np.nan, vectors.imag)], axis=-1)
