"""The numbers for one site of a model of point sets or graphs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlie.auditing.domains.rows.readings import RowLayout
from torchlie.auditing.domains.rows.sketch import RowTable
from torchlie.auditing.measure.comparison import Residual
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.plain import PlainAction, nearest_offset
from torchlie.auditing.measure.scores import Scorer
from torchlie.auditing.measure.sketch import Table
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.trials import JITTER, Trial
from torchlie.report.findings import FEW_ROWS, REFUSED, REORDERED, TIES
from torchlie.symmetry.domains.places import FREE, SETS
from torchlie.symmetry.groups.elements import Element

# Where a jitter alone changes the neighbours, an error up to this many times its own may be the
# same thing: each is the sum of a few rare jumps of very unequal size.
_TIE_MARGIN = 30
# Fewer rows than this fit some ρ too easily.
_FEWEST_ROWS = 4


class RowScorer(Scorer):
    """Rows that the model has put in another order are compared as sets."""

    def __init__(self, measurement: Measurement, site: Site, tables: Sequence[Table]) -> None:
        super().__init__(measurement, site, tables)
        assert isinstance(tables[0], RowTable) and isinstance(self.scores.layout, RowLayout)
        self.table, self.layout, self.tie_error = tables[0], self.scores.layout, 0.0
        self.scores.rechosen = {trial.element for trial in self.table.rechosen}
        self.scores.met_ties = bool(self.table.settled - {JITTER})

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
        return self._allowing(jitter)

    def _unchanged(self, element: Element) -> float:
        if self.scores.actions.get(element) == PlainAction() and self.scores.offset is None:
            return self.scores.exact[element]
        return min(super()._unchanged(element), self._as_sets(Trial(element), 0))

    def _residuals(self) -> dict[Element, Residual]:
        scores, residuals = self.scores, dict[Element, Residual]()
        for trial in (trial for trial in self.table.rows if trial.tests):
            element, residual = trial.element, self._residual(trial)
            fixed = self.site.typed or not element.mixes_channels
            column = 0 if fixed else 1 if self.site.declared else 2
            # Edges come in both directions, so any function of their vectors alone gives the same
            # set in a mirror. That speaks for a site only if it follows the rotations.
            turns = (one.error() for e, one in residuals.items() if not e.optional)
            credible = not element.reflects or all(map(scores.is_rounding, turns))
            error = self._as_sets(trial, column) if credible else math.inf
            if scores.is_rounding(error, element) > scores.is_rounding(residual.error(), element):
                scores.reordered.add(element)
                residual = Residual(torch.tensor([[0], [error**2]]), torch.ones(1))
            residuals[element] = residual
        return residuals

    def _plainly(self, trial: Trial, expected: Tensor) -> Residual:
        """Each channel that is a coordinate also gains its part of a translation."""
        offset, scale = self.space.induced(trial.element).translation, self.table.count**0.5
        change = (self.table.rows[trial] - expected)[0, 0] / scale
        if offset.any() and not self.site.typed and (added := nearest_offset(change, offset)).any():
            # It is kept for the first translation, which is the one that mending repeats.
            self.scores.offset = added if self.scores.offset is None else self.scores.offset
            ratio, expected = expected[1].norm() / expected[0].norm(), expected.clone()
            expected[0] += scale * added
            if self.table.count == 1:
                expected[1] = expected[0] * ratio
        return super()._plainly(trial, expected)

    def _doubt(self, element: Element) -> str:
        scores, error = self.scores, self.scores.exact[element]
        if Trial(element) in self.measurement.refusals:
            return REFUSED
        if not scores.is_rounding(error, element):
            return TIES if error < self.tie_error else super()._doubt(element)
        if element in scores.reordered and self.is_output:
            return REORDERED
        fitted = element not in scores.actions and self._declared(element) is None
        few = fitted and element.mixes_channels and self.table.count < _FEWEST_ROWS
        return FEW_ROWS if few else super()._doubt(element)

    def _moving_channels(self, elements: Sequence[Element]) -> str:
        # Under a finite group of the user's, channels may be permuted as a group convolution's are.
        return "mixed" if self.space.inputs.group.is_rigid else super()._moving_channels(elements)

    def _motion(self) -> str:
        if self.layout.moves or (self.scores.channels == "mixed" and not self._is_planar_set):
            return "rows" if self.layout.moves else "turning"
        return super()._motion()

    @property
    def _is_planar_set(self) -> bool:
        inputs = self.space.inputs
        return inputs.group.grid_rank == 2 and SETS in getattr(self.space.layout, "kinds", ())

    def _has_channels_last(self) -> bool:
        count = len(self.layout.channel_axes)
        return count > 0 and not any(self.layout.kinds[-count:])
