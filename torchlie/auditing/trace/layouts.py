"""Which axes of an activation are positions, and which are channels.

A fitted ρ forgives whatever it is wide enough to absorb: read as one flat vector, a flipped mask is
an orthogonal image of the right one. So ρ is fitted on channels only.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from torchlie.symmetry.groups.elements import IDENTITY, Element

Pair = tuple[int, int]


@dataclass(frozen=True)
class Layout:
    """One reading of an activation.

    Attributes:
        shape: The activation's shape for one input.
        axes: The axes that are positions; all others are channels.
        grid: The sizes of the positions' grid, if they move with the input.
        extra: Positions before the grid that stay where they are, such as a class token.
        fold: Where one axis holds a flattened map: its channels before and after the positions.
        by_columns: Whether that map was transposed on the way. It is read by rows all the same.
        fit: What a ρ that fits shows. "unclear": positions may hide among the channels, so a fit
            that fails shows a break, and one that holds shows nothing. "dense": they do, but only
            on their way into a dense layer, which minds no order. "none": ρ must be the identity.
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...] = ()
    grid: tuple[int, ...] | None = None
    extra: int = 0
    fold: Pair = (1, 1)
    by_columns: bool = False
    fit: Literal["channels", "unclear", "dense", "none"] = "channels"

    @property
    def positions(self) -> int:
        return math.prod(self.shape[axis] for axis in self.axes) // math.prod(self.fold)

    @property
    def channels(self) -> int:
        return math.prod(self.shape) // self.positions

    @cached_property
    def channel_shape(self) -> tuple[int, ...]:
        """The sizes of the axes of channels."""
        sizes = tuple(size for axis, size in enumerate(self.shape) if axis not in self.axes)
        return sizes if math.prod(sizes) == self.channels else (self.channels,)

    @property
    def moves(self) -> bool:
        """Whether a transformation moves its positions."""
        return self.grid is not None and math.prod(self.grid) > 1

    @property
    def has_positions(self) -> bool:
        """Whether it holds a map, be it one that could not be read."""
        return self.moves or self.fit in ("unclear", "dense")

    @property
    def is_picture(self) -> bool:
        """Whether it moves on a grid in the plane."""
        return self.moves and len(self.grid or ()) == 2

    @property
    def is_swapped(self) -> bool:
        """Whether its last axis of positions has changed places with the channels."""
        return len(self.axes) > 1 and self.axes[0] > self.axes[-1]

    @property
    def name(self) -> str:
        if len(self.shape) < 2 or not self.axes:
            return "flat"
        if len(self.axes) < len(self.grid or ()):
            return "tokens"
        if self.grid is None and (self.fit != "none" or len(self.axes) == 1):
            return "points"
        return "map" if self.axes[-1] == len(self.shape) - 1 else "channels-last map"

    def shape_after(self, element: Element) -> tuple[int, ...]:
        """The shape that it must have once an exact element has moved its positions."""
        if self.grid is None or not len(self.axes) == len(self.grid) > 1:
            return self.shape
        sizes = dict(zip(self.axes, element.grid_after(self.grid), strict=True))
        return tuple(sizes.get(axis, size) for axis, size in enumerate(self.shape))

    def _moved_axes(self) -> tuple[list[int], list[int]]:
        return [axis + 1 for axis in self.axes], list(range(-len(self.axes), 0))

    def arrange(self, activation: Tensor) -> Tensor:
        """(B, *shape) -> (B, channels, positions)."""
        moved = activation.movedim(*self._moved_axes())
        if self.fold[1] > 1:
            moved = moved.unflatten(-1, (-1, self.positions, self.fold[1])).mT
        return moved.reshape(-1, self.channels, self.positions)

    def restore(self, arranged: Tensor, element: Element = IDENTITY) -> Tensor:
        """The inverse of `arrange`."""
        here, last = self._moved_axes()
        shape = self.shape_after(element)
        channels = [size for axis, size in enumerate(shape) if axis not in self.axes]
        unfolded = arranged.unflatten(1, (-1, self.fold[1])).mT
        full = unfolded.reshape(-1, *channels, *(shape[axis] for axis in self.axes))
        return full.movedim(last, here)

    def move(self, arranged: Tensor, element: Element) -> Tensor:
        """Move the positions of (..., positions) by an exact element."""
        if self.grid is None or not self.moves:
            return arranged
        maps = element.move(arranged[..., self.extra :].unflatten(-1, self.grid))
        maps = maps.flatten(-len(self.grid))
        return torch.cat([arranged[..., : self.extra], maps], -1) if self.extra else maps
