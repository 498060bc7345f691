"""The Graph Network Simulator of Sanchez-Gonzalez et al. (2020), on the paper's fixed graph."""

from __future__ import annotations

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad

from floe_env.physics.scenario import BaseScenario, NonNegative
from surrogates.models.base import Examples
from surrogates.models.baselines.chain import ChainModel, ChainSettings, Depth, Share, Width
from surrogates.models.baselines.layers import perceptron
from surrogates.settings import Recipe


class GNSSettings(ChainSettings):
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
    # A frame with one contact is still mostly free flight.
    contact_share: Share | None = 0.9


class GraphNetworkSimulator(ChainModel):
    """Encoder, residual rounds of message passing, and a decoder of the acceleration.

    A node sees its last velocities, its radius and whether it is a wall. An edge sees the
    displacement and its length. Each perceptron has two hidden ReLU layers, and all but the
    decoder end in a layer norm.
    """

    settings_type = GNSSettings

    def __init__(self, scenario: BaseScenario, settings: GNSSettings) -> None:
        super().__init__(scenario, settings)
        self.history = settings.history
        width, rounds = settings.width, range(settings.rounds)

        def block(inputs: int) -> nn.Module:
            return nn.Sequential(perceptron([inputs, *[width] * 3], "relu"), nn.LayerNorm(width))

        self.node_encoder = block(settings.history + 2)
        self.edge_encoder = block(2)
        self.edge_updates = nn.ModuleList(block(3 * width) for _ in rounds)
        self.node_updates = nn.ModuleList(block(2 * width) for _ in rounds)
        self.decoder = perceptron([width, width, width, 1], "relu")

    def recipe(self) -> Recipe:
        return Recipe(
            steps=15_000,
            batch_size=16,
            learning_rate=1e-3,
            final_rate=1e-7,
            warmup=0.01,
            clip=1.0,
            blocks=48,
            validation_blocks=1,
        )

    def change(self, position: Tensor, velocities: Tensor, radius: Tensor) -> Tensor:
        dtype = next(self.parameters()).dtype
        is_wall = pad(torch.zeros_like(position[:, 2:]), (1, 1), value=1.0)
        kinds = torch.stack([radius / self.radius_scale - 1, is_wall], 2)
        nodes = self.node_encoder(torch.cat([velocities / self.speed_scale, kinds], 2).to(dtype))

        # The leading axis holds the edges that point right, then those that point left.
        displacement, distance = self.scaled_edges(position, radius)
        both_ways = torch.stack([-displacement, displacement]), distance.expand(2, -1, -1)
        edges = self.edge_encoder(torch.stack(both_ways, 3).to(dtype))
        for edge_update, node_update in zip(self.edge_updates, self.node_updates, strict=True):
            senders = torch.stack([nodes[:, :-1], nodes[:, 1:]])
            messages = edge_update(torch.cat([edges, senders.flip(0), senders], 3))
            incoming = pad(messages[0], (0, 0, 1, 0)) + pad(messages[1], (0, 0, 0, 1))
            nodes = nodes + node_update(torch.cat([nodes, incoming], 2))
            edges = edges + messages
        return self.decoder(nodes[:, 1:-1])[..., 0].double() * self.change_scale

    def loss(self, batch: Examples) -> Tensor:
        return super().loss(self.add_noise(batch) if self.training else batch)

    def add_noise(self, batch: Examples) -> Examples:
        """Add a random walk to the floes' velocities, and ask for the true next velocity."""
        floes = batch["velocities"][:, 1:-1]
        size = self.settings.noise * self.speed_scale / self.history**0.5
        walk = (size * torch.randn(floes.shape).to(floes.device)).cumsum(2)
        return batch | {
            "position": batch["position"] + pad(walk.sum(2), (1, 1)) * self.scenario.dt,
            "velocities": batch["velocities"] + pad(walk, (0, 0, 1, 1)),
            "change": batch["change"] - walk[..., -1],
        }
