"""The clouds that a user gave, read one at a time, each with its labels and objects."""

from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlie.detection.prepare.clouds import as_tensor

# No single label is as long as the smallest cloud.
_LONGEST_LABEL = 4


class GivenCloud(NamedTuple):
    points: Tensor
    labels: Any = None
    objects: Any = None
    searcher: Any = None  # what a detector has worked out from those


class CloudSource:
    """Of labels and of objects, there is one set for all the clouds, or a set for each."""

    def __init__(self, clouds: Any, labels: Any, objects: Any, on_demand: bool) -> None:
        is_array = isinstance(clouds, Tensor | np.ndarray) and clouds.dtype != object
        is_one = isinstance(clouds, str | bytes | dict) or hasattr(clouds, "columns")
        got = tuple(clouds.shape) if is_array else type(clouds).__name__
        if is_array and clouds.ndim != 3:
            hint = " For one cloud, use detect." if clouds.ndim == 2 else ""
            raise ValueError(f"Expected clouds of shape (B, N, n) or a list, got {got}.{hint}")
        if is_one or not np.iterable(clouds):
            raise TypeError(f"Expected a (B, N, n) array or a list of clouds, got {got}.")
        if on_demand and not (hasattr(clouds, "__len__") and hasattr(clouds, "__getitem__")):
            raise TypeError(f"Expected clouds that can be counted and indexed for out=, got {got}.")
        # A table is indexed by its own keys, and a device would be waited for at each row.
        is_lazy = is_array or (on_demand and not hasattr(clouds, "iloc"))
        self.clouds: Any = clouds if is_lazy else list(clouds)
        self.given = {
            name: as_array(one) if isinstance(one, Tensor) or hasattr(one, "iloc") else one
            for name, one in (("labels", labels), ("objects", objects))
        }
        self.own = [
            name
            for name, values in self.given.items()
            if length(values) == len(self) > 0 and any(length(v) > _LONGEST_LABEL for v in values)
        ]

    def __len__(self) -> int:
        return len(self.clouds)

    def read(self, row: int) -> GivenCloud | Exception:
        """A cloud, or why it cannot be read. One that is itself an error stands for that."""
        try:
            if isinstance(points := self.clouds[row], Exception):
                return points
            own = {name: self.given[name][row] for name in self.own}
            return GivenCloud(as_tensor(points), **self.given | own)
        except Exception as error:  # A user's own loader, or an array on disk, may raise anything.
            if isinstance(error, TypeError) and str(error).startswith("Expected"):
                return error
            return ValueError(f"The cloud could not be read. {type(error).__name__}: {error}")


def as_array(labels: Any, what: str = "labels") -> np.ndarray:
    if isinstance(labels, Tensor):
        labels = labels.detach().cpu()
        return (labels.double() if labels.is_floating_point() else labels).numpy()
    if isinstance(labels, np.ma.MaskedArray):
        return np.ma.filled(labels.astype(float), np.nan)
    if hasattr(labels, "as_quat"):  # SciPy's Rotation
        return np.asarray(labels.as_matrix())
    try:
        if isinstance(labels, list | tuple) and any(map(_is_wrapped, labels)):
            return np.stack([as_array(one) for one in labels])
        return np.asarray(labels)
    except ValueError as error:
        raise ValueError(f"Expected {what} of one shape for each point, got several.") from error


def _is_wrapped(label: Any) -> bool:
    return isinstance(label, Tensor) or hasattr(label, "as_quat")


def length(values: Any) -> int:
    """0 for what is no sequence."""
    try:
        return 0 if isinstance(values, str | bytes) else len(values)
    except TypeError:
        return 0


def digest(*arrays: Tensor | np.ndarray) -> str:
    found = sha256()
    for array in arrays:
        found.update(f"{array.dtype} {tuple(array.shape)}".encode())
        if isinstance(array, Tensor):
            array = array.cpu().contiguous().flatten().view(torch.uint8).numpy()
        found.update(repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes())
    return found.hexdigest()[:16]
