"""What an audit of shifts found beside its faults, in words."""

import math
from collections.abc import Iterator

from torchlie.report import queries
from torchlie.report.findings import (
    BORDER,
    BROKEN,
    DOUBTS,
    NO_INTERIOR,
    UNDETERMINED,
    Findings,
    LayerReport,
)
from torchlie.report.wording import counted, first_few, is_by_shift, output_name
from torchlie.symmetry.groups.shifts import by_shift


def _first_of(layers: list[LayerReport]) -> str:
    return first_few([f"`{layer.label}`" for layer in layers], 1)


def _doubted(layer: LayerReport, code: str) -> bool:
    # A stride as large as the input cannot be tested at all.
    untested = layer.symmetry == UNDETERMINED and layer.stride not in (None, *layer.shift_error)
    doubts = {outcome.doubt for outcome in layer.outcomes.values()}
    return code in doubts or (untested and code == NO_INTERIOR and layer.layout != "flat")


def border_effects(findings: Findings, layers: list[LayerReport]) -> Iterator[str]:
    """Where, among these layers, the border leaves no interior or lets position in."""
    if cramped := [layer for layer in layers if _doubted(layer, NO_INTERIOR)]:
        size = "×".join(map(str, findings.size_needed))
        advice = f" Inputs of size {size} would leave one." if size else ""
        yield f"Cannot tell for {_first_of(cramped)}. {DOUBTS[NO_INTERIOR]}{advice}"
    if reached := [layer for layer in layers if _doubted(layer, BORDER)]:
        error = reached[0].shift_error.get(stride := reached[0].stride or 1, math.nan)
        figure = f" (error {error:.2g} at a shift of {stride})" if math.isfinite(error) else ""
        yield f"Not shown for {_first_of(reached)}{figure}. {DOUBTS[BORDER]}"


def movement(findings: Findings, layer: LayerReport, name: str) -> str:
    """How far it is off at the smallest shift that it should follow and does not; else empty."""
    outcomes = by_shift({e: layer.outcomes[e] for e in queries.wanted(findings, layer, None)})
    # Under any other doubt, the error need not come from the shift.
    moved = [
        k for k, o in outcomes.items() if o.status == BROKEN or o.doubt in (BORDER, NO_INTERIOR)
    ]
    off = [k for k in moved if outcomes[k].error > layer.tolerance]
    if not off:
        return ""
    pixels = min(off)
    verb = "changes by" if layer.layout == "flat" else "is off by"
    text = f"When the input moves by {counted(pixels, 'pixel')}, {name} {verb} "
    text += f"{outcomes[pixels].error:.2g} of its spread"
    if share := layer.top_class_changes.get(pixels):
        text += f", and its largest entry is another for {share:.0%} of the inputs"
    return text


def _movement(layer: LayerReport, name: str) -> Iterator[str]:
    errors = {k: error for k, error in layer.shift_error.items() if math.isfinite(error)}
    if 1 not in errors or layer.shift_step == 1:
        return
    worst = max(errors, key=errors.__getitem__)
    verb = "changes by" if layer.layout == "flat" else "is off by"
    text = f"At a shift of 1, {name} {verb} {errors[1]:.2g} of its spread"
    yield (
        f"{text}, and by {errors[worst]:.2g} at {worst}."
        if errors[worst] > errors[1]
        else f"{text}."
    )
    if changes := layer.top_class_changes:
        worst = max(changes, key=changes.__getitem__)
        most = f", and for {changes[worst]:.0%} at {worst}" if changes[worst] > changes[1] else ""
        share = f"{changes[1]:.0%} of the inputs{most}"
        yield f"If these are class scores, the top class changes for {share}."


def _tiles(layer: LayerReport, name: str) -> Iterator[str]:
    if (
        (step := layer.shift_step)
        and (margin := layer.tile_margin) is not None
        and margin + step > 1
    ):
        offsets = f"at offsets that are multiples of {step}" if step > 1 else "at any offsets"
        overlap = step * math.ceil(2 * margin / step)
        cut = f", overlap them by {overlap}, and cut in the middle of the overlap" if margin else ""
        yield f"To put {name} together from tiles with no seams, take them {offsets}{cut}."


def _borders(findings: Findings) -> Iterator[str]:
    """Of a model whose maps all follow some step, whether they do so up to their edges."""
    maps = [layer for layer in findings.layers if layer.border_error]
    if not maps or not all(layer.shift_step for layer in maps):
        return
    for layer in maps:
        if layer.border_error.get(layer.shift_step or 1, 0) > layer.tolerance:
            yield (
                f"From `{layer.label}` on, steps hold in the interior only: the border, where "
                "padding shows, does not follow."
            )
            return
    yield "Steps hold everywhere, at the border too."


def remarks(findings: Findings) -> Iterator[str]:
    """Paragraphs on the border and on the model's outputs; none for other audits."""
    if not is_by_shift(findings) or findings.problem:
        return
    yield from border_effects(findings, findings.layers)
    yield from _borders(findings)
    outputs = queries.outputs(findings)
    for layer in outputs or findings.layers[-1:]:
        name = output_name(findings, layer) if outputs else f"`{layer.label}`"
        if text := " ".join([*_movement(layer, name), *_tiles(layer, name)]):
            yield text
