"""Clouds that are unions of orbits: an action is right if it maps the cloud onto itself."""

import torch
from torch import Tensor

from torchlie._batch import (
    best_rows,
    identity,
    masked_mean,
    masked_median,
    masked_quantile,
    repeat_rows,
    seeded_normal,
    take,
)
from torchlie.detection.judge.evidence import Evidence
from torchlie.detection.judge.rules import Cause, first_cause
from torchlie.detection.model.orbit import Model, Orbit
from torchlie.detection.options import Options
from torchlie.detection.prepare.reduction import View
from torchlie.detection.propose.algebras import through_a_point
from torchlie.detection.search.attempt import Attempt, Tried, find_algebras
from torchlie.groups import Action, Group
from torchlie.liepca.neighbors import nearest

_SCREENED_PAIRS = 512
_FITTED_PAIRS = 1024
_WEIGHED_PAIRS = 4096
_REFINED = 4
_STEPS = 8
# The dimension of a typical orbit: over this many points, directions at least this fast.
_TYPICAL = 16
_MOVING = 0.25
# Shares of moved points that may land farther from the cloud than its points are from each other.
_STRAY_ORBIT = 0.06
_STRAY_APPROXIMATE = 0.15


def attempt_union(view: View, group: Group, stage: int, options: Options) -> Attempt:
    clouds, points = len(view), view.points
    algebras, _ = find_algebras(points, view.trusted, group, stage, options)
    orbit = Orbit(algebras.action, through_a_point(algebras, points, view.trusted, 1))
    models = Model.rotated(orbit, algebras.frame)
    run = len(models) // clouds
    screened = _weigh(models, view.repeat(run), _SCREENED_PAIRS)

    keep = min(_REFINED, run)
    rows = best_rows(screened.score.reshape(clouds, run), keep)
    chosen, views = models[rows], view.repeat(keep)
    if options.refine:
        chosen = _refine(chosen, views)
    evidence = _weigh(chosen, views, _WEIGHED_PAIRS)
    floor = evidence.score.reshape(clouds, keep).amin(1) + 0.1
    tried = Tried(
        orbit.action.sizes,
        orbit.action.weights,
        torch.maximum(screened.score, repeat_rows(floor, run)).index_copy(0, rows, evidence.score),
        screened.rms.index_copy(0, rows, evidence.rms),
    ).map(lambda column: column.unflatten(0, (clouds, run)))
    best = best_rows(evidence.score.reshape(clouds, keep), 1)
    return Attempt(chosen[best], evidence[best], tried)


def _sources(valid: Tensor, count: int) -> Tensor:
    """`count` indices (B, count) that cycle through each cloud's points."""
    return torch.arange(count, device=valid.device) % valid.sum(1, keepdim=True)


def _gaps(queries: Tensor, points: Tensor, valid: Tensor, skip_self: bool = False) -> Tensor:
    index = nearest(queries, points, 1, valid, skip_self)[..., 0]
    return torch.linalg.vector_norm(queries - take(points, index), dim=-1)


def _weigh(model: Model, view: View, pairs: int) -> Evidence:
    """Compare how far moved points land from the cloud with how far its own points are apart."""
    action, dim = model.orbit.action, view.points.shape[-1]
    points = model.normalize(view.points).nan_to_num(1e6).clamp(-1e6, 1e6)
    sources = _sources(view.valid, pairs)
    elements = action.group.spread(pairs, points)[None]
    moved = action.apply(elements, take(points, sources)[:, :, None])[:, :, 0]
    gaps, counted = _gaps(moved, points, view.valid), take(view.trusted, sources)

    own, own_mask = _gaps(points[:, :1024], points, view.valid, True), view.trusted[:, :1024]
    usual = masked_quantile(own, own_mask, 0.99)[:, None]
    stray = masked_mean((gaps > usual).to(points.dtype), counted)
    # An action says nothing if points that ignore the cloud's shape land on it as often.
    blob = (seeded_normal((1, 256, dim), 0, points) / dim**0.5).expand(len(points), -1, -1)
    control = (_gaps(blob, points, view.valid) > usual).to(points.dtype).mean(1)

    mean_gap = masked_mean(gaps, counted)
    # Of actions that preserve the cloud alike, prefer orbits of more dimensions, then shorter ones.
    score = (mean_gap / masked_mean(own, own_mask)).log()
    few = Orbit(action.repeat(_TYPICAL), take(points, sources[:, :_TYPICAL]).flatten(0, 1))
    dimension = (few.speeds > _MOVING).sum(-1).reshape(-1, _TYPICAL).float().mean(1)
    length = action.generators.square().sum((1, 2, 3)).log() / 2
    score = score - 0.25 * dimension + 0.06 * length
    cause = first_cause(
        {
            Cause.MOVED: ~(stray <= _STRAY_APPROXIMATE),
            Cause.ANY_ACTION: control < _STRAY_APPROXIMATE + 2 * stray,
            Cause.PATTERNED: stray > _STRAY_ORBIT,
        }
    )
    worst = (gaps * counted).amax(1)
    unlimited = torch.full_like(worst, torch.inf)
    nowhere = own[:, :0]
    return Evidence(
        own, unlimited, worst, worst, nowhere, mean_gap, stray, score.nan_to_num(1e6), cause
    )


def _refine(model: Model, view: View) -> Model:
    """Adjust the affine map until moved points land on the cloud: point-to-plane registration."""
    action, dim = model.orbit.action, view.points.shape[-1]
    eye = identity(dim, view.points)
    sources = _sources(view.valid, _FITTED_PAIRS)
    turns = action.matrices(action.group.spread(2 * _FITTED_PAIRS, eye)[None, _FITTED_PAIRS:])
    for _ in range(_STEPS):
        points = model.normalize(view.points)
        start = take(points, sources)
        moved = (turns @ start[..., None])[..., 0]
        index = nearest(moved, points, min(dim + 2, 7), view.valid)
        patch = take(points, index)
        centre = patch.mean(2)
        spread = (patch - centre[:, :, None]).mT @ (patch - centre[:, :, None])
        # Directions in which the cloud is locally thin count fully, and the others hardly.
        softness = 0.03 * spread.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None] + 1e-12
        across = softness * torch.linalg.inv_ex(spread + softness * eye).inverse
        residuals = (across @ (patch[:, :, 0] - moved)[..., None])[..., 0]
        sizes = torch.linalg.vector_norm(residuals, dim=-1)
        trusted = take(view.trusted, sources)
        roots = trusted / (1 + (sizes / (4 * masked_median(sizes, trusted)[:, None] + 1e-9)) ** 2)
        before, after = (torch.nn.functional.pad(p, (0, 1), value=1.0) for p in (start, moved))
        jacobian = (across @ turns)[..., None] * before[:, :, None, None]
        jacobian = jacobian - across[..., None] * after[:, :, None, None]
        jacobian = (jacobian.flatten(-2) * roots[..., None, None]).flatten(1, 2)
        matrix = jacobian.mT @ jacobian + 1e-3 * _FITTED_PAIRS / dim * identity(dim**2 + dim, eye)
        target = jacobian.mT @ (residuals * roots[..., None]).flatten(1)[..., None]
        change = torch.linalg.solve_ex(matrix, target).result.nan_to_num().reshape(-1, dim, dim + 1)
        change = change.clamp(-0.2, 0.2)
        shift = model.denormalize(-change[:, None, :, dim])
        model = Model(model.orbit, shift, model.matrix @ (eye + change[..., :dim].mT))
    return model


def orbit_gaps(
    action: Action, points: Tensor, cloud: Tensor, valid: Tensor, start: int, count: int
) -> tuple[Tensor, Tensor]:
    """For points `start` onward of `cloud`, with `count` elements each: (B, N) twice.

    How far each is from the orbits of the other points, and how far its orbit strays from them.
    """
    elements = action.group.spread(count, points)[None]
    moved = action.apply(elements, points[:, None]).flatten(1, 2)
    index = nearest(moved, cloud, 1, valid)[..., 0]
    gaps = torch.linalg.vector_norm(moved - take(cloud, index), dim=-1).unflatten(1, (count, -1))
    own = torch.arange(start, start + points.shape[1], device=points.device)
    others = gaps.masked_fill(index.reshape(gaps.shape) == own, torch.inf).amin(1)
    return torch.minimum(others, gaps.amax(1)), gaps.amax(1)
