"""Long steps in torch, on a line and in a plane: their number, each run's material, gradients."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from floe_env.errors import FloeError
from floe_env.runtime import limits
from surrogates.models.base import Model, TensorState

# A run that would need more long steps than this has diverged.
_MOST_STEPS = 1e10


class Material(NamedTuple):
    """The (runs,) restitution and friction of a batch. On a line the friction is zero."""

    restitution: Tensor
    friction: Tensor


class LongStepModel(Model):
    """A network whose steps are longer than a contact, so that ``dt`` only counts the time.

    An advance is cut into equal steps that are no longer than ``longest_step``.

    Attributes:
        checkpoint_steps: If it is set, gradient checkpointing keeps only the state after every so
            many long steps, and the backward pass computes those between again.
    """

    checkpoint_steps: int | None = None

    @abstractmethod
    def longest_step(self, state: TensorState) -> Tensor:
        """(runs,) how long each run's next step may be. No gradient flows through it."""

    @abstractmethod
    def long_step(self, state: TensorState, length: Tensor, material: Material) -> TensorState:
        """The batch after a step of (runs,) ``length``, with the fields and shapes that it had."""

    def completed(self, state: TensorState) -> TensorState:
        """``state`` with every field that ``long_step`` keeps."""
        return state

    def step(self, state: TensorState) -> TensorState:
        return self.forward(state)

    def forward(
        self,
        state: TensorState,
        n_steps: int = 1,
        restitution: Tensor | ArrayLike | None = None,
        friction: Tensor | ArrayLike | None = None,
    ) -> TensorState:
        """The batch ``n_steps`` solver steps later.

        ``restitution`` and ``friction`` replace the scenario's, with one value or one for each
        run. Gradients flow to them, to ``state`` and to the weights.
        """
        n_steps = limits.check_count("n_steps", n_steps, limits.MAX_STEPS, least=0)
        # No steps: only the check of the shapes, and float64.
        state = self.completed(super().forward(state, 0))
        material = self._material(state.position, restitution, friction)
        left = torch.full_like(material.restitution, n_steps * self.scenario.dt)
        every = self.checkpoint_steps
        if every is not None:
            every = limits.check_count("checkpoint_steps", every, limits.MAX_STEPS)
        while left.any():
            if every and torch.is_grad_enabled():
                state, left = checkpoint(
                    self._advance, state, left, material, every, use_reentrant=False
                )
            else:
                state, left = self._advance(state, left, material, limits.MAX_STEPS)
        return state

    def _advance(
        self, state: TensorState, left: Tensor, material: Material, most: int
    ) -> tuple[TensorState, Tensor]:
        """The batch and the time that each run has ``left``, after at most ``most`` long steps."""
        for _ in range(most):
            (runs,) = left.nonzero(as_tuple=True)
            if not len(runs):
                break
            steps = (left / self.longest_step(state).detach() - 1e-9).ceil().clamp(min=1)
            if (steps[runs] >= _MOST_STEPS).any():
                raise FloeError(
                    f"This advance takes over {_MOST_STEPS:g} long steps. Check the velocities, "
                    "use a larger long_step, or advance by less."
                )
            # A run that is NaN stays so, and needs only one step.
            length = left / steps.nan_to_num(1.0)
            if len(runs) == len(left):
                state = self.long_step(state, length, material)
            else:
                state = self._step_some(state, length, material, runs)
            left = left - length
        return state, left

    def _step_some(
        self, state: TensorState, length: Tensor, material: Material, runs: Tensor
    ) -> TensorState:
        some = TensorState._make(None if field is None else field[runs] for field in state)
        some = self.long_step(some, length[runs], Material._make(each[runs] for each in material))
        return TensorState._make(
            None if field is None else field.index_copy(0, runs, stepped)
            for field, stepped in zip(state, some, strict=True)
        )

    def _material(
        self,
        position: Tensor,
        restitution: Tensor | ArrayLike | None,
        friction: Tensor | ArrayLike | None,
    ) -> Material:
        if friction is not None and self.dimensions == 1:
            raise FloeError("Floes on a line have no friction. Leave it out.")
        if restitution is None:
            restitution = self.scenario.restitution
        if friction is None:
            friction = getattr(self.scenario, "friction", 0.0)
        return Material(
            _for_each_run("restitution", restitution, 1.0, position),
            _for_each_run("friction", friction, torch.inf, position),
        )


def _for_each_run(name: str, given: Tensor | ArrayLike, most: float, position: Tensor) -> Tensor:
    runs = len(position)
    try:
        values = torch.as_tensor(given, dtype=torch.float64, device=position.device)
    except (TypeError, ValueError, RuntimeError):
        raise FloeError(f"{name} must be a number or a tensor, not {given!r:.60}.") from None
    if values.shape not in ((), (1,), (runs,)):
        raise FloeError(
            f"{name} has shape {tuple(values.shape)}. Give one value, or one for each of the "
            f"{runs} runs."
        )
    wrong = values.detach()[~(values.isfinite() & (values >= 0) & (values <= most))]
    if len(wrong):
        allowed = f"from 0 to {most:g}" if most < torch.inf else "finite and not negative"
        raise FloeError(
            f"{name} must be {allowed}, not {float(wrong[0]):g}. In an optimisation, clamp it "
            "after each update."
        )
    return values.expand(runs)
