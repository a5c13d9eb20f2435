"""Scalars, vectors, tensors and other linear types, which act along one axis."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchlie.symmetry.groups.elements import Element, Frame, downwards
from torchlie.symmetry.types.base import STAYS, TURNS, Entries, Misfit, Type, multiply, require_axis
from torchlie.symmetry.types.fields import Field

# The entries of a symmetric tensor in Voigt's order, by dimension.
_VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}

Pairs = tuple[tuple[int, int], ...]


def spelled(kind: str, *given: Any, **options: tuple[Any, Any]) -> str:
    """The code that makes a type. Each option is its value and its default."""
    changed = (f"{name}={now!r}" for name, (now, default) in options.items() if now != default)
    return f"{kind}({', '.join([*map(repr, given), *changed])})".replace("'", '"')


def require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"Expected `{name}` to be one of {choices}, got {value!r}.")


@dataclass(frozen=True, repr=False)
class Scalars(Entries):
    """Values that stay as they are, or that grow with a power of the gain under "scale".

    Args:
        count: How many there are. By default, all the entries that other types leave.
        weight: A gain λ multiplies them by λ to this power.

    Example:
        >>> from torchlie.symmetry import Scalars, Vectors
        >>> Scalars(1) + Vectors()
        Scalars(1) + Vectors()
    """

    count: int | None = None
    weight: float = 0

    def __post_init__(self) -> None:
        if self.count is not None and not (hasattr(self.count, "__index__") and self.count > 0):
            raise ValueError(f"Expected a positive count of Scalars, got {self.count!r}.")
        if not (isinstance(self.weight, Real) and math.isfinite(self.weight)):
            raise ValueError(f"Expected a number as the weight of Scalars, got {self.weight!r}.")
        vars(self)["precedence"] = TURNS if self.weight else STAYS

    def width(self, dim: int) -> int | None:
        return self.count

    def act(self, element: Element, x: Tensor) -> Tensor:
        return self.on_entries(element, x[..., None] if x.ndim == 0 else x).reshape(x.shape)

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        if self.count not in (None, x.shape[-1]):
            raise Misfit(f"that has {self.count} entries, not {x.shape[-1]}")
        if not self.weight or element.is_orthogonal:
            return x
        volume = abs(float(element.matrix.cpu().double().det()))
        return x * volume ** (self.weight / len(element.matrix))

    def representation(self, element: Element) -> Tensor:
        return self.on_entries(element, torch.ones(1, self.count or 1).double())[:, :1]

    def __repr__(self) -> str:
        if self == Scalars():
            return '"invariant"'
        return spelled("Scalars", *filter(None, [self.count]), weight=(self.weight, 0))


def read_pairs(pairs: Iterable[Iterable[int]], owner: str) -> Pairs:
    """Pairs of numbers, of which none occurs twice."""
    try:
        found = tuple((operator.index(left), operator.index(right)) for left, right in pairs)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Expected pairs such as [(1, 2)] for {owner}, got {pairs!r}.") from error
    seen: set[int] = set()
    for pair in found:
        if min(pair) < 0 or pair[0] == pair[1] or not seen.isdisjoint(pair):
            raise ValueError(
                f"Expected each pair of {owner} to hold two numbers from 0 on that no other pair "
                f"holds, got {pair}."
            )
        seen.update(pair)
    return found


def swapped(pairs: Pairs, element: Element, x: Tensor, axis: int) -> Tensor:
    """With these places along an axis exchanged, if the element is a mirror."""
    order = list(range(x.shape[axis]))
    for left, right in pairs:
        if max(left, right) >= len(order):
            raise Misfit(f"the pair {(left, right)} is out of range for {len(order)} entries")
        order[left], order[right] = right, left
    if not pairs or not element.reflects:
        return x
    return x.index_select(axis, torch.tensor(order, device=x.device))


@dataclass(frozen=True, init=False, repr=False)
class Swap(Entries):
    """Entries that change places in a mirror, as the heatmaps of left and right joints do.

    Args:
        pairs: The numbers of the entries to exchange. All others stay.

    Example:
        >>> from torchlie.symmetry import Field, Swap
        >>> Field(Swap([(1, 2), (3, 4)]))
        Field(Swap([(1, 2), (3, 4)]))
    """

    pairs: Pairs

    def __init__(self, pairs: Iterable[Iterable[int]]) -> None:
        vars(self)["pairs"] = read_pairs(pairs, "Swap")

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        return swapped(self.pairs, element, x, -1)

    def __repr__(self) -> str:
        return spelled("Swap", list(self.pairs))


@dataclass(frozen=True, repr=False)
class Vectors(Entries):
    """Vectors, which an element multiplies by its matrix.

    Args:
        y: Beside an image, whether y points "up" or "down". In a volume, z points against the
            depth axis if y points up, and along it otherwise.
        axis: The axis of the components. A frame whose columns are axes has -2.
        pseudo: Whether they have the opposite sign in a mirror, as a cross product does.

    Example:
        >>> from torchlie.symmetry import Field, Vectors
        >>> Field(Vectors(y="down"))  # optical flow
        Field(Vectors(y="down"))
    """

    y: str = "up"
    axis: int = -1
    pseudo: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        require_choice("y", self.y, ("up", "down"))
        require_axis(self.axis, "the components of Vectors")

    def width(self, dim: int) -> int:
        return dim

    def settled(self, shape: tuple[int, ...], frame: Frame) -> Type:
        rank = len(frame.axes)
        if self.axis != -1 or not rank or len(shape) != rank + 2:
            return self
        if shape[1] == rank != shape[-1]:
            return Field(self)
        return Field(self, -1) if shape[1:-1] == frame.sizes else self

    def representation(self, element: Element) -> Tensor:
        matrix = downwards(element.matrix) if self.y == "down" else element.matrix
        return -matrix if self.pseudo and element.reflects else matrix

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        matrix = self.representation(element)
        if element.axes and element.translation.any():  # a shift leaves any vector as it is
            return x
        dim = 1 if len(matrix) == 1 else self.dimension(element, x.shape[-1])
        return multiply(matrix[:dim, :dim], x)

    def __repr__(self) -> str:
        options = {"y": (self.y, "up"), "axis": (self.axis, -1), "pseudo": (self.pseudo, False)}
        return spelled("Vectors", **options)


@dataclass(frozen=True, repr=False)
class Tensors(Entries):
    """Tensors of rank 2, T ↦ R T Rᵀ, as (..., d, d) or as d² entries, row by row.

    Args:
        voigt: Whether they are symmetric, and given as xx, yy, zz, yz, xz, xy, or xx, yy, xy.
        y: Beside an image, whether y points "up" or "down".

    Example:
        >>> from torchlie import Symmetry
        >>> from torchlie.symmetry import Tensors
        >>> Symmetry("E(3)", "points", Tensors(voigt=True))
        Symmetry("E(3)", Points(), Tensors(voigt=True))
    """

    voigt: bool = False
    y: str = field(default="up", kw_only=True)

    def __post_init__(self) -> None:
        require_choice("y", self.y, ("up", "down"))

    def width(self, dim: int) -> int:
        return dim * (dim + 1) // 2 if self.voigt else dim**2

    def act(self, element: Element, x: Tensor) -> Tensor:
        if self.voigt or x.shape[-2:] != (len(element.matrix),) * 2:
            return super().act(element, x)
        return self.on_entries(element, x.flatten(-2)).view(x.shape)

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        if element.axes and element.translation.any():
            return x
        dim = self.dimension(element, x.shape[-1])
        matrix = Vectors(self.y).representation(element)[:dim, :dim].contiguous()
        product = torch.kron(matrix, matrix)
        if not self.voigt:
            return multiply(product, x)
        if dim not in _VOIGT:
            raise Misfit(f"Voigt's order is for 2 or 3 dimensions, not {dim}")
        read, spread = (one.to(product) for one in _voigt_maps(dim))
        return multiply(read @ product @ spread, x)

    def __repr__(self) -> str:
        return spelled("Tensors", voigt=(self.voigt, False), y=(self.y, "up"))


@lru_cache
def _voigt_maps(dim: int) -> tuple[Tensor, Tensor]:
    """From all entries to Voigt's, and back."""
    spread = torch.zeros(dim, dim, len(_VOIGT[dim]), dtype=torch.float64, device="cpu")
    for place, (row, column) in enumerate(_VOIGT[dim]):
        spread[row, column, place] = spread[column, row, place] = 1
    spread = spread.flatten(0, 1)
    return spread.T / spread.sum(0)[:, None], spread


@dataclass(frozen=True, repr=False)
class Pairwise(Type):
    """A value for each pair of points, (B, N, N, ...). Only a permutation changes it."""

    precedence = STAYS

    def act(self, element: Element, x: Tensor) -> Tensor:
        return x

    def __repr__(self) -> str:
        return '"pairs"'
