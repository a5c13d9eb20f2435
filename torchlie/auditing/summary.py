"""Turning what is known of sites into reports on layers."""

import math
from collections.abc import Iterable, Mapping
from itertools import groupby

import torch
from torch import Tensor

from torchlie.auditing.circle.orbit_score import OrbitScore
from torchlie.auditing.declared import e2cnn as fields
from torchlie.auditing.judge.assessment import Assessment
from torchlie.auditing.judge.causes import explain
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.probes import CELLS
from torchlie.auditing.measure.scores import Scores
from torchlie.auditing.spaces.base import centred_axis
from torchlie.auditing.trace.sites import INPUT, Output, Site
from torchlie.report.findings import (
    BROKEN,
    CANCELLED,
    HOLDS,
    UNDETERMINED,
    UNKNOWN,
    Fault,
    Findings,
    LayerReport,
    label,
)
from torchlie.transforms.planar import Element

# Off the grid, a flat layer is unchanged if the identity does about as well as the best ρ, which
# has the advantage of being fitted.
_UNCHANGED_MARGIN = 2
# Above this floor, a pass off the grid says little.
_HIGH_FLOOR = 0.25


def summarise(
    measurement: Measurement, assessment: Assessment, orbits: Mapping[int, OrbitScore]
) -> Findings:
    """The audit's findings."""
    network, summary = measurement.network, _Summary(measurement, assessment)
    reports = [summary.layer(out, orbits.get(out.site, OrbitScore())) for out in network.outputs]
    pairs = list(zip(network.outputs, reports, strict=True))
    rotations = {e.angle: trial for e, trial in assessment.trials.items() if not e.mirror}
    return Findings(
        model=type(measurement.runner.model).__name__,
        inputs=measurement.count,
        input_shape=network.sites[INPUT].layouts[0].shape,
        angles=tuple(sorted(rotations)),
        exact_angles=tuple(sorted(a for a, trial in rotations.items() if not trial.smooth)),
        mirror_axis=assessment.axis,
        group=None if assessment.wanted is None else str(assessment.wanted),
        layers=[report for output, report in pairs if output.listed],
        containers=[report for output, report in pairs if not output.listed],
        outputs=tuple(output.name for output in network.outputs if output.call == ""),
        all_faults=tuple(fault for faults in summary.faults for fault in faults),
        skipped=network.skipped,
        problem=assessment.problem,
    )


def _by_angle(values: Mapping[Element, object], mirror: bool = False) -> dict:
    return {e.angle: values[e] for e in sorted(values) if e.mirror == mirror}


def _errors(scores: Scores, elements: Iterable[Element]) -> dict[Element, float]:
    measured = {**scores.smooth, **scores.exact}
    return {element: measured.get(element, math.nan) for element in elements}


def _rows(matrix: Tensor | None) -> tuple[tuple[float, ...], ...]:
    rows = [] if matrix is None else matrix.tolist()
    return tuple(tuple(float(f"{value:.4g}") for value in row) for row in rows)


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


class _Summary:
    def __init__(self, measurement: Measurement, assessment: Assessment) -> None:
        self.network, self.assessment = measurement.network, assessment
        self.refusals = measurement.refusals
        self.names: dict[int, str] = {}
        for output in self.network.outputs:
            site = self.network.sites[output.site]
            if output.call == site.call and not site.entering:
                self.names[output.site] = output.name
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

    def _place(self, site: Site) -> tuple[str, str, tuple[str, ...]]:
        """The layer to blame, the place in words, and the layers on either side of loose code."""
        source = self.network.sites[max(site.sources)]
        while source.entering and source.index != INPUT:
            source = self.network.sites[max(source.sources)]
        before = self.names.get(source.index, "")
        start = "the input" if source.index == INPUT else f"`{label(before)}`"
        if site.entering:
            parent = site.within[-1]
            owner = f"`{parent}`" if parent else "the model"
            code = "the code or unaudited layers" if self.network.partial else "the code"
            words = f"{code} between {start} and `{site.call}`, in the forward of {owner}"
            return parent, words, (before, site.call)
        name = self.names[site.index]
        owner = f"`{name}`" if site.call else "the model"
        if source.index != INPUT and site.call in source.within:
            return name, f"the code after {start}, in the forward of {owner}", ()
        return name, owner, ()

    def _faults(self, site: Site) -> list[Fault]:
        """One fault for each kind of element that the site breaks, the expected ones first."""
        scores, blame = self.assessment.scores[site.index], self.assessment.blames[site.index]

        def kind(element: Element) -> tuple[bool, bool, bool]:
            return element not in blame.expected, element not in scores.exact, element.mirror

        faults = []
        for (unexpected, *_), group in groupby(sorted(blame.own, key=kind), key=kind):
            errors = _errors(scores, group)
            worst = max(errors, key=lambda element: errors[element])
            faults.append(
                Fault(
                    *self._place(site),
                    *explain(self.network, self.assessment.scores, site, worst),
                    error=_by_angle(errors),
                    mirror_error=_by_angle(errors, mirror=True),
                    expected=not unexpected,
                )
            )
        return faults

    def _explanation(self, output: Output) -> tuple[bool, str, str]:
        """Whether the output is at fault, the cause, and the remedy."""
        scores, own = self.assessment.scores[output.site], self.faults[output.site]
        if scores.problem:
            return False, _sentence(scores.problem), ""
        is_origin = self.names.get(output.site) == output.name
        if (origin := self.origins[output.site]) is not None:
            if is_origin and own and origin is own[0]:
                return True, origin.cause, origin.remedy
            return False, f"It inherits the damage from {origin.location}.", ""
        rotation = next((fault for fault in own if fault.error), None)
        return (
            (False, rotation.cause, rotation.remedy) if rotation and is_origin else (False, "", "")
        )

    def layer(self, output: Output, orbit: OrbitScore) -> LayerReport:
        scores, verdict = self.assessment.scores[output.site], self.assessment.verdicts[output.site]
        declared = fields.declared_group(self.network.sites[output.site].field_type)
        errors, group = _errors(scores, verdict.status), verdict.group
        expected = self.assessment.wanted or verdict.claimed
        at_fault, cause, remedy = self._explanation(output)
        if group is None and not cause:
            cause = "Its error is too large to pass, and too near its rounding error to fail."
        return LayerReport(
            name=output.name,
            kind=output.kind,
            shape=output.shape,
            layout=scores.layout.name if output.shape == scores.layout.shape else "flat",
            symmetry=UNDETERMINED if group is None else str(group),
            declared=None if declared is None else str(declared),
            expected=None if expected is None else str(expected),
            error=_by_angle(errors),
            status=_by_angle(verdict.status),
            mirror_error=_by_angle(errors, mirror=True),
            mirror_status=_by_angle(verdict.status, mirror=True),
            interior_error=_by_angle(scores.interior),
            border_error=_by_angle(scores.border),
            tolerance=scores.rounding,
            floor=scores.floor,
            frequencies=self.assessment.frequencies[output.site],
            invariant=_is_invariant(scores, verdict),
            channels=scores.channels if group is not None and str(group) != "none" else "",
            orbit_score=orbit.score,
            at_fault=at_fault,
            cause=cause,
            remedy=remedy,
            notes=tuple(self._notes(scores, verdict)),
            error_map=_rows(_error_map(scores, self._broken_expected(output.site), verdict)),
            curve=_rows(orbit.curve),
            orbit=_rows(orbit.fitted),
        )

    def _notes(self, scores: Scores, verdict: Verdict) -> Iterable[str]:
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


def _is_invariant(scores: Scores, verdict: Verdict) -> bool:
    group = verdict.group
    if group is None or str(group) == "none" or scores.layout.moves:
        return False
    members = [e for e in group.members(verdict.having(HOLDS)) if not e.mirror]
    mirrors = [element for element in verdict.having(HOLDS) if element.mirror and group.mirrors]
    return all(
        scores.is_rounding(scores.unchanged[element])
        if element in scores.exact
        else scores.unchanged[element]
        <= _UNCHANGED_MARGIN * max(scores.smooth[element], scores.floor)
        for element in members or mirrors
    )


def _error_map(scores: Scores, expected: list[Element], verdict: Verdict) -> Tensor | None:
    """The error of the nearest probe, on a coarse grid, at the worst element that is broken."""
    broken = expected or [element for element in verdict.having(BROKEN) if not element.mirror]
    broken = [element for element in broken if element in scores.exact] or broken
    if not broken or not scores.layout.moves or scores.layout.grid is None:
        return None
    errors = _errors(scores, broken)
    residual, probes = scores.residuals[max(errors, key=lambda element: errors[element])]
    down, across = (
        centred_axis(min(size, CELLS)) * size / min(size, CELLS) for size in scores.layout.grid
    )
    cells = torch.cartesian_prod(-down, across).flip(1)
    nearest = torch.cdist(cells, probes.centres).argmin(1)
    return residual.by_probe[nearest].view(len(down), len(across))
