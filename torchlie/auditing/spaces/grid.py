"""Images."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlie.auditing.declared.base import Declaration
from torchlie.auditing.declared.e2cnn import Fields, read_fields
from torchlie.auditing.declared.values import Image
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.readings import Clues, picture_layouts
from torchlie.auditing.spaces.trials import Trial
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import QUARTER_TURNS, Turn
from torchlie.symmetry.groups.resampling import resample, soften

# A convolutional network follows a shift but for what its grid loses, so its error under these
# shifts, in pixels, is the floor for rotations off the grid. The larger is for strided layers.
_FLOOR_SHIFTS = ((0.5, 0.5), (-1.4, 0.9))


class GridSpace(Space):
    """Images (B, C, H, W) or (B, H, W). Their channels turn too, if they are `declared` vectors."""

    def __init__(self, shape: tuple[int, ...], declared: Declaration | None = None) -> None:
        super().__init__(Layout(shape, (len(shape) - 2, len(shape) - 1), shape[-2:]))
        self.picture, self._declared = shape[-2:], declared
        scalar = isinstance(declared, Image) or (
            isinstance(declared, Fields) and declared.are_scalar
        )
        self.channels = None if scalar else declared

    def with_channels(self, declaration: Declaration | None) -> Space:
        return GridSpace(self.shape, self._declared or declaration)

    def is_exact(self, element: Element) -> bool:
        return isinstance(element, Turn) and element.on_grid

    def is_defined(self, element: Element) -> bool:
        return self.channels is None or self.channels.representation(element) is not None

    def prepare(self, inputs: Tensor) -> Tensor:
        return soften(inputs)

    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        exact = self.is_exact(element)
        moved = (
            element.move(inputs).contiguous()
            if exact
            else resample(inputs, element.in_dimension(2))
        )
        return self._turn_channels(moved, element)

    def _turn_channels(self, maps: Tensor, element: Element) -> Tensor:
        matrix = None if self.channels is None else self.channels.representation(element)
        return maps if matrix is None else torch.einsum("oc,bchw->bohw", matrix.to(maps), maps)

    def floors(self) -> list[Trial]:
        return [Trial(smooth=True, kind="floor", shift=shift) for shift in _FLOOR_SHIFTS]

    def transform(self, inputs: Tensor, trial: Trial) -> Tensor:
        if not trial.smooth or not (trial.tests or trial.kind == "floor"):
            return super().transform(inputs, trial)
        # On the smooth inputs, a quarter turn of an oblong image keeps its height and width.
        if self.is_exact(trial.element) and self.shape[-1] == self.shape[-2]:
            return self.apply(inputs, trial.element)
        moved = resample(inputs, trial.element.in_dimension(2), trial.shift)
        if self.channels is not None:
            return self._turn_channels(moved, trial.element)
        # Images that were never negative stay so, though bicubic interpolation overshoots.
        lowest = inputs.amin(tuple(range(1, inputs.ndim)), keepdim=True)
        return (
            torch.where(lowest >= 0, moved.clamp_min(0), moved)
            if moved.is_floating_point()
            else moved
        )

    def complete(self, elements: Sequence[Element]) -> Sequence[Element]:
        if self.shape[-1] != self.shape[-2] and {Turn(90), Turn(270)} & set(elements):
            # A quarter turn changes the image's shape, so one that holds says nothing of the next.
            turns = {turn for turn in (*elements, *QUARTER_TURNS) if isinstance(turn, Turn)}
            return sorted(turns, key=lambda turn: (turn.mirror, turn.angle))
        return elements

    def layouts(self, clues: Clues) -> list[Layout]:
        return picture_layouts(clues, (self.shape[-2], self.shape[-1]))

    def declaration(self, field_type: Any) -> Declaration | None:
        return read_fields(field_type)
