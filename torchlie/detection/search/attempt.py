"""One try at one group in one subspace: propose, screen, refine and weigh."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie._batch import Batch, best_rows, masked_median, repeat_rows
from torchlie.detection.judge.evidence import Evidence, description_length, preference, weigh
from torchlie.detection.model.orbit import Model, Orbit
from torchlie.detection.model.refine import refine, whiten_orbit
from torchlie.detection.options import Options
from torchlie.detection.prepare.reduction import View
from torchlie.detection.propose.algebras import Algebras, search_algebras, through_a_point
from torchlie.detection.propose.forms import forms
from torchlie.detection.propose.torus import search_torus
from torchlie.detection.propose.weights import collides
from torchlie.groups import Group
from torchlie.liepca.normalize import balance, moments
from torchlie.liepca.spectral import inverse_root

# By stage: candidates refined, and rounds of refinement.
_REFINED_TORI = (1, 3, 3)
_REFINED_ALGEBRAS = (1, 5, 5)
# Several weights can give one orbit of a product, and only refined scores pick the smallest.
_REFINED_PRODUCTS = 3
_ROUNDS = (4, 6, 6)
_BALANCE_STEPS = 20
_SCREENED_ALGEBRAS = 4
_PAPER_BASES = 8


@dataclass(frozen=True)
class Tried(Batch):
    """Every candidate that was measured: (B, K) of them."""

    sizes: Tensor
    weights: Tensor
    score: Tensor
    distance: Tensor  # the median from the points to the orbit


@dataclass(frozen=True)
class Attempt(Batch):
    model: Model
    evidence: Evidence
    tried: Tried


def rewhiten(view: View, balanced: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Points, shares under which they are white, and the shift and matrix used."""
    points = view.points
    shares = balance(points, view.trusted, _BALANCE_STEPS if balanced else 0)
    shift, covariance = moments(points, shares)
    matrix = inverse_root(covariance.nan_to_num(0.0, 0.0, 0.0) * points.shape[-1])
    return (points - shift) @ matrix, shares, shift, matrix


def attempt(view: View, group: Group, stage: int, options: Options) -> Attempt:
    clouds, _, dim = view.points.shape
    proposals, ranks = _propose(view, group, stage, options)
    score, distance = _screen(proposals, view)
    if options.by_phases(group):
        priority, keep = _without_repeats(score, proposals), _REFINED_TORI[stage]
    else:
        # Before refinement, the cost in Λ is a better guide than the distance, so it comes first.
        priority, keep = 1e3 * ranks + distance.clamp_max(1e2), _REFINED_ALGEBRAS[stage]
    if group.spin and group.circles:
        keep = max(keep, _REFINED_PRODUCTS)
    keep = min(keep if options.refine else 1, score.shape[1])
    rows = best_rows(priority, keep)
    models, views = proposals[rows], view.repeat(keep)
    if options.refine:
        fitted = slice(0, max(512 * min(group.dimension, 2), 16 * dim))
        models = refine(models, views.points[:, fitted], views.valid[:, fitted], _ROUNDS[stage])
    automatic = torch.full_like(views.rounding, options.dim is None, dtype=torch.bool)
    evidence = weigh(models, views, automatic, robust=options.refine)

    action = proposals.orbit.action
    refined = masked_median(evidence.distances, views.valid)
    # A screened score rests on a few points, so it stands only behind the refined ones.
    behind = torch.maximum(score, evidence.score.reshape(clouds, -1).amin(1, keepdim=True) + 1)
    tried = Tried(
        action.sizes,
        action.weights,
        behind.flatten().index_copy(0, rows, evidence.score),
        distance.flatten().index_copy(0, rows, refined),
    ).map(lambda column: column.unflatten(0, score.shape))
    best = best_rows(evidence.score.reshape(clouds, -1), 1)
    return Attempt(models.subset(best), evidence.subset(best), tried)


def _propose(view: View, group: Group, stage: int, options: Options) -> tuple[Model, Tensor]:
    """Runs of candidates, with the rank (B, K) of each algebra among those from the same Λ."""
    balanced = options.refine and (stage == 1 or (group.spin and stage == 0))
    points, shares, shift, matrix = rewhiten(view, balanced)
    if options.by_phases(group):
        models = search_torus(points, shares, group, stage, options)
        ranks = points.new_zeros(len(models))
    else:
        algebras, ranks = find_algebras(points, view.trusted, group, stage, options)
        count = 1 if options.refine else _PAPER_BASES
        bases = through_a_point(algebras, points, view.trusted, count)
        algebras, ranks = algebras.repeat(count), repeat_rows(ranks, count)
        models = Model.rotated(Orbit(algebras.action, bases), algebras.frame)
        if options.refine:
            models = whiten_orbit(models)
    run = len(models) // len(view)
    return models.after(repeat_rows(shift, run), repeat_rows(matrix, run)), ranks.reshape(-1, run)


def find_algebras(
    points: Tensor, trusted: Tensor, group: Group, stage: int, options: Options
) -> tuple[Algebras, Tensor]:
    """The best few algebras under each of the stage's forms, with their ranks under it."""
    clouds, _, dim = points.shape
    found = [
        search_algebras(form, dim, group, stage, options).best(clouds, _SCREENED_ALGEBRAS)
        for form in forms(points, trusted, group, stage, options)
    ]
    ranks = torch.cat([torch.arange(len(part) // clouds) for part in found]).to(points)
    return Algebras.interleave(found, clouds), ranks.repeat(clouds)


def _screen(models: Model, view: View) -> tuple[Tensor, Tensor]:
    """Scores and median distances (B, K) on a few points, before any refinement."""
    clouds, action = len(view), models.orbit.action
    run, few = len(models) // clouds, slice(0, 32 * min(action.group.dimension, 2))
    points = models.normalize(repeat_rows(view.points[:, few], run))
    points = points.nan_to_num(1e6).clamp(-1e6, 1e6)
    distances = models.orbit.distances(models.orbit.locate(points, 1), points)
    median = masked_median(distances, repeat_rows(view.trusted[:, few], run))
    length = description_length(models, median, repeat_rows(view.rounding, run))
    score = preference(length, models.orbit) + repeat_rows(view.log_scale, run)
    if not action.group.spin:
        weights = action.weights[..., ::2]
        score = score + 1e3 * collides(weights)
    return score.reshape(clouds, run), median.reshape(clouds, run)


def _without_repeats(score: Tensor, models: Model) -> Tensor:
    """Put each candidate last if a better one has the same weights, so that rivals get refined."""
    action = models.orbit.action
    marks = action.weights.square().sum(1).sort(-1).values.unflatten(0, score.shape)
    same = (marks[:, :, None] == marks[:, None]).all(-1)
    place = score.argsort(dim=1, stable=True).argsort(1)
    return score + 1e2 * (same & (place[:, None] < place[:, :, None])).any(-1)
