"""What the arguments of a torch operation say about its symmetry."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchlie.symmetry.groups.elements import Element

# Kernels whose taps' Gram matrix changes by more than this are not equivariant; less could be
# the rounding of half precision.
_KERNEL_ASYMMETRY = 0.02
_MAX_TAPS = 32**2
# Only a layer on scalar channels shows its copies so plainly, and those are small.
_MAX_LIFTING_WEIGHTS = 2**16
_TURNS = ("rot90", "flip", "fliplr", "flipud")
_FOURIER = ("fft_fft", "fft_fft2", "fft_fftn", "fft_rfft", "fft_rfft2", "fft_rfftn")

_SIDES = ("left", "right", "top", "bottom", "front", "back")

Sizes = tuple[int, ...]
Arguments = dict[str, Any]


@dataclass(frozen=True)
class Window:
    """A sliding window over maps of `size`. `padding` is both sides'."""

    size: Sizes
    extent: Sizes
    stride: Sizes
    padding: Sizes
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
        return self.extent == self.size and not any(self.padding)

    @property
    def misfits(self) -> bool:
        """Whether it samples its input off centre."""
        return not all(self.fits(self.size[axis], axis) for axis in range(len(self.size)))


@dataclass(frozen=True, eq=False)
class Operation:
    """One operation that bears on equivariance.

    Attributes:
        name: Such as "conv2d".
        window: How it changes the size of maps, where that is known.
        flaw: "padding", "crop", "upsampling" or "oblong"; empty when it has none.
        detail: The flaw's figures, for a message.
        kernel: Its weights, if it is a convolution.
        periods: If it is a Fourier transform, the lengths after which it may wrap round.
        earlier: The windows between the model's input and this operation.
    """

    name: str
    window: Window | None = None
    flaw: str = ""
    detail: str = ""
    kernel: Tensor | None = None
    periods: Sizes = ()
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
        return misfit or bool(self.flaw) or self.kernel_breaks(element)

    def kernel_breaks(self, element: Element) -> bool:
        """Whether no orthogonal actions on its channels could make the kernel keep the element."""
        if self.kernel is None or element.translation.any():
            return False
        size = self.kernel.shape[2:]
        if size.numel() > _MAX_TAPS or not element.fits(size) or element.grid_after(size) != size:
            return False
        order, gram = element.move(torch.arange(size.numel()).view(size)).flatten(), self._gram
        return bool((gram[order][:, order] - gram).norm() > _KERNEL_ASYMMETRY * gram.norm())

    @cached_property
    def _gram(self) -> Tensor:
        assert self.kernel is not None
        taps = self.kernel.flatten(2).flatten(0, 1).float()
        return (taps.T @ taps).cpu()

    @property
    def has_copies(self) -> bool:
        """Whether a quarter turn takes each filter to one of the others, and does move some."""
        weight = self.kernel
        if weight is None or weight.ndim != 4 or weight.numel() > _MAX_LIFTING_WEIGHTS:
            return False
        if not 1 < weight.shape[-1] == weight.shape[-2]:
            return False
        filters, turned = (one.flatten(1).float() for one in (weight, weight.rot90(1, (2, 3))))
        gaps = torch.cdist(turned, filters) / filters.norm(dim=1).mean()
        return bool(gaps.amin(1).max() < _KERNEL_ASYMMETRY < gaps.diagonal().max())

    @property
    def has_weights(self) -> bool:
        """Whether it is a dense layer, a convolution or a norm."""
        return self.name in _WEIGHTED or self.name.startswith("conv")


def follow(windows: Sequence[Window], size: int, axis: int) -> int:
    """The size along one axis after these windows."""
    for window in windows:
        size = window.output_size(size, axis)
    return size


def follow_grid(windows: Sequence[Window], shape: Sequence[int], rank: int) -> Sizes:
    """The sizes that these windows make of the last `rank` of `shape`."""
    return tuple(follow(windows, size, axis) for axis, size in enumerate(shape[-rank:]))


def size_text(size: Sequence[int]) -> str:
    return "×".join(map(str, size))


def _sizes(value: Any, rank: int) -> Sizes:
    values = list(value) if isinstance(value, Sequence) else [value]
    return tuple(map(int, (values * rank)[-rank:]))


def _window(given: Arguments, rank: int, kernel: Any, stride: Any, padding: Any) -> Window:
    steps = zip(_sizes(kernel, rank), _sizes(given.get("dilation", 1), rank), strict=True)
    return Window(
        _sizes(given["input"].shape, rank),
        tuple(dilation * (size - 1) + 1 for size, dilation in steps),
        _sizes(stride, rank),
        tuple(2 * side for side in _sizes(padding, rank)),
        given.get("ceil_mode", False),
    )


def _oblong(window: Window, kernel: Any) -> tuple[str, str]:
    """The flaw of a window that treats the axes differently, and its figures."""
    if len({*window.extent}) == len({*window.stride}) == 1 or window.covers:
        return "", ""
    return "oblong", f"kernel {_sizes(kernel, len(window.size))} and stride {window.stride}"


def _convolution(given: Arguments, rank: int) -> Operation:
    weight, padding, name = given["weight"], given.get("padding", 0), f"conv{rank}d"
    kernel, stride = weight.shape[2:], given.get("stride", 1)
    window = _window(given, rank, kernel, stride, 0 if isinstance(padding, str) else padding)
    if padding == "same":
        window = replace(window, padding=tuple(extent - 1 for extent in window.extent))
        if any(total % 2 for total in window.padding):
            return Operation(name, window, "padding", '"same" with an even kernel')
    return Operation(name, window, *_oblong(window, kernel), weight.detach())


def _pool(given: Arguments, rank: int) -> Operation:
    kernel, padding = given["kernel_size"], given.get("padding", 0)
    window = _window(given, rank, kernel, given.get("stride") or kernel, padding)
    return Operation("pooling", window, *_oblong(window, kernel))


def _pad(given: Arguments, rank: int) -> Operation | None:
    if (input := given["input"]).ndim < rank + 2:
        return None
    amounts = [int(amount) for amount in [*given["pad"], *[0] * len(_SIDES)][: 2 * rank]]
    totals = tuple(sum(amounts[2 * axis : 2 * axis + 2]) for axis in reversed(range(rank)))
    window = Window(_sizes(input.shape, rank), (1,) * rank, (1,) * rank, totals)
    detail = ", ".join(f"{side} {amount}" for side, amount in zip(_SIDES, amounts, strict=False))
    return Operation("pad", window, "padding" if len(set(amounts)) > 1 else "", detail)


def _slice(given: Arguments, rank: int) -> Operation | None:
    input, index = given["input"], given["index"]
    if input.ndim < rank + 2 or not isinstance(index, tuple) or len(index) < rank:
        return None
    reaches_the_end = len(index) == input.ndim or any(part is Ellipsis for part in index[:-rank])
    if not (reaches_the_end and all(isinstance(part, slice) for part in index[-rank:])):
        return None
    size, parts, ones = _sizes(input.shape, rank), index[-rank:], (1,) * rank
    kept = [range(*part.indices(length)) for part, length in zip(parts, size, strict=True)]
    if not all(kept):
        return None
    stride = tuple(line.step for line in kept)
    if all(part.start in (None, 0) and part.stop is None for part in parts):
        return Operation("slicing", Window(size, ones, stride, (0,) * rank))
    if all(line[0] + line[-1] == length - 1 for line, length in zip(kept, size, strict=True)):
        return Operation("slicing", Window(size, ones, stride, tuple(-2 * one[0] for one in kept)))
    named = zip(("slices", "rows", "columns")[-rank:], kept, strict=True)
    lines = " and ".join(f"{name} {line[0]} to {line[-1]}" for name, line in named)
    return Operation("slicing", None, "crop", f"{lines} of a {size_text(size)} map")


def _transposed_convolution(given: Arguments, rank: int) -> Operation:
    name = f"conv_transpose{rank}d"
    if any(_sizes(extra := given.get("output_padding", 0), rank)):
        return Operation(name, None, "padding", f"output_padding={extra}")
    return Operation(name, kernel=given["weight"].detach())


def _interpolate(given: Arguments, rank: int) -> Operation:
    old, size, scale = given["input"].shape[-1], given.get("size"), given.get("scale_factor")
    new = _sizes(size, 1)[0] if size is not None else old * torch.tensor(scale).flatten()[-1]
    flaw = "upsampling" if given.get("mode", "nearest") == "nearest" and new % old else ""
    return Operation("interpolate", None, flaw, f"{old} to {int(new)}")


def _fourier(name: str, given: Arguments, rank: int) -> Operation:
    lengths = given.get("n") or given.get("s") or given["input"].shape
    return Operation(name, periods=_sizes(lengths, rank))


# Each function's reader, and the names of its leading arguments. N is the rank of the maps.
_READERS: dict[str, tuple[Callable[[Arguments, int], Operation | None], str]] = {
    "convNd": (_convolution, "input weight bias stride padding dilation"),
    "conv_transposeNd": (
        _transposed_convolution,
        "input weight bias stride padding output_padding",
    ),
    "max_poolNd": (_pool, "input kernel_size stride padding dilation ceil_mode"),
    "avg_poolNd": (_pool, "input kernel_size stride padding ceil_mode"),
    "pad": (_pad, "input pad"),
    "__getitem__": (_slice, "input index"),
    "interpolate": (_interpolate, "input size scale_factor mode"),
    **{name: (partial(_fourier, name), "input n") for name in _FOURIER},
}
NORMS = frozenset(["batch_norm", "layer_norm", "group_norm", "instance_norm", "rms_norm"])
_WEIGHTED = NORMS | {"linear", "prelu"}
_SLIDING = ("conv", "max_pool", "avg_pool", "lp_pool", "unfold", "pad", "stft")


def read_operation(name: str, args: tuple, kwargs: dict, rank: int) -> Operation | None:
    """What to remember of a call to the torch function `name`, on maps with `rank` axes."""
    if found := _READERS.get(name.removesuffix("_with_indices").replace(f"{rank}d", "Nd")):
        read, names = found
        # Arguments in a form that is not foreseen cost a clue, not the audit.
        with suppress(TypeError, ValueError, LookupError, AttributeError):
            if operation := read(dict(zip(names.split(), args, strict=False)) | kwargs, rank):
                return operation
    noted = name in (*_WEIGHTED, *_TURNS, "roll", "grad") or name.startswith((*_SLIDING, "fft_"))
    return Operation(name) if noted else None
