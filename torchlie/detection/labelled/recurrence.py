"""How alike points are at each distance along their labels.

A phase that wanders, as a gait's or a heart's does, leaves no line in the spectrum. Yet the points
come back after about one period, which those of a trend or a fading memory never do.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.special import ndtr

# A return shows only if the labels go round this often.
_FEWEST_TURNS = 4
# The period is the first return with this part of the highest one's height.
_FIRST = 0.6
# The phase wanders only if the fourth return and later ones have less than this part of its height.
_FADED = 0.9


class Return(NamedTuple):
    period: float
    height: float  # of the autocorrelation there, above the dips on both sides
    p_value: float


class Recurrence:
    """For increasing `places` (M,), in bins of `width`. Values are centred, and (M, r)."""

    def __init__(self, places: np.ndarray, width: float) -> None:
        self.places, self.width = places, width
        self.index = np.round((places - places[0]) / width).astype(int)
        self.size = int(self.index[-1]) + 1
        self.pairs = self._sums(np.ones((len(places), 1))).round()

    def _binned(self, values: np.ndarray) -> np.ndarray:
        binned = np.zeros((self.size, values.shape[1]), values.dtype)
        np.add.at(binned, self.index, values)
        return binned

    def _power(self, values: np.ndarray) -> np.ndarray:
        return (abs(fft.rfft(self._binned(values), 2 * self.size, 0)) ** 2).sum(1)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Of the products of all pairs, by their distance in bins."""
        return fft.irfft(self._power(values))[: self.size]

    def _means(self, sums: np.ndarray) -> np.ndarray:
        seen = np.flatnonzero(self.pairs)
        return np.interp(np.arange(self.size), seen, sums[seen] / self.pairs[seen])

    def closure(self, values: np.ndarray, period: float) -> float:
        """1 if points `period` − τ apart are as alike as those τ apart, and 0 if they are not."""
        sums, whole = self._sums(values), round(period / self.width)
        lags = np.arange(max(whole - self.size + 1, 1), min(max(whole // 4, 2), whole - 1) + 1)
        near = self._means(sums)[lags]
        return float(sums[whole - lags] @ near / (self.pairs[whole - lags] @ near**2 + 1e-300))

    def first_return(self, values: np.ndarray, shortest: float, longest: float) -> Return | None:
        """Within these periods, and with the chance that a drift or noise gives as high a one."""
        means = self._means(self._sums(values))
        first = max(math.ceil(shortest / self.width), 2)
        last = int(min(longest / self.width, self.size / _FEWEST_TURNS))
        rises = (means[1:] - np.minimum.accumulate(means[1:]))[first - 1 : last]
        if not rises.any():
            return None
        lag = first + int(np.argmax(rises >= _FIRST * rises.max()))
        lag += int(means[lag : min(3 * lag // 2, last) + 1].argmax())
        earlier = int((np.diff(np.sign(np.diff(means[: lag + 1]))) < 0).sum())
        dips = 1 + means[1:lag].argmin(), lag + 1 + means[lag + 1 : 2 * lag].argmin()
        floor, later = max(means[list(dips)]), means[4 * lag : min(8 * lag, 2 * self.size // 3)]
        if later.size and later.max() - floor > _FADED * (means[lag] - floor):
            return None
        # Bartlett's variance, for the spectrum without its peaks: the mean over an octave or so.
        power = self._power(values)
        sums, steps = np.cumsum(np.r_[0, power]), np.arange(len(power))
        low, high = steps // 2, np.minimum(3 * steps // 2 + 2, len(power))
        smooth, angles = (sums[high] - sums[low]) / (high - low), np.pi * steps / self.size
        deviations = []
        for dip in dips:
            contrast = np.cos(angles * lag) / max(self.pairs[lag], 1)
            contrast -= np.cos(angles * dip) / max(self.pairs[dip], 1)
            error = math.sqrt(2) * np.linalg.norm(smooth * contrast) / self.size
            deviations.append((means[lag] - means[dip]) / error)
        # Each earlier peak was a chance, and so was each choice of the dips.
        p_value = ndtr(-min(deviations)) * (earlier + 1) ** 2 * 2 * math.log(self.size) ** 2
        around = np.arange(-max(lag // 10, 1), max(lag // 10, 1) + 1)
        bend, slope, _ = np.polyfit(around, means[lag + around], 2)
        top = lag + np.clip(slope / max(-2 * bend, 1e-300), around[0], around[-1])
        height = (means[lag] - floor) / np.square(values).sum(1).mean()
        return Return(float(top * self.width), float(height), float(p_value))

    def own_time(self, values: np.ndarray, period: float) -> np.ndarray:
        """The places as a clock would show them that keeps pace with the cycle."""
        turned = self._binned(values * np.exp(-2j * np.pi * self.places / period)[:, None])
        slow = ndimage.gaussian_filter1d(turned, 0.7 * period / self.width, 0, mode="constant")
        leading = slow @ np.linalg.eigh(slow.conj().T @ slow)[1][:, -1]
        return self.places + np.unwrap(np.angle(leading))[self.index] * period / math.tau
