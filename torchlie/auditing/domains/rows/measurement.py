"""The passes for a batch of vectors, point sets or graphs, and the sketches that they fill."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchlie.auditing.domains.rows.choices import Choices
from torchlie.auditing.domains.rows.readings import RowLayout
from torchlie.auditing.domains.rows.scores import RowScorer
from torchlie.auditing.domains.rows.sketch import RowSketch
from torchlie.auditing.domains.rows.space import RowSpace
from torchlie.auditing.measure.measurement import BUDGET, Measurement, Pass
from torchlie.auditing.measure.precision import jitter
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Subject, Visit
from torchlie.auditing.trace.trials import BASE, REPEAT, Trial
from torchlie.checking.draws import with_handedness
from torchlie.models.batches import GraphBatch, InputBatch
from torchlie.symmetry.domains.places import FREE
from torchlie.symmetry.groups.elements import Element


class RowMeasurement(Measurement):
    """Each activation's rows are summed into a few slots.

    Attributes:
        rows: Where the points of the present batch are.
        rechosen: Whether the present pass may so far have put its rows in another order.
    """

    def __init__(self, subject: Subject, elements: Sequence[Element], controls: bool) -> None:
        super().__init__(subject, elements, controls)
        assert isinstance(subject.space, RowSpace)
        self.space, sites = subject.space, subject.sites
        self.rechosen = self._signed = False
        self.sketches = [
            [
                RowSketch(layout, self.trials, site, BUDGET // (len(sites) * len(site.layouts)))
                for layout in site.layouts
                if isinstance(layout, RowLayout)
            ]
            for site in sites
        ]

    def accumulators(self) -> Iterator[RowSketch]:
        return (sketch for sketches in self.sketches for sketch in sketches)

    def passes(self, raw: InputBatch, start: int) -> Iterator[Pass]:
        for batch in filter(None, (raw, with_handedness(self.space.inputs, raw))):
            self.rows, first, self._signed = self.space.inputs.rows(batch), Choices(), False
            for trial in self.trials:
                # After a permutation the first pass's choices name other points.
                later = Choices(None if trial == REPEAT else first, settle=not self.space.shuffled)
                choices = first if trial == BASE else later
                yield Pass(trial, batch, self._reader(trial, choices), choices, batch is raw)
            if self._signed and not self.space.shuffled:
                yield Pass(BASE, batch, self._reader(BASE, Choices(), only_signs=True))
            for sketch in self.accumulators():
                sketch.end_batch()

    def _reader(self, trial: Trial, choices: Choices, only_signs: bool = False) -> Visit:
        shuffled, placed = self.space.shuffled, self.space.induced(trial.element)

        def visit(site: Site, tensor: Tensor) -> None:
            self.rechosen = choices.differ or (shuffled and trial.tests)
            # Only for permutations is it known in advance that the base trial must be signed.
            signs = self.rechosen or only_signs or (shuffled and trial == BASE)
            activation = site.standardise(tensor)
            for sketch in self.sketches[site.index]:
                if not sketch.layout.suits(activation.shape, self.rows):
                    continue
                read = sketch.layout.read(activation, self.rows, trial.element)
                if not only_signs:
                    sketch.add(trial, read, rechosen=self.rechosen, settled=choices.settled)
                if signs and FREE in sketch.layout.kinds:
                    turns = trial.tests and trial.element.mixes_channels
                    sketch.sign(trial, read, site.representation(placed) if turns else None)
                    self._signed = True

        return visit

    def _evidence(self, before: InputBatch, after: InputBatch | None) -> int:
        # A single point has no others to change places with, and zeros do not turn.
        sizes, shuffled = self.space.inputs.rows(before).real.sum(1), self.space.shuffled
        still = after is not None and not shuffled and _all_same(before, after)
        # Each node of a graph is evidence, so that one graph may do.
        evidence = (sizes if isinstance(before, GraphBatch) else 1) * (sizes > shuffled).long()
        return int(evidence.sum()) if (shuffled or before.inputs.any()) and not still else 0

    def _jittered(self, batch: InputBatch) -> InputBatch:
        def change(path: str, tensor: Tensor) -> Tensor:
            if path not in (*self.space.inputs.types, self.space.inputs.path):
                return tensor
            # Whole numbers may be labels that the model casts to integers.
            labels = tensor.shape[-1] != 3 and torch.equal(tensor, tensor.long().to(tensor))
            return (
                tensor if labels and self.space.shuffled else jitter(tensor[None], self.epsilon)[0]
            )

        return batch.map(change)

    def scorers(self, site: Site) -> Iterator[RowScorer]:
        """One for each reading. The sketches are let go, so that later passes have their memory."""
        taken, self.sketches[site.index] = self.sketches[site.index], []
        return (RowScorer(self, site, [sketch.table()]) for sketch in taken)


def _all_same(before: InputBatch, after: InputBatch) -> bool:
    return all(map(torch.equal, before.tensors().values(), after.tensors().values()))
