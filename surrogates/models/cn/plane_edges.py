"""The contacts of a batch as a graph, in torch. ``physics.plane.contacts`` fixes the signs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from floe_env.physics.plane.domain import BOUNDARIES
from floe_env.physics.plane.engine import memory_rows
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import Array
from surrogates.engines.plane.law import floe_sizes, pair_sizes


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
        """``floe_env.physics.plane.domain.pair_key`` of each edge."""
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
        if memory is None or memory.shape[-1] != 2:
            return torch.zeros_like(self.motion[:, 0])
        run, row = torch.nonzero(memory[..., 0], as_tuple=True)
        known = run * (floes + BOUNDARIES) ** 2 + memory[run, row, 0].long()
        return look_up(
            known, memory[run, row, 1], self.frame * (floes + BOUNDARIES) ** 2 + self.keys(floes)
        )

    def memory(self, tangential: Tensor, frames: int, floes: int) -> Tensor:
        """The ``State.memory`` that holds these messages."""
        row = torch.arange(len(self.frame)).to(self.frame)
        row = row - torch.searchsorted(self.frame.contiguous(), self.frame.contiguous())
        rows = max(memory_rows(floes), int(row.max()) + 1 if len(row) else 0)
        entries = torch.stack([self.keys(floes).double(), tangential], dim=1)
        return tangential.new_zeros(frames, rows, 2).index_put((self.frame, row), entries)


def turned(vectors: Tensor) -> Tensor:
    """(rows, 2) vectors turned a quarter anticlockwise."""
    return torch.stack([-vectors[:, 1], vectors[:, 0]], dim=1)


def look_up(keys: Tensor, values: Tensor, wanted: Tensor) -> Tensor:
    """The values of the ``wanted`` keys among ascending ``keys``; zero for one that is absent."""
    at = torch.searchsorted(keys, wanted)
    return torch.where(pad(keys, (0, 1), value=-1)[at] == wanted, pad(values, (0, 1))[at], 0.0)
