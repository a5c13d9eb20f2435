"""What the page shows, worked out from the findings. The templates only lay it out."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from statistics import fmean
from typing import NamedTuple

from torchlie.report import conclusion, headline, queries, text, wording
from torchlie.report.findings import BROKEN, UNDETERMINED, UNKNOWN, Fault, Findings, LayerReport
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import rotations

# A longer map scrolls by itself, so that it does not push the layers out of sight.
_LONG = 30
# The layers that start unfolded: the first faults, or where there are none the first layers.
_UNFOLDED_FAULTS, _UNFOLDED_LAYERS = 3, 12
# The characters of the finding that show at first: about eight lines.
_LEADING = 900
_MOST_TICKS, _WORST = 8, 10
# So many columns are as wide as any heading.
_ROOMY = 4
# The errors at which a broken cell turns a shade darker.
_SHADES = (0.03, 0.1, 0.3)
_STATUS_WORDS = {UNKNOWN: "cannot tell", "cancelled": "does not reach the output"}


def shade(error: float) -> int:
    return sum(error >= step for step in _SHADES)


class Cell(NamedTuple):
    """One layer under one element."""

    element: Element
    error: float
    status: str
    expected: bool

    @property
    def style(self) -> str:
        status = f"{BROKEN} s{shade(self.error)}" if self.status == BROKEN else self.status
        return status if self.expected else f"{status} extra"

    @property
    def title(self) -> str:
        words = _STATUS_WORDS.get(self.status, self.status)
        error = f", error {self.error:.2g}" if math.isfinite(self.error) else ""
        outside = "" if self.expected else " (outside the expected group)"
        return f"{self.element}: {words}{error}{outside}"


class Heading(NamedTuple):
    """Columns of the map. The title shows always ("major"), given room ("minor"), or never."""

    title: str
    tick: str
    elements: list[Element]
    apart: bool = False

    @property
    def is_wordy(self) -> bool:
        """Whether the title needs more room than its few columns give."""
        return self.apart and len(self.elements) < _ROOMY


@dataclass(frozen=True)
class Row:
    anchor: str
    layer: LayerReport
    verdict: str
    state: str
    cells: dict[Element, Cell]
    faults: list[Fault]  # its own, and those in the code just before it

    @cached_property
    def _expected(self) -> list[Cell]:
        return [cell for cell in self.cells.values() if cell.expected]

    @property
    def words(self) -> str:
        if self.state == "fault":
            own = self.layer.at_fault or not all(fault.between for fault in self.faults)
            return "at fault" if own else "after a fault"
        return {"unknown": "cannot tell", "free": "not judged"}.get(self.state, self.state)

    @property
    def worst(self) -> float:
        """The largest error among the elements that it should respect."""
        return queries.worst_error(self.layer, (cell.element for cell in self._expected))


class Page:
    def __init__(self, report: Findings) -> None:
        self.report, self.wording = report, wording.wording_of(report)
        self.subject, self.by_angle = wording.subject(report), wording.is_by_angle(report)
        self.by_shift = wording.is_by_shift(report)
        self.paragraphs = headline.finding(report)
        self.leading = _leading(self.paragraphs)
        faults = queries.faults_by_row(report)
        self.rows = [self._row(place, layer, faults) for place, layer in enumerate(report.layers)]
        self.anchors = {row.layer.label: row.anchor for row in self.rows}
        self.at_fault = [row for row in self.rows if row.state == "fault"]
        self.has_fits = any(math.isfinite(layer.orbit_fit) for layer in report.layers)
        self.is_long = len(self.rows) > _LONG
        unfolded = self.at_fault[:_UNFOLDED_FAULTS] or self.rows[:_UNFOLDED_LAYERS]
        self.unfolded = {row.anchor for row in unfolded}

    def _row(self, place: int, layer: LayerReport, faults: dict[str, list[Fault]]) -> Row:
        expected = set(queries.wanted(self.report, layer, None))
        cells = {
            element: Cell(element, outcome.error, outcome.status, element in expected)
            for element, outcome in layer.outcomes.items()
        }
        verdict = text.verdict(self.report, layer).replace(UNDETERMINED, "?")
        state = queries.state(self.report, layer, faults)
        return Row(f"layer-{place + 1}", layer, verdict, state, cells, faults.get(layer.name, []))

    @cached_property
    def state(self) -> str:
        if not conclusion.why_not(self.report, None):
            return "holds"
        if queries.first_break(self.report, None) is not None:
            return "fault"
        return "unknown"

    @cached_property
    def worst_inputs(self) -> list[tuple[int, float, float]]:
        """Each one's index, error and share of the largest, unless all errors are rounding."""
        check = self.report.check
        if check is None or (check.holds is not False and check.tolerance is None):
            return []
        errors = {index: float(check.sample_errors[index]) for index in check.worst(_WORST)}
        largest = max(filter(math.isfinite, errors.values()), default=0) or 1
        return [(index, one, min(one / largest, 1)) for index, one in errors.items() if one > 0]

    @property
    def name_width(self) -> int:
        """In characters, with room for the badge of a fault."""
        return max(len(row.layer.label) + 14 * (row.state == "fault") for row in self.rows) + 2

    @property
    def verdict_width(self) -> int:
        """In characters."""
        return max(len(row.verdict) for row in self.rows)

    @cached_property
    def headings(self) -> list[Heading]:
        if not self.by_angle:
            columns = text.error_columns(self.report).items()
            apart = any(len(elements) > 1 for _, elements in columns)
            return [
                Heading(title.replace("_", " "), "major", some, apart) for title, some in columns
            ]
        turns = sorted(rotations(self.report.elements), key=lambda turn: turn.angle)
        ticks = _ticks([turn.angle for turn in turns])
        found = [
            Heading(f"{t.angle:.4g}°", tick, [t]) for t, tick in zip(turns, ticks, strict=True)
        ]
        # Mirrors get columns only if a layer should respect one, or does.
        mirrors = [element for element in self.report.elements if element.reflects]
        cells = (row.cells[mirror] for row in self.rows for mirror in mirrors)
        matter = any(cell.expected or cell.status == "holds" for cell in cells)
        return [*found, Heading("mirrors", "major", mirrors, apart=True)] if matter else found

    @cached_property
    def statuses(self) -> set[str]:
        """What the map's key has to explain."""
        cells = [row.cells[e] for row in self.rows for one in self.headings for e in one.elements]
        return {cell.status for cell in cells} | {"extra" for cell in cells if not cell.expected}

    @cached_property
    def axis(self) -> tuple[dict[Element, float], list[tuple[float, str]]]:
        """Where each element lies along a layer's figure, from 0 to 1, and the labels below it."""
        if self.by_angle:
            places: dict[Element, float] = {
                t: t.angle / 360 for t in rotations(self.report.elements)
            }
            return places, [(angle / 360, f"{angle}°") for angle in range(0, 361, 90)]
        shown = [element for heading in self.headings for element in heading.elements]
        places = {element: (i + 0.5) / len(shown) for i, element in enumerate(shown)}
        middles = (fmean(map(places.__getitem__, one.elements)) for one in self.headings)
        titles = (heading.title.removeprefix("by ") for heading in self.headings)
        return places, list(zip(middles, titles, strict=True))


def _leading(paragraphs: list[str]) -> int:
    """How many paragraphs show at first: at least two, and never all but one."""
    count = max(2, sum(total <= _LEADING for total in accumulate(map(len, paragraphs))))
    return count if len(paragraphs) > count + 1 else len(paragraphs)


def _ticks(angles: list[float]) -> list[str]:
    if len(angles) <= _MOST_TICKS or not any(angle % 90 == 0 for angle in angles):
        step, minor = math.ceil(len(angles) / 4), "minor" if len(angles) <= _MOST_TICKS else ""
        return [minor if i % step else "major" for i in range(len(angles))]
    return ["" if angle % 45 else "minor" if angle % 90 else "major" for angle in angles]
