"""From a batch of clouds to one Fit for each."""

from collections import defaultdict
from functools import partial

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.detection.judge.aliases import close_aliases, grid_orders
from torchlie.detection.judge.rivals import Trial, name_of, runners_up
from torchlie.detection.judge.rules import VERDICTS, explain
from torchlie.detection.options import Options
from torchlie.detection.prepare.clouds import Clouds, shuffle
from torchlie.detection.prepare.reduction import points_needed
from torchlie.detection.result.fit import Fit, no_fit
from torchlie.detection.result.geometry import Geometry
from torchlie.detection.search.cascade import Cascade, Record
from torchlie.detection.search.scoring import score_orbit, score_union

# A rival within this many nats over the whole cloud is not ruled out: the odds are under 150 to 1.
_DECISIVE = 5.0
# The score of a union of orbits is a sampled mean, and varies by about this much.
_UNION_MARGIN = 0.02


class Unsearchable(ValueError):
    """A cloud that cannot be searched. `detect` raises it; `detect_batch` reports it."""


def detect_padded(
    points: Tensor, lengths: Tensor, options: Options, memory: int
) -> list[Fit | Unsearchable]:
    """Detect in clouds (B, N, D), of which the first `lengths` rows count."""
    # Leaving inference mode gives fits whose tensors can later join an autograd graph.
    with torch.inference_mode(False), torch.no_grad(), without_autocast(points.device):
        clouds = shuffle(points, lengths, options.seed)
        problems = clouds.problems()
        results: dict[int, Fit | Unsearchable] = {
            row: Unsearchable(problem) for row, problem in problems.items()
        }
        rows = [row for row in range(len(points)) if row not in problems]
        if rows:
            if problems:
                usable = torch.tensor(rows).to(points.device)
                clouds, lengths = clouds[usable], lengths[usable]
            results.update(zip(rows, _fits(clouds, lengths.tolist(), options, memory), strict=True))
    return [results[row] for row in range(len(points))]


def _fits(
    clouds: Clouds, lengths: list[int], options: Options, memory: int
) -> list[Fit | Unsearchable]:
    cascade = Cascade(clouds, options, memory).run()
    trials, counts = _trials(cascade), clouds.count.tolist()
    fits: dict[int, Fit | Unsearchable] = {}
    for index in cascade.winner[cascade.winner >= 0].unique().tolist():
        record = cascade.records[index]
        rows = (cascade.winner[record.clouds] == index).nonzero()[:, 0]
        members = record.clouds[rows]
        on_device = rows.to(record.grade.device)
        part = clouds.subset(members.to(on_device.device))
        fits.update(_fits_of(record, on_device, part, members.tolist(), lengths, trials, options))
    for cloud in (cascade.winner < 0).nonzero()[:, 0].tolist():
        fits[cloud] = _no_attempt(cascade, cloud, counts[cloud])
    return [fits[cloud] for cloud in range(len(clouds))]


def _trials(cascade: Cascade) -> dict[int, list[Trial]]:
    """What was tried for each cloud in its winner's dimension, where scores compare."""
    trials: dict[int, list[Trial]] = defaultdict(list)
    dims = cascade.dim.tolist()
    for record in cascade.records:
        tried = record.attempt.tried
        columns = (record.clouds, tried.score, tried.distance, tried.sizes, tried.weights)
        for cloud, *rows in zip(*(column.tolist() for column in columns), strict=True):
            if dims[cloud] == tried.sizes.shape[-1]:
                trials[cloud] += [
                    Trial(score, distance, record.group, sizes, weights)
                    for score, distance, sizes, weights in zip(*rows, strict=True)
                ]
    return trials


def _fits_of(
    record: Record,
    rows: Tensor,
    clouds: Clouds,
    members: list[int],
    lengths: list[int],
    trials: dict[int, list[Trial]],
    options: Options,
) -> dict[int, Fit]:
    found, chart, grades = (
        record.attempt.subset(rows),
        record.chart.subset(rows),
        record.grade[rows],
    )
    if options.transitive:
        scored, *distances = score_orbit(clouds, chart, found, robust=grades > 0)
    else:
        scored, *distances = score_union(clouds, chart, found)
    evidence, action = found.evidence, found.model.orbit.action
    columns = (
        *(grades, evidence.cause, evidence.uncovered, evidence.score, record.kept_share[rows]),
        *(*distances, clouds.count, action.sizes, action.weights),
    )
    circle = record.group.dimension == 1 and options.transitive
    orders = grid_orders(scored, clouds.count) if circle else [0] * len(members)
    fits = {}
    for row, values in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        level, cause, uncovered, score, share, hausdorff, reverse, count, sizes, weights = values
        cloud = members[row]
        name = name_of(record.group, sizes, weights, options.prefer_so3)
        reason = explain(cause, len(sizes), hausdorff, uncovered)
        if level and orders[row]:
            trials[cloud] += [
                Trial(score, hausdorff, record.group, sizes, [alias])
                for alias in close_aliases(weights[0], orders[row])
            ]
        margin = _DECISIVE / count if options.transitive else _UNION_MARGIN
        close = [t for t in trials[cloud] if t.score < score + margin and t.group == record.group]
        rivals = runners_up(close, name, score, options.prefer_so3) if level and close[1:] else ()
        if rivals:
            level = 1
            reason = f"the points cannot tell {name[1]} from {rivals[0].representation}"
        fits[cloud] = Fit(
            *name,
            VERDICTS[level],
            reason,
            hausdorff,
            reverse,
            bool(rivals),
            Geometry(scored, row, lengths[cloud], count, share, options.transitive),
            partial(runners_up, trials[cloud], name, score, options.prefer_so3),
        )
    return fits


def _no_attempt(cascade: Cascade, cloud: int, count: int) -> Fit | Unsearchable:
    options, reduction = cascade.options, cascade.reduction
    rank = int(reduction.rank[cloud])
    dim = options.dim or rank
    if rank == 0:
        return Unsearchable(
            "Expected points that vary, got a cloud that is constant up to rounding. "
            "If it lies far from the origin, centre it or use float64."
        )
    if cascade.not_round[cloud]:
        return no_fit("the points lie near no ellipsoid, and every orbit lies on one")
    if dim > rank:
        return Unsearchable(f"Expected dim to be at most {rank}, the points' rank, got dim={dim}.")
    if dim > options.largest_dim:
        return Unsearchable(
            f"The search for {options.asked} is limited to {options.largest_dim} dimensions, and "
            "the points span more, with no drop in variance that would mark the rest as noise. "
            "Pass dim= to keep only the leading components."
        )
    if count < points_needed(dim):
        return Unsearchable(
            f"Too few points: expected at least {points_needed(dim)} distinct ones in {dim} "
            f"dimensions, got {count}. Pass a smaller dim= to keep only the leading components."
        )
    return no_fit(f"the points span {dim} dimension(s), and no orbit of {options.asked} does")
