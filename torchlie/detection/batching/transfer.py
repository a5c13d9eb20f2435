"""Moving a batch's small arrays between the host and the device, with one wait for all of them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlie._batch import to_host


def fetch(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.numpy() for tensor in to_host(*tensors)]


def stacked(arrays: Sequence[np.ndarray], like: Tensor) -> Tensor:
    """One array for each cloud, padded with zeros, on the device of `like` and, unless they are
    indices, in its dtype. An array that all the clouds share is moved once.
    """
    distinct = arrays[:1] if all(array is arrays[0] for array in arrays) else arrays
    exact = np.float64 if like.dtype == torch.float64 else np.float32
    shape = np.max([array.shape for array in distinct], 0)
    padded = np.zeros((len(distinct), *shape), np.int64 if arrays[0].dtype.kind == "i" else exact)
    for row, array in enumerate(distinct):
        padded[row][tuple(map(slice, array.shape))] = array
    return torch.from_numpy(padded).to(like.device).expand(len(arrays), *shape)
