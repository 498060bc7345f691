"""What the long-step CN in a plane learns from: blows through clusters of touching floes.

The floes are so slow that no contact turns or slides away during a blow. The DEM's outcome then
depends only on angles, ratios of masses, ratios of speeds, the restitution and the friction.
"""

from __future__ import annotations

import math

import numpy as np

from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Mask

# Floes nearer than this touch, and all others are a thousand times further apart.
TOUCHING = 1e-6
_RUNS, _FLOES = 64, 32
# In the smallest radii per shortest collision, which is the unit of time.
_SPEED = 1e-6
# Clusters of 2 to 10 floes are about as frequent as in a pack, but for fewer pairs.
_SIZES = np.arange(2, 11)
_SIZE_SHARES = np.array([20, 24, 19, 14, 8, 6, 4, 3, 2]) / 100
_SPACING = 2e3
_LEAST_RESTITUTION = 0.02
# Solver steps in the shortest collision, and the length of a run in the longest ones.
_RESOLUTION, _COLLISIONS = 40, 4


def struck_clusters(
    material: Scenario2D, max_friction: float, rng: np.random.Generator
) -> tuple[Scenario2D, State, int]:
    """A scenario with random masses, restitution and friction, its starts, and its steps.

    Each run holds several clusters, far apart. Only the kind of contact and the ``shear_ratio``
    are taken from ``material``.
    """
    masses = np.sort(np.exp(rng.uniform(0, rng.uniform(0.5, 5.5), _FLOES)))
    radii = np.sqrt(masses) * rng.uniform(0.8, 1.25, _FLOES)
    # One floe that nothing can move stands for walls and coasts.
    masses[-1], radii[-1] = 1e6 * masses[-1], 3 * radii[-1]
    scenario = Scenario2D(
        mass=tuple(masses),
        radius=tuple(radii),
        length=_SPACING * _FLOES / 2,
        width=_SPACING,
        periodic=True,
        contact=material.contact,
        shear_ratio=material.shear_ratio,
        # Clipped, so that the ends of the ranges are well covered.
        restitution=float(np.clip(rng.uniform(-0.03, 1.08), _LEAST_RESTITUTION, 1)),
        friction=max_friction * float(np.clip(rng.uniform(-0.1, 1.05), 0, 1)),
        speed=(0.0, _SPEED),
    )
    # The stability limit says how stiff to make the floes, and enters nothing that is learned.
    hertz, limit = scenario.contact == "hertz", scenario.replace(friction=0.0).stable_dt(1.0)
    modulus = scenario.youngs_modulus * (2.7 * limit) ** (2.5 if hertz else 2.0)
    scenario = scenario.replace(youngs_modulus=modulus, dt=1 / _RESOLUTION)
    scenario = scenario.replace(dt=min(scenario.dt, scenario.stable_dt() / 3))
    longest = (2 + math.sqrt(masses[-2] / masses[0])) * (1 + hertz)

    position, motion = np.empty((_RUNS, _FLOES, 2)), np.empty((_RUNS, _FLOES, 3))
    floes, first = rng.permuted(np.tile(np.arange(_FLOES), (_RUNS, 1)), axis=1), 0
    runs = np.arange(_RUNS)[:, None]
    while first < _FLOES:
        size = rng.choice(_SIZES, p=_SIZE_SHARES)
        members = floes[:, first : first + size if first + size + 1 < _FLOES else None]
        places = _grown(radii[members], rng)
        position[runs, members] = places + _SPACING * np.array([first + 1, 1]) / 2
        motion[runs, members] = _SPEED * _struck(places, radii[members], scenario.friction, rng)
        first += members.shape[1]
    start = State(position, motion[..., :2], motion[..., 2] / radii)
    return scenario, scenario.check_start(start), math.ceil(_COLLISIONS * longest / scenario.dt)


def _grown(radii: Array, rng: np.random.Generator) -> Array:
    """(runs, floes, 2) clusters in which each floe touches one earlier floe, or two."""
    runs, floes = radii.shape
    places = np.zeros((runs, floes, 2))
    # Nearly straight chains pass on the most, so they get more than their share.
    bending = np.where(rng.random(runs) < 0.4, rng.uniform(0, 1.3, runs), np.pi)
    heading = np.zeros(runs)
    for floe in range(1, floes):
        run, tries = np.arange(runs), 0
        while len(run):
            chained = (bending[run] < np.pi) & (tries < 4)
            parent = np.where(chained, floe - 1, rng.integers(floe, size=len(run)))
            turn = np.where(chained, bending[run], np.pi) * rng.uniform(-1, 1, len(run))
            angle, reach = heading[run] + turn, radii[run, parent] + radii[run, floe]
            other = rng.integers(floe, size=len(run))
            wedged, possible = _touching_both(
                places[run, other] - places[run, parent],
                reach,
                radii[run, other] + radii[run, floe],
                np.sign(turn),
            )
            angle = np.where(possible & ~chained & (rng.random(len(run)) < 0.3), wedged, angle)
            place = places[run, parent] + reach[:, None] * _unit(angle)
            gaps = np.linalg.norm(places[run, :floe] - place[:, None], axis=2)
            gaps -= radii[run, :floe] + radii[run, floe, None]
            free = ((np.abs(gaps) < 1e-12) | (gaps > 1e3 * TOUCHING)).all(axis=1)
            places[run[free], floe], heading[run[free]] = place[free], angle[free]
            run, tries = run[~free], tries + 1
    return places


def _unit(angle: Array) -> Array:
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def _touching_both(apart: Array, near: Array, far: Array, side: Array) -> tuple[Array, Mask]:
    """The direction of a point ``near`` the origin and ``far`` from ``apart``, and if any is."""
    distance = np.maximum(np.linalg.norm(apart, axis=1), TOUCHING)
    cosine = (distance**2 + near**2 - far**2) / (2 * distance * near)
    angle = np.arctan2(apart[:, 1], apart[:, 0]) + side * np.arccos(cosine.clip(-1, 1))
    return angle, (np.abs(cosine) < 1) & (distance > TOUCHING)


def _struck(places: Array, radii: Array, friction: float, rng: np.random.Generator) -> Array:
    """(runs, floes, 3) velocities and rim speeds with which one contact closes at about 1.

    The others rest, slide, or still part or close from an earlier blow. In some runs only the
    first floe moves.
    """
    runs, floes = radii.shape
    first, second = np.triu_indices(floes, 1)
    apart = places[:, second] - places[:, first]
    distance = np.linalg.norm(apart, axis=2)
    touching = distance - radii[:, first] - radii[:, second] < TOUCHING
    normal = apart / distance[..., None]
    jacobian = np.zeros((runs, len(first), 2, floes, 3))
    for pair, ends in enumerate(zip(first, second, strict=True)):
        for floe, sign in zip(ends, (1, -1), strict=True):
            jacobian[:, pair, 0, floe, :2] = sign * normal[:, pair]
            jacobian[:, pair, 1, floe, :2] = sign * normal[:, pair, ::-1] * [-1, 1]
            jacobian[:, pair, 1, floe, 2] = 1
    jacobian = (jacobian * touching[..., None, None, None]).reshape(runs, -1, 3 * floes)

    def spread(low: float, high: float, share: float) -> Array:
        stirred = rng.random(touching.shape) < share * rng.uniform(0, 2, (runs, 1))
        return stirred * 10 ** rng.uniform(low, high, touching.shape)

    closing = spread(-2, 0, 0.15) - spread(-2, 0.7, 0.3)
    slip = spread(-1.5, 1, 0.4)
    run, hit = np.arange(runs), (touching * rng.random(touching.shape)).argmax(axis=1)
    closing[run, hit] = 1
    slip[run, hit] = (friction + 0.05) * np.abs(rng.standard_cauchy(runs) * 2.5).clip(max=50)
    wanted = np.stack([closing, slip * rng.choice([-1, 1], slip.shape)], axis=2)
    # Least squares, since a ring of floes cannot move in every way.
    gram = jacobian.swapaxes(1, 2) @ jacobian + 1e-6 * np.eye(3 * floes)
    motion = np.linalg.solve(gram, jacobian.swapaxes(1, 2) @ wanted.reshape(runs, -1, 1)).reshape(
        runs, -1, 3
    )

    alone = rng.random(runs) < (0.25 if floes > 2 else 0)
    aim = np.arctan2(normal[:, 0, 1], normal[:, 0, 0]) + np.clip(
        rng.normal(0, 0.4, runs), -1.4, 1.4
    )
    motion[alone] = 0
    motion[alone, 0, :2] = _unit(aim[alone])
    return motion
