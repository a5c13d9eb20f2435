"""Sending every trial of every batch of point sets or graphs through the model."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.auditing.measure.measurement import BUDGET, Measurement
from torchlie.auditing.measure.precision import jitter
from torchlie.auditing.measure.sketch import Table
from torchlie.auditing.rows.arguments import RowArguments
from torchlie.auditing.rows.choices import Choices
from torchlie.auditing.rows.readings import FREE, RowLayout, Rows
from torchlie.auditing.rows.sketch import RowSketch
from torchlie.auditing.spaces.trials import BASE, JITTER, REPEAT, Trial
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Subject
from torchlie.models.batches import GraphBatch, InputBatch
from torchlie.models.preserve import preserved_randomness
from torchlie.symmetry.groups.elements import Element

# What to put in the place of a site's tensor in a trial, given whether the rows may be reordered.
Substitute = Callable[[Site, Tensor, Trial, Rows, bool], Tensor | None]


def measurement_of(
    subject: Subject, elements: list[Element], first: InputBatch, controls: bool = True
) -> Measurement:
    """An empty measurement of the kind that suits the model's inputs."""
    kind = RowMeasurement if isinstance(subject.arguments, RowArguments) else Measurement
    return kind(subject, elements, first, controls)


class RowMeasurement(Measurement):
    """All elements are exact here, and a site may have any number of rows."""

    substitute: Substitute | None = None

    def _make_sketches(self, first: InputBatch) -> None:
        assert isinstance(self.subject.arguments, RowArguments)
        self.arguments, sites = self.subject.arguments, self.subject.sites
        self.row_sketches = [
            [
                RowSketch(layout, self.trials, site, BUDGET // (len(sites) * len(site.layouts)))
                for layout in site.layouts
                if isinstance(layout, RowLayout)
            ]
            for site in sites
        ]

    def add(self, batch: InputBatch, start: int, tick: Callable[[], object]) -> None:
        raw = self.subject.runner.working_copy(batch)
        rows = self.arguments.rows(raw)
        self._counts[0] += len(batch)
        # A single point has no others to change places with, and zeros do not turn.
        sizes, shuffled = rows.real.sum(1), self.arguments.shuffled
        # Each node of a graph is evidence, so that one graph may do.
        evidence = sizes if isinstance(raw, GraphBatch) else 1
        if shuffled or raw.inputs.any():
            self._counts[1:] += int((evidence * (sizes > shuffled)).sum())
        self.run_trials(raw, tick)
        if (shaken := self.arguments.shaken(raw)) is not None:
            self.run_trials(shaken, lambda: None)

    def run_trials(self, raw: InputBatch, tick: Callable[[], object]) -> None:
        """Add a working copy of a batch to the sketches."""
        rows, first, reordered = self.arguments.rows(raw), Choices(), False
        for trial in self.trials:
            with without_autocast(raw.inputs.device):
                given = self.arguments.transform(raw, trial)
                if trial == JITTER:
                    given = self.arguments.map(given, lambda _, tensor: self._jitter(tensor))
            # After a permutation the first pass's choices name other points.
            later = Choices(None if trial == REPEAT else first, settle=not self.arguments.shuffled)
            choices = first if trial == BASE else later
            try:
                afresh = trial == REPEAT or not self.controls
                with nullcontext() if afresh else preserved_randomness(self._model):
                    reordered |= self._run_rows(trial, given, rows, choices)
            except (RuntimeError, ValueError, AssertionError, IndexError) as error:
                # A model may be defined near the origin only, or reject made-up activations.
                excused = trial.element.kind == "translations" or self.substitute is not None
                if not excused or isinstance(error, torch.OutOfMemoryError):
                    raise
                self.refusals[trial] = str(error).partition("\n")[0]
            tick()
        if reordered and not self.arguments.shuffled:
            with preserved_randomness(self._model):
                self._run_rows(BASE, raw, rows, Choices(), only_signs=True)
        for sketches in self.row_sketches:
            for sketch in sketches:
                sketch.end_batch()

    @property
    def _model(self) -> torch.nn.Module:
        return self.subject.runner.model

    def _jitter(self, tensor: Tensor) -> Tensor:
        """Whole numbers may be labels that the model casts to integers."""
        labels = tensor.shape[-1] != 3 and torch.equal(tensor, tensor.long().to(tensor))
        if labels and self.arguments.shuffled:
            return tensor
        return jitter(tensor[None], self.epsilon)[0]

    def _run_rows(
        self,
        trial: Trial,
        batch: InputBatch,
        rows: Rows,
        choices: Choices,
        only_signs: bool = False,
    ) -> bool:
        """One pass. Returns whether it met rows that may be in another order than in the first."""
        signed = []

        def visit(site: Site, tensor: Tensor) -> Tensor | None:
            rechosen = choices.differ or (self.arguments.shuffled and trial.tests)
            # Only for permutations is it known in advance that the base trial must be signed.
            signs = rechosen or only_signs or (self.arguments.shuffled and trial == BASE)
            with torch._C.DisableTorchFunction(), without_autocast(tensor.device):
                activation = site.standardise(tensor)
                for sketch in self.row_sketches[site.index]:
                    if not sketch.layout.suits(activation.shape, rows):
                        continue
                    read = sketch.layout.read(activation, rows, trial.element)
                    if not only_signs:
                        sketch.add(trial, read, rechosen=rechosen, settled=choices.settled)
                    if signs and FREE in sketch.layout.kinds:
                        turns = trial.tests and trial.element.mixes_channels
                        declared = site.representation(trial.element) if turns else None
                        sketch.sign(trial, read, declared)
                        signed.append(site)
                return self.substitute and self.substitute(site, tensor, trial, rows, rechosen)

        self.strayed |= self.subject.run(batch, visit, watcher=choices)
        return bool(signed)

    def add_across(self, total: Callable[[Tensor], Tensor]) -> None:
        self._counts = total(self._counts)
        for sketches in self.row_sketches:
            for sketch in sketches:
                sketch.add_across(total)

    def take_tables(self, site: int) -> Iterator[tuple[Table, ...]]:
        taken, self.row_sketches[site] = self.row_sketches[site], []
        return ((sketch.table(),) for sketch in taken)
