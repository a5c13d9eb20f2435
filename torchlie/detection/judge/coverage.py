"""How much of an orbit the points visit, and whether a part is enough to tell the whole."""

import math

import torch
from torch import Tensor

from torchlie._batch import lengths, masked_median, masked_quantile, squared_distances, take
from torchlie._linalg import ordered
from torchlie.detection.judge.grades import angle_gaps, grid_order
from torchlie.detection.model.orbit import Orbit
from torchlie.detection.prepare.dimensions import points_needed
from torchlie.liepca.neighbors import nearest

# Places of the orbit from which the reverse Hausdorff distance is sharpened.
CLIMBERS = 4
# Uneven sampling alone leaves up to the first share of an orbit looking empty, and the second in
# one gap of a circle. Chance adds the gaps of the third number of points.
_MOST_EMPTY, _EMPTY, _EMPTY_GAPS = 0.3, 0.11, 8
# It leaves at most the second share in gaps of this many times the volume of the widest usual one.
_DEEP, _DEEPLY_EMPTY = 4, 0.012
# The widest gap between N random angles is seldom more than log N and this many mean gaps.
_WIDEST_GAP = 2
# The gaps of a fine grid are no holes, even if it is finer still along one axis.
_SMALL_GAP = 0.1
# Gaps over this many median gaps are holes: a few strays around a clump cover nothing.
_UNEVEN = 30.0
# Five clumps always lie on an ellipse, and six are too often evenly spaced on one.
FEWEST_PLACES = 7
# Even an exact fit counts as this noisy: two short lines are part of a very flat ellipse.
_LEAST_NOISE = 0.01
_PAIRED = 256
# A dimension is read between the distances within which these shares of its pairs lie.
_PAIR_SHARES = 0.02, 0.2


def coverage(
    orbit: Orbit,
    points: Tensor,
    elements: Tensor,
    feet: Tensor,
    inliers: Tensor,
    spacing: Tensor,
    pliable: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The empty share of the orbit; its excess over chance; the farthest distance, and places.

    Where the map is `pliable` it can stretch an arc to look closed, so no wide gap is excused.
    """
    group = orbit.action.group
    places = group.spread(orbit.probes, points)
    probes = orbit.at(places[None])
    closest = nearest(probes.nan_to_num(), feet, 1, inliers)[..., 0]
    gaps = lengths(probes - take(feet, closest))
    spaced = inliers[:, : spacing.shape[1]]
    widest = _UNEVEN * masked_median(spacing, spaced)
    usual = torch.fmin(masked_quantile(spacing, spaced, 0.99), widest).clamp_min(_SMALL_GAP)
    uncovered, deep = (
        (gaps > (usual * factor ** (1 / orbit.dimension))[:, None]).float().mean(1)
        for factor in (1, _DEEP)
    )
    by_chance = _EMPTY_GAPS / inliers.sum(1)
    excess = torch.maximum(uncovered - _MOST_EMPTY, deep - _DEEPLY_EMPTY - by_chance)
    if group.dimension == 1:
        # Distances saturate between the few points of a winding curve, and its angles do not.
        count = inliers.sum(1)
        widest = angle_gaps(elements[..., 0], inliers).amax(1) / math.tau
        beyond = widest - count.log() / count - (_EMPTY + _WIDEST_GAP / count) * ~pliable
        uncovered = torch.maximum(uncovered, widest * (beyond > 0))
        excess = torch.maximum(excess, beyond)
        # The places of a finite cycle are all that there is to visit.
        enough = max(points_needed(points.shape[-1]), FEWEST_PLACES)
        excess = excess * (grid_order(elements[..., 0], inliers) < enough)
    reverse = lengths(probes - take(points, closest)).topk(CLIMBERS)
    return uncovered, excess, reverse.values[:, 0], places[reverse.indices]


def part_statistics(
    orbit: Orbit, feet: Tensor, inliers: Tensor, asked: Tensor, rms: Tensor, uncovered: Tensor
) -> dict[str, Tensor]:
    """For the rows `asked`: many orbits pass through a few clumps, a short arc or a thin curve."""
    if not len(rows := asked.nonzero()[:, 0]):
        return {}
    dimension, seen = orbit.dimension, pair_dimension(feet[rows], inliers[rows])
    statistics = {
        "part": torch.ones_like(rms),
        "part_dimension": torch.ones_like(rms).index_copy(0, rows, seen) / dimension,
        # The bend of a part, from which the rest is inferred, goes with the square of its extent.
        "noise_over_bend": rms.clamp_min(_LEAST_NOISE) / (1 - uncovered) ** (2 / dimension),
    }
    return {name: value.masked_fill(~asked, torch.nan) for name, value in statistics.items()}


def pair_dimension(points: Tensor, mask: Tensor) -> Tensor:
    """(B,): the power of the distance with which the number of pairs within it grows."""
    points, mask = points[:, :_PAIRED], mask[:, :_PAIRED]
    others = torch.ones_like(mask[0, :, None] & mask[0]).triu(1)
    pairs = (mask[:, :, None] & mask[:, None] & others).flatten(1)
    squares = squared_distances(points, points).flatten(1)
    squares = ordered(squares.masked_fill(~pairs, torch.inf))
    levels = torch.tensor(_PAIR_SHARES, dtype=points.dtype).to(points.device)
    places = ((pairs.sum(1, keepdim=True) - 1).clamp_min(0) * levels).long()
    logs = squares.gather(1, places).log() / 2
    return (levels.log().diff() / logs.diff())[..., 0]
