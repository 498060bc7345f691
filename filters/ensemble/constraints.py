"""State constraints after an analysis: no floe may overlap another, a wall or a coast.

A linear update knows of no such constraint, and a spring would turn the overlap into huge speeds.
On a line an overlap is a collision that was missed, so the pair is reflected. In a plane the floes
are pushed apart along the normals of their contacts, whatever their shapes, as in position-based
dynamics (Müller et al., 2007).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, cast

import numpy as np

from filters.ensemble.alignment import Alignment, across
from filters.ensemble.forecast import shallow_copy
from filters.problems.ragged import look_up
from floe_env.errors import FloeError
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.plane.domain import BOUNDARIES, WALLS
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Indices, Mask
from floe_env.runtime.compiler.jit import kernel

_MOST_SEARCHES = 20
_MOST_BOUNCES, _MOST_SWEEPS = 50, 500
# Pushing a little too far clears a cluster in a few sweeps, where exact pushes only approach it.
_OVERSHOOT = 1.3
_CLEARANCE = 1e-6
_ROUNDING = 1e-12
_MOST_DRAWS = 100
# In radii: how far a search looks, and an overlap of outlines that a start may keep.
_MARGIN, _SLIGHT = 0.5, 0.25

_Allowed = Callable[[Any, Indices, Indices], Array]


class Constraints(Protocol):
    def align(self, members: State) -> Alignment | None:
        """The members on the same side of each collision, where there is a way to put them."""
        ...

    def repair(self, members: State, before: State | None = None) -> State:
        """A copy in which no floes overlap, or enter a wall, more than they did ``before``.

        A contact in progress thus survives, and an analysis cannot load its spring.
        """
        ...

    def place(self, position: Array, unknown: Mask, rng: np.random.Generator) -> Array:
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

    def repair(self, members: State, before: State | None = None) -> State:
        position, velocity = members.position.copy(), members.velocity.copy()
        closest = self._reach[None].repeat(len(position), axis=0)
        if before is not None:
            _allow_contacts(closest, before.position, self._length)
        restitution = members.restitution
        if restitution is None:
            restitution = np.full(len(position), self._restitution)
        settled = _bounce(position, velocity, closest, self._masses, restitution, self._length)
        for member in (~settled).nonzero()[0].tolist():
            position[member] = self._project(position[member], closest[member])
        repaired = shallow_copy(members)
        repaired.position, repaired.velocity = position, velocity
        return repaired

    def place(self, position: Array, unknown: Mask, rng: np.random.Generator) -> Array:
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
            distance = across(before[member], edge, length)
            if 0 < distance < closest[member, edge]:
                closest[member, edge] = distance


@kernel
def _bounce(
    position: Array,
    velocity: Array,
    closest: Array,
    masses: Array,
    restitution: Array,
    length: float,
) -> Mask:
    """Reflect each pair that is too close as if it had collided. Returns which members settled."""
    members, floes = position.shape
    settled = np.zeros(members, dtype=np.bool_)
    for member in range(members):
        x, v, rebound = position[member], velocity[member], 1 + restitution[member]
        for _ in range(_MOST_BOUNCES):
            settled[member] = True
            for edge in range(floes + 1):
                i, j = edge - 1, edge
                depth = closest[member, edge] - across(x, edge, length)
                if depth <= 1e-14 * length:
                    continue
                settled[member] = False
                closing = max(-across(v, edge, 0.0), 0.0)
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
        self._scenario, self._radii = scenario, scenario.radii
        self._corner, self._extent = np.array(scenario.corner), np.array(scenario.extent)
        # The last entry is that of every boundary.
        self._mobility = np.append(1 / scenario.masses, 0.0)
        self._shaped = scenario.polygons is not None

    def align(self, members: State) -> None:
        return None

    def repair(self, members: State, before: State | None = None) -> State:
        members = replace(members, position=members.position.copy(), angle=_angle(members).copy())
        frame, *ends, overlap = self._scenario.overlaps(members.position, angle=members.angle)
        if not len(frame):
            return members
        allowed = self._allowed(before)
        deep = overlap > allowed(frame, *ends) + self._tolerance(*ends)
        jammed = [n for n in np.unique(frame[deep]) if not self._separate(members, n, allowed)]
        if jammed and before is None:
            return self._at_rest(members)
        # A jam that cannot be cleared would explode, so such a member goes back to its forecast.
        for member in jammed:
            for kept in (0.5, 0.0):
                _go_back(members, cast(State, before), member, kept)
                if not kept or self._separate(members, member, allowed):
                    break
        return members

    def place(self, position: Array, unknown: Mask, rng: np.random.Generator) -> Array:
        position = position.copy()
        if self._scenario.edges == "open":
            queue = 4 * self._scenario.bounding_radii.max() * np.arange(unknown.sum())[:, None]
            position[:, unknown] = self._corner - self._extent - queue
            return position
        unplaced = np.broadcast_to(unknown, position.shape[:2]).copy()
        for _ in range(_MOST_DRAWS):
            position[unplaced] = self._corner + rng.random((unplaced.sum(), 2)) * self._extent
            if self._scenario.coast is None:
                break
            unplaced &= self._scenario.on_land(position)
        return position

    def _allowed(self, before: State | None) -> _Allowed:
        """From members' numbers and their pairs, to the deepest overlap that each had before."""
        if before is None:
            return lambda member, first, second: np.zeros(len(first))
        floes = len(self._radii)

        def key(member: Any, first: Indices, second: Indices) -> Indices:
            # The coast is one boundary, on whichever side of the floe it lies.
            second = np.minimum(second, floes + WALLS)
            return (member * floes + first) * (floes + BOUNDARIES) + second

        *ends, overlap = self._scenario.overlaps(before.position, angle=_angle(before))
        keys, which = np.unique(key(*ends), return_inverse=True)
        deepest = np.zeros(len(keys))
        np.maximum.at(deepest, which, overlap)
        return lambda *pairs: look_up(keys, deepest, key(*pairs))

    def _tolerance(self, first: Indices, second: Indices) -> Array:
        return _ROUNDING * self._scenario.smaller_radii(first, second)

    def _separate(self, members: State, member: int, allowed: _Allowed) -> bool:
        """Move one member's floes in place. Returns whether they came clear."""
        position, angle = members.position[member], _angle(members)[member]
        margin = _MARGIN * self._radii.mean()
        for _ in range(_MOST_SEARCHES):
            first, second, normal, gap = self._scenario.neighbours(position, margin, angle)
            depth = -gap - allowed(member, first, second)
            if not (depth > (tolerance := self._tolerance(first, second))).any():
                return True
            pairs = np.column_stack([first, np.minimum(second, len(position))])
            position += _pushes(pairs, normal, depth, tolerance, self._mobility)[:-1]
        return False

    def _at_rest(self, members: State) -> State:
        """Close-packed outlines seldom fit where they were seen, so a slight overlap is kept."""
        _, *ends, overlap = self._scenario.overlaps(members.position, angle=members.angle)
        if self._shaped and (overlap < _SLIGHT * self._scenario.smaller_radii(*ends)).all():
            return self._scenario.at_rest(members)
        raise FloeError(
            "The floes cannot be placed at the first observations without overlapping. Check the "
            "scenario's sizes, and any outlines' angles, against the observations and their units."
        )


def _angle(members: State) -> Array:
    return np.zeros(members.position.shape[:2]) if members.angle is None else members.angle


def _go_back(members: State, before: State, member: int, kept: float) -> None:
    """Keep only this share of the way that a member's floes have come since ``before``."""
    for now, then in ((members.position, before.position), (_angle(members), _angle(before))):
        now[member] = then[member] + kept * (now[member] - then[member])


@kernel
def _pushes(
    pairs: Indices, normal: Array, depth: Array, tolerance: Array, mobility: Array
) -> Array:
    """Each floe's move, by Gauss-Seidel sweeps that keep every pair's centre of mass."""
    move = np.zeros((len(mobility), 2))
    for _ in range(_MOST_SWEEPS):
        clear = True
        for k in range(len(pairs)):
            i, j = pairs[k, 0], pairs[k, 1]
            opened = (move[j, 0] - move[i, 0]) * normal[k, 0]
            opened += (move[j, 1] - move[i, 1]) * normal[k, 1]
            if depth[k] - opened <= tolerance[k] / 2:
                continue
            clear = False
            push = _OVERSHOOT * (depth[k] - opened) + _CLEARANCE / _ROUNDING * tolerance[k]
            for axis in range(2):
                shift = push * normal[k, axis] / (mobility[i] + mobility[j])
                move[i, axis] -= shift * mobility[i]
                move[j, axis] += shift * mobility[j]
        if clear:
            break
    return move
