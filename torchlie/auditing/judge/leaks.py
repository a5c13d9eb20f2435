"""Layers whose result for one input depends on how the other inputs of its batch have moved.

The sketches' passes move a whole batch alike, and so cannot see that.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

from torch import Tensor

from torchlie.auditing.judge.direct import Expected, overrule
from torchlie.auditing.judge.domain import Domain
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.measure.scores import JITTER_MARGIN
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import REJECTIONS, Subject
from torchlie.models.batches import InputBatch
from torchlie.report.findings import BROKEN
from torchlie.symmetry.groups.elements import Element

# Inputs that are compared. Every other one moves, so each of the rest has a neighbour that does.
_FEW = 4
# Rows of an input that stays are computed as before, but for the order of a sum.
_SAME_ROWS = 1e-5


def mark_leaks(
    domain: Domain, batch: InputBatch, verdicts: Sequence[Verdict], expected: Expected
) -> None:
    """In a model that fails, mark the leak that reaches its output, and all that lies behind it."""
    subject, ends = domain.subject, domain.subject.network.ends()
    broken = (e for i in sorted(ends) for e in verdicts[i].having(BROKEN) if e in expected[i])
    if (element := next(filter(subject.space.is_exact, broken), None)) is None:
        return
    changes, leaking = _changes(subject, subject.few(batch, _FEW), element), set[int]()
    for site, verdict in zip(subject.sites, verdicts, strict=True):
        limit = max(_SAME_ROWS, JITTER_MARGIN * verdict.scores.randomness)
        if limit < changes.get(site.index, 0) < math.inf or not leaking.isdisjoint(site.sources):
            leaking.add(site.index)
    for index in leaking & subject.network.upstream(leaking & ends):
        verdict = verdicts[index]
        if verdict.status[element] != BROKEN and not verdict.scores.problem:
            overrule(domain, verdicts, index, element, BROKEN, changes.get(index, 0))
        verdict.leaks = bool(verdict.by_check)


def _changes(subject: Subject, batch: InputBatch, element: Element) -> dict[int, float]:
    """By how much each site changes for the inputs that stay, when the others move."""
    inputs, rows = subject.space.inputs, dict[int, list[Tensor]]()
    raw = subject.runner.working_copy(batch)

    def keep(site: Site, tensor: Tensor) -> None:
        activation = site.standardise(tensor)
        # Other rows, such as edges, may come in any order.
        is_placed = len(activation) in (len(raw), len(raw.inputs))
        if is_placed and (owners := inputs.owners(raw, activation)) is not None:
            rows.setdefault(site.index, []).append(activation.cpu()[owners % 2 == 0].double())

    with suppress(*REJECTIONS):
        for others in (raw, inputs.act(raw, element)):
            first, *rest = (
                (others if n % 2 else raw).take(slice(n, n + 1)) for n in range(len(raw))
            )
            subject.intervene(first.join(rest), keep)
    pairs = ((index, pair[0], pair[1]) for index, pair in rows.items() if len(pair) == 2)
    return {i: float((b - a).norm() / a.norm()) for i, a, b in pairs if a.shape == b.shape}
