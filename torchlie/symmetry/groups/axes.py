"""Groups that act along the axes of a tensor that the user names."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from random import Random

import torch

from torchlie.symmetry.groups.base import GeneratedGroup, TransformGroup, axes_beside
from torchlie.symmetry.groups.elements import Affine, Element, Frame, downwards, index_order
from torchlie.symmetry.groups.planar import GRID_MIRRORS, QUARTER_TURNS

# 2^6 elements are still quick to list.
_MOST_AXES = 6


def read_axes(axes: int | Iterable[int], name: str) -> tuple[int, ...]:
    """Distinct axes, none of them the batch's."""
    try:
        found = tuple(map(operator.index, axes if isinstance(axes, Iterable) else [axes]))
    except TypeError:
        found = ()
    if not 0 < len(found) == len(set(found)) <= _MOST_AXES or 0 in found:
        raise ValueError(
            f"Expected the axes of {name} to be 1 to {_MOST_AXES} distinct integers other than 0, "
            f"which is the batch, got {axes!r}."
        )
    return found


def axes_text(axes: Sequence[int]) -> str:
    """Such as "axis -1" or "axes -2, -1"."""
    return f"{'axis' if len(axes) == 1 else 'axes'} {', '.join(map(str, axes))}"


class AlongAxes(TransformGroup):
    """A group whose elements name axes of the leading input."""

    axes: tuple[int, ...]

    def positions(self, ndim: int, channel_axis: int | None) -> tuple[int, ...]:
        own = {axis % ndim for axis in self.axes if -ndim < axis < ndim}
        if len(own) < len(self.axes):
            raise ValueError(
                f"Expected inputs with the distinct {axes_text(self.axes)} beside the batch for "
                f"{self.describe()}, got {ndim} axes in all."
            )
        if channel_axis is not None and channel_axis % ndim in own:
            raise ValueError(
                f"Expected the channels on an axis that {self.describe()} leaves alone, got axis "
                f"{channel_axis}. Say where they are, as in Field(..., axis=-1)."
            )
        free = [axis for axis in (1, ndim - 1) if axis not in own]
        if channel_axis is None and not free:
            return tuple(range(1 - ndim, 0))
        return axes_beside(ndim, free[0] if channel_axis is None else channel_axis)

    def place(self, element: Element, frame: Frame) -> Element:
        rank, places = len(frame.axes), torch.tensor([frame.place_of(a) for a in element.axes])
        matrix = torch.eye(rank, dtype=torch.float64)
        if len(places):
            matrix[places[:, None], places] = index_order(element.matrix)
        return element.on(frame, downwards(matrix.flip(0, 1)), matrix.new_zeros(rank))


class _FiniteAlongAxes(AlongAxes, GeneratedGroup):
    def spanning(self, chance: Random, frame: Frame) -> list[Element]:
        others = [one for one in self.listed() or () if one not in self.tested]
        return [*self.tested, *chance.sample(others, min(1, len(others)))]

    def _element(self, matrix: torch.Tensor, label: str, kind: str) -> Element:
        return Affine(matrix, matrix.new_zeros(len(matrix)), self.axes, label=label, kind=kind)


@dataclass(frozen=True, init=False)
class Flips(_FiniteAlongAxes):
    """Any of these axes reversed, in data of any rank.

    Args:
        axes: Axes of the input tensor, where 0 is the batch.

    Example:
        >>> from torchlie.symmetry import Flips
        >>> print(Flips([-3, -1]))
        flips of axes -3, -1
    """

    axes: tuple[int, ...]

    def __init__(self, axes: int | Iterable[int]) -> None:
        vars(self)["axes"] = read_axes(axes, "Flips")

    def _flip(self, flipped: Sequence[int]) -> Element:
        signs = [-1.0 if axis in flipped else 1.0 for axis in self.axes[::-1]]
        matrix = torch.tensor(signs, dtype=torch.float64, device="cpu").diag()
        return self._element(matrix, f"the flip of {axes_text(flipped)}", "flips")

    @cached_property
    def tested(self) -> tuple[Element, ...]:
        return tuple(self._flip([axis]) for axis in self.axes)

    def listed(self) -> list[Element]:
        subsets = (combinations(self.axes, count + 1) for count in range(len(self.axes)))
        return [self._flip(flipped) for some in subsets for flipped in some]

    def __str__(self) -> str:
        return f"flips of {axes_text(self.axes)}"


@dataclass(frozen=True, init=False)
class Turns(_FiniteAlongAxes):
    """Quarter turns in the plane of two axes: a scan about one axis, or each frame of a video.

    Args:
        axes: Two axes of the input tensor. A turn by 90° is `torch.rot90(x, 1, axes)`.
        mirror: Whether the four mirrors of that plane belong to it too.

    Example:
        >>> from torchlie.symmetry import Turns
        >>> len(Turns([-2, -1], mirror=True).listed())
        7
    """

    axes: tuple[int, ...]
    mirror: bool

    def __init__(self, axes: Iterable[int], mirror: bool = False) -> None:
        vars(self).update(axes=read_axes(axes, "Turns"), mirror=bool(mirror))
        if len(self.axes) != 2:
            raise ValueError(f"Expected two axes for Turns, got {list(self.axes)}.")

    @cached_property
    def _all(self) -> list[Element]:
        turns = [self._element(one.matrix, str(one), one.kind) for one in QUARTER_TURNS]
        flips = [f"the flip of axis {axis}" for axis in self.axes]
        labels = flips[0], "the flip across the other diagonal", flips[1], "the transpose"
        pairs = zip(GRID_MIRRORS if self.mirror else (), labels, strict=False)
        return turns + [self._element(one.matrix, label, one.kind) for one, label in pairs]

    @cached_property
    def tested(self) -> tuple[Element, ...]:
        # On an oblong grid a quarter turn changes the shape, so one says nothing of the next.
        return tuple(one for place, one in enumerate(self._all) if place not in (4, 6))

    def listed(self) -> list[Element]:
        return list(self._all)

    def __str__(self) -> str:
        return f"quarter turns{' and mirrors' if self.mirror else ''} of {axes_text(self.axes)}"
