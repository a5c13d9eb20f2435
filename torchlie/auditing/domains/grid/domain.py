"""The domain of grids."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlie.auditing.circle.frequencies import frequencies
from torchlie.auditing.domains.grid.border import Reach, border_reach
from torchlie.auditing.domains.grid.causes import Causes
from torchlie.auditing.domains.grid.implied import implied_trials
from torchlie.auditing.domains.grid.interpolated import defer_to_declarations, judge_off_grid
from torchlie.auditing.domains.grid.measurement import GridMeasurement
from torchlie.auditing.domains.grid.mending import GridMender
from torchlie.auditing.domains.grid.sizes import SizeAdvice
from torchlie.auditing.domains.grid.space import GridSpace
from torchlie.auditing.domains.grid.tried import tried_space
from torchlie.auditing.judge.domain import Aligned, Assessment
from torchlie.auditing.judge.leaves import AsTraced, FittedLeaf, StandardLeaf
from torchlie.auditing.judge.sketched import SketchedDomain
from torchlie.auditing.judge.verdicts import Explanation, Verdict
from torchlie.auditing.measure.probes import CELLS, BumpProbes, StillProbes
from torchlie.auditing.measure.scores import Scorer, Scores
from torchlie.auditing.measure.sketch import MOST_ROWS
from torchlie.auditing.trace.maps import MapTracer
from torchlie.auditing.trace.sites import INPUT, Output, Site
from torchlie.checking.leaves import Leaf
from torchlie.models.batches import InputBatch
from torchlie.report.findings import BROKEN, HOLDS, UNKNOWN, picture_rows
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.planar import PlanarGroup, Turn
from torchlie.symmetry.groups.resampling import centred_axis
from torchlie.symmetry.types import INVARIANT
from torchlie.symmetry.types.fields import Field

# Above this floor, a pass off the grid says little.
_HIGH_FLOOR = 0.25


class GridDomain(SketchedDomain):
    """Positions move as the input's do, or stay, and ρ acts on the channels."""

    tracer = MapTracer
    _causes: Causes | None = None

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        subject, declared = self.subject, self.subject.sites[INPUT].declared
        if declared is not None and not declared.is_invariant:
            # Only now is it known that the model reads its input's channels as vectors.
            working = subject.runner.working_copy(self.first)
            subject.space = self.space_of(self.setup.inputs(working, Field(declared)), working)

    def space_of(self, inputs: Inputs, working: InputBatch) -> GridSpace:
        lead = inputs.types[inputs.path]
        known = lead.is_trusted or isinstance(lead, Field)
        self.space = GridSpace(inputs, working) if known else tried_space(inputs, working)
        return self.space

    @cached_property
    def _reach(self) -> Reach:
        return border_reach(self.subject, self.first) if self.space.picture else {}

    def measurement(self, elements: Sequence[Element], controls: bool = True) -> GridMeasurement:
        sites, layouts = self.subject.sites, [site.layouts for site in self.subject.sites]
        found = GridMeasurement(self.subject, elements, controls, layouts, self._reach, MOST_ROWS)
        groups = filter(None, (self.setup.group, *(site.claimed for site in sites)))
        found.expected = {one for group in set(groups) for one in group.members(elements)}
        mirrors = any(one.reflects for one in found.expected)
        found.implied = implied_trials(found.trials, mirrors) if self.space.is_square else {}
        found.verdict_only = self.verdict_only and Turn(90) in (self.setup.group or ())
        found.recording, self.recording = self.recording, None
        return found

    def judge(
        self, measurement: Any, wanted: TransformGroup | None, before: Sequence[Verdict] = ()
    ) -> tuple[list[Verdict], str]:
        verdicts, problem = super().judge(measurement, wanted, before)
        defer_to_declarations(self.subject.sites, verdicts, measurement.exact)
        return verdicts, problem

    def refine(self, site: Site, verdict: Verdict, sources: Sequence[Verdict]) -> None:
        if math.isfinite(verdict.scores.floor):
            off_grid = judge_off_grid(site, verdict, sources).items()
            verdict.status |= {
                e: status for e, status in off_grid if e not in verdict.scores.doubts
            }

    def name_contents(self, scorer: Scorer, verdict: Verdict, spacing: float) -> None:
        verdict.scores.frequencies = frequencies(scorer.smooth or scorer.exact, verdict.group)

    def leaf(self, site: Site, verdict: Verdict, held: Sequence[Element]) -> Leaf | None:
        space, scores, layout, kind = self.space, verdict.scores, verdict.scores.layout, site.kind
        inputs, follows = space.inputs, set(held) <= set(scores.held)
        if kind is not None and (not layout.moves or space.reads_plainly(kind, layout)):
            return Leaf(inputs, kind.settled((1, *layout.shape), inputs.frame))
        leaf = self._as_traced(site, scores, held) if site.typed or follows else None
        is_plain = not (site.batch_axis or site.dtype.is_complex)
        return leaf if leaf is None or is_plain else StandardLeaf(site, leaf)

    def _as_traced(self, site: Site, scores: Scores, held: Sequence[Element]) -> Leaf | None:
        space, inputs, layout, kind = self.space, self.space.inputs, scores.layout, site.kind
        if kind is not None:
            channels = kind.on_channels if isinstance(kind, Field) else kind.act
            return Leaf(inputs, AsTraced(space, layout, channels))
        moved = AsTraced(space, layout) if layout.moves else INVARIANT
        if all(map(scores.is_unchanged, held)):
            return Leaf(inputs, moved)
        if not all(element.is_orthogonal for element in held):
            return None

        def arrange(x: Tensor) -> Tensor:
            return layout.arrange(x if x.ndim > len(layout.shape) else x.view(-1, *layout.shape)).mT

        return FittedLeaf(inputs, moved, arrange, scores.channels == "permuted")

    def mender(self, verdicts: Sequence[Verdict]) -> GridMender:
        return GridMender(self.subject, verdicts)

    @cached_property
    def _sizes(self) -> SizeAdvice:
        def traced(batch: InputBatch) -> list[Site]:
            inputs = self.setup.inputs(self.subject.runner.working_copy(batch))
            return GridDomain(self.subject.runner, self.setup, inputs, batch, None).subject.sites

        return SizeAdvice(self.subject, self.first, traced)

    def explain(self, found: Assessment, site: Site, element: Element) -> Explanation:
        self._causes = self._causes or Causes(found, self.mender(found.verdicts), self._sizes)
        return self._causes.explain(site, element)

    def describe(self, found: Assessment, output: Output) -> dict[str, Any]:
        verdict, expected = found.verdicts[output.site], found.blames[output.site].expected
        broken = [element for element in expected if verdict.status[element] == BROKEN]
        return {
            "notes": tuple(self._notes(found, verdict)),
            "error_map": picture_rows(_error_map(verdict, broken)),
        }

    def _notes(self, found: Assessment, verdict: Verdict) -> Iterator[str]:
        scores = verdict.scores
        if scores.problem:
            return
        asked = found.wanted.members(verdict.status) if found.wanted else verdict.status
        is_off_grid = any(element not in scores.exact for element in asked)
        if is_off_grid and not scores.has_interior:
            yield (
                "No interior is left: the border reaches the whole map, so an error off the pixel "
                "grid proves nothing. Use larger images."
            )
        elif (
            is_off_grid
            and scores.floor > _HIGH_FLOOR
            and set(verdict.having(HOLDS)) - set(scores.exact)
        ):
            yield "The interpolation floor is high, so a pass off the pixel grid says little."
        for trial, reason in found.measurement.refusals.items():
            if verdict.status.get(trial.element) == UNKNOWN:
                yield f"Quarter turns are untested: the model refuses a turned image ({reason})."
                break

    def turns_freely(self, found: Assessment) -> bool:
        # A user's function may turn in steps only, as vectors of a finite group do.
        in_steps = not PlanarGroup(0).is_generated_by(found.measurement.elements)
        if in_steps and callable(self.setup.action):
            return False
        return Turn(1) in self.ambient and self.space.inputs.is_defined(Turn(1))

    def prepare_loss(self, memory: dict[Any, Any]) -> None:
        self._loss_reach = self._reach

    def align(
        self,
        batch: InputBatch,
        site: Site,
        element: Element,
        before: Tensor | None,
        after: Tensor | None,
        fixed: bool,
    ) -> list[Aligned]:
        induced, exact, found = self.space.induced(element), self.space.is_exact(element), []
        representation = IDENTITY.in_dimension(1) if fixed else site.representation(induced)
        for layout in site.layouts:
            moved_shape = layout.shape_after(induced if exact else IDENTITY)
            if before is None or after is None:
                break
            if (before.shape[1:], after.shape[1:]) != (layout.shape, moved_shape):
                continue
            first, second = layout.arrange(before), layout.arrange(after)
            if layout.moves and not exact:
                probes = BumpProbes(layout, self._loss_reach.get((site.index, layout), 0), stride=1)
                first, second = probes.read(first, IDENTITY), probes.read(second, induced)
            found.append(
                Aligned(layout.move(first, induced) if exact else first, second, representation)
            )
        if not found:
            raise ValueError(f"a shape that follows the input's under {element}")
        return found


def _error_map(verdict: Verdict, expected: list[Element]) -> Tensor | None:
    """The error of the nearest probe, on a coarse grid, at the worst element that is broken."""
    scores = verdict.scores
    broken = expected or [element for element in verdict.having(BROKEN) if not element.reflects]
    broken = [element for element in broken if element in scores.residuals]
    broken = [element for element in broken if element in scores.exact] or broken
    if not broken or not scores.layout.is_picture or scores.layout.grid is None:
        return None
    residual, probes = scores.residuals[max(broken, key=scores.error)]
    assert not isinstance(probes, StillProbes)
    down, across = (
        centred_axis(min(size, CELLS)) * size / min(size, CELLS) for size in scores.layout.grid
    )
    cells = torch.cartesian_prod(-down, across).flip(1)
    nearest = torch.cdist(cells, probes.centres).argmin(1)
    return residual.by_probe[nearest].view(len(down), len(across))
