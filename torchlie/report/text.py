"""A report as text: the finding, and a table below it."""

import math
import textwrap
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from torchlie._text import printable
from torchlie.report import folding, queries
from torchlie.report.findings import (
    BORDER,
    BROKEN,
    CANCELLED,
    CONSTANT,
    INHERITED,
    NO_INTERIOR,
    NOT_FINITE,
    RANDOM,
    UNDETERMINED,
    UNKNOWN,
    Findings,
    LayerReport,
    label,
)
from torchlie.report.headline import finding
from torchlie.report.wording import is_by_shift, some, subject, wording_of
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import Turn

_WIDTH = 100
_MOST_FREQUENCIES = 5
_REMARKS = {
    RANDOM: "not deterministic",
    NOT_FINITE: "NaN",
    CONSTANT: "constant",
    BORDER: BORDER,
    NO_INTERIOR: NO_INTERIOR,
}


def number(value: float) -> str:
    """An error, in few characters."""
    if not math.isfinite(value):
        return "-"
    return "0" if value == 0 else f"{value:.0e}" if value < 0.005 else f"{value:.2f}"


def share(value: float) -> str:
    """A number up to 1, with digits enough to tell a good fit from a perfect one."""
    return f"{value:.3f}" if math.isfinite(value) else "-"


def _remark(findings: Findings, layer: LayerReport, faults: Container[str]) -> str:
    if layer.at_fault:
        return "<- AT FAULT"
    if layer.name in faults:
        return "<- after code at fault"
    if layer.symmetry == UNDETERMINED and layer.reason != INHERITED:
        return _REMARKS.get(layer.reason, "")
    for status, remark in (
        (BROKEN, "inherits"),
        (UNKNOWN, "cannot tell"),
        (CANCELLED, "does no harm"),
    ):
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


def verdict(findings: Findings, layer: LayerReport) -> str:
    """Its symmetry or its step, in few characters."""
    if not is_by_shift(findings) or layer.symmetry == "none":
        return layer.symmetry
    return str(layer.shift_step or (f"({layer.stride})" if layer.shift_error[1] >= 0 else "?"))


def error_columns(findings: Findings) -> dict[str, list[Element]]:
    """The headings under which errors are shown, with the elements of each."""
    layers = findings.layers
    names = dict.fromkeys([*(one.expected for one in layers), *(one.symmetry for one in layers)])
    groups = [queries.group_named(findings, n) for n in names if n and n != UNDETERMINED]
    return queries.group_named(findings, findings.ambient).columns(findings.elements, groups)


class TextTable(NamedTuple):
    """`places` has each row's layer, or None for a row that stands for several."""

    header: list[str]
    rows: list[list[str]]
    places: list[int | None]


def table(findings: Findings, fold: bool = True) -> TextTable:
    """One row of cells for each layer, or for each run of layers that say nothing new."""
    header, *every = _cells(findings)
    rows, places = [], []
    for row in folding.fold(findings) if fold else range(len(every)):
        if isinstance(row, int):
            rows.append(every[row])
        else:
            rows.append([f"... {len(row.places)} layers", *[""] * (len(header) - 2), row.summary])
        places.append(row if isinstance(row, int) else None)
    return TextTable(header, rows, places)


def _cells(findings: Findings) -> list[list[str]]:
    layers, faults = findings.layers, queries.faults_by_row(findings)
    optional = {
        "border": [number(one.border_error.get(one.stride or 0, math.nan)) for one in layers],
        "added": [number(max(layer.added_error, 0)) for layer in layers],
        "floor": [number(layer.floor) for layer in layers],
        "frequencies": [_frequencies(findings, layer) for layer in layers],
        "irreps": [layer.irreps or "-" for layer in layers],
    }
    columns = {
        "layer": [printable(layer.label) for layer in layers],
        "type": [printable(layer.kind) for layer in layers],
        "step" if is_by_shift(findings) else "symmetry": [verdict(findings, one) for one in layers],
        "orbit fit": [share(layer.orbit_fit) for layer in layers],
        **{
            title: [number(queries.worst_error(one, elements)) for one in layers]
            for title, elements in error_columns(findings).items()
        },
        **optional,
        "": [_remark(findings, layer, faults) for layer in layers],
    }
    for title in ("orbit fit", *optional):
        if set(columns[title]) == {"-"}:
            del columns[title]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def title(findings: Findings) -> str:
    """What was audited, on what."""
    return f"Audit of {findings.model}: {subject(findings)}"


def legend(findings: Findings, header: Sequence[str]) -> list[str]:
    """Paragraphs on how to read a table with these columns, and on what it leaves out."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in findings.skipped.items():
        by_reason.setdefault(reason, []).append(label(name))
    skipped = (f"Skipped, as it {reason}: {some(names)}." for reason, names in by_reason.items())
    texts = wording_of(findings).legend.items()
    return [" ".join(text for column, text in texts if column in header), *skipped]


def printout(findings: Findings, fold: bool) -> str:
    """The finding, the table, and how to read it."""
    header, rows, places = table(findings, fold)
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in (header, *rows)
    ]

    def fill(paragraphs: Iterable[str]) -> str:
        wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
        return "\n".join(wrapper.fill(printable(paragraph)) for paragraph in paragraphs)

    every_row = f"`print(report.to_text(fold=False))` shows all {len(findings.layers)} rows."
    notes = [*legend(findings, header), *([every_row] if None in places else [])]
    blocks = [fill([paragraph]) for paragraph in finding(findings)]
    return "\n\n".join([*blocks, printable(title(findings)), "\n".join(lines), fill(notes)])
