"""Functions of symmetric matrices whose gradients stay finite at repeated eigenvalues.

Orbits have repeated eigenvalues by nature, and there the gradient of `eigh` divides by zero.
For f(A) = U f(λ) Uᵀ the gradient needs only the divided differences of f (Daleckii and Krein).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlie import _linalg

Spectrum = Callable[[Tensor], tuple[Tensor, Tensor]]


class _SpectralFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, spectrum: Spectrum) -> Tensor:
        values, vectors = _linalg.eigh(matrix)
        mapped, differences = spectrum(values)
        ctx.save_for_backward(vectors, differences)
        return (vectors * mapped[..., None, :]) @ vectors.mT

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        vectors, differences = ctx.saved_tensors
        inner = vectors.mT @ (gradient + gradient.mT) @ vectors / 2
        return vectors @ (inner * differences) @ vectors.mT, None


def _divided_differences(values: Tensor, mapped: Tensor) -> Tensor:
    gaps = values[..., :, None] - values[..., None, :]
    resolved = gaps.abs() > _rounding(values)[..., None]
    steps = mapped[..., :, None] - mapped[..., None, :]
    return torch.where(resolved, steps / torch.where(resolved, gaps, 1.0), 0.0)


def _rounding(values: Tensor) -> Tensor:
    """Eigenvalues, and gaps between them, below this are rounding error."""
    return values.shape[-1] * torch.finfo(values.dtype).eps * values.abs().amax(-1, keepdim=True)


def inverse_root(matrix: Tensor) -> Tensor:
    """The square root of the pseudo-inverse of positive semi-definite matrices."""

    def spectrum(values: Tensor) -> tuple[Tensor, Tensor]:
        kept = values > _rounding(values)
        roots = torch.where(kept, values, 1.0).sqrt()
        mapped = kept / roots
        a, b = roots[..., :, None], roots[..., None, :]
        both = kept[..., :, None] & kept[..., None, :]
        differences = torch.where(
            both, -1 / (a * b * (a + b)), _divided_differences(values, mapped)
        )
        return mapped, differences

    return _SpectralFunction.apply(matrix, spectrum)


def top_projector(matrix: Tensor, rank: int) -> Tensor:
    """The projector on the eigenvectors of the `rank` largest eigenvalues."""

    def spectrum(values: Tensor) -> tuple[Tensor, Tensor]:
        size = values.shape[-1]
        mapped = (torch.arange(size, device=values.device) >= size - rank).to(values.dtype)
        mapped = mapped.expand_as(values)
        return mapped, _divided_differences(values, mapped)

    return _SpectralFunction.apply(matrix, spectrum)
