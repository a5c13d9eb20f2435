"""Numbers as they are written in different countries."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

_SPELLINGS = str.maketrans("−–－．，\xa0\u202f\u2009", "---.,   ")
_EXPONENTS = str.maketrans("dD", "ee")  # Fortran's
_MISSING = re.compile(r"|[-+]?(nan|inf(inity)?|∞)|n/?a|null|none|[-.?]|#[A-Z/0]+[!?]?", re.I)
# A measurement with something stuck to it. Left out as a label, it would cost a coordinate.
_DRESSED = re.compile(
    r"(?:[\[({$€£'\s]|tensor\(|np\.float\d+\()*[-+−]?\d*[.,]\d+(?:e[-+]?\d+)?"
    r"(?:[-+][\d.e+-]+[ij])?(?:[-\])}%°$€£',;\s]*|\s?[^\W\d]{1,3})",
    re.I,
)


@dataclass(frozen=True)
class Notation:
    """The decimal mark, and whether thousands may be set apart."""

    decimal: str
    grouped: bool = True

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        mark, other = re.escape(self.decimal), "," if self.decimal == "." else "."
        groups = rf"|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+" if self.grouped else ""
        return re.compile(rf"[-+]?(?:(?:\d+{groups})(?:{mark}\d*)?|{mark}\d+)(?:[eEdD][-+]?\d+)?")

    def read(self, cell: str) -> float | None:
        """The number in a cell, or None."""
        cell = cell if cell.isascii() else cell.translate(_SPELLINGS)
        if not self._pattern.fullmatch(cell):
            return None
        bare = re.sub(r"[, '’]" if self.decimal == "." else r"[. '’]", "", cell)
        return float(bare.replace(",", ".").translate(_EXPONENTS))

    def read_plain(self, cells: Sequence[str]) -> list[float] | None:
        """Many cells at speed, or None if one of them needs `read`. NaN and infinity pass."""
        joined = "".join(cells)
        if "_" in joined or (self.decimal == "," and "." in joined):
            return None
        try:
            if self.decimal == ".":
                return list(map(float, cells))
            return [float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            return None


# What a column holds.
NUMBERS, WORDS, EMPTY = "numbers", "text", "empty"
POINT, COMMA = Notation("."), Notation(",")


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return POINT.read(cell) is not None or COMMA.read(cell) is not None


def is_whole(cell: str) -> bool:
    return re.fullmatch(r"[-+−]?\d+", cell) is not None


def is_fraction(cell: str) -> bool:
    return is_number(cell) and not is_whole(cell)


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return not is_missing(cell) and re.search(r"[^\W\d]{2}", cell) is not None


def is_dressed(cell: str) -> bool:
    """Whether it is a number with a unit, a bracket or the like."""
    return _DRESSED.fullmatch(cell) is not None


def decimal_mark(cell: str) -> str:
    """Empty unless the cell can be read in one way only."""
    point, comma = POINT.read(cell) is not None, COMMA.read(cell) is not None
    return "" if point == comma else "." if point else ","
