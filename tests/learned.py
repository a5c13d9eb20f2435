"""MLPs that are trained on functions with a known Lie algebra, in a random frame and units."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import subspace_angles
from torch import nn

FAMILIES = ("SO(n)", "Lorentz", "SL(2)", "SE(3)", "one axis", "scale", "none")


def unit(dim, row, column):
    matrix = torch.zeros(dim + 1, dim + 1, dtype=torch.float64)
    matrix[row, column] = 1
    return matrix


def turns(dim, axes=None):
    return [unit(dim, i, j) - unit(dim, j, i) for i, j in combinations(axes or range(dim), 2)]


def shifts(dim):
    return [unit(dim, axis, dim) for axis in range(dim)]


def boosts():
    return [unit(4, 0, axis) + unit(4, axis, 0) for axis in (1, 2, 3)]


def area(one, other):
    return one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0]


def family(name, rng):
    """The shape of an input, its invariants (B, k), their algebra, and the algebra's name."""
    if name == "SO(n)":
        dim = int(rng.integers(2, 6))
        return (dim,), lambda z: z.norm(dim=1, keepdim=True), turns(dim), f"SO({dim})"
    if name == "Lorentz":
        metric, algebra = torch.tensor([[1.0], [-1], [-1], [-1]]), turns(4, (1, 2, 3)) + boosts()
        return (4,), lambda z: z.square() @ metric, algebra, "SO(1,3)"
    if name == "SL(2)":
        algebra = [unit(2, 0, 1), unit(2, 1, 0), unit(2, 0, 0) - unit(2, 1, 1)]
        return (2, 2), lambda z: area(z[:, 0], z[:, 1])[:, None], algebra, "SL(2)"
    if name == "SE(3)":
        return (3, 3), lambda z: (z - z.roll(1, 1)).norm(dim=2), turns(3) + shifts(3), "SE(3)"
    if name == "one axis":
        radius_and_height = lambda z: torch.stack([z[:, :2].norm(dim=1), z[:, 2]], 1)  # noqa: E731
        return (3,), radius_and_height, turns(3, (0, 1)), "SO(2)"
    dim = int(rng.integers(3, 6))
    if name == "scale":
        gain = sum(unit(dim, axis, axis) for axis in range(dim))
        return (dim,), lambda z: z / z.norm(dim=1, keepdim=True), [gain], "scale"
    return (dim,), lambda z: z, [], None


class Standardise(nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.register_buffer("mean", inputs.mean(0))
        self.register_buffer("spread", inputs.std(0))

    def forward(self, x):
        return ((x - self.mean) / self.spread).flatten(1)


class Trained(NamedTuple):
    model: nn.Module
    inputs: torch.Tensor  # 1000 that it was not trained on
    frame: torch.Tensor  # from the coordinates of `algebra` to the model's, on (z, 1)
    algebra: list
    name: str | None
    fit: float  # its error on `inputs`, over the target's spread

    def angles(self, generators):
        """Principal angles in degrees to the true algebra, in the frame where that is standard."""
        found = (self.frame.inverse() @ generators @ self.frame).flatten(1).T
        true = torch.stack(self.algebra).flatten(1).T
        return np.degrees(subspace_angles(found.numpy(), true.numpy()))


def trained(name, seed, steps=3000):
    """The inputs are stretched and off centre, so that only the function has the symmetry."""
    rng = np.random.default_rng([seed, FAMILIES.index(name)])
    torch.manual_seed(int(rng.integers(2**31)))
    shape, invariants, algebra, algebra_name = family(name, rng)
    dim = shape[-1]
    z = torch.randn(21_000, *shape) * (0.8 + 0.4 * torch.rand(dim)) + 0.2 * torch.randn(dim)
    kept = invariants(z)
    kept = (kept - kept.mean(0)) / kept.std(0)
    # Twice as many waves as invariants, so that the target depends on every one of them.
    count = kept.shape[1]
    waves = torch.cat([torch.linalg.qr(torch.randn(count, count)).Q for _ in range(2)], 1)
    waves = waves * (0.7 + 0.6 * torch.rand(2 * count))
    target = torch.sin(kept @ waves + 6.3 * torch.rand(2 * count)).sum(1, keepdim=True)
    target = (target - target.mean()) / target.std()

    first, second = torch.linalg.qr(torch.randn(2, dim, dim)).Q
    units = 10 ** (4 * torch.rand(dim, 1) - 2)
    linear = units * (first * 2 ** (2 * torch.rand(dim) - 1) @ second)
    frame = torch.block_diag(linear, torch.ones(1, 1))
    frame[:dim, dim] = 3 * units[:, 0] * torch.randn(dim)
    x = z @ linear.T + frame[:dim, dim]

    activation = (nn.SiLU, nn.GELU, nn.Tanh, nn.ReLU)[rng.integers(4)]
    width = int(rng.choice([48, 64, 96]))
    layers = [Standardise(x), nn.Linear(x[0].numel(), width), activation()]
    for _ in range(2):
        layers += [nn.Linear(width, width), activation()]
    model = nn.Sequential(*layers, nn.Linear(width, 1))
    optimizer = torch.optim.Adam(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.015, total_steps=steps)
    for rows in torch.randint(1000, len(x), (steps, 192)):
        optimizer.zero_grad()
        (model(x[rows]) - target[rows]).square().mean().backward()
        optimizer.step()
        schedule.step()
    fit = float((model(x[:1000]).detach() - target[:1000]).square().mean().sqrt())
    return Trained(model, x[:1000].clone(), frame.double(), algebra, algebra_name, fit)
