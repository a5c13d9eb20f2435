"""A stand-in for Λ that needs no tangents: how fast a rotation changes the cloud's distribution.

Where the sheets of an orbit are closer than its points, neighbours say little about tangents.
The distance between a measure and its rotation (the maximum mean discrepancy) uses every pair of
points instead. Unlike Λ, it assumes that the orbit is sampled about evenly.
"""

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import identity
from torchlie.liepca.operator import skew_basis


def discrepancy_form(points: Tensor, weights: Tensor, sharpness: float) -> Tensor:
    """The squared speed of the discrepancy along A in so(n), (B, p, p) in `skew_basis`.

    With k = exp(−s‖x − y‖²/2), that is the mean of k·(s⟨Ax, Ay⟩ − s²⟨y, Ax⟩²).
    """
    clouds, _, size = points.shape
    # The products of two coordinates are symmetric, so only half of them meet the kernel.
    first, other = torch.triu_indices(size, size, device="cpu")
    place = torch.zeros(size, size, dtype=torch.long, device="cpu")
    place[first, other] = place[other, first] = size + torch.arange(len(first), device="cpu")
    first, other, place = (index.to(points.device) for index in (first, other, place.flatten()))
    squares = points[..., first] * points[..., other]
    features = (
        torch.cat([points, squares], -1) * (weights / weights.sum(1, keepdim=True))[..., None]
    )
    halves = -points.square().sum(-1, keepdim=True) / 2
    left = sharpness * torch.cat([points, halves, torch.ones_like(halves)], -1)
    right = torch.cat([points, torch.ones_like(halves), halves], -1)
    # The floor keeps out subnormal numbers, which are very slow; the ceiling, rounding error.
    kernel = (left @ right.mT).clamp_(-30, 0).exp_()
    sums = features.mT @ (kernel @ features)
    second, fourth = sums[:, :size, :size], sums[:, place][:, :, place]
    fourth = fourth.reshape(clouds, *[size] * 4).transpose(2, 3).reshape(clouds, size**2, size**2)
    basis = skew_basis(size, points)
    flat = basis.flatten(1)
    form = (basis @ second[:, None]).flatten(2) @ flat.T - sharpness * flat @ fourth @ flat.T
    # Each point paired with itself adds a multiple of the identity, which moves no minimum.
    lowest = _linalg.eigvalsh(form)[:, :1, None]
    return form - 0.9 * lowest.clamp_min(0) * identity(len(flat), form)
