"""What the trainer and the torch backend ask of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from floe_env.errors import FloeError
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.physics.trajectory import Trajectory
from floe_env.runtime import limits
from surrogates.checkpoint import Checkpoint
from surrogates.coverage import covered_scenario
from surrogates.settings import Recipe, Settings

Examples = dict[str, Tensor]
"""Named tensors that share their first axis, which counts the examples."""


class TensorState(NamedTuple):
    """``floe_env.physics.state.State`` in torch. Every field has a leading axis of runs."""

    position: Tensor
    velocity: Tensor
    spin: Tensor | None = None
    angle: Tensor | None = None
    time: Tensor | None = None
    memory: Tensor | None = None


@dataclass(frozen=True)
class Block:
    """DEM runs to learn from: a batch of starts in one scenario, with a frame ``every`` step."""

    scenario: BaseScenario
    start: State
    steps: int
    every: int = 1


class Model(torch.nn.Module, ABC):
    """A network that takes one solver step, and knows how it is best trained.

    A model is built for the scenario that it will run, which may have other floes than the one
    that it was trained on. So keep the scenario's geometry out of ``state_dict`` (``constant``
    does), and keep in it, as buffers, every scale that ``calibrate`` finds.

    The trainer calls ``dem_block`` and ``examples`` (perhaps in other processes, on an untrained
    copy), then ``calibrate``, then ``sample`` and ``loss`` at each step, then ``polish`` and
    ``check_fit``. Only ``examples``, ``loss`` and ``step`` have no default.
    """

    dimensions: ClassVar[int] = 1
    settings_type: ClassVar[type[Settings]] = Settings
    # The settings that ``recipe="paper"`` changes along with the recipe.
    paper_settings: ClassVar[dict[str, Any]] = {}
    # How many successive velocities a step reads. Beyond one, ``memory`` holds the earlier ones
    # minus the present one, oldest first, on a last axis.
    history: int = 1

    def __init__(self, scenario: BaseScenario, settings: Any) -> None:
        super().__init__()
        self.scenario = scenario
        self.settings = settings

    def constant(self, name: str, values: ArrayLike) -> None:
        """Add a float64 attribute that follows the model to its device but is not saved."""
        self.register_buffer(name, torch.tensor(np.array(values, dtype=float)), persistent=False)

    def recipe(self) -> Recipe:
        """The training recipe that applies where the user changes nothing."""
        return Recipe()

    def dem_block(self, index: int, rng: np.random.Generator) -> Block:
        """Block number ``index`` of the DEM runs to learn from. Validation has another ``rng``."""
        runs = max(1, 80 // self.scenario.n_floes)
        start = State.stack([self.scenario.random_start(rng) for _ in range(runs)])
        return Block(self.scenario, start, 2_000)

    @abstractmethod
    def examples(self, tracks: Trajectory, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        """Arrays with one row per example, from tracks with one frame per solver step.

        ``tracks.velocity`` and ``tracks.scenario`` are set. The rows of all blocks are joined and
        become tensors of the same dtype.
        """

    def calibrate(self, examples: Examples) -> None:
        """Set the model's input and output scales from all the training examples."""

    def trained_range(self, examples: Examples) -> dict[str, tuple[float, float]]:
        """The range of states that the examples cover, for the checkpoint."""
        return {}

    def sample(self, examples: Examples, size: int, rng: np.random.Generator) -> Examples:
        """One batch. By default every example is equally likely."""
        first = next(iter(examples.values()))
        rows = torch.as_tensor(rng.integers(len(first), size=size), device=first.device)
        return {name: values[rows] for name, values in examples.items()}

    @abstractmethod
    def loss(self, batch: Examples) -> Tensor:
        """The mean loss of a batch. Validation calls it in ``eval`` mode on slices of examples."""

    def polish(self, examples: Examples) -> Iterator[float]:
        """Refine the best weights of the Adam stage in place, with no randomness.

        Yield the training loss after each round. The trainer validates there, keeps the best
        weights, and stops asking after ``Recipe.polish_rounds`` rounds or when time is up.
        """
        return iter(())

    def check_fit(self, validation: Examples, *, from_tracks: bool) -> dict[str, float]:
        """Named figures for the training report. Raise ``FloeError`` to refuse the result."""
        return {}

    @classmethod
    def scenario_for(cls, asked: BaseScenario, checkpoint: Checkpoint) -> BaseScenario:
        """The scenario to run when ``asked`` is wanted, or a ``FloeError`` if it is not covered."""
        return covered_scenario(asked, checkpoint)

    @abstractmethod
    def step(self, state: TensorState) -> TensorState:
        """The float64 batch one solver step later, differentiably, on the model's device."""

    def forward(self, state: TensorState, n_steps: int = 1) -> TensorState:
        """The batch ``n_steps`` solver steps later."""
        limits.check_count("n_steps", n_steps, limits.MAX_STEPS, least=0)
        shape = self.scenario.floe_shape
        if state.position.shape[1:] != shape or state.velocity.shape != state.position.shape:
            raise FloeError(
                f"position has shape {tuple(state.position.shape)} and velocity "
                f"{tuple(state.velocity.shape)}. Give both a leading axis of runs, then {shape}."
            )
        state = TensorState._make(None if field is None else field.double() for field in state)
        for _ in range(n_steps):
            state = self.step(state)
        return state
