"""How much of a cloud a harmonic would hold by chance, if the labels were shuffled.

A harmonic's *energy* is tr(P K), with P the projector on its functions and K the kernel of the
softly whitened points. Under shuffles its mean and variance are known exactly, and its third
cumulant nearly, which gives each harmonic a p-value without a single shuffle. The correction for
trying many harmonics is then read off draws from the null.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

SIGNIFICANT = 0.01
# A p-value is the share of the draws that do as well; if it is small, plus this many standard
# errors. So chance is accepted less often than the level says, whichever draws were made.
_MARGIN = 3
# Harmonics depend on each other through the labels, so draws of any noise can stand in for
# shuffles. The cloud itself is shuffled where those give a p-value under the first number, if that
# takes at most the second number of products each time.
_BORDERLINE, _SHUFFLED_PRODUCTS = 0.05, 1 << 20
_FEWEST_DRAWS, _DRAWS, _DRAWN_VALUES, _VALUES_AT_ONCE = 199, 1999, 1 << 22, 1 << 18
# No draws are needed for a score this low, or made for a search of so many harmonics.
_BEYOND_DOUBT, _MOST_DRAWN = math.log(1e-5), 1 << 13
# Fewer draws than this are too few to count. Scores this close differ by rounding alone.
_TAIL, _TIE = 5, 1e-4


class Moments(NamedTuple):
    """Of a kernel or a projector: its trace, and two powers of the rest, on and off the diagonal.

    Shuffles move the diagonal and the other entries apart, so that each adds its own spread.
    """

    trace: np.ndarray
    off2: np.ndarray
    off3: np.ndarray
    diagonal2: np.ndarray
    diagonal3: np.ndarray


def _few(free: int, places: int) -> bool:
    """Whether there are too few orders to shuffle through, so that rotations take their place."""
    return free * (free + 1) <= 6 * places


def diagonals_of(features: Any) -> list[Any]:
    """The diagonals (..., M) of K, K² and K³, for an array or a tensor of features (..., M, r)."""
    turned = features @ (features.swapaxes(-1, -2) @ features)
    return [(features * features).sum(-1), (features * turned).sum(-1), (turned * turned).sum(-1)]


def moments(diagonals: Any, room: np.ndarray | None = None) -> Moments:
    """`room` (M,) is the diagonal of the projector on the functions that are not yet fitted."""
    diagonals = np.asarray(diagonals, float)
    places = diagonals.shape[-1]
    room = np.full(places, 1 - 1 / places) if room is None else room
    free, (first, second, third) = round(room.sum()), diagonals.sum(-1)
    level = first / free
    whole2, whole3 = second - level * first, third - 3 * level * second + 2 * level**2 * first
    if _few(free, places):
        return Moments(first, whole2, whole3, 0 * first, 0 * first)
    level = level[..., None]
    own = diagonals[0] - level * room
    squared = diagonals[1] - 2 * level * diagonals[0] + level**2 * room
    part = own * places**2 / (free**2 - 1)
    diagonal2, diagonal3 = (part * own).sum(-1), (part * part * own).sum(-1)
    off3 = whole3 - 3 * (part * squared).sum(-1) + 2 * diagonal3
    return Moments(first, np.maximum(whole2 - diagonal2, 0), off3, diagonal2, diagonal3)


def even_moments(rank: np.ndarray, free: int) -> Moments:
    """Of a projector that weighs all places alike."""
    rest = rank * (1 - rank / free)
    return Moments(rank, rest, rest * (1 - 2 * rank / free), 0 * rank, 0 * rank)


def log_chance(
    energy: np.ndarray, wave: Moments, kernel: Moments, free: int, places: int
) -> np.ndarray:
    """The log of the chance that a shuffle gives each harmonic (..., K) as much energy."""
    cloud = Moments(*(value[..., None] for value in kernel))
    mean = wave.trace * cloud.trace / free
    entries = free * (free + 1) / 2 - (1 if _few(free, places) else places)
    variance = wave.off2 * cloud.off2 / entries + wave.diagonal2 * cloud.diagonal2 / (places - 1)
    third = 8 * free / ((free - 1) * max(free - 2, 1) * (free + 2) * (free + 4))
    third = third * wave.off3 * cloud.off3 + wave.diagonal3 * cloud.diagonal3 / places
    # In a regular simplex all harmonics are equal, and rounding must not set one apart.
    spread = np.sqrt(variance + (1e-3 * mean) ** 2 + 1e-300)
    # A gamma law of the same skewness, whose cube root is nearly normal (Wilson and Hilferty).
    skew = np.clip(third / spread / spread**2, 1e-3, 3)
    root = np.cbrt(1 + skew / 2 * (energy - mean) / spread)
    log = log_ndtr(-(6 * (root - 1) / skew + skew / 6))
    return np.where((wave.trace > 0) & (wave.trace < free), log, np.inf)


class Correction(NamedTuple):
    """From a harmonic's score to its p-value in a search of many."""

    draws: np.ndarray  # the best score of each search of the null, in order

    def __call__(self, score: np.ndarray | float) -> np.ndarray:
        if not len(self.draws):  # as for independent harmonics
            return -np.expm1(-np.exp(np.clip(score, -690, 10)))
        count = np.searchsorted(self.draws, score + _TIE) + 1
        # Past the last few draws, the p-value falls in proportion to the chance.
        beyond = self._bound(_TAIL) * np.exp(np.clip(score - self.draws[_TAIL - 1], -680, 0))
        return np.minimum(self._bound(count), np.where(count <= _TAIL, beyond, 1))

    def _bound(self, count: Any) -> np.ndarray:
        share = count / (len(self.draws) + 1)
        return np.clip(
            share + _MARGIN * np.sqrt(share / len(self.draws)), None, np.maximum(share, _BORDERLINE)
        )


class HarmonicSearch(ABC):
    """Many harmonics that are tried on one set of labels."""

    seed: int
    size: int  # the number of places
    moments: Moments  # of each harmonic's projector
    log_shares: np.ndarray  # of the search: slow harmonics are likelier, and need less evidence

    @abstractmethod
    def energies(self, features: np.ndarray) -> np.ndarray:
        """Centred features (..., M, r) by place, to (..., K)."""

    def scores(self, energies: np.ndarray, kernel: Moments) -> np.ndarray:
        """Each harmonic's log chance, less the log of its share of the search."""
        chances = log_chance(energies, self.moments, kernel, self.size - 1, self.size)
        return chances - self.log_shares

    def correction(self, best: float, features: np.ndarray) -> Correction:
        """For one cloud's features (M, r) by place, whose lowest score is `best`."""
        if best < _BEYOND_DOUBT or len(self.log_shares) > _MOST_DRAWN:
            return Correction(np.empty(0))
        is_costly = features.size * self.moments.trace.sum() > _SHUFFLED_PRODUCTS
        if is_costly or self._by_noise(best) > _BORDERLINE:
            return self._by_noise
        centred = (features - features.mean(0)).astype(np.float32)
        kernel, random = moments(diagonals_of(centred)), np.random.default_rng(self.seed)
        counts = np.diff(np.r_[0 : _DRAWS : max(_VALUES_AT_ONCE // centred.size, 1), _DRAWS])
        energies = [self.energies(_shuffled(centred, count, random)) for count in counts]
        return Correction(np.sort(self.scores(np.concatenate(energies), kernel).min(1)))

    @cached_property
    def _by_noise(self) -> Correction:
        count = _DRAWN_VALUES // max(self.size, int(self.moments.trace.sum()))
        shape = (min(max(count, _FEWEST_DRAWS), _DRAWS), self.size, 1)
        noise = np.random.default_rng(self.seed).standard_normal(shape, np.float32)
        noise -= noise.mean(1, keepdims=True)
        scores = self.scores(self.energies(noise), moments(diagonals_of(noise)))
        return Correction(np.sort(scores.min(1)))


def _shuffled(features: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    places = len(features)
    if not _few(places - 1, places):
        return features[random.random((count, places)).argsort(1)]
    noise = random.normal(size=(count + 1, places, places - 1))
    frames, triangle = np.linalg.qr(noise - noise.mean(1, keepdims=True))
    frames = frames * np.sign(triangle.diagonal(axis1=1, axis2=2))[:, None]
    return frames[1:] @ frames[0].T @ features
