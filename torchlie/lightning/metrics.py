"""An audit's report as the numbers to log."""

import math

from torchlie.report.findings import BROKEN, CANCELLED, NOT_FINITE, Findings
from torchlie.report.queries import Reading, worst_error
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import rotations


def report_metrics(report: Findings, orbits: bool) -> dict[str, float]:
    """Every key of docs/training.md, without the callback's name."""
    layers, reading = report.layers, Reading(report)

    def overall(elements: list[Element] | None = None) -> float:
        # The layers that are left of a diverged model must not pass for the best one yet.
        if any(layer.reason == NOT_FINITE for layer in layers):
            return math.nan
        # A branch's error that the other branches make up for is no error of the model's.
        outcomes = (one.outcomes[e] for one in layers for e in elements or reading.wanted(one))
        errors = (o.error for o in outcomes if o.status != CANCELLED and not math.isnan(o.error))
        return max(errors, default=math.nan)

    expected = {element for layer in layers for element in reading.wanted(layer)}
    logged = [element for element in report.elements if element in expected or not element.reflects]
    if reading.by_shift:  # they are of one kind, whose error those between steps would swamp
        logged = [element for element in logged if element in expected]
    broken = sum(bool(reading.having(layer, BROKEN)) for layer in layers)
    metrics = {"error": overall(), "broken_layers": float(broken)}
    for kind in dict.fromkeys(element.kind for element in logged):
        elements = [element for element in logged if element.kind == kind]
        metrics[f"error_{kind}"] = overall(elements)
        metrics |= {f"{kind}/{one.label}": worst_error(one, elements) for one in layers}
    if any(not turn.on_grid for turn in rotations(report.elements)):
        fits = {f"orbit_fit/{layer.label}": layer.orbit_fit for layer in layers}
        measured = [fit for fit in fits.values() if not math.isnan(fit)]
        lowest = math.nan if math.isnan(metrics["error"]) else min(measured, default=math.nan)
        metrics = {"orbit_fit": lowest} | fits | metrics
    if reading.by_shift:
        metrics |= {f"added_error/{layer.label}": layer.added_error for layer in layers}
        for layer in reading.outputs or layers[-1:]:
            if len(layer.shape) == 1:
                changes = layer.top_class_changes.get(1, math.nan)
                metrics.setdefault("top_class_changes", changes)
    elif orbits:
        metrics |= {f"orbit_score/{layer.label}": float(layer.orbit_score) for layer in layers}
    return metrics
