"""Rows that sum up the others, such as a total or what pandas' describe() gives."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

_STATISTICS: dict[str, Callable] = {
    "(grand )?totals?|sum": np.sum,
    "mean|average|avg": np.mean,
    "count|n": lambda values, axis: len(values),
    "std|sd|stdev": partial(np.std, ddof=1),
    "stdevp": np.std,
    "var(iance)?": partial(np.var, ddof=1),
    "sem": lambda values, axis: np.std(values, axis, ddof=1) / len(values) ** 0.5,
    "min(imum)?": np.min,
    "25%": partial(np.quantile, q=0.25),
    "median|50%": np.median,
    "75%": partial(np.quantile, q=0.75),
    "max(imum)?": np.max,
}
NAME = re.compile(f"({'|'.join(_STATISTICS)}|unique|top|freq|skew|kurt(osis)?|[0-9]+%):?", re.I)
# Relative to a column's interquartile range. The first allows for rounding, and is met by chance
# by one point in 30,000 in the plane. The second is for named rows at either end of the table,
# where a deviation may have been taken after the mean was added.
_TOLERANCE, _TOLERANCE_AT_ENDS = 0.005, 0.05
# This many columns are enough to tell, and this many rows to take the range from.
_COLUMNS, _ROWS = 16, 1000


def summary_rows(values: np.ndarray, named: Mapping[int, str], unnamed: bool = True) -> list[int]:
    """The rows that hold a statistic of the others.

    `named` has the rows with a cell that matches `NAME`, which may as well be a word of a
    vocabulary. With `unnamed`, the last rows are tried too.
    """
    # A column of whole numbers may be an index, which goes on counting.
    fractional = np.flatnonzero((values[-_ROWS:] != values[-_ROWS:].round()).any(0))
    values = values[:, fractional[:_COLUMNS] if len(fractional) > 1 else slice(_COLUMNS)]
    values = values.astype(float)
    rest = np.delete(values, list(named), 0)
    if len(rest) < 3 or not np.isfinite(rest).all() or not np.ptp(rest, axis=0).any():
        return []
    spread = np.subtract(*np.quantile(rest[:_ROWS], [0.75, 0.25], 0))

    def hold(rows: np.ndarray, statistic: Callable, of: np.ndarray, tolerance: Any) -> Any:
        with np.errstate(all="ignore"):
            return np.isclose(rows, statistic(of, axis=0), 1e-12, tolerance * spread).all(-1)

    first, last = np.delete(np.arange(len(values)), list(named))[[0, -1]]
    found = []
    for pattern, statistic in _STATISTICS.items():
        rows = np.array([row for row in named if re.fullmatch(f"({pattern}):?", named[row], re.I)])
        if len(rows):
            tolerance = np.where((first < rows) & (rows < last), _TOLERANCE, _TOLERANCE_AT_ENDS)
            found += rows[hold(values[rows], statistic, rest, tolerance[:, None])].tolist()
    if max(found, default=0) > last:  # one that holds vouches for the named rows beside it
        found += range(last + 1, len(values))
    if found or not unnamed:
        return sorted(set(found))
    for count in range(min(len(_STATISTICS), len(values) - 3), 0, -1):
        fits = partial(hold, values[-count:], of=values[:-count], tolerance=_TOLERANCE)
        # A true point may well be the others' maximum, or on a circle their deviation.
        telling = values[-count:].any() and (fits(np.sum) | fits(np.mean)).any()
        if telling and np.any([fits(statistic) for statistic in _STATISTICS.values()], 0).all():
            return list(range(len(values) - count, len(values)))
    return []
