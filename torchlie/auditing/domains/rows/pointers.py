"""Inputs that hold the numbers of points, such as lists of neighbours.

A permutation must renumber them, and must leave labels such as atom types alone. Both are small
integers, so they are told apart by what the model does with them.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from torchlie.auditing.domains.rows.choices import INDEXING
from torchlie.auditing.trace.axes import RESHAPES
from torchlie.auditing.trace.dataflow import Dataflow
from torchlie.models.graphs import is_index
from torchlie.models.pytrees import find_tensors
from torchlie.symmetry.domains.places import Rows

# These pick among the values of their first argument; the others may join, offset or mask them.
_PICKING = RESHAPES | {"__getitem__", "gather", "index_select", "unbind", "split", "chunk", "flip"}
_PICKING |= {"expand", "expand_as", "repeat", "repeat_interleave", "tile", "permute", "transpose"}
_PICKING |= {"t", "T", "mT", "movedim", "contiguous", "clone", "detach", "to", "long", "int"}
_PICKING |= {"clamp", "clamp_min", "clamp_max", "masked_fill", "remainder", "__iter__"}
_JOINING = frozenset(["add", "__radd__", "add_", "cat", "stack", "where", "mul"])


class PointerUse(TorchFunctionMode):
    """Follows the integer `inputs`. The paths of those that pick out points join `found`."""

    def __init__(
        self, inputs: Mapping[str, Tensor], rows: Rows, dataflow: Dataflow, found: set[str]
    ) -> None:
        super().__init__()
        self.found = found
        self._dataflow, self._origins = dataflow, WeakTensorKeyDictionary()
        # A model may add a row for the neighbours that are missing.
        nodes = len(rows.slots)
        self._sizes = {rows.places, rows.places + 1, nodes, nodes + 1, nodes + rows.sets}
        for path, tensor in inputs.items():
            self._origins[tensor] = {path}

    def _paths(self, value: Any) -> set[str]:
        return set().union(*(self._origins.get(one.tensor, ()) for one in find_tensors(value)))

    def _is_features(self, tensor: Tensor) -> bool:
        return tensor.is_floating_point() and self._dataflow.flow(tensor) is not None

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        result = func(*args, **kwargs)
        name = getattr(func.__self__, "__name__", name) if name == "__get__" else name
        with torch._C.DisableTorchFunction():
            given = [*args, *kwargs.values()]
            # Labels pick from weights, or from channels.
            if name in INDEXING and any(self._is_features(f.tensor) for f in find_tensors(given)):
                for index, size in _indexed_axes(name, given):
                    self.found |= self._paths(index) if size in self._sizes else set()
            sources = given[:1] if name in _PICKING else given if name in _JOINING else []
            if paths := self._paths(sources):
                for found in filter(lambda one: is_index(one.tensor), find_tensors(result)):
                    self._origins[found.tensor] = paths
        return result


def _indexed_axes(name: str, given: list[Any]) -> Iterator[tuple[Tensor, int]]:
    """Each tensor of indices among the arguments, with the size of the axis that it runs along."""
    if not isinstance(table := given[0], Tensor) or not table.ndim:
        return
    if name != "__getitem__":
        dim = next((one for one in given if type(one) is int), 0)
        indices = (one for one in given[1:] if isinstance(one, Tensor) and is_index(one))
        yield from ((index, table.shape[dim]) for index in indices)
        return
    parts = given[1] if isinstance(given[1], tuple) else given[1:]
    parts, axis = [part for part in parts if part is not None], 0
    for place, part in enumerate(parts):
        if isinstance(part, Tensor) and is_index(part):
            yield part, table.shape[axis]
        axis = place + 1 - len(parts) if part is Ellipsis else axis + 1
