"""What the page shows, worked out from the findings. The templates only lay it out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torchlie.report import conclusion, queries
from torchlie.report.findings import BROKEN, UNKNOWN, Fault, Findings, LayerReport
from torchlie.transforms.base import Element

# A longer map scrolls by itself, so that it does not push the layers out of sight.
_LONG = 30
# The layers that start unfolded: the first faults, or where there are none the first layers.
_UNFOLDED_FAULTS, _UNFOLDED_LAYERS = 3, 12
_MOST_TICKS = 8
# The errors at which a broken cell turns a shade darker.
_SHADES = (0.03, 0.1, 0.3)
_STATUS_WORDS = {UNKNOWN: "cannot tell", "cancelled": "cancelled by another branch"}


def shade(error: float) -> int:
    return sum(error >= step for step in _SHADES)


class Cell(NamedTuple):
    """One layer under one rotation or mirror."""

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


@dataclass(frozen=True)
class Row:
    anchor: str
    layer: LayerReport
    rotations: list[Cell]
    mirrors: list[Cell]
    faults: list[Fault]  # its own, and those in the code just before it

    @cached_property
    def _expected(self) -> list[Cell]:
        return [cell for cell in (*self.rotations, *self.mirrors) if cell.expected]

    @cached_property
    def state(self) -> str:
        statuses = {cell.status for cell in self._expected}
        if self.layer.at_fault or self.faults:
            return "fault"
        if not statuses:
            return "free"
        return "inherits" if BROKEN in statuses else "unknown" if UNKNOWN in statuses else "holds"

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
        self.report = report
        self.paragraphs = conclusion.finding(report)
        faults = queries.faults(report, None)
        self.rows = [self._row(place, layer, faults) for place, layer in enumerate(report.layers)]
        self.anchors = {row.layer.label: row.anchor for row in self.rows}
        self.at_fault = [row for row in self.rows if row.state == "fault"]
        self.has_fits = any(math.isfinite(layer.orbit_fit) for layer in report.layers)
        self.is_long = len(self.rows) > _LONG
        unfolded = self.at_fault[:_UNFOLDED_FAULTS] or self.rows[:_UNFOLDED_LAYERS]
        self.unfolded = {row.anchor for row in unfolded}

    def _row(self, place: int, layer: LayerReport, faults: list[Fault]) -> Row:
        expected = set(queries.wanted(self.report, layer, None))
        cells = [
            Cell(element, outcome.error, outcome.status, element in expected)
            for element, outcome in layer.outcomes.items()
        ]
        own = [f for f in faults if (f.between[-1] if f.between else f.layer) == layer.name]
        rotations = [cell for cell in cells if not cell.element.reflects]
        mirrors = [cell for cell in cells if cell.element.reflects]
        return Row(f"layer-{place + 1}", layer, rotations, mirrors, own)

    @cached_property
    def state(self) -> str:
        if queries.first_break(self.report, None) is not None:
            return "fault"
        return "unknown" if conclusion.reservation(self.report, None) else "holds"

    @property
    def name_width(self) -> int:
        """In characters, with room for the badge of a fault."""
        return max(len(row.layer.label) + 14 * (row.state == "fault") for row in self.rows) + 2

    @cached_property
    def mirror_count(self) -> int:
        """Mirrors get columns only if a layer should respect one, or does."""
        cells = (cell for row in self.rows for cell in row.mirrors)
        matter = any(cell.expected or cell.status == "holds" for cell in cells)
        return len(self.rows[0].mirrors) if matter else 0

    @cached_property
    def ticks(self) -> list[tuple[float, str]]:
        """Each angle, and whether its label shows always ("major"), if there is room, or never."""
        angles = sorted(self.report.angles)
        if len(angles) <= _MOST_TICKS or not any(angle % 90 == 0 for angle in angles):
            step = math.ceil(len(angles) / 4)
            minor = "minor" if len(angles) <= _MOST_TICKS else ""
            return [(angle, minor if i % step else "major") for i, angle in enumerate(angles)]
        return [(a, "" if a % 45 else "minor" if a % 90 else "major") for a in angles]

    @cached_property
    def statuses(self) -> set[str]:
        """What the map's key has to explain."""
        cells = [cell for row in self.rows for cell in row.rotations]
        cells += [cell for row in self.rows for cell in row.mirrors[: self.mirror_count]]
        return {cell.status for cell in cells} | {"extra" for cell in cells if not cell.expected}
