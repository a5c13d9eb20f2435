"""The type of a hidden activation, found by trying types on it in every pose."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.types import INVARIANT
from torchlie.symmetry.types.base import Entries, Type, relative_distance
from torchlie.symmetry.types.entries import Vectors
from torchlie.symmetry.types.fields import Field

# Matching takes the cube of the number of channels.
_MOST_CHANNELS = 2048
# Among equal channels, this is enough to leave each in its place.
_STAY = 1e-9


@dataclass(frozen=True, eq=False)
class SignedPermutation(Entries):
    """For each of a finite group's `matrices`, the source and the sign of each channel."""

    matrices: Tensor
    orders: Tensor
    signs: Tensor

    def width(self, dim: int) -> int:
        return self.orders.shape[1]

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        self.dimension(element, x.shape[-1])
        which = (self.matrices - element.matrix).abs().sum((1, 2)).argmin()
        return x[..., self.orders[which].to(x.device)] * self.signs[which].to(x)


@dataclass(frozen=True)
class Flattened(Type):
    """The entries (B, n) of a map that had this type and shape."""

    kind: Type
    shape: tuple[int, ...]

    def act(self, element: Element, x: Tensor) -> Tensor:
        return self.kind.act(element, x.unflatten(-1, self.shape)).flatten(1)


def channels_of(kind: Type) -> Type:
    """What a type does apart from moving pixels."""
    return (kind.channels or INVARIANT) if isinstance(kind, Field) else kind


@dataclass
class Activation:
    """One tensor of a model after each of some placed elements, of which the first is the identity.

    `is_finite` says whether those are the whole group.
    """

    copies: Sequence[Tensor]
    elements: Sequence[Element]
    is_finite: bool

    def error(self, kind: Type) -> float:
        """The worst relative error of that type; infinite if it does not suit the shape."""
        pairs = zip(self.elements[1:], self.copies[1:], strict=True)
        try:
            return max(relative_distance(x, kind.act(g, self.copies[0])) for g, x in pairs)
        except (ValueError, RuntimeError, IndexError):
            return math.inf

    def exact_type(self, known: Sequence[Type]) -> Type | None:
        """The first candidate that it follows to half of its digits."""
        limit = torch.finfo(self.copies[0].dtype).eps
        limit = math.sqrt(max(limit, torch.finfo(torch.float32).eps))
        return next((kind for kind in self.candidates(known) if self.error(kind) < limit), None)

    def laid_out(self, channels: Type) -> list[Type]:
        """The types with such channels that its shape allows."""
        ndim, rank = self.copies[0].ndim, len(self.elements[0].axes)
        if not isinstance(channels, Entries):
            return [channels]
        if rank and ndim == rank + 2:
            return [Field(channels, 1), Field(channels, -1)]
        return [channels, Field(channels, 1)] if ndim > 2 and not rank else [channels]

    def candidates(self, known: Sequence[Type]) -> Iterator[Type]:
        """The known types, the identity, the group's own matrix, and then channels that match.

        A known type comes first since it also covers channels that are silent on these inputs.
        """
        vectors = (Vectors(axis=axis) for axis in range(1, self.copies[0].ndim - 1))
        for channels in (*map(channels_of, known), INVARIANT, Vectors(), Vectors("down"), *vectors):
            yield from self.laid_out(channels)
        for layout in self.laid_out(INVARIANT) if self.is_finite else ():
            if matched := self._match(layout):
                yield Field(matched, layout.axis) if isinstance(layout, Field) else matched

    def _match(self, layout: Type) -> SignedPermutation | None:
        """The channels that correlate best under each element, if that is a representation."""
        axis, orders, signs = getattr(layout, "axis", -1), [], []

        def columns(x: Tensor) -> Tensor:
            x = x.movedim(axis, -1).reshape(-1, x.shape[axis]).cpu().double()
            return torch.nn.functional.normalize(x - x.mean(0), dim=0).nan_to_num()

        for element, after in zip(self.elements, self.copies, strict=True):
            before = layout.act(element, self.copies[0])
            if before.shape != after.shape or after.shape[axis] > _MOST_CHANNELS:
                return None
            alike = columns(after).T @ columns(before)
            gain = alike.abs() + _STAY * (alike + torch.eye(len(alike)))
            rows, order = map(torch.from_numpy, linear_sum_assignment(gain, maximize=True))
            orders.append(order)
            signs.append(torch.where(alike[rows, order] < 0, -1, 1))
        matrices = torch.stack([element.matrix for element in self.elements])
        found = SignedPermutation(matrices, torch.stack(orders), torch.stack(signs))
        x, pairs = torch.arange(len(orders[0])) + 1, product(self.elements, repeat=2)
        obeys = all(found.act(g, found.act(h, x)).equal(found.act(g @ h, x)) for g, h in pairs)
        return found if obeys else None
