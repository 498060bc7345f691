"""How a lone floe drifts under a steady wind."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.ocean.projection import EARTH_ROTATION
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.runtime import limits


class FreeDrift(NamedTuple):
    """The drift's speed over the wind's, and its angle to the right of the wind, in degrees."""

    factor: float
    angle: float


def free_drift(
    scenario: Scenario2D, wind_speed: float = 8.0, latitude: float | None = None
) -> FreeDrift:
    """The steady drift of a floe of the scenario's mean mass per area m, in still water.

    As complex numbers, the drift v and the wind W balance in
    ρₐ·Cₐ·|W − v|·(W − v) = (ρ_w·C_w·e^{iθ}·|v| + i·m·f)·v. That gives W in closed form for any
    v, and is inverted here. With tilt it holds in a current too, for velocities relative to it.
    ``latitude`` is in degrees, and defaults to the middle of the box.
    """
    from scipy.optimize import brentq

    wind_speed = limits.check_number("wind_speed", wind_speed)
    if latitude is None:
        coriolis, side = float(scenario.coriolis_at(scenario.middle)), scenario.hemisphere
    elif abs(latitude) <= 90:
        coriolis = 2 * EARTH_ROTATION * math.sin(math.radians(latitude))
        side = -1 if latitude < 0 else 1
    else:
        raise FloeError(f"latitude must be from -90 to 90 degrees, not {latitude!r}.")
    air = scenario.air_density * scenario.air_drag
    if not air:
        return FreeDrift(0.0, 0.0)
    turning = np.exp(1j * side * math.radians(scenario.turning_angle))
    water = scenario.water_density * scenario.water_drag * turning
    mass = np.mean(scenario.masses / (np.pi * scenario.radii**2))

    def wind_for(speed: float) -> complex:
        stress = (water * speed + 1j * mass * coriolis) * speed
        return complex(speed + (stress / math.sqrt(abs(stress) * air) if stress else 0))

    speed = brentq(lambda speed: abs(wind_for(speed)) - wind_speed, 0.0, wind_speed, xtol=1e-15)
    return FreeDrift(speed / wind_speed, math.degrees(np.angle(wind_for(speed))))
