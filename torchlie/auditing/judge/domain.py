"""All that differs between kinds of input. The engine never asks which one it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.auditing.judge.verdicts import Blame, Explanation, Verdict
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.trace.places import Place
from torchlie.auditing.trace.recording import Recording
from torchlie.auditing.trace.sites import Output, Site
from torchlie.auditing.trace.space import Space
from torchlie.auditing.trace.subject import Subject
from torchlie.auditing.trace.tracer import Tracer, trace
from torchlie.checking.leaves import Leaf
from torchlie.checking.result import CheckResult
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import Layers
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.types import each_type


@dataclass(frozen=True)
class Assessment:
    """What an audit has found. Lists have one entry for each site.

    Attributes:
        wanted: The group that the user expects.
        axis: The mirror axis that such a group is taken to have.
        problem: Why the inputs allow no verdict; else empty.
        batch: Inputs for any further passes.
        check: The direct check of the outputs, if they were audited.
    """

    measurement: Measurement
    verdicts: list[Verdict]
    blames: list[Blame]
    wanted: TransformGroup | None
    axis: float
    problem: str
    batch: InputBatch
    check: CheckResult | None


class Retrial(NamedTuple):
    """A second measurement: with `more` elements, and on inputs that `change` may have made."""

    more: list[Element]
    change: Callable[[InputBatch], InputBatch] | None = None


class Aligned(NamedTuple):
    """Activations (inputs, channels, positions) whose positions correspond, and a known ρ."""

    before: Tensor
    after: Tensor
    representation: Tensor | None


class Domain(ABC):
    """One model on one kind of input, traced on a `first` batch.

    Attributes:
        ambient: The group that the tested elements come from, and that layers are named within.
        starts_with_controls: Whether the first measurement has passes for randomness and rounding.
        verdict_only: Whether the report of a model that fails is needed only for its message.
    """

    tracer: ClassVar[type[Tracer]]
    starts_with_controls: ClassVar[bool] = True
    verdict_only = False

    def __init__(
        self,
        runner: Runner,
        setup: Setup,
        inputs: Inputs,
        first: InputBatch,
        layers: Layers,
        recording: Recording | None = None,
    ) -> None:
        self.setup, self.first, self.layers, self.recording = setup, first, layers, recording
        working = runner.working_copy(first)
        with without_autocast(working.inputs.device):
            space = self.space_of(inputs, working)
        network = trace(self.tracer, runner, working, space, layers, setup.output_types, recording)
        self.subject = Subject(runner, space, network)
        # A user's own type has been tried on the user's group, and promises nothing beyond it.
        types = each_type((setup.input_types, setup.output_types))
        trusted = all(kind.is_trusted for kind in types) or inputs.group.has_border
        self.ambient = inputs.group.ambient if trusted else inputs.group

    @abstractmethod
    def space_of(self, inputs: Inputs, working: InputBatch) -> Space:
        """What the inputs' moves mean for the layers."""

    def elements(self, angles: Any, wanted: Sequence[TransformGroup]) -> list[Element]:
        """Those to test."""
        inputs = self.subject.space.inputs
        found = self.ambient.completed(self.ambient.elements(angles, wanted), inputs.frame.sizes)
        with without_autocast(self.first.inputs.device):
            return list(filter(inputs.is_defined, self.ambient.members(found)))

    @abstractmethod
    def measurement(self, elements: Sequence[Element], controls: bool = True) -> Measurement:
        """An empty one."""

    @abstractmethod
    def judge(
        self, measurement: Any, wanted: TransformGroup | None, before: Sequence[Verdict] = ()
    ) -> tuple[list[Verdict], str]:
        """What holds at each site, and why the inputs allow no verdict, if they do not.

        `before` has the verdicts on the user's own inputs, if a `Retrial` has changed them.
        """

    @property
    def may_measure_again(self) -> bool:
        """Whether a broken model gets a `Retrial` on all inputs."""
        return not self.starts_with_controls or bool(self.ambient.finer())

    def retrial(self, verdicts: Sequence[Verdict], witness: Element | None) -> Retrial | None:
        """What else to measure, if anything. The direct check alone has failed at `witness`."""
        return None

    @abstractmethod
    def leaf(self, site: Site, verdict: Verdict, held: Sequence[Element]) -> Leaf | None:
        """How the direct check is to read an output that should follow these elements."""

    def overlooked(self, verdicts: Sequence[Verdict], site: Site) -> bool:
        """Whether a break is known before an output, at a place where the check does not look."""
        return False

    def trace_back(self, verdicts: Sequence[Verdict]) -> None:  # noqa: B027
        """Mark the sites at which breaks begin that only show later."""

    @abstractmethod
    def blame(
        self, batch: InputBatch, verdicts: Sequence[Verdict], expected: Sequence[list[Element]]
    ) -> list[Blame]:
        """What each site breaks itself."""

    @abstractmethod
    def explain(self, found: Assessment, site: Site, element: Element) -> Explanation:
        """Why `site` breaks `element`."""

    def culprit(
        self, found: Assessment, site: Site, element: Element
    ) -> tuple[Place, Explanation] | None:
        """An earlier layer that has no site, and whose fault only shows at this one."""
        return None

    @abstractmethod
    def describe(self, found: Assessment, output: Output) -> dict[str, Any]:
        """The fields of a layer's report that belong to this kind of input."""

    def describe_audit(self, found: Assessment) -> dict[str, Any]:
        """The same for the whole report."""
        return {}

    def able_to_break(self, found: Assessment, fresh: dict[str, Tensor]) -> Mapping[str, Tensor]:
        """Those of these weights that could break the symmetry once they move."""
        return fresh

    def turns_freely(self, found: Assessment) -> bool:
        """Whether an input can be turned in the plane by any angle, to trace an orbit."""
        return False

    def prepare_loss(self, memory: dict[Any, Any]) -> None:  # noqa: B027
        """Take the passes that `align` needs. `memory` lasts from one training step to the next."""

    def activations(
        self, views: Sequence[tuple[Element, InputBatch]], sites: Sequence[Site]
    ) -> list[dict[int, Tensor]]:
        """For the loss: each site's activation, with gradients, on each moved copy of a batch."""
        return self.subject.side_by_side(views, sites)

    @abstractmethod
    def align(
        self,
        batch: InputBatch,
        site: Site,
        element: Element,
        before: Tensor | None,
        after: Tensor | None,
        fixed: bool,
    ) -> list[Aligned]:
        """For the loss: a pair for each reading. A site that is `fixed` must not change.

        It raises `ValueError` if the site cannot have a term, and the user should leave it out.
        """
