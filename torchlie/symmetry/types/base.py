"""What a type is: a way for the elements of a group to act on a tensor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlie._settings import callers_default
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element, Frame

# An action is exact when undoing it leaves no more than float32 rounding.
EXACT_RESIDUAL = 1e-4
# Which input leads a batch, and so gives the layers their positions.
STAYS, TURNS, POINTS, PIXELS = range(4)


class Misfit(ValueError):
    """A tensor whose shape does not suit its type. Whoever knows the tensor's name adds it."""


class Type(ABC):
    """How a tensor follows a transformation. Types that say the same are equal.

    Attributes:
        group: The group that a layer of this type is built for; None if the type does not say.
        precedence: Of a model's inputs, the one with the highest leads.
        unordered: Whether its rows (B, N, ...) are a set, to be matched before they are compared.
        is_trusted: Whether it is a representation by construction, as a user's own need not be.
    """

    group: TransformGroup | None = None
    precedence: int = TURNS
    unordered: bool = False
    is_trusted: bool = True

    @abstractmethod
    def act(self, element: Element, x: Tensor) -> Tensor:
        """The batch `x` once the element has acted. It is differentiable."""

    def settled(self, shape: tuple[int, ...], frame: Frame) -> "Type":
        """What a shorthand such as "vectors" means for a tensor of this shape."""
        return self

    def validate(self, group: TransformGroup) -> None:  # noqa: B027
        """Raise `ValueError` if it is no representation of the group."""

    def is_defined(self, element: Element) -> bool:
        """Whether `act` knows what the element does."""
        return True

    def is_exact(self, element: Element, x: Tensor) -> bool:
        """Whether `act` loses nothing to interpolation."""
        return True

    def representation(self, element: Element) -> Tensor | None:
        """For a type that a layer declares, ρ(element) in float64; None where it says nothing.

        A matrix smaller than the channels acts on each run of that many.
        """
        return None

    @property
    def is_invariant(self) -> bool:
        """Whether nothing ever changes."""
        return self.precedence == STAYS


class Entries(Type):
    """A type that acts along one axis. `a + b` has the entries of both, side by side."""

    axis: int = -1

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        """The action on a tensor whose entries are on its last axis. By default, that of its ρ."""
        self.dimension(element, x.shape[-1])
        if (matrix := self.representation(element)) is None:
            raise Misfit(f"it is built for {self.group}, which does not include {element}")
        return multiply(matrix, x)

    def on_rows(self, element: Element, x: Tensor) -> Tensor:
        """What it does to the axis before that, such as exchanging left and right joints."""
        return x

    def width(self, dim: int) -> int | None:
        """How many entries it has under a group of this dimension; None for any number."""
        return None

    def act(self, element: Element, x: Tensor) -> Tensor:
        if not -x.ndim <= self.axis < x.ndim:
            raise Misfit(f"it has no axis {self.axis}")
        entries = self.on_entries(element, x.movedim(self.axis, -1))
        return self.on_rows(element, entries).movedim(-1, self.axis)

    def dimension(self, element: Element, size: int) -> int:
        """The dimension in which it has `size` entries."""
        options = dimensions(element)
        if found := [dim for dim in options if self.width(dim) in (size, None)]:
            return found[0]
        raise Misfit(f"that is one with {self.width(options[0])} components, not {size}")

    def __add__(self, other: Any) -> "Sum":
        return Sum((*_parts(self), *_parts(other)))

    def __radd__(self, other: Any) -> "Sum":
        return Sum((*_parts(other), *_parts(self)))


def require_axis(axis: Any, what: str) -> None:
    if axis == 0 or not hasattr(axis, "__index__"):
        raise ValueError(f"Expected an axis other than the batch's for {what}, got {axis!r}.")


def dimensions(element: Element) -> list[int]:
    """The numbers of components that vectors may have: on a grid, also fewer than its axes."""
    matrix, full = element.matrix, len(element.matrix)
    identity = torch.eye(full).to(matrix)
    fewer = range(full - 1, 1, -1) if element.axes else ()
    return [full, *(dim for dim in fewer if matrix[dim:].equal(identity[dim:]))]


def act_on_channels(representation: Tensor, rows: Tensor) -> Tensor:
    """ρ applied to the last axis of `rows`, or to each run of its size along that."""
    runs = rows.unflatten(-1, (-1, len(representation)))
    if representation.is_sparse:
        columns = runs.reshape(-1, len(representation)).T.cpu().double()
        return (representation @ columns).T.to(rows.dtype).to(rows.device).reshape(rows.shape)
    return (runs @ representation.to(rows.dtype).to(rows.device).T).flatten(-2)


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """The same, where a signed permutation only moves values: masks of −inf and labels survive."""
    if not matrix.is_sparse and bool(((matrix != 0).sum(1) == 1).all()):
        factors, order = matrix.sum(1), matrix.abs().argmax(1)
        if x.is_floating_point() or x.is_complex() or factors.equal(factors.round()):
            moved = x.unflatten(-1, (-1, len(matrix))).index_select(-1, order.to(x.device))
            plain = bool((factors == 1).all())
            return (moved if plain else moved * factors.to(x.dtype).to(x.device)).flatten(-2)
    if not (x.is_floating_point() or x.is_complex()):
        raise Misfit("that must be floating point")
    return act_on_channels(matrix, x)


def relative_distance(got: Tensor, wanted: Tensor) -> float:
    """Over the entries that are finite; infinite if the others, or the shapes, differ."""
    got, wanted = (one.detach().cpu().to(torch.complex128) for one in (got, wanted))
    if got.shape != wanted.shape or not (finite := wanted.isfinite()).equal(got.isfinite()):
        return torch.inf
    return float((got - wanted)[finite].norm() / wanted[finite].norm().clamp_min(1e-300))


@dataclass(frozen=True, eq=False)
class Own(Entries):
    """A user's own type: any object with `act(element, x)`."""

    given: Any
    is_trusted = False

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        placed = element.to(x)
        with callers_default():
            result = self.given.act(placed, x.clone())
        if not isinstance(result, Tensor) or result.numel() != x.numel():
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise Misfit(f"its `act` returned {got}, and no tensor like the one that it was given")
        return result

    def is_exact(self, element: Element, x: Tensor) -> bool:
        if element.on_grid or not element.axes:
            return True
        undone = self.act(element.inverse(), self.act(element, x))
        return relative_distance(undone, x) < EXACT_RESIDUAL

    def __repr__(self) -> str:
        return f"{type(self.given).__name__}()"


def as_entries(given: Any) -> Entries:
    """A type that acts along one axis, or a user's own."""
    if isinstance(given, Entries):
        return given
    if isinstance(given, Type | type) or not callable(getattr(given, "act", None)):
        raise ValueError(
            "Expected a type that acts along one axis, such as Scalars() or Vectors(), or an "
            f"object with `act(element, x)`, got {given!r}."
        )
    return Own(given)


def _parts(given: Any) -> tuple[Entries, ...]:
    return given.parts if isinstance(given, Sum) else (as_entries(given),)


@dataclass(frozen=True)
class Sum(Entries):
    """Types side by side along one axis. One of them may take whatever entries are left."""

    parts: tuple[Entries, ...]

    def __post_init__(self) -> None:
        if len(axes := {part.axis for part in self.parts} - {-1}) > 1:
            raise ValueError(f"Expected the parts of {self} on one axis, got {sorted(axes)}.")
        if sum(part.width(2) is None for part in self.parts) > 1:
            raise ValueError(f"Expected a size for all parts of {self} but one, as in Scalars(3).")
        vars(self).update(
            axis=min(axes, default=-1),
            precedence=max(part.precedence for part in self.parts),
            is_trusted=all(part.is_trusted for part in self.parts),
            unordered=any(part.unordered for part in self.parts),
        )

    def width(self, dim: int) -> int | None:
        widths = [part.width(dim) for part in self.parts]
        return None if None in widths else sum(filter(None, widths))

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        dim = self.dimension(element, x.shape[-1])
        widths = [part.width(dim) for part in self.parts]
        if (rest := x.shape[-1] - sum(filter(None, widths))) < 0:
            raise Misfit(f"that has at least {x.shape[-1] - rest} entries, not {x.shape[-1]}")
        pieces = x.split([rest if width is None else width for width in widths], -1)
        pairs = zip(self.parts, pieces, strict=True)
        return torch.cat([part.on_entries(element, piece) for part, piece in pairs], -1)

    def on_rows(self, element: Element, x: Tensor) -> Tensor:
        for part in self.parts:
            x = part.on_rows(element, x)
        return x

    def validate(self, group: TransformGroup) -> None:
        for part in self.parts:
            part.validate(group)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))
