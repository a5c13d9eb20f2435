"""The part of a map that has to follow, where a shift or an oblique turn loses the rest."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchlie._batch import seeded_normal
from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.resampling import centred_axis
from torchlie.symmetry.types.fields import Field

# An edge is disturbed this many cells deep, since a stride may pass over the outermost.
_EDGE = 2
# And by so many times the input's size, which gets through maxima and dead units.
_DISTURBANCE = 4


def _along(values: Tensor, axis: int, ndim: int) -> Tensor:
    """(n,) or (B, n), ready to broadcast with its last axis on `axis`."""
    shape = [values.shape[:-1].numel(), *(1 for _ in range(1, ndim))]
    shape[axis] = values.shape[-1]
    return values.view(shape)


def with_other_edges(inputs: Inputs, batch: InputBatch, shifted: Sequence[bool]) -> InputBatch:
    """The batch with other values at both ends of those of its grid's axes that are `shifted`."""

    def disturb(kind: object, x: Tensor) -> Tensor:
        if not isinstance(kind, Field):
            return x
        edge = torch.zeros((), dtype=torch.bool)
        for axis, moves in zip(kind.positions(inputs.frame, x.ndim), shifted, strict=True):
            outer = centred_axis(x.shape[axis]).abs() > x.shape[axis] / 2 - _EDGE
            edge = edge | _along(outer & moves, axis, x.ndim)
        noise = seeded_normal(x.shape, 0, x.float())
        other = x.flatten()[noise.flatten().argsort()].view(x.shape)
        if x.is_floating_point() and x.frac().any():
            other = _DISTURBANCE * noise.to(x) * x.square().mean().sqrt()
            other = other.abs() if x.min() >= 0 else other
        return torch.where(edge.to(x.device), other, x)

    return inputs.map(batch, disturb)


def interior(touched: Tensor, axes: Sequence[int]) -> list[range]:
    """Along each axis, the longest run of cells that no edge has `touched`."""
    cells = touched.movedim(tuple(axes), tuple(range(len(axes))))
    box = [range(size // 2, size // 2 + 1) for size in cells.shape[: len(axes)]]
    # From the lines through the centre, and then from all lines within what those leave.
    for place in [*range(len(axes)), *range(len(axes))]:
        within = [slice(run.start, run.stop) for run in box]
        within[place] = slice(None)
        line = cells[tuple(within)].movedim(place, 0)
        if not line.numel():
            break
        ends = [-1, *line.reshape(len(line), -1).any(1).nonzero()[:, 0].tolist(), len(line)]
        box[place] = max((range(a + 1, b) for a, b in pairwise(ends)), key=len)
    return box


def shifted_cells(kind: Field, elements: Sequence[Element], x: Tensor) -> Tensor:
    """(elements, axes): by how many of its own cells each placed element shifts the map."""
    axes = kind.positions(elements[0], x.ndim)
    found = {one: one.concrete(axes=axes).cells(x) for one in set(elements)}
    return torch.tensor([found[one] for one in elements])


def inside(box: Sequence[range], axes: Sequence[int], cells: Tensor, x: Tensor) -> Tensor:
    """The cells that are in the box both before a shift and after it."""
    kept = torch.ones((), dtype=torch.bool)
    for run, axis, shift in zip(box, axes, cells.T[..., None], strict=True):
        place = torch.arange(x.shape[axis])
        within = (place >= run.start + shift.clamp_min(0)) & (place < run.stop + shift.clamp_max(0))
        kept = kept & _along(within, axis, x.ndim)
    return kept


def disc(axes: Sequence[int], x: Tensor) -> Tensor:
    """The cells that no turn takes out of the map, or near its edge."""
    down, across = (_along(centred_axis(x.shape[axis]), axis, x.ndim) for axis in axes)
    return down.hypot(across) <= max(min(x.shape[axis] for axis in axes) / 2 - 2, 1)
