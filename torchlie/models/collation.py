"""Cutting batches of graphs, and joining them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlie.models.graphs import MEMBERSHIP, POINTERS, SIZE, Graphs, RowSet, slices_of
from torchlie.models.pytrees import find_tensors, is_graph_object, map_tensors


def renamed(
    tensor: Tensor, targets: Sequence[RowSet | None], numbers: Callable[[RowSet], Tensor]
) -> Tensor:
    """The tensor with the new `numbers` of the rows that it names. Negative ones are padding."""

    def rename(part: Tensor, target: RowSet | None) -> Tensor:
        if target is None or not part.numel():
            return part
        table = numbers(target).to(part.device, part.dtype)
        return torch.where(
            (part < 0) | (part >= len(table)), part, table[part.clamp(0, len(table) - 1)]
        )

    if len(targets) == 1:
        return rename(tensor, targets[0])
    return torch.stack(list(map(rename, tensor, targets))) if targets else tensor


def _followed(item: Any, graphs: Graphs) -> list[str] | None:
    """The keys of `follow_batch`, if PyTorch Geometric can take it apart with nothing lost.

    It cannot once a tensor has been added, or replaced by one whose graphs lie elsewhere.
    """
    slices, followed = slices_of(item), []
    for path, tensor, _ in find_tensors(item):
        if graphs.roles.get(path) in (MEMBERSHIP, POINTERS) and path not in slices:
            followed.append(path.rpartition("[")[2].rpartition("_")[0])
        elif path not in slices or slices[path].ndim > 1:
            return None
        elif path in graphs.rows and slices[path][-1] == graphs.rows[path].size:
            then = torch.repeat_interleave(slices[path].cpu().diff())
            if path in graphs.targets and not then.equal(graphs.owners[graphs.rows[path]]):
                return None
        elif path in graphs.roles or slices[path][-1] not in tensor.shape:
            return None
    return followed if slices else None


def _structure(role: str, owners: Tensor, count: int) -> Tensor:
    sizes = owners.bincount(minlength=count)
    return owners if role == MEMBERSHIP else torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])


def _recounted(item: Any, count: int) -> Any:
    """A new batch, without the counts that it has kept of the one that it was made from."""
    if is_graph_object(item):
        item._num_graphs, item._slice_dict = count, {}
    for store in getattr(item, "stores", [item] if isinstance(item, dict) else []):
        if isinstance(store.get("num_nodes"), int) and ("batch" in store or "ptr" in store):
            store["num_nodes"] = len(store["batch"]) if "batch" in store else int(store["ptr"][-1])
    return item


def take_graphs(item: Any, graphs: Graphs, rows: slice | Tensor) -> Any:
    """The batch of the graphs at these increasing places."""
    chosen = torch.zeros(graphs.count, dtype=torch.bool)
    chosen[rows] = True
    if chosen.all():
        return item
    if (followed := _followed(item, graphs)) is not None:
        return type(item).from_data_list(item.index_select(chosen), followed)
    kept, count = {one: chosen[owners] for one, owners in graphs.owners.items()}, int(chosen.sum())

    def numbers(target: RowSet) -> Tensor:
        """The number of rows is padding too."""
        return torch.cat([kept[target], torch.tensor([True])]).cumsum(0) - 1

    def take(path: str, tensor: Tensor) -> Tensor:
        role, own = graphs.roles.get(path), graphs.rows.get(path)
        if own and role in (MEMBERSHIP, POINTERS):
            owners = (chosen.cumsum(0) - 1)[graphs.owners[own][kept[own]]]
            return _structure(role, owners, count).to(tensor)
        if own:
            tensor = tensor.index_select(
                graphs.axis(path), kept[own].nonzero()[:, 0].to(tensor.device)
            )
        return renamed(tensor, graphs.targets.get(path, []), numbers)

    return _recounted(map_tensors(item, take), count)


def _offset(tensors: list[Tensor], targets: list[list[RowSet | None]]) -> list[Tensor]:
    """Each one's numbers go on from those of the one before. Padding stays padding."""
    sizes = torch.tensor([[one.size if one else 0 for one in sets] for sets in targets])
    sizes = sizes.view(*sizes.shape, *[1] * (tensors[0].ndim - 1)).to(tensors[0])
    starts, total = (sizes.cumsum(0) - sizes).to(sizes), sizes.sum(0).to(sizes)
    return [
        x.where((x < 0) | (size == 0), total.where(x == size, x + start))
        for x, size, start in zip(tensors, sizes, starts, strict=True)
    ]


def join_graphs(items: Sequence[Any], structures: Sequence[Graphs]) -> Any:
    """Batches with the same keys, as one."""
    first, like = items[0], structures[0]
    if None not in (followed := list(map(_followed, items, structures))):
        singles = [graph for item in items for graph in item.to_data_list()]
        return type(first).from_data_list(singles, followed[0])
    parts = [{one.path: one.tensor for one in find_tensors(item)} for item in items]
    before = torch.tensor([0, *(one.count for one in structures)]).cumsum(0).tolist()

    def join(path: str, tensor: Tensor) -> Tensor:
        role, tensors = like.roles.get(path), [part[path] for part in parts]
        if role in (MEMBERSHIP, POINTERS):
            pairs = zip(structures, before, strict=False)
            owners = torch.cat([one.owners[one.rows[path]] + n for one, n in pairs])
            return _structure(role, owners, before[-1]).to(tensor)
        if role == SIZE:
            return torch.stack(tensors).sum(0)
        if path in like.targets:
            tensors = _offset(tensors, [one.targets.get(path, [one.nodes]) for one in structures])
        return torch.cat(tensors, like.axis(path)) if path in like.rows else tensor

    return _recounted(map_tensors(first, join), before[-1])
