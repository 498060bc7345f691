"""The graph of near floes and walls, for users' models and for the baselines."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from floe_env.errors import FloeError
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import Array

# Longer than any list of edges that a network could run on.
_MOST_EDGES = 50_000_000


class Graph(NamedTuple):
    """Directed edges of a batch: one each way between two floes, and one from a wall to a floe.

    Attributes:
        run, receiver, sender: (edges,) indices. At a wall, ``sender`` repeats ``receiver``.
        wall: (edges,) whether the sender is a wall or a coast.
        normal: (edges, 2), or (edges,) on a line: the unit vector from receiver to sender.
        gap: (edges,) the distance between their rims, which is negative in a contact.
        shape: The batch's (runs, floes).
    """

    run: Tensor
    receiver: Tensor
    sender: Tensor
    wall: Tensor
    normal: Tensor
    gap: Tensor
    shape: tuple[int, int]

    def at_receiver(self, values: Tensor) -> Tensor:
        """(edges, ...) from values that are (runs, floes, ...), or (floes,) for all runs."""
        return values[self.receiver] if values.ndim == 1 else values[self.run, self.receiver]

    def at_sender(self, values: Tensor) -> Tensor:
        """As ``at_receiver``, with zeros for a wall."""
        found = values[self.sender] if values.ndim == 1 else values[self.run, self.sender]
        return found.masked_fill(self.wall.reshape(-1, *[1] * (found.ndim - 1)), 0)

    def sum(self, messages: Tensor) -> Tensor:
        """(runs, floes, ...) the sum of the (edges, ...) messages that each floe receives."""
        runs, floes = self.shape
        total = messages.new_zeros(runs * floes, *messages.shape[1:])
        total = total.index_add(0, self.run * floes + self.receiver, messages)
        return total.unflatten(0, self.shape)


def neighbour_graph(scenario: BaseScenario, position: Tensor, margin: float = 0.0) -> Graph:
    """The edges between all floes, walls and coasts whose gap is under ``margin``.

    ``position`` is (runs, floes, 2), or (runs, floes) on a line, where only neighbours are joined.
    Edges cross periodic boundaries by the shortest way, and a floe that is NaN has none. Gradients
    flow from ``normal`` and ``gap`` to ``position``.
    """
    if not isinstance(position, Tensor) or position.shape[1:] != scenario.floe_shape:
        raise FloeError(
            f"position must be a tensor with a leading axis of runs, then {scenario.floe_shape}."
        )
    margin, floes = float(margin), scenario.n_floes
    if not 0 <= margin < np.inf:
        raise FloeError(f"margin must be finite and not negative, not {margin:g}.")
    run, first, second, normal, gap = _near(scenario, position.detach().cpu().numpy(), margin)
    pair = second < floes
    second = np.where(pair, second, first)
    reach = scenario.radii[first] + pair * scenario.radii[second]

    def both_ways(forth: Any, back: Any) -> Tensor:
        return torch.as_tensor(np.concatenate([forth, back[pair]]), device=position.device)

    runs, wall = both_ways(run, run), both_ways(~pair, ~pair)
    receiver, sender = both_ways(first, second), both_ways(second, first)
    normals, gaps, reaches = (
        both_ways(*ways).to(position.dtype)
        for ways in ((normal, -normal), (gap, gap), (reach, reach))
    )
    if position.requires_grad:
        # The values are the search's own. Zeros that carry their slopes are added to them.
        zero = (position - position.detach()).reshape(len(position), floes, -1)
        moved = zero[runs, sender] * ~wall[:, None] - zero[runs, receiver]
        along = (moved * normals).sum(dim=1)
        turning = (moved - along[:, None] * normals) / (gaps + reaches).clamp(min=1e-30)[:, None]
        normals, gaps = normals + turning * ~wall[:, None], gaps + along
    normals = normals[:, 0] if scenario.dimensions == 1 else normals
    return Graph(runs, receiver, sender, wall, normals, gaps, (len(position), floes))


def turned(vectors: Tensor) -> Tensor:
    """(..., 2) vectors turned a quarter anticlockwise."""
    return torch.stack([-vectors[..., 1], vectors[..., 0]], dim=-1)


def _near(scenario: Any, position: Array, margin: float) -> tuple[Any, ...]:
    """Each pair's run, ends, normal and gap. From ``n_floes`` up, the second end is a wall."""
    floes = scenario.n_floes
    if not isinstance(scenario, Scenario2D):
        gaps = scenario.gaps(position)
        run, edge = np.nonzero(gaps < margin)
        left_wall = edge == 0
        first, second = np.maximum(edge - 1, 0), np.where(left_wall, floes, edge)
        return run, first, second, np.where(left_wall, -1.0, 1.0)[:, None], gaps[run, edge]
    found, count = [], 0
    for number, places in enumerate(position):
        near = scenario.neighbours(np.where(np.isfinite(places), places, np.nan), margin)
        close = near.gap < margin
        found.append([np.full(close.sum(), number), *(values[close] for values in near)])
        if (count := count + len(close)) > _MOST_EDGES:
            raise FloeError(f"The graph has over {_MOST_EDGES:,} edges. Use a smaller margin.")
    return tuple(map(np.concatenate, zip(*found, strict=True)))
