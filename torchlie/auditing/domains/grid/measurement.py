"""The passes for a batch of maps, and the sketches that they fill."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie._processes import Processes
from torchlie.auditing.domains.grid.border import Reach, total_stride
from torchlie.auditing.domains.grid.implied import (
    DECIDING,
    Implied,
    changes_length,
    fill_in,
    quarter_turn,
)
from torchlie.auditing.domains.grid.scores import GridScorer
from torchlie.auditing.domains.grid.space import GridSpace
from torchlie.auditing.measure.measurement import BUDGET, Measurement, Pass
from torchlie.auditing.measure.precision import spacings
from torchlie.auditing.measure.probes import (
    BumpProbes,
    CellProbes,
    Probes,
    probe_matrix,
    with_still,
)
from torchlie.auditing.measure.sketch import Sketch, mixing_matrix, slot_count
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.subject import Subject, Visit
from torchlie.auditing.trace.trials import REPEAT, Trial
from torchlie.models.batches import InputBatch
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.planar import Turn


class GridMeasurement(Measurement):
    """Each activation is read through probes into a sketch of fixed size.

    Attributes:
        sketches: For each site and each of its `layouts`, the sketch of the exact trials, and then
            that of the smooth ones if there are any.
        implied: The trials that are filled in from others, and not run.
        asked: The elements that an assertion is about. Once it must fail, no others are run.
    """

    def __init__(
        self,
        subject: Subject,
        elements: Sequence[Element],
        controls: bool,
        layouts: Sequence[Sequence[Layout]],
        reach: Reach,
        most_rows: int,
    ) -> None:
        super().__init__(subject, elements, controls)
        assert isinstance(subject.space, GridSpace)
        self.space, self._reach, self._most_rows = subject.space, reach, most_rows
        self.implied: Implied = {}
        self.asked: Sequence[Element] = ()
        self._shared: dict[tuple[Probes, ...], tuple[Probes, ...]] = {}
        self.sketches = [
            [self._new_sketches(site, layout) for layout in some]
            for site, some in zip(subject.sites, layouts, strict=True)
        ]
        # For each number of slots, the sum of the signs in each.
        for slots in sorted({sketch.slots for sketch in self.accumulators()}):
            self.state[f"signs {slots}"] = torch.zeros(1 + slots, dtype=torch.float64)

    def _new_sketches(self, site: Site, layout: Layout) -> list[Sketch]:
        reach, picture = self._reach.get((site.index, layout), 0), self.space.picture
        families: list[CellProbes | BumpProbes] = [CellProbes(layout, reach)] * 2
        if picture and layout.is_picture and layout.grid:
            families[1] = BumpProbes(layout, reach, total_stride(site, layout.grid, picture))
        budget = BUDGET // (len(self.subject.sites) * len(site.layouts))
        may_be_still = site.index != INPUT and not site.typed
        return [
            Sketch(
                self._shared.setdefault(readers := with_still(probes, may_be_still), readers),
                trials,
                slot_count(layout, probes, len(self.trials), budget, self._most_rows),
                site,
            )
            for smooth, probes in enumerate(families)
            if (trials := [trial for trial in self.trials if trial.smooth == smooth])
        ]

    def accumulators(self) -> Iterator[Sketch]:
        return (sketch for site in self.sketches for layout in site for sketch in layout)

    def passes(self, raw: InputBatch, start: int) -> Iterator[Pass]:
        indices = range(start, start + len(raw))
        for slots in {sketch.slots for sketch in self.accumulators()}:
            self.state[f"signs {slots}"] += mixing_matrix(indices, slots).sum(1)

        @cache
        def mixing(slots: int, dtype: torch.dtype, device: torch.device) -> Tensor:
            return mixing_matrix(indices, slots).to(dtype).to(device)

        with without_autocast(raw.inputs.device):
            smooth = self.space.smoothed(raw) if self.trials[-1].smooth else raw
            # The traced pass may stand for the first trial.
            recorded = self.recording.take() if self.recording else []
            recorded, replay = recorded if self.implied else [], self._reader(REPEAT, raw, mixing)
            for site, tensor in zip(self.subject.sites, recorded, strict=False):
                replay(site, tensor)
        if self.recording and recorded:
            self.recording.keep(raw, IDENTITY, self.recording.output)

        def one(trial: Trial, run: bool = True) -> Pass:
            visit = self._reader(trial, raw, mixing) if run else None
            return Pass(trial, smooth if trial.smooth else raw, visit)

        deciding = DECIDING if self.implied else ()
        yield from (one(trial, not (recorded and trial == REPEAT)) for trial in deciding)
        actions = self._quarter_turns()
        if recorded and not self.implied:
            # A model may differ in its very first pass, and be steady from then on.
            for sketch in self.accumulators():
                sketch.forget(REPEAT)
            yield one(REPEAT)
        others = [trial for trial in self.trials if trial not in deciding]
        if deciding and not self.implied and self._is_lost():
            others = [
                one for one in others if not one.element.optional or one.element in self.asked
            ]
        yield from (one(trial, trial not in self.implied) for trial in others)
        with without_autocast(raw.inputs.device):
            for layouts, action in zip(self.sketches, actions, strict=False):
                for sketch in chain(*layouts):
                    fill_in(sketch, self.implied, action)

    def _quarter_turns(self) -> list[Tensor]:
        """Each site's ρ, as long as all follow. From then on, every trial is run."""
        sites, found = self.subject.sites, []
        for site, spacing in zip(sites, spacings(sites), strict=True) if self.implied else ():
            exact = [sketches[0] for sketches in self.sketches[site.index]]
            with without_autocast(torch.device("cpu")):
                action = quarter_turn(site, exact, spacing)
            if action is None:
                self.implied = {}
                return []
            found.append(action)
        return found

    def _is_lost(self) -> bool:
        """Whether a quarter turn is asked for, and an output shows that nothing can follow it."""
        sites, ends = self.subject.sites, self.subject.network.ends()
        return Turn(90) in self.asked and any(
            all(changes_length(sketches[0], spacing) for sketches in self.sketches[site.index])
            for site, spacing in zip(sites, spacings(sites), strict=True)
            if site.index in ends
        )

    def _reader(self, trial: Trial, batch: InputBatch, mixing: Callable[..., Tensor]) -> Visit:
        element = self.space.induced(trial.element)

        @cache
        def turned(readers: tuple[Probes, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
            return probe_matrix(readers, element, trial.shift, dtype).to(device)

        def visit(site: Site, tensor: Tensor) -> None:
            activation = site.standardise(tensor)
            for sketches in self.sketches[site.index] if len(activation) == len(batch) else ():
                sketch = sketches[trial.smooth]
                like = (sketch.sums.dtype, site.device)
                mixed, probes = mixing(sketch.slots, *like), turned(sketch.readers, *like)
                sketch.add(trial, element, activation, mixed, probes)

        return visit

    def add_across(self, processes: Processes) -> None:
        super().add_across(processes)
        self.implied = self.implied if all(processes.gather(bool(self.implied))) else {}

    def scorers(self, site: Site) -> Iterator[GridScorer]:
        """One for each reading. The sketches are let go, so that later passes have their memory."""
        taken, self.sketches[site.index] = self.sketches[site.index], []
        for sketches in taken:
            tables = (one.tables(self.count, self.state[f"signs {one.slots}"]) for one in sketches)
            for readings in zip(*tables, strict=True):
                yield GridScorer(self, site, readings, self.implied)
