"""Real audits for the tests of the page."""

from collections import OrderedDict
from functools import cache

import torch
from torch import nn

import torchlie
from examples.networks import SteerableCNN

HOSTILE = """</style></title>"'><img src=x onerror=alert(1)><script>alert(2)</script>{{7*7}}"""


def images(count, size):
    return torch.rand(count, 1, size, size, generator=torch.Generator().manual_seed(0))


def quick_audit(model, group=None, count=8, angles=4):
    return torchlie.audit(model, images(count, 12), group, angles=angles, orbits=False)


def smoothing(depth):
    return nn.Sequential(*(nn.AvgPool2d(3, 1, 1) for _ in range(depth)))


@cache
def faulty():
    """A stride of 2 with an odd kernel does not fit an even size."""
    torch.manual_seed(0)
    return torchlie.audit(SteerableCNN("C4", (2, 2), (1, 2), kernel=3), images(8, 20))


@cache
def hostile():
    layers = {HOSTILE: nn.AvgPool2d(3, 2, 1), "\x1b\ud800" + "w" * 200: nn.Tanh()}
    return quick_audit(type(HOSTILE, (nn.Sequential,), {})(OrderedDict(layers)))


@cache
def solid():
    """Only the rotations about one axis are kept, so there are many rotations and one mirror."""
    torch.manual_seed(0)
    return torchlie.audit(
        nn.Sequential(nn.Identity(), nn.LayerNorm(3)), torch.randn(8, 9, 3), "E(3)"
    )


@cache
def long():
    """The only fault is the layer "150"."""
    layers = [nn.LeakyReLU() for _ in range(200)]
    layers[150] = nn.AvgPool2d(3, 2, 1)
    return quick_audit(nn.Sequential(*layers))
