"""What the audit needs to know of a declared type."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchlie.transforms.base import Element, TransformGroup


class Declaration(ABC):
    """A type, which says how a tensor's channels follow transformations. Equal types are equal.

    Attributes:
        group: The group that the layer is built for; None if the type does not say.
    """

    group: TransformGroup | None = None

    @abstractmethod
    def representation(self, element: Element) -> Tensor | None:
        """ρ(element), (channels, channels) in float64; None where the type declares nothing."""
