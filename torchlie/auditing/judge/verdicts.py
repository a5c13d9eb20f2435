"""From a site's errors to the elements that hold, and to the name of its symmetry."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchlie.auditing.measure.scores import Scores
from torchlie.auditing.trace.sites import Site
from torchlie.report.findings import BROKEN, HOLDS, UNKNOWN
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element

# Behind a break, an exact element holds again only below this error, whatever the precision.
REGAINED = 0.01


@dataclass
class Verdict:
    """What holds at one site.

    Attributes:
        claimed: The group that it declares, or else that the nearest layer before it does.
        shown: The finite group that its channels, or those before it, show it to be built on.
        group: Its symmetry; None when that cannot be told.
    """

    scores: Scores
    status: dict[Element, str]
    claimed: TransformGroup | None
    shown: TransformGroup | None = None
    group: TransformGroup | None = None

    def having(self, status: str) -> list[Element]:
        """The elements with this status."""
        return [element for element, found in self.status.items() if found == status]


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
        elif scores.is_rounding(error) and not (inherited and error > REGAINED):
            verdict.status[element] = HOLDS
        elif inherited or error > scores.rounding:
            verdict.status[element] = BROKEN
    return verdict


def name_symmetry(site: Site, verdict: Verdict, ambient: TransformGroup) -> TransformGroup | None:
    """The largest group that holds. A layer that declares a group is named within it."""
    tested, held, exact = list(verdict.status), set(verdict.having(HOLDS)), verdict.scores.exact
    if site.built_for is not None and not site.built_for.is_trivial:
        ambient = site.built_for
    elif verdict.claimed is not None:
        held &= {*exact, *verdict.claimed.members(tested)}
        if (axis := getattr(verdict.claimed, "axis", None)) is not None:
            ambient = ambient.oriented(axis)
    group = next(one for one in ambient.subgroups(tested) if held.issuperset(one.members(tested)))
    proper = [element for element in tested if not element.optional]
    decisive = [element for element in proper if element in exact] or proper
    unsure = group.is_trivial and any(verdict.status[element] == UNKNOWN for element in decisive)
    return None if unsure else group
