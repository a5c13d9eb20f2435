"""Point sets, and vectors."""

from torch import Tensor

from torchlie.auditing.declared.base import Declaration, act_on_channels
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.readings import Clues, still_layouts
from torchlie.symmetry.groups.elements import Element


class PointSpace(Space):
    """Inputs whose positions stay in place while their components turn, as `declared`."""

    def __init__(self, layout: Layout, declared: Declaration) -> None:
        super().__init__(layout)
        self.declared = declared

    def is_defined(self, element: Element) -> bool:
        return self.declared.representation(element) is not None

    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        representation = self.declared.representation(element)
        assert representation is not None
        turned = act_on_channels(representation, self.layout.arrange(inputs).mT)
        return self.layout.restore(turned.mT)

    def layouts(self, clues: Clues) -> list[Layout]:
        return still_layouts(clues, [self.shape[axis] for axis in self.layout.axes])
