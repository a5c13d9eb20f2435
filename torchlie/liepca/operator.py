"""Step 2: the LiePCA operator Λ(A) = mean of Π[normal at x] · A · Π[line through x]."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import Batch, dot, identity, seeded_normal, slices, take, unit

# Above this dimension, Λ on so(n) is applied without being formed.
DENSE_LIMIT = 24
# Λ on all matrices has n⁴ entries: 2 GB in float64 at this dimension.
FULL_LIMIT = 128
_FILTER_DEGREE = 12
_FILTER_ROUNDS = 5
# Enough to tell apart eigenvalues that differ by a tenth.
_SQUARINGS = 6


def lie_pca_operator(points: Tensor, tangent_projectors: Tensor, weights: Tensor) -> Tensor:
    """Λ, (B, n², n²), on matrices flattened row by row. `weights` (B, N) sum to 1."""
    size = points.shape[-1]
    directions = unit(points)
    lines = (directions[..., :, None] * directions[..., None, :]).flatten(-2) * weights[..., None]
    normals = (identity(size, points) - tangent_projectors).flatten(-2)
    blocks = (normals.mT @ lines).reshape(-1, size, size, size, size)
    return blocks.transpose(2, 3).reshape(-1, size * size, size * size)


def skew_basis(size: int, like: Tensor) -> Tensor:
    """An orthonormal basis (n(n − 1)/2, n, n) of so(n)."""
    first, second = torch.triu_indices(size, size, 1, device="cpu").to(like.device)
    axes = identity(size, like)
    half = axes[first][:, :, None] * axes[second][:, None, :]
    return (half - half.mT) * 0.5**0.5


@dataclass(frozen=True)
class TangentField(Batch):
    """Points with their tangent spaces, which is all that Λ depends on."""

    directions: Tensor  # (B, N, n), the points scaled to norm 1
    tangents: Tensor  # (B, N, l, n), orthonormal rows
    weights: Tensor  # (B, N), summing to 1

    def full(self) -> Tensor:
        return lie_pca_operator(self.directions, self.tangents.mT @ self.tangents, self.weights)

    def on_skew(self) -> Tensor:
        """Λ on so(n) in `skew_basis`: a covariance term, minus GᵀG with rows tangent ∧ point."""
        size = self.directions.shape[-1]
        basis = skew_basis(size, self.directions)
        scaled = self.directions * self.weights.sqrt()[..., None]
        moved = (basis.flatten(0, 1) @ (scaled.mT @ scaled)).reshape(len(self), len(basis), -1)
        outer = (self.tangents[..., None] * scaled[:, :, None, None]).flatten(-2).flatten(1, 2)
        wedges = outer @ basis.flatten(1).T
        return moved @ basis.flatten(1).T - wedges.mT @ wedges

    def apply(self, matrices: Tensor) -> Tensor:
        """Λ on skew matrices (B, K, n, n), at O(N n²) each."""
        moved = self.directions[:, None] @ matrices.mT
        for tangent in slices(self.tangents[:, None], -2):
            moved = moved - tangent * (moved * tangent).sum(-1, keepdim=True)
        image = moved.mT @ (self.directions * self.weights[..., None])[:, None]
        return (image - image.mT) / 2

    def lowest(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """The `count` lowest eigenvalues of Λ on so(n), and their matrices (B, count, n, n)."""
        size = self.directions.shape[-1]
        if size > DENSE_LIMIT:
            return self._lowest_by_filtering(count, seed)
        form = self.on_skew()
        vectors = _lowest_vector(form) if count == 1 else _linalg.eigh(form).eigenvectors.mT
        vectors = vectors[:, :count]
        matrices = vectors @ skew_basis(size, form).flatten(1)
        return dot(vectors @ form, vectors), matrices.unflatten(-1, (size, size))

    def _lowest_by_filtering(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Subspace iteration, with a Chebyshev polynomial that damps the upper spectrum."""
        size = self.directions.shape[-1]
        start = seeded_normal((count + 2, size, size), seed, self.directions)
        block = (start - start.mT).expand(len(self), -1, -1, -1)
        # Λ is at most its covariance term.
        covariance = (self.directions * self.weights[..., None]).mT @ self.directions
        top = _linalg.eigvalsh(covariance)[:, -1, None, None, None] + 1e-12
        middle, half_width = 0.525 * top, 0.475 * top
        for _ in range(_FILTER_ROUNDS):
            previous, block = block, (self.apply(block) - middle * block) / half_width
            for _ in range(_FILTER_DEGREE - 1):
                following = 2 * (self.apply(block) - middle * block) / half_width - previous
                previous, block = block, following
            columns = _linalg.orthonormal_columns((block - block.mT).flatten(2).mT)
            block = columns.mT.reshape(block.shape)
        values, turn = _linalg.eigh(block.flatten(2) @ self.apply(block).flatten(2).mT)
        matrices = (turn.mT @ block.flatten(2)).reshape(block.shape)
        return values[:, :count], matrices[:, :count]


def _lowest_vector(form: Tensor) -> Tensor:
    """(B, 1, p) for a form (B, p, p), from a high power of its inverse: a quarter of an `eigh`."""

    def diagonal(matrix: Tensor) -> Tensor:
        return matrix.diagonal(dim1=1, dim2=2)

    ridge = (1e-4 * diagonal(form).mean(1) + 1e-7)[:, None, None] * identity(form.shape[-1], form)
    power = torch.linalg.inv_ex(form + ridge).inverse.nan_to_num(0.0, 0.0, 0.0)
    for _ in range(_SQUARINGS):
        power = power / diagonal(power).sum(1).clamp_min(1e-30)[:, None, None]
        power = power @ power
    return unit(take(power, diagonal(power).argmax(1, keepdim=True)))
