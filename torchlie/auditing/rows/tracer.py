"""The traced pass through a model of point sets or graphs."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchlie.auditing.declared.base import Declaration
from torchlie.auditing.declared.e3nn import declared_by, sphere_grids
from torchlie.auditing.declared.values import Invariant, Vectors, read_type
from torchlie.auditing.rows.arguments import RowArguments, RowSpace
from torchlie.auditing.rows.choices import Choices
from torchlie.auditing.rows.pointers import PointerUse
from torchlie.auditing.rows.readings import CHANNEL, STILL, RowLayout, row_layouts
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.readings import CHANNELS, Axes, plain_axes
from torchlie.auditing.trace.axes import axis_size
from torchlie.auditing.trace.dataflow import Flow, merge
from torchlie.auditing.trace.operations import Operation
from torchlie.auditing.trace.sites import INPUT, Site, module_of, standardise
from torchlie.auditing.trace.tracer import Tracer, Unreadable
from torchlie.models.batches import InputBatch
from torchlie.models.graphs import is_index
from torchlie.models.pytrees import Found, find_tensors

# The operation that stands for a call which returned indices or a mask.
CHOICE = "choice"


class RowTracer(Tracer):
    """Reads each tensor as rows and channels, and types from the modules, where e3nn has them."""

    arguments: RowArguments

    def _start(self, placed: InputBatch) -> list[TorchFunctionMode]:
        self.rows, self.choices = self.arguments.rows(placed), Choices()
        self.is_dense = self.arguments.is_dense
        self.grids = sphere_grids(self.network.modules[""])
        self.lengths = {self.rows.sets, len(self.rows.slots)}
        watchers: list[TorchFunctionMode] = [self.choices, self.dataflow]
        if integers := self.arguments.unexplained(placed):
            watchers.append(PointerUse(integers, self.rows, self.dataflow, self.arguments.pointers))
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
        if self.rows.places in tensor.shape[2 if lined_up else 0 :] and path != self.arguments.path:
            return None
        return plain_axes(tensor.shape, [1] * lined_up)

    def _may_hold_inputs(self, tensor: Tensor) -> bool:
        return tensor.ndim > 0 and len(tensor) in self.lengths | self.choices.index_sizes()

    def _declaration(self, call: str, entering: bool, found: Found) -> Declaration | None:
        if not self.network.sites:
            assert isinstance(self.space, RowSpace)
            return self.space.declared
        if self.arguments.shuffled or self.arguments.dim != 3:
            return None
        module = self.network.modules[module_of(call)]
        return declared_by(module, found.path, entering, found.tensor)

    def _read(
        self, tensor: Tensor, flow: Flow, declared: Declaration | None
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
            shuffled=self.arguments.shuffled,
            tracked=tracked if self.is_dense else None,
            indexed=self.choices.index_sizes(),
        )
        return None, [*(_suited(layouts, declared) or layouts)]

    def _typed(self, untyped: Site, found: Found) -> tuple[Declaration, list[Layout]]:
        given, shape = self.output_types[found.path], standardise(found.tensor, None).shape
        shuffled = self.arguments.shuffled
        declared = read_type(given, shape[-1] if shuffled else self.arguments.dim)
        _, layouts = self._read(found.tensor, self._output_flow("", found.tensor), None)
        if shuffled and not isinstance(declared, Invariant):
            # It belongs to the points, and so must move with them.
            layouts = [one for one in layouts if STILL not in getattr(one, "kinds", ())]
        if not isinstance(declared, Invariant) and shape[-1] != getattr(declared, "dim", None):
            return declared, []
        if isinstance(declared, Vectors) and found.tensor.ndim == 1:
            return declared, [RowLayout((), kinds=(CHANNEL,), channel_shape=(declared.dim,))]
        return declared, [replace(one, fit="channels") for one in _suited(layouts, declared)]


def _suited(layouts: list, declared: Declaration | None) -> list[RowLayout]:
    """A type acts on the last axis."""
    free = declared is None or isinstance(declared, Invariant)
    return [one for one in layouts if free or one.kinds[-1] == CHANNEL]
