"""How near a repaired model is to its original, and training it to come nearer."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from torchlie.repairing.folding import Ties

# A tensor's size is taken to be at least this, so that a bias can leave zero.
_SMALLEST_SIZE = 0.03
# The rate rises during one in so many of the steps.
_WARM_UP = 10
# An entry this large that a repair leaves as it is, is a mask.
_MASK = 1e4


def squared_change(new: Tensor, old: Tensor) -> Tensor:
    """The squared difference, relative to how much `old` varies along its first axis."""
    new, old = (
        torch.atleast_1d(x.to(torch.promote_types(x.dtype, torch.float32))) for x in (new, old)
    )
    real = old.isfinite() & ~((old.abs() >= _MASK) & new.isclose(old, rtol=1e-6))
    new, old = new.where(real, 0), old.where(real, 0)
    spread = (old - old.sum(0) / real.sum(0).clamp_min(1)).where(real, 0).abs().square().sum()
    return (new - old).abs().square().sum() / (spread or old.abs().square().sum() or 1)


def agreement(new: Sequence[list[Tensor]], old: Sequence[list[Tensor]], by_class: bool) -> float:
    """The share of top classes that are kept, or 1 − the worst output's squared change."""
    leaves = [
        [torch.cat([torch.atleast_1d(x) for x in leaf]) for leaf in zip(*batches, strict=True)]
        for batches in (new, old)
    ]
    if by_class:
        return float((leaves[0][0].argmax(1) == leaves[1][0].argmax(1)).float().mean())
    change = torch.stack(list(map(squared_change, *leaves))).nan_to_num(math.inf, math.inf)
    return 1 - float(change.max())


def loss(new: list[Tensor], old: list[Tensor], by_class: bool) -> Tensor:
    """The squared changes. Classes add a cross-entropy, which looks where the top class is."""
    total = torch.stack(list(map(squared_change, new, old))).sum()
    if by_class:
        return total - (old[0].softmax(1) * new[0].log_softmax(1).nan_to_num(0, 0, 0)).sum(1).mean()
    return total


def descend(
    model: nn.Module, tied: Ties, losses: Iterable[Tensor], steps: int, rate: float
) -> None:
    """One step of Adam for each loss, which changes a tensor by up to `rate` times its size.

    Frozen parameters stay, unless the model was frozen whole, as for inference.
    """
    floats = [one for one in model.parameters() if one.is_floating_point()]
    free = [one for one in floats if one.requires_grad]
    if not (parameters := [one.requires_grad_() for one in free or floats]):
        return
    sizes = (max(float(one.abs().square().mean().sqrt()), _SMALLEST_SIZE) for one in parameters)
    pairs = zip(parameters, sizes, strict=True)
    optimizer = torch.optim.Adam([{"params": [one], "lr": rate * size} for one, size in pairs])
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(_WARM_UP * (step + 1) / steps, 1) * (1 - step / steps)
    )
    for value in losses:
        if value.requires_grad:
            value.backward(inputs=parameters)
        for tensor, project in tied:
            tensor.grad = None if tensor.grad is None else project(tensor.grad)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
        for tensor, project in tied:
            tensor.copy_(project(tensor))
    for one in () if free else floats:
        one.requires_grad_(False)
