"""The numbers for one site: its errors, and the noise that they must be judged against."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self, TypeVar

import torch

from torchlie.auditing.measure.comparison import Comparison, Residual
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.precision import least_variation, rounding_error
from torchlie.auditing.measure.probes import BumpProbes, Probes
from torchlie.auditing.measure.sketch import Table
from torchlie.auditing.rows.readings import Carrier, RowLayout
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.trials import BASE, JITTER, REPEAT, SMOOTH_BASE, Trial
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.report.findings import (
    CONSTANT,
    IRREGULAR,
    LABELS,
    NOT_FINITE,
    RANDOM,
    UNCLEAR_LAYOUT,
    UNKNOWN_MOVE,
)
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.planar import Turn, tidy

# Rounding may leave this many times the change that a jitter of the inputs makes.
JITTER_MARGIN = 3
# However coarse the precision, an error above this is never called exact.
LARGEST_EXACT_ERROR = 0.15

AnyScorer = TypeVar("AnyScorer", bound="Scorer")


@dataclass
class Scores:
    """Relative errors of one site under one layout.

    Attributes:
        problem: The reason code for why nothing can be said about it; empty if something can.
        exact: The error for each element that is applied exactly.
        smooth: For each rotation, the error in the interior on the smoothed inputs.
        interior, border: The error in those two parts of a map.
        refitted: Where the declared representation fails, the error of the best one.
        misshapen: Elements under which its shape does not follow the input's.
        rounding: The largest exact error that is put down to rounding.
        randomness: The error between two passes on the same inputs.
        floor: The error that the grid alone causes off the grid, if that was measured.
        unchanged: The error if ρ is taken to be the identity.
        channels: What the exact elements that hold do to its channels: "fixed", "permuted" or
            "mixed"; empty if none holds.
        handedness: 1 if its channels turn as vectors (x, y) do, -1 if the other way, else 0.
        permuted: Each smooth error if ρ must be a permutation, where it may be one.
        around: For each rotation, the error under the best ρ, whatever is declared.
        doubts: The reason code for each element that its error cannot settle.
        residuals: For each element, where the error lies, and the probes that say so.
        irreps: Those of O(3) that its channels hold.
        carriers: For rows, the elements under which it holds scalars or plain vectors.
        offset: For rows, what a translation adds to each channel, if it holds coordinates.
        rechosen: The elements under which the model used other indices on the way to it.
        reordered: Those of them under which it holds but for the order of its rows.
        biased: Those under which it is wrong by one constant in all rows.
        met_ties: Whether equally near neighbours were taken in the same order in every pass.
    """

    layout: Layout
    problem: str = ""
    exact: dict[Element, float] = field(default_factory=dict)
    smooth: dict[Element, float] = field(default_factory=dict)
    interior: dict[Element, float] = field(default_factory=dict)
    border: dict[Element, float] = field(default_factory=dict)
    refitted: dict[Element, float] = field(default_factory=dict)
    misshapen: frozenset[Element] = frozenset()
    rounding: float = math.nan
    randomness: float = 0.0
    floor: float = math.nan
    has_interior: bool = True
    unchanged: dict[Element, float] = field(default_factory=dict)
    channels: str = ""
    handedness: int = 0
    permuted: dict[Element, float] = field(default_factory=dict)
    around: dict[Element, float] = field(default_factory=dict)
    doubts: dict[Element, str] = field(default_factory=dict)
    frequencies: dict[int, int] = field(default_factory=dict)
    residuals: dict[Element, tuple[Residual, Probes]] = field(default_factory=dict)
    irreps: str = ""
    carriers: dict[Element, Carrier] = field(default_factory=dict)
    offset: torch.Tensor | None = None
    reordered: set[Element] = field(default_factory=set)
    rechosen: set[Element] = field(default_factory=set)
    biased: set[Element] = field(default_factory=set)
    met_ties: bool = False

    def is_rounding(self, error: float) -> bool:
        """Whether an error this small counts as none."""
        return error <= min(self.rounding, LARGEST_EXACT_ERROR)

    def error(self, element: Element) -> float:
        """The exact error if there is one, else the smooth one, else NaN."""
        return self.exact.get(element, self.smooth.get(element, math.nan))

    @property
    def motion(self) -> str:
        """How the exact elements that hold move it, as `LayerReport.motion` says."""
        if isinstance(self.layout, RowLayout) and (self.layout.moves or self.channels == "mixed"):
            return "rows" if self.layout.moves else "turning"
        if self.channels != "fixed":
            return {1: "vector", -1: "reversed vector"}.get(self.handedness, self.channels)
        return (
            "image" if self.layout.moves else "still" if self.layout.fit == "none" else "invariant"
        )

    def held_of(self, wanted: TransformGroup | None) -> list[Element]:
        """The exact elements that hold and matter most: the wanted ones, or else the rotations."""
        held = self.held
        return _asked(held, wanted) or _asked(held, None) or held

    @property
    def held(self) -> list[Element]:
        """The exact elements that hold."""
        return [
            e for e, error in self.exact.items() if self.is_rounding(error) and e not in self.doubts
        ]


def score_site(
    kind: type[AnyScorer],
    measurement: Measurement,
    site: Site,
    spacing: float,
    wanted: TransformGroup | None,
) -> AnyScorer:
    """The finished scorer of the layout that suits the site best.

    `spacing` is the epsilon of the coarsest precision on the way to the site.
    """
    scorers = (kind(measurement, site, tables) for tables in measurement.take_tables(site.index))
    best = next(scorers).score_exact(spacing)
    for scorer in scorers:
        held = _asked(best.scores.held, wanted)
        scorer.score_exact(spacing, held * (held == _asked(measurement.exact, wanted)))
        # What one reading shows to be constant is so: another has only magnified its rounding.
        best = max(best, scorer, key=lambda s: (s.scores.problem == CONSTANT, s.merit(wanted)))
    if not best.scores.problem:
        best.score_the_rest(wanted)
    return best


def _asked(elements: Iterable[Element], wanted: TransformGroup | None) -> list[Element]:
    return [e for e in elements if not e.optional] if wanted is None else wanted.members(elements)


class Scorer:
    """Fills in `scores`. It holds the site's tables, which are large: do not keep it."""

    def __init__(self, measurement: Measurement, site: Site, tables: Sequence[Table]) -> None:
        self.space, self.site, self.tables = measurement.subject.space, site, tables
        self.scores = Scores(tables[0].probes.layout)
        self.smooth: Comparison | None = None
        self.implied, self.strayed = measurement.implied, site.index in measurement.strayed
        # A jitter that was filled in, and not run, has nothing to show; nor has the repeat then.
        self.controls = (REPEAT, JITTER) * (measurement.controls and JITTER not in self.implied)

    def merit(self, wanted: TransformGroup | None) -> tuple[bool, int, int, int]:
        """Higher for a better reading. One that leaves a doubt is better than one that convicts."""
        held = self.scores.held
        doubted = sum(doubt == UNCLEAR_LAYOUT for doubt in self.scores.doubts.values())
        return not self.scores.problem, len(_asked(held, wanted)), len(held), doubted

    def _declared(self, element: Element) -> torch.Tensor | None:
        if self.scores.layout.fit == "none":
            return IDENTITY.in_dimension(1)
        return self.site.representation(self.space.induced(element))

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

    def score_exact(self, spacing: float, to_match: Sequence[Element] = ()) -> Self:
        """It stops early if it is seen to break one of `to_match`, which a rival reading keeps."""
        scores, table = self.scores, self.tables[0]
        missed = (one not in table.rows or one in table.misshapen for one in (BASE, *self.controls))
        if self.strayed or any(missed):
            scores.problem = IRREGULAR
            return self
        self.exact = comparison = Comparison(table, BASE)
        if not all(comparison.has(trial) for trial in table.rows):
            scores.problem = NOT_FINITE
            return self
        if comparison.variation <= least_variation(spacing):
            scores.problem = CONSTANT
            return self

        scores.rounding = rounding_error(spacing) * comparison.offset
        if self.controls:
            scores.randomness = comparison.under(REPEAT).error()
            if not scores.is_rounding(scores.randomness):
                scores.problem = RANDOM
                return self
            scores.rounding = self._tolerance()
        still = scores.layout.fit == "none" and to_match and comparison.has(Trial(to_match[0]))
        if still and not scores.is_rounding(comparison.under(Trial(to_match[0])).error()):
            return self
        scores.misshapen = frozenset(trial.element for trial in table.misshapen)
        for element, residual in self._compare(comparison, comparison.fitted).items():
            scores.exact[element] = residual.error()
            scores.residuals[element] = (residual, table.probes)
            scores.unchanged[element] = self._unchanged(element)
            if doubt := self._doubt(element):
                scores.doubts[element] = doubt
        return self

    def _tolerance(self) -> float:
        return max(self.scores.rounding, JITTER_MARGIN * self.exact.under(JITTER).error())

    def _unchanged(self, element: Element) -> float:
        return self.exact.under(Trial(element)).error()

    def _doubt(self, element: Element) -> str:
        """Why the error under an exact element does not say whether it holds, if it does not."""
        scores, layout = self.scores, self.scores.layout
        if layout.grid and layout.moves and not self.space.induced(element).fits(layout.grid):
            return UNKNOWN_MOVE
        fits, unchanged = map(
            scores.is_rounding, (scores.exact[element], scores.unchanged[element])
        )
        if layout.fit == "unclear" and fits and not unchanged:
            return UNCLEAR_LAYOUT
        return LABELS if self.site.discrete and not self.site.typed and not unchanged else ""

    def score_the_rest(self, wanted: TransformGroup | None) -> None:
        scores, comparison = self.scores, self.exact
        held = scores.held
        if moving := [
            e for e in scores.held_of(wanted) if not scores.is_rounding(scores.unchanged[e])
        ]:
            if (permuted := comparison.permuted(Trial(moving[0]))) is not None:
                scores.channels = "permuted" if scores.is_rounding(permuted.error()) else "mixed"
        elif held:
            scores.channels = "fixed"
        if scores.channels == "mixed" and scores.layout.channels % 2 == 0 and Turn(90) in held:
            for sign in (1, -1):
                error = comparison.under(Trial(Turn(90)), sign * Turn(90).matrix).error()
                scores.handedness += sign * scores.is_rounding(error)
        for element in scores.exact:
            if element not in held and self.site.representation(element) is not None:
                scores.refitted[element] = comparison.fitted(Trial(element)).error()
        if scores.layout.is_picture:
            self._split_exact_errors(held)
        if len(self.tables) > 1 and SMOOTH_BASE in self.tables[1].rows:
            self.smooth = self._score_smooth(self.tables[1])
        elif len(self.tables) == 1:
            scores.around = scores.exact | scores.refitted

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
