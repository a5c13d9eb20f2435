"""Turning what is known of sites into reports on layers."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

import torch
from torch import Tensor

from torchlie.auditing.circle.orbit_fit import orbit_fit
from torchlie.auditing.circle.orbit_score import OrbitScore
from torchlie.auditing.judge.assessment import Assessment
from torchlie.auditing.judge.causes import Causes, Explanation
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.probes import CELLS, StillProbes
from torchlie.auditing.rows.causes import RowCauses
from torchlie.auditing.rows.measurement import RowMeasurement
from torchlie.auditing.trace.places import Places
from torchlie.auditing.trace.sites import Output, Site
from torchlie.models.functions import title_of
from torchlie.report.findings import (
    BROKEN,
    CANCELLED,
    DOUBTS,
    HOLDS,
    INHERITED,
    INPUTS,
    NEAR_ROUNDING,
    PROBLEMS,
    UNDETERMINED,
    UNKNOWN,
    Fault,
    LayerReport,
    Outcome,
)
from torchlie.report.report import AuditReport
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.resampling import centred_axis

# Off the grid, a flat layer is unchanged if the identity does about as well as the best ρ, which
# has the advantage of being fitted.
_UNCHANGED_MARGIN = 2
# Above this floor, a pass off the grid says little.
_HIGH_FLOOR = 0.25


def summarise(
    measurement: Measurement,
    assessment: Assessment,
    ambient: TransformGroup,
    orbits: Mapping[int, OrbitScore],
    fragile: Sequence[int] | None,
) -> AuditReport:
    """The audit's findings. `fragile` is None if the weights were disturbed throughout."""
    network, summary = measurement.subject.network, _Summary(measurement, assessment)
    reports = [summary.layer(out, orbits.get(out.site, OrbitScore())) for out in network.outputs]
    pairs = list(zip(network.outputs, reports, strict=True))
    model = measurement.subject.runner.model
    return AuditReport(
        model=title_of(model),
        inputs=measurement.count,
        input_shape=measurement.subject.space.shape,
        ambient=str(ambient),
        elements=tuple(measurement.elements),
        exact=tuple(measurement.exact),
        mirror_axis=assessment.axis,
        group=None if assessment.wanted is None else str(assessment.wanted),
        layers=[report for output, report in pairs if output.listed],
        containers=[report for output, report in pairs if not output.listed],
        outputs=tuple(output.name for output in network.outputs if output.call == ""),
        all_faults=tuple(fault for faults in summary.faults for fault in faults),
        skipped=network.skipped,
        unjudged=tuple(network.unjudged),
        fragile=tuple(summary.places.place(network.sites[index])[0] for index in fragile or ()),
        perturbed=fragile is None,
        problem=assessment.problem,
    )


def picture_rows(matrix: Tensor | None) -> tuple[tuple[float, ...], ...]:
    rows = [] if matrix is None else matrix.tolist()
    return tuple(tuple(float(f"{value:.4g}") for value in row) for row in rows)


class _Summary:
    def __init__(self, measurement: Measurement, assessment: Assessment) -> None:
        self.network, self.assessment = measurement.subject.network, assessment
        self.refusals, self.elements = measurement.refusals, measurement.elements
        self.scores = [verdict.scores for verdict in assessment.verdicts]
        self.causes: Causes | RowCauses = (
            RowCauses(measurement.subject, assessment.batch, assessment.verdicts, assessment.blames)
            if isinstance(measurement, RowMeasurement)
            else Causes(measurement.subject, assessment.batch, assessment.verdicts)
        )
        self.places = Places(self.network)
        # Sites at which the fault of an earlier layer first shows, with that layer.
        self._traced_back: set[tuple[int, str]] = set()
        self.faults = [self._faults(site) for site in self.network.sites]
        # For each site, the first fault upstream against an element that it ought to keep.
        self.origins: list[Fault | None] = []
        for site, faults in zip(self.network.sites, self.faults, strict=True):
            candidates = [*faults, *(self.origins[source] for source in site.sources)]
            origin = next((one for one in candidates if one and one.expected), None)
            self.origins.append(origin if self._broken_expected(site.index) else None)

    def _broken_expected(self, index: int) -> list[Element]:
        status = self.assessment.verdicts[index].status
        return [e for e in self.assessment.blames[index].expected if status[e] == BROKEN]

    def _faults(self, site: Site) -> list[Fault]:
        """One fault for each kind of element that the site breaks, the expected ones first."""
        scores, blame = self.scores[site.index], self.assessment.blames[site.index]

        def kind(element: Element) -> tuple[bool, ...]:
            unexpected, inexact = element not in blame.expected, element not in scores.exact
            return unexpected, inexact, element.optional, element.reflects

        faults = []
        for (unexpected, *_), group in groupby(sorted(blame.own, key=kind), key=kind):
            own = set(group)
            errors = {element: scores.error(element) for element in self.elements if element in own}
            worst, place = max(errors, key=scores.error), self.places.place(site)
            why = self.causes.explain(site, worst)
            if isinstance(self.causes, RowCauses) and (found := self.causes.chooser(site, worst)):
                place, why = (found[0], f"`{found[0]}`", ()), found[1]
                self._traced_back.add((site.index, found[0]))
            faults.append(Fault(*place, *why, errors, expected=not unexpected))
        return faults

    def _explanation(self, output: Output) -> tuple[bool, Explanation]:
        """Whether the output is at fault, and why it is broken or undetermined."""
        problem, own = self.scores[output.site].problem, self.faults[output.site]
        if problem:
            clause = self.assessment.problem if problem == INPUTS else PROBLEMS[problem]
            return False, Explanation(problem, f"{clause[0].upper()}{clause[1:]}.")
        site = self.network.sites[output.site]
        if site.typed and not self.network.sites[site.sources[0]].call:
            own = own or self.faults[site.sources[0]]
        own = own if self.places.names.get(output.site) == output.name else []
        own = [fault for fault in own if (output.site, fault.layer) not in self._traced_back]
        if (origin := self.origins[output.site]) is not None and origin not in own[:1]:
            return False, Explanation(INHERITED, f"It inherits the damage from {origin.location}.")
        rotations = (fault for fault in own if not all(e.optional for e in fault.breaks))
        if fault := origin or next(rotations, None):
            return origin is not None, Explanation(fault.kind, fault.cause, fault.remedy)
        if self.assessment.verdicts[output.site].group is None:
            for doubt in self.scores[output.site].doubts.values():
                return False, Explanation(doubt, DOUBTS[doubt].format(symmetry="a finite group"))
            return False, Explanation(NEAR_ROUNDING, DOUBTS[NEAR_ROUNDING])
        return False, Explanation("", "")

    def layer(self, output: Output, orbit: OrbitScore) -> LayerReport:
        site, verdict = self.network.sites[output.site], self.assessment.verdicts[output.site]
        scores, group = verdict.scores, verdict.group
        expected = self.assessment.wanted or verdict.claimed
        at_fault, why = self._explanation(output)
        return LayerReport(
            name=output.name,
            kind=output.kind,
            shape=output.shape,
            layout=scores.layout.name if output.shape == scores.layout.shape else "flat",
            symmetry=UNDETERMINED if group is None else str(group),
            declared=None if site.built_for is None else str(site.built_for),
            expected=None if expected is None else str(expected),
            outcomes={
                e: Outcome(
                    status,
                    scores.error(e),
                    scores.interior.get(e),
                    scores.border.get(e),
                    scores.doubts.get(e, ""),
                )
                for e, status in verdict.status.items()
            },
            tolerance=scores.rounding,
            floor=scores.floor,
            frequencies=scores.frequencies,
            invariant=_is_invariant(verdict, expected),
            channels="" if group is None or group.is_trivial else scores.channels,
            orbit_score=orbit.score,
            at_fault=at_fault,
            reason=why.kind,
            cause=why.text,
            remedy=why.remedy,
            notes=tuple(self._notes(verdict)),
            error_map=picture_rows(_error_map(verdict, self._broken_expected(output.site))),
            curve=picture_rows(orbit.curve),
            orbit=picture_rows(orbit.fitted),
            orbit_fit=orbit_fit(verdict),
            irreps=scores.irreps,
            motion=""
            if group is None or group.is_trivial
            else "as typed"
            if site.typed
            else scores.motion,
        )

    def _notes(self, verdict: Verdict) -> Iterable[str]:
        scores = verdict.scores
        if isinstance(self.causes, RowCauses):
            yield from _row_notes(verdict)
            return
        if scores.problem:
            return
        if not scores.has_interior:
            yield (
                "No interior is left: the border reaches the whole map, so an error off the pixel "
                "grid proves nothing. Use larger images."
            )
        elif scores.floor > _HIGH_FLOOR and set(verdict.having(HOLDS)) - set(scores.exact):
            yield "The interpolation floor is high, so a pass off the pixel grid says little."
        for trial, reason in self.refusals.items():
            if verdict.status.get(trial.element) == UNKNOWN:
                yield f"Quarter turns are untested: the model refuses a turned image ({reason})."
                break
        if verdict.having(CANCELLED):
            yield "It is one of several branches that are equivariant together, though not alone."


def _row_notes(verdict: Verdict) -> Iterable[str]:
    if verdict.having(CANCELLED):
        yield "It breaks a symmetry by itself, but later layers undo that exactly."
    if any(element.kind != "permutations" for element in verdict.scores.reordered):
        yield "Its rows come in another order once the input has moved, and are compared as sets."
    if verdict.scores.met_ties:
        yield (
            "Some neighbours are equally near, and were taken alike in every pass. In use, "
            "rounding chooses between them."
        )


def _is_invariant(verdict: Verdict, expected: TransformGroup | None) -> bool:
    scores, group = verdict.scores, verdict.group
    if group is None or group.is_trivial or scores.layout.moves:
        return False
    members = group.members(verdict.having(HOLDS))
    return all(
        scores.is_rounding(scores.unchanged[element])
        if element in scores.exact
        else scores.unchanged[element]
        <= _UNCHANGED_MARGIN * max(scores.smooth[element], scores.floor)
        for element in [e for e in members if not e.optional or (expected and e in expected)]
        or members
    )


def _error_map(verdict: Verdict, expected: list[Element]) -> Tensor | None:
    """The error of the nearest probe, on a coarse grid, at the worst element that is broken."""
    scores = verdict.scores
    broken = expected or [element for element in verdict.having(BROKEN) if not element.reflects]
    broken = [element for element in broken if element in scores.exact] or broken
    if not broken or not scores.layout.is_picture or scores.layout.grid is None:
        return None
    residual, probes = scores.residuals[max(broken, key=scores.error)]
    assert not isinstance(probes, StillProbes)
    down, across = (
        centred_axis(min(size, CELLS)) * size / min(size, CELLS) for size in scores.layout.grid
    )
    cells = torch.cartesian_prod(-down, across).flip(1)
    nearest = torch.cdist(cells, probes.centres).argmin(1)
    return residual.by_probe[nearest].view(len(down), len(across))
