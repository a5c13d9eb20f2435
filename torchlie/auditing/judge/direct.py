"""The direct check has the last word on the outputs. The sketches only explain it."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchlie._processes import Processes
from torchlie.auditing.judge.domain import Domain
from torchlie.auditing.judge.verdicts import Verdict, name_symmetry
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.sites import Output, Site
from torchlie.auditing.trace.space import Space
from torchlie.auditing.trace.subject import REJECTIONS
from torchlie.checking.leaves import Leaf
from torchlie.checking.result import CheckResult
from torchlie.checking.run import check_batches
from torchlie.models.batches import InputBatch
from torchlie.report.findings import BORDER, BROKEN, HOLDS, REFUSED, REORDERED, TIES
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.types import INVARIANT
from torchlie.symmetry.types.base import Type

Expected = Sequence[list[Element]]
_BEYOND_THE_CHECK = {TIES, REORDERED, REFUSED, BORDER}


@dataclass(frozen=True, eq=False)
class AsTraced(Type):
    """An output whose positions lie where the trace found them, with `channels` for the rest."""

    space: Space
    layout: Layout
    channels: Callable[[Element, Tensor], Tensor] = lambda _, x: x

    def is_defined(self, element: Element) -> bool:
        return self.space.induced(element.source).fits(self.layout.grid or ())

    def is_exact(self, element: Element, x: Tensor) -> bool:
        return self.space.is_exact(element.source)

    def act(self, element: Element, x: Tensor) -> Tensor:
        layout, induced = self.layout, self.space.induced(element.source)
        moved = layout.restore(
            layout.move(layout.arrange(x.reshape(-1, *layout.shape)), induced), induced
        )
        return self.channels(element, moved if moved.ndim == x.ndim else moved.reshape(x.shape))


class FittedLeaf(Leaf):
    """An output without a type, compared by what any ρ of the kind that was fitted leaves alone.

    That is its channels in order of size if they are `permuted`, and otherwise their norm.
    """

    def __init__(
        self, inputs: Inputs, kind: Type, arrange: Callable[[Tensor], Tensor], permuted: bool
    ) -> None:
        super().__init__(inputs, kind)
        self._arrange, self._permuted = arrange, permuted

    def comparable(self, x: Tensor) -> Tensor:
        channels = self._arrange(x)
        return channels.sort().values if self._permuted else channels.norm(dim=-1, keepdim=True)


@dataclass(frozen=True)
class DirectCheck:
    """The check on all of an audit's inputs. `options` are those of `torchlie.check`."""

    batches: Callable[[], Iterable[InputBatch]]
    start: int
    processes: Processes
    options: dict[str, Any]

    def __call__(
        self, domain: Domain, verdicts: Sequence[Verdict], expected: Expected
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
        more["output_types"] = network.item_types
        return check_batches(subject.runner, inputs, self.batches(), leaf_for, **more)


def _returned(domain: Domain) -> list[Output]:
    return [one for one in domain.subject.network.outputs if one.shown and not one.call]


def _fails_unseen(verdict: Verdict, holds: bool | None, witness: Element | None) -> bool:
    """Whether the check alone fails. It knows less of ties, borders and the order of edges."""
    scores = verdict.scores
    excused = scores.met_ties or not _BEYOND_THE_CHECK.isdisjoint(scores.doubts.values())
    seen = (one for one in verdict.having(BROKEN) if one in scores.exact and witness)
    alike = any((witness and one.kind == witness.kind) or not one.optional for one in seen)
    return holds is False and not (scores.problem or excused or alike)


def unseen_failure(
    domain: Domain, verdicts: Sequence[Verdict], check: CheckResult | None
) -> Element | None:
    """An element at which the check fails, and that could show the sketches the same."""
    if check is None or check.leaks or check.tolerance is not None:
        return None
    outputs = ((verdicts[one.site], check.leaf_holds.get(one.path)) for one in _returned(domain))
    return check.witness if any(_fails_unseen(*one, check.witness) for one in outputs) else None


def impose(
    domain: Domain,
    batch: InputBatch,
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
    for output in _returned(domain) if check.tolerance is None else ():
        site, verdict = network.sites[output.site], verdicts[output.site]
        holds, error = check.leaf_holds.get(output.path), check.leaf_errors.get(output.path, 0)
        exact = [element for element in expected[site.index] if space.is_exact(element)]
        if holds and not (verdict.scores.problem or domain.overlooked(verdicts, site)):
            for element in (one for one in exact if verdict.status[one] != HOLDS):
                verdict.scores.doubts.pop(element, None)
                _settle(domain, site, verdict, element, HOLDS, error)
        elif exact and _fails_unseen(verdict, holds, check.witness):
            kind = check.witness and check.witness.kind
            element = max(exact, key=lambda one: (one == check.witness, one.kind == kind))
            errors = _leaks(domain, batch, verdicts, element) if check.leaks else {}
            errors |= dict.fromkeys((site.index, *(site.sources if site.typed else ())), error)
            for index, size in errors.items():
                _settle(domain, network.sites[index], verdicts[index], element, BROKEN, size)
                verdicts[index].by_check = (element,)


def _settle(
    domain: Domain, site: Site, verdict: Verdict, element: Element, status: str, error: float
) -> None:
    verdict.status[element], verdict.scores.exact[element] = status, error
    verdict.group = name_symmetry(site, verdict, domain.ambient)


def _leaks(
    domain: Domain, batch: InputBatch, verdicts: Sequence[Verdict], element: Element
) -> dict[int, float]:
    """The sites at which the first or last input's row changes when only the others move."""
    subject, rows = domain.subject, dict[int, list[Tensor]]()
    ends = [0, -1] if len(batch) > 2 else [0]

    def keep(site: Site, tensor: Tensor) -> None:
        rows.setdefault(site.index, []).append(site.standardise(tensor)[ends].cpu().double())

    subject.intervene(raw := subject.runner.working_copy(batch), keep)
    with suppress(*REJECTIONS):
        others = [element for _ in range(len(raw))]
        for end in ends:
            others[end] = IDENTITY
        subject.intervene(subject.space.inputs.act(raw, others), keep)
    pairs = ((index, pair) for index, pair in rows.items() if len(pair) == 2)
    errors = {i: float((b - a).norm() / a.norm()) for i, (a, b) in pairs if a.shape == b.shape}
    limits = (verdicts[index].scores.rounding for index in errors)
    return {
        i: e for (i, e), limit in zip(errors.items(), limits, strict=True) if limit < e < math.inf
    }
