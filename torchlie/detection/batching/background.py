"""An orbit that only some of the points lie on.

Points of an orbit have near neighbours, so the others are set aside by the distance to theirs.
Once an orbit is found, the distance to that sorts all the points, and it is fitted again. The
sorting is done on the host, and each round's searches are made for all the clouds together.
"""

import math
from collections.abc import Generator, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor

from torchlie._settings import own_settings
from torchlie.detection.batching.batches import Detector, Outcome, detect_each
from torchlie.detection.batching.source import GivenCloud, as_array
from torchlie.detection.prepare.clouds import working_dtype
from torchlie.detection.result.fit import Fit
from torchlie.detection.result.storage import Packed, pack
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
_HOST = torch.device("cpu")

# It yields the rows to search, is sent their fit, and returns the best fit to the whole cloud.
Sifting = Generator[np.ndarray, Any, Fit]


@dataclass(frozen=True)
class Sifted:
    """A search that lets up to `share` of each cloud's points be off the orbit."""

    whole: Detector
    share: float

    def admit(self, cloud: GivenCloud) -> tuple[Hashable, GivenCloud]:
        return self.whole.admit(cloud)

    def chunk_size(self, size: int, width: int, device: torch.device) -> int:
        return self.whole.chunk_size(size, width, device)

    def __call__(self, clouds: Sequence[GivenCloud]) -> Sequence[Outcome]:
        fits, device = list(self.whole(clouds)), clouds[0].points.device
        with torch.no_grad(), own_settings(device):
            joined = torch.cat([cloud.points for cloud in clouds]).cpu()
            points = joined.split([len(cloud.points) for cloud in clouds])
            sift = self._by_crowding if clouds[0].labels is None else self._by_labels
            steps = {
                row: sift(points[row], fit)
                for row, fit in enumerate(fits)
                if isinstance(fit, Fit) and fit.score <= _CLEAN
            }
            answers: dict[int, Any] = dict.fromkeys(steps)
            while answers:
                asked = {}
                for row, answer in answers.items():
                    try:
                        asked[row] = _part(clouds[row], points[row], steps[row].send(answer))
                    except StopIteration as stop:
                        fits[row] = _on(device, stop.value)
                answers = dict(zip(asked, detect_each(self.whole, asked.values()), strict=True))
        return fits

    def _by_labels(self, points: Tensor, first: Fit) -> Sifting:
        """Labels find the orbit among all the points, and only there is their test fair."""
        fit, kept = first, np.ones(len(points), bool)
        for _ in range(0 if first.verdict == "none" else _TRIMS):
            distances, near = _on(_HOST, fit).distances.numpy(), kept.copy()
            near[kept] = distances <= self._reach(distances, len(points), 1.0)
            if (near == kept).all() or (again := (yield near)).verdict == "none":
                break
            fit, kept = again, near
        return over_all_rows(replace(fit, p_value=first.p_value), points, kept)

    def _by_crowding(self, points: Tensor, first: Fit) -> Sifting:
        for kept in _crowded(points.to(working_dtype(points)), self.share):
            if (fit := (yield kept)).verdict == "none":
                continue
            p_value = fit.p_value
            for _ in range(_REFITS):
                feet = (fit := _on(_HOST, fit)).project(points)
                distances = torch.linalg.vector_norm(points - feet, dim=1).numpy()
                size = float(torch.linalg.vector_norm(feet - fit.centre, dim=1).mean())
                near = distances <= (reach := self._reach(distances, len(points), size))
                chance = bdtrc(near.sum() - 1, (distances <= 2 * reach).sum(), 0.5)
                is_settled = chance > _STANDS_OUT or (near == kept).all()
                if is_settled or (again := (yield near)).verdict == "none":
                    break
                fit, kept = again, near
            if chance <= _STANDS_OUT and fit.score > first.score:
                return over_all_rows(replace(fit, p_value=max(p_value, fit.p_value)), points, kept)
        return first

    def _reach(self, distances: np.ndarray, count: int, size: float) -> float:
        """How far from an orbit of this size its own points lie, in a cloud of `count`."""
        reach = least = np.sort(distances)[math.ceil((1 - self.share) * count) - 1]
        for _ in range(_TRIMS):
            own = distances[distances <= reach]
            deviation = np.median(abs(own - np.median(own)))
            reach = max(np.median(own) + _DEVIATIONS * deviation, _THINNEST * size, least)
        return float(reach)


def _part(cloud: GivenCloud, on_host: Tensor, kept: np.ndarray) -> GivenCloud:
    """Parts with labels differ in size and make no batch, so they stay on the host."""
    if cloud.labels is None:
        return GivenCloud(on_host[kept].to(cloud.points.device))
    labels, objects = (None if x is None else as_array(x)[kept] for x in cloud[1:3])
    return GivenCloud(on_host[kept], labels, objects)


def _on(device: torch.device, fit: Fit) -> Fit:
    state = None if fit._device == device else pack(fit._source)
    return fit if state is None else replace(fit, _source=Packed(state, device))


def _crowded(points: Tensor, share: float) -> list[np.ndarray]:
    """Sets of rows to try: those on the crowded side of the best split, and the fewest allowed."""
    points = (points - points.mean(0)) / points.abs().max()
    pool = points[:: math.ceil(len(points) / _POOL)]
    neighbour = nearest(points[None], pool[None], min(_NEIGHBOUR + 1, len(pool) // 3))[0, :, -1]
    gaps = torch.linalg.vector_norm(points - pool[neighbour], dim=1)
    logs = np.log(gaps.double().numpy() + 1e-30)
    ordered, counts = np.sort(logs), np.arange(1, len(logs))
    # Otsu's split: the one with the most variance between its two sides.
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (counts * counts[::-1])
    fewest = min(math.ceil((1 - share) * len(logs)), len(between)) - 1
    cuts = dict.fromkeys([fewest + int(between[fewest:].argmax()), fewest])
    return [logs <= ordered[cut] for cut in cuts]


def over_all_rows(fit: Fit, points: Tensor, kept: np.ndarray) -> Fit:
    """A fit to the rows `kept` (N,) of points on the host, with the others as its outliers."""
    if kept.all():
        return fit
    near = _on(_HOST, fit)
    geometry, distances, is_outlier = near._fitted, np.zeros(len(kept)), ~kept
    others = geometry.read(points[~kept], geometry.width)
    feet = geometry.move(geometry.locate(others), geometry.orbit.base[0])
    distances[~kept] = torch.linalg.vector_norm(geometry.to_canonical(others) - feet, dim=1)
    distances[kept], is_outlier[kept] = near.distances, near.outliers
    rows = {"distances": distances, "outliers": np.flatnonzero(is_outlier)}
    return replace(fit, _source=Packed((pack(geometry) or {}) | rows, fit._device))
