"""The orbit that some harmonics make: their shares, how well it predicts, and its geometry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import identity, seeded_normal, take, unit
from torchlie.detection.labelled.chance import Whitened, like, to_numpy
from torchlie.detection.labelled.waves import Frequency, Waves, beside, means_by_place
from torchlie.detection.model.orbit import Model, Orbit
from torchlie.detection.options import LARGEST_DIM
from torchlie.detection.prepare.reduction import Chart
from torchlie.detection.result.geometry import Scored
from torchlie.detection.result.series import SeriesGeometry
from torchlie.groups import Action, Representation
from torchlie.liepca.neighbors import nearest

# Points that a fit keeps, for its plot and its Wasserstein distance.
_KEPT = 2048
_PROBES = 512
# A direction is the orbit's own if it holds this many times what noise would put there.
_ABOVE_NOISE = 3.0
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
    def _blocks(self) -> list[np.ndarray]:
        """For each harmonic, orthonormal functions of the rows that it adds to those before it."""
        count = len(self.cloud.points)
        blocks = [np.full((1, count), count**-0.5)]
        for index in self.chosen:
            blocks.append(beside(self.waves.by_row(index), np.concatenate(blocks)))
        return blocks[1:]

    @cached_property
    def basis(self) -> np.ndarray:
        return np.concatenate(self._blocks)

    @cached_property
    def _held(self) -> Tensor:
        return like(self.basis, self.cloud.points) @ self.cloud.points

    @cached_property
    def _gram(self) -> np.ndarray:
        """Of the fitted functions' coefficients, as shares of the variance."""
        return to_numpy(self._held @ self._held.T / self.cloud.total)

    @cached_property
    def shares(self) -> dict[Frequency, float]:
        ends = np.cumsum([len(block) for block in self._blocks])[:-1]
        shares = [float(part.sum()) for part in np.split(self._gram.diagonal(), ends)]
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
        joined = torch.cat(
            [torch.linalg.vector_norm(means, dim=1)[None] ** 2, self._held @ means.T]
        )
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
    def _whitened(self) -> tuple[np.ndarray, float]:
        """The Gram matrix of the whitened coefficients, and what noise adds to its diagonal."""
        features = self.cloud.features
        held = like(self.basis, features) @ features
        gram, total = to_numpy(held @ held.T), float(torch.linalg.vector_norm(features)) ** 2
        return gram, max(total - gram.trace(), 0) / (len(features) - 1 - len(gram))

    @property
    def energy(self) -> float:
        """What the harmonics hold of the whitened points, beyond chance."""
        gram, noise = self._whitened
        return float(gram.trace() - len(gram) * noise)

    @cached_property
    def orbit(self) -> Orbit:
        """In float64 on the CPU. A faint harmonic gets a small radius, to keep its noise small."""
        group = self.waves.labels.group
        if group.spin:
            bases = sorted(self._copies(), key=len)
            weights: tuple[tuple[int, ...], ...] = ()
        else:
            ends = np.cumsum([len(block) for block in self._blocks])[:-1]
            energies = [part.mean() for part in np.split(self._whitened[0].diagonal(), ends)]
            bases = [np.array([energies[at] ** 0.5, 0]) for at in np.argsort(self.chosen)]
            weights = tuple(map(tuple, self.waves.frequencies[sorted(self.chosen)].T.tolist()))
        base = unit(torch.from_numpy(np.concatenate(bases)))
        return Orbit(Action.single(group, tuple(map(len, bases)), weights, base), base[None])

    def _copies(self) -> list[np.ndarray]:
        """The vectors v for which the points follow ρ(g)·v. An irrep may have several, or one."""
        gram, noise = self._whitened
        sizes = (2 * self.waves.frequencies[self.chosen, 0] + 1).tolist()
        entries = [self.waves.wigner(size)[self.waves.labels.place_of] for size in sizes]
        flat = np.concatenate([part.reshape(len(part), -1) for part in entries], 1)
        to_entries = np.linalg.pinv(self.basis @ flat)
        signal = to_entries @ (gram - _ABOVE_NOISE * noise * np.eye(len(gram))) @ to_entries.T
        found, start = [], 0
        for size in sizes:
            own = signal[start : start + size**2, start : start + size**2]
            values, vectors = np.linalg.eigh(np.einsum("avaw->vw", own.reshape((size,) * 4)))
            kept = np.flatnonzero(values >= min(values[-1], 1e-3 * abs(values[-1])))
            found += [vectors[:, index] * abs(values[index] / size) ** 0.5 for index in kept]
            start += size**2
        ranked = sorted(found, key=lambda vector: -vector @ vector)
        return ranked[: np.searchsorted(np.cumsum(list(map(len, ranked))), LARGEST_DIM, "right")]

    @property
    def representation(self) -> Representation:
        if self.waves.labels.group.spin:
            return self.waves.labels.group.describe(*self.geometry.blocks)[0]
        weights = self.geometry.blocks[1]
        return weights[0] if len(weights) == 1 else weights

    @cached_property
    def _feet(self) -> np.ndarray:
        """(N, n): the orbit point that each row's label names."""
        feet = self.orbit.at(torch.from_numpy(self.waves.elements)[None])[0].numpy()
        return feet[self.waves.labels.place_of]

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The SVD of the canonical coordinates in the basis, as U and V/Σ; and how the whitened
        energy lies in U's span, as eigenvalues and eigenvectors.
        """
        left, values, right = np.linalg.svd(self.basis @ self._feet, full_matrices=False)
        real = values > 1e-6 * values[0]
        left, unmix = left[:, real], right[real].T / values[real]
        energies, axes = np.linalg.eigh(left.T @ self._whitened[0] @ left)
        return left, unmix, energies, axes

    def is_linear(self) -> bool:
        """Whether each of the orbit's coordinates has a direction of its own among the points."""
        energies = self._solved[2]
        return bool(energies[0] > max(_ABOVE_NOISE * self._whitened[1], 1e-5 * energies[-1]))

    @cached_property
    def geometry(self) -> SeriesGeometry:
        cloud, (gram, noise), (left, unmix, energies, axes) = (
            self.cloud,
            self._whitened,
            self._solved,
        )
        points, count = cloud.points, len(cloud.points)
        # A weak harmonic in a wide cloud hardly rises above the noise, and must yet be kept.
        least = min(_ABOVE_NOISE * noise, gram.diagonal().min() / 4, energies[-1] / 4)
        visible = energies > max(least, noise / 2, 1e-6 * energies[-1])
        visible[-1] = True
        energies, axes = energies[visible], axes[:, visible]
        shown = unmix @ axes  # canonical points to the visible coordinates
        decoder = cloud.against(like(self.basis.T @ left @ axes, points))
        loadings = like(unmix @ left.T, points) @ self._held
        response = to_numpy(like(np.linalg.pinv(shown), points) @ loadings @ decoder)
        decoder = decoder @ like(np.linalg.pinv(response) @ np.linalg.pinv(shown), points)
        offset = like(self._feet.mean(0), points) @ loadings
        canonical = torch.addmm(offset @ decoder, points, decoder)
        seen = shown * np.sqrt(energies)
        feet = like(self._feet @ shown @ np.linalg.pinv(shown), points)
        distances = torch.linalg.vector_norm(canonical - feet, dim=1)
        kept = torch.arange(min(count, _KEPT)) * count // min(count, _KEPT)
        sample = (canonical - feet + like(self._feet, points))[kept.to(points.device)]
        centre = cloud.mean - offset * cloud.unit
        base = self.orbit.map(
            lambda t: (t.to(points.dtype) if t.is_floating_point() else t).to(points.device)
        )
        origin = torch.zeros_like(sample[None, :1])
        scored = Scored(
            Chart(centre[None], (decoder / cloud.unit)[None], origin + 1),
            Model(base, origin, identity(sample.shape[1], sample)[None]),
            sample[None],
            torch.zeros_like(sample[None, :, 0], dtype=torch.bool),
            distances[None],
            torch.zeros_like(distances[None], dtype=torch.bool),
            points.dtype,
        )
        elements = self.waves.elements[self.waves.labels.place_of[kept.numpy()]]
        return SeriesGeometry(
            *(scored, 0, count, len(kept), float(self._gram.trace()), True),
            *(
                loadings * cloud.unit,
                like(seen / np.linalg.norm(seen, 2), points),
                like(elements, points),
            ),
        )

    def hausdorff(self) -> tuple[float, float]:
        """From the points to their labels' places; and from a sample of the orbit to the points."""
        orbit, sample = self.geometry.batch.model.orbit, self.geometry.batch.sample
        probes = orbit.at(orbit.action.group.spread(_PROBES, sample)[None])
        gaps = probes - take(sample, nearest(probes, sample)[..., 0])
        reverse = torch.linalg.vector_norm(gaps, dim=-1).max()
        return float(self.geometry.batch.distances.max()), float(reverse)

    def leftover_spread(self) -> float:
        """In how many directions the leftover varies, relative to noise: near 1, or less."""
        if self.explained > 1 - _ROUNDING:
            return 1.0
        points = self.cloud.points
        count, width = points.shape
        rest = torch.addmm(points, like(self.basis.T, points), self._held, alpha=-1)
        if width > _SKETCH:
            rest = rest @ _linalg.orthonormal_columns(seeded_normal((width, _SKETCH), 0, rest))
        scatter, free = to_numpy(rest.T @ rest), count - 1 - len(self.basis)
        rank = scatter.trace() ** 2 / max((scatter**2).sum(), 1e-300)
        return float(rank * (1 / len(scatter) + 1 / free))
