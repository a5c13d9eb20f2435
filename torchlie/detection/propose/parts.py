"""Rival weights for part of a circle: with noise, half of (1, 3) is much like two thirds of (1, 2).

The search prefers the shorter orbit, which is no evidence where the points travel neither in full.
So all small weights are fitted to the part, and compared by their residuals alone.
"""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchlie._batch import lift, solve_positive
from torchlie.detection.judge.evidence import weigh
from torchlie.detection.model.orbit import Model
from torchlie.detection.model.series import waves
from torchlie.detection.prepare.reduction import View
from torchlie.detection.propose.base import Attempt, Tried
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


def reconsider(attempt: Attempt, view: View, options: Options) -> Attempt:
    """For one cloud: the attempt with the weights that fit its part best, and their rivals."""
    evidence = attempt.evidence
    inliers = (view.valid & (evidence.distances <= evidence.cutoff[:, None]))[0]
    points, angles = view.points[0, inliers], evidence.elements[0, inliers, 0]
    bound = options.weight_bound(Torus(1))
    rival, weights, behind = _compare(attempt.model, points, angles, bound)
    model, score = attempt.model if rival is None else rival, evidence.score - _AHEAD
    evidence = replace(evidence if rival is None else weigh(rival, view, options), score=score)
    sizes = model.orbit.action.sizes.expand(len(weights), -1)
    scores, distances = score + behind / view.valid.sum(), evidence.typical.expand(len(weights))
    tried = Tried(scores, distances, sizes, weights.repeat_interleave(2, -1))
    return Attempt(model, evidence, tried.map(lambda column: column[None]))


def _compare(
    model: Model, points: Tensor, angles: Tensor, bound: int
) -> tuple[Model | None, Tensor, Tensor]:
    """A better model, if any; all weights (K, 1, m), best first; and how many nats behind."""
    own, planes = model.orbit.action.weights[0, 0, ::2].abs().tolist(), points.shape[1] // 2
    sets = itertools.combinations(range(1, min(planes + _HEADROOM, bound) + 1), planes)
    others = (w for w in sets if math.gcd(*w) == 1 and list(w) != sorted(own))
    table = [own, *itertools.islice(others, _MOST_RIVALS)]
    # A small problem that needs float64, which not every device has.
    weights = torch.tensor(table, dtype=torch.float64, device="cpu")[:, None]
    given, angles = points[:_POINTS].cpu().double(), _from_middle(angles[:_POINTS].cpu().double())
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
    overlaps = (angles.amax((1, 2)) - angles.amin((1, 2)) > math.tau) | nats.isnan()
    overlaps[0] = False
    nats, order = nats.masked_fill(overlaps, torch.inf).sort(stable=True)
    best = _model(given, angles[order[:1]], weights[order[:1]], points) if order[0] else None
    return best, weights[order].to(points), (nats - nats[0]).to(points)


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


def _model(points: Tensor, angles: Tensor, weights: Tensor, like: Tensor) -> Model:
    planes = weights.shape[-1]
    features = lift(waves(angles, weights) * planes**-0.5, 1.0)
    affine = torch.linalg.lstsq(features, points[None], driver="gelsd").solution
    orbit = torus_orbit(Torus(1), weights.to(like))
    inverse = torch.linalg.inv_ex(affine[:, :-1]).inverse
    return Model(orbit, affine[:, -1:].to(like), inverse.to(like))
