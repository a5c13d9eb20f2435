"""Rotations and mirrors of the plane, and the groups that they form."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from numbers import Real
from random import Random
from typing import Any, Self

import torch
from torch import Tensor

from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element, Frame

Angles = int | Iterable[float] | None

# Angles are kept to this many decimals, so that 3 * (360 / 7) and 1080 / 7 are one key.
_DECIMALS = 6
# The default steps hold C2, C3, C4, C6, C8 and C12, and stand for all of SO(2).
_DEFAULT_STEPS = 24
# Angles added for an expected group that the default angles do not hold, such as C16 or C5.
_MAX_EXTRA_ANGLES = 8
_TABLE_ANGLES = 4
LEFT_RIGHT, UP_DOWN = 90, 0


def tidy(angle: float, period: int = 360) -> float:
    """The canonical form of an angle in degrees: within one period, and an int when whole."""
    value = round(float(angle) % period, _DECIMALS) % period
    return int(value) if value == int(value) else value


@dataclass(frozen=True)
class Turn(Element):
    """A counter-clockwise rotation, or a mirror about the axis at `angle` (90: left-right)."""

    angle: float
    mirror: bool = False
    axes = (-2, -1)

    def __post_init__(self) -> None:
        kind = "mirrors" if self.mirror else "quarter_turns" if self.on_grid else "other_angles"
        vars(self).update(kind=kind, optional=self.mirror)

    @property
    def key(self) -> str:
        return f"{'mirror' if self.mirror else 'rotation'} {self.angle}"

    @property
    def _rotation(self) -> float:
        """The rotation in degrees that follows the up-down flip, if there is one."""
        return 2 * self.angle if self.mirror else self.angle

    @cached_property
    def on_grid(self) -> bool:
        return self._rotation % 90 == 0

    @cached_property
    def matrix(self) -> Tensor:
        cos, sin = math.cos(math.radians(self._rotation)), math.sin(math.radians(self._rotation))
        if self.on_grid:
            cos, sin = round(cos), round(sin)
        sign = -1 if self.mirror else 1
        rows = [[cos, -sign * sin], [sin, sign * cos]]
        return torch.tensor(rows, dtype=torch.float64, device="cpu")

    def __str__(self) -> str:
        if not self.mirror:
            return f"{self.angle:g}°"
        named: dict[float, str] = {LEFT_RIGHT: "left-right", UP_DOWN: "up-down"}
        if self.angle in named:
            return f"the {named[self.angle]} mirror"
        return f"the mirror about {self.angle:g}°"


def as_turn(element: Element) -> Turn | None:
    """The rotation or mirror of the plane that has the element's matrix, if there is one."""
    if isinstance(element.source, Turn):
        return element.source
    if len(element.matrix) > 2 or not element.is_orthogonal:
        return None
    cos, sin = element.in_dimension(2)[:, 0].tolist()
    angle = math.degrees(math.atan2(sin, cos))
    return Turn(tidy(angle / 2, 180), True) if element.reflects else Turn(tidy(angle))


GRID_MIRRORS = tuple(Turn(axis, mirror=True) for axis in (0, 45, 90, 135))
QUARTER_TURNS = tuple(map(Turn, (90, 180, 270)))


def rotations(elements: Iterable[Element]) -> list[Turn]:
    """Those that are rotations of the plane."""
    return [element for element in elements if isinstance(element, Turn) and not element.mirror]


def by_angle(values: Mapping[Element, Any], mirror: bool = False) -> dict[float, Any]:
    """The values of rotations by their angle, or those of mirrors by their axis."""
    return {e.angle: v for e, v in values.items() if isinstance(e, Turn) and e.mirror == mirror}


@lru_cache(maxsize=1024)
def order_of(angle: float) -> int:
    """The order of the cyclic group that this rotation generates."""
    return Fraction(angle / 360).limit_denominator(3600).denominator


def cyclic_orders(elements: Iterable[Element]) -> list[int]:
    """The orders of the rotations among these, the largest first."""
    return sorted({order_of(turn.angle) for turn in rotations(elements)}, reverse=True)


def read_angles(angles: int | Iterable[float]) -> list[float]:
    """Degrees, or a number of equal steps, as a list without 0."""
    if isinstance(angles, int):
        values = [360 * step / angles for step in range(1, angles)]
    else:
        listed = angles.tolist() if hasattr(angles, "tolist") else angles
        values = list(listed) if isinstance(listed, Iterable) else [math.nan]
    finite = all(isinstance(value, Real) and math.isfinite(value) for value in values)
    if not finite or not any(tidy(value) for value in values):
        raise ValueError(
            "Expected `angles` to be a count of at least 2, or finite angles in degrees that are "
            f"not all 0, got {angles!r}."
        )
    return sorted({tidy(value) for value in values} - {0})


def are_enough(angles: int | Iterable[float], group: TransformGroup) -> bool:
    """Whether an audit at these angles tests the whole group."""
    return group.is_generated_by([*map(Turn, read_angles(angles)), *GRID_MIRRORS])


@dataclass(frozen=True)
class PlanarGroup(TransformGroup):
    """C_n, or D_n with a mirror about `axis`; `order` 0 stands for SO(2) or O(2).

    A name such as "D1" leaves the axis open; that of "hflip" or "vflip" is `pinned`.
    """

    order: int
    axis: float | None = None
    pinned: bool = False
    grid_rank = 2
    is_rigid = True

    @classmethod
    def parse(cls, name: str) -> Self | None:
        if name in ("HFLIP", "VFLIP"):
            return cls(1, LEFT_RIGHT if name == "HFLIP" else UP_DOWN, pinned=True)
        name = {"SO2": "C", "O2": "D", "NONE": "C1", "C": "", "D": ""}.get(name, name)
        match = re.fullmatch(r"([CD])([1-9]\d{0,2})?", name)
        return cls(int(match[2] or 0), LEFT_RIGHT if match[1] == "D" else None) if match else None

    def __contains__(self, element: Element) -> bool:
        if not isinstance(element, Turn) or (element.mirror and self.axis is None):
            return False
        angle = 2 * (element.angle - (self.axis or 0)) if element.mirror else element.angle
        steps = angle * self.order / 360
        return abs(steps - round(steps)) < 10 ** (2 - _DECIMALS)

    def contains(self, other: "PlanarGroup") -> bool:
        """Whether it has every rotation of `other`."""
        return self.order == 0 or (other.order > 0 and self.order % other.order == 0)

    @property
    def ambient(self) -> "PlanarGroup":
        return PlanarGroup(0, LEFT_RIGHT)

    def elements(self, angles: Angles, wanted: Sequence[TransformGroup]) -> list[Element]:
        chosen = read_angles(_DEFAULT_STEPS if angles is None else angles)
        orders = {group.order for group in wanted if isinstance(group, PlanarGroup)} - {0}
        for order in sorted(orders, reverse=True) if angles is None else ():
            if not are_enough(chosen, PlanarGroup(order)):
                missing = [angle for angle in read_angles(order) if angle not in chosen]
                chosen += missing[:: math.ceil(len(missing) / _MAX_EXTRA_ANGLES)]
        return [*map(Turn, sorted(chosen)), *GRID_MIRRORS]

    def completed(self, elements: list[Element], sizes: Sequence[int]) -> list[Element]:
        if len(set(sizes)) < 2 or {Turn(90), Turn(270)}.isdisjoint(elements):
            return elements
        turns = {turn for turn in (*elements, *QUARTER_TURNS) if isinstance(turn, Turn)}
        return [*sorted(turns, key=lambda turn: (turn.mirror, turn.angle))]

    def subgroups(self, tested: Sequence[Element]) -> Iterator[TransformGroup]:
        # A mirror about a diagonal counts only if it is declared: a stride that breaks both flips
        # keeps it, and no user means it.
        axes = () if self.axis is None else dict.fromkeys((self.axis, LEFT_RIGHT, UP_DOWN))
        for order in (0, *cyclic_orders(tested), 1):
            for group in (PlanarGroup(order, axis) for axis in (*axes, None)):
                if self.contains(group) and group.is_generated_by(self.members(tested)):
                    yield group

    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        members = self.members(elements)
        if self.axis is not None and not any(element.reflects for element in members):
            return False
        order = math.lcm(*cyclic_orders(members))
        return order == self.order if self.order else order >= _DEFAULT_STEPS

    def listed(self) -> list[Element] | None:
        turns = [Turn(tidy(360 * step / self.order)) for step in range(self.order)]
        axes = [] if self.axis is None else [self.axis + turn.angle / 2 for turn in turns]
        return [*turns[1:], *(Turn(tidy(a, 180), True) for a in axes)] if self.order else None

    def spanning(self, chance: Random, frame: Frame) -> list[Element]:
        if (every := self.listed()) is None:
            angles = [tidy(chance.uniform(1, 359)) for _ in range(3)]
            return [Turn(angles[0]), Turn(angles[1]), Turn(angles[2], self.axis is not None)]
        # On an oblong image a quarter turn changes the shape, so one says nothing of the next.
        turns, mirrors = every[: self.order - 1], every[self.order - 1 :]
        turns = [*turns[:1], *chance.sample(turns[1:], min(2, len(turns[1:])))]
        return [*turns, *mirrors[:1], *chance.sample(mirrors[1:], min(1, len(mirrors[1:])))]

    @property
    def exact_part(self) -> "PlanarGroup":
        on_grid = self.axis is None or self.axis % 45 == 0
        return replace(self, order=math.gcd(self.order, 4), axis=self.axis if on_grid else None)

    def _to_draw_from(self, chance: Random, frame: Frame) -> Sequence[Element]:
        # Only elements on the grid reach fine detail and the border: they get half the draws.
        if self.order or chance.random() < 0.5:
            return replace(self, order=self.order or 4).listed() or ()
        angle = chance.uniform(0, 360)
        return [Turn(tidy(angle)), Turn(tidy(angle, 180), True)][: 1 if self.axis is None else 2]

    def oriented(self, mirror_axis: float) -> "PlanarGroup":
        return self if self.axis is None or self.pinned else replace(self, axis=mirror_axis)

    def describe(self) -> str:
        if self.axis is None or self.order % 4 == 0:  # no mirror, or all those of the grid
            return str(self)
        mirror = Turn(self.axis, mirror=True)
        return f"{self} (with {mirror})" if self.order > 1 else f"{self} ({mirror})"

    def columns(
        self, tested: Sequence[Element], shown: Sequence[TransformGroup]
    ) -> dict[str, list[Element]]:
        groups = [group for group in shown if isinstance(group, PlanarGroup)]
        steps = sorted((tidy(360 / one.order) for one in groups if one.order), reverse=True)
        angles = [turn.angle for turn in rotations(tested)]
        chosen = list(dict.fromkeys(a for a in (*steps, 90, 180, 45, 15, *angles) if a in angles))
        found: dict[str, list[Element]] = {
            f"{angle:.4g}°": [Turn(angle)] for angle in sorted(chosen[:_TABLE_ANGLES])
        }
        mirrors = (Turn(one.axis, mirror=True) for one in groups if one.axis is not None)
        mirror = next((one for one in mirrors if one in tested), None)
        return found if mirror is None else found | {"mirror": [mirror]}

    def __str__(self) -> str:
        if self.pinned:
            return "hflip" if self.axis == LEFT_RIGHT else "vflip"
        if self.axis is not None:
            return f"D{self.order}" if self.order else "O(2)"
        return {0: "SO(2)", 1: "none"}.get(self.order, f"C{self.order}")


def likeliest_mirror(claims: Iterable[TransformGroup | None], held: Iterable[Element]) -> float:
    """The axis that is declared first, or else the flip that holds most often, or left-right."""
    for group in claims:
        if isinstance(group, PlanarGroup) and group.axis is not None:
            return group.axis
    kept = Counter(one.angle for one in held if isinstance(one, Turn) and one.mirror)
    return max((LEFT_RIGHT, UP_DOWN), key=lambda axis: kept[axis])
