"""Which axes of an activation are positions and which are channels.

A shape does not always say: (16, 16, 16) may be channels-first or channels-last. Then every
plausible layout is measured, and the one under which the layer is equivariant is kept.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from torchlie.transforms.base import IDENTITY, Element

Pair = tuple[int, int]

# Class and register tokens that may come before a token grid.
_MAX_EXTRA_TOKENS = 8
# An ambiguous activation of at most this many values is also read as one flat vector.
_MAX_FLAT_FALLBACK = 8192
# Grids whose log aspect ratio is within this of the image's may be the image's; cropping moves it.
_ASPECT_SLACK = 0.7


@dataclass(frozen=True)
class Layout:
    """One reading of an activation.

    Attributes:
        shape: The activation's shape for one input.
        axes: The axes that are positions; all others are channels.
        grid: The sizes of the positions' grid, if they move with the input.
        extra: Positions before the grid that stay where they are, such as a class token.
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...] = ()
    grid: tuple[int, ...] | None = None
    extra: int = 0

    @property
    def positions(self) -> int:
        return math.prod(self.shape[axis] for axis in self.axes)

    @property
    def channels(self) -> int:
        return math.prod(self.shape) // self.positions

    @property
    def moves(self) -> bool:
        """Whether a transformation moves its positions."""
        return self.grid is not None and math.prod(self.grid) > 1

    @property
    def name(self) -> str:
        if self.grid is None:
            return "points" if self.axes else "flat"
        if len(self.axes) == 1:
            return "tokens"
        return "map" if self.axes[-1] == len(self.shape) - 1 else "channels-last map"

    def shape_after(self, element: Element) -> tuple[int, ...]:
        """The shape that it must have once an exact element has moved its positions."""
        if self.grid is None or len(self.axes) != len(self.grid):
            return self.shape
        sizes = dict(zip(self.axes, _grid_after(self.grid, element), strict=True))
        return tuple(sizes.get(axis, size) for axis, size in enumerate(self.shape))

    def _moved_axes(self) -> tuple[list[int], list[int]]:
        return [axis + 1 for axis in self.axes], list(range(-len(self.axes), 0))

    def arrange(self, activation: Tensor) -> Tensor:
        """(B, *shape) -> (B, channels, positions)."""
        here, last = self._moved_axes()
        return activation.movedim(here, last).reshape(-1, self.channels, self.positions)

    def restore(self, arranged: Tensor, element: Element = IDENTITY) -> Tensor:
        """The inverse of `arrange`."""
        here, last = self._moved_axes()
        shape = self.shape_after(element)
        channels = [size for axis, size in enumerate(shape) if axis not in self.axes]
        full = arranged.reshape(-1, *channels, *(shape[axis] for axis in self.axes))
        return full.movedim(last, here)

    def move(self, arranged: Tensor, element: Element) -> Tensor:
        """Move the positions of (..., positions) by an exact element."""
        if self.grid is None:
            return arranged
        maps = element.move(arranged[..., self.extra :].unflatten(-1, self.grid))
        maps = maps.flatten(-len(self.grid))
        return torch.cat([arranged[..., : self.extra], maps], -1) if self.extra else maps


@lru_cache(maxsize=4096)
def _grid_after(grid: tuple[int, ...], element: Element) -> tuple[int, ...]:
    return tuple(element.move(torch.empty(grid, dtype=torch.bool, device="cpu")).shape)


def _aspect_gap(grid: tuple[int, ...], image: Pair) -> float:
    return abs(math.log(grid[0] * image[1] / (grid[1] * image[0])))


def token_layouts(shape: tuple[int, ...], axis: int, image: Pair) -> list[Layout]:
    """The reading of one axis as a few special tokens and then a grid of patches, if it has one."""
    for extra in range(min(_MAX_EXTRA_TOKENS, shape[axis] - 4) + 1):
        patches = shape[axis] - extra
        for height in range(2, min(image[0], patches // 2) + 1):
            width, rest = divmod(patches, height)
            # One patch size must explain both sides, to within the patch lost to rounding.
            if not rest and abs(height * image[1] - width * image[0]) < max(image):
                return [Layout(shape, (axis,), (height, width), extra)]
    return []


def _map_layouts(shape: tuple[int, ...], image: Pair) -> list[Layout]:
    first = Layout(shape, (len(shape) - 2, len(shape) - 1), (shape[-2], shape[-1]))
    last = Layout(shape, (0, 1), (shape[0], shape[1]))
    first_gap, last_gap = (_aspect_gap(one.grid or image, image) for one in (first, last))
    slack = 0 if image[0] == image[1] else _ASPECT_SLACK
    if last_gap > max(first_gap, slack) or (len(shape) > 3 and first_gap == 0):
        return [first]
    return [last, first] if last_gap < first_gap else [first, last]


def turning_layouts(shape: tuple[int, ...], image: Pair, tokens: set[int]) -> list[Layout]:
    """Readings of an activation of images, the likeliest first.

    `tokens` holds the lengths of the token sequences that it was computed from. No reading is
    returned for an attention matrix, whose rows and columns both move.
    """
    flat = [Layout(shape)]
    if len(shape) < 2:
        return flat
    along = [axis for axis, size in enumerate(shape) if size in tokens]
    if len(shape) == 2:
        found = [one for axis in along or (0, 1) for one in token_layouts(shape, axis, image)]
        return found + flat if not found or math.prod(shape) <= _MAX_FLAT_FALLBACK else found
    if len(shape) - 1 in along and len(shape) - 2 in along:
        return []
    found = [one for axis in along for one in token_layouts(shape, axis, image)]
    return found + _map_layouts(shape, image)


def still_layouts(shape: tuple[int, ...], input_shape: tuple[int, ...]) -> list[Layout]:
    """Readings under an action that leaves positions in place, such as that on point sets."""
    candidates: list[tuple[int, ...]]
    if len(input_shape) == 3 and len(shape) >= 3:  # an image, under a change of colour, say
        candidates = [(len(shape) - 2, len(shape) - 1)]
    else:
        sizes = input_shape[:1] if len(input_shape) == 2 else ()
        along = tuple(axis for axis, size in enumerate(shape) if size in sizes)
        candidates = [along] * (len(along) > 1) + [(axis,) for axis in along]
    found = [Layout(shape, axes) for axes in candidates if len(axes) < len(shape)]
    small = math.prod(shape) <= _MAX_FLAT_FALLBACK
    return [*found, Layout(shape)] if small or not found else found
