"""The orbit that some harmonics make: their shares, and how well they predict."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from torchlie.detection.labelled.chance import Whitened, like, means_by_place, to_numpy
from torchlie.detection.labelled.waves import Frequency, Waves, beside

_SKETCH = 32
# A leftover of less than this share of the variance is not examined.
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Curve:
    """Least squares of one cloud on the `chosen` harmonics, the strongest first."""

    waves: Waves
    cloud: Whitened
    chosen: list[int]

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """For each harmonic, orthonormal functions of the rows that it adds to those before it."""
        count = len(self.cloud.points)
        blocks = [np.full((1, count), count**-0.5)]
        for index in self.chosen:
            blocks.append(beside(self.waves.by_row(index), np.concatenate(blocks)))
        return blocks[1:]

    @cached_property
    def basis(self) -> np.ndarray:
        return np.concatenate(self.blocks)

    def by_harmonic(self, values: np.ndarray) -> list[np.ndarray]:
        ends = accumulate(map(len, self.blocks), initial=0)
        return [values[start:stop] for start, stop in pairwise(ends)]

    @cached_property
    def held(self) -> Tensor:
        """(n, D): the points' coefficients on the basis."""
        return like(self.basis, self.cloud.points) @ self.cloud.points

    @cached_property
    def _gram(self) -> np.ndarray:
        """Of the fitted functions' coefficients, as shares of the variance."""
        return to_numpy(self.held @ self.held.T / self.cloud.total)

    @cached_property
    def shares(self) -> dict[Frequency, float]:
        shares = [float(part.sum()) for part in self.by_harmonic(self._gram.diagonal())]
        named = zip(map(self.waves.name, self.chosen), shares, strict=True)
        return dict(sorted(named, key=lambda pair: -pair[1]))

    @cached_property
    def explained(self) -> float:
        """The squared correlation of the points with fits that never saw their label.

        Leaving a place out of a least-squares fit has a closed form, through its leverage.
        """
        labels, points = self.waves.labels, self.cloud.points
        counts = labels.counts
        if len(counts) == len(points):
            means, basis = points, self.basis
        else:
            means = means_by_place(labels, points)
            basis = self.basis[:, np.unique(labels.place_of, return_index=True)[1]]
        joined = torch.cat([torch.linalg.vector_norm(means, dim=1)[None] ** 2, self.held @ means.T])
        products = to_numpy(joined / self.cloud.total)
        own, crossed = products[0], (basis * products[1:]).sum(0)
        fitted = (self._gram @ basis * basis).sum(0)
        # Each prediction, less the mean of the other places, is a · own mean + b · fitted value.
        b = 1 / (1 - counts * ((basis**2).sum(0) + 1 / len(points))).clip(1e-6)
        stretch = 1 / (1 - counts / len(points))
        a = stretch - b
        covariance = counts @ (stretch * (a * own + b * crossed))
        predicted = counts @ (a**2 * own + 2 * a * b * crossed + b**2 * fitted)
        actual = 1 + counts @ ((stretch**2 - 1) * own)
        return float(min(max(covariance, 0) ** 2 / max(predicted * actual, 1e-30), 1))

    @cached_property
    def whitened(self) -> tuple[np.ndarray, float]:
        """The Gram matrix of the whitened coefficients, and what noise adds to its diagonal."""
        features = self.cloud.features
        held = like(self.basis, features) @ features
        gram, total = to_numpy(held @ held.T), float(torch.linalg.vector_norm(features)) ** 2
        return gram, max(total - gram.trace(), 0) / (len(features) - 1 - len(gram))

    @property
    def energy(self) -> float:
        """What the harmonics hold of the whitened points, beyond chance."""
        gram, noise = self.whitened
        return float(gram.trace() - len(gram) * noise)

    def leftover_spread(self) -> float:
        """In how many directions the leftover varies, relative to noise: near 1, or less."""
        if self.explained > 1 - _ROUNDING:
            return 1.0
        points = self.cloud.points
        count, width = points.shape
        held = self.held
        if width > _SKETCH:
            sketch = like(_sketch(width), points)
            points, held = points @ sketch, held @ sketch
        rest = torch.addmm(points, like(self.basis.T, points), held, alpha=-1)
        scatter, free = to_numpy(rest.T @ rest), count - 1 - len(self.basis)
        rank = scatter.trace() ** 2 / max((scatter**2).sum(), 1e-300)
        return float(rank * (1 / len(scatter) + 1 / free))


@lru_cache(maxsize=2)
def _sketch(width: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(width, _SKETCH)))[0]
