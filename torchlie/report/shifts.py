"""What an audit of shifts found beside its faults, in words."""

import math
from collections.abc import Iterator

from torchlie._text import counted
from torchlie.report.findings import (
    BORDER,
    BROKEN,
    DOUBTS,
    NO_INTERIOR,
    UNDETERMINED,
    Findings,
    LayerReport,
)
from torchlie.report.queries import Reading
from torchlie.report.wording import output_name, some
from torchlie.symmetry.groups.shifts import by_shift


def _doubted(layer: LayerReport, code: str) -> bool:
    # A stride as large as the input cannot be tested at all.
    untested = layer.symmetry == UNDETERMINED and layer.stride not in (None, *layer.shift_error)
    doubts = {outcome.doubt for outcome in layer.outcomes.values()}
    return code in doubts or (untested and code == NO_INTERIOR and layer.layout != "flat")


def border_effects(findings: Findings, layers: list[LayerReport]) -> Iterator[str]:
    """Where, among these layers, the border leaves no interior or lets position in."""
    if cramped := [layer.label for layer in layers if _doubted(layer, NO_INTERIOR)]:
        size = "×".join(map(str, findings.size_needed))
        advice = f" Inputs of size {size} would leave one." if size else ""
        yield f"Cannot tell for {some(cramped, 1)}. {DOUBTS[NO_INTERIOR]}{advice}"
    if reached := [layer for layer in layers if _doubted(layer, BORDER)]:
        error = reached[0].shift_error.get(stride := reached[0].stride or 1, math.nan)
        figure = f" (error {error:.2g} at a shift of {stride})" if math.isfinite(error) else ""
        yield f"Not shown for {some((one.label for one in reached), 1)}{figure}. {DOUBTS[BORDER]}"


def _off(layer: LayerReport, pixels: int) -> str:
    verb = "changes by" if layer.layout == "flat" else "is off by"
    return f"{verb} {layer.shift_error[pixels]:.2g} of its spread"


def movement(reading: Reading, layer: LayerReport, name: str) -> str:
    """How far it is off at the smallest shift that it should follow and does not; else empty."""
    for pixels, one in sorted(
        by_shift({e: layer.outcomes[e] for e in reading.wanted(layer)}).items()
    ):
        # Under any other doubt, the error need not come from the shift.
        moved = one.status == BROKEN or one.doubt in (BORDER, NO_INTERIOR)
        if moved and one.error > layer.tolerance:
            text = f"when the input moves by {counted(pixels, 'pixel')}, "
            text += f"{name} {_off(layer, pixels)}"
            if share := layer.top_class_changes.get(pixels):
                text += f", and its largest entry is another for {share:.0%} of the inputs"
            return text
    return ""


def _output(layer: LayerReport, name: str) -> Iterator[str]:
    """Sentences on how it moves between its steps, and on how to tile it."""
    errors = {k: error for k, error in layer.shift_error.items() if math.isfinite(error)}
    if 1 in errors and layer.shift_step != 1:
        worst = max(errors, key=errors.__getitem__)
        most = f", and by {errors[worst]:.2g} at {worst}" if errors[worst] > errors[1] else ""
        yield f"At a shift of 1, {name} {_off(layer, 1)}{most}."
        if shares := layer.top_class_changes:
            worst = max(shares, key=shares.__getitem__)
            most = f", and for {shares[worst]:.0%} at {worst}" if shares[worst] > shares[1] else ""
            share = f"{shares[1]:.0%} of the inputs{most}"
            yield f"If these are class scores, the top class changes for {share}."
    step, margin = layer.shift_step, layer.tile_margin
    if step and margin is not None and margin + step > 1:
        offsets = f"at offsets that are multiples of {step}" if step > 1 else "at any offsets"
        overlap = step * math.ceil(2 * margin / step)
        cut = f", overlap them by {overlap}, and cut in the middle of the overlap" if margin else ""
        yield f"To put {name} together from tiles with no seams, take them {offsets}{cut}."


def remarks(reading: Reading) -> Iterator[str]:
    """Paragraphs on the border and on the model's outputs; none for other audits."""
    if not reading.by_shift or reading.findings.problem:
        return
    yield from border_effects(reading.findings, reading.layers)
    maps = [layer for layer in reading.layers if layer.border_error]
    if maps and all(layer.shift_step for layer in maps):
        off = [one for one in maps if one.border_error.get(one.shift_step or 1, 0) > one.tolerance]
        yield (
            f"From `{off[0].label}` on, steps hold in the interior only: the border, where "
            "padding shows, does not follow."
            if off
            else "Steps hold everywhere, at the border too."
        )
    for layer in reading.outputs or reading.layers[-1:]:
        name = output_name(reading, layer) if reading.outputs else f"`{layer.label}`"
        yield " ".join(_output(layer, name))
