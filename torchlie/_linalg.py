"""Decompositions and medians that work on every device, for any batch, and deterministically."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Among float32 numbers of about 1 that took a few steps to compute, less than this is rounding.
ROUNDING = 1e-5
# Other devices, such as MPS, lack some of these. The matrices are small, and go to the CPU.
_HAVE_SOLVERS = ("cpu", "cuda")
# CUDA's eigh fails past about 32,000 matrices in a call.
_MOST_MATRICES = 16_384
# CUDA decomposes a batch at once up to the first size, and above it launches one matrix at a time.
# Batches up to the second size are small enough to copy to the CPU instead.
_LARGEST_BATCHED, _LARGEST_FOR_HOST = 32, 128


class Eigenpairs(NamedTuple):
    eigenvalues: Tensor
    eigenvectors: Tensor


def _portable(solver: Callable[[Tensor], Any], matrices: Tensor) -> list[Tensor]:
    batch, kind = matrices.shape[:-2], matrices.device.type
    small = max(matrices.shape[-2:]) <= _LARGEST_FOR_HOST
    looped = batch.numel() > 1 and matrices.shape[-1] > _LARGEST_BATCHED
    on_host = kind not in _HAVE_SOLVERS or (kind == "cuda" and looped and small)

    def solve(some: Tensor) -> list[Tensor]:
        found = solver(some.cpu() if on_host else some)
        parts = [found] if isinstance(found, Tensor) else list(found)
        return [part.to(some) for part in parts] if on_host else parts

    if batch.numel() <= _MOST_MATRICES:
        return solve(matrices)
    flat = matrices.flatten(0, -3)
    solved = [solve(flat[start:][:_MOST_MATRICES]) for start in range(0, len(flat), _MOST_MATRICES)]
    return [torch.cat(parts).unflatten(0, batch) for parts in zip(*solved, strict=True)]


def eigh(matrices: Tensor) -> Eigenpairs:
    return Eigenpairs(*_portable(torch.linalg.eigh, matrices))


def eigvalsh(matrices: Tensor) -> Tensor:
    return _portable(torch.linalg.eigvalsh, matrices)[0]


def exceeds(matrices: Tensor, least: Tensor) -> Tensor:
    """Whether all eigenvalues are above `least` (..., 1, 1), without finding them."""
    eye = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return torch.linalg.cholesky_ex((matrices - least * eye).mT).info == 0


def svd(matrices: Tensor, full_matrices: bool = True) -> list[Tensor]:
    return _portable(lambda some: torch.linalg.svd(some, full_matrices), matrices)


def pinv(matrices: Tensor) -> Tensor:
    return _portable(torch.linalg.pinv, matrices)[0]


def matrix_exp(matrices: Tensor) -> Tensor:
    return _portable(torch.linalg.matrix_exp, matrices)[0]


def orthonormal_columns(matrices: Tensor) -> Tensor:
    """Q of the QR decomposition."""
    return _portable(lambda some: torch.linalg.qr(some).Q, matrices)[0]


def ordered(values: Tensor) -> Tensor:
    """Sorted along the last dimension, with NaN last."""
    if _suits_numpy(values):
        return torch.from_numpy(np.sort(values.numpy()))
    return values.sort(-1).values


def argmin(values: Tensor) -> Tensor:
    """Along the last dimension, which is kept."""
    if _suits_numpy(values):
        return torch.from_numpy(values.numpy().argmin(-1, keepdims=True))
    return values.min(-1, keepdim=True).indices


def _suits_numpy(values: Tensor) -> bool:
    """NumPy sorts and finds minima with vector instructions, many times faster than torch."""
    return values.is_cpu and values.element_size() >= 4 and not values.requires_grad


def median(values: Tensor) -> Tensor:
    """The lower median along the last dimension, leaving out NaN; NaN where all is.

    `nanmedian` raises on CUDA under `torch.use_deterministic_algorithms`.
    """
    middle = (values.isnan().logical_not().sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    return ordered(values).gather(-1, middle).squeeze(-1)
