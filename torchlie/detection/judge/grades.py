"""The graded part of an answer: how much an orbit explains, and on how many places."""

import math

import torch
from torch import Tensor

from torchlie._batch import masked_mean, take
from torchlie._linalg import ordered
from torchlie.detection.model.series import by_plane

# The mean of exp(iq·angle) is 1 on q equal steps, and this with errors of 7% of a step.
_ON_GRID = 0.9
# Two clumps, or one, are no cycle.
_FEWEST_PLACES = 3
# Among random angles, a gap of this many times the usual one and log N more comes once in 100.
_RARE_GAP = 4.6
# The usual gap is taken over this many on each side, so that it follows an uneven density.
_NEARBY = 8
_CELLS = 8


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


def weakest_cut(angles: Tensor, neighbors: Tensor) -> Tensor:
    """The fewest edges to neighbours (B, N, k) that cross one angle (B, N), over the mean number.

    Uneven sampling of a loop hardly changes how many cross. Between clusters, few do.
    """
    angles = angles.remainder(math.tau)
    position = angles.argsort(1).argsort(1)
    own, other = position[..., None].expand_as(neighbors), take(position, neighbors)
    forward = (take(angles, neighbors) - angles[..., None]).remainder(math.tau) < math.pi
    start, end = (torch.where(forward, *ends).flatten(1) for ends in ((own, other), (other, own)))
    ones = torch.ones_like(start, dtype=angles.dtype)
    changes = torch.zeros_like(angles).scatter_add(1, start, ones).scatter_add(1, end, -ones)
    crossing = changes.cumsum(1) + (end < start).sum(1, keepdim=True)
    return crossing.amin(1) / crossing.mean(1)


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
