"""What the audit needs to know of a kind of transformation."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Element:
    """One transformation. This base class is the identity; `str` gives a label for people."""

    @property
    def key(self) -> str:
        """Its name in stored reports, which must never change."""
        return "identity"

    @property
    def kind(self) -> str:
        """The heading under which its error is logged, such as "quarter_turns"."""
        return ""

    @property
    def reflects(self) -> bool:
        """Whether it exchanges left and right."""
        return False

    @property
    def optional(self) -> bool:
        """Whether a model is held to it only on request, as it is to mirrors and translations."""
        return self.reflects

    @property
    def mixes_channels(self) -> bool:
        """Whether its ρ may be anything but the identity."""
        return True

    def matrix(self, dim: int) -> Tensor:
        """What it does to vectors of this dimension, in float64."""
        return torch.eye(dim, dtype=torch.float64)

    def fits(self, grid: tuple[int, ...]) -> bool:
        """Whether `move` knows what it does to a grid of these sizes."""
        return True

    def move(self, maps: Tensor) -> Tensor:
        """Maps (..., *grid) with their positions moved, for an element that can do so exactly."""
        return maps


IDENTITY = Element()


class TransformGroup(ABC):
    """A group that a network can be held to. It is hashable, and `str` gives its name."""

    # The dimension of the vectors that it turns.
    dim: ClassVar[int] = 2

    @classmethod
    @abstractmethod
    def parse(cls, name: str) -> Self | None:
        """The group of this kind with that name, given in capitals without spaces or brackets."""

    @staticmethod
    @abstractmethod
    def read_element(key: str) -> Element | None:
        """The element of this kind that has that key."""

    @abstractmethod
    def __contains__(self, element: Element) -> bool:
        """False for elements of other kinds."""

    @property
    def ambient(self) -> "TransformGroup":
        """The larger group that an audit tests along with it, and names each layer within."""
        return self

    @abstractmethod
    def elements(self, angles: Any, wanted: Sequence["TransformGroup"]) -> list[Element]:
        """The elements to test: by the user's `angles`, or else enough for the `wanted` groups."""

    def finer(self) -> list[Element]:
        """More elements, which are tested only to name what is left once a rotation breaks."""
        return []

    @abstractmethod
    def subgroups(self, tested: Sequence[Element]) -> Iterator["TransformGroup"]:
        """Those that these elements can show to hold, largest first, down to the trivial one."""

    @abstractmethod
    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        """Whether testing these elements tests the whole group."""

    @abstractmethod
    def draw(self) -> Element:
        """A random element other than the identity, from torch's global generator."""

    def oriented(self, mirror_axis: float) -> "TransformGroup":
        """The group with a mirror about that axis, if its name leaves its mirrors open."""
        return self

    def describe(self) -> str:
        """Its name, and whatever that leaves open."""
        return str(self)

    def columns(
        self, tested: Sequence[Element], shown: Sequence["TransformGroup"]
    ) -> dict[str, list[Element]]:
        """The columns of a table in which the groups `shown` appear, with the elements of each."""
        return {one.kind: [e for e in tested if e.kind == one.kind] for one in tested}

    def members(self, elements: Iterable[Element]) -> list[Element]:
        """Those of `elements` that are in the group."""
        return [element for element in elements if element in self]

    @property
    def is_trivial(self) -> bool:
        """Whether it has the identity alone."""
        return self.is_generated_by([])


def expected_elements(
    group: TransformGroup | None, tested: Iterable[Element], exact: Iterable[Element]
) -> list[Element]:
    """Those that a layer is held to: the group's, or without one the exact rotations."""
    if group is not None:
        return group.members(tested)
    return [e for e in exact if not e.optional] or [e for e in tested if not e.optional]
