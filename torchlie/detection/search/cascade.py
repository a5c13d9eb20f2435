"""The order of attempts. Cheap ones come first, and a cloud leaves once an orbit explains it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlie._batch import Batch, chunks, masked_mean
from torchlie.detection.model.orbit import EXACT
from torchlie.detection.options import Options
from torchlie.detection.prepare.clouds import Clouds
from torchlie.detection.prepare.neighborhoods import intrinsic_dimension
from torchlie.detection.prepare.reduction import Chart, Reduction, View, choose_dims, reduce, trim
from torchlie.detection.propose import proposers
from torchlie.detection.propose.base import Attempt

# An orbit lies on a sphere once whitened. Past this spread of radii, more effort is wasted.
# A Gaussian's own spread is 1/√(2n), so in many dimensions the bound is the second share of that.
_ROUND, _ROUNDER_THAN_GAUSSIAN = 0.16, 0.75
# Above this dimension an attempt is too slow to spend on a cloud that is round by chance.
_MANY = 16
# The intrinsic dimension was never underestimated by more than this factor and this offset.
_DIMENSION_FACTOR, _DIMENSION_OFFSET = 1.3, 0.7
# A first attempt is final only with little noise and this many points for each dimension.
_CLEAN, _PLENTY = 0.15, 12
# Nats for each point and each dimension of the group, so that the simpler one wins a tie.
_SIMPLER = 0.1


@dataclass(frozen=True)
class Searched(Batch):
    clouds: Tensor  # rows of the batch, on the CPU
    chart: Chart
    kept_share: Tensor
    attempt: Attempt


@dataclass(frozen=True)
class Subspace:
    """Some of the clouds in one dimension, with what no stage changes."""

    clouds: Tensor
    view: View
    chart: Chart
    takers: Tensor  # (B, ways): which of them try it

    @cached_property
    def is_round(self) -> Tensor:
        view, spreads = self.view, []
        for points in (view.points, view.rewhitened(balanced=True)[0]):
            radii = torch.linalg.vector_norm(points, dim=-1)
            off = (radii - masked_mean(radii, view.trusted)[:, None]).abs()
            spreads.append(1.25 * masked_mean(off, view.trusted))  # a standard deviation, if normal
        limit = min(_ROUND, _ROUNDER_THAN_GAUSSIAN * (2 * view.dim) ** -0.5)
        if view.dim <= _MANY:
            return (torch.fmin(*spreads) < limit).cpu()
        # Whitening rounds a sparse cloud, and an ellipsoid passes through any n(n + 3)/2 points.
        count = view.trusted.sum(1)
        plain, balanced = spreads[0] / (1 - view.dim / count).sqrt(), spreads[1]
        return ((plain < limit) | ((balanced < limit) & (count > view.dim**2))).cpu()

    @cached_property
    def room(self) -> Tensor:
        """A generous bound on the dimension of the orbit, which spares the larger groups."""
        estimate = intrinsic_dimension(self.view.points, self.view.trusted).amax(1).cpu()
        return _DIMENSION_FACTOR * estimate + _DIMENSION_OFFSET


class Cascade:
    """Runs the attempts. Its bookkeeping is a few numbers for each cloud, on the CPU."""

    def __init__(self, clouds: Clouds, options: Options, memory: int) -> None:
        self.options, self.memory, self.ways = options, memory, proposers(options)
        self.largest_dim = max(way.limits[0] for way in self.ways)
        self.reduction = reduce(clouds, options.dim, self.largest_dim, options.seed)
        self.records: list[Searched] = []
        self.subspaces: list[Subspace] = []

        def column(value: float) -> Tensor:
            return torch.full((len(clouds),), value, device="cpu")

        self.winner = column(-1)  # an index of `records`
        self.grade, self.dim, self.score = column(-1), column(0), column(torch.inf).double()
        self.open = column(len(self.ways))  # Only ways before this position are still of interest.
        self.round, self.not_round = column(False), column(False)  # in some subspace

    def run(self, stages: range) -> None:
        for stage in stages:
            for subspace in self.subspaces if stage else self._subspaces():
                if not stage:
                    self.subspaces.append(subspace)
                self._search(subspace, stage)

    def close(self, clouds: Tensor, dimension: int) -> None:
        """These clouds have been explained by a group of this dimension, and need no larger one."""
        smaller = sum(way.group.dimension <= dimension for way in self.ways)
        self.open[clouds] = self.open[clouds].clamp_max(smaller)

    def _subspaces(self) -> Iterator[Subspace]:
        """Those of the clouds still open: first as given, then without their likely outliers."""
        options, device = self.options, self.reduction.valid.device
        yield from self._of(self.open.nonzero()[:, 0], self.reduction)
        if options.stages > 1 and options.refine and self.open.any():
            clouds = self.open.nonzero()[:, 0]
            trimmed = trim(self.reduction.subset(clouds.to(device)), options.seed)
            changed = (trimmed.trusted != trimmed.valid).any(1).nonzero()[:, 0]
            yield from self._of(clouds[changed.cpu()], trimmed.subset(changed))

    def _of(self, clouds: Tensor, reduction: Reduction) -> Iterator[Subspace]:
        count = reduction.components.variances.shape[1]
        spans = [[way.spans(n + 1) for n in range(count)] for way in self.ways]
        device, anyone = reduction.valid.device, list(map(any, zip(*spans, strict=True)))
        everyone = torch.ones(len(clouds), len(self.ways), dtype=torch.bool, device="cpu")

        def of(dims: Tensor, takers: Tensor) -> Iterator[Subspace]:
            dims = dims * (self.open[clouds] > 0)
            for dim in dims[dims > 0].unique().tolist():
                rows = (dims == dim).nonzero()[:, 0]
                part = reduction.subset(rows.to(device))
                yield Subspace(clouds[rows], part.view(dim), part.chart(dim), takers[rows])

        shared = choose_dims(reduction, anyone, self.options).cpu()
        for dims in shared.T:
            yield from of(dims, everyone)
        if len(self.ways) == 1 or not self.open[clouds].any():
            return
        # Other groups' dimensions must not crowd out those that naming a group would have tried.
        own = torch.stack([choose_dims(reduction, s, self.options, True).cpu() for s in spans], 1)
        for dim in own[own > 0].unique().tolist():
            quick = torch.tensor([dim <= way.quick_dim for way in self.ways], device="cpu")
            takers = (own == dim).any(2) & quick & (shared != dim).all(1, keepdim=True)
            yield from of(dim * takers.any(1), takers)

    def _search(self, subspace: Subspace, stage: int) -> None:
        clouds, view = subspace.clouds, subspace.view
        unanswered = self.winner[clouds] < 0
        for position, way in enumerate(self.ways):
            wanted = (position < self.open[clouds]) & subspace.takers[:, position]
            if not (wanted.any() and way.spans(view.dim, stage)):
                continue
            wanted &= self._worthwhile(subspace, position, unanswered)
            if self.options.automatic and way.group.dimension > 1 and wanted.any():
                wanted &= way.group.least_orbit_dim <= subspace.room
            each = way.numbers(view.points.shape[1], view.dim, stage) * view.points.element_size()
            for rows in chunks(wanted.nonzero()[:, 0], max(1, self.memory // each)):
                on_device = rows.to(view.valid.device)
                part, chart = view.subset(on_device), subspace.chart.subset(on_device)
                record = Searched(clouds[rows], chart, part.kept_share, way.attempt(part, stage))
                self._enter(record, position, _is_final(record.attempt, part, stage))

    def _worthwhile(self, subspace: Subspace, position: int, unanswered: Tensor) -> Tensor:
        if not self.options.transitive:  # A union of orbits need not be round.
            return torch.ones_like(unanswered)
        # The simplest group gets one attempt, so that there is a distance to report, and so does
        # any that is asked for by name; unless the dimension makes that slow.
        owed = not (position and self.options.automatic)
        first = unanswered & (owed and subspace.view.dim <= self.ways[position].quick_dim)
        if first.all():
            return first
        self.round[subspace.clouds] |= subspace.is_round
        self.not_round[subspace.clouds] |= ~subspace.is_round
        return first | subspace.is_round

    def _enter(self, record: Searched, position: int, final: Tensor) -> None:
        """Scores compare only within one dimension. Across them, explain more and better."""
        clouds, evidence = record.clouds, record.attempt.evidence
        group, grades = self.ways[position].group, evidence.grade.cpu()
        score = evidence.score.cpu().double() + _SIMPLER * group.dimension
        dim = record.chart.basis.shape[-1]
        wins = torch.where(
            self.dim[clouds] == dim,
            score < self.score[clouds],
            (grades > self.grade[clouds])
            | ((grades == self.grade[clouds]) & (grades > 0) & (dim > self.dim[clouds])),
        )
        won = clouds[wins]
        self.winner[won], self.dim[won] = len(self.records), dim
        self.grade[won], self.score[won] = grades[wins], score[wins]
        # A tightly wound orbit of a smaller group can pass for that of a torus or a product.
        rivals = position if group.circles and self.options.transitive else 0
        self.open[clouds[wins & final]] = rivals
        self.records.append(record)


def _is_final(attempt: Attempt, view: View, stage: int) -> Tensor:
    """Whether a later stage could not do better."""
    grade, rms = attempt.evidence.grade, attempt.evidence.rms
    plenty = view.valid.sum(1) >= _PLENTY * view.dim
    if stage == 0:
        return ((grade == 2) & plenty & (rms < _CLEAN)).cpu()
    return (((grade == 2) & (plenty | (rms < EXACT))) | ((grade == 1) & (rms < _CLEAN / 2))).cpu()
