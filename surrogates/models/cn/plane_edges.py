"""The contacts of a batch as a graph, in torch, and the messages that tracks show on its edges.

``floe_env.physics.plane.contacts`` fixes the signs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from floe_env.errors import FloeError
from floe_env.ocean.forcing import accelerate
from floe_env.physics.plane.batch import Forcings, batch_of
from floe_env.physics.plane.bodies import pack_of, surfaces_of
from floe_env.physics.plane.contacts import COLUMNS, SPRING, memory_rows
from floe_env.physics.plane.domain import BOUNDARIES
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import Array, State
from floe_env.physics.trajectory import Trajectory
from surrogates.engines.plane.backend import floe_sizes, pair_sizes
from surrogates.models.graph import turned


class Edges(NamedTuple):
    """One row per contact, in ascending order of frame, then of ``first``, then of ``second``.

    Attributes:
        frame: The index on the leading axis.
        first, second: The ends. From ``n_floes`` up, ``second`` is a boundary.
        normal: (edges, 2) the unit vector from first to second.
        arms: (edges, 2) the distance from each end's centre to the contact point.
        motion: (edges, 3) overlap, closing speed and slip.
        sizes: (edges, 6) the size features.
    """

    frame: Tensor
    first: Tensor
    second: Tensor
    normal: Tensor
    arms: Tensor
    motion: Tensor
    sizes: Tensor

    @classmethod
    def of(
        cls,
        scenario: Scenario2D,
        position: Tensor,
        velocity: Tensor,
        spin: Tensor,
        rest: Array | None = None,
    ) -> Edges:
        """Which floes touch is found outside torch. Gradients flow through all the rest."""
        fixed = position.detach().cpu().numpy()
        touching = scenario.touching(fixed, rest)
        indices = touching[:3]
        frames, firsts, seconds = indices
        walls = seconds >= scenario.n_floes
        twins = np.where(walls, firsts, seconds)
        direct = fixed[frames, twins] - fixed[frames, firsts]
        outward = np.where(walls[:, None], touching.normal, 0.0)
        radii = np.column_stack([scenario.radii[firsts], scenario.radii[twins]])
        reach = np.where(walls, radii[:, 0], radii.sum(axis=1))
        radii *= np.maximum(1 - touching.rest / reach, 0)[:, None]

        frame, first, second, twin, wall = (
            torch.as_tensor(values, device=position.device) for values in (*indices, twins, walls)
        )
        constant = position.new_tensor
        # At a boundary the twin's offset is zero, so adding the normal gives that normal.
        offset = position[frame, twin] - position[frame, first]
        offset = offset + constant(scenario.nearest_image(direct) - direct + outward)
        distance = offset.norm(dim=1)
        normal = offset / distance[:, None]
        # The value is the search's own, and the rest is a zero that carries its slope.
        closer = torch.where(wall, (position[frame, first] * normal).sum(dim=1), -distance)
        overlap = constant(touching.overlap) + (closer - closer.detach())
        arms = constant(radii) - overlap[:, None] / 2

        velocity, spin = pad(velocity, (0, 0, 0, BOUNDARIES)), pad(spin, (0, BOUNDARIES))
        relative = velocity[frame, first] - velocity[frame, second]
        closing = (relative * normal).sum(dim=1)
        slip = (relative * turned(normal)).sum(dim=1)
        slip = slip + arms[:, 0] * spin[frame, first] + arms[:, 1] * spin[frame, second]
        sizes = constant(pair_sizes(floe_sizes(scenario), firsts.copy(), seconds.copy()))
        motion = torch.stack([overlap, closing, slip], dim=1)
        return cls(frame, first, second, normal, arms, motion, sizes)

    def keys(self, floes: int) -> Tensor:
        """``floe_env.physics.plane.contacts.pair_key`` of each edge."""
        return self.first * (floes + BOUNDARIES) + self.second

    def gather(self, messages: Tensor, frames: int, floes: int) -> tuple[Tensor, Tensor]:
        """The momentum and the angular momentum that (edges, 2) messages give each floe."""
        kick = messages[:, :1] * self.normal + messages[:, 1:] * turned(self.normal)
        ends = (self.frame.repeat(2), torch.cat([self.first, self.second]))
        momentum = messages.new_zeros(frames, floes + BOUNDARIES, 2)
        momentum = momentum.index_put(ends, torch.cat([-kick, kick]), accumulate=True)
        twists = -(self.arms * messages[:, 1:]).T.flatten()
        turning = messages.new_zeros(frames, floes + BOUNDARIES).index_put(
            ends, twists, accumulate=True
        )
        return momentum[:, :floes], turning[:, :floes]

    def recall(self, memory: Tensor | None, floes: int) -> Tensor:
        """Each edge's tangential message of the step before, which is zero for a new edge."""
        if memory is None or memory.shape[-1] != COLUMNS:
            return torch.zeros_like(self.motion[:, 0])
        run, row = torch.nonzero(memory[..., 0] == SPRING, as_tuple=True)
        _, pair, _, _, tangential = memory[run, row].T
        known = run * (floes + BOUNDARIES) ** 2 + pair.long()
        return look_up(known, tangential, self.frame * (floes + BOUNDARIES) ** 2 + self.keys(floes))

    def memory(self, tangential: Tensor, frames: int, floes: int) -> Tensor:
        """The ``State.memory`` that holds these messages."""
        row = torch.arange(len(self.frame)).to(self.frame)
        row = row - torch.searchsorted(self.frame.contiguous(), self.frame.contiguous())
        rows = max(memory_rows(floes), int(row.max()) + 1 if len(row) else 0)
        zero = torch.zeros_like(tangential)
        entries = torch.stack([zero + SPRING, zero + self.keys(floes), zero, zero, tangential], 1)
        return tangential.new_zeros(frames, rows, COLUMNS).index_put((self.frame, row), entries)


def look_up(keys: Tensor, values: Tensor, wanted: Tensor) -> Tensor:
    """The values of the ``wanted`` keys among ascending ``keys``; zero for one that is absent."""
    at = torch.searchsorted(keys, wanted)
    return torch.where(pad(keys, (0, 1), value=-1)[at] == wanted, pad(values, (0, 1))[at], 0.0)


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
    forcings, floes = Forcings(scenario), (0, scenario.n_floes)
    world = scenario.domain, surfaces_of(scenario.radii, scenario.masses)
    guess, spin = after.copy(), np.asarray(tracks.spin)[:, 1:]
    for run, frame in np.ndindex(after.shape[:2]):
        time, position = float(tracks.time[frame]), tracks.position[run, frame]
        forcing, turning = forcings.during(time, time), spin[run, frame].copy()
        # One step's forcing is a small change, so a few rounds undo it.
        for _ in range(6):
            state = State(position, guess[run, frame], turning).select(None)
            pack = pack_of(batch_of(scenario, state, ()), 0)
            accelerate(forcing, *world, pack, floes, time, scenario.dt, 0.0)
            guess[run, frame] += after[run, frame] - pack.velocity
            turning += spin[run, frame] - pack.spin
    return guess
