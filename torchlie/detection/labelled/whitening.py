"""A batch of clouds, softly whitened on their own device."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlie._batch import Batch, identity
from torchlie.detection.batching.transfer import stacked

# This many times its rounding error is added to a kernel, so that it stays positive.
_JITTER = 2
# The ridge is no less than this part of the whole variance.
_CONDITION = 1 << 14
# A column in other units is scaled down to this many times the variance of all the others.
_DOMINANT = 2


class Partition:
    """The rows of each cloud, in parts that are numbered from 0: its places, or its objects."""

    def __init__(self, parts: Sequence[np.ndarray], like: Tensor) -> None:
        size = max(part.max() for part in parts) + 1
        index = np.concatenate([part + size * row for row, part in enumerate(parts)])
        self._index = torch.from_numpy(index).to(like.device)
        counts = np.bincount(index, minlength=size * len(parts)).reshape(-1, size, 1)
        self.counts = stacked([counts.astype(float)], like)[0]  # (B, M, 1), and 0 for padding

    def means(self, rows: Tensor) -> Tensor:
        """(B, N, r) to (B, M, r)."""
        sums = rows.new_zeros(self.counts.numel(), rows.shape[2])
        sums = sums.index_add_(0, self._index, rows.flatten(0, 1))
        return sums.reshape(*self.counts.shape[:2], -1) / self.counts.clamp_min(1)

    def centred(self, rows: Tensor) -> Tensor:
        """Each row less the mean of its part."""
        means = self.means(rows).flatten(0, 1)
        return rows - means.index_select(0, self._index).reshape(rows.shape)


@dataclass(frozen=True)
class Whitened(Batch):
    """Clouds whose strong directions are scaled down to one size, and whose weak ones are kept.

    So an orbit shows under structure of any strength. Whitening fully would turn a wide cloud into
    a regular simplex, in which every order is a cycle. The labels' order plays no part, so shuffles
    stay fair.
    """

    points: Tensor  # (B, N, D), centred and divided by `unit`
    mean: Tensor  # (B, 1, D)
    unit: Tensor  # (B, 1, 1)
    columns: Tensor  # (B, 1, D): the sums of the squares of `points`
    scales: Tensor  # (B, 1, D): 1, but less for a column that would drown the others
    features: Tensor  # (B, N, r), whose products are the whitened kernel
    root: Tensor  # (B, r, r): rootᵀ · root inverts the Gram or the scatter matrix plus the ridge

    def against(self, functions: Tensor) -> Tensor:
        """(scatter + ridge)⁻¹ · pointsᵀ · functions, for functions (B, N, n)."""
        scales, root = self.scales.mT, self.root
        if root.shape[1] == functions.shape[1]:
            return scales.square() * (self.points.mT @ (root.mT @ (root @ functions)))
        return scales * (root.mT @ (root @ (scales * (self.points.mT @ functions))))


def whiten(clouds: Tensor, places: Partition) -> Whitened:
    """The ridge is the energy that any one function of the labels holds by chance."""
    own = clouds - clouds[:, :1]  # which leaves exactly nothing of a constant column
    mean = own.mean(1, keepdim=True)
    own = own.sub_(mean)
    unit = torch.maximum(own.amax((1, 2), True), -own.amin((1, 2), True))
    columns = torch.linalg.vector_norm(own.div_(unit), dim=1, keepdim=True).square()
    is_largest = columns == columns.amax(2, keepdim=True)
    others = (columns * ~is_largest).sum(2, keepdim=True)
    scales = (_DOMINANT * others / columns).sqrt().clamp_max(1)
    scales = torch.where(is_largest & (others > 0) & (is_largest.sum(2, True) == 1), scales, 1.0)
    given, points = (own, mean + clouds[:, :1], unit, columns, scales), own * scales

    # What differs between prompts for one word does not reach the functions of the word.
    sizes = torch.linalg.vector_norm(places.means(points), dim=2, keepdim=True).square()
    usual = (sizes * places.counts).sum(1, True) / ((places.counts > 0).sum(1, True) - 1)
    total = (columns * scales.square()).sum(2, keepdim=True)
    ridge, is_wide = torch.maximum(usual, total / _CONDITION), points.shape[1] <= points.shape[2]
    square = points @ points.mT if is_wide else points.mT @ points
    eye = identity(square.shape[1], square)
    lower = torch.linalg.cholesky_ex(torch.addcmul(square, ridge, eye)).L
    root = torch.linalg.solve_triangular(lower, eye.expand_as(lower), upper=False)
    if not is_wide:
        return Whitened(*given, points @ root.mT, root)
    # The inverse is off by its condition number, or its size, in units of the last place.
    jitter = _JITTER * torch.finfo(eye.dtype).eps * (total / ridge).clamp_min(max(len(eye), 256))
    kernel = torch.addcmul((1 + jitter) * eye, ridge, root.mT @ root, value=-1)
    features = torch.linalg.cholesky_ex(kernel).L.contiguous()
    return Whitened(*given, features.sub_(features.mean(1, True)), root)
