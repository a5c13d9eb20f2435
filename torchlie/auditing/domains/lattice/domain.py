"""The domain of shifts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, cast

from torch import Tensor

from torchlie.auditing.domains.lattice.causes import ShiftCauses
from torchlie.auditing.domains.lattice.judge import ShiftVerdict, judge
from torchlie.auditing.domains.lattice.maps import slide
from torchlie.auditing.domains.lattice.measurement import ShiftMeasurement
from torchlie.auditing.domains.lattice.space import LatticeSpace
from torchlie.auditing.domains.lattice.survey import ShiftGeometry, survey
from torchlie.auditing.judge.ablation import UNTESTED
from torchlie.auditing.judge.domain import Aligned, Assessment, Domain, Retrial
from torchlie.auditing.judge.verdicts import Blame, Explanation, Verdict, input_problem
from torchlie.auditing.trace.maps import MapTracer
from torchlie.auditing.trace.places import Place, Places
from torchlie.auditing.trace.sites import Output, Site
from torchlie.checking.leaves import Leaf
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import Layers, module_of, select
from torchlie.report.findings import BROKEN, HOLDS, NO_INTERIOR, picture_rows
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import IDENTITY, Element, cells_for_a_pixel
from torchlie.symmetry.groups.shifts import Shift, Shifts, by_shift
from torchlie.symmetry.types import IMAGE, INVARIANT
from torchlie.symmetry.types.fields import Field

# The trace finds the batch axis by its size, which this is unlikely to share with another axis.
_TRACED = 5
# The cells of interior that an advised size leaves: enough to interpolate in.
_ROOM = 4
# However far the border reaches, the loss compares this share of a map along each axis.
_LEAST_SHARE = 1 / 3


class LatticeDomain(Domain):
    """A layer passes by what it does in the whole model, and is blamed by what it does alone."""

    tracer = MapTracer
    _causes: ShiftCauses | None = None

    def __init__(
        self,
        runner: Runner,
        setup: Setup,
        inputs: Inputs,
        first: InputBatch,
        layers: Layers,
        *_: Any,
    ) -> None:
        # All layers are traced: what one follows depends on every layer before it.
        traced = first if setup.forward else first.take(slice(_TRACED))
        super().__init__(runner, setup, inputs, traced, None)
        self.first, self.layers, self._surveyed = first, layers, list[list[ShiftGeometry]]()
        if layers is not None:
            self._show_only(layers)
        if (step := getattr(inputs.group, "step", 1)) >= min(grid := self.space.grid):
            raise ValueError(f"Expected a `step` below the inputs' size {grid}, got {step}.")

    def _show_only(self, layers: Layers) -> None:
        network = self.subject.network
        names = {*select(network.modules, layers), *([""] if network.output_types else [])}
        chosen = [module_of(output.call) in names for output in network.outputs]
        if not any(chosen):
            raise ValueError(
                f"Expected at least one layer to audit, found none in {sorted(names)}."
            )
        pairs = zip(network.outputs, chosen, strict=True)
        network.outputs = [replace(output, listed=kept, shown=kept) for output, kept in pairs]
        network.unjudged = network.unjudged if "" in names else []
        network.skipped = {
            n: why for n, why in network.skipped.items() if n in (*names, *network.unjudged)
        }

    def space_of(self, inputs: Inputs, working: InputBatch) -> LatticeSpace:
        self.space = LatticeSpace(inputs, working)
        return self.space

    def elements(self, angles: Any, wanted: Sequence[TransformGroup]) -> list[Element]:
        """A few small ones, every stride that the layers have, and the one that is wanted."""
        self._surveyed.append(geometry := survey(self.subject, self.first))
        found = super().elements(angles, [*wanted, *(Shifts(step=one.stride) for one in geometry)])
        return [Shift(k) for k in by_shift(dict.fromkeys(found)) if k < min(self.space.grid)]

    def measurement(self, elements: Sequence[Element], controls: bool = True) -> ShiftMeasurement:
        # A later measurement is one with other weights.
        geometry = self._surveyed.pop() if self._surveyed else survey(self.subject, self.first)
        return ShiftMeasurement(self.subject, elements, geometry)

    def judge(
        self, measurement: Any, wanted: TransformGroup | None, before: Sequence[Verdict] = ()
    ) -> tuple[list[Verdict], str]:
        problem = input_problem(measurement, wanted, turns=False)
        return [*judge(measurement, bool(problem))], problem

    def retrial(self, verdicts: Sequence[Verdict], witness: Element | None) -> Retrial | None:
        """Layers on their own are tried on a few inputs, and now on those that failed."""
        return None if witness is None else Retrial([])

    def leaf(self, site: Site, verdict: Verdict, held: Sequence[Element]) -> Leaf | None:
        space, geometry = self.space, cast(ShiftVerdict, verdict).errors.geometry
        layout, kind = geometry.layout, site.kind or (IMAGE if any(geometry.cells) else INVARIANT)
        if not isinstance(kind, Field):
            return None if geometry.unread else Leaf(space.inputs, kind)
        if site.batch_axis or not space.reads_plainly(kind, layout):
            return None
        # The check takes a map's cells from its size, which misleads where much is cropped.
        cells = map(cells_for_a_pixel, layout.grid or (), space.grid)
        agrees = all(map(math.isclose, cells, geometry.distances(1)))
        shape = (1, *layout.shape)
        return Leaf(space.inputs, kind.settled(shape, space.inputs.frame)) if agrees else None

    def overlooked(self, verdicts: Sequence[Verdict], site: Site) -> bool:
        """The check leaves out the border, in which a layer on its own may be seen to break."""
        sites, found = self.subject.sites, _of_shifts(verdicts)
        return any(
            found[index].errors.geometry.error
            and any(
                found[one].scores.layout.grid == found[index].scores.layout.grid
                for one in sites[index].sources
            )
            and not sites[index].typed
            for index in self.subject.network.upstream([site.index])
        )

    def blame(
        self, batch: InputBatch, verdicts: Sequence[Verdict], expected: Sequence[list[Element]]
    ) -> list[Blame]:
        blames, damaged = [], list[bool]()
        for site, verdict, wanted in zip(
            self.subject.sites, _of_shifts(verdicts), expected, strict=True
        ):
            before = any(damaged[source] for source in site.sources)
            own = [*map(Shift, verdict.own), *(() if before else verdict.by_check)]
            blames.append(Blame(wanted, [one for one in own if verdict.status[one] == BROKEN]))
            damaged.append(before or not set(wanted).isdisjoint(blames[-1].own))
        return blames

    def explain(self, found: Assessment, site: Site, element: Element) -> Explanation:
        geometry = [one.errors.geometry for one in _of_shifts(found.verdicts)]
        self._causes = self._causes or ShiftCauses(self.subject, self.first, geometry)
        return self._causes.explain(site)

    def culprit(
        self, found: Assessment, site: Site, element: Element
    ) -> tuple[Place, Explanation] | None:
        """The check fails where the border does not reach, so that excuses no layer before it."""
        network, verdicts = self.subject.network, _of_shifts(found.verdicts)
        before = network.upstream([site.index]) if verdicts[site.index].by_check else ()
        unproven = [index for index in sorted(before) if verdicts[index].errors.geometry.unproven]
        return (Places(network).place(network.sites[unproven[0]]), UNTESTED) if unproven else None

    def describe(self, found: Assessment, output: Output) -> dict[str, Any]:
        verdict, network = _of_shifts(found.verdicts)[output.site], self.subject.network
        errors, site = verdict.errors, network.sites[output.site]
        judged = not (verdict.scores.problem or errors.problem)
        step, moves = getattr(verdict.group, "step", None), any(errors.geometry.distances(1))
        last = output.call == "" or output == [one for one in network.outputs if one.listed][-1]
        failing = [k for k, one in by_shift(verdict.status).items() if one != HOLDS and judged]
        motion = "as typed" if site.typed else "image" if moves else "invariant"
        hands_on = output.listed and not (site.call == output.call and not site.entering)
        return {
            "declared": None,
            "invariant": step is not None and not moves,
            "channels": "fixed" if step else "",
            "error_map": picture_rows(errors.picture(failing[0]) if failing and moves else None),
            "motion": motion if step else "",
            "seen_type": f'"{motion}"' if step and not site.typed else "",
            "shift_step": step,
            "stride": None if verdict.lost else errors.geometry.stride,
            "added_error": 0.0 if hands_on else verdict.added,
            "top_class_changes": errors.changes if judged and last else {},
            "tile_margin": self._tile_margin(verdict),
        }

    def _tile_margin(self, verdict: ShiftVerdict) -> int | None:
        """The pixels at each edge of a tile that the map gets wrong, or does not cover."""
        geometry = verdict.errors.geometry
        if verdict.margins is None or not all(geometry.cells) or geometry.sees_all:
            return None
        margins = []
        for axis, cell in enumerate(geometry.cells):
            missing = max(0.0, float(self.space.grid[axis] - verdict.errors.grid[axis] * cell))
            margin = float(max(verdict.margins[axis]) * cell) + missing / 2
            # Circular padding hides the border from a shift that wraps round, and not from a tile.
            wraps = not any(verdict.margins[axis]) and missing < cell
            margins.append(geometry.fields[axis] // 2 if wraps else margin)
        return math.ceil(max(margins))

    def describe_audit(self, found: Assessment) -> dict[str, Any]:
        """A size of input that leaves an interior in every layer that has none; else empty."""
        network, grid, verdicts = self.subject.network, self.space.grid, _of_shifts(found.verdicts)
        seen = network.upstream(output.site for output in network.outputs if output.shown)
        cramped = [verdicts[i].errors.geometry for i in seen if verdicts[i].doubt == NO_INTERIOR]
        stride, needed = math.lcm(*(one.stride for one in cramped)), list(grid)
        for one, axis in product(cramped, range(len(grid))):
            least = one.fields[axis] + stride + _ROOM * one.cells[axis]
            # Growing by whole strides keeps the sizes of skip connections in agreement.
            needed[axis] += stride * max(0, math.ceil((least - needed[axis]) / stride))
        return {"size_needed": () if tuple(needed) == grid else tuple(needed)}

    def able_to_break(self, found: Assessment, fresh: dict[str, Tensor]) -> Mapping[str, Tensor]:
        """One that has a single axis is taken to hold a value for each channel, as a bias does."""
        return {name: one for name, one in fresh.items() if one.ndim > 1 or one.numel() == 1}

    def prepare_loss(self, memory: dict[Any, Any]) -> None:
        key = tuple((one.call, one.path, one.windows, *one.layouts) for one in self.subject.sites)
        if key not in memory:
            memory[key] = survey(self.subject, self.first)
        self._surveyed.append(memory[key])

    def align(
        self,
        batch: InputBatch,
        site: Site,
        element: Element,
        before: Tensor | None,
        after: Tensor | None,
        fixed: bool,
    ) -> list[Aligned]:
        assert isinstance(element, Shift)
        geometry = self._surveyed[0][site.index]
        if before is None or after is None or (geometry.unread and not fixed):
            if self.layers is None and geometry.unread:
                return []
            raise ValueError("positions that can be told from its channels")
        layout, distances = geometry.layout, geometry.distances(0 if fixed else element.pixels)
        maps = [slide(layout.arrange(before), layout, distances), layout.arrange(after)]
        if layout.grid is not None and any(distances):
            box = []
            axes = zip(layout.grid, distances, geometry.cells, geometry.fields, strict=True)
            for size, distance, cell, field in axes:
                start = min(math.ceil(distance), size - 1)
                reach = math.ceil(field // 2 / (cell or math.inf)) + (distance.denominator > 1)
                margin = min(reach, int((size - start) * (1 - _LEAST_SHARE) / 2))
                box.append(slice(start + margin, size - margin))
            grids = (one[..., layout.extra :].unflatten(-1, layout.grid) for one in maps)
            maps = [one[(..., *box)].flatten(2) for one in grids]
        return [Aligned(maps[0], maps[1], IDENTITY.in_dimension(1))]


def _of_shifts(verdicts: Sequence[Verdict]) -> Sequence[ShiftVerdict]:
    return cast(Sequence[ShiftVerdict], verdicts)
