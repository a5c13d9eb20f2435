"""Measuring no more than the verdict needs: a sound model is measured once, a broken one again."""

from collections.abc import Callable

from torchlie.auditing.judge.assessment import Assessment, conclude, judge_sites
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.rows.arguments import RowArguments
from torchlie.auditing.rows.kept_axis import first_to_break_a_turn, kept_axes
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Subject
from torchlie.models.batches import InputBatch
from torchlie.report.findings import BROKEN, CONSTANT, HOLDS
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element

# Where the rotations hold to rounding, no rounding explains an error this many times as large.
_PLAIN = 100


def examine(
    subject: Subject,
    measure: Callable[..., Measurement],
    elements: list[Element],
    first: InputBatch,
    ambient: TransformGroup,
    wanted: TransformGroup | None,
) -> tuple[Measurement, Assessment]:
    """`measure(elements, controls, untie)` sends all inputs through the model."""
    rows = subject.arguments if isinstance(subject.arguments, RowArguments) else None
    measurement = measure(elements, controls=rows is None)
    verdicts, problem = judge_sites(measurement, ambient, wanted)
    more = [element for element in ambient.finer() if element not in elements]
    if (broken := first_to_break_a_turn(verdicts)) is None:
        more = []
    elif more and rows:
        more += kept_axes(subject, first, subject.sites[broken], verdicts[broken])
    # A break that is gone once the points have moved a little was a tie.
    untie = subject.network.chooses and any(
        one.scores.rechosen.intersection(one.having(BROKEN)) for one in verdicts
    )
    if more or untie or (rows and not all(map(_needs_no_controls, subject.sites, verdicts))):
        elements = sorted([*elements, *more], key=lambda element: element.optional)
        measurement = measure(elements, untie=untie)
        tied = [verdict.scores for verdict in verdicts] * untie
        verdicts, problem = judge_sites(measurement, ambient, wanted, tied)
        first = rows.untied(first) if rows and untie else first
    return measurement, conclude(measurement, first, wanted, verdicts, problem)


def _needs_no_controls(site: Site, verdict: Verdict) -> bool:
    scores, held = verdict.scores, verdict.having(HOLDS)
    # A fitted ρ would absorb a random turn of all rows.
    steady = any(site.declared or not e.mixes_channels or e in scores.carriers for e in held)
    plain = all(
        element in held or (element.optional and scores.error(element) > _PLAIN * scores.rounding)
        for element in verdict.status
    )
    return scores.problem == CONSTANT or (steady and plain)
