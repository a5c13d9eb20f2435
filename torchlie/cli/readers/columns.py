"""Which columns are coordinates, and which only count or label the points."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from torchlie._text import listed
from torchlie.cli.readers.source import Source, quoted

_LABEL_NAME = re.compile(
    r"(.*[_ ])?(id|idx|index|label|class)|#|no|nr|row|unnamed: \d+|target|cluster|category|split"
)
_CLOCK_NAME = re.compile(r"(t|time|timestamp|date|step|frame|epoch|angle|theta|phase)\b.*")
_AXIS_NAME = re.compile(r"[xyzw]\d*")
# Detection takes no fewer, and in fewer a coordinate could rise steadily by chance.
FEWEST_POINTS = 8
# Evenly spaced values may be off by this share of a step, since they were rounded for printing.
_STEP_TOLERANCE = 0.25
# More columns of whole numbers than this are measurements, such as pixels.
_MOST_LABELS = 4


@dataclass(frozen=True)
class TableOptions:
    """What the user said about the table; None leaves it to be found out."""

    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    columns: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    objects: str | None = None

    @property
    def known(self) -> tuple[str, ...]:
        """What is known of each point: its labels, and then its object."""
        return (*self.labels, self.objects) if self.objects else self.labels


class Columns:
    """A table's columns, numbered from 1 wherever a user sees them.

    Attributes:
        known: Those of --labels, and then the one of --objects.
        asked: Those of --columns, or else all, less those of --drop and the known ones.
    """

    def __init__(
        self, source: Source, options: TableOptions, count: int, names: Sequence[str] | None = None
    ) -> None:
        self.source, self.options, self.count, self.names = source, options, count, names or []
        for word in options.known:
            several = len(found := self._find(word)) > 1
            if several and (word == options.objects or not isinstance(found, range)):
                titles = self.titles(found)
                raise source.error(f"{quoted(word)} may be {titles}. Give one by its number.")
        self.known = self.find(options.labels) + self.find(options.known[len(options.labels) :])
        dropped = {*self.find(options.drop), *self.known}
        self.asked = [c for c in self.find(options.columns) or range(count) if c not in dropped]

    def title(self, column: int) -> str:
        name = self.names[column] if self.names else ""
        return f"column {column + 1}" + (f" ({quoted(name)})" if name else "")

    def titles(self, columns: Iterable[int]) -> str:
        return listed(map(self.title, columns))

    def find(self, words: Sequence[str]) -> list[int]:
        return list(dict.fromkeys(column for word in words for column in self._find(word)))

    def _find(self, word: str) -> Sequence[int]:
        """The columns meant by a name, a number or a range such as "2-5"."""
        names = self.names
        bare = word.casefold().lstrip("#%/ ")  # a header loses what looks like a comment marker
        for same in (word.__eq__, lambda name: name.casefold() in (word.casefold(), bare or word)):
            found = [column for column, name in enumerate(names) if same(name)]
            if found and not word.isdigit():
                return found
        if span := re.fullmatch(r"(\d{1,9})(-(\d{0,9}))?", word):
            first, last = int(span[1]), int(span[3] or self.count) if span[2] else int(span[1])
            if 1 <= first <= last <= self.count:
                return range(first - 1, last)
        named = f", named {listed(map(quoted, names))}" if names else ""
        raise self.source.error(f"no column {quoted(word)}: there are 1 to {self.count}{named}.")

    def _note(self, verb: str, reasons: dict[int, str], advice: str = "") -> None:
        """One note for all the columns that share a reason."""
        for reason in dict.fromkeys(reasons[column] for column in sorted(reasons)):
            titles = self.titles(column for column in sorted(reasons) if reasons[column] == reason)
            self.source.note(f"{verb} {titles}: {reason}.{advice}")

    def choose(self, unfit: dict[int, str], has_fractions: Callable[[int], bool]) -> list[int]:
        """Those to read. `unfit` has the reasons against some, which --columns overrules."""
        if self.options.columns:
            return self.asked
        named = [c for c, name in enumerate(self.names) if _LABEL_NAME.fullmatch(name.casefold())]
        # A name alone is not enough, since a title of the right length passes for a header.
        reasons = {
            column: unfit.get(column, "named as a label")
            for column in self.asked
            if column in unfit
            or (column in named and len(named) < self.count - 1 and not has_fractions(column))
        }
        self._note("left out", reasons)
        return [column for column in self.asked if column not in reasons]

    def coordinates(self, values: np.ndarray, columns: list[int], labels: bool = True) -> list[int]:
        """The places in `values` of those `columns` to keep. The doubtful ones get a note.

        `labels` is whether whole numbers among fractions are left out, or only remarked on.
        """
        if self.options.columns or len(values) < FEWEST_POINTS or not np.isfinite(values).all():
            return list(range(len(columns)))
        varies = values.min(0) < values.max(0)
        whole = np.array([np.array_equal(column, column.round()) for column in values.T])
        among_fractions = (~whole).sum() >= 2 and (whole & varies).sum() <= _MOST_LABELS
        left_out: dict[int, str] = {}
        doubtful: dict[int, str] = {}
        for place in map(int, np.flatnonzero(varies)):
            column, series = columns[place], values[:, place].astype(float)
            name = self.names[column].casefold() if self.names else ""
            steps = np.diff(series)
            rises = bool((steps > 0).all() or (steps < 0).all())
            even = rises and _is_even(series)
            is_axis = _AXIS_NAME.fullmatch(name) is not None
            if whole[place] and (even or _counts(series)):
                left_out[column] = "it counts the rows"
            elif _CLOCK_NAME.fullmatch(name) and (steps >= 0).all():
                left_out[column] = "a time or an angle that only rises"
            elif even and column == 0 and series[0] >= 0 and not is_axis:
                left_out[column] = "it changes in equal steps, like a time"
            elif whole[place] and among_fractions:
                chosen = left_out if labels and (rises or not is_axis) else doubtful
                chosen[column] = "whole numbers among fractions, like an index or a label"
            elif whole[place] and rises and column == 0:
                left_out[column] = "whole numbers in order, like an index"
            elif rises:
                doubtful[column] = "its values are in order, like an index"
            elif _CLOCK_NAME.fullmatch(name) or _LABEL_NAME.fullmatch(name):
                doubtful[column] = "named as a label, a time or an angle"
            elif whole[place] and column == 0 and _all_differ(series):
                doubtful[column] = "whole numbers that all differ, like an index"
        self._note("left out", left_out)
        self._note("kept", doubtful, " If it is no coordinate, pass --drop.")
        return [place for place, column in enumerate(columns) if column not in left_out]


def _is_even(series: np.ndarray) -> bool:
    line, step = np.linspace(series[0], series[-1], len(series), retstep=True)
    return bool(abs(series - line).max() <= _STEP_TOLERANCE * abs(step))


def _all_differ(series: np.ndarray) -> bool:
    return len(np.unique(series)) == len(series)


def _counts(series: np.ndarray) -> bool:
    """Whether these are row numbers, perhaps shuffled, or starting afresh in joined tables."""
    shuffled = np.ptp(series) == len(series) - 1 and _all_differ(series)
    goes_on, restarts = np.diff(series) == 1, series[1:] == series[0]
    return bool(shuffled or (goes_on.mean() > 0.8 and (goes_on | restarts).all()))
