"""The numbers for one site of a model of point sets or graphs."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchlie.auditing.measure.comparison import Comparison, Residual
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.scores import JITTER_MARGIN, Scorer
from torchlie.auditing.measure.sketch import Table
from torchlie.auditing.rows.measurement import RowMeasurement
from torchlie.auditing.rows.readings import FREE, Carrier, RowLayout
from torchlie.auditing.rows.sketch import RowTable
from torchlie.auditing.spaces.trials import JITTER, Trial
from torchlie.auditing.trace.sites import Site
from torchlie.report.findings import FEW_ROWS, REFUSED, REORDERED, TIES
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.translations import Translation

# Where a jitter alone changes the neighbours, an error up to this many times its own may be the
# same thing: each is the sum of a few rare jumps of very unequal size.
_TIE_MARGIN = 30
# Fewer rows than this fit some ρ too easily.
_FEWEST_ROWS = 4


def snap_offset(change: Tensor, offset: Tensor) -> Tensor:
    """For each channel's mean change, the nearest of nothing and the translation's components."""
    options = torch.cat([offset.new_zeros(1), offset]).to(change)
    return options[(change[:, None] - options).abs().argmin(1)]


def declared_offset(site: Site, channels: int, offset: Tensor) -> Tensor | None:
    """What a translation must add to the channels of an output that the user gave a type."""
    if not site.typed:
        return None
    points = getattr(site.declared, "name", "") == "points"
    return offset.repeat(channels // len(offset)) if points else offset.new_zeros(channels)


class RowScorer(Scorer):
    """`carriers` has the elements that hold in one of the plainest ways, which need no fit."""

    def __init__(self, measurement: Measurement, site: Site, tables: Sequence[Table]) -> None:
        super().__init__(measurement, site, tables)
        assert isinstance(tables[0], RowTable) and isinstance(self.scores.layout, RowLayout)
        assert isinstance(measurement, RowMeasurement)
        self.table, self.layout, self.dim = tables[0], self.scores.layout, measurement.arguments.dim
        self.refusals, network = measurement.refusals, measurement.subject.network
        self.is_output = any(not one.call and one.site == site.index for one in network.outputs)
        self.carriers: dict[Element, Carrier] = {}
        self.tie_error = 0.0
        self.scores.rechosen = {trial.element for trial in self.table.rechosen}

    def _as_sets(self, trial: Trial, column: int) -> float:
        """The error if the order of the rows is forgiven; infinite where it may not be."""
        if FREE not in self.layout.kinds or trial not in self.table.unordered:
            return math.inf
        return math.sqrt(self.table.unordered[trial][column] / self.exact.variance)

    def _tolerance(self) -> float:
        jitter = min(self.exact.under(JITTER).error(), self._as_sets(JITTER, 0))
        if JITTER in self.table.rechosen and jitter > self.scores.rounding:
            self.tie_error = _TIE_MARGIN * jitter
            return self.scores.rounding
        return max(self.scores.rounding, JITTER_MARGIN * jitter)

    def _unchanged(self, element: Element) -> float:
        unmoved = isinstance(element, Translation) and self.scores.offset is None
        if unmoved or self.carriers.get(element) == Carrier():
            return self.scores.exact[element]
        return min(super()._unchanged(element), self._as_sets(Trial(element), 0))

    def _compare(
        self, comparison: Comparison, fit: Callable[[Trial], Residual | None], declared: bool = True
    ) -> dict[Element, Residual]:
        residuals: dict[Element, Residual] = {}
        for trial in (trial for trial in self.table.rows if trial.tests):
            element = trial.element
            residual = self._in_order(trial)
            column = 0 if not element.mixes_channels else 1 if self.site.declared else 2
            # Edges come in both directions, so any function of their vectors alone gives the same
            # set in a mirror. That speaks for a site only if it follows the rotations.
            turns = (one.error() for e, one in residuals.items() if not e.optional)
            credible = not element.reflects or all(map(self.scores.is_rounding, turns))
            error = self._as_sets(trial, column) if credible else math.inf
            if self.scores.is_rounding(error) and not self.scores.is_rounding(residual.error()):
                self.scores.reordered.add(element)
                residual = Residual(torch.tensor([[0], [error**2]]), torch.ones(1))
            residuals[element] = residual
        return residuals

    def _in_order(self, trial: Trial) -> Residual:
        comparison, element = self.exact, trial.element
        if isinstance(translation := self.space.induced(element), Translation):
            return self._translated(trial, translation.offset(self.dim))
        if element.mixes_channels and (declared := self.site.representation(element)) is not None:
            return comparison.under(trial, declared)
        shape = self.layout.channel_shape
        axes = [None, *(axis for axis, size in enumerate(shape) if size == self.dim)]
        signs = (1, -1) if element.reflects else (1,)
        # The one that held last is the likeliest.
        carriers = [Carrier(axis, sign) for axis in axes for sign in signs]
        carriers.sort(key=lambda carrier: carrier not in self.carriers.values())
        base = comparison.base.view(*comparison.base.shape[:2], *shape)
        for carrier in carriers if element.mixes_channels else [Carrier()]:
            expected = carrier.apply(element, base, 2).reshape(comparison.base.shape)
            residual = comparison.against(trial, expected)
            if self.scores.is_rounding(residual.error()):
                self.carriers[element] = carrier
                return residual
            # Wrong by one constant only: a fit would spread that over all rows, and hide it.
            if self.scores.is_rounding(math.sqrt(residual.squares[1:].sum())):
                self.scores.biased.add(element)
        return comparison.fitted(trial) if element.mixes_channels else residual

    def _translated(self, trial: Trial, offset: Tensor) -> Residual:
        """Each channel stays as it is, or is a coordinate and gains its part of the translation."""
        base, scale = self.exact.base, self.table.count**0.5
        added = declared_offset(self.site, self.layout.channels, offset)
        if added is None:
            added = snap_offset((self.table.rows[trial] - base)[0, 0] / scale, offset)
        if not added.any():
            return self.exact.under(trial)
        self.scores.offset = added
        expected = base.clone()
        expected[0] += scale * added
        if self.table.count == 1:
            expected[1] = expected[0] * base[1].norm() / base[0].norm()
        return self.exact.against(trial, expected)

    def _doubt(self, element: Element) -> str:
        scores, error = self.scores, self.scores.exact[element]
        if Trial(element) in self.refusals:
            return REFUSED
        if not scores.is_rounding(error):
            return TIES if error < self.tie_error else super()._doubt(element)
        if element in scores.reordered and self.is_output:
            return REORDERED
        fitted = element.mixes_channels and not self.site.declared and element not in self.carriers
        return FEW_ROWS if fitted and self.table.count < _FEWEST_ROWS else super()._doubt(element)

    def score_the_rest(self, wanted: TransformGroup | None) -> None:
        scores = self.scores
        held = [element for element in scores.held_of(wanted) if element.kind != "translations"]
        moving = any(not scores.is_rounding(scores.unchanged[element]) for element in held)
        scores.channels = "mixed" if moving else "fixed" if held else ""
        scores.carriers, scores.met_ties = self.carriers, bool(self.table.settled - {JITTER})
        for element in set(scores.exact) - set(scores.held) if self.site.declared else ():
            if element.mixes_channels:
                scores.refitted[element] = self.exact.fitted(Trial(element)).error()
        scores.around = scores.exact | scores.refitted
