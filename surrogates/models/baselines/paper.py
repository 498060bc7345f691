"""The Collision-captured Network as published, its ablations, and the Interaction Network."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from floe_env.physics.scenario import BaseScenario
from surrogates.models.baselines.dense import (
    Activation,
    ChainModel,
    ChainSettings,
    Depth,
    PlaneModel,
    Width,
    perceptron,
)
from surrogates.models.graph import Graph
from surrogates.settings import Recipe, Settings


class LayerSettings(Settings):
    """The published sizes.

    Attributes:
        edge_layers, edge_width, node_width: The hidden layers.
        message_width: The size of a message, which the paper leaves open.
    """

    activation: Activation = "mish"
    edge_layers: Depth = 4
    edge_width: Width = 150
    node_width: Width = 100
    message_width: Width = 50

    def networks(self, edge_inputs: int, node_inputs: int, outputs: int) -> list[torch.nn.Module]:
        """That of an edge, and that of a node, which also sees the sum of its messages."""
        edge = [edge_inputs, *[self.edge_width] * self.edge_layers, self.message_width]
        node = [node_inputs + self.message_width, self.node_width, outputs]
        return [perceptron(sizes, self.activation) for sizes in (edge, node)]


class PaperSettings(LayerSettings, ChainSettings):
    """The defaults are the published network.

    Attributes:
        positions: How many successive positions a node sees.
        displacement: Whether an edge sees the displacement. The Interaction Network does not.
        predicts: What the network adds its output to: the last velocity, or the last position.
        example: What a batch counts. A floe depends on its two neighbours only, so single floes
            give the same loss as whole frames and waste less work on free flight.
    """

    positions: Literal[1, 2] = 2
    displacement: bool = True
    predicts: Literal["velocity", "position"] = "velocity"
    example: Literal["floe", "frame"] = "floe"


class PaperCN(ChainModel):
    """One round of message passing (Zhu, equation CN_1D; Battaglia et al. 2016):

        mᵢⱼ = φ([Xᵢ, Xⱼ, xⱼ − xᵢ]),   outputᵢ = γ([Xᵢ, Σⱼ mᵢⱼ]),   X = [xₜ₋₂, xₜ₋₁, vₜ₋₁, r]

    Messages to the walls are not computed, since nothing reads them.
    """

    settings_type = PaperSettings
    paper_settings: ClassVar[dict[str, Any]] = {"contact_share": None, "example": "frame"}

    def __init__(self, scenario: BaseScenario, settings: PaperSettings) -> None:
        super().__init__(scenario, settings)
        node = settings.positions + 2
        edge = 2 * node + settings.displacement
        self.edge_network, self.node_network = settings.networks(edge, node, self.outputs)

    @property
    def whole_frames(self) -> bool:
        return self.settings.example == "frame"

    def recipe(self) -> Recipe:
        recipe = super().recipe().replace(steps=30_000, learning_rate=2e-3, validation_blocks=2)
        return recipe.replace(batch_size=16 if self.whole_frames else 128, blocks=48)

    def change(self, position: Tensor, velocities: Tensor, radius: Tensor) -> Tensor:
        velocity, dt = velocities[..., -1], self.duration
        places = torch.stack([position - velocity * dt, position], 2)
        places = places[..., -self.settings.positions :]
        others = torch.stack([velocity / self.speed_scale, radius / self.radius_scale - 1], 2)
        nodes = torch.cat([2 * places / self.scenario.length - 1, others], 2)

        # The leading axis holds each floe's edge from the left and its edge from the right.
        receivers = nodes[:, 1:-1]
        if self.settings.displacement:
            displacement = self.scaled_edges(position, radius)[0][..., None]
            senders = torch.cat([_neighbours(nodes), _inward(displacement)], 3)
        else:
            # No first layer learns to subtract two positions to one part in 10⁵, so the sender's
            # is measured from the receiver's. That is linear: the network could do it itself.
            offsets = (_neighbours(places) - places[:, 1:-1]) / self.radius_scale
            senders = torch.cat([offsets, _neighbours(others)], 3)
        dtype = next(self.parameters()).dtype
        edges = torch.cat([receivers.expand(2, -1, -1, -1), senders], 3).to(dtype)
        messages = self.edge_network(edges).sum(0)
        output = self.node_network(torch.cat([receivers.to(dtype), messages], 2)).double()
        if self.settings.predicts == "velocity":
            return output * self.change_scale
        # The next position is the last plus output·speed_scale·dt. Velocity follows from the two.
        return output * self.speed_scale - pad(velocity[:, 1:-1, None], (0, self.outputs - 1))


class PlaneInteractionNetwork(PlaneModel):
    """The Interaction Network in a plane. A node is [x, v, spin, r], and a wall is a node at rest.

    As on a line, the sender's position is measured from the receiver's.
    """

    settings_type = LayerSettings
    corner: Tensor
    extent: Tensor

    def __init__(self, scenario: BaseScenario, settings: LayerSettings) -> None:
        super().__init__(scenario, settings)
        self.constant("corner", scenario.corner)
        self.constant("extent", scenario.extent)
        self.edge_network, self.node_network = settings.networks(12, 6, self.outputs)

    def change(self, graph: Graph, position: Tensor, motion: Tensor) -> Tensor:
        place = ((position - self.corner) / self.extent).nan_to_num()
        place = place % 1 if dict(self.scenario)["periodic"] else place
        dtype = next(self.parameters()).dtype
        nodes = torch.cat([2 * place - 1, motion], 2).to(dtype)
        distance = graph.gap + graph.at_receiver(self.radii) + graph.at_sender(self.radii)
        offset = graph.normal * (distance / self.radius_scale)[:, None]
        # A wall is a disk of no radius, which is −1 as the network sees it.
        senders = graph.at_sender(motion) - pad(graph.wall[:, None].to(motion), (3, 0))
        edges = torch.cat([graph.at_receiver(nodes), offset, senders], 1).to(dtype)
        return self.node_network(torch.cat([nodes, graph.sum(self.edge_network(edges))], 2))


def _neighbours(nodes: Tensor) -> Tensor:
    return torch.stack([nodes[:, :-2], nodes[:, 2:]])


def _inward(displacement: Tensor) -> Tensor:
    return torch.stack([-displacement[:, :-1], displacement[:, 1:]])
