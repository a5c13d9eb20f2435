"""From a finished measurement to scores, verdicts and blame for every site."""

from collections import Counter
from dataclasses import dataclass

import torch

from torchlie.auditing.judge.blame import (
    Blame,
    assign_blame,
    excuse_shared_branches,
    expected_elements,
)
from torchlie.auditing.judge.verdicts import Verdict, defer_to_declarations, judge
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.precision import epsilon
from torchlie.auditing.measure.scores import Scores, score_site
from torchlie.auditing.spaces.trials import Trial
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.models.batches import InputBatch
from torchlie.models.preserve import full_precision
from torchlie.report.findings import HOLDS
from torchlie.transforms.planar import IDENTITY, Element, PlanarGroup

# With fewer, a flat layer offers a handful of numbers, which too many representations would fit.
MIN_INPUTS = 4


@dataclass(frozen=True)
class Assessment:
    """Lists with one entry for each site.

    Attributes:
        trials: For each element, the trial that decides it.
        wanted: The group that the user expects.
        axis: The mirror axis that such a group is taken to have.
        problem: Why the inputs allow no verdict; else empty.
    """

    scores: list[Scores]
    verdicts: list[Verdict]
    frequencies: list[dict[int, int]]
    blames: list[Blame]
    trials: dict[Element, Trial]
    wanted: PlanarGroup | None
    axis: float
    problem: str


def assess(measurement: Measurement, batch: InputBatch, wanted: PlanarGroup | None) -> Assessment:
    """Judge every site. `batch` is run again where a second fault may hide behind a first."""
    sites = measurement.network.sites
    trials: dict[Element, Trial] = {}
    for trial in measurement.trials:
        if trial.kind == "turn" and trial.element != IDENTITY:
            trials.setdefault(trial.element, trial)
    elements = sorted(trials, key=lambda element: (element.mirror, element.angle))
    exact = [element for element in elements if not trials[element].smooth]
    uninformative = [e for e in elements if measurement.moved(trials[e]) < MIN_INPUTS]

    scores: list[Scores] = []
    verdicts: list[Verdict] = []
    frequencies: list[dict[int, int]] = []
    problem = ""
    with full_precision(torch.device("cpu")):
        for site, spacing in zip(sites, _spacings(sites), strict=True):
            scorer = score_site(measurement, site, spacing)
            if site.index == INPUT:
                problem = _input_problem(
                    measurement, scorer.scores, exact or elements, uninformative
                )
            own = Scores(scorer.scores.layout, problem) if problem else scorer.scores
            verdict = judge(site, own, [verdicts[i] for i in site.sources], elements, uninformative)
            if site.index == INPUT and not problem:  # it follows the action by definition
                verdict.status.update({e: HOLDS for e in elements if e not in uninformative})
            order = 1 if verdict.group is None or site.index == INPUT else verdict.group.order
            frequencies.append({} if order == 1 else scorer.frequencies(order))
            scores.append(own)
            verdicts.append(verdict)
    defer_to_declarations(sites, verdicts, exact)
    excuse_shared_branches(measurement.network, verdicts)
    axis = _mirror_axis(verdicts)
    expected = [expected_elements(verdict, wanted, axis, exact) for verdict in verdicts]
    blames = assign_blame(measurement, batch, scores, verdicts, expected)
    return Assessment(scores, verdicts, frequencies, blames, trials, wanted, axis, problem)


def _spacings(sites: list[Site]) -> list[float]:
    """For each site, the epsilon of the coarsest precision on the way to it."""
    spacings: list[float] = []
    for site in sites:
        own = epsilon(site.dtype, site.device)
        spacings.append(max([own, *(spacings[source] for source in site.sources)]))
    return spacings


def _input_problem(
    measurement: Measurement, own: Scores, decisive: list[Element], uninformative: list[Element]
) -> str:
    needed = f"at least {MIN_INPUTS} are needed, and 16 or more are better"
    if measurement.count < MIN_INPUTS:
        return f"there are too few inputs: got {measurement.count}, {needed}"
    if measurement.not_blank < MIN_INPUTS:
        return f"the inputs are blank: {measurement.not_blank} have any contrast, {needed}"
    if same := [element for element in decisive if element in uninformative and not element.mirror]:
        return (
            f"the inputs are rotation-symmetric: turning them by {same[0]} hardly changes them, "
            "so it tests nothing"
        )
    if own.is_constant:
        return f"there are too few distinct inputs: all are the same, {needed}"
    return ""


def _mirror_axis(verdicts: list[Verdict]) -> float:
    """The declared axis, or else the one that most sites keep, preferring left-right."""
    for verdict in verdicts:
        if verdict.claimed is not None and verdict.claimed.mirrors:
            return verdict.axis
    kept = Counter(e.angle for verdict in verdicts for e in verdict.having(HOLDS) if e.mirror)
    return max((90, 0, 45, 135), key=lambda axis: kept[axis])
