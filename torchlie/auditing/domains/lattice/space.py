"""Images, signals and volumes as things that shift."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.maps import MapSpace
from torchlie.auditing.trace.readings import Traced, grid_layouts
from torchlie.auditing.trace.trials import BASE, JITTER, Trial
from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.shifts import Shifts
from torchlie.symmetry.types import IMAGE
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.fields import Field


class LatticeSpace(MapSpace):
    """Only the `axes` that shift count as positions: along the others, all must stay as it is."""

    def __init__(self, inputs: Inputs, batch: InputBatch) -> None:
        super().__init__(inputs)
        frame, lead = inputs.frame, inputs.types[inputs.path]
        assert isinstance(inputs.group, Shifts)
        self._places = sorted(map(frame.place_of, inputs.group.axes or frame.axes))
        self.axes = [frame.axes[place] for place in self._places]
        self.layout = self._layout_of(lead, batch.inputs)
        self.grid = self.layout.grid or ()

    def field_layout(self, kind: Field, shape: tuple[int, ...]) -> Layout:
        every = super().field_layout(kind, shape).axes
        axes = tuple(every[place] for place in self._places)
        return Layout(shape, axes, tuple(shape[axis] for axis in axes))

    def _layout_of(self, kind: Type, x: Tensor) -> Layout:
        return self.field_layout(kind if isinstance(kind, Field) else IMAGE, tuple(x.shape[1:]))

    def layouts(self, traced: Traced) -> list[Layout]:
        return grid_layouts(traced, self.grid)

    def trials(self, elements: Sequence[Element]) -> list[Trial]:
        return [BASE, *map(Trial, elements), JITTER]

    def on_maps(self, batch: InputBatch, change: Callable[[Layout, Tensor], Tensor]) -> InputBatch:
        """The batch with `change(layout, tensor)` for each input that has the grid."""

        def on_one(kind: Type, x: Tensor) -> Tensor:
            is_map = isinstance(kind, Field) or kind is self.inputs.types[self.inputs.path]
            return change(self._layout_of(kind, x), x) if is_map else x

        return self.inputs.map(batch, on_one)
