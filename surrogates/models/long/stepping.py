"""Long steps in torch, on a line and in a plane: each run's material, and checkpointing."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from floe_env.errors import FloeError
from floe_env.runtime import limits
from surrogates.models.base import Model, TensorState

Carried = TypeVar("Carried", bound=tuple[Any, ...])


class RunMaterials(NamedTuple):
    """The (runs,) restitution and friction of a batch. On a line the friction is zero."""

    restitution: Tensor
    friction: Tensor


class LongStepModel(Model):
    """A network whose steps are longer than a contact, so that ``dt`` only counts the time.

    Attributes:
        checkpoint_steps: If it is set, gradient checkpointing keeps only the state after every so
            many long steps, and the backward pass computes those between again.
    """

    checkpoint_steps: int | None = None

    @abstractmethod
    def advance(self, state: TensorState, duration: float, material: RunMaterials) -> TensorState:
        """The checked batch, ``duration`` later."""

    def step(self, state: TensorState) -> TensorState:
        return self.forward(state)

    def forward(  # type: ignore[override]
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
        state = self.checked(state, n_steps)
        material = self._material(state.position, restitution, friction)
        return self.advance(state, n_steps * self.scenario.dt, material)

    def repeated(
        self, step: Callable[..., Carried], carried: Carried, finished: Callable[..., Any]
    ) -> Carried:
        """Repeat ``carried = step(*carried)`` until ``finished(*carried)``, with checkpoints."""

        def stretch(most: float, *values: Any) -> Any:
            while most and not finished(*values):
                values, most = step(*values), most - 1
            return values

        if self.checkpoint_steps is None:
            return stretch(math.inf, *carried)
        every = limits.check_count("checkpoint_steps", self.checkpoint_steps, limits.MAX_STEPS)
        while not finished(*carried):
            carried = checkpoint(stretch, every, *carried, use_reentrant=False)
        return carried

    def _material(
        self,
        position: Tensor,
        restitution: Tensor | ArrayLike | None,
        friction: Tensor | ArrayLike | None,
    ) -> RunMaterials:
        if friction is not None and self.dimensions == 1:
            raise FloeError("Floes on a line have no friction. Leave it out.")
        if restitution is None:
            restitution = self.scenario.restitution
        if friction is None:
            friction = getattr(self.scenario, "friction", 0.0)
        return RunMaterials(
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
