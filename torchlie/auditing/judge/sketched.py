"""Verdicts and blame for the domains whose activations are kept as sketches."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from torchlie._batch import without_autocast
from torchlie.auditing.judge.domain import Domain, Retrial
from torchlie.auditing.judge.mending import Mender, faults_behind
from torchlie.auditing.judge.verdicts import (
    MIN_INPUTS,
    Blame,
    Verdict,
    first_to_break_a_turn,
    input_problem,
    judge_exact,
    name_symmetry,
    trace_to_onsets,
)
from torchlie.auditing.measure.precision import spacings
from torchlie.auditing.measure.scores import Scorer, Scores, best_reading
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.models.batches import InputBatch
from torchlie.report.findings import BROKEN, CANCELLED, CONSTANT, HOLDS, INPUTS, TIES, UNKNOWN
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element


class SketchedDomain(Domain):
    """A site's ρ is declared, plain or fitted. A broken site with sound inputs is at fault."""

    @abstractmethod
    def mender(self, verdicts: Sequence[Verdict]) -> Mender:
        """What replaces a faulty site's activations, so that the layers behind it can be judged."""

    def refine(self, site: Site, verdict: Verdict, sources: Sequence[Verdict]) -> None:
        """Add what is known of elements that are not exact."""

    def name_contents(self, scorer: Scorer, verdict: Verdict, spacing: float) -> None:
        """Fill in the irreps that a site's channels hold, once its symmetry is known."""

    def judge(
        self, measurement: Any, wanted: TransformGroup | None, before: Sequence[Verdict] = ()
    ) -> tuple[list[Verdict], str]:
        sites, elements = self.subject.sites, measurement.elements
        uninformative = [element for element in elements if measurement.moved(element) < MIN_INPUTS]
        verdicts: list[Verdict] = []
        problem = input_problem(measurement, wanted, self.ambient.is_rigid)
        with without_autocast(torch.device("cpu")):
            for site, spacing in zip(sites, spacings(sites), strict=True):
                scorers: Iterator[Scorer] = measurement.scorers(site)
                scorer = best_reading(scorers, spacing, wanted)
                # Nodes that are all alike still differ in their edges.
                alike = site.index == INPUT and scorer.scores.problem == CONSTANT
                if alike and not problem and any(one.mixes_channels for one in elements):
                    problem = "there are too few distinct inputs: all are the same"
                scores = Scores(scorer.scores.layout, INPUTS) if problem else scorer.scores
                if before:
                    scores.doubts |= dict.fromkeys(_cured(before[site.index].scores, scores), TIES)
                sources = [verdicts[source] for source in site.sources]
                verdicts.append(verdict := judge_exact(site, scores, sources, elements))
                if scores.problem:
                    continue
                if site.index == INPUT:  # it follows the action by definition
                    verdict.status = dict.fromkeys(elements, HOLDS)
                else:
                    self.refine(site, verdict, sources)
                verdict.status |= dict.fromkeys(uninformative, UNKNOWN)
                verdict.group = name_symmetry(site, verdict, self.ambient)
                if verdict.group is not None and site.index != INPUT and not site.typed:
                    self.name_contents(scorer, verdict, spacing)
        return verdicts, problem

    def retrial(self, verdicts: Sequence[Verdict], witness: Element | None) -> Retrial | None:
        tested, turns_break = verdicts[INPUT].status, first_to_break_a_turn(verdicts) is not None
        more = [*filter(None, [witness]), *(self.ambient.finer() if turns_break else ())]
        more = [element for element in more if element not in tested]
        return Retrial(more) if more else None

    def trace_back(self, verdicts: Sequence[Verdict]) -> None:
        sites = self.subject.sites
        for index in trace_to_onsets(sites, verdicts):
            verdicts[index].group = name_symmetry(sites[index], verdicts[index], self.ambient)

    def blame(
        self, batch: InputBatch, verdicts: Sequence[Verdict], expected: Sequence[list[Element]]
    ) -> list[Blame]:
        mender = self.mender(verdicts)
        blames: list[Blame] = []
        damage: list[set[Element]] = []
        suspects: dict[int, list[Element]] = {}
        for site, verdict, wanted in zip(self.subject.sites, verdicts, expected, strict=True):
            broken = verdict.having(BROKEN)
            given = set().union(*(damage[source] for source in site.sources))
            inherited = given | mender.spoiled_by(given.intersection(wanted), broken)
            # An exact break spoils the angles off the grid too, even where it is too small to show.
            spoiled = any(one in verdict.scores.exact for one in broken if one in wanted)
            hidden = [
                element
                for element in verdict.having(UNKNOWN)
                if verdict.scores.problem != CONSTANT and (spoiled or element in inherited)
            ]
            passed = inherited.intersection(verdict.having(CANCELLED))
            damage.append({*broken, *hidden, *passed, *filter(verdict.scores.has_trace, given)})
            blames.append(Blame(wanted, [one for one in broken if one not in inherited]))
            behind = (one for one in broken if one in inherited and one in verdict.scores.exact)
            doubtful = [one for one in behind if one in wanted or mender.is_of_interest(site, one)]
            if doubtful and not site.typed:
                suspects[site.index] = doubtful

        tested = {element for some in suspects.values() for element in some}
        faults = {index for index, blame in enumerate(blames) if not tested.isdisjoint(blame.own)}
        for index, own, alone in faults_behind(self.subject, mender, batch, faults, suspects):
            blames[index] = Blame(expected[index], [*blames[index].own, *own], alone)
        return blames


def _cured(before: Scores, now: Scores) -> list[Element]:
    """The elements that hold only since the inputs were changed, and so not on the user's own."""
    if before.problem:
        return [] if before.problem == CONSTANT else now.held
    unproven = [one for one in now.held if not now.is_rounding(before.error(one), one)]
    # Those that were not tried before share the doubt, if there is any.
    return unproven if any(element in before.exact for element in unproven) else []
