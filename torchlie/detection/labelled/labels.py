"""Users' labels, checked: numbers, dates or names on a circle or a torus, or rotations."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torchlie.groups import SO3, Group, Torus

# A harmonic and the mean take three numbers, and two more are left to check them.
FEWEST_POINTS = 5
FEWEST_PLACES = 4
# The first harmonic of SO(3) has nine functions.
_FEWEST_ROTATIONS = 15
_MOST_CIRCLES = 4
# Of RᵀR from the identity. Matrices stored in half precision, or with two decimals, pass.
_ROTATION_TOLERANCE = 0.03
# Labels that were rounded for printing are still on their grid within this share of a step.
GRID_TOLERANCE = 0.02
# A grid with more steps than this for each label is no use to know.
_SPARSEST_GRID = 16
_SHAPES = f"(N,) for a circle, (N, d) for a torus with d ≤ {_MOST_CIRCLES}, or (N, 3, 3) rotations"
_CYCLES = (
    "monday tuesday wednesday thursday friday saturday sunday",
    "january february march april may june july august september october november december",
)
_CLOCK = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?")
# ISO 8601, and the other forms in which day and month cannot be mistaken.
_DATES = ("", "%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d %Y", "%B %d %Y")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Periods = tuple[float | None, ...]


@dataclass(frozen=True, eq=False)
class Labels:
    """Rows with one label share a *place*, and count as one in the test against chance."""

    group: Group
    places: np.ndarray  # (M, d) in increasing order, or (M, 4) unit quaternions
    place_of: np.ndarray  # (N,)
    periods: Periods  # for each circle; None if it is to be searched for

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.place_of)

    @cached_property
    def steps(self) -> list[float | None]:
        """For each circle, the step of the grid that its labels sit on, if they do."""
        return [_step(np.unique(column)) for column in self.places.T[: len(self.periods)]]

    def along(self, axis: int) -> "Labels":
        """One circle of a torus."""
        places, place_of = np.unique(self.places[self.place_of, axis], return_inverse=True)
        return Labels(Torus(1), places[:, None], place_of, (self.periods[axis],))


def read_labels(labels: Any, period: Any, count: int) -> Labels:
    """The labels of `count` points."""
    values = as_array(labels)
    is_torus = values.ndim == 2 and 1 <= values.shape[1] <= _MOST_CIRCLES
    if not (values.ndim == 1 or is_torus or values.shape[1:] == (3, 3)):
        raise ValueError(f"Expected labels of shape {_SHAPES}, got shape {values.shape}.")
    if len(values) != count:
        raise ValueError(f"Expected one label for each of {count} points, got {len(values)}.")
    if values.ndim == 3:
        if period is not None:
            raise ValueError("Expected no period with rotations as labels: they have none.")
        return _rotations(values)
    columns, natural = zip(*map(_numbers, values.reshape(count, -1).T), strict=True)
    given = read_periods(period, len(columns))
    table = np.stack([_merged(column) for column in _finite(np.stack(columns, 1)).T], 1)
    places, place_of = np.unique(table, axis=0, return_inverse=True)
    periods = tuple(one or other for one, other in zip(given, natural, strict=True))
    if len(places) < FEWEST_PLACES:
        raise ValueError(f"Expected at least {FEWEST_PLACES} different labels, got {len(places)}.")
    for axis, (column, length) in enumerate(zip(places.T, periods, strict=True)):
        where = f" in column {axis}" * (len(columns) > 1)
        if not np.ptp(column):
            raise ValueError(f"Expected labels that vary, got only {column[0]:g}{where}.")
        if length and abs(np.exp(2j * np.pi * (column - column[0]) / length) - 1).max() < 1e-4:
            raise ValueError(
                f"With period {length:g} all labels{where} fall on one place of the circle. "
                "Expected the period in the labels' own unit."
            )
    return Labels(Torus(len(columns)), places, place_of.ravel(), periods)


def read_periods(period: Any, circles: int | None = None) -> Periods:
    """One for each circle. A single number serves them all."""
    plain = period.tolist() if isinstance(period, Tensor | np.ndarray) else period
    several = isinstance(plain, Sequence) and not isinstance(plain, str)
    given: tuple[Any, ...] = tuple(plain) if several else (plain,) * (circles or 1)
    for one in given:
        is_number = isinstance(one, Real) and not isinstance(one, bool)
        if one is not None and not (is_number and 0 < float(one) < np.inf):
            raise ValueError(
                f"Expected period to be a positive number in the labels' unit, got {period!r}."
            )
    if circles is not None and len(given) != circles:
        raise ValueError(
            f"Expected a period for each of the labels' {circles} column(s), got {len(given)}."
        )
    return tuple(None if one is None else float(one) for one in given)


def as_array(labels: Any) -> np.ndarray:
    if isinstance(labels, Tensor):
        labels = labels.detach().cpu()
        return (labels.double() if labels.is_floating_point() else labels).numpy()
    if isinstance(labels, np.ma.MaskedArray):
        return np.ma.filled(labels.astype(float), np.nan)
    try:
        if isinstance(labels, list | tuple) and any(isinstance(one, Tensor) for one in labels):
            return np.stack([as_array(one) for one in labels])
        return np.asarray(labels)
    except ValueError as error:
        raise ValueError(f"Expected labels of shape {_SHAPES}, got rows that differ.") from error


def _numbers(column: np.ndarray) -> tuple[np.ndarray, float | None]:
    """A column as numbers, and the period that its kind implies. Dates count days."""
    if column.dtype.kind in "fiub":
        return column.astype(float), None
    if column.dtype.kind == "M":
        return (column - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"), None
    if column.dtype.kind == "m":
        return column / np.timedelta64(1, "D"), None
    cells = (column.astype(str) if column.dtype.kind == "S" else column).tolist()
    read = {cell: _number(cell) for cell in dict.fromkeys(cells)}
    first: dict[str, Any] = {}
    for cell, (_, kind, _) in read.items():
        first.setdefault(kind, cell)
    if "" in first:
        raise ValueError(
            "Expected labels to be numbers, dates as 2024-03-31, times as 13:30, or English names "
            f"of weekdays or months, got {first['']!r} in row {cells.index(first[''])}. "
            "Give other labels as numbers that follow their order around the cycle."
        )
    if len(first) > 1:
        one, other, *_ = first.values()
        raise ValueError(f"Expected labels of one kind, got both {one!r} and {other!r}.")
    return np.array([read[cell][0] for cell in cells]), read[cells[0]][2]


def _number(cell: Any) -> tuple[float, str, float | None]:
    """One label's value, its kind (empty if it has none), and that kind's period."""
    if isinstance(cell, Real):
        return float(cell), "number", None
    if isinstance(cell, timedelta):
        return cell / timedelta(1), "duration", None
    text = cell.isoformat() if isinstance(cell, date) else str(cell).strip()
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.I):
        return float(text), "number", None
    word = text.rstrip(".").casefold()
    for cycle in _CYCLES:
        for place, name in enumerate(names := cycle.split()):
            if len(word) >= 3 and name.startswith(word):
                return place, cycle, float(len(names))
    if clock := _CLOCK.fullmatch(text):
        return int(clock[1]) + int(clock[2]) / 60 + float(clock[3] or 0) / 3600, "time", 24.0
    for form in _DATES:
        with suppress(ValueError):
            bare = text.replace(",", "")
            moment = datetime.strptime(bare, form) if form else datetime.fromisoformat(text)
            return (
                (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / timedelta(1),
                "date",
                None,
            )
    return np.nan, "", None


def _finite(values: np.ndarray) -> np.ndarray:
    if len(bad := np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(1))):
        raise ValueError(
            f"Expected finite labels, got {len(bad)} missing or infinite, first in row {bad[0]}."
        )
    return values


def _merged(column: np.ndarray) -> np.ndarray:
    """Labels that differ by rounding alone, as wrapped angles do, are made equal."""
    values, index = np.unique(column, return_inverse=True)
    new = np.diff(values, prepend=-np.inf) > np.ptp(values) * min(1e-6, 0.01 / len(values))
    return values[new][np.cumsum(new) - 1][index]


def _step(values: np.ndarray) -> float | None:
    gaps = np.diff(values)
    steps = np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    if steps > _SPARSEST_GRID * len(values):
        return None
    step = float(np.ptp(values) / steps)
    positions = (values - values[0]) / step
    return step if abs(positions - positions.round()).max() < GRID_TOLERANCE else None


def _rotations(values: np.ndarray) -> Labels:
    from scipy.spatial.transform import Rotation

    if values.dtype.kind not in "fiu":
        raise ValueError(f"Expected rotation matrices of real numbers, got {values.dtype}.")
    matrices = _finite(values.astype(float))
    skewed = abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max((1, 2))
    if len(bad := np.flatnonzero((skewed > _ROTATION_TOLERANCE) | (np.linalg.det(matrices) < 0))):
        fault = "is not orthogonal" if skewed[bad[0]] > _ROTATION_TOLERANCE else "is a mirror image"
        raise ValueError(f"Expected rotation matrices as labels, but that in row {bad[0]} {fault}.")
    rounded = matrices.reshape(-1, 9).round(5) + 0.0
    _, first, place_of = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    if len(first) < _FEWEST_ROTATIONS:
        raise ValueError(
            f"Expected at least {_FEWEST_ROTATIONS} different rotations, got {len(first)}. "
            "For turns about one axis, give their angles."
        )
    quaternions = np.roll(Rotation.from_matrix(matrices[first]).as_quat(), 1, axis=1)
    return Labels(SO3(), quaternions, place_of.ravel(), ())
