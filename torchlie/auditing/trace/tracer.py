"""One forward pass that decides what to measure."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchlie.auditing.trace.dataflow import Dataflow, Flow, merge
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.readings import MAX_CHANNELS, Axes
from torchlie.auditing.trace.recording import Recording, copied
from torchlie.auditing.trace.sites import INPUT, Network, Output, Site
from torchlie.auditing.trace.space import Space
from torchlie.checking.leaves import as_tensors, collated, is_ragged, unreadable
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import Layers, module_of, named_layers, select, takes_hooks, watch
from torchlie.models.pytrees import Found, find_tensors, match_types
from torchlie.symmetry.types.base import Type

_CONTAINERS = (nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict)
# Negative values beyond this, and this many times larger than all the others, are a mask's.
_MASK, _MASK_GAP = 1e3, 50
# Two tensors hold the same values if their sums of squares agree to within this.
_SAME_VALUES = 1e-5
_FOURIER = ("fft", "fft2", "fftn")


class Unreadable(Exception):
    """A tensor that cannot be measured, and why."""


def trace(
    kind: type["Tracer"],
    runner: Runner,
    batch: InputBatch,
    space: Space,
    layers: Layers,
    output_types: Any,
    recording: Recording | None = None,
) -> Network:
    """Run `batch` through the model, and find its sites."""
    modules = named_layers(runner.model)
    chosen = select(modules, layers) + ([] if output_types is None else [""])

    def attempt() -> Network:
        tracer = kind(modules, chosen, layers is not None, space, recording)
        return tracer.run(runner, runner.place(batch), output_types)

    network = runner.first_accepted(attempt)
    if not any(output.listed for output in network.outputs):
        reasons = "; ".join(f"{name or 'the model'} {why}" for name, why in network.skipped.items())
        raise ValueError(
            f"Expected at least one layer to audit, found none: {reasons}. To test the output "
            "alone, use `torchlie.check`."
        )
    return network


class Tracer(ABC):
    """Makes a site of each tensor at a module's boundary. Subclasses say how to read one."""

    def __init__(
        self,
        modules: Mapping[str, nn.Module],
        chosen: list[str],
        explicit: bool,
        space: Space,
        recording: Recording | None,
    ) -> None:
        self.chosen = dict.fromkeys(chosen)
        self.network = Network(modules, len(self.chosen) < len(modules))
        self.explicit, self.recording = explicit, recording
        self.space, self.dataflow = space, Dataflow(space.rank)
        self.running: list[str] = []
        self.entered_with: dict[str, list[Flow]] = {}
        self.parents: set[str] = set()
        self.given: dict[str, list[tuple[str, tuple[int, float, float]]]] = {}
        self.declared_earlier: Type | None = None
        self.input_shape: tuple[int, ...] = ()

    def run(self, runner: Runner, placed: InputBatch, output_types: Any) -> Network:
        network = self.network
        self.input_shape = tuple(placed.inputs.shape)
        watchers = self._start(placed)
        placed.map(self._mark_input)
        lead = Found("", placed.inputs, runner.wrapper(self.space.inputs.path))
        axes = self._input_axes(self.space.inputs.path, placed.inputs)
        self._add_site("", True, lead, Flow(frozenset(), axes=axes))
        hooked = {name: m for name, m in network.modules.items() if name and takes_hooks(m)}
        self._enter("", runner.model, placed.inputs)

        def enter(call: str, module: nn.Module, arguments: Any) -> None:
            runner.check_gradients(placed)
            self._enter(call, module, arguments)

        with watch(hooked, before=enter, after=self._leave), ExitStack() as stack:
            for watcher in watchers:
                stack.enter_context(watcher)
            output = as_tensors(runner(placed))
        if self.recording is not None:
            self.recording.output = copied(output)
        for path, reason in unreadable(output).items() if "" in self.chosen else ():
            network.skipped[path] = reason.removeprefix("it ")
            network.unjudged.append(path)
        if is_ragged(output, output_types, self.space.inputs, placed):
            network.item_types, output = output_types, collated(output, {})
            network.unjudged += (paths := [one.path for one in find_tensors(output)])
            network.skipped |= dict.fromkeys(paths, "has other rows for each input")
        network.output_types = match_types(output, output_types, "output_types")
        if network.item_types is None:
            self._leave("", runner.model, output)
        self._finish()

        called = {module_of(call) for call in self.entered_with}
        for name in self.chosen:
            module = network.modules[name]
            holds_others = any(other.startswith(f"{name}.") for other in called)
            if name not in called and not holds_others and not isinstance(module, _CONTAINERS):
                hookless = "is TorchScript, which takes no hooks"
                network.skipped[name] = "is never called" if takes_hooks(module) else hookless
        return network

    def _finish(self) -> None:  # noqa: B027
        """Revise the readings, now that it is known what becomes of each site."""

    def _start(self, placed: InputBatch) -> list[TorchFunctionMode]:
        """Get ready for this batch. Returns what is to watch its operations."""
        return [self.dataflow]

    @abstractmethod
    def _input_axes(self, path: str, tensor: Tensor) -> Axes | None:
        """Which axes of an input hold positions; None if that is not known."""

    def _mark_input(self, path: str, tensor: Tensor) -> Tensor:
        """Every argument counts as coming from the input's site, which holds the leading one."""
        self.dataflow.mark(tensor, Flow(frozenset([INPUT]), axes=self._input_axes(path, tensor)))
        return tensor

    def _declaration(self, call: str, entering: bool, found: Found) -> Type | None:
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
            self._note_copies(call, arguments)
        self.running.append(call)

    def _note_copies(self, call: str, arguments: Any) -> None:
        """Calls that get the same values, in other places or with other signs, are an average's."""
        given = (one.tensor for one in find_tensors(arguments) if self.dataflow.flow(one.tensor))
        tensor = next((one for one in given if one.is_floating_point()), None)
        if tensor is None or tensor.layout != torch.strided or tensor.is_nested:
            return
        earlier, values = self.given.setdefault(module_of(call), []), tensor.detach().flatten()
        picked = values[:: 1 + len(values) // 64].float()
        own = len(values), float(values.float().norm()), float(picked.cumsum(0).sum())
        for other, (count, size, order) in earlier:
            if count == own[0] and abs(size - own[1]) < _SAME_VALUES * size and order != own[2]:
                self.network.copies |= {other, call}
        earlier.append((call, own))

    def _may_depend(self, tensor: Tensor) -> bool:
        """Whether an output may come from the inputs. A Python number shows no trail."""
        return self.dataflow.flow(tensor) is not None or not (tensor.ndim or tensor.requires_grad)

    def _leave(self, call: str, module: nn.Module, output: Any) -> None:
        del self.running[self.running.index(call) :]
        tensors = list(find_tensors(output))
        if module_of(call) not in self.chosen:
            for found in tensors:
                self.declared_earlier = (
                    self.space.declaration(found.field_type) or self.declared_earlier
                )
            return
        if not tensors and call not in self.network.unjudged:
            self.network.skipped[call] = f"returns no tensor ({type(output).__name__})"
        before = len(self.network.outputs)
        for found in tensors:
            name = call if len(self.network.outputs) == before else call + found.path
            try:
                with torch._C.DisableTorchFunction():
                    site = self._site_of(call, False, found, self._output_flow(call, found.tensor))
                    if not call and found.path in self.network.output_types:
                        site = self._add_typed(site, found)
            except Unreadable as reason:
                self.network.skipped[call + found.path] = str(reason)
                if not call and (
                    found.path in self.network.output_types or self._may_depend(found.tensor)
                ):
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
        sites, used = self.network.sites, self.network.consumers()
        loose = [site.index for site in sites if call in site.within and not used[site.index]]
        given = self.entered_with[call] or [Flow(frozenset([len(sites) - 1]))]
        return merge([*given, Flow(frozenset(loose))])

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
        tensor = tensor.dequantize() if tensor.is_quantized else tensor
        discrete = not (tensor.is_floating_point() or tensor.is_complex())
        if discrete and call:  # only the model's own labels are worth a verdict
            raise Unreadable(f"holds {str(tensor.dtype).removeprefix('torch.')} values")
        if tensor.layout != torch.strided or tensor.is_nested or not tensor.numel():
            raise Unreadable("is sparse, nested or empty")
        transforms = [one.name for one in flow.operations if one.name.endswith(_FOURIER)]
        if call and tensor.is_complex() and transforms and not transforms[-1].startswith("fft_i"):
            raise Unreadable("is a spectrum, whose frequencies do not move as positions do")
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
            masked_below=None if discrete else _mask_level(tensor),
            discrete=discrete,
        )
        self._append(site, tensor)
        if declared is not None:
            self.declared_earlier = None
        self.dataflow.mark(
            found.tensor, Flow(frozenset([index]), (), flow.windows, index, flow.axes)
        )
        return site

    @abstractmethod
    def _read(
        self, tensor: Tensor, flow: Flow, declared: Type | None
    ) -> tuple[int | None, list[Layout]]:
        """The axis of the batch, and the readings of the rest."""

    @abstractmethod
    def _typed(self, untyped: Site, found: Found, kind: Type) -> tuple[Type, list[Layout]]:
        """The type as it applies to an output, and the readings that suit it."""

    def _add_typed(self, untyped: Site, found: Found) -> Site:
        """A second site for an output, so that a wrong type is told from a layer that breaks."""
        kind, layouts = self._typed(untyped, found, self.network.output_types[found.path])
        if not layouts:
            raise ValueError(
                f"Expected output{found.path} to be {kind}, as `output_types` says, "
                f"got shape {tuple(found.tensor.shape)}."
            )
        place: dict[str, Any] = {"call": "", "entering": False, "path": found.path, "within": ()}
        site = replace(untyped, index=len(self.network.sites), sources=(untyped.index,), **place)
        site.operations, site.layouts, site.kind, site.declared = (), layouts, kind, None
        site.claimed = kind.group or untyped.claimed
        self._append(site, found.tensor)
        return site

    def _append(self, site: Site, tensor: Tensor) -> None:
        self.network.sites.append(site)
        if self.recording is not None:
            self.recording.add(site, tensor)


def _mask_level(tensor: Tensor) -> float | None:
    """A level below which all values are a mask's, such as −1e9, which would swamp the others."""
    if tensor.is_complex() or not (values := tensor.detach()).min() < -_MASK:
        return None
    level = -max(_MASK, _MASK_GAP * float(values.masked_fill(values < -_MASK, 0).abs().max()))
    alone = (values < -_MASK).equal(values < level) and not (values < level).all()
    return (
        level / 2 if alone else torch.finfo(values.dtype).min if values.isneginf().any() else None
    )
