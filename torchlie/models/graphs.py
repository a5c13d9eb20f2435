"""Batches of graphs, whose tensors have a row for each node, edge or graph.

They come as dicts, as tuples, or as PyTorch Geometric's objects, which are read by duck typing.
"""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlie.models.pytrees import Found, find_tensors, is_graph_object

# What a tensor's rows are; then the tensors that hold the structure itself.
NODES, EDGES, OTHERS = "nodes", "edges", "others"
ENDS, MEMBERSHIP, POINTERS, SIZE = "ends", "membership", "pointers", "size"
POSITION_KEYS = ("pos", "positions", "coords", "coordinates")
NODE_KEYS = (*POSITION_KEYS, "x", "z")
# The suffixes of the two sides of a bipartite graph.
_SIDES = ("s", "t"), ("src", "dst"), ("source", "target")
_INTEGERS = torch.int32, torch.int64
_EDGE_TYPE = re.compile(r"\[\('([^']*)', (?:'[^']*', )?'([^']*)'\)\]")


class RowSet(NamedTuple):
    """Rows that several tensors share, and the type of their nodes, or of their edges' ends."""

    kind: str
    types: tuple[str, ...]
    size: int


@dataclass(frozen=True)
class Graphs:
    """The structure of one batch. What is in `rows`, `targets` and `roles` goes by its path.

    Attributes:
        nodes: The rows of the leading tensor.
        owners: The graph of each row of each set, on the CPU.
        rows: The set that a tensor runs over, along its last axis if it holds `ENDS`. A tensor
            without one is shared by all graphs.
        targets: The set whose rows a tensor names, or one for each end. None for an unknown set.
        roles: The part that a tensor has in the structure, if any.
        is_sliced: Whether PyTorch Geometric has noted where each graph lies.
    """

    nodes: RowSet
    count: int
    owners: dict[RowSet, Tensor]
    rows: dict[str, RowSet]
    targets: dict[str, list[RowSet | None]]
    roles: dict[str, str]
    is_sliced: bool

    @property
    def membership(self) -> Tensor:
        """The graph of each row of the leading tensor."""
        return self.owners[self.nodes]

    @property
    def can_join(self) -> bool:
        """Whether the batch has a way to say which graph a node is in."""
        return self.is_sliced or not {MEMBERSHIP, POINTERS}.isdisjoint(self.roles.values())

    def axis(self, path: str) -> int:
        """The one along which a tensor runs over its `rows`."""
        return -1 if self.roles.get(path) == ENDS else 0


def key_of(path: str) -> str:
    """The last key of a path such as "[0][pos]", in lower case."""
    return path.rpartition("[")[2].removesuffix("]").lower()


def is_index(tensor: Tensor) -> bool:
    """Whether it holds integers that could index another tensor."""
    return tensor.dtype in _INTEGERS and tensor.numel() > 0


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


def stem_of(path: str) -> str:
    """Its key without a suffix that names a set of nodes, as in "x_s" and "pos_ligand"."""
    return key_of(path).partition("_")[0]


def slices_of(item: Any) -> dict[str, Tensor]:
    """Where each graph lay in each tensor when PyTorch Geometric collated them."""
    slices = getattr(item.stores[0], "_slice_dict", None) if is_graph_object(item) else None
    return {one.path: one.tensor for one in find_tensors(slices)}


def read_graphs(item: Any, lead: Found, *, surely: bool) -> Graphs | None:
    """The graphs whose nodes are the rows of `lead`; None unless it is evident that they are."""
    if not (len(lead.tensor) or hasattr(item, "node_types")):  # other types may have nodes
        return None
    graphs = _Reader(item, lead.path).read()
    return graphs if graphs.roles or surely else None


class _Reader:
    """Tensors share their rows if they have as many, and belong to one type of nodes or edges.

    Attributes:
        types, keys: The type that each path names, if any, and its last key apart from that.
        sides: The nodes of each type, such as those of a bipartite graph or of a pair of graphs.
    """

    def __init__(self, item: Any, lead: str) -> None:
        self.item, self.lead = item, lead
        self.tensors = {one.path: one.tensor for one in find_tensors(item) if one.tensor.ndim}
        self.types, self.keys = dict[str, tuple[str, ...]](), dict[str, str]()
        self.rows, self.roles = dict[str, RowSet](), dict[str, str]()
        self.owners, self.sides = dict[RowSet, Tensor](), dict[str, RowSet]()
        self._find_types()
        for path in sorted(
            self.tensors, key=lambda path: stem_of(self.keys[path]) not in NODE_KEYS
        ):
            if len(self.types[path]) == 1 and self.keys[path] != "ptr":
                self.sides.setdefault(self.types[path][0], self._set(path))
        self.nodes = self._set(lead)

    def _find_types(self) -> None:
        """A type is named by a key of its own, by a suffix, or by a place in a pair of tensors."""
        names = {
            name for path in self.tensors for ends in _EDGE_TYPE.findall(path) for name in ends
        }
        names |= set(getattr(self.item, "node_types", ()))
        parent, suffixes = self.lead.rpartition("[")[0], set()
        if "_" in key_of(self.lead) and stem_of(self.lead) in NODE_KEYS:
            edges = {x.shape[-1] for path, x in self.tensors.items() if "edge_index" in path}
            alike = (path for path in self.tensors if stem_of(path) == stem_of(self.lead))
            alike = (
                path
                for path in alike
                if len(self.tensors[path]) not in edges and "_" in key_of(path)
            )
            suffixes = {key_of(path).split("_")[1] for path in alike}
        for path in self.tensors:
            own = [(name,) for name in names if f"[{name}]" in path]
            bare = path.replace(f"[{own[0][0]}]", "") if own else _EDGE_TYPE.sub("", path)
            self.keys[path] = key = key_of(bare).removesuffix("_dict")
            own += [(part,) for part in key.split("_")[1:] if part in suffixes]
            if (
                parent
                and path in (f"{parent}[0]", f"{parent}[1]")
                and self.tensors[path].is_floating_point()
            ):
                own.append((_SIDES[0][int(key)],))
            self.types[path] = (*_EDGE_TYPE.findall(path), *own, ())[0]

    def _set(self, path: str, kind: str = NODES, size: int | None = None) -> RowSet:
        """That of a tensor's rows. One without a type shares those of any type that has as many."""
        own = RowSet(kind, self.types[path], len(self.tensors[path]) if size is None else size)
        sets = [one for one in (*self.sides.values(), *self.owners) if one.kind == kind]
        fitting = (one for one in sets if one.size == own.size and not (own.types and one.types))
        return own if own in sets or "[_global_store]" in path else next(fitting, own)

    def read(self) -> Graphs:
        known, count = self._memberships()
        named = {path: self._targets(path, one) for path, one in self.tensors.items()}
        targets = {path: sets for path, sets in named.items() if sets}
        pointed = (one for sets in targets.values() for one in sets if one and one.kind == NODES)
        for one in (self.nodes, *self.sides.values(), *pointed):
            if one in known or count == 1:
                self.owners[one] = known.get(one, torch.zeros(one.size, dtype=torch.long))
        for path in (path for path in targets if self.roles.get(path) == ENDS):
            ends = torch.atleast_2d(self.tensors[path]).cpu()
            self.rows[path] = edges = RowSet(EDGES, self.types[path], ends.shape[-1])
            for nodes, end in zip(targets[path], ends, strict=False):
                if nodes is not None and nodes in self.owners:
                    self.owners.setdefault(edges, self.owners[nodes][end])
        for path, tensor in self.tensors.items():
            if self.roles.get(path) not in (ENDS, SIZE):
                self._place(path, known, count)
            is_open = self.rows.get(path) == self.nodes and path not in (*targets, self.lead)
            if is_open and _lists_neighbours(tensor, self.owners[self.nodes]):
                targets[path] = [self.nodes]
        rows = {path: one for path, one in self.rows.items() if one in self.owners}
        targets = {p: [s if s in self.owners else None for s in ss] for p, ss in targets.items()}
        is_sliced = self.lead in slices_of(self.item)
        return Graphs(self.nodes, count, self.owners, rows, targets, self.roles, is_sliced)

    def _memberships(self) -> tuple[dict[RowSet, Tensor], int]:
        """The graph of each row, for the sets of which the batch says so; and how many graphs."""
        known, counts = dict[RowSet, Tensor](), [1]
        for path, slices in slices_of(self.item).items():
            if path in self.tensors and slices.ndim == 1 and slices[-1] == len(self.tensors[path]):
                known.setdefault(self._set(path), torch.repeat_interleave(slices.cpu().diff()))
                counts.append(len(slices) - 1)
        said = {}
        for path, tensor in self.tensors.items():
            if tensor.dtype not in _INTEGERS or tensor.ndim > 1 or (tensor < 0).any():
                continue
            followed, _, key = self.keys[path].rpartition("_")
            if followed and followed not in self.keys.values():
                continue
            is_unnamed = key.isdigit() and self._set(path) in (self.nodes, *self.sides.values())
            if key == "ptr" and tensor[:1].tolist() == [0] and (tensor.diff() >= 0).all():
                said[path] = POINTERS, torch.repeat_interleave(tensor.cpu().long().diff())
                counts.append(len(tensor) - 1)
            elif key == "batch" or (
                is_unnamed and tensor[:1].tolist() == [0] and set(tensor.diff().tolist()) <= {0, 1}
            ):
                said[path] = MEMBERSHIP, tensor.cpu().long()
        sets = {path: self._set(path, size=len(said[path][1])) for path in said}
        # Sorted atom types look like a batch vector, which by custom comes last.
        known |= {sets[p]: said[p][1] for p in sorted(said, key=lambda p: said[p][0] != POINTERS)}
        for path, (role, membership) in said.items():
            if self.nodes in known and membership.equal(known[sets[path]]):
                self.roles[path], self.rows[path] = role, sets[path]
                counts.append(int(membership.max()) + 1 if len(membership) else 1)
        return (known, max(counts)) if self.nodes in known else ({}, 1)

    def _targets(self, path: str, tensor: Tensor) -> list[RowSet | None]:
        """The sets whose rows a tensor names, if any. Notes whether its columns are edges."""
        key = self.keys[path]
        if tensor.dtype not in _INTEGERS or path in (self.lead, *self.roles):
            return []
        if key == "sparse_size":
            self.roles[path] = SIZE
            return self._usual_targets(path)
        if tensor.ndim == 1:
            is_ends = key in ("edge_src", "edge_dst", "senders", "receivers")
            names = is_ends or ("index" in key and is_graph_object(self.item))
        else:
            by_columns = "edge_index" in key or len(tensor) != self.nodes.size
            is_pairs = tensor.ndim == 2 and len(tensor) == 2 and key.isdigit()
            names = is_ends = is_pairs or ("index" in key and by_columns) or key == "face"
        usual = self._usual_targets(path) if names else []
        sets = self._declared_targets(path, usual) or usual
        parts = [tensor] if len(sets) == 1 else tensor if len(tensor) == len(sets) else []
        pairs = [(one.size, part) for one, part in zip(sets, parts, strict=False) if one]
        if not pairs or any(((part < 0) | (part >= size)).any() for size, part in pairs):
            return [None] if "edge_index" in key else []
        if is_ends:
            self.roles[path] = ENDS
        return sets

    def _usual_targets(self, path: str) -> list[RowSet | None]:
        both = (names for names in _SIDES if set(names) == set(self.sides))
        if names := self.types[path] or next(both, ()):
            return [self.sides.get(name) for name in names]
        if len({one.size for one in self.sides.values()}) > 1:
            return []
        return [self.nodes, None] if self.keys[path].startswith("hyperedge") else [self.nodes]

    def _declared_targets(self, path: str, usual: list[RowSet | None]) -> list[RowSet | None]:
        """A subclass of `Data` says in `__inc__` how many rows there are for a tensor to name."""
        increase: Any = getattr(self.item, "__inc__", None)
        is_default = not increase or increase.__module__.startswith("torch_geometric.data.")
        if is_default or path.count("[") > 1:
            return []
        said = torch.as_tensor(increase(path[1:-1], self.tensors[path]))
        # A count that is stored with each graph has been collated too.
        sizes = said.flatten().tolist() if said.ndim > 1 else [int(said.sum())]
        if not any(sizes) or sizes == [one and one.size for one in usual]:
            return []
        lists = ((p, x) for p, x in self.tensors.items() if "edge_index" in self.keys[p])
        sets = [self.nodes, *self.sides.values()]
        sets += [RowSet(EDGES, self.types[p], x.shape[-1]) for p, x in lists]
        sets += [self._set(p) for p, x in self.tensors.items() if x.is_floating_point()]
        return [next((one for one in sets if one.size == size), None) for size in sizes]

    def _place(self, path: str, known: dict[RowSet, Tensor], count: int) -> None:
        """Find the set that a tensor runs over, if any."""
        nodes, key = self.rows.get(path) or self._set(path), self.keys[path]
        edges, others = self._set(path, EDGES, nodes.size), nodes._replace(kind=OTHERS)
        is_cell = key in ("cell", "pbc", "lattice") and nodes.size % count == 0  # (3 · graphs, 3)
        if edges in self.owners and (nodes not in self.owners or "edge" in key or "shift" in key):
            self.rows[path] = edges
        elif nodes in self.owners and not is_cell:
            self.rows[path] = nodes
        elif is_cell or nodes.size == count or nodes in known:
            evenly = torch.arange(count).repeat_interleave(nodes.size // count)
            self.rows[path] = others
            self.owners[others] = evenly if is_cell else known.get(nodes, evenly)
