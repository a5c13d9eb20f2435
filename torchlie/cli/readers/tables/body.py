"""Points from a text table."""

import math
import re
from array import array
from itertools import dropwhile

import numpy as np

from torchlie.cli.readers.columns import Columns, TableOptions
from torchlie.cli.readers.source import BadInput, Source, counted, quoted
from torchlie.cli.readers.tables.layout import TableLayout, find_layout
from torchlie.cli.readers.tables.numerals import EMPTY, WORDS, is_missing, is_number, is_word
from torchlie.cli.readers.tables.text import Record, Text

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.I)
# A last row this close to the sum of the others, relative to their spread, is their total.
_TOTAL_TOLERANCE = 1e-3


def read_table(source: Source, options: TableOptions) -> tuple[np.ndarray, list[np.ndarray]]:
    """The coordinates (N, n), and the labels' columns. What is left out goes into the notes."""
    text = Text.read(source)
    layout = find_layout(text, options)
    columns = Columns(source, len(layout.kinds), layout.names)
    if not (chosen := _choose(columns, layout, options)):
        raise source.error("no column is left for coordinates. Name them with --columns.")
    body = _Body(text, layout, columns, chosen, columns.find(options.labels))
    values, labels = body.read()
    # A row that has a label of its own is a point, even if it equals the sum of the others.
    values = values if labels else _without_total(source, values)
    if not options.columns:
        values = values[:, columns.coordinates(values, chosen)]
    return values, [np.array(column) for column in zip(*labels, strict=True)]


def _choose(columns: Columns, layout: TableLayout, options: TableOptions) -> list[int]:
    asked = columns.asked_for(options)
    if options.columns:
        return asked

    def has_fractions(column: int) -> bool:
        cells = (row.cells[column] for row in layout.sample if column < len(row.cells))
        return any((layout.notation.read(cell) or 0) % 1 for cell in cells)

    # A name alone is not enough, since a title of the right length passes for a header.
    reasons = {c: "named as a label" for c in columns.named_as_labels() if not has_fractions(c)}
    if layout.names and not layout.names[0] and all(layout.names[1:-1]):
        reasons[0] = "an unnamed index"
    for column, kind in enumerate(layout.kinds):
        if kind in (WORDS, EMPTY):
            reasons[column] = "text" if kind == WORDS else "empty"
    columns.note("left out", {column: reasons[column] for column in asked if column in reasons})
    return [column for column in asked if column not in reasons]


class _Body:
    """The rows of data, read one by one, so that only their numbers are kept."""

    def __init__(
        self, text: Text, layout: TableLayout, columns: Columns, kept: list[int], labels: list[int]
    ) -> None:
        self.text, self.layout, self.columns, self.chosen = text, layout, columns, kept
        filled = [column for column, kind in enumerate(layout.kinds) if kind != EMPTY]
        self.labels, self.fewest = labels, max(*filled, *kept, *labels) + 1

    def read(self) -> tuple[np.ndarray, list[list[float | str]]]:
        labels = []
        values, first = array("d"), self.layout.sample[0].line
        footer: list[tuple[Record, BadInput]] = []
        last = None
        for row in dropwhile(lambda row: row.line < first, self.text.rows(self.layout.separator)):
            try:
                numbers = self._numbers(row)
                own = [self._label(row, column) for column in self.labels]
            except BadInput as error:
                # Words are a footer if no data follows them.
                if not self._could_be_footer(row):
                    raise (footer[0][1] if footer else error) from None
                footer.append((row, error))
                continue
            if footer:
                raise footer[0][1]
            values.extend(numbers)
            labels += [own] if own else []
            last = row
        if last is None:
            raise footer[0][1]
        if footer:
            self._note_footer(footer[0][0], len(footer))
        elif self._is_summary(last):
            self._note_footer(last, 1)
            del values[-len(self.chosen) :], labels[-1:]
        elif not self.text.ends_with_newline:
            self._check_last_cell(last)
        return np.frombuffer(values).reshape(-1, len(self.chosen)), labels

    def _numbers(self, row: Record) -> list[float]:
        count, width = len(row.cells), self.columns.count
        if count < self.fewest or (count > width and any(row.cells[width:])):
            hint = " Is it cut short?" if count < width else ""
            cause = f"expected {width} cells as in the other rows, got {count}.{hint}"
            raise self.text.error(cause, row.line)
        numbers = self.layout.notation.read_plain([row.cells[column] for column in self.chosen])
        if numbers is not None and math.isfinite(sum(numbers)):
            return numbers
        return [self._number(row, column) for column in self.chosen]

    def _label(self, row: Record, column: int) -> float | str:
        is_text = self.layout.kinds[column] == WORDS and not is_missing(row.cells[column])
        return row.cells[column] if is_text else self._number(row, column)

    def _number(self, row: Record, column: int) -> float:
        cell, notation = row.cells[column], self.layout.notation
        number = notation.read(cell)
        if number is not None and math.isfinite(number):
            return number
        if not cell:
            cause = "the value is missing."
        elif is_missing(cell) or number is not None:
            cause = f"expected a finite number, got {quoted(cell)}."
        elif is_number(cell):
            mark = "point" if notation.decimal == "." else "comma"
            cause = f"{quoted(cell)} is not written like the others, which have a decimal {mark}."
        else:
            advice = "" if column in self.labels else f", or pass --drop {column + 1}"
            cause = f"{quoted(cell)} is not a number. Mend it{advice}."
        raise self.text.error(cause, row.line, self.columns.title(column))

    def _is_summary(self, row: Record) -> bool:
        """Whether it is called "Total" or the like, and that is not just one of the labels."""
        words = set(filter(_SUMMARY.fullmatch, row.cells))
        above = (other for other in self.layout.sample if other.line < row.line)
        return bool(words) and all(words.isdisjoint(other.cells) for other in above)

    def _could_be_footer(self, row: Record) -> bool:
        if self._is_summary(row):
            return True
        cells = [cell for cell in row.cells if cell]
        # Where rows start with a label, a lone word at the very end is what is left of one.
        cut = self.layout.kinds[0] == WORDS and not self.text.ends_with_newline
        if cut or not is_word(cells[0]):
            return False
        prose = self.layout.separator == " " and not any(map(is_missing, cells))
        numbers = sum(map(is_number, cells))
        return len(cells) == 1 or (prose and 2 * numbers < len(cells))

    def _note_footer(self, first: Record, count: int) -> None:
        lines = counted(count, "line")
        self.text.source.note(f"skipped {lines} below the data, from line {first.line} ({first}).")

    def _check_last_cell(self, last: Record) -> None:
        """A number that was cut is still a number, but shorter than the ones above it."""
        column = len(last.cells) - 1
        above = [row for row in self.layout.sample if row.line < last.line]

        def decimals(row: Record) -> int:
            return len("".join(row.cells[column:]).partition(self.layout.notation.decimal)[2])

        usual = set(map(decimals, above))
        if column in self.chosen and len(usual) == 1 and decimals(last) < min(usual):
            cause = f"the file seems cut short: it ends in {quoted(last.cells[column])}, which has "
            cause += "fewer digits than the rest. If it is whole, end the line."
            raise self.text.error(cause, last.line, self.columns.title(column))


def _without_total(source: Source, values: np.ndarray) -> np.ndarray:
    if len(values) < 3:
        return values
    rest, last = values[:-1], values[-1]
    with np.errstate(all="ignore"):
        close = abs(rest.sum(0) - last) <= _TOTAL_TOLERANCE * np.ptp(rest, axis=0)
    if not (close.all() and last.any() and np.ptp(rest, axis=0).any()):
        return values
    source.note("skipped the last row, which is the total of the others.")
    return rest
