"""Input sizes at which a model's strides fit. Each is tried on the model before it is advised."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product

import torch.nn.functional as F
from torch import Tensor

from torchlie.auditing.judge.remedies import REFITS
from torchlie.auditing.trace.operations import Operation, Window, follow, follow_grid, size_text
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import REJECTIONS, Subject
from torchlie.models.batches import InputBatch
from torchlie.symmetry.types.base import Type

# How far from the image's size to look for one that fits.
_SEARCH = 128
# Inputs for a pass that only reads sizes.
_FEW = 2
_RULE = "size + 2·padding − kernel must be a multiple of the stride"

Size = tuple[int, ...]


class SizeAdvice:
    """Remedies for the strides of one model."""

    def __init__(
        self, subject: Subject, batch: InputBatch, traced: Callable[[InputBatch], list[Site]]
    ) -> None:
        self._subject, self._image = subject, subject.space.layout.grid or ()
        self._batch, self._traced = subject.few(batch, _FEW), traced

    def remedy(self) -> str:
        """What to do about a stride that does not fit."""
        if self._sizes:
            square = len(set(self._image)) == 1
            sizes = " or ".join(size_text(size[:1] if square else size) for size in self._sizes)
            return (
                f"Use an input of size {sizes}, or change the kernel or padding: {_RULE}. {REFITS}"
            )
        return f"Change the kernel or padding, or the size of its input: {_RULE}. {REFITS}"

    @cached_property
    def _sizes(self) -> list[Size]:
        """The nearest sizes below and above the input's at which every stride fits."""
        windows = [
            (*op.earlier, op.window)
            for op in _windowed(self._subject.sites)
            if op.window
            and follow_grid(op.earlier, self._image, len(self._image)) == op.window.size
        ]
        # One pass cannot tell whether a window as large as its map would grow with the map.
        growing = [chain for chain in windows if not any(window.covers for window in chain)]
        for chains in (growing, windows) if len(growing) < len(windows) else (windows,):
            nearest = [_nearest(chains, size, axis) for axis, size in enumerate(self._image)]
            sizes = [
                size
                for size in product(*nearest)
                if size != self._image and (len(set(size)) == 1 or len(set(self._image)) > 1)
            ]
            if fitting := list(filter(self._fits, sizes)):
                return fitting
        return []

    def _fits(self, size: Size) -> bool:
        def resize(_: Type, inputs: Tensor) -> Tensor:
            if inputs.shape[1:][-len(size) :] != self._image:
                return inputs
            growth = [new - old for new, old in zip(size, self._image, strict=True)]
            return F.pad(inputs, [side for more in growth[::-1] for side in (0, more)])

        try:
            tried = self._traced(self._subject.space.inputs.map(self._batch, resize))
        except REJECTIONS:
            return False  # the model takes one size only
        return not any(op.window and op.window.misfits for op in _windowed(tried))


def _windowed(sites: Sequence[Site]) -> list[Operation]:
    return [op for site in sites for op in site.operations if op.window is not None]


def _nearest(chains: Sequence[tuple[Window, ...]], size: int, axis: int) -> list[int]:
    """The nearest sizes along one axis at which each chain's last window fits."""

    def works(candidate: int) -> bool:
        return all(one[-1].fits(follow(one[:-1], candidate, axis), axis) for one in chains)

    if works(size):
        return [size]
    sides = range(size - 1, max(size - _SEARCH, 0), -1), range(size + 1, size + _SEARCH)
    return [found for side in sides if (found := next(filter(works, side), None))]
