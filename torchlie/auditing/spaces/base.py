"""What the audit needs to know of the things that a model takes, such as images or points."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchlie.auditing.declared.base import Declaration
from torchlie.auditing.declared.values import read_type
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.readings import Clues
from torchlie.auditing.spaces.trials import Trial
from torchlie.symmetry.groups.elements import Element


class Space(ABC):
    """How elements act on one argument. All of it is differentiable.

    Attributes:
        layout: The argument's own shape for one input, and which of its axes are positions.
        picture: Its height and width, if it is an image that turns by any angle.
        dim: The dimension of its maps, and of the vectors beside it.
    """

    picture: tuple[int, ...] | None = None
    dim = 2

    def __init__(self, layout: Layout) -> None:
        self.layout, self.shape = layout, layout.shape

    @property
    def extent(self) -> tuple[int, ...] | None:
        """Its size, if it is an image or a volume."""
        return self.picture

    @abstractmethod
    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        """The transformed inputs. Where that is not exact, give it `prepare(inputs)`."""

    @abstractmethod
    def layouts(self, clues: Clues) -> list[Layout]:
        """The readings of an activation, the likeliest first; none for an attention matrix."""

    def is_defined(self, element: Element) -> bool:
        """Whether `apply` knows what the element does to these inputs."""
        return True

    def is_exact(self, element: Element) -> bool:
        """Whether `apply` loses nothing to interpolation."""
        return True

    def complete(self, elements: Sequence[Element]) -> Sequence[Element]:
        """These elements, and any others without which they would prove too little."""
        return elements

    def prepare(self, inputs: Tensor) -> Tensor:
        """The inputs, made fit for elements that are not exact."""
        return inputs

    def floors(self) -> list[Trial]:
        """The control passes that show what interpolation alone costs."""
        return []

    def transform(self, inputs: Tensor, trial: Trial) -> Tensor:
        """What the model is given in `trial`. For a smooth one, `inputs` are the prepared ones."""
        return self.apply(inputs, trial.element) if trial.tests else inputs

    def induced(self, element: Element) -> Element:
        """What `element` should do to a layer's positions and declared channels."""
        return element

    def declaration(self, field_type: Any) -> Declaration | None:
        """What a layer's field type says about these elements, if anything."""
        return None

    def read_type(self, given: Any) -> Declaration:
        """The type that the user gave an output of a model of such inputs."""
        return read_type(given, self.dim)

    def with_channels(self, declaration: Declaration | None) -> "Space":
        """The space, once it is known what type the model takes its input for."""
        return self
