"""The audit's squared relative error between two sets of activations, with gradients."""

import torch
from torch import Tensor

from torchlie.auditing.measure.precision import rounding_error
from torchlie.auditing.measure.procrustes import Procrustes
from torchlie.symmetry.types.base import act_on_channels

# Centred features that are each other's opposite have this squared error, and none has more.
WORST = 4.0


def squared_error(
    before: Tensor, after: Tensor, representation: Tensor | None, epsilon: float
) -> Tensor:
    """‖after − ρ·before‖² over the variance between inputs, from 0 to WORST.

    Args:
        before, after: (inputs, channels, positions), at corresponding positions.
        representation: ρ, or None for the orthogonal one that fits best.
        epsilon: Of the precision that they were computed in.
    """
    # The result does not depend on this scale, which keeps squares in range.
    scale = torch.maximum(before.detach().abs().amax(), after.detach().abs().amax())
    scale = torch.where(scale > torch.finfo(scale.dtype).tiny ** 0.75, scale, torch.inf)
    before, after = before.mT / scale, after.mT / scale
    # Not about each channel's mean, as in the audit: a fixed pattern would then count as signal.
    variance = (_between_inputs(before) + _between_inputs(after)) / 2
    size = before.detach().square().mean().clamp_min(1 / before.numel())

    rows, turned = before.flatten(0, 1), after.flatten(0, 1)
    if representation is None:
        residual = Procrustes(rows).squares(turned).sum()
    else:
        residual = (turned - act_on_channels(representation, rows)).square().sum()
    # Rounding counts as error, so that features which sink into it score badly rather than 0 / 0.
    return _bounded_ratio(residual / rows.numel() + rounding_error(epsilon) ** 2 * size, variance)


def _between_inputs(features: Tensor) -> Tensor:
    centred = features - features.mean(0)
    return centred.square().mean() * len(features) / (len(features) - 1)


def _bounded_ratio(error: Tensor, variance: Tensor) -> Tensor:
    """error / variance up to 2, which unrelated features have; then rising smoothly to WORST."""
    small = error <= variance * WORST / 2
    ratio = error / torch.where(small, variance, 1.0)
    return torch.where(small, ratio, WORST - (WORST / 2) ** 2 * variance / error)
