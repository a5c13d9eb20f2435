"""Rows that differ only by a jitter count once, as exact copies do."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlie._batch import chunks, lengths, masked_median, squared_distances
from torchlie._linalg import median
from torchlie.detection.prepare.clouds import FEWEST_POINTS, Clouds, working_dtype

# A cloud has copies if some rows are within this share of its radius of each other, and these are
# most of those within five times as much. On a curve, however densely sampled, they are a fifth.
_NEAR = 2e-3
# The first number of rows are examined for copies among the second, and the third many count.
_EXAMINED, _POOL, _FEWEST = 64, 8192, 5


def without_near_copies(clouds: Clouds) -> Clouds:
    given, valid = clouds.rows(0, _POOL)
    centre = median(given[:, :_FEWEST].mT.to(working_dtype(given)))[:, None]
    points = given - centre
    largest = points[:, :FEWEST_POINTS].abs().amax((1, 2), keepdim=True)  # keeps squares in range
    reach = _NEAR * masked_median(lengths(points.div_(largest)), valid)[:, None, None]
    squares = squared_distances(points[:, :_EXAMINED], points) / reach.square()
    pairs = (valid[:, :_EXAMINED, None] & valid[:, None]).triu(1)
    close, around = (((squares < limit**2) & pairs).sum((1, 2)) for limit in (1, 5))
    for row in ((close >= _FEWEST) & (2 * close > around)).nonzero()[:, 0].tolist():
        own = clouds[row : row + 1]
        whole = (own.rows(0, int(own.count))[0] - centre[row]) / largest[row] / reach[row]
        clouds = clouds.put(torch.tensor([row]).to(valid.device), _merged(own, whole))
    return clouds


def _merged(cloud: Clouds, points: Tensor) -> Clouds:
    """With each of its distinct points (1, n, D) standing for the later ones within 1 of it."""
    size, pool = points.shape[1], points[:, :_POOL]
    positions = torch.arange(size, device=points.device)
    pieces = (squared_distances(piece, pool) < 1 for piece in chunks(points, 256, 1))
    first = torch.cat([torch.where(near, positions[:_POOL], size).amin(2) for near in pieces], 1)
    first = torch.minimum(first, positions)
    for _ in range(_POOL.bit_length()):  # A copy of a copy goes back to the original.
        first = first.gather(1, first)
    kept = torch.zeros_like(cloud.finite).scatter(1, first, True)
    if kept.sum() < FEWEST_POINTS:  # These are clusters, and the search will say so.
        return cloud
    order = cloud.order.gather(1, (~kept).to(torch.int8).argsort(dim=1, stable=True))
    rank = (kept.cumsum(1) - 1).gather(1, first.gather(1, cloud.rank))
    return replace(cloud, order=order, rank=rank, count=kept.sum(1))
