"""The part of a map that has to follow, where a shift or an oblique turn loses the rest."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchlie._batch import seeded_normal
from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.resampling import centred_axis, soften
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.fields import Field

# An edge is this many cells deep: a stride may pass over the outermost, and a turn interpolates.
_EDGE = 2
# It is disturbed by so many times the input's size, which gets through maxima and dead units.
_DISTURBANCE = 4


def positions(inputs: Inputs, kind: Type, x: Tensor) -> tuple[int, ...]:
    """The axes along which a tensor's pixels move, if any."""
    return kind.positions(inputs.frame, x.ndim) if isinstance(kind, Field) else ()


def _along(values: Tensor, axis: int, ndim: int) -> Tensor:
    """(n,) or (B, n), ready to broadcast with its last axis on `axis`."""
    shape = [values.shape[:-1].numel(), *(1 for _ in range(1, ndim))]
    shape[axis] = values.shape[-1]
    return values.view(shape)


def with_other_edges(
    inputs: Inputs, batch: InputBatch, shifted: Tensor, depth: float
) -> InputBatch:
    """The batch with other values at both ends of each `shifted` axis, this share of it deep."""

    def disturb(kind: Type, x: Tensor) -> Tensor:
        edge = torch.tensor(False)
        for axis, moves in zip(positions(inputs, kind, x), shifted, strict=False):
            outer = centred_axis(x.shape[axis]).abs() > x.shape[axis] * (0.5 - depth) - _EDGE
            edge = edge | _along(outer & moves, axis, x.ndim)
        noise = seeded_normal(x.shape, 0, x.real.float())
        if x.is_floating_point() and x.frac().any():
            other = _DISTURBANCE * noise.to(x) * x.square().mean().sqrt()
            other = other.abs() if x.min() >= 0 else other
        else:  # codes must be such as the model knows: any of them, however rare
            codes = x.real.unique()
            other = codes[(noise.abs() * 1e6).long() % len(codes)].to(x)
        return other.where(edge.to(x.device), x)

    return inputs.map(batch, disturb)


def interior(touched: Tensor, axes: Sequence[int]) -> list[range]:
    """Along each axis, the longest run of cells that no edge has `touched`."""
    cells = touched.movedim(tuple(axes), tuple(range(len(axes))))
    box = [range(size // 2, size // 2 + 1) for size in cells.shape[: len(axes)]]
    # From the lines through the centre, and then from all lines within what those leave.
    for place in [*range(len(axes)), *range(len(axes))]:
        within = [slice(None) if n == place else slice(r.start, r.stop) for n, r in enumerate(box)]
        if (line := cells[tuple(within)].movedim(place, 0)).numel():
            ends = [-1, *line.reshape(len(line), -1).any(1).nonzero()[:, 0].tolist(), len(line)]
            box[place] = max((range(a + 1, b) for a, b in pairwise(ends)), key=len)
    return box


def inside(box: Sequence[range], axes: Sequence[int], cells: Tensor, x: Tensor) -> Tensor:
    """The entries that are in the box both before and after shifts by `cells` (B, axes)."""
    kept = torch.tensor(True)
    for run, axis, shift in zip(box, axes, cells.T[..., None], strict=True):
        place = torch.arange(x.shape[axis])
        within = (place >= run.start + shift.clamp_min(0)) & (place < run.stop + shift.clamp_max(0))
        kept = kept & _along(within, axis, x.ndim)
    return kept


def softened(inputs: Inputs, batch: InputBatch) -> InputBatch:
    """The batch without the corners and the fine detail that an oblique turn would lose."""

    def change(kind: Type, x: Tensor) -> Tensor:
        axes = positions(inputs, kind, x)
        return soften(x.movedim(axes, (-2, -1))).movedim((-2, -1), axes) if axes else x

    return inputs.map(batch, change)


def disc(axes: Sequence[int], x: Tensor) -> Tensor:
    """The entries that no turn takes out of the map, or to its edge."""
    down, across = (_along(centred_axis(x.shape[axis]), axis, x.ndim) for axis in axes)
    return down.hypot(across) <= max(min(x.shape[axis] for axis in axes) / 2 - _EDGE, 1)
