"""One forward pass that decides what to measure."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchlie.auditing.declared.base import Declaration
from torchlie.auditing.declared.values import Image
from torchlie.auditing.spaces.arguments import Arguments
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.readings import (
    MAX_CHANNELS,
    Axes,
    Clues,
    plain_axes,
    swapped_layouts,
)
from torchlie.auditing.trace.axes import axis_size
from torchlie.auditing.trace.dataflow import Dataflow, Flow, merge
from torchlie.auditing.trace.operations import follow_grid
from torchlie.auditing.trace.recording import Recording
from torchlie.auditing.trace.sites import INPUT, Network, Output, Site, module_of, standardise
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import Layers, named_layers, select, takes_hooks, watch
from torchlie.models.pytrees import Found, find_tensors, match_types

_CONTAINERS = (nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict)


class Unreadable(Exception):
    """A tensor that cannot be measured, and why."""


def trace(
    kind: type["Tracer"],
    runner: Runner,
    batch: InputBatch,
    arguments: Arguments,
    layers: Layers,
    output_types: Any,
    recording: Recording | None = None,
) -> Network:
    """Run `batch` through the model, and find its sites."""
    modules = named_layers(runner.model)
    chosen = [*select(modules, layers), *[""] * (output_types is not None)]

    def attempt() -> Network:
        tracer = kind(modules, chosen, layers is not None, arguments, recording)
        return tracer.run(runner, runner.place(batch), output_types)

    network = runner.first_accepted(attempt)
    if not any(output.listed for output in network.outputs):
        reasons = "; ".join(f"{name or 'the model'} {why}" for name, why in network.skipped.items())
        raise ValueError(f"Expected at least one layer to audit, found none: {reasons}.")
    return network


class Tracer:
    """Reads each tensor as one map, token grid or vector for each input."""

    def __init__(
        self,
        modules: Mapping[str, nn.Module],
        chosen: list[str],
        explicit: bool,
        arguments: Arguments,
        recording: Recording | None,
    ) -> None:
        self.chosen = dict.fromkeys(chosen)
        self.network = Network(modules, len(self.chosen) < len(modules))
        self.explicit, self.recording = explicit, recording
        self.arguments, self.space = arguments, arguments.lead
        self.dataflow = Dataflow(self.space.dim)
        self.running: list[str] = []
        self.entered_with: dict[str, list[Flow]] = {}
        self.parents: set[str] = set()
        self.transposed: set[int] = set()  # sites whose axes of positions are out of order
        self.declared_earlier: Declaration | None = None
        self.input_shape: tuple[int, ...] = ()
        self.output_types: dict[str, Any] = {}

    def run(self, runner: Runner, placed: InputBatch, output_types: Any) -> Network:
        network = self.network
        self.input_shape = tuple(placed.inputs.shape)
        watchers = self._start(placed)
        placed.map(self._mark_input)
        lead = Found("", placed.inputs, runner.wrapper(self.arguments.path))
        axes = self._input_axes(self.arguments.path, placed.inputs)
        self._add_site("", True, lead, Flow(frozenset(), axes=axes))
        hooked = {name: m for name, m in network.modules.items() if name and takes_hooks(m)}
        self._enter("", runner.model, placed.inputs)

        def enter(call: str, module: nn.Module, arguments: Any) -> None:
            runner.check_gradients(placed)
            self._enter(call, module, arguments)

        with watch(hooked, before=enter, after=self._leave), ExitStack() as stack:
            for watcher in watchers:
                stack.enter_context(watcher)
            output = runner(placed)
        self.output_types = match_types(output, output_types, "output_types")
        self._leave("", runner.model, output)

        self._doubt_column_order()
        self._keep_swaps_that_are_undone()

        called = {module_of(call) for call in self.entered_with}
        for name in self.chosen:
            module = network.modules[name]
            holds_others = any(other.startswith(f"{name}.") for other in called)
            if name not in called and not holds_others and not isinstance(module, _CONTAINERS):
                hookless = "is TorchScript, which takes no hooks"
                network.skipped[name] = "is never called" if takes_hooks(module) else hookless
        return network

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

    def _start(self, placed: InputBatch) -> list[TorchFunctionMode]:
        """Get ready for this batch. Returns what is to watch its operations."""
        return [self.dataflow]

    def _input_axes(self, path: str, tensor: Tensor) -> Axes | None:
        space = self.arguments.spaces.get(path)
        alike = space is not None and len(space.layout.axes) == len(self.space.layout.axes)
        positions = [axis + 1 for axis in space.layout.axes] if space and alike else []
        known = tensor.ndim <= 2 or (
            alike and space and space.layout.moves == self.space.layout.moves
        )
        return plain_axes(tensor.shape, positions) if known else None

    def _mark_input(self, path: str, tensor: Tensor) -> Tensor:
        """Every argument counts as coming from the input's site, which holds the leading one."""
        self.dataflow.mark(tensor, Flow(frozenset([INPUT]), axes=self._input_axes(path, tensor)))
        return tensor

    def _declaration(self, call: str, entering: bool, found: Found) -> Declaration | None:
        return self.space.declaration(found.field_type)

    def _may_hold_inputs(self, tensor: Tensor) -> bool:
        return tensor.shape[:1] == self.input_shape[:1]

    def _enter(self, call: str, module: nn.Module, arguments: Any) -> None:
        self.parents.update(self.running)
        self.entered_with[call] = []
        with torch._C.DisableTorchFunction():
            for found in find_tensors(arguments):
                if (flow := self.dataflow.flow(found.tensor)) is None:
                    continue
                if module_of(call) in self.chosen or flow.copy_of == INPUT:
                    with suppress(Unreadable):  # not a layer's output, so nobody misses it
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
                    if not call and found.path in self.output_types:
                        site = self._add_typed(site, found)
            except Unreadable as reason:
                self.network.skipped[call + found.path] = str(reason)
                typed = found.path in self.output_types
                if not call and (typed or (found.tensor.ndim and self.dataflow.flow(found.tensor))):
                    self.network.unjudged.append(found.path)
                continue
            # A container that hands on its last child's output would only repeat that row.
            own = site.call == call and not site.entering
            listed = own or self.explicit or call not in self.parents
            with torch._C.DisableTorchFunction():
                kind, shape = type(module).__name__, tuple(site.standardise(found.tensor).shape[1:])
            row = Output(name, call, kind, site.index, shape, listed, found.path)
            self.network.outputs.append(row)

    def _output_flow(self, call: str, tensor: Tensor) -> Flow:
        if (flow := self.dataflow.flow(tensor)) is not None:
            return flow
        # The trail is lost in TorchScript and NumPy; or the tensor has nothing to do with it.
        if isinstance(tensor, nn.Parameter) or not self._may_hold_inputs(tensor):
            raise Unreadable("does not depend on the input")
        return merge(self.entered_with[call] or [Flow(frozenset([len(self.network.sites) - 1]))])

    def _site_of(self, call: str, entering: bool, found: Found, flow: Flow) -> Site:
        declared = self._declaration(call, entering, found)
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
        discrete = not (tensor.is_floating_point() or tensor.is_complex())
        if discrete and call:  # only the model's own labels are worth a verdict
            raise Unreadable(f"holds {str(tensor.dtype).removeprefix('torch.')} values")
        if tensor.layout != torch.strided or tensor.is_nested or not tensor.numel():
            raise Unreadable("is sparse, nested or empty")
        declared = self._declaration(call, entering, found)
        batch_axis, layouts = self._read(tensor, flow, declared)
        if not (layouts := [one for one in layouts if one.channels <= MAX_CHANNELS]):
            raise Unreadable(f"has shape {tuple(tensor.shape)}: too wide to compare")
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
            torch.float32 if discrete else tensor.dtype,
            tensor.device,
            batch_axis,
            layouts,
            discrete=discrete,
        )
        self._append(site, tensor)
        if declared is not None:
            self.declared_earlier = None
        self.dataflow.mark(tensor, Flow(frozenset([index]), (), flow.windows, index, flow.axes))
        return site

    def _read(
        self, tensor: Tensor, flow: Flow, declared: Declaration | None
    ) -> tuple[int | None, list[Layout]]:
        """The axis of the batch, and the readings of the rest."""
        axis = self._batch_axis(tensor)
        if len(self.network.sites) == INPUT:
            return axis, [self.space.layout]
        return axis, self._layouts(standardise(tensor, axis), axis, flow, declared)

    def _typed(self, untyped: Site, found: Found) -> tuple[Declaration, list[Layout]]:
        """The type that the user gave an output, and the readings that suit it."""
        declared = self.space.read_type(self.output_types[found.path])
        shape = tuple(untyped.standardise(found.tensor).shape[1:])
        # A site may stand for a tensor that was flattened since.
        proposed = untyped.layouts
        if proposed[0].shape != shape:
            flow = self._output_flow("", found.tensor)
            proposed = self._layouts(untyped.standardise(found.tensor), 0, flow, None)
        layouts = declared.layouts(shape, [one for one in proposed if not one.is_swapped])
        if not layouts and proposed[-1].fit == "unclear" and isinstance(declared, Image):
            raise Unreadable("is flattened in a way that hides where its pixels lie")
        return declared, layouts

    def _add_typed(self, untyped: Site, found: Found) -> Site:
        """A second site for an output, so that a wrong type is told from a layer that breaks."""
        declared, layouts = self._typed(untyped, found)
        if not layouts:
            raise ValueError(
                f"Expected output{found.path} to be {declared}, as `output_types` says, "
                f"got shape {tuple(found.tensor.shape)}."
            )
        place: dict[str, Any] = {"call": "", "entering": False, "path": found.path, "within": ()}
        site = replace(untyped, index=len(self.network.sites), sources=(untyped.index,), **place)
        site.operations, site.layouts, site.typed = (), layouts, True
        site.declared, site.claimed = declared, declared.group or untyped.claimed
        self._append(site, found.tensor)
        return site

    def _append(self, site: Site, tensor: Tensor) -> None:
        self.network.sites.append(site)
        if self.recording is not None:
            self.recording.add(site, tensor)

    def _batch_axis(self, tensor: Tensor) -> int:
        count = self.input_shape[0]
        if tensor.shape[:1] == (count,):
            return 0
        if tensor.ndim == 3 and tensor.shape[1] == count:  # (tokens, batch, channels)
            return 1
        raise Unreadable(f"has shape {tuple(tensor.shape)}: no axis for a batch of {count}")

    def _layouts(
        self, activation: Tensor, batch_axis: int, flow: Flow, declared: Declaration | None
    ) -> list[Layout]:
        shape = tuple(activation.shape[1:])
        axes = flow.axes and flow.axes[:batch_axis] + flow.axes[batch_axis + 1 :]
        clues = Clues(
            shape,
            axes if axes is not None and tuple(map(axis_size, axes)) == shape else None,
            [self.network.sites[source].layouts[0] for source in flow.sources],
            follow_grid(flow.windows, self.input_shape, self.space.dim),
            channels_first=declared is not None,
        )
        if not (layouts := self.space.layouts(clues)):
            raise Unreadable("is an attention matrix, not a feature map")
        if (roles := [factor.role for _, factor in clues.places]) != sorted(roles):
            self.transposed.add(len(self.network.sites))
        return [*swapped_layouts(clues, self.space.extent), *layouts]
