"""The search for tori: find the planes of rotation, then read the weights off their phases."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import (
    identity,
    lift,
    masked_mean,
    masked_median,
    masked_quantile,
    repeat_rows,
    seeded_normal,
    slices,
    take,
    transform,
    unit,
)
from torchlie._linalg import ROUNDING
from torchlie.detection.model.orbit import Model, Orbit
from torchlie.detection.model.relations import LARGEST_COEFFICIENT
from torchlie.detection.model.series import angle_of
from torchlie.detection.prepare.neighborhoods import find_neighbors, neighborhoods, tangent_field
from torchlie.detection.prepare.reduction import View
from torchlie.detection.propose.base import Proposals, Proposer
from torchlie.detection.propose.frames import random_frames
from torchlie.detection.propose.weights import (
    related_rates,
    round_rates,
    smallest_weights,
)
from torchlie.detection.request.options import LARGEST_DIM
from torchlie.groups import Action, Group
from torchlie.liepca.tangents import orthonormal_rows

_BLIND_STARTS = 16
_BLIND_STEPS = 40
# Starting blind finds all the planes only when they are few.
_BLIND_LIMIT = 32
_FLOW_LIMIT = 12
# A plane is new if this much of its area is outside the planes already taken.
_NOVEL = 0.4
_PHASE_POINTS = 512
# Among fewer neighbours than this, some can be picked out that lie on a point's own strand.
_FEW_NEIGHBORS = 8


class _Effort(NamedTuple):
    balanced: bool  # undo uneven sampling first
    polish: int  # steps
    roundings: int
    refined: int  # candidates
    by_relations: bool  # also read weights off the phases alone
    sparse: bool  # expect neighbours on other strands, and also start blind


_EFFORTS = (
    _Effort(False, 4, 2, 1, False, False),
    _Effort(True, 20, 3, 3, True, False),
    _Effort(False, 20, 4, 3, True, True),
)


class ByPhases(Proposer):
    def serves(self) -> bool:
        options = self.options
        own_way = options.refine and options.objective is None
        return not self.group.spin and options.transitive and own_way

    @property
    def limits(self) -> tuple[int, ...]:
        return (LARGEST_DIM,) * 3

    def propose(self, view: View, stage: int) -> Proposals:
        points, shares, shift, matrix = view.rewhitened(_EFFORTS[stage].balanced)
        models = self._search(points, shares, stage).after(shift, matrix)
        if stage and view.dim // 2 in LARGEST_COEFFICIENT:
            models = Model.interleave([models, self._in_known_planes(view)], len(view))
        score, distance = self.screen(models, view)
        # A candidate comes last if a better one has the same weights, so that rivals get refined.
        marks = models.orbit.action.weights.square().sum(1).sort(-1).values
        marks = marks.unflatten(0, score.shape)
        same = (marks[:, :, None] == marks[:, None]).all(-1)
        place = score.argsort(dim=1, stable=True).argsort(1)
        repeated = (same & (place[:, None] < place[:, :, None])).any(-1)
        return Proposals(models, score, distance, score + 1e2 * repeated, _EFFORTS[stage].refined)

    def _in_known_planes(self, view: View) -> Model:
        """All tori have the same planes, so each may use those that another has found."""
        planes = transform(_lift(view.points), view.planes)
        rates = related_rates(angle_of(planes), view.trusted, self.group.circles)
        weights = round_rates(rates, self.options.weight_bound(self.group), 1, distinct=True)
        return _models(self.group, view.planes, planes, view.trusted, weights)

    def _search(self, points: Tensor, shares: Tensor, stage: int) -> Model:
        """`points` are white under `shares`, which sum to 1."""
        (clouds, _, dim), group, seed = points.shape, self.group, self.options.seed
        bound, rank, effort = self.options.weight_bound(group), group.circles, _EFFORTS[stage]
        starts = []
        for hood in neighborhoods(rank, dim, stage, self.options.neighbors):
            index = find_neighbors(points, shares > 0, hood)
            field = tangent_field(points, shares, index, rank, on_sphere=True)
            # Successive pairs of these eigenvectors span the planes of rotation.
            turn = separating_combination(field.lowest(rank, seed)[1], seed)
            starts.append((_with_no_offset(_linalg.eigh(turn.mT @ turn).eigenvectors), index))
        if effort.sparse and 2 < dim <= _BLIND_LIMIT:
            starts.append((_blind_planes(points, shares, seed), starts[0][1]))
        starts = [(_polish(points, shares, start, effort.polish), index) for start, index in starts]
        if effort.sparse and rank == 1 and dim <= _FLOW_LIMIT:
            starts.append((_planes_of_flow(points, shares, starts[0][1]), starts[0][1]))

        models = []
        for affine, index in starts:
            planes = transform(_lift(points), affine)
            phases = angle_of(planes)
            strays = effort.sparse and index.shape[2] < _FEW_NEIGHBORS
            rates = _rates(phases, shares, index, rank, strays)
            weights = [round_rates(rates, bound, effort.roundings, distinct=True)]
            if rank == 1 and dim // 2 <= bound:
                weights.append(smallest_weights(rates))
            if effort.by_relations and rank < dim // 2 and dim // 2 in LARGEST_COEFFICIENT:
                related = related_rates(phases, shares > 0, rank)
                weights.append(round_rates(related, bound, 1, distinct=True))
            models.append(_models(group, affine, planes, shares, torch.cat(weights, 1)))
        return Model.interleave(models, clouds)


def _few(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    shares = shares[:, :_PHASE_POINTS]
    return values[:, :_PHASE_POINTS], shares / shares.sum(1, keepdim=True)


def separating_combination(generators: Tensor, seed: int) -> Tensor:
    """Of nearly commuting skew matrices (B, d, n, n), one whose planes turn at distinct rates."""
    rank, dim = generators.shape[1:3]
    if rank == 1:
        return generators[:, 0]
    mixes = unit(seeded_normal((4 * rank, rank), seed, generators))
    combinations = (mixes @ generators.flatten(2)).unflatten(-1, (dim, dim))
    rates = _linalg.eigvalsh(combinations.mT @ combinations).clamp_min(0).sqrt()[..., 1::2]
    gaps = rates.diff(dim=-1, prepend=-rates[..., :1])
    return take(combinations, (gaps + 0.02 / dim).log().sum(-1).argmax(-1, keepdim=True))[:, 0]


def _lift(points: Tensor) -> Tensor:
    return lift(points, points.shape[-1] ** -0.5)


def _with_no_offset(frame: Tensor) -> Tensor:
    return torch.nn.functional.pad(frame, (0, 0, 0, 1))


def _radii(planes: Tensor) -> Tensor:
    """The radius in the plane of each coordinate, scaled to be 1 on an orbit."""
    dim = planes.shape[-1]
    plane = torch.arange(dim, device=planes.device) // 2
    together = (plane[:, None] == plane).to(planes.dtype) * (dim / 2)
    return (
        transform(planes.square(), together.expand(len(planes), -1, -1)).clamp_min_(1e-12).sqrt_()
    )


def _polish(points: Tensor, shares: Tensor, affine: Tensor, steps: int) -> Tensor:
    """Move the affine map (B, n + 1, n) until each plane sees a circle.

    This needs no tangents and no even sampling, so it undoes the errors of both.
    """
    lifted = _lift(points)
    # The points are white, so this is least squares, stretched since only radii are fitted.
    regressor = (lifted * shares[..., None]).mT * (1.5 * points.shape[-1])
    for _ in range(steps):
        planes = transform(lifted, affine)
        radii = _radii(planes)
        misfit = (radii - 1).square().mean(-1, keepdim=True)
        typical = shares[:, None] @ misfit.clamp_max(0.1)
        pull = planes * (1 / radii - 1) / (1 + misfit / (4 * typical + 1e-9))
        affine = affine + regressor @ pull
    return affine


def _blind_planes(points: Tensor, shares: Tensor, seed: int) -> Tensor:
    """Planes that see circles, from random frames: for clouds too sparse to have tangents.

    Few starts find every plane, but most find some, so the best independent ones are pooled.
    """
    clouds, _, dim = points.shape
    points, shares = (repeat_rows(part, _BLIND_STARTS) for part in _few(points, shares))
    regressor = (points * shares[..., None]).mT * dim
    frames = random_frames(_BLIND_STARTS, dim, seed, points).repeat(clouds, 1, 1)
    for _ in range(_BLIND_STEPS):
        planes = transform(points, frames)
        frames = frames + 2.5 * regressor @ (planes * (1 / _radii(planes) - 1))
        for _ in range(2):  # Newton–Schulz steps keep the planes apart, far faster than an SVD.
            frames = 1.5 * frames - 0.5 * frames @ (frames.mT @ frames)
    affine = _polish(points, shares, _with_no_offset(frames), _BLIND_STEPS)
    errors = (_radii(_lift(points) @ affine)[..., ::2] - 1).square().mT
    misfit = masked_mean(errors, shares[:, None]).reshape(clouds, -1).nan_to_num(1.0).clamp_max(1)

    pool = affine.mT.reshape(clouds, -1, 2, dim + 1).nan_to_num(0.0, 0.0, 0.0)
    novel, chosen = pool[..., :dim], []
    for _ in range(dim // 2):
        area = torch.linalg.det(novel @ novel.mT).clamp_min(0).sqrt()
        best = (misfit + (_NOVEL - area).clamp_min(0)).argmin(1, keepdim=True)
        chosen.append(take(pool, best)[:, 0])
        taken = orthonormal_rows(take(novel, best))
        novel = novel - novel @ taken.mT @ taken
    return torch.cat(chosen, 1).mT


def _planes_of_flow(points: Tensor, shares: Tensor, index: Tensor) -> Tensor:
    """Planes from the affine field that follows a curve: for a part, which whitening distorts."""
    dim, anchors = points.shape[-1], index.shape[1]
    own, other = points[:, :anchors], take(points, index[..., 0])
    # On each circle a chord is parallel to the tangent at its middle.
    middles = _lift((own + other) / 2) * shares[:, :anchors, None].sqrt()
    across = identity(dim, points) - unit(other - own)[..., None] * unit(other - own)[..., None, :]
    rows = (across[..., None] * middles[:, :, None, None]).flatten(-2).flatten(1, 2)
    # A small problem that needs float64 and complex eigenvectors, which not every device has.
    rows = rows.nan_to_num(0.0, 0.0, 0.0).cpu().double()
    field = _linalg.eigh(rows.mT @ rows).eigenvectors[..., 0].unflatten(1, (dim, dim + 1))
    rates, vectors = torch.linalg.eig(torch.nn.functional.pad(field, (0, 0, 0, 1)).mT)
    turning = take(vectors.mT, rates.imag.topk(dim // 2).indices)
    affine = torch.view_as_real(turning).movedim(1, 2).flatten(2).float().to(points.device)
    return affine / (shares[:, None] @ _radii(_lift(points) @ affine))


def _rates(phases: Tensor, shares: Tensor, index: Tensor, rank: int, strays: bool) -> Tensor:
    """The span (B, d, m) of the phase differences between neighbours.

    Phases are linear in the group's angles, so finite differences bring no bias.
    Half of the neighbours must lie on the same strand of the orbit; with `strays`, a tenth.
    """
    steps = take(phases, index) - phases[:, : index.shape[1], None]
    steps = (steps - math.tau * (steps / math.tau).round()).flatten(1, 2).nan_to_num()
    present = (shares[:, : index.shape[1], None] > 0).expand_as(index).flatten(1)
    lengths = steps.square().sum(-1)

    def level(values: Tensor) -> Tensor:
        found = masked_quantile(values, present, 0.1) if strays else masked_median(values, present)
        return found.nan_to_num(0.0, 0.0)[:, None] + 1e-9

    weights = present / (lengths + level(lengths)) ** (4 if strays else 1)
    weights = weights / weights.amax(1, keepdim=True).clamp_min(1e-30)
    span = _linalg.eigh((steps * weights[..., None]).mT @ steps).eigenvectors[..., -rank:].mT
    for _ in range(8 if strays else 2):
        # A neighbour on another strand of the orbit lies off the span.
        off = (lengths - (steps @ span.mT).square().sum(-1)).clamp_min(0)
        spread = (steps * (present / (1 + off / level(off)).square())[..., None]).mT @ steps
        spread = unit(spread.flatten(1)).view_as(spread) + ROUNDING * identity(len(spread[0]), span)
        for _ in range(2):  # Power steps, since a GPU makes the host wait for each `eigh`.
            span = orthonormal_rows(span @ spread)
    return span


def planes_of(model: Model) -> Tensor:
    """Its map, in the form of `View.planes`."""
    offset = -model.shift @ model.matrix * model.matrix.shape[-1] ** 0.5
    return torch.cat([model.matrix, offset], 1)


def torus_orbit(group: Group, weights: Tensor) -> Orbit:
    planes = weights.shape[-1]
    base = torch.tensor([planes**-0.5, 0.0] * planes, dtype=weights.dtype).to(weights.device)
    return Orbit(Action.build(group, (2,) * planes, weights), base.expand(len(weights), -1))


def _models(group: Group, affine: Tensor, planes: Tensor, shares: Tensor, weights: Tensor) -> Model:
    """One model for each of the weights (B, K, d, m), through the point that best fits circles."""
    dim = planes.shape[-1]
    misfit = (_radii(planes) - 1).square().sum(-1).masked_fill(shares == 0, torch.inf)
    origin = unit(take(planes, misfit.argmin(1, keepdim=True)).unflatten(-1, (-1, 2)))
    cosine, sine = slices(origin, -1)
    x, y = affine[..., ::2], affine[..., 1::2]
    affine = torch.stack([x * cosine + y * sine, y * cosine - x * sine], -1).flatten(-2)
    matrix = affine[:, :dim]
    shift = -(dim**-0.5) * affine[:, dim:] @ torch.linalg.inv_ex(matrix).inverse
    count, orbit = weights.shape[1], torus_orbit(group, weights.flatten(0, 1))
    return Model(orbit, repeat_rows(shift, count), repeat_rows(matrix, count))
