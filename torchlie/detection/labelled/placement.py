"""A curve as an orbit: its representation, and the maps between its space and the points'."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchlie.detection.labelled.chance import Whitened, like, to_numpy
from torchlie.detection.labelled.curve import Curve
from torchlie.detection.model.series import orbit_of
from torchlie.detection.request.options import LARGEST_DIM
from torchlie.detection.result.geometry import KEPT
from torchlie.detection.result.series import SeriesGeometry
from torchlie.groups import Representation
from torchlie.groups.base import Sizes, Weights
from torchlie.liepca.neighbors import gaps

_PROBES = 512
# A direction is the orbit's own if it holds this many times what noise would put there.
_ABOVE_NOISE = 3.0
# Relative to the largest of its kind, less than this is rounding.
_ROUNDING = 1e-6
# A second copy of an irrep with less than this part of the first's energy is left out.
_FAINT_COPY = 1e-3


@dataclass(frozen=True, eq=False)
class Placement:
    curve: Curve
    given: Whitened | None = None  # the points with their objects' offsets, to look past those

    @cached_property
    def _blocks(self) -> tuple[Sizes, Weights, np.ndarray]:
        """With the base point. A faint harmonic gets a small radius, to keep its noise small."""
        curve = self.curve
        weights: Weights = ()
        if curve.waves.labels.group.spin:
            bases = sorted(self._copies(), key=len)
        else:
            energies = curve.by_harmonic(curve.whitened[0].diagonal())
            bases = [np.array([energies[at].mean() ** 0.5, 0]) for at in np.argsort(curve.chosen)]
            weights = curve.waves.blocks(sorted(curve.chosen))[1]
        base = np.concatenate(bases)
        return tuple(map(len, bases)), weights, base / np.linalg.norm(base)

    def _copies(self) -> list[np.ndarray]:
        """The vectors v for which the points follow ρ(g)·v. An irrep may have several, or one."""
        waves, (gram, noise) = self.curve.waves, self.curve.whitened
        sizes = waves.blocks(self.curve.chosen)[0]
        entries = [waves.wigner(size) for size in sizes]
        to_entries = np.linalg.pinv(self.curve.basis @ np.hstack(entries)[waves.labels.place_of])
        signal = to_entries @ (gram - _ABOVE_NOISE * noise * np.eye(len(gram))) @ to_entries.T
        found, start = [], 0
        for size, count in zip(sizes, (one.shape[1] for one in entries), strict=True):
            own = signal[start : start + count, start : start + count].reshape(
                (size, count // size) * 2
            )
            values, vectors = np.linalg.eigh(np.einsum("avaw->vw", own))
            vectors = np.pad(vectors, ((size - len(vectors), 0), (0, 0)))
            kept = np.flatnonzero(values >= min(values[-1], _FAINT_COPY * abs(values[-1])))
            found += [vectors[:, index] * abs(values[index] / size) ** 0.5 for index in kept]
            start += count
        ranked = sorted(found, key=lambda vector: -vector @ vector)
        return ranked[: np.searchsorted(np.cumsum(list(map(len, ranked))), LARGEST_DIM, "right")]

    @property
    def representation(self) -> Representation:
        sizes, weights, _ = self._blocks
        return sizes if not weights else weights[0] if len(weights) == 1 else weights

    @cached_property
    def _feet(self) -> np.ndarray:
        """(N, n): the orbit point that each row's label names."""
        waves = self.curve.waves
        return self._at(waves.elements)[waves.labels.place_of]

    def _at(self, elements: np.ndarray) -> np.ndarray:
        sizes, weights, base = self._blocks
        if not weights:
            exact = orbit_of(self.curve.waves.labels.group, sizes, weights, torch.from_numpy(base))
            return exact.at(torch.from_numpy(elements)[None])[0].numpy()
        # The same for a torus, without the cost of torch's many small calls.
        return (np.exp(1j * (elements @ np.array(weights))) * base[::2]).view(np.float64)

    @cached_property
    def _coordinates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The orbit's coordinates, mixed so that they are uncorrelated both as functions of the
        rows and in the whitened points: the mixture, the same on the basis, and their energies.
        """
        left, values, right = np.linalg.svd(self.curve.basis @ self._feet, full_matrices=False)
        # On a grid, the sine of half a turn in each step is no function at all.
        real = values > _ROUNDING * values[0]
        energies, axes = np.linalg.eigh(left.T[real] @ self.curve.whitened[0] @ left[:, real])
        return right[real].T / values[real] @ axes, left[:, real] @ axes, energies

    def is_linear(self) -> bool:
        """Whether each of the orbit's coordinates has a direction of its own among the points."""
        energies, noise = self._coordinates[2], self.curve.whitened[1]
        return bool(energies[0] > max(_ABOVE_NOISE * noise, 10 * _ROUNDING * energies[-1]))

    @cached_property
    def _visible(self) -> np.ndarray:
        """A weak harmonic in a wide cloud hardly rises above the noise, and must yet be seen."""
        (gram, noise), energies = self.curve.whitened, self._coordinates[2]
        least = min(_ABOVE_NOISE * noise, gram.diagonal().min() / 4)
        return energies >= min(max(least, noise / 2, _ROUNDING * energies[-1]), energies[-1] / 4)

    @cached_property
    def geometry(self) -> SeriesGeometry:
        curve, cloud, points = self.curve, self.curve.cloud, self.curve.cloud.points
        mixture, on_basis, energies = self._coordinates
        loadings = like(mixture @ on_basis.T, points) @ curve.held
        shown = mixture[:, self._visible]
        back = np.linalg.pinv(shown)
        # Generalised least squares, scaled so that it undoes the loadings.
        functions = like(curve.basis.T @ on_basis[:, self._visible], points)
        decoder = (cloud if self.given is None else self.given).against(functions)
        decoder = decoder @ like(np.linalg.pinv(back @ to_numpy(loadings @ decoder)) @ back, points)
        offset = like(self._feet.mean(0, keepdims=True), points) @ loadings
        errors = torch.addmm(offset @ decoder, points, decoder)
        errors -= like(self._feet @ shown @ back, points)

        sizes, weights, base = self._blocks
        orbit = orbit_of(curve.waves.labels.group, sizes, weights, like(base, points))
        seen = shown * np.sqrt(energies[self._visible].clip(1e-30))
        maps = loadings * cloud.unit, decoder / cloud.unit, like(seen / abs(seen).max(), points)
        bare = SeriesGeometry.of(orbit, cloud.mean - offset * cloud.unit, *maps)

        count = min(len(points), KEPT)
        kept = np.arange(count) * len(points) // count
        sample = errors[torch.from_numpy(kept).to(points.device)] + like(self._feet[kept], points)
        elements = like(curve.waves.elements[curve.waves.labels.place_of[kept]], points)
        return bare.holding(sample, elements, torch.linalg.vector_norm(errors, dim=1))

    def hausdorff(self) -> tuple[float, float]:
        """From the points to their labels' places; and from a sample of the orbit to the points."""
        scored, exact = self.geometry.batch, torch.empty(0, dtype=torch.float64, device="cpu")
        probes = like(self._at(self.geometry.group.spread(_PROBES, exact).numpy()), scored.sample)
        return float(scored.distances.max()), float(gaps(probes[None], scored.sample).max())
