"""The axis about which a layer still follows rotations, where it lies along no coordinate."""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchlie.auditing.domains.rows.readings import RowLayout
from torchlie.auditing.domains.rows.space import RowSpace
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Done, Subject
from torchlie.auditing.trace.trials import Trial
from torchlie.models.batches import InputBatch
from torchlie.report.findings import HOLDS
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.solid import LARGE_ANGLE, SMALL_TURN, Rotation, X, Y, Z
from torchlie.symmetry.types.base import act_on_channels

# Degrees for a derivative at the identity, and radians for one with respect to the axis.
_NUDGE, _TILT = 2.0, 0.01
# An axis is worth refining if turning about it does this much less than about any across it.
_STANDS_OUT = 0.1
_REFINEMENTS = 3
# One within this of a coordinate axis is that axis, which is tested in any case.
_ALONG_A_COORDINATE = 1e-4
_ROWS = 128


def kept_axes(subject: Subject, batch: InputBatch, site: Site, verdict: Verdict) -> list[Element]:
    """A rotation about the one axis that the site may keep, to be tested like any other."""
    if verdict.status.get(SMALL_TURN) == HOLDS:
        return []
    # Rows that come and go, or are not finite, leave nothing to follow.
    with suppress(RuntimeError, IndexError):
        axis = _search(_mismatch(subject, batch, site, verdict))
        if axis is not None and axis.abs().median() > _ALONG_A_COORDINATE:
            axis = axis * axis[axis.abs().argmax()].sign()
            return [Rotation(tuple(round(part, 9) for part in axis.tolist()), LARGE_ANGLE)]
    return []


def _mismatch(
    subject: Subject, batch: InputBatch, site: Site, verdict: Verdict
) -> Callable[[Element], Tensor]:
    """A smooth function of a rotation, which vanishes exactly where the site follows it."""
    space, layout = subject.space, verdict.scores.layout
    assert isinstance(space, RowSpace) and isinstance(layout, RowLayout)
    raw = subject.runner.working_copy(batch)
    places = space.inputs.rows(raw)

    def rows(element: Element) -> Tensor:
        seen = []

        def keep(_: Site, tensor: Tensor) -> None:
            read = layout.read(site.standardise(tensor), places)
            seen.append(read[:: math.ceil(len(read) / _ROWS)].cpu().to(torch.float64, copy=True))
            raise Done

        subject.intervene(raw, keep, [site], Trial(element))
        return seen[0]

    base = rows(IDENTITY)

    def mismatch(element: Element) -> Tensor:
        after, declared = rows(element), site.representation(element)
        if declared is not None:
            return (after - act_on_channels(declared, base)).flatten()
        return (after @ after.T - base @ base.T).flatten()

    return mismatch


def _search(mismatch: Callable[[Element], Tensor]) -> Tensor | None:
    """The direction in which the derivative vanishes, then Gauss-Newton steps at a large angle."""
    slopes = [mismatch(Rotation(a, _NUDGE)) - mismatch(Rotation(a, -_NUDGE)) for a in (X, Y, Z)]
    _, strengths, directions = torch.linalg.svd(torch.stack(slopes, 1), full_matrices=False)
    if not strengths[2] < _STANDS_OUT * strengths[1]:
        return None

    def about(axis: Tensor) -> Tensor:
        return mismatch(Rotation(tuple(axis.tolist()), LARGE_ANGLE))

    across, axis = directions[:2], directions[2]
    tilted = [about(axis + _TILT * way) - about(axis - _TILT * way) for way in across]
    inverse = torch.linalg.pinv(torch.stack(tilted, 1) / (2 * _TILT))
    for _ in range(_REFINEMENTS):
        axis = axis - inverse @ about(axis) @ across
    return axis / axis.norm() if axis.isfinite().all() else None
