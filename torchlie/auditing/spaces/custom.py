"""A user's own action. What it does is found out by trying it."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchlie._settings import callers_default
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.grid import GridSpace
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.readings import Clues, still_layouts, tracked_layout
from torchlie.auditing.spaces.rearrangement import Rearrangement
from torchlie.auditing.spaces.trials import Trial
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import Turn
from torchlie.symmetry.groups.resampling import resample

# The action is exact when undoing it leaves no more than float32 rounding.
_EXACT_RESIDUAL = 1e-4
# Relative distances within which a full turn gives the inputs back, and a user's quarter turn is
# ours, however it interpolates.
_SAME_INPUTS, _SAME_PICTURE = 0.1, 0.25
# It has no shifts: its floor is the cost of a turn by this much and back.
_FLOOR_ANGLE = 45
# An axis this short that the action mixes holds a vector's components, and no positions.
_MOST_COMPONENTS = 4

Function = Callable[[Tensor, float], Tensor]


def custom_space(function: Function, sample: Tensor) -> Space:
    """The space of `function(inputs, degrees)`, tried on `sample`."""
    tried = _Tried(function, sample)
    direction = _picture_direction(tried) if sample.ndim == 4 else 0
    return _CustomPictures(tried, direction) if direction else _CustomPositions(tried)


class _Tried:
    """The user's function, always called with degrees."""

    def __init__(self, function: Function, sample: Tensor) -> None:
        self.function, self.sample, self._unit = function, sample, 1.0
        self._exact: dict[float, bool] = {}
        if not self._has_period(360):
            if not self._has_period(2 * math.pi):
                raise ValueError(
                    "Expected `action(inputs, angle)` to take the angle in degrees, "
                    "but an angle of 360 does not bring the inputs back."
                )
            self._unit = math.pi / 180

    def _has_period(self, period: float) -> bool:
        return _distance(self(self.sample, period), self(self.sample, 0)) < _SAME_INPUTS

    def __call__(self, inputs: Tensor, angle: float) -> Tensor:
        with callers_default():
            result = self.function(inputs.clone(), angle if self._unit == 1 else angle * self._unit)
        if not isinstance(result, Tensor) or result.ndim != inputs.ndim:
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise TypeError(
                f"Expected `action` to return a tensor like its input {tuple(inputs.shape)}, "
                f"got {got}."
            )
        return result

    def there_and_back(self, inputs: Tensor, angle: float) -> Tensor:
        return self(self(inputs, angle), 360 - angle)

    def is_exact(self, angle: float) -> bool:
        if angle not in self._exact:
            undone = self.there_and_back(self.sample, angle)
            self._exact[angle] = _distance(undone, self.sample) < _EXACT_RESIDUAL
        return self._exact[angle]


class CustomSpace(Space):
    """Inputs under a user's function, which takes angles and has no mirrors."""

    tried: _Tried

    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        return self.tried(inputs, _angle(element))

    def is_defined(self, element: Element) -> bool:
        return isinstance(element, Turn) and not element.mirror

    def is_exact(self, element: Element) -> bool:
        return self.tried.is_exact(_angle(element)) and super().is_exact(element)

    def floors(self) -> list[Trial]:
        return [Trial(smooth=True, kind="floor")]

    def transform(self, inputs: Tensor, trial: Trial) -> Tensor:
        if trial.kind == "floor":
            return self.tried.there_and_back(inputs, _FLOOR_ANGLE)
        return self.apply(inputs, trial.element) if trial.tests else inputs

    def with_channels(self, declaration: object) -> Space:
        return self


class _CustomPictures(CustomSpace, GridSpace):
    """It turns images as we do, with the angle (`direction` 1) or against it (-1)."""

    def __init__(self, tried: _Tried, direction: int) -> None:
        super().__init__(tuple(tried.sample.shape[1:]))
        self.tried, self._direction = tried, direction

    def induced(self, element: Element) -> Element:
        return Turn(-_angle(element) % 360) if self._direction < 0 else element


def _picture_direction(tried: _Tried) -> int:
    # Norms over channels, so that an action which also mixes channels is recognised.
    before, after = tried.sample.norm(dim=1), tried(tried.sample, 90).norm(dim=1)
    if after.shape == before.shape and before.shape[-1] != before.shape[-2]:
        candidates = {0: before} | {
            k: resample(before[None], Turn(90 * k).matrix)[0] for k in (1, -1)
        }
    else:
        candidates = {k: torch.rot90(before, k, (-2, -1)) for k in (0, 1, -1)}
    best = min(candidates, key=lambda k: _distance(after, candidates[k]))
    return best if _distance(after, candidates[best]) < _SAME_PICTURE else 0


class _CustomPositions(CustomSpace):
    """It leaves positions in place, moves them about, or does something else to them."""

    def __init__(self, tried: _Tried) -> None:
        self.tried, shape = tried, tuple(tried.sample.shape[1:])
        # The first angle that does anything: a function may know half turns only.
        acts = (a for a in (90, 180, 120) if _distance(tried(tried.sample, a), tried.sample) > 0)
        angle = next(acts, 90)
        touched = [axis for axis in range(len(shape)) if self._touches(axis, angle)]
        channels = _channel_axes(shape, touched)
        axes = tuple(axis for axis in range(len(shape)) if axis not in channels)
        moves = not set(touched).isdisjoint(axes)
        super().__init__(Layout(shape, axes, tuple(shape[a] for a in axes) if moves else None))
        self._induced: dict[Element, Element] = {}

    def _touches(self, axis: int, angle: float) -> bool:
        """Whether the action tells apart the places along an axis, and so minds their order."""
        sample = self.tried.sample
        moved, size = self.tried(sample, angle), sample.shape[axis + 1]
        if moved.shape[axis + 1] != size:
            return True
        # Two orders that generate all others.
        orders = torch.arange(size).roll(1), torch.tensor([1, 0, *range(2, size)])[:size] % size
        return any(
            _distance(
                self.tried(sample.index_select(axis + 1, order), angle),
                moved.index_select(axis + 1, order),
            )
            > _EXACT_RESIDUAL
            for order in (order.to(sample.device) for order in orders)
        )

    def layouts(self, clues: Clues) -> list[Layout]:
        sizes = [self.shape[axis] for axis in self.layout.axes]
        if not self.layout.moves:
            return still_layouts(clues, sizes)
        if tracked := tracked_layout(clues, len(sizes)):
            return [tracked]
        roles = [factor.role for _, factor in clues.places]
        if len(roles) == 2 * len(sizes) and roles[: len(sizes)] == roles[len(sizes) :]:
            return []
        starts = range(len(clues.shape) - len(sizes) + 1)
        runs = [tuple(range(start, start + len(sizes))) for start in starts]
        fitting = [axes for axes in runs if [clues.shape[axis] for axis in axes] == sizes]
        return clues.or_flat([replace(self.layout, shape=clues.shape, axes=a) for a in fitting])

    def induced(self, element: Element) -> Element:
        if self.layout.grid is None or not isinstance(element, Turn):
            return element
        if element not in self._induced:
            sources = self._sources(element.angle, self.layout.grid)
            self._induced[element] = Rearrangement(element.angle, self.layout.grid, sources)
        return self._induced[element]

    def _sources(self, angle: float, grid: tuple[int, ...]) -> Tensor | None:
        """Where each position's value comes from, read off the action on its coordinates."""
        layout, sample = self.layout, self.tried.sample
        channels = [axis + 1 for axis in range(len(self.shape)) if axis not in layout.axes]

        def lengths(inputs: Tensor) -> Tensor:
            return inputs.square().mean(channels).sqrt() if channels else inputs.abs()

        found = []
        for place in torch.meshgrid(*map(torch.arange, grid), indexing="ij"):
            coded = (place.flatten() + 1).to(sample).expand(len(sample), layout.channels, -1)
            found.append(lengths(self.tried(layout.restore(coded), angle))[0].round().long() - 1)
        sources = torch.stack(found)
        if not all(
            one.min() >= 0 and one.max() < size for one, size in zip(sources, grid, strict=True)
        ):
            return None
        gap = _distance(lengths(sample)[(..., *sources)], lengths(self.tried(sample, angle)))
        return sources.cpu() if gap < _EXACT_RESIDUAL else None


def _channel_axes(shape: tuple[int, ...], touched: list[int]) -> list[int]:
    """The input's axis of channels, if it has one, given the axes that the action touches."""
    components = [axis for axis in touched if shape[axis] <= _MOST_COMPONENTS]
    if len(components) == 1 or (len(shape) > 2 and touched == [0]):
        return components or touched
    ends = [axis for axis in (0, len(shape) - 1) if axis not in touched]
    return ends[:1] if len(shape) > 2 else sorted(ends, key=shape.__getitem__)[: len(shape) - 1]


def _angle(element: Element) -> float:
    return element.angle if isinstance(element, Turn) else 0


def _distance(got: Tensor, wanted: Tensor) -> float:
    if got.shape != wanted.shape:
        return math.inf
    return float((got.float() - wanted.float()).norm() / wanted.float().norm().clamp_min(1e-30))
