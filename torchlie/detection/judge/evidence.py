"""Step 4: how far the points are from an orbit, and the statistics that the rules ask for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie._batch import Batch, lengths, masked_mean, masked_median, take
from torchlie.detection.judge.coverage import coverage, part_statistics
from torchlie.detection.judge.rules import (
    DIRECTED_LIMIT,
    LARGEST_NOISE,
    PATTERN_LIMIT,
    SYMMETRIC_LIMIT,
    decide,
)
from torchlie.detection.model.orbit import EXACT, Model, Orbit
from torchlie.detection.model.series import regress
from torchlie.detection.options import Options
from torchlie.detection.prepare.reduction import View
from torchlie.liepca.neighbors import nearest

_LOG_NORMAL = math.log(math.tau * math.e) / 2
# A map that has blown up sends points past the range in which distances are kept.
_LARGEST_STRETCH = 1e4
# An outlier is this many deviations into the tail of the noise, this many median distances away,
# and this many times farther than rounding can move it. It costs this many nats more than a blob's.
_TAIL, _LEAST_MEDIANS, _LEAST_ROUNDINGS, _OUTLIER_NATS = 5.5, 2.5, 10, 3
# Nats over the whole cloud that a search gains by choosing the best of its candidates.
_SEARCH_NATS = 20
# Nats for each dimension by which a solid with sharp edges, such as a cube, beats a Gaussian.
_SOLID_NATS = 0.18
# In sparse samples, wrong orbits fitted as closely as the first, or as the second for each point
# that the map has for a parameter, but never closer.
_CHANCE_NOISE, _CHANCE_SLOPE = 0.09, 0.15
# With fewer points than this for each parameter, the map bends a random walk onto part of an orbit
# and leaves no pattern. A part's noise is then taken to be larger, by the square of the shortfall.
_ENOUGH_FOR_PART = 1.5
# Products of standardised values are cut off here, or a few points would make the pattern.
_WILD = 4.0
_PATTERN_POINTS, _CROSSING_POINTS, _STRETCH = 1024, 192, 2.5


@dataclass(frozen=True)
class Evidence(Batch):
    elements: Tensor  # (B, S, ·): each point's place on the orbit
    distances: Tensor  # (B, S), from each point to the orbit
    cutoff: Tensor  # (B,): points farther than this are outliers
    hausdorff: Tensor  # (B,), without the outliers
    emptiest: Tensor  # (B, few, ·): the elements at which the orbit is farthest from the data
    typical: Tensor  # (B,): the distance that is reported for a runner-up
    rms: Tensor  # (B,)
    uncovered: Tensor  # (B,): the share of the orbit with no data near
    log_p: Tensor  # (B,): against a cloud with no hole
    score: Tensor  # (B,): nats for each point; lower is better
    rule: Tensor  # (B,): a position in RULES
    grade: Tensor  # (B,): a position in VERDICTS


def description_length(model: Model, noise: Tensor, rounding: Tensor) -> Tensor:
    """Nats to give a point's place on the orbit, then its residual, of typical norm `noise`.

    A longer or larger orbit passes closer to anything, and here it pays for that.
    """
    across = model.matrix.shape[-1] - model.orbit.dimension
    deviation = torch.maximum(noise, rounding.clamp_min(EXACT)) / across.sqrt()
    stretch = torch.linalg.slogdet(model.matrix).logabsdet
    length = across * (deviation.log() + _LOG_NORMAL) + model.orbit.log_volume - stretch
    length = length.masked_fill(model.matrix.abs().amax((1, 2)) > _LARGEST_STRETCH, torch.inf)
    return length.nan_to_num(torch.inf, torch.inf, torch.inf)


def preference(length: Tensor, orbit: Orbit) -> Tensor:
    """Counts the orbit's size once more, so that a complex candidate has to win clearly."""
    # Orbits of a product can have one volume under many weights, so these break the tie.
    weights = 0.05 * orbit.action.weights.square().sum((1, 2)).log1p()
    score = length + orbit.log_volume.clamp_min(0) + weights
    return score.nan_to_num(torch.inf, torch.inf, torch.inf)


def weigh(model: Model, view: View, options: Options) -> Evidence:
    """The evidence for one model of each cloud."""
    orbit, valid, dim = model.orbit, view.valid, view.points.shape[-1]
    exact = view.rounding.clamp_min(EXACT)
    points = model.place(view.points)
    elements = orbit.locate_all(points, valid, exact)
    feet = orbit.at(elements).nan_to_num()
    residuals = points - feet
    distances = lengths(residuals)

    median = masked_median(distances, valid)
    cutoff = torch.maximum(_noise_cutoff(distances, median, valid), _LEAST_ROUNDINGS * exact)
    near = valid & (distances <= cutoff.clamp_min(DIRECTED_LIMIT)[:, None])
    anchors = feet[:, :_PATTERN_POINTS]
    neighbor = nearest(anchors, feet, 1, near, skip_self=True)[..., 0]
    clipped = residuals * (cutoff[:, None] / distances.clamp_min(1e-30)).clamp_max(1)[..., None]
    pattern = _pattern(clipped, neighbor, near)
    pattern = pattern * (masked_mean(clipped.square().sum(-1), near).sqrt() > exact)
    # A smooth departure from the orbit is misfit, not outliers, unless it is gross.
    cutoff = torch.where(pattern > PATTERN_LIMIT, cutoff.clamp_min(DIRECTED_LIMIT), cutoff)
    if not options.refine:
        cutoff = torch.full_like(cutoff, torch.inf)
    inliers = valid & (distances <= cutoff[:, None])
    count = inliers.sum(1)
    outlier_share = 1 - count / valid.sum(1)
    rms = masked_mean(distances.square(), inliers).sqrt()
    hausdorff = (distances * inliers).amax(1)

    across, parameters = dim - orbit.dimension, dim * (dim + 1)
    # The fitted map has absorbed as many of the residuals' degrees of freedom as it has parameters.
    noise = rms * (count * across / (count * across - parameters).clamp_min(1)).sqrt()
    length = description_length(model, noise, view.rounding)
    gaussian = dim * (_LOG_NORMAL - math.log(dim) / 2)
    gain = gaussian - length
    length = length + outlier_share * (gain.clamp(0, 1e3) + _OUTLIER_NATS)
    spacing = lengths(anchors - take(feet, neighbor))
    shortfall = (_ENOUGH_FOR_PART * parameters / count).clamp_min(1)
    pliable = view.wide & (rms > exact) & (shortfall > 1)
    uncovered, excess, reverse, emptiest = coverage(
        orbit, points, elements, feet, inliers, spacing, pliable
    )
    partial = (excess > 0) & (reverse > SYMMETRIC_LIMIT)
    radii = lengths(points)
    radial = masked_mean((radii - masked_mean(radii, inliers)[:, None]).square(), inliers).sqrt()
    noisy = rms > exact
    doubted = rms.clamp_min(exact) * shortfall.square()
    # A code, with its map, saves k nats on a cloud's own law with a chance of at most exp(−k).
    saved = valid.sum(1) * (gaussian - length - _SOLID_NATS * dim) - parameters / 2 * count.log()
    statistics = {
        "hausdorff": hausdorff,
        "outlier_share": outlier_share,
        "gain": gain - _SEARCH_NATS / count,
        "crossing": _crossing(orbit, feet, residuals, inliers, noisy & (rms < DIRECTED_LIMIT)),
        "noise_over_chance": noise / _chance_noise(count, dim),
        "spare_equations": count * across - parameters + orbit.action.group.dimension,
        "nats_saved": saved,
        "excess_empty": excess,
        **part_statistics(orbit, feet, inliers, partial, doubted, uncovered),
        "points_to_cover": count / 2**orbit.dimension / (orbit.dimension > 1),
        **(_dropped(view, radii, neighbor, near) if options.dim is None else {}),
        "pattern": pattern,
        "tangential": noisy * rms / (radial * across.sqrt()),
        "rms": rms,
    }
    # A small orbit with huge residuals is a Gaussian in disguise, and must not win on simplicity.
    score = preference(length, orbit) + view.log_scale + 10 * (rms - LARGEST_NOISE).clamp(0, 0.4)
    measured = hausdorff, emptiest, median, rms, uncovered, -saved.clamp_min(0), score
    return Evidence(elements, distances, cutoff, *measured, *decide(statistics))


def largest_noise(count: Tensor, dim: int) -> Tensor:
    """The RMS residual past which the rules believe no orbit through so many points."""
    return _chance_noise(count, dim).clamp_max(LARGEST_NOISE)


def _chance_noise(count: Tensor, dim: int) -> Tensor:
    return (_CHANCE_SLOPE * count / (dim * (dim + 1))).clamp_min(_CHANCE_NOISE)


def _noise_cutoff(distances: Tensor, median: Tensor, valid: Tensor) -> Tensor:
    """Far in the tail of the noise. Norms to the power ⅔ are near normal (Wilson–Hilferty)."""
    quartile = masked_median(distances, valid & (distances <= median[:, None]))
    deviation = (median ** (2 / 3) - quartile ** (2 / 3)) / 0.674  # a normal's quartile
    return torch.maximum((median ** (2 / 3) + _TAIL * deviation) ** 1.5, _LEAST_MEDIANS * median)


def _pattern(values: Tensor, neighbor: Tensor, mask: Tensor) -> Tensor:
    """The correlation of values (B, S, k) between neighbours, less two standard errors."""
    own, mask = values[:, : neighbor.shape[1]], mask[:, : neighbor.shape[1]]
    alike = masked_mean((own * take(values, neighbor)).sum(-1), mask)
    return alike / masked_mean(own.square().sum(-1), mask) - 2 / mask.sum(1).sqrt()


def _dropped(view: View, radii: Tensor, neighbor: Tensor, mask: Tensor) -> dict[str, Tensor]:
    """Whether the components after the kept ones are more than noise."""
    # No rule objects to NaN. The search itself, in float32, resolves no smaller spread than 1e-5.
    absent = ~(view.dropped_ratio > view.rounding.clamp_min(1e-5))
    if absent.all():
        return {}
    dropped = view.dropped * mask[..., None]
    squares = dropped[..., 0].square()
    # Where the angle winds twice, neighbours on the orbit have opposite values, and like products.
    products = (dropped[..., None] * dropped[..., None, :]).flatten(2).clamp(-_WILD, _WILD)
    products = products - masked_mean(products.mT, mask[:, None])[:, None]
    # On part of a larger sphere, the dropped components tell how far a point is off the orbit.
    linked = regress(torch.cat([dropped, products], -1), radii[..., None], mask).explained
    statistics = {
        "dropped_link": linked,
        "dropped_pattern": torch.fmax(*(_pattern(v, neighbor, mask) for v in (dropped, products))),
        "dropped_kurtosis": masked_mean(squares.square(), mask) / masked_mean(squares, mask) ** 2,
        "narrow": (~view.wide).float(),
    }
    return {name: value.masked_fill(absent, torch.nan) for name, value in statistics.items()}


def _crossing(orbit: Orbit, feet: Tensor, residuals: Tensor, mask: Tensor, asked: Tensor) -> Tensor:
    """In the rows `asked`, the share of points that a stretched residual takes to other turns."""
    rows, shares = asked.nonzero()[:, 0], torch.zeros_like(feet[:, 0, 0])
    if len(rows) == 0 or orbit.action.group.spin:  # Sheets of SU(2) can nearly coincide by nature.
        return shares
    few = (rows, slice(0, _CROSSING_POINTS))
    orbit, stretched = orbit[rows], _STRETCH * residuals[few]
    moved = feet[few] + stretched
    after = orbit.distances(orbit.locate(moved), moved)
    nearer = after.square() < 0.999 * stretched.square().sum(-1)  # by more than rounding
    return shares.index_copy(0, rows, masked_mean(nearer.float(), mask[few]))
