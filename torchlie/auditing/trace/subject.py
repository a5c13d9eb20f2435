"""A model, traced and ready to be run on transformed inputs. The audit and the loss start here."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchlie._batch import without_autocast
from torchlie.auditing.declared.values import check_types
from torchlie.auditing.rows.arguments import RowArguments
from torchlie.auditing.rows.tracer import RowTracer
from torchlie.auditing.spaces.arguments import ActionLike, Arguments
from torchlie.auditing.spaces.kinds import arguments_of, evident_types, usual_group
from torchlie.auditing.trace.recording import Recording
from torchlie.auditing.trace.sites import INPUT, Site, module_of
from torchlie.auditing.trace.tracer import Tracer, trace
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.functions import as_model
from torchlie.models.modules import Layers, watch
from torchlie.models.pytrees import find_tensors, map_tensors, match_types
from torchlie.symmetry.groups.base import TransformGroup

Visit = Callable[[Site, Tensor], Tensor | None]


class Done(Exception):
    """Raised by a visit, to end a pass whose later layers are not needed."""


@dataclass(frozen=True)
class Wiring:
    """The options of `torchlie.audit` that say how to call the model, and what to look at."""

    layers: Layers = None
    forward: Callable[..., Any] | None = None
    action: ActionLike = None
    input_types: Any = None
    output_types: Any = None
    group: TransformGroup | None = None

    def __post_init__(self) -> None:
        check_types([self.input_types, self.output_types])

    def types(self, batch: InputBatch) -> dict[str, Any]:
        """The type that the user gave for each input, by its path."""
        taken = batch.inputs if batch.path is None else batch.item
        return match_types(taken, self.input_types, "input_types")

    def settled(self, group: TransformGroup | None, model: Any, batch: InputBatch) -> Self:
        """With the types that go without saying, and the group, or else the inputs' usual one."""
        types = self.input_types
        if types is None and self.action is None:
            types = evident_types(model, batch, group)
        typed = replace(self, input_types=types)
        return replace(typed, group=group or usual_group(batch, typed.types(batch), self.action))

    def arguments(self, batch: InputBatch) -> Arguments:
        """How transformations act on the inputs."""
        return arguments_of(batch, self.types(batch), self.action, self.group)

    def runner(self, model: nn.Module, batch: InputBatch) -> Runner:
        return Runner(model, self.forward, batch, self.types(batch))

    def module(self, model: Any, batch: InputBatch) -> nn.Module:
        """The module inside any wrappers, or one that stands for a plain function."""

        def call(module: nn.Module) -> None:
            runner = self.runner(module, batch)
            runner.first_accepted(lambda: runner(runner.place(batch)))

        return as_model(model, call)


class Subject:
    """How to call the model, how its inputs transform, and where its sites are."""

    def __init__(
        self, model: nn.Module, batch: InputBatch, wiring: Wiring, record: bool = False
    ) -> None:
        self.wiring, self.runner = wiring, wiring.runner(model, batch)
        working = self.runner.working_copy(batch)
        with without_autocast(batch.inputs.device):
            self.arguments = arguments = wiring.arguments(working)
        kind = RowTracer if isinstance(arguments, RowArguments) else Tracer
        self._recording = Recording(batch) if record else None
        self.network = trace(
            kind,
            self.runner,
            working,
            arguments,
            wiring.layers,
            wiring.output_types,
            self._recording,
        )
        self.sites = self.network.sites
        # Only now is it known whether the model reads its input channels as vectors.
        self.space = arguments.lead.with_channels(self.sites[INPUT].declared)
        arguments.spaces[arguments.path] = self.space

    def recorded(self, batch: InputBatch) -> list[Tensor]:
        """Each site's tensor in the traced pass, if that was on this batch. They are given once."""
        recording, self._recording = self._recording, None
        return recording.tensors if recording and recording.batch is batch else []

    def run(
        self,
        batch: InputBatch,
        visit: Visit,
        sites: Iterable[Site] | None = None,
        watcher: TorchFunctionMode | None = None,
    ) -> set[int]:
        """One forward pass, with `visit(site, tensor)` on the way.

        That may return a substitute, or raise `Done`. Where the model only passes a layer's result
        on, that layer's site stands for its output: returns those that did not in this pass.
        """
        passed_on = [
            output
            for output in self.network.outputs
            if sites is None and not output.call and not self.sites[output.site].is_read_at(output)
        ]
        wanted, kept = {output.site for output in passed_on}, {}

        def keeping(site: Site, tensor: Tensor) -> Tensor | None:
            substitute = visit(site, tensor)
            if site.index in wanted:
                kept[site.index] = (tensor if substitute is None else substitute).detach().clone()
            return substitute

        with suppress(Done):
            result = self._run(batch, keeping, sites, watcher)
            returned = {found.path: found.tensor for found in find_tensors(result)}
            return {o.site for o in passed_on if not _same(kept.get(o.site), returned.get(o.path))}
        return set()

    def _run(
        self,
        batch: InputBatch,
        visit: Visit,
        sites: Iterable[Site] | None,
        watcher: TorchFunctionMode | None,
    ) -> Any:
        placed = self.runner.place(batch)
        # The model may build a graph of its own, which is no part of what is measured.
        visit = visit if torch.is_grad_enabled() else torch.no_grad()(visit)
        places: dict[tuple[str, bool], dict[str, list[Site]]] = {}
        for site in self.sites if sites is None else sites:
            if site.index == INPUT:
                visit(site, placed.inputs)
            else:
                places.setdefault((site.call, site.entering), {}).setdefault(site.path, []).append(
                    site
                )

        def show(call: str, entering: bool, value: Any) -> Any:
            if (here := places.get((call, entering))) is None:
                return None

            def change(path: str, tensor: Tensor) -> Tensor:
                for site in here.get(path, ()):
                    tensor = tensor if (substitute := visit(site, tensor)) is None else substitute
                return tensor

            changed = map_tensors(value, change)
            return None if changed is value else changed

        names = (module_of(call) for call, _ in places if call)
        with (
            watch(
                {name: self.network.modules[name] for name in names},
                before=lambda call, _, value: show(call, True, value),
                after=lambda call, _, value: show(call, False, value),
            ),
            watcher or nullcontext(),
        ):
            output = self.runner(placed)
        show("", False, output)
        return output


def _same(one: Tensor | None, other: Tensor | None) -> bool:
    """Whether they hold the same values, in any shape."""
    if one is None or other is None or (one.numel(), one.dtype) != (other.numel(), other.dtype):
        return False
    one, other = one.flatten(), other.detach().flatten().to(one.device)
    return torch.equal(one, other) or bool(((one == other) | one.isnan()).all())
