"""Least squares in the harmonics of an orbit."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchlie._batch import identity
from torchlie._settings import own_settings
from torchlie.analysis.harmonics import Harmonics
from torchlie.analysis.inputs import geometry_of, positive, read_cloud
from torchlie.detection import Fit
from torchlie.detection.prepare.clouds import as_tensor, widest_dtype

# The time to fit grows with the square of the number of harmonics, and so does the memory.
_MOST_TRIED = 1500
_MOST_ALLOWED = 8192
_CHUNK = 2048


class HarmonicRegression:
    """Learn a function on a detected orbit as a finite Fourier or Wigner series.

    Args:
        orbit: The result of `detect`.
        degree: The highest frequency, or spin, to use. By default, the one with the lowest
            leave-one-out error, among those with at most half as many harmonics as points.

    Attributes:
        fitted_degree: After `fit`, the highest degree in use.
        harmonics: After `fit`, the number of functions in use.
        validation_error: After `fit`, the leave-one-out mean squared error.

    Example:
        >>> import torch, torchlie
        >>> t = torch.linspace(0, 2 * torch.pi, 201)[:-1]
        >>> circle = torch.stack([t.cos(), t.sin()], 1)
        >>> fit = torchlie.detect(circle, "SO(2)")
        >>> model = torchlie.analysis.HarmonicRegression(fit, degree=3).fit(circle, (3 * t).cos())
        >>> round(model.predict([-1.0, 0.0]).item(), 2)  # cos 3π
        -1.0
    """

    fitted_degree: float
    harmonics: int
    validation_error: float

    def __init__(self, orbit: Fit, degree: float | None = None) -> None:
        self._geometry = geometry_of(orbit, "Harmonic regression")
        self.orbit = orbit
        self.degree = None if degree is None else positive("degree", degree)
        self._series: tuple[Harmonics, Tensor] | None = None

    def fit(self, points: Any, targets: Any) -> Self:
        """Fit the series.

        Args:
            points: (N, D). Each stands for its projection on the orbit.
            targets: (N, ...), the function's values there.

        Returns:
            The model itself.
        """
        cloud = read_cloud(self._geometry, points)
        given = _read_targets(targets, cloud)
        with own_settings(cloud.device):
            basis = self._basis(len(cloud))
            values = given.reshape(len(cloud), -1)
            elements = self._geometry.locate(cloud).to(values.dtype)
            # Without the mean, the ridge cannot pull on a large offset.
            mean = values.mean(0)
            chunks = list(zip(elements.split(_CHUNK), (values - mean).split(_CHUNK), strict=True))
            factor, loadings = _solve(basis, chunks)
            counts = basis.counts if self.degree is None else dict([max(basis.counts.items())])
            errors = _leave_one_out(basis, chunks, factor, loadings, list(counts.values()))
            degree, count = list(counts.items())[int(errors.argmin())]
            coefficients = torch.linalg.solve_triangular(
                factor[:count, :count].T, loadings[:count], upper=True
            )
        # The first harmonic is the constant 1 or −1.
        coefficients[0] += mean * basis.terms[0].vectors[0]
        self._series = basis.truncated(degree), coefficients.reshape(count, *given.shape[1:])
        self.fitted_degree, self.harmonics = degree, count
        self.validation_error = float(errors.min()) / values.numel()
        return self

    def predict(self, points: Any) -> Tensor:
        """Evaluate the series.

        Args:
            points: (..., D).

        Returns:
            One target for each point.
        """
        if self._series is None:
            raise RuntimeError("Call fit(points, targets) before predict.")
        basis, coefficients = self._series
        cloud = self._geometry.read(points, self._geometry.width)
        with own_settings(cloud.device):
            elements = self._geometry.locate(cloud.reshape(-1, cloud.shape[-1])).to(coefficients)
            parts = [
                torch.tensordot(basis(part), coefficients, 1) if len(part) else coefficients[:0]
                for part in elements.split(_CHUNK)
            ]
        return torch.cat(parts).reshape((*cloud.shape[:-1], *coefficients.shape[1:]))

    def _basis(self, points: int) -> Harmonics:
        if self.degree is None:
            return Harmonics.up_to(self.orbit, math.inf, min(points // 2, _MOST_TRIED))[0]
        most = min(points, _MOST_ALLOWED)
        basis, whole = Harmonics.up_to(self.orbit, self.degree, most)
        if not whole:
            raise ValueError(
                f"degree={self.degree:g} has more than {most} harmonics, the most for {points} "
                f"points. Use degree={max(basis.counts):g} or lower, or leave it out."
            )
        return basis


def _read_targets(targets: Any, cloud: Tensor) -> Tensor:
    values = as_tensor(targets)
    if values.shape[:1] != cloud.shape[:1] or not values.numel():
        raise ValueError(
            f"Expected targets of shape ({len(cloud)}, ...), one for each point, "
            f"got {tuple(values.shape)}."
        )
    if not values.isfinite().all():
        raise ValueError("Expected finite targets, got NaN or infinity.")
    return values.to(widest_dtype(cloud.device)).to(cloud.device)


def _solve(basis: Harmonics, chunks: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """L with L Lᵀ = Fᵀ F, and L⁻¹ Fᵀ y. Their leading parts solve every lower degree too."""
    like, count = chunks[0][1], max(basis.counts.values())
    # A slight ridge settles harmonics that the points cannot tell apart, as on a grid or an arc.
    ridge = torch.finfo(like.dtype).eps ** 0.5 * sum(len(values) for _, values in chunks)
    gram, moments = ridge * identity(count, like), like.new_zeros(count, like.shape[1])
    for elements, values in chunks:
        features = basis(elements)
        gram.addmm_(features.T, features)
        moments.addmm_(features.T, values)
    factor = torch.linalg.cholesky(gram)
    return factor, torch.linalg.solve_triangular(factor, moments, upper=False)


def _leave_one_out(
    basis: Harmonics,
    chunks: list[tuple[Tensor, Tensor]],
    factor: Tensor,
    loadings: Tensor,
    counts: list[int],
) -> Tensor:
    """The summed squared errors with each of `counts` harmonics: residual / (1 − leverage)."""
    errors = loadings.new_zeros(len(counts))
    for elements, residuals in chunks:
        scores = torch.linalg.solve_triangular(factor, basis(elements).T, upper=False)
        slack = torch.ones_like(residuals[:, 0])
        for index, part in enumerate(map(slice, [0, *counts], counts)):
            residuals = residuals - scores[part].T @ loadings[part]
            slack = slack - scores[part].square().sum(0)
            errors[index] += (residuals / slack[:, None]).square().sum()
    return errors.nan_to_num(torch.inf)
