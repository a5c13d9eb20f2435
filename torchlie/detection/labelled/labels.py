"""Users' labels, checked: numbers, dates or names on a circle or a torus, or rotations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torchlie.detection.labelled.dates import as_numbers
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
    def first_rows(self) -> np.ndarray:
        """(M,): the first row of each place."""
        return np.unique(self.place_of, return_index=True)[1]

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
    cells = values.reshape(count, -1).T
    given = read_periods(period, len(cells))
    columns, natural = zip(*map(as_numbers, cells, given), strict=True)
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
