"""A column of labels as numbers: dates count days, times hours, and 2024-01 months."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np

_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTHS = "january february march april may june july august september october november december"
_PERIODS = {_WEEKDAYS: 7.0, _MONTHS: 12.0, "time": 24.0}
_CLOCK = re.compile(
    r"(?:^|\s)(?=\d+(?::|\s?[ap]))(\d\d?)(?::([0-5]\d))?(?::([0-5]\d(?:\.\d*)?))?"
    r"(?:\s?([ap])\.?m\.?)?$",
    re.I,
)
# The forms in which nothing can be mistaken, with a blank for any mark between the parts.
_DAY_FORMS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_MONTH_FORMS = ("%Y %m", "%m %Y", "%b %Y", "%Y %b")
# The other forms. A column is read in the one order that all its dates allow.
_ORDERS = (("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y"), ("%y %m %d",))
_COMPACT_FORMS = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COMPACT_YEARS = range(1700, 2200)
# Under a third of the numbers in a run of a hundred are dates, so this share is no chance.
_MOSTLY = 0.9
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR = 365.25


def as_numbers(column: np.ndarray, period: float | None = None) -> tuple[np.ndarray, float | None]:
    """The labels' values, and the period that their kind implies. `period` is the user's."""
    if column.dtype.kind == "M":
        return (column - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"), None
    if column.dtype.kind == "m":
        return column / np.timedelta64(1, "D"), None
    numeric = column.dtype.kind in "fiub"
    values, kind = (column.astype(float), "number") if numeric else _read_cells(column)
    if kind == "number" and (dates := compact_dates(values)) is not None:
        values, kind = _read_cells(dates)
    if kind == "month" and period and abs(period - _YEAR) < 1:  # a year, given in days
        values = values * period / 12
    return values, _PERIODS.get(kind)


def compact_dates(values: np.ndarray) -> np.ndarray | None:
    """Numbers such as 20240131 or 202401 as the text of their dates; None for other numbers."""
    if values.dtype.kind not in "fiu" or not values.size or not np.isfinite(values).all():
        return None
    low, high = str(int(values.min())), str(int(values.max()))
    form = _COMPACT_FORMS.get(len(low)) if len(low) == len(high) else None
    if not form or (values % 1).any() or any(int(n[:4]) not in _COMPACT_YEARS for n in (low, high)):
        return None
    numbers, index = np.unique(values.astype(np.int64), return_inverse=True)
    moments = [_parse(str(number), (form,)) for number in numbers]
    texts = [f"{one:%Y-%m}" if len(low) == 6 else str(one) for one in moments if one]
    if len(texts) == len(numbers):
        return np.array(texts)[index]
    if len(low) > 6 and len(texts) > _MOSTLY * len(numbers):
        odd = numbers[moments.index(None)]
        raise ValueError(f"Expected all labels to be dates, as most of them are, got {odd}.")
    return None


def _read_cells(column: np.ndarray) -> tuple[np.ndarray, str]:
    cells = (column.astype(str) if column.dtype.kind == "S" else column).tolist()
    read = {cell: _read_cell(cell) for cell in dict.fromkeys(cells)}
    if unread := [cell for cell, (_, kind) in read.items() if not kind]:
        readings = [{cell: _read_cell(cell, order) for cell in unread} for order in _ORDERS]
        whole = [one for one in readings if all(kind for _, kind in one.values())]
        if not whole:
            odd = max(next(n for n, c in enumerate(unread) if not one[c][1]) for one in readings)
            raise ValueError(
                "Expected labels to be numbers, dates as 2024-03-31, times as 13:30, or English "
                f"names of weekdays or months, got {unread[odd]!r} in row "
                f"{cells.index(unread[odd])}. Give other labels as numbers that follow their "
                "order around the cycle."
            )
        if doubtful := [cell for cell in unread if len({one[cell] for one in whole}) > 1]:
            days = (_EPOCH + timedelta(one[doubtful[0]][0]) for one in whole)
            choices = " or ".join(dict.fromkeys(f"{day:%Y-%m-%d}" for day in days))
            raise ValueError(
                f"Expected dates as 2024-03-31, got {doubtful[0]!r}, which may be {choices}."
            )
        read |= whole[0]
    (kind, one), *others = {kind: cell for cell, (_, kind) in reversed(read.items())}.items()
    if others:
        raise ValueError(f"Expected labels of one kind, got both {others[0][1]!r} and {one!r}.")
    values = np.array([read[cell][0] for cell in cells])
    if kind == "date" and np.ptp(values) > 50 * _YEAR and not re.search(r"\d{4}", str(one)):
        raise ValueError(f"Expected years of four digits in so long a record, got {one!r}.")
    return values, kind


def _read_cell(cell: Any, order: tuple[str, ...] = ()) -> tuple[float, str]:
    """One label's value and its kind, which is empty if it has none."""
    if isinstance(cell, Real):
        return float(cell), "number"
    if isinstance(cell, timedelta):
        return cell / timedelta(1), "duration"
    text = cell.isoformat() if isinstance(cell, date) else str(cell).strip()
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.I):
        return float(text), "number"
    word = text.rstrip(".").casefold()
    for cycle in (_WEEKDAYS, _MONTHS):
        for place, name in enumerate(cycle.split()):
            if len(word) >= 3 and name.startswith(word):
                return place, cycle
    with suppress(ValueError):
        return _days(datetime.fromisoformat(text)), "date"
    hours = 0.0
    if clock := _CLOCK.search(text):
        hour, half = int(clock[1]), (clock[4] or "").lower()
        if hour not in (range(1, 13) if half else range(24)):
            return np.nan, ""
        hours = hour % 12 + (12 if half == "p" else 0) if half else hour
        hours += int(clock[2] or 0) / 60 + float(clock[3] or 0) / 3600
        if not (text := text[: clock.start()]):
            return hours, "time"
    parts = re.findall(r"\d+|[^-/.,\s\d]+", text.casefold())
    text = " ".join(p[:3] if any(m.startswith(p) for m in _MONTHS.split()) else p for p in parts)
    if day := _parse(text, order or _DAY_FORMS):
        return _days(day) + hours / 24, "date"
    if not clock and (month := _parse(text, _MONTH_FORMS)):
        return 12 * (month.year - _EPOCH.year) + month.month - 1, "month"
    return np.nan, ""


def _parse(text: str, forms: tuple[str, ...]) -> datetime | None:
    for form in forms:
        with suppress(ValueError):
            return datetime.strptime(text, form)
    return None


def _days(moment: datetime) -> float:
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / timedelta(1)
