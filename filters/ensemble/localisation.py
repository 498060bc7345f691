"""Which observations reach which part of the state, and how strongly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from floe_env.errors import FloeError
from floe_env.physics.state import Array
from floe_env.runtime.arrays import Indices
from floe_env.runtime.limits import check_number, check_size


def gaspari_cohn(distance: ArrayLike, half_width: float) -> Array:
    """A bell from 1 at no distance to 0 at twice ``half_width``.

    Gaspari and Cohn (1999), equation 4.10.
    """
    z = np.abs(np.asarray(distance, dtype=np.float64)) / check_number("half_width", half_width)
    near, far = np.minimum(z, 1.0), np.clip(z, 1.0, 2.0)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    # The outer piece in factored form, which rounding cannot take below zero.
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return np.where(z <= 1, inner, outer)


@dataclass(frozen=True, eq=False)
class Taper:
    """The observations in reach of each site, a site being variables that share a place.

    Attributes:
        index: (sites, k) which observations.
        weight: (sites, k) from 0 to 1. A site with fewer than k in reach is padded with zeros.
    """

    index: Indices
    weight: Array

    @classmethod
    def by_distance(
        cls,
        sites: ArrayLike,
        observations: ArrayLike,
        half_width: float,
        *,
        period: ArrayLike | None = None,
    ) -> Taper:
        """Gaspari-Cohn weights between two sets of places, each (count,) or (count, axes).

        ``period`` is the size of a periodic domain along each axis. A tree finds the neighbours,
        so the cost is about linear in the number of places.
        """
        from scipy.spatial import cKDTree

        reach = 2 * check_number("half_width", half_width)
        here, there = _places(sites, period), _places(observations, period)
        if here.shape[1] != there.shape[1]:
            raise FloeError("Give sites and observations the same number of coordinates.")
        tree = cKDTree(there, boxsize=period)
        most = int(tree.query_ball_point(here, reach, return_length=True).max(initial=1))
        check_size("The taper", 64 * len(here) * most, "Use a smaller half-width, or none.")
        distance, index = tree.query(here, np.arange(1, most + 1), distance_upper_bound=reach)
        used = max(1, int(np.isfinite(distance).any(axis=0).sum()))
        distance, index = distance[:, :used], index[:, :used]
        return cls(np.where(np.isfinite(distance), index, 0), gaspari_cohn(distance, half_width))


def _places(places: ArrayLike, period: ArrayLike | None) -> Array:
    points = np.asarray(places, dtype=np.float64)
    if points.ndim not in (1, 2) or not np.isfinite(points).all():
        raise FloeError("Places must be finite, with shape (count,) or (count, axes).")
    points = points[:, None] if points.ndim == 1 else points
    if period is None:
        return points
    # A tiny negative number wraps to the period itself, hence the second pass.
    size = np.asarray(period, dtype=np.float64)
    return points % size % size
