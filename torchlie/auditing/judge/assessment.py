"""From a finished measurement to scores, verdicts and blame for every site."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchlie._batch import without_autocast
from torchlie.auditing.circle.frequencies import frequencies
from torchlie.auditing.judge.blame import Blame, assign_blame, excuse_shared_branches
from torchlie.auditing.judge.interpolated import defer_to_declarations, judge_off_grid
from torchlie.auditing.judge.verdicts import Verdict, judge_exact, name_symmetry
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.precision import spacings
from torchlie.auditing.measure.scores import Scorer, Scores, score_site
from torchlie.auditing.rows.irreps import measure_irreps
from torchlie.auditing.rows.measurement import RowMeasurement
from torchlie.auditing.rows.scores import RowScorer
from torchlie.auditing.rows.undone import excuse_undone
from torchlie.auditing.trace.sites import INPUT
from torchlie.models.batches import InputBatch
from torchlie.report.findings import CONSTANT, HOLDS, INPUTS, TIES, UNKNOWN
from torchlie.symmetry.groups.base import TransformGroup, expected_elements
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import LEFT_RIGHT, UP_DOWN, PlanarGroup, by_angle
from torchlie.symmetry.groups.solid import SolidGroup

# With fewer, a flat layer offers a handful of numbers, which too many representations would fit.
MIN_INPUTS = 4


@dataclass(frozen=True)
class Assessment:
    """Lists with one entry for each site.

    Attributes:
        wanted: The group that the user expects.
        axis: The mirror axis that such a group is taken to have.
        problem: Why the inputs allow no verdict; else empty.
        batch: Inputs for any further passes.
    """

    verdicts: list[Verdict]
    blames: list[Blame]
    wanted: TransformGroup | None
    axis: float
    problem: str
    batch: InputBatch


def assess(
    measurement: Measurement,
    batch: InputBatch,
    ambient: TransformGroup,
    wanted: TransformGroup | None,
) -> Assessment:
    """Judge every site. `batch` is run again where a second fault may hide behind a first."""
    return conclude(measurement, batch, wanted, *judge_sites(measurement, ambient, wanted))


def judge_sites(
    measurement: Measurement,
    ambient: TransformGroup,
    wanted: TransformGroup | None,
    tied: Sequence[Scores] = (),
) -> tuple[list[Verdict], str]:
    """What holds at each site, and why the inputs allow no verdict, if they do not.

    `tied` has each site's scores from before the inputs were rid of ties, if they were.
    """
    sites, elements, exact = measurement.subject.sites, measurement.elements, measurement.exact
    uninformative = [element for element in elements if measurement.moved(element) < MIN_INPUTS]
    verdicts: list[Verdict] = []
    shown = {output.site for output in measurement.subject.network.outputs}
    problem, has_rows = "", isinstance(measurement, RowMeasurement)
    with without_autocast(torch.device("cpu")):
        for site, spacing in zip(sites, spacings(sites), strict=True):
            scorer = score_site(
                RowScorer if has_rows else Scorer, measurement, site, spacing, wanted
            )
            if site.index == INPUT:
                problem = _input_problem(measurement, scorer.scores, uninformative)
            scores = Scores(scorer.scores.layout, INPUTS) if problem else scorer.scores
            if tied:
                scores.doubts |= dict.fromkeys(_cured(tied[site.index], scores), TIES)
            sources = [verdicts[source] for source in site.sources]
            verdicts.append(verdict := judge_exact(site, scores, sources, elements))
            if scores.problem:
                continue
            if site.index == INPUT:  # it follows the action by definition
                verdict.status = dict.fromkeys(elements, HOLDS)
            elif math.isfinite(scores.floor):
                off_grid = judge_off_grid(site, verdict, sources).items()
                verdict.status |= {e: status for e, status in off_grid if e not in scores.doubts}
            verdict.status |= dict.fromkeys(uninformative, UNKNOWN)
            verdict.group = group = name_symmetry(site, verdict, ambient)
            group = getattr(group, "about_origin", group)
            if isinstance(scorer, RowScorer) and isinstance(group, SolidGroup) and group.is_whole:
                scores.irreps = measure_irreps(scorer, spacing) if site.index in shown else ""
            if isinstance(group, PlanarGroup) and group.order != 1 and site.index != INPUT:
                scores.frequencies = frequencies(scorer.smooth or scorer.exact, group.order)
    defer_to_declarations(sites, verdicts, exact)
    return verdicts, problem


def _cured(before: Scores, now: Scores) -> list[Element]:
    """The elements that hold only since the points have moved, and so not on the user's inputs."""
    if before.problem:
        return now.held * (before.problem != CONSTANT)
    unproven = [e for e in now.held if not now.is_rounding(before.error(e))]
    # Those that were not tried before share the doubt, if there is any.
    return unproven * any(element in before.exact for element in unproven)


def conclude(
    measurement: Measurement,
    batch: InputBatch,
    wanted: TransformGroup | None,
    verdicts: list[Verdict],
    problem: str,
) -> Assessment:
    """Excuse the breaks that are undone, and find who is to blame for the others."""
    elements, exact = measurement.elements, measurement.exact
    if not isinstance(measurement, RowMeasurement):
        excuse_shared_branches(measurement.subject.network, verdicts)
    elif not problem:
        excuse_undone(measurement.subject, batch, verdicts)
    axis = _mirror_axis(verdicts)
    wanted = wanted and wanted.oriented(axis)
    expected = [expected_elements(wanted or one.claimed, elements, exact) for one in verdicts]
    blames = assign_blame(measurement, batch, verdicts, expected)
    return Assessment(verdicts, blames, wanted, axis, problem, batch)


def _input_problem(measurement: Measurement, own: Scores, uninformative: list[Element]) -> str:
    needed = f"at least {MIN_INPUTS} are needed, and 16 or more are better"
    if max(measurement.count, measurement.not_blank) < MIN_INPUTS:
        return f"there are too few inputs: got {measurement.count}, {needed}"
    if measurement.not_blank < MIN_INPUTS:
        return f"the inputs are blank: {measurement.not_blank} have any contrast, {needed}"
    decisive = measurement.exact or measurement.elements
    if same := [one for one in decisive if one in uninformative and not one.reflects]:
        return (
            f"the inputs are rotation-symmetric: turning them by {same[0]} hardly changes them, "
            "so it tests nothing"
        )
    # Nodes that are all alike still differ in their edges.
    if own.problem == CONSTANT and not getattr(own.layout, "shuffled", False):
        return f"there are too few distinct inputs: all are the same, {needed}"
    return ""


def _mirror_axis(verdicts: list[Verdict]) -> float:
    """The declared axis, or else the flip that most sites keep, preferring left-right."""
    kept: Counter[float] = Counter()
    for verdict in verdicts:
        if isinstance(verdict.claimed, PlanarGroup) and verdict.claimed.axis is not None:
            return verdict.claimed.axis
        kept.update(a for a, status in by_angle(verdict.status, True).items() if status == HOLDS)
    return max((LEFT_RIGHT, UP_DOWN), key=lambda axis: kept[axis])
