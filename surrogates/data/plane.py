"""What the 2D ``cn`` learns from: short runs full of collisions."""

from __future__ import annotations

from typing import Any

import numpy as np

from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import overlaid
from floe_env.physics.state import State
from surrogates.data.line import draw_sizes, size_ranges

_FLOES = 6
_FRAMES_PER_BLOCK = 1_500
_MOST_STEPS = 20_000
_SPEED_DECADES = 3.0


def typical_speed(scenario: Scenario2D) -> float:
    """The top starting speed, or that of free drift if it is higher."""
    points = np.stack(np.meshgrid(*(np.linspace(0, side, 33) for side in scenario.extent)), -1)
    points += scenario.origin
    current, wind = (
        np.linalg.norm(field, axis=-1).max()
        for field in (scenario.flow("current", points), scenario.flow("wind", points))
    )
    water, air = np.sqrt(
        [scenario.water_density * scenario.water_drag, scenario.air_density * scenario.air_drag]
    )
    share = air / (air + water) if air else 0.0
    return float(max(scenario.speed[1], current + share * wind))


def crowded_runs(
    scenario: Scenario2D, top_speed: float, rng: np.random.Generator
) -> tuple[Scenario2D, State, int]:
    """A crooked chain of floes from a wall, with no forcing: its scenario, starts and steps.

    Some links start pressed together and the others about to meet, at speeds and spins that
    span three decades below ``top_speed``. So contacts are seen as they are in a dense pack, and
    not only along the paths of isolated collisions.
    """
    pack = _draw_pack(scenario, rng)
    radii = pack.radii
    # The solver's stability limit says how long to run, and enters nothing that is learned.
    contact_times = pack.stable_dt(restitution=1.0) * radii / radii.min()
    contact_time = np.minimum(contact_times, np.append(contact_times[0], contact_times[:-1]))
    steps = int(np.clip(8 * contact_time.max() / pack.dt, 20, _MOST_STEPS))
    runs = max(4, _FRAMES_PER_BLOCK // steps)
    slow = 10 ** rng.uniform(-_SPEED_DECADES, 0, runs)
    speed = top_speed * np.where(rng.random(runs) < 0.7, slow, rng.uniform(0.2, 1, runs))[:, None]

    # Cubes make some contacts nearly head-on and some nearly grazing.
    along, across, rim = speed * rng.uniform(-1, 1, (3, runs, _FLOES)) ** [[[1]], [[3]], [[3]]]
    across, rim = np.array([across, rim]) * 10 ** (rng.uniform(-1, 0, (runs, 1)) ** 3)
    along = along * 10 ** (rng.uniform(-1.2, 0, (runs, 1)) ** 3)
    reach = radii + np.append(0.0, radii[:-1])
    gaps = np.maximum(
        speed * contact_time * rng.uniform(-0.6, 0.4, (runs, _FLOES)), -0.4 * radii.min()
    )
    gaps *= np.abs(along).max(axis=1, keepdims=True) / speed
    # A gentle bend keeps each floe clear of the next but one.
    bend = 0.5 * np.arccos(radii.max() / (radii.max() + radii.min()))
    heading = bend * rng.uniform(-1, 1, (runs, _FLOES)) * (np.arange(_FLOES) > 0)
    heading *= 10 ** rng.uniform(-1.5, 0, (runs, 1))
    links = (reach + gaps)[..., None] * np.stack([np.cos(heading), np.sin(heading)], axis=-1)
    position = np.cumsum(links, axis=1) + np.array([0.0, pack.width / 2])
    start = State(position, np.stack([along, across], axis=-1), rim / radii)
    return pack, pack.check_start(start), steps


def _draw_pack(scenario: Scenario2D, rng: np.random.Generator) -> Scenario2D:
    room = 4 * _FLOES * size_ranges(scenario)["radius"][1]
    shared: dict[str, Any] = {"n_floes": _FLOES, "length": room, "width": room, "edges": "wall"}
    shared |= {"origin": (0.0, 0.0), "coast": None, "crs": None, "centre": None}
    shared |= {"radius_range": None, "current": None, "wind": None, "coriolis": 0.0}
    # Through ``settings``, so that what a geographic scenario left out stays that of real ice.
    shared = overlaid(scenario.settings(), shared)
    drawn = draw_sizes(scenario, _FLOES, rng)
    pack = Scenario2D(**overlaid(shared, drawn))
    if pack.dt < pack.stable_dt():
        return pack
    # Sizes just outside the scenario's may be unstable at its dt. Its own are not.
    own = {"radius": scenario.radii, "thickness": scenario.thicknesses, "mass": scenario.masses}
    chosen = rng.integers(scenario.n_floes, size=_FLOES)
    return Scenario2D(**overlaid(shared, {name: own[name][chosen] for name in drawn}))
