"""Passes that rest on weights as they are initialised, and would not survive a step of training.

A fresh batch norm treats all channels alike, and a branch that starts at zero adds nothing.
"""

from collections.abc import Sequence

from torch import Tensor

from torchlie.auditing.judge.assessment import Assessment, assess
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.rows.measurement import RowMeasurement, measurement_of
from torchlie.auditing.trace.sites import module_of
from torchlie.models.batches import InputBatch
from torchlie.models.perturb import as_initialised, perturbed
from torchlie.report.findings import BROKEN, CONSTANT
from torchlie.symmetry.groups.base import TransformGroup


def fragile_sites(
    measured: Measurement, found: Assessment, ambient: TransformGroup, batches: Sequence[InputBatch]
) -> list[int]:
    """The sites that break the expected group once such weights move, if none does before."""
    subject, pairs = measured.subject, list(zip(found.verdicts, found.blames, strict=True))
    if found.problem or any(v.status[e] == BROKEN for v, blame in pairs for e in blame.expected):
        return []
    expected = {element for blame in found.blames for element in blame.expected}
    # Weights that tell channels or positions apart break every element of a kind, so one will do.
    elements = list({e.kind: e for e in measured.exact[::-1] if e in expected}.values())
    fresh = as_initialised(subject.runner.model) if elements else {}
    if isinstance(measured, RowMeasurement):
        fresh = _able_to_break(fresh, measured, found)
    if not fresh:
        return []
    with perturbed(subject.runner.model, fresh):
        measurement, start = measurement_of(subject, elements, batches[0]), 0
        for batch in batches:
            measurement.add(batch, start, lambda: None)
            start += len(batch)
        blames = assess(measurement, batches[0], ambient, found.wanted).blames
    own = zip(blames, found.blames, strict=True)
    return [index for index, (now, before) in enumerate(own) if set(now.own) & set(before.expected)]


def _able_to_break(
    fresh: dict[str, Tensor], measured: RowMeasurement, found: Assessment
) -> dict[str, Tensor]:
    """Without those that act on invariants alone; or, for permutations, on the channels alone."""
    subject = measured.subject
    if measured.arguments.shuffled:
        places = measured.arguments.rows(found.batch).places
        return {name: one for name, one in fresh.items() if one.ndim > 1 or one.numel() == places}
    still = [
        all(one.scores.is_rounding(error) for error in one.scores.unchanged.values())
        or one.scores.problem == CONSTANT
        for one in found.verdicts
    ]
    seen: set[str] = set()
    moving: set[str] = set()
    for site in subject.sites:
        owners = set(map(module_of, (*site.within, *[site.call] * (not site.entering))))
        seen |= owners
        if not all(still[index] for index in (site.index, *site.sources)):
            moving |= owners
    return {
        name: one for name, one in fresh.items() if name.rpartition(".")[0] not in seen - moving
    }
