"""The places in a network where activations are measured, and how they feed one another."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.trace.operations import Operation, Window
from torchlie.models.modules import watch
from torchlie.models.pytrees import map_tensors

INPUT = 0  # the index of the site that holds the model's own input


@dataclass
class Site:
    """One tensor of the forward pass.

    Attributes:
        index: Its place in execution order.
        call: The module call at which it is seen, such as "pool#2"; "" is the model.
        entering: Whether it goes into that call, having been made by code outside any layer.
        path: Where it is among the call's arguments or outputs.
        within: The calls that are running when it is seen, outermost first.
        sources: The nearest sites that it is computed from.
        operations: What was done to those.
        windows: The sliding windows since the model's input.
        field_type: Its declared e2cnn or escnn type, or None.
        earlier_type: The last type declared by a layer that is left out of the audit.
    """

    index: int
    call: str
    entering: bool
    path: str
    within: tuple[str, ...]
    sources: tuple[int, ...]
    operations: tuple[Operation, ...]
    windows: tuple[Window, ...]
    field_type: Any
    earlier_type: Any
    dtype: torch.dtype
    device: torch.device
    batch_axis: int
    layouts: list[Layout]

    def standardise(self, tensor: Tensor) -> Tensor:
        """The tensor with its batch axis first, and with real values."""
        return standardise(tensor, self.batch_axis)


def standardise(tensor: Tensor, batch_axis: int) -> Tensor:
    """The tensor with its batch axis first; real and imaginary parts become channels."""
    if batch_axis:
        tensor = tensor.movedim(batch_axis, 0)
    if tensor.is_complex():
        parts = (tensor.real, tensor.imag)
        return torch.cat(parts, 1) if tensor.ndim > 1 else torch.stack(parts, 1)
    return tensor


@dataclass(frozen=True)
class Output:
    """A tensor that a module returns. Several may share a site, when one only passes it on."""

    name: str
    call: str
    kind: str
    site: int
    shape: tuple[int, ...]
    listed: bool


@dataclass
class Network:
    """What one traced forward pass showed.

    Attributes:
        partial: Whether the user left some layers out.
        skipped: What is not measured, with the reason.
    """

    modules: Mapping[str, nn.Module]
    partial: bool
    sites: list[Site] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)


def module_of(call: str) -> str:
    """The module's name in the name of one of its calls."""
    name, _, number = call.rpartition("#")
    return name if name and number.isdigit() else call


Visit = Callable[[Site, Tensor], Tensor | None]


class Tap:
    """Shows each site's tensor to a function during a forward pass. It may return a substitute."""

    def __init__(self, network: Network, sites: Iterable[Site] | None = None) -> None:
        sites = network.sites if sites is None else list(sites)
        self._input = next((site for site in sites if site.index == INPUT), None)
        self._sites: dict[tuple[str, bool], dict[str, Site]] = {}
        for site in sites:
            if site.index != INPUT:
                self._sites.setdefault((site.call, site.entering), {})[site.path] = site
        names = dict.fromkeys(module_of(call) for call, _ in self._sites)
        self._modules = {name: network.modules[name] for name in names if name}

    def run(self, forward: Callable[[Tensor], Any], placed: Tensor, visit: Visit) -> None:
        """Call `forward(placed)`, and `visit(site, tensor)` on the way."""
        if self._input is not None:
            visit(self._input, placed)
        with self._hooks(visit):
            output = forward(placed)
        self._show("", False, output, visit)

    def _hooks(self, visit: Visit) -> AbstractContextManager[None]:
        return watch(
            self._modules,
            before=lambda call, _, value: self._show(call, True, value, visit),
            after=lambda call, _, value: self._show(call, False, value, visit),
        )

    def _show(self, call: str, entering: bool, value: Any, visit: Visit) -> Any:
        sites = self._sites.get((call, entering))
        if sites is None:
            return None

        def change(path: str, tensor: Tensor) -> Tensor:
            substitute = visit(sites[path], tensor) if path in sites else None
            return tensor if substitute is None else substitute

        changed = map_tensors(value, change)
        return None if changed is value else changed
