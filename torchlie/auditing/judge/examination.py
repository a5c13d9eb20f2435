"""Measure, judge, check and blame, doing no more than the verdict needs."""

from collections.abc import Callable, Sequence
from typing import Protocol

from torchlie.auditing.judge.direct import DirectCheck, impose, unseen_failure
from torchlie.auditing.judge.domain import Assessment, Domain
from torchlie.auditing.judge.harm import excuse_harmless
from torchlie.auditing.judge.leaks import mark_leaks
from torchlie.auditing.judge.verdicts import MIN_INPUTS, Verdict
from torchlie.auditing.measure.measurement import Measurement
from torchlie.models.batches import InputBatch
from torchlie.models.perturb import as_initialised, perturbed
from torchlie.report.findings import BROKEN, HOLDS
from torchlie.symmetry.groups.base import TransformGroup, expected_elements
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import likeliest_mirror


class Fill(Protocol):
    """Sends all inputs, changed so if need be, through the model and into a measurement."""

    def __call__(
        self, measurement: Measurement, change: Callable[[InputBatch], InputBatch] | None = None
    ) -> None: ...


def examine(
    domain: Domain,
    elements: list[Element],
    wanted: TransformGroup | None,
    fill: Fill,
    checker: DirectCheck,
    batch: InputBatch,
) -> Assessment:
    """A sound model is measured once, and a broken one again where that says more.

    The passes that settle blame run on `batch` alone.
    """
    fill(measurement := domain.measurement(elements, domain.starts_with_controls))
    verdicts, problem = domain.judge(measurement, wanted)
    axis, oriented, expected = _expected(measurement, verdicts, wanted)
    check = None if problem else checker(domain, verdicts, expected, measurement.recording)
    # A second input from elsewhere may go with the order of a batch.
    worst = None if check is None or domain.setup.forward else checker.worst_batch(check)
    if worst is not None and len(worst) >= min(len(batch), MIN_INPUTS):
        batch = domain.first = worst
    # Only after the passes for rounding may it be plain that the sketches have missed a failure.
    for is_first in () if problem else (True, False):
        witness = unseen_failure(domain, verdicts, check)
        is_due = is_first or (witness is not None and witness not in elements)
        if not (retrial := is_due and domain.retrial(verdicts, witness)):
            break
        elements = sorted([*elements, *retrial.more], key=lambda element: element.optional)
        fill(measurement := domain.measurement(elements), retrial.change)
        verdicts, problem = domain.judge(measurement, wanted, verdicts if retrial.change else ())
        axis, oriented, expected = _expected(measurement, verdicts, wanted)
        batch = retrial.change(batch) if retrial.change else batch
        if retrial.change or domain.starts_with_controls:
            break
    if check is not None:
        impose(domain, verdicts, expected, check)
    if not problem:
        mark_leaks(domain, batch, verdicts, expected)
        domain.trace_back(verdicts)
        excuse_harmless(domain.subject, verdicts, measurement.exact, batch)
    blames = domain.blame(batch, verdicts, expected)
    return Assessment(measurement, verdicts, blames, oriented, axis, problem, batch, check)


def _expected(
    measurement: Measurement, verdicts: Sequence[Verdict], wanted: TransformGroup | None
) -> tuple[float, TransformGroup | None, list[list[Element]]]:
    """The mirror's axis, the group with that mirror, and the elements that each site is held to."""
    held = (element for verdict in verdicts for element in verdict.having(HOLDS))
    axis = likeliest_mirror((verdict.claimed for verdict in verdicts), held)
    wanted, tested = wanted and wanted.oriented(axis), (measurement.elements, measurement.exact)
    return axis, wanted, [expected_elements(wanted or one.claimed, *tested) for one in verdicts]


def fragile_sites(domain: Domain, found: Assessment, fill: Fill) -> list[int]:
    """The sites that break the expected group once weights move that are still as initialised.

    A fresh batch norm treats all channels alike, and a branch that starts at zero adds nothing.
    """
    model, pairs = domain.subject.runner.model, list(zip(found.verdicts, found.blames, strict=True))
    if found.problem or any(v.status[e] == BROKEN for v, blame in pairs for e in blame.expected):
        return []
    expected = {element for blame in found.blames for element in blame.expected}
    # Weights that tell channels or positions apart break every element of a kind, so one will do.
    elements = list({e.kind: e for e in found.measurement.exact[::-1] if e in expected}.values())
    fresh = domain.able_to_break(found, as_initialised(model)) if elements else {}
    if not fresh:
        return []
    with perturbed(model, fresh):
        fill(measurement := domain.measurement(elements))
        verdicts, _ = domain.judge(measurement, found.wanted)
        excuse_harmless(domain.subject, verdicts, measurement.exact, None)
        held_to = [[e for e in one.expected if e in measurement.exact] for one in found.blames]
        blames = domain.blame(found.batch, verdicts, held_to)
    return [index for index, blame in enumerate(blames) if set(blame.own) & set(blame.expected)]
