"""The plainest ways in which channels can follow an element, which need no fit."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlie.symmetry.groups.elements import Element


class PlainAction(NamedTuple):
    """Channels that are scalars, or vectors along the channel axis `axis`, times `sign`.

    `dual` vectors follow the inverse transpose, as a gradient does.
    """

    axis: int | None = None
    sign: int = 1
    dual: bool = False

    def apply(self, element: Element, channels: Tensor, first_axis: int) -> Tensor:
        """The element's action on a tensor whose channel axes start at `first_axis`."""
        if self.axis is not None:
            moved = channels.movedim(first_axis + self.axis, -1)
            matrix = element.in_dimension(moved.shape[-1])
            matrix = matrix.inverse() if self.dual else matrix.T
            channels = (moved @ matrix.to(moved)).movedim(-1, first_axis + self.axis)
        return channels if self.sign > 0 else -channels


def plain_actions(channel_shape: Sequence[int], element: Element) -> list[PlainAction]:
    """Those that a placed element could have on channels of this shape, the identity first."""
    if not element.source.mixes_channels:
        return [PlainAction()]
    dim, signs = len(element.matrix), (1, -1) if element.reflects else (1,)
    axes = [axis for axis, size in enumerate(channel_shape) if size == dim]
    duals = [] if element.is_orthogonal else [PlainAction(axis, dual=True) for axis in axes]
    return [*(PlainAction(axis, sign) for axis in (None, *axes) for sign in signs), *duals]


def nearest_powers(before: Tensor, after: Tensor, gain: float) -> Tensor:
    """For rows (..., channels): the power of the gain, in halves, by which each channel grew."""
    sizes = [rows.detach().flatten(0, -2).norm(dim=0) for rows in (before, after)]
    weights = (sizes[1] / sizes[0]).log() / torch.tensor(gain).log()
    return gain ** ((2 * weights).round() / 2).nan_to_num(0, 0, 0)


def nearest_offset(change: Tensor, offset: Tensor) -> Tensor:
    """For each channel's mean change, the nearest of nothing and the translation's components."""
    options = torch.cat([offset.new_zeros(1), offset]).to(change)
    return options[(change[:, None] - options).abs().argmin(1)]
