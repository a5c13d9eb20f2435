"""From a batch of clouds to one Fit for each."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchlie._settings import own_settings
from torchlie.detection.judge.rivals import (
    Candidate,
    Contender,
    by_frequency,
    close_aliases,
    name_of,
    runners_up,
)
from torchlie.detection.judge.rules import APPROXIMATE, DECISIVE, LOOP_RULES, ORBIT, RULES
from torchlie.detection.prepare.clouds import Clouds, shuffle
from torchlie.detection.prepare.columns import odd_columns
from torchlie.detection.prepare.copies import without_near_copies
from torchlie.detection.prepare.dimensions import points_needed
from torchlie.detection.prepare.reduction import Reduction
from torchlie.detection.request.options import Options
from torchlie.detection.request.progress import announce
from torchlie.detection.result.fit import Fit, no_fit
from torchlie.detection.result.geometry import Geometry
from torchlie.detection.search.cascade import Cascade, Searched
from torchlie.detection.search.loops import Loops, explained_to_win, search_loops
from torchlie.detection.search.scoring import score_orbit, score_union
from torchlie.detection.search.series import series_fit

# The score of a union of orbits is a sampled mean, as sure as that of this many points on an orbit.
_UNION_POINTS = 250
_NOT_ROUND = "the points lie near no ellipsoid, and every orbit lies on one"
_ODD_COLUMN = (
    "Column {} varies far more than any other, or with none of them. If it is in other units, "
    "rescale it; if it is noise, drop it."
)

Contenders = dict[int, list[Contender]]


class Unsearchable(ValueError):
    """A cloud that cannot be searched. `detect` raises it; `detect_batch` reports it."""


def detect_padded(
    points: Tensor, lengths: Tensor, options: Options, memory: int
) -> list[Fit | Unsearchable]:
    """Detect in clouds (B, N, D), of which the first `lengths` rows count."""
    # Leaving inference mode gives fits whose tensors can later join an autograd graph.
    with torch.inference_mode(False), torch.no_grad(), own_settings(points.device):
        clouds = shuffle(points, lengths, options.seed)
        results: dict[int, Fit | Unsearchable] = {
            row: Unsearchable(problem) for row, problem in clouds.problems().items()
        }
        if rows := [row for row in range(len(points)) if row not in results]:
            usable = torch.tensor(rows).to(points.device)
            fits = _fits(
                without_near_copies(clouds.subset(usable)),
                lengths[usable].tolist(),
                options,
                memory,
            )
            results.update(zip(rows, fits, strict=True))
    return [results[row] for row in range(len(points))]


def _search(clouds: Clouds, options: Options, memory: int) -> tuple[Cascade, dict[int, Loops]]:
    cascade = Cascade(clouds, options, memory)
    # A loop spares the larger groups their attempts. With one group there is nothing to spare, and
    # with `dim` a loop is only the last resort.
    loops_first = len(cascade.ways) > 1 and options.dim is None
    cascade.run(range(1 if loops_first else options.stages), promising_only=loops_first)
    loops = _loops(cascade)
    cascade.run(range(options.stages if loops_first else 0))
    cascade.reconsider_parts()
    return cascade, loops


def _fits(
    clouds: Clouds, lengths: list[int], options: Options, memory: int
) -> list[Fit | Unsearchable]:
    # Inference mode saves a fifth of the time, but lazy devices such as XLA cannot run in it.
    # What a Fit keeps of the result must be cloned.
    with torch.inference_mode() if clouds.points.device.type in ("cpu", "cuda") else nullcontext():
        cascade, loops = _search(clouds, options, memory)
    announce("measuring every point")
    contenders, counts = _contenders(cascade), clouds.count.tolist()
    fits: dict[int, Fit | Unsearchable] = {}
    for index in cascade.winner[cascade.winner >= 0].unique().tolist():
        record = cascade.records[index]
        won = record.subset((cascade.winner[record.clouds] == index).nonzero()[:, 0])
        fits.update(_fits_of(won, clouds, lengths, contenders, options))
    for cloud in (cascade.winner < 0).nonzero()[:, 0].tolist():
        fits[cloud] = _no_attempt(cascade, cloud, counts[cloud])
    if options.automatic:
        shapeless = cascade.not_round & ~cascade.round & (cascade.grade == 0)
        fits.update(dict.fromkeys(shapeless.nonzero()[:, 0].tolist(), no_fit(_NOT_ROUND)))
    for cloud, strict in fits.items():
        loop = loops.get(cloud)
        if loop is not None and loop.grade and _yields(strict, loop):
            fits[cloud] = series_fit(
                loop.map(torch.clone), clouds[cloud : cloud + 1], lengths[cloud]
            )
        elif isinstance(strict, Fit) and strict.verdict == "none":
            fits[cloud] = _rejected(strict, loop, options)
        elif loop is not None and isinstance(strict, Unsearchable) and options.dim is None:
            strict = no_fit("cannot tell: the points are too few, or span too much, for an orbit")
            fits[cloud] = _rejected(strict, loop, options)
    return _with_hints([fits[cloud] for cloud in range(len(clouds))], cascade.reduction)


def _with_hints(fits: list[Fit | Unsearchable], reduction: Reduction) -> list[Fit | Unsearchable]:
    """Where there is no orbit, name the column that may hide one."""
    short = {i: fit for i, fit in enumerate(fits) if isinstance(fit, Fit) and fit.verdict != ORBIT}
    if short:
        columns = odd_columns(reduction.subset(torch.tensor([*short]).to(reduction.valid.device)))
        for (row, fit), column in zip(short.items(), columns.tolist(), strict=True):
            fits[row] = fit if column < 0 else replace(fit, _notes=(_ODD_COLUMN.format(column),))
    return fits


def _loops(cascade: Cascade) -> dict[int, Loops]:
    """The last guess at a loop for each cloud that no orbit has explained beyond doubt."""
    found = {}
    for loops in search_loops(
        cascade.reduction, cascade.doubted(), cascade.options, cascade.memory
    ):
        cascade.compete_with(loops)
        found.update({cloud: (loops, row) for row, cloud in enumerate(loops.clouds.tolist())})
    return {cloud: loops[row : row + 1] for cloud, (loops, row) in found.items()}


def _yields(strict: Fit | Unsearchable, loop: Loops) -> bool:
    """Whether a loop is the better answer: with a smaller group, or by explaining more."""
    if not isinstance(strict, Fit) or strict.verdict == "none":
        return True
    if loop.unwound and strict.group == loop.group.name:
        return True
    larger = strict._fitted.group.dimension > loop.group.dimension
    return strict.explained <= float(explained_to_win(loop.explained, larger))


def _rejected(strict: Fit, loop: Loops | None, options: Options) -> Fit:
    """With what else was tried, and what to try next."""
    reason, advice = strict.reason, "labels= if you know each point's angle, time or token"
    if options.transitive:
        advice += ", background= if only some of the points lie on an orbit"
        advice += ", or transitive=False if the cloud may be a union of orbits"
    # Among all groups, the one that came closest to a cloud with no orbit means nothing.
    if options.automatic and strict._geometry is not None:
        strict = replace(no_fit(reason), explained=strict.explained, coverage=strict.coverage)
    if loop is not None:
        rule = LOOP_RULES[int(loop.rule)]
        reason += f"; nor do they form a loop, since {rule.reason}"
        strict = replace(strict, p_value=math.exp(loop.log_p) if rule.code == "solid" else 1.0)
    return replace(strict, reason=f"{reason}. Try {advice}")


def _contenders(cascade: Cascade) -> Contenders:
    """What was tried for each cloud in its winner's dimension, where scores compare."""
    contenders: Contenders = defaultdict(list)
    dims = cascade.dim.tolist()
    for record in cascade.records:
        tried, group = record.attempt.tried, record.attempt.model.orbit.action.group
        columns = (record.clouds, tried.score, tried.distance, tried.sizes, tried.weights)
        for cloud, *rows in zip(*(column.tolist() for column in columns), strict=True):
            if dims[cloud] == tried.sizes.shape[-1]:
                contenders[cloud] += [Contender(group, *row) for row in zip(*rows, strict=True)]
    return contenders


def _fits_of(
    record: Searched, clouds: Clouds, lengths: list[int], contenders: Contenders, options: Options
) -> Iterator[tuple[int, Fit]]:
    clouds = clouds.subset(record.clouds.to(clouds.count.device))
    score_all = score_orbit if options.transitive else score_union
    attempt = record.attempt.map(torch.clone)
    scored, *scores = score_all(clouds, record.chart.map(torch.clone), attempt)
    evidence, action = attempt.evidence, attempt.model.orbit.action
    columns = (
        *(record.clouds, evidence.rule, evidence.uncovered, evidence.log_p, evidence.score),
        *(record.view.kept_share, clouds.count, action.sizes, action.weights, *scores),
    )
    for row, values in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        cloud, position, uncovered, log_p, score, kept, count, sizes, weights, *measured = values
        hausdorff, reverse, explained, shares, order = measured
        group, rule, tried = action.group, RULES[position], contenders[cloud]
        name = name_of(group, sizes, weights, options.prefer_so3)
        rivals: tuple[Candidate, ...] = ()
        if rule.verdict != "none":
            aliases = close_aliases(weights[0], order) if order else []
            tried += [Contender(group, score, hausdorff, sizes, [alias]) for alias in aliases]
            margin = DECISIVE / (count if options.transitive else _UNION_POINTS)
            if rule.code == "holes" and group.circles > 1:
                # A score counts the size of the whole orbit, which a part says nothing about.
                margin = float(attempt.model.orbit.log_volume[row])
            close = [t for t in tried if t.score < score + margin and t.group == group]
            rivals = runners_up(close, name, score, options.prefer_so3) if close[1:] else ()
        verdict = rule.verdict
        reason = rule.reason.format(dim=len(sizes), hausdorff=hausdorff, uncovered=uncovered)
        if rivals:
            verdict = APPROXIMATE
            reason = f"the points cannot tell {name[1]} from {rivals[0].representation}"
        geometry = Geometry(scored, row, lengths[cloud], count, kept, options.transitive)
        others = partial(runners_up, tried, name, score, options.prefer_so3)
        believed = rule.verdict != "none"
        yield cloud, Fit(
            *name, verdict, reason, hausdorff, reverse, bool(rivals), geometry, others,
            harmonics=by_frequency(group, sizes, weights, shares) if believed else {},
            explained=explained * (1 if options.transitive else min(kept, 1)),
            p_value=math.exp(log_p) if believed else 1.0,
            coverage=1.0 if order else 1 - uncovered,
            order=order if order and believed else None,
        )  # fmt: skip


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
        return no_fit(_NOT_ROUND)
    if dim > rank:
        return Unsearchable(f"Expected dim to be at most {rank}, the points' rank, got dim={dim}.")
    if dim > cascade.largest_dim:
        return Unsearchable(
            f"The search for {options.asked} is limited to {cascade.largest_dim} dimensions, and "
            "the points span more, with no drop in variance that would mark the rest as noise. "
            "Pass dim= to keep only the leading components."
        )
    if count < points_needed(dim):
        return Unsearchable(
            f"Too few points: expected at least {points_needed(dim)} distinct ones in {dim} "
            f"dimensions, got {count}. Pass a smaller dim= to keep only the leading components."
        )
    return no_fit(f"the points span {dim} dimension(s), and no orbit of {options.asked} does")
