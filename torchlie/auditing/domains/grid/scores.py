"""The numbers for one site of a model of images, volumes or signals."""

import math
from collections.abc import Callable, Mapping, Sequence

from torchlie.auditing.measure.comparison import Comparison, Residual
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.probes import BumpProbes
from torchlie.auditing.measure.scores import Scorer
from torchlie.auditing.measure.sketch import Table
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.trials import BASE, JITTER, SMOOTH_BASE, Trial
from torchlie.report.findings import UNKNOWN_MOVE
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import Turn, tidy


class GridScorer(Scorer):
    """`implied` has the trials that were filled in from others, and not run."""

    def __init__(
        self,
        measurement: Measurement,
        site: Site,
        tables: Sequence[Table],
        implied: Mapping[Trial, tuple[Trial, bool]],
    ) -> None:
        super().__init__(measurement, site, tables)
        self.implied = implied
        # A jitter that was filled in has nothing to show; nor has the repeat then.
        self.controls = () if JITTER in implied else self.controls

    def _residuals(self) -> dict[Element, Residual]:
        return self._compare(self.exact, lambda trial: self._residual(trial, guess=False))

    def _compare(
        self, comparison: Comparison, fit: Callable[[Trial], Residual | None], declared: bool = True
    ) -> dict[Element, Residual]:
        """Every element: under the declared ρ where there is one, else under that of `fit`."""
        residuals: dict[Element, Residual] = {}
        held = self.scores.held
        period = 90 if Turn(90) in held else 180 if Turn(180) in held else 360
        # A type without quarter turns, as C3's, asks something at 120° that it does not at 30°.
        implied = self.implied
        if implied and declared and self.site.declared and self._declared(Turn(90)) is None:
            implied = {}
        for trial in comparison.table.rows:
            element = trial.element
            if not trial.tests or not comparison.has(trial):
                continue
            source, _ = implied.get(trial, (BASE, False))
            if source.element in residuals:
                residuals[element] = residuals[source.element]
            elif declared and (representation := self._declared(element)) is not None:
                residuals[element] = comparison.under(trial, representation)
            elif (
                isinstance(element, Turn)
                and element.angle > period
                and (same := Turn(tidy(element.angle, period))) in residuals
            ):
                # A turn that holds exactly only changes ρ, so the costly fit would give the same.
                residuals[element] = residuals[same]
            elif (residual := fit(trial)) is not None:
                residuals[element] = residual
        return residuals

    def _doubt(self, element: Element) -> str:
        layout = self.scores.layout
        if layout.grid and layout.moves and not self.space.induced(element).fits(layout.grid):
            return UNKNOWN_MOVE
        return super()._doubt(element)

    def score_the_rest(self, wanted: TransformGroup | None) -> None:
        super().score_the_rest(wanted)
        for element in self.scores.exact.keys() - self.scores.held:
            self._plainly(Trial(element), self.exact.base)  # notes a term that does not move
        if self.scores.layout.is_picture and not self.measurement.substitute:
            self._split_exact_errors(self.scores.held)
        if len(self.tables) > 1:
            self.scores.around = {}
            self.smooth = self._score_smooth(self.tables[1])

    def _split_exact_errors(self, held: list[Element]) -> None:
        scores, inside = self.scores, self.exact.probes.interior
        if not inside.any() or inside.all():
            return
        interior = Comparison(self.exact.table, BASE, inside)
        for element in (element for element in scores.exact if not element.reflects):
            residual, scale = scores.residuals[element][0], 1.0
            if element not in held and self._declared(element) is None and interior.variance:
                # A broken border would bend a ρ that is fitted to the whole map.
                residual = interior.fitted(Trial(element))
                scale = math.sqrt(interior.variance / self.exact.variance)
            scores.interior[element] = scale * residual.error(inside)
            scores.border[element] = scale * residual.error(~inside)

    def _score_smooth(self, table: Table) -> Comparison | None:
        scores, probes = self.scores, table.probes
        bumps = isinstance(probes, BumpProbes)
        if SMOOTH_BASE not in table.rows:
            return None
        comparison = Comparison(table, SMOOTH_BASE, probes.interior if bumps else None)
        inside = comparison.region
        if table.misshapen or not comparison.has(SMOOTH_BASE) or not comparison.variance:
            return None
        scores.has_interior = not isinstance(probes, BumpProbes) or probes.has_interior
        floors = [trial for trial in table.rows if trial.kind == "floor" and comparison.has(trial)]
        scores.floor = max((comparison.under(t).error(inside) for t in floors), default=math.nan)
        for element, residual in self._compare(comparison, comparison.fitted).items():
            scores.smooth[element] = residual.error(inside)
            if element in scores.exact:
                continue
            trial = Trial(element, smooth=True)
            scores.residuals[element] = (residual, probes)
            if scores.layout.moves and not bumps:
                scores.doubts[element] = UNKNOWN_MOVE
            if not scores.layout.moves:
                scores.unchanged[element] = comparison.under(trial).error()
            if bumps:
                scores.border[element] = residual.error(~inside)
                if scores.has_interior:
                    scores.interior[element] = scores.smooth[element]

        def errors(fit: Callable[[Trial], Residual | None]) -> dict[Element, float]:
            residuals = self._compare(comparison, fit, declared=False)
            return {element: residual.error(inside) for element, residual in residuals.items()}

        scores.around = errors(comparison.fitted) if self.site.declared else scores.smooth
        # Without a quarter or half turn to show it, only a first layer is worth trying.
        lifts = not scores.channels and INPUT in self.site.sources
        if (scores.channels == "permuted" or lifts) and self.site.claimed is None:
            scores.permuted = errors(comparison.permuted)
        return comparison
