"""Finding a fault behind another.

A layer is at fault only if what it was given is known to follow the group. So the faults that are
known get activations which do follow, and a later site that breaks even then is at fault too.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.auditing.judge.harm import excuse_harmless
from torchlie.auditing.judge.verdicts import Verdict, judge_exact
from torchlie.auditing.measure.precision import spacings
from torchlie.auditing.measure.scores import best_reading
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.subject import Subject
from torchlie.auditing.trace.trials import Trial
from torchlie.models.batches import InputBatch
from torchlie.report.findings import BROKEN, CONSTANT, HOLDS
from torchlie.symmetry.groups.elements import Element

# A second fault must be plain: at least this large, and this far above rounding.
_LEAST_ERROR, _ROUNDING_MARGIN = 1e-3, 2


class Mender(ABC):
    """What a domain knows of the activations that a faulty site should have had.

    Attributes:
        rounds: How often the faults found so far are mended. Each round finds the next fault on
            every path, and costs as much as a small audit.
        sweeps: Whether a last round then replaces every site that is still broken, as it must for
            a network that was never meant to follow.
    """

    rounds: ClassVar[int]
    sweeps: ClassVar[bool] = False

    def __init__(self, subject: Subject, verdicts: Sequence[Verdict]) -> None:
        self.subject, self.verdicts = subject, verdicts

    @abstractmethod
    def measurement(self, elements: list[Element]) -> Any:
        """An empty one for these exact elements, in which `stand_in` will be called."""

    @abstractmethod
    def stand_in(self, site: Site, tensor: Tensor, trial: Trial) -> Tensor | None:
        """Activations that follow the trial's element; None if it is not known what they are."""

    def few(self, batch: InputBatch) -> InputBatch:
        """As many of these inputs as it needs."""
        return batch

    def is_fair(self, site: Site, element: Element, mended: set[int]) -> bool:
        """Whether a sound layer here would follow, with stand-ins at these sites before it."""
        return True

    def is_of_interest(self, site: Site, element: Element) -> bool:
        """Whether to look for a second fault against an element that the user did not ask for."""
        return False

    def spoiled_by(self, inherited: set[Element], broken: Sequence[Element]) -> set[Element]:
        """The other broken elements that a site cannot be held to, given such damage."""
        return set()


def faults_behind(
    subject: Subject,
    mender: Mender,
    batch: InputBatch,
    faults: set[int],
    suspects: Mapping[int, Sequence[Element]],
) -> Iterator[tuple[int, list[Element], Verdict]]:
    """Each suspect that breaks some of its elements on undamaged input, with that verdict."""
    sites, mended = subject.sites, set(faults)
    # A gradient runs back through the faulty layer itself, which no stand-in mends.
    waiting = {
        index: some
        for index, some in suspects.items()
        if all(operation.name != "grad" for operation in sites[index].operations)
    }
    for done in range(mender.rounds + mender.sweeps):
        asked = {element for some in waiting.values() for element in some}
        elements = tuple(one for one in mender.verdicts[INPUT].status if one in asked)
        if not elements:
            return
        sweep, few = done == mender.rounds, mender.few(batch)
        for tested in dict.fromkeys([elements if mender.sweeps else _telling(elements), elements]):
            replaced = {*mended, *waiting} if sweep else mended
            trial = _Round(subject, mender, replaced, [*tested], few, harm=not sweep)
            alone = ((i, trial.broken_alone(sites[i], some)) for i, some in waiting.items())
            if not (found := {index: own for index, own in alone if own}) and not mender.sweeps:
                return
        yield from ((index, own, trial.now[index]) for index, own in found.items())
        mended |= set(found)
        left = ((i, trial.still_broken(i, some)) for i, some in waiting.items() if i not in found)
        waiting = {index: some for index, some in left if some}


def _telling(elements: Sequence[Element]) -> tuple[Element, ...]:
    """The first two of each kind show whether there is a fault; the others only describe it."""
    kinds = [element.kind for element in elements]
    return tuple(e for at, e in enumerate(elements) if kinds[:at].count(e.kind) < 2)


class _Round:
    """The verdicts `now`, with stand-ins at the sites that are `mended`."""

    def __init__(
        self,
        subject: Subject,
        mender: Mender,
        mended: set[int],
        elements: list[Element],
        batch: InputBatch,
        harm: bool,
    ) -> None:
        self.subject, self.mender, self.mended = subject, mender, mended
        self.replaced: set[tuple[int, Element]] = set()
        measurement, sites = mender.measurement(elements), subject.sites
        measurement.substitute = self._substitute
        measurement.add(batch, 0)
        self.now: list[Verdict] = []
        with without_autocast(torch.device("cpu")):
            for site, spacing in zip(sites, spacings(sites), strict=True):
                scores = best_reading(measurement.scorers(site), spacing, None).scores
                self.now.append(judge_exact(site, scores, [], elements))
        if harm:
            excuse_harmless(subject, self.now, elements, None, mended)

    def _substitute(self, site: Site, tensor: Tensor, trial: Trial) -> Tensor | None:
        if site.index not in self.mended or not tensor.is_floating_point():
            return None
        if (values := self.mender.stand_in(site, tensor, trial)) is not None:
            self.replaced.add((site.index, trial.element))
        return values

    def still_broken(self, index: int, elements: Sequence[Element]) -> list[Element]:
        # Behind a layer that removes the pose nothing moves, so no stand-in that does is fair.
        before = self.mended & self.subject.network.upstream([index]) | {index}
        if any(self.now[one].scores.layout.fit == "none" for one in before):
            return []
        return [one for one in elements if self.now[index].status.get(one) == BROKEN]

    def broken_alone(self, site: Site, elements: Sequence[Element]) -> list[Element]:
        scores = self.now[site.index].scores
        before = self.mended & self.subject.network.upstream(site.sources)
        limit = max(_LEAST_ERROR, _ROUNDING_MARGIN * scores.rounding)
        return [
            element
            for element in self.still_broken(site.index, elements)
            if scores.error(element) > limit
            and all(self._follows(source, element) for source in site.sources)
            and self.mender.is_fair(site, element, before)
        ]

    def _follows(self, source: int, element: Element) -> bool:
        verdict = self.now[source]
        if (source, element) in self.replaced or verdict.scores.problem == CONSTANT:
            return True
        before = self.mended & self.subject.network.upstream([source])
        is_mended = all((index, element) in self.replaced for index in before)
        is_clean = is_mended or not verdict.scores.has_trace(element)
        return verdict.status[element] == HOLDS and source not in self.mended and is_clean
