"""Shifts by whole pixels, and the groups of those that are multiples of a step."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any

import torch
from torch import Tensor

from torchlie.symmetry.groups.axes import AlongAxes, axes_text, read_axes
from torchlie.symmetry.groups.base import NO_GROUP, TransformGroup, axes_beside, refuse_angles
from torchlie.symmetry.groups.elements import Element, Frame

# Every audit tests these, which are each phase of a stride of 2 or 4.
SMALL_SHIFTS = (1, 2, 3, 4)
# A random shift goes at most this share of the way across, if it does not wrap round.
_FARTHEST = 1 / 8


@dataclass(frozen=True)
class Shift(Element):
    """A move by so many pixels along one of the input's axes, or else along all of its group's."""

    pixels: int
    axis: int | None = None
    wraps: bool = False
    kind = "shifts"

    @property
    def key(self) -> str:
        return f"shift {self.pixels}" if self.axis is None else super().key

    def inverse(self) -> Element:
        return Shift(-self.pixels, self.axis, self.wraps)

    def move(self, x: Tensor) -> Tensor:
        axes = list(range(2, x.ndim)) if self.axis is None else [self.axis]
        return x.roll([self.pixels] * len(axes), axes)

    def __str__(self) -> str:
        along = "" if self.axis is None else f" along axis {self.axis}"
        return f"a shift of {self.pixels}{along}"


def by_shift(values: Mapping[Element, Any]) -> dict[int, Any]:
    """The values of shifts along all axes at once, by their pixels."""
    return {e.pixels: v for e, v in values.items() if isinstance(e, Shift) and e.axis is None}


@dataclass(frozen=True, init=False)
class Shifts(AlongAxes):
    """Shifts of a grid by whole pixels.

    Args:
        axes: Axes of the input tensor, where 0 is the batch. By default all but its channels.
        periodic: Whether they wrap round, so that the border must follow too. Otherwise only the
            interior has to.
        step: Only multiples of so many pixels, for a model with strides.

    Example:
        >>> from torchlie.symmetry import Shifts
        >>> print(Shifts([-1], periodic=True, step=4))
        periodic shifts by 4 along axis -1
    """

    axes: tuple[int, ...]
    periodic: bool
    step: int

    def __init__(
        self, axes: int | Iterable[int] | None = None, periodic: bool = False, step: int = 1
    ) -> None:
        if isinstance(step, bool) or not hasattr(step, "__index__") or step < 1:
            raise ValueError(f"Expected `step` to be a positive integer, got {step!r}.")
        if periodic and axes is None:
            raise ValueError("Expected the axes that are periodic, as in Shifts([-1], True).")
        read = () if axes is None else read_axes(axes, "Shifts")
        vars(self).update(axes=read, periodic=bool(periodic), step=int(step))
        vars(self)["has_border"] = not periodic

    def by(self, step: int) -> "Shifts":
        """The same with another step."""
        return Shifts(self.axes or None, self.periodic, step)

    def positions(self, ndim: int, channel_axis: int | None) -> tuple[int, ...]:
        if not self.axes:
            return axes_beside(ndim, 1 if channel_axis is None else channel_axis) or (-1,)
        return super().positions(ndim, channel_axis)

    def place(self, element: Element, frame: Frame) -> Element:
        offset = torch.zeros(len(frame.axes), dtype=torch.float64)
        if isinstance(element, Shift):
            for axis in [element.axis] if element.axis else self.axes or frame.axes:
                component = len(offset) - 1 - frame.place_of(axis)
                offset[component] = -element.pixels if component else element.pixels
        placed = element.on(frame, torch.eye(len(offset), dtype=torch.float64), offset)
        return placed.concrete(wraps=self.periodic)

    def __contains__(self, element: Element) -> bool:
        if not isinstance(element, Shift) or element.wraps != self.periodic:
            return False
        return element.pixels % self.step == 0 and (not self.periodic or element.axis in self.axes)

    @property
    def ambient(self) -> "Shifts":
        return self if self.periodic else self.by(1)

    def elements(self, angles: Any, wanted: Sequence[TransformGroup]) -> list[Element]:
        refuse_angles(angles, '"shifts"')
        if self.periodic:
            return [Shift(self.step * n, axis, True) for axis in self.axes for n in SMALL_SHIFTS]
        steps = (group.step for group in wanted if isinstance(group, Shifts))
        return [*map(Shift, sorted({*SMALL_SHIFTS, *steps}))]

    def subgroups(self, tested: Sequence[Element]) -> Iterator[TransformGroup]:
        shifts = [one for one in self.members(tested) if isinstance(one, Shift)]
        yield from map(self.by, sorted({abs(one.pixels) for one in shifts}))
        yield NO_GROUP

    def largest(self, held: Collection[Element], tested: Sequence[Element]) -> TransformGroup:
        lines = [Shifts(axis, True, self.step) for axis in self.axes if self.periodic]
        found = [TransformGroup.largest(one, held, tested) for one in (self, *lines)]
        return next((one for one in found if not one.is_trivial), found[0])

    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        shifts = [one for one in self.members(elements) if isinstance(one, Shift)]
        return all(
            math.gcd(*(one.pixels for one in shifts if one.axis in (axis, None))) == self.step
            for axis in self.axes or [None]
        )

    def spanning(self, chance: Random, frame: Frame) -> list[Element]:
        found: list[Element] = []
        for axis in self.axes or frame.axes:
            size = frame.sizes[frame.place_of(axis)]
            farthest = int((size - 1 if self.periodic else size * _FARTHEST) / self.step)
            for steps in (1, chance.choice([-1, 1]) * chance.randint(1, max(farthest, 1))):
                found.append(Shift(self.step * steps, axis, self.periodic))
        return found

    def _to_draw_from(self, chance: Random, frame: Frame) -> Sequence[Element]:
        if self.periodic:
            return self.spanning(chance, frame)
        return [Shift(self.step * n) for n in SMALL_SHIFTS]

    def columns(
        self, tested: Sequence[Element], shown: Sequence[TransformGroup]
    ) -> dict[str, list[Element]]:
        return {f"by {pixels}": [Shift(pixels)] for pixels in by_shift(dict.fromkeys(tested))}

    def describe(self) -> str:
        return (
            f"{self} along {axes_text(self.axes)}" if self.axes and self.has_border else str(self)
        )

    def __str__(self) -> str:
        name = "shifts" if self.step == 1 else f"shifts by {self.step}"
        return f"periodic {name} along {axes_text(self.axes)}" if self.periodic else name
