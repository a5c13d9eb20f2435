"""From clouds that share their labels to the harmonics of each, at a period given or found."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchlie.detection.labelled.chance import (
    SIGNIFICANT,
    Correction,
    Whitened,
    by_place,
    kernel_moments,
    sketched,
    to_numpy,
    whiten,
)
from torchlie.detection.labelled.closure import BINS
from torchlie.detection.labelled.curve import Curve
from torchlie.detection.labelled.design import Design
from torchlie.detection.labelled.labels import FEWEST_PLACES, Labels
from torchlie.detection.labelled.lines import LONGER_PAYS, Families, Line
from torchlie.detection.labelled.period import Periodogram
from torchlie.detection.labelled.recurrence import Recurrence, Return
from torchlie.detection.labelled.selection import Selection, select
from torchlie.detection.labelled.waves import Waves, energy_of

# Each cloud of a batch may have a period of its own, so only the latest few are kept.
_KEPT_PERIODS = 4
_MOST_PERIODS = 8
# The strongest line may be a drift's, and then the next one is tried.
_TRIES = 2
# A period this many times another has more harmonics to fit with, and must do clearly better.
_MULTIPLE = 1.5
# No period does better than one that leaves this share of the variance.
_EXACT = 1e-3
# Labels go round once only if their ends are this much like neighbours: 1 if so, and 0 if not.
_CLOSED, _EXACTLY_CLOSED = 0.6, 0.15
# The squared step from their last point to their first is at most this many times any other.
_LONGEST_STEP = 2
# Beyond the fourth, the strongest harmonic of a period is more likely a period of its own.
_FAR_SHORTER = 4.5
# A phase wanders if the lines hold less than this part of a return. A steady sine holds half.
_STEADY = 1 / 3

Found = tuple[Curve, Selection]


class Searcher:
    """What depends on the labels alone is worked out once, for all the clouds that have them."""

    def __init__(self, labels: Labels, design: Design, max_weight: int | None, seed: int) -> None:
        self.labels, self.design, self.max_weight, self.seed = labels, design, max_weight, seed
        self._waves: dict[tuple[float, ...], Waves] = {}
        unknown = [axis for axis, period in enumerate(labels.periods) if period is None]
        self._spectra = {
            axis: Periodogram(
                np.unique(labels.places[:, axis]), labels.steps[axis], seed, design.period_range
            )
            for axis in unknown
        }
        self._circles = {
            axis: Searcher(labels.on_line(labels.places[:, axis], None), design, max_weight, seed)
            for axis in (unknown if len(labels.periods) > 1 else [])
        }

    def __call__(self, clouds: Tensor) -> list[Found]:
        """For finite clouds (B, N, D) that vary."""
        whitened = whiten(clouds, self.labels)
        if not self._spectra:
            return self._at(whitened, self.labels.periods)
        search = self._search_torus if self._circles else self._search_circle
        return [search(whitened[row : row + 1]) for row in range(len(clouds))]

    def _at(self, clouds: Whitened, periods: Any) -> list[Found]:
        if periods not in self._waves:
            if len(self._waves) == _KEPT_PERIODS:
                del self._waves[next(iter(self._waves))]
            # Faster harmonics of a period that is searched for could stand in for anything.
            highest = {axis: one.highest(periods[axis]) for axis, one in self._spectra.items()}
            self._waves[periods] = Waves(self.labels, periods, self.max_weight, highest, self.seed)
        return fit_waves(self._waves[periods], clouds, self.design.independent)

    @cached_property
    def _recurrence(self) -> Recurrence:
        places = self._spectra[0].places
        return Recurrence(places, self._spectra[0].step or self._spectra[0].length / len(places))

    @cached_property
    def _families(self) -> Families:
        return Families(self._spectra[0].length, self._spectra[0].allows)

    def _search_circle(self, cloud: Whitened) -> Found:
        spectrum, features = self._spectra[0], by_place(self.labels, cloud.features[0])
        p_value, correction, closest, long = spectrum.search(features)
        if p_value > SIGNIFICANT:
            ((curve, _),) = self._at(cloud, (float(closest),))
            return replace(curve, chosen=[0]), Selection({}, p_value, 0, "chance", True)
        best = self._repeating(cloud, features, correction)
        rest = to_numpy(features)
        shorter = best[0].waves.periods[0] if best and best[1].scores else math.inf
        if best and best[1].scores:
            # If the record closes and the period found does not, that is a false fit to tokens.
            astray = abs(math.remainder(spectrum.length / shorter, 1))
            gap = abs(self._recurrence.closure(rest, spectrum.length) - 1)
            if not gap < _EXACTLY_CLOSED / 3 < astray:
                rest = to_numpy(by_place(self.labels, best[0].leftover))
            if self._recurrence.closure(rest, spectrum.length) < _CLOSED:
                long.discard(spectrum.length)  # which spares the costliest fit
        for period in sorted(long):
            curve, kept = self._sharpened(cloud, features, correction, period)
            if kept.scores and not self._closes(curve, rest, shorter):
                kept = replace(kept, scores={}, p_value=1.0, doubt="record")
            best = (curve, kept) if best is None or _beats((curve, kept), best) else best
        if best is None:  # The peak is in the period_range, and does not stand out there.
            curve, kept = best = self._sharpened(cloud, features, correction, float(closest))
            if not self.design.independent:
                best = curve, Selection({}, 1.0, kept.best, "drift", True)
        return best[0], best[1].at_least(p_value)

    def _closes(self, curve: Curve, values: np.ndarray, shorter: float) -> bool:
        """A period that the labels do not repeat has harmonics enough to draw anything.

        Its first harmonic has been set against a drift. With none, the ends must match exactly.
        Beside a far `shorter` period that does repeat, only the labels' whole range is believed.
        """
        (period,) = curve.waves.periods
        if len(values) <= BINS:  # too few to say more
            return True
        closure = self._recurrence.closure(values, period)
        once = period > np.ptp(self.labels.places)
        steps = np.square(values - np.roll(values, 1, 0)).sum(1)
        if once and steps[0] > _LONGEST_STEP * steps[1:].max():
            return False
        is_near = period < _FAR_SHORTER * shorter
        if 1 in curve.shares and (is_near or once):
            return closure > _CLOSED
        is_simple = once or (is_near and curve.waves.frequencies[curve.chosen, 0].min() == 2)
        whole = self._recurrence.closure(
            to_numpy(by_place(self.labels, curve.cloud.features)), period
        )
        is_exact = min(abs(closure - 1), abs(whole - 1)) < _EXACTLY_CLOSED
        return is_simple and is_exact and closure > _CLOSED

    def _repeating(self, cloud: Whitened, features: Tensor, correction: Correction) -> Found | None:
        """At a period that the labels hold at least twice."""
        spectrum, points = self._spectra[0], by_place(self.labels, sketched(cloud.points[0]))
        lines, best = spectrum.lines(features, points, correction), None
        for _ in range(min(len(lines), _TRIES)):
            roots = {self._families.root(lines, among)[0] for among in (True, False)}
            for root in sorted(roots | {lines[0].frequency}, reverse=True):
                found = self._sharpened(cloud, features, correction, 1 / root)
                best = found if best is None or _beats(found, best) else best
            if best and best[1].scores:
                break
            lines = lines[1:]
        steady = sum(line.share for line in lines) if best and best[1].scores else 0.0
        values = to_numpy(points)
        back = self._recurrence.first_return(values, *self.design.period_range or (0, math.inf))
        if back and back.p_value <= SIGNIFICANT and steady < _STEADY * back.height:
            return self._wandering(cloud, values, back)
        return best and (best[0], self._with_periods(cloud, correction, *best, lines))

    def _sharpened(
        self, cloud: Whitened, features: Tensor, correction: Correction, period: float
    ) -> Found:
        spectrum = self._spectra[0]
        ((curve, kept),) = self._at(cloud, (period,))
        if kept.scores and not (spectrum.step and period == spectrum.length):
            harmonics = curve.waves.frequencies[curve.chosen, 0]
            divisor = math.gcd(*harmonics.tolist())
            divisor = divisor if spectrum.allows(period / divisor) else 1
            exact = spectrum.refine(features, period / divisor, harmonics // divisor)
            if exact != period:
                ((curve, kept),) = self._at(cloud, (exact,))
        return curve, kept.at_least(_paid(spectrum, correction, curve, kept))

    def _with_periods(
        self,
        cloud: Whitened,
        correction: Correction,
        curve: Curve,
        kept: Selection,
        lines: list[Line],
    ) -> Selection:
        """Each further period must pass the same tests, in what the first one leaves."""
        if not kept.scores:
            return kept
        spectrum, (first,) = self._spectra[0], curve.waves.periods
        # Harmonics with no fundamental, as those of 7 and 12 days, are periods of their own.
        own: list[Any] = list(curve.shares)
        roots = [k for k in own if all(k == j or k % j for j in own)]
        periods, rest = [first / k for k in roots], replace(cloud, features=curve.leftover[None])
        for period in self._families.unrelated(lines)[:_MOST_PERIODS]:
            if not spectrum.is_harmonic(1 / period, 1 / first):
                waves = Waves(self.labels, (period,), 2, {0: spectrum.highest(period)}, self.seed)
                (other,) = fit_waves(waves, rest, self.design.independent)
                if _paid(spectrum, correction, *other) <= SIGNIFICANT and other[1].scores:
                    periods.append(period)
        return replace(kept, periods=tuple(periods), aliases=lines[0].aliases)

    def _wandering(self, cloud: Whitened, values: np.ndarray, back: Return) -> Found:
        """The phase is read off the points, so only the return counts as evidence."""
        labels = self.labels.on_line(self._recurrence.own_time(values, back.period), back.period)
        highest = {0: max(int(back.period / self._recurrence.width / 2), 1)}
        waves = Waves(labels, (back.period,), self.max_weight, highest, self.seed)
        ((curve, kept),) = fit_waves(waves, cloud, independent=True)
        return curve, replace(kept.at_least(back.p_value), wanders=True)

    def _search_torus(self, cloud: Whitened) -> Found:
        """Each circle on its own. One that shows no period is taken to go round once."""
        periods, p_values = list(self.labels.periods), []
        for axis, circle in self._circles.items():
            periods[axis] = self._spectra[axis].length
            if len(circle.labels.places) < FEWEST_PLACES:
                continue
            curve, kept = circle._search_circle(cloud)
            if kept.scores:
                periods[axis] = curve.waves.periods[0]
                p_values.append(kept.p_value * len(self._circles))
        ((curve, kept),) = self._at(cloud, tuple(periods))
        return curve, kept.at_least(min(p_values, default=0.0))


def fit_waves(waves: Waves, clouds: Whitened, independent: bool) -> list[Found]:
    features = by_place(waves.labels, clouds.features)
    coefficients = waves.coefficients(features)
    scores = waves.scores(energy_of(coefficients), kernel_moments(features), features.shape[1])
    found = []
    for row in range(len(features)):
        cloud = clouds[row]  # type: ignore[index]
        own = features[row], coefficients[row], scores[row]
        kept = select(waves, cloud.features, *own, independent)
        found.append((Curve(waves, cloud, list(kept.scores) or [kept.best]), kept))
    return found


def _paid(spectrum: Periodogram, correction: Correction, curve: Curve, kept: Selection) -> float:
    """The p-value of the best harmonic, once it has paid for all the periods that were tried."""
    if not kept.scores:
        return kept.p_value
    waves, chosen = curve.waves, curve.chosen
    chances = np.array(list(kept.scores.values())) + waves.log_shares[chosen]
    shares = spectrum.log_share(waves.frequencies[chosen, 0] / waves.periods[0])
    return float(correction((chances - np.minimum(shares, 0)).min()))


def _beats(found: Found, best: Found) -> bool:
    """Periods come in increasing order."""
    (curve, kept), (other, known) = found, best
    if not (kept.scores and known.scores):
        return bool(kept.scores) or (not known.scores and kept.doubt != "chance")
    if curve.waves.periods[0] < _MULTIPLE * other.waves.periods[0]:
        return curve.energy > other.energy
    left, before = (max(1 - one.explained, _EXACT) for one in (curve, other))
    return curve.energy > LONGER_PAYS * other.energy or left < before / 2
