"""Permutations of the points of a set, or of the nodes of a graph."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from random import Random
from typing import Any

import torch
from torch import Tensor

from torchlie.symmetry.groups.base import NO_GROUP, TransformGroup, refuse_angles
from torchlie.symmetry.groups.elements import Element, Frame


@dataclass(frozen=True)
class Shuffle(Element):
    """One random cycle through all points, or through all but one if `seed` is odd.

    Of the two, one is an even permutation and the other an odd one. All sets of a batch get the
    same cycle, unless they are taken `apart`.
    """

    seed: int
    apart: bool = False
    kind, mixes_channels = "permutations", False

    @property
    def key(self) -> str:
        return f"shuffle {self.seed}"

    def sources(self, real: Tensor) -> Tensor:
        """For a mask (sets, places), the place that each gets its point from. Padding stays."""
        generator = torch.Generator().manual_seed(self.seed)
        places = torch.arange(real.shape[1])
        draws = range(len(real) if self.apart else 1)
        ranks = torch.stack([torch.randperm(len(places), generator=generator) for _ in draws])
        order = torch.where(real, ranks, len(places) + places).argsort(1)
        length = (real.sum(1, keepdim=True) - self.seed % 2).clamp_min(1)
        following = torch.where(places < length, (places + 1) % length, places)
        return torch.empty_like(order).scatter_(1, order, order.gather(1, following))

    def __str__(self) -> str:
        return "a shuffle of the points"


@dataclass(frozen=True)
class Reordering(Element):
    """A shuffle as it acts on sets (B, N, ...): place i gets the point `order[i]`."""

    order: tuple[int, ...]
    dtype: torch.dtype = torch.float64

    @cached_property
    def matrix(self) -> Tensor:
        return torch.eye(len(self.order), dtype=self.dtype)[list(self.order)]

    def to(self, like: Tensor) -> Element:
        return Reordering(self.order, like.dtype if like.is_floating_point() else self.dtype)

    def inverse(self) -> Element:
        return Reordering(tuple(torch.tensor(self.order).argsort().tolist()), self.dtype)

    def __matmul__(self, first: Element) -> Element:
        order = first.order if isinstance(first, Reordering) else range(len(self.order))
        return Reordering(tuple(order[place] for place in self.order), self.dtype)

    __mul__ = __matmul__

    def move(self, x: Tensor) -> Tensor:
        return x[:, list(self.order)]

    def __str__(self) -> str:
        return "a shuffle of the points"


@dataclass(frozen=True)
class Permutations(TransformGroup):
    """All orders of the points."""

    moves_points = True

    def __contains__(self, element: Element) -> bool:
        return isinstance(element, Shuffle)

    def elements(self, angles: Any, wanted: Sequence[TransformGroup]) -> list[Element]:
        refuse_angles(angles, "permutations")
        return [Shuffle(0), Shuffle(1)]

    def subgroups(self, tested: Sequence[Element]) -> Iterator[TransformGroup]:
        return iter([self, NO_GROUP] if self.is_generated_by(tested) else [NO_GROUP])

    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        return len({one.seed % 2 for one in elements if isinstance(one, Shuffle)}) == 2

    def spanning(self, chance: Random, frame: Frame) -> list[Element]:
        return [Shuffle(2 * chance.randrange(2**30) + parity) for parity in (0, 1)]

    def place(self, element: Element, frame: Frame) -> Element:
        if not isinstance(element, Shuffle) or not frame.sizes:
            return element
        return Reordering(tuple(element.sources(torch.ones(1, *frame.sizes).bool())[0].tolist()))

    def __str__(self) -> str:
        return "permutations"
