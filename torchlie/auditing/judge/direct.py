"""The direct check has the last word on the outputs. The sketches only explain it."""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchlie._processes import Processes
from torchlie.auditing.judge.domain import Domain
from torchlie.auditing.judge.verdicts import Verdict, name_symmetry
from torchlie.auditing.measure.scores import JITTER_MARGIN
from torchlie.auditing.trace.recording import Recording, portable
from torchlie.auditing.trace.sites import Output
from torchlie.checking.leaves import Leaf
from torchlie.checking.result import CheckResult
from torchlie.checking.run import check_batches
from torchlie.models.batches import InputBatch
from torchlie.report.findings import BROKEN, CONSTANT, HOLDS, NOT_FINITE, UNKNOWN, UNSTEADY
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.types import INVARIANT

Expected = Sequence[list[Element]]
# What keeps the sketches from reading an output, and leaves each verdict of the check standing.
_SETTLED_BY = {True: ("", NOT_FINITE), False: ("", NOT_FINITE, CONSTANT), None: ("",)}
# No rounding is this many times a site's tolerance.
_PLAIN = 100
# An input whose error is this many times the median is the one to explain.
_STANDS_OUT = 10


@dataclass(frozen=True)
class DirectCheck:
    """The check on all of an audit's inputs. `options` are those of `torchlie.check`."""

    batches: Callable[[], Iterable[InputBatch]]
    start: int
    processes: Processes
    options: dict[str, Any]

    def __call__(
        self,
        domain: Domain,
        verdicts: Sequence[Verdict],
        expected: Expected,
        recording: Recording | None,
    ) -> CheckResult | None:
        subject, outputs = domain.subject, _returned(domain)
        network, inputs = subject.network, copy.copy(subject.space.inputs)
        every = [expected[one.site] for one in outputs] or [expected[-1]]
        tested = [element for element in every[0] if all(element in some for some in every)]
        if not (
            set(tested) <= set(inputs.group.members(tested))
            and inputs.group.is_generated_by(tested)
        ):
            inputs.group = domain.ambient.largest(tested, tested)
        exact = [element for element in tested if subject.space.is_exact(element)]
        sited = {
            o.path: domain.leaf(subject.sites[o.site], verdicts[o.site], exact) for o in outputs
        }
        if not (tested and (any(sited.values()) or network.unjudged)) or inputs.group.is_trivial:
            return None

        def leaf_for(path: str, tensor: Tensor) -> Leaf | str:
            if path in sited or path not in network.unjudged:
                return sited.get(path) or "it has no type"
            with suppress(ValueError):
                kind = network.output_types.get(path, INVARIANT)
                return Leaf(inputs, inputs.suited(kind, tensor, f"output{path}"))
            return f"it {network.skipped[path]}"

        more = {"start": self.start, "processes": self.processes, **self.options}
        more |= {"output_types": network.item_types, "known": (recording or Recording()).outputs}
        return check_batches(subject.runner, inputs, self.batches(), leaf_for, **more)

    def worst_batch(self, check: CheckResult) -> InputBatch | None:
        """If a few inputs fail and most do not, the batch of the worst, with that one first."""
        errors, found = check.sample_errors, None
        if check.holds is not False or not errors.max() > _STANDS_OUT * errors.median():
            return None
        row = int(errors.argmax()) - self.start
        for batch in self.batches() if row >= 0 else ():
            if row < len(batch):
                found = batch.take(torch.arange(len(batch)).roll(-row))
                break
            row -= len(batch)
        if self.processes.several:
            return next(filter(None, self.processes.gather(found and portable(found))), None)
        return found


def _returned(domain: Domain) -> list[Output]:
    return [one for one in domain.subject.network.outputs if one.shown and not one.call]


def _fails_unseen(verdict: Verdict, check: CheckResult, path: str) -> bool:
    """Whether the check fails where the sketches show nothing of the kind."""
    scores, witness = verdict.scores, check.witness
    seen = (one for one in verdict.having(BROKEN) if one in scores.exact and witness)
    alike = any((witness and one.kind == witness.kind) or not one.optional for one in seen)
    return (
        check.leaf_holds.get(path) is False and scores.problem in _SETTLED_BY[False] and not alike
    )


def unseen_failure(
    domain: Domain, verdicts: Sequence[Verdict], check: CheckResult | None
) -> Element | None:
    """An element at which the check fails, and that could show the sketches the same."""
    if check is None or check.leaks or check.tolerance is not None:
        return None
    unseen = (_fails_unseen(verdicts[one.site], check, one.path) for one in _returned(domain))
    return check.witness if any(unseen) else None


def impose(
    domain: Domain,
    verdicts: Sequence[Verdict],
    expected: Expected,
    check: CheckResult,
) -> None:
    """Make the verdicts on the outputs agree with the check."""
    network, space = domain.subject.network, domain.subject.space
    # What has no site, such as a loss, is judged by the check alone.
    for path in [one for one in network.unjudged if one in check.leaf_errors]:
        if check.leaf_holds[path] or check.leaf_errors[path] == 0:
            network.unjudged.remove(path)
            del network.skipped[path]

    settle = partial(overrule, domain, verdicts)
    judged = (one for one in _returned(domain) if one.path in check.leaf_errors)
    for output in judged if check.tolerance is None else ():
        site, verdict = network.sites[output.site], verdicts[output.site]
        holds, error = check.leaf_holds[output.path], check.leaf_errors[output.path]
        exact = [element for element in expected[site.index] if space.is_exact(element)]
        if not exact or verdict.scores.problem not in _SETTLED_BY[holds]:
            continue
        if holds and not domain.overlooked(verdicts, site):
            # A chaotic model may pass a fault off as rounding, but not at the layer that makes it.
            is_noisy = error > verdict.scores.rounding
            before = [verdicts[one] for one in network.upstream([site.index]) if is_noisy]
            for element in (one for one in exact if verdict.status[one] != HOLDS):
                if not any(_is_plain(one, element) for one in before):
                    settle(site.index, element, HOLDS, error)
        elif holds is None:
            unproven = [one for one in exact if verdict.status[one] != HOLDS]
            # The sketches' passes break ties alike, which the check cannot, and a note says so.
            is_excused = verdict.scores.met_ties and not unproven
            if not is_excused and all(_is_narrow(verdict, one) for one in unproven):
                for index, element in product(network.upstream([site.index]), exact):
                    if index == site.index or _is_narrow(verdicts[index], element):
                        settle(index, element, UNKNOWN, verdicts[index].scores.error(element))
        elif _fails_unseen(verdict, check, output.path):
            witness = check.witness or exact[0]
            element = max(exact, key=lambda one: (one == witness, one.kind == witness.kind))
            for index in (site.index, *(site.sources if site.typed else ())):
                settle(index, element, BROKEN, error)


def overrule(
    domain: Domain,
    verdicts: Sequence[Verdict],
    index: int,
    element: Element,
    status: str,
    error: float,
) -> None:
    """Give a site the status that a direct comparison has shown."""
    verdict = verdicts[index]
    verdict.status[element], verdict.scores.exact[element] = status, error
    verdict.scores.problem = ""
    verdict.scores.doubts.pop(element, None)
    verdict.scores.doubts |= {element: UNSTEADY} if status == UNKNOWN else {}
    verdict.by_check = (element,) if status == BROKEN else verdict.by_check
    verdict.group = name_symmetry(domain.subject.sites[index], verdict, domain.ambient)


def _is_plain(verdict: Verdict, element: Element) -> bool:
    limit = _PLAIN * verdict.scores.rounding
    return verdict.status[element] == BROKEN and verdict.scores.error(element) > limit


def _is_narrow(verdict: Verdict, element: Element) -> bool:
    """Whether it is broken by so little that only the check could confirm it."""
    limit = JITTER_MARGIN * verdict.scores.rounding
    return verdict.status[element] == BROKEN and verdict.scores.error(element) < limit
