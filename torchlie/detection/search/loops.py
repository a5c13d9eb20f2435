"""The search for loops, finite cycles and noisy tori: clouds that are near an orbit and no more."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlie._batch import Batch, chunks, host_rows, lengths, to_host
from torchlie._linalg import median
from torchlie.detection.judge.loops import fit_series, thickness
from torchlie.detection.judge.rules import LOOP_RULES, RULE, Rule, decide
from torchlie.detection.model.series import Regression, frequencies
from torchlie.detection.prepare.blobs import SEEN, inner_scatter, is_clumped
from torchlie.detection.prepare.reduction import Reduction
from torchlie.detection.propose.angles import GRAPH_POINTS, Guess, Sample
from torchlie.detection.propose.cycles import around_cycle
from torchlie.detection.propose.rings import around_ring, around_torus, follow_series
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
    improve: Callable[[Tensor, Guess], Guess] | None = None  # once its first statistics pass


_LOOP = "the points form a loop, and no more: every closed curve is near an orbit of SO(2)"
_CYCLE = "the points form a finite cycle, in which a few frequencies hold most of the variance"
# The most telling first: a torus also has a ring, and so has a cycle.
WAYS = (
    Way(Torus(1), along_tour, _LOOP),
    Way(Torus(1), around_cycle, _CYCLE),
    Way(Torus(2), around_torus, "the points form a noisy torus, and no more", follow_series),
    Way(Torus(1), around_ring, _LOOP, follow_series),
)
# No order of fewer points is rare enough to count.
_FEWEST_POINTS = 12
_POINTS, _COMPONENTS = 4096, 64
# Points beyond this many median distances from the centre are drawn in to there.
_FARTHEST = 3
# Shares of the variance that differ by less than this are alike.
AS_MUCH = 0.02

# For each cloud with no loop, the rule against the last guess, and that guess's log p-value.
Misses = dict[int, tuple[Rule, float]]


@dataclass(frozen=True)
class Embedding(Batch):
    """From a sample's coordinates to the user's."""

    centre: Tensor  # (B, 1, D)
    axes: Tensor  # (B, m, D), orthogonal and equally long
    held: Tensor  # (B,): the share of the variance in them


@dataclass(frozen=True)
class Loops(Batch):
    """The series that one way has found, and that the rules believe, for some of the clouds."""

    clouds: Tensor  # rows of the batch. This and the next three are on the CPU.
    explained: Tensor  # of the whole cloud's variance
    coverage: Tensor
    log_p: Tensor
    way: Way
    frame: Embedding
    angles: Tensor  # (B, n, d), of the first points
    table: Tensor  # (B, d, F): the frequencies
    kept: Tensor  # (B, F)
    series: Regression
    unwound: bool = False  # the first guess went round twice


def explained_to_win(loop_explained: Tensor | float, larger: Tensor | bool) -> Tensor | float:
    """An orbit must explain as much as a loop does, and more if its group is `larger`."""
    return loop_explained + AS_MUCH * (2 * larger - 1)


def search_loops(
    reduction: Reduction, clouds: Tensor, options: Options, memory: int, misses: Misses
) -> Iterator[Loops]:
    """The loops of `clouds`, where a later one replaces an earlier. The rest go in `misses`."""
    ways = [way for way in WAYS if way.group in options.groups]
    # The paper's own algorithm, a union and the audit's quick search all ask for a true orbit.
    strict = options.objective or not (options.transitive and options.refine and options.stages > 1)
    if strict or not ways or not len(clouds):
        return
    sizes, widths = (part[clouds] for part in to_host(reduction.valid.sum(1), reduction.rank))
    sizes, widths = sizes.clamp_max(_POINTS), widths.clamp_max(options.dim or _COMPONENTS)
    # Clouds of one shape need no masks, and get the answer that they would get alone.
    for size, width in sorted(set(zip(sizes.tolist(), widths.tolist(), strict=True))):
        if size < _FEWEST_POINTS or width < 2:
            continue
        each = 4 * ((40 * width + 1000) * (size + 256) + 30 * min(size, GRAPH_POINTS) ** 2)
        for rows in chunks(clouds[(sizes == size) & (widths == width)], max(1, memory // each)):
            announce("loops and cycles")
            part = reduction.subset(rows.to(reduction.valid.device))
            points, frame = _own_metric(part, size, width, options.seed)
            sample = Sample(points, options.seed)
            everyone = part.valid[:, :size]
            solid = inner_scatter(sample.white(SEEN), everyone).amin(1) > 1
            solid, clumped = to_host(solid, is_clumped(points, everyone))
            for code, ruled_out in (("solid", solid), ("broken", clumped)):
                misses.update(dict.fromkeys(rows[ruled_out].tolist(), (RULE[code], 0.0)))
            hopeless = rows[solid | clumped]
            for way in ways:
                found = list(_try(way, sample, frame, rows, options, misses))
                yield from found
                # Only a tour can follow a loop past its centre, or where it is hardly visited.
                done = torch.cat([hopeless, *(loops.clouds for loops in found)])
                if not len(left := torch.isin(rows, done, invert=True).nonzero()[:, 0]):
                    break
                rows, sample, frame = rows[left], sample.subset(left), frame.subset(left)


def _own_metric(reduction: Reduction, size: int, width: int, seed: int) -> tuple[Tensor, Embedding]:
    parts, unit = reduction.components, reduction.unit[:, None, None]
    axes = parts.axes[..., :width]
    scores = (reduction.sample[:, :size] - parts.mean) @ axes
    middle = median(scores.mT)[:, None]
    radii = lengths(scores - middle)
    shrunk = (_FARTHEST * median(radii)[:, None] / radii).clamp_max(1).nan_to_num(1.0)
    scores = middle + (scores - middle) * shrunk[..., None]
    inner = principal_components(scores, reduction.valid[:, :size], width, seed)
    scale = inner.total.sqrt()[:, None, None]
    points = ((scores - inner.mean) @ inner.axes / scale).float()
    held = inner.total / (inner.total + parts.total - parts.variances[:, :width].sum(1))
    centre = reduction.restore(parts.mean + inner.mean @ axes.mT)
    return points, Embedding(centre, (axes @ inner.axes).mT * (scale * unit), held.float())


def _series(points: Tensor, guess: Guess, options: Options) -> tuple[Tensor, Tensor, Regression]:
    """The frequencies that the guessed angles can carry, those that are kept, and their series."""
    angles, highest = guess.angles, guess.highest.clamp_max(options.max_weight or 1 << 30)
    table = frequencies(angles.shape[-1], int(highest.max()), points)
    found = fit_series(points[:, : angles.shape[1]], angles, table, highest, guess.least_share)
    return table.expand(len(angles), -1, -1), *found


def _try(
    way: Way, sample: Sample, frame: Embedding, clouds: Tensor, options: Options, misses: Misses
) -> Iterator[Loops]:
    """Most guesses fail their first statistics, and so pay for no series."""
    if (guess := way.guess(sample)) is None:
        return
    # Each of the ways, and each of its guesses, is a chance to be fooled.
    price = math.log(guess.tries * len(WAYS))

    def judged(guess: Guess, **further: Tensor) -> list[Tensor]:
        statistics = guess.statistics | further
        log_p = (statistics["log_p"] + price).nan_to_num(0.0, 0.0).clamp_max(0)
        rule, grade = decide(statistics | {"log_p": log_p}, LOOP_RULES)
        owners, rule, grade, log_p = to_host(guess.owners, rule, grade, log_p)
        for row, position, log in sorted(host_rows(owners, rule, log_p), key=lambda row: -row[2]):
            misses[int(clouds[row])] = LOOP_RULES[position], log
        return [owners, grade > 0, log_p]

    hopeful = judged(guess)[1].nonzero()[:, 0].to(sample.points.device)
    if not len(hopeful):
        return
    guess = guess[hopeful]
    points = sample.points[guess.owners]
    guess = way.improve(points, guess) if way.improve else guess
    table, kept, series = _series(points, guess, options)
    thick = {} if way.improve else {"thickness": thickness(series, guess.angles)}
    owners, believed, log_p = judged(guess, **thick)
    frame = frame[guess.owners]
    explained, coverage = to_host(series.explained * frame.held, guess.statistics["coverage"])
    # Angles that wind twice, or not at all, leave out what the true ones explain.
    order = (row for row in explained.argsort(stable=True).tolist() if believed[row])
    if not (best := sorted({int(owners[row]): row for row in order}.values())):
        return
    figures = clouds[owners], explained, coverage, log_p
    loops = Loops(*figures, way, frame, guess.angles, table, kept, series)
    yield (loops := loops[torch.tensor(best, device="cpu")])

    if way.group.circles > 1:
        return
    sample = sample[owners[best]]
    if (again := unwind(sample, loops.angles)) is not None:
        table, kept, series = _series(sample.points[again.owners], again, options)
        loops = replace(loops[again.owners.cpu()], way=WAYS[0], unwound=True)
        explained = (series.explained * loops.frame.held).cpu()
        yield replace(
            loops, explained=explained, angles=again.angles, table=table, kept=kept, series=series
        )
