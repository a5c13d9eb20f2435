"""Volumes, a sound layer for them, and a direct check."""

import torch
from torch import nn


def volumes(*size, count=4):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(count, 1, *(size * 3)[:3], generator=generator)


class Round(nn.Module):
    """A 3×3×3 convolution whose weights depend only on the distance from its centre."""

    def __init__(self, before, after, stride=1):
        super().__init__()
        self.weight, self.stride = nn.Parameter(torch.randn(after, before, 4) / 5), stride
        self.shells = torch.cartesian_prod(*[torch.tensor([1, 0, 1])] * 3).sum(1).view(3, 3, 3)

    def forward(self, inputs):
        return nn.functional.conv3d(inputs, self.weight[..., self.shells], None, self.stride, 1)


def cube_gap(model, inputs, mirrors=True):
    """The worst error of a model with scalar channels under generators of the cube's symmetries."""
    moves = [lambda x: x.rot90(1, (-1, -2)), lambda x: x.rot90(1, (-2, -3))]
    moves += [lambda x: x.flip(-1)] * mirrors
    pairs = [(model(move(inputs)), move(model(inputs))) for move in moves]
    return max(((a - b).norm() / b.norm()).item() if a.shape == b.shape else 1 for a, b in pairs)
