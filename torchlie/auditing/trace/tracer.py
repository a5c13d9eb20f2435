"""One forward pass that decides what to measure."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchlie.auditing.declared.base import Declaration
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.trace.dataflow import Dataflow, Flow, merge
from torchlie.auditing.trace.operations import follow_grid
from torchlie.auditing.trace.sites import INPUT, Network, Output, Site, module_of, standardise
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import Layers, named_layers, select, takes_hooks, watch
from torchlie.models.pytrees import Found, find_tensors

# A vector this long for each input would cost gigabytes to compare.
_MAX_CHANNELS = 2**19
_CONTAINERS = (nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict)


class _Unreadable(Exception):
    """A tensor that cannot be measured, and why."""


def trace(runner: Runner, batch: InputBatch, space: Space, layers: Layers) -> Network:
    """Run `batch` through the model, and find its sites."""
    modules = named_layers(runner.model)
    chosen = select(modules, layers)
    network = runner.first_accepted(
        lambda: _Tracer(modules, chosen, layers is not None, space).run(runner, batch)
    )
    if not any(output.listed for output in network.outputs):
        reasons = "; ".join(f"{name or 'the model'} {why}" for name, why in network.skipped.items())
        raise ValueError(f"Expected at least one layer to audit, found none: {reasons}.")
    return network


class _Tracer:
    def __init__(
        self, modules: Mapping[str, nn.Module], chosen: list[str], explicit: bool, space: Space
    ) -> None:
        self.network = Network(modules, len(chosen) < len(modules))
        self.chosen = dict.fromkeys(chosen)
        self.explicit = explicit
        self.space = space
        self.dataflow = Dataflow()
        self.running: list[str] = []
        self.entered_with: dict[str, list[Flow]] = {}
        self.parents: set[str] = set()
        self.declared_earlier: Declaration | None = None
        self.input_shape: tuple[int, ...] = ()

    def run(self, runner: Runner, batch: InputBatch) -> Network:
        network = self.network
        placed = runner.place(runner.working_copy(batch))
        self.input_shape = tuple(placed.shape)
        self._add_site("", True, Found("", placed, runner.input_types[0]), Flow(frozenset()))
        hooked = {name: m for name, m in network.modules.items() if name and takes_hooks(m)}
        self._enter("", runner.model, placed)
        with watch(hooked, before=self._enter, after=self._leave), self.dataflow:
            output = runner(placed, batch)
        self._leave("", runner.model, output)

        called = {module_of(call) for call in self.entered_with}
        for name in self.chosen:
            module = network.modules[name]
            holds_others = any(other.startswith(f"{name}.") for other in called)
            if name not in called and not holds_others and not isinstance(module, _CONTAINERS):
                hookless = "is TorchScript, which takes no hooks"
                network.skipped[name] = "is never called" if takes_hooks(module) else hookless
        return network

    def _enter(self, call: str, module: nn.Module, arguments: Any) -> None:
        self.parents.update(self.running)
        self.entered_with[call] = []
        with torch._C.DisableTorchFunction():
            for found in find_tensors(arguments):
                if (flow := self.dataflow.flow(found.tensor)) is None:
                    continue
                if module_of(call) in self.chosen or flow.copy_of == INPUT:
                    with suppress(_Unreadable):  # not a layer's output, so nobody misses it
                        self._site_of(call, True, found, flow)
                self.entered_with[call].append(self.dataflow.flow(found.tensor) or flow)
        self.running.append(call)

    def _leave(self, call: str, module: nn.Module, output: Any) -> None:
        del self.running[self.running.index(call) :]
        tensors = list(find_tensors(output))
        if module_of(call) not in self.chosen:
            for found in tensors:
                self.declared_earlier = (
                    self.space.declaration(found.field_type) or self.declared_earlier
                )
            return
        if not tensors:
            self.network.skipped[call] = f"returns no tensor ({type(output).__name__})"
        before = len(self.network.outputs)
        for found in tensors:
            name = call if len(self.network.outputs) == before else call + found.path
            try:
                with torch._C.DisableTorchFunction():
                    site = self._site_of(call, False, found, self._output_flow(call, found.tensor))
            except _Unreadable as reason:
                self.network.skipped[call + found.path] = str(reason)
                continue
            # A container that hands on its last child's output would only repeat that row.
            own = site.call == call and not site.entering
            listed = own or self.explicit or call not in self.parents
            kind, shape = type(module).__name__, tuple(site.standardise(found.tensor).shape[1:])
            self.network.outputs.append(Output(name, call, kind, site.index, shape, listed))

    def _output_flow(self, call: str, tensor: Tensor) -> Flow:
        if (flow := self.dataflow.flow(tensor)) is not None:
            return flow
        # The trail is lost in TorchScript and NumPy; or the tensor has nothing to do with it.
        if isinstance(tensor, nn.Parameter) or tensor.shape[:1] != self.input_shape[:1]:
            raise _Unreadable("does not depend on the input")
        return merge(self.entered_with[call] or [Flow(frozenset([len(self.network.sites) - 1]))])

    def _site_of(self, call: str, entering: bool, found: Found, flow: Flow) -> Site:
        declared = self.space.declaration(found.field_type)
        if flow.copy_of is not None:
            site = self.network.sites[flow.copy_of]
            if site.index == INPUT and site.declared is None:
                # The model wraps its input itself.
                site.declared, site.claimed = declared, getattr(declared, "group", None)
            if declared is None or declared == site.declared:
                return site
        return self._add_site(call, entering, found, flow)

    def _add_site(self, call: str, entering: bool, found: Found, flow: Flow) -> Site:
        tensor, index = found.tensor, len(self.network.sites)
        declared = self.space.declaration(found.field_type)
        batch_axis = self._batch_axis(tensor)
        shape = tuple(standardise(tensor, batch_axis).shape[1:])
        site = Site(
            index,
            call,
            entering,
            found.path,
            tuple(self.running),
            tuple(sorted(flow.sources)),
            flow.operations,
            flow.windows,
            declared,
            getattr(declared or self.declared_earlier, "group", None),
            tensor.dtype,
            tensor.device,
            batch_axis,
            self._layouts(shape, declared is not None or index == INPUT, flow),
        )
        self.network.sites.append(site)
        if declared is not None:
            self.declared_earlier = None
        self.dataflow.mark(tensor, Flow(frozenset([index]), (), flow.windows, index))
        return site

    def _batch_axis(self, tensor: Tensor) -> int:
        if not (tensor.is_floating_point() or tensor.is_complex()):
            raise _Unreadable(f"holds {str(tensor.dtype).removeprefix('torch.')} values")
        if tensor.layout != torch.strided or tensor.is_nested or not tensor.numel():
            raise _Unreadable("is sparse, nested or empty")
        count = self.input_shape[0]
        if tensor.shape[:1] == (count,):
            return 0
        if tensor.ndim == 3 and tensor.shape[1] == count:  # (tokens, batch, channels)
            return 1
        raise _Unreadable(f"has shape {tuple(tensor.shape)}: no axis for a batch of {count}")

    def _layouts(self, shape: tuple[int, ...], channels_first: bool, flow: Flow) -> list[Layout]:
        sources = [self.network.sites[source].layouts[0] for source in flow.sources]
        size = follow_grid(flow.windows, self.input_shape)
        layouts = self.space.layouts(shape, sources, size, channels_first)
        if not layouts:
            raise _Unreadable("is an attention matrix, not a feature map")
        layouts = [layout for layout in layouts if layout.channels <= _MAX_CHANNELS]
        if not layouts:
            raise _Unreadable(f"has shape {shape} for each input: too wide to compare")
        return layouts
