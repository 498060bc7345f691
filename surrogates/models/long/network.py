"""The long-step network in torch, for training."""

from __future__ import annotations

from collections.abc import Iterator
from inspect import unwrap
from typing import Annotated, Any

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor, nn

from floe_env.errors import FloeError
from floe_env.physics.plane.response import textbook
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.trajectory import Trajectory
from surrogates.checkpoint import Checkpoint
from surrogates.data.long import loaded_pairs, pair_examples
from surrogates.engines.long.features import INPUTS, OUTPUTS, activation, features, freedom
from surrogates.models.base import Block, Examples, Model, TensorState
from surrogates.models.cn.fit import levenberg_marquardt, perceptron
from surrogates.settings import Recipe, Settings

# A tangential impulse changes the slip of two disks this many times more than a normal one of the
# same size changes their closing speed.
_SLIP_COMPLIANCE = 3.0
_ROWS_PER_WEIGHT = 24


class LongStepSettings(Settings):
    """The size of the network, and the highest friction that it learns."""

    width: Annotated[int, Field(ge=2, le=64)] = 16
    hidden_layers: Annotated[int, Field(ge=1, le=4)] = 2
    max_friction: Annotated[float, Field(gt=0, le=10)] = 1.0


class _Ramp(nn.Module):
    def forward(self, values: Tensor) -> Tensor:
        return unwrap(activation)(values)


class ResponseNetwork(nn.Module):
    """From a contact's approach to its response, both as ``rigid.response`` describes them."""

    def __init__(self, settings: LongStepSettings) -> None:
        super().__init__()
        self.layers = perceptron(INPUTS, settings.width, settings.hidden_layers, OUTPUTS, _Ramp)

    def forward(self, approach: Tensor, material: Tensor) -> Tensor:
        gap, closing, load, slip = approach.unbind(dim=1)
        restitution, friction = material.unbind(dim=1)
        seen = unwrap(features)(gap, closing, load, slip, restitution, friction)
        lift, rebound, *slips, grip = self.layers(torch.stack(seen, dim=1)).unbind(dim=1)
        free = unwrap(freedom)(closing, load)
        grip = friction * unwrap(activation)(grip)
        # With the limit that the sweeps impose, so that elastic floes can be exactly at it.
        return torch.stack([free * lift, (free * rebound).clamp(max=1), *slips, grip], dim=1)


def outcome_errors(response: Tensor, batch: Examples) -> Tensor:
    """(rows, 4) the errors of the impulses that a sweep would make of ``response``.

    They are relative to each contact's own speed, so gentle and violent ones count alike.
    """
    gap, closing, load, slip = batch["approach"].unbind(dim=1)
    free, outcome = batch["free"], batch["outcome"]
    normal = torch.stack([gap - response[:, 0] * closing, -response[:, 1] * closing], dim=1)
    limit = _SLIP_COMPLIANCE * response[:, 4:] * (free - outcome)[:, :2].clamp(min=0)
    rubbed = (free[:, 2:] - response[:, 2:4] * slip[:, None]).clamp(-limit, limit)
    errors = torch.cat([normal, free[:, 2:] - rubbed], dim=1) - outcome
    weights = errors.new_tensor([1, 1, 1 / _SLIP_COMPLIANCE, 1 / _SLIP_COMPLIANCE])
    return errors * weights / (closing + load.abs())[:, None]


class LongStepNetwork(Model):
    """``cn-long``: what a contact does over a step that is far longer than a collision.

    The sweeps of ``floe_env.physics.rigid`` run it. It takes restitution and friction as inputs
    and knows no size, mass or stiffness, so one checkpoint serves any ice that is stiff enough.
    """

    dimensions = 2
    settings_type = LongStepSettings
    scenario: Scenario2D

    def __init__(self, scenario: Scenario2D, settings: LongStepSettings) -> None:
        super().__init__(scenario, settings)
        self.response = ResponseNetwork(settings)

    @classmethod
    def scenario_for(cls, asked: BaseScenario, checkpoint: Checkpoint) -> BaseScenario:
        raise _compiled_only()

    def step(self, state: TensorState) -> TensorState:
        raise _compiled_only()

    def recipe(self) -> Recipe:
        return Recipe(
            steps=4000,
            batch_size=256,
            learning_rate=2e-2,
            final_rate=2e-4,
            validations=4,
            polish_rounds=60,
            polish_share=0.7,
            blocks=1024,
            validation_blocks=128,
        )

    def dem_block(self, index: int, rng: np.random.Generator) -> Block:
        pair, start, steps = loaded_pairs(self.scenario, self.settings.max_friction, rng)
        return Block(pair, start, steps, every=steps)

    def examples(self, tracks: Trajectory, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        if tracks.position.shape[1:3] != (2, 2):
            raise FloeError(
                "The model 'cn-long' learns from its own runs of the DEM. To learn from tracks, "
                "leave the model out."
            )
        return pair_examples(tracks)

    def trained_range(self, examples: Examples) -> dict[str, tuple[float, float]]:
        return {"friction": (0.0, float(examples["material"][:, 1].max()))}

    def loss(self, batch: Examples) -> Tensor:
        return self._residuals(batch).square().mean()

    def _residuals(self, batch: Examples) -> Tensor:
        return outcome_errors(self.response(batch["approach"], batch["material"]), batch)

    def polish(self, examples: Examples) -> Iterator[float]:
        rows = _ROWS_PER_WEIGHT * sum(parameter.numel() for parameter in self.parameters())
        return levenberg_marquardt(self.response, self._residuals, examples, rows)

    @torch.no_grad()
    def check_fit(self, validation: Examples, *, from_tracks: bool) -> dict[str, float]:
        approach, material = (validation[name].cpu().numpy() for name in ("approach", "material"))
        plain = np.empty((len(approach), OUTPUTS))
        for row, (restitution, friction) in enumerate(material):
            textbook(np.empty(0), restitution, friction, approach[row : row + 1], plain[row:])
        baseline = outcome_errors(validation["free"].new_tensor(plain), validation)
        return {
            "relative_impulse_error": float(self.loss(validation).sqrt()),
            "error_of_the_textbook_law": float(baseline.square().mean().sqrt()),
        }


def _compiled_only() -> FloeError:
    return FloeError(
        "A cn-long checkpoint runs only in the compiled sweeps, which give no gradients. Use it "
        "with backend='cn', or run `floe train --model cn` for a torch module."
    )
