"""Turning images by angles that do not map pixels to pixels. All of it is differentiable."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

# Detail finer than this many pixels cannot be rotated on a grid, so it is removed first.
INPUT_BLUR = 1.0
# The disc fades out over this share of its radius: a hard edge would alias.
_FADE = 0.25


def centred_axis(size: int, like: Tensor | None = None) -> Tensor:
    """Pixel centres, measured from the middle."""
    axis = torch.arange(size, dtype=torch.float64) - (size - 1) / 2
    return axis if like is None else axis.to(like)


def soften(images: Tensor) -> Tensor:
    """Low-pass images (..., H, W) and fade them to zero outside the largest disc.

    Labels cannot be blurred, and are only cut to the disc.
    """
    like = images if images.is_floating_point() else images.new_empty(0, dtype=torch.float32)
    down, across = (centred_axis(size, like) for size in images.shape[-2:])

    def blur(axis: Tensor) -> Tensor:
        weights = torch.exp(-((axis[:, None] - axis) ** 2) / (2 * INPUT_BLUR**2))
        # Subnormal numbers are many times slower to multiply.
        weights = weights * (weights > 1e-8)
        return weights / weights.sum(1, keepdim=True)

    radius = min(images.shape[-2:]) / 2
    inside = ((radius - 0.5 - torch.hypot(down[:, None], across)) / (_FADE * radius)).clamp(0, 1)
    if like is not images:
        return images * (inside > 0)
    return blur(down) @ images @ blur(across).T * torch.sin(inside * math.pi / 2) ** 2


def resample(maps: Tensor, matrix: Tensor, shift: tuple[float, float] = (0, 0)) -> Tensor:
    """Turn maps (..., H, W) within their frame, then move them `shift` pixels right and up."""
    height, width = maps.shape[-2:]
    y, x = torch.meshgrid(-centred_axis(height), centred_axis(width), indexing="ij")
    source = torch.stack([x - shift[0], y - shift[1]], -1) @ matrix.cpu().double()
    grid = source * torch.tensor([2 / width, -2 / height], dtype=torch.float64)
    # Inputs as channels of one image: the interpolation weights are then computed once.
    stacked = maps.reshape(1, -1, height, width)
    stacked, mode = (
        (stacked, "bicubic") if maps.is_floating_point() else (stacked.float(), "nearest")
    )
    moved = F.grid_sample(stacked, grid[None].to(stacked), mode, align_corners=False)
    return moved.view_as(maps).to(maps.dtype)
