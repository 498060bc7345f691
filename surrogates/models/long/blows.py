"""The graph network that resolves a blow through a cluster of touching floes."""

from __future__ import annotations

from inspect import unwrap
from typing import Annotated, NamedTuple

import numpy as np
import torch
from pydantic import Field
from scipy import sparse
from torch import Tensor, nn
from torch.nn.functional import hardswish, linear

from surrogates.engines.long import blow_features as features
from surrogates.models.long.rows import Rows
from surrogates.settings import Settings


class BlowSettings(Settings):
    """The size of the network, its rounds of messages, and the highest friction that it learns."""

    width: Annotated[int, Field(ge=2, le=128)] = 32
    rounds: Annotated[int, Field(ge=0, le=16)] = 3
    max_friction: Annotated[float, Field(gt=0, le=10)] = 1.0


class ContactGraph(NamedTuple):
    """The network's inputs. Its nodes are contacts, and a link joins two that share a floe.

    Attributes:
        links: (links, 2) the receiving and the sending row.
    """

    row_inputs: Tensor
    link_inputs: Tensor
    links: Tensor

    def mirrored(self) -> ContactGraph:
        def flipped(inputs: Tensor, odd: int) -> Tensor:
            return torch.cat([-inputs[:, :odd], inputs[:, odd:]], dim=1)

        return ContactGraph(
            flipped(self.row_inputs, features.ODD_ROW_INPUTS),
            flipped(self.link_inputs, features.ODD_LINK_INPUTS),
            self.links,
        )


class _Layer(nn.Linear):
    """Trained in float32, which is twice as fast, and run in the precision of its inputs."""

    def forward(self, values: Tensor) -> Tensor:
        return linear(values, self.weight.to(values.dtype), self.bias.to(values.dtype))


class BlowNetwork(nn.Module):
    """Message passing with filters that the links choose (as in SchNet; Schütt et al., 2017).

    In each round, h ← h + W₂·σ(W₁·[h, Σ filter(link) ⊙ h of its sender]).
    """

    def __init__(self, settings: BlowSettings) -> None:
        super().__init__()
        width, rounds = settings.width, range(settings.rounds)
        self.row = _Layer(features.ROW_INPUTS, width)
        self.link = _Layer(features.LINK_INPUTS, width // 2)
        self.filters = nn.ModuleList(_Layer(width // 2, width) for _ in rounds)
        self.mixes = nn.ModuleList(_Layer(2 * width, width) for _ in rounds)
        self.updates = nn.ModuleList(_Layer(width, width) for _ in rounds)
        self.head = _Layer(width, width)
        self.out = _Layer(width, features.OUTPUTS)
        for name, weight in self.named_parameters():
            if name.endswith("weight"):
                small = name.startswith(("out", "filters", "updates"))
                nn.init.normal_(weight, std=(0.3 if small else 1.5) / weight.shape[1] ** 0.5)

    def forward(self, graph: ContactGraph) -> Tensor:
        receiver, sender = graph.links.T.contiguous()
        hidden, link = (
            hardswish(self.row(graph.row_inputs)),
            hardswish(self.link(graph.link_inputs)),
        )
        for filter_of, mix, update in zip(self.filters, self.mixes, self.updates, strict=True):
            sent = filter_of(link) * hidden.index_select(0, sender)
            heard = torch.zeros_like(hidden).index_add_(0, receiver, sent)
            hidden = hidden + update(hardswish(mix(torch.cat([hidden, heard], dim=1))))
        return self.out(hardswish(self.head(hidden)))

    def symmetric(self, graph: ContactGraph) -> Tensor:
        """The mean of the answers for a cluster and for its mirror image."""
        return (self(graph) + self(graph.mirrored()) * graph.row_inputs.new_tensor([1, -1])) / 2


class Blows:
    """Clusters at the instant of a blow, each in units of its fastest closing speed.

    Args:
        rows: Their contacts.
        cluster: (rows,) the number of each one's cluster, from 0.
        before: (rows, 2) the closing speeds and the slips.
        restitution, friction: (rows,).
        known_friction: The most friction that the network is shown.
    """

    def __init__(
        self,
        rows: Rows,
        cluster: Tensor,
        before: Tensor,
        restitution: Tensor,
        friction: Tensor,
        known_friction: float,
    ) -> None:
        self.rows, self.cluster, self.masses = rows, cluster, rows.masses()
        self.restitution, self.friction = restitution, friction
        self._shown_friction = friction.clamp(max=known_friction)
        least = torch.full_like(friction, features.LEAST_UNIT)
        fastest = least.scatter_reduce(0, cluster, before[:, 0], "amax")
        self.unit = fastest[cluster, None]
        self.before = before / self.unit

        self._still = before.new_zeros(int(rows.ends.max()) + 1, 3)
        self._plastic = self._settled(self._still, torch.zeros_like(before), -self.before)
        settled = self.before + rows.relative(self._plastic[0])
        push = self._plastic[1] / self.masses[:, :1]
        # Slips count as those of two disks that the same friction would stop.
        self._as_disks = torch.ones_like(before)
        self._as_disks[:, 1] = 3 * self.masses[:, 1] / self.masses[:, 0]

        links = _links(rows.ends)
        receiver, sender = links.T
        coupling = _coupling(rows.select(receiver), rows.select(sender))
        strength = unwrap(features.link_strength)(*coupling)
        mass_ratio = self.masses[sender, 0] / self.masses[receiver, 0]
        own = unwrap(features.squared_scale)(self.before[:, 0], settled[:, 0], push[:, 0])
        self.scale = own.index_add(0, receiver, strength * mass_ratio * own[sender]).sqrt()
        total = torch.zeros_like(own).index_add(
            0, receiver, strength * (mass_ratio + 1 / mass_ratio)
        )
        self.coupled = unwrap(features.coupled)(total)
        seen = unwrap(features.row_inputs)(
            (self.before * self._as_disks).T,
            (settled * self._as_disks).T,
            push.T,
            self.scale,
            self.coupled,
            restitution,
            self._shown_friction,
        )
        scale_ratio = self.scale[sender] / self.scale[receiver]
        linked = unwrap(features.link_inputs)(coupling, strength, mass_ratio, scale_ratio)
        heard = (self.scale[links] >= features.FAINT).all(dim=1)
        self.graph = ContactGraph(
            torch.stack(seen, dim=1), torch.stack(linked, dim=1)[heard], links[heard]
        )

    def impulses(self, said: Tensor) -> Tensor:
        """(rows, 2) the impulses that bring about what the network ``said``, in the given units.

        They never pull, stay within the friction cone, and add no energy to any cluster.
        """
        given = self.before[:, 0], self.scale, self.coupled, self.restitution, self._shown_friction
        after = speeds_after(said, *given)
        change = torch.stack(after, dim=1) / self._as_disks - self.before
        motion, impulses = self._settled(*self._plastic, change)

        # s times these impulses change the energy by s²·stiffness/2 − s·work.
        work = self._totals(impulses * self.before)
        stiffness = self._totals(-impulses * self.rows.relative(motion))
        stopping = work.relu() / stiffness.where(stiffness > 0, torch.inf)
        least = unwrap(features.least_rebound)(self.restitution, self.friction)
        share = ((1 + least) * stopping).clamp(min=1).minimum(2 * stopping)
        return impulses * share[:, None] * self.unit

    def _settled(self, motion: Tensor, impulses: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        return self.rows.settled(
            motion, impulses, change, self.friction, features.TOLERANCE, features.SWEEPS
        )

    def _totals(self, values: Tensor) -> Tensor:
        """For each row, the sum of (rows, 2) ``values`` over its cluster."""
        sums = torch.zeros_like(self.friction).index_add(0, self.cluster, values.sum(dim=1))
        return sums[self.cluster]


def speeds_after(
    said: Tensor,
    closing: Tensor,
    scale: Tensor,
    coupled: Tensor,
    restitution: Tensor,
    friction: Tensor,
) -> tuple[Tensor, Tensor]:
    """The closing speed and the slip that the network wants of each row."""
    shown = said.T * (scale >= features.FAINT)
    kick, slip = unwrap(features.learned)(shown, scale, coupled, friction)
    return -restitution * closing.relu() - kick, slip


def _links(ends: Tensor) -> Tensor:
    """(links, 2) every two rows that share a floe, both ways round."""
    bodies = ends.cpu().numpy()
    row, end = np.nonzero(bodies)
    incidence = sparse.csr_array((np.ones(len(row)), (row, bodies[row, end])))
    pairs = np.column_stack((incidence @ incidence.T).nonzero())
    return torch.as_tensor(pairs[pairs[:, 0] != pairs[:, 1]], dtype=torch.long, device=ends.device)


def _coupling(receiver: Rows, sender: Rows) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The arguments of ``link_strength`` for each link."""
    shared = (receiver.ends[:, :, None] == sender.ends[:, None]).to(sender.jacobian)
    moved = sender.jacobian * sender.mobility[:, None]
    block = torch.einsum("laek,lef,lbfk->lab", receiver.jacobian, shared, moved)
    block = block * (receiver.masses()[:, :, None] * sender.masses()[:, None]).sqrt()
    return block[:, 0, 1], block[:, 1, 0], block[:, 0, 0], block[:, 1, 1]
