"""Finite cycles on few points in a wide space: the order under which few frequencies hold most.

Neighbours in such an order need not be close, and whitened points would fit any order.
"""

import math

import torch
from torch import Tensor

from torchlie._batch import best_rows, chunks, identity, repeat_rows, take
from torchlie._linalg import ROUNDING, ordered
from torchlie.detection.judge.grades import angle_gaps
from torchlie.detection.model.series import angle_of, by_plane, frequencies, waves
from torchlie.detection.propose.angles import Guess, Sample, evenness_of

# The cost grows with the cube of the number of points.
CYCLE_POINTS = 256
_MOST_COMPONENTS, _MOST_FREQUENCIES, _VIEWS = 20, 8, 4
_ROUNDS, _BALANCINGS, _MOST_USED = 12, 6, 12
# The mean radius of the best view over its RMS. No cycle was found from under 0.978.
_LEAST_EVEN = 0.965
# A few clusters also lie on a ring, but leave gaps of over this many of a cycle's steps.
_WIDEST_GAP = 12
# The odds of so many views stay in the cache.
_SETTLED_ON_CPU = 8


def around_cycle(sample: Sample) -> Guess | None:
    points, (clouds, size, width) = sample.points, sample.points.shape
    # In more components than a third of the points, any angles would have a ring of their own.
    leading = min(width, size // 3, _MOST_COMPONENTS)
    if size > CYCLE_POINTS or leading < 4:
        return None
    views = sample.ring_views(list(range(4, min(leading, 16) + 1, 2)), _VIEWS).flatten(1, 2)
    places = torch.arange(size).to(points)[:, None] * (math.tau / size)
    basis = waves(places, frequencies(1, (size - 1) // 2, points))
    angles, run = angle_of(views)[..., 0].flatten(0, 1), views.shape[1]
    slots = angles.argsort(-1).argsort(-1)
    rings = _is_ring(views.flatten(0, 1), angles).nonzero()[:, 0]
    for rows in chunks(rings, _SETTLED_ON_CPU if points.is_cpu else len(slots)):
        slots = slots.index_copy(0, rows, _settle(points[rows // run], slots[rows], basis))
    orders = slots.argsort(dim=1, stable=True)

    def power(values: Tensor) -> Tensor:
        return (
            by_plane((basis.T @ take(repeat_rows(values, run), orders)).square().sum(-1)) / size**2
        )

    own = power(points)
    best = best_rows(-own.square().sum(1).reshape(clouds, run), 1)
    # The share of each strong frequency's plane that lies in the leading components. For points
    # with any spectrum and no cycle, 1 less that is a Beta variable, and any order may be tried.
    strongest = own[best].topk(min(_MOST_FREQUENCIES, own.shape[1])).indices
    inside = take(power(sample.white(leading))[best], strongest).clamp_max(1 - ROUNDING)
    nats = (-size * (1 - inside).log() - 2 * leading).clamp_min(0).sum(1)
    path = take(points, orders[best])
    lengths = torch.linalg.vector_norm(path - path.roll(1, 1), dim=-1)
    statistics = {
        "log_p": 2 * math.lgamma(size + 1) - nats,
        "filled_places": torch.zeros_like(lengths).scatter(1, slots[best], 1.0).mean(1),
        "coverage": torch.ones_like(nats),
        "uneven_steps": lengths.amax(1) / lengths.mean(1),
    }
    return Guess(slots[best, :, None] * (math.tau / size), (size - 1) // 2, statistics)


def _is_ring(views: Tensor, angles: Tensor) -> Tensor:
    """Whether views (R, N, 2) are hollow and closed enough to give a rough order."""
    gaps = angle_gaps(angles, torch.ones_like(angles, dtype=torch.bool)) / math.tau
    hollow = evenness_of(views) > _LEAST_EVEN
    return hollow & (gaps.amax(1) < _WIDEST_GAP / views.shape[1])


def _settle(points: Tensor, slots: Tensor, basis: Tensor) -> Tensor:
    """Mend places (B, N) that one frequency gave roughly, by all the strong frequencies.

    Each point goes where the others predict it, and Sinkhorn's scaling leaves one in each place.
    """
    size, variances = points.shape[1], points.square().mean(1, keepdim=True)
    # Ridge regression, each point held out: strong clutter then weighs no more than a frequency.
    noise = ordered(variances)[..., variances.shape[-1] // 2, None] + ROUNDING
    hat = points / (size * (variances + noise)) @ points.mT
    leverage = hat.diagonal(dim1=1, dim2=2)[..., None]
    others = hat * (1 - identity(size, points)) / (1 - leverage)

    def mean_product(first: Tensor, second: Tensor) -> Tensor:
        return by_plane((first * second).mean(1)).clamp_min(1e-12)

    expected = basis[slots]
    for _ in range(_ROUNDS):
        seen = others @ expected
        power = mean_product(seen, seen)
        alike = mean_product(seen, expected).square() / (power * mean_product(expected, expected))
        alike = alike.clamp_max(1 - 1 / size)  # No more can be shown by so few points.
        # The concentration of a von Mises law with that correlation, for each unit of `seen`.
        weights = 2 * (alike / power).sqrt() / (1 - alike)
        weights = repeat_rows(weights.T, 2).T[:, None]
        weights, used = weights.topk(min(2 * _MOST_USED, basis.shape[1]))
        seen = seen.gather(2, used.expand(-1, size, -1)) * weights
        fits = seen @ basis.T[used[:, 0]]
        # The floor keeps out subnormal numbers, which are very slow.
        odds = fits.sub_(fits.amax(2, keepdim=True)).clamp_min_(-40).exp_()
        for _ in range(_BALANCINGS):
            odds.mul_(1 / odds.sum(1, keepdim=True)).mul_(1 / odds.sum(2, keepdim=True))
        expected = odds @ basis
    return odds.argmax(-1)
