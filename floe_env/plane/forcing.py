"""Drag from the ocean and the air, and the Coriolis force. Every backend applies this."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from floe_env.kernels.jit import kernel
from floe_env.plane.flows import Field, flow_at
from floe_env.plane.neighbours import Box
from floe_env.state import Array

if TYPE_CHECKING:
    from floe_env.plane.scenario import Scenario2D


class Forcing(NamedTuple):
    """``water`` and ``air`` are the fluid's density times its drag coefficient, or 0 if absent."""

    water: float
    air: float
    coriolis: float
    current: Field
    wind: Field

    @classmethod
    def of(cls, scenario: Scenario2D) -> Forcing:
        return cls(
            0.0 if scenario.current is None else scenario.water_density * scenario.water_drag,
            0.0 if scenario.wind is None else scenario.air_density * scenario.air_drag,
            scenario.coriolis,
            Field.of(scenario.current, scenario.box),
            Field.of(scenario.wind, scenario.box),
        )


@kernel
def apply_forcing(
    forcing: Forcing,
    box: Box,
    radius: Array,
    mobility: Array,
    position: Array,
    velocity: Array,
    spin: Array,
    time: float,
    dt: float,
) -> None:
    """One step's change of velocity and spin, in place.

    A fluid of density ρ, velocity u and vorticity ζ at a floe's centre exerts

        F = ρ·C·πr²·|u − v|·(u − v)        τ = (2π/5)·ρ·C·r⁵·|ζ/2 − ω|·(ζ/2 − ω),

    which is the skin stress integrated over the disk, for sliding and for turning apart. The
    Coriolis force is −m·f·ẑ × v. Drag is linearly implicit and the rotation is centred in time,
    so any ``dt`` is stable, rotation adds no energy, and steady drift has no time-step error.
    """
    water, air, coriolis, current, wind = forcing
    turn = coriolis * dt / 2
    for i in range(len(radius)):
        x, y, vx, vy = position[i, 0], position[i, 1], velocity[i, 0], velocity[i, 1]
        sea_u, sea_v, sea_vorticity = flow_at(current, box, x, y, time)
        air_u, air_v, air_vorticity = flow_at(wind, box, x, y, time)
        exposure = np.pi * radius[i] ** 2 * mobility[i] * dt

        by_sea = water * exposure * np.sqrt((sea_u - vx) ** 2 + (sea_v - vy) ** 2)
        by_air = air * exposure * np.sqrt((air_u - vx) ** 2 + (air_v - vy) ** 2)
        push_x = vx + turn * vy + by_sea * sea_u + by_air * air_u
        push_y = vy - turn * vx + by_sea * sea_v + by_air * air_v
        inertia = 1 + by_sea + by_air
        scale = 1 / (inertia * inertia + turn * turn)
        velocity[i, 0] = (inertia * push_x + turn * push_y) * scale
        velocity[i, 1] = (inertia * push_y - turn * push_x) * scale

        exposure *= 0.8 * radius[i]
        by_sea = water * exposure * abs(sea_vorticity / 2 - spin[i])
        by_air = air * exposure * abs(air_vorticity / 2 - spin[i])
        twist = (by_sea * sea_vorticity + by_air * air_vorticity) / 2
        spin[i] = (spin[i] + twist) / (1 + by_sea + by_air)
