"""Clouds and their labels, checked, and taken in chunks that share their labels and their shape."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torchlie._settings import own_settings
from torchlie.detection.batches import Outcome, Outcomes, in_chunks
from torchlie.detection.labelled.labels import FEWEST_POINTS, as_array, read_labels, read_periods
from torchlie.detection.labelled.search import Searcher
from torchlie.detection.labelled.verdict import judge
from torchlie.detection.options import Options
from torchlie.detection.prepare.clouds import as_tensor, shape_problem, working_dtype
from torchlie.groups import SO3

# On a CPU, chunks of about this many values stay in the cache.
_CPU_VALUES = 1 << 23
# Points count as equal within this many units of their last place.
_ROUNDING = 4


def check_options(options: Options, period: Any) -> None:
    """Those of the search without labels mean nothing with them."""
    read_periods(period)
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


def size_of(shape: tuple[int, ...]) -> int:
    """The number of points of a cloud that labels can go with."""
    if problem := shape_problem(tuple(shape), FEWEST_POINTS):
        raise ValueError(problem)
    return shape[0]


class Labelled:
    """The search in clouds of `count` points that share these labels."""

    def __init__(self, labels: Any, period: Any, count: int, options: Options, memory: int) -> None:
        read = read_labels(labels, period, count)
        if not (read.group in options.groups or (read.group == SO3() and options.prefer_so3)):
            raise ValueError(
                f"Expected labels for {options.asked}, got labels for {read.group.name}. They are "
                "(N,) for SO(2), (N, d) for T^d, and (N, 3, 3) for SO(3)."
            )
        self.count, self.memory = count, memory
        self.searcher = Searcher(read, options.max_weight, options.seed)

    def problem(self, shape: tuple[int, ...]) -> str | None:
        if (problem := shape_problem(shape, FEWEST_POINTS)) or shape[0] == self.count:
            return problem
        return f"Expected a point for each of {self.count} labels, got {shape[0]}."

    def chunk_size(self, size: int, width: int, device: torch.device) -> int:
        """A cloud is held three times, and its whitened form about eight."""
        budget = min(self.memory // 8, _CPU_VALUES if device.type == "cpu" else self.memory)
        return max(1, budget // (self.count * (3 * width + 8 * min(self.count, width))))

    def __call__(self, clouds: Tensor, lengths: Tensor) -> list[Outcome]:
        # Leaving inference mode gives fits whose tensors can later join an autograd graph.
        with torch.inference_mode(False), torch.no_grad(), own_settings(clouds.device):
            points = clouds.to(working_dtype(clouds))
            low, high = points.amin(1), points.amax(1)
            rounding = _ROUNDING * torch.finfo(clouds.dtype).eps * torch.maximum(high, -low)
            usable = ((high - low).isfinite().all(1) & (high - low > rounding).any(1)).tolist()
            rows = [row for row, fine in enumerate(usable) if fine]
            if len(rows) < len(points):
                points = points[torch.tensor(rows, dtype=torch.long).to(points.device)]
            found = iter(self.searcher(points) if rows else [])
            return [
                judge(*next(found)) if fine else _refusal(clouds[row])
                for row, fine in enumerate(usable)
            ]


def _refusal(cloud: Tensor) -> ValueError:
    if bad := (~cloud.isfinite().all(1)).nonzero()[:, 0].tolist():
        return ValueError(
            f"Expected finite coordinates, got NaN or infinity in {len(bad)} point(s), "
            f"first in row {bad[0]}."
        )
    return ValueError("Expected points that vary, got a cloud that is constant up to rounding.")


class BatchLabels:
    """One set of labels for all the clouds of a batch, or a set for each."""

    def __init__(self, clouds: Any, labels: Any, period: Any, options: Options) -> None:
        check_options(options, period)
        self.period, self.options = period, options
        self.labels = labels if isinstance(labels, list | tuple) else as_array(labels)
        # No label is as long as a cloud, which has at least 5 points.
        self.shared = _length(self.labels) != len(clouds) or not any(
            _length(own) == _length(cloud) >= FEWEST_POINTS
            for own, cloud in zip(self.labels, clouds, strict=True)
        )

    def detect(self, clouds: Any, rows: range, memory: int) -> Iterator[Outcomes]:
        """The outcomes for these rows of the batch, some at a time."""
        if self.shared and rows:
            count = _length(self.labels) if isinstance(clouds, list) else clouds.shape[1]
            detector = Labelled(self.labels, self.period, count, self.options, memory)
            yield from in_chunks(detector, clouds, rows)
            return
        # Clouds in succession whose labels are equal share the work on them.
        for _, members in groupby(rows, lambda row: _content(self.labels[row], clouds[row])):
            run = list(members)
            try:
                count = size_of(as_tensor(clouds[run[0]]).shape)
                detector = Labelled(self.labels[run[0]], self.period, count, self.options, memory)
            except (ValueError, TypeError) as error:
                yield dict.fromkeys(run, error)
            else:
                yield from in_chunks(detector, clouds, range(run[0], run[-1] + 1))


def _content(labels: Any, cloud: Any) -> object:
    """Equal for equal labels of clouds of one shape, and for no others."""
    try:
        values = as_array(labels)
        return tuple(cloud.shape), cloud.dtype, values.dtype, values.tolist()
    except (ValueError, AttributeError):
        return object()


def _length(values: Any) -> int:
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return len(values) if sized and not isinstance(values, str | bytes) else 0
