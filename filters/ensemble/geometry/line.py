"""Floes on a line: distance is counted in floes, and an overlap is a collision that was missed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from filters.ensemble.geometry.alignment import Alignment
from filters.ensemble.localisation import Taper
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.plane.scenario import Neighbours
from floe_env.physics.state import Array, State
from floe_env.runtime.compiler.jit import kernel

_MOST_SWEEPS = 50


class Line:
    half_width = 2.5
    open = False

    def __init__(self, scenario: Scenario) -> None:
        self._length, self._reach, self._masses = scenario.length, scenario.reach, scenario.masses
        self._restitution, self._gaps = scenario.restitution, scenario.gaps
        self._chain = (self._reach, 1 / self._masses, float(scenario.length))
        self._room = scenario.length - self._reach.sum()
        self.spacing = self._room / len(self._reach)
        self._last_taper: tuple[object, Taper] | None = None

    def taper(self, position: Array, seen: NDArray[np.intp], half_width: float) -> Taper:
        # Floes keep their order, so the weights change only when other floes are seen.
        key = (seen.tobytes(), half_width)
        if self._last_taper is None or self._last_taper[0] != key:
            self._last_taper = key, Taper.by_distance(np.arange(len(position)), seen, half_width)
        return self._last_taper[1]

    def shortest(self, displacement: Array) -> Array:
        return displacement

    def neighbours(self, position: Array, most: float) -> Neighbours:
        gaps, floes = self._gaps(position), len(position)
        edge = np.flatnonzero(gaps < most)
        second = np.where(edge == 0, floes, edge + (edge == floes))
        normal = np.where(edge == 0, -1.0, 1.0)[:, None]
        return Neighbours(np.maximum(edge - 1, 0), second, normal, gaps[edge])

    def outside(self, position: Array) -> NDArray[np.bool_]:
        return np.zeros(position.shape, dtype=np.bool_)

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
        slack = np.pad(position - packed, ((0, 0), (1, 1)), constant_values=(0.0, self._room))
        known = np.flatnonzero(np.pad(~unknown, 1, constant_values=True))
        for index in np.flatnonzero(np.diff(known) > 1):
            left, right = known[index], known[index + 1]
            share = np.sort(rng.random((len(slack), right - left - 1)))
            low, high = slack[:, left, None], slack[:, right, None]
            slack[:, left + 1 : right] = low + share * (high - low)
        return slack[:, 1:-1] + packed

    def _project(self, position: Array, closest: Array) -> Array:
        """The nearest allowed arrangement, for a jam that bouncing does not clear."""
        from scipy.optimize import isotonic_regression

        packed = np.cumsum(closest)
        slack = isotonic_regression(position - packed[:-1], weights=self._masses).x
        return np.clip(slack, 0.0, self._length - packed[-1]) + packed[:-1]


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
        for _ in range(_MOST_SWEEPS):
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
