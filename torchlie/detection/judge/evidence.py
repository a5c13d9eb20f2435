"""Step 4: how far the points are from an orbit, and the statistics that the rules ask for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import Batch, dot, lengths, masked_mean, masked_median, take
from torchlie.detection.judge.coverage import coverage, part_statistics
from torchlie.detection.judge.rules import (
    DIRECTED_LIMIT,
    LARGEST_NOISE,
    PATTERN_LIMIT,
    SYMMETRIC_LIMIT,
    decide,
)
from torchlie.detection.model.orbit import EXACT, Model, Orbit
from torchlie.detection.model.refine import across_tangents
from torchlie.detection.model.relations import LARGEST_COEFFICIENT, relations
from torchlie.detection.model.series import regress
from torchlie.detection.prepare.dimensions import deviation
from torchlie.detection.prepare.reduction import View
from torchlie.detection.request.options import Options
from torchlie.liepca.neighbors import nearest
from torchlie.liepca.tangents import orthonormal_rows

_LOG_NORMAL = math.log(math.tau * math.e) / 2
# A map that has blown up sends points past the range in which distances are kept.
_LARGEST_STRETCH = 1e4
# An outlier is this many deviations into the tail of the noise, and this many times farther than
# rounding can move it. It costs this many nats more than a point of a blob.
_TAIL, _LEAST_ROUNDINGS, _OUTLIER_NATS = 5.5, 10, 3
# The best orbit through a solid cloud saves up to the first number of nats on a Gaussian at each
# point, and the choice among candidates saves the second over the whole cloud.
_SOLID_NATS, _SEARCH_NATS = 0.5, 10
# In sparse samples, wrong orbits fitted as closely as the first, or as the second for each point
# that the map has for a parameter, but never closer.
_CHANCE_NOISE, _CHANCE_SLOPE = 0.09, 0.15
# With fewer points than this for each parameter, the map bends a random walk onto part of an orbit
# and leaves no pattern. A part's noise is then taken to be larger, by the square of the shortfall.
_ENOUGH_FOR_PART = 1.5
# Products of standardised values are cut off here, or a few points would make the pattern.
_WILD = 4.0
# Any finite stretch of a flow that fills a torus obeys some relation with a larger coefficient than
# the first. A relation is simple if its coefficients sum to at most the second.
_SHORT_RELATION, _SIMPLE_RELATION = 12, 3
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
    locked: Tensor  # (B,): whether the points may keep to a subgroup
    tangential: Tensor  # (B,): the residuals, over what their radial part implies
    scatter: Tensor  # (B,): of the radius in the least hollow block, over a Gaussian's
    saved: Tensor  # (B,): nats on a Gaussian, over the whole cloud
    score: Tensor  # (B,): nats for each point; lower is better
    rule: Tensor  # (B,): a position in RULES
    grade: Tensor  # (B,): a position in VERDICTS


def description_length(model: Model, noise: Tensor, rounding: Tensor) -> Tensor:
    """Nats to give a point's place on the orbit, then its residual, of typical norm `noise`.

    A longer or larger orbit passes closer to anything, and here it pays for that.
    """
    across = model.matrix.shape[-1] - model.orbit.dimension
    each = torch.maximum(noise, rounding.clamp_min(EXACT)) / across.sqrt()
    stretch = torch.linalg.slogdet(model.matrix).logabsdet
    length = across * (each.log() + _LOG_NORMAL) + model.orbit.log_volume - stretch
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
    exact, spin = view.rounding.clamp_min(EXACT), orbit.action.group.spin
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
    length = length + outlier_share * ((gaussian - length).clamp(0, 1e3) + _OUTLIER_NATS)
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
    # A Gaussian has half of the map's parameters too.
    saved = valid.sum(1) * (gaussian - length - _SOLID_NATS) - parameters / 4 * count.log()
    log_p = (_SEARCH_NATS - saved).clamp_max(0)
    # Even an exact fit shows nothing unless a few equations are left to check it.
    unchecked = count * across + orbit.action.group.dimension < parameters + 3
    # The leading components of any bent sheet are its quadratics, as those of a sphere's are.
    unchecked |= pliable & spin
    related, relation = _locked(elements[..., : orbit.action.group.circles], inliers)
    if spin:
        relation = torch.maximum(relation, _lopsided(orbit, elements, inliers))
    tangential = noisy * rms / (radial * across.sqrt())
    scatter = _block_scatter(orbit, points, inliers)
    statistics = {
        "hausdorff": hausdorff,
        "outlier_share": outlier_share * shortfall.square(),
        "log_p": log_p,
        "crossing": _crossing(orbit, feet, residuals, inliers, noisy & (rms < DIRECTED_LIMIT)),
        "noise_over_chance": (noise / _chance_noise(count, dim)).masked_fill(unchecked, torch.inf),
        "excess_empty": excess,
        **part_statistics(orbit, feet, inliers, partial, doubted, uncovered),
        "points_to_cover": count / 2**orbit.dimension / (orbit.dimension > 1),
        **(_dropped(view, points, neighbor, near, spin) if options.dim is None else {}),
        "pattern": pattern,
        "block_scatter": scatter,
        "sphere_scatter": scatter * spin,
        "relation": relation,
        "tangential": tangential,
        "rms": rms,
    }
    # Whitening magnifies the noise of weak components. Against other orbits, this one may instead
    # count its noise as equal in all of the cloud's own directions.
    gain = noisy * (
        _gain_in_own_metric(model, view, elements, residuals, inliers) if noisy.any() else 0.0
    )
    # A small orbit with huge residuals is a Gaussian in disguise, and must not win on simplicity.
    score = preference(length - gain, orbit) + 10 * (rms - LARGEST_NOISE).clamp(0, 0.4)
    measured = hausdorff, emptiest, median, rms, uncovered, log_p, related, tangential, scatter
    ranking = saved + count * gain, score + view.log_scales.sum(1)
    return Evidence(elements, distances, cutoff, *measured, *ranking, *decide(statistics))


def _gain_in_own_metric(
    model: Model, view: View, elements: Tensor, residuals: Tensor, mask: Tensor
) -> Tensor:
    """The nats that a residual costs less if the noise is isotropic before whitening, or 0."""
    few, orbit = slice(0, _PATTERN_POINTS), model.orbit
    scales = (view.log_scales - view.log_scales.mean(1, keepdim=True)).exp()
    to_own = torch.linalg.inv_ex(model.matrix).inverse * scales[:, None]
    tangents = orbit.frames(elements[:, few])[1]
    tangents = (tangents.flatten(1, 2) @ to_own).reshape(tangents.shape)
    axes, residuals, mask = orthonormal_rows(tangents), residuals[:, few], mask[:, few]
    stretches = dot(axes, tangents).log().where((orbit.tangents != 0).any(-1)[:, None], 0.0).sum(-1)
    own = across_tangents(residuals @ to_own, axes)
    ratio = masked_mean(dot(own, own), mask) / masked_mean(dot(residuals, residuals), mask)
    across = residuals.shape[-1] - orbit.dimension
    cost = across * ratio.log() / 2 + masked_mean(stretches, mask)
    return (torch.linalg.slogdet(to_own).logabsdet - cost).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)


def largest_noise(count: Tensor, dim: int) -> Tensor:
    """The RMS residual past which the rules believe no orbit through so many points."""
    return _chance_noise(count, dim).clamp_max(LARGEST_NOISE)


def _chance_noise(count: Tensor, dim: int) -> Tensor:
    return (_CHANCE_SLOPE * count / (dim * (dim + 1))).clamp_min(_CHANCE_NOISE)


def _noise_cutoff(distances: Tensor, median: Tensor, valid: Tensor) -> Tensor:
    """Far in the tail of the noise. Norms to the power ⅔ are near normal (Wilson–Hilferty)."""
    quartile = masked_median(distances, valid & (distances <= median[:, None]))
    sigma = (median ** (2 / 3) - quartile ** (2 / 3)) / 0.674  # a normal's quartile
    return (median ** (2 / 3) + _TAIL * sigma) ** 1.5


def _pattern(values: Tensor, neighbor: Tensor, mask: Tensor) -> Tensor:
    """The correlation of values (B, S, k) between neighbours, less two standard errors."""
    own, mask = values[:, : neighbor.shape[1]], mask[:, : neighbor.shape[1]]
    alike = masked_mean((own * take(values, neighbor)).sum(-1), mask)
    return alike / masked_mean(own.square().sum(-1), mask) - 2 / mask.sum(1).sqrt()


def _block_scatter(orbit: Orbit, points: Tensor, mask: Tensor) -> Tensor:
    """How much the radius varies in the least hollow irreducible block, over a Gaussian's."""
    sizes = orbit.action.sizes
    block = ((1 / sizes).cumsum(1) - 0.5 / sizes).floor()
    together = (block[:, :, None] == block[:, None]).to(points.dtype)
    radii, mask = (together @ points.mT.square()).sqrt(), mask[:, None]
    # The radius of k normal variables varies by about 1/√(2k) of its mean.
    return (deviation(radii, mask) / masked_mean(radii, mask) * (2 * sizes).sqrt()).amax(1)


def _locked(angles: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Whether angles (B, N, d) obey any relation; and how strongly they obey a short one."""
    if angles.shape[-1] not in LARGEST_COEFFICIENT:
        return torch.full_like(mask[:, 0], angles.shape[-1] > 1), mask[:, 0] * 0.0
    table, excess = relations(angles, mask)
    strength, best = (excess * (table.abs().amax(1) <= _SHORT_RELATION)).max(1)
    # Uneven sampling also makes phases agree, and best in the simplest relations.
    simple = table[best].abs().sum(1) <= _SIMPLE_RELATION
    return excess.amax(1) > 0, torch.where(simple, strength, strength.sign())


def _lopsided(orbit: Orbit, elements: Tensor, mask: Tensor) -> Tensor:
    """Twice the norm of the mean rotation, beyond chance: 1 on half of SO(3).

    Where an orbit's sheets pass closer than its points are, such a half leaves no hole in space.
    """
    turns, count = elements[..., -4:].nan_to_num() * mask[..., None], mask.sum(1)
    moments = _linalg.eigvalsh(turns.mT @ turns / count[:, None, None].clamp_min(1))
    norm = moments[:, 2:].sum(1) - moments[:, :2].sum(1)
    return 2 * (norm - 3 / count.sqrt()) * (orbit.dimension == orbit.action.group.dimension)


def _dropped(
    view: View, points: Tensor, neighbor: Tensor, mask: Tensor, spin: bool
) -> dict[str, Tensor]:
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
    linked = regress(torch.cat([dropped, products], -1), lengths(points)[..., None], mask).explained
    statistics = {
        "dropped_link": linked,
        "dropped_pattern": torch.fmax(*(_pattern(v, neighbor, mask) for v in (dropped, products))),
        "dropped_kurtosis": masked_mean(squares.square(), mask) / masked_mean(squares, mask) ** 2,
        "narrow": (~view.wide).float(),
    }
    if spin:
        # A vector at right angles to a sphere's radius has no mean, but its spread turns with it.
        first, second = torch.triu_indices(view.dim, view.dim, device="cpu").to(points.device)
        quadratics = (points[..., first] * points[..., second] * view.dim).clamp(-_WILD, _WILD)
        statistics["dropped_nats"] = regress(quadratics, products, mask).explained * mask.sum(1)
    return {name: value.masked_fill(absent, torch.nan) for name, value in statistics.items()}


def _crossing(orbit: Orbit, feet: Tensor, residuals: Tensor, mask: Tensor, asked: Tensor) -> Tensor:
    """In the rows `asked`, the share of points that a stretched residual takes to other turns."""
    rows, shares = asked.nonzero()[:, 0], torch.zeros_like(feet[:, 0, 0])
    if len(rows) == 0 or not orbit.action.group.circles:
        return shares
    few, orbit = (rows, slice(0, _CROSSING_POINTS)), orbit[rows]
    # Only in the planes: sheets of SU(2) can nearly coincide by nature.
    stretched = _STRETCH * residuals[few] * (orbit.action.sizes == 2)[:, None]
    moved = feet[few] + stretched
    after = orbit.distances(orbit.locate(moved), moved)
    nearer = after.square() < 0.999 * stretched.square().sum(-1) - EXACT**2  # by more than rounding
    return shares.index_copy(0, rows, masked_mean(nearer.float(), mask[few]))
