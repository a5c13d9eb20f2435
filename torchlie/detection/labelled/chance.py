"""How much of a cloud a harmonic would hold by chance, if the labels were shuffled.

A harmonic's *energy* is tr(P K), with P the projector on its functions and K the kernel of the
softly whitened points. Under shuffles its mean and variance are known exactly, and its third
cumulant nearly, which gives each harmonic a p-value without a single shuffle. The correction for
trying many harmonics is then read off a few hundred draws from the null.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from torchlie._batch import Batch, chunks, identity, seeded_normal
from torchlie.detection.labelled.labels import Labels

# One cloud in a hundred that has nothing to do with its labels gets a harmonic.
SIGNIFICANT = 0.01
# This many times its rounding error is added to a kernel, so that it stays positive.
_JITTER = 2
# The ridge is no less than this part of the whole variance.
_CONDITION = 1 << 14
# A column in other units is scaled down to this many times the variance of all the others.
_DOMINANT = 2
# The draws are shuffles of the cloud itself while each takes at most this many products. In larger
# clouds harmonics depend on each other through the labels alone, so any noise can stand in.
_SHUFFLED_PRODUCTS = 1 << 21
# A few draws show that a score is far from significant, and none are needed for one this low.
_FIRST_DRAWS, _DRAWS, _BEYOND_DOUBT = 199, 999, math.log(1e-5)
_DRAWN_VALUES, _VALUES_AT_ONCE = 1 << 22, 1 << 18
# Fewer draws than this are too few to count. Scores this close differ by rounding alone.
_TAIL, _TIE = 5, 1e-4
# A search of more harmonics than this pays for them as if they were independent, with no draws.
_MOST_DRAWN = 1 << 13
_SKETCH = 32


@dataclass(frozen=True)
class Whitened(Batch):
    """Clouds whose strong directions are scaled down to one size, and whose weak ones are kept.

    So an orbit shows under structure of any strength. Whitening fully would turn a wide cloud into
    a regular simplex, in which every order is a cycle. Labels play no part, so shuffles stay fair.
    """

    points: Tensor  # (B, N, D), centred and divided by `unit`
    mean: Tensor  # (B, 1, D)
    unit: Tensor  # (B, 1, 1)
    total: Tensor  # (B,): the sum of the squares of `points`
    scales: Tensor  # (B, 1, D): 1, but less for a column that would drown the others
    features: Tensor  # (B, N, r), with K = features · featuresᵀ
    inverse: Tensor  # (B, r, r): of the Gram or the scatter matrix, whichever is smaller, + ridge

    def against(self, functions: Tensor) -> Tensor:
        """(scatter + ridge)⁻¹ · pointsᵀ · functions, for one cloud."""
        points = self.points * self.scales
        if self.inverse.shape[-1] == len(points):
            return self.scales.T * (points.T @ (self.inverse @ functions))
        return self.scales.T * (self.inverse @ (points.T @ functions))


def whiten(clouds: Tensor, labels: Labels) -> Whitened:
    """The ridge is the energy that any one function of the labels holds by chance."""
    own = clouds - clouds[:, :1]  # which leaves exactly nothing of a constant column
    mean = own.mean(1, keepdim=True)
    own = own.sub_(mean)
    unit = torch.maximum(own.amax((1, 2), True), -own.amin((1, 2), True))
    columns = torch.linalg.vector_norm(own.div_(unit), dim=1, keepdim=True).square()
    is_largest = columns == columns.amax(2, keepdim=True)
    others = (columns * ~is_largest).sum(2, keepdim=True)
    scales = (_DOMINANT * others / columns).sqrt().clamp_max(1)
    scales = torch.where(is_largest & (others > 0) & (is_largest.sum(2, True) == 1), scales, 1.0)
    given, points = (own, mean + clouds[:, :1], unit, columns.sum((1, 2)), scales), own * scales
    wide = points.shape[1] <= points.shape[2]
    square = points @ points.mT if wide else points.mT @ points
    total, eye = square.diagonal(dim1=1, dim2=2).sum(1), identity(square.shape[1], square)
    places, usual = len(labels.places), total
    if places < points.shape[1]:
        # What differs between prompts for one word does not reach the functions of the word.
        sizes = torch.linalg.vector_norm(means_by_place(labels, points), dim=-1)
        usual = sizes.square() @ like(labels.counts, sizes)
    ridge = torch.maximum(usual / (places - 1), total / _CONDITION)[:, None, None]
    lower = torch.linalg.cholesky_ex(torch.addcmul(square, ridge, eye)).L
    inverse = torch.cholesky_inverse(lower).mT
    if not wide:
        features = torch.linalg.solve_triangular(lower, points.mT, upper=False).mT
        return Whitened(*given, features.contiguous(), inverse)
    # The inverse is off by its condition number, or its size, in units of the last place.
    error = (total[:, None, None] / ridge).clamp_min(max(len(eye), 256))
    jitter = _JITTER * torch.finfo(square.dtype).eps * error
    kernel = torch.addcmul((1 + jitter) * eye, ridge, inverse, value=-1)
    features = torch.linalg.cholesky_ex(kernel).L.contiguous()
    return Whitened(*given, features.sub_(features.mean(1, True)), inverse)


def means_by_place(labels: Labels, rows: Tensor) -> Tensor:
    """(..., N, r) to (..., M, r)."""
    if len(labels.places) == len(labels.place_of):
        return rows.index_select(-2, torch.from_numpy(labels.place_of.argsort()).to(rows.device))
    sums = rows.new_zeros(*rows.shape[:-2], len(labels.places), rows.shape[-1])
    sums = sums.index_add_(-2, torch.from_numpy(labels.place_of).to(rows.device), rows)
    return sums / like(labels.counts[:, None], rows)


def by_place(labels: Labels, features: Tensor) -> Tensor:
    """The same, centred, for centred features."""
    means = means_by_place(labels, features)
    return means if means.shape == features.shape else means - means.mean(-2, keepdim=True)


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


def moments(
    powers: tuple[np.ndarray, ...],
    diagonals: tuple[np.ndarray, ...],
    room: np.ndarray | None = None,
) -> Moments:
    """From the traces of K, K² and K³, and the diagonals (..., M) of K and K².

    `room` (M,) is the diagonal of the projector on the functions that have not been fitted yet.
    """
    places = diagonals[0].shape[-1]
    room = np.full(places, 1 - 1 / places) if room is None else room
    free = round(room.sum())
    first, second, third = powers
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


def kernel_moments(features: Tensor, room: np.ndarray | None = None) -> Moments:
    """For centred features (..., M, r), of which all that has been fitted is taken out."""
    scatter = features.mT @ features
    turned = features @ scatter
    own, third = (torch.linalg.vector_norm(part, dim=-1) ** 2 for part in (features, turned))
    found = to_numpy(torch.stack([own, turned.mul_(features).sum(-1), third]))
    return moments(tuple(found.sum(-1)), (found[0], found[1]), room)


def log_chance(
    energy: np.ndarray, wave: Moments, kernel: Moments, free: int, places: int
) -> np.ndarray:
    """The log of the chance that a shuffle gives each harmonic (..., K) as much energy."""
    cloud = Moments(*(np.asarray(value)[..., None] for value in kernel))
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
    """From the best score of a search to its p-value: the share of null draws that do as well."""

    draws: np.ndarray  # their best scores, in order

    def __call__(self, score: np.ndarray | float) -> np.ndarray:
        """`score` is a harmonic's log chance, less the log of its share of the search."""
        if not len(self.draws):  # as for independent harmonics
            return -np.expm1(-np.exp(np.clip(score, -690, 10)))
        count = np.searchsorted(self.draws, score + _TIE)
        # Past the last few draws, the p-value falls in proportion to the chance.
        beyond = _TAIL * np.exp(np.clip(score - self.draws[_TAIL - 1], -680, 0))
        return np.where(count < _TAIL, np.minimum(beyond, count + 1), count + 1) / (
            len(self.draws) + 1
        )


class Search(ABC):
    """Many harmonics that are tried on one set of labels."""

    seed: int
    _shared_correction: Correction | None = None

    @abstractmethod
    def energies(self, features: Tensor) -> np.ndarray:
        """Centred features (..., M, r) by place, to (..., K)."""

    @property
    @abstractmethod
    def moments(self) -> Moments:
        """Of each harmonic's projector."""

    @property
    @abstractmethod
    def log_shares(self) -> np.ndarray:
        """How the search is shared out: slow harmonics are likelier, and need less evidence."""

    def scores(self, energies: np.ndarray, kernel: Moments, places: int) -> np.ndarray:
        """Each harmonic's log chance, less the log of its share of the search."""
        return log_chance(energies, self.moments, kernel, places - 1, places) - self.log_shares

    def correction(self, features: Tensor, best: float) -> Correction:
        """For one cloud, whose lowest score is `best`."""
        if best < _BEYOND_DOUBT or len(self.log_shares) > _MOST_DRAWN:
            return Correction(np.empty(0))
        functions = int(self.moments.trace.sum())
        if features.numel() * functions > _SHUFFLED_PRODUCTS:
            if self._shared_correction is None:
                count = _DRAWN_VALUES // max(len(features), functions)
                count = min(max(count, _FIRST_DRAWS), 2 * _DRAWS)
                noise = seeded_normal((count, len(features), 1), self.seed, features)
                noise = noise - noise.mean(1, keepdim=True)
                self._shared_correction = self._correction(noise)
            return self._shared_correction
        rough = self._correction(_shuffled(features, _FIRST_DRAWS, self.seed), features)
        if rough(best) > 10 * SIGNIFICANT:
            return rough
        return self._correction(_shuffled(features, _DRAWS, self.seed), features)

    def _correction(self, drawn: Tensor, kernel_of: Tensor | None = None) -> Correction:
        """`kernel_of` has the kernel of all the draws, unless each has its own."""
        shared, best = None if kernel_of is None else kernel_moments(kernel_of), []
        for some in chunks(drawn, max(1, _VALUES_AT_ONCE // drawn[0].numel())):
            kernel = shared or kernel_moments(some)
            best.append(self.scores(self.energies(some), kernel, drawn.shape[1]).min(-1))
        return Correction(np.sort(np.concatenate(best)))


def _shuffled(features: Tensor, count: int, seed: int) -> Tensor:
    places, random = len(features), np.random.default_rng(seed)
    if not _few(places - 1, places):
        orders = random.random((count, places)).argsort(1)
        return features[torch.from_numpy(orders).to(features.device)]
    noise = random.normal(size=(count + 1, places, places - 1))
    frames, triangle = np.linalg.qr(noise - noise.mean(1, keepdims=True))
    frames = frames * np.sign(triangle.diagonal(axis1=1, axis2=2))[:, None]
    return like(frames[1:] @ frames[0].T, features) @ features


def effective_rank(gram: np.ndarray) -> float:
    """How many independent directions some independent vectors vary in, from their Gram matrix."""
    pairs = len(gram) * (len(gram) - 1)
    crossed = ((gram**2).sum() - (gram.diagonal() ** 2).sum()) / max(pairs, 1)
    # Less one standard error, as few pairs may be nearly orthogonal by chance.
    crossed *= 1 + 2 / math.sqrt(max(pairs, 1))
    return max(1.0, gram.diagonal().mean() ** 2 / crossed) if crossed > 0 else 1.0


def sketched(points: Tensor) -> Tensor:
    """Wide points (N, D) in a few random directions, which keep their shares of the variance."""
    return points @ like(_sketch(points.shape[1]), points) if points.shape[1] > _SKETCH else points


@lru_cache(maxsize=2)
def _sketch(width: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(width, _SKETCH)))[0]


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().astype(np.float64)


def like(array: np.ndarray, tensor: Tensor) -> Tensor:
    """What the labels give, in float64 on the CPU, meets the points on their own device."""
    exact = np.float64 if tensor.dtype == torch.float64 else np.float32
    return torch.from_numpy(np.ascontiguousarray(array, exact)).to(tensor.device)
