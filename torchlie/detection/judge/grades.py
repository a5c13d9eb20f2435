"""The graded part of an answer: how much an orbit explains, and on how many places."""

import math

import torch
from torch import Tensor

from torchlie._batch import masked_mean, take
from torchlie._linalg import ordered
from torchlie.detection.model.series import angle_of, by_plane
from torchlie.detection.prepare.blobs import SEEN
from torchlie.detection.prepare.dimensions import radial_scatter
from torchlie.detection.prepare.reduction import Reduction
from torchlie.liepca.neighbors import nearest

# The mean of exp(iq·angle) is 1 on q equal steps, and this with errors of 7% of a step.
_ON_GRID = 0.9
# Two clumps, or one, are no cycle.
_FEWEST_PLACES = 3
# Among random angles, a gap of this many times the usual one and log N more comes once in 100.
_RARE_GAP = 4.6
# The usual gap is taken over this many on each side, so that it follows an uneven density.
_NEARBY = 8
_CELLS, _RANKED_POINTS = 8, 256
# A noisy ring may be thin at one place, where one in the first number of the usual edges cross it.
# Elsewhere one in the second do. Clusters are parted at two places, and an arc is cut through.
_THINNEST, _THIN = 10, 3


def plane_shares(loadings: Tensor, explained: Tensor) -> Tensor:
    """The share (B, m) of the variance in each plane, from its two rows of loadings (B, 2m, D)."""
    squares = by_plane(loadings.square().sum(-1))
    return explained[:, None] * squares / squares.sum(1, keepdim=True).clamp_min(1e-30)


def angle_gaps(angles: Tensor, mask: Tensor) -> Tensor:
    """From each angle (B, N) to the next around the circle, in order; then zeros, if masked."""
    angles = angles.remainder(math.tau)
    end = angles.masked_fill(~mask, math.tau).amin(1, keepdim=True) + math.tau
    return torch.cat([ordered(torch.where(mask, angles, end)), end], 1).diff(dim=1)


def grid_order(angles: Tensor, mask: Tensor) -> Tensor:
    """q (B,) if the angles (B, N) sit on q equally spaced places, and otherwise 0."""
    gaps = angle_gaps(angles, mask)
    order = (gaps > gaps.amax(1, keepdim=True) / 2).sum(1)
    turned = angles * order[:, None]
    length = torch.hypot(masked_mean(turned.cos(), mask), masked_mean(turned.sin(), mask))
    return order * ((length > _ON_GRID) & (order >= _FEWEST_PLACES))


def linkage(angles: Tensor, neighbors: Tensor) -> Tensor:
    """From 0 to 1: how well the edges to neighbours (B, N, k) close a ring in the angles (B, N).

    Uneven sampling of a loop changes little how many cross each angle. Between clusters, few do.
    """
    angles = angles.remainder(math.tau)
    position = angles.argsort(1).argsort(1)
    own, other = position[..., None].expand_as(neighbors), take(position, neighbors)
    forward = (take(angles, neighbors) - angles[..., None]).remainder(math.tau) < math.pi
    start, end = (torch.where(forward, *ends).flatten(1) for ends in ((own, other), (other, own)))
    ones = torch.ones_like(start, dtype=angles.dtype)
    changes = torch.zeros_like(angles).scatter_add(1, start, ones).scatter_add(1, end, -ones)
    crossing = changes.cumsum(1) + (end < start).sum(1, keepdim=True)
    weakest, place = (crossing := crossing / crossing.mean(1, keepdim=True)).min(1, keepdim=True)
    size = angles.shape[1]
    elsewhere = (place + torch.arange(size // 5 + 1, size - size // 5, device=place.device)) % size
    second = crossing.gather(1, elsewhere).amin(1)
    return torch.minimum(_THINNEST * weakest[:, 0], _THIN * second).clamp_max(1)


def nearness(reduction: Reduction) -> Tensor:
    """From 0 to 1, (B,): how like an orbit clouds are, by a measure that needs no search.

    That is how round their leading components are at best. Clumps are round too, so it shrinks
    where few edges between neighbours cross some angle of the first two.
    """
    white, valid = reduction.white(_RANKED_POINTS, SEEN)
    dims = torch.arange(1, white.shape[-1] + 1, device=white.device)
    used = (dims <= reduction.rank[:, None]) & (2 * dims < valid.sum(1, keepdim=True))
    scatter = radial_scatter(white, valid).masked_fill(~used, torch.inf)[:, 1:].amin(1)
    # Padding repeats the first points, so that a cloud gets the same figure in any batch.
    white = take(white, torch.arange(_RANKED_POINTS, device=white.device) % valid.sum(1, True))
    variances = reduction.components.variances[:, None, :SEEN]
    scores = white * (variances / variances[..., :1]).sqrt().float()
    near = nearest(scores, scores, _RANKED_POINTS // 12)
    return (
        (-scatter).exp() * (1 + linkage(angle_of(white[..., :2])[..., 0], near)) / 2
    ).nan_to_num()


def visited(angles: Tensor) -> Tensor:
    """The share (B,) of a torus that angles (B, N, d) reach, but for gaps that chance leaves."""
    clouds, size, circles = angles.shape
    if circles > 1:
        cells = max(2, min(_CELLS, int((size / _RARE_GAP) ** (1 / circles))))
        index = (angles.remainder(math.tau) * (cells / math.tau)).long().clamp_max(cells - 1)
        index = (index * cells ** torch.arange(circles, device=index.device)).sum(-1)
        return angles.new_zeros(clouds, cells**circles).scatter(1, index, 1.0).mean(1)
    gaps = angle_gaps(angles[..., 0], torch.ones_like(angles[..., 0], dtype=torch.bool))
    nearby = sum(gaps.roll(k, 1) + gaps.roll(-k, 1) for k in range(1, _NEARBY + 1))
    rare = gaps > (math.log(size) + _RARE_GAP) * nearby / (2 * _NEARBY)
    return 1 - (gaps * rare).sum(1) / math.tau
