"""The domain of rows: vectors, point sets and graphs."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from torchlie.auditing.circle.frequencies import frequencies
from torchlie.auditing.domains.rows.causes import NEIGHBOURS, RowCauses
from torchlie.auditing.domains.rows.choices import Choices
from torchlie.auditing.domains.rows.choosers import Choosers
from torchlie.auditing.domains.rows.irreps import measure_irreps
from torchlie.auditing.domains.rows.kept_axis import kept_axes
from torchlie.auditing.domains.rows.leaves import row_leaf
from torchlie.auditing.domains.rows.measurement import RowMeasurement
from torchlie.auditing.domains.rows.mending import RowMender
from torchlie.auditing.domains.rows.readings import RowLayout
from torchlie.auditing.domains.rows.scores import RowScorer
from torchlie.auditing.domains.rows.space import RowSpace
from torchlie.auditing.domains.rows.tracer import RowTracer
from torchlie.auditing.judge.domain import Aligned, Assessment, Retrial
from torchlie.auditing.judge.sketched import SketchedDomain
from torchlie.auditing.judge.verdicts import Explanation, Verdict, first_to_break_a_turn
from torchlie.auditing.measure.plain import nearest_offset, nearest_powers, plain_actions
from torchlie.auditing.measure.scores import Scorer
from torchlie.auditing.trace.places import Place
from torchlie.auditing.trace.sites import Output, Site
from torchlie.auditing.trace.subject import widened
from torchlie.checking.leaves import Leaf
from torchlie.models.batches import GraphBatch, InputBatch
from torchlie.models.modules import module_of
from torchlie.report.findings import BROKEN, CONSTANT, HOLDS
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.domains.places import FREE
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.planar import Turn
from torchlie.symmetry.groups.solid import SolidGroup

# Where the rotations hold to rounding, no rounding explains an error this many times as large.
_PLAIN = 100


class RowDomain(SketchedDomain):
    """All elements are exact here, and a site may have any number of rows."""

    tracer, starts_with_controls = RowTracer, False

    def space_of(self, inputs: Inputs, working: InputBatch) -> RowSpace:
        self.space = RowSpace(inputs, working)
        return self.space

    def measurement(self, elements: Sequence[Element], controls: bool = True) -> RowMeasurement:
        return RowMeasurement(self.subject, elements, controls)

    def name_contents(self, scorer: Scorer, verdict: Verdict, spacing: float) -> None:
        assert isinstance(scorer, RowScorer)
        verdict.scores.frequencies = frequencies(scorer.exact, verdict.group)
        whole = isinstance(verdict.group, SolidGroup) and verdict.group.is_whole
        if whole and scorer.site.index in self._described:
            verdict.scores.irreps = measure_irreps(scorer, spacing)

    @cached_property
    def _described(self) -> set[int]:
        sites = (self.subject.sites[output.site] for output in self.subject.network.outputs)
        return {site.sources[0] if site.typed else site.index for site in sites}

    def retrial(self, verdicts: Sequence[Verdict], witness: Element | None) -> Retrial | None:
        subject, more = self.subject, (super().retrial(verdicts, witness) or Retrial([])).more
        if (broken := first_to_break_a_turn(verdicts)) is not None and self.ambient.finer():
            more += kept_axes(subject, self.first, subject.sites[broken], verdicts[broken])
        # A break that is gone once the points have moved a little was a tie.
        if subject.network.chooses and any(
            one.scores.rechosen.intersection(one.having(BROKEN)) for one in verdicts
        ):
            return Retrial(more, self.space.untied)
        settled = all(map(_needs_no_controls, subject.sites, verdicts))
        return None if settled and not more else Retrial(more)

    def leaf(self, site: Site, verdict: Verdict, held: Sequence[Element]) -> Leaf | None:
        return row_leaf(self.space, site, verdict.scores, held)

    def mender(self, verdicts: Sequence[Verdict]) -> RowMender:
        return RowMender(self.subject, verdicts)

    def explain(self, found: Assessment, site: Site, element: Element) -> Explanation:
        return RowCauses(found, self.mender(found.verdicts)).explain(site, element)

    def culprit(
        self, found: Assessment, site: Site, element: Element
    ) -> tuple[Place, Explanation] | None:
        # Behind another fault, any search is given damaged points.
        first = found.blames[site.index].alone is None
        call = Choosers(self.subject, found.batch).at_fault(site, element) if first else ""
        return ((call, f"`{call}`", ()), NEIGHBOURS) if call else None

    def describe(self, found: Assessment, output: Output) -> dict[str, Any]:
        return {"notes": tuple(_notes(found.verdicts[output.site]))}

    def able_to_break(self, found: Assessment, fresh: dict[str, Tensor]) -> Mapping[str, Tensor]:
        """Without those that act on invariants alone; or, for permutations, on channels alone."""
        if self.space.shuffled:
            places = self.space.inputs.rows(found.batch).places
            return {
                name: one for name, one in fresh.items() if one.ndim > 1 or one.numel() == places
            }
        every = (verdict.scores for verdict in found.verdicts)
        still = [s.problem == CONSTANT or all(map(s.is_unchanged, s.unchanged)) for s in every]
        seen: set[str] = set()
        moving: set[str] = set()
        for site in self.subject.sites:
            owners = set(
                map(module_of, site.within if site.entering else (*site.within, site.call))
            )
            seen |= owners
            if site.typed or not all(still[index] for index in (site.index, *site.sources)):
                moving |= owners
        return {n: one for n, one in fresh.items() if n.rpartition(".")[0] not in seen - moving}

    def turns_freely(self, found: Assessment) -> bool:
        planar = Turn(1) in self.ambient and not self.ambient.moves_points
        return planar and not isinstance(self.first, GraphBatch)

    def activations(
        self, views: Sequence[tuple[Element, InputBatch]], sites: Sequence[Site]
    ) -> list[dict[int, Tensor]]:
        """Rows that the model puts in another order are left out: there is nothing to pair."""
        first, shuffled = Choices(), self.space.shuffled

        def one_pass(element: Element, view: InputBatch) -> dict[int, Tensor]:
            choices = first if element == IDENTITY else Choices(first, settle=not shuffled)
            choices.differ, seen = shuffled and element != IDENTITY, {}

            def keep(site: Site, tensor: Tensor) -> None:
                if not (choices.differ and all(FREE in one.kinds for one in _row_layouts(site))):
                    seen[site.index] = widened(site.standardise(tensor))

            self.subject.run(view, keep, sites, choices, element)
            return seen

        return [one_pass(*view) for view in views]

    def align(
        self,
        batch: InputBatch,
        site: Site,
        element: Element,
        before: Tensor | None,
        after: Tensor | None,
        fixed: bool,
    ) -> list[Aligned]:
        if before is None or after is None or before.shape != after.shape:
            return []
        rows, placed, found = self.space.inputs.rows(batch), self.space.induced(element), []
        known = (
            IDENTITY.in_dimension(1)
            if fixed or not element.mixes_channels
            else site.representation(placed)
        )
        for layout in _row_layouts(site):
            if not layout.suits(before.shape, rows) or (
                self.space.shuffled and FREE in layout.kinds
            ):
                continue
            plain, moved = layout.read(before, rows), layout.read(after, rows, element)
            if len(plain) < 2:
                continue
            if known is None and not placed.is_orthogonal:
                plain, known = (
                    _nearest_plain(plain, moved, layout, placed),
                    IDENTITY.in_dimension(1),
                )
            if placed.translation.any() and not (fixed or site.typed):
                plain = plain + nearest_offset((moved - plain).detach().mean(0), placed.translation)
            found.append(Aligned(plain[..., None], moved[..., None], known))
        return found


def _row_layouts(site: Site) -> list[RowLayout]:
    return [layout for layout in site.layouts if isinstance(layout, RowLayout)]


def _nearest_plain(plain: Tensor, moved: Tensor, layout: RowLayout, placed: Element) -> Tensor:
    """The rows under the plain action that comes nearest, where no orthogonal ρ can be fitted."""
    if len(placed.matrix) == 1:
        return plain * nearest_powers(plain, moved, float(placed.matrix))
    channels = plain.view(-1, *layout.channel_shape)
    actions = plain_actions(layout.channel_shape, placed)
    options = [action.apply(placed, channels, 1).reshape(plain.shape) for action in actions]
    return min(options, key=lambda rows: float((rows - moved).detach().norm()))


def _needs_no_controls(site: Site, verdict: Verdict) -> bool:
    scores, held = verdict.scores, verdict.having(HOLDS)
    # A fitted ρ would absorb a random turn of all rows.
    known = site.declared or site.typed
    steady = any(known or not e.mixes_channels or e in scores.actions for e in held)
    plain = all(
        element in held or (element.optional and scores.error(element) > _PLAIN * scores.rounding)
        for element in verdict.status
    )
    return scores.problem == CONSTANT or (steady and plain)


def _notes(verdict: Verdict) -> Iterator[str]:
    if any(element.kind != "permutations" for element in verdict.scores.reordered):
        yield "Its rows come in another order once the input has moved, and are compared as sets."
    if verdict.scores.met_ties:
        yield (
            "Some neighbours are equally near, and were taken alike in every pass. In use, "
            "rounding chooses between them."
        )
