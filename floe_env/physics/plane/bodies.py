"""The floes and their motion, as the kernels of both solvers see them."""

from typing import NamedTuple

import numpy as np

from floe_env.ocean.forcing import Surfaces
from floe_env.physics.plane.domain import Domain, retire
from floe_env.runtime.arrays import Array, Indices
from floe_env.runtime.compiler.jit import borrowing, inlined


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

    def renumbered(self, order: Indices) -> "World":
        """The same world, in which floe ``order[i]`` is called ``i``."""

        def taken(values: Array) -> Array:
            return values.take(order, axis=0) if len(values) else values

        bodies = Bodies._make([*map(taken, self.bodies[:-1]), self.bodies.vertices])
        return self._replace(bodies=bodies, surfaces=Surfaces._make(map(taken, self.surfaces)))


def bodies_of(radii: Array, masses: Array) -> Bodies:
    mobility = 1 / masses
    turning = 2 * mobility / radii**2
    return Bodies(radii, radii, mobility, turning, np.empty((0, 2), np.intp), np.empty((0, 2)))


def surfaces_of(radii: Array, masses: Array) -> Surfaces:
    return Surfaces(radii, np.pi * radii**2 * (1 / masses), np.empty((0, 0, 2)))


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
