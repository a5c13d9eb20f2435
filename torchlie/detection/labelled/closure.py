"""Whether points that go round their labels about once follow a cycle, or only drift.

Any path has strong slow harmonics. The points' means in a few bins of the labels are scored under
Gaussian processes: trends, walks and fading memories on one side, and cycles on the other.

The limits come from 24,000 simulated drifts of nine kinds, of 5 to 60 steps in 2 to 300 dimensions.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchlie.detection.labelled.waves import Waves, on_functions

BINS = 32
# From the worst to the best. The first three are keys of the verdict's reasons.
SHAPES = DRIFT, UNCLEAR, LIKELY, CYCLE = "drift", "unclear", "narrow", "cycle"
# Nats by which harmonics must beat the best drift. About 1% of the hardest drifts get this far.
_LEAD = 1.0
# A cycle of any shape, or one beside a drift, is the best of many, and pays this for the choice.
_CHOICE = 1.0
# Within this many nats either way, the points do not settle the question.
_CLEAR = 3.0
# Ends meet if fewer than this share of the distant pairs of bins are as close, which takes many.
MEET = 0.005
# Words in a cycle take uneven steps, so that no kernel fits them well. Their ends count as linked
# if they have this share of the link between neighbours, and exceed a drift's link by this many
# standard errors for each bin. GPT-2's weekdays and months are found by this alone.
# A link shows only among enough bins, in many directions.
_LINK, _LINK_ERRORS, _LINKED_BINS, _LINKED_RANK = 0.55, 0.09, 6, 30
# On part of a circle, more harmonics than this can draw any smooth path.
_MOST_ON_ARCS = 3
# Correlation lengths, in periods, and ratios of a curve's variance to that of the noise.
_LENGTHS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
_RATIOS = np.logspace(-2, 4, 19)

Family = tuple[np.ndarray, np.ndarray]  # the eigenvalues and eigenvectors of some kernels


def shape_of(
    waves: Waves, axis: int, features: np.ndarray, found: list[int], is_phase: bool, width: float
) -> str:
    """For features (M, r) by place that vary in at most `width` independent directions, and in
    which the harmonics `found` beat the shuffles.

    Labels that are phases and no clock make a cycle unless the points jump where the circle closes.
    """
    if ("bins", axis) not in waves.kept:
        turns = waves.labels.places[:, axis] / waves.periods[axis]
        waves.kept["bins", axis] = _Bins(turns, waves.labels.counts)
    bins = waves.kept["bins", axis]
    means = on_functions(bins.contrasts, features)
    gram = means @ means.T
    if len(gram) < 3 or bins.ends_meet(gram, is_phase):
        return CYCLE
    drift, lead = _best(gram, bins.open), -math.inf
    for family, penalty in _cycles(waves, bins, found):
        cycle = _best(gram, family)
        lead = max(
            lead,
            min((cycle if cycle.cost < drift.cost else drift).rank, width)
            / 2
            * (drift.cost - cycle.cost)
            - penalty,
        )
        if lead > _CLEAR:
            return CYCLE
    if lead < -_CLEAR:
        return DRIFT
    is_likely = lead > _LEAD or bins.are_linked(gram, drift.covariance, min(drift.rank, width))
    return LIKELY if is_likely else UNCLEAR


def _cycles(waves: Waves, bins: "_Bins", found: list[int]) -> Iterator[tuple[Family, float]]:
    """Kernels of cycles, the likeliest first, with the nats that each pays for being chosen."""

    def of(chosen: list[int]) -> tuple[np.ndarray, float]:
        held = bins.contrasts @ np.concatenate(waves.functions[chosen]).T
        return (held @ held.T)[None], waves.log_shares[0] - waves.log_shares[chosen].sum()

    kernel, penalty = of(found[: None if bins.seam.any() else _MOST_ON_ARCS])
    yield _family(kernel), penalty
    if bins.seam.any():
        yield bins.closed, _CHOICE
    kernel, penalty = of(found[:1])
    yield _family(kernel + kernel[0].trace() * bins.beside), penalty + _CHOICE


class _Bins:
    """Contrasts between bins of the labels, in which independent points give white noise."""

    def __init__(self, turns: np.ndarray, rows: np.ndarray) -> None:
        # A place with fewer rows than most is noisier. More rows may be mere repeats.
        weights = np.minimum(rows / np.median(rows), 1)
        values, index = np.unique(turns, return_inverse=True)
        index = index * min(BINS, len(values)) // len(values)
        counts = np.bincount(index, weights)
        centres, roots = np.bincount(index, weights * turns) / counts, np.sqrt(counts)
        frame = np.linalg.qr(roots[:, None], "complete")[0][:, 1:].T
        self.contrasts, self.to_means = (frame / roots)[:, index] * weights, (frame / roots).T
        apart = abs(centres[:, None] - centres)
        around = abs(apart - apart.round())
        # Bins that are neighbours only around the circle, and those that are not near either way.
        self.seam = (apart > 0.5) & (around <= 1.5 * np.diff(centres).max())
        self.seam &= around <= max(around[apart > 0.5].min(initial=1), np.diff(centres).min() / 2)
        self.far = around > max(1 / 8, 1.5 * np.diff(centres).min())

        def curves(distance: np.ndarray) -> np.ndarray:
            memories = [
                np.exp(-((distance / one) ** power)) for one in _LENGTHS for power in (1, 2)
            ]
            return frame * roots @ np.stack([-distance, *memories]) @ (frame * roots).T

        along = (centres - centres.mean()) / np.ptp(centres) * 2
        trends = np.linalg.qr(frame * roots @ np.polynomial.legendre.legvander(along, 8)[:, 1:])[
            0
        ].T
        trends, drifts = np.cumsum(trends[:, :, None] * trends[:, None], 0), curves(apart)
        # What a cycle may come with: the axis of a helix, or a much fainter random walk.
        walk = drifts[0] / drifts[0].trace()
        self.beside = np.stack([trends[0] / 2, walk / 10, walk / 300])
        self.open = _family(np.concatenate([trends, drifts]))
        self.closed = _family(curves(np.sin(np.pi * around) / np.pi))

    def ends_meet(self, gram: np.ndarray, is_phase: bool) -> bool:
        if not self.seam.any():
            return is_phase
        products = self.to_means @ gram @ self.to_means.T
        squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
        across, far = squares[self.seam].mean(), squares[self.far]
        if is_phase and across <= squares.diagonal(1).max():
            return True
        return bool(MEET * len(far) / 2 >= 1 and (far <= across).mean() < MEET)

    def are_linked(self, gram: np.ndarray, drift: np.ndarray, rank: float) -> bool:
        """Whether the last bin tells of the first, beyond what the bins between them do."""
        count = len(self.seam)
        if not self.seam.any() or count < _LINKED_BINS or rank < max(_LINKED_RANK, count):
            return False
        links, by_drift = map(self._partial_correlations, (gram, drift))
        errors = (links - by_drift)[self.seam].mean() * math.sqrt(rank - count)
        is_strong = links[self.seam].mean() > _LINK * links.diagonal(1).mean()
        return bool(is_strong and errors > _LINK_ERRORS * count)

    def _partial_correlations(self, gram: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(gram + 1e-6 * gram.trace() * np.eye(len(gram)))
        precision = self.to_means @ inverse @ self.to_means.T
        return -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))


def _family(kernels: np.ndarray) -> Family:
    values, vectors = np.linalg.eigh(kernels)
    return values.clip(0) / (values.clip(0).mean(-1, keepdims=True) + 1e-300), vectors


class _Best(NamedTuple):
    cost: float  # twice the nats, for each direction in which the points vary
    rank: float  # how many such directions there seem to be
    covariance: np.ndarray


def _best(gram: np.ndarray, family: Family) -> _Best:
    """The kernel of a family, with noise added, under which `gram` is likeliest."""
    values, vectors = family
    variances = 1 + _RATIOS[:, None, None] * values
    energies = ((gram @ vectors * vectors).sum(1) / variances).mean(-1)
    costs = np.log(variances).sum(-1) + len(gram) * np.log(energies.clip(1e-300))
    ratio, kernel = np.unravel_index(costs.argmin(), costs.shape)
    axes, spreads = vectors[kernel], np.sqrt(variances[ratio, kernel])
    rank = effective_rank((axes / spreads).T @ gram @ (axes / spreads))
    return _Best(float(costs.min()), rank, axes * spreads**2 @ axes.T)


def effective_rank(gram: np.ndarray) -> float:
    """How many independent directions some independent vectors vary in, from their Gram matrix."""
    pairs = max(len(gram) * (len(gram) - 1), 1)
    # Less one standard error, as few pairs may be nearly orthogonal by chance.
    crossed = ((gram**2).sum() - (gram.diagonal() ** 2).sum()) / pairs * (1 + 2 / math.sqrt(pairs))
    return max(1.0, gram.diagonal().mean() ** 2 / crossed) if crossed > 0 else 1.0
