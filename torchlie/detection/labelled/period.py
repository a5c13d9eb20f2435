"""Looking for periods: the Lomb–Scargle periodogram of a cloud, by an FFT for each direction."""

import math

import numpy as np
from scipy import fft, ndimage, optimize

from torchlie.detection.labelled.chance import (
    SIGNIFICANT,
    Correction,
    HarmonicSearch,
    diagonals_of,
    even_moments,
    moments,
)
from torchlie.detection.labelled.design import Design
from torchlie.detection.labelled.labels import Labels, summing
from torchlie.detection.labelled.lines import NEAR, Line
from torchlie.detection.labelled.waves import INDEPENDENT, inverse_root

# Frequencies are tried this much more finely than the labels' range can resolve.
_OVERSAMPLING = 4
# Labels off a grid are rounded to this many bins in the fastest cycle.
_BINS_PER_CYCLE = 8
# They are searched for this many cycles for each label. Without a range that is up to the second
# number in all, and with one up to the third; but always for one in every two labels.
_CYCLES_PER_LABEL, _USUAL_CYCLES, _MOST_CYCLES = 8, 1 << 14, 1 << 17
_VALUES_AT_ONCE = 1 << 22
# A peak is measured against the median of this many resolvable frequencies around it.
_BACKGROUND = 13
# Within this many resolvable frequencies of a line, further peaks are its own width.
_WIDTH = 1.5
_MOST_LINES = 24
# Labels that repeat with this strength at some frequency give every line an alias that far away.
_ALIASING, _MOST_ALIASES = 0.6, 3
# An alias is ruled out by odds of 150 to 1, in nats; and named if it holds within this part of a
# line's energy.
_DECISIVE, _AS_WELL = 5.0, 0.1
# Real cycles are never quite regular, so a round period may give up this part of what is held.
_ROUND_PAYS = 0.02


class Periodogram(HarmonicSearch):
    """Along one column of the labels, whose M different values are its `places`.

    Frequencies are in cycles for each of the labels' units. Features are centred, and (M, r).
    """

    def __init__(self, labels: Labels, axis: int, design: Design) -> None:
        places, step, within = (
            np.unique(labels.places[:, axis]),
            labels.steps[axis],
            design.period_range,
        )
        self.places, self.step, self.seed, self.size = places, step, design.seed, len(places)
        # The period with which the labels would go round once, and how many cycles they can show.
        # Uneven labels tell far more than their mean gap would.
        self.length = length = float(np.ptp(places) + (step or np.ptp(places) / (self.size - 1)))
        uneven = max(min(_CYCLES_PER_LABEL * self.size, _USUAL_CYCLES), self.size / 2)
        self._reach = reach = round(length / step) / 2 if step else uneven
        low, high = (max(length / within[1], 1), length / within[0]) if within else (1, reach)
        if high < low or high > max(_MOST_CYCLES, reach):
            raise ValueError(
                f"Expected period_range to start between {length / _MOST_CYCLES:.3g} and "
                f"{length:.6g}, which the labels span, got {within}."
            )
        self._cycles, self._is_bounded = (low, high), within is not None

        bins = fft.next_fast_len(math.ceil(_BINS_PER_CYCLE * max(high, 8)), real=True)
        bins = round(2 * reach) * math.ceil(high / reach) if step else bins
        index = np.round((places - places[0]) * bins / length).astype(int)
        self._binning, self._padded = summing(index), _OVERSAMPLING * bins
        self._tried = slice(math.floor(_OVERSAMPLING * low), math.floor(_OVERSAMPLING * high) + 1)
        self.frequencies = np.r_[self._tried] / (_OVERSAMPLING * length)
        self.log_shares = self.log_share(self.frequencies)

        # At Lomb's phase the centred cosine and sine are orthogonal, and have these squared norms.
        window = fft.fft(np.bincount(index), self._padded)
        once, twice = window[self._tried], window.take(2 * np.r_[self._tried], mode="wrap")
        mean, skew = self.size - abs(once) ** 2 / self.size, twice - once**2 / self.size
        norms = np.stack([mean + abs(skew), mean - abs(skew)]) / 2
        is_real = norms > 1e-4 * self.size
        self._phases = np.exp(-0.5j * np.angle(skew)).astype(np.complex64)
        self._weights = is_real / np.maximum(norms, 1e-4)
        self.moments = even_moments(is_real.sum(0) * 1.0, self.size - 1)

        # The frequencies at which the labels themselves repeat, as nightly ones do.
        strength = abs(window[: 2 * self._tried.stop]) / self.size
        is_peak = strength == ndimage.maximum_filter1d(strength, _OVERSAMPLING + 1)
        peaks = np.flatnonzero(is_peak & (strength > _ALIASING))[1:]
        strongest = peaks[np.argsort(-strength[peaks].round(2), kind="stable")][:_MOST_ALIASES]
        self._rhythms = strongest / (_OVERSAMPLING * length)

    def allows(self, period: float) -> bool:
        return self._cycles[0] - NEAR <= self.length / period <= self._cycles[1] + NEAR

    def highest(self, period: float) -> int:
        """The last harmonic of `period` that these labels tell from a slower wave."""
        return max(int(period * self._reach / self.length + 0.1), 1)

    def log_share(self, frequency: np.ndarray) -> np.ndarray:
        return -np.log(frequency * (1 / self.frequencies).sum())

    def is_harmonic(self, frequency: float, of: float) -> bool:
        """Or an alias of one of the first dozen, as far as these labels can tell."""
        aliases = abs(frequency + np.r_[self._rhythms, -self._rhythms])
        rivals = [frequency, *aliases[aliases < 12.5 * of]]
        return any(abs(math.remainder(rival, of)) * self.length < 0.5 for rival in rivals)

    def energies(self, features: np.ndarray) -> np.ndarray:
        columns = features.swapaxes(-1, -2).reshape(-1, self.size)
        energies = np.zeros((len(columns) // features.shape[-1], len(self.frequencies)))
        step = max(_VALUES_AT_ONCE // self._padded, 1)
        for rows in np.split(np.r_[: len(columns)], np.r_[step : len(columns) : step]):
            binned = (self._binning @ columns[rows].T).T.astype(np.float32)
            found = fft.rfft(binned, self._padded)[:, self._tried] * self._phases
            owners = summing(rows // features.shape[-1])
            for weights, part in zip(self._weights, (found.real, found.imag), strict=True):
                energies[: owners.shape[0]] += owners @ np.square(part) * weights
        return energies.reshape(*features.shape[:-2], -1)

    def lines(self, features: np.ndarray, points: np.ndarray, correction: Correction) -> list[Line]:
        """One by one, each in what the others leave. Their shares are those of `points`."""
        found: list[Line] = []
        free = self.frequencies * self.length >= 2
        least, total = INDEPENDENT * _energy(features), _energy(points)
        while len(found) < min(_MOST_LINES, self.size // 4):
            energies, kernel = self.energies(features), moments(diagonals_of(features))
            # A drift fills the slow end of the spectrum, and a cycle stands above its neighbours.
            level = kernel.trace / (self.size - 1) * self.moments.trace
            background = np.maximum(self._typical(energies), level + 1e-300)
            stands = correction(self.scores(energies / background * level, kernel)) <= SIGNIFICANT
            stands &= (
                free & (energies > least) & (energies == ndimage.maximum_filter1d(energies, 3))
            )
            if not stands.any():
                break
            peak = np.argmax((energies - background) * stands)
            frequency, *aliases = self._with_aliases(features, self.frequencies[peak])
            for taken in (frequency, self.frequencies[peak]):
                free &= abs(self.frequencies - taken) * self.length > _WIDTH
            wave, height = self._functions(np.array([frequency])), energies[peak] / background[peak]
            periods = tuple(1 / alias for alias in aliases)
            found.append(Line(frequency, _energy(wave @ points) / total, height, periods))
            features, points = (part - wave.T @ (wave @ part) for part in (features, points))
        return sorted(found, key=lambda line: -line.share)

    def _typical(self, energies: np.ndarray) -> np.ndarray:
        """The median nearby. A narrow period_range has too few frequencies to take it from."""
        # Where long gaps part the labels, a line has fringes as wide as its peak in one part.
        gaps = np.diff(self.places)
        filled = np.minimum(gaps, max(self.length / _BACKGROUND, 2 * np.median(gaps))).sum()
        size = 2 * round(_BACKGROUND * _OVERSAMPLING / 2 * gaps.sum() / filled) + 1
        if self._is_bounded and len(energies) < size:
            return np.zeros_like(energies)
        return ndimage.median_filter(energies, size, mode="mirror")

    def _with_aliases(self, features: np.ndarray, peak: float) -> list[float]:
        """The best of a peak and its aliases, and then those that fit about as well."""
        slowest = [math.remainder(peak, rhythm) for rhythm in self._rhythms]
        rivals = np.sort(abs(np.r_[peak, slowest, peak + self._rhythms, peak - self._rhythms]))
        rivals = rivals[np.diff(rivals, prepend=0) * self.length > 0.5]
        allowed = [rival for rival in rivals if self.allows(1 / rival)] or [peak]
        fits = [self._sharpen(features, rival, np.ones(1)) for rival in allowed]
        held, whole = max(energy for _, energy in fits), _energy(features)
        # One row with a wrong label can cost four times its share of the line.
        by_chance = (2 * _DECISIVE * (whole - held) + 4 * held) / self.size
        close = held - max(by_chance, min(_AS_WELL * held, (whole - held) / 2))
        # A slow one needs no coincidence with the labels, and yields only to a clearly better one.
        best = max(fits, key=lambda fit: fit[1] - by_chance * min(fit[0] / fits[0][0], 2))[0]
        return [best, *(rival for rival, energy in fits if energy >= close and rival != best)]

    def _functions(self, frequencies: np.ndarray) -> np.ndarray:
        phases = math.tau * frequencies[:, None] * (self.places - self.places.mean())
        waves = np.concatenate([np.cos(phases), np.sin(phases)])
        waves -= waves.mean(1, keepdims=True)
        return inverse_root(waves @ waves.T, INDEPENDENT * self.size) @ waves

    def _sharpen(
        self, features: np.ndarray, frequency: float, harmonics: np.ndarray
    ) -> tuple[float, float]:
        """The frequency near this one whose harmonics hold most, and what they hold."""

        def held(frequency: float) -> float:
            return _energy(self._functions(frequency * harmonics) @ features)

        # A wave that flips at each step gains a second function at any other period.
        flipping = 0.5 / self.step if self.step else math.inf
        if len(flips := harmonics[abs(harmonics * frequency - flipping) * self.length < 0.5]):
            return float(flipping / flips[0]), held(flipping / flips[0])
        # Within the peak of the fastest harmonic, and past the error of the search's grid.
        reach = 0.3 / self.length / harmonics.max() ** 0.5
        best = optimize.minimize_scalar(
            lambda offset: -held(frequency + offset),
            bounds=(-reach, reach),
            options={"xatol": 1e-5 * reach},
        )
        return float(frequency + best.x), float(-best.fun)

    def refine(self, features: np.ndarray, period: float, harmonics: np.ndarray) -> float:
        """The period near this one at which these harmonics hold most; a round one if as good."""
        best, held = self._sharpen(features, 1 / period, harmonics)
        unit = self.step or 10.0 ** math.floor(math.log10(period) - 1)
        rounded = [float(f"{unit * max(round(1 / best / unit), 1):.12g}")]
        if abs(1 / best - math.tau) < unit and unit % 1:
            rounded.insert(0, math.tau)
        # Two standard errors of the period cost at most four times the level of the noise.
        level = (_energy(features) - held) / (self.size - 1)
        slack = max(4 * level, min(8 * level, _ROUND_PAYS * held), 1e-7 * held)
        for period in rounded:
            is_near = abs(1 / period - best) * self.length * harmonics.max() ** 0.5 < 0.6
            if is_near and _energy(self._functions(harmonics / period) @ features) >= held - slack:
                return period
        return 1 / best


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values))
