"""Points and boxes, which translations move too."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element, Frame, downwards
from torchlie.symmetry.types.base import POINTS, Entries, Misfit, Type, multiply
from torchlie.symmetry.types.entries import Pairs, read_pairs, require_choice, spelled, swapped
from torchlie.symmetry.types.fields import Field

_UNITS = ("pixels", "fraction")


def _on_image(element: Element, dim: int, units: str, corner: float) -> tuple[Tensor, ...]:
    """The matrix, the offset and the image's size afterwards, in an image's own coordinates.

    `corner` is the coordinate, in pixels, of the image's top left corner.
    """
    if not element.grid:
        raise Misfit(f'units="{units}" needs an image among the inputs')
    matrix = downwards(element.matrix.cpu().double())[:dim, :dim]
    grids = element.grid, element.grid_after(element.grid)
    before, after = (matrix.new_tensor(grid[::-1][:dim]) for grid in grids)
    shift = element.translation.cpu().double()[:dim] * matrix.new_tensor([1, -1, -1][:dim])
    if units == "fraction":
        offset = (after / 2 - matrix @ before / 2 + shift) / after
        return matrix * before / after[:, None], offset, torch.ones_like(after)
    return matrix, after / 2 + corner - matrix @ (before / 2 + corner) + shift, after


def _affine(matrix: Tensor, offset: Tensor, x: Tensor) -> Tensor:
    moved = multiply(matrix, x)
    if not offset.any():
        return moved
    whole = moved.is_floating_point() or offset.equal(offset.round())
    return moved + offset.to(moved.dtype if whole else torch.float32).to(x.device)


@dataclass(frozen=True, init=False, repr=False)
class Points(Entries):
    """Positions, (..., d). Without units they are about the origin, with y up.

    Args:
        units: Beside an image, "pixels" has the pixels' centres at 0 ... W − 1, and "fraction"
            has the edges at 0 and 1. Both have x to the right, and y down.
        swap: Pairs of rows, along the axis before the last, that change places in a mirror.

    Example:
        >>> from torchlie.symmetry import Points
        >>> Points("pixels", swap=[(1, 2)])  # a nose, and two eyes
        Points(units="pixels", swap=[(1, 2)])
    """

    units: str | None
    swap: Pairs
    precedence = POINTS

    def __init__(self, units: str | None = None, swap: Iterable[Iterable[int]] = ()) -> None:
        require_choice("units", units, (None, *_UNITS))
        vars(self).update(units=units, swap=read_pairs(swap, "Points"))

    def width(self, dim: int) -> int:
        return dim

    def settled(self, shape: tuple[int, ...], frame: Frame) -> Type:
        is_field = len(shape) == len(frame.axes) + 2 and shape[1] == len(frame.axes) != shape[-1]
        return Field(self) if is_field and not self.swap else self

    def validate(self, group: TransformGroup) -> None:
        if group.has_border and self.units is None:
            raise ValueError(
                'Expected no "points" with "shifts", which moves pixels. For positions in the '
                'image use Points(units="pixels"), and for point sets "SE(2)" or "SE(3)".'
            )

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        dim = 1 if len(element.matrix) == 1 else self.dimension(element, x.shape[-1])
        if self.units is None:
            return _affine(element.matrix[:dim, :dim], element.translation[:dim], x)
        corner = -0.5 if self.units == "pixels" else 0
        matrix, offset, size = _on_image(element, dim, self.units, corner)
        moved = _affine(matrix, offset, x)
        if not element.wraps:
            return moved
        wrapped = ((moved - corner) % size.to(moved) + corner).to(moved.dtype)
        return torch.where(offset.to(x.device) != 0, wrapped, moved)

    def on_rows(self, element: Element, x: Tensor) -> Tensor:
        return swapped(self.swap, element, x, -2) if self.swap else x

    def __repr__(self) -> str:
        return spelled("Points", units=(self.units, None), swap=(list(self.swap), []))


@dataclass(frozen=True, repr=False)
class Boxes(Entries):
    """Upright boxes in an image, (..., 4), with x to the right and y down.

    Args:
        format: "xyxy" for two corners, "xywh" for a corner and a size, or "cxcywh" for the centre
            and a size.
        units: "pixels" has the image's edges at 0 and W, and "fraction" at 0 and 1.
        unordered: Whether the boxes (B, N, 4) may come in any order, and are matched first.

    Example:
        >>> from torchlie.symmetry import Boxes
        >>> Boxes("cxcywh", units="fraction")  # as DETR gives them
        Boxes("cxcywh", units="fraction")
    """

    format: str
    units: str = "pixels"
    unordered: bool = False

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("xyxy", "xywh", "cxcywh"))
        require_choice("units", self.units, _UNITS)

    def width(self, dim: int) -> int:
        return 2 * dim

    def validate(self, group: TransformGroup) -> None:
        if group.exact_part != group:
            raise ValueError(
                f"Expected a group that keeps {self} upright, got {group}, which has oblique "
                f"angles. Use {group.exact_part}, or give the corners as Points."
            )

    def is_defined(self, element: Element) -> bool:
        return element.on_grid

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        matrix, offset, _ = _on_image(element, self.dimension(element, x.shape[-1]), self.units, 0)
        if not element.on_grid:
            raise Misfit(f"{element} is oblique, and would not leave a box upright")
        first, second = x.chunk(2, -1)
        first, backward = _affine(matrix, offset, first), (matrix.sum(1) < 0).to(x.device)
        if self.format == "xyxy":
            second = _affine(matrix, offset, second)
            corners = torch.where(backward, second, first), torch.where(backward, first, second)
            return torch.cat(corners, -1)
        size = multiply(matrix.abs(), second)
        first = torch.where(backward, first - size, first) if self.format == "xywh" else first
        return torch.cat([first, size], -1)

    def __repr__(self) -> str:
        options = {"units": (self.units, "pixels"), "unordered": (self.unordered, False)}
        return spelled("Boxes", self.format, **options)
