"""The space in which floes move: how far apart they are, what they can touch, and who has left.

A floe's partner in a contact is another floe or a boundary. Boundaries are numbered on from the
floes: ``floes`` + 0..3 are the left, right, bottom and top walls, and ``floes`` + 4..7 are the
coast on those sides of the floe.
"""

from typing import NamedTuple

import numpy as np

from floe_env.physics.plane.coast import coast_contacts
from floe_env.runtime.arrays import Array
from floe_env.runtime.compiler.jit import as_index, borrowing

WALLS = 4
BOUNDARIES = 8


class Domain(NamedTuple):
    """A box from (``left``, ``bottom``), whose edges are periodic, walled, or else open.

    ``coast`` is as ``floe_env.physics.plane.coast`` describes it.
    """

    left: float
    bottom: float
    length: float
    width: float
    periodic: bool
    walled: bool
    coast: Array


@borrowing
def nearest_image(dx: float, dy: float, domain: Domain) -> tuple[float, float]:
    if domain.periodic:
        dx -= domain.length * np.rint(dx * (1 / domain.length))
        dy -= domain.width * np.rint(dy * (1 / domain.width))
    return dx, dy


@borrowing
def wrapped(x: float, y: float, domain: Domain) -> tuple[float, float]:
    if domain.periodic:
        x -= domain.length * np.floor((x - domain.left) * (1 / domain.length))
        y -= domain.width * np.floor((y - domain.bottom) * (1 / domain.width))
    return x, y


def into_box(points: Array, domain: Domain) -> Array:
    """``wrapped``, for (..., 2) points."""
    corner, extent = np.array(domain[:2]), np.array(domain[2:4])
    return corner + (points - corner) % extent if domain.periodic else points


@borrowing
def towards_wall(x: float, y: float, side: int, domain: Domain) -> tuple[float, float, float]:
    """The unit vector from a point to a wall, and the distance, which is negative past it."""
    if side == 0:
        return -1.0, 0.0, x - domain.left
    if side == 1:
        return 1.0, 0.0, domain.left + domain.length - x
    if side == 2:
        return 0.0, -1.0, y - domain.bottom
    return 0.0, 1.0, domain.bottom + domain.width - y


@borrowing
def separation(
    position: Array, radius: Array, domain: Domain, i: int, j: int
) -> tuple[float, float, float]:
    """The unit vector from floe ``i`` to floe or wall ``j``, and the gap between their edges."""
    if j >= len(radius):
        side = as_index(j) - len(radius)
        nx, ny, distance = towards_wall(position[i, 0], position[i, 1], side, domain)
        return nx, ny, distance - radius[i]
    dx, dy = nearest_image(position[j, 0] - position[i, 0], position[j, 1] - position[i, 1], domain)
    distance = np.sqrt(dx * dx + dy * dy)
    gap = distance - (radius[i] + radius[j])
    return (dx / distance, dy / distance, gap) if distance > 0 else (1.0, 0.0, gap)


@borrowing
def coast_separations(
    position: Array, domain: Domain, i: int, radius: float, margin: float, sides: Array
) -> float:
    """``coast_contacts`` of floe ``i``, whose radius is given less its rest overlap."""
    x, y = wrapped(position[i, 0], position[i, 1], domain)
    return coast_contacts(domain.coast, x, y, radius, margin, sides)


@borrowing
def retire(
    domain: Domain, position: Array, velocity: Array, spin: Array, angle: Array, dt: float
) -> None:
    """Call this before a move of ``dt``. A floe whose centre would cross an open edge becomes NaN.

    One whose motion is not finite has diverged, which must not pass for leaving: its position
    becomes infinite.
    """
    if domain.periodic or domain.walled:
        return
    for i in range(len(position)):
        x = position[i, 0] + velocity[i, 0] * dt - domain.left
        y = position[i, 1] + velocity[i, 1] * dt - domain.bottom
        if not (0 <= x <= domain.length and 0 <= y <= domain.width):
            left = np.isfinite(x + y) or np.isnan(position[i, 0] + position[i, 1])
            position[i, 0] = position[i, 1] = np.nan if left else np.inf
            velocity[i, 0] = velocity[i, 1] = spin[i] = angle[i] = np.nan if left else 0.0
