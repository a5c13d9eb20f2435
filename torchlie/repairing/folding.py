"""The average of an affine layer over a group, written into its own weights."""

import re
from collections.abc import Callable, Sequence
from functools import cache, partial
from random import Random

import torch
from torch import Tensor, nn

from torchlie.repairing.matching import channels_of
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element, Frame
from torchlie.symmetry.types.base import Entries, Type
from torchlie.symmetry.types.fields import Field

Projection = Callable[[Tensor], Tensor]
# Each tensor that was folded, with the projection that keeps it so.
Ties = list[tuple[Tensor, Projection]]
# Each random element halves the square of what is left to average out, so these leave rounding.
_RANDOM_ELEMENTS = 96
# The names of tensors that multiply a channel. Any other is taken to be added to it.
_SCALES = re.compile("weight|var|scale|gamma|gain")


def projections(
    layer: nn.Module,
    before: Type,
    after: Type,
    shape: torch.Size,
    place: Callable[..., Element],
    group: TransformGroup,
) -> dict[str, Projection]:
    """The average of each of the layer's own tensors, by its name. `shape` is that of the output.

    A tensor's role is read from its shape, so the caller must try the layer afterwards.
    """
    channels, found = channels_of(after), {}
    width = shape[after.axis or 1] if isinstance(after, Field) else shape[-1]
    squares = cache(lambda g: channels.act(g, torch.eye(width, dtype=torch.float64)).square())

    def on_scale(g: Element, x: Tensor) -> Tensor:
        return squares(g).T @ x.reshape(width, -1)

    def on_weight(g: Element, x: Tensor) -> Tensor:
        if x.ndim > 2 and x.shape[1] == 1 and getattr(layer, "groups", 1) > 1:
            return on_scale(g, Field().act(g, x))
        first, second = channels, channels_of(before)
        if getattr(layer, "transposed", False):
            first, second = second, first
        x = (Field(second) if x.ndim > 2 and isinstance(second, Entries) else second).act(g, x)
        return first.act(g, x.flatten(1).T).T

    for name, x in (*layer.named_parameters(recurse=False), *layer.named_buffers(recurse=False)):
        if not x.is_floating_point():
            continue
        if x.numel() == width:
            act = on_scale if _SCALES.search(name) else lambda g, x: channels.act(g, x.view(1, -1))
            # No pixel moves here, so a layer among C8's fields gets all of C8 back.
            own = channels.group or group
            found[name] = _mean(act, own, place if own is group else lambda g: g)
        elif x.numel() == shape[1:].numel() and name != "weight":
            found[name] = _mean(lambda g, x: after.act(g, x.view(1, *shape[1:])), group, place)
        elif x.ndim > 1:
            found[name] = _mean(on_weight, group, place)
    return found


def _mean(
    act: Callable[[Element, Tensor], Tensor], group: TransformGroup, place: Callable[..., Element]
) -> Projection:
    """The mean of act(g, x) over a finite group; over a compact one, its limit."""
    if listed := group.listed():
        return partial(_project, act, [list(map(place, listed))])
    chance, drawn = Random(0), list[Element]()
    while len(drawn) < _RANDOM_ELEMENTS:
        drawn += [g for g in group.spanning(chance, Frame()) if g.mixes_channels]
    return partial(_project, act, [[place(g)] for g in drawn])


def _project(
    act: Callable[[Element, Tensor], Tensor], rounds: Sequence[Sequence[Element]], x: Tensor
) -> Tensor:
    mean = x.detach().cpu().double().contiguous()
    for elements in rounds:
        mean = sum((act(g, mean).reshape(x.shape) for g in elements), mean) / (1 + len(elements))
    return mean.to(x.dtype).to(x.device)


def fold(layer: nn.Module, averages: dict[str, Projection]) -> None:
    """Overwrite its tensors with their averages."""
    if isinstance(layer, nn.modules.batchnorm._BatchNorm) and layer.affine:
        _share_statistics(layer, averages)
    for name, average in averages.items():
        getattr(layer, name).copy_(average(getattr(layer, name)))


def _share_statistics(norm: nn.modules.batchnorm._BatchNorm, means: dict[str, Projection]) -> None:
    """Make up in its weights for the statistics that it is about to get.

    A norm is linear in its weights only, so this makes their average that of the whole layer.
    """
    if (mean := norm.running_mean) is not None and (variance := norm.running_var) is not None:
        scale = norm.weight / (variance + norm.eps).sqrt()
        norm.weight.copy_(scale * (means["running_var"](variance) + norm.eps).sqrt())
        norm.bias.add_(scale * (means["running_mean"](mean) - mean))
