"""The user's inputs as batches, whatever form they came in."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchlie.models.collation import join_graphs, take_graphs
from torchlie.models.graphs import NODE_KEYS, POSITION_KEYS, Graphs, key_of, read_graphs, stem_of
from torchlie.models.pytrees import (
    Found,
    find_tensors,
    is_graph_object,
    is_nested,
    map_tensors,
    match_types,
)
from torchlie.models.sparse import with_edge_lists

_IMAGE_KEYS = ("image", "images", "pixel_values", "img", "x", "input", "inputs", "points", "pos")
# Without `batch_size`: at most this many inputs, and this many values (55 RGB images of 224²).
_MAX_BATCH, _MAX_BATCH_VALUES = 64, 2**23
# A voxel counts as this many values, since layers on volumes are seldom strided at once.
_VOXEL_COST = 8


@dataclass(frozen=True)
class InputBatch:
    """Inputs (B, ...), the field type that they came with, and the loader's item that held them.

    Attributes:
        path: Where `inputs` are in `item`, if the model takes the whole item; else None.
        picked: Where they are otherwise, if the item has others that could as well be meant.
    """

    inputs: Tensor
    field_type: Any
    item: Any
    path: str | None = None
    picked: str = ""

    def __len__(self) -> int:
        return len(self.inputs)

    def tensors(self) -> dict[str, Tensor]:
        """All that the model takes, by its path."""
        if self.path is None:
            return {"": self.inputs}
        return {found.path: found.tensor for found in find_tensors(self.item)}

    def map(self, change: Callable[[str, Tensor], Tensor]) -> "InputBatch":
        """The batch with `change(path, tensor)` for all that the model takes."""
        if self.path is None:
            return replace(self, inputs=change("", self.inputs))
        item = map_tensors(self.item, change)
        inputs = next(found.tensor for found in find_tensors(item) if found.path == self.path)
        return replace(self, inputs=inputs, item=item)

    def _has_rows(self, tensor: Tensor) -> bool:
        return tensor.shape[:1] == (len(self),)

    def _map_texts(self, item: Any, change: Callable[[str, Any], Any]) -> Any:
        """A loader collates strings, such as names or labels, as a list with one for each input."""

        def is_texts(value: Any) -> bool:
            fits = type(value) in (list, tuple) and len(value) == len(self) > 0
            return fits and all(isinstance(part, str) for part in value)

        return map_tensors(item, change, leaves=is_texts)

    def take(self, rows: slice | Tensor) -> "InputBatch":
        """These rows of the inputs, and of all that came with them."""
        item = map_tensors(self.item, lambda _, one: one[rows] if self._has_rows(one) else one)
        places = rows if isinstance(rows, slice) else rows.tolist()
        item = self._map_texts(item, lambda _, texts: np.array(texts, object)[places].tolist())
        return replace(self, inputs=self.inputs[rows], item=item)

    def join(self, others: Sequence["InputBatch"]) -> "InputBatch":
        """This batch and others of its shapes, as one."""
        parts = [{one.path: one.tensor for one in find_tensors(other.item)} for other in others]

        def join(path: str, first: Tensor) -> Tensor:
            if not self._has_rows(first):  # shared by the whole batch
                return first
            if any(path not in part or part[path].shape[1:] != first.shape[1:] for part in parts):
                raise ValueError(f"Expected batch{path} to have one shape for all inputs.")
            return torch.cat([first, *(part[path] for part in parts)])

        texts: dict[str, list[str]] = {}
        for one in (self, *others):
            one._map_texts(one.item, lambda path, own: texts.setdefault(path, []).extend(own))
        item = self._map_texts(map_tensors(self.item, join), lambda path, _: texts[path])
        return replace(self, inputs=torch.cat([one.inputs for one in (self, *others)]), item=item)


@dataclass(frozen=True)
class GraphBatch(InputBatch):
    """A batch of graphs. `inputs` has a row for each node, and `len` counts the graphs."""

    graphs: Graphs = field(kw_only=True)

    def __len__(self) -> int:
        return self.graphs.count

    def _with(self, item: Any) -> "GraphBatch":
        lead = next(found for found in find_tensors(item) if found.path == self.path)
        graphs = read_graphs(item, lead, surely=True)
        assert graphs is not None
        return replace(self, inputs=lead.tensor, item=item, graphs=graphs)

    def take(self, rows: slice | Tensor) -> "GraphBatch":
        return self._with(take_graphs(self.item, self.graphs, rows))

    def join(self, others: Sequence[InputBatch]) -> "GraphBatch":
        parts = [one for one in (self, *others) if isinstance(one, GraphBatch)]
        items, structures = [one.item for one in parts], [one.graphs for one in parts]
        return self._with(join_graphs(items, structures)) if others else self


def _as_graphs(item: Any, lead: Found | None = None) -> GraphBatch | None:
    """The item as graphs whose nodes are the rows of `lead`: by default, positions or features."""
    item = with_edge_lists(item)
    if lead is None and (isinstance(item, Mapping) or is_graph_object(item)):
        named = {key_of(one.path): one for one in reversed(list(find_tensors(item)))}
        # Beside images or point sets, "pos" is only a label.
        maps = any(one.tensor.ndim > 2 for key, one in named.items() if key in _IMAGE_KEYS)
        maps |= any(one.tensor.ndim > 3 for one in named.values())
        if not maps or is_graph_object(item) or "edge_index" in named:
            lead = next((named[key] for key in NODE_KEYS if key in named), None)
        if lead is None and is_graph_object(item):
            found = (
                one
                for key in (*NODE_KEYS, "node")
                for one in find_tensors(item)
                if stem_of(one.path) == key
            )
            if (lead := next(found, None)) is None and not maps:
                raise ValueError(
                    "Expected a graph with a row for each node, in `x`, `pos` or `z`, got a "
                    f"{type(item).__name__} with {', '.join(named)}. Name one in `input_types`."
                )
    if lead is None or not 0 < lead.tensor.ndim <= 2 or lead.tensor.layout != torch.strided:
        return None
    surely = is_graph_object(item) or key_of(lead.path) in POSITION_KEYS
    if (graphs := read_graphs(item, lead, surely=surely)) is None:
        return None
    return GraphBatch(lead.tensor, None, item, lead.path, graphs=graphs)


def as_batch(item: Any, types: Any = None) -> InputBatch:
    """Find the inputs in a tensor, an array, or a loader's tuple or dict."""
    if is_nested(types) or next(find_tensors(item), None) is None:
        item = map_tensors(item, lambda _, tensor: tensor, arrays=True)
    if is_nested(types):
        return _typed_batch(item, types)
    graphs = _as_graphs(item)
    if graphs is not None and (types is None or is_graph_object(item) or graphs.graphs.can_join):
        return graphs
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
    rivals = [one for one in found if one.tensor.ndim >= max(3, best.tensor.ndim)]
    guessed = isinstance(item, Mapping) and not named and len(rivals) > 1
    return InputBatch(best.tensor, best.field_type, item, picked=best.path if guessed else "")


def _typed_batch(item: Any, types: Any) -> InputBatch:
    """The batch, led by the input whose positions the layers inherit: an image, or else points."""
    kinds = match_types(item, types, "input_types")

    def precedence(found: Found) -> tuple[int, bool]:
        return kinds[found.path].precedence, found.tensor.is_floating_point()

    # Points that hold only scalars can still be permuted.
    typed = (one for one in find_tensors(item) if one.path in kinds)
    best = max(typed, key=precedence, default=None)
    turns = best is not None and precedence(best)[0] > 0
    keys = {key_of(one.path) for one in find_tensors(item)}
    leads = turns or (best is not None and keys.isdisjoint(NODE_KEYS))
    if graphs := (None if leads else _as_graphs(item)) or (best and _as_graphs(item, best)):
        return graphs
    if best is None or best.tensor.ndim < 2:
        raise ValueError(
            f'Expected `input_types` to give a batch that moves, such as "image", got {types!r}.'
        )
    return InputBatch(best.tensor, best.field_type, item, best.path)


def _is_one_batch(source: Any, types: Any) -> bool:
    """Whether `source` has the structure of `types`, and is no list of such batches."""
    if not is_nested(types):
        return not is_nested(source)
    if isinstance(types, Mapping) or not isinstance(source, list | tuple):
        return not isinstance(source, Iterable) or hasattr(source, "keys")
    pairs = zip(source, types, strict=False)
    return all(_is_one_batch(part, kind) for part, kind in pairs if kind is not None)


def _items(source: Any, types: Any) -> Iterable[Any]:
    """The batches of `source`, before they are cut to size."""
    if is_graph_object(source):
        return [source]
    if isinstance(source, Dataset) and hasattr(source, "num_node_features"):  # a graph at a time
        return cast(Iterable[Any], source)
    if isinstance(source, Dataset):
        return DataLoader(source, batch_size=_MAX_BATCH)
    if is_nested(types):
        return [source] if isinstance(source, Tensor) or _is_one_batch(source, types) else source
    if isinstance(source, list | tuple) and all(isinstance(one, Tensor) for one in source):
        shapes = {one.shape for one in source}
        if len({shape[1:] for shape in shapes}) > 1:  # one batch, such as (images, labels)
            return [source]
        if len(shapes) == 1 and source[0].ndim == 3 and source[0].shape[-1] > 3 and not types:
            return [torch.stack(list(source))]  # single images (C, H, W)
    several = isinstance(source, Iterable) and not isinstance(
        source, Tensor | np.ndarray | Mapping | str | bytes
    )
    return source if several and not hasattr(source, "tensor") else [source]


def default_batch_size(values: int) -> int:
    """How many inputs of this many values each go into one forward pass."""
    return max(1, min(_MAX_BATCH, _MAX_BATCH_VALUES // values))


def batches(source: Any, batch_size: int | None = None, types: Any = None) -> Iterator[InputBatch]:
    """Non-empty batches of one shape, none larger than `batch_size`."""
    if batch_size is not None and not (isinstance(batch_size, int) and batch_size > 0):
        raise ValueError(f"Expected `batch_size` to be a positive integer, got {batch_size!r}.")
    shape, seen = None, 0
    for item in _items(source, types):
        batch = as_batch(item, types).map(lambda _, tensor: tensor.detach())
        if not len(batch):
            continue
        for path in (p for p, one in batch.tensors().items() if one.layout != torch.strided):
            raise ValueError(
                f"Expected input{path} to be dense, or a graph's adjacency, got a sparse tensor."
            )
        shape = shape or batch.inputs.shape[1:]
        if batch.inputs.shape[1:] != shape or not shape.numel():
            raise ValueError(
                f"Expected non-empty inputs of one shape, got {tuple(shape)} and "
                f"{tuple(batch.inputs.shape[1:])}. Audit each size apart: size decides whether "
                "a stride is exact."
            )
        finite = batch.inputs.isfinite()[..., None].flatten(1).all(1).cpu()
        if not finite.all():
            row = int(finite.logical_not().nonzero()[0])
            index = seen + int(
                batch.graphs.membership[row] if isinstance(batch, GraphBatch) else row
            )
            raise ValueError(f"Expected finite inputs, got NaN or infinity in input {index}.")
        seen += len(batch)
        size = batch_size or default_batch_size(shape.numel() * _VOXEL_COST ** (len(shape) > 3))
        # The rows of (N, 3) may well be the points of one set.
        if batch_size is None and (isinstance(batch, GraphBatch) or shape == (3,)):
            size = len(batch)
        for start in range(0, len(batch), size):
            part = batch.take(slice(start, start + size)) if len(batch) > size else batch
            if not len(part.inputs):
                raise ValueError(
                    f"Expected some nodes in input{part.path} of each batch, got none. Use larger "
                    "batches."
                )
            yield part
