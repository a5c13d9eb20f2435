"""The transformed copies of the inputs that an audit sends through the model."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchlie.auditing.measure.precision import jitter_size
from torchlie.auditing.spaces.base import CustomSpace, GridSpace, Space, resample
from torchlie.transforms.planar import GRID_MIRRORS, IDENTITY, Element, PlanarGroup, tidy

DEFAULT_ANGLES = 24  # holds C2, C3, C4, C6, C8 and C12
# Angles added for an expected group that the default angles do not hold, such as C16 or C5.
_MAX_EXTRA_ANGLES = 8
# A convolutional network follows a shift but for what its grid loses, so its error under these
# shifts, in pixels, is the floor for rotations off the grid. The larger is for strided layers.
FLOOR_SHIFTS = ((0.5, 0.5), (-1.4, 0.9))
# A user's own action has no shifts: its floor is the cost of a turn by this much and back.
_FLOOR_TURN = Element(45)


class Trial(NamedTuple):
    """One forward pass over the inputs.

    Attributes:
        smooth: Whether it uses the inputs as prepared for interpolation.
        kind: "turn" applies `element`. The others should change nothing, and measure what does
            change: "repeat" randomness, "jitter" rounding, and "floor" interpolation.
    """

    element: Element = IDENTITY
    smooth: bool = False
    kind: Literal["turn", "repeat", "jitter", "floor"] = "turn"
    shift: tuple[float, float] = (0, 0)

    @property
    def swaps_axes(self) -> bool:
        return not self.smooth and self.element.swaps_axes


BASE, SMOOTH_BASE = Trial(), Trial(smooth=True)
REPEAT, JITTER = Trial(kind="repeat"), Trial(kind="jitter")


def read_angles(
    angles: int | Iterable[float] | None, groups: Iterable[PlanarGroup] = ()
) -> list[float]:
    """The angles to test: those asked for, or else the default ones and what `groups` need."""
    if angles is None:
        chosen = read_angles(DEFAULT_ANGLES)
        for order in sorted({group.order for group in groups if group.order}, reverse=True):
            if not PlanarGroup(order).is_generated_by(map(Element, chosen)):
                missing = [angle for angle in read_angles(order) if angle not in chosen]
                chosen += missing[:: math.ceil(len(missing) / _MAX_EXTRA_ANGLES)]
        return sorted(chosen)
    if isinstance(angles, int):
        values = [360 * step / angles for step in range(1, angles)]
    else:
        listed = angles.tolist() if hasattr(angles, "tolist") else angles
        values = list(listed) if isinstance(listed, Iterable) else [math.nan]
    finite = all(isinstance(value, Real) and math.isfinite(value) for value in values)
    if not finite or not any(tidy(value) for value in values):
        raise ValueError(
            "Expected `angles` to be a count of at least 2, or finite angles in degrees that are "
            f"not all 0, got {angles!r}."
        )
    return sorted({tidy(value) for value in values})


def plan_trials(action: Space, angles: list[float], oblong: bool) -> list[Trial]:
    """Every trial, the exact ones first."""
    if oblong and action.direction and (90 in angles or 270 in angles):
        # A quarter turn changes the image's shape, so one that holds says nothing of the next.
        angles = sorted({*angles, 90, 180, 270})
    elements = [*(Element(angle) for angle in angles if angle), *GRID_MIRRORS]
    elements = [element for element in elements if action.is_defined(element)]
    trials = [REPEAT, BASE, JITTER, *(Trial(e) for e in elements if action.is_exact(e))]
    if all(action.is_exact(element) for element in elements):
        return trials
    # Exact rotations are repeated on the smooth inputs, to complete the circle.
    trials += [SMOOTH_BASE, *(Trial(e, smooth=True) for e in elements if not e.mirror)]
    if isinstance(action, GridSpace):
        return trials + [Trial(IDENTITY, True, "floor", shift) for shift in FLOOR_SHIFTS]
    return [*trials, Trial(IDENTITY, True, "floor")]


def trial_inputs(action: Space, trial: Trial, inputs: Tensor, epsilon: float) -> Tensor:
    """What the model is given in `trial`. For a smooth one, `inputs` are the prepared ones."""
    if trial.kind == "jitter":
        generator = torch.Generator().manual_seed(0)
        chosen = torch.randint(2, inputs.shape[1:], generator=generator)
        # Toward zero only, so that no value leaves the range that the model is defined on.
        return inputs * (1 - jitter_size(epsilon) * chosen.to(inputs))
    if trial.kind == "floor":
        if isinstance(action, CustomSpace):
            return action.there_and_back(inputs, _FLOOR_TURN)
        return _within_range(resample(inputs, IDENTITY, trial.shift), inputs)
    if trial.element == IDENTITY:
        return inputs
    if trial.smooth and isinstance(action, GridSpace):
        turned = action.apply(inputs, trial.element, keep_frame=True)
        return _within_range(turned, inputs) if action.field_type is None else turned
    return action.apply(inputs, trial.element)


def _within_range(resampled: Tensor, images: Tensor) -> Tensor:
    """Keep images that were never negative so, though bicubic interpolation overshoots."""
    never_negative = images.amin((1, 2, 3), keepdim=True) >= 0
    return torch.where(never_negative, resampled.clamp_min(0), resampled)
