"""What the arguments of a torch operation say about its symmetry."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlie.auditing.spaces.layouts import Pair
from torchlie.transforms.base import Element
from torchlie.transforms.planar import GRID_MIRRORS, QUARTER_TURNS

# Kernels whose taps' Gram matrix changes by more than this are not equivariant; less could be
# the rounding of half precision.
_KERNEL_ASYMMETRY = 0.02
_MAX_TAPS = 32**2
# Only a layer on scalar channels shows its copies so plainly, and those are small.
_MAX_LIFTING_WEIGHTS = 2**16
_TURNS = ("rot90", "flip", "fliplr", "flipud")

Arguments = dict[str, Any]


@dataclass(frozen=True)
class Window:
    """A sliding window over maps of `size`. Pairs are (height, width); `padding` is both sides'."""

    size: Pair
    extent: Pair
    stride: Pair
    padding: Pair
    round_up: bool = False

    def output_size(self, size: int, axis: int) -> int:
        """The size that it makes of `size` along one axis."""
        steps = (size + self.padding[axis] - self.extent[axis]) / self.stride[axis]
        return (math.ceil(steps) if self.round_up else math.floor(steps)) + 1

    def fits(self, size: int, axis: int) -> bool:
        """Whether the last window ends where the padded map ends, as the first one starts."""
        room = size + self.padding[axis] - self.extent[axis]
        return room >= 0 and room % self.stride[axis] == 0

    @property
    def covers(self) -> bool:
        """Whether it is as large as its input, as it is when it pools over a map of any size."""
        return self.extent == self.size and self.padding == (0, 0)

    @property
    def misfits(self) -> bool:
        """Whether it samples its input off centre."""
        return not all(self.fits(self.size[axis], axis) for axis in (0, 1))


@dataclass(frozen=True)
class Operation:
    """One operation that bears on equivariance.

    Attributes:
        name: Such as "conv2d".
        window: How it changes the size of maps, where that is known.
        flaw: "padding", "crop", "upsampling" or "oblong"; empty when it has none.
        detail: The flaw's figures, for a message.
        kernel_breaks: The elements that its kernel cannot keep.
        copies: Whether its filters are a few turned copies of one another, as a finite group's are.
        earlier: The windows between the model's input and this operation.
    """

    name: str
    window: Window | None = None
    flaw: str = ""
    detail: str = ""
    kernel_breaks: frozenset[Element] = frozenset()
    copies: bool = False
    earlier: tuple[Window, ...] = ()

    @property
    def turns(self) -> bool:
        """Whether it makes a turned or flipped copy."""
        return self.name in _TURNS

    @property
    def slides(self) -> bool:
        """Whether it moves a window over a map, or pads one, along any number of axes."""
        return self.name == "pooling" or self.name.startswith(_SLIDING)

    def speaks_against(self, element: Element) -> bool:
        """Whether its arguments alone suggest that it breaks the element."""
        misfit = self.window is not None and self.window.misfits
        return misfit or bool(self.flaw) or element in self.kernel_breaks


def follow(windows: Sequence[Window], size: int, axis: int) -> int:
    """The size along one axis after these windows."""
    for window in windows:
        size = window.output_size(size, axis)
    return size


def follow_grid(windows: Sequence[Window], shape: Sequence[int]) -> tuple[int, ...]:
    """The sizes that these windows make of the last two of `shape`."""
    return tuple(follow(windows, size, axis) for axis, size in enumerate(shape[-2:]))


def _pair(value: Any) -> Pair:
    values = list(value) if isinstance(value, Sequence) else [value]
    return int(values[0]), int(values[-1])


def _window(given: Arguments, kernel: Any, stride: Any, padding: Any) -> Window:
    (kh, kw), (dh, dw), (ph, pw) = _pair(kernel), _pair(given.get("dilation", 1)), _pair(padding)
    extent, size = (dh * (kh - 1) + 1, dw * (kw - 1) + 1), _pair(given["input"].shape[-2:])
    return Window(size, extent, _pair(stride), (2 * ph, 2 * pw), given.get("ceil_mode", False))


def _kernel_breaks(weight: Tensor) -> frozenset[Element]:
    """The elements that no orthogonal actions on its channels could make the kernel keep."""
    height, width = weight.shape[-2:]
    if height * width > _MAX_TAPS:
        return frozenset()
    taps = weight.detach().reshape(-1, height * width).float()
    gram, places = (taps.T @ taps).cpu(), torch.arange(height * width).view(height, width)

    def breaks(element: Element) -> bool:
        order = element.move(places).flatten()
        return bool((gram[order][:, order] - gram).norm() > _KERNEL_ASYMMETRY * gram.norm())

    turns = (*QUARTER_TURNS, *GRID_MIRRORS)
    return frozenset(e for e in turns if (height == width or not e.swaps_axes) and breaks(e))


def _has_copies(weight: Tensor) -> bool:
    """Whether a quarter turn takes each filter to one of the others, and does move some."""
    if weight.shape[-1] == 1 or weight.numel() > _MAX_LIFTING_WEIGHTS:
        return False
    filters, turned = (one.detach().flatten(1).float() for one in (weight, weight.rot90(1, (2, 3))))
    gaps = torch.cdist(turned, filters) / filters.norm(dim=1).mean()
    return bool(gaps.amin(1).max() < _KERNEL_ASYMMETRY < gaps.diagonal().max())


def _convolution(given: Arguments) -> Operation:
    weight, padding = given["weight"], given.get("padding", 0)
    kernel, stride = weight.shape[-2:], given.get("stride", 1)
    window = _window(given, kernel, stride, 0 if isinstance(padding, str) else padding)
    if padding == "same":
        total = (window.extent[0] - 1, window.extent[1] - 1)
        window = Window(window.size, window.extent, window.stride, total)
        if total[0] % 2 or total[1] % 2:
            return Operation("conv2d", window, "padding", '"same" with an even kernel')
    if kernel[0] != kernel[1] or window.stride[0] != window.stride[1]:
        detail = f"kernel {_pair(kernel)} and stride {window.stride}"
        return Operation("conv2d", window, "oblong", detail, _kernel_breaks(weight))
    return Operation("conv2d", window, "", "", _kernel_breaks(weight), _has_copies(weight))


def _pool(given: Arguments) -> Operation:
    kernel, padding = given["kernel_size"], given.get("padding", 0)
    return Operation("pooling", _window(given, kernel, given.get("stride") or kernel, padding))


def _pad(given: Arguments) -> Operation | None:
    if (input := given["input"]).ndim < 4:
        return None
    left, right, top, bottom = (int(amount) for amount in [*given["pad"], 0, 0][:4])
    window = Window(_pair(input.shape[-2:]), (1, 1), (1, 1), (top + bottom, left + right))
    flaw = "" if left == right == top == bottom else "padding"
    return Operation("pad", window, flaw, f"left {left}, right {right}, top {top}, bottom {bottom}")


def _slice(given: Arguments) -> Operation | None:
    input, index = given["input"], given["index"]
    if input.ndim < 4 or not isinstance(index, tuple):
        return None
    reaches_the_end = len(index) == input.ndim or any(part is Ellipsis for part in index[:-2])
    if not (reaches_the_end and all(isinstance(part, slice) for part in index[-2:])):
        return None
    size = _pair(input.shape[-2:])
    rows, columns = (range(*index[axis - 2].indices(size[axis])) for axis in (0, 1))
    if not rows or not columns:
        return None
    stride = (rows.step, columns.step)
    if all(part.start in (None, 0) and part.stop is None for part in index[-2:]):
        return Operation("slicing", Window(size, (1, 1), stride, (0, 0)))
    if rows[0] + rows[-1] == size[0] - 1 and columns[0] + columns[-1] == size[1] - 1:
        return Operation("slicing", Window(size, (1, 1), stride, (-2 * rows[0], -2 * columns[0])))
    kept = f"rows {rows[0]} to {rows[-1]} and columns {columns[0]} to {columns[-1]}"
    return Operation("slicing", None, "crop", f"{kept} of a {size[0]}×{size[1]} map")


def _transposed_convolution(given: Arguments) -> Operation:
    if any(_pair(extra := given.get("output_padding", 0))):
        return Operation("conv_transpose2d", None, "padding", f"output_padding={extra}")
    return Operation("conv_transpose2d", kernel_breaks=_kernel_breaks(given["weight"]))


def _interpolate(given: Arguments) -> Operation:
    old, size, scale = given["input"].shape[-1], given.get("size"), given.get("scale_factor")
    new = _pair(size)[1] if size is not None else old * torch.tensor(scale).flatten()[-1]
    flaw = "upsampling" if given.get("mode", "nearest") == "nearest" and new % old else ""
    return Operation("interpolate", None, flaw, f"{old} to {int(new)}")


# Each function's reader, and the names of its leading arguments.
_READERS = {
    "conv2d": (_convolution, "input weight bias stride padding dilation"),
    "conv_transpose2d": (
        _transposed_convolution,
        "input weight bias stride padding output_padding",
    ),
    "max_pool2d": (_pool, "input kernel_size stride padding dilation ceil_mode"),
    "avg_pool2d": (_pool, "input kernel_size stride padding ceil_mode"),
    "pad": (_pad, "input pad"),
    "__getitem__": (_slice, "input index"),
    "interpolate": (_interpolate, "input size scale_factor mode"),
}
_NOTED = ("linear", "batch_norm", "layer_norm", "group_norm", "instance_norm", "prelu", "roll")
_SLIDING = ("conv", "max_pool", "avg_pool", "lp_pool", "unfold", "pad", "stft")


def read_operation(name: str, args: tuple, kwargs: dict) -> Operation | None:
    """What to remember of a call to the torch function `name`."""
    if found := _READERS.get(name.removesuffix("_with_indices")):
        read, names = found
        # Arguments in a form that is not foreseen cost a clue, not the audit.
        with suppress(TypeError, ValueError, LookupError):
            if operation := read(dict(zip(names.split(), args, strict=False)) | kwargs):
                return operation
    noted = name in (*_NOTED, *_TURNS) or name.startswith(_SLIDING)
    return Operation(name) if noted else None
