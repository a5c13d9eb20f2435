"""Volumes, under the symmetries of the cube."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchlie.auditing.declared.base import Declaration, act_on_channels
from torchlie.auditing.declared.e2cnn import Fields, read_solid_fields
from torchlie.auditing.declared.e3nn import Irreps, VoxelIrreps
from torchlie.auditing.declared.values import Image, Invariant, read_type
from torchlie.auditing.spaces.arguments import Arguments
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.points import PointSpace
from torchlie.auditing.spaces.readings import Clues, tracked_layout
from torchlie.models.batches import InputBatch
from torchlie.models.pytrees import find_tensors
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.solid import Rotation, cube_symmetries


class VolumeSpace(Space):
    """Volumes (B, C, D, H, W) or (B, D, H, W). Their channels turn too, as `declared`."""

    dim = 3

    def __init__(self, shape: tuple[int, ...], declared: Declaration | None = None) -> None:
        super().__init__(_last_three(shape))
        self._declared = declared
        scalar = isinstance(declared, Image) or (
            isinstance(declared, Fields) and declared.are_scalar
        )
        self.channels = None if scalar else declared

    @property
    def extent(self) -> tuple[int, ...]:
        return self.shape[-3:]

    def with_channels(self, declaration: Declaration | None) -> Space:
        return VolumeSpace(self.shape, self._declared or declaration)

    def is_defined(self, element: Element) -> bool:
        acts = self.channels is None or self.channels.representation(element) is not None
        return isinstance(element, Rotation) and element.on_grid and acts

    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        moved = element.move(inputs)
        if (
            self.channels is not None
            and (matrix := self.channels.representation(element)) is not None
        ):
            moved = act_on_channels(matrix, moved.movedim(1, -1)).movedim(-1, 1)
        return moved.contiguous()

    def complete(self, elements: Sequence[Element]) -> Sequence[Element]:
        if len(set(self.extent)) == 1:
            return elements
        # A quarter turn changes the volume's shape, so one that holds says nothing of the next.
        known = [element.in_dimension(3) for element in elements]
        turns = [
            turn
            for turn in cube_symmetries()
            if not turn.reflects and not any(turn.matrix.equal(one) for one in known)
        ]
        return sorted([*elements, *turns], key=lambda element: element.reflects)

    def layouts(self, clues: Clues) -> list[Layout]:
        shape = clues.shape
        if clues.channels_first and len(shape) == 4:
            return [_last_three(shape)]
        if tracked := tracked_layout(clues, 3):
            return [tracked]
        tokens = {one.positions for one in clues.sources if one.name == "tokens"}
        if len(shape) > 1 and tokens.issuperset(shape[-2:]):
            return []
        # The trail is lost, or tokens were joined: try the sizes that were seen before.
        grids = [one.grid for one in clues.sources if one.moves and one.grid]
        found = [
            Layout(shape, (axis,), grid, size - math.prod(grid))
            for grid in dict.fromkeys(grids)
            for axis, size in enumerate(shape)
            if len(shape) > 1 and 0 <= size - math.prod(grid) <= 1
        ]
        if len(shape) > 2 and clues.holds_positions:
            maps = list(dict.fromkeys([_last_three(shape), Layout(shape, (0, 1, 2), shape[:3])]))
            found += [one for one in maps if one.grid in (clues.size, *grids)] or maps
        return clues.or_flat(found)

    def declaration(self, field_type: Any) -> Declaration | None:
        return read_solid_fields(field_type)

    def read_type(self, given: Any) -> Declaration:
        return _read_type(given)


def _read_type(given: Any) -> Declaration:
    declared = read_type(given, 3)
    return VoxelIrreps(declared.terms) if isinstance(declared, Irreps) else declared


def _last_three(shape: tuple[int, ...]) -> Layout:
    return Layout(shape, tuple(range(len(shape)))[-3:], shape[-3:])


class VolumeArguments(Arguments):
    """A volume, and any other volumes and vectors that turn with it."""

    def __init__(self, batch: InputBatch, types: Mapping[str, Any]) -> None:
        self.path = batch.path or ""
        declared = {path: _read_type(one) for path, one in types.items()}
        self.spaces = {self.path: _space(batch.inputs, declared.pop(self.path, None), "")}
        for path, tensor, _ in find_tensors(batch.item):
            if path in declared and not isinstance(declared[path], Invariant):
                self.spaces[path] = _space(tensor, declared[path], path)


def _space(sample: Tensor, declared: Declaration | None, path: str) -> Space:
    shape = tuple(sample.shape[1:])
    layouts = (declared or Image(3)).layouts(shape, [])
    if not layouts or isinstance(declared, Invariant) or len(shape) > 4:
        hint = " A volume of irreps is (B, C, D, H, W)." * isinstance(declared, Irreps)
        raise ValueError(
            f"Expected input{path} to be a batch that moves as {declared}, "
            f"got shape {tuple(sample.shape)}.{hint}"
        )
    if declared is not None and layouts[0].grid is None:
        if len(shape) == 4:
            raise ValueError(
                f"Expected a field of vectors as (B, 3, D, H, W), got input{path} with its "
                "components last. Permute it, and undo that in `forward=`."
            )
        return PointSpace(layouts[0], declared)
    if declared is None and shape[-1] <= 4 < min(shape[:3]) and len(set(shape[:3])) == 1:
        raise ValueError(
            f"Expected volumes (B, C, D, H, W), got {tuple(sample.shape)}, which looks "
            "channels-last. Pass volumes.movedim(-1, 1), and undo that in `forward=`."
        )
    return VolumeSpace(shape, declared)
