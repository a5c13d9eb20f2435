"""An orbit that only some of the points lie on.

Points of an orbit have near neighbours, so the others are set aside by the distance to theirs.
Once an orbit is found, the distance to that sorts all the points, and it is fitted again.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor

from torchlie._batch import take
from torchlie._settings import own_settings
from torchlie.detection.batching.batches import Detector, Outcome
from torchlie.detection.prepare.clouds import working_dtype
from torchlie.detection.result.fit import Fit
from torchlie.liepca.neighbors import nearest

# Crowding is the distance to this neighbour, among up to the second number of points.
_NEIGHBOUR, _POOL = 8, 2048
# The orbit's own points reach this many median deviations past their median distance from it, and
# at least the second share of its size.
_DEVIATIONS, _THINNEST = 4, 1e-3
# The crowded part of any cloud has some shape. An orbit also leaves the space beside it emptier
# than chance would this often.
_STANDS_OUT = 1e-6
# The score of an orbit that explains nearly all the points, and so has no background.
_CLEAN = 2.99
_REFITS, _TRIMS = 2, 5


@dataclass(frozen=True)
class Sifted:
    """A search that lets up to `share` of each cloud's points be off the orbit."""

    whole: Detector
    share: float
    labelled: Callable[[np.ndarray], Detector] | None = None  # for some rows, if there are labels

    def problem(self, shape: tuple[int, ...]) -> str | None:
        return self.whole.problem(shape)

    def chunk_size(self, size: int, width: int, device: torch.device) -> int:
        return self.whole.chunk_size(size, width, device)

    def __call__(self, points: Tensor, lengths: Tensor) -> Sequence[Outcome]:
        firsts = self.whole(points, lengths)
        with torch.inference_mode(False), torch.no_grad(), own_settings(points.device):
            return [
                self._sift(points[row, :length], first)
                for row, (length, first) in enumerate(zip(lengths.tolist(), firsts, strict=True))
            ]

    def _sift(self, points: Tensor, first: Outcome) -> Outcome:
        if not isinstance(first, Fit) or first.score > _CLEAN:
            return first
        if self.labelled:
            return first if first.verdict == "none" else self._trimmed(points, first)
        for kept in _crowded(points.to(working_dtype(points)), self.share):
            found = self._search(points, kept)
            if found and (fit := self._refitted(points, found, kept)) and fit.score > first.score:
                return fit
        return first

    def _search(self, points: Tensor, kept: np.ndarray) -> Fit | None:
        some = points[torch.from_numpy(np.flatnonzero(kept)).to(points.device)]
        with suppress(ValueError):  # The rows that are left may have too few labels.
            detector = self.labelled(kept) if self.labelled else self.whole
            if not detector.problem(tuple(some.shape)):
                (fit,) = detector(some[None], torch.full((1,), len(some), device=some.device))
                return fit if isinstance(fit, Fit) and fit.verdict != "none" else None
        return None

    def _trimmed(self, points: Tensor, first: Fit) -> Fit:
        """Labels find the orbit among all the points, and only there is their test fair."""
        fit, kept = first, np.ones(len(points), bool)
        for _ in range(_TRIMS):
            distances, near = fit.distances.cpu().numpy(), kept.copy()
            near[kept] = distances <= self._reach(distances, len(points), 1.0)
            if (near == kept).all() or (again := self._search(points, near)) is None:
                break
            fit, kept = again, near
        return over_all_rows(replace(fit, p_value=first.p_value), points, kept)

    def _refitted(self, points: Tensor, fit: Fit, kept: np.ndarray) -> Fit | None:
        """None if the orbit does not stand out from the points around it."""
        p_value = fit.p_value
        for _ in range(_REFITS):
            feet = fit.project(points)
            distances = torch.linalg.vector_norm(points - feet, dim=1).cpu().numpy()
            size = float(torch.linalg.vector_norm(feet - fit.centre, dim=1).mean())
            near = distances <= (reach := self._reach(distances, len(points), size))
            if bdtrc(near.sum() - 1, (distances <= 2 * reach).sum(), 0.5) > _STANDS_OUT:
                return None
            if (near == kept).all() or (again := self._search(points, near)) is None:
                break
            fit, kept = again, near
        return over_all_rows(replace(fit, p_value=max(p_value, fit.p_value)), points, kept)

    def _reach(self, distances: np.ndarray, count: int, size: float) -> float:
        """How far from an orbit of this size its own points lie, in a cloud of `count`."""
        reach = least = np.sort(distances)[math.ceil((1 - self.share) * count) - 1]
        for _ in range(_TRIMS):
            own = distances[distances <= reach]
            deviation = np.median(abs(own - np.median(own)))
            reach = max(np.median(own) + _DEVIATIONS * deviation, _THINNEST * size, least)
        return float(reach)


def _crowded(points: Tensor, share: float) -> list[np.ndarray]:
    """Sets of rows to try: those on the crowded side of the best split, and the fewest allowed."""
    points = (points - points.mean(0)) / points.abs().max()
    pool = points[:: math.ceil(len(points) / _POOL)]
    neighbour = nearest(points[None], pool[None], min(_NEIGHBOUR + 1, len(pool) // 3))[..., -1]
    gaps = torch.linalg.vector_norm(points - take(pool[None], neighbour)[0], dim=1)
    logs = np.log(gaps.cpu().double().numpy() + 1e-30)
    ordered, counts = np.sort(logs), np.arange(1, len(logs))
    # Otsu's split: the one with the most variance between its two sides.
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (counts * counts[::-1])
    fewest = min(math.ceil((1 - share) * len(logs)), len(between)) - 1
    cuts = dict.fromkeys([fewest + int(between[fewest:].argmax()), fewest])
    return [logs <= ordered[cut] for cut in cuts]


def over_all_rows(fit: Fit, points: Tensor, kept: np.ndarray) -> Fit:
    """A fit to the rows `kept` (N,) of the points, with the others as its outliers."""
    if kept.all():
        return fit
    geometry = fit._fitted
    inside, outside = (torch.from_numpy(np.flatnonzero(m)).to(points.device) for m in (kept, ~kept))
    others = geometry.read(points[outside], geometry.width)
    feet = geometry.move(geometry.locate(others), geometry.orbit.base[0])
    far = torch.linalg.vector_norm(geometry.to_canonical(others) - feet, dim=1)
    order = torch.cat([inside, outside]).argsort()
    distances = torch.cat([fit.distances, far])[order]
    outliers = torch.cat([fit.outliers, torch.ones_like(far, dtype=torch.bool)])[order]
    scored = replace(geometry.own, distances=distances[None], outliers=outliers[None])
    return replace(fit, _source=replace(geometry, batch=scored, row=0, length=len(points)))
