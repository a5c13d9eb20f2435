"""The search with labels, for a chunk of clouds at once.

The products with the points are made for the whole chunk on its device, and a few transfers bring
their results to the host. There each cloud's harmonics are chosen, checked and put in a Fit.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from torchlie._settings import own_settings
from torchlie.detection.batching.background import over_all_rows
from torchlie.detection.batching.batches import Outcome
from torchlie.detection.batching.source import GivenCloud, as_array, digest
from torchlie.detection.batching.transfer import fetch, stacked
from torchlie.detection.labelled.curve import Curve, explained, fit_curves
from torchlie.detection.labelled.design import Design
from torchlie.detection.labelled.labels import FEWEST_POINTS, read_labels
from torchlie.detection.labelled.objects import Moved, fit_operator, offsets
from torchlie.detection.labelled.search import HostCloud, Searcher
from torchlie.detection.labelled.selection import Selection, select
from torchlie.detection.labelled.verdict import Finding, judge
from torchlie.detection.labelled.whitening import Partition, Whitened, whiten
from torchlie.detection.prepare.clouds import shape_problem, working_dtype
from torchlie.detection.request.options import Options
from torchlie.detection.result.fit import Fit

# On a CPU, chunks of about this many values stay in the cache.
_CPU_VALUES = 1 << 23
# Points count as equal within this many units of their last place.
_ROUNDING = 4
_SKETCH = 32


class Labelled:
    """Clouds with equal labels share a `Searcher`, for as long as one of them waits."""

    def __init__(self, design: Design, options: Options, memory: int) -> None:
        self.design, self.options, self.memory = design, options, memory
        self._known: WeakValueDictionary[str, Searcher] = WeakValueDictionary()
        self._last: tuple[Any, Any, Searcher] | None = None

    def searcher(self, labels: Any, objects: Any, count: int) -> Searcher:
        if self._last and self._last[0] is labels and self._last[1] is objects:
            return self._last[2]
        key = digest(as_array(labels), as_array(objects, "objects"))
        if (searcher := self._known.get(key)) is None:
            read = read_labels(labels, objects, count, self.design.period, self.options)
            if self.design.period_range and None not in read.periods:
                raise ValueError("Expected no period_range: these labels have no period to find.")
            self._known[key] = searcher = Searcher(read, self.design)
        self._last = labels, objects, searcher
        return searcher

    def admit(self, cloud: GivenCloud) -> tuple[Hashable, GivenCloud]:
        if problem := shape_problem(tuple(cloud.points.shape), FEWEST_POINTS):
            raise ValueError(problem)
        searcher = self.searcher(cloud.labels, cloud.objects, len(cloud.points))
        labels, size = searcher.labels, len(cloud.points)
        if (count := len(labels.place_of) + len(labels.strays)) != size:
            raise ValueError(f"Expected a point for each of {count} labels, got {size}.")
        kind = size, tuple(labels.strays), labels.periods, labels.objects is None
        return kind, cloud._replace(searcher=searcher)

    def chunk_size(self, size: int, width: int, device: torch.device) -> int:
        """A cloud is held four times, its whitened form about eight, and its harmonics once."""
        budget = min(self.memory // 8, _CPU_VALUES if device.type == "cpu" else self.memory)
        return max(1, budget // (size * (4 * width + 8 * min(size, width) + min(size, 256))))

    def __call__(self, clouds: Sequence[GivenCloud]) -> list[Outcome]:
        searchers = [cloud.searcher for cloud in clouds]
        labels, given = searchers[0].labels, [cloud.points for cloud in clouds]
        with torch.no_grad(), own_settings(given[0].device):
            whole = (torch.stack(given) if given[1:] else given[0][None]).to(
                working_dtype(given[0])
            )
            kept = ~np.isin(np.arange(whole.shape[1]), list(labels.strays))
            rows = torch.from_numpy(np.flatnonzero(kept))
            within = points = (
                whole.index_select(1, rows.to(whole.device)) if labels.strays else whole
            )
            if labels.objects is not None:
                objects = Partition([one.labels.objects for one in searchers], points)
                within = objects.centred(points) + points.mean(1, True)
            sizes = torch.maximum(whole.amax(1), -whole.amin(1))
            spans = within.amax(1) - within.amin(1)
            varies = spans > _ROUNDING * torch.finfo(given[0].dtype).eps * sizes
            usable = (sizes.isfinite().all(1) & varies.any(1)).tolist()
            if not all(usable):
                sound = [cloud for cloud, fine in zip(clouds, usable, strict=True) if fine]
                others = iter(self(sound) if sound else ())
                pairs = zip(clouds, usable, strict=True)
                return [next(others) if fine else _refusal(cloud) for cloud, fine in pairs]
            fits = self._fits(points, within, searchers)
            if not labels.strays:
                return list(fits)
            each = zip(fits, searchers, whole.cpu(), strict=True)
            return [_with_strays(fit, one.labels.strays, own, kept) for fit, one, own in each]

    def _fits(self, points: Tensor, within: Tensor, searchers: list[Searcher]) -> list[Fit]:
        places = Partition([one.labels.place_of for one in searchers], points)
        given = white = whiten(within, places)
        samples, found = self._search(white, places, searchers)
        if within is not points:
            given = whiten(points, places)
            if (missed := offsets(found, white.points * white.unit)) is not None:
                white = whiten(within + missed, places)
                samples, again = self._search(white, places, searchers)
                pairs = zip(found, again, strict=True)
                found = [new.at_least(old.p_value) if new.scores else old for old, new in pairs]

        shared = lru_cache(Curve)
        curves = [shared(kept.waves, kept.chosen) for kept in found]
        shares = np.where([bool(kept.scores) for kept in found], explained(curves, white.points), 0)
        shown, moved = list(curves), list[Moved | None]([None] * len(found))
        if self.design.all_harmonics:
            shown = [shared(k.waves, k.chosen, k.waves.slowest(k.waves.size - 1)) for k in found]
        for row, own in enumerate(() if within is points else points.cpu()):
            moved[row] = operator = fit_operator(own, shown[row], shares[row])
            if operator and operator.shares:
                first, *others = operator.shares
                shown[row] = Curve(found[row].waves, [first], others)
        parts = (
            samples,
            found,
            curves,
            shares.tolist(),
            moved,
            shown,
            fit_curves(shown, white, given),
        )
        return judge([Finding(*each) for each in zip(*parts, strict=True)], points)

    def _search(
        self, white: Whitened, places: Partition, searchers: list[Searcher]
    ) -> tuple[list[HostCloud], list[Selection]]:
        sketch = white.points
        if sketch.shape[2] > _SKETCH:
            sketch = sketch @ stacked([_directions(sketch.shape[2])], sketch)[0]
        features, sketches = fetch(white.features, sketch)
        samples = list(map(HostCloud, features, sketches.astype(float)))
        if searchers[0].spectra:
            return samples, list(map(Searcher.search, searchers, samples))
        tried = [one.waves(one.labels.periods) for one in searchers]
        by_place = places.means(white.features)
        return samples, select(tried, by_place, list(features), self.design.independent)


@lru_cache(maxsize=2)
def _directions(width: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(width, _SKETCH)))[0]


def _with_strays(fit: Fit, strays: dict[int, str], points: Tensor, kept: np.ndarray) -> Fit:
    (row, label), *others = strays.items()
    more = f", and so were {len(others)} more" if others else ""
    note = f"Row {row} was left out, since its label {label} lies far from the rest{more}."
    return over_all_rows(replace(fit, _notes=(*fit._notes, note)), points, kept)


def _refusal(cloud: GivenCloud) -> ValueError:
    if bad := (~cloud.points.isfinite().all(1)).nonzero()[:, 0].tolist():
        where = f"in {len(bad)} point(s), first in row {bad[0]}"
        return ValueError(f"Expected finite coordinates, got NaN or infinity {where}.")
    where = "" if cloud.objects is None else " within each object"
    return ValueError(f"Expected points that vary, got a cloud constant{where} up to rounding.")
