"""Disks with spin in a box."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError, FloeWarning
from floe_env.physics.normal_force import damping_ratio
from floe_env.physics.plane.contacts import rest_tables
from floe_env.physics.plane.domain import BOUNDARIES, NO_REST, WALLS, Domain
from floe_env.physics.plane.neighbours import coast_overlaps, find_overlaps, near_pairs, separations
from floe_env.physics.plane.outlines import placed
from floe_env.physics.plane.settings import PlaneSettings
from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Indices

if TYPE_CHECKING:
    from shapely import Polygon


class Neighbours(NamedTuple):
    """Pairs that are close, one entry each, in ascending order.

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


class Scenario2D(PlaneSettings):
    """Floes in a box of ``length`` by ``width``, with walls, periodic edges or open ones.

    ``docs/two-dimensions.md`` lists the settings. Forcing is off until ``current``, ``wind`` or
    ``coriolis`` is given, and its constants are in SI units. ``crs`` or ``centre`` makes the
    scenario geographic, and what it leaves out is then that of real ice.
    """

    @property
    def box(self) -> Domain:
        return self.domain

    def present(self, position: Array) -> NDArray[np.bool_]:
        if self.edges != "open":
            return super().present(position)
        return ~(np.isnan(position[..., 0]) | np.isnan(position[..., 1]))

    def nearest_image(self, displacement: Array) -> Array:
        """(..., 2) displacements, taken across the periodic edges where that is shorter."""
        if not self.periodic:
            return displacement
        return displacement - np.rint(displacement / self.extent) * self.extent

    def neighbours(self, position: Array, margin: float = 0.0) -> Neighbours:
        """The pairs in one run's (floes, 2) positions whose gap is under ``margin``."""
        position = np.array(position, dtype=np.float64, order="C")
        if position.shape != self.floe_shape:
            raise FloeError(f"position has shape {position.shape}. Give {self.floe_shape}.")
        radii, domain = self.radii, self.domain
        pairs = near_pairs(position, radii, domain, float(margin))
        found = separations(position, radii, domain, pairs, NO_REST, float(margin))
        close = (pairs[:, 1] < self.n_floes + WALLS) | (found[:, 2] < margin)
        first, second = pairs[close].T.astype(np.intp)
        return Neighbours(first, second, found[close, :2], found[close, 2])

    def at_rest(self, state: State) -> State:
        """``state``, one run or a batch, with its present overlaps as its ``rest``.

        Real floes are not disks, so observed ones may overlap each other or a coarse coast, and
        even have their centres on land. They then push back only when pressed further.
        """
        position = np.asarray(state.position, dtype=np.float64)
        frame, first, second, overlap = self.overlaps(position)
        frames = position.reshape(-1, *self.floe_shape)
        ashore = second >= self.n_floes + WALLS
        rows = np.column_stack([frame, first, second, overlap])[~ashore]
        if ashore.any():
            run, floe = np.unique([frame[ashore], first[ashore]], axis=1)
            depth = coast_overlaps(frames[run, floe], self.radii[floe], self.domain)
            coast = np.full(len(run), self.n_floes + WALLS)
            rows = np.vstack([rows, np.column_stack([run, floe, coast, depth])])
            rows = rows[np.argsort(rows[:, 0], kind="stable")]
        frame = rows[:, 0].astype(np.intp)
        place = np.arange(len(frame)) - np.searchsorted(frame, frame)
        rest = np.zeros((len(frames), place.max(initial=-1) + 1, 3))
        rest[frame, place] = rows[:, 1:]
        return replace(state, rest=rest.reshape(*position.shape[:-2], *rest.shape[1:]))

    def check_start(self, state: State) -> State:
        position = self._as_field("position", state.position, self.floe_shape, finite=False)
        runs, present = position.shape[:-2], self.present(position)

        def field(name: str, given: Array | None, shape: tuple[int, ...]) -> Array:
            values = np.zeros(runs + shape) if given is None else given
            values = self._as_field(name, values, shape, finite=False)
            if values.shape != runs + shape:
                raise FloeError(
                    f"position has shape {position.shape}, so {name} needs {runs + shape}, "
                    f"not {values.shape}."
                )
            values[~present] = 0.0
            values = self._as_field(name, values, shape)
            values[~present] = np.nan
            return values

        time = self._as_field("time", 0.0 if state.time is None else state.time, ())
        start = replace(
            state,
            position=field("position", position, self.floe_shape),
            velocity=field("velocity", state.velocity, self.floe_shape),
            spin=field("spin", state.spin, (self.n_floes,)),
            angle=field("angle", state.angle, (self.n_floes,)),
            time=np.broadcast_to(time, runs),
        ).copy()
        self._check_places(start.position, start.rest)
        self._check_outlines_apart(start)
        return start

    def _check_places(self, position: Array, rest: Array | None) -> None:
        frames = position.reshape(-1, *self.floe_shape)
        low, high = np.array(self.origin), np.add(self.origin, self.extent)
        faults = list(zip(*self._too_deep(position, rest), strict=True))
        if self.edges == "open":
            outside = np.argwhere(((frames < low) | (frames > high)).any(axis=-1))
            faults += [(frame, floe, self.n_floes) for frame, floe in outside[:1]]
        for frame, first, second in faults:
            x, y = frames[frame, first]
            keep = "or keep it as it is with scenario.at_rest(state)."
            if second < self.n_floes:
                raise FloeError(
                    f"Floes {first} and {second} lie on top of each other. Move them apart, "
                    "or keep them as they are with scenario.at_rest(state)."
                )
            if second >= self.n_floes + WALLS:
                raise FloeError(f"Floe {first} is at ({x:g}, {y:g}), on land. Move it, {keep}")
            raise FloeError(
                f"Floe {first} is at ({x:g}, {y:g}), past "
                f"{'an open edge' if self.edges == 'open' else 'a wall'}. Keep x between "
                f"{low[0]:g} and {high[0]:g}, and y between {low[1]:g} and {high[1]:g}, or change "
                "origin, length and width."
            )

    def stable_dt(self, restitution: float | None = None) -> float:
        """The largest stable step for the liveliest floe in a close-packed lattice of its like.

        There the fastest mode has ω² = 6k/m for pushing and 24·k_t/m for turning, and
        semi-implicit Euler needs ω·dt < 2(√(1 + ζ²) − ζ). Hertz contacts count at their
        stiffest, in the fastest head-on collision that ``speed`` allows.
        """
        masses, stiffness = self.masses, self.youngs_modulus * self.thicknesses
        if self.contact == "hertz":
            stiffness = 1.5 * stiffness * np.sqrt(self.deepest_overlaps() / self.radii)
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
            warnings.warn(
                f"At speed {self.speed[1]:g} these floes can pass into each other. Use speeds "
                f"under {safe:.2g}, or a larger youngs_modulus.",
                FloeWarning,
                stacklevel=2,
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
        frame, i, j, overlap = self.overlaps(state.position, state.rest)
        j = np.where(j < self.n_floes, j, i)
        thicknesses, power = self.thicknesses, 2.0
        stiffness = self.youngs_modulus * np.minimum(thicknesses[i], thicknesses[j])
        if self.contact == "hertz":
            radii, power = self.radii, 2.5
            stiffness *= np.sqrt((1 / radii[i] + 1 / radii[j]) / 2)
        leading = state.position.shape[:-2]
        stored = np.bincount(frame, stiffness * overlap**power / power, math.prod(leading))
        return self.kinetic_energy(state) + stored.reshape(leading)

    def violations(self, position: Array, rest: Array | None = None) -> NDArray[np.int64]:
        wrong = np.zeros((math.prod(position.shape[:-2]), self.n_floes + BOUNDARIES), dtype=bool)
        frame, first, second = self._too_deep(position, rest)
        wrong[frame, first] = wrong[frame, second] = True
        misplaced = wrong[:, : self.n_floes].reshape(position.shape[:-1])
        lost = ~np.isfinite(position[..., 0] + position[..., 1]) & self.present(position)
        return (misplaced | lost).sum(axis=-1)

    def overlaps(
        self, position: Array, rest: Array | None = None
    ) -> tuple[Indices, Indices, Indices, Array]:
        """The frame (over the flattened leading axes), pair and overlap of every contact."""
        return self.touching(position, rest)[:4]

    def touching(self, position: Array, rest: Array | None = None) -> Touching:
        """The contacts in (..., floes, 2) positions. A run's ``rest`` holds for all its times."""
        if position.shape[-2:] != self.floe_shape:
            raise FloeError(f"position has shape {position.shape}. End it with {self.floe_shape}.")
        frames = np.array(position, dtype=np.float64, order="C").reshape(-1, *self.floe_shape)
        tables = NO_REST[None]
        if rest is not None:
            lead = np.shape(rest)[:-2]
            if np.ndim(rest) < 2 or position.shape[:-2][: len(lead)] != lead:
                raise FloeError(
                    f"rest has shape {np.shape(rest)}, but needs (rows, 3) for each run of "
                    f"position, which has shape {position.shape}."
                )
            runs = math.prod(lead)
            tables = rest_tables(np.reshape(rest, (runs, *np.shape(rest)[-2:])), runs, self.n_floes)
        found = find_overlaps(frames, self.radii, self.domain, tables)
        frame, first, second = found[:, :3].T.astype(np.intp)
        return Touching(frame, first, second, found[:, 3], found[:, 4:6], found[:, 6])

    def smaller_radii(self, first: Indices, second: Indices) -> Array:
        """Of each pair. Against a boundary it is the floe's own."""
        radii = self.radii
        return np.minimum(radii[first], radii[np.where(second < self.n_floes, second, first)])

    def _too_deep(self, position: Array, rest: Array | None) -> tuple[Indices, Indices, Indices]:
        """The contacts in which a floe's centre is inside the other floe or past the boundary."""
        frame, first, second, overlap = self.overlaps(position, rest)
        deep = overlap > self.smaller_radii(first, second)
        return frame[deep], first[deep], second[deep]


def outlines(scenario: Scenario2D, state: State) -> list[Polygon]:
    """One run's floes as shapely polygons, in the scenario's coordinates.

    A disk becomes a regular polygon of its area, and a floe that has left the box an empty one.
    """
    if not isinstance(scenario, Scenario2D):
        raise FloeError("Floes on a line have no outlines. Give a 2D scenario.")
    position = np.asarray(state.position, dtype=np.float64)
    if position.shape[-2:] != scenario.floe_shape or position.size != 2 * scenario.n_floes:
        raise FloeError(
            f"position has shape {position.shape}, but one run has {scenario.floe_shape}. Pick one "
            "with state.select(run)."
        )
    angle = None if state.angle is None else np.ravel(state.angle)
    return list(placed(scenario.polygons, scenario.radii, position.reshape(-1, 2), angle))
