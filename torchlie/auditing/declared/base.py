"""What the audit needs to know of a declared type."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlie.auditing.spaces.layouts import Layout
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element


class Declaration(ABC):
    """A type, which says how a tensor's channels follow transformations. Equal types are equal.

    Attributes:
        group: The group that the layer is built for; None if the type does not say.
    """

    group: TransformGroup | None = None

    @abstractmethod
    def representation(self, element: Element) -> Tensor | None:
        """ρ(element) in float64; None where the type declares nothing.

        A matrix smaller than the channels acts on each run of that many.
        """

    @abstractmethod
    def layouts(self, shape: tuple[int, ...], proposed: list[Layout]) -> list[Layout]:
        """The readings of a tensor of this type, given those `proposed` for one without a type.

        There is none if the shape does not suit the type.
        """


def act_on_channels(representation: Tensor, rows: Tensor) -> Tensor:
    """ρ applied to the last axis of `rows`."""
    runs = rows.unflatten(-1, (-1, len(representation)))
    if representation.is_sparse:
        columns = runs.reshape(-1, len(representation)).T.to("cpu", torch.float64)
        return (representation @ columns).T.to(rows).reshape(rows.shape)
    return (runs @ representation.to(rows).T).flatten(-2)
