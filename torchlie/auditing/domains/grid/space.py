"""Images, volumes and signals, as the layers of a model see them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.maps import MapSpace
from torchlie.auditing.trace.readings import Traced, grid_layouts, still_layouts
from torchlie.auditing.trace.trials import SMOOTH_BASE, Trial
from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.resampling import resample, soften
from torchlie.symmetry.types import IMAGE
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.e2cnn import read_fields
from torchlie.symmetry.types.fields import Field

# A convolutional network follows a shift but for what its grid loses, so its error under these
# shifts, in pixels, is the floor for rotations off the grid. The larger is for strided layers.
_FLOOR_SHIFTS = ((0.5, 0.5), (-1.4, 0.9))


class GridSpace(MapSpace):
    """`picture` has the input's height and width, if it is an image that can turn by any angle."""

    def __init__(self, inputs: Inputs, batch: InputBatch) -> None:
        super().__init__(inputs)
        shape, lead = tuple(batch.inputs.shape[1:]), inputs.types[inputs.path]
        field = lead if isinstance(lead, Field) else IMAGE
        if inputs.frame.axes:
            self.layout, self.rank = self.field_layout(field, shape), len(inputs.frame.axes)
        else:
            channels = (field.axis or 1) % (len(shape) + 1) - 1
            self.layout = Layout(shape, tuple(a for a in range(len(shape)) if a != channels))
        self.picture = self.layout.grid if self.layout.is_picture else None
        self._induced: dict[Element, Element] = {}

    @property
    def is_square(self) -> bool:
        """Whether a quarter turn is exact on smoothed inputs too, and keeps their shapes."""
        return len(set(self.picture or ())) == 1

    def layouts(self, traced: Traced) -> list[Layout]:
        if self.layout.grid is None:
            return still_layouts(traced, [self.layout.shape[axis] for axis in self.layout.axes])
        return grid_layouts(traced, self.layout.grid)

    def declaration(self, field_type: Any) -> Type | None:
        fields, group = read_fields(field_type), self.inputs.group
        return fields if fields and group.is_rigid and fields.group.dim == group.dim else None

    def induced(self, element: Element) -> Element:
        if element not in self._induced:
            placed = self.inputs.place(element)
            self._induced[element] = placed.concrete(axes=tuple(range(-len(placed.axes), 0)))
        return self._induced[element]

    def trials(self, elements: Sequence[Element]) -> list[Trial]:
        exact = super().trials(elements)
        if all(map(self.is_exact, elements)):
            return exact
        # Exact rotations are repeated on the smooth inputs, to complete the circle.
        smooth = [Trial(element, smooth=True) for element in elements if not element.reflects]
        return [*exact, SMOOTH_BASE, *smooth, *self.floors()]

    def floors(self) -> list[Trial]:
        """The control passes that show what interpolation alone costs."""
        return [Trial(smooth=True, kind="floor", shift=shift) for shift in _FLOOR_SHIFTS]

    def _on_pixels(self, kind: Type, x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        axes = (kind if isinstance(kind, Field) else IMAGE).positions(self.inputs.frame, x.ndim)
        return change(x.movedim(axes, (-2, -1))).movedim((-2, -1), axes)

    def _is_map(self, kind: Type) -> bool:
        lead = kind is self.inputs.types[self.inputs.path]
        return self.picture is not None and (lead or isinstance(kind, Field))

    def smoothed(self, batch: InputBatch) -> InputBatch:
        def smooth(kind: Type, x: Tensor) -> Tensor:
            return self._on_pixels(kind, x, soften) if self._is_map(kind) else x

        return self.inputs.map(batch, smooth)

    def transform(self, batch: InputBatch, trial: Trial) -> InputBatch:
        # On the smooth inputs, a quarter turn of an oblong image keeps its height and width.
        exact = trial.kind != "floor" and self.is_square and self.is_exact(trial.element)
        if not trial.smooth or trial == SMOOTH_BASE or exact:
            return super().transform(batch, trial)
        placed = self.inputs.place(trial.element)

        def move(kind: Type, x: Tensor) -> Tensor:
            if not isinstance(kind, Field):
                return kind.act(placed, x) if trial.tests else x
            moved = self._on_pixels(
                kind, x, lambda maps: resample(maps, placed.matrix, trial.shift)
            )
            if kind.entries is not None or not moved.is_floating_point():
                return kind.on_channels(placed, moved)
            # Images that were never negative stay so, though bicubic interpolation overshoots.
            lowest = x.amin(tuple(range(1, x.ndim)), keepdim=True)
            return torch.where(lowest >= 0, moved.clamp_min(0), moved)

        return self.inputs.map(batch, move)
