"""Step 4: how far the points are from an orbit, and what that allows us to say."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie._batch import Batch, masked_mean, take
from torchlie.detection.judge.checks import (
    coverage,
    dropped_is_structure,
    folds,
    is_lopsided,
    is_patterned,
    noise_cutoff,
)
from torchlie.detection.judge.rules import DIRECTED_LIMIT, Cause, first_cause
from torchlie.detection.model.orbit import Model, Orbit
from torchlie.detection.prepare.reduction import View
from torchlie.liepca.neighbors import nearest

# Residuals below this are exact for every purpose, and their pattern is not examined.
EXACT = 1e-3
_LOG_NORMAL = math.log(math.tau * math.e) / 2
_MOST_OUTLIERS = 0.25
# Nats for each point by which an orbit must describe the cloud better than a Gaussian does.
_LEAST_GAIN = 0.5
_LARGEST_NOISE = 0.27
# Searches of sparse samples found wrong orbits that fitted loosely, but never this closely.
_CHANCE_NOISE = 0.09
_LARGEST_STRETCH = 1e4
_PATTERN_POINTS = 1024


@dataclass(frozen=True)
class Evidence(Batch):
    distances: Tensor  # (B, S), from each point to the orbit
    cutoff: Tensor  # (B,): points farther than this are outliers
    hausdorff: Tensor  # (B,), without the outliers
    reverse: Tensor  # (B,)
    emptiest: Tensor  # (B, few, ·): the elements at which the orbit is farthest from the data
    rms: Tensor  # (B,)
    uncovered: Tensor  # (B,): the share of the orbit with no data near
    score: Tensor  # (B,): nats for each point; lower is better
    cause: Tensor  # (B,): a Cause


def description_length(model: Model, noise: Tensor, rounding: Tensor) -> Tensor:
    """Nats to give a point's place on the orbit, then its residual, of typical norm `noise`.

    A longer or larger orbit passes closer to anything, and here it pays for that.
    """
    orbit = model.orbit
    across = model.matrix.shape[-1] - orbit.dimension
    deviation = torch.maximum(noise, rounding.clamp_min(EXACT)) / across.sqrt()
    stretch = torch.linalg.slogdet(model.matrix).logabsdet
    length = across * (deviation.log() + _LOG_NORMAL) + orbit.log_volume - stretch
    # A map that has blown up sends points past the range in which distances are kept.
    length = length.masked_fill(model.matrix.abs().amax((1, 2)) > _LARGEST_STRETCH, torch.inf)
    return length.nan_to_num(torch.inf, torch.inf, torch.inf)


def preference(length: Tensor, orbit: Orbit) -> Tensor:
    """Counts the orbit's size once more, so that a complex candidate has to win clearly."""
    # Orbits of a product can have one volume under many weights.
    weights = 0.05 * orbit.action.weights.square().sum((1, 2)).log1p()
    return (length + orbit.log_volume.clamp_min(0) + weights).nan_to_num(
        torch.inf, torch.inf, torch.inf
    )


def locate_all(orbit: Orbit, points: Tensor, valid: Tensor, exact: Tensor) -> Tensor:
    """Elements for all points, with a second look wherever some are not on the orbit."""
    elements = orbit.locate(points, 3 if orbit.action.group.spin else 1)
    for count in (64, 64) if orbit.action.group.spin else (32,):
        far = (orbit.distances(elements, points) * valid).amax(1) > exact
        rows = far.nonzero()[:, 0]
        if len(rows):
            again = orbit[rows].relocate(elements[rows], points[rows], count, valid[rows])
            elements = elements.index_copy(0, rows, again)
    return elements


def weigh(model: Model, view: View, check_dropped: Tensor, robust: bool) -> Evidence:
    """The evidence for one model of each cloud."""
    orbit, valid, dim = model.orbit, view.valid, view.points.shape[-1]
    exact = view.rounding.clamp_min(EXACT)
    points = model.normalize(view.points).nan_to_num(1e6).clamp(-1e6, 1e6)
    elements = locate_all(orbit, points, valid, exact)
    feet = orbit.at(elements).nan_to_num()
    residuals = points - feet
    distances = torch.linalg.vector_norm(residuals, dim=-1)

    cutoff = torch.maximum(noise_cutoff(distances, valid), 10 * exact)
    near = valid & (distances <= cutoff.clamp_min(DIRECTED_LIMIT)[:, None])
    anchors = feet[:, :_PATTERN_POINTS]
    neighbor = nearest(anchors, feet, 1, near, skip_self=True)[..., 0]
    clipped = residuals * (cutoff[:, None] / distances.clamp_min(1e-30)).clamp_max(1)[..., None]
    patterned = is_patterned(clipped, neighbor, near)
    patterned = patterned & (masked_mean(clipped.square().sum(-1), near).sqrt() > exact)
    # A smooth departure from the orbit is misfit, not outliers, unless it is gross.
    cutoff = torch.where(patterned, cutoff.clamp_min(DIRECTED_LIMIT), cutoff)
    if not robust:
        cutoff = torch.full_like(cutoff, torch.inf)
    inliers = valid & (distances <= cutoff[:, None])
    count = inliers.sum(1)
    outlier_share = 1 - count / valid.sum(1)
    rms = masked_mean(distances.square(), inliers).sqrt()
    hausdorff = (distances * inliers).amax(1)

    # The fitted map has absorbed n(n + 1) of the residuals' degrees of freedom.
    freedom = count * (dim - orbit.dimension)
    noise = rms * (freedom / (freedom - dim * (dim + 1)).clamp_min(1)).sqrt()
    gaussian = dim * (_LOG_NORMAL - math.log(dim) / 2)
    length = description_length(model, noise, view.rounding)
    gain = gaussian - length
    length = length + outlier_share * (gain.clamp(0, 1e3) + 3)

    spacing = torch.linalg.vector_norm(anchors - take(feet, neighbor), dim=-1)
    uncovered, reverse, emptiest = coverage(orbit, points, feet, inliers, spacing)
    noisy = rms > exact
    # With few points for each parameter of the map, a search can find a good fit to anything.
    plenty = count / (dim * (dim + 1))
    doubted = (plenty < 1.5) & ~patterned & ((distances * near).amax(1) > 10 * exact)
    by_chance = (
        (noise > (0.15 * plenty).clamp_min(_CHANCE_NOISE))
        | (freedom < dim * (dim + 1) - orbit.action.group.dimension + 3)
        | (noisy & (plenty < 0.5) & (outlier_share > 0))
        | is_lopsided(orbit, elements, residuals * near[..., None], doubted)
    )
    # Noise has a radial part. The distance from one orbit to another on the same sphere has none.
    radii = torch.linalg.vector_norm(points, dim=-1)
    radial = masked_mean((radii - masked_mean(radii, inliers)[:, None]).square(), inliers).sqrt()
    patterned = patterned | (noisy & (rms > 3 * radial * (dim - orbit.dimension).sqrt()))
    unexplained = patterned | (rms > _LARGEST_NOISE)
    # Uneven sampling alone leaves this much of an orbit looking empty.
    holes = uncovered > (0.11 + 0.04 * orbit.dimension + 8 / count).clamp_max(0.3)
    structured = check_dropped & dropped_is_structure(view, neighbor, near)
    cause = first_cause(
        {
            Cause.FAR: (unexplained & (hausdorff > DIRECTED_LIMIT)) | ~length.isfinite(),
            Cause.OUTLIERS: outlier_share > _MOST_OUTLIERS,
            Cause.DIFFUSE: gain < _LEAST_GAIN + 20 / count,
            Cause.WINDING: folds(orbit, feet, residuals, inliers, noisy & (rms < DIRECTED_LIMIT)),
            Cause.SPARSE: by_chance,
            Cause.PARTIAL: holes,
            Cause.PROJECTION: structured,
            Cause.PATTERNED: unexplained,
        }
    )
    # A small orbit with huge residuals is a Gaussian in disguise, and must not win on simplicity.
    score = preference(length, orbit) + view.log_scale + 10 * (rms - _LARGEST_NOISE).clamp(0, 0.4)
    return Evidence(distances, cutoff, hausdorff, reverse, emptiest, rms, uncovered, score, cause)
