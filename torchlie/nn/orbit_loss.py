"""Training embeddings toward an orbit."""

import torch
from torch import Tensor, nn

from torchlie import _linalg
from torchlie._batch import identity, seeded_normal
from torchlie._settings import own_settings
from torchlie.detection.request.options import whole_number
from torchlie.liepca.operator import skew_basis
from torchlie.nn.steps import LiePCA, Orthonormalize

# Λ has n⁴ entries, and each step finds its eigenvalues.
_MAX_DIM = 32
# The blur of the density, in normalised space: it smooths over chance gaps, but not over clusters.
_BLUR = 0.4
# With these, tangents decide on a noisy orbit, and the other two terms on clusters and on blobs.
_DENSITY_WEIGHT, _RADIUS_WEIGHT = 0.5, 2.0
# Added for a cloud that has lost dimensions. A shapeless blob scores about 1.
_COLLAPSED = 4.0


class OrbitLoss(nn.Module):
    """How far embeddings (..., N, D) are from evenly covering an orbit, averaged over the clouds.

    After whitening, an orbit lies on a sphere, and `orbit_dim` independent infinitesimal rotations
    keep both its tangents and its density. The loss is the variance of the radius, plus the cost
    of the rotations that come closest. Shrinking or squashing a cloud changes nothing.

    Args:
        orbit_dim: 1 for a circle, 2 for a torus or a sphere, 3 for SO(3), and so on.
        dim: How many principal components the orbit should span; by default all D. A circle or a
            torus spans an even number.
        neighbors: The neighbourhood for tangents; by default 4·orbit_dim + 4. Noise needs more.

    Returns:
        A scalar: near 0 on an orbit, near 1 on a blob, and over 4 if a dimension is lost.

    Example:
        >>> import torch, torchlie
        >>> t = torch.arange(200) * torch.pi / 100
        >>> ellipse, blob = torch.stack([3 * t.cos(), t.sin()], 1), torch.randn(200, 2)
        >>> loss = torchlie.nn.OrbitLoss()
        >>> bool(loss(ellipse) < 0.01), bool(loss(blob) > 0.5)
        (True, True)
    """

    def __init__(
        self, orbit_dim: int = 1, dim: int | None = None, neighbors: int | None = None
    ) -> None:
        super().__init__()
        self.orbit_dim = whole_number("orbit_dim", orbit_dim, 1)
        self.orthonormalize = Orthonormalize(dim)
        self.lie_pca = LiePCA(orbit_dim, 4 * orbit_dim + 4 if neighbors is None else neighbors)

    def forward(self, embeddings: Tensor) -> Tensor:
        embeddings, constant = _replace_constant_clouds(embeddings)
        self._check_shape(embeddings)
        points = self.orthonormalize(embeddings)
        size = points.shape[-1]
        with own_settings(points.device):
            operator = self.lie_pca(points) + _DENSITY_WEIGHT * _density_change(points)
            basis = skew_basis(size, points).flatten(1)
            # Eigenvalues alone have a finite gradient where they repeat; eigenvectors do not.
            costs = _linalg.eigvalsh(basis @ operator @ basis.T)[..., : self.orbit_dim]
            radii = torch.linalg.vector_norm(points, dim=-1)
            loss = size * costs.mean(-1).clamp_min(0) + _RADIUS_WEIGHT * radii.var(-1)
            return (loss + _COLLAPSED * (constant | (_rank(points) < size - 0.5))).mean()

    def _check_shape(self, embeddings: Tensor) -> None:
        count, width = embeddings.shape[-2:]
        size = self.orthonormalize.dim or width
        if size > min(_MAX_DIM, count - 1):
            raise ValueError(
                f"Expected at most {min(_MAX_DIM, count - 1)} dimensions for {count} points, got "
                f"{size}. Pass dim= to look at the leading principal components."
            )


def _replace_constant_clouds(embeddings: Tensor) -> tuple[Tensor, Tensor]:
    """A constant cloud cannot be whitened, but it should get a bad score rather than end a run."""
    if not isinstance(embeddings, Tensor) or not embeddings.is_floating_point():
        kind = embeddings.dtype if isinstance(embeddings, Tensor) else type(embeddings).__name__
        raise TypeError(f"Expected embeddings as a floating-point tensor, got {kind}.")
    if embeddings.ndim < 2 or not embeddings.numel():
        raise ValueError(f"Expected embeddings (..., N, D), got shape {tuple(embeddings.shape)}.")
    constant = (embeddings == embeddings[..., :1, :]).flatten(-2).all(-1)
    blob = seeded_normal(tuple(embeddings.shape[-2:]), 0, embeddings)
    return torch.where(constant[..., None, None], blob, embeddings), constant


def _rank(whitened: Tensor) -> Tensor:
    """Its covariance is a projector divided by the rank."""
    covariance = whitened.detach().mT @ whitened.detach() / whitened.shape[-2]
    return 1 / covariance.square().sum((-2, -1))


def _density_change(points: Tensor) -> Tensor:
    """The quadratic form (..., n², n²) that says how fast a skew A changes the blurred density.

    With k the Gaussian kernel of width σ, it is the k-weighted mean over pairs of points of
    Ax·Ay − (y·Ax)² / σ². Tangents alone would be content with an arc, or with a few clusters.
    """
    size, inner = points.shape[-1], points @ points.mT
    squares = inner.diagonal(dim1=-2, dim2=-1)
    exponents = (2 * inner - squares[..., None] - squares[..., None, :]) / (2 * _BLUR**2)
    kernel = exponents.flatten(-2).softmax(-1).view_as(inner)
    outer = (points[..., :, None] * points[..., None, :]).flatten(-2)
    fourth = (outer.mT @ kernel @ outer).unflatten(-1, (size, size)).unflatten(-3, (size, size))
    second = (points.mT @ kernel @ points)[..., None, None, :, :]
    form = identity(size, points)[:, :, None, None] * second - fourth / _BLUR**2
    return form.transpose(-3, -2).flatten(-4, -3).flatten(-2)
