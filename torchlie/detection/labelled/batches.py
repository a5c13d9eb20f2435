"""Clouds and their labels, checked, and taken in chunks that share their labels and their shape."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchlie._settings import own_settings
from torchlie.detection.labelled.labels import FEWEST_POINTS, as_array, read_labels, read_periods
from torchlie.detection.labelled.search import Searcher
from torchlie.detection.labelled.verdict import judge
from torchlie.detection.options import Options
from torchlie.detection.prepare.clouds import as_tensor, shape_problem, working_dtype
from torchlie.detection.result.fit import Fit
from torchlie.groups import SO3

# On a CPU, chunks of about this many values stay in the cache.
_CPU_VALUES = 1 << 23
# Points count as equal within this many units of their last place.
_ROUNDING = 4

Outcome = Fit | ValueError | TypeError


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


def searcher_for(labels: Any, period: Any, count: int, options: Options) -> Searcher:
    read = read_labels(labels, period, count)
    if not (read.group in options.groups or (read.group == SO3() and options.prefer_so3)):
        raise ValueError(
            f"Expected labels for {options.asked}, got labels for {read.group.name}. They are (N,) "
            "for SO(2), (N, d) for T^d, and (N, 3, 3) for SO(3)."
        )
    return Searcher(read, options.max_weight, options.seed)


def read_cloud(points: Any) -> Tensor:
    cloud = as_tensor(points)
    if problem := shape_problem(tuple(cloud.shape), FEWEST_POINTS):
        raise ValueError(problem)
    return cloud


def detect_chunk(searcher: Searcher, clouds: Tensor) -> list[Outcome]:
    """For clouds (B, N, D). One that cannot be searched gets the error in place of a fit."""
    # Leaving inference mode gives fits whose tensors can later join an autograd graph.
    with torch.inference_mode(False), torch.no_grad(), own_settings(clouds.device):
        points = clouds.to(working_dtype(clouds))
        low, high = points.amin(1), points.amax(1)
        rounding = _ROUNDING * torch.finfo(clouds.dtype).eps * torch.maximum(high, -low)
        usable = ((high - low).isfinite().all(1) & (high - low > rounding).any(1)).tolist()
        rows = [row for row, fine in enumerate(usable) if fine]
        if len(rows) < len(points):
            points = points[torch.tensor(rows, dtype=torch.long).to(points.device)]
        found = iter(searcher(points) if rows else [])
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

    def detect(self, clouds: Any, rows: range, memory: int) -> Iterator[dict[int, Outcome]]:
        """The outcomes for these rows of the batch, some at a time."""
        if self.shared:
            yield from self._detect_shared(clouds, rows, memory)
            return
        searcher, last = None, None
        for row in rows:
            try:
                cloud, own = read_cloud(clouds[row]), as_array(self.labels[row])
                key = (len(cloud), own.dtype, own.tolist())
                if searcher is None or key != last:
                    searcher, last = searcher_for(own, self.period, len(cloud), self.options), key
            except (ValueError, TypeError) as error:
                yield {row: error}
            else:
                yield {row: detect_chunk(searcher, cloud[None])[0]}

    def _detect_shared(self, clouds: Any, rows: range, memory: int) -> Iterator[dict[int, Outcome]]:
        if not rows:
            return
        count = _length(self.labels) if isinstance(clouds, list) else clouds.shape[1]
        searcher = searcher_for(self.labels, self.period, count, self.options)
        waiting: dict[tuple[Any, ...], dict[int, Tensor]] = defaultdict(dict)

        def outcomes(members: dict[int, Tensor]) -> dict[int, Outcome]:
            found = detect_chunk(searcher, torch.stack(list(members.values())))
            return dict(zip(members, found, strict=True))

        for row in rows:
            try:
                cloud = read_cloud(clouds[row])
                if len(cloud) != count:
                    raise ValueError(
                        f"Expected a point for each of {count} labels, got {len(cloud)}."
                    )
            except (ValueError, TypeError) as error:
                yield {row: error}
                continue
            kind = (cloud.shape[1], cloud.dtype, cloud.device)
            waiting[kind][row] = cloud
            # The cloud is held three times, and its whitened form about eight.
            values = count * (3 * cloud.shape[1] + 8 * min(cloud.shape))
            budget = min(memory // 8, _CPU_VALUES if cloud.is_cpu else memory)
            if (len(waiting[kind]) + 1) * values > budget:
                yield outcomes(waiting.pop(kind))
        yield from map(outcomes, waiting.values())


def _length(values: Any) -> int:
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return len(values) if sized and not isinstance(values, str | bytes) else 0
