"""Questions about one group, answered from an audit's findings."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from torchlie.models.modules import module_of
from torchlie.report.findings import BROKEN, CONSTANT, HOLDS, UNKNOWN, Fault, Findings, LayerReport
from torchlie.symmetry.groups import parse_transforms
from torchlie.symmetry.groups.base import Subgroup, TransformGroup, expected_elements
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import Turn
from torchlie.symmetry.groups.shifts import Shift


class Reading:
    """The findings as they bear on one group: by default, the one expected of each layer.

    Attributes:
        by_angle, by_shift: Whether all elements are turns of the plane, or all shifts of a grid.
        outputs: The model's own, if they were audited.
        first_break: The first layer under which an element of the group is broken, or None.
        faults: One for each place that breaks the group, with the errors of its elements only.
        check: That of the typed outputs, if it was one of this group.
    """

    def __init__(self, findings: Findings, group: str | None = None) -> None:
        self.findings, self.group, self.layers = findings, group, findings.layers
        kinds = {type(element) for element in findings.elements}
        self.by_angle, self.by_shift = kinds == {Turn}, kinds == {Shift}
        every = (*findings.layers, *findings.containers)
        self.outputs = [layer for layer in every if layer.name in findings.outputs]
        self._wanted = {name: self._elements(name) for name in {one.expected for one in every}}
        self.first_break = next((one for one in self.layers if self.having(one, BROKEN)), None)

        members = findings.elements if group is None else self._elements(group)
        faults: dict[str, Fault] = {}
        for fault in findings.all_faults:
            breaks = {e: error for e, error in fault.breaks.items() if e in members}
            if breaks and (group is not None or fault.expected):
                faults.setdefault(fault.location, replace(fault, breaks=breaks))
        self.faults = list(faults.values())
        self._faults_by_row: dict[str, list[Fault]] = {}
        for fault in self.faults:
            self._faults_by_row.setdefault(self.row_of(fault), []).append(fault)

        is_other = group and findings.group and str(self.named(group)) != findings.group
        self.check = None if is_other else findings.check

    def _elements(self, expected: str | None) -> list[Element]:
        """The tested ones of a group. Those of one that was asked for must stand for all of it."""
        findings, name = self.findings, self.group
        if name is None:
            group = None if expected is None else self.named(expected)
            return expected_elements(group, findings.elements, findings.exact)
        group = self.named(name if name in findings.groups else str(parse_transforms(name)))
        if not group.is_generated_by(findings.elements):
            raise ValueError(
                f"Cannot judge {group} from what was tested "
                f"({', '.join(map(str, findings.elements))}). Audit again with "
                f"group={str(group)!r}, and with the default angles and action."
            )
        return group.members(findings.elements)

    def named(self, name: str) -> TransformGroup:
        """A group that the findings name, with the mirror that the audit chose for it."""
        if name in self.findings.groups:
            return Subgroup(name, self.findings.groups[name])
        return parse_transforms(name, trivial=True).oriented(self.findings.mirror_axis)

    def tested_part(self, name: str) -> TransformGroup:
        """That group if all of it was tested, or else its largest subgroup that was."""
        group, tested = self.named(name), self.findings.elements
        return group if group.is_generated_by(tested) else next(group.subgroups(tested))

    def wanted(self, layer: LayerReport) -> list[Element]:
        """The elements that `layer` is judged on."""
        return self._wanted[layer.expected]

    def having(self, layer: LayerReport, status: str) -> list[Element]:
        """Those of them that have this status."""
        return [e for e in self.wanted(layer) if layer.outcomes[e].status == status]

    def doubtful(self) -> list[LayerReport]:
        """The layers that keep the model from passing without being broken.

        A constant layer does so only if the model's output is constant too: a residual branch that
        starts at zero says nothing against the rest.
        """
        dead = all(one.reason == CONSTANT for one in self.outputs or self.layers[-1:])
        unknown = (layer for layer in self.layers if self.having(layer, UNKNOWN))
        return [layer for layer in unknown if dead or layer.reason != CONSTANT]

    def row_of(self, fault: Fault) -> str:
        """The layer whose row shows the fault: its own, or the first after the code at fault."""
        if not fault.between:
            return fault.layer
        call, names = fault.between[-1], [layer.name for layer in self.layers]
        module = module_of(call)  # a container has no row, but its first child has
        inside = (name for name in names if name.startswith(f"{module}."))
        same_call = (name for name in inside if name == module_of(name) + call[len(module) :])
        return call if call in names else next(same_call, call)

    def faults_at(self, layer: LayerReport) -> list[Fault]:
        """Its own, and those in the code just before it."""
        return self._faults_by_row.get(layer.name, [])

    def state(self, layer: LayerReport) -> str:
        """One of "fault", "inherits", "unknown", "holds", and "free" if nothing is expected."""
        if layer.at_fault or self.faults_at(layer):
            return "fault"
        if self.having(layer, BROKEN):
            return "inherits"
        if self.having(layer, UNKNOWN):
            return "unknown"
        return "holds" if self.wanted(layer) else "free"

    def causes(self) -> list[list[list[Fault]]]:
        """For each kind of fault its places, and for each place the calls in which it was found.

        They are in execution order, or for shifts in that of the error that they add.
        """
        faults = sorted(self.faults, key=lambda fault: -added(fault) if self.by_shift else 0)
        kinds: dict[str, dict[tuple[str, ...], list[Fault]]] = {}
        for fault in faults:
            place = tuple(map(module_of, (fault.layer, *fault.between[-1:])))
            kinds.setdefault(fault.kind, {}).setdefault(place, []).append(fault)
        return [list(places.values()) for places in kinds.values()]


def added(fault: Fault) -> float:
    """The error that it adds under shifts; 0 if it takes some away, or that is not known."""
    return fault.added_error if fault.added_error > 0 else 0


def holds(layers: Iterable[LayerReport], elements: list[Element]) -> bool:
    """Whether each of these layers holds under each of these elements."""
    return all(layer.outcomes[element].status == HOLDS for layer in layers for element in elements)


def worst_error(layer: LayerReport, elements: Iterable[Element]) -> float:
    """The largest error under these elements; NaN if none was measured."""
    errors = (layer.outcomes[element].error for element in elements)
    return max((error for error in errors if not math.isnan(error)), default=math.nan)


def nearly_worst(errors: Mapping[Element, float]) -> tuple[Element, float]:
    """The first element whose error is near the largest: rounding decides between 90° and 270°."""
    largest = max(errors.values())
    return next(pair for pair in errors.items() if not pair[1] < largest / 2)
