"""Finding and replacing the tensors inside whatever a module takes or returns."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlie.models.geometric import is_geometric

# Most arguments of torch's functions, which a trace searches by the thousand.
_PLAIN = frozenset([int, float, bool, str, slice, type(None), torch.Size, torch.dtype])


class Found(NamedTuple):
    """A tensor, the way to it (such as "[0][logits]"), and its declared field type or None."""

    path: str
    tensor: Tensor
    field_type: Any


def is_graph_object(value: Any) -> bool:
    """Whether it is one of PyTorch Geometric's graphs, or a batch of them."""
    return all(hasattr(type(value), name) for name in ("to_dict", "edge_attrs", "__setitem__"))


def _parts(value: Any) -> list[tuple[Any, Any]]:
    if type(value) in (tuple, list):
        return list(enumerate(value))
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple | list):
        return list(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [(f.name, getattr(value, f.name, None)) for f in dataclasses.fields(value)]
    return list(value.to_dict().items()) if is_graph_object(value) else []


def find_tensors(value: Any, path: str = "") -> Iterator[Found]:
    """Every tensor in nested tuples, lists, dicts, dataclasses, graphs and GeometricTensors."""
    if isinstance(value, Tensor):
        yield Found(path, value, None)
    elif is_geometric(value):
        yield Found(path, value.tensor, value.type)
    else:
        for key, part in _parts(value):
            if type(part) not in _PLAIN:
                yield from find_tensors(part, f"{path}[{key}]")


def map_tensors(
    value: Any,
    change: Callable[[str, Any], Any],
    path: str = "",
    *,
    arrays: bool = False,
    leaves: Callable[[Any], bool] | None = None,
) -> Any:
    """`value` with `change(path, tensor)` for each tensor. What does not change is not copied.

    With `arrays`, NumPy's arrays of numbers become tensors too. `leaves` picks others to change.
    """
    if arrays and isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        value = torch.from_numpy(value.astype(value.dtype.newbyteorder("="), order="C"))
    if leaves(value) if leaves else isinstance(value, Tensor):
        return change(path, value)
    if leaves is None and is_geometric(value):
        tensor = change(path, value.tensor)
        if tensor is not value.tensor:
            value = copy.copy(value)
            value.tensor = tensor
        return value

    before = _parts(value)
    after = {
        key: map_tensors(part, change, f"{path}[{key}]", arrays=arrays, leaves=leaves)
        for key, part in before
    }
    if all(after[key] is part for key, part in before):
        return value
    if isinstance(value, tuple | list):
        kind: Any = type(value)
        return kind(*after.values()) if hasattr(value, "_fields") else kind(after.values())
    value = copy.copy(value)
    for key, part in after.items():
        if is_graph_object(value) and hasattr(value, "node_types"):  # a store for each type
            (value._global_store if key == "_global_store" else value[key]).update(part)
        elif isinstance(value, Mapping) or is_graph_object(value):
            value[key] = part
        else:
            object.__setattr__(value, key, part)  # also for frozen dataclasses
    return value


def is_nested(types: Any) -> bool:
    """Whether `types` mirrors a tuple or a dict. A type may itself be a subclass of tuple."""
    return isinstance(types, Mapping) or type(types) in (tuple, list) or hasattr(types, "_fields")


def match_types(value: Any, types: Any, option: str, path: str = "") -> dict[str, Any]:
    """The type of each tensor that has one, by its path. One type covers all tensors below it."""
    if types is None:
        return {}
    if not is_nested(types):
        if not (found := {one.path: types for one in find_tensors(value, path)}):
            raise ValueError(f"Expected a tensor for `{option}{path}`, got {type(value).__name__}.")
        return found
    parts = dict(_parts(value))
    if isinstance(types, Mapping):
        fits, keys, wanted = set(types) <= set(parts), list(types), list(types.values())
    else:
        fits, keys, wanted = len(types) <= len(parts), list(parts), list(types)
    if not fits:
        got = f"the parts {list(parts)}" if parts else f"one {type(value).__name__}"
        raise ValueError(f"Expected `{option}{path}` to mirror {got}, got {types!r}.")
    pairs = zip(keys, wanted, strict=False)
    matched = (match_types(parts[key], one, option, f"{path}[{key}]") for key, one in pairs)
    return {place: one for some in matched for place, one in some.items()}
