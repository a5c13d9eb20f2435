"""Clouds that are unions of orbits: an action is right if it maps the cloud onto itself."""

import torch
from torch import Tensor

from torchlie._batch import (
    identity,
    masked_mean,
    masked_median,
    masked_quantile,
    seeded_normal,
    take,
)
from torchlie.detection.judge.evidence import Evidence
from torchlie.detection.judge.rules import decide
from torchlie.detection.model.orbit import Model, Orbit
from torchlie.detection.prepare.neighborhoods import Neighborhood, neighborhoods
from torchlie.detection.prepare.reduction import View
from torchlie.detection.propose.algebras import ByFrames
from torchlie.detection.propose.base import Proposals
from torchlie.groups import Action
from torchlie.liepca.neighbors import gaps, nearest

_LARGEST_MANIFOLD = 6
_SCREENED_PAIRS = 512
_FITTED_PAIRS = 1024
_WEIGHED_PAIRS = 4096
_BLOB = 256
_REFINED = 4
_STEPS = 8
# The dimension of a typical orbit: over this many points, directions at least this fast.
_TYPICAL = 16
_MOVING = 0.25
# Of actions that preserve the cloud alike, the score prefers by this much each further dimension
# of the orbits, and by the second those that are e times shorter.
_LARGER, _SHORTER = 0.25, 0.06


class Unions(ByFrames):
    sharpness = ((10.0, 40.0), ())
    behind = 0.1

    def serves(self) -> bool:
        return not self.options.transitive

    @property
    def limits(self) -> tuple[int, ...]:
        return (super().limits[1],) * 2  # Trivial and repeated parts multiply the representations.

    def numbers(self, size: int, dim: int, stage: int) -> int:
        return _REFINED * super().numbers(size, dim, stage)

    def hoods(self, dim: int, stage: int) -> list[Neighborhood]:
        dims = range(1, min(dim - 1, _LARGEST_MANIFOLD) + 1)
        return [neighborhoods(each, dim, stage, self.options.neighbors)[-1] for each in dims]

    def propose(self, view: View, stage: int) -> Proposals:
        models, ranks = self.candidates(view.points, view.trusted, stage, 1)
        screened = _weigh(models, view.repeat(len(ranks)), _SCREENED_PAIRS)
        score, distance = (part.reshape(len(view), -1) for part in (screened.score, screened.rms))
        return Proposals(models, score, distance, score, _REFINED)

    def refine(self, models: Model, view: View, stage: int) -> Model:
        return _refine(models, view)

    def weigh(self, models: Model, view: View) -> Evidence:
        return _weigh(models, view, _WEIGHED_PAIRS)


def _sources(valid: Tensor, count: int) -> Tensor:
    """`count` indices (B, count) that cycle through each cloud's points."""
    return torch.arange(count, device=valid.device) % valid.sum(1, keepdim=True)


def _weigh(model: Model, view: View, pairs: int) -> Evidence:
    """Compare how far moved points land from the cloud with how far its own points are apart."""
    action, dim = model.orbit.action, view.points.shape[-1]
    points = model.place(view.points)
    sources = _sources(view.valid, pairs)
    elements = action.group.spread(pairs, points)[None]
    moved = action.apply(elements, take(points, sources)[:, :, None])[:, :, 0]
    landed, counted = gaps(moved, points, view.valid), take(view.trusted, sources)

    own, own_mask = gaps(points[:, :1024], points, view.valid, True), view.trusted[:, :1024]
    usual = masked_quantile(own, own_mask, 0.99)[:, None]
    stray = masked_mean((landed > usual).to(points.dtype), counted)
    # An action says nothing if points that ignore the cloud's shape land on it as often.
    blob = (seeded_normal((1, _BLOB, dim), 0, points) / dim**0.5).expand(len(points), -1, -1)
    control = (gaps(blob, points, view.valid) > usual).to(points.dtype).mean(1)

    mean_gap = masked_mean(landed, counted)
    score = (mean_gap / masked_mean(own, own_mask)).log()
    few = Orbit(action.repeat(_TYPICAL), take(points, sources[:, :_TYPICAL]).flatten(0, 1))
    dimension = (few.speeds > _MOVING).sum(-1).reshape(-1, _TYPICAL).float().mean(1)
    length = action.generators.square().sum((1, 2, 3)).log() / 2
    score = (score - _LARGER * dimension + _SHORTER * length).nan_to_num(1e6)
    worst = (landed * counted).amax(1)
    unlimited = torch.full_like(worst, torch.inf)
    # Hoeffding's bound on the chance that moved points stray under half as often as a blob's.
    log_p = -view.valid.sum(1).clamp_max(_BLOB) * (control - 2 * stray).clamp_min(0).square()
    rule, grade = decide({"stray": stray, "union_log_p": log_p})
    nothing, zero = own[:, :0], torch.zeros_like(worst)
    return Evidence(
        elements=nothing, distances=own, cutoff=unlimited, hausdorff=worst, emptiest=nothing,
        typical=mean_gap, rms=mean_gap, uncovered=stray, log_p=log_p, locked=zero > 0,
        tangential=zero, scatter=zero, saved=-log_p, score=score, rule=rule, grade=grade,
    )  # fmt: skip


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
    apart = torch.linalg.vector_norm(moved - take(cloud, index), dim=-1).unflatten(1, (count, -1))
    own = torch.arange(start, start + points.shape[1], device=points.device)
    others = apart.masked_fill(index.reshape(apart.shape) == own, torch.inf).amin(1)
    return torch.minimum(others, apart.amax(1)), apart.amax(1)
