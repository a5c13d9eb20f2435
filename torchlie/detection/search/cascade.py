"""The order of attempts. Cheap ones come first, and a cloud leaves once an orbit explains it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchlie._batch import Batch, chunks, to_host
from torchlie.detection.judge.evidence import Evidence
from torchlie.detection.judge.rules import RULE, RULES
from torchlie.detection.model.orbit import EXACT, Model
from torchlie.detection.prepare.blobs import SEEN
from torchlie.detection.prepare.clouds import Clouds
from torchlie.detection.prepare.reduction import Chart, View, reduce, trim
from torchlie.detection.propose import proposers
from torchlie.detection.propose.base import Attempt, Proposer, Tried
from torchlie.detection.propose.cycles import CYCLE_POINTS, around_cycle
from torchlie.detection.propose.parts import reconsider
from torchlie.detection.propose.torus import ByPhases
from torchlie.detection.request.options import Options
from torchlie.detection.request.progress import announce
from torchlie.detection.search.loops import Loops, explained_to_win
from torchlie.detection.search.subspaces import Subspace, subspaces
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
# From the last of these rules on, an orbit leaves nothing but noise.
_PART, _SUBGROUP, _FEW = (RULES.index(RULE[code]) for code in ("holes", "subgroup", "few"))


@dataclass(frozen=True)
class Searched(Batch):
    clouds: Tensor  # rows of the batch, on the CPU
    chart: Chart
    view: View
    model: Model
    evidence: Evidence


@dataclass(frozen=True)
class Standing(Batch):
    """What it takes to compare an attempt with others."""

    record: Tensor  # an index of the cascade's records, or −1
    grade: Tensor
    rule: Tensor
    dim: Tensor
    group_dimension: Tensor
    score: Tensor
    saved: Tensor
    firm: Tensor  # it is a clean torus, whose further planes no noise can imitate
    complete: Tensor  # it leaves nothing but noise
    has_more: Tensor  # its subspace leaves out more than noise


class Cascade:
    """Runs the attempts. Its bookkeeping is a few numbers for each cloud, on the CPU."""

    def __init__(self, clouds: Clouds, options: Options, memory: int) -> None:
        self.options, self.memory, self.ways = options, memory, proposers(options)
        self.largest_dim = max(way.limits[0] for way in self.ways)
        self.reduction = reduction = reduce(clouds, options.dim, self.largest_dim, options.seed)
        self.records: list[Searched] = []
        self.candidates: list[tuple[Tensor, Group, Tried]] = []
        self.subspaces: list[Subspace] = []
        blob, self.rank, self.count = to_host(reduction.blob, reduction.rank, clouds.count)
        self.blob = blob & options.transitive

        def column(value: float) -> Tensor:
            return torch.full((len(clouds),), value, device="cpu")

        self.best = Standing(*map(column, (-1, -1, 0, 0, 0, 0.0, 0.0, False, False, False)))
        self.open = column(True)[:, None].repeat(1, len(self.ways))  # ways still of interest
        self.tried = ~self.open
        self._dimensions = torch.tensor([way.group.dimension for way in self.ways], device="cpu")
        self.round, self.not_round = column(False), column(False)  # in some subspace
        # Of a believed loop: its group's dimension, or 0 for none, and what it explains.
        self.loop_dimension, self.loop_explained = column(0), column(0.0)

    def begin(self, promising_only: bool) -> None:
        """First attempts, the likeliest subspace first. `go_on` makes any that are left out."""
        for subspace in self._subspaces():
            self.subspaces.append(subspace)
            self._search([subspace], *_STEPS[0], promising_only)

    def go_on(self) -> None:
        """The other attempts. Subspaces of one dimension share theirs, the largest first."""
        dims = sorted({subspace.view.dim for subspace in self.subspaces}, reverse=True)
        for stage, spin in (step for step in _STEPS if step[0] < self.options.stages):
            for dim in dims if self.open.any() else ():
                self._search([s for s in self.subspaces if s.view.dim == dim], stage, spin, False)

    def doubted(self) -> Tensor:
        """The clouds that a loop may yet explain better."""
        best = self.best
        # A finite cycle lies on tori of every dimension, and fits them exactly.
        doubted = (best.grade < 1) | ((best.group_dimension > 1) & (self.count <= CYCLE_POINTS))
        # The leading planes of a loop can be an orbit that it winds twice. But `dim` asks for the
        # orbit in those components, whatever they leave out.
        if not self.options.dim:
            doubted |= (best.grade < 2) | best.has_more
        return (doubted & ~self.blob & (self.rank >= (self.options.dim or 0))).nonzero()[:, 0]

    def compete_with(self, loops: Loops) -> None:
        """From now on, search only for orbits that would win against these loops."""
        self.loop_dimension[loops.clouds] = loops.way.group.dimension
        self.loop_explained[loops.clouds] = loops.explained
        if loops.way.guess is around_cycle:
            self.open[loops.clouds] &= self._dimensions == 1

    def winners(self, chosen: Tensor) -> Iterator[Searched]:
        """The best attempts of the `chosen` (B,) clouds, batched by group and dimension."""
        indices, alike = self.best.record.masked_fill(~chosen, -1), defaultdict(list)
        for index in indices[indices >= 0].unique().tolist():
            record = self.records[index]
            won = record.subset((indices[record.clouds] == index).nonzero()[:, 0])
            alike[won.model.orbit.action.group, won.view.dim].append(won)
        for joined in map(Searched.join, alike.values()):
            yield joined[joined.clouds.argsort()]

    def reconsider_parts(self) -> None:
        """Where the winner is part of a circle in several planes, compare it with other weights."""
        best, way = self.best, self.ways[0]
        parts = (best.rule == _PART) & (best.group_dimension == 1) & (best.dim > 2)
        for won in self.winners(parts & isinstance(way, ByPhases)):
            model, evidence, tried = reconsider(won.model, won.evidence, won.view, self.options)
            best.record[won.clouds] = len(self.records)
            self.records.append(replace(won, model=model, evidence=evidence))
            self.candidates.append((won.clouds, way.group, tried))

    def _subspaces(self) -> Iterator[Subspace]:
        """Those of the clouds still open: first as given, then without their likely outliers."""
        options = self.options
        of = partial(subspaces, self.ways, options, lambda clouds: self.open[clouds].any(1))
        yield from of(self.open.any(1).nonzero()[:, 0], self.reduction)
        clouds, given = (self.open.any(1) & ~self.blob).nonzero()[:, 0], list(self.subspaces)
        if options.stages > 1 and options.refine and len(clouds):
            changed, trimmed = trim(self.reduction.subset(clouds), options.seed)
            for subspace in of(clouds[changed], trimmed) if len(changed) else ():
                for earlier in given:
                    subspace.drop_repeats_of(earlier)
                yield subspace

    def _search(
        self, spaces: list[Subspace], stage: int, spin: tuple[bool, ...], promising_only: bool
    ) -> None:
        size, dim = spaces[0].view.points.shape[1:]
        for position, way in enumerate(self.ways):
            if not (
                way.group.spin in spin and self.open[:, position].any() and way.spans(dim, stage)
            ):
                continue
            asked = [(s, self._wanted(s, position, stage, promising_only)) for s in spaces]
            if not (asked := [(space, rows) for space, rows in asked if len(rows)]):
                continue
            announce(f"{way.group.name} in {dim} dimensions, stage {stage + 1}")
            views = View.join([space.view.subset(rows) for space, rows in asked])
            step = max(1, self.memory // (4 * way.numbers(size, dim, stage)))
            runs = chunks(torch.arange(len(views), device="cpu"), step)
            found, start = Attempt.join([way.attempt(views.subset(run), stage) for run in runs]), 0
            for space, rows in asked:
                own = found.subset(torch.arange(start, start := start + len(rows), device="cpu"))
                self._enter(own, way, stage, space, rows)

    def _wanted(self, space: Subspace, position: int, stage: int, promising_only: bool) -> Tensor:
        """The rows of the subspace in which this attempt is worth making. It counts as made."""
        clouds, dim, best, group = (
            space.clouds,
            space.view.dim,
            self.best,
            self.ways[position].group,
        )
        wanted = (
            self.open[clouds, position] & space.wanted & (space.waiting[:, position] | bool(stage))
        )
        larger = (group.dimension > best.group_dimension) & (dim <= best.dim)
        wanted &= ~((best.complete & larger) | (best.firm & (dim < best.dim)))[clouds]
        if self.options.transitive and wanted.any():  # A union of orbits need not be round.
            wanted &= self._worthwhile(space, position)
            if self.options.automatic and group.dimension > 1 and wanted.any():
                wanted &= space.has_room(group, stage)
                if promising_only and wanted.any():
                    wanted &= space.promises(group) & (dim <= self.ways[position].quick_dim)
            if self.loop_dimension[clouds].any():
                wanted &= self._could_win(space, group, stage)
        space.waiting[:, position] &= ~wanted
        self.tried[clouds, position] |= wanted
        return wanted.nonzero()[:, 0]

    def _worthwhile(self, space: Subspace, position: int) -> Tensor:
        way, automatic = self.ways[position], self.options.automatic
        # A group that is named gets one attempt, so that there is a distance to report. Otherwise
        # the simplest does, where it is quick: for a circle, the signs below cost as much.
        first = ~self.tried[space.clouds, position] & (space.view.dim <= way.quick_dim)
        if automatic:
            first &= not position and space.view.dim <= SEEN and ~space.is_solid
        if first.all():
            return first
        self.round[space.clouds] |= space.is_round
        self.not_round[space.clouds] |= ~space.is_round
        # Only a larger group that is named gets the benefit of a doubt about the noise.
        quiet = space.is_round_for(way.group) | (way.group.dimension > 1 and not automatic)
        return first | (space.is_round & quiet & ~space.blob)

    def _could_win(self, space: Subspace, group: Group, stage: int) -> Tensor:
        """Against a believed loop. An orbit explains at most the variance of its subspace."""
        dimension = self.loop_dimension[space.clouds]
        larger = group.dimension > dimension
        needed = explained_to_win(self.loop_explained[space.clouds], larger)
        hopeful = (space.kept_share > needed) & space.is_round_for(group)
        return (dimension == 0) | (hopeful & (~larger | (space.could_cover(group) & (not stage))))

    def _enter(
        self, attempt: Attempt, way: Proposer, stage: int, space: Subspace, rows: Tensor
    ) -> None:
        """Scores compare within one dimension. Across them, the nats saved on a Gaussian do."""
        clouds, found, group, dim = space.clouds[rows], attempt.evidence, way.group, space.view.dim
        grade, rule, score, saved, rms, tangential, locked, scatter, volume = to_host(
            *(found.grade, found.rule, found.score, found.saved),
            *(found.rms, found.tangential, found.locked, found.scatter),
            attempt.model.orbit.log_volume.exp(),
        )
        # Points that keep to a subgroup speak for any orbit of it that is believed.
        score = score + _SIMPLER * group.dimension + (rule == _SUBGROUP)
        clean, has_more = (grade > 0) & (rms < _CLEAN), space.has_more[rows]
        # What a tightly wound subgroup leaves over lies along the larger group's orbit.
        along = tangential > _ONLY_NOISE
        complete = (rule >= _FEW) & ~along & ((grade == 2) | clean)
        index, dims, size = (
            torch.full_like(rule, n) for n in (len(self.records), dim, group.dimension)
        )
        firm = clean & (not group.spin)
        new = Standing(index, grade, rule, dims, size, score, saved, firm, complete, has_more)
        old = self.best.subset(clouds)
        across = torch.where((grade > 0) & (old.grade > 0), saved > old.saved, grade > old.grade)
        wins = torch.where(old.dim == dim, score < old.score, across)
        self.best = self.best.put(clouds, new.where(wins, old))
        chart, view = space.chart.subset(rows), space.view.subset(rows)
        self.records.append(Searched(clouds, chart, view, attempt.model, found))
        self.candidates.append((clouds, group, attempt.tried))
        if isinstance(way, ByPhases):
            space.keep_planes(rows, attempt.model, scatter)
        if not space.likeliest:  # A likelier one may hold a larger orbit, yet to be tried.
            return
        # Few points leave the weights of a clean orbit open, but not its group. And an orbit of
        # SU(2) can also be one of a product, which fits a part no less closely.
        settled = (complete & clean) | ((rule == _PART) & ~has_more & group.spin)
        self.open[clouds[wins & settled]] &= self._dimensions <= group.dimension

        # To find the winner again settles it as well as to beat it.
        again = (old.dim == dim) & (old.group_dimension == group.dimension) & (old.grade == grade)
        done = wins | (again & (score < old.score + _SIMPLER / 2))
        # A torus that is larger than its points are many passes near them, whatever they lie on.
        plenty = (space.count[rows] > volume) | (rms < EXACT) | group.spin
        plenty &= space.count[rows] >= _PLENTY * dim
        if stage == 0:
            done &= (rule >= _FEW) & plenty & clean
        else:
            done &= ((rule >= _FEW) & (plenty | (rms < EXACT))) | (
                (grade == 1) & (2 * rms < _CLEAN)
            )
        # A tightly wound orbit of a smaller group can pass for that of a torus or a product, and
        # in noise for a sphere.
        hidden = locked | (group.spin & ((rms > EXACT) | bool(group.circles)))
        rivals = (self._dimensions < group.dimension) & hidden[:, None] & self.options.transitive
        rivals |= (self._dimensions > group.dimension) & along[:, None]
        self.open[clouds[done]] &= rivals[done]
