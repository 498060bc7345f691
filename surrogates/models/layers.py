"""The perceptron that the dense models are made of."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn

Activation = Literal["mish", "relu", "silu"]


class _MishFunction(torch.autograd.Function):
    """x·tanh(softplus(x)) = x·n/(n + 2) with n = eˣ(eˣ + 2): one exponential in place of three."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        # Past ±40 the gate is 0 or 1 to rounding, and the square would leave float32's range.
        growth = x.clamp(-40.0, 40.0).exp_()
        n = (growth + 2).mul_(growth)
        return n.div_(n + 2).mul_(x)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        growth = x.clamp(-40.0, 40.0).exp()
        n = (growth + 2) * growth
        total = n + 2
        return upstream * ((n + (n - growth) / total * 4 * x) / total)


class Mish(nn.Module):
    """``torch.nn.Mish``, faster on a CPU, where that takes longer than the matrix products."""

    def forward(self, x: Tensor) -> Tensor:
        return _MishFunction.apply(x)


_ACTIVATIONS = {"mish": Mish, "relu": nn.ReLU, "silu": nn.SiLU}


def perceptron(sizes: Sequence[int], activation: Activation) -> nn.Sequential:
    """Linear layers of these sizes, input first, with the activation between them."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), _ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])
