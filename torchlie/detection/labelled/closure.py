"""Whether points that go round their labels about once follow a cycle, or only drift.

Any path has strong slow harmonics. The points' means in a few bins of the labels are scored under
Gaussian processes: trends, walks and fading memories on one side, and cycles on the other.

The limits come from 24,000 simulated drifts of nine kinds, of 5 to 60 steps in 2 to 300 dimensions.
"""

import math
from typing import Any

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
# if they have this share of the link between neighbours, and this many standard errors for each
# bin. GPT-2's weekdays and months are found by this alone. It takes enough bins and directions.
_LINK, _LINK_ERRORS, _LINKED_BINS, _LINKED_RANK = 0.55, 0.12, 6, 30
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
        waves.kept["bins", axis] = _Bins(waves.labels.places[:, axis] / waves.periods[axis])
    bins = waves.kept["bins", axis]
    means = on_functions(bins.contrasts, features)
    gram, closes = means @ means.T, bins.seam.any()
    if len(gram) < 3 or (bins.ends_meet(gram, is_phase) if closes else is_phase):
        return CYCLE

    def cycle(chosen: list[int], beside: Any, penalty: float) -> tuple[Family, float]:
        held = bins.contrasts @ np.concatenate(waves.functions[chosen]).T
        penalty += waves.log_shares[0] - waves.log_shares[chosen].sum()
        return _family((held @ held.T)[None] + np.vdot(held, held) * beside), penalty

    cycles = [cycle(found[: None if closes else _MOST_ON_ARCS], 0, 0.0)]
    cycles.append(cycle(found[:1], bins.beside, _CHOICE))
    (drift, rank), lead = _best(gram, bins.open), -math.inf
    for family, penalty in [*cycles, (bins.closed, _CHOICE)] if closes else cycles:
        cost, own = _best(gram, family)
        lead = max(lead, min(own if cost < drift else rank, width) / 2 * (drift - cost) - penalty)
    if abs(lead) > _CLEAR:
        return CYCLE if lead > 0 else DRIFT
    can_show = closes and len(bins.seam) >= _LINKED_BINS and min(rank, width) >= _LINKED_RANK
    return (
        LIKELY
        if lead > _LEAD or (can_show and bins.are_linked(gram, min(rank, width)))
        else UNCLEAR
    )


class _Bins:
    """Contrasts between bins of the labels, in which independent points give white noise."""

    def __init__(self, turns: np.ndarray) -> None:
        values, index = np.unique(turns, return_inverse=True)
        index = index * min(BINS, len(values)) // len(values)
        centres, roots = np.bincount(index, turns) / np.bincount(index), np.bincount(index) ** 0.5
        frame = np.linalg.qr(roots[:, None], "complete")[0][:, 1:].T
        self.contrasts, self.to_means = (frame / roots)[:, index], (frame / roots).T
        apart = abs(centres[:, None] - centres)
        around = abs(apart - apart.round())
        # The pairs of bins that are neighbours only around the circle.
        self.seam = (apart > 0.5) & (around <= 1.5 * np.diff(centres).max())
        self.seam &= around <= max(around[apart > 0.5].min(initial=1), np.diff(centres).min() / 2)

        def family(distance: np.ndarray, *others: np.ndarray) -> Family:
            fading = [np.exp(-((distance / one) ** power)) for one in _LENGTHS for power in (1, 2)]
            return _family(
                frame * roots @ np.stack([-distance, *fading, *others]) @ (frame * roots).T
            )

        along = (centres - centres.mean()) / np.ptp(centres) * 2
        powers = np.polynomial.legendre.legvander(along, 8).T
        self.open = family(apart, *np.cumsum(powers[:, :, None] * powers[:, None], 0)[1:])
        self.far = around > max(1 / 8, 1.5 * np.diff(centres).min())
        # What a cycle may come with: the axis of a helix, or a much fainter random walk.
        line, walk = (
            frame * roots @ k @ (frame * roots).T for k in (np.outer(along, along), -apart)
        )
        self.beside = np.stack([line / line.trace() / 2, walk / walk.trace() / 10])
        self.closed = family(np.sin(np.pi * around) / np.pi)

    def ends_meet(self, gram: np.ndarray, is_phase: bool) -> bool:
        products = self.to_means @ gram @ self.to_means.T
        squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
        across, far = squares[self.seam].mean(), squares[self.far]
        is_nearest = MEET * len(far) / 2 >= 1 and (far <= across).mean() < MEET
        return bool(is_nearest or (is_phase and across <= squares.diagonal(1).max()))

    def are_linked(self, gram: np.ndarray, rank: float) -> bool:
        """Whether the last bin tells of the first, beyond what the bins between them do."""
        inverse = np.linalg.inv(gram + 1e-6 * gram.trace() * np.eye(len(gram)))
        precision = self.to_means @ inverse @ self.to_means.T
        links = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
        by_chance = _LINK_ERRORS * len(links) / math.sqrt(max(rank - len(links), 1e-9))
        return bool(links[self.seam].mean() > max(_LINK * links.diagonal(1).mean(), by_chance))


def _family(kernels: np.ndarray) -> Family:
    values, vectors = np.linalg.eigh(kernels)
    return values.clip(0) / (values.clip(0).mean(-1, keepdims=True) + 1e-300), vectors


def _best(gram: np.ndarray, family: Family) -> tuple[float, float]:
    """Under the likeliest kernel of a family, with noise added: twice the nats for each direction
    in which the points vary, and how many such directions there seem to be.
    """
    values, vectors = family
    variances = 1 + _RATIOS[:, None, None] * values
    energies = ((gram @ vectors * vectors).sum(1) / variances).mean(-1)
    costs = np.log(variances).sum(-1) + len(gram) * np.log(energies.clip(1e-300))
    ratio, kernel = np.unravel_index(costs.argmin(), costs.shape)
    axes = vectors[kernel] / np.sqrt(variances[ratio, kernel])
    return float(costs.min()), effective_rank(axes.T @ gram @ axes)


def effective_rank(gram: np.ndarray) -> float:
    """How many independent directions some independent vectors vary in, from their Gram matrix."""
    pairs = max(len(gram) * (len(gram) - 1), 1)
    # Less one standard error, as few pairs may be nearly orthogonal by chance.
    crossed = ((gram**2).sum() - (gram.diagonal() ** 2).sum()) / pairs * (1 + 2 / math.sqrt(pairs))
    return max(1.0, gram.diagonal().mean() ** 2 / crossed) if crossed > 0 else 1.0
