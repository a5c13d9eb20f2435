"""From a batch of clouds to one Fit for each."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchlie._batch import host_rows
from torchlie._settings import own_settings
from torchlie.detection.judge.grades import nearness
from torchlie.detection.judge.rivals import (
    Candidate,
    Contender,
    by_frequency,
    close_aliases,
    name_of,
    runners_up,
)
from torchlie.detection.judge.rules import APPROXIMATE, DECISIVE, NONE, ORBIT, RULES, Rule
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
from torchlie.detection.search.loops import Loops, Misses, explained_to_win, search_loops
from torchlie.detection.search.scoring import score_orbit, score_union
from torchlie.detection.search.series import series_fits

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


Outcome = Fit | Unsearchable


def detect_padded(points: Tensor, lengths: Tensor, options: Options, memory: int) -> list[Outcome]:
    """Detect in clouds (B, N, D), of which the first `lengths` rows count."""
    # Leaving inference mode gives fits whose tensors can later join an autograd graph.
    with torch.inference_mode(False), torch.no_grad(), own_settings(points.device):
        clouds = shuffle(points, lengths, options.seed)
        results: dict[int, Outcome] = {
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


def _search(clouds: Clouds, options: Options, memory: int) -> tuple[Cascade, list[Loops], Misses]:
    cascade, misses = Cascade(clouds, options, memory), Misses()
    # A loop spares the larger groups their attempts. With one group there is nothing to spare, and
    # with `dim` a loop is only the last resort.
    loops_first = len(cascade.ways) > 1 and options.dim is None
    cascade.begin(promising_only=loops_first)
    if not loops_first:
        cascade.go_on()
    loops = list(search_loops(cascade.reduction, cascade.doubted(), options, memory, misses))
    for some in loops:
        cascade.compete_with(some)
    if loops_first:
        cascade.go_on()
    cascade.reconsider_parts()
    return cascade, loops, misses


def _fits(clouds: Clouds, lengths: list[int], options: Options, memory: int) -> list[Outcome]:
    # Inference mode saves a fifth of the time, but lazy devices such as XLA cannot run in it.
    # What a Fit keeps of the result is copied outside it.
    with torch.inference_mode() if clouds.points.device.type in ("cpu", "cuda") else nullcontext():
        cascade, loops, misses = _search(clouds, options, memory)
    announce("measuring every point")
    # Among all groups, the one that came closest to a cloud with no orbit means nothing.
    shapeless = cascade.not_round & ~cascade.round & (cascade.best.grade == 0) & options.automatic
    fitted, contenders = (cascade.best.record >= 0) & ~shapeless, _contenders(cascade)
    strict: dict[int, Outcome] = {
        cloud: _no_attempt(cascade, cloud) for cloud in (~fitted).nonzero()[:, 0].tolist()
    }
    for won in cascade.winners(fitted):
        strict.update(_fits_of(won, clouds, lengths, contenders, options))
    fits = dict(strict)
    for some in loops:
        rows = host_rows(some.clouds, some.explained)
        better = [row for row, (at, share) in enumerate(rows) if _yields(strict[at], some, share)]
        if better:
            fits.update(series_fits(some[torch.tensor(better, device="cpu")], clouds, lengths))
    for cloud, fit in fits.items():
        if isinstance(fit, Unsearchable) and cloud in misses and options.dim is None:
            fit = no_fit("cannot tell: the points are too few, or span too much, for an orbit")
        if isinstance(fit, Fit) and fit.verdict == NONE:
            fits[cloud] = _rejected(fit, misses.get(cloud), options)
    return _with_hints([fits[cloud] for cloud in range(len(clouds))], cascade.reduction)


def _with_hints(fits: list[Outcome], reduction: Reduction) -> list[Outcome]:
    """Where there is no orbit, say how near the cloud comes, and which column may hide one."""
    short = {i: fit for i, fit in enumerate(fits) if isinstance(fit, Fit) and fit.verdict != ORBIT}
    if short:
        part = reduction.subset(torch.tensor([*short], device="cpu"))
        hints = host_rows(odd_columns(part), nearness(part))
        for (row, fit), (column, near) in zip(short.items(), hints, strict=True):
            notes = () if column < 0 else (_ODD_COLUMN.format(column),)
            fits[row] = replace(fit, _notes=notes, _closeness=near if fit.verdict == NONE else None)
    return fits


def _yields(strict: Outcome, loops: Loops, explained: float) -> bool:
    """Whether a loop is the better answer: with a smaller group, or by explaining more."""
    group = loops.way.group
    if not isinstance(strict, Fit) or strict.verdict == NONE:
        return True
    if loops.unwound and strict.group == group.name:
        return True
    larger = strict._fitted.group.dimension > group.dimension
    return bool(strict.explained <= explained_to_win(explained, larger))


def _rejected(strict: Fit, miss: tuple[Rule, float] | None, options: Options) -> Fit:
    """With what else was tried, and what to try next."""
    reason, advice = strict.reason, "labels= if you know each point's angle, time or token"
    if options.transitive:
        advice += ", background= if only some of the points lie on an orbit"
        advice += ", or transitive=False if the cloud may be a union of orbits"
    if options.automatic:
        strict = replace(no_fit(reason), explained=strict.explained, coverage=strict.coverage)
    if miss:
        reason += f"; nor do they form a loop, since {miss[0].reason}"
        strict = replace(strict, p_value=math.exp(miss[1]) if miss[0].code == "solid" else 1.0)
    return replace(strict, reason=f"{reason}. Try {advice}")


def _contenders(cascade: Cascade) -> Contenders:
    """What was tried for each cloud in its winner's dimension, where scores compare."""
    contenders: Contenders = defaultdict(list)
    dims = cascade.best.dim.tolist()
    for clouds, group, tried in cascade.candidates:
        if (cascade.best.dim[clouds] == (dim := tried.sizes.shape[-1])).any():
            rows = host_rows(tried.score, tried.distance, tried.sizes, tried.weights)
            for cloud, run in zip(clouds.tolist(), rows, strict=True):
                if dims[cloud] == dim:
                    contenders[cloud] += [Contender(group, *row) for row in zip(*run, strict=True)]
    return contenders


def _fits_of(
    record: Searched, clouds: Clouds, lengths: list[int], contenders: Contenders, options: Options
) -> Iterator[tuple[int, Fit]]:
    clouds = clouds.subset(record.clouds)
    score_all = score_orbit if options.transitive else score_union
    model, evidence = record.model, record.evidence
    scored, *scores = score_all(clouds, record.chart, model, evidence)
    action = model.orbit.action
    rows = host_rows(
        *(
            evidence.rule,
            evidence.uncovered,
            evidence.log_p,
            evidence.score,
            record.view.kept_share,
        ),
        *(clouds.count, action.sizes, action.weights, model.orbit.log_volume, *scores),
    )
    for row, (cloud, values) in enumerate(zip(record.clouds.tolist(), rows, strict=True)):
        position, uncovered, log_p, score, kept, count, sizes, weights, volume, *measured = values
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
                margin = volume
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


def _no_attempt(cascade: Cascade, cloud: int) -> Outcome:
    options, rank, count = cascade.options, int(cascade.rank[cloud]), int(cascade.count[cloud])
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
