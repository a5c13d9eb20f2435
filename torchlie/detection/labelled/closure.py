"""Whether points that go round their labels about once come back to where they started.

Any path has strong slow harmonics. The points' means in a few bins of the labels are scored under
Gaussian processes, to tell a closed curve from one that only drifts.
"""

import math

import numpy as np
from torch import Tensor

from torchlie.detection.labelled.chance import SIGNIFICANT, effective_rank, like, to_numpy
from torchlie.detection.labelled.waves import Waves

_BINS = 32
# Nats by which a drift must explain the bins better than noise does, to be taken seriously.
_DRIFTS = 3.0
# Nats by which a closed curve of any shape must then beat the drift: odds of 100 to 1.
_CLOSES = 4.6
# The first harmonic may trail the drift, which is the best of many, by this much. On part of a
# circle, where it is nearly a trend, it must lead by as much. Others pay for having been chosen.
_HEAD_START = 1.0
# On part of a circle, more harmonics than this can draw any smooth path.
_MOST_ON_ARCS = 3
# Correlation lengths, in periods, and ratios of a curve's variance to that of the noise.
_LENGTHS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
_RATIOS = np.logspace(-2, 4, 19)

Family = tuple[np.ndarray, np.ndarray]  # the eigenvalues and eigenvectors of some kernels


def drifts(waves: Waves, axis: int, features: Tensor, found: list[int]) -> bool:
    """For features (M, r) by place, in which the harmonics `found` beat the shuffles."""
    if ("bins", axis) not in waves.kept:
        waves.kept["bins", axis] = _Bins(waves.labels.places[:, axis] / waves.periods[axis])
    bins = waves.kept["bins", axis]
    means = like(bins.contrasts, features) @ features
    gram = to_numpy(means @ means.T)
    if len(gram) < 3 or bins.ends_meet(gram):
        return False
    costs, whitened = _costs(gram, bins.open)
    drift, noise = costs.min(), len(gram) * math.log(gram.trace() / len(gram) + 1e-300)
    nats = min(effective_rank(whitened), features.shape[1]) / 2
    if nats * (noise - drift) < _DRIFTS:
        return False
    if bins.seam.any() and nats * (drift - _costs(gram, bins.closed)[0].min()) > _CLOSES:
        return False
    # The strongest few harmonics alone, and the strongest beside a drift.
    few = found[: None if bins.seam.any() else _MOST_ON_ARCS]
    held = bins.contrasts @ waves.functions[few].transpose(0, 2, 1)
    kernels = np.cumsum(held @ held.transpose(0, 2, 1), 0)
    prices = np.cumsum(-2 * waves.log_shares[few]) + 2 * waves.log_shares[0]
    prices += -_HEAD_START if bins.seam.any() else _HEAD_START
    tried = sorted({*range(min(len(few), _MOST_ON_ARCS)), len(few) - 1})
    mixed = kernels[0] + kernels[0].trace() * bins.beside
    leads = nats * (drift - _costs(gram, _family(np.concatenate([kernels[tried], mixed])))[0])
    return bool((leads < [*prices[tried], *[prices[0] + _CLOSES] * len(mixed)]).all())


class _Bins:
    """Contrasts between bins of the labels, in which independent points give white noise."""

    def __init__(self, turns: np.ndarray) -> None:
        values, index = np.unique(turns, return_inverse=True)
        if len(values) > _BINS:
            index = (np.arange(len(values)) * _BINS // len(values))[index]
        counts = np.bincount(index)
        centres, roots = np.bincount(index, turns) / counts, np.sqrt(counts)
        frame = np.linalg.qr(roots[:, None], "complete")[0][:, 1:].T
        self.contrasts, self.to_means = (frame / roots)[:, index], (frame / roots).T
        apart = abs(centres[:, None] - centres)
        around = abs(apart - apart.round())
        # Bins that are neighbours only around the circle, and those that are not near either way.
        self.seam = (apart > 0.5) & (around <= 1.5 * np.diff(centres).max())
        self.seam &= around <= max(around[apart > 0.5].min(initial=1), np.diff(centres).min() / 2)
        self.far = around > 1 / 8

        def curves(distance: np.ndarray) -> list[np.ndarray]:
            scales = [distance / length for length in _LENGTHS]
            return [-distance, *(np.exp(-(x**power)) for x in scales for power in (1, 2))]

        scaled = frame * roots
        powers = np.polynomial.legendre.legvander(
            (centres - centres.mean()) / np.ptp(centres) * 2, 8
        )
        trends = np.linalg.qr(scaled @ powers[:, 1:])[0].T
        trends = np.cumsum(trends[:, :, None] * trends[:, None], 0)
        walk = scaled @ -apart @ scaled.T
        # What a cycle may come with: the axis of a helix, or a much fainter random walk.
        self.beside = np.stack([trends[0] / 2, walk / walk.trace() / 10, walk / walk.trace() / 300])
        self.open = _family(np.concatenate([trends, scaled @ np.stack(curves(apart)) @ scaled.T]))
        self.closed = _family(scaled @ np.stack(curves(np.sin(np.pi * around) / np.pi)) @ scaled.T)

    def ends_meet(self, gram: np.ndarray) -> bool:
        """Whether the ends are closer than nearly all parts of the path that are far apart."""
        products = self.to_means @ gram @ self.to_means.T
        squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
        if not self.seam.any():
            return False
        closer = (squares[self.far] <= squares[self.seam].mean()).sum() / 2
        return bool(closer + 1 <= SIGNIFICANT * self.far.sum() / 2)


def _family(kernels: np.ndarray) -> Family:
    values, vectors = np.linalg.eigh(kernels)
    values = values.clip(0)
    return values / (values.mean(-1, keepdims=True) + 1e-300), vectors


def _costs(gram: np.ndarray, family: Family) -> tuple[np.ndarray, np.ndarray]:
    """Twice the nats for each direction, under each kernel; and `gram` whitened by the best."""
    values, vectors = family
    variances = 1 + _RATIOS[:, None, None] * values
    energies = ((gram @ vectors * vectors).sum(1) / variances).mean(-1)
    costs = np.log(variances).sum(-1) + len(gram) * np.log(energies.clip(1e-300))
    ratio, kernel = np.unravel_index(costs.argmin(), costs.shape)
    root = vectors[kernel] / np.sqrt(variances[ratio, kernel])
    return costs.min(0), root.T @ gram @ root
