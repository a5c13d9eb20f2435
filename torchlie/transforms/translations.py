"""Translations of points, and the plane's rigid motions."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchlie.transforms.base import Element, TransformGroup
from torchlie.transforms.planar import LEFT_RIGHT, PlanarGroup

# Of the draws from a group with translations, this share are translations.
_SHARE_OF_DRAWS = 1 / 3


@dataclass(frozen=True)
class Translation(Element):
    """Adds `vector` to points. An audit measures it in units of the points' own spread."""

    vector: tuple[float, ...] = (0.83, -0.47, 0.61)

    @property
    def key(self) -> str:
        return f"translation {','.join(map(repr, self.vector))}"

    @property
    def kind(self) -> str:
        return "translations"

    @property
    def optional(self) -> bool:
        return True

    @property
    def mixes_channels(self) -> bool:
        return False

    def offset(self, dim: int) -> Tensor:
        """What it adds to points of this dimension."""
        return torch.tensor(self.vector[:dim], dtype=torch.float64)

    def __str__(self) -> str:
        return "a translation"


def draw_motion(rotations: TransformGroup) -> Element:
    """A random translation, or else an element of `rotations`."""
    if torch.rand((), device="cpu") < _SHARE_OF_DRAWS:
        return Translation(tuple(torch.randn(3, device="cpu").tolist()))
    return rotations.draw()


@dataclass(frozen=True)
class PlaneMotions(TransformGroup):
    """SE(2) or E(2): the translations, with the group `about_origin`."""

    about_origin: PlanarGroup

    @classmethod
    def parse(cls, name: str) -> Self | None:
        axes = {"SE2": None, "E2": LEFT_RIGHT}
        return cls(PlanarGroup(0, axes[name])) if name in axes else None

    @staticmethod
    def read_element(key: str) -> Element | None:
        word, _, vector = key.partition(" ")
        return Translation(tuple(map(float, vector.split(",")))) if word == "translation" else None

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

    def draw(self) -> Element:
        return draw_motion(self.about_origin)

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
