"""Passes that rest on weights as they are initialised, and would not survive a step of training.

A fresh batch norm treats all channels alike, and a branch that starts at zero adds nothing.
"""

from collections.abc import Sequence

from torchlie.auditing.judge.assessment import Assessment, assess
from torchlie.auditing.measure.measurement import Measurement
from torchlie.models.batches import InputBatch
from torchlie.models.perturb import as_initialised, perturbed
from torchlie.report.findings import BROKEN
from torchlie.transforms.base import TransformGroup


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
    if not elements or not (fresh := as_initialised(subject.runner.model)):
        return []
    with perturbed(subject.runner.model, fresh):
        measurement, start = Measurement(subject, elements, batches[0]), 0
        for batch in batches:
            measurement.add(batch, start, lambda: None)
            start += len(batch)
        blames = assess(measurement, batches[0], ambient, found.wanted).blames
    own = zip(blames, found.blames, strict=True)
    return [index for index, (now, before) in enumerate(own) if set(now.own) & set(before.expected)]
