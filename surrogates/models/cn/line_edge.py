"""The learned function on an edge of the 1D ``cn``."""

from __future__ import annotations

import torch
from torch import Tensor

from surrogates.engines.line.law import LOG_SCALE, SCALES, SIZE_FEATURES, STATE_FEATURES
from surrogates.models.cn.fit import mish_mlp


def size_scales(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the gain of each size feature, from the examples' (rows, features) sizes."""
    low, high = sizes.aminmax(dim=0)
    # A size that never varied teaches nothing, so the network is kept blind to it.
    return (low + high) / 2, torch.where(high - low > 1e-9, 1 / (high - low).clamp(min=1), 0)


class EdgeNetwork(torch.nn.Module):
    """The momentum that one solver step passes across an edge, from relative quantities alone.

    The depth into the contact range and the closing speed, each over its scale in the data, form
    a point in a half plane. The perceptron sees the logarithm of its distance from the origin
    (the contact's strength), its direction, and the edge's sizes. Its two outputs, a and b, give
    a change of closing speed b·eᵃ. So gentle and violent contacts get the same relative accuracy.

    A contact weaker or stronger than any trained on acts as a scaled copy of the nearest one.
    """

    contact_range: Tensor
    depth_scale: Tensor
    closing_scale: Tensor
    change_scale: Tensor
    weakest: Tensor
    strongest: Tensor
    size_centre: Tensor
    size_gain: Tensor

    def __init__(self, width: int, hidden_layers: int) -> None:
        super().__init__()
        inputs = STATE_FEATURES + SIZE_FEATURES
        self.layers = mish_mlp(inputs, width, hidden_layers, 2)
        for name in SCALES:
            self.register_buffer(name, torch.tensor(float(name != "contact_range")).double())
        self.register_buffer("size_centre", torch.zeros(SIZE_FEATURES).double())
        self.register_buffer("size_gain", torch.zeros(SIZE_FEATURES).double())

    def strength(self, overlap: Tensor, closing: Tensor) -> Tensor:
        depth = (overlap + self.contact_range) / self.depth_scale
        return torch.hypot(depth, closing / self.closing_scale)

    def forward(self, overlap: Tensor, closing: Tensor, sizes: Tensor) -> Tensor:
        """(contacts,) impulses, for edges within the contact range. Positive repels."""
        strength = self.strength(overlap, closing)
        trained = strength.clamp(self.weakest, self.strongest)
        state = [
            1 + trained.log() / LOG_SCALE,
            2 * (overlap + self.contact_range) / self.depth_scale / strength - 1,
            closing / self.closing_scale / strength,
        ]
        features = [torch.stack(state, dim=1), (sizes - self.size_centre) * self.size_gain]
        magnitude, shape = self.layers(torch.cat(features, dim=1)).unbind(dim=1)
        change = torch.exp(LOG_SCALE * (magnitude - 1)) * shape
        return sizes[:, 0].exp() * self.change_scale * change * (strength / trained)
