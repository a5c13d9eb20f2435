"""For each kind of symmetry, a model that is exact by construction and a twin with a usual slip.

Each is a `nn.Sequential`, and the twins differ in the layer "head" alone.
"""

from collections import OrderedDict
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import nn

from tests.auditing.models import Function
from torchlie import Symmetry
from torchlie.symmetry import (
    Boxes,
    Field,
    Flips,
    Matrices,
    MatrixGroup,
    Points,
    Scalars,
    Shifts,
    Swap,
    Tensors,
    Vectors,
)


class Example(NamedTuple):
    symmetry: Symmetry
    data: object
    exact: nn.Module
    slipped: nn.Module


class Stack(nn.Sequential):
    """Several images go in as the channels of one."""

    def forward(self, *inputs):
        return super().forward(torch.cat(inputs, 1))


def twins(body, exact, slipped):
    heads = (one if isinstance(one, nn.Module) else Function(one) for one in (exact, slipped))
    return [Stack(OrderedDict(body=body, head=head)) for head in heads]


def smooth():
    return nn.Sequential(nn.AvgPool2d(3, 1, 1), nn.Tanh())


def slopes(x, down=1):
    """Central differences along the columns, and along the rows."""
    x = F.pad(x, (1, 1, 1, 1))
    across, along = x[..., 1:-1, 2:] - x[..., 1:-1, :-2], x[..., 2:, 1:-1] - x[..., :-2, 1:-1]
    return torch.cat([across, down * along], 1)


def pose():
    """The slip pairs the joints 1 with 3 and 2 with 4."""
    nose, eye, ear = torch.randn(3, 1, 1, 3, 3)

    def heatmaps(order):
        kernels = torch.cat([nose + nose.flip(-1), eye, eye.flip(-1), ear, ear.flip(-1)])[order]
        return lambda x: F.conv2d(x, kernels, padding=1)

    symmetry = Symmetry("hflip", "image", Field(Swap([(1, 2), (3, 4)])))
    models = twins(smooth(), heatmaps([0, 1, 2, 3, 4]), heatmaps([0, 1, 3, 2, 4]))
    return Example(symmetry, torch.randn(8, 1, 12, 10), *models)


def flow():
    """The slip has y up."""

    def along_slopes(down):
        return lambda x: (x[:, :1] - x[:, 1:]) * slopes(x.mean(1, keepdim=True), down)

    symmetry = Symmetry("D4", ("image", "image"), Field(Vectors(y="down")))
    frames = tuple(torch.randn(2, 8, 1, 11, 11))
    return Example(symmetry, frames, *twins(smooth(), along_slopes(1), along_slopes(-1)))


def fluid():
    """The slip takes the derivative along the rows for that along y."""

    def stress(down):
        def function(x):
            gradient = torch.cat([slopes(x[:, 1:2], down), slopes(x[:, 2:], down)], 1)
            return gradient - x[:, :1] * torch.eye(2).view(4, 1, 1)

        return function

    symmetry = Symmetry("D4", Field(Scalars(1) + Vectors()), Field(Tensors()))
    models = twins(nn.AvgPool2d(3, 1, 1), stress(-1), stress(1))
    return Example(symmetry, torch.randn(8, 3, 11, 11), *models)


def found():
    """The slip takes W − x for the mirror image of a pixel, and not W − 1 − x."""

    def locate(x):
        weights = (5 * x).flatten(2).softmax(-1).view_as(x)
        columns, rows = (
            weights.sum(n) @ torch.arange(x.shape[m]).to(x) for n, m in ((2, 3), (3, 2))
        )
        return torch.stack([columns, rows], -1)

    def averaged(slip):
        def function(x):
            back = locate(x.flip(-1))
            back = torch.stack([x.shape[-1] - 1 + slip - back[..., 0], back[..., 1]], -1)
            joints, size = (locate(x) + back) / 2, x.new_tensor(x.shape[:1:-1])
            extent = x.std((2, 3))[..., None].expand(-1, -1, 2)
            return {"boxes": torch.cat([(locate(x) + 0.5) / size, extent], -1), "joints": joints}

        return function

    outputs = {"boxes": Boxes("cxcywh", units="fraction"), "joints": Points(units="pixels")}
    models = twins(smooth(), averaged(0), averaged(1))
    return Example(Symmetry("hflip", "image", outputs), torch.randn(8, 3, 12, 16), *models)


def robot():
    """The slip leaves out the sign of the steering."""
    state = torch.block_diag(torch.tensor([[0.0, 1], [1, 0]]), -torch.eye(1), torch.eye(2))
    action = torch.block_diag(torch.tensor([[0.0, 1], [1, 0]]), -torch.eye(1))
    first, second = torch.randn(5, 16), torch.randn(16, 3)

    def policy(mirror):
        return lambda x: (x @ first).tanh() @ second + (x @ state @ first).tanh() @ second @ mirror

    symmetry = Symmetry(MatrixGroup([state]), "vectors", Matrices([action]))
    models = twins(nn.Tanh(), policy(action), policy(action.abs()))
    return Example(symmetry, torch.randn(32, 5), *models)


def jets():
    """The slip takes the Euclidean product."""

    def products(signs):
        return lambda p: ((p * p.new_tensor(signs)) @ p.mT).asinh().mean(-1)

    body = Function(lambda p: p + p.mean(1, keepdim=True))
    models = twins(body, products([1, -1, -1, -1]), products([1, 1, 1, 1]))
    return Example(Symmetry("Lorentz", "vectors", "invariant"), torch.randn(16, 6, 4), *models)


def gain():
    """The slip has a bias."""
    body = nn.Sequential(nn.Linear(6, 8, bias=False), nn.ReLU())
    symmetry = Symmetry("scale", Scalars(weight=1), Scalars(weight=1))
    models = twins(body, nn.Linear(8, 3, bias=False), nn.Linear(8, 3))
    return Example(symmetry, torch.randn(32, 6), *models)


def globe():
    """The slip pads the longitudes with zeros."""
    body, exact = (nn.Conv2d(2, 2, 3, padding=1, padding_mode="circular") for _ in range(2))
    symmetry = Symmetry(Shifts(axes=[-1], periodic=True), "image", "image")
    models = twins(body, exact, nn.Conv2d(2, 2, 3, padding=1))
    return Example(symmetry, torch.randn(8, 2, 6, 16), *models)


def scan():
    """The slip has a kernel that lacks the flip of the depth."""

    def conv(axes):
        layer = nn.Conv3d(2, 2, 3, padding=1)
        for axis in axes:
            layer.weight.data = layer.weight.data + layer.weight.data.flip(axis)
        return layer

    symmetry = Symmetry(Flips(axes=[-3, -1]), "image", "image")
    models = twins(conv([-3, -1]), conv([-3, -1]), conv([-1]))
    return Example(symmetry, torch.randn(8, 2, 5, 6, 7), *models)


def virial():
    """The slip has xy, yz, xz after the diagonal."""

    def moments(order):
        return lambda p: ((p / (1 + p.norm(dim=-1, keepdim=True))).mT @ p).flatten(1)[:, order]

    body = Function(lambda p: p - p.mean(1, keepdim=True))
    models = twins(body, moments([0, 4, 8, 5, 2, 1]), moments([0, 4, 8, 1, 5, 2]))
    return Example(Symmetry("E(3)", "points", Tensors(voigt=True)), torch.randn(16, 7, 3), *models)


class Moves:
    """81 places on a board, and passing."""

    def act(self, element, x):
        return torch.cat([element.move(x[:, :-1].unflatten(1, (9, 9))).flatten(1), x[:, -1:]], 1)


def board():
    """The slip lists the places by columns."""

    def moves(layout):
        return lambda x: torch.cat([layout(x).flatten(1), x.mean((2, 3))], 1)

    models = twins(smooth(), moves(torch.clone), moves(lambda x: x.mT))
    return Example(
        Symmetry("D4", "image", Moves()), torch.randint(-1, 2, (8, 1, 9, 9)).float(), *models
    )


EXAMPLES = [pose, flow, fluid, found, robot, jets, gain, globe, scan, virial, board]
