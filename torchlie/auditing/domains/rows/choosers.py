"""Layers that return indices or a mask, as a search for neighbours does.

They have no row, since integers may change and mean the same. So their fault first shows in the
layer that uses them, and is traced back from there.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torchlie.auditing.domains.rows.tracer import CHOICE
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Subject
from torchlie.auditing.trace.trials import Trial
from torchlie.models.batches import InputBatch
from torchlie.models.graphs import is_index
from torchlie.models.modules import module_of, watch
from torchlie.models.pytrees import find_tensors
from torchlie.symmetry.domains.places import PLACES, SETS, renumbered
from torchlie.symmetry.domains.rows import RowInputs
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.permutations import Shuffle


def _calls(site: Site) -> list[str]:
    return [operation.detail for operation in site.operations if operation.name == CHOICE]


class Choosers:
    """Compares what such layers return, on one batch."""

    def __init__(self, subject: Subject, batch: InputBatch) -> None:
        assert isinstance(subject.space.inputs, RowInputs)
        self._subject, self._inputs = subject, subject.space.inputs
        self._batch = subject.runner.working_copy(batch)
        self._rows = self._inputs.rows(self._batch)
        self._returned = cache(self._run)

    def at_fault(self, site: Site, element: Element) -> str:
        """The first call on the way from its sources that chose otherwise under the element."""
        for call in _calls(site):
            pairs = zip(
                *(self._returned(e).get(call, ()) for e in (IDENTITY, element)), strict=False
            )
            if not all(self._agree(before, after, element) for before, after in pairs):
                return call
        return ""

    def _run(self, element: Element) -> dict[str, list[Tensor]]:
        subject, returned = self._subject, dict[str, list[Tensor]]()

        def keep(call: str, _: nn.Module, output: Any) -> None:
            tensors = (found.tensor for found in find_tensors(output))
            discrete = (one for one in tensors if one.dtype == torch.bool or is_index(one))
            returned[call] = [one.to("cpu", copy=True) for one in discrete]

        names = {module_of(call) for site in subject.sites for call in _calls(site)}
        with watch({name: subject.network.modules[name] for name in names}, after=keep):
            subject.intervene(self._batch, lambda *_: None, (), Trial(element))
        return returned

    def _agree(self, before: Tensor, after: Tensor, element: Element) -> bool:
        """Whether they hold the same in any order, as labels or as the numbers of points."""
        rows, dense = self._rows, self._inputs.is_dense
        if before.shape != after.shape:
            return False
        meanings = [before]
        if isinstance(element, Shuffle) and is_index(before):
            meanings.append(renumbered(before, rows, element, dense=dense))
        count = 1
        if dense and before.shape[:2] == rows.real.shape and before.ndim > 2:
            meanings += [rows.shuffle(one, (SETS, PLACES), element) for one in meanings]
            count = rows.real.numel()
        got, *wanted = (one.reshape(count, -1).long().sort().values for one in (after, *meanings))
        return any(torch.equal(got, one) for one in wanted)
