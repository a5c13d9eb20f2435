"""What a trace and the passes after it need to know of the inputs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor

from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.trials import BASE, JITTER, REPEAT, Trial
from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.types.base import Misfit, Type


class Space(ABC):
    """The inputs of one audit, and what their moves mean for the layers.

    Attributes:
        layout: The leading input's shape for one sample, and which of its axes are positions.
        rank: The number of axes that convolutions and poolings are expected to slide along.
    """

    layout: Layout
    rank: int = 2

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs

    @abstractmethod
    def undone_whole(self, kind: Type) -> bool:
        """Whether an output of this type is undone by the type alone, and not by its layout too."""

    def declaration(self, field_type: Any) -> Type | None:
        """What a layer's field type says about these elements, if anything."""
        return None

    def is_exact(self, element: Element) -> bool:
        """Whether it loses nothing to interpolation."""
        return self.inputs.is_exact(element)

    def trials(self, elements: Sequence[Element]) -> list[Trial]:
        """The passes that test these elements, the exact ones first."""
        return [REPEAT, BASE, JITTER, *(Trial(one) for one in elements if self.is_exact(one))]

    def smoothed(self, batch: InputBatch) -> InputBatch:
        """The batch, made fit for elements that are not exact."""
        return batch

    def transform(self, batch: InputBatch, trial: Trial) -> InputBatch:
        """What the model is given in `trial`. For a smooth one, `batch` has been `smoothed`."""
        return self.inputs.act(batch, trial.element) if trial.tests else batch

    def induced(self, element: Element) -> Element:
        """What `element` should do to a layer's channels, and to positions on its last axes."""
        return self.inputs.place(element)

    def undone(self, site: Site, output: Tensor, element: Element) -> Tensor | None:
        """A typed output with the element's action taken back, so that ρ must be the identity.

        None if the type does not say what the element does.
        """
        kind: Any = site.kind
        if kind is None or element == IDENTITY:
            return output
        placed = self.inputs.place_for(kind, element)
        if not kind.is_defined(placed) or (self.undone_whole(kind) and self._blurs(kind, placed)):
            return None
        with suppress(Misfit):  # an output of the wrong shape is noticed later
            undo = kind.act if self.undone_whole(kind) else kind.on_channels
            return undo(placed.inverse(), output)
        return output

    @staticmethod
    def _blurs(kind: Type, placed: Element) -> bool:
        return hasattr(kind, "channels") and bool(placed.axes) and not placed.on_grid
