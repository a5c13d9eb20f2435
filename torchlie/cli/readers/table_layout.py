"""How a text table is laid out, judged from its first rows: separator, header and notation."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise

from torchlie._text import counted
from torchlie.cli.readers.columns import TableOptions
from torchlie.cli.readers.numerals import (
    COMMA,
    EMPTY,
    NUMBERS,
    POINT,
    WORDS,
    Notation,
    decimal_mark,
    is_dressed,
    is_fraction,
    is_missing,
    is_number,
    is_whole,
    is_word,
)
from torchlie.cli.readers.source import BadInput, quoted
from torchlie.cli.readers.table_text import Record, Text, split

# On a tie the earlier wins: a tab or a semicolon is never part of a number.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_ROWS, _SAMPLE_CELLS, _FEWEST_ROWS = 400, 20_000, 20
# With this share of numbers a column is numeric, and its other cells are errors.
_NUMERIC_SHARE = 0.2
# With fewer rows of numbers that start with no comment marker, the others may be the table.
_FEWEST_UNMARKED = 5


@dataclass(frozen=True)
class TableLayout:
    separator: str
    notation: Notation
    kinds: list[str]  # NUMBERS, WORDS or EMPTY, for each column
    names: list[str] | None
    sample: list[Record]  # the first rows of data
    headers: list[list[str]]  # rows above the data that cannot be mistaken for data
    is_comment: Callable[[Record], bool]


def find_layout(text: Text, options: TableOptions) -> TableLayout:
    separator, lines = _separate(text, options.separator)
    unmarked = [row for row in lines if row.comment is None]
    telling = unmarked if _has_unmarked_data(lines) else lines
    width = _usual_width(telling)
    lines = [row.filling(width) for row in lines]
    starts = [row.cells[0] for row in _full(unmarked, width)][1:]
    starts_with_number = bool(starts) and all(map(is_number, starts))
    is_comment = partial(_is_comment, _kinds(telling, width), starts_with_number)
    rows = [row for row in lines if not is_comment(row)]
    kinds = _kinds(rows, width)
    if not (numeric := [column for column, kind in enumerate(kinds) if kind == NUMBERS]):
        raise text.source.error("found no column of numbers.")
    start = _first_data_row(rows, numeric, options.header)
    if start == len(rows):
        raise text.source.error("found no whole row of numbers.")
    names = None
    if options.header is not False:
        above = [row for row in rows[:start] if options.header or not _has_fraction(row)]
        comments = [row for row in lines if row.line < rows[start].line and is_comment(row)]
        names = _find_names(above, comments, rows[start:], separator, kinds)
    _note_skipped(text, rows[:start], names)
    sample = [row for row in rows[start:] if len(row.cells) == width] or rows[start:]
    mark = options.decimal
    notation = Notation(mark) if mark else _notation(text, separator, sample, numeric)
    fractions = any(map(_has_fraction, sample))
    headers = [r.cells for r in rows[:start] if fractions or not any(map(is_number, r.cells))]
    return TableLayout(separator, notation, kinds, names, rows[start:], headers, is_comment)


def _full(rows: list[Record], width: int) -> list[Record]:
    return [row for row in rows if len(row.cells) == width and any(map(is_number, row.cells))]


def _kinds(rows: list[Record], width: int) -> list[str]:
    full = _full(rows, width)  # of which the first may yet turn out to be a header
    return [_kind(cells) for cells in zip(*(row.cells for row in full[1:] or full), strict=True)]


def _is_comment(kinds: list[str], starts_with_number: bool, row: Record) -> bool:
    """A line with the fields of a data row is data, though it starts like ##ing or #ff0000."""
    if row.comment is None or any("\n" in cell for cell in row.cells):
        return False
    if starts_with_number and re.match(r"[ +.-]|\d", row.comment):  # a row that was commented out
        return True
    cells = row.under([column for column, kind in enumerate(kinds) if column and kind == NUMBERS])
    numbers = sum(map(is_number, cells))
    # A row with a value missing must be reported, and prose has words among its numbers.
    words = sum(not is_missing(cell) for cell in cells) - numbers
    return len(row.cells) != len(kinds) or words >= numbers


def _sample(text: Text, separator: str) -> list[Record]:
    rows, count, cells = [], 0, 0
    for row in text.rows(separator):
        if any(row.cells):
            rows.append(row)
        if any(row.cells) and not re.match(
            r"[ +-]|\d*\.\d", row.comment or ""
        ):  # or likely a comment
            count, cells = count + 1, cells + len(row.cells)
        enough = count >= _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and count >= _FEWEST_ROWS)
        if enough or len(rows) > _SAMPLE_CELLS:
            break
    return rows


def _has_unmarked_data(rows: list[Record]) -> bool:
    """Whether the layout can be judged without the lines that may be comments."""
    found = (row for row in rows if row.comment is None and any(map(is_number, row.cells)))
    return len(list(islice(found, _FEWEST_UNMARKED))) == _FEWEST_UNMARKED


def _usual_width(rows: list[Record]) -> int:
    widths = Counter(len(row.cells) for row in rows if any(map(is_number, row.cells)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _separate(text: Text, given: str | None) -> tuple[str, list[Record]]:
    """The separator under which most digits land in numbers, in rows of one width."""
    samples, failure = {}, None
    for separator in [given] if given else _SEPARATORS:
        try:
            samples[separator] = _sample(text, separator)
        except BadInput as error:
            failure = error
    # Samples differ in length, so compare them on the lines that all of them reach.
    reach = min((rows[-1].line for rows in samples.values() if rows), default=0)
    unmarked = any(map(_has_unmarked_data, samples.values()))

    def digits(separator: str) -> int:
        rows = [row for row in samples[separator] if row.line <= reach]
        rows = [row for row in rows if row.comment is None or not unmarked]
        width = _usual_width(rows)
        cells = (cell for row in rows if len(row.cells) == width > 1 for cell in row.cells)
        return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))

    scores = {separator: digits(separator) for separator in samples}
    if any(scores.values()):
        best = max(scores, key=scores.__getitem__)
        return best, samples[best]
    rows = [row for row in samples.get(given or "\t", []) if row.comment is None]
    if failure or not rows:
        raise failure or text.source.error("found only comments and blank lines.")
    if not any(letter.isdigit() for row in rows for cell in row.cells for letter in cell):
        raise text.source.error("found text and no numbers.")
    cause = f"expected rows of two or more numbers, got {rows[-1]}"
    raise text.error(f"{cause}. If that is such a row, pass --separator.", rows[-1].line)


def _kind(cells: tuple[str, ...]) -> str:
    if not any(cells):
        return EMPTY
    present = [cell for cell in cells if not is_missing(cell)]
    numbers = sum(is_number(cell) or is_dressed(cell) for cell in present)
    return NUMBERS if numbers >= _NUMERIC_SHARE * len(present) else WORDS


def _refuse_split_decimals(text: Text, rows: list[Record], numeric: list[int]) -> None:
    """Unquoted decimal commas between commas look like twice as many whole numbers."""
    if not all(is_whole(cell) for row in rows for cell in row.under(numeric)):
        return
    for row in rows:
        for before, after in pairwise(row.cells):
            if is_whole(before) and after.isdigit() and (before == "-0" or re.match(r"0\d", after)):
                raise text.error(
                    f"{quoted(f'{before},{after}')} may be one number or two. Save the table with "
                    "semicolons between cells, or pass --decimal point if all are whole numbers.",
                    row.line,
                )


def _notation(text: Text, separator: str, rows: list[Record], numeric: list[int]) -> Notation:
    if separator == ",":
        _refuse_split_decimals(text, rows, numeric)
    cells = [(row.line, cell) for row in rows for cell in row.under(numeric)]
    marks = Counter(filter(None, (decimal_mark(cell) for _, cell in cells)))
    if marks:
        decimal = marks.most_common(1)[0][0]
        plain, full = Notation(decimal, grouped=False), Notation(decimal)
        # "1.234" counts as thousands only where some cell shows beyond doubt that they are marked.
        grouped = any(
            plain.read(cell) is None
            and full.read(cell) is not None
            and (POINT.read(cell) in (None, COMMA.read(cell)) or COMMA.read(cell) is None)
            for _, cell in cells
        )
        return full if grouped else plain
    # Points are decimal unless the file comes from a place that writes commas, and lacks them.
    doubtful = "." if separator == ";" and any(is_whole(cell) for _, cell in cells) else ","
    for line, cell in cells:
        if ("," in cell or doubtful in cell) and is_number(cell):
            doubt = f"{quoted(cell)} may be {POINT.read(cell):g} or {COMMA.read(cell):g}"
            raise text.error(f"{doubt}. Pass --decimal point or --decimal comma.", line)
    return Notation(".", grouped=any(" " in cell or "\xa0" in cell for _, cell in cells))


def _first_data_row(rows: list[Record], numeric: list[int], header: bool | None) -> int:
    """Its place in `rows`. A damaged row counts, so that it is reported rather than skipped."""

    def is_data(row: Record) -> bool:
        cells = row.under(numeric)
        return all(map(is_number, cells)) or 2 * sum(map(is_fraction, cells)) > len(cells)

    start = next((index for index, row in enumerate(rows) if is_data(row)), len(rows))
    width = len(rows[min(start, len(rows) - 1)].cells)
    fractions = any(map(_has_fraction, rows[start + 1 :]))
    while start and _is_damaged_data(rows[start - 1], numeric, fractions):
        if start == 1 and _is_title(rows[0], numeric, width):
            break
        start -= 1
    if header is False or start == len(rows):
        return start
    named = any(len(row.cells) == width and all(row.under(numeric[1:])) for row in rows[:start])
    is_header = (header and not named) or _numbers_the_columns(rows[start], named, fractions)
    return start + bool(is_header)


def _has_fraction(row: Record) -> bool:
    return any(map(is_fraction, row.cells))


def _is_damaged_data(row: Record, numeric: list[int], fractions: bool) -> bool:
    numbers = {cell for cell in row.cells if is_number(cell) or is_dressed(cell)}
    cells = row.under(numeric)
    if all(map(is_missing, cells)) and set(cells) - {"", "-"}:  # dashes alone are units
        return True
    if fractions and all(map(is_whole, numbers)):
        return False
    words = sum(not is_missing(cell) and cell not in numbers for cell in cells)
    return bool(numbers) and words <= len(numeric) / 2


def _is_title(row: Record, numeric: list[int], width: int) -> bool:
    """Such as "Noise 0.01", which blanks split into something like a row."""
    words = sum(map(is_word, row.under(numeric)))
    return is_word(row.cells[0]) and (len(row.cells) != width or words > 1)


def _numbers_the_columns(row: Record, named: bool, fractions: bool) -> bool:
    """Whether the row is 0, 1, 2, ... as pandas writes, or other rising whole numbers."""
    cells = [cell for cell in row.cells if is_number(cell)]
    if len(cells) < 2 or not all(re.fullmatch(r"\d{1,9}", cell) for cell in cells):
        return False
    steps = {int(after) - int(before) for before, after in pairwise(cells)}
    if steps == {1} and cells[0] in ("0", "1"):
        # Under other names, (0, 1) is more likely the first point of a circle.
        return not named or (fractions and len(cells) > 2)
    return not named and fractions and len(cells) > 3 and min(steps) > 0


def _find_names(
    above: list[Record],
    comments: list[Record],
    data: list[Record],
    separator: str,
    kinds: list[str],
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
    # As numpy.savetxt writes a header. A marker that has a cell to itself is a name.
    comment = (comments[-1].comment or "") if comments else ""
    named = [comments[-1].cells] if separator != " " and comment.startswith(separator) else []
    for cells in (*named, *(split(comment, mark) for mark in (separator, ",", " "))):
        header = fitted(cells, width)
        if any(header) and not any(map(is_number, header)):
            return header
    return None


def _note_skipped(text: Text, above: list[Record], names: list[str] | None) -> None:
    def is_header(row: Record) -> bool:
        return list(filter(None, row.cells)) == list(filter(None, names or []))

    for row in filter(is_header, above):
        if any(map(is_number, row.cells)):
            text.source.note(f"took line {row.line} as column names. If it is not: --no-header.")
    if skipped := [row for row in above if not is_header(row)]:
        lines = counted(len(skipped), "line")
        text.source.note(f"skipped {lines} above the data ({skipped[0]}).")
