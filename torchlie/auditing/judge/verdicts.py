"""From a site's errors to the elements that hold, and to the name of its symmetry."""

import math
from collections.abc import Collection, Sequence

from torchlie.auditing.declared import e2cnn as fields
from torchlie.auditing.judge.interpolated import judge_off_grid
from torchlie.auditing.judge.status import REGAINED, Verdict
from torchlie.auditing.measure.scores import Scores
from torchlie.auditing.trace.sites import Site
from torchlie.report.findings import BROKEN, HOLDS, UNKNOWN
from torchlie.transforms.planar import (
    CONTINUOUS_ORDER,
    Element,
    PlanarGroup,
    cyclic_orders,
    order_of,
)


def judge(
    site: Site,
    scores: Scores,
    sources: Sequence[Verdict],
    elements: Sequence[Element],
    uninformative: Collection[Element],
) -> Verdict:
    """The verdict on a site, given those on its sources.

    `uninformative` are the elements that hardly change the inputs.
    """
    verdict = Verdict(dict.fromkeys(elements, UNKNOWN), scores.layout.moves, scores.smooth)
    if (claim := site.field_type or site.earlier_type) is not None:
        axis = fields.declared_axis(claim)
        verdict.claimed, verdict.axis = fields.declared_group(claim), 90 if axis is None else axis
    elif claiming := [source for source in sources if source.claimed is not None]:
        verdict.claimed, verdict.axis = claiming[-1].claimed, claiming[-1].axis
    if scores.problem:
        return verdict

    for element, error in scores.exact.items():
        inherited = any(source.status[element] == BROKEN for source in sources)
        if scores.is_rounding(error) and not (inherited and error > REGAINED):
            verdict.status[element] = HOLDS
        elif inherited or error > scores.rounding:
            verdict.status[element] = BROKEN
    if math.isfinite(scores.floor):
        verdict.status.update(judge_off_grid(site, verdict, scores, sources))
    verdict.status.update(dict.fromkeys(uninformative, UNKNOWN))
    verdict.group = _name(verdict, scores, fields.declared_group(site.field_type))
    return verdict


def defer_to_declarations(
    sites: Sequence[Site], verdicts: Sequence[Verdict], exact: Collection[Element]
) -> None:
    """Keep a network that is built for C16, say, from passing as SO(2).

    The angles between its own can lie below the floor in every layer. Then, and only then, they
    count as broken on its own word.
    """
    judged = [
        (verdict, [e for e in verdict.status if e not in exact and not group.has_rotation(e.angle)])
        for site, verdict in zip(sites, verdicts, strict=True)
        if site.sources and verdict.group is not None and (group := verdict.claimed) is not None
    ]
    if not any(verdict.status[e] == BROKEN for verdict, outside in judged for e in outside):
        for verdict, outside in judged:
            verdict.status.update(dict.fromkeys(outside, BROKEN))


def _name(verdict: Verdict, scores: Scores, declared: PlanarGroup | None) -> PlanarGroup | None:
    """The largest group that holds. A layer that declares a group is named within it."""
    if declared == PlanarGroup(1):
        declared = None
    tested = list(verdict.status)
    rotations = [element for element in tested if not element.mirror]
    held = set(verdict.having(HOLDS))
    if declared is not None:
        held &= set(declared.members(tested, verdict.axis))
    elif verdict.claimed is not None:
        held &= {*scores.exact, *verdict.claimed.members(tested)}

    orders = [order for order in cyclic_orders(rotations) if order > 1]
    if order_of(element.angle for element in rotations) >= CONTINUOUS_ORDER:
        orders.insert(0, 0)
    if declared is not None:
        orders = [order for order in orders if declared.contains(PlanarGroup(order))]
    order = next((n for n in orders if held.issuperset(PlanarGroup(n).members(rotations))), 1)
    group = PlanarGroup(order, mirrors=any(element.mirror for element in held))

    if group != PlanarGroup(1):
        return group
    decisive = [element for element in rotations if element in scores.exact] or rotations
    return group if all(verdict.status[element] != UNKNOWN for element in decisive) else None
