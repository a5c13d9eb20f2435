"""The elements of a finite group, and those of them that bring an input to a canonical pose."""

import math
from collections.abc import Iterable, Sequence
from itertools import product

import torch
from torch import Tensor

from torchlie.checking.symmetrizing.average import Pose
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.matrices import MOST_ELEMENTS
from torchlie.symmetry.groups.shifts import Shift, Shifts

# Poses tie within this share of the largest score that their values could give: float32 rounding.
_TIE = 1e-7


def is_finite(group: TransformGroup) -> bool:
    """Whether `all_elements` can list it."""
    return group.periodic if isinstance(group, Shifts) else group.listed() is not None


def all_elements(inputs: Inputs) -> list[Element]:
    """Those of a finite group, placed, from the identity on."""
    group, frame = inputs.group, inputs.frame
    if not isinstance(group, Shifts):
        return [inputs.place(one) for one in (IDENTITY, *(group.listed() or ()))]
    sizes = {axis: frame.sizes[frame.place_of(axis)] for axis in group.axes}
    lines = [
        [inputs.place(Shift(n, axis, True)) for n in range(0, size, math.gcd(size, group.step))]
        for axis, size in sizes.items()
    ]
    if (count := math.prod(map(len, lines))) > MOST_ELEMENTS:
        raise ValueError(f"Expected at most {MOST_ELEMENTS:,} elements, got {count:,} {group}.")
    return [math.prod(rest, start=first) for first, *rest in product(*lines)]


def canonical_poses(elements: Sequence[Element], copies: Iterable[list[Tensor]]) -> list[Pose]:
    """For each sample, the elements after which it leans farthest toward one corner.

    `copies` has the moving inputs after each element. Poses that tie share the sample, which keeps
    the result exact for an input that is itself symmetric.
    """
    scores, bounds = torch.stack([_lean(tensors) for tensors in copies], 1).cpu()
    chosen = ~(scores < scores.amax(0) - _TIE * bounds.amax(0))
    shares = chosen / chosen.sum(0).to(scores)
    pairs = zip(elements, shares, strict=True)
    return [Pose(g, share[share > 0], share.nonzero()[:, 0]) for g, share in pairs if share.any()]


def _lean(tensors: list[Tensor]) -> Tensor:
    """(2, B): the sums of values, and of their sizes, under weights that rise along every axis.

    The weights are smooth, so that noise seldom changes the pose. Their slopes have no common
    measure, so that few poses tie.
    """
    totals = []
    for number, x in enumerate(tensors):
        x = torch.view_as_real(x) if x.is_complex() else x
        x = x.detach().to(torch.float32 if x.is_mps else torch.float64).nan_to_num(0, 0, 0)
        x = torch.stack([x, x.abs()])
        for axis in range(x.ndim - 2):
            ramp = torch.linspace(-1, 1, x.shape[-1], dtype=x.dtype, device=x.device)
            x = x @ (ramp / math.sqrt(math.pi * (axis + 1) ** 2 + number)).exp()
        totals.append(x)
    return torch.stack(totals).sum(0)
