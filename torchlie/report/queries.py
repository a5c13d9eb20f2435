"""Questions about one group, answered from an audit's findings."""

from dataclasses import replace

from torchlie.report.findings import (
    BROKEN,
    CONSTANT,
    UNDETERMINED,
    UNKNOWN,
    Fault,
    Findings,
    LayerReport,
)
from torchlie.transforms.planar import Element, PlanarGroup


def statuses(layer: LayerReport) -> dict[Element, str]:
    """The layer's status under every element tested."""
    mirrors = {Element(axis, True): status for axis, status in layer.mirror_status.items()}
    return {Element(angle): status for angle, status in layer.status.items()} | mirrors


def error_at(measured: LayerReport | Fault, element: Element) -> float:
    """The error under one element."""
    return (measured.mirror_error if element.mirror else measured.error)[element.angle]


def elements_of(findings: Findings, group: str) -> list[Element]:
    """The tested elements of `group`, which must be enough to stand for all of it."""
    parsed = PlanarGroup.parse(group)
    members = parsed.members(statuses(findings.layers[0]), findings.mirror_axis)
    if not parsed.is_generated_by(members):
        tested = ", ".join(f"{angle:g}" for angle in findings.angles)
        mirrors = "" if any(e.mirror for e in members) or not parsed.mirrors else " and no mirror"
        raise ValueError(
            f"Cannot judge {parsed} from the angles that were tested ({tested}{mirrors}). "
            f"Audit again with group={str(parsed)!r}, and with the default angles and action."
        )
    return members


def wanted(findings: Findings, layer: LayerReport, group: str | None) -> list[Element]:
    """The elements that `layer` is to be judged on: those of `group`, or else the expected ones."""
    if group is not None:
        return elements_of(findings, group)
    if layer.expected == "none":
        return []
    if layer.expected is not None:
        return PlanarGroup.parse(layer.expected).members(statuses(layer), findings.mirror_axis)
    return [Element(angle) for angle in findings.exact_angles or findings.angles]


def having(findings: Findings, layer: LayerReport, group: str | None, status: str) -> list[Element]:
    """The elements that `layer` is judged on, and that have this status."""
    found = statuses(layer)
    return [element for element in wanted(findings, layer, group) if found[element] == status]


def first_break(findings: Findings, group: str | None) -> LayerReport | None:
    """The first layer under which an element of the group is broken."""
    return next((one for one in findings.layers if having(findings, one, group, BROKEN)), None)


def is_constant(layer: LayerReport) -> bool:
    """Whether the layer does not depend on the input."""
    return layer.symmetry == UNDETERMINED and CONSTANT in layer.cause.lower()


def doubtful(findings: Findings, group: str | None) -> list[LayerReport]:
    """The layers that keep the model from passing without being broken.

    A constant layer does so only if the model's output is constant too: a residual branch that
    starts at zero says nothing against the rest.
    """
    everything = [*findings.layers, *findings.containers]
    outputs = [layer for layer in everything if layer.name in findings.outputs]
    dead = all(map(is_constant, outputs or findings.layers[-1:]))
    return [
        layer
        for layer in findings.layers
        if having(findings, layer, group, UNKNOWN) and (dead or not is_constant(layer))
    ]


def faults(findings: Findings, group: str | None) -> list[Fault]:
    """One fault for each place that breaks the group, with the errors of its elements only."""
    members = None if group is None else elements_of(findings, group)
    found: dict[str, Fault] = {}
    for fault in findings.all_faults:
        if members is not None:
            fault = replace(
                fault,
                error={a: e for a, e in fault.error.items() if Element(a) in members},
                mirror_error={
                    a: e for a, e in fault.mirror_error.items() if Element(a, True) in members
                },
            )
        if (fault.error or fault.mirror_error) and (members is not None or fault.expected):
            found.setdefault(fault.location, fault)
    return list(found.values())
