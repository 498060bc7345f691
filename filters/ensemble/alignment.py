"""Putting the members on the same side of each collision before an analysis.

Around a collision some members have bounced and others have not, so a floe's velocity has two
peaks, and a linear update fills the space between them with speeds that no floe could have.
Mirroring a pair about its point of contact, as an elastic collision would, joins the peaks. It is
only a change of coordinates, which is undone after the analysis. In a plane, glancing collisions
give a spread of outcomes, which no mirroring joins.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Mask
from floe_env.runtime.compiler.jit import inlined, kernel

_SWEEPS = 3
# The reach of each edge, the inverse masses and the length.
Chain = tuple[Array, Array, float]


@dataclass(frozen=True, eq=False)
class Alignment:
    """Members on a line. A pair is mirrored if that brings it nearer to the ensemble's mean.

    Attributes:
        position: (members, floes), overlapping where a pair is mirrored.
        mirrored: (members, sweeps, edges) which pairs were.
    """

    position: Array
    velocity: Array
    mirrored: Mask
    chain: Chain

    @classmethod
    def of(cls, members: State, chain: Chain) -> Alignment:
        position, velocity = members.position.copy(), members.velocity.copy()
        mirrored = np.zeros((len(position), _SWEEPS, position.shape[1] + 1), dtype=np.bool_)
        _align(position, velocity, mirrored, chain)
        return cls(position, velocity, mirrored, chain)

    def real_velocity(self, position: Array, velocity: Array) -> Array:
        """The velocities of an updated copy of these members.

        A mirrored pair that no longer overlaps was moved to the other side of its collision.
        """
        velocity = velocity.copy()
        _restore(position.copy(), velocity, self.mirrored, self.chain)
        return velocity


@inlined
def across(values: Array, edge: int, right_wall: float) -> float:
    """The value to the right of an edge less that to its left. The left wall has 0."""
    right = values[edge] if edge < len(values) else right_wall
    return right - (values[edge - 1] if edge > 0 else 0.0)


@inlined
def _shares(mobility: Array, edge: int) -> tuple[float, float]:
    """How far each side of an edge moves in a mirroring, per unit of their difference."""
    left = mobility[edge - 1] if edge > 0 else 0.0
    right = mobility[edge] if edge < len(mobility) else 0.0
    return 2 * left / (left + right), -2 * right / (left + right)


@inlined
def _mirror(values: Array, edge: int, difference: float, mobility: Array) -> None:
    left, right = _shares(mobility, edge)
    if edge > 0:
        values[edge - 1] += left * difference
    if edge < len(values):
        values[edge] += right * difference


@inlined
def _cost(values: Array, edge: int, difference: float, mobility: Array, fit: Array) -> float:
    """What a mirroring would add to the weighted squared distance from the centre."""
    left, right = _shares(mobility, edge)
    cost = 0.0
    for floe, move in ((edge - 1, left * difference), (edge, right * difference)):
        if 0 <= floe < len(values):
            cost += fit[1, floe] * move * (move + 2 * (values[floe] - fit[0, floe]))
    return cost


@kernel
def _fit(values: Array) -> Array:
    """(2, floes) each floe's mean, and its weight, from its own variance and the pack's."""
    members, floes = values.shape
    fit = np.zeros((2, floes))
    for member in range(members):
        for floe in range(floes):
            fit[0, floe] += values[member, floe] / members
    pooled = 0.0
    for member in range(members):
        for floe in range(floes):
            square = (values[member, floe] - fit[0, floe]) ** 2 / members
            fit[1, floe] += square
            pooled += square / floes
    for floe in range(floes):
        fit[1, floe] = 1 / (fit[1, floe] + pooled)
    return fit


@kernel
def _align(position: Array, velocity: Array, mirrored: Mask, chain: Chain) -> None:
    reach, mobility, length = chain
    members, sweeps, edges = mirrored.shape
    for sweep in range(sweeps):
        x_fit, v_fit, settled = _fit(position), _fit(velocity), True
        for member in range(members):
            x, v = position[member], velocity[member]
            for edge in range(edges):
                gap, opening = across(x, edge, length) - reach[edge], across(v, edge, 0.0)
                cost = _cost(x, edge, gap, mobility, x_fit)
                if gap > 0 and cost + _cost(v, edge, opening, mobility, v_fit) < 0:
                    _mirror(x, edge, gap, mobility)
                    _mirror(v, edge, opening, mobility)
                    mirrored[member, sweep, edge], settled = True, False
        if settled:
            break


@kernel
def _restore(position: Array, velocity: Array, mirrored: Mask, chain: Chain) -> None:
    reach, mobility, length = chain
    members, sweeps, edges = mirrored.shape
    for member in range(members):
        x, v = position[member], velocity[member]
        for sweep in range(sweeps - 1, -1, -1):
            for edge in range(edges - 1, -1, -1):
                if mirrored[member, sweep, edge]:
                    gap = across(x, edge, length) - reach[edge]
                    if gap < 0:
                        _mirror(x, edge, gap, mobility)
                        _mirror(v, edge, across(v, edge, 0.0), mobility)
