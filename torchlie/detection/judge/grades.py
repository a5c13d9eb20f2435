"""The graded part of an answer: how much an orbit explains, and on how many places."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie._batch import Batch, identity, masked_mean, solve_positive

# The mean of exp(iq·angle) is 1 on q equal steps, and this with errors of 7% of a step.
_ON_GRID = 0.9
# Two clumps, or one, are no cycle.
_FEWEST_PLACES = 3
# Of the mean square of a feature: enough to solve for features that the points cannot tell apart.
_RIDGE = 1e-6


@dataclass(frozen=True)
class Regression(Batch):
    mean: Tensor  # (B, 1, D): the value where the features are zero
    loadings: Tensor  # (B, F, D)
    residuals: Tensor  # (B, N, D), each from the fit to the other points; zero where masked
    explained: Tensor  # (B,): the share of the variance that these leave out


def regress(features: Tensor, points: Tensor, mask: Tensor) -> Regression:
    """Least squares of points (B, N, D) on features (B, N, F), with each point held out in turn."""
    weights = mask[..., None].to(points.dtype)
    lifted = torch.nn.functional.pad(features, (1, 0), value=1.0) * weights
    gram = lifted.mT @ lifted
    ridge = _RIDGE * gram[:, :1, :1] * identity(gram.shape[-1], gram)
    dual = solve_positive(gram + ridge, lifted.mT)
    mean = weights.mT @ points / weights.sum(1, keepdim=True).clamp_min(1)
    centred = (points - mean) * weights
    coefficients = dual @ centred
    leverage = (lifted * dual.mT).sum(-1, keepdim=True)
    residuals = torch.baddbmm(centred, lifted, coefficients, alpha=-1) / (1 - leverage + _RIDGE)
    left = residuals.square().sum((1, 2)) / centred.square().sum((1, 2))
    explained = (1 - left).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
    return Regression(mean + coefficients[:, :1], coefficients[:, 1:], residuals, explained)


def plane_shares(loadings: Tensor, explained: Tensor) -> Tensor:
    """The share (B, m) of the variance in each plane, from its two rows of loadings (B, 2m, D)."""
    squares = loadings.square().sum(-1)
    squares = squares[:, ::2] + squares[:, 1::2]
    return explained[:, None] * squares / squares.sum(1, keepdim=True).clamp_min(1e-30)


def angle_gaps(angles: Tensor, mask: Tensor) -> Tensor:
    """From each angle (B, N) to the next around the circle, in order; then zeros, if masked."""
    angles = angles.remainder(math.tau)
    end = angles.masked_fill(~mask, math.tau).amin(1, keepdim=True) + math.tau
    return torch.cat([torch.where(mask, angles, end).sort(1).values, end], 1).diff(dim=1)


def grid_order(angles: Tensor, mask: Tensor) -> Tensor:
    """q (B,) if the angles (B, N) sit on q equally spaced places, and otherwise 0."""
    gaps = angle_gaps(angles, mask)
    order = (gaps > gaps.amax(1, keepdim=True) / 2).sum(1)
    turned = angles * order[:, None]
    length = torch.hypot(masked_mean(turned.cos(), mask), masked_mean(turned.sin(), mask))
    return order * ((length > _ON_GRID) & (order >= _FEWEST_PLACES))
