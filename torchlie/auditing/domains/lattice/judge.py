"""From what each layer does on its own, and from its errors in the whole model, to verdicts.

A layer passes only where the whole model shows it to follow the shift. It is blamed only for what
it does on its own.
"""

import math
from dataclasses import dataclass, field
from statistics import fmean

from torchlie.auditing.domains.lattice.errors import Errors, Margins
from torchlie.auditing.domains.lattice.measurement import ShiftMeasurement
from torchlie.auditing.judge.verdicts import REGAINED, Verdict
from torchlie.auditing.measure.scores import LARGEST_EXACT_ERROR, Scores
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.report.findings import (
    BORDER,
    BROKEN,
    HOLDS,
    INPUTS,
    NEAR_ROUNDING,
    NO_INTERIOR,
    UNCLEAR_LAYOUT,
    UNKNOWN,
)
from torchlie.symmetry.groups.shifts import SMALL_SHIFTS, Shift, Shifts


@dataclass(kw_only=True)
class ShiftVerdict(Verdict):
    """What else is known of a site under shifts, which are in pixels.

    Attributes:
        own: The shifts that it breaks itself.
        lost: Whether it, or a layer before it, depends on position.
        margins: Those of its interior, if it has one.
        doubt: The reason code for why it does not follow its stride, though no layer is at fault.
    """

    errors: Errors
    own: list[int] = field(default_factory=list)
    lost: bool = False
    margins: Margins | None = None
    doubt: str = ""


def judge(measurement: ShiftMeasurement, blank: bool) -> list[ShiftVerdict]:
    """The verdict on every site. `blank` inputs allow none."""
    verdicts: list[ShiftVerdict] = []
    for site in measurement.subject.sites:
        errors, sources = Errors(measurement, site.index), [verdicts[i] for i in site.sources]
        problem = INPUTS if blank else "" if site.index == INPUT else errors.problem
        scores = Scores(errors.geometry.layout, problem, rounding=errors.tolerance)
        status = dict.fromkeys(measurement.elements, UNKNOWN if problem else HOLDS)
        verdicts.append(verdict := ShiftVerdict(scores, status, None, errors=errors))
        verdict.lost = any(source.lost for source in sources)
        if not problem and site.index != INPUT:
            _judge(measurement, site, verdict, sources)
            group = Shifts().largest(verdict.having(HOLDS), measurement.elements)
            verdict.group = group if verdict.lost or not group.is_trivial else None
    return verdicts


def _judge(
    measurement: ShiftMeasurement, site: Site, verdict: ShiftVerdict, sources: list[ShiftVerdict]
) -> None:
    geometry, errors, shifts = verdict.errors.geometry, verdict.errors, measurement.shifts
    before = math.lcm(*(measurement.geometry[source].stride for source in site.sources))
    verdict.lost |= bool(geometry.error)
    if geometry.error or before % geometry.period:
        verdict.own = [pixels for pixels in shifts if geometry.error or pixels % geometry.period]
    if geometry.stride in shifts and not (verdict.lost or geometry.unproven):
        verdict.margins = errors.interior(geometry.stride)
    if verdict.margins is None and not verdict.lost:
        verdict.doubt = _doubt(verdict, sources)

    moves = any(geometry.distances(1))
    # With no interior of its own, it is described by the one that its receptive field leaves.
    margins = verdict.margins or [
        (math.ceil(size // 2 / cell) if cell else 0,) * 2
        for size, cell in zip(geometry.fields, geometry.cells, strict=True)
    ]
    for pixels in shifts:
        parts = errors.apart(pixels, margins) if moves else (None, None)
        interior, border = (None, parts[1]) if verdict.doubt == NO_INTERIOR else parts
        error = errors.overall(pixels) if interior is None else interior
        status = _status(verdict, pixels, moves)
        if geometry.error and errors.is_rounding(error):  # it shows along one axis only
            error = geometry.error
        elif status == HOLDS and not errors.is_rounding(error):  # only the border stays in view
            error = math.nan
        scores, shift = verdict.scores, Shift(pixels)
        verdict.status[shift], scores.exact[shift] = status, math.nan if geometry.unread else error
        for found, part in ((scores.interior, interior), (scores.border, border)):
            found |= {} if part is None else {shift: part}
        if status == UNKNOWN:
            scores.doubts[shift] = verdict.doubt or _doubt(verdict, sources)
    verdict.added = math.nan if geometry.unread else _added(verdict, sources, shifts, before)


def _added(
    verdict: ShiftVerdict, sources: list[ShiftVerdict], tested: list[int], before: int
) -> float:
    """Under the shifts that its input follows, all error is its own but for the border's."""
    followed = [pixels for pixels in tested if pixels % before == 0]
    shifts = [pixels for pixels in verdict.own if pixels in followed] or followed[:1]
    earlier = [source.errors for source in sources if math.isfinite(source.added)]

    def rise(pixels: int) -> float:
        given = max((errors.middle(pixels) for errors in earlier), default=0)
        # Errors from separate causes add as squares.
        return math.sqrt(max(0, verdict.errors.middle(pixels) ** 2 - given**2))

    return fmean(map(rise, shifts[: len(SMALL_SHIFTS)])) if shifts else math.nan


def _status(verdict: ShiftVerdict, pixels: int, moves: bool) -> str:
    geometry, errors = verdict.errors.geometry, verdict.errors
    if pixels in verdict.own:
        return BROKEN
    whole_cells = all(distance.denominator == 1 for distance in geometry.distances(pixels))
    error = errors.within(pixels)
    # The whole model is shifted along all axes at once, which an exchange of axes would pass.
    exact = whole_cells and not geometry.unproven and errors.is_rounding(error)
    if verdict.lost or pixels % geometry.stride:
        return HOLDS if exact and error <= REGAINED else BROKEN
    # A map that follows its stride follows the multiples, though they leave less of it in view.
    return HOLDS if exact or (moves and verdict.margins) else UNKNOWN


def _doubt(verdict: ShiftVerdict, sources: list[ShiftVerdict]) -> str:
    geometry, doubts = verdict.errors.geometry, [source.doubt for source in sources]
    if geometry.unread:
        return UNCLEAR_LAYOUT
    if verdict.errors.tolerance > LARGEST_EXACT_ERROR:
        return NEAR_ROUNDING
    if geometry.whole or BORDER in doubts:
        return BORDER
    return NO_INTERIOR if any(geometry.cells) else next(filter(None, doubts), NEAR_ROUNDING)
