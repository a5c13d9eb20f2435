"""The traced pass through a model of images, volumes or signals."""

import math
from abc import abstractmethod
from typing import Any

from torch import Tensor, nn

from torchlie.auditing.trace.axes import axis_size
from torchlie.auditing.trace.dataflow import Flow
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.operations import follow_grid
from torchlie.auditing.trace.readings import MAX_FLAT, Axes, Traced, plain_axes, swapped_layouts
from torchlie.auditing.trace.sites import INPUT, Site, standardise
from torchlie.auditing.trace.space import Space
from torchlie.auditing.trace.tracer import Tracer, Unreadable
from torchlie.models.modules import module_of
from torchlie.models.pytrees import Found
from torchlie.symmetry.types import IMAGE
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.entries import Vectors
from torchlie.symmetry.types.fields import Field


class MapSpace(Space):
    """Inputs with a grid."""

    @abstractmethod
    def layouts(self, traced: Traced) -> list[Layout]:
        """The readings of an activation, the likeliest first; none for an attention matrix."""

    def undone_whole(self, kind: Type) -> bool:
        return not (isinstance(kind, Field) and self.layout.moves)

    def reads_plainly(self, kind: Type, layout: Layout) -> bool:
        """Whether the type alone, with no trace, moves the positions that this layout has."""
        if not isinstance(kind, Field) or len(layout.shape) < len(self.inputs.frame.axes):
            return False
        settled: Any = kind.settled((1, *layout.shape), self.inputs.frame)
        return self.field_layout(settled, layout.shape) == layout

    def field_layout(self, kind: Field, shape: tuple[int, ...]) -> Layout:
        """That of a field with this shape for one input."""
        axes = [
            axis % (len(shape) + 1) - 1
            for axis in kind.positions(self.inputs.frame, len(shape) + 1)
        ]
        return Layout(shape, tuple(axes), tuple(shape[axis] for axis in axes))


class MapTracer(Tracer):
    """Reads each tensor as one map, token grid or vector for each input."""

    space: MapSpace

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.transposed: set[int] = set()  # sites whose axes of positions are out of order

    def _finish(self) -> None:
        self._doubt_column_order()
        self._keep_swaps_that_are_undone()

    def _doubt_column_order(self) -> None:
        """A dense layer takes a map in any order. Other code that leaves no positions may not."""
        sites, modules = self.network.sites, self.network.modules
        for site in (site for site in sites if site.layouts[0].by_columns):
            after = [other for other in sites if site.index in other.sources]
            if after and not any(other.layouts[0].has_positions for other in after):
                dense = all(
                    not other.entering and isinstance(modules[module_of(other.call)], nn.Linear)
                    for other in after
                )
                site.layouts = [Layout(site.layouts[0].shape, fit="dense" if dense else "unclear")]

    def _keep_swaps_that_are_undone(self) -> None:
        """`transpose(1, -1)` puts channels last for a layer, and so reorders the positions.

        That is no fault if the same call puts them back.
        """
        sites, outputs = self.network.sites, {o.site for o in self.network.outputs if not o.call}
        for site in (site for site in sites[::-1] if site.layouts[0].is_swapped):
            after = [other for other in sites if site.index in other.sources]
            undone = all(
                other.layouts[0].is_swapped
                or (other.layouts[0].name == "map" and other.index not in self.transposed)
                for other in after
            )
            if site.index in outputs or not undone:
                del site.layouts[0]

    def _input_axes(self, path: str, tensor: Tensor) -> Axes | None:
        inputs, layout = self.space.inputs, self.space.layout
        if path != inputs.path and isinstance(kind := inputs.types.get(path), Field):
            layout = self.space.field_layout(kind, tuple(tensor.shape[1:]))
        elif path != inputs.path:
            return plain_axes(tensor.shape) if tensor.ndim <= 2 else None
        return plain_axes(tensor.shape, [axis + 1 for axis in layout.axes])

    def _read(
        self, tensor: Tensor, flow: Flow, declared: Type | None
    ) -> tuple[int | None, list[Layout]]:
        axis = self._batch_axis(tensor)
        if len(self.network.sites) == INPUT:
            return axis, [self.space.layout]
        return axis, self._layouts(standardise(tensor, axis), axis, flow, declared)

    def _typed(self, untyped: Site, found: Found, kind: Type) -> tuple[Type, list[Layout]]:
        shape, proposed = tuple(untyped.standardise(found.tensor).shape[1:]), untyped.layouts
        if proposed[0].shape != shape:  # a site may stand for a tensor that was flattened since
            flow = self._output_flow("", found.tensor)
            proposed = self._layouts(untyped.standardise(found.tensor), 0, flow, None)
        proposed = [one for one in proposed if not one.is_swapped]
        moving, rank = [one for one in proposed if one.moves], len(self.space.inputs.frame.axes)
        if kind == IMAGE and not self.space.undone_whole(kind):
            if not moving and any(one.fit == "unclear" for one in proposed):
                raise Unreadable("is flattened in a way that hides where its pixels lie")
            fits = not moving and len(shape) >= rank
            return kind, [self.space.field_layout(IMAGE, shape)] if fits else moving
        kind = self.space.inputs.suited(kind, found.tensor, f"output{found.path}")
        if isinstance(kind, Field) and not self.space.undone_whole(kind):
            return kind, [self.space.field_layout(kind, shape)]
        if not kind.is_invariant and not isinstance(kind, Field):
            rows = Layout(shape, tuple(range(len(shape) - 1)))
            # Vectors may come as tokens, or as a map with its channels last.
            fields = [one for one in moving if len(shape) - 1 not in one.axes]
            return kind, [*fields, rows] if isinstance(kind, Vectors) else [rows]
        # A large tensor is summed over as positions are, which keeps its sketch small.
        axes = tuple(range(len(shape))) if math.prod(shape) > MAX_FLAT else ()
        known = [one.axes for one in proposed if len(one.axes) > 1]
        return kind, [Layout(shape, known[0] if known else axes, fit="none")]

    def _batch_axis(self, tensor: Tensor) -> int:
        count = self.input_shape[0]
        if tensor.shape[:1] == (count,):
            return 0
        if tensor.ndim == 3 and tensor.shape[1] == count:  # (tokens, batch, channels)
            return 1
        raise Unreadable(f"has shape {tuple(tensor.shape)}: no axis for a batch of {count}")

    def _layouts(
        self, activation: Tensor, batch_axis: int, flow: Flow, declared: Type | None
    ) -> list[Layout]:
        shape = tuple(activation.shape[1:])
        axes = flow.axes and flow.axes[:batch_axis] + flow.axes[batch_axis + 1 :]
        traced = Traced(
            shape,
            axes if axes is not None and tuple(map(axis_size, axes)) == shape else None,
            [self.network.sites[source].layouts[0] for source in flow.sources],
            follow_grid(flow.windows, self.space.layout.grid or self.input_shape, self.space.rank),
            channels_first=declared is not None,
        )
        if not (layouts := self.space.layouts(traced)):
            raise Unreadable("is an attention matrix, not a feature map")
        if (roles := [factor.role for _, factor in traced.places]) != sorted(roles):
            self.transposed.add(len(self.network.sites))
        return [*swapped_layouts(traced, self.space.layout.grid), *layouts]
