"""Images, volumes and signals, with whatever moves beside them."""

from collections.abc import Mapping

from torch import Tensor

from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.axes import AlongAxes
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Frame
from torchlie.symmetry.types import IMAGE
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.entries import Vectors
from torchlie.symmetry.types.fields import Field

_SHAPES = {1: "signals (B, C, T)", 2: "images (B, C, H, W)", 3: "volumes (B, C, D, H, W)"}
# So few entries on the last axis, beside larger ones, are the channels of a picture.
_MOST_COLOURS = 4


class GridInputs(Inputs):
    """The leading input has a grid, whether or not the group moves its pixels."""

    def __init__(
        self, batch: InputBatch, group: TransformGroup, types: Mapping[str, Type], typed: bool
    ) -> None:
        tensors, path = batch.tensors(), batch.path or ""
        lead, shape = types[path], tuple(batch.inputs.shape)
        names_axes = isinstance(group, AlongAxes) and bool(group.axes)
        ndim = len(shape)
        if group.has_border and not names_axes:
            # Three axes are a signal's, but for a lone "image", or a mask beside a whole image.
            ndim = max(tensors[one].ndim for one, kind in types.items() if isinstance(kind, Field))
            ndim = 4 if ndim == 3 and typed and not path and lead == IMAGE else ndim
        axes = group.positions(ndim, lead.axis if isinstance(lead, Field) else None)
        if isinstance(lead, Field) and not names_axes:
            _check_shape(shape, lead, len(axes), group)
        sizes = tuple(shape[axis] for axis in axes) if len(axes) < len(shape) else ()
        super().__init__(batch, group, Frame(axes, sizes, ndim), types)
        if ndim > len(shape) and not path:
            self.notes.append(
                f"The input {shape} was read as images (B, H, W), and shifted along both axes. "
                "For series (B, C, T), use Shifts([-1]); for images, Shifts([-2, -1])."
            )
        for other, kind in self.types.items():
            self._check_beside(other, types[other], kind, tuple(tensors[other].shape))

    def _may_move(self, tensor: Tensor) -> bool:
        rank = len(self.frame.sizes)
        return 0 < rank < tensor.ndim and tensor.shape[-rank:] == self.frame.sizes

    def _check_beside(self, path: str, given: Type, kind: Type, shape: tuple[int, ...]) -> None:
        if isinstance(given, Vectors) and isinstance(kind, Field) and kind.axis == -1:
            raise ValueError(
                f"Expected a field of vectors as {_SHAPES.get(len(self.frame.axes))}, got "
                f"input{path} with its components last. Permute it, or give it the type "
                "Field(Vectors(), axis=-1)."
            )
        if self.group.has_border and isinstance(kind, Field):
            sizes = tuple(shape[axis] for axis in kind.positions(self.frame, len(shape)))
            if sizes != self.frame.sizes:
                raise ValueError(
                    f"Expected input{path} to end in {self.frame.sizes} as input{self.path} does, "
                    f"got {shape}. Give both one size, and resize it in `forward=`."
                )


def _check_shape(shape: tuple[int, ...], lead: Field, rank: int, group: TransformGroup) -> None:
    """Where the group does not name its axes, the inputs must have the usual ones."""
    if not rank:
        return
    too_small = group.has_border and min(shape[-rank:]) < 2
    if rank not in _SHAPES or len(shape) - rank not in (1, 2) or too_small:
        *others, last = _SHAPES.values()
        usual = f"{', '.join(others)} or {last} to shift" if group.has_border else _SHAPES[rank]
        raise ValueError(
            f"Expected {usual}, got shape {shape}. For other inputs, name the axes with Flips, "
            "Turns or Shifts."
        )
    if lead == IMAGE and len(shape) == rank + 2 and shape[-1] <= _MOST_COLOURS < min(shape[1:-1]):
        if rank == 3 and not group.has_border and len(set(shape[1:-1])) > 1:
            return  # a thin volume with many channels
        raise ValueError(
            f"Expected {_SHAPES[rank]}, got {shape}, which looks channels-last. Give it the type "
            "Field(axis=-1), or pass inputs.movedim(-1, 1) and undo that in `forward=`."
        )
