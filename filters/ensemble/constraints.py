"""Making members possible again: no floe may overlap another, a wall or a coast.

A linear update knows of no such constraint, and a spring would turn the overlap into huge speeds.
On a line an overlap is a collision that was missed, so the pair is reflected. In a plane the floes
are pushed apart, as in position-based dynamics (Müller et al., 2007).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.alignment import Alignment
from filters.problems.space import PlaneSpace
from floe_env.errors import FloeError
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.plane.domain import WALLS
from floe_env.physics.plane.neighbours import coast_overlaps
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.runtime.compiler.jit import kernel

_MOST_SEARCHES = 20
_MOST_BOUNCES, _MOST_SWEEPS = 50, 500
# Pushing a little too far clears a cluster in a few sweeps, where exact pushes only approach it.
_OVERSHOOT = 1.3
_CLEARANCE = 1e-6
_ROUNDING = 1e-12
_MOST_DRAWS = 100


class Constraints(Protocol):
    def align(self, members: State) -> Alignment | None:
        """The members on the same side of each collision, where there is a way to put them."""
        ...

    def repair(self, members: State, before: Array | None = None) -> State:
        """A copy in which no floes overlap, or enter a wall, more than they did ``before``.

        A contact in progress thus survives, and an analysis cannot load its spring.
        """
        ...

    def place(self, position: Array, unknown: NDArray[np.bool_], rng: np.random.Generator) -> Array:
        """A copy of the members' positions with the ``unknown`` floes wherever they could be.

        Where edges are open, they have yet to come, and wait far outside.
        """
        ...


def constraints_of(scenario: BaseScenario) -> Constraints:
    if isinstance(scenario, Scenario):
        return LineConstraints(scenario)
    return PlaneConstraints(cast(Scenario2D, scenario))


class LineConstraints:
    def __init__(self, scenario: Scenario) -> None:
        self._length, self._reach, self._masses = scenario.length, scenario.reach, scenario.masses
        self._restitution = scenario.restitution
        self._chain = (self._reach, 1 / self._masses, float(scenario.length))
        self._room = scenario.length - self._reach.sum()

    def align(self, members: State) -> Alignment:
        return Alignment.of(members, self._chain)

    def repair(self, members: State, before: Array | None = None) -> State:
        position, velocity = members.position.copy(), members.velocity.copy()
        closest = np.tile(self._reach, (len(position), 1))
        if before is not None:
            _allow_contacts(closest, before, self._length)
        restitution = members.restitution
        if restitution is None:
            restitution = np.full(len(position), self._restitution)
        settled = _bounce(position, velocity, closest, self._masses, restitution, self._length)
        for member in np.flatnonzero(~settled):
            position[member] = self._project(position[member], closest[member])
        return replace(members, position=position, velocity=velocity)

    def place(self, position: Array, unknown: NDArray[np.bool_], rng: np.random.Generator) -> Array:
        # Less the widths of the floes to their left, floes are points in order in [0, room].
        packed = np.cumsum(self._reach)[:-1]
        free = np.pad(position - packed, ((0, 0), (1, 1)), constant_values=(0.0, self._room))
        known = np.flatnonzero(np.pad(~unknown, 1, constant_values=True))
        for index in np.flatnonzero(np.diff(known) > 1):
            left, right = known[index], known[index + 1]
            share = np.sort(rng.random((len(free), right - left - 1)))
            low, high = free[:, left, None], free[:, right, None]
            free[:, left + 1 : right] = low + share * (high - low)
        return free[:, 1:-1] + packed

    def _project(self, position: Array, closest: Array) -> Array:
        """The nearest allowed arrangement, for a jam that bouncing does not clear."""
        from scipy.optimize import isotonic_regression

        packed = np.cumsum(closest)
        free = isotonic_regression(position - packed[:-1], weights=self._masses).x
        return np.clip(free, 0.0, self._length - packed[-1]) + packed[:-1]


@kernel
def _allow_contacts(closest: Array, before: Array, length: float) -> None:
    floes = before.shape[1]
    for member in range(len(before)):
        for edge in range(floes + 1):
            left = before[member, edge - 1] if edge > 0 else 0.0
            right = before[member, edge] if edge < floes else length
            if 0 < right - left < closest[member, edge]:
                closest[member, edge] = right - left


@kernel
def _bounce(
    position: Array,
    velocity: Array,
    closest: Array,
    masses: Array,
    restitution: Array,
    length: float,
) -> NDArray[np.bool_]:
    """Reflect each pair that is too close as if it had collided. Returns which members settled."""
    members, floes = position.shape
    settled = np.zeros(members, dtype=np.bool_)
    for member in range(members):
        x, v, rebound = position[member], velocity[member], 1 + restitution[member]
        for _ in range(_MOST_BOUNCES):
            settled[member] = True
            for edge in range(floes + 1):
                i, j = edge - 1, edge
                distance = (x[j] if j < floes else length) - (x[i] if i >= 0 else 0.0)
                depth = closest[member, edge] - distance
                if depth <= 1e-14 * length:
                    continue
                settled[member] = False
                closing = (v[i] if i >= 0 else 0.0) - (v[j] if j < floes else 0.0)
                closing = max(closing, 0.0)
                left = 1 / masses[i] if i >= 0 else 0.0
                right = 1 / masses[j] if j < floes else 0.0
                share = rebound / (left + right)
                if i >= 0:
                    x[i] -= share * left * depth
                    v[i] -= share * left * closing
                if j < floes:
                    x[j] += share * right * depth
                    v[j] += share * right * closing
            if settled[member]:
                break
    return settled


class PlaneConstraints:
    def __init__(self, scenario: Scenario2D) -> None:
        self._scenario, self._space = scenario, PlaneSpace(scenario)
        self._corner, self._extent = np.array(scenario.corner), np.array(scenario.extent)
        self._radii, self._mobility = scenario.radii, 1 / scenario.masses

    def align(self, members: State) -> None:
        return None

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
        if self._space.open:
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
        if not stray < self._space.half_width:
            return clear
        near = self._scenario.neighbours(centre, 2 * stray)
        if (near.second >= len(radii) + WALLS).any():
            return clear
        first, second = (floes[near.second < len(radii)] for floes in (near.first, near.second))
        apart = self._space.shortest(position[:, second] - position[:, first])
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
        margin, box = radii.mean(), self._extent * scenario.periodic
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
        return np.hypot(*self._space.shortest(position[pairs[:, 1]] - position[pairs[:, 0]]).T)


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
