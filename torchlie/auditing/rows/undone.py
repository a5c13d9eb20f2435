"""Breaks that a model makes on purpose, and undoes.

A block may pass through a frame for each edge, or scale positions before it subtracts them. Small
weights can hide a true fault as well, so the layers after it must be shown to listen.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from torchlie._batch import seeded_normal, without_autocast
from torchlie.auditing.judge.isolation import overwrite
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.subject import Done, Subject
from torchlie.models.batches import InputBatch
from torchlie.models.preserve import preserved_randomness
from torchlie.report.findings import CANCELLED, CONSTANT, HOLDS, NOT_FINITE
from torchlie.symmetry.groups.elements import Element

# Noise as large as the break must change a later layer by this many times its tolerance.
_LISTENS = 30


def excuse_undone(subject: Subject, batch: InputBatch, verdicts: Sequence[Verdict]) -> None:
    """Mark as cancelled the breaks from which every path leads to a layer that holds exactly."""
    sites = subject.sites
    consumers: list[list[int]] = [[] for _ in sites]
    for site in sites:
        for source in site.sources:
            consumers[source].append(site.index)
    outputs = {output.site for output in subject.network.outputs if not output.call}
    listener = _Listener(subject, batch, verdicts)
    for element in verdicts[INPUT].status:
        exits = _exits(element, verdicts, consumers, outputs)
        for index in sorted(exits):
            before = [verdicts[one].status[element] for one in sites[index].sources if one in exits]
            error = verdicts[index].scores.error(element)
            if before:
                undone = set(before) == {CANCELLED}
            else:
                undone = listener.is_heard(index, error if error < 1 else 1, exits[index])
            if undone:
                verdicts[index].status[element] = CANCELLED


def _exits(
    element: Element, verdicts: Sequence[Verdict], consumers: list[list[int]], outputs: set[int]
) -> dict[int, set[int]]:
    """For each site that does not hold and whose damage goes no further, where it ends."""
    exits: dict[int, set[int]] = {}
    for index in range(len(verdicts) - 1, INPUT, -1):
        verdict = verdicts[index]
        if verdict.status[element] == HOLDS or verdict.scores.problem in (CONSTANT, NOT_FINITE):
            continue
        after = [one for one in consumers[index] if verdicts[one].scores.problem != CONSTANT]
        ends = [
            {one} if verdicts[one].status[element] == HOLDS else exits.get(one) for one in after
        ]
        if index not in outputs and ends and all(ends):
            exits[index] = set().union(*filter(None, ends))
    return exits


class _Listener:
    """Finds how much a change at one site changes the others, on one batch."""

    def __init__(self, subject: Subject, batch: InputBatch, verdicts: Sequence[Verdict]) -> None:
        self.subject, self.batch, self.verdicts = subject, batch, verdicts
        self._plain: dict[int, Tensor] = {}
        self._heard: dict[tuple[int, int, frozenset[int]], bool] = {}

    def is_heard(self, index: int, size: float, exits: set[int]) -> bool:
        # Rounded down to a power of ten, so that one pass serves for several elements.
        key = index, math.floor(math.log10(max(size, 1e-30))), frozenset(exits)
        if key not in self._heard:
            self._plain |= self._run(exits - set(self._plain), INPUT, 0)
            noisy = self._run(exits, index, 10.0 ** key[1])
            self._heard[key] = any(self._differs(one, after) for one, after in noisy.items())
        return self._heard[key]

    def _differs(self, index: int, after: Tensor) -> bool:
        if (before := self._plain.get(index)) is None or before.shape != after.shape:
            return False
        tolerance = self.verdicts[index].scores.rounding
        return bool((after - before).norm() > _LISTENS * tolerance * _spread(before).norm())

    def _run(self, wanted: set[int], disturbed: int, size: float) -> dict[int, Tensor]:
        seen: dict[int, Tensor] = {}

        def visit(site: Site, tensor: Tensor) -> Tensor | None:
            if site.index in wanted:
                seen[site.index] = site.standardise(tensor).to(torch.float64, copy=True)
                if len(seen) == len(wanted):
                    raise Done
            if site.index != disturbed or not size or not tensor.is_floating_point():
                return None
            with without_autocast(tensor.device):
                noise = seeded_normal(tensor.shape, disturbed, tensor) * _spread(tensor)
                return overwrite(tensor, tensor + size * noise)

        # The model may reject made-up activations; what it did not reach has heard nothing.
        rejections = suppress(RuntimeError, ValueError, AssertionError, IndexError)
        with preserved_randomness(self.subject.runner.model), rejections:
            if wanted:
                self.subject.run(self.subject.runner.working_copy(self.batch), visit)
        return seen


def _spread(tensor: Tensor) -> Tensor:
    return tensor - tensor.mean(0) if tensor.ndim and len(tensor) > 1 else tensor
