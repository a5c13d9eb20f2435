"""The traced pass through a model of point sets or graphs."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchlie.auditing.domains.rows.choices import Choices
from torchlie.auditing.domains.rows.pointers import PointerUse
from torchlie.auditing.domains.rows.readings import RowLayout, row_layouts
from torchlie.auditing.domains.rows.space import RowSpace
from torchlie.auditing.trace.axes import axis_size
from torchlie.auditing.trace.dataflow import Flow, merge
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.operations import Operation
from torchlie.auditing.trace.readings import CHANNELS, Axes, plain_axes
from torchlie.auditing.trace.sites import INPUT, Site, standardise
from torchlie.auditing.trace.tracer import Tracer, Unreadable
from torchlie.models.batches import InputBatch
from torchlie.models.graphs import is_index
from torchlie.models.modules import module_of
from torchlie.models.pytrees import Found, find_tensors
from torchlie.symmetry.domains.places import CHANNEL, STILL
from torchlie.symmetry.domains.rows import ShuffledInputs
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.coordinates import Points
from torchlie.symmetry.types.e3nn import declared_by, sphere_grids
from torchlie.symmetry.types.entries import Vectors

# The operation that stands for a call which returned indices or a mask.
CHOICE = "choice"


class RowTracer(Tracer):
    """Reads each tensor as rows and channels, and types from the modules, where e3nn has them."""

    space: RowSpace

    def _start(self, placed: InputBatch) -> list[TorchFunctionMode]:
        self.rows, self.choices = self.space.inputs.rows(placed), Choices()
        self.is_dense = self.space.inputs.is_dense
        self.grids = sphere_grids(self.network.modules[""])
        self.lengths = {self.rows.sets, len(self.rows.slots)}
        watchers: list[TorchFunctionMode] = [self.choices, self.dataflow]
        inputs = self.space.inputs
        if isinstance(inputs, ShuffledInputs) and (integers := inputs.unexplained(placed)):
            watchers.append(PointerUse(integers, self.rows, self.dataflow, inputs.pointers))
        return watchers

    def _leave(self, call: str, module: nn.Module, output: Any) -> None:
        super()._leave(call, module, output)
        with torch._C.DisableTorchFunction():
            self.network.chooses |= bool(self.choices.made)
            for _, tensor, _ in find_tensors(output) if call else ():
                flow = self.dataflow.flow(tensor)
                if (is_index(tensor) or tensor.dtype == torch.bool) and self.entered_with[call]:
                    flow = flow or merge(self.entered_with[call])
                    operations = (*flow.operations, Operation(CHOICE, detail=call))
                    self.dataflow.mark(tensor, replace(flow, operations=operations))

    def _input_axes(self, path: str, tensor: Tensor) -> Axes | None:
        if not self.is_dense:
            return None
        lined_up = tensor.shape[:2] == self.rows.real.shape
        # A second axis of that size may hold points too, or channels.
        if (
            self.rows.places in tensor.shape[2 if lined_up else 0 :]
            and path != self.space.inputs.path
        ):
            return None
        return plain_axes(tensor.shape, [1] if lined_up else [])

    def _may_hold_inputs(self, tensor: Tensor) -> bool:
        return tensor.ndim > 0 and len(tensor) in self.lengths | self.choices.index_sizes()

    def _declaration(self, call: str, entering: bool, found: Found) -> Type | None:
        if not self.network.sites:
            return self.space.inputs.types.get(self.space.inputs.path)
        if not self.space.inputs.group.is_rigid or self.space.rank != 3:
            return None
        module = self.network.modules[module_of(call)]
        return declared_by(module, found.path, entering, found.tensor)

    def _read(
        self, tensor: Tensor, flow: Flow, declared: Type | None
    ) -> tuple[int | None, list[Layout]]:
        if len(self.network.sites) == INPUT:
            return None, [self.space.layout]
        if tuple(tensor.shape[-2:]) in self.grids and tensor.ndim > 2:
            raise Unreadable("is sampled on a spherical grid, which no rotation maps to itself")
        tracked = None
        if flow.axes is not None and tuple(map(axis_size, flow.axes)) == tensor.shape:
            roles = ({factor.role for factor in factors} - {CHANNELS} for factors in flow.axes)
            tracked = [axis for axis, some in enumerate(roles) if some]
        shape = tuple(standardise(tensor, None).shape)
        self.lengths.add(shape[0])
        layouts = row_layouts(
            shape,
            self.rows,
            shuffled=self.space.shuffled,
            tracked=tracked if self.is_dense else None,
            indexed=self.choices.index_sizes(),
        )
        return None, [*(_suited(layouts, declared) or layouts)]

    def _typed(self, untyped: Site, found: Found, kind: Type) -> tuple[Type, list[Layout]]:
        kind = self.space.inputs.suited(kind, found.tensor, f"output{found.path}")
        layouts: list[Any] = self._read(found.tensor, self._output_flow("", found.tensor), None)[1]
        if self.space.shuffled and not kind.is_trusted:  # it is seen with the shuffle undone
            layouts = [replace(layouts[0], kinds=(STILL,) * found.tensor.ndim, channel_shape=())]
        elif self.space.shuffled and not kind.is_invariant:
            # It belongs to the points, and so must move with them.
            layouts = [one for one in layouts if STILL not in one.kinds]
        elif found.tensor.ndim == 1 and isinstance(kind, Points | Vectors):
            return kind, [RowLayout((), kinds=(CHANNEL,), channel_shape=(len(found.tensor),))]
        return kind, [replace(one, fit="channels") for one in _suited(layouts, kind) or layouts]


def _suited(layouts: list[RowLayout], declared: Type | None) -> list[RowLayout]:
    """A type acts on the last axis."""
    free = declared is None or declared.is_invariant
    return [one for one in layouts if free or one.kinds[-1] == CHANNEL]
