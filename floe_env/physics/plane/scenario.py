"""Floes with spin in a box."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from floe_env.errors import FloeError, warn
from floe_env.physics.plane.domain import WALLS, Domain, into_box
from floe_env.physics.plane.mechanics import PlaneMechanics
from floe_env.physics.plane.outlines import covered, placed
from floe_env.physics.plane.packing import (
    packed_largest_first,
    packed_shapes,
    random_positions,
)
from floe_env.physics.state import State
from floe_env.report import counted
from floe_env.runtime.arrays import Array

if TYPE_CHECKING:
    from shapely import Polygon


class Scenario2D(PlaneMechanics):
    """Floes in a box of ``length`` by ``width``, with walls, periodic edges or open ones.

    ``docs/scenarios.md`` lists the settings. Forcing is off until ``current``, ``wind`` or
    ``coriolis`` is given, and its constants are in SI units. ``crs`` or ``centre`` makes the
    scenario geographic, and what it leaves out is then that of real ice.
    """

    @property
    def box(self) -> Domain:
        return self.domain

    def random_start(self, rng: np.random.Generator) -> State:
        if "concentration" in self.model_fields_set:
            self._check_cover()
        cover, found = self._ice_area() / self._sea_area(), None
        if cover < 1 and 2 * self.radii.max() < min(self.extent):
            found = self._arrangement(rng)
        if found is None:
            raise FloeError(
                f"These floes cover {cover:.0%} of the {'box' if self.coast is None else 'sea'} "
                "and jam before they stop overlapping. Use a larger length or width, a lower "
                'concentration or shape = "voronoi", or give the positions yourself.'
            )
        return replace(self.random_motion(found[0], rng), angle=found[1])

    def _arrangement(self, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """Positions and angles with no overlap, or None if the floes jam."""
        upright = np.zeros(self.n_floes)
        if self.shape == "voronoi" and self.outlines is not None:
            cells, places = self._cells()
            if cells.is_like(self.outlines):
                can_shift = self.periodic and self.coast is None
                return into_box(
                    places + can_shift * rng.random(2) * self.extent, self.domain
                ), upright
        if self.polygons is not None:
            return packed_shapes(self.polygons, self.radii, self.domain, rng)
        if "concentration" in self.model_fields_set:
            position = packed_largest_first(self.radii, self.domain, rng)
        else:
            on_land = None if self.coast is None else self.on_land
            position = random_positions(self.radii, self.domain, on_land, rng)
        return None if position is None else (position, upright)

    def random_motion(self, position: Array, rng: np.random.Generator) -> State:
        """One run's start at these positions, with random velocities."""
        speed = rng.uniform(*self.speed, self.n_floes)
        heading = rng.uniform(0.0, 2 * np.pi, self.n_floes)
        velocity = speed[:, None] * np.column_stack([np.cos(heading), np.sin(heading)])
        spin, angle = np.zeros((2, self.n_floes))
        return State(position, velocity, spin, angle, np.zeros(()))

    def warn_if_on_land(self, position: Array, names: Sequence[str] | None = None) -> None:
        """Warn of observed floes that start ashore, at (..., floes, 2) positions."""
        ashore = np.argwhere(self.on_land(position))
        if len(ashore):
            floe, point = ashore[0, -1], position[*ashore[0]]
            warn(
                f"Found {counted(len(set(ashore[:, -1])), 'floe')} on land at the start, such as "
                f"floe {names[floe] if names else floe} at {self.region.describe(point)}. A floe "
                "can drift over land towards the sea. Check the positions, and that the "
                "coast's polygons are the land and fine enough."
            )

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

    def _check_outlines_apart(self, start: State) -> None:
        """Refuse shaped floes of which one lies mostly on another, unless they are at rest so."""
        if self.polygons is None or start.rest is not None:
            return
        position = into_box(start.position.reshape(-1, *self.floe_shape), self.domain)
        angles = np.reshape(np.asarray(start.angle), (len(position), -1))
        for places, angle in zip(position, angles, strict=True):
            for pair in zip(
                *covered(placed(self.polygons, self.radii, places, angle)), strict=True
            ):
                raise FloeError(
                    f"Floes {min(pair)} and {max(pair)} lie on top of each other. Move or turn "
                    "them apart, or keep them as they are with scenario.at_rest(state)."
                )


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
