"""The field types of e2cnn and escnn, by duck typing: neither is imported."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlie.transforms.planar import Element, PlanarGroup, tidy


def _symmetries(field_type: Any) -> tuple[int, float | None] | None:
    """The number of rotations (0: all) and a mirror's axis in degrees; None off the plane."""
    space = field_type.gspace
    if space.dimensionality != 2:
        return None
    if hasattr(space, "flips_order"):  # escnn
        twice_the_axis, order = space._sg_id
        axis = None if twice_the_axis is None else twice_the_axis / 2
    else:
        axis = getattr(space, "axis", None)
        group = space.fibergroup
        if type(space).__name__ == "Flip2dOnR2":
            order = 1
        else:
            order = getattr(group, "rotation_order", None) or group.order()
    return max(order, 0), None if axis is None else tidy(math.degrees(axis), 180)


def is_planar(field_type: Any) -> bool:
    """Whether the type says how its channels follow rotations of the plane."""
    return _symmetries(field_type) is not None


def declared_group(field_type: Any) -> PlanarGroup | None:
    """The group under which the type says how it transforms."""
    found = None if field_type is None else _symmetries(field_type)
    return None if found is None else PlanarGroup(found[0], mirrors=found[1] is not None)


def declared_axis(field_type: Any) -> float | None:
    """The axis of one of the type's mirrors, in degrees."""
    found = None if field_type is None else _symmetries(field_type)
    return None if found is None else found[1]


def is_scalar(field_type: Any) -> bool:
    """Whether every field is trivial."""
    return all(field.is_trivial() for field in field_type.representations)


def representation(field_type: Any, element: Element) -> Tensor | None:
    """The declared ρ(element), (C, C) in float64, or None where the type declares nothing."""
    found = None if field_type is None else _symmetries(field_type)
    if found is None:
        return None
    order, axis = found
    if element.mirror and axis is None:
        return None
    angle = 2 * (element.angle - (axis or 0)) if element.mirror else element.angle
    if not PlanarGroup(order).has_rotation(angle):
        return None

    group, flip = field_type.gspace.fibergroup, int(element.mirror)
    in_escnn = hasattr(field_type.gspace, "flips_order")
    rotation = round(angle * order / 360) % order if order else math.radians(angle % 360)
    member: Any = rotation if axis is None else flip if order == 1 else (flip, rotation)
    if in_escnn:
        member = group.element(member, "int" if order else "radians")
    # One matrix for each kind of field: the library's own direct sum is dense and slow.
    kinds = {id(field): field for field in field_type.representations}
    blocks = {key: torch.from_numpy(np.array(field(member), float)) for key, field in kinds.items()}
    return torch.block_diag(*(blocks[id(field)] for field in field_type.representations))
