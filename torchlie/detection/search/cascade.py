"""The order of attempts. Cheap ones come first, and a cloud leaves once an orbit explains it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie._batch import chunks, masked_mean
from torchlie.detection.judge.evidence import EXACT
from torchlie.detection.judge.rules import grade
from torchlie.detection.options import Options
from torchlie.detection.prepare.clouds import Clouds
from torchlie.detection.prepare.neighborhoods import intrinsic_dimension
from torchlie.detection.prepare.reduction import (
    SLOTS,
    Chart,
    Reduction,
    View,
    choose_dims,
    reduce,
    trim,
)
from torchlie.detection.propose.forms import kernel_points
from torchlie.detection.search.attempt import Attempt, attempt, rewhiten
from torchlie.detection.search.unions import attempt_union
from torchlie.groups import Group

# Above these dimensions, the second and third stages of a search on O(n) would take minutes.
_STAGE_LIMITS = (16, 12)
# An orbit lies on a sphere once whitened. Past this spread of radii, more effort is wasted.
# A Gaussian's own spread is 1/√(2n), so in many dimensions the bound follows that.
_ROUND = 0.16
# A first attempt is final only with little noise and this many points for each dimension.
_CLEAN = 0.15
_PLENTY = 12


@dataclass(frozen=True)
class Record:
    clouds: Tensor  # rows of the batch, on the CPU
    group: Group
    chart: Chart
    kept_share: Tensor
    grade: Tensor
    attempt: Attempt


@dataclass(frozen=True)
class _Subspaces:
    """A reduction of some of the clouds, and the dimensions to try for each."""

    clouds: Tensor
    reduction: Reduction
    dims: Tensor
    wide: Tensor


class Cascade:
    """Runs the attempts. Its bookkeeping is a few numbers for each cloud, on the CPU."""

    def __init__(self, clouds: Clouds, options: Options, memory: int) -> None:
        self.options, self.memory = options, memory
        self.reduction = reduce(clouds, options)
        self.records: list[Record] = []

        def column(value: float) -> Tensor:
            return torch.full((len(clouds),), value, device="cpu")

        self.winner = column(-1)  # an index of `records`
        self.grade, self.dim, self.score = column(-1), column(0), column(torch.inf).double()
        # Only groups before this position in `options.groups` are still of interest.
        self.open_groups = column(len(options.groups))
        self.not_round = column(False)

    def run(self) -> "Cascade":
        subspaces = [self._subspaces(torch.arange(len(self.winner), device="cpu"), self.reduction)]
        for stage in range(min(self.options.stages, 3 if self.options.transitive else 2)):
            self._run_stage(subspaces[0], stage)
            if self.options.stages == 1 or not self.open_groups.any():
                break
            if stage == 0 and self.options.refine:
                subspaces.append(self._trimmed())
            for trimmed in subspaces[1:]:
                self._run_stage(trimmed, stage)
        return self

    def _subspaces(self, clouds: Tensor, reduction: Reduction) -> _Subspaces:
        dims, wide = choose_dims(reduction, self.options)
        return _Subspaces(clouds, reduction, dims.cpu(), wide)

    def _trimmed(self) -> _Subspaces:
        clouds = self.open_groups.nonzero()[:, 0]
        trimmed = trim(self.reduction[clouds.to(self.reduction.valid.device)], self.options)
        subspaces = self._subspaces(clouds, trimmed)
        unchanged = (trimmed.trusted == trimmed.valid).all(1).cpu()
        subspaces.dims[unchanged] = 0
        return subspaces

    def _run_stage(self, subspaces: _Subspaces, stage: int) -> None:
        device = subspaces.wide.device
        for slot in range(SLOTS):
            dims = subspaces.dims[:, slot] * (self.open_groups[subspaces.clouds] > 0)
            for dim in dims[dims > 0].unique().tolist():
                rows = (dims == dim).nonzero()[:, 0]
                reduction = subspaces.reduction.subset(rows.to(device))
                wide = subspaces.wide[rows.to(device)]
                self._try_groups(subspaces.clouds[rows], reduction, wide, dim, stage)

    def _try_groups(
        self, clouds: Tensor, reduction: Reduction, wide: Tensor, dim: int, stage: int
    ) -> None:
        options = self.options
        view, chart = reduction.view(dim), reduction.chart(dim)
        # A group asked for by name always gets one attempt, so that there is a distance to report.
        slow = dim > _STAGE_LIMITS[-1] and any(group.spin for group in options.groups)
        worthwhile = (self.winner[clouds] < 0) & (not options.automatic and not slow)
        if not options.transitive:
            worthwhile = torch.ones_like(worthwhile)
        elif not worthwhile.all():
            is_round = (_radial_spread(view) < min(_ROUND, 0.75 * (2 * dim) ** -0.5)).cpu()
            self.not_round[clouds] |= ~is_round
            worthwhile = worthwhile | is_round
        room = torch.full((len(clouds),), torch.inf, device="cpu")
        if options.automatic and worthwhile.any():
            # A generous bound on the dimension of the orbit spares the larger groups.
            room = 1.3 * intrinsic_dimension(view.points, view.trusted).amax(1).cpu() + 0.7

        for position, group in enumerate(options.groups):
            if not _is_searched(group, dim, stage, options):
                continue
            wanted = worthwhile & (position < self.open_groups[clouds])
            wanted &= group.dimension - group.spin <= room
            size = max(1, self.memory // _bytes_for(group, view, stage, options))
            for rows in chunks(wanted.nonzero()[:, 0], size):
                on_device = rows.to(wide.device)
                part = view.subset(on_device)
                search = attempt if options.transitive else attempt_union
                found = search(part, group, stage, options)
                evidence = found.evidence
                grades = grade(
                    evidence.cause, evidence.hausdorff, evidence.reverse, wide[on_device]
                )
                record = Record(
                    clouds[rows], group, chart.subset(on_device), part.kept_share, grades, found
                )
                plenty = part.valid.sum(1) >= _PLENTY * dim
                clean = evidence.rms < _CLEAN
                sure = (plenty & clean) if stage == 0 else (plenty | (evidence.rms < EXACT))
                final = (grades == 2) & sure
                if stage > 0:
                    final |= (grades == 1) & (evidence.rms < _CLEAN / 2)
                self._enter(record, position, dim, final.cpu())

    def _enter(self, record: Record, position: int, dim: int, final: Tensor) -> None:
        """Scores compare only within one dimension. Across them, explain more and better."""
        clouds, grades = record.clouds, record.grade.cpu()
        score = record.attempt.evidence.score.cpu().double() + 0.1 * record.group.dimension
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
        rivals = position if record.group.circles and self.options.transitive else 0
        self.open_groups[clouds[wins & final]] = rivals
        self.records.append(record)


def _is_searched(group: Group, dim: int, stage: int, options: Options) -> bool:
    if dim > options.limit(group) or not group.layouts(dim, options.transitive):
        return False
    if group.spin and stage > 0 and dim > _STAGE_LIMITS[stage - 1]:
        return False
    # Nobody asked for these, and their last stage would double the time of a cloud with no orbit.
    return not (options.automatic and stage == 2 and group.dimension > 3)


def _radial_spread(view: View) -> Tensor:
    spreads = []
    for points in (view.points, rewhiten(view, balanced=True)[0]):
        radii = torch.linalg.vector_norm(points, dim=-1)
        off = (radii - masked_mean(radii, view.trusted)[:, None]).abs()
        spreads.append(1.25 * masked_mean(off, view.trusted))  # a standard deviation, if normal
    return torch.fmin(*spreads)


def _bytes_for(group: Group, view: View, stage: int, options: Options) -> int:
    """A generous estimate of what an attempt holds at once for each cloud."""
    _, size, dim = view.points.shape
    numbers = (
        (1 + 2 * stage) * group.dimension * (min(size, 1024) * dim * dim * 3 + size * dim * 12)
    )
    if not options.by_phases(group):
        layouts = len(group.layouts(dim, options.transitive))
        numbers += (1 + stage) * (group.dimension * layouts * 5 * dim**4 + 200_000 * dim)
        numbers += min(size, kernel_points(dim, stage)) ** 2
    return numbers * view.points.element_size() * (1 if options.transitive else 4)
