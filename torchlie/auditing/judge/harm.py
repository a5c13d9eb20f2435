"""Blame needs harm: a hidden layer is at fault only if its break reaches the output.

A block may pass through a frame for each edge or through chunks, average over moved copies, or
compute a state that nothing uses. Small weights can hide a true fault as well, so the layers at
which a break ends must be shown to listen to it.
"""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchlie._batch import seeded_normal
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.measure.scores import LARGEST_EXACT_ERROR
from torchlie.auditing.trace.sites import INPUT, Network, Site
from torchlie.auditing.trace.subject import Done, Subject
from torchlie.models.batches import InputBatch
from torchlie.models.modules import module_of
from torchlie.report.findings import (
    BROKEN,
    CANCELLED,
    CONSTANT,
    HOLDS,
    NOT_FINITE,
    NOT_ORTHOGONAL,
    UNKNOWN,
)
from torchlie.symmetry.groups.elements import Element

# Noise as large as the break must change a later layer by this many times its tolerance.
_LISTENS = 30


def excuse_harmless(
    subject: Subject,
    verdicts: Sequence[Verdict],
    elements: Sequence[Element],
    batch: InputBatch | None,
    ends: Collection[int] = (),
) -> None:
    """Mark as cancelled what does not hold under these exact elements, and does no harm.

    Without a `batch`, every layer is taken to listen. Damage counts at `ends` as at an output.
    """
    network = subject.network
    consumers, ends = network.consumers(), {*ends, *network.ends()}
    listener = _Listener(subject, batch, verdicts) if batch is not None else None
    for element in elements:
        exits = _exits(element, verdicts, consumers, ends)
        for index in sorted(exits):
            site, verdict = network.sites[index], verdicts[index]
            before = [verdicts[one].status[element] for one in site.sources if one in exits]
            if network.is_copy(site) or (before and set(before) == {CANCELLED}):
                verdict.status[element] = CANCELLED
            elif before or _disobeys(site, verdict, element):
                continue
            elif listener is None or listener.is_harmless(index, element, exits[index]):
                verdict.status[element] = CANCELLED
    for site, verdict in zip(network.sites, verdicts, strict=True):
        # Any network may be averaged over copies. If that fails, the averaging is at fault.
        if network.is_copy(site) and site.index not in ends:
            verdict.status |= dict.fromkeys(verdict.having(BROKEN), CANCELLED)
    for index in ends:
        for element in verdicts[index].scores.linear.intersection(verdicts[index].having(BROKEN)):
            _doubt_convention(network, verdicts, index, element)


def _disobeys(site: Site, verdict: Verdict, element: Element) -> bool:
    """Whether it breaks a type that it declares."""
    declares = site.declared is not None and site.declared.is_defined(element)
    return declares and element.mixes_channels and verdict.status[element] == BROKEN


def _exits(
    element: Element, verdicts: Sequence[Verdict], consumers: list[list[int]], ends: set[int]
) -> dict[int, set[int]]:
    """For each site that does not hold and does no harm, the sites where its damage ends."""
    exits: dict[int, set[int]] = {}
    for index in range(len(verdicts) - 1, INPUT, -1):
        verdict = verdicts[index]
        if verdict.status[element] == HOLDS or verdict.scores.problem in (CONSTANT, NOT_FINITE):
            continue
        # A layer that is constant today, as one that starts at zero is, may pass it on tomorrow.
        after = [one for one in consumers[index] if verdicts[one].scores.problem != CONSTANT]
        found = [{i} if verdicts[i].status[element] == HOLDS else exits.get(i) for i in after]
        if index not in ends and None not in found and (after or not consumers[index]):
            exits[index] = set().union(*filter(None, found))
    return exits


def _doubt_convention(
    network: Network, verdicts: Sequence[Verdict], output: int, element: Element
) -> None:
    """An output that moves by an affine map may be in pixels or in Voigt's order, and be right.

    Not if that map comes from weights, or from channels that a group convolution has permuted.
    """
    broken = {output}
    for site in network.sites[: output + 1][::-1]:
        if site.index in broken:
            module = network.modules[module_of(site.call)]
            weighted = any(one.has_weights for one in site.operations) or module._parameters
            sources = [verdicts[source] for source in site.sources]
            if weighted or any(one.scores.channels == "permuted" for one in sources):
                return
            broken |= {one for one in site.sources if verdicts[one].status[element] == BROKEN}
    for index in broken:
        verdicts[index].status[element] = UNKNOWN
        verdicts[index].scores.doubts[element] = NOT_ORTHOGONAL
        verdicts[index].group = None


class _Listener:
    """Finds how much a change at one site changes the others, on one batch."""

    def __init__(self, subject: Subject, batch: InputBatch, verdicts: Sequence[Verdict]) -> None:
        self.subject, self.batch, self.verdicts = subject, batch, verdicts
        self._plain: dict[int, Tensor] = {}
        self._heard: dict[tuple[int, int, frozenset[int]], bool] = {}

    def is_harmless(self, index: int, element: Element, exits: set[int]) -> bool:
        """Whether a break that ends at `exits` is undone there, and not hidden by small weights."""
        scores, sites = self.verdicts[index].scores, self.subject.sites
        size = scores.error(element)
        # No layer could be shown to listen to a break so near to rounding: the output must tell.
        is_faint = size <= min(_LISTENS * scores.rounding, LARGEST_EXACT_ERROR)
        ends = (self.verdicts[one].status[element] for one in self.subject.network.ends())
        if not exits or (is_faint and element not in scores.doubts and BROKEN not in ends):
            return True
        # An error in doubt has no known size. What is typed or invariant holds regardless.
        settled = all(
            sites[i].typed or self.verdicts[i].scores.is_unchanged(element) for i in exits
        )
        return self._is_heard(index, 1 if settled and element in scores.doubts else size, exits)

    def _is_heard(self, index: int, size: float, exits: set[int]) -> bool:
        # Rounded down to a power of ten, so that one pass serves for several elements.
        power = math.floor(math.log10(max(size, 1e-30))) if size < 1 else 0
        if (key := (index, power, frozenset(exits))) not in self._heard:
            self._plain |= self._run(exits - set(self._plain), INPUT, 0)
            noisy = self._run(exits, index, 10.0**power)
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
                seen[site.index] = site.standardise(tensor).cpu().to(torch.float64, copy=True)
                if len(seen) == len(wanted):
                    raise Done
            if site.index != disturbed or not size or site.discrete:
                return None
            return tensor + size * seeded_normal(tensor.shape, disturbed, tensor) * _spread(tensor)

        if wanted:
            self.subject.intervene(self.subject.runner.working_copy(self.batch), visit)
        return seen


def _spread(tensor: Tensor) -> Tensor:
    return tensor - tensor.mean(0) if tensor.ndim and len(tensor) > 1 else tensor
