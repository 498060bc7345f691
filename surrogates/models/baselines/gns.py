"""The Graph Network Simulator of Sanchez-Gonzalez et al. (2020)."""

from __future__ import annotations

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad

from floe_env.physics.scenario import BaseScenario, NonNegative
from surrogates.models.base import Examples
from surrogates.models.baselines.dense import (
    ChainModel,
    ChainSettings,
    DenseModel,
    Depth,
    PlaneModel,
    Share,
    Width,
    perceptron,
)
from surrogates.models.graph import Graph
from surrogates.settings import Recipe, Settings


class GNSSettings(Settings):
    """The paper gives no sizes. These make a step cost about twice that of its own network.

    Attributes:
        history: How many successive velocities a node sees.
        rounds: Rounds of message passing, each with its own weights.
        width: The size of every latent vector and hidden layer.
        noise: The training noise on the last velocity, as a share of the typical speed.
    """

    history: Annotated[int, Field(ge=1, le=32)] = 5
    rounds: Depth = 3
    width: Width = 64
    noise: NonNegative = 3e-4


class ChainGNSSettings(GNSSettings, ChainSettings):
    # A frame with one contact is still mostly free flight.
    contact_share: Share | None = 0.9


class _EncodeProcessDecode(DenseModel):
    """Encoder, residual rounds of message passing, and a decoder of the acceleration.

    A node sees its last velocities, its radius and whether it is a wall. An edge sees the
    displacement and its length. Each perceptron has two hidden ReLU layers, and all but the
    decoder end in a layer norm.
    """

    def build(self, node_inputs: int, edge_inputs: int, outputs: int) -> None:
        self.history = self.settings.history
        width, rounds = self.settings.width, range(self.settings.rounds)

        def block(inputs: int) -> nn.Module:
            return nn.Sequential(perceptron([inputs, *[width] * 3], "relu"), nn.LayerNorm(width))

        self.node_encoder = block(node_inputs)
        self.edge_encoder = block(edge_inputs)
        self.edge_updates = nn.ModuleList(block(3 * width) for _ in rounds)
        self.node_updates = nn.ModuleList(block(2 * width) for _ in rounds)
        self.decoder = perceptron([width, width, width, outputs], "relu")

    def process(self, nodes: Tensor, edges: Tensor, receiver: Tensor, sender: Tensor) -> Tensor:
        """(..., nodes, outputs) from (..., nodes, features) and (..., edges, features)."""
        dtype = next(self.parameters()).dtype
        nodes, edges = self.node_encoder(nodes.to(dtype)), self.edge_encoder(edges.to(dtype))
        for edge_update, node_update in zip(self.edge_updates, self.node_updates, strict=True):
            ends = (nodes.index_select(-2, end) for end in (receiver, sender))
            messages = edge_update(torch.cat([edges, *ends], -1))
            incoming = torch.zeros_like(nodes).index_add(-2, receiver, messages)
            nodes = nodes + node_update(torch.cat([nodes, incoming], -1))
            edges = edges + messages
        return self.decoder(nodes)

    def random_walk(self, velocities: Tensor) -> Tensor:
        """Training noise for velocities that have their history on the last axis."""
        size = self.settings.noise * self.speed_scale / self.history**0.5
        return (size * torch.randn(velocities.shape).to(velocities.device)).cumsum(-1)


class ChainGNS(_EncodeProcessDecode, ChainModel):
    """On the paper's fixed graph of a line."""

    settings_type = ChainGNSSettings

    def __init__(self, scenario: BaseScenario, settings: ChainGNSSettings) -> None:
        super().__init__(scenario, settings)
        self.build(settings.history + 2, 2, self.outputs)

    def recipe(self) -> Recipe:
        return super().recipe().replace(batch_size=16, blocks=48)

    def change(self, position: Tensor, velocities: Tensor, radius: Tensor) -> Tensor:
        is_wall = pad(torch.zeros_like(position[:, 2:]), (1, 1), value=1.0)
        kinds = torch.stack([radius / self.radius_scale - 1, is_wall], 2)
        nodes = torch.cat([velocities / self.speed_scale, kinds], 2)
        # The edges that point right come first, then those that point left.
        displacement, distance = self.scaled_edges(position, radius)
        edges = torch.stack([torch.cat([-displacement, displacement], 1), distance.repeat(1, 2)], 2)
        left = torch.arange(position.shape[1] - 1, device=position.device)
        ends = torch.cat([left + 1, left]), torch.cat([left, left + 1])
        return self.process(nodes, edges, *ends)[:, 1:-1].double() * self.change_scale

    def loss(self, batch: Examples) -> Tensor:
        return super().loss(self.add_noise(batch) if self.training else batch)

    def add_noise(self, batch: Examples) -> Examples:
        """Add a random walk to the floes' velocities, and ask for the true next velocity."""
        walk = self.random_walk(batch["velocities"][:, 1:-1])
        return batch | {
            "position": batch["position"] + pad(walk.sum(2), (1, 1)) * self.duration,
            "velocities": batch["velocities"] + pad(walk, (0, 0, 1, 1)),
            "change": batch["change"] - walk[..., -1],
        }


class PlaneGNS(_EncodeProcessDecode, PlaneModel):
    """In a plane a node also sees its spin. One node at rest stands for all the walls."""

    settings_type = GNSSettings

    def __init__(self, scenario: BaseScenario, settings: GNSSettings) -> None:
        super().__init__(scenario, settings)
        self.build(2 * settings.history + 3, 3, self.outputs)

    def change(self, graph: Graph, position: Tensor, motion: Tensor) -> Tensor:
        floes = pad(motion.flatten(0, 1), (0, 1))
        nodes = torch.cat([floes, pad(floes.new_ones(1, 1), (motion.shape[2], 0))])
        reach = graph.at_receiver(self.radii) + graph.at_sender(self.radii)
        centres, rims = self.scaled_distances(graph.gap, reach)
        edges = torch.column_stack([graph.normal * centres[:, None], rims])
        first = graph.run * graph.shape[1]
        sender = (first + graph.sender).masked_fill(graph.wall, len(floes))
        change = self.process(nodes, edges, first + graph.receiver, sender)
        return change[:-1].unflatten(0, graph.shape)

    def loss(self, batch: Examples) -> Tensor:
        if not self.training:
            return super().loss(batch)
        walk = self.random_walk(batch["velocity"][..., None].expand(-1, -1, -1, self.history))
        shift = walk.sum(3) * self.duration
        noisy = {name: batch[name] + shift for name in ("position", "next_position")}
        noisy["velocity"] = batch["velocity"] + walk[..., -1]
        if self.history > 1:
            noisy["memory"] = batch["memory"] + walk[..., :-1] - walk[..., -1:]
        return super().loss(batch | noisy)
