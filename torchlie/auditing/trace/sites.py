"""The places in a network where activations are measured, and how they feed one another."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.operations import Operation, Window
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.types.base import Type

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
        declared: Its declared type, or None.
        claimed: The group of that type, or else of the last one that is left out of the audit.
        batch_axis: None where it is read as rows, of which an input may have any number.
        kind: The type that the user gave it, if it is an output.
        masked_below: Values below this stand for entries that are masked out, and are read as 0.
        discrete: Whether it holds integers, which are measured as `dtype`.
    """

    index: int
    call: str
    entering: bool
    path: str
    within: tuple[str, ...]
    sources: tuple[int, ...]
    operations: tuple[Operation, ...]
    windows: tuple[Window, ...]
    declared: Type | None
    claimed: TransformGroup | None
    dtype: torch.dtype
    device: torch.device
    batch_axis: int | None
    layouts: list[Layout]
    kind: Type | None = None
    masked_below: float | None = None
    discrete: bool = False

    def standardise(self, tensor: Tensor) -> Tensor:
        """The tensor with its batch axis first, and with real values."""
        if self.masked_below is not None:
            tensor = tensor.masked_fill(tensor < self.masked_below, 0)
        return standardise(tensor, self.batch_axis)

    def restore(self, activation: Tensor) -> Tensor:
        """The inverse of `standardise`, for a map."""
        if self.dtype.is_complex:
            real, imaginary = activation.chunk(2, 1)
            activation = torch.complex(real, imaginary)
        return activation.movedim(0, self.batch_axis or 0)

    @property
    def typed(self) -> bool:
        """Whether it is an output whose type the user gave."""
        return self.kind is not None

    def is_read_at(self, output: "Output") -> bool:
        """Whether it is that output itself, and no earlier tensor that the output passes on."""
        return (self.call, self.entering, self.path) == (output.call, False, output.path)

    @property
    def built_for(self) -> TransformGroup | None:
        """The group of its declared type."""
        return getattr(self.kind or self.declared, "group", None)

    def representation(self, element: Element) -> Tensor | None:
        """The declared ρ(element), if there is one."""
        if self.typed:  # it is seen with the element undone
            return IDENTITY.in_dimension(1)
        return None if self.declared is None else self.declared.representation(element)


def standardise(tensor: Tensor, batch_axis: int | None) -> Tensor:
    """The tensor with its batch axis first; real and imaginary parts become channels."""
    tensor = tensor.dequantize() if tensor.is_quantized else tensor
    if batch_axis is None:
        tensor = tensor if tensor.ndim else tensor[None]
        tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    if batch_axis:
        tensor = tensor.movedim(batch_axis, 0)
    if tensor.is_complex():
        parts = (tensor.real, tensor.imag)
        return torch.cat(parts, 1) if tensor.ndim > 1 else torch.stack(parts, 1)
    return tensor if tensor.is_floating_point() else tensor.float()


@dataclass(frozen=True)
class Output:
    """A tensor that a module returns. Several may share a site, when one only passes it on.

    Attributes:
        listed: Whether it has a row. If not, it can still be looked up, as long as it is `shown`.
    """

    name: str
    call: str
    kind: str
    site: int
    shape: tuple[int, ...]
    listed: bool
    path: str
    shown: bool = True


@dataclass
class Network:
    """What one traced forward pass showed.

    Attributes:
        partial: Whether the user left some layers out.
        skipped: What is not measured, with the reason.
        unjudged: Those of the model's own outputs that are skipped, though they could be wrong.
        output_types: Those that the user gave, by path.
        item_types: The same as given, if the output is a list with such an item for each input.
        copies: The calls of a module that is run on several moved copies of one tensor.
        chooses: Whether it ranks, compares or indexes rows, so that ties could matter.
    """

    modules: Mapping[str, nn.Module]
    partial: bool
    sites: list[Site] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    unjudged: list[str] = field(default_factory=list)
    output_types: dict[str, Type] = field(default_factory=dict)
    item_types: Any = None
    copies: set[str] = field(default_factory=set)
    chooses: bool = False

    def is_copy(self, site: Site) -> bool:
        """Whether a site lies in one of the calls that an average makes."""
        return not self.copies.isdisjoint((*site.within, site.call))

    def consumers(self) -> list[list[int]]:
        """For each site, those that are computed from it."""
        found: list[list[int]] = [[] for _ in self.sites]
        for site in self.sites:
            for source in site.sources:
                found[source].append(site.index)
        return found

    def upstream(self, indices: Iterable[int]) -> set[int]:
        """These sites, and all that they are computed from."""
        found = set(indices)
        for site in self.sites[::-1]:
            found.update(site.sources if site.index in found else ())
        return found

    def ends(self) -> set[int]:
        """The sites that stand for the model's result: its outputs, or the last that are seen."""
        shown = [output for output in self.outputs if output.shown]
        returned = {output.site for output in shown if not output.call}
        if returned and not self.unjudged:
            return returned
        seen = {output.site for output in shown}
        feeding = self.upstream(source for index in seen for source in self.sites[index].sources)
        return returned | (seen - feeding)
