"""The loop that sends every trial of every batch through the model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlie._batch import without_autocast
from torchlie._processes import Processes
from torchlie.auditing.measure.precision import epsilon, jitter
from torchlie.auditing.trace.recording import Recording
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import REJECTIONS, Subject, Visit
from torchlie.auditing.trace.trials import JITTER, REPEAT, Trial
from torchlie.models.batches import InputBatch
from torchlie.models.preserve import preserved_randomness
from torchlie.models.pytrees import find_tensors
from torchlie.symmetry.groups.elements import Element

# Numbers in all sketches together (512 MB in float32). Very wide layers may exceed their share.
BUDGET = 2**27
# An input that an element changes by less than this share of its contrast is symmetric under it.
_MOVED = 0.05

# What to put in the place of a site's tensor in a trial; None leaves it.
Substitute = Callable[[Site, Tensor, Trial], Tensor | None]


class Accumulator(Protocol):
    """Sums over inputs. The engine adds up `state` across processes."""

    state: dict[str, Tensor]


class Pass(NamedTuple):
    """One forward pass: `trial` on `batch`, read by `visit`. With None, it need not be run."""

    trial: Trial
    batch: InputBatch
    visit: Visit | None
    watcher: TorchFunctionMode | None = None
    counts: bool = True


class Measurement(ABC):
    """An audit's running state. All of it is sums over inputs.

    Attributes:
        elements: Those that are tested; `exact` ones need no interpolation.
        controls: Whether randomness and rounding are measured. Without that, either of them looks
            like a break, so only what holds can be believed.
        substitute: What replaces activations once they have been read, if anything does.
        recording: What keeps the outputs for the direct check, if anything does.
        refusals: Why the model could not run a trial.
        bypassed: The sites that stand for an output of the model, and differed from it in a pass.
    """

    def __init__(
        self, subject: Subject, elements: Sequence[Element], controls: bool = True
    ) -> None:
        self.subject, self.elements, self.controls = subject, list(elements), controls
        with without_autocast(subject.runner.device):
            trials = subject.space.trials(self.elements)
        self.trials = [one for one in trials if controls or one not in (REPEAT, JITTER)]
        self.exact = [trial.element for trial in self.trials if trial.tests and not trial.smooth]
        self.epsilon = max(epsilon(site.dtype) for site in subject.sites)
        self.substitute: Substitute | None = None
        self.recording: Recording | None = None
        self.refusals: dict[Trial, str] = {}
        self.bypassed: set[int] = set()
        # Inputs in all, inputs that are not blank, and inputs that each trial changes.
        self.state = {"counts": torch.zeros(2 + len(self.trials), dtype=torch.long)}

    @abstractmethod
    def passes(self, raw: InputBatch, start: int) -> Iterator[Pass]:
        """Those for a working copy of a batch. Each has been run when the next is asked for."""

    @abstractmethod
    def accumulators(self) -> Iterable[Accumulator]:
        """All that `passes` add to, in the same order in every process."""

    def add(self, batch: InputBatch, start: int, tick: Callable[[], object] = lambda: None) -> None:
        """Run every trial on a batch whose first input has index `start` among all inputs."""
        raw, counts = self.subject.runner.working_copy(batch), self.state["counts"]
        counts[:2] += torch.tensor([len(batch), self._evidence(raw, None)])
        for trial, base, visit, watcher, counted in self.passes(raw, start):
            with without_autocast(raw.inputs.device):
                given = self.subject.space.transform(base, trial)
                given = self._jittered(given) if trial == JITTER else given
            if counted and trial.tests:
                counts[2 + self.trials.index(trial)] += self._evidence(base, given)
            tick()
            if visit is None:
                continue
            try:
                # All trials but one draw the same random numbers, so that a rare random event
                # cannot strike under one element alone and pass for a break.
                afresh = trial == REPEAT or not (self.controls or self.substitute)
                with nullcontext() if afresh else preserved_randomness(self.subject.runner.model):
                    output = self._run(trial, given, visit, watcher)
                if self.recording is not None and trial == Trial(trial.element):
                    self.recording.keep(raw, trial.element, output)
            except REJECTIONS as error:
                # A model may take one shape only, or be defined near the origin only.
                unusual = (
                    given.inputs.shape != base.inputs.shape or not trial.element.mixes_channels
                )
                excused = self.substitute or (unusual and trial.element.kind != "permutations")
                if not excused or isinstance(error, torch.OutOfMemoryError):
                    raise
                self.refusals[trial] = str(error).partition("\n")[0]

    def _run(
        self, trial: Trial, batch: InputBatch, visit: Visit, watcher: TorchFunctionMode | None
    ) -> Any:
        """Where the model only passes a layer's result on, that site stands for its output."""
        sites, kept = self.subject.sites, dict[int, Tensor]()
        returned = (one for one in self.subject.network.outputs if not one.call)
        passed_on = [one for one in returned if not sites[one.site].is_read_at(one)]
        wanted = set() if self.substitute else {output.site for output in passed_on}

        def read(site: Site, tensor: Tensor) -> Tensor | None:
            visit(site, tensor)
            if site.index in wanted:
                kept[site.index] = tensor.detach().clone()
            return self.substitute(site, tensor, trial) if self.substitute else None

        result = self.subject.run(batch, read, watcher=watcher, element=trial.element)
        got = {found.path: found.tensor for found in find_tensors(result)}
        self.bypassed |= wanted.intersection(
            one.site for one in passed_on if not _same(kept.get(one.site), got.get(one.path))
        )
        return result

    def _jittered(self, batch: InputBatch) -> InputBatch:
        return batch.map(lambda _, tensor: jitter(tensor, self.epsilon))

    def _evidence(self, before: InputBatch, after: InputBatch | None) -> int:
        """How many inputs are not blank, and are changed if there is an `after`."""
        values = before.inputs.flatten(1).float()
        spread = (values - values.mean(1, keepdim=True)).norm(dim=1)
        contrast = spread * (values.amax(1) > values.amin(1))
        if after is None or after.inputs.shape != before.inputs.shape:
            return int((contrast > 0).sum())
        change = (after.inputs.flatten(1).float() - values).norm(dim=1)
        # A smooth field changes little under a short shift, and still shows a seam.
        least = _MOVED if self.subject.space.inputs.group.is_rigid else 0
        return int((change > least * contrast).sum())

    def add_across(self, processes: Processes) -> None:
        """Replace every sum by its total over all processes."""
        for part in (self, *self.accumulators()):
            part.state = {name: processes.total(tensor) for name, tensor in part.state.items()}
        for refusals, bypassed in processes.gather((self.refusals, self.bypassed)):
            self.refusals.update(refusals)
            self.bypassed |= bypassed

    @property
    def count(self) -> int:
        """The number of inputs."""
        return int(self.state["counts"][0])

    @property
    def not_blank(self) -> int:
        """The number of inputs with any contrast."""
        return int(self.state["counts"][1])

    def moved(self, element: Element) -> int:
        """The number of inputs that the element changes."""
        trial = Trial(element, smooth=element not in self.exact)
        return int(self.state["counts"][2 + self.trials.index(trial)])


def _same(one: Tensor | None, other: Tensor | None) -> bool:
    """Whether they hold the same values, in any shape."""
    if one is None or other is None or (one.numel(), one.dtype) != (other.numel(), other.dtype):
        return False
    one, other = one.flatten(), other.detach().flatten().to(one.device)
    return torch.equal(one, other) or bool(((one == other) | one.isnan()).all())
