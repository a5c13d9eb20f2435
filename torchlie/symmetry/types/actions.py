"""The released `action=function(inputs, degrees)`, as a type of the rotations of the plane."""

import math
from collections.abc import Callable

from torch import Tensor

from torchlie._settings import callers_default
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import Turn, as_turn
from torchlie.symmetry.types.base import EXACT_RESIDUAL, Type, relative_distance

# The relative distance within which a full turn gives the inputs back, however it interpolates.
_SAME_INPUTS = 0.1


class AngleFunction(Type):
    """A user's function, which has no mirrors. What it does is found by trying it on `sample`."""

    is_trusted = False

    def __init__(self, function: Callable[[Tensor, float], Tensor], sample: Tensor) -> None:
        self.function, self.sample, self._unit = function, sample, 1.0
        self._exact: dict[float, bool] = {}
        if self._distance(360) >= _SAME_INPUTS:
            # A slow motion that never returns has also gone only a little way by 2π.
            farthest = max(self._distance(math.pi), self._distance(math.pi / 2), EXACT_RESIDUAL)
            if self._distance(2 * math.pi) >= min(_SAME_INPUTS, farthest):
                raise ValueError(
                    "Expected `action(inputs, angle)` to take the angle in degrees, but an angle "
                    "of 360 does not bring the inputs back. For a transformation that is no "
                    'rotation, pass a torchlie.Symmetry: it has "Lorentz", "scale", Shifts and '
                    "any MatrixGroup."
                )
            self._unit = math.pi / 180

    def _distance(self, angle: float) -> float:
        return relative_distance(self.by(self.sample, angle), self.by(self.sample, 0))

    def by(self, inputs: Tensor, degrees: float) -> Tensor:
        """The function's result at this angle."""
        angle = degrees if self._unit == 1 else degrees * self._unit
        with callers_default():
            result = self.function(inputs.clone(), angle)
        if not isinstance(result, Tensor) or result.ndim != inputs.ndim:
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise TypeError(
                f"Expected `action` to return a tensor like its input {tuple(inputs.shape)}, "
                f"got {got}."
            )
        return result

    def act(self, element: Element, x: Tensor) -> Tensor:
        return self.by(x, (as_turn(element) or Turn(0)).angle)

    def is_defined(self, element: Element) -> bool:
        return (turn := as_turn(element)) is not None and not turn.mirror

    def is_exact(self, element: Element, x: Tensor) -> bool:
        if (angle := (as_turn(element) or Turn(0)).angle) not in self._exact:
            undone = self.by(self.by(self.sample, angle), 360 - angle)
            self._exact[angle] = relative_distance(undone, self.sample) < EXACT_RESIDUAL
        return self._exact[angle]

    def __repr__(self) -> str:
        return "`action`"
