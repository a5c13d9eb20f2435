"""Fields: values on a grid, whose positions move."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchlie.symmetry.groups.base import TransformGroup, axes_beside
from torchlie.symmetry.groups.elements import Element, Frame
from torchlie.symmetry.types.base import PIXELS, Entries, Misfit, Type, as_entries, require_axis


@dataclass(frozen=True, repr=False)
class Field(Type):
    """An image, a volume or a signal: its pixels move, and its channels follow a type.

    Args:
        channels: What happens along the axis of channels. With None they stay, as in "image".
        axis: That axis. With None, it lies where it does in the leading input, if there is one.

    Example:
        >>> from torchlie.symmetry import Field, Scalars, Vectors
        >>> Field(Scalars(1) + Vectors())  # pressure and velocity
        Field(Scalars(1) + Vectors())
    """

    channels: Any = None
    axis: int | None = 1
    precedence = PIXELS

    def __post_init__(self) -> None:
        require_axis(1 if self.axis is None else self.axis, "the channels of a Field")
        if self.channels is not None:
            entries = as_entries(self.channels)
            vars(self).update(channels=entries, axis=self.axis or 1, group=entries.group)
            vars(self)["is_trusted"] = entries.is_trusted

    @property
    def entries(self) -> Entries | None:
        """The type of its channels, unless they stay as they are."""
        return None if self.channels is None or self.channels.is_invariant else self.channels

    def settled(self, shape: tuple[int, ...], frame: Frame) -> Type:
        rank = len(frame.axes)
        if self.axis is None and rank and len(shape) == rank + 2:
            first, last = shape[2:] == frame.sizes, shape[1:-1] == frame.sizes
            if first != last:
                return replace(self, axis=1 if first else -1)
        return self

    def positions(self, element: Element | Frame, ndim: int) -> tuple[int, ...]:
        """The axes that move, in a tensor with so many."""
        rank = len(element.axes)
        if self.axis is None or (ndim == rank + 1 and self.channels is None):
            axes = element.axes if ndim > rank + 1 else tuple(range(1 - ndim, 0))
        else:
            axes = axes_beside(ndim, self.axis)[-rank:] if -ndim < self.axis < ndim else ()
        if len(axes) < rank:
            raise Misfit(f"that has {rank} axes of positions beside axis {self.axis or 1}")
        return axes[len(axes) - rank :]

    def move(self, element: Element, x: Tensor) -> Tensor:
        """Its pixels moved, and its channels as they are."""
        axes = self.positions(element, x.ndim)
        return (element if axes == element.axes else element.concrete(axes=axes)).move(x)

    def on_channels(self, element: Element, x: Tensor) -> Tensor:
        """Its channels turned, and its pixels where they are."""
        if self.channels is None or self.axis is None:
            return x
        return self.channels.on_entries(element, x.movedim(self.axis, -1)).movedim(-1, self.axis)

    def act(self, element: Element, x: Tensor) -> Tensor:
        return self.on_channels(element, self.move(element, x))

    def validate(self, group: TransformGroup) -> None:
        if self.channels is not None:
            self.channels.validate(group)

    def is_defined(self, element: Element) -> bool:
        return self.entries is None or self.entries.is_defined(element)

    def is_exact(self, element: Element, x: Tensor) -> bool:
        return element.on_grid or not element.axes

    def __repr__(self) -> str:
        if self.channels is None and self.axis in (None, 1):
            return '"image"'
        return f"Field({self.channels!r}{'' if self.axis == 1 else f', axis={self.axis}'})"
