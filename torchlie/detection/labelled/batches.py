"""Clouds and their labels, checked, and taken in chunks that share their labels and their shape."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlie._settings import own_settings
from torchlie.detection.batching.background import over_all_rows
from torchlie.detection.batching.batches import Detector, Outcome, Outcomes, in_chunks
from torchlie.detection.labelled import objects
from torchlie.detection.labelled.chance import whiten
from torchlie.detection.labelled.curve import Curve
from torchlie.detection.labelled.design import Design
from torchlie.detection.labelled.labels import FEWEST_POINTS, LabelRows, as_array, read_table
from torchlie.detection.labelled.placement import Placement
from torchlie.detection.labelled.search import Searcher
from torchlie.detection.labelled.selection import Selection
from torchlie.detection.labelled.verdict import judge
from torchlie.detection.prepare.clouds import as_tensor, shape_problem, working_dtype
from torchlie.detection.request.options import Options
from torchlie.detection.result.fit import Fit
from torchlie.groups import SO3

# On a CPU, chunks of about this many values stay in the cache.
_CPU_VALUES = 1 << 23
# Points count as equal within this many units of their last place.
_ROUNDING = 4


def size_of(shape: tuple[int, ...]) -> int:
    """The number of points of a cloud that labels can go with."""
    if problem := shape_problem(tuple(shape), FEWEST_POINTS):
        raise ValueError(problem)
    return shape[0]


def table_for(labels: Any, ids: Any, count: int, period: Any, options: Options) -> LabelRows:
    return read_table(labels, period, count, ids, () if options.automatic else options.groups)


class Labelled:
    """The search in clouds that share these labels."""

    def __init__(self, table: LabelRows, design: Design, options: Options, memory: int) -> None:
        self.table, self.design, self.options, self.memory = table, design, options, memory
        self.strays = table.strays()
        read = (table[~self.strays] if self.strays.any() else table).labels()
        if not (read.group in options.groups or (read.group == SO3() and options.prefer_so3)):
            raise ValueError(
                f"Expected labels for {options.asked}, got labels for {read.group.name}. They are "
                "(N,) for SO(2), (N, d) for T^d, and directions or rotations for SO(3)."
            )
        if design.period_range and None not in read.periods:
            raise ValueError("Expected no period_range: these labels have no period to look for.")
        self.searcher = Searcher(read, design, options.max_weight, options.seed)

    def for_rows(self, rows: np.ndarray) -> "Labelled":
        return Labelled(self.table[rows], self.design, self.options, self.memory)

    def problem(self, shape: tuple[int, ...]) -> str | None:
        count = len(self.strays)
        if (problem := shape_problem(shape, FEWEST_POINTS)) or shape[0] == count:
            return problem
        return f"Expected a point for each of {count} labels, got {shape[0]}."

    def chunk_size(self, size: int, width: int, device: torch.device) -> int:
        """A cloud is held three times, and its whitened form about eight."""
        budget = min(self.memory // 8, _CPU_VALUES if device.type == "cpu" else self.memory)
        count = len(self.strays)
        return max(1, budget // (count * (3 * width + 8 * min(count, width))))

    def __call__(self, clouds: Tensor, lengths: Tensor) -> list[Outcome]:
        ids = self.searcher.labels.objects
        # Leaving inference mode gives fits whose tensors can later join an autograd graph.
        with torch.inference_mode(False), torch.no_grad(), own_settings(clouds.device):
            whole = given = clouds.to(working_dtype(clouds))
            if self.strays.any():
                given = whole[:, torch.from_numpy(np.flatnonzero(~self.strays)).to(whole.device)]
            low, high = whole.amin(1), whole.amax(1)
            rounding = _ROUNDING * torch.finfo(clouds.dtype).eps * torch.maximum(high, -low)
            points = given if ids is None else objects.centred(given, ids) + given.mean(1, True)
            spans = high - low if points is whole else points.amax(1) - points.amin(1)
            varies = spans > rounding
            usable = ((high - low).isfinite().all(1) & varies.any(1)).tolist()
            rows = [row for row, fine in enumerate(usable) if fine]
            if len(rows) < len(points):
                points = points[torch.tensor(rows, dtype=torch.long).to(points.device)]
            found = iter(self.searcher(points) if rows else [])
            return [
                self._with_strays(self._fit(given[row], *next(found)), whole[row])
                if fine
                else _refusal(clouds[row], ids is not None)
                for row, fine in enumerate(usable)
            ]

    def _fit(self, points: Tensor, curve: Curve, kept: Selection) -> Fit:
        has_objects = curve.waves.labels.objects is not None
        if has_objects and kept.scores and (again := objects.aligned(points, curve)) is not None:
            ((better, more),) = self.searcher(again[None] + points.mean(0) - again.mean(0))
            if more.scores:
                curve, kept = better, replace(more, p_value=max(kept.p_value, more.p_value))
        waves, shown = curve.waves, curve
        if self.design.all_harmonics:
            shown = curve.widened(waves.slowest(len(waves.elements) - 1))
        if not has_objects:
            return judge(curve, kept, Placement(shown))
        explained = curve.explained if kept.scores else 0.0
        moved = objects.fit_operator(points, waves, shown.chosen, explained)
        if moved and moved.shares:
            first, *others = moved.shares
            shown = replace(curve, chosen=[first]).widened(others)
            p_value = min(kept.p_value, moved.p_value)
            kept = replace(
                kept, scores={first: 0.0}, p_value=p_value, narrow=False, by_operator=True
            )
        placed = Placement(shown, whiten(points[None], waves.labels)[0])  # type: ignore[index]
        fit = judge(curve, kept, placed)
        if moved is None:
            return fit
        if moved.shares:
            shares = {waves.name(index): share for index, share in moved.shares.items()}
            fit = replace(fit, harmonics=shares, explained=moved.transfer)
        geometry = replace(placed.geometry, for_objects=moved.operator)
        return replace(fit, _source=geometry, transfer=moved.transfer)

    def _with_strays(self, fit: Fit, points: Tensor) -> Fit:
        if not len(rows := np.flatnonzero(self.strays)):
            return fit
        label = ", ".join(f"{value:.15g}" for value in self.table.values[rows[0]])
        more = f", and so were {len(rows) - 1} more" if len(rows) > 1 else ""
        note = f"Row {rows[0]} was left out, since its label {label} lies far from the rest{more}."
        return over_all_rows(replace(fit, _notes=(*fit._notes, note)), points, ~self.strays)


def _refusal(cloud: Tensor, has_objects: bool) -> ValueError:
    if bad := (~cloud.isfinite().all(1)).nonzero()[:, 0].tolist():
        return ValueError(
            f"Expected finite coordinates, got NaN or infinity in {len(bad)} point(s), "
            f"first in row {bad[0]}."
        )
    where = " within each object" if has_objects else ""
    return ValueError(
        f"Expected points that vary, got a cloud that is constant{where} up to rounding."
    )


class BatchLabels:
    """Labels and objects: of each, one set for all the clouds of a batch, or a set for each."""

    def __init__(
        self, clouds: Any, labels: Any, ids: Any, detector: Callable[[Any, Any, int], Detector]
    ) -> None:
        self.clouds, self.detector = clouds, detector
        self.given: list[Any] = [
            part if part is None or isinstance(part, list | tuple) else as_array(part)
            for part in (labels, ids)
        ]
        self.for_each = [_is_for_each(part, clouds) for part in self.given]

    def detect(self, rows: range) -> Iterator[Outcomes]:
        """The outcomes for these rows of the batch, some at a time."""
        clouds = self.clouds
        if rows and not any(self.for_each):
            count = _length(self.given[0]) if isinstance(clouds, list) else clouds.shape[1]
            yield from in_chunks(self.detector(self.given[0], self.given[1], count), clouds, rows)
            return
        # Clouds in succession whose labels are equal share the work on them.
        for _, members in groupby(rows, self._content):
            run = list(members)
            try:
                count = size_of(as_tensor(clouds[run[0]]).shape)
                detector = self.detector(*self._own(run[0]), count)
            except (ValueError, TypeError) as error:
                yield dict.fromkeys(run, error)
            else:
                yield from in_chunks(detector, clouds, range(run[0], run[-1] + 1))

    def _own(self, row: int) -> tuple[Any, Any]:
        pairs = zip(self.given, self.for_each, strict=True)
        labels, ids = (part[row] if for_each else part for part, for_each in pairs)
        return labels, ids

    def _content(self, row: int) -> object:
        """Equal for equal labels of clouds of one shape, and for no others."""
        try:
            cloud, parts = self.clouds[row], map(as_array, self._own(row))
            return tuple(cloud.shape), cloud.dtype, [(part.dtype, part.tolist()) for part in parts]
        except (ValueError, AttributeError):
            return object()


def _is_for_each(values: Any, clouds: Any) -> bool:
    """No label is as long as a cloud, which has at least 5 points."""
    return _length(values) == len(clouds) > 0 and any(
        _length(own) == _length(cloud) >= FEWEST_POINTS
        for own, cloud in zip(values, clouds, strict=True)
    )


def _length(values: Any) -> int:
    if getattr(values, "single", False):  # one of SciPy's rotations
        return 0
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return len(values) if sized and not isinstance(values, str | bytes) else 0
