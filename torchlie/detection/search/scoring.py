"""The winning model's distances over a whole cloud, however large."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlie._batch import masked_mean, masked_median, seeded_normal, take
from torchlie.detection.judge.coverage import CLIMBERS
from torchlie.detection.judge.evidence import Evidence
from torchlie.detection.judge.grades import grid_order, plane_shares
from torchlie.detection.model.orbit import EXACT, Model, Orbit
from torchlie.detection.model.series import regress
from torchlie.detection.prepare.clouds import Clouds, working_dtype
from torchlie.detection.prepare.reduction import SAMPLE, Chart
from torchlie.detection.propose.unions import orbit_gaps
from torchlie.detection.result.geometry import KEPT, Scored
from torchlie.liepca.neighbors import gaps

_CLIMB_TRIALS = 8
_MOST_PROBES = 1 << 15
# Gaps of the sample that are measured again against a whole, larger cloud.
_RECHECKED = 256
# A point is an outlier if it is this many medians from the subspace, and at least this far.
_LOST_MEDIANS, _LEAST_LOST = 6, 0.5


class Figures(NamedTuple):
    scored: Scored
    hausdorff: Tensor
    reverse: Tensor
    explained: Tensor
    shares: Tensor  # (B, planes): of the variance, for an orbit of a torus
    order: Tensor  # 0 for none


def score_orbit(clouds: Clouds, chart: Chart, model: Model, evidence: Evidence) -> Figures:
    """No point is an outlier from an orbit that we reject."""
    cutoff = evidence.cutoff.masked_fill(evidence.grade == 0, torch.inf)[:, None]
    reduced = chart.basis.shape[1] > chart.basis.shape[2]
    pieces: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []
    for start in range(0, clouds.order.shape[1], SAMPLE):
        given, valid = clouds.rows(start, start + SAMPLE)
        white, lost = chart.split(given)
        points = model.place(white.float())
        if start == 0:
            distances, first = evidence.distances, (white[:, :KEPT], lost[:, :KEPT])
        else:
            exact = (1.5 * evidence.hausdorff).clamp_min(EXACT)
            distances = model.orbit.distances(model.orbit.locate_all(points, valid, exact), points)
        outliers = distances > cutoff
        if reduced:
            # A point can be far from the subspace and yet project near the orbit.
            if start == 0:
                most_lost = (_LOST_MEDIANS * masked_median(lost, valid)).clamp_min(_LEAST_LOST)
            outliers = outliers | ((lost > most_lost[:, None]) & cutoff.isfinite())
        pieces.append((points, distances, outliers, valid & ~outliers))
    points, distances, outliers, inliers = (torch.cat(p, 1) for p in zip(*pieces, strict=True))
    hausdorff = (distances * inliers).amax(1)
    reverse = _farthest_from_data(model.orbit, points, inliers, evidence.emptiest)
    scored = _scored(clouds, chart, model, points, distances, outliers)
    grades = _grades(*first, chart, model.orbit, evidence.elements, inliers[:, :SAMPLE])
    return Figures(scored, hausdorff, reverse, *grades)


def score_union(clouds: Clouds, chart: Chart, model: Model, evidence: Evidence) -> Figures:
    size = clouds.order.shape[1]
    given, valid = clouds.rows(0, size)
    points = model.normalize(chart.whiten(given).float())
    cloud = points[:, :SAMPLE], valid[:, :SAMPLE]
    count = 128 if size <= 2048 else 32
    pieces = [
        orbit_gaps(model.orbit.action, points[:, start : start + 1024], *cloud, start, count)
        for start in range(0, size, 1024)
    ]
    to_orbits, from_orbit = (torch.cat(part, 1) * valid for part in zip(*pieces, strict=True))
    nobody = torch.zeros_like(valid)
    scored = _scored(clouds, chart, model, points, from_orbit, nobody)
    explained = (1 - masked_mean(to_orbits.square(), valid)).clamp_min(0)
    no_planes, no_order = points[:, 0, :0], torch.zeros_like(clouds.count)
    return Figures(scored, to_orbits.amax(1), from_orbit.amax(1), explained, no_planes, no_order)


def _grades(
    white: Tensor, lost: Tensor, chart: Chart, orbit: Orbit, elements: Tensor, inliers: Tensor
) -> tuple[Tensor, ...]:
    """What the orbit explains of the points as given; that share by plane; and its order."""
    points, used = (white * (chart.scale / chart.scale[..., :1])).float(), inliers[:, :KEPT]
    fitted = regress(orbit.at(elements[:, :KEPT]).nan_to_num(), points, used)
    # The orbit lies in the subspace, and explains nothing of what that leaves out.
    inside = masked_mean(points.square().sum(-1), used)
    outside = masked_mean(lost.float().masked_fill(~used, 0.0).square(), used)
    explained = fitted.explained * (inside / (inside + outside)).nan_to_num()
    planes = fitted.loadings[:, :0] if orbit.action.group.spin else fitted.loadings
    order = grid_order(elements[..., 0], inliers) * (orbit.action.group.dimension == 1)
    return explained, plane_shares(planes, explained), order


def _scored(clouds: Clouds, chart: Chart, model: Model, *by_point: Tensor) -> Scored:
    points, distances, outliers = by_point
    kept = points[:, :KEPT].clone(), outliers[:, :KEPT].clone()
    ordered = take(distances, clouds.rank), take(outliers, clouds.rank)
    return Scored(chart, model, *kept, *ordered, working_dtype(clouds.points))


def _farthest_from_data(orbit: Orbit, points: Tensor, valid: Tensor, elements: Tensor) -> Tensor:
    """The Hausdorff distance from the orbit to the data, by a climb from the emptiest places."""
    group = orbit.action.group

    def to_data(elements: Tensor, among: int | None = None) -> Tensor:
        return gaps(orbit.at(elements).nan_to_num(), points[:, :among], valid[:, :among])

    count = orbit.probes
    if points.shape[1] > count:  # The gaps of a dense cloud fall between so few probes.
        count = min(4 * points.shape[1], _MOST_PROBES)
        elements = group.spread(count, points)[None].expand(len(points), -1, -1)
        kept = _RECHECKED if points.shape[1] > SAMPLE else CLIMBERS
        elements = take(elements, to_data(elements, SAMPLE).topk(kept).indices)
    reach = torch.pi * count ** (-1 / group.dimension)
    moves = seeded_normal((_CLIMB_TRIALS, group.dimension), 0, points)
    moves = torch.nn.functional.pad(moves, (0, 0, 1, 0))
    if elements.shape[1] > CLIMBERS:
        elements = take(elements, to_data(elements).topk(CLIMBERS).indices)
    for scale in (reach, reach / 3):
        trials = group.multiply(elements[:, :, None], group.exp(scale * moves)[None, None])
        trials = trials.flatten(1, 2)
        found, best = to_data(trials).max(1, keepdim=True)
        elements = take(trials, best)
    return found[:, 0]
