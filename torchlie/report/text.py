"""A report as a table, with the conclusion below it."""

import math
import textwrap
from collections.abc import Iterable, Sequence

from torchlie._text import printable
from torchlie.report import queries
from torchlie.report.conclusion import finding, some
from torchlie.report.findings import (
    BROKEN,
    CANCELLED,
    CONSTANT,
    NOT_FINITE,
    RANDOM,
    UNDETERMINED,
    UNKNOWN,
    Findings,
    LayerReport,
    label,
)
from torchlie.transforms.planar import Turn

_WIDTH = 100
_MOST_FREQUENCIES = 5


def number(value: float) -> str:
    """An error, in few characters."""
    if not math.isfinite(value):
        return "-"
    return "0" if value == 0 else f"{value:.0e}" if value < 0.005 else f"{value:.2f}"


def share(value: float) -> str:
    """A number up to 1, with digits enough to tell a good fit from a perfect one."""
    return f"{value:.3f}" if math.isfinite(value) else "-"


def _remark(findings: Findings, layer: LayerReport) -> str:
    if layer.at_fault:
        return "<- AT FAULT"
    if layer.symmetry == UNDETERMINED:
        words = {RANDOM: "not deterministic", NOT_FINITE: "NaN", CONSTANT: "constant"}
        return words.get(layer.reason, "")
    for status, remark in ((BROKEN, "inherits"), (UNKNOWN, "cannot tell"), (CANCELLED, "branch")):
        if queries.having(findings, layer, None, status):
            return remark
    if layer.motion == "still":
        return "pose removed"
    if layer.invariant:
        return "invariant"
    return {"permuted": "channels shift", "mixed": "channels mix"}.get(layer.channels, "")


def _frequencies(findings: Findings, layer: LayerReport) -> str:
    if not 0 < len(layer.frequencies) <= _MOST_FREQUENCIES:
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
        "orbit score": [number(layer.orbit_score) for layer in layers],
        "frequencies": [_frequencies(findings, layer) for layer in layers],
    }
    columns = {
        "layer": [printable(layer.label) for layer in layers],
        "type": [printable(layer.kind) for layer in layers],
        "symmetry": [layer.symmetry for layer in layers],
        "orbit fit": [share(layer.orbit_fit) for layer in layers],
        **{
            title: [number(queries.worst_error(one, elements)) for one in layers]
            for title, elements in errors.items()
        },
        **optional,
        "": [_remark(findings, layer) for layer in layers],
    }
    for title in ("orbit fit", *optional):
        if set(columns[title]) == {"-"}:
            del columns[title]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


_LEGEND = {
    "symmetry": "Cn is rotations by multiples of 360°/n, SO(2) all rotations; Dn and O(2) add "
    "mirrors. Under each angle is the relative error: 0 is equivariant, near 1 unrelated.",
    "floor": "Quarter turns are exact and cover the whole map; other angles cover its interior, "
    "away from the border, and cannot do much better than the interpolation floor.",
    "orbit fit": "The orbit fit is the share of a layer that one action of SO(2) explains.",
    "orbit score": "The orbit score is LieDetect's, for one input; it is no verdict.",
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
    skipped = (f"Skipped, as it {reason}: {some(names)}." for reason, names in by_reason.items())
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
