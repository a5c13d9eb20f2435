"""A curve as an orbit: its representation, and the maps between its space and the points'."""

import numpy as np
import torch
from torch import Tensor

from torchlie.detection.labelled.curve import Curve, Fitted
from torchlie.detection.model.series import orbit_of
from torchlie.detection.request.options import LARGEST_DIM
from torchlie.detection.result.geometry import KEPT
from torchlie.detection.result.storage import Packed, packed_series
from torchlie.groups import Representation
from torchlie.liepca.neighbors import gaps

_PROBES = 512
# A direction is the orbit's own if it holds this many times what noise would put there.
_ABOVE_NOISE = 3.0
# Relative to the largest of its kind, less than this is rounding.
_ROUNDING = 1e-6
# A second copy of an irrep with less than this part of the first's energy is left out.
_FAINT_COPY = 1e-3


class Placement:
    """From one cloud's whitened features. A faint harmonic gets a small radius, to keep its noise
    small.
    """

    def __init__(self, curve: Curve, features: np.ndarray) -> None:
        waves, self.curve, self.group = curve.waves, curve, curve.waves.labels.group
        self.gram, self.noise = curve.gram(features)
        if self.group.spin:
            bases = sorted(self._copies(), key=len)
        else:
            counts = np.maximum(curve.by_harmonic(np.ones(len(self.gram))), 1)
            radii = np.sqrt(curve.by_harmonic(self.gram.diagonal()) / counts)
            bases = [np.array([radii[at], 0]) for at in np.argsort(curve.chosen)]
        self.sizes, self.weights = tuple(map(len, bases)), waves.blocks(sorted(curve.chosen))[1]
        self.base = np.concatenate(bases) / np.linalg.norm(np.concatenate(bases))
        self.feet = self._at(waves.elements)[waves.labels.place_of]  # (N, n)

        # The orbit's coordinates are mixed so that they are uncorrelated both as functions of the
        # rows and in the whitened points.
        left, values, right = np.linalg.svd(curve.basis @ self.feet, full_matrices=False)
        real = values > _ROUNDING * values[0]  # The sine of half a turn in each step is not.
        self.energies, axes = np.linalg.eigh(left.T[real] @ self.gram @ left[:, real])
        self.mixture, self.on_basis = right[real].T / values[real] @ axes, left[:, real] @ axes

    def _copies(self) -> list[np.ndarray]:
        """The vectors v for which the points follow ρ(g)·v. An irrep may have several, or one."""
        waves, found, start = self.curve.waves, [], 0
        sizes = waves.blocks(self.curve.chosen)[0]
        entries = [waves.wigner(size, waves.elements) for size in sizes]
        to_entries = np.linalg.pinv(self.curve.basis @ np.hstack(entries)[waves.labels.place_of])
        signal = self.gram - _ABOVE_NOISE * self.noise * np.eye(len(self.gram))
        for size, count in zip(sizes, (one.shape[1] for one in entries), strict=True):
            own = to_entries[start : (start := start + count)].reshape(size, count // size, -1)
            values, vectors = np.linalg.eigh((own @ signal @ own.swapaxes(1, 2)).mean(0))
            vectors = np.pad(vectors * abs(values) ** 0.5, ((size - len(vectors), 0), (0, 0)))
            found += list(vectors.T[values >= min(values[-1], _FAINT_COPY * abs(values[-1]))])
        ranked = sorted(found, key=lambda vector: -vector @ vector)
        return ranked[: np.searchsorted(np.cumsum(list(map(len, ranked))), LARGEST_DIM, "right")]

    def _at(self, elements: np.ndarray) -> np.ndarray:
        if self.group.spin:
            orbit = orbit_of(self.group, self.sizes, (), torch.from_numpy(self.base))
            return orbit.at(torch.from_numpy(elements)[None])[0].numpy()
        # The same for a torus, without the cost of torch's many small calls.
        return (np.exp(1j * (elements @ np.array(self.weights))) * self.base[::2]).view(float)

    @property
    def representation(self) -> Representation:
        return self.weights[0] if len(self.weights) == 1 else self.weights or self.sizes

    @property
    def is_linear(self) -> bool:
        """Whether each of the orbit's coordinates has a direction of its own among the points."""
        least = max(_ABOVE_NOISE * self.noise, 10 * _ROUNDING * self.energies[-1])
        return bool(self.energies[0] > least)

    def geometry(self, cloud: Fitted, like: Tensor) -> tuple[float, float, Packed]:
        """After the distances from the points to their labels' places, and from the orbit back."""
        # A weak harmonic in a wide cloud hardly rises above the noise, and must yet be seen.
        least, top = (
            min(_ABOVE_NOISE * self.noise, self.gram.diagonal().min() / 4),
            self.energies[-1],
        )
        visible = self.energies >= min(max(least, self.noise / 2, _ROUNDING * top), top / 4)
        shown, functions = self.mixture[:, visible], self.on_basis[:, visible]
        loadings, back = self.mixture @ self.on_basis.T @ cloud.held, np.linalg.pinv(shown)
        # Generalised least squares, scaled so that it undoes the loadings.
        undoing = functions @ np.linalg.pinv(back @ loadings @ cloud.duals @ functions) @ back
        decoder, offset = cloud.duals @ undoing, self.feet.mean(0) @ loadings
        errors = cloud.read @ undoing + offset @ decoder - self.feet @ shown @ back

        waves, count = self.curve.waves, min(len(errors), KEPT)
        kept, distances = np.arange(count) * len(errors) // count, np.linalg.norm(errors, axis=1)
        sample = errors[kept] + self.feet[kept]
        seen = shown * np.sqrt(self.energies[visible].clip(1e-30))
        packed = packed_series(
            *(self.group, self.sizes, self.weights, like.device, like.dtype),
            decoder=decoder / cloud.unit,
            base=self.base,
            centre=cloud.mean - offset * cloud.unit,
            loadings=loadings * cloud.unit,
            seen=seen / abs(seen).max(),
            sample=sample,
            sample_elements=waves.elements[waves.labels.place_of[kept]],
            distances=distances,
        )
        probes = self._at(self.group.spread(_PROBES, torch.from_numpy(self.base)).numpy())
        reverse = gaps(
            torch.from_numpy(probes)[None].float(), torch.from_numpy(sample)[None].float()
        )
        return float(distances.max()), float(reverse.max()), packed
