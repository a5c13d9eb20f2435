"""Turning what is known of sites into reports on layers."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from torchlie.auditing.circle.orbit_fit import orbit_fit
from torchlie.auditing.circle.orbit_score import OrbitScore
from torchlie.auditing.judge.domain import Assessment, Domain
from torchlie.auditing.judge.remedies import REFITS
from torchlie.auditing.judge.verdicts import Explanation, Verdict
from torchlie.auditing.trace.places import Place, Places
from torchlie.auditing.trace.sites import INPUT, Output, Site
from torchlie.models.functions import title_of
from torchlie.report.findings import (
    BROKEN,
    CANCELLED,
    DOUBTS,
    HOLDS,
    INHERITED,
    INPUTS,
    NEAR_ROUNDING,
    NOT_ORTHOGONAL,
    PROBLEMS,
    UNDETERMINED,
    UNKNOWN,
    Fault,
    LayerReport,
    Outcome,
    picture_rows,
)
from torchlie.report.report import AuditReport
from torchlie.symmetry.groups import is_named_by, read_element
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element

# Off the grid, a flat layer is unchanged if the identity does about as well as the best ρ, which
# has the advantage of being fitted.
_UNCHANGED_MARGIN = 2

_LEAK = Explanation(
    "batch",
    "Its result for one input changes when only the other inputs of the batch move.",
    f"Take each mean, sum or search over one input, or one graph, at a time. {REFITS}",
)
_AVERAGE = Explanation(
    "average",
    "It runs one network on several moved copies, which is sound for any network. But a copy is "
    "missing, or is made or moved back in the wrong way.",
    f"Use each element of the group once, and undo it on that copy's result. {REFITS}",
)


def summarise(
    domain: Domain,
    found: Assessment,
    orbits: Mapping[int, OrbitScore],
    fragile: Sequence[int] | None,
) -> AuditReport:
    """The audit's findings. `fragile` is None if the weights were disturbed throughout."""
    subject, measurement, summary = domain.subject, found.measurement, _Summary(domain, found)
    network, outputs = subject.network, [one for one in subject.network.outputs if one.shown]
    pairs = [(one, summary.layer(one, orbits.get(one.site, OrbitScore()))) for one in outputs]
    seen = network.upstream(output.site for output in outputs)
    groups = (domain.ambient, found.wanted, *(verdict.group for verdict in found.verdicts))
    return AuditReport(
        model=title_of(subject.runner.model),
        inputs=measurement.count,
        input_shape=subject.space.layout.shape,
        ambient=str(domain.ambient),
        elements=tuple(map(_stored, measurement.elements)),
        exact=tuple(map(_stored, measurement.exact)),
        mirror_axis=found.axis,
        group=None if found.wanted is None else str(found.wanted),
        layers=[report for output, report in pairs if output.listed],
        containers=[report for output, report in pairs if not output.listed],
        outputs=tuple(output.name for output in outputs if output.call == ""),
        all_faults=tuple(fault for index in sorted(seen) for fault in summary.faults[index]),
        skipped=network.skipped,
        unjudged=tuple(network.unjudged),
        fragile=tuple(
            summary.places.place(network.sites[i])[0] for i in fragile or () if i in seen
        ),
        perturbed=fragile is None,
        problem=found.problem,
        groups={
            str(group): tuple(map(_stored, group.members(measurement.elements)))
            for group in groups
            if group is not None and not is_named_by(group, measurement.elements)
        },
        notes=tuple(subject.space.inputs.notes),
        check=found.check if network.output_types else None,
        **domain.describe_audit(found),
    )


def _stored(element: Element) -> Element:
    """As a saved report will have it."""
    return read_element(element.key)


class _Summary:
    def __init__(self, domain: Domain, found: Assessment) -> None:
        self.domain, self.found, self.network = domain, found, domain.subject.network
        self.verdicts, self.places = found.verdicts, Places(self.network)
        # Sites at which the fault of an earlier layer first shows, with that layer.
        self._traced_back: set[tuple[int, str]] = set()
        self.faults = [self._faults(site) for site in self.network.sites]
        # For each site, the first fault upstream against an element that it ought to keep.
        self.origins: list[Fault | None] = []
        for site, faults in zip(self.network.sites, self.faults, strict=True):
            candidates = [*faults, *(self.origins[source] for source in site.sources)]
            origin = next((one for one in candidates if one and one.expected), None)
            status, expected = self.verdicts[site.index].status, found.blames[site.index].expected
            self.origins.append(origin if BROKEN in map(status.get, expected) else None)

    def _faults(self, site: Site) -> list[Fault]:
        """One fault for each kind of element that the site breaks, the expected ones first."""
        verdict, blame = self.verdicts[site.index], self.found.blames[site.index]
        scores, faults = verdict.scores, []

        def kind(element: Element) -> tuple[bool, ...]:
            unexpected, inexact = element not in blame.expected, element not in scores.exact
            return unexpected, inexact, element.optional, element.reflects and element.optional

        for (unexpected, *_), group in groupby(sorted(blame.own, key=kind), key=kind):
            own = sorted(group, key=self.found.measurement.elements.index)
            place, why = self._cause(site, max(own, key=scores.error))
            errors = {_stored(element): scores.error(element) for element in own}
            faults.append(Fault(*place, *why, errors, not unexpected, verdict.added))
        return faults

    def _cause(self, site: Site, element: Element) -> tuple[Place, Explanation]:
        layer, location, between = place = self.places.place(site)
        before = {self.verdicts[source].status[element] for source in site.sources}
        if self.verdicts[site.index].leaks:
            return place, _LEAK
        if culprit := self.domain.culprit(self.found, site, element):
            self._traced_back.add((site.index, culprit[0][0]))
            return culprit
        if (
            element in self.verdicts[site.index].by_check
            and (check := self.found.check) is not None
        ):
            location += "" if site.sources == (INPUT,) else ", or a layer before it"
            text = f"Only the direct check shows it. {check.reason}"
            return (layer, location, between), Explanation("unknown", text)
        averages = any(self.network.is_copy(self.network.sites[one]) for one in site.sources)
        if CANCELLED in before and averages:
            return place, _AVERAGE
        why = self.domain.explain(self.found, site, element)
        doubts = {self.verdicts[source].scores.doubts.get(element) for source in site.sources}
        if UNKNOWN in before and any(doubts) and self.found.blames[site.index].alone is None:
            text = f"{why.text} What it is given could not be judged, so the fault may lie earlier."
            why = why._replace(text=text)
        return place, why

    def _explanation(self, output: Output) -> tuple[bool, Explanation]:
        """Whether the output is at fault, and why it is broken or undetermined."""
        site, verdict = self.network.sites[output.site], self.verdicts[output.site]
        if problem := verdict.scores.problem:
            clause = self.found.problem if problem == INPUTS else PROBLEMS[problem]
            return False, Explanation(problem, f"{clause[0].upper()}{clause[1:]}.")
        own = self.faults[site.index]
        if site.typed and not self.network.sites[site.sources[0]].call:
            own = own or self.faults[site.sources[0]]
        own = own if self.places.names.get(site.index) == output.name else []
        own = [fault for fault in own if (site.index, fault.layer) not in self._traced_back]
        if (origin := self.origins[site.index]) is not None and origin not in own[:1]:
            return False, Explanation(INHERITED, f"It inherits the damage from {origin.location}.")
        for doubt in verdict.scores.doubts.values() if not origin and not verdict.group else ():
            return False, Explanation(doubt, DOUBTS[doubt].format(symmetry="a finite group"))
        rotations = (fault for fault in own if not all(e.optional for e in fault.breaks))
        if fault := origin or next(rotations, None):
            return origin is not None, Explanation(fault.kind, fault.cause, fault.remedy)
        if verdict.group is None:
            return False, Explanation(NEAR_ROUNDING, DOUBTS[NEAR_ROUNDING])
        return False, Explanation("", "")

    def layer(self, output: Output, orbit: OrbitScore) -> LayerReport:
        site, verdict = self.network.sites[output.site], self.verdicts[output.site]
        scores, group = verdict.scores, verdict.group
        # A typed output is measured with the element undone, so its source says what it holds.
        inside = self.verdicts[site.sources[0]] if site.typed else verdict
        expected, follows = self.found.wanted or verdict.claimed, group and not group.is_trivial
        at_fault, why = self._explanation(output)
        invariant = _is_invariant(
            verdict if site.kind and site.kind.is_invariant else inside, expected
        )
        own = self.domain.describe(self.found, output)
        notes = (*own.pop("notes", ()), *self._notes(site, verdict))
        outcomes = {
            _stored(e): Outcome(
                status,
                scores.error(e),
                scores.interior.get(e),
                scores.border.get(e),
                scores.doubts.get(e, ""),
            )
            for e, status in verdict.status.items()
        }
        fields: dict[str, Any] = {
            "name": output.name,
            "kind": output.kind,
            "shape": output.shape,
            "layout": scores.layout.name if output.shape == scores.layout.shape else "flat",
            "symmetry": UNDETERMINED if group is None else str(group),
            "declared": None if site.built_for is None else str(site.built_for),
            "expected": None if expected is None else str(expected),
            "outcomes": outcomes,
            "tolerance": scores.rounding,
            "floor": scores.floor,
            "frequencies": inside.scores.frequencies if follows else {},
            "invariant": bool(follows) and invariant,
            "channels": inside.scores.channels if follows else "",
            "orbit_score": orbit.score,
            "at_fault": at_fault,
            "reason": why.kind,
            "cause": why.text,
            "remedy": why.remedy,
            "notes": notes,
            "error_map": (),
            "curve": picture_rows(orbit.curve),
            "orbit": picture_rows(orbit.fitted),
            "orbit_fit": orbit_fit(inside),
            "irreps": inside.scores.irreps if follows else "",
            "motion": ("as typed" if site.typed else scores.motion) if follows else "",
            "seen_type": repr(scores.seen) if follows and scores.seen and not site.typed else "",
        }
        return LayerReport(**fields | own)

    def _notes(self, site: Site, verdict: Verdict) -> Iterator[str]:
        expected = self.found.blames[site.index].expected
        if not (cancelled := [one for one in verdict.having(CANCELLED) if one in expected]):
            return
        if self.network.is_copy(site):
            yield "It is one of several branches that are equivariant together, though not alone."
        elif any(verdict.scores.doubts.get(one) == NOT_ORTHOGONAL for one in cancelled):
            yield "It moves by a matrix that is not the group's own, and the output is not harmed."
        elif all(one in verdict.scores.doubts for one in cancelled):
            yield "It cannot be judged by itself, and the output is not harmed."
        else:
            yield "It does not follow by itself, but later layers undo that or do not use it."


def _is_invariant(verdict: Verdict, expected: TransformGroup | None) -> bool:
    scores, group = verdict.scores, verdict.group
    if group is None or group.is_trivial or scores.layout.moves:
        return False
    members = group.members(verdict.having(HOLDS))
    return all(
        scores.is_unchanged(element)
        if element in scores.exact
        else scores.unchanged[element]
        <= _UNCHANGED_MARGIN * max(scores.smooth[element], scores.floor)
        for element in [e for e in members if not e.optional or (expected and e in expected)]
        or members
    )
