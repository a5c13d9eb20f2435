"""How much error rounding alone can leave."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlie.auditing.trace.sites import Site

_HALF_EPSILON = torch.finfo(torch.float16).eps

# Rounding error relative to an activation's size, in units of its precision's epsilon. Single
# precision accumulates it over thousands of terms; lower precisions accumulate in float32, and
# round once for each layer.
_SINGLE_ULPS, _HALF_ULPS = 100, 2
# What summing equal activations leaves between inputs: up to 6 units in dead layers of the zoo.
_SUMMING_ULPS = 16
# A model in float64 is seldom better than this: e2cnn builds its bases in float32.
_DOUBLE_ROUNDING = 5e-7


def epsilon(dtype: torch.dtype) -> float:
    """The relative spacing of the numbers that operations on such tensors work with."""
    return torch.finfo(dtype).eps


def jitter(inputs: Tensor, spacing: float) -> Tensor:
    """The inputs with a tiny change that stirs up the rounding errors of this `epsilon`.

    Above half precision it is many units, so that it also trips any coarser rounding inside.
    """
    if not inputs.is_floating_point():
        return inputs
    size = spacing if spacing >= _HALF_EPSILON else rounding_error(spacing) / 6
    chosen = torch.randint(2, inputs.shape[1:], generator=torch.Generator().manual_seed(0))
    # Toward zero only, so that no value leaves the range that the model is defined on.
    return inputs * (1 - size * chosen.to(inputs))


def rounding_error(spacing: float) -> float:
    """The most error, relative to an activation's size, to put down to this `epsilon`."""
    if spacing >= _HALF_EPSILON:
        return _HALF_ULPS * spacing
    return max(_SINGLE_ULPS * spacing, _DOUBLE_ROUNDING)


def least_variation(spacing: float) -> float:
    """The share of a layer's norm below which differences between inputs are not information."""
    return max(spacing / 4, _SUMMING_ULPS * torch.finfo(torch.float32).eps)


def spacings(sites: Sequence[Site]) -> list[float]:
    """For each site, the epsilon of the coarsest precision on the way to it."""
    found: list[float] = []
    for site in sites:
        own = epsilon(site.dtype)
        found.append(max([own, *(found[source] for source in site.sources)]))
    return found
