"""What the audit needs to know of the things that a model takes, such as images or points."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchlie.auditing.declared.base import Declaration
from torchlie.auditing.spaces.layouts import Layout, still_layouts
from torchlie.auditing.spaces.trials import BASE, JITTER, REPEAT, SMOOTH_BASE, Trial
from torchlie.transforms.base import Element


class Space(ABC):
    """How elements act on an argument of this `shape` for each input. It is differentiable."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    @abstractmethod
    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        """The transformed inputs. Where that is not exact, give it `prepare(inputs)`."""

    def is_defined(self, element: Element) -> bool:
        """Whether `apply` knows what the element does to these inputs."""
        return True

    def is_exact(self, element: Element) -> bool:
        """Whether `apply` loses nothing to interpolation."""
        return True

    def prepare(self, inputs: Tensor) -> Tensor:
        """The inputs, made fit for elements that are not exact."""
        return inputs

    def floors(self) -> list[Trial]:
        """The control passes that show what interpolation alone costs."""
        return []

    def transform(self, inputs: Tensor, trial: Trial) -> Tensor:
        """What the model is given in `trial`. For a smooth one, `inputs` are the prepared ones."""
        return self.apply(inputs, trial.element) if trial.tests else inputs

    def testable(self, elements: Sequence[Element]) -> list[Element]:
        """Those that are defined, and any others without which they would prove too little."""
        return [element for element in elements if self.is_defined(element)]

    def trials(self, elements: Sequence[Element]) -> list[Trial]:
        """The passes that test these elements, the exact ones first."""
        exact = [REPEAT, BASE, JITTER, *(Trial(e) for e in elements if self.is_exact(e))]
        if all(map(self.is_exact, elements)):
            return exact
        # Exact rotations are repeated on the smooth inputs, to complete the circle.
        smooth = [Trial(element, smooth=True) for element in elements if not element.reflects]
        return [*exact, SMOOTH_BASE, *smooth, *self.floors()]

    def induced(self, element: Element) -> Element:
        """What `element` should do to a layer's positions and declared channels."""
        return element

    def layouts(
        self, shape: tuple[int, ...], sources: Sequence[Layout], size: Any, channels_first: bool
    ) -> list[Layout]:
        """The readings of an activation, the likeliest first.

        `sources` are those of what it is computed from, and `size` is the size that the sliding
        windows on the way make of the input's grid.
        """
        return still_layouts(shape, self.shape)

    def declaration(self, field_type: Any) -> Declaration | None:
        """What a layer's field type says about these elements, if anything."""
        return None

    def with_channels(self, declaration: Declaration | None) -> "Space":
        """The space, once it is known what type the model takes its input for."""
        return self
