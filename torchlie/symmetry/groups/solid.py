"""Rotations and mirrors of space, and the groups that they form with translations."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations, product
from random import Random
from typing import Any, Self

import torch
from torch import Tensor

from torchlie.symmetry.groups.base import TransformGroup, refuse_angles
from torchlie.symmetry.groups.elements import Element, Frame
from torchlie.symmetry.groups.planar import order_of, tidy
from torchlie.symmetry.groups.translations import Translation, spanning_motions, with_translation

Axis = tuple[float, ...]
X, Y, Z, DIAGONAL = (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)
_NAMED_AXES: dict[Axis, str] = {X: "x", Y: "y", Z: "z"}
# A group's name gives its axis to three decimals, so axes this close, in radians, are one.
_SAME_AXIS = 2e-3
# Two rotations of a higher order than this, about different axes, lie in no group smaller than
# SO(3). One alone stands for all rotations about its axis.
_GENERIC_ORDER = 100
# Degrees. The small angle keeps the irreps up to l = 9 apart; the large one makes errors plain.
SMALL_ANGLE, LARGE_ANGLE = 19.7, 113.3
# A volume's axes (D, H, W) in terms of x, y and z: x is to the right, y up, z toward the viewer.
VOLUME_AXES = torch.tensor([[0, 0, -1], [0, -1, 0], [1, 0, 0]], dtype=torch.float64, device="cpu")


def _unit(axis: Axis) -> Tensor:
    return torch.tensor(axis, dtype=torch.float64) / math.hypot(*axis)


def _parallel(one: Axis, other: Axis) -> bool:
    dot = sum(a * b for a, b in zip(one, other, strict=True))
    return abs(dot) > math.cos(_SAME_AXIS) * math.hypot(*one) * math.hypot(*other)


def axis_name(axis: Axis) -> str:
    """Such as "z" or "(0.6, 0.8, 0)"."""
    return _NAMED_AXES.get(axis) or f"({', '.join(f'{round(part, 3) + 0:g}' for part in axis)})"


@dataclass(frozen=True)
class Rotation(Element):
    """By `angle` degrees about `axis`, by the right-hand rule; then x → −x, if it is `inverted`."""

    axis: Axis
    angle: float
    inverted: bool = False
    axes = (-3, -2, -1)

    def __post_init__(self) -> None:
        vars(self).update(kind="mirrors" if self.inverted else "rotations", optional=self.inverted)

    @property
    def key(self) -> str:
        word = "inversion" if self.inverted else "turn"
        return f"{word} {self.angle!r} {','.join(map(repr, self.axis))}"

    @cached_property
    def matrix(self) -> Tensor:
        cross = torch.linalg.cross(torch.eye(3, dtype=torch.float64), _unit(self.axis)[None])
        angle = math.radians(self.angle)
        # Rodrigues' formula.
        matrix = torch.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross
        matrix = matrix.round() if (matrix - matrix.round()).abs().max() < 1e-12 else matrix
        return -matrix if self.inverted else matrix

    @property
    def is_generic(self) -> bool:
        """Whether its powers come close to every rotation about its axis."""
        return not self.inverted and order_of(self.angle) > _GENERIC_ORDER

    def __str__(self) -> str:
        turn = f"{self.angle:.3g}° about {axis_name(self.axis)}"
        if not self.inverted:
            return turn
        return f"the inversion after {turn}" if self.angle else "the inversion"


INVERSION = Rotation(Z, 0, inverted=True)
SMALL_TURN = Rotation(Z, SMALL_ANGLE)
_OBLIQUE_TURN = Rotation((3, -5, 4), LARGE_ANGLE)
_CUBE_TURNS = (*(Rotation(axis, 90) for axis in (X, Y, Z)), Rotation(DIAGONAL, 120))


@cache
def cube_symmetries() -> list[Rotation]:
    """All but the identity."""
    axes = [axis for axis in product((1, 0, -1), repeat=3) if axis > (0, 0, 0)]
    steps = {1: 90, 2: 180, 3: 120}  # about a face, an edge and a corner
    turns = [
        Rotation(axis, angle)
        for axis in axes
        for step in [steps[sum(map(abs, axis))]]
        for angle in range(step, 360, step)
    ]
    return [*turns, INVERSION, *(replace(turn, inverted=True) for turn in turns)]


@dataclass(frozen=True)
class SolidGroup(TransformGroup):
    """All rotations; those of the `cube`; or those about an `axis`, all or `order` of them."""

    mirrors: bool = False
    translations: bool = False
    cube: bool = False
    axis: Axis | None = None
    order: int = 0
    dim = grid_rank = 3
    is_rigid = True

    def __post_init__(self) -> None:
        vars(self)["moves_points"] = not self.cube

    @classmethod
    def parse(cls, name: str) -> Self | None:
        if name in ("SO3", "O3", "SE3", "E3"):
            return cls(mirrors="S" not in name, translations="E" in name)
        if name in ("OCTAHEDRAL", "FULLOCTAHEDRAL"):
            return cls(mirrors="FULL" in name, cube=True)
        number = r"(-?\d+(?:\.\d+)?)"
        axes = rf"([XYZ])|{number},{number},{number}"
        if not (match := re.fullmatch(rf"(?:SO2|C([2-9]))ABOUT(?:{axes})", name)):
            return None
        named = {text.upper(): axis for axis, text in _NAMED_AXES.items()}
        axis = named.get(match[2]) or tuple(map(float, match.groups()[2:]))
        return cls(axis=axis, order=int(match[1] or 0)) if any(axis) else None

    def __contains__(self, element: Element) -> bool:
        if not isinstance(element, Rotation):
            return self.translations and isinstance(element, Translation)
        if element.inverted and not self.mirrors:
            return False
        if self.axis is None:
            return element.on_grid or not self.cube
        return _parallel(self.axis, element.axis) and self.order % order_of(element.angle) == 0

    @property
    def is_whole(self) -> bool:
        """Whether it has every rotation."""
        return self.axis is None and not self.cube

    @property
    def ambient(self) -> "SolidGroup":
        return SolidGroup(mirrors=True, translations=not self.cube, cube=self.cube)

    def elements(self, angles: Any, wanted: Sequence[TransformGroup]) -> list[Element]:
        refuse_angles(angles, "a group in three dimensions")
        if self.cube:
            return [*_CUBE_TURNS, INVERSION]
        turns = [SMALL_TURN, _OBLIQUE_TURN]
        for group in wanted:
            if isinstance(group, SolidGroup) and group.axis and not group.is_generated_by(turns):
                turns.append(Rotation(group.axis, tidy(360 / (group.order or 360 / LARGE_ANGLE))))
        return [*turns, INVERSION, Translation()]

    def completed(self, elements: list[Element], sizes: Sequence[int]) -> list[Element]:
        known = {tuple(element.matrix.flatten().tolist()) for element in elements}
        turns = (one for one in cube_symmetries() if len(set(sizes)) > 1 and not one.reflects)
        more = [one for one in turns if tuple(one.matrix.flatten().tolist()) not in known]
        return sorted([*elements, *more], key=lambda one: one.reflects) if more else elements

    def finer(self) -> list[Element]:
        turns = (Rotation(X, LARGE_ANGLE), Rotation(Y, LARGE_ANGLE), *_CUBE_TURNS)
        return self.members(turns)

    def subgroups(self, tested: Sequence[Element]) -> Iterator[TransformGroup]:
        turns = [e for e in self.members(tested) if isinstance(e, Rotation) and not e.inverted]
        # With only the cube's rotations, or fewer, translations have no place in the name.
        groups = [SolidGroup(flips, shifts) for flips, shifts in product((True, False), repeat=2)]
        groups += [SolidGroup(axis=turn.axis) for turn in turns if turn.is_generic]
        groups += [SolidGroup(mirrors, cube=True) for mirrors in (True, False)]
        finite = [SolidGroup(axis=turn.axis, order=order_of(turn.angle)) for turn in turns]
        groups += sorted((one for one in finite if one.order < 10), key=lambda one: -one.order)
        members = self.members(tested)
        yield from (group for group in groups if group.is_generated_by(members))
        yield SolidGroup(axis=Z, order=1)

    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        members = self.members(elements)
        kinds = {element.kind for element in members}
        if self.mirrors > ("mirrors" in kinds) or self.translations > ("translations" in kinds):
            return False
        turns = [e for e in members if isinstance(e, Rotation) and not e.inverted]
        if self.order:
            return math.lcm(*(order_of(turn.angle) for turn in turns)) == self.order
        axes = [t.axis for t in turns if (order_of(t.angle) == 4 if self.cube else t.is_generic)]
        if self.axis is not None:
            return bool(axes)
        return any(not _parallel(*pair) for pair in combinations(axes, 2))

    def listed(self) -> list[Element] | None:
        if self.axis is not None and self.order:
            return [Rotation(self.axis, tidy(360 * n / self.order)) for n in range(1, self.order)]
        return self.members(cube_symmetries()) if self.cube else None

    def spanning(self, chance: Random, frame: Frame) -> list[Element]:
        if every := self.listed():
            first = self.members([*_CUBE_TURNS[:3], INVERSION]) if self.cube else every[:1]
            return [*first, chance.choice(every)]
        turns: list[Element] = []
        for inverted in (False, False, self.mirrors):
            axis = self.axis or tuple(chance.gauss(0, 1) for _ in range(3))
            turns.append(Rotation(axis, chance.uniform(1, 359), inverted))
        return [*turns, *spanning_motions(chance, 3)] if self.translations else turns

    def _to_draw_from(self, chance: Random, frame: Frame) -> Sequence[Element]:
        if not self.is_whole:
            return super()._to_draw_from(chance, frame)
        # A unit quaternion drawn evenly gives a rotation drawn evenly.
        real, *axis = (chance.gauss(0, 1) for _ in range(4))
        angle = 2 * math.degrees(math.atan2(math.hypot(*axis), real))
        turn = Rotation(tuple(axis), angle, self.mirrors and chance.random() < 0.5)
        return with_translation(turn, chance) if self.translations else [turn]

    def __str__(self) -> str:
        if self.order == 1:
            return "none"
        if self.axis is not None:
            return f"{f'C{self.order}' if self.order else 'SO(2)'} about {axis_name(self.axis)}"
        if self.cube:
            return "full octahedral" if self.mirrors else "octahedral"
        name = "E(3)" if self.translations else "O(3)"
        return name if self.mirrors else f"S{name}"
