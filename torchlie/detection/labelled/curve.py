"""Least squares of each cloud on its harmonics: their shares, and how well they predict."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlie.detection.batching.transfer import fetch, stacked
from torchlie.detection.labelled.waves import Frequency, Waves, beside, on_functions
from torchlie.detection.labelled.whitening import Partition, Whitened
from torchlie.detection.model.series import regress
from torchlie.detection.request.options import LARGEST_DIM

# A faint harmonic is added if the labels leave this much of it apart from the others.
_APART = 0.1


class Curve:
    """The harmonics `chosen`, strongest first, and those of the `faint` that the labels can tell
    from them. Its `basis` has the orthonormal functions of the rows that each adds in turn.
    """

    def __init__(self, waves: Waves, chosen: Sequence[int], faint: Iterable[int] = ()) -> None:
        count = len(waves.labels.place_of)
        basis, owners = np.full((1, count), count**-0.5), []
        self.waves, self.chosen = waves, list[int]()
        for index in dict.fromkeys([*chosen, *faint]):
            own = waves.by_row(index)
            if index not in chosen:
                overlap = beside(own, basis[:1]) @ basis.T
                is_apart = len(overlap) and np.linalg.norm(overlap, 2) ** 2 < 1 - _APART
                if not is_apart or sum(waves.blocks([*self.chosen, index])[0]) > LARGEST_DIM:
                    continue
            basis = np.concatenate([basis, new := beside(own, basis)])
            owners += [len(self.chosen)] * len(new)
            self.chosen.append(index)
        self.basis, self.owners = basis[1:], np.array(owners, int)

    def by_harmonic(self, values: np.ndarray) -> np.ndarray:
        """Sums of values (n,) for the functions."""
        return np.bincount(self.owners, values, len(self.chosen))

    def shares(self, held: np.ndarray, total: float) -> dict[Frequency, float]:
        """From the points' coefficients (n, D) on the basis."""
        shares = self.by_harmonic(np.square(held).sum(1)) / total
        named = zip(map(self.waves.name, self.chosen), shares.tolist(), strict=True)
        return dict(sorted(named, key=lambda pair: -pair[1]))

    def leftover(self, values: np.ndarray) -> np.ndarray:
        return values - self.basis.T @ on_functions(self.basis, values)

    def gram(self, features: np.ndarray) -> tuple[np.ndarray, float]:
        """That of the coefficients of whitened features, and what noise adds to its diagonal."""
        held = on_functions(self.basis, features)
        gram, total = held @ held.T, float(np.square(features).sum(dtype=float))
        return gram, max(total - gram.trace(), 0) / max(len(features) - 1 - len(gram), 1)

    @cached_property
    def by_place(self) -> np.ndarray:
        """(M, n): the basis, with mean square 1."""
        return self.waves.labels.averaging @ self.basis.T * self.basis.shape[1] ** 0.5


def explained(curves: Sequence[Curve], points: Tensor) -> np.ndarray:
    """For centred clouds, the squared correlation with fits that never saw each point's label."""
    places = Partition([curve.waves.labels.place_of for curve in curves], points)
    means, counts = places.means(points), places.counts
    features = stacked([curve.by_place for curve in curves], points)
    left = regress(features, means, counts[..., 0]).residuals
    # Both are taken from the mean of the other places, which lies opposite.
    actual = means * (counts.sqrt() / (1 - counts / points.shape[1]))
    predicted, within = actual - left, places.centred(points)
    pairs = [(actual, predicted), (predicted, predicted), (actual, actual), (within, within)]
    (sums,) = fetch(torch.stack([(one * other).sum((1, 2)) for one, other in pairs]))
    covariance, variance, *spreads = sums.astype(float)
    return np.minimum(covariance.clip(0) ** 2 / np.maximum(variance * sum(spreads), 1e-30), 1)


class Fitted(NamedTuple):
    """One cloud on a curve's basis, on the host. The points are those of its `Whitened`."""

    held: np.ndarray  # (n, D): their coefficients
    duals: np.ndarray  # (D, n): the directions that show each function best, past other structure
    read: np.ndarray  # (N, n): the points in those directions
    mean: np.ndarray
    unit: np.ndarray
    columns: np.ndarray
    scales: np.ndarray


def fit_curves(curves: Sequence[Curve], white: Whitened, given: Whitened) -> list[Fitted]:
    """`given` has the points with their objects' offsets, to look past those too."""
    basis = stacked([curve.basis for curve in curves], white.points)
    duals = given.against(basis.mT)
    facts = (part[:, 0] for part in (white.mean, white.unit, white.columns, white.scales))
    found = fetch(basis @ white.points, duals, white.points @ duals, *facts)
    fitted = []
    for curve, *parts in zip(curves, *found, strict=True):
        size, (held, own, read, *rest) = len(curve.basis), (part.astype(float) for part in parts)
        fitted.append(Fitted(held[:size], own[:, :size], read[:, :size], *rest))
    return fitted
