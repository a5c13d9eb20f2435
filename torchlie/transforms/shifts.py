"""Shifts by whole pixels, and the groups of those that are multiples of a step."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch

from torchlie.transforms.base import Element, TransformGroup
from torchlie.transforms.planar import PlanarGroup

# Every audit tests these, which are each phase of a stride of 2 or 4.
SMALL_SHIFTS = (1, 2, 3, 4)


@dataclass(frozen=True)
class Shift(Element):
    """A move by so many pixels along every axis, or along one. What leaves comes round again."""

    pixels: int
    axis: int | None = None

    @property
    def key(self) -> str:
        return f"shift {self.pixels}"

    @property
    def kind(self) -> str:
        return "shifts"

    def __str__(self) -> str:
        return f"a shift of {self.pixels}"


def by_shift(values: Mapping[Element, Any]) -> dict[int, Any]:
    """The values of shifts, by their pixels."""
    return {one.pixels: value for one, value in values.items() if isinstance(one, Shift)}


def with_step(group: Any, step: Any, angles: Any = None) -> Any:
    """The name of the group that a user's `group` and `step` stand for."""
    shifts = (
        ShiftGroup.parse(re.sub(r"[\s_]", "", group).upper()) if isinstance(group, str) else None
    )
    if shifts and angles is not None:
        raise ValueError('Expected no `angles` with "shifts". Pass `step` for a larger shift.')
    if step is None:
        return group
    if shifts != ShiftGroup(1):
        raise ValueError(f'Expected the group "shifts" with `step`, got {group!r}.')
    if isinstance(step, bool) or not hasattr(step, "__index__") or step < 1:
        raise ValueError(f"Expected `step` to be a positive integer, got {step!r}.")
    return str(ShiftGroup(int(step)))


@dataclass(frozen=True)
class ShiftGroup(TransformGroup):
    """The shifts by multiples of `step` pixels."""

    step: int = 1

    @classmethod
    def parse(cls, name: str) -> Self | None:
        match = re.fullmatch(r"SHIFTS(?:BY([1-9]\d*))?", name)
        return cls(int(match[1] or 1)) if match else None

    @staticmethod
    def read_element(key: str) -> Element | None:
        word, _, pixels = key.partition(" ")
        return Shift(int(pixels)) if word == "shift" else None

    def __contains__(self, element: Element) -> bool:
        return isinstance(element, Shift) and element.pixels % self.step == 0

    @property
    def ambient(self) -> "ShiftGroup":
        return ShiftGroup()

    def elements(self, angles: Any, wanted: Sequence[TransformGroup]) -> list[Element]:
        steps = (group.step for group in wanted if isinstance(group, ShiftGroup))
        return [*map(Shift, sorted({*SMALL_SHIFTS, *steps}))]

    def subgroups(self, tested: Sequence[Element]) -> Iterator[TransformGroup]:
        yield from map(ShiftGroup, sorted(by_shift(dict.fromkeys(self.members(tested)))))
        yield PlanarGroup(1)

    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        return math.gcd(*by_shift(dict.fromkeys(self.members(elements)))) == self.step

    def draw(self) -> Element:
        return Shift(self.step * SMALL_SHIFTS[torch.randint(len(SMALL_SHIFTS), (), device="cpu")])

    def columns(
        self, tested: Sequence[Element], shown: Sequence[TransformGroup]
    ) -> dict[str, list[Element]]:
        return {f"by {one.pixels}": [one] for one in tested if isinstance(one, Shift)}

    def __str__(self) -> str:
        return "shifts" if self.step == 1 else f"shifts by {self.step}"
