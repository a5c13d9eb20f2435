"""Permutations of the points of a set, or of the nodes of a graph."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchlie.transforms.base import Element, TransformGroup


@dataclass(frozen=True)
class Shuffle(Element):
    """One random cycle through all points, or through all but one if `seed` is odd.

    Of the two, one is an even permutation and the other an odd one.
    """

    seed: int

    @property
    def key(self) -> str:
        return f"shuffle {self.seed}"

    @property
    def kind(self) -> str:
        return "permutations"

    @property
    def mixes_channels(self) -> bool:
        return False

    def sources(self, real: Tensor) -> Tensor:
        """For a mask (sets, places), the place that each gets its point from. Padding stays."""
        generator = torch.Generator().manual_seed(self.seed)
        places = torch.arange(real.shape[1])
        ranks = torch.randperm(len(places), generator=generator)
        order = torch.where(real, ranks, len(places) + places).argsort(1)
        length = (real.sum(1, keepdim=True) - self.seed % 2).clamp_min(1)
        following = torch.where(places < length, (places + 1) % length, places)
        return torch.empty_like(order).scatter_(1, order, order.gather(1, following))

    def __str__(self) -> str:
        return "a shuffle of the points"


@dataclass(frozen=True)
class Permutations(TransformGroup):
    """All of them, or else the identity alone."""

    whole: bool = True

    @classmethod
    def parse(cls, name: str) -> Self | None:
        return cls() if name == "PERMUTATIONS" else None

    @staticmethod
    def read_element(key: str) -> Element | None:
        word, _, seed = key.partition(" ")
        return Shuffle(int(seed)) if word == "shuffle" else None

    def __contains__(self, element: Element) -> bool:
        return self.whole and isinstance(element, Shuffle)

    def elements(self, angles: Any, wanted: Sequence[TransformGroup]) -> list[Element]:
        if angles is not None:
            raise ValueError(f"Expected no `angles` for permutations, got {angles!r}.")
        return [Shuffle(0), Shuffle(1)]

    def subgroups(self, tested: Sequence[Element]) -> Iterator[TransformGroup]:
        return (group for group in (self, Permutations(False)) if group.is_generated_by(tested))

    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        parities = {element.seed % 2 for element in elements if isinstance(element, Shuffle)}
        return not self.whole or len(parities) == 2

    def draw(self) -> Element:
        return Shuffle(int(torch.randint(2**31, (), device="cpu")))

    def __str__(self) -> str:
        return "permutations" if self.whole else "none"
