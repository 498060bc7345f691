"""The long-step network in a plane, in torch."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from floe_env.errors import FloeError
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.trajectory import Trajectory
from surrogates.checkpoint import Checkpoint
from surrogates.data.clusters import struck_clusters
from surrogates.engines.long.plane import TrainingLimits, passes_messages
from surrogates.models.base import Block, Examples, TensorState
from surrogates.models.forcing import TensorForcing
from surrogates.models.long.blows import BlowNetwork, Blows, BlowSettings
from surrogates.models.long.fitting import Soap, blow_errors, blow_examples
from surrogates.models.long.plane_step import TensorStep, with_memory
from surrogates.models.long.rows import Rows
from surrogates.models.long.stepping import LongStepModel, RunMaterials
from surrogates.settings import Recipe


class PlaneLongStepNetwork(LongStepModel):
    """``cn-long`` in a plane: steps far longer than a contact, with every blow learned.

    It takes restitution and friction as inputs and knows no size, mass or stiffness, so one
    checkpoint serves any ice that is stiff enough. Its ``memory`` is that of ``backend="cn"``.
    """

    dimensions = 2
    settings_type = BlowSettings
    scenario: Scenario2D
    mobility: Tensor

    def __init__(self, scenario: Scenario2D, settings: BlowSettings) -> None:
        super().__init__(scenario, settings)
        self.blows = BlowNetwork(settings)
        masses = scenario.masses
        self.constant("mobility", 1 / np.column_stack([masses, masses, scenario.inertias]))
        self._forcing = TensorForcing(scenario) if scenario.forced else None
        self._limits = TrainingLimits(settings.max_friction)

    @classmethod
    def scenario_for(cls, asked: BaseScenario, checkpoint: Checkpoint) -> BaseScenario:
        if not passes_messages(checkpoint):
            raise FloeError(
                "This cn-long checkpoint is from an earlier version, and runs only compiled, with "
                "no gradients. Use it with backend='cn', or leave it out, or train it again."
            )
        if getattr(asked, "polygons", None) is not None:
            raise FloeError(
                "The long-step network in torch takes only disks. Leave the outlines out, or use "
                "backend='cn', which takes any shape and gives no gradients."
            )
        TrainingLimits.of(asked, checkpoint)
        return asked

    def advance(self, state: TensorState, duration: float, material: RunMaterials) -> TensorState:
        if len(material.friction):
            self._limits.check_friction(float(material.friction.detach().max()))

        def step(state: Any, left: Tensor, jolt: Tensor) -> tuple[TensorState, Tensor, Tensor]:
            (runs,) = left.nonzero(as_tuple=True)
            some = TensorState._make(field[runs] for field in state)
            own = RunMaterials._make(each[runs] for each in material)
            one = TensorStep(self.scenario, self.mobility, some, left[runs], jolt[runs])
            some, taken, jolted = one.take(own, self._forcing, self._resolve)
            fields = (old.index_copy(0, runs, new) for old, new in zip(state, some, strict=True))
            left = left.index_add(0, runs, taken, alpha=-1)
            return TensorState._make(fields), left, jolt.index_copy(0, runs, jolted)

        left = torch.full_like(material.friction, duration)
        carried = with_memory(state), left, torch.zeros_like(left)
        return self.repeated(step, carried, lambda _, left, __: not left.any())[0]

    def _resolve(
        self, rows: Rows, cluster: Tensor, speeds: Tensor, material: RunMaterials
    ) -> Tensor:
        blows = Blows(rows, cluster, speeds, *material, self.settings.max_friction)
        return blows.impulses(self.blows.symmetric(blows.graph))

    def recipe(self) -> Recipe:
        return Recipe(
            steps=30_000,
            batch_size=48,
            learning_rate=1e-2,
            final_rate=2e-5,
            warmup=0.01,
            validations=10,
            blocks=768,
            validation_blocks=32,
        )

    def optimiser(self) -> torch.optim.Optimizer:
        return Soap(self.parameters())

    def dem_block(self, index: int, rng: np.random.Generator) -> Block:
        scenario, start, steps = struck_clusters(self.scenario, self.settings.max_friction, rng)
        return Block(scenario, start, steps, every=steps)

    def examples(self, tracks: Trajectory, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        if len(tracks.time) != 2:
            raise FloeError(
                "The model 'cn-long' learns from its own runs of the DEM. To learn from tracks, "
                "leave the model out."
            )
        return blow_examples(tracks)

    def trained_range(self, examples: Examples) -> dict[str, tuple[float, float]]:
        return {"friction": (0.0, self.settings.max_friction)}

    def loss(self, batch: Examples) -> Tensor:
        return blow_errors(self.blows, batch).mean()

    @torch.no_grad()
    def check_fit(self, validation: Examples, *, from_tracks: bool) -> dict[str, float]:
        return {
            "relative_impulse_error": float(self.loss(validation)),
            "error_of_the_textbook_law": float(blow_errors(None, validation).mean()),
        }
