"""Floes with outlines: long steps against the polygon DEM and Chipmunk, and the flux in a strait.

Usage: python benchmarks/plane_shapes.py [PART ...]. The parts are those in ``PARTS``. Times are
CPU times on one thread. Exits with 1 if a target is missed.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from timing import show

from floe_env import Scenario2D, State, load_scenario, make_backend, outlines, random_starts
from floe_env.physics.scores import Estimate, error_over_time
from floe_env.report import Table
from floe_env.runtime.threads import use_threads

HOUR = 3600
ZONE = load_scenario("marginal-ice-zone", shape="natural")


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return call(), time.process_time() - began


def overlapping(scenario: Scenario2D, state: State) -> float:
    """The share of the floes' area that lies on other floes or outside the box."""
    shapes = outlines(scenario, state)
    union = shapely.union_all(shapes) & shapely.box(0, 0, *scenario.extent)
    return float(1 - union.area / shapely.area(shapes).sum())


def accuracy() -> tuple[Table, bool]:
    runs, hours, current = 4, 2, {"eddy_speed": 0.25, "eddy_size": 4e3}
    small = {"n_floes": 50, "radius_range": (250, 1200), "length": 8e3, "width": 8e3}
    stiff = ZONE.replace(**small, current=current, youngs_modulus=1e9, dt=0.1)
    methods = {
        "polygon DEM": make_backend("dem", stiff),
        "floor": make_backend("dem", stiff.replace(youngs_modulus=1e9 * (1 + 1e-4))),
        "rigid": make_backend("rigid", stiff),
        "cn": make_backend("cn", stiff),
    }
    start, found, spent = random_starts(stiff, runs, seed=0), {}, dict.fromkeys(methods, 0.0)
    for name, backend in methods.items():
        # Long enough to compile all that the run will reach.
        backend.advance(start, 1 if name in ("polygon DEM", "floor") else hours * HOUR * 10)
        state, places = start, []
        for _ in range(hours):
            state, seconds = timed(lambda b=backend, s=state: b.advance(s, HOUR * 10))
            places.append(state.position)
            spent[name] += seconds
        found[name] = np.stack(places, axis=1)
    rows = [
        (
            name,
            *map(Estimate.of, error_over_time(found[name], found["polygon DEM"]).T),
            spent["polygon DEM"] / spent[name],
        )
        for name in list(methods)[1:]
    ]
    title = f"50 stiff natural floes, {stiff.concentration:.0%} cover, {runs} runs: RMSE in m"
    columns = ("method", *(f"{hour + 1} h" for hour in range(hours)), "speed / DEM's")
    return Table(title, columns, rows), min(row[-1] for row in rows[1:]) >= 40


def strait() -> tuple[Table, bool]:
    runs, hours, rows = 16, 12, []
    for shape in ("disk", "natural"):
        scenario = load_scenario("strait", shape=shape)
        start = random_starts(scenario, runs, seed=0)
        end = make_backend("rigid", scenario).advance(start, round(hours * HOUR / scenario.dt))
        left = ~scenario.present(end.position) @ (np.pi * scenario.radii**2) / 1e6 / hours
        rows.append((shape, Estimate.of(left), left.min(), left.max()))
    title = f"strait on rigid, {runs} runs of {hours} hours: ice that leaves, in km² an hour"
    return Table(title, ("shape", "mean", "least", "most"), rows), True


def in_chipmunk(
    scenario: Scenario2D, start: State, steps: int, iterations: int
) -> tuple[State, float]:
    """The wind is its gravity, and a linear drag gives the same speed of free drift."""
    import pymunk

    assert scenario.polygons and scenario.wind and scenario.long_step
    assert start.angle is not None and start.spin is not None
    wind, air = scenario.wind.velocity[0], scenario.air_density * scenario.air_drag
    push = air * wind**2 / (scenario.density * scenario.thicknesses[0])
    drift = wind * np.sqrt(air / (scenario.water_density * scenario.water_drag))
    space, (length, width) = pymunk.Space(), scenario.extent
    space.iterations, space.gravity, space.damping = iterations, (push, 0), np.exp(-push / drift)
    # Its defaults, in which a step takes a tenth of any overlap past the slop away.
    space.collision_bias = 0.9 ** (1 / scenario.long_step)
    space.collision_slop = 4e-4 * scenario.radii.min()
    box = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * (length, width)
    shifts = np.array([(length, 0), (-length, 0), (0, width), (0, -width)])
    shapes = [pymunk.Poly(space.static_body, (box + shift).tolist()) for shift in shifts]
    bodies = [pymunk.Body(*each) for each in zip(scenario.masses, scenario.inertias, strict=True)]
    for floe, body in enumerate(bodies):
        body.position, body.angle = tuple(start.position[0, floe]), start.angle[0, floe]
        body.velocity, body.angular_velocity = tuple(start.velocity[0, floe]), start.spin[0, floe]
        shapes.append(pymunk.Poly(body, scenario.polygons[floe].tolist()))
    for shape in shapes:
        # It multiplies those of the two shapes.
        shape.friction, shape.elasticity = np.sqrt([scenario.friction, scenario.restitution])
    space.add(*bodies, *shapes)
    _, seconds = timed(lambda: [space.step(scenario.long_step) for _ in range(steps)])
    position, angle = ([[getattr(b, name) for b in bodies]] for name in ("position", "angle"))
    return replace(start, position=np.array(position), angle=np.array(angle)), seconds


def chipmunk() -> tuple[Table, bool]:
    walled = {"periodic": False, "current": None, "coriolis": 0.0, "wind": (10.0, 0.0)}
    natural = ZONE.replace(
        **walled, radius_range=(400, 1200), length=3e4, width=3e4, long_step=60.0
    )
    assert natural.polygons
    hulls = [shapely.Polygon(ring).convex_hull for ring in natural.polygons]
    scenario = natural.replace(outlines=hulls, shape="disk", radius_range=None)
    backend, rows, met = make_backend("rigid", scenario), [], True
    state, steps = random_starts(scenario, 1, seed=0), 300
    backend.advance(state, 6 * steps)
    for phase in ("drifting", "piling up", "jammed"):
        after, ours = timed(lambda state=state: backend.advance(state, 6 * steps))
        results = {"rigid": (after, ours)}
        results |= {f"Chipmunk, {n}": in_chipmunk(scenario, state, steps, n) for n in (16, 64, 256)}
        for name, (end, seconds) in results.items():
            cost = 1e6 * seconds / (steps * scenario.n_floes)
            rows.append((phase, name, cost, seconds / ours, f"{overlapping(scenario, end):.1e}"))
        # Against the cheapest of its settings that overlaps at most twice as much.
        most = 2 * overlapping(scenario, after)
        alike = [s for end, s in [*results.values()][1:] if overlapping(scenario, end) <= most]
        met &= min(alike, default=np.inf) >= ours
        state = after
    columns = ("five hours", "solver, iterations", "µs a floe and step", "/ rigid's", "overlap")
    return Table("400 convex floes that a wind drives on a wall", columns, rows), met


PARTS = {part.__name__: part for part in (accuracy, strait, chipmunk)}


def main(*parts: str) -> bool:
    all_met = True
    for part in parts or PARTS:
        with use_threads(1):
            table, met = PARTS[part]()
        show(table)
        all_met &= bool(met)
    return all_met


if __name__ == "__main__":
    sys.exit(0 if main(*sys.argv[1:]) else 1)
