"""The single questions that a verdict asks of the residuals and of the coverage."""

import torch
from torch import Tensor

from torchlie._batch import masked_mean, masked_median, masked_quantile, take
from torchlie.detection.model.orbit import Orbit
from torchlie.detection.prepare.reduction import View
from torchlie.groups import Group
from torchlie.liepca.neighbors import nearest

# Places of the orbit from which the reverse Hausdorff distance is sharpened.
CLIMBERS = 4
# Isotropic noise does not put this much more variance in one direction than in the others.
_LOPSIDED = 5.0
_FOLD_POINTS = 192
_FOLD_STRETCH = 2.5
# The gaps of a fine grid are no holes, even if it is finer still along one axis.
_SMALL_GAP = 0.1
# Gaps over this many median gaps are holes: a few strays around a clump cover nothing.
_UNEVEN = 30.0


def noise_cutoff(distances: Tensor, valid: Tensor) -> Tensor:
    """Far in the tail of the noise. Norms to the power ⅔ are near normal (Wilson–Hilferty)."""
    median = masked_median(distances, valid)
    quartile = masked_median(distances, valid & (distances <= median[:, None]))
    deviation = (median ** (2 / 3) - quartile ** (2 / 3)) / 0.674
    return torch.maximum((median ** (2 / 3) + 5.5 * deviation) ** 1.5, 2.5 * median)


def is_patterned(values: Tensor, neighbor: Tensor, mask: Tensor) -> Tensor:
    """Whether neighbours along the orbit have alike values (B, S, k), as noise would not."""
    own, mask = values[:, : neighbor.shape[1]], mask[:, : neighbor.shape[1]]
    alike = masked_mean((own * take(values, neighbor)).sum(-1), mask)
    return alike > masked_mean(own.square().sum(-1), mask) * (0.2 + 2 / mask.sum(1).sqrt())


def is_lopsided(orbit: Orbit, elements: Tensor, residuals: Tensor, asked: Tensor) -> Tensor:
    """Whether the residuals, carried back to the base point, mostly share one direction.

    That is the mark of an orbit which is right in all planes but one.
    """
    rows = asked.nonzero()[:, 0]
    if len(rows) == 0:
        return asked
    orbit, group = orbit[rows], orbit.action.group
    back = orbit.action.apply(group.inverse(elements[rows]), residuals[rows, :, None])[:, :, 0]
    variances = torch.linalg.eigvalsh((back.mT @ back).nan_to_num(0.0, 0.0, 0.0))
    others = back.shape[-1] - orbit.dimension - 1
    lopsided = others * variances[:, -1] > _LOPSIDED * variances[:, :-1].sum(1)
    return asked.index_copy(0, rows, lopsided)


def dropped_is_structure(view: View, neighbor: Tensor, mask: Tensor) -> Tensor:
    """Whether the components after the kept ones are more than noise."""
    dropped = view.dropped * mask[..., None]
    squares = dropped[..., 0].square()
    # A coordinate of a circle has kurtosis 1.5, uniform noise 1.8 and Gaussian noise 3.
    circular = masked_mean(squares.square(), mask) < 1.7 * masked_mean(squares, mask).square()
    large = view.dropped_ratio > 0.6
    present = view.dropped_ratio > view.rounding.clamp_min(1e-5)
    return present & (is_patterned(dropped, neighbor, mask) | circular | large)


def probe_count(group: Group) -> int:
    return 256 if group.dimension == 1 else 1024


def coverage(
    orbit: Orbit, points: Tensor, feet: Tensor, inliers: Tensor, spacing: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The share of the orbit farther from the data than they are from each other; the farthest."""
    group = orbit.action.group
    elements = group.spread(probe_count(group), points)
    probes = orbit.at(elements[None])
    closest = nearest(probes.nan_to_num(), feet, 1, inliers)[..., 0]
    gaps = torch.linalg.vector_norm(probes - take(feet, closest), dim=-1)
    spaced = inliers[:, : spacing.shape[1]]
    widest = _UNEVEN * masked_median(spacing, spaced)
    usual = torch.fmin(masked_quantile(spacing, spaced, 0.99), widest).clamp_min(_SMALL_GAP)
    reverse = torch.linalg.vector_norm(probes - take(points, closest), dim=-1).topk(CLIMBERS)
    return (gaps > usual[:, None]).float().mean(1), reverse.values[:, 0], elements[reverse.indices]


def folds(orbit: Orbit, feet: Tensor, residuals: Tensor, mask: Tensor, asked: Tensor) -> Tensor:
    """Whether the residuals fill the space between the orbit's strands.

    If they do, stretching them brings points to other strands and not farther from the orbit.
    """
    rows = asked.nonzero()[:, 0]
    if len(rows) == 0:
        return asked
    few = (rows, slice(0, _FOLD_POINTS))
    orbit, stretched, mask = orbit[rows], _FOLD_STRETCH * residuals[few], mask[few]
    moved = feet[few] + stretched
    before = stretched.square().sum(-1)
    after = orbit.distances(orbit.locate(moved), moved).square()
    folded = masked_mean(after, mask) < 0.5 * masked_mean(before, mask)
    if not orbit.action.group.spin:
        # Filling one direction hides behind noise in the others, but still moves 60% of the points
        # to another strand. Orbits of SU(2) are exempt: their own sheets can nearly coincide.
        folded = folded | (masked_mean((after < 0.999 * before).float(), mask) > 0.45)
    return asked.index_copy(0, rows, folded)
