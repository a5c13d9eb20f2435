"""The period of a cloud, where the user gave none. The search runs on the host."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from torchlie.detection.labelled.chance import SIGNIFICANT, Correction, diagonals_of, moments
from torchlie.detection.labelled.closure import BINS
from torchlie.detection.labelled.curve import Curve
from torchlie.detection.labelled.design import Design
from torchlie.detection.labelled.labels import FEWEST_PLACES, Labels
from torchlie.detection.labelled.lines import LONGER_PAYS, NEAR, Line, distinct, roots
from torchlie.detection.labelled.period import Periodogram
from torchlie.detection.labelled.recurrence import Recurrence, Return
from torchlie.detection.labelled.selection import Selection, select
from torchlie.detection.labelled.waves import Waves

# Each cloud of a batch may have a period of its own, so only the latest few are kept.
_KEPT_PERIODS = 4
# Labels go round once only if their ends are this much like neighbours: 1 if so, and 0 if not.
_CLOSED, _EXACTLY = 0.6, 0.1
# The squared step from their last point to their first is at most this many times any other.
_LONGEST_STEP = 2
# A phase wanders if the lines hold less than this part of a return. A steady sine holds half.
_STEADY = 0.45


class HostCloud(NamedTuple):
    """One cloud on the host, row by row."""

    features: np.ndarray  # (N, r), whitened
    sketch: np.ndarray  # (N, ·): in its own metric, and in a few random directions if it is wide


class Searcher:
    """What depends on the labels alone is worked out once, for all the clouds that have them."""

    def __init__(self, labels: Labels, design: Design) -> None:
        self.labels, self.design, self._waves = labels, design, dict[Any, Waves]()
        unknown = [axis for axis, period in enumerate(labels.periods) if period is None]
        self.spectra = {axis: Periodogram(labels, axis, design) for axis in unknown}
        self._circles = {
            axis: Searcher(labels.on_line(labels.places[:, axis], None), design)
            for axis in (unknown if len(labels.periods) > 1 else [])
        }

    def waves(self, periods: Any) -> Waves:
        if periods not in self._waves:
            if len(self._waves) == _KEPT_PERIODS:
                del self._waves[next(iter(self._waves))]
            # Faster harmonics of a period that is searched for could stand in for anything.
            highest = {axis: one.highest(periods[axis]) for axis, one in self.spectra.items()}
            weight, seed = self.design.max_weight, self.design.seed
            self._waves[periods] = Waves(self.labels, periods, weight, highest, seed)
        return self._waves[periods]

    @cached_property
    def recurrence(self) -> Recurrence:
        spectrum = self.spectra[0]
        return Recurrence(spectrum.places, spectrum.step or spectrum.length / spectrum.size)

    def search(self, cloud: HostCloud) -> Selection:
        """Each circle on its own. One of a torus that shows no period is taken to go round once."""
        if not self._circles:
            return _Circle(self, cloud).search()
        periods, p_values = list(self.labels.periods), []
        for axis, circle in self._circles.items():
            periods[axis] = self.spectra[axis].length
            if len(circle.labels.places) >= FEWEST_PLACES and (own := circle.search(cloud)).scores:
                periods[axis] = own.waves.periods[0]
                p_values.append(own.p_value * len(self._circles))
        found = _select(self.waves(tuple(periods)), cloud.features, self.design.independent)
        return found.at_least(min(p_values, default=0.0))


def _select(waves: Waves, features: np.ndarray, independent: bool) -> Selection:
    by_place = torch.from_numpy(waves.labels.averaging @ features)[None]
    return select([waves], by_place, [features], independent)[0]


class _Circle:
    """The search along one column of labels, in one cloud."""

    correction: Correction

    def __init__(self, searcher: Searcher, cloud: HostCloud) -> None:
        self.searcher, self.cloud, self.spectrum = searcher, cloud, searcher.spectra[0]
        self.labels, self.design = searcher.labels, searcher.design
        self.features, self.points = map(self._by_place, cloud)

    def _by_place(self, rows: np.ndarray) -> np.ndarray:
        means = self.labels.averaging @ rows
        return means - means.mean(0)

    def search(self) -> Selection:
        spectrum, length = self.spectrum, self.spectrum.length
        energies = spectrum.energies(self.features)
        scores = spectrum.scores(energies, moments(diagonals_of(self.features)))
        self.correction = spectrum.correction(scores.min(), self.features)
        p_value = float(self.correction(scores.min()))
        closest = float(1 / spectrum.frequencies[scores.argmin()])
        if p_value > SIGNIFICANT:
            return Selection(self.searcher.waves((closest,)), {}, p_value)

        best, rest = self._repeating(), self.features
        if best and best.scores:
            rest = self._by_place(_curve(best).leftover(self.cloud.features))
        # The periods with which the labels might go round up to about twice.
        slow = spectrum.frequencies * length < 2 + NEAR
        long = {length, float(1 / spectrum.frequencies[np.argmax(energies * slow)])}
        for period in sorted(filter(spectrum.allows, long)) if slow.any() else ():
            found = Selection(self.searcher.waves((closest,)), {}, 1.0, doubt="record")
            if period != length or self._closes(rest, length):
                found = self._sharpened(period)
            is_open = found.scores and not self._closes(
                rest, found.waves.periods[0], 0 in found.scores
            )
            best = self._better(best, found.at_least(1.0, "record") if is_open else found)
        return (best or self._sharpened(closest)).at_least(p_value)

    def _closes(self, values: np.ndarray, period: float, has_first: bool = True) -> bool:
        """A period that the labels do not repeat has harmonics enough to draw anything. So the last
        points must run on into the first; exactly so if no first harmonic has beaten a drift.
        """
        if len(values) <= BINS:  # too few to tell
            return True
        own, whole = (self.searcher.recurrence.closure(v, period) for v in (values, self.features))
        steps = np.square(values - np.roll(values, 1, 0)).sum(1)
        if period > np.ptp(self.labels.places) and steps[0] > _LONGEST_STEP * steps[1:].max():
            return False
        return own > _CLOSED and (has_first or abs(whole - 1) < _EXACTLY)

    def _repeating(self) -> Selection | None:
        """At a period that the labels hold at least twice."""
        lines, best = self.spectrum.lines(self.features, self.points, self.correction), None
        for root in roots(lines, self.spectrum.length) if lines else ():
            if best is None or self.spectrum.allows(1 / root):
                best = self._better(best, self._sharpened(1 / root))
        steady = sum(line.share for line in lines) if best and best.scores else 0.0
        within = self.design.period_range or (0, math.inf)
        back = self.searcher.recurrence.first_return(self.points, *within)
        if back and back.p_value <= SIGNIFICANT and steady < _STEADY * back.height:
            return self._wandering(back)
        return self._with_periods(best, lines) if best and best.scores else best

    def _sharpened(self, period: float) -> Selection:
        spectrum, features, independent = (
            self.spectrum,
            self.cloud.features,
            self.design.independent,
        )
        found = _select(self.searcher.waves((period,)), features, independent)
        if found.scores and not (spectrum.step and period == spectrum.length):
            harmonics = found.waves.frequencies[list(found.scores), 0]
            divisor = math.gcd(*harmonics.tolist())
            divisor = divisor if spectrum.allows(period / divisor) else 1
            exact = spectrum.refine(self.features, period / divisor, harmonics // divisor)
            if exact != period:
                found = _select(self.searcher.waves((exact,)), features, independent)
        return self._paid(found)

    def _paid(self, found: Selection) -> Selection:
        """Once the best harmonic has paid for all the periods that were tried."""
        if not found.scores:
            return found
        waves, chosen = found.waves, list(found.scores)
        chances = np.array(list(found.scores.values())) + waves.log_shares[chosen]
        shares = self.spectrum.log_share(waves.frequencies[chosen, 0] / waves.periods[0])
        return found.at_least(float(self.correction((chances - np.minimum(shares, 0)).min())))

    def _better(self, best: Selection | None, longer: Selection) -> Selection:
        """A longer period with more harmonics, or that goes round again, must do clearly better."""
        if best is None or not (best.scores and longer.scores):
            return longer if best is None or longer.scores else best
        grams = (_curve(one).gram(self.cloud.features) for one in (longer, best))
        held, before = (gram.trace() - len(gram) * noise for gram, noise in grams)
        factor = np.gcd.reduce(longer.waves.frequencies[list(longer.scores), 0])
        is_as_simple = factor == 1 and len(longer.scores) <= len(best.scores)
        return longer if held > (1 if is_as_simple else LONGER_PAYS) * before else best

    def _with_periods(self, found: Selection, lines: list[Line]) -> Selection:
        """Each further period must pass the same tests, in what the first one leaves."""
        spectrum, curve, (first,) = self.spectrum, _curve(found), found.waves.periods
        # Harmonics with no fundamental, as those of 7 and 12 days, are periods of their own.
        own: list[Any] = list(curve.shares(curve.basis @ self.cloud.sketch, 1.0))
        periods = [first / k for k in own if all(k == j or k % j for j in own)]
        rest = curve.leftover(self.cloud.features)
        for line in distinct(lines, spectrum.length):
            pairs = [(line.frequency, 1 / known) for known in (first, *periods)]
            if not any(spectrum.is_harmonic(max(pair), min(pair)) for pair in pairs):
                highest = {0: spectrum.highest(period := 1 / line.frequency)}
                waves = Waves(self.labels, (period,), 2, highest, self.design.seed)
                if self._paid(_select(waves, rest, self.design.independent)).scores:
                    periods.append(period)
        return replace(found, periods=tuple(periods), aliases=lines[0].aliases)

    def _wandering(self, back: Return) -> Selection:
        """The phase is read off the points, so only the return counts as evidence."""
        recurrence, design = self.searcher.recurrence, self.design
        labels = self.labels.on_line(recurrence.own_time(self.points, back.period), back.period)
        highest = {0: max(int(back.period / recurrence.width / 2), 1)}
        waves = Waves(labels, (back.period,), design.max_weight, highest, design.seed)
        found = _select(waves, self.cloud.features, independent=True)
        return replace(found.at_least(back.p_value), wanders=True)


def _curve(found: Selection) -> Curve:
    return Curve(found.waves, found.chosen)
