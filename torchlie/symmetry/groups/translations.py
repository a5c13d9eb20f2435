"""Translations of points, and the plane's rigid motions."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random
from typing import Any

import torch
from torch import Tensor

from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element, Frame
from torchlie.symmetry.groups.planar import PlanarGroup

# In units of the points' spread: far enough to leave any box or range that a model clips them to.
_FAR = 30, 60


@dataclass(frozen=True)
class Translation(Element):
    """Adds `vector` to points. An audit measures it in units of the points' own spread."""

    vector: tuple[float, ...] = (0.83, -0.47, 0.61)
    kind, optional, mixes_channels = "translations", True, False

    @property
    def key(self) -> str:
        return f"translation {','.join(map(repr, self.vector))}"

    @cached_property
    def matrix(self) -> Tensor:
        return torch.eye(len(self.vector), dtype=torch.float64, device="cpu")

    @cached_property
    def translation(self) -> Tensor:
        return self.matrix.new_tensor(self.vector)

    @cached_property
    def condition(self) -> float:
        # Distances that are computed from squares lose the digits of the offset's square.
        return max(1.0, math.hypot(*self.vector) ** 2 / 2)

    def __str__(self) -> str:
        far = (length := math.hypot(*self.vector)) >= _FAR[0]
        return f"a translation by {length:.0f} times the points' spread" if far else "a translation"


def spanning_motions(chance: Random, dim: int) -> list[Element]:
    """A near translation and a far one."""
    near, far = ([chance.gauss(0, 1) for _ in range(dim)] for _ in range(2))
    stretch = chance.uniform(*_FAR) / math.hypot(*far)
    return [Translation(tuple(near)), Translation(tuple(stretch * part for part in far))]


def with_translation(drawn: Element, chance: Random) -> list[Element]:
    """What to draw from in a group with translations, so that they get a third of the draws."""
    return [drawn, drawn, Translation(tuple(chance.gauss(0, 1) for _ in range(3)))]


@dataclass(frozen=True)
class PlaneMotions(TransformGroup):
    """SE(2) or E(2): the translations, with the group `about_origin`."""

    about_origin: PlanarGroup
    moves_points = is_rigid = True

    def __contains__(self, element: Element) -> bool:
        return isinstance(element, Translation) or element in self.about_origin

    @property
    def ambient(self) -> "PlaneMotions":
        return PlaneMotions(self.about_origin.ambient)

    def elements(self, angles: Any, wanted: Sequence[TransformGroup]) -> list[Element]:
        return [*self.about_origin.elements(angles, wanted), Translation()]

    def subgroups(self, tested: Sequence[Element]) -> Iterator[TransformGroup]:
        for group in self.about_origin.subgroups(tested):
            if isinstance(group, PlanarGroup) and not group.order and Translation() in tested:
                yield PlaneMotions(group)
            yield group

    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        elements = list(elements)
        translates = any(isinstance(element, Translation) for element in elements)
        return translates and self.about_origin.is_generated_by(elements)

    def spanning(self, chance: Random, frame: Frame) -> list[Element]:
        return [*self.about_origin.spanning(chance, frame), *spanning_motions(chance, 2)]

    def _to_draw_from(self, chance: Random, frame: Frame) -> Sequence[Element]:
        return with_translation(self.about_origin.draw(frame), chance)

    def oriented(self, mirror_axis: float) -> "PlaneMotions":
        return replace(self, about_origin=self.about_origin.oriented(mirror_axis))

    def columns(
        self, tested: Sequence[Element], shown: Sequence[TransformGroup]
    ) -> dict[str, list[Element]]:
        planar = [getattr(group, "about_origin", group) for group in shown]
        translations: list[Element] = [e for e in tested if isinstance(e, Translation)]
        return self.about_origin.columns(tested, planar) | {"translation": translations}

    def __str__(self) -> str:
        return "SE(2)" if self.about_origin.axis is None else "E(2)"
