"""Looking for periods: the Lomb–Scargle periodogram of a cloud, by an FFT for each direction."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import fft, ndimage, optimize
from torch import Tensor

from torchlie.detection.judge.rules import DECISIVE
from torchlie.detection.labelled import chance
from torchlie.detection.labelled.chance import SIGNIFICANT, Correction, Moments, Search, like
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
# It takes this many labels to measure how much the energies scatter.
_SHOW_SCATTER = 64
# Labels that repeat with this strength at some frequency give every line an alias that far away.
_ALIASING, _MOST_ALIASES = 0.6, 3
# An alias that holds within this part of a line's energy fits about as well.
_AS_WELL = 0.1
_ROUND_PAYS = 0.02


@dataclass(eq=False)
class Periodogram(Search):
    """For one set of labels on a line. Frequencies are in cycles for each of the labels' units."""

    places: np.ndarray  # (M,), increasing
    step: float | None  # of the grid that they sit on
    seed: int
    period_range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        low, high = self._cycles
        if high < low or high > max(_MOST_CYCLES, self._reach):
            raise ValueError(
                f"Expected period_range to start between {self.length / _MOST_CYCLES:.3g} and "
                f"{self.length:.6g}, which the labels span, got {self.period_range}."
            )

    @cached_property
    def length(self) -> float:
        """The period with which the labels would go round once."""
        span = float(np.ptp(self.places))
        return span + (self.step or span / (len(self.places) - 1))

    @cached_property
    def _reach(self) -> float:
        """How many cycles to look for. Uneven labels tell far more than their mean gap would."""
        if self.step:
            return round(self.length / self.step) / 2
        return max(min(_CYCLES_PER_LABEL * len(self.places), _USUAL_CYCLES), len(self.places) / 2)

    @property
    def _cycles(self) -> tuple[float, float]:
        if self.period_range is None:
            return 1, self._reach
        return max(self.length / self.period_range[1], 1), self.length / self.period_range[0]

    def allows(self, period: float) -> bool:
        low, high = self._cycles
        return low - NEAR <= self.length / period <= high + NEAR

    @cached_property
    def _bins(self) -> tuple[np.ndarray, int, slice]:
        """Each place's bin; the length of the FFT; and the frequencies in it that are tried."""
        low, high = self._cycles
        if self.step:
            bins = round(2 * self._reach) * math.ceil(high / self._reach)
        else:
            bins = fft.next_fast_len(math.ceil(_BINS_PER_CYCLE * max(high, 8)), real=True)
        index = np.round((self.places - self.places[0]) * bins / self.length).astype(int)
        tried = slice(math.floor(_OVERSAMPLING * low), math.floor(_OVERSAMPLING * high) + 1)
        return index, _OVERSAMPLING * bins, tried

    @cached_property
    def frequencies(self) -> np.ndarray:
        tried = self._bins[2]
        return np.arange(tried.start, tried.stop) / (_OVERSAMPLING * self.length)

    def highest(self, period: float) -> int:
        """The last harmonic of `period` that these labels tell from a slower wave."""
        return max(int(period * self._reach / self.length + 0.1), 1)

    def log_share(self, frequency: np.ndarray | float) -> np.ndarray:
        return -np.log(frequency * (1 / self.frequencies).sum())

    @cached_property
    def log_shares(self) -> np.ndarray:
        return self.log_share(self.frequencies)

    @cached_property
    def moments(self) -> Moments:
        return chance.even_moments(self._inverse[1], len(self.places) - 1)

    def _transform(self, columns: np.ndarray) -> np.ndarray:
        index, size, _ = self._bins
        binned = np.zeros((len(columns), size), columns.dtype)
        first = np.flatnonzero(np.diff(index, prepend=-1))
        binned[:, index[first]] = np.add.reduceat(columns, first, 1)
        return fft.rfft(binned)

    @cached_property
    def _window(self) -> np.ndarray:
        """The transform of the labels themselves, at every frequency of the FFT."""
        half = self._transform(np.ones((1, len(self.places))))[0]
        return np.concatenate([half, half[-2::-1].conj()])

    @cached_property
    def _inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the Gram matrix (K, 2, 2) of the centred cosine and sine; and its rank."""
        tried, count = self._bins[2], len(self.places)
        once, twice = self._window[tried], self._window[::2][tried]
        sums = np.stack([once.real, once.imag], -1)
        products = np.stack([count + twice.real, twice.imag, twice.imag, count - twice.real], -1)
        gram = products.reshape(-1, 2, 2) / 2 - sums[:, :, None] * sums[:, None] / count
        root = inverse_root(gram, 1e-4 * count)
        return root.transpose(0, 2, 1) @ root, root.any(2).sum(1).astype(float)

    @cached_property
    def _rhythms(self) -> np.ndarray:
        """The frequencies at which the labels themselves repeat, as nightly ones do."""
        strength = abs(self._window[: 2 * self._bins[2].stop]) / len(self.places)
        is_peak = strength == ndimage.maximum_filter1d(strength, _OVERSAMPLING + 1)
        peaks = np.flatnonzero(is_peak & (strength > _ALIASING))[1:]
        strongest = peaks[np.argsort(-strength[peaks].round(2), kind="stable")][:_MOST_ALIASES]
        return strongest / (_OVERSAMPLING * self.length)

    def energies(self, features: Tensor) -> np.ndarray:
        """(..., M, r) to (..., K)."""
        columns = features.mT.reshape(-1, len(self.places)).float().cpu().numpy()
        a, b, _, c = self._inverse[0].reshape(-1, 4).T.astype(np.float32)
        width = features.shape[-1]
        energies = np.zeros((len(columns) // width, len(self.frequencies)))
        step = max(1, _VALUES_AT_ONCE // self._bins[1])
        for start in range(0, len(columns), step):
            found = self._transform(columns[start : start + step])[:, self._bins[2]]
            x, y = found.real, found.imag
            each = a * x * x + 2 * b * x * y + c * y * y
            owners = np.arange(start, start + len(each)) // width
            first = np.flatnonzero(np.diff(owners, prepend=-1))
            energies[owners[first]] += np.add.reduceat(each, first)
        return energies.reshape(*features.shape[:-2], -1)

    def search(self, features: Tensor) -> tuple[float, Correction, float, set[float]]:
        """The best peak's p-value against shuffles, its correction and its period; and the periods
        with which the labels might go round up to about twice.
        """
        energies = self.energies(features)
        scores = self.scores(energies, chance.kernel_moments(features), len(features))
        correction = self.correction(features, scores.min())
        slow = self.frequencies * self.length < 2 + NEAR
        long = {self.length, float(1 / self.frequencies[np.argmax(energies * slow)])}
        long = {period for period in long if slow.any() and self.allows(period)}
        return (
            float(correction(scores.min())),
            correction,
            1 / self.frequencies[scores.argmin()],
            long,
        )

    def lines(self, features: Tensor, points: Tensor, correction: Correction) -> list[Line]:
        """One by one, each in what the others leave. Their shares are those of `points`."""
        found: list[Line] = []
        free = self.frequencies * self.length >= 2
        least, total = INDEPENDENT * _energy(features), _energy(points)
        while len(found) < min(_MOST_LINES, len(features) // 4):
            energies, kernel = self.energies(features), chance.kernel_moments(features)
            # A drift fills the slow end of the spectrum, and a cycle stands above its neighbours.
            level = float(kernel.trace) / (len(features) - 1) * self._inverse[1]
            typical = self._typical(energies)
            background = np.maximum(typical, level + 1e-300)
            # Cube roots of energies are nearly normal. They scatter more than shuffles say if the
            # columns depend on each other in time, as windows of one series do.
            roots = np.cbrt(energies / (typical + 1e-30))
            expected = 1 / (3 * _rank(kernel, len(features)) ** 0.5)
            scatter = 1 - np.quantile(roots, 0.16) if len(features) >= _SHOW_SCATTER else 0
            shrink = expected / max(scatter, expected)
            heights = np.minimum(energies / background, (1 + shrink * (roots - 1)) ** 3)
            scores = self.scores(heights * level, kernel, len(features))
            stands = (correction(scores) <= SIGNIFICANT) & free & (energies > least)
            stands &= energies == ndimage.maximum_filter1d(energies, 3)
            if not stands.any():
                break
            peak = np.argmax((energies - background) * stands)
            frequency, *aliases = self._with_aliases(features, self.frequencies[peak])
            for taken in (frequency, self.frequencies[peak]):
                free &= abs(self.frequencies - taken) * self.length > _WIDTH
            before = _energy(points)
            features, points = (
                self._left(part, np.array([frequency])) for part in (features, points)
            )
            share = (before - _energy(points)) / total
            found.append(
                Line(
                    frequency,
                    share,
                    energies[peak] / background[peak],
                    tuple(1 / alias for alias in aliases),
                )
            )
        return sorted(found, key=lambda line: -line.share)

    def _typical(self, energies: np.ndarray) -> np.ndarray:
        """The median nearby. A narrow period_range has too few frequencies to take it from."""
        # Where long gaps part the labels, a line has fringes as wide as its peak in one part.
        gaps = np.diff(self.places)
        filled = np.minimum(gaps, max(self.length / _BACKGROUND, 2 * np.median(gaps))).sum()
        size = 2 * round(_BACKGROUND * _OVERSAMPLING / 2 * gaps.sum() / filled) + 1
        if self.period_range and len(energies) < size:
            return np.full_like(energies, energies.min())
        return ndimage.median_filter(energies, size, mode="mirror")

    def _with_aliases(self, features: Tensor, peak: float) -> list[float]:
        """The best of a peak and its aliases, and then those that fit about as well."""
        rhythms = self._rhythms
        slowest = [math.remainder(peak, rhythm) for rhythm in rhythms]
        rivals = np.sort(abs(np.r_[peak, slowest, peak + rhythms, peak - rhythms]))
        rivals = rivals[np.diff(rivals, prepend=0) * self.length > 0.5]
        fits = [self._sharpen(features, f, np.ones(1)) for f in rivals if self.allows(1 / f)]
        fits = fits or [self._sharpen(features, peak, np.ones(1))]
        left, whole = min(loss for _, loss in fits), _energy(features)
        # One row with a wrong label can cost four times its share of the line.
        by_chance = (2 * DECISIVE * left + 4 * (whole - left)) / len(features)
        close = left + max(by_chance, min(_AS_WELL * (whole - left), left / 2), INDEPENDENT * whole)
        # The slowest needs no coincidence with the labels, and yields only to a clearly better one.
        best = next(f for f, loss in fits if loss <= left + by_chance + INDEPENDENT * whole)
        return [best, *(f for f, loss in fits if loss <= close and f != best)]

    def is_harmonic(self, frequency: float, of: float) -> bool:
        """Or an alias of one of the first dozen, as far as these labels can tell."""
        aliases = abs(frequency + np.r_[self._rhythms, -self._rhythms])
        rivals = [frequency, *aliases[aliases < 12.5 * of]]
        return any(abs(math.remainder(rival, of)) * self.length < 0.5 for rival in rivals)

    def _left(self, features: Tensor, frequencies: np.ndarray) -> Tensor:
        phases = math.tau * frequencies[:, None] * (self.places - self.places.mean())
        waves = np.concatenate([np.cos(phases), np.sin(phases)])
        waves -= waves.mean(1, keepdims=True)
        fitted = like(inverse_root(waves @ waves.T, INDEPENDENT * len(features)) @ waves, features)
        return torch.addmm(features, fitted.T, fitted @ features, alpha=-1)

    def _sharpen(
        self, features: Tensor, frequency: float, harmonics: np.ndarray
    ) -> tuple[float, float]:
        """The frequency near this one whose harmonics leave least, and what they leave."""

        # The leftover itself, since its difference from the whole is lost in rounding.
        def loss(frequency: float) -> float:
            return _energy(self._left(features, frequency * harmonics))

        if self.step:
            # A wave that flips at each step gains a second function at any other period.
            flips = harmonics[abs(harmonics * frequency - 0.5 / self.step) * self.length < 0.5]
            if len(flips):
                return (exact := 0.5 / self.step / flips[0]), loss(exact)
        # Within the peak of the fastest harmonic, and past the error of the search's grid.
        reach = 0.3 / self.length / harmonics.max() ** 0.5
        best = optimize.minimize_scalar(
            lambda offset: loss(frequency + offset),
            bounds=(-reach, reach),
            options={"xatol": 1e-5 * reach},
        )
        return float(frequency + best.x), float(best.fun)

    def refine(self, features: Tensor, period: float, harmonics: np.ndarray) -> float:
        """The period near this one at which these harmonics hold most; a round one if as good."""
        best, left = self._sharpen(features, 1 / period, harmonics)
        unit = self.step or 10.0 ** math.floor(math.log10(period) - 1)
        rounded = [float(f"{unit * max(round(1 / best / unit), 1):.12g}")]
        if abs(1 / best - math.tau) < unit and unit % 1:
            rounded.insert(0, math.tau)
        # Two standard errors of the period cost the first of these. Real cycles are never quite
        # regular, so a round period may also give up a little of what the harmonics hold.
        kernel = chance.kernel_moments(features)
        free = len(features) - 1
        rank = _rank(kernel, len(features))
        level, held = left / free, float(kernel.trace) - left
        slack = max(4 * level / math.sqrt(rank), min(8 * level, _ROUND_PAYS * held), 1e-7 * held)
        for candidate in rounded:
            near = abs(1 / candidate - best) * self.length * harmonics.max() ** 0.5 < 0.6
            if near and _energy(self._left(features, harmonics / candidate)) <= left + slack:
                return candidate
        return 1 / best


def _energy(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values)) ** 2


def _rank(kernel: Moments, places: int) -> float:
    """In how many directions of equal variance the features seem to vary."""
    spread = float(kernel.off2 + kernel.diagonal2) / max(float(kernel.trace) ** 2, 1e-300)
    return 1 / (1 / (places - 1) + spread)
