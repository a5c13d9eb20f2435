"""Nearest neighbours by brute force, in chunks of bounded size."""

import torch
from torch import Tensor

from torchlie._batch import take

# Distances held at once. On a CPU, chunks that stay in the cache are several times faster.
_CPU_CHUNK = 1 << 20
_DEVICE_CHUNK = 1 << 26
_FAR = 1e30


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
    left = torch.nn.functional.pad(queries, (0, 1), value=1.0)
    right = torch.cat([-2 * points, offsets[..., None]], -1).mT
    budget = _CPU_CHUNK if points.device.type == "cpu" else _DEVICE_CHUNK
    rows = max(1, min(queries.shape[1], budget // points.shape[1]))
    clouds = max(1, budget // (rows * points.shape[1]))

    def search(first: int, start: int) -> Tensor:
        scores = left[first : first + clouds, start : start + rows] @ right[first : first + clouds]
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
    """Indices of the smallest scores. Reductions without indices vectorise, so they go first."""
    size = scores.shape[-1]
    stripes = int((size / count) ** 0.5 / 2)
    if stripes < 3:
        return scores.topk(count, largest=False).indices
    width = size // stripes
    # The smallest entries lie in the columns of smallest minimum, or in the remainder.
    minima = scores[..., : stripes * width].unflatten(-1, (stripes, width)).amin(-2)
    columns = _argsmallest(minima, count)
    starts = torch.arange(0, stripes * width, width, device=scores.device)
    remainder = torch.arange(stripes * width, size, device=scores.device)
    shortlist = torch.cat(
        [(columns[..., None] + starts).flatten(-2), remainder.expand(*scores.shape[:-1], -1)], -1
    )
    return shortlist.gather(-1, _argsmallest(scores.gather(-1, shortlist), count))


def _argsmallest(scores: Tensor, count: int) -> Tensor:
    if count == 1:
        return scores.min(-1, keepdim=True).indices
    return scores.topk(count, largest=False).indices
