"""Looking for the period: a periodogram of the whole cloud, by one FFT for each direction."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import fft, ndimage, optimize
from torch import Tensor

from torchlie.detection.labelled import chance
from torchlie.detection.labelled.chance import SIGNIFICANT, Moments, Price, Search, like
from torchlie.detection.labelled.waves import INDEPENDENT, inverse_root

# Frequencies are tried this much more finely than the labels' range can resolve.
_OVERSAMPLING = 4
# Labels off a grid are rounded to this many bins for each of them.
_BINS_PER_LABEL = 4
_VALUES_AT_ONCE = 1 << 22
# A peak is measured against the median of this many resolvable frequencies around it.
_BACKGROUND = 13
# The strongest peak may be up to this harmonic of the period.
_HIGHEST_PEAK = 12
# A longer period must hold this many times as much as a shorter one, to be preferred to it.
LONGER_PAYS = 1.25
_ROUND_PAYS = 0.02


@dataclass(eq=False)
class Periodogram(Search):
    """For one set of labels on a line. Frequencies are in cycles for each of the labels' units."""

    places: np.ndarray  # (M,), increasing
    step: float | None  # of the grid that they sit on
    seed: int

    @cached_property
    def length(self) -> float:
        """The period with which the labels would go round once."""
        span = float(np.ptp(self.places))
        return span + (self.step or span / (len(self.places) - 1))

    @cached_property
    def _bins(self) -> tuple[np.ndarray, int, slice]:
        """Each place's bin; the length of the FFT; and the frequencies in it that are tried."""
        count = len(self.places)
        bins = round(self.length / self.step) if self.step else _BINS_PER_LABEL * count
        index = np.round((self.places - self.places[0]) * bins / self.length).astype(int)
        last = _OVERSAMPLING * (bins if self.step else count) // 2
        return index, _OVERSAMPLING * bins, slice(_OVERSAMPLING, last + 1)

    @cached_property
    def frequencies(self) -> np.ndarray:
        tried = self._bins[2]
        return np.arange(tried.start, tried.stop) / (_OVERSAMPLING * self.length)

    def highest(self, period: float) -> int:
        """The last harmonic of `period` that these labels tell from a slower wave."""
        return max(int(period * self.frequencies[-1] + 0.1), 1)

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
    def _inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the Gram matrix (K, 2, 2) of the centred cosine and sine; and its rank."""
        tried, count = self._bins[2], len(self.places)
        half = self._transform(np.ones((1, count)))[0]
        window = np.concatenate([half, half[-2::-1].conj()])
        once, twice = window[tried], window[::2][tried]
        sums = np.stack([once.real, once.imag], -1)
        products = np.stack([count + twice.real, twice.imag, twice.imag, count - twice.real], -1)
        gram = products.reshape(-1, 2, 2) / 2 - sums[:, :, None] * sums[:, None] / count
        root = inverse_root(gram, 1e-4 * count)
        return root.transpose(0, 2, 1) @ root, root.any(2).sum(1).astype(float)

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

    def search(self, features: Tensor) -> tuple[float, Price, list[float]]:
        """The best peak's p-value against shuffles, its price, and periods worth a closer look."""
        energies, kernel = self.energies(features), chance.kernel_moments(features)
        scores = self.scores(energies, kernel, len(features))
        price = self.price(features, scores.min())
        p_value = float(price(scores.min()))
        if p_value > SIGNIFICANT:
            return p_value, price, [float(1 / self.frequencies[scores.argmin()])]
        # A drift fills the slow end of the spectrum, and a cycle stands above its neighbours.
        level = float(kernel.trace) / (len(self.places) - 1) * self._inverse[1]
        typical = ndimage.median_filter(energies, _BACKGROUND * _OVERSAMPLING + 1, mode="mirror")
        background = np.maximum(typical, level + 1e-300)
        scores = self.scores(energies * level / background, kernel, len(features))
        excess = (energies - background) * (price(scores) <= SIGNIFICANT)
        slow = self.frequencies * self.length < 2
        periods = [self.length, 1 / self.frequencies[np.argmax(energies * slow)]]
        if (excess * ~slow).any():
            periods.append(self._fundamental(features, excess, int(np.argmax(excess * ~slow))))
        return p_value, price, sorted({float(period) for period in periods})

    def _fundamental(self, features: Tensor, excess: np.ndarray, peak: int) -> float:
        """The shortest multiple of the peak's period whose harmonics hold most of the peaks."""
        own = self.refine(features, 1 / self.frequencies[peak], np.array([1]))
        periods = own * np.arange(1, min(max(self.length / own // 2, 1), _HIGHEST_PEAK) + 1)
        held = []
        for period in periods:
            stride = _OVERSAMPLING * self.length / period
            tried = np.round(np.arange(stride, len(excess) + _OVERSAMPLING - 0.5, stride))
            held.append(excess[np.maximum(tried.astype(int) - _OVERSAMPLING, 0)].sum())
        return float(periods[np.argmax(np.array(held) * LONGER_PAYS >= max(held))])

    def refine(self, features: Tensor, period: float, harmonics: np.ndarray) -> float:
        """The period near this one at which these harmonics hold most; a round one if as good."""
        offsets = self.places - self.places.mean()
        if self.step:
            # A wave that flips at each step gains a second function at any other period.
            flips = abs(harmonics / period - 0.5 / self.step) * self.length < 0.5
            if flips.any():
                return float(f"{2 * self.step * harmonics[flips][0]:.12g}")

        def loss(frequency: float) -> float:
            phases = math.tau * frequency * harmonics[:, None] * offsets
            waves = np.concatenate([np.cos(phases), np.sin(phases)])
            waves -= waves.mean(1, keepdims=True)
            waves = inverse_root(waves @ waves.T, INDEPENDENT * len(offsets)) @ waves
            fitted = like(waves, features)
            # The leftover itself, since its difference from the whole is lost in rounding.
            rest = torch.addmm(features, fitted.T, fitted @ features, alpha=-1)
            return float(torch.linalg.vector_norm(rest)) ** 2

        # Within the peak of the fastest harmonic, and past the error of the search's grid.
        reach = 0.3 / self.length / harmonics.max() ** 0.5
        bounds = (1 / period - reach, 1 / period + reach)
        best = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-5 * reach})
        unit = self.step or 10.0 ** math.floor(math.log10(period) - 1)
        rounded = [float(f"{unit * round(1 / best.x / unit):.12g}")]
        if abs(1 / best.x - math.tau) < unit and unit % 1:
            rounded.insert(0, math.tau)
        # Two standard errors of the period cost the first of these. Real cycles are never quite
        # regular, so a round period may also give up a little of what the harmonics hold.
        kernel = chance.kernel_moments(features)
        free = len(offsets) - 1
        rank = 1 / (1 / free + float(kernel.off2 + kernel.diagonal2) / float(kernel.trace) ** 2)
        level, held = best.fun / free, float(kernel.trace) - best.fun
        slack = max(4 * level / math.sqrt(rank), min(8 * level, _ROUND_PAYS * held), 1e-7 * held)
        for candidate in rounded:
            if abs(1 / candidate - best.x) < 2 * reach and loss(1 / candidate) <= best.fun + slack:
                return candidate
        return float(1 / best.x)
