"""The numbers for one site: its errors, and the noise that they must be judged against."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from torch import Tensor

from torchlie.auditing.measure.comparison import Comparison, Residual
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.plain import PlainAction, nearest_powers, plain_actions
from torchlie.auditing.measure.precision import least_variation, rounding_error
from torchlie.auditing.measure.probes import Probes
from torchlie.auditing.measure.sketch import Table
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.trials import BASE, JITTER, REPEAT, Trial
from torchlie.checking.comparison import HALF
from torchlie.report.findings import (
    CONSTANT,
    IRREGULAR,
    LABELS,
    NOT_FINITE,
    NOT_ORTHOGONAL,
    RANDOM,
    UNCLEAR_LAYOUT,
)
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.planar import Turn
from torchlie.symmetry.types import IMAGE, INVARIANT
from torchlie.symmetry.types.base import Misfit, Type
from torchlie.symmetry.types.coordinates import Points
from torchlie.symmetry.types.entries import Swap, Tensors, Vectors
from torchlie.symmetry.types.fields import Field

# Rounding may leave this many times the change that a jitter of the inputs makes. In single
# precision a few entries may have most of it, as on the diagonal of `cdist`: one draw says less.
JITTER_MARGIN, _FINE_JITTER_MARGIN = 3, 8
# However coarse the precision, an error above this is never called exact.
LARGEST_EXACT_ERROR = 0.15
# Rounding alone seldom leaves this share of the tolerance in single precision.
_TRACE = 0.1
# A linear map that is fitted shows something only with this many rows for each channel.
_ROWS_PER_CHANNEL = 2
# It must leave at most this share of the error: over a few rows, a smooth fault is nearly linear.
_LEFT_BY_LINEAR = 0.02
# More pairs than this are no longer code to paste.
_MOST_SWAPPED = 64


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
        motion: How the exact elements that hold move it, as `LayerReport.motion` says.
        seen: For an output, a type that it was seen to have, if one of the plain ones fits.
        permuted: Each smooth error if ρ must be a permutation, where it may be one.
        around: For each rotation, the error under the best ρ, whatever is declared.
        doubts: The reason code for each element that its error cannot settle.
        residuals: For each element, where the error lies, and the probes that say so.
        irreps: Those of O(3) that its channels hold.
        actions: The elements under which it holds scalars or plain vectors.
        linear: For an output, the broken elements under which it moves by some affine map.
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
    motion: str = ""
    seen: Type | None = None
    permuted: dict[Element, float] = field(default_factory=dict)
    around: dict[Element, float] = field(default_factory=dict)
    doubts: dict[Element, str] = field(default_factory=dict)
    frequencies: dict[int, int] = field(default_factory=dict)
    residuals: dict[Element, tuple[Residual, Probes]] = field(default_factory=dict)
    irreps: str = ""
    actions: dict[Element, PlainAction] = field(default_factory=dict)
    linear: set[Element] = field(default_factory=set)
    offset: Tensor | None = None
    reordered: set[Element] = field(default_factory=set)
    rechosen: set[Element] = field(default_factory=set)
    biased: set[Element] = field(default_factory=set)
    met_ties: bool = False

    def is_rounding(self, error: float, element: Element = IDENTITY) -> bool:
        """Whether an error this small counts as none, under an element that may magnify it."""
        return error <= min(self.rounding * element.condition, LARGEST_EXACT_ERROR)

    def has_trace(self, element: Element) -> bool:
        """Whether damage that it was given may still be there, in a few small channels."""
        return self.exact.get(element, 0) > _TRACE * self.rounding

    def is_unchanged(self, element: Element) -> bool:
        """Whether the identity does as its ρ."""
        return self.is_rounding(self.unchanged.get(element, math.inf), element)

    def error(self, element: Element) -> float:
        """The exact error if there is one, else the smooth one, else NaN."""
        return self.exact.get(element, self.smooth.get(element, math.nan))

    def held_of(self, wanted: TransformGroup | None) -> list[Element]:
        """The exact elements that hold and matter most: the wanted ones, or else the rotations."""
        held = self.held
        return _asked(held, wanted) or _asked(held, None) or held

    @property
    def held(self) -> list[Element]:
        """The exact elements that hold."""
        errors = self.exact.items()
        return [e for e, error in errors if self.is_rounding(error, e) and e not in self.doubts]


def best_reading(
    scorers: Iterator["Scorer"], spacing: float, wanted: TransformGroup | None
) -> "Scorer":
    """The finished scorer of the layout that suits a site best.

    `spacing` is the epsilon of the coarsest precision on the way to the site.
    """
    best = next(scorers).score_exact(spacing)
    for scorer in scorers:
        held = _asked(best.scores.held, wanted)
        complete = held == _asked(scorer.measurement.exact, wanted)
        scorer.score_exact(spacing, held if complete else ())
        # What one reading shows to be constant is so: another has only magnified its rounding.
        best = max(best, scorer, key=lambda s: (s.scores.problem == CONSTANT, s.merit(wanted)))
    if not best.scores.problem:
        best.score_the_rest(wanted)
    return best


def _asked(elements: Iterable[Element], wanted: TransformGroup | None) -> list[Element]:
    return [e for e in elements if not e.optional] if wanted is None else wanted.members(elements)


class Scorer(ABC):
    """Fills in `scores`. It holds the site's tables, which are large: do not keep it.

    Attributes:
        exact, smooth: The comparisons on the inputs as they are, and on smoothed ones if any.
        controls: Those of the passes for randomness and rounding that were run.
    """

    def __init__(self, measurement: Measurement, site: Site, tables: Sequence[Table]) -> None:
        self.measurement, self.site, self.tables = measurement, site, tables
        self.space, self.scores = measurement.subject.space, Scores(tables[0].probes.layout)
        self.smooth: Comparison | None = None
        self.controls = (REPEAT, JITTER) if measurement.controls else ()
        outputs = measurement.subject.network.outputs
        self.is_output = any(not one.call and one.site == site.index for one in outputs)

    def merit(self, wanted: TransformGroup | None) -> tuple[bool, int, int, int]:
        """Higher for a better reading. One that leaves a doubt is better than one that convicts."""
        held = self.scores.held
        doubted = sum(doubt == UNCLEAR_LAYOUT for doubt in self.scores.doubts.values())
        return not self.scores.problem, len(_asked(held, wanted)), len(held), doubted

    def _declared(self, element: Element) -> Tensor | None:
        if self.scores.layout.fit == "none":
            return IDENTITY.in_dimension(1)
        return self.site.representation(self.space.induced(element))

    @abstractmethod
    def _residuals(self) -> dict[Element, Residual]:
        """For each exact element."""

    def _residual(self, trial: Trial, guess: bool = True) -> Residual:
        """Under the declared ρ; or else a plain one that holds, or the best orthogonal one."""
        scores, comparison, element = self.scores, self.exact, trial.element
        if element.mixes_channels and (declared := self._declared(element)) is not None:
            return comparison.under(trial, declared)
        placed, base = self.space.inputs.place(element), comparison.base
        if len(placed.matrix) == 1 and not placed.is_orthogonal:
            after, gain = comparison.table.rows[trial], float(placed.matrix)
            expected = base * nearest_powers(base[1:], after[1:], gain)
            # Relative to the size that the gain has given it.
            residual, growth = self._plainly(trial, expected), expected.norm() / base.norm()
            return Residual(residual.squares / growth**2, residual.areas)
        channels = base.view(*base.shape[:2], *scores.layout.channel_shape)
        guesses = plain_actions(scores.layout.channel_shape, placed)
        # The one that held last is the likeliest.
        guesses.sort(key=lambda action: action not in scores.actions.values())
        tried = []
        for action in guesses if guess or not placed.is_orthogonal else ():
            residual = self._plainly(trial, action.apply(placed, channels, 2).reshape(base.shape))
            if scores.is_rounding(residual.error(), element):
                scores.actions[element] = action
            if element in scores.actions or not element.mixes_channels:
                return residual
            tried += [] if placed.is_orthogonal else [residual]
        return min([*tried, comparison.fitted(trial)], key=Residual.error)

    def _plainly(self, trial: Trial, expected: Tensor) -> Residual:
        residual = self.exact.against(trial, expected)
        whole, centred = (
            residual.error(),
            math.sqrt(residual.squares[1:].sum() / residual.areas.sum()),
        )
        # Wrong by one constant only: a fit would spread that over all rows, and hide it.
        if self.scores.is_rounding(centred, trial.element) > self.scores.is_rounding(
            whole, trial.element
        ):
            self.scores.biased.add(trial.element)
        return residual

    def score_exact(self, spacing: float, to_match: Sequence[Element] = ()) -> Self:
        """It stops early if it is seen to break one of `to_match`, which a rival reading keeps."""
        scores, table = self.scores, self.tables[0]
        missed = (one not in table.rows or one in table.misshapen for one in (BASE, *self.controls))
        if self.site.index in self.measurement.bypassed or any(missed):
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
        for element, residual in self._residuals().items():
            scores.exact[element] = residual.error()
            scores.residuals[element] = (residual, table.probes)
            scores.unchanged[element] = self._unchanged(element)
            if doubt := self._doubt(element):
                scores.doubts[element] = doubt
        return self

    def _tolerance(self) -> float:
        return self._allowing(self.exact.under(JITTER).error())

    def _allowing(self, jitter: float) -> float:
        margin = JITTER_MARGIN if self.measurement.epsilon > HALF else _FINE_JITTER_MARGIN
        return max(self.scores.rounding, margin * jitter)

    def _unchanged(self, element: Element) -> float:
        return self.exact.under(Trial(element)).error()

    def _doubt(self, element: Element) -> str:
        """Why the error under an exact element does not say whether it holds, if it does not."""
        scores, unchanged = self.scores, self.scores.is_unchanged(element)
        fits = scores.is_rounding(scores.exact[element], element)
        if scores.layout.fit == "unclear" and fits and not unchanged:
            return UNCLEAR_LAYOUT
        if self.site.discrete and not self.site.typed and not unchanged:
            return LABELS
        known = self._declared(element) is not None or not element.mixes_channels
        if fits or known or element in scores.misshapen:
            return ""
        # A linear map is fitted only to withhold blame. It is no pass: any dense layer has one.
        rows, trial = self.exact.base[1:].flatten(0, 1), Trial(element)
        may_be_any = not element.is_orthogonal
        limit = min(scores.rounding * element.condition, _LEFT_BY_LINEAR * scores.exact[element])
        telling = self.is_output and len(rows) >= _ROWS_PER_CHANNEL * (rows.shape[1] + 1)
        if (
            element not in scores.biased
            and (may_be_any or telling)
            and self.exact.is_linear(trial, limit)
        ):
            scores.linear.add(element)
        return NOT_ORTHOGONAL if may_be_any and element in scores.linear else ""

    def score_the_rest(self, wanted: TransformGroup | None) -> None:
        """What describes the site, once this reading has been chosen."""
        scores, comparison, held = self.scores, self.exact, self.scores.held
        telling = [one for one in scores.held_of(wanted) if one.kind != "translations"]
        if moving := [element for element in telling if not scores.is_unchanged(element)]:
            scores.channels = self._moving_channels(moving if self.is_output else moving[:1])
        elif telling:
            scores.channels = "fixed"
        if scores.channels == "mixed" and scores.layout.channels % 2 == 0 and Turn(90) in held:
            for sign in (1, -1):
                error = comparison.under(Trial(Turn(90)), sign * Turn(90).matrix).error()
                scores.handedness += sign * scores.is_rounding(error)
        scores.motion = self._motion()
        typed = (one.sources[0] for one in self.measurement.subject.sites if one.typed)
        if telling and not self.site.typed and (self.is_output or self.site.index in typed):
            scores.seen = self._seen_type(telling)
        for element in set(scores.exact) - set(held) if self.site.declared else ():
            if element.mixes_channels and self._declared(element) is not None:
                scores.refitted[element] = comparison.fitted(Trial(element)).error()
        scores.around = scores.exact | scores.refitted

    def _moving_channels(self, elements: Sequence[Element]) -> str:
        for element in elements:
            if (permuted := self.exact.permuted(Trial(element))) is None:
                return ""
            if not self.scores.is_rounding(permuted.error()):
                return "mixed"
        return "permuted"

    def _motion(self) -> str:
        scores, layout = self.scores, self.scores.layout
        if scores.channels != "fixed":
            return {1: "vector", -1: "reversed vector"}.get(scores.handedness, scores.channels)
        return "image" if layout.moves else "still" if layout.fit == "none" else "invariant"

    def _seen_type(self, held: Sequence[Element]) -> Type | None:
        """The first of the types that users can state under which all these elements hold."""
        scores, layout, base = self.scores, self.scores.layout, self.exact.base
        if scores.channels == "fixed":
            return IMAGE if scores.motion == "image" else None if layout.moves else INVARIANT
        guesses: list[Any] = [Vectors(), Vectors(pseudo=True), Vectors("down"), Tensors()]
        if (mirror := next((e for e in held if e.reflects), None)) and base.shape[
            -1
        ] <= _MOST_SWAPPED:
            order = self.exact.nearest_channels(Trial(mirror)).tolist()
            guesses.append(Swap((a, b) for a, b in enumerate(order) if a < b and order[b] == a))
        channels = base.view(*base.shape[:2], *layout.channel_shape)

        def holds(kind: Type, element: Element) -> bool:
            with suppress(Misfit):
                expected = kind.act(self.space.inputs.place(element), channels).reshape(base.shape)
                return scores.is_rounding(
                    self.exact.against(Trial(element), expected).error(), element
                )
            return False

        kind = next((one for one in guesses if all(holds(one, e) for e in held)), None)
        if kind is None or not self._has_channels_last():
            return Field(kind) if kind and layout.name == "map" and layout.moves else None
        if scores.offset is None:
            return kind
        return Points() if kind == Vectors() and scores.offset.all() else None

    def _has_channels_last(self) -> bool:
        layout = self.scores.layout
        return (
            not layout.moves and layout.shape[-len(layout.channel_shape) :] == layout.channel_shape
        )
