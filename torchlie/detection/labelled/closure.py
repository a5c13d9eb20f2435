"""Whether points that go round their labels about once come back to where they started.

Any path has strong slow harmonics. The points' means in a few bins of the labels are scored under
Gaussian processes, to tell a closed curve from one that only drifts.
"""

import math

import numpy as np
from torch import Tensor

from torchlie.detection.labelled.chance import effective_rank, like, to_numpy
from torchlie.detection.labelled.waves import Waves

_BINS = 32
# Ends meet if at most this share of the distant pairs are as close. So few bins can show no more,
# and the share falls to about 1% for the most bins. The ends of a random walk are far apart.
_LENIENT, _FEW_BINS = 0.25, 12
# Ends that are farther apart than this share of them give a cycle no benefit of the doubt.
_TORN = 0.8
# Nats by which a drift must beat noise to be taken seriously, and a cycle with drift beat drift.
_DRIFTS = 3.0
# Nats by which a closed curve of any shape must then beat the drift: odds of 100 to 1.
_CLOSES = 4.6
# The first harmonic may trail the drift, which is the best of many, by this much; by twice as much
# in few bins, and not at all on an arc, where it is nearly a trend. Others pay for being chosen.
_HEAD_START = 2.5
# On part of a circle, more harmonics than this can draw any smooth path.
_MOST_ON_ARCS = 3
# Correlation lengths, in periods, and ratios of a curve's variance to that of the noise.
_LENGTHS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
_RATIOS = np.logspace(-2, 4, 19)

Family = tuple[np.ndarray, np.ndarray]  # the eigenvalues and eigenvectors of some kernels


def drifts(waves: Waves, axis: int, features: Tensor, found: list[int]) -> bool:
    """For features (M, r) by place, in which the harmonics `found` beat the shuffles."""
    if ("bins", axis) not in waves.kept:
        turns = waves.labels.places[:, axis] / waves.periods[axis]
        waves.kept["bins", axis] = _Bins(turns, waves.labels.counts)
    bins = waves.kept["bins", axis]
    means = like(bins.contrasts, features) @ features
    gram = to_numpy(means @ means.T)
    closer = bins.closer_than_ends(gram)
    if len(gram) < 3 or closer < _LENIENT * min(_FEW_BINS / (len(gram) + 1), 1) ** 3:
        return False
    # Neighbours are alike, as the slowest harmonic says, and yet the ends are farthest apart.
    slowest = waves.frequencies[found[0]]
    torn = closer > _TORN and abs(slowest).sum() == slowest[axis] == 1
    costs, whitened = _costs(gram, bins.open)
    drift, noise = costs.min(), len(gram) * math.log(gram.trace() / len(gram) + 1e-300)
    nats = min(effective_rank(whitened), features.shape[1]) / 2
    if nats * (noise - drift) < _DRIFTS and not torn:
        return False
    if bins.seam.any() and nats * (drift - _costs(gram, bins.closed)[0].min()) > _CLOSES:
        return False
    # The strongest few harmonics alone, and the strongest beside a drift.
    few = found[: None if bins.seam.any() else _MOST_ON_ARCS]
    held = bins.contrasts @ waves.functions[few].transpose(0, 2, 1)
    kernels = np.cumsum(held @ held.transpose(0, 2, 1), 0)
    head_start = _HEAD_START * (1 + (len(gram) < _FEW_BINS)) * bins.seam.any()
    prices = waves.log_shares[0] - np.cumsum(waves.log_shares[few])
    prices -= 0 if torn else head_start
    tried = sorted({*range(min(len(few), _MOST_ON_ARCS)), len(few) - 1})
    mixed = kernels[0] + kernels[0].trace() * bins.beside
    leads = nats * (drift - _costs(gram, _family(np.concatenate([kernels[tried], mixed])))[0])
    return bool((leads < [*prices[tried], *[max(prices[0], _DRIFTS)] * len(mixed)]).all())


class _Bins:
    """Contrasts between bins of the labels, in which independent points give white noise."""

    def __init__(self, turns: np.ndarray, rows: np.ndarray) -> None:
        # A place with fewer rows than most is noisier. More rows may be mere repeats.
        weights = np.minimum(rows / np.median(rows), 1)
        values, index = np.unique(turns, return_inverse=True)
        if len(values) > _BINS:
            index = (np.arange(len(values)) * _BINS // len(values))[index]
        counts = np.bincount(index, weights)
        centres, roots = np.bincount(index, weights * turns) / counts, np.sqrt(counts)
        frame = np.linalg.qr(roots[:, None], "complete")[0][:, 1:].T
        self.contrasts, self.to_means = (frame / roots)[:, index] * weights, (frame / roots).T
        apart = abs(centres[:, None] - centres)
        around = abs(apart - apart.round())
        # Bins that are neighbours only around the circle, and those that are not near either way.
        self.seam = (apart > 0.5) & (around <= 1.5 * np.diff(centres).max())
        self.seam &= around <= max(around[apart > 0.5].min(initial=1), np.diff(centres).min() / 2)
        self.far = around > max(1 / 8, 1.5 * np.diff(centres).min())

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

    def closer_than_ends(self, gram: np.ndarray) -> float:
        """The share of the distant pairs of bins that are as close as the ends; NaN on an arc."""
        products = self.to_means @ gram @ self.to_means.T
        squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
        if not (self.seam.any() and self.far.any()):
            return math.nan
        return float((squares[self.far] <= squares[self.seam].mean()).mean())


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
