"""What checks and audits need to know of a group."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from random import Random
from typing import Any

import torch

from torchlie.symmetry.groups.elements import Element, Frame


class TransformGroup(ABC):
    """A group that a network can be held to. It is hashable, and `str` gives its name.

    Attributes:
        dim: The dimension of the vectors that it acts on.
        grid_rank: How many of an image's last axes it moves, if it does not name them.
        moves_points: Whether it acts on the rows of point sets and graphs only, and not on grids.
        has_border: Whether it pushes content out of a grid, so that only the interior can follow.
        is_rigid: Whether it consists of motions of the plane or of space.
    """

    dim: int = 2
    grid_rank: int = 0
    moves_points: bool = False
    has_border: bool = False
    is_rigid: bool = False

    @abstractmethod
    def __contains__(self, element: Element) -> bool:
        """False for elements of other kinds."""

    @abstractmethod
    def elements(self, angles: Any, wanted: Sequence["TransformGroup"]) -> list[Element]:
        """Those that an audit tests: by the user's `angles`, or enough for the `wanted` groups."""

    @abstractmethod
    def subgroups(self, tested: Sequence[Element]) -> Iterator["TransformGroup"]:
        """Those that these elements can show to hold, largest first, down to the trivial one."""

    @abstractmethod
    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        """Whether testing these elements tests the whole group."""

    @abstractmethod
    def spanning(self, chance: Random, frame: Frame) -> list[Element]:
        """A few random elements that generate it: as many, and of the same kinds, in every call."""

    def listed(self) -> list[Element] | None:
        """Every element but the identity; None if there are infinitely many, or it cannot say."""
        return None

    def draw(self, frame: Frame) -> Element:
        """A random element other than the identity, from torch's global generator."""
        chance = Random(int(torch.randint(2**62, (), device="cpu")))
        return chance.choice(self._to_draw_from(chance, frame))

    def _to_draw_from(self, chance: Random, frame: Frame) -> Sequence[Element]:
        return self.listed() or self.spanning(chance, frame)

    def place(self, element: Element, frame: Frame) -> Element:
        """The element as it acts on inputs with this frame, which is what types are given."""
        offset = torch.zeros(self.dim, dtype=torch.float64)
        offset[: len(element.translation)] = frame.unit * element.translation[: self.dim]
        return element.on(frame, element.in_dimension(self.dim), offset)

    def positions(self, ndim: int, channel_axis: int | None) -> tuple[int, ...]:
        """The axes that it moves in an image with `ndim` axes, whose channels may be unsaid."""
        if channel_axis is None or not self.grid_rank:
            return tuple(range(-self.grid_rank, 0))
        return axes_beside(ndim, channel_axis)[-self.grid_rank :]

    @property
    def exact_part(self) -> "TransformGroup":
        """Its largest subgroup that maps pixels to pixels."""
        return self

    @property
    def ambient(self) -> "TransformGroup":
        """The larger group that an audit tests along with it, and names each layer within."""
        return self

    def completed(self, elements: list[Element], sizes: Sequence[int]) -> list[Element]:
        """With any others that a grid of these sizes needs.

        A quarter turn changes an oblong grid's shape, so one that holds says nothing of the next.
        """
        return elements

    def finer(self) -> list[Element]:
        """More elements, which are tested only to name what is left once a rotation breaks."""
        return []

    def largest(self, held: Collection[Element], tested: Sequence[Element]) -> "TransformGroup":
        """The largest subgroup of which every element that was tested holds."""
        return next(one for one in self.subgroups(tested) if set(one.members(tested)) <= set(held))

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


def axes_beside(ndim: int, channel_axis: int) -> tuple[int, ...]:
    """All but the batch and the channels. They count from the end where the channels come first."""
    axes = [axis for axis in range(1, ndim) if axis != channel_axis % ndim]
    return tuple(axis - ndim if channel_axis % ndim == 1 else axis for axis in axes)


def refuse_angles(angles: Any, group: object) -> None:
    if angles is not None:
        raise ValueError(f"Expected no `angles` with {group}, got {angles!r}.")


class GeneratedGroup(TransformGroup):
    """A group that an audit knows by a few elements. Its subgroups are named by those."""

    @property
    @abstractmethod
    def tested(self) -> tuple[Element, ...]:
        """Elements that generate it, each with a label of its own."""

    @cached_property
    def _kinds(self) -> set[str]:
        return {element.kind for element in self.tested}

    def __contains__(self, element: Element) -> bool:
        return element.kind in self._kinds and type(element) is type(self.tested[0])

    def elements(self, angles: Any, wanted: Sequence[TransformGroup]) -> list[Element]:
        refuse_angles(angles, self)
        return list(self.tested)

    def is_generated_by(self, elements: Iterable[Element]) -> bool:
        return set(self.tested) <= set(elements)

    def subgroups(self, tested: Sequence[Element]) -> Iterator[TransformGroup]:
        yield self.largest(tested, tested)

    def largest(self, held: Collection[Element], tested: Sequence[Element]) -> TransformGroup:
        own = self.members(tested)
        kept = tuple(element for element in own if element in held)
        if len(kept) == len(own) and self.is_generated_by(kept):
            return self
        whole = [k for k in self._kinds if all(e in kept for e in own if e.kind == k)]
        names = (e.kind.replace("_", " ") if e.kind in whole else str(e) for e in kept)
        return Subgroup(f"only {', '.join(dict.fromkeys(names))}", kept) if kept else NO_GROUP


@dataclass(frozen=True)
class Subgroup(GeneratedGroup):
    """A name, and those of an audit's elements that belong to it."""

    name: str
    kept: tuple[Element, ...]

    @property
    def tested(self) -> tuple[Element, ...]:
        return self.kept

    def __contains__(self, element: Element) -> bool:
        return element in self.kept

    def spanning(self, chance: Random, frame: Frame) -> list[Element]:
        return list(self.kept)

    def __str__(self) -> str:
        return self.name


NO_GROUP = Subgroup("none", ())


def expected_elements(
    group: TransformGroup | None, tested: Iterable[Element], exact: Iterable[Element]
) -> list[Element]:
    """Those that a layer is held to: the group's, or without one the exact rotations."""
    if group is not None:
        return group.members(tested)
    return [e for e in exact if not e.optional] or [e for e in tested if not e.optional]
