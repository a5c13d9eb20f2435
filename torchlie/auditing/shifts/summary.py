"""Turning the verdicts on shifts into a report."""

import math
from collections.abc import Sequence
from itertools import product

from torchlie.auditing.judge.causes import Explanation
from torchlie.auditing.shifts.causes import explain
from torchlie.auditing.shifts.judge import input_problem, judge
from torchlie.auditing.shifts.measurement import ShiftMeasurement
from torchlie.auditing.shifts.survey import survey
from torchlie.auditing.summary import picture_rows
from torchlie.auditing.trace.places import Places
from torchlie.auditing.trace.sites import Output, Site, module_of
from torchlie.models.functions import title_of
from torchlie.models.perturb import as_initialised, perturbed
from torchlie.report.findings import (
    BROKEN,
    DOUBTS,
    HOLDS,
    INHERITED,
    INPUTS,
    NO_INTERIOR,
    PROBLEMS,
    UNDETERMINED,
    Fault,
    LayerReport,
)
from torchlie.report.report import AuditReport
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import LEFT_RIGHT
from torchlie.symmetry.groups.shifts import Shift, Shifts

# The cells of interior that an advised size leaves: enough to interpolate in.
_ROOM = 4


def summarise_shifts(measurement: ShiftMeasurement, disturbed: bool) -> AuditReport:
    """The findings of an audit of shifts, in which the weights were `disturbed` or were not."""
    subject, summary = measurement.subject, _Summary(measurement)
    network, rows = subject.network, measurement.outputs
    everything = len(rows) == sum(output.listed for output in network.outputs)
    others = [one for one in network.outputs if everything and one not in rows]
    results = [one for one in (*rows, *others) if one.call == ""]
    modules = {module_of(output.call) for output in rows}
    upstream = _upstream(subject.sites, {output.site for output in (*rows, *others)})
    faults = tuple(fault for index, fault in summary.faults.items() if index in upstream)
    elements = tuple(map(Shift, measurement.shifts))
    return AuditReport(
        model=title_of(subject.runner.model),
        inputs=int(measurement.counts[0]),
        input_shape=subject.space.shape,
        ambient=str(Shifts()),
        elements=elements,
        exact=elements,
        mirror_axis=LEFT_RIGHT,
        group=str(measurement.wanted),
        layers=list(map(summary.layer, rows)),
        containers=list(map(summary.layer, others)),
        outputs=tuple(output.name for output in results),
        all_faults=faults,
        skipped={n: why for n, why in network.skipped.items() if everything or n in modules},
        unjudged=tuple(network.unjudged) * (everything or "" in modules),
        fragile=() if disturbed or any(f.expected for f in faults) else summary.fragile(upstream),
        perturbed=disturbed,
        problem=input_problem(measurement),
        size_needed=summary.size_needed(upstream),
    )


def _upstream(sites: Sequence[Site], found: set[int]) -> set[int]:
    for site in sites[::-1]:
        found.update(site.sources * (site.index in found))
    return found


class _Summary:
    def __init__(self, measurement: ShiftMeasurement) -> None:
        self.measurement, self.verdicts = measurement, judge(measurement)
        self.sites, self.places = measurement.subject.sites, Places(measurement.subject.network)
        self.faults = {s.index: self._fault(s) for s in self.sites if self.verdicts[s.index].own}
        # For each site, the first fault upstream against a shift that it ought to follow.
        self.origins: list[int | None] = []
        for site in self.sites:
            own = (
                site.index
                if site.index in self.faults and self.faults[site.index].expected
                else None
            )
            found = [
                one for one in (own, *(self.origins[i] for i in site.sources)) if one is not None
            ]
            self.origins.append(min(found, default=None))

    def _fault(self, site: Site) -> Fault:
        verdict = self.verdicts[site.index]
        breaks: dict[Element, float] = {Shift(k): verdict.outcomes[k].error for k in verdict.own}
        expected = any(shift in self.measurement.wanted for shift in breaks)
        why = explain(site, self.measurement.geometry)
        return Fault(*self.places.place(site), *why, breaks, expected, verdict.added)

    def _explanation(self, output: Output) -> tuple[bool, Explanation]:
        """Whether the output is at fault, and why it is broken or undetermined."""
        site, verdict = self.sites[output.site], self.verdicts[output.site]
        if problem := verdict.problem:
            clause = input_problem(self.measurement) if problem == INPUTS else PROBLEMS[problem]
            return False, Explanation(problem, f"{clause[0].upper()}{clause[1:]}.")
        own = self.faults.get(site.index)
        if site.typed and not self.sites[site.sources[0]].call:
            own = own or self.faults.get(site.sources[0])
        own = own if self.places.names.get(site.index) == output.name else None
        wanted = [one for k, one in verdict.outcomes.items() if Shift(k) in self.measurement.wanted]
        if own is not None and own.expected:
            return True, Explanation(own.kind, own.cause, own.remedy)
        origin = self.origins[site.index]
        if origin is not None and any(outcome.status == BROKEN for outcome in wanted):
            text = f"It inherits the damage from {self.faults[origin].location}."
            return False, Explanation(INHERITED, text)
        for doubt in filter(None, (outcome.doubt for outcome in wanted)):
            return False, Explanation(doubt, DOUBTS[doubt])
        return False, Explanation(own.kind, own.cause, own.remedy) if own else Explanation("", "")

    def layer(self, output: Output) -> LayerReport:
        verdict, geometry = self.verdicts[output.site], self.measurement.geometry[output.site]
        errors, step, layout = verdict.errors, verdict.step, geometry.layout
        at_fault, why = self._explanation(output)
        moves, judged = any(geometry.distances(1)), not verdict.problem
        last = output.call == "" or output == self.measurement.outputs[-1]
        motion = "as typed" if self.sites[output.site].typed else "image" if moves else "invariant"
        stepless = "none" if verdict.lost and judged else UNDETERMINED
        hands_on = (
            self.places.names.get(output.site) != output.name and output in self.measurement.outputs
        )
        failing = [k for k, one in verdict.outcomes.items() if one.status != HOLDS and judged]
        return LayerReport(
            name=output.name,
            kind=output.kind,
            shape=output.shape,
            layout=layout.name if output.shape == layout.shape else "flat",
            symmetry=str(Shifts(step=step)) if step else stepless,
            declared=None,
            expected=str(self.measurement.wanted),
            outcomes={Shift(pixels): outcome for pixels, outcome in verdict.outcomes.items()},
            tolerance=errors.tolerance,
            floor=math.nan,
            frequencies={},
            invariant=step is not None and not moves,
            channels="fixed" * (step is not None),
            orbit_score=math.nan,
            at_fault=at_fault,
            reason=why.kind,
            cause=why.text,
            remedy=why.remedy,
            notes=(),
            error_map=picture_rows(errors.picture(failing[0]) if failing and moves else None),
            curve=(),
            orbit=(),
            motion=motion * (step is not None),
            shift_step=step,
            stride=None if verdict.lost else geometry.stride,
            added_error=0.0 if hands_on else verdict.added,
            top_class_changes=errors.changes if judged and last else {},
            tile_margin=self._tile_margin(output.site),
        )

    def _tile_margin(self, index: int) -> int | None:
        """The pixels at each edge of a tile that the map gets wrong, or does not cover."""
        verdict, geometry = self.verdicts[index], self.measurement.geometry[index]
        if verdict.margins is None or not all(geometry.cells) or geometry.sees_all:
            return None
        margins = []
        for axis, cell in enumerate(geometry.cells):
            missing = max(
                0.0, float(self.measurement.grid[axis] - verdict.errors.grid[axis] * cell)
            )
            margin = float(max(verdict.margins[axis]) * cell) + missing / 2
            # Circular padding hides the border from a shift that wraps round, and not from a tile.
            wraps = not any(verdict.margins[axis]) and missing < cell
            margins.append(geometry.fields[axis] // 2 if wraps else margin)
        return math.ceil(max(margins))

    def size_needed(self, upstream: set[int]) -> tuple[int, ...]:
        """A size of input that leaves an interior in every layer that has none; else empty."""
        geometry, grid = self.measurement.geometry, self.measurement.grid
        cramped = [geometry[i] for i in upstream if self.verdicts[i].doubt == NO_INTERIOR]
        stride, needed = math.lcm(*(one.stride for one in cramped)), list(grid)
        for one, axis in product(cramped, range(len(grid))):
            least = one.fields[axis] + stride + _ROOM * one.cells[axis]
            # Growing by whole strides keeps the sizes of skip connections in agreement.
            needed[axis] += stride * max(0, math.ceil((least - needed[axis]) / stride))
        return tuple(needed) * (tuple(needed) != grid)

    def fragile(self, upstream: set[int]) -> tuple[str, ...]:
        """The layers that depend on position once weights move that hold one value throughout."""
        subject = self.measurement.subject
        # A tensor with one axis, such as a bias, is taken to hold a value for each channel.
        fresh = {n: one for n, one in as_initialised(subject.runner.model).items() if one.ndim > 1}
        if not fresh or input_problem(self.measurement):
            return ()
        with perturbed(subject.runner.model, fresh):
            later = survey(subject, self.measurement.first)
        return tuple(
            self.places.place(self.sites[i])[0] for i in sorted(upstream) if later[i].error
        )
