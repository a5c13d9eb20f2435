"""How rotations and mirrors act on inputs. All of it is differentiable."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchlie.auditing.declared import e2cnn as fields
from torchlie.transforms.planar import Element, turn_grid

# Detail finer than this many pixels cannot be rotated on a grid, so it is removed first.
INPUT_BLUR = 1.0
# The disc fades out over this share of its radius: a hard edge would alias.
_FADE = 0.25
# A user's action is exact when undoing it leaves no more than float32 rounding.
_EXACT_RESIDUAL = 1e-4
# Relative distances within which a full turn gives the inputs back, and a user's quarter turn is
# ours, however it interpolates.
_SAME_INPUTS, _SAME_PICTURE = 0.1, 0.25


def centred_axis(size: int, like: Tensor | None = None) -> Tensor:
    """Pixel centres, measured from the middle."""
    axis = torch.arange(size, dtype=torch.float64) - (size - 1) / 2
    return axis if like is None else axis.to(like)


def soften(images: Tensor) -> Tensor:
    """Low-pass images (B, C, H, W) and fade them to zero outside the largest disc."""
    down, across = (centred_axis(size, images) for size in images.shape[-2:])

    def blur(axis: Tensor) -> Tensor:
        weights = torch.exp(-((axis[:, None] - axis) ** 2) / (2 * INPUT_BLUR**2))
        # Subnormal numbers are many times slower to multiply.
        weights = weights * (weights > 1e-8)
        return weights / weights.sum(1, keepdim=True)

    radius = min(images.shape[-2:]) / 2
    inside = ((radius - 0.5 - torch.hypot(down[:, None], across)) / (_FADE * radius)).clamp(0, 1)
    return blur(down) @ images @ blur(across).T * torch.sin(inside * math.pi / 2) ** 2


def resample(maps: Tensor, element: Element, shift: tuple[float, float] = (0, 0)) -> Tensor:
    """Turn maps (B, C, H, W) within their frame, then move them `shift` pixels right and up."""
    height, width = maps.shape[-2:]
    y, x = torch.meshgrid(-centred_axis(height), centred_axis(width), indexing="ij")
    source = torch.stack([x - shift[0], y - shift[1]], -1) @ element.matrix()
    grid = (source * torch.tensor([2 / width, -2 / height], dtype=torch.float64)).to(maps)
    # Inputs as channels of one image: the interpolation weights are then computed once.
    stacked = maps.reshape(1, -1, height, width)
    return F.grid_sample(stacked, grid[None], "bicubic", align_corners=False).view_as(maps)


class Space(ABC):
    """A way to transform inputs.

    Attributes:
        direction: 1 when feature maps should turn with the angle, -1 against it, 0 not at all.
        mirrors: Whether it can mirror as well as rotate.
    """

    direction = 0
    mirrors = True

    @abstractmethod
    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        """The transformed inputs. Where that is not exact, give it `prepare(inputs)`."""

    def is_exact(self, element: Element) -> bool:
        """Whether `apply` loses nothing to interpolation."""
        return True

    def is_defined(self, element: Element) -> bool:
        """Whether `apply` knows what the element does to these inputs."""
        return self.mirrors or not element.mirror

    def prepare(self, inputs: Tensor) -> Tensor:
        """The inputs, made fit for elements that are not exact."""
        return inputs

    def on_maps(self, element: Element) -> Element:
        """What `element` does to feature maps."""
        return element if self.direction >= 0 else Element(-element.angle % 360)


class GridSpace(Space):
    """Turns images (B, C, H, W), and their channels too if `field_type` holds vectors."""

    direction = 1

    def __init__(self, field_type: Any = None) -> None:
        scalar = field_type is None or fields.is_scalar(field_type)
        self.field_type = None if scalar else field_type

    def is_exact(self, element: Element) -> bool:
        return element.on_grid

    def is_defined(self, element: Element) -> bool:
        declared = self.field_type
        return declared is None or fields.representation(declared, element) is not None

    def prepare(self, inputs: Tensor) -> Tensor:
        return soften(inputs)

    def apply(self, inputs: Tensor, element: Element, *, keep_frame: bool = False) -> Tensor:
        """With `keep_frame`, a quarter turn of an oblong image keeps its height and width."""
        oblong = inputs.shape[-1] != inputs.shape[-2]
        if element.on_grid and not (keep_frame and oblong and element.swaps_axes):
            turned = turn_grid(inputs, element).contiguous()
        else:
            turned = resample(inputs, element)
        channels = fields.representation(self.field_type, element)
        if channels is None:
            return turned
        return torch.einsum("oc,bchw->bohw", channels.to(turned), turned)


class PointSpace(Space):
    """Turns point sets (B, N, 2) about the origin."""

    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        return inputs @ element.matrix().to(inputs).T


class CustomSpace(Space):
    """A user's `function(inputs, degrees)`. What it does is found out by trying it on `sample`."""

    mirrors = False

    def __init__(self, function: Callable[[Tensor, float], Tensor], sample: Tensor) -> None:
        self.function = function
        self.sample = sample
        self._exact: dict[Element, bool] = {}
        self._unit: float = 1
        if not self._has_period(360):
            if not self._has_period(2 * math.pi):
                raise ValueError(
                    "Expected `action(inputs, angle)` to take the angle in degrees, "
                    "but an angle of 360 does not bring the inputs back."
                )
            self._unit = math.pi / 180
        if sample.ndim == 4:
            self.direction = self._find_direction()

    def _has_period(self, period: float) -> bool:
        start, end = (self.apply(self.sample, Element(angle)) for angle in (0, period))
        return _distance(end, start) < _SAME_INPUTS

    def _find_direction(self) -> int:
        # Norms over channels, so that an action which also mixes channels is recognised.
        before = self.sample.norm(dim=1)
        after = self.apply(self.sample, Element(90)).norm(dim=1)
        if after.shape == before.shape and before.shape[-1] != before.shape[-2]:
            framed = {k: resample(before[None], Element(90 * k))[0] for k in (1, -1)}
            candidates = {0: before, **framed}
        else:
            candidates = {k: torch.rot90(before, k, (-2, -1)) for k in (0, 1, -1)}
        best = min(candidates, key=lambda k: _distance(after, candidates[k]))
        return best if _distance(after, candidates[best]) < _SAME_PICTURE else 0

    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        result = self.function(inputs.clone(), element.angle * self._unit)
        if not isinstance(result, Tensor) or result.ndim != inputs.ndim:
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise TypeError(
                f"Expected `action` to return a tensor like its input {tuple(inputs.shape)}, "
                f"got {got}."
            )
        return result

    def is_exact(self, element: Element) -> bool:
        if element not in self._exact:
            undone = self.there_and_back(self.sample, element)
            lossless = _distance(undone, self.sample) < _EXACT_RESIDUAL
            self._exact[element] = lossless and (element.on_grid or not self.direction)
        return self._exact[element]

    def prepare(self, inputs: Tensor) -> Tensor:
        return soften(inputs) if self.direction else inputs

    def there_and_back(self, inputs: Tensor, element: Element) -> Tensor:
        """The inputs after the element and its inverse."""
        return self.apply(self.apply(inputs, element), Element(360 - element.angle))


def _distance(got: Tensor, wanted: Tensor) -> float:
    if got.shape != wanted.shape:
        return math.inf
    return float((got - wanted).norm() / wanted.norm().clamp_min(1e-30))


ActionLike = str | Callable[[Tensor, float], Tensor] | Space | None


def as_action(action: ActionLike, sample: Tensor, field_type: Any = None) -> Space:
    """The action that the user asked for, or the one that fits the shape of `sample`."""
    if isinstance(action, Space):
        return action
    if callable(action):
        return CustomSpace(action, sample)
    if action not in (None, "image", "images", "points"):
        raise ValueError(
            f'Expected `action` to be "images", "points" or a function, got {action!r}.'
        )
    shape = tuple(sample.shape)
    if action in (None, "points") and len(shape) == 3 and shape[-1] == 2:
        return PointSpace()
    if action != "points" and len(shape) == 4:
        if shape[-1] <= 4 < min(shape[1:3]):
            raise ValueError(
                f"Expected images (B, C, H, W), got {shape}, which looks channels-last. Pass "
                "images.permute(0, 3, 1, 2), and undo that in `forward=` if the model needs it."
            )
        return GridSpace(field_type)
    wanted = {None: "images (B, C, H, W) or point sets (B, N, 2)", "points": "point sets (B, N, 2)"}
    raise ValueError(
        f"Expected {wanted.get(action, 'images (B, C, H, W)')}, got shape {shape}. "
        "For other inputs pass `action=function(inputs, degrees)`."
    )
