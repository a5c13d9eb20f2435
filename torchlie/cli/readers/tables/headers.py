"""What stands above a table's data: titles, column names and units."""

import re
from itertools import pairwise

from torchlie.cli.readers.source import counted, quoted
from torchlie.cli.readers.tables.numerals import (
    EMPTY,
    WORDS,
    is_dressed,
    is_missing,
    is_number,
    is_whole,
    is_word,
)
from torchlie.cli.readers.tables.text import Row, Text, split


def first_data_row(rows: list[Row], numeric: list[int], header: bool | None) -> int:
    """Its place in `rows`. A damaged row counts, so that it is reported rather than skipped."""
    sound = (index for index, row in enumerate(rows) if all(map(is_number, row.under(numeric))))
    start = next(sound, len(rows))
    width = len(rows[min(start, len(rows) - 1)].cells)
    fractions = any(map(has_fraction, rows[start + 1 :]))
    while start and _is_damaged_data(rows[start - 1], numeric, fractions):
        if start == 1 and _is_title(rows[0], numeric, width):
            break
        start -= 1
    if header is False or start == len(rows):
        return start
    named = any(len(row.cells) == width and all(row.under(numeric[1:])) for row in rows[:start])
    is_header = (header and not named) or _numbers_the_columns(rows[start], named, fractions)
    return start + bool(is_header)


def has_fraction(row: Row) -> bool:
    return any(is_number(cell) and not is_whole(cell) for cell in row.cells)


def _is_damaged_data(row: Row, numeric: list[int], fractions: bool) -> bool:
    numbers = {cell for cell in row.cells if is_number(cell) or is_dressed(cell)}
    cells = row.under(numeric)
    if all(map(is_missing, cells)) and set(cells) - {"", "-"}:  # dashes alone are units
        return True
    if fractions and all(map(is_whole, numbers)):
        return False
    words = sum(not is_missing(cell) and cell not in numbers for cell in cells)
    return bool(numbers) and words <= len(numeric) / 2


def _is_title(row: Row, numeric: list[int], width: int) -> bool:
    """Such as "Noise 0.01", which blanks split into something like a row."""
    words = sum(map(is_word, row.under(numeric)))
    return is_word(row.cells[0]) and (len(row.cells) != width or words > 1)


def _numbers_the_columns(row: Row, named: bool, fractions: bool) -> bool:
    """Whether the row is 0, 1, 2, ... as pandas writes, or other rising whole numbers."""
    cells = [cell for cell in row.cells if is_number(cell)]
    if len(cells) < 2 or not all(re.fullmatch(r"\d{1,9}", cell) for cell in cells):
        return False
    steps = {int(after) - int(before) for before, after in pairwise(cells)}
    if steps == {1} and cells[0] in ("0", "1"):
        # Under other names, (0, 1) is more likely the first point of a circle.
        return not named or (fractions and len(cells) > 2)
    return not named and fractions and len(cells) > 3 and min(steps) > 0


def find_names(
    text: Text, above: list[Row], data: list[Row], separator: str, kinds: list[str]
) -> list[str] | None:
    width = max((column + 1 for column, kind in enumerate(kinds) if kind != EMPTY), default=0)

    def fitted(cells: list[str], fewest: int) -> list[str]:
        if any(cells[len(kinds) :]) or len(cells) < fewest:
            return []
        # R writes no name for its column of row names.
        return ([""] * (width - len(cells)) + cells + [""] * len(kinds))[: len(kinds)]

    different = {row.cells[0] for row in data if is_whole(row.cells[0])}
    row_names = kinds[0] == WORDS or len(different) == len(data)
    # Of a header and the rows of units or groups beside it, the header has most different names.
    headers = [fitted(row.cells, width - row_names) for row in above[-3:]]
    header = max(headers, key=lambda cells: len(set(cells) - {""}), default=[])
    if sum(map(bool, header)) >= max(2, width / 2):
        return header
    comment = text.comment_above(data[0].line)  # as numpy.savetxt writes a header
    for header in (fitted(split(comment, mark), width) for mark in (separator, ",", " ")):
        if any(header) and not any(map(is_number, header)):
            return header
    return None


def note_skipped(text: Text, above: list[Row], names: list[str] | None) -> None:
    def is_header(row: Row) -> bool:
        return list(filter(None, row.cells)) == list(filter(None, names or []))

    for row in filter(is_header, above):
        if any(map(is_number, row.cells)):
            text.source.note(f"took line {row.line} as column names. If it is not: --no-header.")
    if skipped := [row for row in above if not is_header(row)]:
        start = quoted(" ".join(filter(None, skipped[0].cells)))
        text.source.note(f"skipped {counted(len(skipped), 'line')} above the data ({start}).")
