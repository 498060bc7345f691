"""The floes and their motion, as the kernels of both solvers see them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from floe_env.ocean.drag import DISK_POINTS, outline_points
from floe_env.ocean.forcing import Surfaces
from floe_env.physics.plane.domain import Domain, retire
from floe_env.runtime.arrays import Array, Complex, Indices
from floe_env.runtime.compiler.jit import borrowing, inlined

if TYPE_CHECKING:
    from floe_env.physics.plane.outlines import Outlines


class Bodies(NamedTuple):
    """What never changes of each floe.

    Attributes:
        bound: The radius of the circle about its centre that holds it.
        size: Twice its area over its perimeter, by which steps and overlaps are judged. Both of
            these are the radius of a disk.
        mobility, turning: One over its mass, and over its moment of inertia.
        rings: (floes, 2) where its outline starts and stops in ``vertices``. A disk has no
            vertices, and where all floes are disks there are no rows.
        vertices: (total, 2) anticlockwise about each centre, at angle 0.
    """

    bound: Array
    size: Array
    mobility: Array
    turning: Array
    rings: Indices
    vertices: Array


class World(NamedTuple):
    """What stepping needs to know of a scenario."""

    domain: Domain
    bodies: Bodies
    surfaces: Surfaces
    dt: float
    forced: bool

    def renumbered(self, order: Indices) -> World:
        """The same world, in which floe ``order[i]`` is called ``i``."""

        def taken(values: Any) -> Any:
            return values.take(order, axis=0) if len(values) else values

        bodies = Bodies._make([*map(taken, self.bodies[:-1]), self.bodies.vertices])
        return self._replace(bodies=bodies, surfaces=Surfaces._make(map(taken, self.surfaces)))


def bodies_of(radii: Array, masses: Array, polygons: Outlines | None = None) -> Bodies:
    """``radii`` are those of disks of the floes' areas."""
    mobility = 1 / masses
    turning = 2 * mobility / _turning_radii(radii, polygons) ** 2
    if polygons is None:
        return Bodies(radii, radii, mobility, turning, np.empty((0, 2), np.intp), np.empty((0, 2)))
    rings = np.column_stack([polygons.offsets[:-1], polygons.offsets[1:]]).astype(np.intp)
    floe, start, end = _edges_of(polygons)
    perimeter, shaped = np.bincount(floe, np.abs(end - start), len(radii)), polygons.areas > 0
    size = np.divide(2 * polygons.areas, perimeter, out=radii.copy(), where=shaped)
    bound = np.where(shaped, polygons.bounding_radii, radii)
    return Bodies(bound, size, mobility, turning, rings, polygons.vertices.copy())


def surfaces_of(radii: Array, masses: Array, polygons: Outlines | None = None) -> Surfaces:
    radius, exposure = _turning_radii(radii, polygons), np.pi * radii**2 * (1 / masses)
    if polygons is None:
        return Surfaces(radius, exposure, np.empty((0, 0, 2)))
    points, shaped = np.tile(DISK_POINTS, (len(radii), 1, 1)), polygons.areas > 0
    points[shaped] = outline_points(*_edges_of(polygons)) / radius[shaped, None, None]
    return Surfaces(radius, exposure, points)


def inscribed_radii(radii: Array, polygons: Outlines) -> Array:
    """Of the largest disk about each floe's centre that it holds, or zero if that is off it."""
    floe, start, end = _edges_of(polygons)
    nearest = start + (end - start) * np.clip((start / (start - end)).real, 0, 1)
    inner = radii.copy()
    np.minimum.at(inner, floe, np.abs(nearest))
    winding = np.bincount(floe, np.angle(end * start.conj()), len(radii))
    return np.where((winding > np.pi) | (polygons.areas == 0), inner, 0.0)


def mean_square_levers(polygons: Outlines) -> Array:
    """How far a push at the end of an edge passes from the centre: the mean square over a rim."""
    floe, start, end = _edges_of(polygons)
    length, count = np.abs(end - start), len(polygons)
    squares = sum((each * (end - start).conj()).real ** 2 for each in (start, end)) / (2 * length)
    return np.bincount(floe, squares, count) / np.maximum(np.bincount(floe, length, count), 1e-300)


def _turning_radii(radii: Array, polygons: Outlines | None) -> Array:
    """Of disks with the floes' masses and moments of inertia."""
    if polygons is None:
        return radii
    return np.where(polygons.areas > 0, np.sqrt(2 * polygons.gyration), radii)


def _edges_of(polygons: Outlines) -> tuple[Indices, Complex, Complex]:
    """The floe, the start and the end of every edge."""
    counts, start = np.diff(polygons.offsets), polygons.vertices.view(np.complex128)[:, 0]
    following = np.arange(1, len(start) + 1)
    following[polygons.offsets[1:][counts > 0] - 1] = polygons.offsets[:-1][counts > 0]
    return np.repeat(np.arange(len(counts)), counts), start, start[following]


class Batch(NamedTuple):
    """Copies of a state's arrays. Kernels change the first five in place.

    Attributes:
        material: (runs, 2) each run's restitution and friction. A law may put its own there.
        drag: (runs, 2) density times drag coefficient, of the water and of the air.
        current: (runs, floes, 2) added to the scenario's current, or (runs, 0, 2).
        rest: (runs, rows, 2) as ``floe_env.physics.plane.contacts.rest_tables`` makes them.
    """

    position: Array
    velocity: Array
    spin: Array
    angle: Array
    time: Array
    material: Array
    drag: Array
    current: Array
    rest: Array


class Pack(NamedTuple):
    """One run of a ``Batch``."""

    position: Array
    velocity: Array
    spin: Array
    angle: Array
    material: tuple[float, float]
    drag: tuple[float, float]
    current: Array
    rest: Array


@inlined
def pack_of(batch: Batch, run: int) -> Pack:
    return Pack(
        batch.position[run],
        batch.velocity[run],
        batch.spin[run],
        batch.angle[run],
        (batch.material[run, 0], batch.material[run, 1]),
        (batch.drag[run, 0], batch.drag[run, 1]),
        batch.current[run],
        batch.rest[run],
    )


@borrowing
def move(domain: Domain, pack: Pack, floes: tuple[int, int], dt: float) -> None:
    """Move the floes in this range with their velocities and spins."""
    own = slice(floes[0], floes[1])
    position, velocity = pack.position[own], pack.velocity[own]
    spin, angle = pack.spin[own], pack.angle[own]
    retire(domain, position, velocity, spin, angle, dt)
    for k in range(position.size):
        position.flat[k] += velocity.flat[k] * dt
    for i in range(len(angle)):
        angle[i] += spin[i] * dt
