"""Random flows with the model's pattern in space, for the members of an ensemble."""

import numpy as np

from filters.drift.flow.covariance import Covariance
from filters.drift.flow.scales import DAY
from filters.drift.vectors import Vectors

_WAVES = 24


def flow_errors(
    model: Covariance, place: Vectors, members: int, rng: np.random.Generator
) -> Vectors:
    """(members, places) with no mean, and a variance of about 1 along each axis.

    Each part counts by how far it moves a floe in a day. The shared ones are sums of waves, whose
    numbers come from the spectrum of 1/(1 + r²/length²): a normal with an exponential variance.
    """
    size, length, memory, frequency = model.parts.T
    weight = size**2 * np.minimum(2 * memory / (1 + (frequency * memory) ** 2), DAY)
    shared = weight * (length > 0)
    lengths = rng.choice(length, _WAVES, p=shared / shared.sum())
    waves = _normal(rng, _WAVES) * np.sqrt(2 * rng.exponential(size=_WAVES)) / lengths
    pattern = np.exp(1j * (waves[:, None].conj() * place).real) / np.sqrt(_WAVES)
    share = shared.sum() / weight.sum()
    errors = np.sqrt(share) * _normal(rng, members, _WAVES) @ pattern
    errors += np.sqrt(1 - share) * _normal(rng, members, len(place))
    return errors - errors.mean(axis=0)


def _normal(rng: np.random.Generator, *shape: int) -> Vectors:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]
