"""The orbit that some harmonics make: their shares, and how well they predict."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from torchlie.detection.labelled.chance import Whitened, like, means_by_place, sketched, to_numpy
from torchlie.detection.labelled.waves import Frequency, Waves, beside
from torchlie.detection.model.series import regress
from torchlie.detection.request.options import LARGEST_DIM

# A faint harmonic is added if the labels leave this much of it apart from the others.
_APART = 0.1


@dataclass(frozen=True, eq=False)
class Curve:
    """Least squares of one cloud on the `chosen` harmonics, the strongest first."""

    waves: Waves
    cloud: Whitened
    chosen: list[int]

    def widened(self, harmonics: list[int]) -> "Curve":
        """With those of these harmonics that the labels can tell from the others."""
        functions, chosen = self.waves.functions, list(self.chosen)
        basis = beside(np.concatenate(functions[chosen]), functions[0, :0])
        for index in harmonics:
            own = functions[index][functions[index].any(1)]
            apart = len(own) and np.linalg.norm(own @ basis.T, 2) ** 2 < 1 - _APART
            if apart and sum(self.waves.blocks([*chosen, index])[0]) <= LARGEST_DIM:
                chosen.append(index)
                basis = np.concatenate([basis, beside(own, basis)])
        return replace(self, chosen=chosen)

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
    def shares(self) -> dict[Frequency, float]:
        held = to_numpy(self.held.square().sum(1) / self.cloud.total)
        shares = [float(part.sum()) for part in self.by_harmonic(held)]
        named = zip(map(self.waves.name, self.chosen), shares, strict=True)
        return dict(sorted(named, key=lambda pair: -pair[1]))

    def _leftover(self, values: Tensor, rows: np.ndarray, counts: Tensor | None = None) -> Tensor:
        """Of `values` at these rows, each from the series through the others."""
        features = like(self.basis.T[rows] * self.basis.shape[1] ** 0.5, values)
        return regress(features[None], values[None], counts).residuals[0]

    @cached_property
    def explained(self) -> float:
        """The squared correlation of the points with fits that never saw their label."""
        labels, points = self.waves.labels, self.cloud.points
        means, counts = means_by_place(labels, points), like(labels.counts, points)
        left = self._leftover(means, labels.first_rows, counts[None])
        # Both are taken from the mean of the other places, which lies opposite.
        stretch = 1 / (1 - counts / len(points))
        actual = means * (stretch * counts.sqrt())[:, None]
        predicted = actual - left
        within = self.cloud.total - counts @ means.square().sum(1)
        sums = [actual * predicted, predicted * predicted, actual * actual]
        covariance, variance, between = to_numpy(torch.stack([part.sum() for part in sums]))
        product = max(variance * (between + float(within)), 1e-30)
        return float(min(max(covariance, 0) ** 2 / product, 1))

    @cached_property
    def whitened(self) -> tuple[np.ndarray, float]:
        """The Gram matrix of the whitened coefficients, and what noise adds to its diagonal."""
        features = self.cloud.features
        held = like(self.basis, features) @ features
        gram, total = to_numpy(held @ held.T), float(torch.linalg.vector_norm(features)) ** 2
        return gram, max(total - gram.trace(), 0) / max(len(features) - 1 - len(gram), 1)

    @property
    def leftover(self) -> Tensor:
        """(N, r): of the whitened points."""
        basis, features = like(self.basis, self.cloud.features), self.cloud.features
        return features - basis.T @ (basis @ features)

    @property
    def energy(self) -> float:
        """What the harmonics hold of the whitened points, beyond chance."""
        gram, noise = self.whitened
        return float(gram.trace() - len(gram) * noise)

    def leftover_spread(self) -> float:
        """In how many directions the leftover varies, relative to noise: near 1, or less."""
        varying = self.cloud.points.abs().amax(0).nonzero()[:, 0]
        points = sketched(self.cloud.points.index_select(1, varying))
        count = len(points)
        rest = self._leftover(points, np.arange(count))
        scatter, free = to_numpy(rest.T @ rest), count - 1 - len(self.basis)
        rank = scatter.trace() ** 2 / max((scatter**2).sum(), 1e-300)
        return float(rank * (1 / len(scatter) + 1 / free))
