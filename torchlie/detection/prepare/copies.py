"""Rows that differ only by a jitter count once, as exact copies do."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlie._batch import chunks, lengths, masked_median, squared_distances
from torchlie._linalg import median
from torchlie.detection.prepare.clouds import FEWEST_POINTS, Clouds, working_dtype
from torchlie.liepca.neighbors import gaps

# A cloud has copies if some rows are within this share of its radius of each other, and these are
# most of those within five times as much. On a curve, however densely sampled, they are a fifth.
_NEAR = 2e-3
# The first number of rows are examined for copies among the second, and the third many count.
_EXAMINED, _POOL, _FEWEST = 64, 8192, 5
_PAIRS = 1 << 21


def without_near_copies(clouds: Clouds) -> Clouds:
    given, valid = clouds.rows(0, _POOL)
    centre = median(given[:, :_FEWEST].mT.to(working_dtype(given)))[:, None]
    points = given - centre
    largest = points[:, :FEWEST_POINTS].abs().amax((1, 2), keepdim=True)  # keeps squares in range
    reach = _NEAR * masked_median(lengths(points.div_(largest)), valid)[:, None, None]
    points, examined = points.div_(reach), valid[:, :_EXAMINED]
    twins = (gaps(points[:, :_EXAMINED], points, valid, skip_self=True) < 1) & examined
    if not len(rows := (twins.sum(1) >= _FEWEST).nonzero()[:, 0]):
        return clouds
    squares = squared_distances(points[rows, :_EXAMINED], points[rows])
    pairs = (examined[rows, :, None] & valid[rows, None]).triu(1)
    close, around = (((squares < limit**2) & pairs).sum((1, 2)) for limit in (1, 5))
    if not len(rows := rows[(close >= _FEWEST) & (2 * close > around)]):
        return clouds
    some = clouds[rows]
    whole, valid = some.rows(0, some.order.shape[1])
    return clouds.put(
        rows, _merged(some, (whole - centre[rows]) / largest[rows] / reach[rows], valid)
    )


def _merged(clouds: Clouds, points: Tensor, valid: Tensor) -> Clouds:
    """With each of their distinct points (B, N, D) standing for the later ones within 1 of it."""
    size, pool = points.shape[1], points[:, :_POOL]
    positions = torch.arange(size, device=points.device)
    at_once = max(1, _PAIRS // pool.shape[:2].numel())
    pieces = (squared_distances(piece, pool) < 1 for piece in chunks(points, at_once, 1))
    first = torch.cat([torch.where(near, positions[:_POOL], size).amin(2) for near in pieces], 1)
    first = torch.minimum(first, positions)
    for _ in range(_POOL.bit_length()):  # A copy of a copy goes back to the original.
        first = first.gather(1, first)
    kept = (first == positions) & valid
    order = clouds.order.gather(1, (~kept).to(torch.int8).argsort(dim=1, stable=True))
    rank = (kept.cumsum(1) - 1).gather(1, first.gather(1, clouds.rank))
    merged = replace(clouds, order=order, rank=rank, count=kept.sum(1))
    # Fewer points are clusters, and the search will say so.
    return merged.where(merged.count >= FEWEST_POINTS, clouds)
