"""Nearest neighbours by brute force, in chunks of bounded size."""

import math

import torch
from torch import Tensor

from torchlie._batch import lift, take
from torchlie._linalg import argmin

# Distances held at once. On a CPU, chunks that stay in the cache are several times faster.
_CPU_CHUNK = 1 << 18
_DEVICE_CHUNK = 1 << 26
_FAR = 1e30
# Up to this many neighbours are found by one pass each, which is faster than a partial sort.
_ONE_BY_ONE = 12


def nearest(
    queries: Tensor,
    points: Tensor,
    count: int = 1,
    valid: Tensor | None = None,
    skip_self: bool = False,
) -> Tensor:
    """Indices (B, Q, count) of the valid points (B, N, n) nearest to each query, nearest first.

    With `skip_self`, query i is point i and does not count as its own neighbour.
    """
    queries, points = queries.detach(), points.detach()
    offsets = points.square().sum(-1)
    if valid is not None:
        offsets = offsets.masked_fill(~valid, _FAR)
    # |p|² − 2 q·p orders the points as the distance does, and is one matrix product.
    left, right = lift(queries, 1.0), torch.cat([-2 * points.mT, offsets[:, None]], 1)
    budget = _CPU_CHUNK if points.device.type == "cpu" else _DEVICE_CHUNK
    rows = max(1, min(queries.shape[1], budget // points.shape[1]))
    clouds = max(1, budget // (rows * points.shape[1]))
    # Fresh blocks between the small results would fragment the host's heap, by up to a gigabyte.
    held = min(clouds, len(queries)) * rows * points.shape[1]
    buffer = right.new_empty(held) if points.is_cpu else None

    def search(first: int, start: int) -> Tensor:
        some = slice(first, first + clouds)
        block = left[some, start : start + rows]
        shape = (*block.shape[:2], points.shape[1])
        out = None if buffer is None else buffer[: math.prod(shape)].view(shape)
        scores = torch.bmm(block, right[some], out=out)
        if skip_self:
            own = torch.arange(start, start + scores.shape[1], device=scores.device)
            scores.scatter_(2, own[None, :, None].expand(len(scores), -1, 1), _FAR)
        return _smallest(scores, count)

    return torch.cat(
        [
            torch.cat([search(first, start) for start in range(0, queries.shape[1], rows)], 1)
            for first in range(0, len(queries), clouds)
        ]
    )


def gaps(
    queries: Tensor, points: Tensor, valid: Tensor | None = None, skip_self: bool = False
) -> Tensor:
    """The distance (B, Q) from each query to the nearest of the points."""
    index = nearest(queries, points, 1, valid, skip_self)[..., 0]
    return torch.linalg.vector_norm(queries - take(points, index), dim=-1)


def _smallest(scores: Tensor, count: int) -> Tensor:
    """Indices of the smallest scores, which are overwritten."""
    if count > _ONE_BY_ONE or not scores.is_cpu:
        return scores.topk(count, largest=False).indices
    found = [argmin(scores)]
    for _ in range(count - 1):
        found.append(argmin(scores.scatter_(-1, found[-1], torch.inf)))
    return torch.cat(found, -1)
