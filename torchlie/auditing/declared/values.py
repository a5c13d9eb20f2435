"""The types that users give by name, in `input_types` and `output_types`."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchlie.auditing.declared.base import Declaration
from torchlie.auditing.declared.e2cnn import read_fields, read_solid_fields
from torchlie.auditing.declared.e3nn import read_irreps
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.readings import MAX_FLAT
from torchlie.models.geometric import is_field_type
from torchlie.models.pytrees import is_nested
from torchlie.symmetry.groups.elements import IDENTITY, Element

_VECTORS = ("points", "vectors", "pseudovectors")


class _Scalars(Declaration):
    def representation(self, element: Element) -> Tensor:
        return IDENTITY.in_dimension(1)


@dataclass(frozen=True)
class Image(_Scalars):
    """Pixels or voxels move, and channels stay."""

    dim: int = 2

    def layouts(self, shape: tuple[int, ...], proposed: list[Layout]) -> list[Layout]:
        last = Layout(shape, tuple(range(len(shape)))[-self.dim :], shape[-self.dim :])
        unread = any(one.fit == "unclear" for one in proposed)
        fallback = [last] if len(shape) >= self.dim and not unread else []
        return [one for one in proposed if one.moves] or fallback

    def __str__(self) -> str:
        return '"image"'


@dataclass(frozen=True)
class Invariant(_Scalars):
    """Nothing changes."""

    def layouts(self, shape: tuple[int, ...], proposed: list[Layout]) -> list[Layout]:
        # A large tensor is summed over as positions are, which keeps its sketch small.
        axes = tuple(range(len(shape))) if math.prod(shape) > MAX_FLAT else ()
        known = [one.axes for one in proposed if len(one.axes) > 1]
        return [Layout(shape, known[0] if known else axes, fit="none")]

    def __str__(self) -> str:
        return '"invariant"'


@dataclass(frozen=True)
class Vectors(Declaration):
    """The last axis turns; or the first, in a field of vectors (2, H, W)."""

    name: str
    dim: int

    def representation(self, element: Element) -> Tensor:
        matrix = element.in_dimension(self.dim)
        return -matrix if self.name == "pseudovectors" and element.reflects else matrix

    def layouts(self, shape: tuple[int, ...], proposed: list[Layout]) -> list[Layout]:
        if shape[-1:] == (self.dim,):
            fields = [one for one in proposed if one.moves and len(shape) - 1 not in one.axes]
            return [*fields, Layout(shape, tuple(range(len(shape) - 1)))]
        field = Layout(shape, tuple(range(1, len(shape))), shape[1:])
        return [field] * (shape[:1] == (self.dim,) and len(shape) == 1 + self.dim)

    def __str__(self) -> str:
        return f'"{self.name}" with {self.dim} components'


def read_type(given: Any, dim: int = 2) -> Declaration:
    """The type that the user gave, for a group that turns `dim` dimensions."""
    if is_field_type(given) and (fields := read_fields(given) or read_solid_fields(given)):
        return fields
    if irreps := read_irreps(given):
        return irreps
    if isinstance(given, str) and given in ("image", "invariant", *_VECTORS):
        return (
            Vectors(given, dim)
            if given in _VECTORS
            else Image(dim)
            if given == "image"
            else Invariant()
        )
    raise ValueError(
        'Expected a type among "image", "invariant", "points", "vectors", "pseudovectors", a field '
        f'type of e2cnn or escnn, irreps such as "2x0e+1x1o", and None, got {given!r}.'
    )


def check_types(types: Any) -> None:
    """Raise if a tuple or dict of types holds anything else."""
    if is_nested(types):
        for part in types.values() if hasattr(types, "values") else types:
            check_types(part)
    elif types is not None:
        read_type(types)
