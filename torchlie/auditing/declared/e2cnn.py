"""The field types of e2cnn and escnn, by duck typing: neither library is imported."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlie.auditing.declared.base import Declaration
from torchlie.auditing.spaces.layouts import Layout
from torchlie.transforms.base import Element
from torchlie.transforms.planar import PlanarGroup, Turn, tidy


def read_fields(field_type: Any) -> "Fields | None":
    """What a field type declares; None without one, or for one off the plane."""
    if field_type is None or (space := field_type.gspace).dimensionality != 2:
        return None
    if hasattr(space, "flips_order"):  # escnn
        twice_the_axis, order = space._sg_id
        axis = None if twice_the_axis is None else twice_the_axis / 2
    else:
        axis = getattr(space, "axis", None)
        order = getattr(space.fibergroup, "rotation_order", None) or space.fibergroup.order()
        order = 1 if type(space).__name__ == "Flip2dOnR2" else order
    axis = None if axis is None else tidy(math.degrees(axis), 180)
    return Fields(field_type, PlanarGroup(max(order, 0), axis))


@dataclass(frozen=True)
class Fields(Declaration):
    """A field type on the plane."""

    field_type: Any
    group: PlanarGroup

    @property
    def are_scalar(self) -> bool:
        """Whether every field is trivial."""
        return all(field.is_trivial() for field in self.field_type.representations)

    def layouts(self, shape: tuple[int, ...], proposed: list[Layout]) -> list[Layout]:
        if shape[:1] != (self.field_type.size,):
            return []
        return [Layout(shape, tuple(range(1, len(shape))), shape[1:] if len(shape) == 3 else None)]

    def __str__(self) -> str:
        return f"{self.field_type.size} channels of fields"

    def representation(self, element: Element) -> Tensor | None:
        turn = element if isinstance(element, Turn) else Turn(0)
        if turn not in self.group:
            return None
        order, axis, space = self.group.order, self.group.axis, self.field_type.gspace
        angle = 2 * (turn.angle - (axis or 0)) if turn.mirror else turn.angle
        rotation = round(angle * order / 360) % order if order else math.radians(angle % 360)
        flip = int(turn.mirror)
        member: Any = rotation if axis is None else flip if order == 1 else (flip, rotation)
        if hasattr(space, "flips_order"):
            member = space.fibergroup.element(member, "int" if order else "radians")
        # One matrix for each kind of field: the library's own direct sum is dense and slow.
        fields = self.field_type.representations
        kinds = {id(field): field for field in fields}
        blocks = {key: torch.from_numpy(np.array(one(member), float)) for key, one in kinds.items()}
        return torch.block_diag(*(blocks[id(field)] for field in fields))


def sample_count(module: Any) -> int | None:
    """The orientations at which one of escnn's Fourier nonlinearities samples its fields."""
    fourier = any(base.__name__.endswith("FourierPointwise") for base in type(module).__mro__)
    return len(module.A) if fourier and hasattr(module, "A") else None
