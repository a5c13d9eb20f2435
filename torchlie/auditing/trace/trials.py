"""The transformed copies of the inputs that an audit sends through the model."""

from typing import Literal, NamedTuple

from torchlie.symmetry.groups.elements import IDENTITY, Element


class Trial(NamedTuple):
    """One forward pass over the inputs.

    Attributes:
        smooth: Whether it uses the inputs as prepared for interpolation.
        kind: "turn" applies `element`. The others should change nothing, and measure what does
            change: "repeat" randomness, "jitter" rounding, and "floor" interpolation.
        shift: For a floor, pixels to the right and up.
    """

    element: Element = IDENTITY
    smooth: bool = False
    kind: Literal["turn", "repeat", "jitter", "floor"] = "turn"
    shift: tuple[float, float] = (0, 0)

    @property
    def tests(self) -> bool:
        """Whether it tests an element, and is no control."""
        return self.element != IDENTITY


BASE, SMOOTH_BASE = Trial(), Trial(smooth=True)
REPEAT, JITTER = Trial(kind="repeat"), Trial(kind="jitter")
