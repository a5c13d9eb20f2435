"""From the bytes of a text file to its rows of cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

from torchlie.cli.readers import source as limits
from torchlie.cli.readers.numerals import is_fraction, is_number
from torchlie.cli.readers.source import BadInput, Source, quoted

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# All of these write digits and separators as ASCII does, so a wrong guess garbles only names.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5"]
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the table as CSV",
    b"\x93NUMPY": "a packed NumPy file. Unpack it first",
    b"PAR1": "a packed Parquet file. Unpack it first",
    b"\x89HDF": "an HDF5 file. Save the points as .npy",
}
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh[1-9]1AY": bz2, b"\xfd7zXZ\0": lzma}
_SNIFFED = 1 << 16
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
# "#N/A" and its kin are a spreadsheet's missing values, and such a row must not vanish.
_MARKER = re.compile(r'\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])#*|%+|//+|"#(?=\s))')
_DECORATION = re.compile(r"\s*(?:```\w*|[+|:\s]*[-=]{3}[-=+|:\s]*|\x1a|sep=.)?\s*$")


class Record(NamedTuple):
    """A row. Only the table's layout can tell whether one with a `comment` is data after all."""

    line: int
    cells: list[str]
    comment: str | None = None  # what follows a leading #, % or //
    uncut: Sequence[str] = ()  # its cells, had a # among them not been taken for a comment

    def filling(self, width: int) -> "Record":
        """With all its cells, if it takes them to fill the table's width."""
        fills = len(self.cells) < width == len(self.uncut)
        return self._replace(cells=list(self.uncut)) if fills else self

    def under(self, columns: list[int]) -> list[str]:
        return [self.cells[column] if column < len(self.cells) else "" for column in columns]

    def __str__(self) -> str:
        return quoted(" ".join(filter(None, self.cells)))


@dataclass(frozen=True)
class Text:
    """A text file. It stays encoded, which takes less memory than its lines would."""

    source: Source
    data: bytes
    encoding: str

    @classmethod
    def read(cls, source: Source) -> "Text":
        unpacked = _unpacked(source)
        start = unpacked[:_SNIFFED] or source.start(_SNIFFED)
        for magic, kind in _NOT_TEXT.items():
            if start.startswith(magic) and b"\0" in start:
                raise source.error(f"this is {kind}.")
        encoding = _wide_encoding(start)
        letters = start.decode(encoding or "latin-1", "replace")
        if len(_CONTROL.findall(letters)) > len(letters) / 20:
            raise source.error("this is not a text table, nor any file of arrays that we know.")
        source.check_bytes(source.path.stat().st_size, limits.MAX_TEXT_BYTES, "the text")
        data = unpacked or source.path.read_bytes()
        return cls(source, data, encoding or _narrow_encoding(source, data))

    def error(self, cause: str, line: int, column: str = "") -> BadInput:
        return self.source.error(cause, f"line {line}{column and ', '}{column}")

    @property
    def ends_with_newline(self) -> bool:
        return self.data[-4:].rstrip(b"\0").endswith((b"\n", b"\r"))

    def _lines(self) -> Iterator[str]:
        # A byte that cannot be decoded spoils its cell, which is reported if it is a coordinate.
        lines = io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors="replace")
        return (line.lstrip("\ufeff") for line in lines)

    def rows(self, separator: str) -> Iterator[Record]:
        """The rows of all lines but blank ones and rules. " " stands for any run of blanks."""
        lines = enumerate(self._lines(), 1)
        for number, line in lines:
            if _DECORATION.match(line):
                continue
            comment = line[marker.end() :] if (marker := _MARKER.match(line)) else None
            # A quote that prose leaves open must not swallow the rows below.
            is_prose = (comment or "").startswith(" ")
            goes_on = not is_prose or (separator != " " and f'{separator}"' in line)
            try:
                cells = split(line, separator, (more for _, more in lines) if goes_on else ())
            except csv.Error as error:
                cause = f"a cell does not end ({error}). Is a quote left open?"
                raise self.error(cause, number) from error
            kept = _uncommented(cells, separator) if "#" in line else cells
            yield Record(number, kept, comment, cells)


def _unpacked(source: Source) -> bytes:
    """The content of a compressed file, whose header may lie about its size; else nothing."""
    start = source.start(8)
    packer = next((one for magic, one in _PACKED.items() if re.match(magic, start)), None)
    if packer is None:
        return b""
    data = io.BytesIO()
    with source.reading(packer.__name__), packer.open(source.path) as file:
        while data.write(file.read(1 << 24)):
            source.check_bytes(data.tell(), limits.MAX_TEXT_BYTES, "unpacked, its start alone")
    if not data.tell():
        raise source.error("the file is empty once unpacked.")
    return data.getvalue()


def split(line: str, separator: str, following: Iterable[str] = ()) -> list[str]:
    """The cells of a line. One in quotes may go on in the `following` lines."""
    if '"' in line and not (line.count('"') % 2 and _has_numbers_after_quote(line, separator)):
        lines: Iterable[str] = chain([line], following)
        if separator == " ":
            lines = (one.replace("\t", " ").strip() + "\n" for one in lines)
        cells = next(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    elif separator == " ":
        cells = list(filter(None, line.replace("\t", " ").strip().split(" ")))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _has_numbers_after_quote(line: str, separator: str) -> bool:
    """Then an open quote is a word, as in GloVe's files, and must not swallow the next rows."""
    return sum(map(is_fraction, split(line.rpartition('"')[2], separator))) >= 2


def _uncommented(cells: list[str], separator: str) -> list[str]:
    """Without a comment that follows the numbers. Within text, a # is part of the text."""
    if any("\n" in cell for cell in cells):
        return cells
    for place, cell in enumerate(cells):
        if separator == " " and cell == "#" and 0 < place < len(cells) - 1:
            if sum(map(is_number, cells[:place])) >= 2 or not any(map(is_number, cells[place:])):
                return cells[:place]
        elif place and (number := re.match(r"(\S+)\s+#(\s|$)", cell)) and is_number(number[1]):
            return [*cells[:place], number[1]]
    return cells


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, digits in UTF-16 still have a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _narrow_encoding(source: Source, data: bytes) -> str:
    if data.isascii() or data.startswith(codecs.BOM_UTF8):
        return "utf-8"
    words = re.finditer(rb"[\x80-\xff][^\r\n,;\t]*", data)
    sample = b" ".join(word[0] for word, _ in zip(words, range(1000), strict=False))
    letters = sample.decode("utf-8", "replace")
    # A few stray bytes do not make the rest of a UTF-8 file something else.
    if 4 * letters.count("\ufffd") < sum(not letter.isascii() for letter in letters):
        return "utf-8"

    from charset_normalizer import from_bytes

    # Western text has lone accented letters, which give the guesser too little to go on.
    lone = not re.search(rb"[\x80-\xff]{3}", sample)
    guess = None if lone else from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    encoding = guess.encoding if guess else "cp1252"
    source.note(f"not UTF-8, so read as {encoding}. The guess affects names only.")
    return encoding
