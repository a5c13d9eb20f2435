"""From a site's errors to the elements that hold, and to the name of its symmetry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.scores import Scores
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.report.findings import BROKEN, HOLDS, NOT_ORTHOGONAL, UNKNOWN
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element

# Behind a break, an exact element holds again only below this error, whatever the precision.
REGAINED = 0.01
# With fewer, a flat layer offers a handful of numbers, which too many representations would fit.
MIN_INPUTS = 4
# From one layer to the next, rounding grows by less than this.
_JUMP = 3


@dataclass
class Verdict:
    """What holds at one site.

    Attributes:
        claimed: The group that it declares, or else that the nearest layer before it does.
        shown: The finite group that its channels, or those before it, show it to be built on.
        group: Its symmetry; None when that cannot be told.
        by_check: The elements that the direct check alone shows it to break.
        leaks: Whether it does so because one input's result depends on the others.
        added: The error that it makes of an input that follows, where that is measured.
    """

    scores: Scores
    status: dict[Element, str]
    claimed: TransformGroup | None
    shown: TransformGroup | None = None
    group: TransformGroup | None = None
    by_check: tuple[Element, ...] = ()
    leaks: bool = False
    added: float = math.nan

    def having(self, status: str) -> list[Element]:
        """The elements with this status."""
        return [element for element, found in self.status.items() if found == status]


@dataclass(frozen=True)
class Blame:
    """For one site: the elements that ought to hold, and the ones that it breaks itself.

    `alone` is the verdict on it once the faults before it are mended, if it took that to find it.
    """

    expected: list[Element]
    own: list[Element]
    alone: Verdict | None = None


class Explanation(NamedTuple):
    """`kind` is a reason code, for programs; the others are sentences."""

    kind: str
    text: str
    remedy: str = ""


def input_problem(measurement: Measurement, wanted: TransformGroup | None, turns: bool) -> str:
    """Why the inputs allow no verdict; else empty."""
    needed = f"at least {MIN_INPUTS} are needed, and 16 or more are better"
    if max(measurement.count, measurement.not_blank) < MIN_INPUTS:
        return f"there are too few inputs: got {measurement.count}, {needed}"
    if measurement.not_blank < MIN_INPUTS:
        return f"the inputs are blank: {measurement.not_blank} have any contrast, {needed}"
    for element in measurement.exact or measurement.elements:
        asked = wanted is None or element in wanted
        if asked and not (turns and element.reflects) and measurement.moved(element) < MIN_INPUTS:
            how = "rotation-symmetric: turning them by" if turns else "symmetric:"
            return f"the inputs are {how} {element} hardly changes them, so it tests nothing"
    return ""


def first_to_break_a_turn(verdicts: Sequence[Verdict]) -> int | None:
    """The first site at which a rotation is broken."""
    broken = (any(not element.optional for element in one.having(BROKEN)) for one in verdicts)
    return next((index for index, is_broken in enumerate(broken) if is_broken), None)


def judge_exact(
    site: Site, scores: Scores, sources: Sequence[Verdict], elements: Sequence[Element]
) -> Verdict:
    """The verdict on a site under the exact elements, given those on its sources."""
    claims = (one for one in (site.claimed, *(s.claimed for s in sources[::-1])) if one is not None)
    verdict = Verdict(scores, dict.fromkeys(elements, UNKNOWN), next(claims, None))
    for element, error in scores.exact.items():
        inherited = any(source.status[element] == BROKEN for source in sources)
        if element in scores.doubts:
            # Labels made of broken scores are broken, whatever they mean.
            verdict.status[element] = BROKEN if inherited and site.discrete else UNKNOWN
        elif scores.is_rounding(error, element) and not (inherited and error > REGAINED):
            verdict.status[element] = HOLDS
        elif inherited or error > scores.rounding * element.condition:
            verdict.status[element] = BROKEN
    return verdict


def trace_to_onsets(sites: Sequence[Site], verdicts: Sequence[Verdict]) -> set[int]:
    """Mark the sites where a break begins, if it only exceeds rounding later. Returns them.

    It begins with a jump in the error, and is passed on with no other jump up or down.
    """
    changed = set()
    for element in verdicts[INPUT].scores.exact:
        errors = [verdict.scores.exact.get(element, math.nan) for verdict in verdicts]
        # For each site that carries such an error, whether it is known to be a break.
        begun: dict[int, bool] = {}
        for site in sites[INPUT + 1 :]:
            own, verdict = errors[site.index], verdicts[site.index]
            given = [
                begun[one] for one in site.sources if one in begun and _JUMP * own > errors[one]
            ]
            jumps = all(own > _JUMP * errors[source] for source in site.sources)
            begins = jumps and 2 * own > verdict.scores.rounding
            if (given or begins) and element not in verdict.scores.doubts:
                begun[site.index] = any(given) or verdict.status[element] == BROKEN
        for site in sites[::-1]:
            verdict = verdicts[site.index]
            is_broken = verdict.status[element] == BROKEN and not verdict.leaks
            for source in begun.keys() & site.sources if is_broken else ():
                explains = begun[source] or _JUMP * errors[source] > errors[site.index]
                if explains and verdicts[source].status[element] in (HOLDS, UNKNOWN):
                    verdicts[source].status[element] = BROKEN
                    changed.add(source)
    return changed


@lru_cache(maxsize=16)  # most layers keep what the one before them does
def _largest(
    ambient: TransformGroup, held: frozenset[Element], tested: tuple[Element, ...]
) -> TransformGroup:
    return ambient.largest(held, tested)


def name_symmetry(site: Site, verdict: Verdict, ambient: TransformGroup) -> TransformGroup | None:
    """The largest group that holds. A layer that declares a group is named within it."""
    tested, held, exact = list(verdict.status), set(verdict.having(HOLDS)), verdict.scores.exact
    if site.built_for is not None and not site.built_for.is_trivial:
        ambient = site.built_for
    elif verdict.claimed is not None:
        held &= {*exact, *verdict.claimed.members(tested)}
        if (axis := getattr(verdict.claimed, "axis", None)) is not None:
            ambient = ambient.oriented(axis)
    group = _largest(ambient, frozenset(held), tuple(tested))
    proper = [element for element in tested if not element.optional]
    decisive = [element for element in proper if element in exact] or proper
    unsure = group.is_trivial and any(verdict.status[element] == UNKNOWN for element in decisive)
    return None if unsure or NOT_ORTHOGONAL in verdict.scores.doubts.values() else group
