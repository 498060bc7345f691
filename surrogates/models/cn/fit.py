"""Small multilayer perceptrons, fitted by Levenberg-Marquardt.

Adam stalls near a relative error of 1e-2 on a contact law. A network of under a thousand weights
can afford the Gauss-Newton matrix, which takes it a thousand times lower in a few hundred rounds.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from itertools import count, pairwise
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from surrogates.models.base import Examples, Model
from surrogates.settings import Recipe

_TRIALS = 16
_DAMPING_RANGE = (1e-14, 1e6)
# The share of a step over which the curvature of its path is measured.
_PROBE = 0.1
# Early stopping: the loss over a window of rounds is above this share of the window before.
_WINDOW, _PLATEAU = 12, 0.98


class LeastSquaresModel(Model):
    """A model whose loss is the mean square of its ``residuals``, which polishing lowers."""

    rows_per_weight: ClassVar[int] = 8

    @abstractmethod
    def residuals(self, batch: Examples) -> Tensor:
        """As ``levenberg_marquardt`` takes them."""

    def recipe(self) -> Recipe:
        return Recipe(
            steps=1500,
            batch_size=256,
            learning_rate=2e-2,
            final_rate=1e-3,
            validations=3,
            polish_rounds=400,
            polish_share=0.95,
            blocks=256,
            validation_blocks=24,
        )

    def loss(self, batch: Examples) -> Tensor:
        return self.residuals(batch).square().mean()

    def polish(self, examples: Examples) -> Iterator[float]:
        rows = self.rows_per_weight * self.count_weights()
        return levenberg_marquardt(self, self.residuals, examples, rows)


def mish_mlp(inputs: int, width: int, hidden_layers: int, outputs: int) -> nn.Sequential:
    """A float64 perceptron whose outputs start near zero."""
    layers: list[nn.Module] = []
    for before, after in pairwise([inputs, *[width] * hidden_layers]):
        hidden = nn.Linear(before, after, dtype=torch.float64)
        nn.init.normal_(hidden.weight, std=before**-0.5)
        nn.init.normal_(hidden.bias, std=0.5)
        layers += [hidden, nn.Mish()]
    last = nn.Linear(width, outputs, dtype=torch.float64)
    nn.init.normal_(last.weight, std=0.1 * width**-0.5)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*layers, last)


def levenberg_marquardt(
    network: nn.Module,
    residuals: Callable[[Examples], Tensor],
    examples: Examples,
    batch_size: int,
) -> Iterator[float]:
    """Lower the mean square of ``residuals`` in place, and yield it after each round.

    Every parameter of ``network`` belongs to a ``Linear`` layer. ``residuals`` gives (rows,) or
    (rows, k) and calls each layer once, with one row per example. Rounds take interleaved
    batches in turn, and steps carry the geodesic acceleration of Transtrum and Sethna (2012).
    """
    layers = [module for module in network.modules() if isinstance(module, nn.Linear)]
    parameters: list[Tensor] = [p for layer in layers for p in (layer.weight, layer.bias)]
    batches = max(1, len(next(iter(examples.values()))) // batch_size)
    damping = 1e-2

    def residuals_at(weights: Tensor, batch: Examples) -> Tensor:
        with torch.no_grad():
            pieces = weights.split([parameter.numel() for parameter in parameters])
            for parameter, piece in zip(parameters, pieces, strict=True):
                parameter.copy_(piece.view_as(parameter))
            return residuals(batch).flatten()

    for number in count():
        batch = {name: values[number % batches :: batches] for name, values in examples.items()}
        errors, jacobian = _linearise(layers, residuals, batch)
        rows, loss = len(errors), float(errors.square().mean())
        curvature = _gram(jacobian) / rows
        slope = errors @ jacobian / rows
        start = parameters_to_vector(parameters).detach()
        for _ in range(_TRIALS):
            factor, failed = torch.linalg.cholesky_ex(
                curvature + torch.diag(torch.full_like(start, damping))
            )
            if not failed:
                step = -torch.cholesky_solve(slope[:, None], factor)[:, 0]
                moved = residuals_at(start + _PROBE * step, batch) - errors
                bend = (moved / _PROBE - jacobian @ step) / _PROBE
                step -= torch.cholesky_solve((bend @ jacobian / rows)[:, None], factor)[:, 0]
                reached = float(residuals_at(start + step, batch).square().mean())
                if reached < loss:
                    loss, damping = reached, max(damping / 2, _DAMPING_RANGE[0])
                    break
            damping = min(damping * 4, _DAMPING_RANGE[1])
        else:
            residuals_at(start, batch)
        yield loss


def until_plateau(losses: Iterator[float]) -> Iterator[float]:
    """Pass the losses on until they have all but stopped falling."""
    seen: list[float] = []
    for loss in losses:
        yield loss
        seen.append(loss)
        earlier, recent = seen[-2 * _WINDOW : -_WINDOW], seen[-_WINDOW:]
        if len(earlier) == _WINDOW and sum(recent) > _PLATEAU * sum(earlier):
            return


def _linearise(
    layers: list[nn.Linear], residuals: Callable[[Examples], Tensor], batch: Examples
) -> tuple[Tensor, Tensor]:
    """The flat residuals and their Jacobian.

    Rows are independent, so one backward pass gives every row's gradient at each layer's output.
    Its outer product with the layer's input is that row's gradient for the weights.
    """
    seen: dict[nn.Module, tuple[Tensor, Tensor]] = {}

    def keep(layer: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
        seen[layer] = (inputs[0].detach(), output)

    hooks = [layer.register_forward_hook(keep) for layer in layers]
    try:
        with torch.enable_grad():
            errors = residuals(batch)
            totals = errors.reshape(len(errors), -1).sum(dim=0).unbind()
    finally:
        for hook in hooks:
            hook.remove()
    size = sum(layer.weight.numel() + layer.bias.numel() for layer in layers)
    jacobian = errors.new_empty(len(errors), len(totals), size)
    outputs = [seen[layer][1] for layer in layers]
    for column, total in enumerate(totals):
        gradients = torch.autograd.grad(total, outputs, retain_graph=True)
        at = 0
        for layer, gradient in zip(layers, gradients, strict=True):
            end = at + layer.weight.numel()
            block = jacobian[:, column, at:end].unflatten(1, layer.weight.shape)
            torch.mul(gradient[:, :, None], seen[layer][0][:, None, :], out=block)
            at = end + layer.bias.numel()
            jacobian[:, column, end:at] = gradient
    return errors.detach().flatten(), jacobian.flatten(0, 1)


def _gram(matrix: Tensor) -> Tensor:
    """The lower triangle of ``matrix.T @ matrix``, which is all that Cholesky reads."""
    size = matrix.shape[1]
    gram = matrix.new_zeros(size, size)
    for first, last in pairwise(size * part // 4 for part in range(5)):
        gram[first:last, :last] = matrix[:, first:last].T @ matrix[:, :last]
    return gram
