"""Batches of graphs, whose tensors have a row for each node, edge or graph.

They come as dicts, as tuples, or as PyTorch Geometric's objects, which are read by duck typing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlie.models.pytrees import find_tensors, is_graph_object, map_tensors

# What a tensor's first axis runs over; then the tensors that hold the structure itself.
NODES, EDGES, GRAPHS, SHARED = "nodes", "edges", "graphs", "shared"
ENDS, NEIGHBOURS, MEMBERSHIP, POINTERS = "ends", "neighbours", "membership", "pointers"


@dataclass(frozen=True)
class Graphs:
    """The structure of one batch.

    Attributes:
        membership: The graph of each node, on the CPU.
        roles: What each tensor holds, by its path.
    """

    membership: Tensor
    count: int
    roles: dict[str, str]

    @property
    def can_join(self) -> bool:
        """Whether the batch has a way to say which graph a node is in."""
        return not {MEMBERSHIP, POINTERS}.isdisjoint(self.roles.values())


def key_of(path: str) -> str:
    """The last key of a path such as "[0][pos]", in lower case."""
    return path.rpartition("[")[2].removesuffix("]").lower()


def is_index(tensor: Tensor) -> bool:
    """Whether it holds integers that could index another tensor."""
    return tensor.dtype in (torch.int32, torch.int64) and tensor.numel() > 0


def lists_points(lists: Tensor, points: int) -> bool:
    """Whether each row names several of so many points, none twice, as labels would by chance only.

    Negative numbers and `points` itself are padding.
    """
    if not is_index(lists) or lists.shape[-1] < 2 or not points - 1 <= lists.max() <= points:
        return False
    ordered = lists.sort().values
    named = (ordered >= 0) & (ordered < points)
    return not (named[..., 1:] & (ordered.diff() == 0)).any()


def _lists_neighbours(lists: Tensor, membership: Tensor) -> bool:
    """Whether it is (nodes, k), and names nodes of each row's own graph."""
    nodes = len(membership)
    if not is_index(lists) or lists.ndim != 2 or len(lists) != nodes or lists.max() > nodes:
        return False
    if not membership.any():
        return lists_points(lists, nodes)
    lists = lists.cpu()
    named = (lists >= 0) & (lists < nodes)
    graphs = membership[lists.clamp(0, nodes - 1)]
    return bool((graphs == membership[:, None])[named].all() and graphs[named].any())


def _renamed(lists: Tensor, numbers: Tensor, nodes: int) -> Tensor:
    """Lists of neighbours with new `numbers`, in a batch that now has so many `nodes`."""
    table = torch.cat([numbers, numbers.new_tensor([nodes])]).to(lists)
    return torch.where(lists < 0, lists, table[lists.clamp_min(0)])


def _structural_role(path: str, tensor: Tensor, nodes: int) -> str:
    """By its key; or, in a tuple, by its values."""
    key = key_of(path)
    if not is_index(tensor) or not 0 <= tensor.min() <= tensor.max() <= nodes:
        return ENDS if key == "edge_index" and not tensor.numel() else ""
    if key == "ptr":
        return POINTERS
    if tensor.shape == (nodes,):
        runs = tensor[0] == 0 and set(tensor.diff().tolist()) <= {0, 1}
        return MEMBERSHIP if key == "batch" or (key.isdigit() and runs) else ""
    if tensor.ndim == 1:
        return ENDS if key in ("edge_src", "edge_dst", "senders", "receivers") else ""
    pairs = len(tensor) == 2 and tensor.ndim == 2 and key.isdigit() and tensor.max() < nodes
    by_columns = key == "edge_index" or len(tensor) != nodes
    return ENDS if pairs or (key.endswith("index") and by_columns) or key == "face" else ""


def read_graphs(item: Any, lead: Tensor, *, surely: bool) -> Graphs | None:
    """The graphs whose nodes are the rows of `lead`; None unless it is evident that they are."""
    nodes, tensors = len(lead), {one.path: one.tensor for one in find_tensors(item)}
    roles = {path: _structural_role(path, tensor, nodes) for path, tensor in tensors.items()}
    # Sorted atom types look like a batch vector, which by custom comes last.
    for path in [path for path, role in roles.items() if role == MEMBERSHIP][:-1]:
        roles[path] = ""
    held = {role: tensors[path].cpu().long() for path, role in roles.items() if role}
    if not (held or surely) or not nodes:
        return None
    membership = held.get(MEMBERSHIP, torch.zeros(nodes, dtype=torch.long))
    if POINTERS in held and MEMBERSHIP not in held:
        membership = torch.repeat_interleave(held[POINTERS].diff())
    count, edges = int(membership.max()) + 1, held[ENDS].shape[-1] if ENDS in held else None

    def by_length(path: str, tensor: Tensor) -> str:
        key, length = key_of(path), len(tensor) if tensor.ndim else -1
        if _lists_neighbours(tensor, membership):
            return NEIGHBOURS
        if length == edges and (length != nodes or "edge" in key or "shift" in key):
            return EDGES
        if key in ("cell", "pbc", "lattice") and length % count == 0:  # may be (3 · graphs, 3)
            return GRAPHS
        return NODES if length == nodes else GRAPHS if length == count else SHARED

    return Graphs(membership, count, {p: roles[p] or by_length(p, t) for p, t in tensors.items()})


def _pointers(membership: Tensor) -> Tensor:
    return torch.cat([membership.new_zeros(1), membership.bincount().cumsum(0)])


def _is_collated(item: Any) -> bool:
    """Whether it is a batch that PyTorch Geometric can take apart again, with nothing lost."""
    known = {"batch", "ptr", *getattr(item, "_slice_dict", ())}
    return is_graph_object(item) and hasattr(item, "_slice_dict") and known >= set(item.to_dict())


def _recounted(item: Any, count: int) -> Any:
    if is_graph_object(item):
        item._num_graphs = count
    return item


def take_graphs(item: Any, graphs: Graphs, rows: slice | Tensor) -> Any:
    """The batch of the graphs at these increasing places."""
    chosen = torch.zeros(graphs.count, dtype=torch.bool)
    chosen[rows] = True
    if chosen.all():
        return item
    if _is_collated(item):
        return type(item).from_data_list(item.index_select(chosen))
    nodes = chosen[graphs.membership]
    membership = (chosen.cumsum(0) - 1)[graphs.membership[nodes]]

    def kept_edges(ends: Tensor) -> Tensor:
        return nodes[ends.cpu() if ends.ndim == 1 else ends[0].cpu()]

    ends = [one.tensor for one in find_tensors(item) if graphs.roles[one.path] == ENDS]

    def take(path: str, tensor: Tensor) -> Tensor:
        role = graphs.roles[path]
        if role == ENDS:
            return (nodes.cumsum(0) - 1)[tensor.cpu()[..., kept_edges(tensor)]].to(tensor)
        if role == NEIGHBOURS:
            return _renamed(tensor[nodes], nodes.cumsum(0) - 1, len(membership))
        if role in (MEMBERSHIP, POINTERS):
            return (membership if role == MEMBERSHIP else _pointers(membership)).to(tensor)
        if role == GRAPHS:
            return tensor[chosen.repeat_interleave(len(tensor) // graphs.count)]
        return (
            tensor if role == SHARED else tensor[nodes if role == NODES else kept_edges(ends[-1])]
        )

    return _recounted(map_tensors(item, take), int(chosen.sum()))


def join_graphs(items: Sequence[Any], structures: Sequence[Graphs]) -> Any:
    """Batches with the same keys, as one."""
    if _is_collated(first := items[0]):
        return type(first).from_data_list(
            [graph for item in items for graph in item.to_data_list()]
        )
    parts = [{one.path: one.tensor for one in find_tensors(item)} for item in items]
    graphs_before = torch.tensor([0, *(one.count for one in structures)]).cumsum(0)
    nodes_before = torch.tensor([0, *(len(one.membership) for one in structures)]).cumsum(0)
    membership = torch.cat(
        [s.membership + n for s, n in zip(structures, graphs_before, strict=False)]
    )

    def join(path: str, tensor: Tensor) -> Tensor:
        role, tensors = structures[0].roles[path], [part[path] for part in parts]
        if role == ENDS:
            return torch.cat([t + int(n) for t, n in zip(tensors, nodes_before, strict=False)], -1)
        if role == NEIGHBOURS:
            numbers = torch.arange(len(membership)).split([len(one) for one in tensors])
            pairs = zip(tensors, numbers, strict=True)
            return torch.cat([_renamed(*pair, len(membership)) for pair in pairs])
        if role in (MEMBERSHIP, POINTERS):
            return (membership if role == MEMBERSHIP else _pointers(membership)).to(tensor)
        return tensor if role == SHARED else torch.cat(tensors)

    return _recounted(map_tensors(first, join), int(graphs_before[-1]))
