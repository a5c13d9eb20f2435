"""Points from a text table."""

import math
import re
from array import array
from collections import defaultdict
from itertools import compress

import numpy as np

from torchlie._text import counted
from torchlie.cli.readers import summaries
from torchlie.cli.readers.columns import Columns, TableOptions
from torchlie.cli.readers.numerals import (
    EMPTY,
    NUMBERS,
    WORDS,
    is_missing,
    is_number,
    is_whole,
    is_word,
)
from torchlie.cli.readers.source import BadInput, Source, quoted
from torchlie.cli.readers.table_layout import find_layout
from torchlie.cli.readers.table_text import Record, Text

_TOTAL = re.compile(r"(grand )?totals?:?", re.I)
_SUMMARY = "a summary of the other rows"


def read_table(source: Source, options: TableOptions) -> tuple[np.ndarray, list[np.ndarray]]:
    """The coordinates (N, n), and the columns of `options.known`. What is left out is noted."""
    table = _Table(Text.read(source), options)
    values, labels = table.read()
    values = values[:, table.columns.coordinates(values, table.chosen)]
    return values, [np.array(column) for column in zip(*labels, strict=True)]


class _Table:
    """The rows of data are read one by one, so that only their numbers are kept."""

    def __init__(self, text: Text, options: TableOptions) -> None:
        self.text, self.layout = text, (layout := find_layout(text, options))
        self.columns = Columns(text.source, options, len(layout.kinds), layout.names)
        unfit = {column: kind for column, kind in enumerate(layout.kinds) if kind != NUMBERS}
        if layout.names and not layout.names[0] and all(layout.names[1:-1]):
            unfit.setdefault(0, "an unnamed index")
        self.chosen = self.columns.choose(unfit, self._has_fractions)
        self.labels = self.columns.known
        if not self.chosen:
            raise text.source.error("no column is left for coordinates. Name them with --columns.")
        self.objects = self.labels[-1] if options.objects else None
        filled = [column for column, kind in enumerate(layout.kinds) if kind != EMPTY]
        self.fewest = max(*filled, *self.chosen, *self.labels) + 1
        self.others = sorted(set(filled) - set(self.chosen))
        self.skipped: dict[str, list[int]] = defaultdict(list)  # lines, by the reason

    def _has_fractions(self, column: int) -> bool:
        cells = (cell for row in self.layout.sample for cell in row.under([column]))
        return any((self.layout.notation.read(cell) or 0) % 1 for cell in cells)

    def read(self) -> tuple[np.ndarray, list[list[float | str]]]:
        values, lines, labels, named = array("d"), array("q"), [], {}
        footer: list[tuple[int, BadInput]] = []
        last, whole = None, set()
        rows = (row.filling(self.columns.count) for row in self.text.rows(self.layout.separator))
        for row in filter(self._may_be_data, rows):
            try:
                numbers = self._numbers(row)
                own = [self._label(row, column) for column in self.labels]
            except BadInput as error:
                if any(map(summaries.NAME.fullmatch, row.cells)) and last is not None:
                    self.skipped[_SUMMARY].append(row.line)
                elif self._could_be_footer(row):  # words are a footer if no data follows them
                    footer.append((row.line, error))
                else:
                    raise (footer[0][1] if footer else error) from None
                continue
            if footer:
                raise footer[0][1]
            if name := next(filter(summaries.NAME.fullmatch, row.under(self.others)), ""):
                named[len(lines)] = name
            if all(is_whole(row.cells[column]) for column in self.chosen):
                whole.add(row.line)
            values.extend(numbers)
            lines.append(row.line)
            labels += [own] if own else []
            last = row
        if last is None:
            raise footer[0][1]
        self.skipped["text below the data"] = [line for line, _ in footer]
        points = np.frombuffer(values).reshape(-1, len(self.chosen))
        kept = self._without_summaries(points, lines, named)
        if kept[-1] and not footer and not self.text.ends_with_newline:
            self._check_last_cell(last)
        if 0 < len(whole := whole - set(self.skipped[_SUMMARY])) < kept.sum():
            which = f"{counted(len(whole), 'line')}, from line {min(whole)}"  # a mesh's faces, say
            self.text.source.note(f"kept {which}: only whole numbers, unlike the other rows.")
        for reason, found in self.skipped.items():
            if found:
                count = counted(len(found), "line")
                self.text.source.note(f"skipped {count}, from line {min(found)}: {reason}.")
        return points if kept.all() else points[kept], list(compress(labels, kept))

    def _may_be_data(self, row: Record) -> bool:
        if self.layout.is_comment(row):
            if any(map(is_number, row.cells)):
                self.skipped["comments that hold numbers"].append(row.line)
        elif row.line < self.layout.sample[0].line:
            pass
        elif not any(row.cells):
            self.skipped["all cells are empty"].append(row.line)
        elif row.cells in self.layout.headers:
            self.skipped["the header again"].append(row.line)
        else:
            return True
        return False

    def _without_summaries(self, points: np.ndarray, lines: array, named: dict) -> np.ndarray:
        """Which rows to keep."""
        # A row that has a label of its own is a point, even if it equals the sum of the others.
        rows = summaries.summary_rows(points, named, unnamed=not self.labels)
        if (name := named.get(end := len(points) - 1)) and end not in rows:
            if _TOTAL.fullmatch(name) and list(named.values()).count(name) == 1:
                rows.append(end)  # it may be a total of more rows than were saved
            else:
                cause = f"its numbers are not the {quoted(name)} of the other rows"
                self.text.source.note(f"kept line {lines[end]} as a point: {cause}.")
        self.skipped[_SUMMARY] += [lines[row] for row in rows]
        return ~np.isin(np.arange(len(points)), rows)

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
        cell = row.cells[column]
        is_text = self.layout.kinds[column] == WORDS and not is_missing(cell)
        return cell if is_text or (cell and column == self.objects) else self._number(row, column)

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

    def _could_be_footer(self, row: Record) -> bool:
        cells = [cell for cell in row.cells if cell]
        # Where rows start with a label, a lone word at the very end is what is left of one.
        cut = self.layout.kinds[0] == WORDS and not self.text.ends_with_newline
        if cut or not is_word(cells[0]):
            return False
        prose = self.layout.separator == " " and not any(map(is_missing, cells))
        numbers = sum(map(is_number, cells))
        return len(cells) == 1 or (prose and 2 * numbers < len(cells))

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
