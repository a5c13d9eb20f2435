"""What users say about their labels, checked once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torchlie.detection.request.options import Options

Periods = tuple[float | None, ...]


@dataclass(frozen=True)
class Design:
    period: Any  # as given: one for all circles, or one for each
    period_range: tuple[float, float] | None
    independent: bool  # no guard against drifts and recordings
    all_harmonics: bool
    max_weight: int | None
    seed: int


def read_design(
    options: Options,
    labels: Any,
    objects: Any,
    period: Any,
    period_range: Any,
    independent: bool,
    harmonics: str,
) -> Design | None:
    """None without labels. The options of each kind of search mean nothing to the other."""
    if harmonics not in ("significant", "all"):
        raise ValueError(f"Expected harmonics to be 'significant' or 'all', got {harmonics!r}.")
    if labels is None:
        stated = {
            "period": period is not None,
            "period_range": period_range is not None,
            "objects": objects is not None,
            "independent=True": independent,
            "harmonics='all'": harmonics == "all",
        }
        if given := [name for name, is_given in stated.items() if is_given]:
            raise ValueError(f"Expected labels with {' and '.join(given)}, got none.")
        return None
    idle = {
        "dim": options.dim is not None,
        "neighbors": options.neighbors is not None,
        "objective": options.objective is not None,
        "transitive=False": not options.transitive,
        "refine=False": not options.refine,
    }
    if given := [name for name, is_given in idle.items() if is_given]:
        raise ValueError(
            f"Expected no {' and no '.join(given)} with labels: the labels place each point, and "
            "every dimension is used."
        )
    if None not in read_periods(period) and period_range is not None:
        raise ValueError("Expected a period, or a period_range to search for it in, got both.")
    ends = _several(period_range)
    is_range = len(ends) == 2 and _is_positive(ends[0]) and isinstance(ends[1], Real)
    if period_range is not None and not (is_range and ends[0] < ends[1]):
        raise ValueError(
            "Expected period_range to be the shortest and the longest period to try, both positive "
            f"and in the labels' unit, got {period_range!r}."
        )
    within, is_all = (float(ends[0]), float(ends[1])) if ends else None, harmonics == "all"
    return Design(period, within, bool(independent), is_all, options.max_weight, options.seed)


def read_periods(period: Any, circles: int | None = None) -> Periods:
    """One for each circle. A single number serves them all."""
    given = _several(period) or (_plain(period),) * (circles or 1)
    if not all(one is None or _is_positive(one) for one in given):
        raise ValueError(
            f"Expected period to be a positive number in the labels' unit, got {period!r}."
        )
    if circles is not None and len(given) != circles:
        raise ValueError(
            f"Expected a period for each of the labels' {circles} column(s), got {len(given)}."
        )
    return tuple(None if one is None else float(one) for one in given)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, Tensor | np.ndarray) else value


def _several(value: Any) -> tuple[Any, ...]:
    """Empty for what is no sequence."""
    plain = _plain(value)
    return tuple(plain) if isinstance(plain, Sequence) and not isinstance(plain, str) else ()


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
