"""Moving feature maps by whole cells and by fractions of one. All of it is differentiable."""

import math
from collections.abc import Sequence
from fractions import Fraction

import torch
from torch import Tensor

from torchlie.auditing.trace.layouts import Layout

Distances = Sequence[Fraction | int]


def _cubic(fraction: float) -> list[float]:
    """Catmull-Rom weights of the four cells around a point that is so far past the second."""
    t = fraction
    doubled = -t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, t**2 * (t - 1)
    return [weight / 2 for weight in doubled]


def _slide_along(maps: Tensor, distance: Fraction | int, dim: int) -> Tensor:
    whole, size = math.ceil(distance), maps.shape[dim]
    if whole == distance:
        return maps.roll(whole, dim) if whole % size else maps
    turned = maps.roll(whole + 1, dim)
    wrapped = torch.cat([turned, *(turned.narrow(dim, i % size, 1) for i in range(3))], dim)
    first, *others = _cubic(float(whole - distance))
    moved = wrapped.narrow(dim, 0, size) * first
    for start, weight in enumerate(others, 1):
        moved.add_(wrapped.narrow(dim, start, size), alpha=weight)
    return moved


def slide(arranged: Tensor, layout: Layout, distances: Distances) -> Tensor:
    """(..., positions) with its grid moved round by so many cells along each axis."""
    if layout.grid is None or not any(distances):
        return arranged
    maps = arranged[..., layout.extra :].unflatten(-1, layout.grid)
    for dim, distance in enumerate(distances, -len(distances)):
        maps = _slide_along(maps, distance, dim)
    maps = maps.flatten(-len(distances))
    return torch.cat([arranged[..., : layout.extra], maps], -1) if layout.extra else maps


def grid_of(layout: Layout, rank: int) -> tuple[int, ...]:
    """Its grid, which is one cell if it has no positions that move."""
    return layout.grid if layout.grid is not None and layout.moves else (1,) * rank


def by_cell(values: Tensor, layout: Layout, rank: int) -> Tensor:
    """A value for each position, as a grid. Those beside the grid are spread over all of it."""
    if not layout.moves:
        return values.sum().reshape((1,) * rank)
    cells = values[layout.extra :].reshape(grid_of(layout, rank))
    return cells + values[: layout.extra].sum() / cells.numel() if layout.extra else cells


def by_slab(cells: Tensor, axis: int) -> Tensor:
    """The mean of a grid over all axes but one."""
    return cells.movedim(axis, 0).reshape(cells.shape[axis], -1).mean(1)
