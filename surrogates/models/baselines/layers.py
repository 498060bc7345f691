"""The perceptron that the dense models are made of."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn

Activation = Literal["mish", "relu", "silu"]


class _MishFunction(torch.autograd.Function):
    """x·tanh(softplus(x)) = x·n/(2 − n), where n = p(2 − p) and p is the sigmoid of x."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        p = x.sigmoid()
        n = (2 - p).mul_(p)
        return n.div_(2 - n).mul_(x)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        p = x.sigmoid()
        n = (2 - p) * p
        gate = n / (2 - n)
        return upstream * torch.addcmul(gate, x * p, 1 - gate * gate)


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
