"""The field types of e2cnn and escnn, by duck typing: neither library is imported."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import PlanarGroup, as_turn, tidy
from torchlie.symmetry.groups.solid import SolidGroup
from torchlie.symmetry.types.base import Entries


def read_fields(field_type: Any) -> "Fields | None":
    """What a field type declares; None without one, or for one with no plane or space."""
    if field_type is None or (space := field_type.gspace).dimensionality not in (2, 3):
        return None
    if space.dimensionality == 3:
        return _read_solid_fields(field_type)
    if hasattr(space, "flips_order"):  # escnn
        twice_the_axis, order = space._sg_id
        axis = None if twice_the_axis is None else twice_the_axis / 2
    else:
        axis = getattr(space, "axis", None)
        order = getattr(space.fibergroup, "rotation_order", None) or space.fibergroup.order()
        order = 1 if type(space).__name__ == "Flip2dOnR2" else order
    axis = None if axis is None else tidy(math.degrees(axis), 180)
    return Fields(field_type, PlanarGroup(max(order, 0), axis))


@dataclass(frozen=True, repr=False)
class Fields(Entries):
    """The channels of a field type on the plane."""

    field_type: Any
    group: TransformGroup

    @property
    def is_invariant(self) -> bool:
        return all(field.is_trivial() for field in self.field_type.representations)

    def width(self, dim: int) -> int:
        return self.field_type.size

    def is_defined(self, element: Element) -> bool:
        return self.is_invariant or self.member(element) is not None

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        self.dimension(element, x.shape[-1])
        return x if self.is_invariant else super().on_entries(element, x)

    def __repr__(self) -> str:
        return f"{self.field_type.size} channels of fields"

    def member(self, element: Element) -> Any:
        """The element as the library has it; None if it is not in the group."""
        turn = as_turn(element)
        if turn is None or turn not in self.group or not isinstance(self.group, PlanarGroup):
            return None
        order, axis, space = self.group.order, self.group.axis, self.field_type.gspace
        angle = 2 * (turn.angle - (axis or 0)) if turn.mirror else turn.angle
        rotation = round(angle * order / 360) % order if order else math.radians(angle % 360)
        flip = int(turn.mirror)
        member: Any = rotation if axis is None else flip if order == 1 else (flip, rotation)
        if hasattr(space, "flips_order"):
            member = space.fibergroup.element(member, "int" if order else "radians")
        return member

    def representation(self, element: Element) -> Tensor | None:
        if (member := self.member(element)) is None:
            return None
        # One matrix for each kind of field: the library's own direct sum is dense and slow.
        fields = self.field_type.representations
        kinds = {id(field): field for field in fields}
        blocks = {key: torch.tensor(_block(_Same(one), member)) for key, one in kinds.items()}
        if len(blocks) == 1:
            return blocks.popitem()[1]
        return torch.block_diag(*(blocks[id(field)] for field in fields))


class _Same:
    """A key for an object whose own hash is slow. It keeps the object, and so its id, alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@lru_cache(maxsize=1024)
def _block(field: _Same, member: Any) -> np.ndarray:
    return np.array(field.value(member), float)


def _read_solid_fields(field_type: Any) -> "SolidFields":
    """What one of escnn's field types in space declares of the cube's symmetries."""
    cube = SolidGroup(mirrors=True, cube=True)
    tested, fields = cube.elements(None, []), SolidFields(field_type, cube)
    kept = {element for element in tested if fields.member(element) is not None}
    return SolidFields(field_type, cube.largest(kept, tested))


@dataclass(frozen=True, repr=False)
class SolidFields(Fields):
    """A field type in space."""

    def member(self, element: Element) -> Any:
        """The member of escnn's group that turns space as the element does, or None."""
        return _member(self.field_type.gspace, element)


@lru_cache(maxsize=1024)
def _member(space: Any, element: Element) -> Any:
    group, matrix = space.fibergroup, element.in_dimension(3).numpy()
    candidates = [] if group.continuous else group.elements
    if type(group).__name__ in ("SO3", "O3"):
        rotation = -matrix if element.reflects else matrix
        proper = type(group).__name__ == "SO3"
        candidates = [
            group.element(rotation if proper else (int(element.reflects), rotation), "MAT")
        ]
    elif group.continuous:  # about one axis
        candidates = group.grid(4, type="regular") if type(group).__name__ == "SO2" else []
    return next(
        (g for g in candidates if np.allclose(space.basespace_action(g), matrix, atol=1e-6)), None
    )


def sample_count(module: Any) -> int | None:
    """The orientations at which one of escnn's Fourier nonlinearities samples its fields."""
    fourier = any(base.__name__.endswith("FourierPointwise") for base in type(module).__mro__)
    return len(module.A) if fourier and hasattr(module, "A") else None
