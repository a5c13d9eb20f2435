"""How far in from a map's edge the network can tell that the edge is there."""

import math

import torch
from torch import Tensor

from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.operations import follow
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Subject
from torchlie.models.batches import InputBatch
from torchlie.symmetry.types.base import Type

# The border ends where its effect has fallen to this share of its largest.
_NOTICEABLE = 0.1
# One uniform image would do, but many models cannot take a batch of one.
_FEW = 2

Reach = dict[tuple[int, Layout], int]


def border_reach(subject: Subject, batch: InputBatch) -> Reach:
    """Pixels spoiled by padding, for each site and layout that has a grid.

    On a uniform image a convolutional network gives uniform maps, but for its border.
    """
    reach: Reach = {}
    seen: set[int] = set()

    def visit(site: Site, tensor: Tensor) -> None:
        seen.add(site.index)
        first = site.standardise(tensor)[:1].cpu()
        for layout in site.layouts:
            if layout.is_picture and layout.grid is not None and first.shape[1:] == layout.shape:
                maps = layout.arrange(first)[0, :, layout.extra :].unflatten(-1, layout.grid)
                reach[site.index, layout] = _reach(maps)

    def uniform(_: Type, x: Tensor) -> Tensor:
        is_map = x.ndim > 2 and x[0].numel() >= subject.space.layout.positions
        return torch.full_like(x, float(x[0].float().abs().max()) or 1) if is_map else x

    # A model may take one size of batch only, or another path on a small one.
    for part in (batch.take(slice(_FEW)), batch):
        working = subject.runner.working_copy(part)
        subject.intervene(subject.space.inputs.map(working, uniform), visit)
        if len(seen) == len(subject.sites):
            subject.takes_few = part is not batch
            break
    return reach


def _reach(maps: Tensor) -> int:
    rounding = max(1e-4, 4 * torch.finfo(maps.dtype).eps)
    height, width = maps.shape[1:]
    # Along the middle row and column: bumps lie in a disc, which the corners do not touch.
    middle = maps[:, height // 2, width // 2, None].float()
    lines = (maps[:, height // 2, :].float(), maps[:, :, width // 2].float())
    changes = [(line - middle).norm(dim=0) for line in lines]
    largest = max(float(change.max()) for change in changes)
    if not math.isfinite(largest) or largest <= rounding * float(middle.norm()):
        return 0
    spoiled = [(change > _NOTICEABLE * largest).nonzero()[:, 0] for change in changes]
    depths = [torch.minimum(at, len(c) - 1 - at) for at, c in zip(spoiled, changes, strict=True)]
    return int(torch.cat(depths).max()) + 1


def total_stride(site: Site, grid: tuple[int, ...], image: tuple[int, ...]) -> float:
    """Image pixels for each pixel of the site's map."""
    if follow(site.windows, image[0], 0) == grid[0]:
        return math.prod(window.stride[0] for window in site.windows)
    return image[0] / grid[0]
