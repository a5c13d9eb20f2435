"""Clouds that cannot be told from a Gaussian blob, on which the slow searches would be wasted.

Each sign here is cheap, and seldom shows in a blob. One is enough for a search.
"""

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import dot, lengths, masked_median, masked_quantile, take, transform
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
