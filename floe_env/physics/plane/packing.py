"""Floe sizes from a power law, and arrangements without overlaps."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from floe_env.physics.plane.domain import WALLS, Domain, coast_separations, separation
from floe_env.physics.plane.neighbours import mean_of, near_pairs, strayed
from floe_env.physics.state import Array
from floe_env.runtime.compiler.jit import as_index, kernel

_ATTEMPTS = 20
_SWEEPS = 4000
_REDRAWS = 1000
# Pushing a little further than contact lets the last overlaps vanish in finitely many sweeps.
_CLEARANCE = 0.02
_OVERSHOOT = 1.7


def power_law_radii(count: int, smallest: float, largest: float, exponent: float) -> Array:
    """Evenly spaced quantiles, largest first, of a size distribution with N(>r) ∝ r^−exponent.

    The ends of the range are included, and no seed is needed: sizes belong to the scenario.
    """
    share = np.linspace(0.0, 1.0, count)
    ratio = largest / smallest
    if exponent == 0:
        return largest / ratio**share
    floor = ratio**-exponent
    with np.errstate(divide="ignore"):
        radii = smallest * (floor + share * (1 - floor)) ** (-1 / exponent)
    return np.clip(radii, smallest, largest)


def random_positions(
    radius: Array,
    domain: Domain,
    on_land: Callable[[Array], NDArray[np.bool_]] | None,
    rng: np.random.Generator,
) -> Array | None:
    """Scatter the floes evenly over the sea and push them apart. ``None`` if they jam first."""
    domain = domain._replace(walled=not domain.periodic)
    corner, extent = np.array(domain[:2]), np.array(domain[2:4])
    inset = 0.0 if domain.periodic else radius[:, None]

    def scatter() -> Array:
        return corner + inset + rng.random((len(radius), 2)) * (extent - 2 * inset)

    # A small pack can jam by bad luck. A large one that jams once always will, except in a cove.
    for _ in range(_ATTEMPTS if len(radius) < 200 or on_land else 1):
        position = scatter()
        for _ in range(_REDRAWS):
            if on_land is None or not (stranded := on_land(position)).any():
                break
            position[stranded] = scatter()[stranded]
        if push_apart(position, radius, domain, _SWEEPS):
            return corner + (position - corner) % extent if domain.periodic else position
    return None


@kernel
def push_apart(position: Array, radius: Array, domain: Domain, sweeps: int) -> bool:
    """Move overlapping floes apart in place, the smaller one further. True if none is left."""
    margin, sides = mean_of(radius), np.empty((WALLS, 3))
    pairs, anchor = near_pairs(position, radius, domain, margin), position.copy()
    for _ in range(sweeps):
        clear = True
        for k in range(len(pairs)):
            i, j = pairs[k, 0], pairs[k, 1]
            side = as_index(j) - len(radius) - WALLS
            if side < 0:
                nx, ny, gap = separation(position, radius, domain, i, j)
            else:
                if side == 0:
                    coast_separations(position, domain, i, radius[i], 0.0, sides)
                nx, ny, gap = sides[side, 0], sides[side, 1], sides[side, 2]
            if gap >= 0:
                continue
            clear = False
            if j >= len(radius):
                push = gap - _CLEARANCE * radius[i]
                position[i, 0] += push * nx
                position[i, 1] += push * ny
                continue
            push = _OVERSHOOT * gap - _CLEARANCE * min(radius[i], radius[j])
            share = radius[j] ** 2 / (radius[i] ** 2 + radius[j] ** 2)
            position[i, 0] += share * push * nx
            position[i, 1] += share * push * ny
            position[j, 0] -= (1 - share) * push * nx
            position[j, 1] -= (1 - share) * push * ny
        if strayed(position, anchor, margin):
            pairs, anchor = near_pairs(position, radius, domain, margin), position.copy()
        elif clear:
            return True
    return False
