"""The passes for a batch of maps, and the sketches that they fill."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache
from itertools import chain, product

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

# Inputs that are enough to describe what is left of a symmetry.
_DESCRIBING = 16


class GridMeasurement(Measurement):
    """Each activation is read through probes into a sketch of fixed size.

    Attributes:
        sketches: For each site and each of its `layouts`, the sketch of the exact trials, and then
            that of the smooth ones if there are any.
        implied: The trials that are filled in from others, and not run.
        expected: The elements of the groups that are wanted or declared. Once the output is seen to
            break the quarter turns, other angles only describe it, and are run on fewer inputs.
        verdict_only: Whether other mirrors are then not run at all.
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
        self.expected: Collection[Element] = ()
        self.verdict_only = False
        self._shared: dict[tuple[Probes, ...], tuple[Probes, ...]] = {}
        self.sketches = [
            [self._new_sketches(site, layout) for layout in some]
            for site, some in zip(subject.sites, layouts, strict=True)
        ]
        # For exact and smooth trials, by the number of slots: the inputs, and each slot's signs.
        self._slots = sorted({sketch.slots for sketch in self.accumulators()})
        for family, slots in product(range(2), self._slots):
            self.state[f"signs {family} {slots}"] = torch.zeros(1 + slots, dtype=torch.float64)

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
        @cache
        def mixing(count: int, slots: int, dtype: torch.dtype, device: torch.device) -> Tensor:
            return mixing_matrix(range(start, start + count), slots).to(dtype).to(device)

        def one(trial: Trial, run: bool = True, batch: InputBatch = raw) -> Pass:
            return Pass(trial, batch, self._reader(trial, len(batch), mixing) if run else None)

        deciding = DECIDING if self.implied else ()
        recorded = bool(deciding) and self._replay(raw, self._reader(REPEAT, len(raw), mixing))
        yield from (one(trial, not (recorded and trial == REPEAT)) for trial in deciding)
        actions = self._quarter_turns()
        if recorded and not self.implied:
            # A model may differ in its very first pass, and be steady from then on.
            for sketch in self.accumulators():
                sketch.forget(REPEAT)
            yield one(REPEAT)
        is_lost = not self.implied and self._output_breaks()
        for trial in (one for one in self.trials if not one.smooth and one not in deciding):
            is_spare = trial.element.optional and trial.element not in self.expected
            if not (is_lost and self.verdict_only and is_spare):
                yield one(trial, trial not in self.implied)

        count = len(raw)
        if is_lost and self.subject.takes_few and set(self.expected) <= set(self.exact):
            count = min(count, max(_DESCRIBING - start, 0))
        if count and self.trials[-1].smooth:
            with without_autocast(raw.inputs.device):
                smooth = self.space.smoothed(raw if count == len(raw) else raw.take(slice(count)))
            yield from (one(t, t not in self.implied, smooth) for t in self.trials if t.smooth)
        for (family, size), slots in product(enumerate((len(raw), count)), self._slots):
            indices = range(start, start + size)
            self.state[f"signs {family} {slots}"] += mixing_matrix(indices, slots).sum(1)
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

    def _replay(self, raw: InputBatch, visit: Visit) -> bool:
        """Let the traced pass stand for the first trial, if it was kept."""
        if self.recording is None or not (tensors := self.recording.take()):
            return False
        with without_autocast(raw.inputs.device):
            for site, tensor in zip(self.subject.sites, tensors, strict=False):
                visit(site, tensor)
        self.recording.keep(raw, IDENTITY, self.recording.output)
        return True

    def _output_breaks(self) -> bool:
        """Whether an output has shown so far that no ρ can follow the quarter turns."""
        sites, ends = self.subject.sites, self.subject.network.ends()
        return set(DECIDING) <= set(self.trials) and any(
            all(changes_length(sketches[0], spacing) for sketches in self.sketches[site.index])
            for site, spacing in zip(sites, spacings(sites), strict=True)
            if site.index in ends
        )

    def _reader(self, trial: Trial, count: int, mixing: Callable[..., Tensor]) -> Visit:
        element = self.space.induced(trial.element)

        @cache
        def turned(readers: tuple[Probes, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
            return probe_matrix(readers, element, trial.shift, dtype).to(device)

        def visit(site: Site, tensor: Tensor) -> None:
            activation = site.standardise(tensor)
            for sketches in self.sketches[site.index] if len(activation) == count else ():
                sketch = sketches[trial.smooth]
                like = (sketch.sums.dtype, site.device)
                mixed, probes = mixing(count, sketch.slots, *like), turned(sketch.readers, *like)
                sketch.add(trial, element, activation, mixed, probes)

        return visit

    def add_across(self, processes: Processes) -> None:
        super().add_across(processes)
        self.implied = self.implied if all(processes.gather(bool(self.implied))) else {}

    def scorers(self, site: Site) -> Iterator[GridScorer]:
        """One for each reading. The sketches are let go, so that later passes have their memory."""
        taken, self.sketches[site.index] = self.sketches[site.index], []
        for sketches in taken:
            tables = (s.tables(self.state[f"signs {n} {s.slots}"]) for n, s in enumerate(sketches))
            for readings in zip(*tables, strict=True):
                yield GridScorer(self, site, readings, self.implied)
