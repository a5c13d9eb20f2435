"""An audit's report as the numbers to log."""

import math
from collections.abc import Iterable

from torchlie.auditing.measure.scores import NOT_FINITE
from torchlie.report import queries
from torchlie.report.findings import BROKEN, CANCELLED, LayerReport
from torchlie.report.report import AuditReport
from torchlie.transforms.planar import Element


def report_metrics(report: AuditReport, orbits: bool) -> dict[str, float]:
    """Every key of docs/training.md, without the callback's name."""
    layers = report.layers

    def expected(layer: LayerReport) -> list[Element]:
        return queries.wanted(report, layer, None)

    def overall(elements: list[Element] | None = None) -> float:
        # The layers that are left of a diverged model must not pass for the best one yet.
        if any(NOT_FINITE.lower() in layer.cause.lower() for layer in layers):
            return math.nan
        # A branch's error that the other branches make up for is no error of the model's.
        return _worst(
            queries.error_at(layer, element)
            for layer in layers
            for element in elements or expected(layer)
            if queries.statuses(layer)[element] != CANCELLED
        )

    rotations = [Element(angle) for angle in report.angles]
    kinds = {
        "quarter_turns": [element for element in rotations if element.on_grid],
        "other_angles": [element for element in rotations if not element.on_grid],
        "mirrors": sorted({e for layer in layers for e in expected(layer) if e.mirror}),
    }
    broken = sum(bool(queries.having(report, layer, None, BROKEN)) for layer in layers)
    metrics = {"error": overall(), "broken_layers": float(broken)}
    for kind, elements in kinds.items():
        if elements:
            metrics[f"error_{kind}"] = overall(elements)
            for layer in layers:
                errors = (queries.error_at(layer, element) for element in elements)
                metrics[f"{kind}/{layer.label}"] = _worst(errors)
    if orbits:
        metrics |= {f"orbit_score/{layer.label}": float(layer.orbit_score) for layer in layers}
    return metrics


def _worst(errors: Iterable[float]) -> float:
    return float(max((error for error in errors if not math.isnan(error)), default=math.nan))
