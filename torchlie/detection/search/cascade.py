"""The order of attempts. Cheap ones come first, and a cloud leaves once an orbit explains it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from torchlie._batch import Batch, chunks, masked_mean
from torchlie.detection.judge.evidence import largest_noise
from torchlie.detection.judge.rules import RULE, RULES
from torchlie.detection.model.orbit import EXACT
from torchlie.detection.options import Options
from torchlie.detection.prepare.clouds import Clouds
from torchlie.detection.prepare.neighborhoods import intrinsic_dimension
from torchlie.detection.prepare.reduction import Chart, Reduction, View, choose_dims, reduce, trim
from torchlie.detection.progress import announce
from torchlie.detection.propose import proposers
from torchlie.detection.propose.base import Attempt, Proposer
from torchlie.detection.propose.cycles import CYCLE_POINTS
from torchlie.detection.search.loops import AS_MUCH, Loops, explained_to_win
from torchlie.groups import Group

# An orbit lies on a sphere once whitened. Past this spread of radii, more effort is wasted.
# A Gaussian's own spread is 1/√(2n), so in many dimensions the bound is the second share of that.
_ROUND, _ROUNDER_THAN_GAUSSIAN = 0.16, 0.75
# Sparse, uneven and half orbits keep up to the first spread with no noise at all. Clouds with under
# the second are most likely orbits, and do not wait for the search for a loop.
_UNBALANCED, _SHARPLY_ROUND = 0.08, 0.04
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
    next_plane: Tensor  # (B,): the share of the variance in the next two components
    waiting: Tensor  # (B, ways): which of them have yet to make their first attempt in it
    takers: Tensor  # (B, ways): which of them try it

    @cached_property
    def count(self) -> Tensor:
        return self.view.trusted.sum(1).cpu()

    @cached_property
    def kept_share(self) -> Tensor:
        return self.view.kept_share.cpu()

    @cached_property
    def _spreads(self) -> list[Tensor]:
        """Of the radii: as whitened, and with uneven sampling undone."""
        view, spreads = self.view, []
        for points in (view.points, view.rewhitened(balanced=True)[0]):
            radii = torch.linalg.vector_norm(points, dim=-1)
            off = (radii - masked_mean(radii, view.trusted)[:, None]).abs()
            spreads.append(1.25 * masked_mean(off, view.trusted))  # a standard deviation, if normal
        return [spread.cpu() for spread in spreads]

    @cached_property
    def spread(self) -> Tensor:
        return torch.fmin(*self._spreads)

    @cached_property
    def is_round(self) -> Tensor:
        dim, count = self.view.dim, self.count
        limit = min(_ROUND, _ROUNDER_THAN_GAUSSIAN * (2 * dim) ** -0.5)
        if dim <= _MANY:
            return self.spread < limit
        # Whitening rounds a sparse cloud, and an ellipsoid passes through any n(n + 3)/2 points.
        plain, balanced = self._spreads[0] / (1 - dim / count).sqrt(), self._spreads[1]
        return (plain < limit) | ((balanced < limit) & (count > dim**2))

    def is_round_for(self, group: Group) -> Tensor:
        """Whether the radii spread no more than under the most noise that the rules believe."""
        across = max(self.view.dim - group.dimension, 1)
        radial = largest_noise(self.count, self.view.dim) / across**0.5
        return self.spread < radial.clamp_min(_UNBALANCED)

    def could_cover(self, group: Group) -> Tensor:
        return self.count >= RULE["few"].limit * 2**group.least_orbit_dim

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
        self.subspaces: list[Subspace] | None = None

        def column(value: float) -> Tensor:
            return torch.full((len(clouds),), value, device="cpu")

        self.winner = column(-1)  # an index of `records`
        self.grade, self.dim, self.score = column(-1), column(0), column(torch.inf).double()
        self.open = column(True)[:, None].repeat(1, len(self.ways))  # ways still of interest
        self.round, self.not_round = column(False), column(False)  # in some subspace
        # Of the winner: its group's dimension, and the share of the plane after its subspace.
        self.group_dimension, self.next_plane = column(0), column(0.0)
        # Of a believed loop: its group's dimension, or 0 for none, and what it explains.
        self.loop_dimension, self.loop_explained = column(0), column(0.0)

    def run(self, stages: range, promising_only: bool = False) -> None:
        """Attempts that `promising_only` passes over are made by the next run of stage 0."""
        for stage in stages:
            for subspace in self._first_pass() if self.subspaces is None else self.subspaces:
                self._search(subspace, stage, promising_only)

    def doubted(self) -> Tensor:
        """The clouds that a loop may yet explain better."""
        # A finite cycle lies on tori of every dimension, and fits them exactly.
        cyclic = (self.group_dimension > 1) & (self.reduction.valid.sum(1).cpu() <= CYCLE_POINTS)
        if self.options.dim:  # It asks for the orbit in those components, whatever they leave out.
            return ((self.grade < 1) | cyclic).nonzero()[:, 0]
        # The leading planes of a loop can be an orbit that it winds twice.
        return ((self.grade < 2) | cyclic | (self.next_plane > AS_MUCH)).nonzero()[:, 0]

    def compete_with(self, loops: Loops) -> None:
        """From now on, search only for orbits that would win against the believed loops."""
        believed = loops.grade.cpu() > 0
        clouds, dimension = loops.clouds[believed], loops.group.dimension
        self.loop_dimension[clouds] = dimension
        self.loop_explained[clouds] = loops.explained.cpu()[believed]
        self._close(loops.clouds[loops.is_cycle.cpu()], dimension)

    def _close(self, clouds: Tensor, dimension: int) -> None:
        """These clouds have been explained by a group of this dimension, and need no larger one."""
        self._keep_open(clouds, [way.group.dimension <= dimension for way in self.ways])

    def _keep_open(self, clouds: Tensor, ways: list[bool]) -> None:
        self.open[clouds] &= torch.tensor(ways, device="cpu")

    def _first_pass(self) -> Iterator[Subspace]:
        self.subspaces = []
        for subspace in self._subspaces():
            self.subspaces.append(subspace)
            yield subspace

    def _subspaces(self) -> Iterator[Subspace]:
        """Those of the clouds still open: first as given, then without their likely outliers."""
        options, device = self.options, self.reduction.valid.device
        yield from self._of(self.open.any(1).nonzero()[:, 0], self.reduction)
        if options.stages > 1 and options.refine and self.open.any():
            clouds = self.open.any(1).nonzero()[:, 0]
            trimmed = trim(self.reduction.subset(clouds.to(device)), options.seed)
            changed = (trimmed.trusted != trimmed.valid).any(1).nonzero()[:, 0]
            yield from self._of(clouds[changed.cpu()], trimmed.subset(changed))

    def _of(self, clouds: Tensor, reduction: Reduction) -> Iterator[Subspace]:
        count = reduction.components.variances.shape[1]
        spans = [_spans(way, count) for way in self.ways]
        device, anyone = reduction.valid.device, list(map(any, zip(*spans, strict=True)))
        everyone = torch.ones(len(clouds), len(self.ways), dtype=torch.bool, device="cpu")

        def of(dims: Tensor, takers: Tensor) -> Iterator[Subspace]:
            dims = dims * self.open[clouds].any(1)
            for dim in dims[dims > 0].unique().tolist():
                rows = (dims == dim).nonzero()[:, 0]
                part = reduction.subset(rows.to(device))
                parts, view, chart = part.components, part.view(dim), part.chart(dim)
                following = (parts.variances[:, dim : dim + 2].sum(1) / parts.total).cpu().float()
                yield Subspace(clouds[rows], view, chart, following, takers[rows], takers[rows])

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

    def _search(self, subspace: Subspace, stage: int, promising_only: bool) -> None:
        clouds, view = subspace.clouds, subspace.view
        unanswered, takers = self.winner[clouds] < 0, subspace.takers if stage else subspace.waiting
        for position, way in enumerate(self.ways):
            wanted = self.open[clouds, position] & takers[:, position]
            if not (wanted.any() and way.spans(view.dim, stage)):
                continue
            wanted &= self._worthwhile(subspace, position, unanswered)
            if self.options.automatic and way.group.dimension > 1 and wanted.any():
                wanted &= self._has_room(subspace, way.group, promising_only)
            if self.loop_dimension[clouds].any():
                wanted &= self._could_win(subspace, way.group, stage)
            subspace.waiting[:, position] &= ~wanted
            each = way.numbers(view.points.shape[1], view.dim, stage) * view.points.element_size()
            for rows in chunks(wanted.nonzero()[:, 0], max(1, self.memory // each)):
                announce(f"{way.group.name} in {view.dim} dimensions, stage {stage + 1}")
                on_device = rows.to(view.valid.device)
                part, chart = view.subset(on_device), subspace.chart.subset(on_device)
                record = Searched(clouds[rows], chart, part.kept_share, way.attempt(part, stage))
                final = _is_final(record.attempt, part, stage)
                self._enter(record, position, final, subspace.next_plane[rows])
                subspace.takers[rows, position] &= ~_is_hopeless(record.attempt)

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

    def _has_room(self, subspace: Subspace, group: Group, promising_only: bool) -> Tensor:
        """For a group of several dimensions that nobody has asked for."""
        likely = torch.ones_like(subspace.count, dtype=torch.bool)
        if self.options.transitive:
            likely = subspace.is_round_for(group)
        if promising_only:
            likely &= subspace.could_cover(group) & (subspace.spread < _SHARPLY_ROUND)
        needed = group.least_orbit_dim + _DIMENSION_OFFSET * promising_only
        return likely & (needed <= subspace.room) if likely.any() else likely

    def _could_win(self, subspace: Subspace, group: Group, stage: int) -> Tensor:
        """Against a believed loop. An orbit explains at most the variance of its subspace."""
        dimension = self.loop_dimension[subspace.clouds]
        larger = group.dimension > dimension
        needed = explained_to_win(self.loop_explained[subspace.clouds], larger)
        hopeful = (subspace.kept_share > needed) & subspace.is_round_for(group)
        return (dimension == 0) | (
            hopeful & (~larger | (subspace.could_cover(group) & (not stage)))
        )

    def _enter(self, record: Searched, position: int, final: Tensor, next_plane: Tensor) -> None:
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
        # To find the winner again settles it as well as to beat it.
        again = (self.dim[clouds] == dim) & (self.group_dimension[clouds] == group.dimension)
        again &= (grades == self.grade[clouds]) & (score < self.score[clouds] + _SIMPLER / 2)
        self.winner[won], self.dim[won] = len(self.records), dim
        self.grade[won], self.score[won] = grades[wins], score[wins]
        self.group_dimension[won], self.next_plane[won] = group.dimension, next_plane[wins]
        # Few points leave the weights of a clean orbit open, but not its group.
        self._close(clouds[wins & (grades == 2) & (evidence.rms.cpu() < _CLEAN)], group.dimension)
        # A tightly wound orbit of a subgroup can pass for that of a torus or a product.
        wound = bool(group.circles) and self.options.transitive
        rivals = [wound and _is_within(way.group, group) for way in self.ways]
        self._keep_open(clouds[(wins | again) & final], rivals)
        self.records.append(record)


@lru_cache(256)
def _spans(way: Proposer, count: int) -> list[bool]:
    return [way.spans(dim) for dim in range(1, count + 1)]


def _is_within(smaller: Group, group: Group) -> bool:
    fewer_circles = smaller.circles + smaller.spin <= group.circles + group.spin
    return smaller.dimension < group.dimension and smaller.spin <= group.spin and fewer_circles


def _is_hopeless(attempt: Attempt) -> Tensor:
    """The orbit fits, and the fault lies with the components that the subspace leaves out."""
    evidence = attempt.evidence
    return ((evidence.rule == RULES.index(RULE["projection"])) & (evidence.rms < _CLEAN / 2)).cpu()


def _is_final(attempt: Attempt, view: View, stage: int) -> Tensor:
    """Whether a later stage could not do better."""
    grade, rms = attempt.evidence.grade, attempt.evidence.rms
    plenty = view.valid.sum(1) >= _PLENTY * view.dim
    if stage == 0:
        return ((grade == 2) & plenty & (rms < _CLEAN)).cpu()
    return (((grade == 2) & (plenty | (rms < EXACT))) | ((grade == 1) & (rms < _CLEAN / 2))).cpu()
