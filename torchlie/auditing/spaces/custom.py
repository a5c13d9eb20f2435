"""A user's own action. What it does is found out by trying it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlie.auditing.declared.base import Declaration
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.grid import GridSpace
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.points import PointSpace
from torchlie.auditing.spaces.resampling import resample
from torchlie.auditing.spaces.trials import Trial
from torchlie.transforms.base import Element
from torchlie.transforms.planar import Turn

# The action is exact when undoing it leaves no more than float32 rounding.
_EXACT_RESIDUAL = 1e-4
# Relative distances within which a full turn gives the inputs back, and a user's quarter turn is
# ours, however it interpolates.
_SAME_INPUTS, _SAME_PICTURE = 0.1, 0.25
# It has no shifts: its floor is the cost of a turn by this much and back.
_FLOOR_ANGLE = 45


class CustomSpace(Space):
    """The action `function(inputs, degrees)`, tried on `sample`."""

    def __init__(self, function: Callable[[Tensor, float], Tensor], sample: Tensor) -> None:
        super().__init__(tuple(sample.shape[1:]))
        self.function, self.sample = function, sample
        self._exact: dict[Element, bool] = {}
        self._unit: float = 1
        if not self._has_period(360):
            if not self._has_period(2 * math.pi):
                raise ValueError(
                    "Expected `action(inputs, angle)` to take the angle in degrees, "
                    "but an angle of 360 does not bring the inputs back."
                )
            self._unit = math.pi / 180
        # 1 when feature maps should turn with the angle, -1 against it, 0 not at all.
        self._direction = self._find_direction() if sample.ndim == 4 else 0
        self._grid = GridSpace(self.shape) if self._direction else None

    def _has_period(self, period: float) -> bool:
        start, end = (self._call(self.sample, angle) for angle in (0, period))
        return _distance(end, start) < _SAME_INPUTS

    def _find_direction(self) -> int:
        # Norms over channels, so that an action which also mixes channels is recognised.
        before, after = self.sample.norm(dim=1), self._call(self.sample, 90).norm(dim=1)
        if after.shape == before.shape and before.shape[-1] != before.shape[-2]:
            candidates = {0: before} | {k: resample(before[None], Turn(90 * k))[0] for k in (1, -1)}
        else:
            candidates = {k: torch.rot90(before, k, (-2, -1)) for k in (0, 1, -1)}
        best = min(candidates, key=lambda k: _distance(after, candidates[k]))
        return best if _distance(after, candidates[best]) < _SAME_PICTURE else 0

    def _call(self, inputs: Tensor, angle: float) -> Tensor:
        result = self.function(inputs.clone(), angle * self._unit)
        if not isinstance(result, Tensor) or result.ndim != inputs.ndim:
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise TypeError(
                f"Expected `action` to return a tensor like its input {tuple(inputs.shape)}, "
                f"got {got}."
            )
        return result

    def _there_and_back(self, inputs: Tensor, angle: float) -> Tensor:
        return self._call(self._call(inputs, angle), 360 - angle)

    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        return self._call(inputs, _angle(element))

    def is_defined(self, element: Element) -> bool:
        return isinstance(element, Turn) and not element.mirror

    def is_exact(self, element: Element) -> bool:
        if element not in self._exact:
            undone = self._there_and_back(self.sample, _angle(element))
            self._exact[element] = _distance(undone, self.sample) < _EXACT_RESIDUAL
        return self._exact[element] and (self._grid is None or self._grid.is_exact(element))

    def prepare(self, inputs: Tensor) -> Tensor:
        return self._grid.prepare(inputs) if self._grid else inputs

    def testable(self, elements: Sequence[Element]) -> list[Element]:
        return super().testable(self._grid.testable(elements) if self._grid else elements)

    def floors(self) -> list[Trial]:
        return [Trial(smooth=True, kind="floor")]

    def transform(self, inputs: Tensor, trial: Trial) -> Tensor:
        if trial.kind == "floor":
            return self._there_and_back(inputs, _FLOOR_ANGLE)
        return super().transform(inputs, trial)

    def induced(self, element: Element) -> Element:
        return Turn(-_angle(element) % 360) if self._direction < 0 else element

    def layouts(
        self, shape: tuple[int, ...], sources: Sequence[Layout], size: Any, channels_first: bool
    ) -> list[Layout]:
        return (self._grid or PointSpace(self.shape)).layouts(shape, sources, size, channels_first)

    def declaration(self, field_type: Any) -> Declaration | None:
        return self._grid.declaration(field_type) if self._grid else None


def _angle(element: Element) -> float:
    return element.angle if isinstance(element, Turn) else 0


def _distance(got: Tensor, wanted: Tensor) -> float:
    if got.shape != wanted.shape:
        return math.inf
    return float((got - wanted).norm() / wanted.norm().clamp_min(1e-30))
