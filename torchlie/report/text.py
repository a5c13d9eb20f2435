"""A report in words, and as a table."""

import math
import textwrap
from collections.abc import Iterable, Sequence

from torchlie._text import printable
from torchlie.report import queries
from torchlie.report.findings import (
    BROKEN,
    CANCELLED,
    CONSTANT,
    NOT_FINITE,
    RANDOM,
    UNDETERMINED,
    UNKNOWN,
    Fault,
    Findings,
    LayerReport,
    label,
)
from torchlie.transforms.planar import Turn

_WIDTH = 100
# Faults, names and skipped layers that are spelled out before "and n more".
_SHOWN = 5


def number(value: float) -> str:
    """An error, in few characters."""
    if not math.isfinite(value):
        return "-"
    return "0" if value == 0 else f"{value:.0e}" if value < 0.005 else f"{value:.2f}"


def _some(names: Sequence[str]) -> str:
    shown = ", ".join(f"`{name}`" for name in names[:_SHOWN])
    return shown + (f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else "")


def _target(findings: Findings, layer: LayerReport | None, group: str | None) -> str:
    expected = group or findings.group or (layer and layer.expected)
    quarter_turns = findings.exact_angles == (90, 180, 270)
    return expected or ("C4" if quarter_turns else "the rotations tested")


def _describe(fault: Fault) -> str:
    # The smallest angle that is nearly the worst, since rounding decides between 90° and 270°.
    largest = max(fault.breaks.values())
    worst = next(element for element, error in fault.breaks.items() if not error < largest / 2)
    error = f"error {fault.breaks[worst]:.2g} at {worst}"
    return f"{fault.location} ({error}). {fault.cause} {fault.remedy}"


def breaks(findings: Findings, group: str | None) -> list[str]:
    """Paragraphs on what breaks the group; none if nothing does."""
    first = queries.first_break(findings, group)
    if first is None:
        return []
    faults = queries.faults(findings, group)
    opening = f"Not equivariant to {_target(findings, first, group)}, from `{first.label}` on."
    lines = [opening, *(f"At fault: {_describe(fault)}" for fault in faults[:_SHOWN])]
    if rest := faults[_SHOWN:]:
        lines.append(f"Also at fault: {_some([label(fault.layer) for fault in rest])}.")
    outputs = queries.outputs(findings)
    if outputs and not any(
        queries.having(findings, one, group, status)
        for one in outputs
        for status in (BROKEN, UNKNOWN)
    ):
        lines.append("The model's own output holds all the same: later layers undo the damage.")
    return lines


def doubt(findings: Findings, group: str | None) -> str:
    """Why a model in which nothing breaks the group still does not pass; empty if it does."""
    layers = queries.doubtful(findings, group)
    if findings.problem:
        return f"Cannot tell: {findings.problem}."
    if not layers:
        return ""
    first = layers[0]
    later = f" and {len(layers) - 1} more" if len(layers) > 1 else ""
    opening = f"Cannot tell for `{first.label}`{later}."
    if first.symmetry == UNDETERMINED:
        return f"{opening} {first.cause} {first.remedy}".strip()
    unknown = queries.having(findings, first, group, UNKNOWN)
    element = max(unknown, key=lambda element: first.outcomes[element].error)
    error = first.outcomes[element].error
    if not math.isfinite(error):
        return " ".join([opening, f"It could not be measured at {element}.", *first.notes])
    exact = element in findings.exact
    noise = "rounding error" if exact else "interpolation floor"
    size = first.tolerance if exact else first.floor
    reason = (
        f"Its error of {error:.2g} at {element} neither passes nor fails, given its {noise} of "
        f"{size:.2g} and how little the inputs may change."
    )
    return " ".join([opening, reason, *first.notes])


def _passes(findings: Findings) -> list[str]:
    judged = [layer for layer in findings.layers if layer.symmetry != UNDETERMINED]
    targets = dict.fromkeys(_target(findings, layer, None) for layer in judged)
    cancelled = any(queries.having(findings, layer, None, CANCELLED) for layer in judged)
    which = "Every layer" if len(judged) == len(findings.layers) else "Every other layer"
    which += " that was audited" * bool(findings.skipped) + ", or set of branches," * cancelled
    last = judged[-1]
    kind = "invariant" if last.invariant else "equivariant"
    lines = [
        f"{which} is equivariant to {', then '.join(targets)}. "
        f"The last, `{last.label}`, is {kind} under {last.symmetry}."
    ]
    if constant := [layer.label for layer in findings.layers if layer.symmetry == UNDETERMINED]:
        lines.insert(0, f"Constant, and so not judged: {_some(constant)}.")
    return lines


def _notes(findings: Findings) -> Iterable[str]:
    by_note: dict[str, list[str]] = {}
    for layer in findings.layers:
        for note in layer.notes:
            by_note.setdefault(note, []).append(layer.label)
    return (f"For {_some(names)}: {note[0].lower()}{note[1:]}" for note, names in by_note.items())


def finding(findings: Findings) -> list[str]:
    """The conclusion, in paragraphs."""
    lines = breaks(findings, None)
    if lines and not findings.group and not any(layer.expected for layer in findings.layers):
        lines.append("The model declares no group: pass group= if it should have another.")
    undetermined = any(layer.symmetry == UNDETERMINED for layer in findings.layers)
    if (undetermined or not lines) and (reason := doubt(findings, None)):
        lines.append(reason)
    return [*(lines or _passes(findings)), *_notes(findings)]


def _remark(findings: Findings, layer: LayerReport) -> str:
    if layer.at_fault:
        return "<- AT FAULT"
    if layer.symmetry == UNDETERMINED:
        words = {RANDOM: "not deterministic", NOT_FINITE: "NaN", CONSTANT: "constant"}
        return words.get(layer.reason, "")
    for status, remark in ((BROKEN, "inherits"), (UNKNOWN, "cannot tell"), (CANCELLED, "branch")):
        if queries.having(findings, layer, None, status):
            return remark
    if layer.invariant:
        return "invariant"
    return {"permuted": "channels shift", "mixed": "channels mix"}.get(layer.channels, "")


def _frequencies(findings: Findings, layer: LayerReport) -> str:
    if not 0 < len(layer.frequencies) <= _SHOWN:
        return "-"
    continuous = Turn(1) in queries.group_named(findings, layer.symmetry)
    return " ".join(f"{k}:{count}" for k, count in layer.frequencies.items()) if continuous else "-"


def table(findings: Findings) -> list[list[str]]:
    """The header, then one row of cells for each layer."""
    layers = findings.layers
    names = dict.fromkeys([*(one.expected for one in layers), *(one.symmetry for one in layers)])
    groups = [queries.group_named(findings, n) for n in names if n and n != UNDETERMINED]
    errors = queries.group_named(findings, findings.ambient).columns(findings.elements, groups)
    optional = {
        "floor": [number(layer.floor) for layer in layers],
        "orbit": [number(layer.orbit_score) for layer in layers],
        "frequencies": [_frequencies(findings, layer) for layer in layers],
    }
    columns = {
        "layer": [printable(layer.label) for layer in layers],
        "type": [printable(layer.kind) for layer in layers],
        "symmetry": [layer.symmetry for layer in layers],
        **{
            title: [number(queries.worst_error(one, some)) for one in layers]
            for title, some in errors.items()
        },
        **{title: cells for title, cells in optional.items() if set(cells) != {"-"}},
        "": [_remark(findings, layer) for layer in layers],
    }
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


_LEGEND = {
    "symmetry": "Cn is rotations by multiples of 360°/n, SO(2) all rotations; Dn and O(2) add "
    "mirrors. Under each angle is the relative error: 0 is equivariant, near 1 unrelated.",
    "floor": "Quarter turns are exact and cover the whole map; other angles cover its interior, "
    "away from the border, and cannot do much better than the interpolation floor.",
    "orbit": "orbit is LieDetect's score, a distance to a fitted circle action; it is no verdict.",
    "frequencies": "A frequency k:n is n fields that turn k times for each turn of the input.",
}


def title(findings: Findings) -> str:
    """What was audited, on what."""
    shape, count = "×".join(map(str, findings.input_shape)), len(findings.angles)
    return f"Audit of {findings.model}: {findings.inputs} inputs of {shape}, {count} angles"


def legend(findings: Findings, header: Sequence[str]) -> list[str]:
    """Paragraphs on how to read a table with these columns, and on what it leaves out."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in findings.skipped.items():
        by_reason.setdefault(reason, []).append(label(name))
    skipped = (f"Skipped, as it {reason}: {_some(names)}." for reason, names in by_reason.items())
    return [" ".join(text for column, text in _LEGEND.items() if column in header), *skipped]


def printout(findings: Findings) -> str:
    """The table, how to read it, and the finding."""
    header, *rows = table(findings)
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in (header, *rows)
    ]

    def fill(paragraphs: Iterable[str]) -> str:
        wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
        return "\n".join(wrapper.fill(printable(paragraph)) for paragraph in paragraphs)

    blocks = [printable(title(findings)), "\n".join(lines), fill(legend(findings, header))]
    return "\n\n".join([*blocks, fill(finding(findings))])
