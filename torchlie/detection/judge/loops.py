"""The statistics of loops and noisy tori, which are fitted as series in angles."""

import math

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import masked_quantile, repeat_rows, take
from torchlie.detection.judge.grades import linkage, visited
from torchlie.detection.model.series import (
    Regression,
    angle_of,
    by_plane,
    frequencies,
    regress,
    waves,
)

# How far points reach inside the median radius of a view, as an RMS share of it: 0.29 for a disc
# and 0.24 for a sphere. This and the scatter for one point bound the simulated clouds with no hole.
_DEPTH_BY_CHANCE, _DEPTH_SCATTER = 0.25, 0.2
# The track of a random walk can enclose a hole, and shuffled rows do not show that it is one. So
# beyond this many points, only one in the second number counts as a witness of its own.
_WITNESSES, _DEPENDENT = 100, 20
# Phases that obey a relation with coefficients up to this lie on a curve of the torus.
_RELATIONS = 8
_SECTORS, _POINTS_BY_SECTOR = 8, 24
_POINTS_BY_BEND, _MOST_BENDS = 40, 4
# A harmonic is kept if it has this many times the power that noise gives it, and the second
# more over the number of dimensions that the noise fills.
_ABOVE_NOISE, _ABOVE_NARROW_NOISE = 2.0, 10.0
# The harmonics of a smooth loop never end. Those with less of its power change nothing.
_LEAST_SHARE = 1e-4


def log_binomial_tail(count: Tensor, size: int, chance: float) -> Tensor:
    """The log of the chance of at least `count` successes in `size` trials."""
    hits = torch.arange(size + 1, dtype=torch.float64, device="cpu")
    ways = math.lgamma(size + 1) - (hits + 1).lgamma() - (size - hits + 1).lgamma()
    logs = ways + hits * math.log(chance) + (size - hits) * math.log1p(-chance)
    return logs.flip(0).logcumsumexp(0).flip(0).float().to(count.device)[count]


def ring_statistics(
    points: Tensor, angles: Tensor, neighbors: Tensor
) -> tuple[Tensor, dict[str, Tensor]]:
    """How hollow and how closed the cloud is in the plane of each of its angles (B, N, d).

    Each point is seen in the plane that the others give. Also returns its angles there.
    """
    size, circles = angles.shape[1:]
    first = regress(waves(angles, torch.eye(circles).to(angles)), points)
    centred = points - first.mean
    own = first.influence.mT * (centred * first.residuals).sum(-1, keepdim=True)
    gram = first.loadings @ first.loadings.mT
    views = (centred @ first.loadings.mT - own) @ torch.linalg.inv_ex(gram).inverse
    views = views.nan_to_num(0.0, 0.0, 0.0)
    angles, radii = angle_of(views), by_plane(views.flatten(0, 1).square()).sqrt()
    radii = radii.reshape(angles.shape).mT
    if circles == 1 and (bends := min(size // _POINTS_BY_BEND, _MOST_BENDS)):
        # A loop need not be an ellipse, so radii count against the usual one at their angle.
        outline = regress(waves(angles, frequencies(1, bends, angles)), radii.mT)
        radii = radii / (radii - outline.residuals.mT).clamp_min(1e-6)
    everyone = torch.ones_like(radii, dtype=torch.bool)
    inside = 1 - radii / masked_quantile(radii, everyone, 0.5)[..., None].clamp_min(1e-12)
    depth = inside.clamp_min(0).square().mean(-1).sqrt().amax(1)
    witnesses = size if circles > 1 else min(size, _WITNESSES + size / _DEPENDENT)
    deviations = (_DEPTH_BY_CHANCE - depth) / _DEPTH_SCATTER * witnesses**0.5
    # Clusters are hollow in any view that parts them.
    few = angles[:, : neighbors.shape[1]].mT.flatten(0, 1)
    link = linkage(few, repeat_rows(neighbors, circles)).reshape(-1, circles).amin(1)
    log_p = torch.special.log_ndtr(-deviations.cpu()).to(depth.device)
    statistics = {"log_p": log_p * link, "coverage": visited(angles)}
    if circles > 1:
        mean = waves(angles, frequencies(circles, _RELATIONS, angles)[:, circles:]).mean(1)
        statistics["locked"] = by_plane(mean.square()).amax(1).sqrt()
    return angles, statistics


def fit_series(
    points: Tensor, angles: Tensor, table: Tensor, highest: Tensor | None = None, least: float = 0.0
) -> tuple[Tensor, Regression]:
    """Which harmonics (B, F) stand out from the noise, and the series in them.

    They are those of `table`, in each row up to `highest` (B,), with shares of at least `least`.
    """
    size, features = points.shape[1], waves(angles, table)
    if highest is not None:
        # Where there could be a parameter for each point, the weaker harmonics show the noise.
        power = by_plane((features.mT @ points).square().sum(-1))
        power = power * (table.abs().amax(0) <= highest[:, None])
        chosen = power >= power.topk(min(size // 4, len(power[0]))).values[:, -1:].clamp_min(1e-30)
        features = features * repeat_rows(chosen.T, 2).T[:, None]
    whole = regress(features, points)
    left = points - whole.mean - features @ whole.loadings
    spread = left.mT @ left
    total = spread.diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
    filled = total.square() / spread.square().sum((1, 2))[:, None]
    freedom = size - 1 - (features.abs().amax(1) > 0).sum(1, keepdim=True)
    noise = by_plane(whole.influence.square().sum(-1)) * total / freedom.clamp_min(1)
    power = by_plane(whole.loadings.square().sum(-1))
    floor = (noise * (_ABOVE_NOISE + _ABOVE_NARROW_NOISE / filled)).nan_to_num(0.0)
    floor = torch.maximum(floor, max(least, _LEAST_SHARE) * power.sum(1, keepdim=True))
    kept = (power > floor) | (power == power.amax(1, keepdim=True))
    if len(table) > 1:  # Without both of its circles a torus is none.
        kept = kept | (table.abs().sum(0) == 1)
    return kept, regress(features * repeat_rows(kept.T, 2).T[:, None], points)


def length_scatter(fitted: Regression) -> Tensor:
    """The variance of the residuals' squared lengths, over that of Gaussian noise."""
    left = fitted.residuals
    gaussian = 2 * (left.mT @ left / left.shape[1]).square().sum((1, 2))
    return left.square().sum(-1).var(1) / gaussian


def thickness(fitted: Regression, angles: Tensor) -> Tensor:
    """The variance left in one direction, sector by sector, over the series' for one circle.

    Noise spreads over many directions. A sheet or a further circle takes one or two.
    """
    size, circles = angles.shape[1:]
    sectors = max(1, min(_SECTORS, size // _POINTS_BY_SECTOR))
    order = angles[..., 0].remainder(math.tau).argsort(1)[:, : size - size % sectors]
    left = take(fitted.residuals, order).unflatten(1, (sectors, -1)).nan_to_num(0.0, 0.0, 0.0)
    each, width = left.shape[2:]
    variances = _linalg.eigvalsh(left.mT @ left / each)
    # Even noise has a largest variance of this many times the mean (Marchenko and Pastur).
    by_chance = variances[..., :-1].mean(-1) * (1 + (width / each) ** 0.5) ** 2
    return circles * (variances[..., -1] - by_chance).mean(1) / fitted.explained.clamp_min(1e-6)
