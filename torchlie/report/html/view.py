"""What the page shows, worked out from the findings. The templates only lay it out."""

import math
from functools import cached_property
from itertools import accumulate
from statistics import fmean
from typing import NamedTuple

from torchlie.report import conclusion, headline, text, wording
from torchlie.report.findings import BROKEN, CANCELLED, UNDETERMINED, UNKNOWN, Findings
from torchlie.report.queries import Reading, worst_error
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
_STATUS_WORDS = {UNKNOWN: "cannot tell", CANCELLED: "does not reach the output"}


class Cell(NamedTuple):
    """One layer under one element."""

    element: Element
    error: float
    status: str
    expected: bool

    @property
    def style(self) -> str:
        shade = sum(self.error >= step for step in _SHADES)
        status = f"{BROKEN} s{shade}" if self.status == BROKEN else self.status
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


class Row:
    """One layer, in the map and on its card."""

    def __init__(self, reading: Reading, place: int) -> None:
        self.layer = layer = reading.layers[place]
        self.anchor, self.state = f"layer-{place + 1}", reading.state(layer)
        self.verdict = text.verdict(reading, layer).replace(UNDETERMINED, "?")
        self.faults, expected = reading.faults_at(layer), reading.wanted(layer)
        self.cells = {
            e: Cell(e, o.error, o.status, e in expected) for e, o in layer.outcomes.items()
        }
        self.worst = worst_error(layer, expected)
        is_after = self.faults and not layer.at_fault and all(one.between for one in self.faults)
        self.words = "after a fault" if is_after else wording.STATES[self.state]


class Page:
    """The widths are in characters. That of names has room for the badge of a fault."""

    def __init__(self, report: Findings) -> None:
        self.report, self.reading = report, (reading := Reading(report))
        self.subject, self.noun = wording.subject(reading), wording.noun(reading)
        self.by_angle, self.by_shift = reading.by_angle, reading.by_shift
        self.paragraphs = headline.finding(reading)
        self.leading = _leading(self.paragraphs)
        failure = "fault" if reading.first_break else "unknown"
        self.state = failure if conclusion.why_not(reading) else "holds"
        self.rows = rows = [Row(reading, place) for place in range(len(report.layers))]
        self.anchors = {row.layer.label: row.anchor for row in rows}
        self.at_fault = [row for row in rows if row.state == "fault"]
        self.has_fits = any(math.isfinite(layer.orbit_fit) for layer in report.layers)
        self.is_long = len(rows) > _LONG
        unfolded = self.at_fault[:_UNFOLDED_FAULTS] or rows[:_UNFOLDED_LAYERS]
        self.unfolded = [row.anchor for row in unfolded]
        self.name_width = max(len(row.layer.label) + (16 if row.faults else 2) for row in rows)
        self.verdict_width = max(len(row.verdict) for row in rows)

    @cached_property
    def worst_inputs(self) -> list[tuple[int, float, float]]:
        """Each one's index, error and share of the largest, unless all errors are rounding."""
        check = self.report.check
        if check is None or (check.holds is not False and check.tolerance is None):
            return []
        errors = {index: float(check.sample_errors[index]) for index in check.worst(_WORST)}
        largest = max(filter(math.isfinite, errors.values()), default=0) or 1
        return [(index, one, min(one / largest, 1)) for index, one in errors.items() if one > 0]

    @cached_property
    def headings(self) -> list[Heading]:
        if not self.by_angle:
            columns = text.error_columns(self.reading).items()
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
