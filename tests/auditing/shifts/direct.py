"""Inputs, small layers, and checks of shifts that use no torchlie."""

import torch
import torch.nn.functional as F
from torch import nn

from tests.auditing.models import Function

CONV = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
MAX_POOL = {1: nn.MaxPool1d, 2: nn.MaxPool2d, 3: nn.MaxPool3d}
AVERAGE = {1: F.avg_pool1d, 2: F.avg_pool2d, 3: F.avg_pool3d}


def inputs(*grid, count=6, channels=2, seed=0):
    """Random signals, images or volumes, with detail at a few pixels."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(count, channels, *(size + 2 for size in grid), generator=generator)
    return 3 * AVERAGE[len(grid)](noise, 3, 1)


def conv(stride=1, rank=2, mode="zeros", before=2, after=2):
    return CONV[rank](before, after, 3, stride, 1, padding_mode=mode)


def blur(maps, mode="constant"):
    """The binomial filter [1, 4, 6, 4, 1] / 16 along height and width, then subsampling."""
    taps = maps.new_tensor([1, 4, 6, 4, 1]) / 16
    kernel = torch.outer(taps, taps).expand(maps.shape[1], 1, 5, 5)
    return F.conv2d(F.pad(maps, [2] * 4, mode), kernel, stride=2, groups=maps.shape[1])


def pool():
    return Function(lambda maps: maps.flatten(2).mean(2))


class Embedding(nn.Module):
    """Adds a learned value at each position."""

    def __init__(self, *shape, scale=0.1):
        super().__init__()
        self.values = nn.Parameter(scale * torch.randn(shape))

    def forward(self, maps):
        return maps + self.values


@torch.no_grad()
def follows(model, given, pixels, cells, margin=0):
    """Whether a shift along each axis in turn moves the output by so many cells, `margin` aside."""
    for dim in range(2, given.ndim):
        before, after = model(given), model(given.roll(pixels, dim))
        if cells:
            length = before.shape[dim] - cells - 2 * margin
            assert length > 0
            before, after = (
                before.narrow(dim, margin, length),
                after.narrow(dim, margin + cells, length),
            )
        if not torch.allclose(before, after, atol=1e-5):
            return False
    return True


def steps(report):
    return {layer.name: layer.shift_step for layer in report.layers}


def faults(report, group=None):
    return [(fault.layer, fault.kind) for fault in report.faults(group)]
