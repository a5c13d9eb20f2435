"""Sending every trial of every batch through the model, into the sketches."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cache
from itertools import chain

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.auditing.measure.implied import (
    DECIDING,
    Implied,
    fill_in,
    implied_trials,
    quarter_turn,
)
from torchlie.auditing.measure.precision import epsilon, jitter, spacings
from torchlie.auditing.measure.probes import (
    BumpProbes,
    CellProbes,
    Probes,
    probe_matrix,
    with_still,
)
from torchlie.auditing.measure.sketch import Sketch, Table, mixing_matrix, slot_count
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.trials import JITTER, REPEAT, Trial
from torchlie.auditing.trace.border import border_reach, total_stride
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.subject import Subject, Visit
from torchlie.models.batches import InputBatch
from torchlie.models.preserve import preserved_randomness
from torchlie.symmetry.groups.elements import Element

# Numbers in all sketches together (512 MB in float32). Very wide layers may exceed their share.
BUDGET = 2**27
# An input that an element changes by less than this share of its contrast is symmetric under it.
_MOVED = 0.05


class Measurement:
    """The audit's running state. All of it is sums over inputs.

    Attributes:
        elements: Those that are tested; `exact` ones need no interpolation.
        sketches: For each site and each of its layouts, the sketch of the exact trials, and then
            that of the smooth ones if there are any.
        controls: Whether randomness and rounding are measured. Without that, either of them looks
            like a break, so only what holds can be believed.
        implied: The trials that were filled in from others, and not run.
        refusals: Why the model could not run a trial.
        strayed: The sites that stand for an output of the model, and differed from it in some pass.
    """

    def __init__(
        self, subject: Subject, elements: list[Element], first: InputBatch, controls: bool = True
    ) -> None:
        self.subject, self.controls = subject, controls
        with without_autocast(first.inputs.device):
            self.elements = subject.arguments.testable(elements)
            self.trials = subject.arguments.trials(self.elements)
        self.trials = [one for one in self.trials if controls or one not in (REPEAT, JITTER)]
        self.exact = [trial.element for trial in self.trials if trial.tests and not trial.smooth]
        self.epsilon = max(epsilon(site.dtype) for site in subject.sites)
        self.refusals: dict[Trial, str] = {}
        self.strayed: set[int] = set()
        # Inputs in all, inputs that are not blank, and inputs that each trial changes.
        self._counts = torch.zeros(2 + len(self.trials), dtype=torch.float64)
        self.implied: Implied = {}
        self._make_sketches(first)

    def _make_sketches(self, first: InputBatch) -> None:
        subject = self.subject
        groups = {subject.wiring.group, *(site.claimed for site in subject.sites)}
        mirrors = any(e.reflects for one in groups if one for e in one.members(self.elements))
        self.implied = implied_trials(subject.arguments, self.trials, mirrors)
        self._reach = border_reach(subject, first)
        self._shared: dict[tuple[Probes, ...], tuple[Probes, ...]] = {}
        self.sketches = [
            [self._new_sketches(site, layout) for layout in site.layouts] for site in subject.sites
        ]
        slots = sorted({sketch.slots for sketch in self._all_sketches()})
        self._signs = {count: torch.zeros(1 + count, dtype=torch.float64) for count in slots}

    def _new_sketches(self, site: Site, layout: Layout) -> list[Sketch]:
        reach, picture = self._reach.get((site.index, layout), 0), self.subject.space.picture
        families: list[CellProbes | BumpProbes] = [CellProbes(layout, reach)] * 2
        if picture and layout.is_picture and layout.grid:
            families[1] = BumpProbes(layout, reach, total_stride(site, layout.grid, picture))
        budget = BUDGET // (len(self.subject.sites) * len(site.layouts))
        may_be_still = site.index != INPUT and not site.typed
        return [
            Sketch(
                self._shared.setdefault(readers := with_still(probes, may_be_still), readers),
                trials,
                slot_count(layout, probes, len(self.trials), budget),
                site,
            )
            for smooth, probes in enumerate(families)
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

        runner, arguments = self.subject.runner, self.subject.arguments
        raw = runner.working_copy(batch)
        with without_autocast(raw.inputs.device):
            smooth = arguments.prepare(raw) if self.trials[-1].smooth else raw
        contrast = {False: _contrast(raw.inputs), True: _contrast(smooth.inputs)}
        self._counts[0] += len(batch)
        self._counts[1] += int((contrast[False] > 0).sum())

        def attempt(trial: Trial, run: bool) -> None:
            base = smooth if trial.smooth else raw
            with without_autocast(raw.inputs.device):
                given = arguments.transform(base, trial)
                if trial == JITTER:
                    given = given.map(lambda _, tensor: jitter(tensor, self.epsilon))
            moved = _count_moved(base.inputs, given.inputs, contrast[trial.smooth])
            self._counts[2 + self.trials.index(trial)] += moved
            try:
                # All trials but one draw the same random numbers, so that a rare random event
                # cannot strike under one element alone and pass for a break.
                with nullcontext() if trial == REPEAT else preserved_randomness(runner.model):
                    if run:
                        self._run(trial, given, mixing)
            except (RuntimeError, ValueError, AssertionError) as error:
                if given.inputs.shape == base.inputs.shape or isinstance(
                    error, torch.OutOfMemoryError
                ):
                    raise
                self.refusals[trial] = str(error).partition("\n")[0]
            tick()

        deciding = DECIDING if self.implied else ()
        replayed = self._replay(batch, mixing)
        for trial in deciding:
            attempt(trial, run=not (replayed and trial == REPEAT))
        actions = self._quarter_turns()
        if replayed and not self.implied:
            # A model may differ in its very first pass, and be steady from then on.
            for sketch in self._all_sketches():
                sketch.forget(REPEAT)
            self._run(REPEAT, raw, mixing)
        for trial in (trial for trial in self.trials if trial not in deciding):
            attempt(trial, run=trial not in self.implied)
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

    def _replay(self, batch: InputBatch, mixing: Callable[..., Tensor]) -> bool:
        """Let the traced pass stand for the first trial, if it can."""
        tensors = self.subject.recorded(batch) * bool(self.implied)
        visit = self._reader(REPEAT, batch, mixing)
        for site, tensor in zip(self.subject.sites, tensors, strict=False):
            visit(site, tensor)
        return bool(tensors)

    def _run(self, trial: Trial, batch: InputBatch, mixing: Callable[..., Tensor]) -> None:
        self.strayed |= self.subject.run(batch, self._reader(trial, batch, mixing))

    def _reader(self, trial: Trial, batch: InputBatch, mixing: Callable[..., Tensor]) -> Visit:
        element = self.subject.space.induced(trial.element)

        @cache
        def turned(readers: tuple[Probes, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
            return probe_matrix(readers, element, trial.shift, dtype).to(device)

        def visit(site: Site, tensor: Tensor) -> None:
            activation = site.standardise(tensor)
            if activation.shape[:1] != (len(batch),):
                return
            with without_autocast(tensor.device):
                for sketches in self.sketches[site.index]:
                    sketch = sketches[trial.smooth]
                    like = (sketch.sums.dtype, site.device)
                    mixed, probes = mixing(sketch.slots, *like), turned(sketch.readers, *like)
                    sketch.add(trial, element, activation, mixed, probes)

        return visit

    def add_across(self, total: Callable[[Tensor], Tensor]) -> None:
        """Replace every sum by `total(sum)`, its total over all processes."""
        self._counts = total(self._counts)
        self.implied = {} if total(torch.tensor([int(not self.implied)])) else self.implied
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

    def take_tables(self, site: int) -> Iterator[tuple[Table, ...]]:
        """For each reading of the site, the exact table and then the smooth one, if any.

        The site's sketches are let go, so that later forward passes have their memory.
        """
        taken, self.sketches[site] = self.sketches[site], []
        for sketches in taken:
            tables = (sketch.tables(self.count, self._signs[sketch.slots]) for sketch in sketches)
            yield from zip(*tables, strict=True)


def _contrast(inputs: Tensor) -> Tensor:
    values = inputs.flatten(1).float()
    spread = (values - values.mean(1, keepdim=True)).norm(dim=1)
    return spread * (values.amax(1) > values.amin(1))


def _count_moved(before: Tensor, after: Tensor, contrast: Tensor) -> int:
    if before.shape != after.shape:
        return int((contrast > 0).sum())
    return int(((after.float() - before.float()).flatten(1).norm(dim=1) > _MOVED * contrast).sum())
