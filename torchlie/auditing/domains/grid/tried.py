"""Inputs under a user's own type or action. What it does to positions is found by trying it."""

from dataclasses import replace
from random import Random
from typing import Any

import torch
from torch import Tensor

from torchlie.auditing.domains.grid.rearrangement import Rearrangement
from torchlie.auditing.domains.grid.space import GridSpace
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.readings import Traced, still_layouts, tracked_layout
from torchlie.auditing.trace.trials import Trial
from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.planar import Turn
from torchlie.symmetry.groups.resampling import resample
from torchlie.symmetry.types.actions import AngleFunction
from torchlie.symmetry.types.base import EXACT_RESIDUAL, Type, relative_distance

# The relative distance within which a user's quarter turn is ours, however it interpolates.
_SAME_PICTURE = 0.25
# It has no shifts: its floor is the cost of this turn, and back.
_FLOOR_TURN = Turn(45)
# An axis this short that the action mixes holds a vector's components, and no positions.
_MOST_COMPONENTS = 4


def tried_space(inputs: Inputs, batch: InputBatch) -> GridSpace:
    """Pictures, if it turns them as we do, in either direction. Otherwise, whatever it does."""
    lead, sample = inputs.types[inputs.path], batch.inputs
    turns = isinstance(lead, AngleFunction) or Turn(90) in inputs.group
    if sample.ndim == 4 and turns:
        # Norms over channels, so that an action which also mixes channels is recognised.
        before, after = sample.norm(dim=1), lead.act(inputs.place(Turn(90)), sample).norm(dim=1)
        options = {k: before.rot90(k, (-2, -1)) for k in (0, 1, -1)}
        if after.shape == before.shape != options[1].shape:
            options |= {k: resample(before, Turn(90 * k).matrix) for k in (1, -1)}
        gaps = {k: relative_distance(after, one) for k, one in options.items()}
        if (direction := min(gaps, key=gaps.__getitem__)) and gaps[direction] < _SAME_PICTURE:
            return _TriedPictures(inputs, batch, direction)
    return _TriedPositions(inputs, batch)


class _Tried(GridSpace):
    @property
    def is_square(self) -> bool:
        return False

    def reads_plainly(self, kind: Type, layout: Layout) -> bool:
        return False

    def floors(self) -> list[Trial]:
        return [Trial(smooth=True, kind="floor")]

    def transform(self, batch: InputBatch, trial: Trial) -> InputBatch:
        if trial.kind == "floor":
            back = Turn(360 - _FLOOR_TURN.angle)
            return self.inputs.act(self.inputs.act(batch, _FLOOR_TURN), back)
        return self.inputs.act(batch, trial.element) if trial.tests else batch


class _TriedPictures(_Tried):
    """It turns images as we do, with the angle (`direction` 1) or against it (-1)."""

    def __init__(self, inputs: Inputs, batch: InputBatch, direction: int) -> None:
        super().__init__(inputs, batch)
        self._direction = direction

    def is_exact(self, element: Element) -> bool:
        return element.on_grid and super().is_exact(element)

    def induced(self, element: Element) -> Element:
        placed = super().induced(element)
        return placed.inverse() if self._direction < 0 else placed


class _TriedPositions(_Tried):
    """It leaves positions in place, moves them about, or does something else to them."""

    def __init__(self, inputs: Inputs, batch: InputBatch) -> None:
        self.inputs, self.picture, self._induced = inputs, None, {}
        self._lead, self._sample = inputs.types[inputs.path], batch.inputs
        shape = tuple(batch.inputs.shape[1:])
        tries = inputs.group.spanning(Random(0), inputs.frame)
        if isinstance(self._lead, AngleFunction):  # a function may know half turns only
            turns = map(Turn, (90, 180, 120))
            tries = [next((t for t in turns if not self._act(t).equal(self._sample)), Turn(90))]
        touched = [a for a in range(len(shape)) if any(self._touches(a, one) for one in tries)]
        channels = _channel_axes(shape, touched)
        if len(shape) == 1 and not all(map(self._only_moves, tries)):
            channels = [0]
        axes = tuple(axis for axis in range(len(shape)) if axis not in channels)
        moves = not set(touched).isdisjoint(axes)
        self.layout = Layout(shape, axes, tuple(shape[axis] for axis in axes) if moves else None)
        self.rank = len(axes) if moves else 2

    def _act(self, element: Element, x: Tensor | None = None) -> Tensor:
        return self._lead.act(self.inputs.place(element), self._sample if x is None else x)

    def _touches(self, axis: int, element: Element) -> bool:
        """Whether the action tells apart the places along an axis, and so minds their order."""
        sample, moved, size = self._sample, self._act(element), self._sample.shape[axis + 1]
        if moved.shape[axis + 1] != size:
            return True
        # Two orders that generate all others.
        orders = torch.arange(size).roll(1), torch.tensor([1, 0, *range(2, size)])[:size] % size
        pairs = (
            (
                self._act(element, sample.index_select(axis + 1, order)),
                moved.index_select(axis + 1, order),
            )
            for order in (order.to(sample.device) for order in orders)
        )
        return any(relative_distance(*pair) > EXACT_RESIDUAL for pair in pairs)

    def _only_moves(self, element: Element) -> bool:
        """Whether it keeps every value, as it does not if it changes a sign."""
        values = (one.flatten(1).sort().values for one in (self._act(element), self._sample))
        return relative_distance(*values) < EXACT_RESIDUAL

    def declaration(self, field_type: Any) -> Type | None:
        return None

    def undone_whole(self, kind: Type) -> bool:
        # Beside an `action`, "image" means that positions move as that function moves them.
        return super().undone_whole(kind) or not isinstance(self._lead, AngleFunction)

    def layouts(self, traced: Traced) -> list[Layout]:
        sizes = [self.layout.shape[axis] for axis in self.layout.axes]
        if not self.layout.moves:
            return still_layouts(traced, sizes)
        if tracked := tracked_layout(traced, len(sizes)):
            return [tracked]
        roles = [factor.role for _, factor in traced.places]
        if len(roles) == 2 * len(sizes) and roles[: len(sizes)] == roles[len(sizes) :]:
            return []
        starts = range(len(traced.shape) - len(sizes) + 1)
        runs = [tuple(range(start, start + len(sizes))) for start in starts]
        fitting = [axes for axes in runs if [traced.shape[axis] for axis in axes] == sizes]
        return traced.or_flat([replace(self.layout, shape=traced.shape, axes=a) for a in fitting])

    def induced(self, element: Element) -> Element:
        if self.layout.grid is None or element == IDENTITY:
            return IDENTITY if self.layout.moves else self.inputs.place(element).concrete(axes=())
        if element not in self._induced:
            self._induced[element] = Rearrangement(self.layout.grid, self._sources(element))
        return self._induced[element]

    def _sources(self, element: Element) -> Tensor | None:
        """Where each position's value comes from, read off the action on its coordinates."""
        layout, sample, grid = self.layout, self._sample, self.layout.grid or ()
        channels = [axis + 1 for axis in range(len(layout.shape)) if axis not in layout.axes]

        def lengths(inputs: Tensor) -> Tensor:
            inputs = inputs.to(torch.promote_types(inputs.dtype, torch.float32))
            return inputs.square().mean(channels).sqrt() if channels else inputs.abs()

        found = []
        for place in torch.meshgrid(*map(torch.arange, grid), indexing="ij"):
            coded = (place.flatten() + 1).to(sample).expand(len(sample), layout.channels, -1)
            found.append(lengths(self._act(element, layout.restore(coded)))[0].round().long() - 1)
        sources = torch.stack(found)
        if not all(0 <= one.min() <= one.max() < n for one, n in zip(sources, grid, strict=True)):
            return None
        gap = relative_distance(lengths(sample)[(..., *sources)], lengths(self._act(element)))
        return sources.cpu() if gap < EXACT_RESIDUAL else None


def _channel_axes(shape: tuple[int, ...], touched: list[int]) -> list[int]:
    """The input's axis of channels, if it has one, given the axes that the action touches."""
    components = [axis for axis in touched if shape[axis] <= _MOST_COMPONENTS]
    if len(components) == 1 or (len(shape) > 2 and touched == [0]):
        return components or touched
    ends = [axis for axis in (0, len(shape) - 1) if axis not in touched]
    return ends[:1] if len(shape) > 2 else sorted(ends, key=shape.__getitem__)[: len(shape) - 1]
