"""The search for loops, finite cycles and noisy tori: clouds that are near an orbit and no more."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlie._batch import Batch, best_rows, chunks, masked_quantile, repeat_rows
from torchlie.detection.judge.loops import Series, fit_series, thickness
from torchlie.detection.judge.rules import LOOP_RULES, decide
from torchlie.detection.model.series import frequencies
from torchlie.detection.prepare.reduction import Reduction
from torchlie.detection.propose.angles import GRAPH_POINTS, Guess, Sample
from torchlie.detection.propose.cycles import around_cycle
from torchlie.detection.propose.rings import around_ring, around_torus
from torchlie.detection.propose.tours import along_tour
from torchlie.detection.propose.twice import unwind
from torchlie.detection.request.options import Options
from torchlie.detection.request.progress import announce
from torchlie.groups import Torus
from torchlie.liepca.normalize import principal_components


class Way(NamedTuple):
    group: Torus
    guess: Callable[[Sample], Guess | None]
    reason: str  # if the rules believe it


_LOOP = "the points form a loop, and no more: every closed curve is near an orbit of SO(2)"
_CYCLE = "the points form a finite cycle, in which a few frequencies hold most of the variance"
# The most telling first: a torus also has a ring, and so has a cycle.
WAYS = (
    Way(Torus(1), along_tour, _LOOP),
    Way(Torus(1), around_cycle, _CYCLE),
    Way(Torus(2), around_torus, "the points form a noisy torus, and no more"),
    Way(Torus(1), around_ring, _LOOP),
)
# No order of fewer points is rare enough to count.
FEWEST_POINTS = 12
_POINTS, _COMPONENTS = 4096, 64
# Points beyond this many median distances from the centre are drawn in to there.
_FARTHEST = 3.0
# Shares of the variance that differ by less than this are alike.
AS_MUCH = 0.02


@dataclass(frozen=True)
class Loops(Batch):
    """One way's best guess for some of the clouds."""

    clouds: Tensor  # rows of the batch, on the CPU
    way: Way
    series: Series
    table: Tensor  # (B, d, F): the series' frequencies
    angles: Tensor  # (B, n, d), of the first points
    centre: Tensor  # (B, 1, D), in the user's coordinates
    axes: Tensor  # (B, m, D): from the series' coordinates to the user's
    held: Tensor  # (B,): the share of the variance in those coordinates
    coverage: Tensor
    log_p: Tensor
    rule: Tensor
    grade: Tensor
    unwound: bool = False  # the first guess went round twice

    @property
    def group(self) -> Torus:
        return self.way.group

    @property
    def explained(self) -> Tensor:
        """Of the whole cloud's variance."""
        return self.series.fitted.explained * self.held.float()


def explained_to_win(loop_explained: Tensor, larger: Tensor | bool) -> Tensor:
    """An orbit must explain as much as a loop does, and more if its group is `larger`."""
    return loop_explained + AS_MUCH * (2 * larger - 1)


def search_loops(
    reduction: Reduction, clouds: Tensor, options: Options, memory: int
) -> Iterator[Loops]:
    """Every way's guesses for `clouds`, which leave once one is believed. The last one counts."""
    ways = [way for way in WAYS if way.group in options.groups]
    # The paper's own algorithm, a union and the audit's quick search all ask for a true orbit.
    if (
        not (ways and options.transitive and options.refine and options.stages > 1)
        or options.objective
    ):
        return
    device = reduction.valid.device
    clouds = clouds[reduction.rank.cpu()[clouds] >= (options.dim or 0)]  # or it is an error
    sizes = reduction.valid.sum(1).clamp_max(_POINTS).cpu()[clouds]
    widths = reduction.rank.clamp_max(options.dim or _COMPONENTS).cpu()[clouds]
    # Clouds of one shape need no masks, and get the answer that they would get alone.
    for size, width in sorted(set(zip(sizes.tolist(), widths.tolist(), strict=True))):
        if size < FEWEST_POINTS or width < 2:
            continue
        each = 4 * (64 * size * _COMPONENTS + 160 * min(size, GRAPH_POINTS) ** 2)
        for rows in chunks(clouds[(sizes == size) & (widths == width)], max(1, memory // each)):
            announce("loops and cycles")
            points, *frame = _own_metric(reduction.subset(rows.to(device)), size, width, options)
            sample = Sample(points, options.seed)
            for way in ways:
                if not len(rows) or (guess := way.guess(sample)) is None:
                    continue
                loops = _judge(rows, way, sample.points, guess, frame, options)
                yield loops
                yield from _unwound(loops, sample.points, options)
                left = (loops.grade == 0).nonzero()[:, 0]
                if len(left) < len(rows):
                    rows, frame = rows[left.cpu()], [part[left] for part in frame]
                    sample = Sample(sample.points[left], options.seed)


def _own_metric(
    reduction: Reduction, size: int, width: int, options: Options
) -> tuple[Tensor, ...]:
    """The sample's points, and their `centre`, `axes` and `held` for Loops."""
    parts, unit = reduction.components, reduction.unit[:, None, None]
    axes = parts.axes[..., :width]
    scores = (reduction.sample[:, :size] - parts.mean) @ axes
    everyone = reduction.valid[:, :size]
    middle = masked_quantile(scores.mT, everyone[:, None].expand_as(scores.mT), 0.5)[:, None]
    radii = torch.linalg.vector_norm(scores - middle, dim=-1)
    reach = _FARTHEST * masked_quantile(radii, everyone, 0.5)[:, None]
    scores = middle + (scores - middle) * (reach / radii).clamp_max(1).nan_to_num(1.0)[..., None]
    inner = principal_components(scores, everyone, width, options.seed)
    scale = inner.total.sqrt()[:, None, None]
    points = ((scores - inner.mean) @ inner.axes / scale).float()
    held = inner.total / (inner.total + parts.total - parts.variances[:, :width].sum(1))
    centre = reduction.restore(parts.mean + inner.mean @ axes.mT)
    return points, centre, (axes @ inner.axes).mT * (scale * unit), held


def _series(points: Tensor, guess: Guess, options: Options) -> tuple[Tensor, Series]:
    """The frequencies that the guessed angles can carry, and the series in them."""
    angles, highest, _, least_share = guess
    highest = torch.as_tensor(highest).to(angles.device).clamp_max(options.max_weight or 1 << 30)
    table = frequencies(angles.shape[-1], int(highest.max()), points)
    points = repeat_rows(points[:, : angles.shape[1]], len(angles) // len(points))
    return table, fit_series(points, angles, table, highest.expand(len(angles)), least_share)


def _judge(
    clouds: Tensor,
    way: Way,
    points: Tensor,
    guess: Guess,
    frame: list[Tensor],
    options: Options,
) -> Loops:
    angles, statistics, run = guess.angles, guess.statistics, len(guess.angles) // len(clouds)
    table, series = _series(points, guess, options)
    if "thickness" not in statistics:
        statistics = statistics | {"thickness": thickness(series.fitted, angles)}
    # Each of the ways, and each of its guesses, is a chance to be fooled.
    log_p = (statistics["log_p"] + math.log(run * len(WAYS))).nan_to_num(0.0, 0.0).clamp_max(0)
    explained = series.fitted.explained
    rule, grade = decide({**statistics, "log_p": log_p}, LOOP_RULES)
    # Angles that wind twice, or not at all, leave out what the true ones explain.
    best = best_rows(-(explained + grade).reshape(-1, run), 1)
    tables = table.expand(len(clouds), -1, -1)
    centre, axes, held = frame
    found = (statistics["coverage"][best], log_p[best], rule[best], grade[best])
    return Loops(clouds, way, series[best], tables, angles[best], centre, axes, held, *found)


def _unwound(loops: Loops, points: Tensor, options: Options) -> Iterator[Loops]:
    """Those of the believed loops whose angle goes round twice, with the true angle."""
    believed = loops.grade.nonzero()[:, 0]
    if loops.group.circles > 1 or not len(believed):
        return
    twice, guess = unwind(Sample(points[believed], options.seed), loops.angles[believed])
    if guess is not None:
        rows, angles = believed[twice], guess.angles
        table, series = _series(points[rows], guess, options)
        found = loops.map(lambda column: column[rows.to(column.device)])
        tables = table.expand(len(rows), -1, -1)
        yield replace(found, way=WAYS[0], series=series, table=tables, angles=angles, unwound=True)
