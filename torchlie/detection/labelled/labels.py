"""Users' labels, checked: on a circle or a torus, on the sphere, or rotations."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from torchlie.detection.batching.source import as_array
from torchlie.detection.labelled.dates import as_numbers
from torchlie.detection.labelled.design import Periods, read_periods
from torchlie.detection.request.options import Options
from torchlie.groups import SO3, Group, Torus

# A harmonic and the mean take three numbers, and two more are left to check them.
FEWEST_POINTS = 5
FEWEST_PLACES = 4
# The first harmonic has three functions on the sphere, and nine on SO(3).
_FEWEST_DIRECTIONS, _FEWEST_ROTATIONS = 8, 15
_MOST_CIRCLES = 4
# Of RᵀR from the identity, and of a length from 1. Half precision, or two decimals, pass.
_UNIT_TOLERANCE = 0.03
# Labels that were rounded for printing are still on their grid within this share of a step.
GRID_TOLERANCE = 0.02
# A grid with more steps than this for each label is no use to know.
_SPARSEST_GRID = 16
# Of this many different labels or more, one can be a stray, or one in the second number. It is
# further from the others than the third number times their span.
_FEWEST_WITH_STRAY, _FOR_EACH_STRAY, _STRAY = 8, 20, 1.25
# Labels come in clumps if most gaps are under this share of the gap that a random moment falls in.
# A clump is one label if it spans under the second share of the period, or of the mean gap if the
# period is unknown.
_CLUMPED, _NARROW = 0.05, 0.02
_SHAPES = (
    f"(N,) for a circle, (N, d) for a torus with d ≤ {_MOST_CIRCLES}, (N, 3) directions, "
    "(N, 4) quaternions or (N, 3, 3) rotations"
)


@dataclass(frozen=True, eq=False)
class Labels:
    """Rows with one label share a *place*, and count as one in the test against chance."""

    group: Group
    places: np.ndarray  # (M, d) in increasing order, or (M, 4) unit quaternions
    place_of: np.ndarray  # (N,)
    periods: Periods  # for each circle; None if it is to be searched for
    on_sphere: bool = False  # each place is then a rotation that carries z to its direction
    objects: np.ndarray | None = None  # (N,), numbered from 0
    strays: dict[int, str] = field(default_factory=dict)  # the labels of the rows left out

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.place_of)

    @cached_property
    def averaging(self) -> sparse.csr_array:
        """(M, N): from rows to their means by place."""
        return summing(self.place_of, 1 / self.counts[self.place_of])

    @cached_property
    def steps(self) -> list[float | None]:
        """For each circle, the step of the grid that its labels sit on, if they do."""
        return [_step(np.unique(column)) for column in self.places.T[: len(self.periods)]]

    def on_line(self, values: np.ndarray, period: float | None) -> "Labels":
        """The same rows on one circle, with these values (M,) for their places."""
        places, place_of = np.unique(values[self.place_of], return_inverse=True)
        return Labels(Torus(1), places[:, None], place_of, (period,), objects=self.objects)


def summing(parts: np.ndarray, weights: np.ndarray | None = None) -> sparse.csr_array:
    """The matrix that adds up the weighted rows of each part."""
    weights = np.ones(len(parts), np.float32) if weights is None else weights
    return sparse.csr_array((weights, (parts, np.arange(len(parts)))))


def read_labels(labels: Any, objects: Any, count: int, period: Any, options: Options) -> Labels:
    """Those of `count` points, for the groups that were named, or as their form says."""
    values, named = as_array(labels), () if options.automatic else options.groups
    is_table = values.ndim == 2 and 1 <= values.shape[1] <= _MOST_CIRCLES
    if not (values.ndim == 1 or is_table or values.shape[1:] == (3, 3)):
        raise ValueError(f"Expected labels of shape {_SHAPES}, got shape {values.shape}.")
    if len(values) != count:
        raise ValueError(f"Expected one label for each of {count} points, got {len(values)}.")
    width = values.shape[1] if is_table else 1
    is_unit = width > 2 and bool(named) and all(group.spin for group in named)
    if is_unit or (width > 1 and period is None and Torus(width) not in named):
        values, is_unit = _unit_rows(values, is_unit)
    if values.ndim == 3 or (is_unit and width > 2):
        if period is not None:
            raise ValueError("Expected no period with rotations or directions: they have none.")
        read = _turns(values)
    elif is_unit:
        read = _on_circles(np.arctan2(values[:, 1:], values[:, :1]), 2 * np.pi)
    else:
        read = _on_circles(values.reshape(count, -1), period)
    if not (read.group in options.groups or (read.group == SO3() and options.prefer_so3)):
        raise ValueError(
            f"Expected labels for {options.asked}, got labels for {read.group.name}. They are "
            "(N,) for SO(2), (N, d) for T^d, and directions or rotations for SO(3)."
        )
    return read if objects is None else _with_objects(read, as_array(objects, "objects"), count)


def _unit_rows(values: np.ndarray, must: bool) -> tuple[np.ndarray, bool]:
    """As numbers if they `must` have length 1, or if most do; and whether that is so."""
    try:
        numbers = values.astype(float, casting="unsafe" if values.dtype.hasobject else "same_kind")
    except (TypeError, ValueError):
        if must:
            raise ValueError(f"Expected directions of real numbers, got {values.dtype}.") from None
        return values, False
    lengths = np.linalg.norm(_finite(numbers), axis=1)
    bad = np.flatnonzero(abs(lengths - 1) > _UNIT_TOLERANCE)
    if not must and len(bad) > len(values) // _FOR_EACH_STRAY:
        return values, False
    if len(bad):
        raise ValueError(
            f"Expected directions or quaternions of length 1, got {lengths[bad[0]]:.3g} in row "
            f"{bad[0]}. Give Euler angles or rotation vectors as a SciPy Rotation."
        )
    return numbers, True


def _with_objects(labels: Labels, ids: np.ndarray, count: int) -> Labels:
    if ids.shape not in ((count,), (count, 1)):
        raise ValueError(f"Expected an object for each of {count} points, got shape {ids.shape}.")
    names = ids.ravel().astype(str)
    if len(bad := np.flatnonzero(np.isin(names, ("nan", "None", "<NA>", "NaT")))):
        raise ValueError(f"Expected an object for each point, got none in row {bad[0]}.")
    objects = np.unique(np.delete(names, list(labels.strays)), return_inverse=True)[1]
    if len(np.unique(objects * len(labels.places) + labels.place_of)) == objects.max() + 1:
        raise ValueError(
            "Expected some object to have different labels, got one label for each. Rows with "
            "the same value in `objects` show one thing, such as one image in all its poses."
        )
    return replace(labels, objects=objects)


def _on_circles(cells: np.ndarray, period: Any) -> Labels:
    given = read_periods(period, cells.shape[1])
    columns, natural = zip(*map(as_numbers, cells.T, given), strict=True)
    periods = tuple(one or other for one, other in zip(given, natural, strict=True))
    values = _finite(np.stack(columns, 1))
    is_stray = np.any(list(map(_strays, values.T, periods)), 0)
    table = np.stack(list(map(_merged, values[~is_stray].T, periods)), 1)
    places, place_of = np.unique(table, axis=0, return_inverse=True)
    if len(places) < FEWEST_PLACES:
        raise ValueError(f"Expected at least {FEWEST_PLACES} different labels, got {len(places)}.")
    for axis, (column, length) in enumerate(zip(places.T, periods, strict=True)):
        where = f" in column {axis}" if len(periods) > 1 else ""
        if not np.ptp(column):
            raise ValueError(f"Expected labels that vary, got only {column[0]:g}{where}.")
        if length and abs(np.exp(2j * np.pi * (column - column[0]) / length) - 1).max() < 1e-4:
            raise ValueError(
                f"With period {length:g} all labels{where} fall on one place of the circle. "
                "Expected the period in the labels' own unit."
            )
    rows = np.flatnonzero(is_stray).tolist()
    strays = {row: ", ".join(f"{value:.15g}" for value in values[row]) for row in rows}
    return Labels(Torus(len(periods)), places, place_of.ravel(), periods, strays=strays)


def _strays(column: np.ndarray, period: float | None) -> np.ndarray:
    """Labels that lie further from the others than those span, as a code for "missing" does. They
    would set the scale of every search along the labels.
    """
    bulk = np.unique(column)
    if len(bulk) >= _FEWEST_WITH_STRAY:
        few = max(len(bulk) // _FOR_EACH_STRAY, 1)
        reach = max(_STRAY * np.ptp(bulk[few:-few]), period or 0)
        bulk = max(np.split(bulk, np.flatnonzero(np.diff(bulk) > reach) + 1), key=len)
    return (column < bulk[0]) | (column > bulk[-1])


def _finite(values: np.ndarray) -> np.ndarray:
    if len(bad := np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(1))):
        raise ValueError(
            f"Expected finite labels, got {len(bad)} missing or infinite, first in row {bad[0]}."
        )
    return values


def _merged(column: np.ndarray, period: float | None) -> np.ndarray:
    """Labels that differ by rounding alone, as wrapped angles do, are made equal. So are those of
    narrow clumps, as measured poses are, or each repeat of a pose would count as evidence.
    """
    values, index = np.unique(column, return_inverse=True)
    gaps = np.diff(values)
    if not len(gaps):
        return column
    usual = gaps @ gaps / gaps.sum()
    starts = np.flatnonzero(np.r_[True, gaps > _CLUMPED * usual])
    spans = np.maximum.reduceat(values, starts) - values[starts]
    is_narrow = np.quantile(spans, 0.9) < _NARROW * (period or gaps.mean())
    if not (FEWEST_PLACES <= len(starts) <= len(values) / 2 and is_narrow):
        starts = np.flatnonzero(np.r_[True, gaps > gaps.sum() * min(1e-6, 0.01 / len(values))])
    counts = np.diff(starts, append=len(values))
    return np.repeat(values[starts + (counts - 1) // 2], counts)[index]


def _step(values: np.ndarray) -> float | None:
    gaps = np.diff(values)
    steps = np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    if steps > _SPARSEST_GRID * len(values):
        return None
    step = float(np.ptp(values) / steps)
    positions = (values - values[0]) / step
    return step if abs(positions - positions.round()).max() < GRID_TOLERANCE else None


def _turns(values: np.ndarray) -> Labels:
    """From directions, quaternions x, y, z, w, or rotation matrices."""
    from scipy.spatial.transform import Rotation

    if values.dtype.kind not in "fiu":
        raise ValueError(f"Expected rotations of real numbers, got {values.dtype}.")
    values, on_sphere = _finite(values.astype(float)), values.shape[1:] == (3,)
    if values.ndim == 3:
        is_skewed = abs(values @ values.swapaxes(1, 2) - np.eye(3)).max((1, 2)) > _UNIT_TOLERANCE
        if len(bad := np.flatnonzero(is_skewed | (np.linalg.det(values) < 0))):
            fault = "is not orthogonal" if is_skewed[bad[0]] else "is a mirror image"
            raise ValueError(f"Expected rotations as labels, but that in row {bad[0]} {fault}.")
    if on_sphere:
        x, y, z = values.T
        longitude, tilt = np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)
        turns = Rotation.from_euler("ZYZ", np.stack([longitude, tilt, -longitude], 1))
    else:
        turns = Rotation.from_quat(values) if values.ndim == 2 else Rotation.from_matrix(values)
    matrices = turns.as_matrix()[..., 2 if on_sphere else 0 :].reshape(len(values), -1)
    _, first, place_of = np.unique(matrices.round(5) + 0.0, True, True, axis=0)
    if len(first) < (fewest := _FEWEST_DIRECTIONS if on_sphere else _FEWEST_ROTATIONS):
        raise ValueError(
            f"Expected at least {fewest} different {'directions' if on_sphere else 'rotations'}, "
            f"got {len(first)}. For turns about one axis, give their angles."
        )
    return Labels(SO3(), np.roll(turns.as_quat()[first], 1, 1), place_of.ravel(), (), on_sphere)
