"""The energy behind a 2D environment's reward, compiled since NumPy costs more than a step."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from floe_env.physics.plane.collide import contacts_in
from floe_env.physics.plane.contacts import Records, rest_tables
from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Indices
from floe_env.runtime.compiler.jit import kernel

if TYPE_CHECKING:
    from floe_env.physics.plane.scenario import Scenario2D


class PlaneEnergy:
    """``Scenario2D.energy`` of each run, or NaN where ``Scenario2D.violations`` finds any."""

    def __init__(self, scenario: Scenario2D, *, kinetic_only: bool) -> None:
        self._domain, self._radii = scenario.domain, scenario.radii
        self._bodies, self._is_shaped = scenario.bodies, scenario.polygons is not None
        stiffness = (not kinetic_only) * scenario.youngs_modulus * scenario.thicknesses
        self._floes = np.stack([scenario.masses, scenario.inertias, stiffness, self._radii])
        self._kind = scenario.contact == "hertz", scenario.edges == "open"

    def read(self, state: State, out: Array) -> None:
        shape = len(out), len(self._radii)
        spin = np.zeros(shape) if state.spin is None else state.spin
        motion = (state.position, (*shape, 2)), (state.velocity, (*shape, 2)), (spin, shape)
        position, velocity, spin = (
            np.ascontiguousarray(a, np.float64).reshape(s) for a, s in motion
        )
        rest = rest_tables(state.rest, *shape)
        angle = np.zeros((len(out), shape[1] * self._is_shaped))
        if self._is_shaped and state.angle is not None:
            angle[:] = state.angle
        found = contacts_in(self._domain, self._bodies, position, angle, rest, 0.0)
        _add_up(position, velocity, spin, *found, self._floes, *self._kind, out)


@kernel
def _add_up(
    position: Array,
    velocity: Array,
    spin: Array,
    runs: Indices,
    found: Records,
    floes: Array,
    hertz: bool,
    is_open: bool,
    out: Array,
) -> None:
    for run in range(len(out)):
        total = 0.0
        for i in range(floes.shape[1]):
            place = position[run, i, 0] + position[run, i, 1]
            if np.isfinite(place):
                total += floes[0, i] * (velocity[run, i, 0] ** 2 + velocity[run, i, 1] ** 2)
                total += floes[1, i] * spin[run, i] ** 2
            elif not (is_open and np.isnan(place)):
                total = np.nan
        out[run] = total / 2
    for k in range(len(found)):
        run, i, j, overlap = runs[k], found[k]["first"], found[k]["second"], -found[k]["gap"]
        j = j if j < floes.shape[1] else i
        stored = min(floes[2, i], floes[2, j]) * overlap * overlap * found[k]["share"]
        stored *= np.sqrt(overlap * (1 / floes[3, i] + 1 / floes[3, j]) / 2) / 2.5 if hertz else 0.5
        out[run] += np.nan if overlap > min(floes[3, i], floes[3, j]) else stored
