"""From clouds that share their labels to the harmonics of each, at a period given or found."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchlie.detection.labelled.chance import (
    SIGNIFICANT,
    Price,
    Whitened,
    by_place,
    kernel_moments,
    whiten,
)
from torchlie.detection.labelled.curve import Curve
from torchlie.detection.labelled.labels import FEWEST_PLACES, Labels
from torchlie.detection.labelled.period import LONGER_PAYS, Periodogram
from torchlie.detection.labelled.selection import Selection, select
from torchlie.detection.labelled.waves import Waves, energy_of

# Each cloud of a batch may have a period of its own, so only the latest few are kept.
_KEPT_PERIODS = 4
# A period this many times another has more harmonics to fit with, and must do clearly better.
_MULTIPLE = 1.5
# No period does better than one that leaves this share of the variance.
_EXACT = 1e-3

Found = tuple[Curve, Selection]


class Searcher:
    """What depends on the labels alone is worked out once, for all the clouds that have them."""

    def __init__(self, labels: Labels, max_weight: int | None, seed: int) -> None:
        self.labels, self.max_weight, self.seed = labels, max_weight, seed
        self._waves: dict[tuple[float, ...], Waves] = {}
        unknown = [axis for axis, period in enumerate(labels.periods) if period is None]
        self._lines = {
            axis: Periodogram(np.unique(labels.places[:, axis]), labels.steps[axis], seed)
            for axis in unknown
        }
        on_torus = unknown if len(labels.periods) > 1 else []
        self._circles = {axis: Searcher(labels.along(axis), max_weight, seed) for axis in on_torus}

    def __call__(self, clouds: Tensor) -> list[Found]:
        """For finite clouds (B, N, D) that vary."""
        whitened = whiten(clouds, self.labels)
        if not self._lines:
            return self._at(whitened, self.labels.periods)
        search = self._search_torus if self._circles else self._search_circle
        return [search(whitened[row : row + 1]) for row in range(len(clouds))]

    def _at(self, clouds: Whitened, periods: Any) -> list[Found]:
        if periods not in self._waves:
            if len(self._waves) == _KEPT_PERIODS:
                del self._waves[next(iter(self._waves))]
            # Faster harmonics of a period that is searched for could stand in for anything.
            highest = {axis: line.highest(periods[axis]) for axis, line in self._lines.items()}
            self._waves[periods] = Waves(self.labels, periods, self.max_weight, highest, self.seed)
        waves, features = self._waves[periods], by_place(self.labels, clouds.features)
        coefficients = waves.coefficients(features)
        scores = waves.scores(energy_of(coefficients), kernel_moments(features), features.shape[1])
        found = []
        for row in range(len(features)):
            cloud = clouds[row]  # type: ignore[index]
            kept = select(waves, cloud.features, features[row], coefficients[row], scores[row])
            found.append((Curve(waves, cloud, list(kept.scores) or [kept.best]), kept))
        return found

    def _search_circle(self, cloud: Whitened) -> Found:
        line, features = self._lines[0], by_place(self.labels, cloud.features[0])
        p_value, price, periods = line.search(features)
        if p_value > SIGNIFICANT:
            ((curve, _),) = self._at(cloud, (periods[0],))
            return replace(curve, chosen=[0]), Selection({}, p_value, 0, "chance", True)
        best = None
        for period in periods:
            ((curve, kept),) = self._at(cloud, (period,))
            if kept.scores and not (line.step and period == line.length):
                harmonics = curve.waves.frequencies[curve.chosen, 0]
                divisor = math.gcd(*harmonics.tolist())
                exact = line.refine(features, period / divisor, harmonics // divisor)
                if exact != period:
                    ((curve, kept),) = self._at(cloud, (exact,))
            found = curve, kept.at_least(max(p_value, _paid(line, price, curve, kept)))
            best = found if best is None or _beats(found, best) else best
        assert best is not None
        return best

    def _search_torus(self, cloud: Whitened) -> Found:
        """Each circle on its own. One that shows no period is taken to go round once."""
        periods, p_values = list(self.labels.periods), []
        for axis, circle in self._circles.items():
            periods[axis] = self._lines[axis].length
            if len(circle.labels.places) < FEWEST_PLACES:
                continue
            curve, kept = circle._search_circle(cloud)
            if kept.scores:
                periods[axis] = curve.waves.periods[0]
                p_values.append(kept.p_value * len(self._circles))
        ((curve, kept),) = self._at(cloud, tuple(periods))
        return curve, kept.at_least(min(p_values, default=0.0))


def _paid(line: Periodogram, price: Price, curve: Curve, kept: Selection) -> float:
    """The p-value of the best harmonic, once it has paid for all the periods that were tried."""
    if not kept.scores:
        return kept.p_value
    waves, chosen = curve.waves, curve.chosen
    chances = np.array(list(kept.scores.values())) + waves.log_shares[chosen]
    shares = line.log_share(waves.frequencies[chosen, 0] / waves.periods[0])
    return float(price((chances - shares).min()))


def _beats(found: Found, best: Found) -> bool:
    """Periods come in increasing order."""
    (curve, kept), (other, known) = found, best
    if not (kept.scores and known.scores):
        return bool(kept.scores) or (not known.scores and kept.doubt != "chance")
    if curve.waves.periods[0] < _MULTIPLE * other.waves.periods[0]:
        return curve.energy > other.energy
    left, before = (max(1 - one.explained, _EXACT) for one in (curve, other))
    return curve.energy > LONGER_PAYS * other.energy or left < before / 2
