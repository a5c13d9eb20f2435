"""Questions about one group, answered from an audit's findings."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from torchlie.checking.result import CheckResult
from torchlie.report.findings import BROKEN, CONSTANT, UNKNOWN, Fault, Findings, LayerReport
from torchlie.symmetry.groups import parse_transforms
from torchlie.symmetry.groups.base import Subgroup, TransformGroup, expected_elements
from torchlie.symmetry.groups.elements import Element


def group_named(findings: Findings, name: str) -> TransformGroup:
    """A group that the findings name, with the mirror that the audit chose for it."""
    if name in findings.groups:
        return Subgroup(name, findings.groups[name])
    return parse_transforms(name, trivial=True).oriented(findings.mirror_axis)


def tested_part(findings: Findings, name: str) -> TransformGroup:
    """The group of that name if all of it was tested, or else the largest subgroup that was."""
    group = group_named(findings, name)
    whole = group.is_generated_by(findings.elements)
    return group if whole else next(group.subgroups(findings.elements))


def elements_of(findings: Findings, group: str) -> list[Element]:
    """The tested elements of `group`, which must be enough to stand for all of it."""
    parsed = group_named(
        findings, group if group in findings.groups else str(parse_transforms(group))
    )
    if not parsed.is_generated_by(findings.elements):
        tested = ", ".join(map(str, findings.elements))
        raise ValueError(
            f"Cannot judge {parsed} from what was tested ({tested}). "
            f"Audit again with group={str(parsed)!r}, and with the default angles and action."
        )
    return parsed.members(findings.elements)


def wanted(findings: Findings, layer: LayerReport, group: str | None) -> list[Element]:
    """The elements that `layer` is to be judged on: those of `group`, or else the expected ones."""
    if group is not None:
        return elements_of(findings, group)
    expected = None if layer.expected is None else group_named(findings, layer.expected)
    return expected_elements(expected, findings.elements, findings.exact)


def having(findings: Findings, layer: LayerReport, group: str | None, status: str) -> list[Element]:
    """The elements that `layer` is judged on, and that have this status."""
    return [e for e in wanted(findings, layer, group) if layer.outcomes[e].status == status]


def worst_error(layer: LayerReport, elements: Iterable[Element]) -> float:
    """The largest error under these elements; NaN if none was measured."""
    errors = (layer.outcomes[element].error for element in elements)
    return max((error for error in errors if not math.isnan(error)), default=math.nan)


def nearly_worst(errors: Mapping[Element, float]) -> tuple[Element, float]:
    """The first element whose error is near the largest: rounding decides between 90° and 270°."""
    largest = max(errors.values())
    return next(pair for pair in errors.items() if not pair[1] < largest / 2)


def first_break(findings: Findings, group: str | None) -> LayerReport | None:
    """The first layer under which an element of the group is broken."""
    return next((one for one in findings.layers if having(findings, one, group, BROKEN)), None)


def direct_check(findings: Findings, group: str | None) -> CheckResult | None:
    """The check of the typed outputs, if it was one of this group."""
    same = (
        group is None
        or findings.group is None
        or str(group_named(findings, group)) == findings.group
    )
    return findings.check if same else None


def outputs(findings: Findings) -> list[LayerReport]:
    """The model's own outputs, if they were audited."""
    return [one for one in (*findings.layers, *findings.containers) if one.name in findings.outputs]


def records(findings: Findings) -> list[dict[str, Any]]:
    """A row for each layer and element."""
    return [
        {
            "layer": layer.name,
            "kind": layer.kind,
            "element": element.key,
            "expected": element in expected,
            "status": outcome.status,
            "error": outcome.error,
            "symmetry": layer.symmetry,
            "at_fault": layer.at_fault,
        }
        for layer in findings.layers
        for expected in [set(wanted(findings, layer, None))]
        for element, outcome in layer.outcomes.items()
    ]


def doubtful(findings: Findings, group: str | None) -> list[LayerReport]:
    """The layers that keep the model from passing without being broken.

    A constant layer does so only if the model's output is constant too: a residual branch that
    starts at zero says nothing against the rest.
    """
    dead = all(one.reason == CONSTANT for one in outputs(findings) or findings.layers[-1:])
    return [
        layer
        for layer in findings.layers
        if having(findings, layer, group, UNKNOWN) and (dead or layer.reason != CONSTANT)
    ]


def faults(findings: Findings, group: str | None) -> list[Fault]:
    """One fault for each place that breaks the group, with the errors of its elements only."""
    members = findings.elements if group is None else elements_of(findings, group)
    found: dict[str, Fault] = {}
    for fault in findings.all_faults:
        breaks = {element: error for element, error in fault.breaks.items() if element in members}
        if breaks and (group is not None or fault.expected):
            found.setdefault(fault.location, replace(fault, breaks=breaks))
    return list(found.values())


def row_of(fault: Fault) -> str:
    """The layer whose row shows the fault: its own, or the one after the code at fault."""
    return fault.between[-1] if fault.between else fault.layer


def faults_by_row(findings: Findings) -> dict[str, list[Fault]]:
    """The faults against the expected group, by the layer whose row shows them."""
    rows: dict[str, list[Fault]] = {}
    for fault in faults(findings, None):
        rows.setdefault(row_of(fault), []).append(fault)
    return rows


def state(findings: Findings, layer: LayerReport, by_row: Mapping[str, list[Fault]]) -> str:
    """One of "fault", "inherits", "unknown", "holds", and "free" if nothing is expected."""
    if layer.at_fault or layer.name in by_row:
        return "fault"
    statuses = {layer.outcomes[element].status for element in wanted(findings, layer, None)}
    if not statuses:
        return "free"
    return "inherits" if BROKEN in statuses else "unknown" if UNKNOWN in statuses else "holds"
