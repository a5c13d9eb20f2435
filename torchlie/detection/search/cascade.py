"""The order of attempts. Cheap ones come first, and a cloud leaves once an orbit explains it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchlie._batch import Batch, chunks
from torchlie.detection.judge.rules import RULE, RULES
from torchlie.detection.model.orbit import EXACT
from torchlie.detection.prepare.clouds import Clouds
from torchlie.detection.prepare.reduction import Chart, View, reduce, trim
from torchlie.detection.propose import proposers
from torchlie.detection.propose.base import Attempt
from torchlie.detection.propose.cycles import CYCLE_POINTS, around_cycle
from torchlie.detection.propose.parts import reconsider
from torchlie.detection.propose.torus import ByPhases
from torchlie.detection.request.options import Options
from torchlie.detection.request.progress import announce
from torchlie.detection.search.loops import Loops, explained_to_win
from torchlie.detection.search.subspaces import HOLLOW, Subspace, subspaces
from torchlie.groups import Group

# A first attempt is final only with little noise and this many points for each dimension.
_CLEAN, _PLENTY = 0.15, 12
# Nats for each point and each dimension of the group, so that the simpler one wins a tie.
_SIMPLER = 0.1
# Noise leaves residuals up to this many times as large as their radial part implies.
_ONLY_NOISE = 1.3
# The stages in order, each for groups without SU(2), with it, or both. Beyond its first stage,
# SU(2) costs more than all the stages of the tori.
_STEPS = (0, (False, True)), (1, (False,)), (2, (False,)), (1, (True,)), (2, (True,))


@dataclass(frozen=True)
class Searched(Batch):
    clouds: Tensor  # rows of the batch, on the CPU
    chart: Chart
    view: View
    attempt: Attempt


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

        self.blob = self.reduction.blob.cpu() & options.transitive
        self.winner = column(-1)  # an index of `records`
        self.grade, self.dim, self.score = column(-1), column(0), column(torch.inf).double()
        self.open = column(True)[:, None].repeat(1, len(self.ways))  # ways still of interest
        self.tried = ~self.open
        self._dimensions = torch.tensor([way.group.dimension for way in self.ways], device="cpu")
        self.round, self.not_round = column(False), column(False)  # in some subspace
        # Of the winner: its group's dimension, and whether its subspace leaves more than noise.
        self.group_dimension, self.has_more = column(0), column(False)
        # Of the winner: its log p-value, and whether it leaves nothing but noise.
        self.log_p, self.complete = column(0.0), column(False)
        self.earned = column(False)  # and each of its blocks is plainly hollow
        # Of a believed loop: its group's dimension, or 0 for none, and what it explains.
        self.loop_dimension, self.loop_explained = column(0), column(0.0)

    def run(self, stages: range, promising_only: bool = False) -> None:
        """Attempts that `promising_only` passes over are made by the next run of stage 0."""
        for stage, spin in (step for step in _STEPS if step[0] in stages):
            for subspace in self._first_pass() if self.subspaces is None else self.subspaces:
                self._search(subspace, stage, spin, promising_only)

    def doubted(self) -> Tensor:
        """The clouds that a loop may yet explain better."""
        # A finite cycle lies on tori of every dimension, and fits them exactly.
        cyclic = (self.group_dimension > 1) & (self.reduction.valid.sum(1).cpu() <= CYCLE_POINTS)
        if self.options.dim:  # It asks for the orbit in those components, whatever they leave out.
            return (((self.grade < 1) | cyclic) & ~self.blob).nonzero()[:, 0]
        # The leading planes of a loop can be an orbit that it winds twice.
        doubted = (self.grade < 2) | cyclic | self.has_more
        return (doubted & ~self.blob).nonzero()[:, 0]

    def compete_with(self, loops: Loops) -> None:
        """From now on, search only for orbits that would win against the believed loops."""
        believed = loops.grade.cpu() > 0
        clouds, dimension = loops.clouds[believed], loops.group.dimension
        self.loop_dimension[clouds] = dimension
        self.loop_explained[clouds] = loops.explained.cpu()[believed]
        if loops.way.guess is around_cycle:
            self._close(clouds, dimension)

    def reconsider_parts(self) -> None:
        """Where the winner is part of a circle in several planes, compare it with other weights."""
        way = self.ways[0]
        if not (isinstance(way, ByPhases) and way.group.dimension == 1):
            return
        doubtful = (self.grade == 1) & (self.group_dimension == 1) & (self.dim > 2)
        for cloud in doubtful.nonzero()[:, 0].tolist():
            record = self.records[self.winner[cloud]]
            record = record.subset((record.clouds == cloud).nonzero()[:, 0])
            if _is_part(record.attempt):
                attempt = reconsider(record.attempt, record.view, self.options)
                self.winner[cloud] = len(self.records)
                self.grade[cloud] = attempt.evidence.grade.cpu()
                self.records.append(replace(record, attempt=attempt))

    def _close(self, clouds: Tensor, dimension: int) -> None:
        """These clouds have been explained by a group of this dimension, and need no larger one."""
        self.open[clouds] &= self._dimensions <= dimension

    def _first_pass(self) -> Iterator[Subspace]:
        self.subspaces = []
        for subspace in self._subspaces():
            self.subspaces.append(subspace)
            yield subspace

    def _subspaces(self) -> Iterator[Subspace]:
        """Those of the clouds still open: first as given, then without their likely outliers."""
        options, device = self.options, self.reduction.valid.device
        of = partial(subspaces, self.ways, options, lambda clouds: self.open[clouds].any(1))
        yield from of(self.open.any(1).nonzero()[:, 0], self.reduction)
        clouds = (self.open.any(1) & ~self.blob).nonzero()[:, 0]
        if options.stages > 1 and options.refine and len(clouds):
            trimmed = trim(self.reduction.subset(clouds.to(device)), options.seed)
            changed = (trimmed.trusted != trimmed.valid).any(1).nonzero()[:, 0]
            given = list(self.subspaces or ())
            for subspace in of(clouds[changed.cpu()], trimmed.subset(changed)):
                for earlier in given:
                    subspace.drop_repeats_of(earlier)
                yield subspace

    def _search(
        self, subspace: Subspace, stage: int, spin: tuple[bool, ...], promising_only: bool
    ) -> None:
        clouds, view = subspace.clouds, subspace.view
        for position, way in enumerate(self.ways):
            wanted = self.open[clouds, position] & subspace.wanted
            wanted &= subspace.waiting[:, position] | bool(stage)
            if not (way.group.spin in spin and wanted.any() and way.spans(view.dim, stage)):
                continue
            larger = (way.group.dimension > self.group_dimension) & (view.dim <= self.dim)
            wanted &= ~(self.complete & larger)[clouds]
            wanted &= self._worthwhile(subspace, position)
            unasked = self.options.automatic and self.options.transitive
            if unasked and way.group.dimension > 1 and wanted.any():
                wanted &= subspace.has_room(way.group, stage)
                if promising_only and wanted.any():
                    wanted &= subspace.promises(way.group) & (view.dim <= way.quick_dim)
            if self.loop_dimension[clouds].any():
                wanted &= self._could_win(subspace, way.group, stage)
            subspace.waiting[:, position] &= ~wanted
            self.tried[clouds, position] |= wanted
            each = way.numbers(view.points.shape[1], view.dim, stage) * view.points.element_size()
            for rows in chunks(wanted.nonzero()[:, 0], max(1, self.memory // each)):
                announce(f"{way.group.name} in {view.dim} dimensions, stage {stage + 1}")
                on_device = rows.to(view.valid.device)
                part, chart = view.subset(on_device), subspace.chart.subset(on_device)
                record = Searched(clouds[rows], chart, part, way.attempt(part, stage))
                if isinstance(way, ByPhases):
                    subspace.keep_planes(on_device, record.attempt)
                final = _is_final(record.attempt, part, stage)
                self._enter(record, position, final, subspace, rows)

    def _worthwhile(self, subspace: Subspace, position: int) -> Tensor:
        unanswered = ~self.tried[subspace.clouds, position]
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
        return first | (subspace.is_round & ~subspace.view.blob.cpu())

    def _could_win(self, subspace: Subspace, group: Group, stage: int) -> Tensor:
        """Against a believed loop. An orbit explains at most the variance of its subspace."""
        dimension = self.loop_dimension[subspace.clouds]
        larger = group.dimension > dimension
        needed = explained_to_win(self.loop_explained[subspace.clouds], larger)
        hopeful = (subspace.kept_share > needed) & subspace.is_round_for(group)
        return (dimension == 0) | (
            hopeful & (~larger | (subspace.could_cover(group) & (not stage)))
        )

    def _enter(
        self, record: Searched, position: int, final: Tensor, subspace: Subspace, rows: Tensor
    ) -> None:
        """Scores compare only within one dimension. Across them, the smaller p-value wins.

        A weak block saves few nats, so further components also win by being plainly hollow.
        """
        clouds, evidence, has_more = record.clouds, record.attempt.evidence, subspace.has_more[rows]
        group, grades = self.ways[position].group, evidence.grade.cpu()
        score = evidence.score.cpu().double() + _SIMPLER * group.dimension
        # Points that keep to a subgroup speak for any orbit of it that is believed.
        score += (evidence.rule == RULES.index(RULE["subgroup"])).cpu()
        dim = record.chart.basis.shape[-1]
        believed, log_p = (grades > 0) & (self.grade[clouds] > 0), evidence.log_p.cpu()
        earned = (_is_complete(record.attempt) & (evidence.scatter < HOLLOW)).cpu()
        across = torch.where(believed, log_p < self.log_p[clouds], grades > self.grade[clouds])
        across = torch.where(dim > self.dim[clouds], across | earned, across & ~self.earned[clouds])
        wins = torch.where(self.dim[clouds] == dim, score < self.score[clouds], across)
        won = clouds[wins]
        # To find the winner again settles it as well as to beat it.
        again = (self.dim[clouds] == dim) & (self.group_dimension[clouds] == group.dimension)
        again &= (grades == self.grade[clouds]) & (score < self.score[clouds] + _SIMPLER / 2)
        self.winner[won], self.dim[won] = len(self.records), dim
        self.grade[won], self.score[won] = grades[wins], score[wins]
        self.group_dimension[won], self.has_more[won] = group.dimension, has_more[wins]
        # What a tightly wound subgroup leaves over lies along the larger group's orbit.
        complete = (_is_complete(record.attempt) & (evidence.tangential < _ONLY_NOISE)).cpu()
        complete &= (grades == 2) | (evidence.rms.cpu() < _CLEAN)
        self.log_p[won], self.complete[won] = log_p[wins], complete[wins]
        self.earned[won] = earned[wins]
        self.records.append(record)
        if not subspace.likeliest:  # A likelier one may hold a larger orbit, yet to be tried.
            return
        # Few points leave the weights of a clean orbit open, but not its group.
        settled = complete & (evidence.rms.cpu() < _CLEAN)
        # An orbit of SU(2) can also be one of a product, which fits a part no less closely.
        settled |= _is_part(record.attempt) & ~has_more & group.spin
        self._close(clouds[wins & settled], group.dimension)
        # A tightly wound orbit of a subgroup can pass for that of a torus or a product.
        done, related = (wins | again) & final, evidence.locked.cpu()
        smaller = [self.options.transitive and _is_within(way.group, group) for way in self.ways]
        related = related[:, None] | bool(group.spin and group.circles)
        along = (evidence.tangential.cpu() > _ONLY_NOISE)[:, None]
        rivals = torch.tensor(smaller, device="cpu") & related
        rivals |= (self._dimensions > group.dimension) & along
        self.open[clouds[done]] &= rivals[done]


def _is_within(smaller: Group, group: Group) -> bool:
    fewer_circles = smaller.circles + smaller.spin <= group.circles + group.spin
    return smaller.dimension < group.dimension and smaller.spin <= group.spin and fewer_circles


def _is_part(attempt: Attempt) -> Tensor:
    """Whether the only fault of the orbit is that the points leave some of it empty."""
    return (attempt.evidence.rule == RULES.index(RULE["holes"])).cpu()


def _is_complete(attempt: Attempt) -> Tensor:
    """Whether the orbit leaves nothing but noise, though the points may be too few to cover it."""
    return attempt.evidence.rule >= RULES.index(RULE["few"])


def _is_final(attempt: Attempt, view: View, stage: int) -> Tensor:
    """Whether a later stage could not do better."""
    grade, rms = attempt.evidence.grade, attempt.evidence.rms
    plenty = view.valid.sum(1) >= _PLENTY * view.dim
    if stage == 0:
        return (_is_complete(attempt) & plenty & (rms < _CLEAN)).cpu()
    return (
        (_is_complete(attempt) & (plenty | (rms < EXACT))) | ((grade == 1) & (rms < _CLEAN / 2))
    ).cpu()
