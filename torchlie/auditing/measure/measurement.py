"""Sending every trial of every batch through the model, into the sketches."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cache

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.auditing.measure.precision import epsilon, jitter
from torchlie.auditing.measure.probes import BumpProbes, CellProbes, Probes
from torchlie.auditing.measure.sketch import Sketch, Table, mixing_matrix, slot_count
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.trials import JITTER, REPEAT, Trial
from torchlie.auditing.trace.border import border_reach, total_stride
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Subject
from torchlie.models.batches import InputBatch
from torchlie.models.preserve import preserved_randomness
from torchlie.transforms.base import Element

# Numbers in all sketches together (512 MB in float32). Very wide layers may exceed their share.
_BUDGET = 2**27
# An input that an element changes by less than this share of its contrast is symmetric under it.
_MOVED = 0.05


class Measurement:
    """The audit's running state. All of it is sums over inputs.

    Attributes:
        elements: Those that are tested; `exact` ones need no interpolation.
        sketches: For each site and each of its layouts, the sketch of the exact trials, and then
            that of the smooth ones if there are any.
        refusals: Why the model could not run a trial.
    """

    def __init__(self, subject: Subject, elements: list[Element], first: InputBatch) -> None:
        self.subject = subject
        with without_autocast(first.inputs.device):
            self.elements = subject.space.testable(elements)
            self.trials = subject.space.trials(self.elements)
        self.exact = [trial.element for trial in self.trials if trial.tests and not trial.smooth]
        self.epsilon = max(epsilon(site.dtype, site.device) for site in subject.sites)
        self.refusals: dict[Trial, str] = {}
        self._reach = border_reach(subject, first)
        self._shared: dict[Probes, Probes] = {}
        self.sketches = [
            [self._new_sketches(site, layout) for layout in site.layouts] for site in subject.sites
        ]
        slots = sorted({sketch.slots for sketch in self._all_sketches()})
        self._signs = {count: torch.zeros(1 + count, dtype=torch.float64) for count in slots}
        # Inputs in all, inputs that are not blank, and inputs that each trial changes.
        self._counts = torch.zeros(2 + len(self.trials), dtype=torch.float64)

    def _new_sketches(self, site: Site, layout: Layout) -> list[Sketch]:
        reach = self._reach.get((site.index, layout), 0)
        cells = bumps = CellProbes(layout, reach)
        families: list[tuple[Probes, bool]] = [(cells, False), (bumps, True)]
        if layout.moves and layout.grid is not None:
            stride = total_stride(site, layout.grid, self.subject.space.shape[-2:])
            families[1] = (BumpProbes(layout, reach, stride), True)
        budget = _BUDGET // (len(self.subject.sites) * len(site.layouts))
        return [
            Sketch(
                self._shared.setdefault(probes, probes),
                trials,
                slot_count(layout, probes, len(self.trials), budget),
                site,
            )
            for probes, smooth in families
            if (trials := [trial for trial in self.trials if trial.smooth == smooth])
        ]

    def _all_sketches(self) -> Iterator[Sketch]:
        return (sketch for site in self.sketches for layout in site for sketch in layout)

    def add(self, batch: InputBatch, start: int, tick: Callable[[], object]) -> None:
        """Run every trial on a batch whose first input has index `start` among all inputs."""
        indices = range(start, start + len(batch))
        for slots, signs in self._signs.items():
            signs += mixing_matrix(indices, slots).sum(1)

        @cache
        def mixing(slots: int, dtype: torch.dtype, device: torch.device) -> Tensor:
            return mixing_matrix(indices, slots).to(dtype).to(device)

        runner, space = self.subject.runner, self.subject.space
        raw = runner.working_copy(batch)
        with without_autocast(raw.device):
            smooth = space.prepare(raw) if self.trials[-1].smooth else raw
        contrast = {False: _contrast(raw), True: _contrast(smooth)}
        self._counts[0] += len(batch)
        self._counts[1] += int((contrast[False] > 0).sum())
        for index, trial in enumerate(self.trials):
            base = smooth if trial.smooth else raw
            with without_autocast(raw.device):
                inputs = (
                    jitter(raw, self.epsilon) if trial == JITTER else space.transform(base, trial)
                )
            self._counts[2 + index] += _count_moved(base, inputs, contrast[trial.smooth])
            try:
                # All trials but one draw the same random numbers, so that a rare random event
                # cannot strike under one element alone and pass for a break.
                with nullcontext() if trial == REPEAT else preserved_randomness(runner.model):
                    self._run(trial, inputs, batch, mixing)
            except (RuntimeError, ValueError, AssertionError) as error:
                if inputs.shape == base.shape or isinstance(error, torch.OutOfMemoryError):
                    raise
                self.refusals[trial] = str(error).partition("\n")[0]
            tick()

    def _run(
        self, trial: Trial, inputs: Tensor, batch: InputBatch, mixing: Callable[..., Tensor]
    ) -> None:
        element = self.subject.space.induced(trial.element)

        @cache
        def turned(probes: Probes, dtype: torch.dtype, device: torch.device) -> Tensor:
            return probes.matrix(element, trial.shift, dtype).to(device)

        def visit(site: Site, tensor: Tensor) -> None:
            activation = site.standardise(tensor)
            if activation.shape[:1] != (len(batch),):
                return
            with without_autocast(tensor.device):
                for sketches in self.sketches[site.index]:
                    sketch = sketches[trial.smooth]
                    like = (sketch.sums.dtype, site.device)
                    mixed, probes = mixing(sketch.slots, *like), turned(sketch.probes, *like)
                    sketch.add(trial, element, activation, mixed, probes)

        self.subject.run(inputs, batch, visit)

    def add_across(self, total: Callable[[Tensor], Tensor]) -> None:
        """Replace every sum by `total(sum)`, its total over all processes."""
        self._counts = total(self._counts)
        self._signs = {slots: total(signs) for slots, signs in self._signs.items()}
        for sketch in self._all_sketches():
            sketch.sums = total(sketch.sums)
            counts = total(torch.tensor([sketch.seen, sketch.misshapen]))
            sketch.seen, sketch.misshapen = counts.tolist()

    @property
    def count(self) -> int:
        """The number of inputs."""
        return int(self._counts[0])

    @property
    def not_blank(self) -> int:
        """The number of inputs with any contrast."""
        return int(self._counts[1])

    def moved(self, element: Element) -> int:
        """The number of inputs that the element changes."""
        trial = Trial(element, smooth=element not in self.exact)
        return int(self._counts[2 + self.trials.index(trial)])

    def take_tables(self, site: int) -> Iterator[list[Table]]:
        """For each of the site's layouts, the exact table and then the smooth one, if any.

        The site's sketches are let go, so that later forward passes have their memory.
        """
        taken, self.sketches[site] = self.sketches[site], []
        for sketches in taken:
            yield [sketch.table(self.count, self._signs[sketch.slots]) for sketch in sketches]


def _contrast(inputs: Tensor) -> Tensor:
    values = inputs.flatten(1)
    spread = (values - values.mean(1, keepdim=True)).norm(dim=1)
    return spread * (values.amax(1) > values.amin(1))


def _count_moved(before: Tensor, after: Tensor, contrast: Tensor) -> int:
    if before.shape != after.shape:
        return int((contrast > 0).sum())
    return int(((after - before).flatten(1).norm(dim=1) > _MOVED * contrast).sum())
