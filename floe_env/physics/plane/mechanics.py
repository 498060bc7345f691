"""The mechanics of a 2D scenario: what touches what, the energy, and the stable step."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError, warn
from floe_env.physics.normal_force import damping_ratio
from floe_env.physics.plane.bodies import Bodies, bodies_of, inscribed_radii, mean_square_levers
from floe_env.physics.plane.collide import contacts_in
from floe_env.physics.plane.contacts import (
    NO_REST,
    Records,
    in_the_plane,
    rest_overlaps,
    rest_tables,
)
from floe_env.physics.plane.domain import BOUNDARIES, WALLS
from floe_env.physics.plane.neighbours import coast_overlaps
from floe_env.physics.plane.settings import PlaneSettings
from floe_env.physics.state import State
from floe_env.runtime.arrays import Array, Indices


class Neighbours(NamedTuple):
    """Pairs that are close, in ascending order. Outlines have an entry for each point.

    Attributes:
        first: The lower index of the pair.
        second: The other floe, or ``n_floes`` + 0..3 for the left, right, bottom or top wall,
            or ``n_floes`` + 4..7 for the coast on those sides of the floe.
        normal: (pairs, 2) the unit vector from first to second, across a periodic edge if nearer.
        gap: The distance between their edges, which is negative in a contact.
    """

    first: Indices
    second: Indices
    normal: Array
    gap: Array


class Touching(NamedTuple):
    """Every contact in some frames, in ascending order. Pairs are as in ``Neighbours``.

    Attributes:
        frame: The index over the flattened leading axes.
        overlap: How far it goes beyond ``rest``, the pair's rest overlap.
    """

    frame: Indices
    first: Indices
    second: Indices
    overlap: Array
    normal: Array
    rest: Array


class PlaneMechanics(PlaneSettings):
    """Where a method takes an ``angle`` and is given none, a shaped floe counts as the largest
    disk about its centre that it holds.
    """

    @property
    def bodies(self) -> Bodies:
        return bodies_of(self.radii, self.masses, self.polygons)

    def present(self, position: Array) -> NDArray[np.bool_]:
        if self.edges != "open":
            return super().present(position)
        return ~(np.isnan(position[..., 0]) | np.isnan(position[..., 1]))

    def nearest_image(self, displacement: Array) -> Array:
        """(..., 2) displacements, taken across the periodic edges where that is shorter."""
        if not self.periodic:
            return displacement
        return displacement - np.rint(displacement / self.extent) * self.extent

    def neighbours(
        self, position: Array, margin: float = 0.0, angle: Array | None = None
    ) -> Neighbours:
        """The pairs in one run's (floes, 2) positions whose gap is under ``margin``."""
        if np.shape(position) != self.floe_shape:
            raise FloeError(f"position has shape {np.shape(position)}. Give {self.floe_shape}.")
        _, found = self._contacts(np.asarray(position), None, angle, float(margin))
        return Neighbours(*_ends(found), _normals(found), found["gap"].copy())

    def contact_points(self, position: Array, angle: Array | None = None) -> Array:
        """(contacts, 2) where the floes of one run overlap each other or a boundary."""
        _, found = self._contacts(position, None, angle)
        return position[found["first"]] + in_the_plane(found, "first_along", "first_across")

    def at_rest(self, state: State) -> State:
        """``state``, one run or a batch, with its present overlaps as its ``rest``.

        Observed floes may overlap each other or a coarse coast, and even have their centres on
        land. They then push back only when pressed further.
        """
        position, coast = np.asarray(state.position, dtype=np.float64), self.n_floes + WALLS
        frames = position.reshape(-1, *self.floe_shape)
        frame, first, second, overlap = self.overlaps(position)
        if (ashore := second >= coast).any():
            floes = frames[frame[ashore], first[ashore]], self._inner_radii()[first[ashore]]
            overlap[ashore] = coast_overlaps(*floes, self.domain)
        rows = np.column_stack([frame, first, second, overlap])
        if self.polygons is not None:
            *ends, overlap = self.overlaps(position, angle=self._angle(state))
            # A hair more, so that rounding leaves no force.
            rows = np.vstack([rows, np.column_stack([*ends, overlap * (1 + 1e-9)])])
        rows[:, 2] = np.minimum(rows[:, 2], coast)
        rows = rows[np.lexsort((-rows[:, 3], *rows.T[2::-1]))]
        rows = rows[np.diff(rows[:, :3], axis=0, prepend=-1).any(axis=1)]
        frame = rows[:, 0].astype(np.intp)
        place = np.arange(len(frame)) - np.searchsorted(frame, frame)
        rest = np.zeros((len(frames), place.max(initial=-1) + 1, 3))
        rest[frame, place] = rows[:, 1:]
        return replace(state, rest=rest.reshape(*position.shape[:-2], *rest.shape[1:]))

    def stable_dt(self, restitution: float | None = None) -> float:
        """The stability limit of the fastest-vibrating floe in a close-packed lattice of its like.

        There the fastest mode has ω² = 6k/m for pushing and 24·k_t/m for turning, and
        semi-implicit Euler needs ω·dt < 2(√(1 + ζ²) − ζ). Hertz contacts count at their
        stiffest, in the fastest head-on collision that ``speed`` allows. Flat faces add a mode of
        rocking, which grows with m·b²/I for pushes that pass the centre at b. Its factor is that of
        a lattice for squares, and 1 for floes as round as a hexagon.
        """
        masses, stiffness = self.masses, self.youngs_modulus * self.thicknesses
        if self.contact == "hertz":
            stiffness = 1.5 * stiffness * np.sqrt(self.deepest_overlaps() / self.radii)
        if self.polygons is not None:
            rocking = masses * mean_square_levers(self.polygons) / self.inertias
            stiffness = stiffness * np.maximum(3.3 * rocking - 1.6, 1.0)
        ratio = float(damping_ratio(self.restitution if restitution is None else restitution))
        frequency = math.sqrt(np.max(stiffness / masses))
        # The factor by which ``damped_force`` makes up for the lag of the solver's velocity.
        ratio *= 1 + min(math.sqrt(2) * frequency * self.dt, 1) / 3
        # A pair's ζ is √3 times larger in the lattice's fastest mode.
        pushing = math.sqrt(6) * (math.hypot(1, math.sqrt(3) * ratio) + math.sqrt(3) * ratio)
        turning = math.sqrt(24 * self.shear_ratio) if self.friction else 0.0
        fastest = max(pushing, turning) * frequency
        return 2 / fastest if fastest > 0 else math.inf

    def warn_if_too_soft(self) -> None:
        """Warn where a head-on collision at the top ``speed`` carries a floe into another."""
        depth = np.max(self.deepest_overlaps() / self.radii)
        if depth > 1:
            safe = self.speed[1] / (2 * depth) ** (1.25 if self.contact == "hertz" else 1)
            warn(
                f"At speed {self.speed[1]:g} these floes can pass into each other. Use speeds "
                f"under {safe:.2g}, or a larger youngs_modulus."
            )

    def deepest_overlaps(self) -> Array:
        """Each floe's overlap when it meets a far heavier one head-on, both at the top speed."""
        load = self.masses * (2 * self.speed[1]) ** 2 / (self.youngs_modulus * self.thicknesses)
        if self.contact == "hertz":
            return (1.25 * load * np.sqrt(self.radii)) ** 0.4
        return np.sqrt(load)

    def kinetic_energy(self, state: State) -> Array:
        energy = self.masses * (state.velocity**2).sum(axis=-1)
        if state.spin is not None:
            energy = energy + self.inertias * state.spin**2
        if self.edges == "open":
            energy = np.where(self.present(state.position), energy, 0.0)
        return 0.5 * energy.sum(axis=-1)

    def energy(self, state: State) -> Array:
        frame, found = self._contacts(state.position, state.rest, self._angle(state))
        (i, j), overlap = _ends(found), -found["gap"]
        j = np.where(j < self.n_floes, j, i)
        thicknesses, power = self.thicknesses, 2.0
        stiffness = self.youngs_modulus * np.minimum(thicknesses[i], thicknesses[j])
        if self.contact == "hertz":
            radii, power = self.radii, 2.5
            stiffness *= np.sqrt((1 / radii[i] + 1 / radii[j]) / 2)
        leading, stiffness = state.position.shape[:-2], stiffness * found["share"]
        stored = np.bincount(frame, stiffness * overlap**power / power, math.prod(leading))
        return self.kinetic_energy(state) + stored.reshape(leading)

    def violations(
        self, position: Array, rest: Array | None = None, angle: Array | None = None
    ) -> NDArray[np.int64]:
        wrong = np.zeros((math.prod(position.shape[:-2]), self.n_floes + BOUNDARIES), dtype=bool)
        frame, first, second = self._too_deep(position, rest, angle)
        wrong[frame, first] = wrong[frame, second] = True
        misplaced = wrong[:, : self.n_floes].reshape(position.shape[:-1])
        lost = ~np.isfinite(position[..., 0] + position[..., 1]) & self.present(position)
        return (misplaced | lost).sum(axis=-1)

    def overlaps(
        self, position: Array, rest: Array | None = None, angle: Array | None = None
    ) -> tuple[Indices, Indices, Indices, Array]:
        """The frame (over the flattened leading axes), pair and overlap of every contact."""
        frame, found = self._contacts(position, rest, angle)
        return frame, *_ends(found), -found["gap"]

    def touching(
        self, position: Array, rest: Array | None = None, angle: Array | None = None
    ) -> Touching:
        """The contacts in (..., floes, 2) positions. A run's ``rest`` holds for all its times."""
        frame, found = self._contacts(position, rest, angle)
        first, second = _ends(found)
        resting = np.zeros(len(frame))
        if rest is not None and len(frame):
            tables = self._rest_tables(position, rest)
            run = frame * len(tables) // math.prod(position.shape[:-2])
            resting = rest_overlaps(tables, run, first, second, self.n_floes)
        return Touching(frame, first, second, -found["gap"], _normals(found), resting)

    def smaller_radii(self, first: Indices, second: Indices) -> Array:
        """Of each pair. Against a boundary it is the floe's own."""
        return _smaller(self.radii, first, second)

    def _contacts(
        self, position: Array, rest: Array | None, angle: Array | None, margin: float = 0.0
    ) -> tuple[Indices, Records]:
        if position.shape[-2:] != self.floe_shape:
            raise FloeError(f"position has shape {position.shape}. End it with {self.floe_shape}.")
        frames = np.array(position, dtype=np.float64, order="C").reshape(-1, *self.floe_shape)
        angles: Array
        if self.polygons is None or angle is None:
            bodies, angles = bodies_of(self.radii, self.masses), np.empty((len(frames), 0))
            if self.polygons is not None:
                bodies = bodies._replace(bound=self._inner_radii())
        elif np.shape(angle) != position.shape[:-1]:
            raise FloeError(f"angle has shape {np.shape(angle)}. Give {position.shape[:-1]}.")
        else:
            bodies = self.bodies
            angles = np.array(angle, dtype=np.float64, order="C").reshape(frames.shape[:2])
        return contacts_in(
            self.domain, bodies, frames, angles, self._rest_tables(position, rest), margin
        )

    def _rest_tables(self, position: Array, rest: Array | None) -> Array:
        if rest is None:
            return NO_REST[None]
        lead = np.shape(rest)[:-2]
        if np.ndim(rest) < 2 or position.shape[:-2][: len(lead)] != lead:
            raise FloeError(
                f"rest has shape {np.shape(rest)}, but needs (rows, 3) for each run of "
                f"position, which has shape {position.shape}."
            )
        runs = math.prod(lead)
        return rest_tables(np.reshape(rest, (runs, *np.shape(rest)[-2:])), runs, self.n_floes)

    def _inner_radii(self) -> Array:
        return self.radii if self.polygons is None else inscribed_radii(self.radii, self.polygons)

    def _angle(self, state: State) -> Array:
        return np.zeros(np.shape(state.position)[:-1]) if state.angle is None else state.angle

    def _too_deep(
        self, position: Array, rest: Array | None, angle: Array | None = None
    ) -> tuple[Indices, ...]:
        """The contacts in which a floe's centre is inside the other floe or past the boundary.

        Outlines also count once they overlap by more than the smaller radius.
        """
        *ends, overlap = self.overlaps(position, rest)
        found = np.array(ends)[:, overlap > _smaller(self._inner_radii(), *ends[1:])]
        if self.polygons is not None and angle is not None:
            *ends, overlap = self.overlaps(position, rest, angle)
            found = np.hstack([found, np.array(ends)[:, overlap > self.smaller_radii(*ends[1:])]])
        return tuple(found)


def _ends(contacts: Records) -> tuple[Indices, Indices]:
    return contacts["first"].astype(np.intp), contacts["second"].astype(np.intp)


def _normals(contacts: Records) -> Array:
    return np.column_stack([contacts["nx"], contacts["ny"]])


def _smaller(radii: Array, first: Indices, second: Indices) -> Array:
    return np.minimum(radii[first], radii[np.where(second < len(radii), second, first)])
