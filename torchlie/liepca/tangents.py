"""Tangent spaces of a point cloud, by local PCA."""

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import chunks, slices, take, unit
from torchlie.liepca.neighbors import nearest

_POWER_STEPS = 3
_RADIUS_CHUNK = 1 << 24


def covariances_by_neighbors(points: Tensor, neighbors: int) -> Tensor:
    """The paper's local covariances (B, N, n, n), each centred at its own point."""
    chords = take(points, nearest(points, points, neighbors, skip_self=True)) - points[:, :, None]
    return chords.mT @ chords / neighbors


def covariances_by_radius(points: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """The same over the other points within `radius`, and how many of them there are."""
    covariances, counts = [], []
    for centres in chunks(points, max(1, _RADIUS_CHUNK // points.numel()), dim=1):
        chords = points[:, None] - centres[:, :, None]
        lengths = torch.linalg.vector_norm(chords.detach(), dim=-1)
        inside = (lengths <= radius) & (lengths > 0)
        count = inside.sum(-1)
        total = (chords * inside[..., None]).mT @ chords
        covariances.append(total / count.clamp_min(1)[..., None, None])
        counts.append(count)
    return torch.cat(covariances, 1), torch.cat(counts, 1)


def leading_directions(chords: Tensor, count: int) -> Tensor:
    """The top `count` principal directions (..., count, n) of chords (..., k, n), exactly."""
    return _linalg.eigh(chords.mT @ chords).eigenvectors[..., -count:].mT


def quick_directions(chords: Tensor, count: int) -> Tensor:
    """The same by a few power steps, which cost far less than an `eigh` for each point."""
    directions = orthonormal_rows(chords[..., -count:, :])
    for _ in range(1 if count == 1 else _POWER_STEPS):
        directions = orthonormal_rows((directions @ chords.mT) @ chords)
    return directions


def orthonormal_rows(vectors: Tensor) -> Tensor:
    """Gram–Schmidt on the few rows of (..., k, n)."""
    done: list[Tensor] = []
    for row in slices(vectors, -2):
        for earlier in done:
            row = row - earlier * (row * earlier).sum(-1, keepdim=True)
        done.append(unit(row))
    return torch.stack(done, -2)
