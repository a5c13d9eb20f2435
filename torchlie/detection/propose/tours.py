"""Thin loops, on which each point lies next to its neighbours: a short and smooth closed tour."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlie._batch import best_rows, repeat_rows, take, unit
from torchlie._linalg import ROUNDING
from torchlie.detection.judge.grades import visited
from torchlie.detection.judge.loops import log_binomial_tail
from torchlie.detection.model.orbit import EXACT
from torchlie.detection.propose.angles import GRAPH_POINTS, Guess, Sample, whitened_lengths
from torchlie.liepca.neighbors import nearest

_STARTS, _MOVES_AT_ONCE, _UNBENDINGS = 5, 24, 6
# A good move joins a point to one of this many nearest.
_REACH = 8
# Reversing fewer points than this would even out the steps, and not mend a crossing.
_SHORTEST_STRETCH = 4
# On tours through a filled square, which look the most like loops, this share of the points has
# its two nearest beside it; and the second goes on straight, with its three nearest close by.
_BESIDE_BY_CHANCE, _STRAIGHT_BY_CHANCE = 0.47, 0.42
# The cosine of a turn that counts as straight.
_STRAIGHT = 0.7
# The log ratio of successive steps varies by 1.8 between random places, and by 0 on a grid.
_REGULAR = 0.8
_MOST_HARMONICS = 64


def along_tour(sample: Sample) -> Guess | None:
    points = sample.points[:, :GRAPH_POINTS]
    size = points.shape[1]
    # Two stretches that run close differ in weak components. The second metric makes more of those.
    metrics = torch.stack([points, points / points.std(1, keepdim=True).clamp_min(1e-2).sqrt()], 1)
    metrics = metrics.flatten(0, 1)
    near = nearest(metrics, metrics, _REACH, skip_self=True)
    owners = _looks_thin(metrics, near).reshape(-1, 2).any(1).nonzero()[:, 0]
    if not (clouds := len(owners)):
        return None
    metrics, near = (both.unflatten(0, (-1, 2))[owners].flatten(0, 1) for both in (metrics, near))
    points = points[owners]
    squares = repeat_rows(torch.cdist(points, points).square(), 2)
    tours = _unbend(_shortest(torch.cdist(metrics, metrics), near), squares)
    paths = take(repeat_rows(points, 2), tours)
    bending = (paths.roll(1, 1) - 2 * paths + paths.roll(-1, 1)).square().sum((1, 2))
    best = best_rows(bending.reshape(clouds, 2), 1)
    tour, path, squares = tours[best], paths[best], squares[best]

    steps = path - path.roll(1, 1)
    lengths = torch.linalg.vector_norm(steps, dim=-1).clamp_min(1e-12)
    position = tour.argsort(1)
    log_p = _thinness(position, steps, near.unflatten(0, (clouds, 2)))
    # How many points are nearer than the other end of a step, seen from either end.
    nearer = (
        take(squares, tour)[:, None]
        < torch.stack([lengths, lengths.roll(-1, 1)], 1)[..., None] ** 2
    ).sum(-1)
    skipped = torch.minimum(nearer[:, 0], nearer[:, 1].roll(1, 1)).amax(1)
    statistics = {
        "log_p": log_p,
        "skipped": skipped / min(size / 5, 4 * math.log(size)),
        "stretches": _stretches(take(take(squares, tour).mT, tour)),
    }
    # Regular steps are those of a clock, and its time is the angle. Otherwise the length is.
    regular = (lengths / lengths.roll(1, 1)).log().std(1, keepdim=True) < _REGULAR
    lengths = torch.where(regular, 1.0, whitened_lengths(steps, path.mT @ path / size))
    angles = take(lengths.cumsum(1) / lengths.sum(1, keepdim=True), position)[..., None] * math.tau
    # Random places resolve a third of the harmonics that regular ones do.
    highest = torch.where(regular[:, 0], (size - 1) // 2, size // 6).clamp_max(_MOST_HARMONICS)
    return Guess(owners, angles, highest, statistics | {"coverage": visited(angles)})


def _looks_thin(points: Tensor, near: Tensor) -> Tensor:
    """Whether most points are chosen back by their two nearest, or lie in line between three."""
    own = torch.arange(points.shape[1], device=near.device)[:, None, None]
    mutual = (take(near[..., :2], near[..., :2]) == own).any(-1).all(-1)
    chords = unit(take(points, near[..., :3]) - points[:, :, None])
    cosines = (chords @ chords.mT).flatten(2)
    aligned = (cosines.abs() > _STRAIGHT).all(-1) & (cosines < 0).any(-1)
    # On a curve, a quarter of the points have all three on one side.
    return (mutual.float().mean(1) > 1 / 2) | (aligned.float().mean(1) > 3 / 8)


def _thinness(position: Tensor, steps: Tensor, near: Tensor) -> Tensor:
    """The log p-value (B,) of the better of two signs, under the neighbours of each metric."""
    size = position.shape[1]
    apart = (take(position, near[..., :3]) - position[:, None, :, None]).abs()
    apart = torch.minimum(apart, size - apart)
    turns = take(torch.linalg.vector_norm(unit(steps) - unit(steps.roll(-1, 1)), dim=-1), position)
    # Points that are exactly in line, as counts on their grid are, show nothing.
    bent = turns > EXACT
    beside = (bent[:, None] & (apart[..., :2] == 1).all(-1)).sum(-1).amax(1)
    straight = (bent & (1 - turns.square() / 2 > _STRAIGHT) & (apart[:, 0] <= 3).all(-1)).sum(-1)
    signs = ((beside, _BESIDE_BY_CHANCE), (straight, _STRAIGHT_BY_CHANCE))
    logs = (log_binomial_tail(count, size, chance) for count, chance in signs)
    return torch.minimum(*logs) + math.log(len(signs))


def _stretches(squares: Tensor) -> Tensor:
    """The mean number of separate stretches of the tour among a point's nearest quarter."""
    near = squares <= squares.sort(-1).values[..., squares.shape[1] // 4, None]
    return (near & ~near.roll(1, -1)).sum(-1).float().mean(1)


def _shortest(distances: Tensor, near: Tensor) -> Tensor:
    """A short closed path (B, N) through all points, from greedy starts."""
    clouds, size = distances.shape[:2]
    tours = _greedy(distances)
    run, table = tours.shape[1], distances.flatten()
    tours, near = tours.flatten(0, 1), repeat_rows(near, run)
    offsets = repeat_rows(torch.arange(clouds, device=table.device) * size**2, run)[:, None, None]

    def length(first: Tensor, second: Tensor) -> Tensor:
        index = offsets + first * size + second
        return table.index_select(0, index.flatten()).reshape(index.shape)

    # A thin loop needs few moves. Any other cloud would need more, and is not worth them.
    for step in range(16 + size // 16):
        before, tours = tours, _best_moves(tours, near, length)
        if step % 4 == 3 and (before == tours).all():
            break
    total = length(tours[..., None], tours.roll(1, 1)[..., None]).sum((1, 2))
    return tours[best_rows(total.reshape(clouds, run), 1)]


def _greedy(distances: Tensor) -> Tensor:
    """Tours (B, few, N) that always go to the nearest point not yet seen."""
    clouds, size = distances.shape[:2]
    path = [torch.arange(_STARTS, device=distances.device).expand(clouds, -1)]
    seen = distances.new_zeros(clouds, _STARTS, size)
    for _ in range(size - 1):
        seen = seen.scatter(2, path[-1][..., None], torch.inf)
        path.append((take(distances, path[-1]) + seen).argmin(-1))
    return torch.stack(path, -1)


def _best_moves(tours: Tensor, near: Tensor, length: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Reverse stretches (2-opt), or put points elsewhere: the best moves that keep apart."""
    size = tours.shape[1]
    steps = torch.arange(size, device=tours.device).expand_as(tours)
    position = torch.empty_like(tours).scatter(1, tours, steps)
    own, other = tours[..., None], take(near, tours)
    there, join = take(position, other), length(tours[..., None], other)
    before, after = own.roll(1, 1), own.roll(-1, 1)
    ahead = length(own, after)
    lifted = ahead + ahead.roll(1, 1) - length(before, after)
    gains = []
    for beside, edge in ((after, ahead), (before, ahead.roll(1, 1))):
        partner = take(beside[..., 0], there)
        broken = take(edge[..., 0], there) - join
        gains.append(edge + broken - length(beside, partner))
        gains.append((lifted + broken - length(own, partner)).masked_fill(partner == own, 0.0))
    gain, best = torch.cat(gains, -1).max(-1)
    gain, i = gain.topk(min(_MOVES_AT_ONCE, size))
    best, reach = best.gather(1, i), near.shape[-1]
    kind, j = best // reach, there.flatten(1).gather(1, i * reach + best % reach)
    # Both moves are written for the edge after a position.
    j, reverses = (j - kind // 2) % size, kind % 2 == 0
    i = torch.where(reverses, (i - kind // 2) % size, i)
    made = (gain > ROUNDING) & _keep_apart(torch.minimum(i, j), torch.maximum(i, j), size)
    i, j, steps = i[..., None], j[..., None], steps[:, None]
    shift = ((steps >= i) & (steps < j)).long() - ((steps > j + 1) & (steps <= i)).long()
    moved = torch.where(steps == j + (j < i), i, steps + shift)
    orders = torch.where(reverses[..., None], _reversal(steps, i, j), moved)
    return tours.gather(1, steps[:, 0] + ((orders - steps) * made[..., None]).sum(1))


def _keep_apart(low: Tensor, high: Tensor, size: int) -> Tensor:
    """Which moves (B, K), each between two positions, touch none that comes before them."""
    low, high = low - 1, high + 1
    meet = (low[..., None] <= high[:, None]) & (high[..., None] >= low[:, None])
    at_ends = (low <= 0) | (high >= size - 1)
    return ~(meet | (at_ends[..., None] & at_ends[:, None])).tril(-1).any(-1)


def _unbend(tours: Tensor, squares: Tensor) -> Tensor:
    """Where two stretches touch, the shortest tour may turn back and the true one goes straight on.

    Squared second differences sum to 4 times the squared steps less the squared double steps.
    """
    size = tours.shape[1]
    steps = torch.arange(size, device=tours.device)
    long = (steps[:, None] + _SHORTEST_STRETCH <= steps) & (
        steps - steps[:, None] <= size - _SHORTEST_STRETCH
    )
    for _ in range(_UNBENDINGS):
        table = take(take(squares, tours).mT, tours)
        one, two = (table.roll(-apart, 2).diagonal(dim1=1, dim2=2) for apart in (1, 2))
        cut = 4 * one - two - two.roll(1, 1)
        joined = 4 * table - table.roll(1, 1) - table.roll(1, 2)
        onward = table.roll((-1, -1), (1, 2))
        joined = joined + 4 * onward - onward.roll(-1, 1) - onward.roll(-1, 2)
        gain, best = (
            ((cut[:, None] + cut[..., None] - joined) * long).flatten(1).max(1, keepdim=True)
        )
        if not (gain > ROUNDING).any():
            break
        order = _reversal(steps, best // size, best % size)
        tours = tours.gather(1, torch.where(gain > ROUNDING, order, steps))
    return tours


def _reversal(steps: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The order that reverses the stretch between the edges after two positions."""
    low, high = torch.minimum(first, second), torch.maximum(first, second)
    return torch.where((steps > low) & (steps <= high), low + 1 + high - steps, steps)
