"""Rotations and mirrors of the plane, and the groups that they form."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

# Angles are kept to this many decimals, so that 3 * (360 / 7) and 1080 / 7 are one key.
DECIMALS = 6
# Rotations that generate a cyclic group at least this large stand for all of SO(2).
CONTINUOUS_ORDER = 24


def tidy(angle: float, period: int = 360) -> float:
    """The canonical form of an angle in degrees: within one period, and an int when whole."""
    value = round(float(angle) % period, DECIMALS) % period
    return int(value) if value == int(value) else value


class Element(NamedTuple):
    """A counter-clockwise rotation, or a mirror about the axis at `angle` (90: left-right)."""

    angle: float
    mirror: bool = False

    @property
    def turn(self) -> float:
        """The rotation in degrees that follows the up-down flip, if there is one."""
        return 2 * self.angle if self.mirror else self.angle

    @property
    def on_grid(self) -> bool:
        """Whether it maps pixels to pixels."""
        return self.turn % 90 == 0

    @property
    def swaps_axes(self) -> bool:
        """Whether it exchanges height and width."""
        return self.turn % 180 == 90

    def matrix(self) -> Tensor:
        """The 2 × 2 matrix, for x to the right and y up."""
        cos, sin = math.cos(math.radians(self.turn)), math.sin(math.radians(self.turn))
        if self.on_grid:
            cos, sin = round(cos), round(sin)
        sign = -1 if self.mirror else 1
        return torch.tensor([[cos, -sign * sin], [sin, sign * cos]], dtype=torch.float64)

    def __str__(self) -> str:
        return f"the mirror about {self.angle:g}°" if self.mirror else f"{self.angle:g}°"


IDENTITY = Element(0)
GRID_MIRRORS = tuple(Element(axis, mirror=True) for axis in (90, 0, 45, 135))


def turn_grid(maps: Tensor, element: Element) -> Tensor:
    """Apply an element that is on the grid to maps (..., H, W), exactly."""
    if element.mirror:
        maps = maps.flip(-2)
    return torch.rot90(maps, int(element.turn // 90), dims=(-2, -1))


def order_of(angles: Iterable[float]) -> int:
    """The order of the cyclic group that these rotations generate."""
    return math.lcm(*map(_order, angles))


def cyclic_orders(rotations: Iterable[Element]) -> list[int]:
    """The orders of the cyclic groups that each of these generates, the largest first."""
    return sorted({_order(element.angle) for element in rotations}, reverse=True)


@lru_cache(maxsize=1024)
def _order(angle: float) -> int:
    return Fraction(angle / 360).limit_denominator(3600).denominator


@dataclass(frozen=True)
class PlanarGroup:
    """C_n or D_n; `order` 0 stands for SO(2) or O(2)."""

    order: int
    mirrors: bool = False

    @staticmethod
    def parse(name: str) -> "PlanarGroup":
        """Read "C4", "D8", "SO(2)" or "O(2)"."""
        text = re.sub(r"[\s()_]", "", name).upper() if isinstance(name, str) else ""
        if text in ("SO2", "O2"):
            return PlanarGroup(0, mirrors=text == "O2")
        if (match := re.fullmatch(r"([CD])([1-9]\d{0,2})", text)) and text != "C1":
            return PlanarGroup(int(match[2]), mirrors=match[1] == "D")
        raise ValueError(
            'Expected a group such as "C4", "C8", "D1" (one mirror), "D4", "SO(2)" or "O(2)", '
            f"got {name!r}."
        )

    def has_rotation(self, angle: float) -> bool:
        """Whether the rotation by `angle` degrees is in the group."""
        steps = angle * self.order / 360
        return abs(steps - round(steps)) < 10 ** (2 - DECIMALS)

    def contains(self, other: "PlanarGroup") -> bool:
        """Whether it has every rotation of `other`."""
        return self.order == 0 or (other.order > 0 and self.order % other.order == 0)

    def members(self, elements: Iterable[Element], axis: float = 90) -> list[Element]:
        """Those of `elements` that are in the group, when one of its mirrors is about `axis`."""
        return [
            element
            for element in elements
            if (
                self.mirrors and self.has_rotation(2 * (element.angle - axis))
                if element.mirror
                else self.has_rotation(element.angle)
            )
        ]

    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        """Whether testing these elements tests the whole group."""
        elements = list(elements)
        if self.mirrors and not any(element.mirror for element in elements):
            return False
        order = order_of(e.angle for e in self.members(elements) if not e.mirror)
        return order == self.order if self.order else order >= CONTINUOUS_ORDER

    def __str__(self) -> str:
        if self.order == 0:
            return "O(2)" if self.mirrors else "SO(2)"
        if self.mirrors:
            return f"D{self.order}"
        return f"C{self.order}" if self.order > 1 else "none"
