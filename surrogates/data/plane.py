"""What the 2D ``cn`` learns from: short runs full of collisions, and the contacts in any tracks."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from floe_env.errors import FloeError
from floe_env.ocean.forcing import Forcings, apply_forcing
from floe_env.physics.plane.batch import batch_of, pack_of
from floe_env.physics.plane.domain import BOUNDARIES
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import overlaid
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory
from surrogates.data.line import draw_sizes, size_ranges
from surrogates.models.cn.plane_edges import Edges, look_up, turned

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
    beats = pack.stable_dt(restitution=1.0) * radii / radii.min()
    beat = np.minimum(beats, np.append(beats[0], beats[:-1]))
    steps = int(np.clip(8 * beat.max() / pack.dt, 20, _MOST_STEPS))
    runs = max(4, _FRAMES_PER_BLOCK // steps)
    slow = 10 ** rng.uniform(-_SPEED_DECADES, 0, runs)
    speed = top_speed * np.where(rng.random(runs) < 0.7, slow, rng.uniform(0.2, 1, runs))[:, None]

    # Cubes make some contacts nearly head-on and some nearly grazing.
    along, across, rim = speed * rng.uniform(-1, 1, (3, runs, _FLOES)) ** [[[1]], [[3]], [[3]]]
    across, rim = np.array([across, rim]) * 10 ** (rng.uniform(-1, 0, (runs, 1)) ** 3)
    along = along * 10 ** (rng.uniform(-1.2, 0, (runs, 1)) ** 3)
    reach = radii + np.append(0.0, radii[:-1])
    gaps = np.maximum(speed * beat * rng.uniform(-0.6, 0.4, (runs, _FLOES)), -0.4 * radii.min())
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


def contacts_in(tracks: Trajectory) -> dict[str, Array]:
    """One row for each contact and step whose messages the tracks determine.

    ``state`` is (rows, 4): overlap, closing speed, slip and the tangential message of the step
    before. ``messages`` is (rows, 2): the normal and the tangential one.
    """
    scenario = tracks.scenario
    if not isinstance(scenario, Scenario2D) or tracks.velocity is None or tracks.spin is None:
        raise FloeError(
            "Friction cannot be learned without the floes' rotation. Give 2D tracks with spin."
        )
    floes, frames = scenario.n_floes, len(tracks.time) - 1
    position, velocity, spin = (
        torch.tensor(values[:, :-1].reshape(-1, *values.shape[2:]))
        for values in (tracks.position, tracks.velocity, tracks.spin)
    )
    edges = Edges.of(scenario, position, velocity, spin)
    gained = scenario.masses[:, None] * (_unforced(tracks, scenario) - tracks.velocity[:, :-1])
    # A missing floe may have pushed any other.
    gained[~np.isfinite(tracks.position[:, :-1]).all(axis=(2, 3))] = np.nan
    impulse = _impulses(edges, torch.tensor(gained.reshape(-1, floes, 2)))
    messages = torch.stack([(impulse * v).sum(1) for v in (edges.normal, turned(edges.normal))], 1)

    keys = edges.frame * (floes + BOUNDARIES) ** 2 + edges.keys(floes)
    last = look_up(keys, messages[:, 1], keys - (floes + BOUNDARIES) ** 2)
    state = torch.column_stack([edges.motion, last])
    # What went before a run's first frame is unknown.
    known = (edges.frame % frames > 0) & torch.column_stack([state, messages]).isfinite().all(1)
    known &= edges.motion[:, 0] < edges.sizes[:, 1].exp()
    found = {"state": state, "sizes": edges.sizes, "messages": messages}
    return {name: values[known].numpy() for name, values in found.items()}


def _impulses(edges: Edges, gained: Tensor) -> Tensor:
    """(edges, 2) the impulse on each edge's second end, from the momentum that floes gained.

    A floe with one unexplained contact got all its unexplained momentum there. Peeling such
    floes off in turn solves every contact but those in closed loops, which stay NaN.
    """
    floes = gained.shape[1]
    unexplained = np.pad(gained.numpy(), ((0, 0), (0, BOUNDARIES), (0, 0))).reshape(-1, 2)
    first, second = ((edges.frame * (floes + BOUNDARIES) + end).numpy() for end in edges[1:3])
    impulse = np.full((len(first), 2), np.nan)
    waiting = np.arange(len(first))
    while len(waiting):
        i, j = first[waiting], second[waiting]
        degree = np.bincount(np.append(i, j), minlength=len(unexplained))
        by_first, by_second = degree[i] == 1, (degree[j] == 1) & (j % (floes + BOUNDARIES) < floes)
        solved = by_first | by_second
        if not solved.any():
            break
        found = np.where(by_first[:, None], -unexplained[i], unexplained[j])[solved]
        impulse[waiting[solved]] = found
        np.add.at(unexplained, i[solved], found)
        np.subtract.at(unexplained, j[solved], found)
        waiting = waiting[~solved]
    return torch.from_numpy(impulse)


def _unforced(tracks: Trajectory, scenario: Scenario2D) -> Array:
    """Each step's new velocities as they were after the contacts and before the forcing."""
    after = np.asarray(tracks.velocity)[:, 1:]
    if not scenario.forced:
        return after
    forcings, sizes = Forcings(scenario), (scenario.domain, scenario.radii, 1 / scenario.masses)
    guess, spin = after.copy(), np.asarray(tracks.spin)[:, 1:]
    for run, frame in np.ndindex(after.shape[:2]):
        time, position = float(tracks.time[frame]), tracks.position[run, frame]
        forcing, turning = forcings.during(time, time), spin[run, frame].copy()
        # One step's forcing is a small change, so a few rounds undo it.
        for _ in range(6):
            state = State(position, guess[run, frame], turning).select(None)
            pack = pack_of(batch_of(scenario, state, ()), 0)
            apply_forcing(forcing, *sizes, pack, time, scenario.dt, 0.0)
            guess[run, frame] += after[run, frame] - pack.velocity
            turning += spin[run, frame] - pack.spin
    return guess
