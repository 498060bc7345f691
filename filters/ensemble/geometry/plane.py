"""Floes in a plane: distance is Euclidean, and overlapping floes are pushed apart."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.localisation import Taper
from floe_env.errors import FloeError
from floe_env.physics.plane.domain import WALLS
from floe_env.physics.plane.neighbours import coast_overlaps
from floe_env.physics.plane.scenario import Neighbours, Scenario2D
from floe_env.physics.state import Array, State
from floe_env.runtime.compiler.jit import kernel

_MOST_SEARCHES = 20
_MOST_SWEEPS = 500
# Pushing a little too far clears a cluster in a few sweeps, where exact pushes only approach it.
_OVERSHOOT = 1.3
_CLEARANCE = 1e-6
_ROUNDING = 1e-12
_LEAST_WATER = 0.05
_MOST_DRAWS = 100


class Plane:
    def __init__(self, scenario: Scenario2D) -> None:
        self._scenario = scenario
        self._extent, self._radii = np.array(scenario.extent), scenario.radii
        self._corner = np.array(scenario.corner)
        self._mobility = 1 / scenario.masses
        self._period = self._extent if scenario.periodic else None
        self.open = scenario.edges == "open"
        area = self._extent.prod()
        # Through open edges, more floes can pass than would fit at once.
        water = max(area - np.pi * (self._radii**2).sum(), _LEAST_WATER * area)
        self.spacing = float(np.sqrt(water / scenario.n_floes))
        self.half_width = float(np.sqrt(area / scenario.n_floes))

    def taper(self, position: Array, seen: NDArray[np.intp], half_width: float) -> Taper:
        return Taper.by_distance(position, position[seen], half_width, period=self._period)

    def shortest(self, displacement: Array) -> Array:
        return self._scenario.nearest_image(displacement)

    def neighbours(self, position: Array, most: float) -> Neighbours:
        return self._scenario.neighbours(position, most)

    def outside(self, position: Array) -> NDArray[np.bool_]:
        inward = position - self._corner
        return np.any((inward < 0) | (inward > self._extent), axis=-1) & self.open

    def align(self, members: State) -> None:
        """Glancing collisions give a spread of outcomes, which no mirroring joins."""

    def repair(self, members: State, before: Array | None = None) -> State:
        position = members.position.copy()
        for member in np.flatnonzero(~self._plainly_clear(position)):
            if self._separate(position[member], None if before is None else before[member]):
                continue
            if before is None:
                raise FloeError(
                    "The floes cannot be placed at the first observations without overlapping. "
                    "Check the scenario's radii and size against the observations' units."
                )
            # A jam that cannot be cleared would explode, so this member keeps its forecast.
            position[member] = before[member]
        return replace(members, position=position)

    def place(self, position: Array, unknown: NDArray[np.bool_], rng: np.random.Generator) -> Array:
        position = position.copy()
        if self.open:
            queue = 4 * self._radii.max() * np.arange(unknown.sum())[:, None]
            position[:, unknown] = self._corner - self._extent - queue
            return position
        unplaced = np.broadcast_to(unknown, position.shape[:2]).copy()
        for _ in range(_MOST_DRAWS):
            position[unplaced] = self._corner + rng.random((unplaced.sum(), 2)) * self._extent
            if self._scenario.coast is None:
                break
            unplaced &= self._scenario.on_land(position)
        return position

    def _plainly_clear(self, position: Array) -> NDArray[np.bool_]:
        """(members,) those in which nothing overlaps, where one search serves for all."""
        centre, radii = position.mean(axis=0), self._radii
        stray = np.sqrt(((position - centre) ** 2).sum(axis=2).max())
        clear = np.zeros(len(position), dtype=np.bool_)
        if not stray < self.half_width:
            return clear
        near = self._scenario.neighbours(centre, 2 * stray)
        if (near.second >= len(radii) + WALLS).any():
            return clear
        first, second = (floes[near.second < len(radii)] for floes in (near.first, near.second))
        apart = self.shortest(position[:, second] - position[:, first])
        clear = np.all((apart**2).sum(axis=2) >= (radii[first] + radii[second]) ** 2, axis=1)
        if self._scenario.edges == "wall":
            room = self._extent / 2 - np.abs(position - self._corner - self._extent / 2)
            clear &= np.all(room >= radii[:, None], axis=(1, 2))
        return clear

    def _separate(self, position: Array, before: Array | None) -> bool:
        """Move one member's floes in place. Returns whether they came clear."""
        scenario, radii = self._scenario, self._radii
        low, high = np.full_like(position, -np.inf), np.full_like(position, np.inf)
        if scenario.edges == "wall":
            low[:] = self._corner + radii[:, None]
            high[:] = self._corner + self._extent - radii[:, None]
            if before is not None:
                low, high = np.minimum(low, before), np.maximum(high, before)
            np.clip(position, low, high, out=position)
        margin, box = radii.mean(), np.zeros(2) if self._period is None else self._period
        for _ in range(_MOST_SEARCHES):
            searched = position.copy()
            near = scenario.neighbours(position, 2 * margin)
            pairs = np.column_stack([near.first, near.second])[near.second < len(radii)]
            closest = radii[pairs].sum(axis=1)
            if before is not None:
                closest = np.minimum(closest, self._distances(before, pairs))
            clear = _push_apart(position, pairs, closest, self._mobility, low, high, box)
            if scenario.coast is not None:
                clear &= self._push_off_land(position, before)
            if clear and np.hypot(*(position - searched).T).max() <= margin:
                return True
        return False

    def _push_off_land(self, position: Array, before: Array | None) -> bool:
        """Move each floe away from its deepest shore. Returns whether none had to move."""
        scenario, radii = self._scenario, self._radii
        near = scenario.neighbours(position)
        rows = np.flatnonzero(near.second >= len(radii) + WALLS)
        rows = rows[np.argsort(near.gap[rows], kind="stable")]
        floes, deepest = np.unique(near.first[rows], return_index=True)
        if not len(floes):
            return True
        depth = coast_overlaps(position[floes], radii[floes], scenario.domain)
        if before is not None:
            depth -= np.maximum(coast_overlaps(before[floes], radii[floes], scenario.domain), 0.0)
        push = np.where(depth > _ROUNDING * radii[floes], depth + _CLEARANCE * radii[floes], 0.0)
        position[floes] -= push[:, None] * near.normal[rows[deepest]]
        return not push.any()

    def _distances(self, position: Array, pairs: NDArray[np.intp]) -> Array:
        return np.hypot(*self.shortest(position[pairs[:, 1]] - position[pairs[:, 0]]).T)


@kernel
def _push_apart(
    position: Array,
    pairs: NDArray[np.intp],
    closest: Array,
    mobility: Array,
    low: Array,
    high: Array,
    period: Array,
) -> bool:
    """Gauss-Seidel sweeps that keep each pair's centre of mass. A period of 0 means walls."""
    offset = np.empty(2)
    for _ in range(_MOST_SWEEPS):
        clear = True
        for pair in range(len(pairs)):
            i, j = pairs[pair]
            for axis in range(2):
                offset[axis] = position[j, axis] - position[i, axis]
                if period[axis] > 0:
                    offset[axis] -= period[axis] * np.rint(offset[axis] / period[axis])
            distance = np.sqrt(offset[0] ** 2 + offset[1] ** 2)
            depth = closest[pair] - distance
            if depth <= _ROUNDING * closest[pair]:
                continue
            clear = False
            if distance == 0:
                offset[0], offset[1], distance = 0.6, 0.8, 1.0
            push = (_OVERSHOOT * depth + _CLEARANCE * closest[pair]) / (mobility[i] + mobility[j])
            for axis in range(2):
                move = push * offset[axis] / distance
                for floe, shift in ((i, -move * mobility[i]), (j, move * mobility[j])):
                    moved = position[floe, axis] + shift
                    position[floe, axis] = min(max(moved, low[floe, axis]), high[floe, axis])
        if clear:
            return True
    return False
