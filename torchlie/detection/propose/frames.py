"""Step 3: the conjugate of a Lie algebra that is closest to the kernel of Λ, over O(n)."""

from functools import cache

import torch
from torch import Tensor

from torchlie._batch import identity, seeded_normal, solve_positive
from torchlie._geoopt import geoopt
from torchlie.liepca.operator import skew_basis
from torchlie.liepca.spectral import top_projector
from torchlie.liepca.tangents import orthonormal_rows


class _Orthogonal(geoopt.EuclideanStiefel):
    """O(n). The canonical metric would move twice each step on square matrices."""

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The QR retraction, by Cholesky factors: a GPU takes the QR of one matrix at a time."""
        frames = x + u
        for _ in range(2):  # The second round mends what a long step loses to rounding.
            lower, failed = torch.linalg.cholesky_ex(frames.mT @ frames)
            frames = torch.linalg.solve_triangular(lower.mT, frames, upper=True, left=False)
            frames = torch.where(failed[..., None, None] > 0, x, frames)
        return frames


ORTHOGONAL = _Orthogonal(canonical=False)


def cost_form(operator: Tensor, objective: str, dimension: int) -> Tensor:
    """The paper's objective as a quadratic form on so(n), from Λ (..., n², n²).

    "full" is step 3, ‖Λ(A)‖². "bottom" is step 3′, the distance between the projectors on the
    algebra and on the `dimension` lowest eigenvectors of Λ, made skew.
    """
    basis = skew_basis(round(operator.shape[-1] ** 0.5), operator).flatten(1)
    if objective == "full":
        image = basis @ operator
        return image @ image.mT
    lowest = basis @ top_projector(-operator, dimension) @ basis.T
    return 2 * (identity(len(basis), basis) - top_projector(lowest, dimension))


def orthonormal_generators(generators: Tensor) -> Tensor:
    """An orthonormal basis of the span of (..., d, n, n)."""
    return orthonormal_rows(generators.flatten(-2)).reshape(generators.shape)


def random_frames(count: int, size: int, seed: int, like: Tensor) -> Tensor:
    """Frames with alternating determinants, since no step leaves its component of O(n)."""
    normal = seeded_normal((count, size, size), seed, torch.empty(0, device="cpu"))
    frames = torch.linalg.qr(normal).Q
    signs = (1 - 2 * (torch.arange(count, device="cpu") % 2)) * torch.linalg.det(frames).sign()
    frames[:, :, 0] *= signs[:, None]
    return frames.to(like)


def closest_frames(
    form: Tensor, generators: Tensor, frames: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Minimise Σ form(O Aₖ Oᵀ) by damped Gauss–Newton steps, every row at once.

    `form` is (B, p, p), `generators` (B, R, d, n, n) and `frames` (B, R, n, n).
    Returns the frames and their costs (B, R).
    """
    clouds, _, size = frames.shape[:3]
    basis = skew_basis(size, form).flatten(1)
    pairs = len(basis)
    index, sign = _bracket_table(size)
    index, sign = index.to(form.device), sign.to(form.dtype).to(form.device)
    generators = orthonormal_generators(generators)
    scale = form.diagonal(dim1=1, dim2=2).mean(-1)[:, None, None, None].clamp_min(1e-30)
    ridge = scale * identity(pairs, form) / size

    def through_form(rows: Tensor) -> Tensor:
        return (rows.reshape(clouds, -1, pairs) @ form).reshape(rows.shape)

    def evaluate(frames: Tensor) -> tuple[Tensor, Tensor]:
        turned = frames[:, :, None] @ generators @ frames[:, :, None].mT
        vectors = turned.flatten(-2) @ basis.T
        return vectors, (through_form(vectors) * vectors).sum((-2, -1))

    columns = index[:, None] + pairs * torch.arange(generators.shape[2]).to(index)[:, None]
    columns = columns.flatten().expand(*frames.shape[:2], -1)
    vectors, costs = evaluate(frames)
    damping = torch.full_like(costs, 0.1)
    for _ in range(steps):
        # Row a of `brackets` is [Eₐ, A]: how A moves when the frame turns along Eₐ.
        brackets = (
            vectors.flatten(2).gather(2, columns).unflatten(2, (pairs, -1, pairs)) * sign[:, None]
        )
        weighted = through_form(brackets).flatten(-2)
        gradient = weighted @ vectors.flatten(2)[..., None]
        hessian = weighted @ brackets.flatten(-2).mT + damping[..., None, None] * ridge
        turn = -solve_positive(hessian, gradient)[..., 0].nan_to_num(0.0, 0.0, 0.0)
        trial = ORTHOGONAL.retr(frames, (turn @ basis).unflatten(-1, (size, size)) @ frames)
        trial_vectors, trial_costs = evaluate(trial)
        better = trial_costs < costs
        frames = torch.where(better[..., None, None], trial, frames)
        vectors = torch.where(better[..., None, None], trial_vectors, vectors)
        costs = torch.where(better, trial_costs, costs)
        damping = torch.where(better, damping / 3, damping * 4).clamp(1e-4, 1e3)
    return frames, costs


@cache
def _bracket_table(size: int) -> tuple[Tensor, Tensor]:
    """⟨[Eₐ, A], E_b⟩ = sign[a, b] · A[index[a, b]]: at most one coordinate of A contributes."""
    with torch.inference_mode(False):
        basis = skew_basis(size, torch.empty(0, dtype=torch.float64, device="cpu"))
        numbered = torch.einsum("c,cij->ij", torch.arange(1, len(basis) + 1).to(basis), basis)
        table = (basis @ numbered - numbered @ basis).flatten(1) @ basis.flatten(1).T
        index = ((table.abs() * 2**0.5).round().long() - 1).clamp_min(0)
        return index, table.sign() * (table.abs() > 0.1) * 0.5**0.5
