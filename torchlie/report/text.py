"""A report as text: the finding, and a table below it."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from torchlie._text import printable
from torchlie.report import findings as codes
from torchlie.report.conclusion import NAMED_PLACES
from torchlie.report.findings import UNDETERMINED, LayerReport, label
from torchlie.report.headline import finding
from torchlie.report.queries import Reading, worst_error
from torchlie.report.wording import STATES, some, subject
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import Turn

_WIDTH = 100
_MOST_FREQUENCIES = 5
# So many rows are read at a glance, and so many need no scrolling. Damaged rows are folded in a
# table longer than the first. The others say more, and are folded past the second.
_GLANCE, _SCREEN = 12, 40
# A shorter run would save hardly a line.
_SHORTEST_RUN = 3
_REMARKS = {
    codes.RANDOM: "not deterministic",
    codes.NOT_FINITE: "NaN",
    **{code: code for code in (codes.CONSTANT, codes.BORDER, codes.NO_INTERIOR)},
}
_ANGLES = (
    "Cn is rotations by multiples of 360°/n, SO(2) all rotations; Dn and O(2) add mirrors. Under "
    "each angle is the relative error: 0 is equivariant, near 1 unrelated."
)
# What is said of each column, on the page too.
LEGEND = {
    "symmetry": "The symmetry is the largest group that holds. Under each kind of transformation "
    "is its worst relative error: 0 is equivariant, near 1 unrelated.",
    "step": "The step is the smallest shift, in pixels of the input, that a layer follows exactly; "
    "in brackets, one that its strides allow but that the border keeps from showing. Under each "
    "shift is the relative error, in the interior if there is one: 0 follows, near 1 unrelated.",
    "border": "Border is the error near the edge, under a shift of one step.",
    "added": "Added is the error that it makes of an input that follows, in the middle of the map.",
    "floor": "Quarter turns are exact and cover the whole map; other angles cover its interior, "
    "away from the border, and cannot do much better than the interpolation floor.",
    "orbit fit": "The orbit fit is the share of a layer that one action of SO(2) explains.",
    "frequencies": "A frequency k:n is n fields that turn k times for each turn of the input.",
    "irreps": "The irreps are those that the inputs excite: 2x1o is two vectors, 0e a scalar, 1e a "
    "pseudovector.",
}


def number(value: float) -> str:
    """An error, in few characters."""
    if not math.isfinite(value):
        return "-"
    return "0" if value == 0 else f"{value:.0e}" if value < 0.005 else f"{value:.2f}"


def share(value: float) -> str:
    """A number up to 1, with digits enough to tell a good fit from a perfect one."""
    return f"{value:.3f}" if math.isfinite(value) else "-"


def verdict(reading: Reading, layer: LayerReport) -> str:
    """Its symmetry or its step, in few characters."""
    if not reading.by_shift or layer.symmetry == "none":
        return layer.symmetry
    return str(layer.shift_step or (f"({layer.stride})" if layer.shift_error[1] >= 0 else "?"))


def error_columns(reading: Reading) -> dict[str, list[Element]]:
    """The headings under which errors are shown, with the elements of each."""
    findings, layers = reading.findings, reading.layers
    names = dict.fromkeys([*(one.expected for one in layers), *(one.symmetry for one in layers)])
    groups = [reading.named(name) for name in names if name and name != UNDETERMINED]
    return reading.named(findings.ambient).columns(findings.elements, groups)


def _remark(reading: Reading, layer: LayerReport) -> str:
    if (state := reading.state(layer)) == "fault":
        return "<- AT FAULT" if layer.at_fault else "<- after code at fault"
    if layer.symmetry == UNDETERMINED and layer.reason != codes.INHERITED:
        return _REMARKS.get(layer.reason, "")
    if state in ("inherits", "unknown"):
        return STATES[state]
    if reading.having(layer, codes.CANCELLED):
        return "does no harm"
    if layer.motion == "still":
        return "pose removed"
    channels = {"permuted": "channels shift", "mixed": "channels mix"}
    return "invariant" if layer.invariant else channels.get(layer.channels, "")


def _cells(
    reading: Reading, layer: LayerReport, columns: dict[str, list[Element]]
) -> dict[str, str]:
    few = 0 < len(layer.frequencies) <= _MOST_FREQUENCIES
    frequencies = layer.frequencies if few and Turn(1) in reading.named(layer.symmetry) else {}
    return {
        "layer": printable(layer.label),
        "type": printable(layer.kind),
        "step" if reading.by_shift else "symmetry": verdict(reading, layer),
        "orbit fit": share(layer.orbit_fit),
        **{title: number(worst_error(layer, elements)) for title, elements in columns.items()},
        "border": number(layer.border_error.get(layer.stride or 0, math.nan)),
        "added": number(max(layer.added_error, 0)),
        "floor": number(layer.floor),
        "frequencies": " ".join(f"{k}:{count}" for k, count in frequencies.items()) or "-",
        "irreps": layer.irreps or "-",
        "": _remark(reading, layer),
    }


def _repeats(reading: Reading, states: list[str]) -> Iterator[bool]:
    """Whether each row says nothing new, and can give way to a count.

    A row stays if it is the first or the last, an output, a fault, or where the verdict changes. Of
    many faults, only those that the finding names keep their rows.
    """
    layers, causes, before = reading.layers, reading.causes(), None
    most = NAMED_PLACES if sum(map(len, causes)) > _GLANCE else None
    kept = {reading.row_of(calls[0]) for places in causes for calls in places[:most]}
    kept |= {*reading.findings.outputs, *(one.name for one in layers[-1:])}
    for one, state in zip(layers, states, strict=True):
        damaged = state in ("fault", "inherits")
        now = damaged or (state, one.symmetry, one.stride, one.reason, one.irreps)
        is_long = len(layers) > (_GLANCE if damaged else _SCREEN)
        yield now == before and is_long and one.name not in kept
        before = now


class TextTable(NamedTuple):
    """`places` has each row's layer, or None for a row that stands for several."""

    header: list[str]
    rows: list[list[str]]
    places: list[int | None]


def table(reading: Reading, fold: bool = True) -> TextTable:
    """One row of cells for each layer, or for each run of layers that say nothing new."""
    columns, states = error_columns(reading), list(map(reading.state, reading.layers))
    cells = [_cells(reading, layer, columns) for layer in reading.layers]
    filled = {title for row in cells for title, cell in row.items() if cell != "-"}
    header = [title for row in cells[:1] for title in row if title in filled or title not in LEGEND]
    result, repeats = TextTable(header, [], []), list(_repeats(reading, states))
    for is_repeat, run in groupby(range(len(cells)), repeats.__getitem__):
        places = list(run)
        if fold and is_repeat and len(places) >= _SHORTEST_RUN:
            counts = Counter(STATES[states[place]].removesuffix("s") for place in places)
            summary = ", ".join(f"{n} {s}" if len(counts) > 1 else s for s, n in counts.items())
            result.rows.append([f"... {len(places)} layers", *[""] * (len(header) - 2), summary])
            result.places.append(None)
        else:
            result.rows.extend([cells[place][title] for title in header] for place in places)
            result.places.extend(places)
    return result


def title(reading: Reading) -> str:
    """What was audited, on what."""
    return f"Audit of {reading.findings.model}: {subject(reading)}"


def legend(reading: Reading, header: Sequence[str]) -> Iterator[str]:
    """Paragraphs on how to read a table with these columns, and on what it leaves out."""
    texts = LEGEND | {"symmetry": _ANGLES} if reading.by_angle else LEGEND
    skipped = reading.findings.skipped
    yield " ".join(text for column, text in texts.items() if column in header)
    for reason in dict.fromkeys(skipped.values()):
        names = some(label(name) for name in skipped if skipped[name] == reason)
        yield f"Skipped, as it {reason}: {names}."


def printout(reading: Reading, fold: bool) -> str:
    """The finding, the table, and how to read it."""
    header, rows, places = table(reading, fold)
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))

    def fill(paragraphs: Iterable[str]) -> str:
        wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
        return "\n".join(wrapper.fill(printable(paragraph)) for paragraph in paragraphs)

    notes = list(legend(reading, header))
    if None in places:
        notes.append(f"`print(report.to_text(fold=False))` shows all {len(reading.layers)} rows.")
    blocks = [fill([paragraph]) for paragraph in finding(reading)]
    return "\n\n".join([*blocks, printable(title(reading)), "\n".join(lines), fill(notes)])
