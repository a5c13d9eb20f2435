"""The one column that may hide an orbit or a loop: in other units than the rest, or only noise."""

import torch
from torch import Tensor

from torchlie._batch import masked_mean, take, unit
from torchlie.detection.prepare.reduction import Reduction

# Such a column stands this many times above the next, and has this share of the variance.
_ABOVE, _LEAST_SHARE = 4, 0.03
_COMPONENTS, _POINTS_BY_AXIS, _SUSPECTS = 32, 8, 16


def odd_columns(reduction: Reduction) -> Tensor:
    """For each cloud, a column with far more variance or more noise than any other; or −1."""
    parts, valid = reduction.components, reduction.valid
    centred, order = reduction.sample - parts.mean, torch.arange(_COMPONENTS, device=valid.device)
    variances, axes = parts.variances[:, :_COMPONENTS], parts.axes[..., :_COMPONENTS]
    affordable = torch.minimum(reduction.rank, valid.sum(1) // _POINTS_BY_AXIS)
    used = order[: variances.shape[1]] < affordable[:, None].clamp_max(_COMPONENTS - 1)
    whitening = axes * (used / torch.maximum(variances, reduction.floor).sqrt())[:, None]
    # What no other column predicts of each: 1 over the diagonal of the inverse covariance.
    rest = torch.maximum((variances * ~used).amax(1, keepdim=True), reduction.floor)
    outside = (1 - (axes.square() * used[:, None]).sum(-1)).clamp_min(0)
    own = 1 / (whitening.square().sum(-1) + outside / rest)
    suspects = own.topk(min(_SUSPECTS, own.shape[1])).indices
    # The square of noise adds to the squared radius. That of an orbit's coordinate does not.
    white = centred @ whitening
    squares, radii = (white @ unit(take(whitening, suspects)).mT).square(), white.square().sum(-1)
    added = masked_mean(squares.mT * (radii - used.sum(1, keepdim=True))[:, None], valid[:, None])
    noise = torch.zeros_like(own).scatter(
        1, suspects, take(own, suspects) * (added / 2).clamp(0, 1)
    )

    column = torch.full_like(affordable, -1)
    for sizes in (noise, masked_mean(centred.mT.square(), valid[:, None])):
        (top, index), total = sizes.topk(2), parts.total
        odd = (top[:, 0] > _ABOVE * top[:, 1]) & (top[:, 0] > _LEAST_SHARE * total)
        column = torch.where(odd & (reduction.rank > 2), index[:, 0], column)
    return column
