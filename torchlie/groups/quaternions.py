"""SU(2) as unit quaternions (w, x, y, z), in the last dimension."""

import math

import torch
from torch import Tensor

from torchlie._batch import slices


def exp(rotation: Tensor) -> Tensor:
    rotation = rotation.movedim(-1, 0)
    half = rotation.square().sum(0, keepdim=True).clamp_min(1e-30).sqrt() / 2
    return torch.cat([half.cos(), rotation * (half.sin() / (2 * half))]).movedim(0, -1)


def log(quaternion: Tensor) -> Tensor:
    """The rotation vector, of norm at most 2π."""
    real, axis = quaternion[..., :1], quaternion[..., 1:]
    sine = torch.linalg.vector_norm(axis, dim=-1, keepdim=True)
    # At ±1 any axis serves.
    direction = torch.where(sine > 1e-20, axis / sine.clamp_min(1e-20), 3**-0.5)
    return 2 * torch.atan2(sine, real) * direction


def multiply(left: Tensor, right: Tensor) -> Tensor:
    a, b, c, d = slices(left, -1)
    w, x, y, z = slices(right, -1)
    return torch.stack(
        [
            (a * w).addcmul_(b, x, value=-1).addcmul_(c, y, value=-1).addcmul_(d, z, value=-1),
            (a * x).addcmul_(b, w).addcmul_(c, z).addcmul_(d, y, value=-1),
            (a * y).addcmul_(b, z, value=-1).addcmul_(c, w).addcmul_(d, x),
            (a * z).addcmul_(b, y).addcmul_(c, x, value=-1).addcmul_(d, w),
        ]
    ).movedim(0, -1)


def euler_angles(quaternion: Tensor) -> Tensor:
    """(α, β, γ), in the first dimension, of turns about z, y and z whose product is the quaternion.

    Its sign is included.
    """
    w, x, y, z = slices(quaternion.movedim(-1, 0).contiguous(), 0)
    half_sum, half_difference = torch.atan2(z, w), torch.atan2(-x, y)
    tilt = 2 * torch.atan2(torch.hypot(x, y), torch.hypot(w, z))
    return torch.stack([half_sum + half_difference, tilt, half_sum - half_difference])


def from_cube(uniform: Tensor) -> Tensor:
    """Hopf coordinates, which carry the uniform measure on [0, 1]³ to the Haar measure."""
    height, first, second = slices(uniform, -1)
    near, far = (1 - height).sqrt(), height.sqrt()
    first, second = math.tau * first, math.tau * second
    return torch.stack(
        [near * first.cos(), far * second.sin(), far * second.cos(), near * first.sin()], -1
    )
