"""Inputs whose types the user gives: the arrays of one file, as they are."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlie.cli.readers import arrays, pictures
from torchlie.cli.readers.formats import array_format
from torchlie.cli.readers.images import ImageOptions
from torchlie.cli.readers.source import BadInput, Source, listed
from torchlie.models.batches import GraphBatch, as_batch
from torchlie.models.pytrees import is_nested
from torchlie.symmetry.types import read_types

_RANKS = tuple(range(8))
_WANTED = "an input of the model"


def read_typed(source: Source, options: ImageOptions, types: Any) -> Any:
    """A tensor, a tuple or a dict, as `types` is. A dict's names are those of the arrays."""
    if replace(options, count=1, key=None) != ImageOptions(count=1):
        raise BadInput("These --input-types are read as they are: drop the options for images.")
    if source.path.is_dir() or (kind := array_format(source)) is None:
        raise source.error("these --input-types need a file of arrays, such as .npz or .pt.")
    found = arrays.entries(source, kind)
    keys = list(types) if isinstance(types, Mapping) else (options.key or "").split(",")
    if any(keys) or not is_nested(types):
        found = arrays.choose(source, found, list(filter(None, keys)), _RANKS, _WANTED)
    if len(found) != (wanted := 1 if not is_nested(types) else len(types)):
        raise source.error(
            f"expected {wanted} of its arrays, one for each of --input-types, got "
            f"{listed(map(str, found))}. Name them in order with --key."
        )
    values = [_tensor(arrays.load(source, kind, entry, _WANTED)) for entry in found]
    # Arrays of unequal length, and the nodes of graphs, cannot be cut alike.
    if (
        len({one.shape[:1] for one in values}) == 1
        and values[0].ndim
        and not _is_graph(values, types)
    ):
        rows = pictures.spread(len(values[0]), options.count)
        if len(rows) < len(values[0]):
            source.note(
                f"took {len(rows)} of {len(values[0]):,} inputs, evenly spread; see --count."
            )
        values = [one[rows] for one in values]
    source.note(f"read {listed(map(str, found))}, as they are.")
    return _arranged(values, types)


def _arranged(values: list[Tensor], types: Any) -> Any:
    if isinstance(types, Mapping):
        return dict(zip(types, values, strict=True))
    return values[0] if not is_nested(types) else tuple(values)


def _is_graph(values: list[Tensor], types: Any) -> bool:
    try:
        return isinstance(as_batch(_arranged(values, types), read_types(types)), GraphBatch)
    except ValueError:  # the audit will say what is wrong
        return False


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(values.astype(values.dtype.newbyteorder("=")))
