"""The user's inputs as batches, whatever form they came in."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchlie.models.pytrees import find_tensors, map_tensors

_IMAGE_KEYS = ("image", "images", "pixel_values", "img", "x", "input", "inputs", "points", "pos")
# Without `batch_size`: at most this many inputs, and this many values (55 RGB images of 224²).
_MAX_BATCH, _MAX_BATCH_VALUES = 64, 2**23


@dataclass(frozen=True)
class InputBatch:
    """Inputs (B, ...), their declared field type, and the loader's item that they came in."""

    inputs: Tensor
    field_type: Any
    item: Any

    def __len__(self) -> int:
        return len(self.inputs)

    def take(self, rows: slice | Tensor) -> "InputBatch":
        """These rows of the inputs, and of all that came with them."""

        def cut(_: str, tensor: Tensor) -> Tensor:
            return tensor[rows] if tensor.ndim and len(tensor) == len(self) else tensor

        return InputBatch(self.inputs[rows], self.field_type, map_tensors(self.item, cut))


def as_batch(item: Any) -> InputBatch:
    """Find the inputs in a tensor, an array, or a loader's tuple or dict."""
    if isinstance(item, np.ndarray):
        item = torch.from_numpy(item.copy())
    named = [item[key] for key in _IMAGE_KEYS if key in item] if isinstance(item, Mapping) else []
    found = list(find_tensors(named)) or list(find_tensors(item))
    if not found:
        raise TypeError(
            "Expected inputs as a tensor, or as batches that hold a tensor, "
            f"got {type(item).__name__}."
        )
    # Labels may come first: the inputs are the first tensor that could be images or point sets.
    best = max(found, key=lambda one: min(one.tensor.ndim, 3))
    if best.tensor.ndim < 2:
        raise ValueError(
            f"Expected a batch of inputs, such as (B, C, H, W), got {tuple(best.tensor.shape)}."
        )
    return InputBatch(best.tensor.detach(), best.field_type, item)


def _items(source: Any) -> Iterable[Any]:
    """The batches of `source`, before they are cut to size."""
    if isinstance(source, Dataset):
        return DataLoader(source, batch_size=_MAX_BATCH)
    if isinstance(source, list | tuple) and all(isinstance(one, Tensor) for one in source):
        shapes = {one.shape for one in source}
        if len({shape[1:] for shape in shapes}) > 1:  # one batch, such as (images, labels)
            return [source]
        if len(shapes) == 1 and source[0].ndim == 3 and source[0].shape[-1] != 2:
            return [torch.stack(list(source))]  # single images (C, H, W)
    several = isinstance(source, Iterable) and not isinstance(
        source, Tensor | np.ndarray | Mapping | str | bytes
    )
    return source if several and not hasattr(source, "tensor") else [source]


def default_batch_size(values: int) -> int:
    """How many inputs of this many values each go into one forward pass."""
    return max(1, min(_MAX_BATCH, _MAX_BATCH_VALUES // values))


def batches(source: Any, batch_size: int | None = None) -> Iterator[InputBatch]:
    """Non-empty batches of one shape, none larger than `batch_size`."""
    if batch_size is not None and not (isinstance(batch_size, int) and batch_size > 0):
        raise ValueError(f"Expected `batch_size` to be a positive integer, got {batch_size!r}.")
    shape, seen = None, 0
    for item in _items(source):
        batch = as_batch(item)
        if not len(batch):
            continue
        shape = shape or batch.inputs.shape[1:]
        if batch.inputs.shape[1:] != shape or not shape.numel():
            raise ValueError(
                f"Expected non-empty inputs of one shape, got {tuple(shape)} and "
                f"{tuple(batch.inputs.shape[1:])}. Audit each size apart: size decides whether "
                "a stride is exact."
            )
        finite = batch.inputs.isfinite().flatten(1).all(1).cpu()
        if not finite.all():
            index = seen + int(finite.logical_not().nonzero()[0])
            raise ValueError(f"Expected finite inputs, got NaN or infinity in input {index}.")
        seen += len(batch)
        size = batch_size or default_batch_size(shape.numel())
        for start in range(0, len(batch), size):
            yield batch.take(slice(start, start + size)) if len(batch) > size else batch
