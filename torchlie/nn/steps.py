"""Steps 1 and 2 of the paper, differentiable in the points."""

import torch
from torch import Tensor, nn

from torchlie._batch import seeded_normal
from torchlie._settings import own_settings
from torchlie.detection.prepare.clouds import working_dtype
from torchlie.detection.request.options import whole_number
from torchlie.liepca.normalize import orthonormalize
from torchlie.liepca.operator import FULL_LIMIT, lie_pca_operator
from torchlie.liepca.spectral import top_projector
from torchlie.liepca.tangents import covariances_by_neighbors, covariances_by_radius


def flatten_clouds(points: Tensor, fewest: int) -> Tensor:
    """Checked points (..., N, n) as (B, N, n), in at least float32."""
    if not isinstance(points, Tensor) or not points.is_floating_point():
        kind = points.dtype if isinstance(points, Tensor) else type(points).__name__
        raise TypeError(f"Expected a floating-point tensor, got {kind}.")
    if points.ndim < 2 or points.shape[-2] < fewest:
        raise ValueError(
            f"Expected points of shape (..., N, n) with N at least {fewest}, "
            f"got shape {tuple(points.shape)}."
        )
    if not points.isfinite().all():
        raise ValueError("Expected finite points, got NaN or infinity.")
    if (points == points[..., :1, :]).flatten(-2).all(-1).any():
        raise ValueError("Expected points that vary, got a constant cloud.")
    return points.reshape(-1, *points.shape[-2:]).to(working_dtype(points))


class Orthonormalize(nn.Module):
    """Step 1: centre and whiten (..., N, n), so that the mean squared norm is 1.

    Args:
        dim: keep the span of this many leading principal components. By default all n are kept.

    Returns:
        The whitened points (..., N, n), or (..., N, dim), in at least float32.

    Example:
        >>> import torch, torchlie
        >>> white = torchlie.nn.Orthonormalize(dim=2)(torch.randn(100, 5) + 3)
        >>> torch.allclose(white.T @ white / 100, torch.eye(2) / 2, atol=1e-5)
        True
    """

    def __init__(self, dim: int | None = None) -> None:
        super().__init__()
        self.dim = None if dim is None else whole_number("dim", dim, 1)

    def forward(self, points: Tensor) -> Tensor:
        clouds = flatten_clouds(points, 2)
        with own_settings(clouds.device):
            if self.dim is not None and self.dim != clouds.shape[-1]:
                clouds = _leading_part(clouds, self.dim)
            return orthonormalize(clouds).reshape(*points.shape[:-1], -1)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"


def _leading_part(clouds: Tensor, dim: int) -> Tensor:
    size, width = clouds.shape[1:]
    if dim > min(width, size - 1):
        raise ValueError(
            f"Expected dim to be at most {min(width, size - 1)} for {size} points of {width} "
            f"coordinates, got dim={dim}."
        )
    centred = clouds - clouds.mean(1, keepdim=True)
    centred = centred / centred.detach().abs().amax((1, 2), keepdim=True)
    # Single principal axes have no derivative where variances repeat, but their span has one.
    # Inside the span, fixed reference vectors choose the basis.
    if width <= size:
        inside = centred @ top_projector(centred.mT @ centred, dim)
    else:
        inside = top_projector(centred @ centred.mT, dim) @ centred
    return inside @ seeded_normal((width, dim), 0, inside)


class LiePCA(nn.Module):
    """Step 2: points (..., N, n) to Λ (..., n², n²), on matrices flattened row by row.

    Λ(A) is the mean over the points x of Π[normal space at x] · A · Π[line through x], and its
    kernel is the cloud's symmetry algebra.

    Args:
        orbit_dim: the dimension of the tangent spaces.
        neighbors: take each from this many nearest points; by default 2·orbit_dim + 1.
        radius: take each from the points within this distance instead.

    Returns:
        Λ (..., n², n²), in at least float32.

    Example:
        Of all linear maps, only the rotations keep a circle, so the kernel has one dimension.

        >>> import torch, torchlie
        >>> t = torch.arange(100) * torch.pi / 50
        >>> operator = torchlie.nn.LiePCA(neighbors=2)(torch.stack([t.cos(), t.sin()], 1))
        >>> int((torch.linalg.eigvalsh(operator) < 1e-3).sum())
        1
    """

    def __init__(
        self, orbit_dim: int = 1, neighbors: int | None = None, radius: float | None = None
    ) -> None:
        super().__init__()
        self.orbit_dim = whole_number("orbit_dim", orbit_dim, 1)
        if radius is not None and (neighbors is not None or not radius > 0):
            raise ValueError(
                "Expected either neighbors or a positive radius, "
                f"got neighbors={neighbors!r} and radius={radius!r}."
            )
        self.radius = radius
        self.neighbors = whole_number(
            "neighbors", 2 * orbit_dim + 1 if neighbors is None else neighbors, orbit_dim
        )

    def forward(self, points: Tensor) -> Tensor:
        clouds = flatten_clouds(points, 1 + (self.orbit_dim if self.radius else self.neighbors))
        size = clouds.shape[-1]
        if not self.orbit_dim < size <= FULL_LIMIT:
            raise ValueError(
                f"Expected more than orbit_dim={self.orbit_dim} coordinates and, since Λ has n⁴ "
                f"entries, at most {FULL_LIMIT}; got {size}. Orthonormalize(dim=...) reduces them."
            )
        with own_settings(clouds.device):
            # Λ does not depend on the scale, and squares stay in range at this one.
            scale = clouds.detach().abs().amax((1, 2), keepdim=True)
            covariances, weights = self._local_covariances(clouds / scale, scale)
            projectors = top_projector(covariances, self.orbit_dim)
            operator = lie_pca_operator(clouds / scale, projectors, weights)
        return operator.reshape(*points.shape[:-2], size * size, size * size)

    def _local_covariances(self, clouds: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        if self.radius is None:
            even = torch.full_like(clouds[..., 0], 1 / clouds.shape[1])
            return covariances_by_neighbors(clouds, self.neighbors), even
        covariances, counts = covariances_by_radius(clouds, self.radius / scale)
        # A point with too few others in reach has no tangent space, and is left out of the mean.
        usable = (counts >= self.orbit_dim).to(clouds.dtype)
        if (usable.mean(1) < 0.5).any():
            raise ValueError(
                f"Expected radius={self.radius} to reach at least {self.orbit_dim} other point(s) "
                f"from most points, got that from {float(usable.mean(1).min()):.0%}. Raise it."
            )
        return covariances, usable / usable.sum(1, keepdim=True)

    def extra_repr(self) -> str:
        size = f"radius={self.radius}" if self.radius else f"neighbors={self.neighbors}"
        return f"orbit_dim={self.orbit_dim}, {size}"
