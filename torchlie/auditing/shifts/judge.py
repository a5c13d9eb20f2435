"""From what each layer does on its own, and from its errors in the whole model, to verdicts.

A layer passes only where the whole model shows it to follow the shift. It is blamed only for what
it does on its own.
"""

import math
from dataclasses import dataclass, field, replace
from statistics import fmean

from torchlie.auditing.judge.assessment import MIN_INPUTS
from torchlie.auditing.judge.verdicts import REGAINED
from torchlie.auditing.measure.scores import LARGEST_EXACT_ERROR
from torchlie.auditing.shifts.errors import Errors, Margins
from torchlie.auditing.shifts.measurement import ShiftMeasurement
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
    Outcome,
)
from torchlie.symmetry.groups.shifts import SMALL_SHIFTS


@dataclass
class ShiftVerdict:
    """One site. Shifts are in pixels.

    Attributes:
        own: The shifts that it breaks itself.
        lost: Whether it, or a layer before it, depends on position.
        margins: Those of its interior, if it has one.
        doubt: The reason code for why it does not follow its stride, though no layer is at fault.
        added: The error that it makes of an input that follows.
    """

    errors: Errors
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    problem: str = ""
    own: list[int] = field(default_factory=list)
    lost: bool = False
    margins: Margins | None = None
    doubt: str = ""
    added: float = math.nan

    @property
    def step(self) -> int | None:
        """The smallest shift that it follows, along with the multiples that were tested."""
        held = {pixels for pixels, outcome in self.outcomes.items() if outcome.status == HOLDS}
        steps = (n for n in sorted(held) if all(k in held for k in self.outcomes if k % n == 0))
        return next(steps, None)


def input_problem(measurement: ShiftMeasurement) -> str:
    """Why the inputs allow no verdict; else empty."""
    count, changed = measurement.counts.tolist()
    needed = f"at least {MIN_INPUTS} are needed, and 16 or more are better"
    if count < MIN_INPUTS:
        return f"there are too few inputs: got {count}, {needed}"
    return f"the inputs are blank: a shift changes {changed}, {needed}" * (changed < MIN_INPUTS)


def judge(measurement: ShiftMeasurement) -> list[ShiftVerdict]:
    """The verdict on every site."""
    verdicts: list[ShiftVerdict] = []
    blank = input_problem(measurement)
    for site in measurement.subject.sites:
        verdicts.append(verdict := ShiftVerdict(Errors(measurement, site.index)))
        sources = [verdicts[source] for source in site.sources]
        verdict.lost = any(source.lost for source in sources)
        verdict.problem = INPUTS if blank else verdict.errors.problem * (site.index != INPUT)
        if verdict.problem or site.index == INPUT:
            outcome = Outcome(UNKNOWN, math.nan) if verdict.problem else Outcome(HOLDS, 0.0)
            verdict.outcomes = dict.fromkeys(measurement.shifts, outcome)
        else:
            _judge(measurement, site, verdict, sources)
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
        doubt = (verdict.doubt or _doubt(verdict, sources)) * (status == UNKNOWN)
        verdict.outcomes[pixels] = Outcome(status, error, interior, border, doubt)
    if geometry.unread:
        verdict.outcomes = {k: replace(one, error=math.nan) for k, one in verdict.outcomes.items()}
    else:
        verdict.added = _added(verdict, sources, before)


def _added(verdict: ShiftVerdict, sources: list[ShiftVerdict], before: int) -> float:
    """Under the shifts that its input follows, all error is its own but for the border's."""
    followed = [pixels for pixels in verdict.outcomes if pixels % before == 0]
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
