"""Blobs that cannot be told from a Gaussian, and a few clumps: slow searches are wasted on them.

Each sign of a shape here is cheap, and seldom shows in a blob. One is enough for a search.
"""

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import (
    dot,
    lengths,
    masked_median,
    masked_quantile,
    squared_distances,
    take,
    transform,
)
from torchlie.liepca.neighbors import nearest
from torchlie.liepca.normalize import Components

# Numbers of leading components in which a ring, a torus or a cycle is looked for.
_SPANS = (2, 4, 6, 8, 12, 16)
SEEN = _SPANS[-1]
# Fewer points lie near some quadric in the last of those spans, whatever their shape.
_FEWEST_POINTS = 200
# A blob stays above the Marchenko–Pastur edge, raised to the power 1 + this / span.
_BELOW_EDGE = 2.6
# The quartiles of a Gaussian's radius are 0.91 or more apart, and a hollow ring's under 0.5.
_HOLLOW = 0.62
# A blob's squared radius in 16 components has mean 16, and is over this once in ten million.
_WILD = 64.0
# A blob's nearest neighbours are about as far as when each component is shuffled.
_CLOSER = 0.9
_COMPONENTS, _PAIRED = 48, 400
# A point is on a border if its second centre is under this many times as far as its first. On any
# connected shape, a fifth of the points are. Of clumps, under one in the second number is.
_BORDER, _RARE = 1.5, 100
_MOST_CLUMPS = 10
_INNER = 1 / 8, 1 / 2


def is_clumped(points: Tensor, mask: Tensor, most: int = _MOST_CLUMPS) -> Tensor:
    """(B,): whether the points (B, N, n) fall into up to `most` clumps, and into no more.

    For each number of cells, the centres are the means around points that lie far apart.
    """
    points, mask, most = points[:, :_PAIRED], mask[:, :_PAIRED], min(most, _MOST_CLUMPS)
    apart = [torch.full_like(points[..., 0], torch.inf).masked_fill(~mask, 0.0)]
    for _ in range(2 * most):
        seed = take(points, apart[-1].argmax(1, keepdim=True))
        apart.append(torch.minimum(apart[-1], lengths(points - seed)))
    numbers = torch.arange(2 * most, device=mask.device)
    cells = (torch.stack(apart, 1).diff(dim=1) < 0).mul(numbers[:, None]).cummax(1).values[:, 1:]
    members = ((cells[:, :, None] == numbers[:, None]) & mask[:, None, None]).float()
    sizes = members.sum(-1, keepdim=True)
    centres = members.flatten(1, 2) @ points / sizes.flatten(1, 2)
    squares = squared_distances(centres, points).nan_to_num(torch.inf).reshape(members.shape)
    close = (squares <= _BORDER**2 * squares.amin(2, keepdim=True).clamp_min(0)).sum(2)
    count = mask.sum(1, keepdim=True)
    empty = _RARE * (((close > 1) & mask[:, None]).sum(2) + 1) <= count
    # A quarter of the points may be outliers, and lie apart from all the rest.
    found = (empty & (4 * sizes.amax((2, 3)) < 3 * count)).mul(numbers[1:] + 1).amax(1)
    return (found > 0) & (found <= most)


def inner_scatter(white: Tensor, mask: Tensor) -> Tensor:
    """(B, n − 1): how far points reach inside the usual radius in 2, …, n components.

    That is 1 for a Gaussian, 0 for an orbit, and more for heavy tails. Outliers hardly change it.
    """
    squares = white.mT.square().cumsum(1)[:, 1:]
    low, usual = (masked_quantile(squares, mask[:, None].expand_as(squares), q) for q in _INNER)
    freedom = np.arange(2, white.shape[-1] + 1)
    gaussian = np.sqrt(np.divide(*(chdtri(freedom, 1 - level) for level in _INNER)))
    return (1 - (low / usual).sqrt()) / torch.from_numpy(1 - gaussian).float().to(white.device)


def is_blob(sample: Tensor, valid: Tensor, parts: Components, rank: Tensor) -> Tensor:
    """(B,): whether the first SEEN components hold no orbit, and the cloud has no loop."""
    enough = (valid.sum(1) >= _FEWEST_POINTS) & (rank >= SEEN)
    blobs, rows = torch.zeros_like(enough), enough.nonzero()[:, 0]
    if not len(rows):
        return blobs
    if len(rows) < len(sample):
        sample, valid, parts = sample[rows], valid[rows], parts[rows]
    centred, spreads = sample - parts.mean, parts.variances[:, None, :SEEN].sqrt()
    white = (transform(centred, parts.axes[..., :SEEN]) / spreads).float() * valid[..., None]
    # Most orbits show the first sign, and so pay for no other.
    if not len(left := (~_has_odd_radii(white, valid)).nonzero()[:, 0]):
        return blobs
    scores = transform(centred[:, :_PAIRED], parts.axes[..., :_COMPONENTS]) / spreads[..., :1]
    white, scores, valid = white[left], scores[left].float(), valid[left]
    signs = _is_near_quadric(white, valid) | _has_close_neighbors(scores, valid[:, :_PAIRED])
    return blobs.index_copy(0, rows[left], ~signs)


def _is_near_quadric(white: Tensor, valid: Tensor) -> Tensor:
    """Whether a polynomial of degree 2 varies too little, as on any orbit, ring, arc or cylinder.

    The polynomials are Hermite's, which are orthonormal under a Gaussian.
    """
    rows, count = white.mT, valid.sum(1)[:, None, None]
    terms = []
    for axis in range(rows.shape[1]):
        own = rows[:, axis : axis + 1]
        terms += [own, own * rows[:, :axis], (own * own - 1) * valid[:, None] * 0.5**0.5]
    features = torch.cat(terms, 1)
    covariance, near = features @ features.mT / count, torch.zeros_like(valid[:, 0])
    for span in _SPANS:
        size = span * (span + 3) // 2
        least = (1 - (size / count).sqrt()) ** (2 + 2 * _BELOW_EDGE / span)
        near = near | ~_linalg.exceeds(covariance[:, :size, :size], least)
    return near


def _has_odd_radii(white: Tensor, valid: Tensor) -> Tensor:
    """Outliers can hide a quadric. So look for far ones, and for a hole in spite of near ones."""
    radii = white.mT.square().cumsum(1)[:, 1:].sqrt()
    low, high = (masked_quantile(radii, valid[:, None].expand_as(radii), q) for q in (0.25, 0.75))
    return (high - low < _HOLLOW).any(1) | (dot(white, white) > _WILD).any(1)


def _has_close_neighbors(scores: Tensor, valid: Tensor) -> Tensor:
    """A tangled curve can look Gaussian in any few components, but its points have neighbours."""
    size, width = scores.shape[1:]
    # The rows are in a random order, so to rotate each column by its own step is to shuffle it.
    steps = torch.arange(size, device=valid.device)
    index = (steps + steps[:width, None] ** 2) % valid.sum(1)[:, None, None]

    def spacing(points: Tensor) -> Tensor:
        closest = take(points, nearest(points, points, 1, valid, skip_self=True)[..., 0])
        return masked_median(lengths(points - closest), valid)

    return spacing(scores) < _CLOSER * spacing(scores.mT.gather(2, index).mT)
