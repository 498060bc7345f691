"""What the 1D ``cn`` learns from: short runs full of collisions, and the contacts in any tracks."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory
from surrogates.coverage import sizes_of
from surrogates.engines.line.law import edge_sizes

_FLOES = 8
_FRAMES_PER_BLOCK = 4_000
_MOST_STEPS = 50_000
_SPEED_DECADES = 4.0
# Sizes are drawn this share of their logarithmic range past the scenario's own, at each end.
_SIZE_MARGIN = 0.1
_DRAWS = 20
_LONGEST_CHAIN = 64


def size_ranges(scenario: BaseScenario) -> dict[str, tuple[float, float]]:
    """The sizes that training draws from. One that all floes share stays as it is."""
    sizes = sizes_of(scenario)
    ranges = {}
    for name in ("radius", "thickness", *(() if scenario.mass is None else ("mass",))):
        low, high = float(sizes[name].min()), float(sizes[name].max())
        margin = (high / low) ** _SIZE_MARGIN
        ranges[name] = (low / margin, high * margin)
    return ranges


def draw_sizes(scenario: BaseScenario, count: int, rng: np.random.Generator) -> dict[str, Array]:
    """Settings for ``count`` floes. They favour the ends of each range, where a fit is weakest."""
    return {
        name: low * (high / low) ** rng.beta(0.6, 0.6, count)
        for name, (low, high) in size_ranges(scenario).items()
    }


def crowded_runs(
    scenario: BaseScenario, top_speed: float, rng: np.random.Generator
) -> tuple[Scenario, State, int]:
    """A few floes about to collide: their scenario, a batch of starts, and the steps to run.

    A pack in free flight has 1-2% of its edges in contact, at speeds near its mean. Here most
    steps hold a contact, and the speeds span four decades below ``top_speed``.
    """
    pack = _draw_pack(scenario, rng)
    # The solver's stability limit says how long to run, and enters nothing that is learned.
    contact_time = pack.stable_dt(restitution=1.0)
    steps = int(np.clip(24 * contact_time / pack.dt, 40, _MOST_STEPS))
    runs = max(4, _FRAMES_PER_BLOCK // steps)
    slow = 10 ** rng.uniform(-_SPEED_DECADES, 0, runs)
    speed = top_speed * np.where(rng.random(runs) < 0.6, slow, rng.uniform(0.2, 1.1, runs))[:, None]
    velocity = speed * rng.uniform(-1, 1, (runs, _FLOES))

    # Half of the floes start at each wall and the first of them heads for it.
    velocity[:, 0], velocity[:, -1] = -np.abs(velocity[:, 0]), np.abs(velocity[:, -1])
    gaps = speed * contact_time * rng.uniform(0, 4, (runs, _FLOES + 1))
    middle = _FLOES // 2
    gaps[:, middle] = 0.0
    length = 2 * pack.radii.sum() + 40 * top_speed * contact_time
    gaps[:, middle] = length - 2 * pack.radii.sum() - gaps.sum(axis=1)
    position = np.cumsum(gaps + pack.reach, axis=1)[:, :-1]
    return pack.replace(length=length), State(position, velocity), steps


def _draw_pack(scenario: BaseScenario, rng: np.random.Generator) -> Scenario:
    room = 4 * _FLOES * size_ranges(scenario)["radius"][1]
    shared: dict[str, Any] = scenario.settings() | {"n_floes": _FLOES, "length": room}
    for _ in range(_DRAWS):
        pack = Scenario(**{**shared, **draw_sizes(scenario, _FLOES, rng)})
        if pack.dt < pack.stable_dt():
            return pack
    raise FloeError(
        f"dt = {scenario.dt:g} is stable for these floes in their present order, but not in the "
        f"other orders that training covers. Use dt = {pack.stable_dt() / 2:.2g}."
    )


def contacts_in(tracks: Trajectory, contact_range: float) -> dict[str, Array]:
    """One row for each edge and step with a gap under ``contact_range``.

    No momentum crosses an open edge, so the ``impulse`` across a closed one is the momentum lost
    by the floes between it and the nearest open edge. Rows that the tracks do not determine, such
    as those of a pack jammed from wall to wall, are left out.
    """
    scenario, velocity = tracks.scenario, tracks.velocity
    if not isinstance(scenario, Scenario) or velocity is None:
        raise FloeError("Contacts are read from 1D tracks that have a scenario and velocities.")
    edges = scenario.n_floes + 1
    gap = scenario.gaps(tracks.position[:, :-1]).reshape(-1, edges)
    before = velocity[:, :-1].reshape(-1, edges - 1)
    gained = scenario.masses * (velocity[:, 1:].reshape(-1, edges - 1) - before)
    is_open = gap >= contact_range
    frame, edge = np.nonzero(gap < contact_range)

    impulse = np.full(len(frame), np.nan)
    # Walk outwards from each contact. The shortest sums have the least noise.
    waiting, sums = np.arange(len(frame)), np.zeros((2, len(frame)))
    for distance in range(1, min(edges, _LONGEST_CHAIN)):
        arrived = np.zeros((2, len(waiting)), dtype=bool)
        for side, sign in enumerate((-1, 1)):
            end = edge[waiting] + sign * distance
            inside = (end >= 0) & (end < edges)
            rows, end = waiting[inside], end[inside]
            sums[side, rows] += sign * gained[frame[rows], end - side]
            arrived[side, inside] = is_open[frame[rows], end] & np.isfinite(sums[side, rows])
        done = arrived.any(axis=0)
        totals = np.where(arrived, sums[:, waiting], 0.0)[:, done].sum(axis=0)
        impulse[waiting[done]] = totals / arrived[:, done].sum(axis=0)
        waiting = waiting[~done]

    ends = np.pad(before, ((0, 0), (1, 1)))
    closing = ends[frame, edge] - ends[frame, edge + 1]
    overlap = -gap[frame, edge]
    known = np.isfinite(impulse + closing) & (overlap < scenario.reach[edge])
    return {
        "overlap": overlap[known],
        "closing": closing[known],
        "sizes": edge_sizes(scenario)[edge[known]],
        "impulse": impulse[known],
    }


def rarest(depth: Array, closing: Array, count: int) -> NDArray[np.intp]:
    """The indices of ``count`` contacts, in order, leaving out those of the commonest strengths."""
    if len(depth) <= count:
        return np.arange(len(depth))
    strength = np.hypot(depth / depth.max(), closing / np.abs(closing).max())
    band = np.floor(4 * np.log2(strength))
    order = np.argsort(band, kind="stable")
    place_in_band = np.arange(len(band)) - np.searchsorted(band[order], band[order])
    return np.sort(order[np.argsort(place_in_band, kind="stable")[:count]])
