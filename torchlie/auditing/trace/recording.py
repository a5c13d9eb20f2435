"""What passes have given, kept so that they need not be run again."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.models.batches import InputBatch
from torchlie.models.pytrees import find_tensors, map_tensors
from torchlie.symmetry.groups.elements import Element

# Numbers that are kept, of activations and of outputs (128 MB in float32). The rest is run again.
_MOST_VALUES = 2**25


class Recording:
    """The traced pass for the first measurement, and that measurement's outputs for the check.

    Attributes:
        tensors, output: Each site's tensor in the traced pass, or none, and the model's output.
        most_batches: How many of the first batches the check will see.
    """

    def __init__(self) -> None:
        self.most_batches = math.inf
        self.tensors: list[Tensor] = []
        self.output: Any = None
        self._batches: list[tuple[InputBatch, dict[Element, Any]]] = []
        self._traced = self._returned = 0

    def add(self, site: Site, tensor: Tensor) -> None:
        if site.index == INPUT:  # the trace may start again, with another way to call the model
            self.tensors, self._traced = [], 0
        self._traced += tensor.numel()
        if self._traced <= _MOST_VALUES:
            self.tensors.append(tensor.detach().clone())
        else:
            self.tensors = []

    def take(self) -> list[Tensor]:
        """The tensors, which are given only once."""
        tensors, self.tensors = self.tensors, []
        return tensors

    def keep(self, batch: InputBatch, element: Element, output: Any) -> None:
        """Note the output for a batch that the element has moved."""
        self._returned += sum(one.tensor.numel() for one in find_tensors((batch.inputs, output)))
        is_new = not self._batches or self._batches[-1][0] is not batch
        if self._returned <= _MOST_VALUES and len(self._batches) + is_new <= self.most_batches:
            self._batches += [(batch, {})] if is_new else []
            self._batches[-1][1][element] = copied(output)

    def outputs(self, batch: InputBatch) -> dict[Element, Any]:
        """Those for the next batch, unless a loader has given other inputs this time."""
        if not self._batches:
            return {}
        kept, outputs = self._batches.pop(0)
        before, now = kept.tensors(), batch.tensors()
        is_same = before.keys() == now.keys() and all(
            x.equal(now[p].to(x)) for p, x in before.items()
        )
        return outputs if is_same else {}


def copied(output: Any) -> Any:
    """A model may write its next output into the same storage."""
    return map_tensors(output, lambda _, tensor: tensor.detach().clone())


def portable(batch: InputBatch, keep_item: bool = False) -> InputBatch:
    """A batch that can be pickled, which field types cannot, and without the storage it is in."""
    keep_item = batch.path is not None or (keep_item and batch.field_type is None)
    item = map_tensors(batch.item, lambda _, t: t.to("cpu", copy=True)) if keep_item else None
    return replace(batch, inputs=batch.inputs.to("cpu", copy=True), field_type=None, item=item)
