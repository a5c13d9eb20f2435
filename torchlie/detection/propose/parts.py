"""Rival weights for part of a circle: with noise, half of (1, 3) is much like two thirds of (1, 2).

The search prefers the shorter orbit, which is no evidence where the points travel neither in full.
So all small weights are fitted to the part, and compared by their residuals alone.
"""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchlie._batch import lift, solve_positive, to_host
from torchlie.detection.judge.evidence import Evidence, weigh
from torchlie.detection.model.orbit import Model
from torchlie.detection.model.series import waves
from torchlie.detection.prepare.reduction import View
from torchlie.detection.propose.base import Tried
from torchlie.detection.propose.torus import torus_orbit
from torchlie.detection.request.options import Options
from torchlie.groups import Torus

# Rivals have weights up to this much over the number of planes, and are this many at most.
_HEADROOM, _MOST_RIVALS = 4, 256
# A rival's angle is a polynomial of this degree in the fitted one.
_DEGREE, _STEPS = 6, 10
_POINTS = 512
# Nats for each point. The search's own scores count whole orbits, and must make no close rivals.
_AHEAD = 1.0


def reconsider(
    model: Model, evidence: Evidence, view: View, options: Options
) -> tuple[Model, Evidence, Tried]:
    """The models with the weights that fit their parts best, and their rivals."""
    planes = view.dim // 2
    largest = min(planes + _HEADROOM, options.weight_bound(Torus(1)))
    sets = (w for w in itertools.combinations(range(1, largest + 1), planes) if math.gcd(*w) == 1)
    others = torch.tensor([*itertools.islice(sets, _MOST_RIVALS)], device="cpu").reshape(-1, planes)
    inliers = view.valid & (evidence.distances <= evidence.cutoff[:, None])
    own = model.orbit.action.weights[:, 0, ::2].abs()
    # Small problems that need float64, which not every device has.
    clouds = zip(*to_host(view.points, evidence.elements[..., 0], own, inliers), strict=True)
    found = [
        _compare(points[kept][:_POINTS].double(), angles[kept][:_POINTS].double(), first, others)
        for points, angles, first, kept in clouds
    ]
    weights, behind, affine = (torch.stack(part).to(own) for part in zip(*found, strict=True))
    inverse = torch.linalg.inv_ex(affine[:, :-1]).inverse
    rival = Model(torus_orbit(Torus(1), weights[:, 0]), affine[:, -1:], inverse)
    model = model.where((weights[:, 0, 0] == own).all(1), rival)
    score = evidence.score - _AHEAD
    scores = score[:, None] + behind / view.valid.sum(1, keepdim=True)
    sizes = model.orbit.action.sizes[:, None].expand(*scores.shape, -1)
    distances = evidence.typical[:, None].expand_as(scores)
    tried = Tried(scores, distances, sizes, weights.repeat_interleave(2, -1))
    return model, replace(weigh(model, view, options), score=score), tried


def _compare(given: Tensor, angles: Tensor, own: Tensor, others: Tensor) -> tuple[Tensor, ...]:
    """All weights (K, 1, m), best first; how many nats behind they are; and the best one's map."""
    planes, angles = len(own), _from_middle(angles)
    weights = torch.cat([own[None], others]).double()[:, None]
    # Whatever the weights, the fastest plane makes about as many turns.
    start = (angles * weights[0].max() / weights.amax(2))[..., None]
    noise = _across(given, start[:1], weights[:1])[0]
    # In units of the noise, where half a squared residual is a nat.
    spreads, axes = torch.linalg.eigh(noise.T @ noise / len(noise))
    scaled = given @ axes * spreads.clamp_min(1e-12).rsqrt()
    angles = _warp(scaled, start, weights)
    squares = _across(scaled, angles, weights).square().sum((1, 2))
    nats = len(given) * (2 * planes - 1) / 2 * squares.log()
    nats = nats + (planes + 1) * weights.norm(dim=(1, 2)).log()  # a prior whose sum is finite
    overlaps = angles.amax((1, 2)) - angles.amin((1, 2)) > math.tau
    void = overlaps | nats.isnan() | (weights[:, 0] == own.sort().values).all(1)
    void[0] = False
    nats, order = nats.masked_fill(void, torch.inf).sort(stable=True)
    features = lift(waves(angles[order[0]], weights[order[0]]) * planes**-0.5, 1.0).nan_to_num()
    affine = torch.linalg.lstsq(features, given, driver="gelsd").solution
    return weights[order], nats - nats[0], affine


def _from_middle(angles: Tensor) -> Tensor:
    """Measured from the middle of the part, which is opposite the widest gap."""
    ordered = angles.remainder(math.tau).sort().values
    gap, index = ordered.diff(append=ordered[:1] + math.tau).max(0)
    return (angles - ordered[index] - gap / 2).remainder(math.tau) - math.pi


def _regress(points: Tensor, angles: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """On the waves of angles (K, N, 1): their orthonormal span, residuals and the velocities."""
    span, triangle = torch.linalg.qr(lift(features := waves(angles, weights), 1.0))
    inside = span.mT @ points
    loadings = torch.linalg.solve_triangular(triangle, inside, upper=True)[:, :-1]
    cosines, sines = features[..., ::2] * weights, features[..., 1::2] * weights
    return span, points - span @ inside, cosines @ loadings[:, 1::2] - sines @ loadings[:, ::2]


def _across(points: Tensor, angles: Tensor, weights: Tensor) -> Tensor:
    """The residuals, less what each point could save by sliding along the curve."""
    _, residuals, velocities = _regress(points, angles, weights)
    slides = (residuals * velocities).sum(-1) / velocities.square().sum(-1)
    return residuals - slides[..., None] * velocities


def _warp(points: Tensor, angles: Tensor, weights: Tensor) -> Tensor:
    """Gauss–Newton steps on a smooth change of the angles, with the linear map projected out."""
    places = (angles[0] / angles[0].abs().max()).acos()
    basis = (places * torch.arange(1, _DEGREE + 1).to(places)).cos()  # Chebyshev's polynomials
    for _ in range(_STEPS):
        span, residuals, velocities = _regress(points, angles, weights)
        moves = (velocities[..., None] * basis[:, None]).flatten(2)
        moves = (moves - span @ (span.mT @ moves)).reshape(len(span), -1, _DEGREE)
        step = solve_positive(moves.mT @ moves, moves.mT @ residuals.flatten(1)[..., None])
        angles = angles + basis @ step.nan_to_num(0.0, 0.0, 0.0)
    return angles
