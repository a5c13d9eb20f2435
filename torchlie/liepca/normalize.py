"""Step 1: centring, reduction to principal components, and whitening."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import Batch, identity, lift, seeded_normal, transform
from torchlie.liepca.spectral import inverse_root

# Up to this size, a covariance or Gram matrix is decomposed exactly.
_EXACT_SIZE = 512
_KRYLOV_DEPTH = 7


def moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (..., 1, n) and covariance (..., n, n) under weights (..., N)."""
    share = _shares(weights, points)
    mean = share.mT @ points
    centred = points - mean
    return mean, (centred * share).mT @ centred


def _shares(weights: Tensor, like: Tensor) -> Tensor:
    weights = weights.to(like.dtype)[..., None]
    return weights / weights.sum(-2, keepdim=True).clamp_min(1e-30)


def orthonormalize(points: Tensor) -> Tensor:
    """Centred and whitened points (..., N, n), with mean squared norm 1. Differentiable."""
    centred = points - points.mean(-2, keepdim=True)
    # The result does not depend on this scale, which keeps squares in range.
    scale = centred.detach().abs().amax((-2, -1), keepdim=True)
    centred = centred / scale.clamp_min(torch.finfo(points.dtype).tiny)
    white = centred @ inverse_root(centred.mT @ centred / points.shape[-2])
    mean_square = white.square().sum(-1, keepdim=True).mean(-2, keepdim=True)
    return white * mean_square.clamp_min(0.5).rsqrt()


@dataclass(frozen=True)
class Components(Batch):
    mean: Tensor  # (B, 1, D)
    axes: Tensor  # (B, D, K), orthonormal where the variance is not zero
    variances: Tensor  # (B, K), decreasing
    total: Tensor  # (B,), the variance along all D axes


def principal_components(points: Tensor, weights: Tensor, count: int, seed: int) -> Components:
    """The leading `count` components of (B, N, D), without a D × D matrix when D is large."""
    size, width = points.shape[-2:]
    count = min(count, width)
    share = _shares(weights, points)
    mean = share.mT @ points
    scaled = (points - mean).mul_(share.sqrt())
    if width <= _EXACT_SIZE and width <= 2 * max(size, count):
        variances, axes = _leading(scaled.mT @ scaled, count)
    elif size <= _EXACT_SIZE:
        variances, loadings = _leading(scaled @ scaled.mT, count)
        rows = (loadings * variances.clamp_min(1e-30).rsqrt()[:, None]).mT @ scaled
        axes = rows.div_(torch.linalg.vector_norm(rows, dim=2, keepdim=True).clamp_min(1e-30)).mT
        missing = (0, max(count - size, 0))
        if any(missing):
            variances, axes = (torch.nn.functional.pad(part, missing) for part in (variances, axes))
    else:
        basis, reduced = _krylov_space(scaled, count, seed)
        variances, turn = _leading(reduced.mT @ reduced, count)
        axes = basis @ turn
    return Components(
        mean, axes, variances, torch.linalg.vector_norm(scaled, dim=2).square().sum(1)
    )


def _krylov_space(rows: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """An orthonormal basis that holds the leading axes of (B, N, D), and the rows in it.

    Keeping every power, and not just the last, converges even when the variances decay slowly.
    """
    size = min(32 if count <= 32 else 48, rows.shape[-1] // _KRYLOV_DEPTH)
    block = seeded_normal((1, rows.shape[-1], size), seed, rows).expand(len(rows), -1, -1)
    basis = block[..., :0]
    images: list[Tensor] = []
    for _ in range(_KRYLOV_DEPTH):
        block = rows.mT @ (images[-1] if images else rows @ block)
        for _ in range(2):  # Once is not enough when the rank is exhausted.
            block = _linalg.orthonormal_columns(block - basis @ (basis.mT @ block))
        basis = torch.cat([basis, block], -1)
        images.append(rows @ block)
    return basis, torch.cat(images, -1)


def _leading(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    # LAPACK can give NaN, or fail, on the zero rows of silent columns. A shift moves no axis.
    shift = torch.finfo(matrix.dtype).eps * matrix.diagonal(dim1=1, dim2=2).amax(1, keepdim=True)
    values, vectors = _linalg.eigh(matrix + shift[..., None] * identity(len(matrix[0]), matrix))
    return (values - shift)[:, -count:].flip(-1).clamp_min(0), vectors[:, :, -count:].flip(-1)


def balance(points: Tensor, weights: Tensor, steps: int) -> Tensor:
    """Weights under which a cloud on an orbit has the moments of the orbit's uniform measure.

    The smallest ellipsoid around an orbit shares its symmetry, however unevenly it is sampled.
    Multiplying each weight by its point's leverage converges to that ellipsoid (Titterington).
    """
    lifted = lift(points, points.shape[-1] ** -0.5)
    size = lifted.shape[-1]
    ridge = 1e-7 * identity(size, points)
    share = _shares(weights, points)
    for _ in range(steps):
        inverse = torch.linalg.inv_ex((lifted * share).mT @ lifted + ridge).inverse
        leverage = (transform(lifted, inverse) * lifted).sum(-1, keepdim=True) / size
        # Squaring doubles the speed; the cap stops one stray point from taking all the weight.
        share = share * leverage.clamp(0.25, 1.5).square()
        share = share / share.sum(-2, keepdim=True)
    return share[..., 0]
