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
from torchlie.detection.prepare.blobs import inner_scatter
from torchlie.detection.prepare.dimensions import ROUND
from torchlie.detection.propose.angles import Guess, Sample, evenness_of

# The cost grows with the cube of the number of points.
CYCLE_POINTS = 256
_MOST_COMPONENTS, _MOST_FREQUENCIES, _VIEWS = 20, 8, 4
_ROUNDS, _BALANCINGS, _MOST_USED = 12, 6, 12
# The mean radius of the best view over its RMS. No cycle was found from under 0.978.
_LEAST_EVEN = 0.965
# A few clusters also lie on a ring, but leave gaps of over this many of a cycle's steps.
_WIDEST_GAP = 12
# So many odds are held at once. On a CPU they stay in the cache.
_CPU_ODDS, _DEVICE_ODDS = 1 << 18, 1 << 23


def around_cycle(sample: Sample) -> Guess | None:
    size, width = sample.points.shape[1:]
    # In more components than a third of the points, any angles would have a ring of their own.
    leading = min(width, size // 3, _MOST_COMPONENTS)
    if size > CYCLE_POINTS or leading < 4:
        return None
    spans, white = list(range(4, min(leading, 16) + 1, 2)), sample.white(leading)
    # Whatever clutter it has, a cycle is round in some span.
    scatter = inner_scatter(white, torch.ones_like(white[..., 0], dtype=torch.bool))
    if not len(clouds := (scatter[:, 2 : spans[-1]].amin(1) < ROUND).nonzero()[:, 0]):
        return None
    views = sample[clouds].ring_views(spans, _VIEWS).flatten(0, 2)
    angles = angle_of(views)[..., 0]
    if not len(rings := _is_ring(views, angles).nonzero()[:, 0]):
        return None
    places = torch.arange(size).to(white)[:, None] * (math.tau / size)
    basis = waves(places, frequencies(1, (size - 1) // 2, white))

    def power(values: Tensor, slots: Tensor) -> Tensor:
        spectrum = basis.T @ take(values, slots.argsort(dim=1, stable=True))
        return by_plane(spectrum.square().sum(-1)) / size**2

    run, settled = len(spans) * _VIEWS, []
    for rows in chunks(rings, max(1, (_CPU_ODDS if white.is_cpu else _DEVICE_ODDS) // size**2)):
        points = sample.points[clouds[rows // run]]
        slots = _settle(points, angles[rows].argsort(-1).argsort(-1), basis)
        settled.append((slots, power(points, slots)))
    slots, own = (torch.cat(parts) for parts in zip(*settled, strict=True))
    # Each cloud's best order is that in which the power is most concentrated.
    found = torch.full_like(angles[:, 0], -1).index_copy(0, rings, own.square().sum(1))
    best = (best_rows(-found.reshape(-1, run), 1)[rings // run] == rings).nonzero()[:, 0]
    owners, slots, own = clouds[rings[best] // run], slots[best], own[best]

    # The share of each strong frequency's plane that lies in the leading components. For points
    # with any spectrum and no cycle, 1 less that is a Beta variable, and any order may be tried.
    strongest = own.topk(min(_MOST_FREQUENCIES, own.shape[1])).indices
    inside = take(power(white[owners], slots), strongest).clamp_max(1 - ROUNDING)
    nats = (-size * (1 - inside).log() - 2 * leading).clamp_min(0).sum(1)
    path = take(sample.points[owners], slots.argsort(dim=1, stable=True))
    lengths = torch.linalg.vector_norm(path - path.roll(1, 1), dim=-1)
    statistics = {
        "log_p": 2 * math.lgamma(size + 1) - nats,
        "filled_places": torch.zeros_like(lengths).scatter(1, slots, 1.0).mean(1),
        "coverage": torch.ones_like(nats),
        "uneven_steps": lengths.amax(1) / lengths.mean(1),
    }
    highest = torch.full_like(owners, (size - 1) // 2)
    return Guess(owners, slots[..., None] * (math.tau / size), highest, statistics)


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
