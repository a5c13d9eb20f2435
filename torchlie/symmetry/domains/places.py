"""Where the points of a batch are, among padding or among the nodes of other graphs."""

from collections.abc import Sequence
from functools import cached_property
from itertools import cycle

import torch
from torch import Tensor

from torchlie.models import graphs
from torchlie.models.batches import GraphBatch
from torchlie.models.collation import renamed
from torchlie.models.graphs import RowSet
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.permutations import Shuffle

# What an axis runs over: the inputs; the nodes of all inputs; the places within one input; rows
# in an order of the model's own, such as edges; places that a permutation leaves alone; channels.
SETS, NODES, PLACES, FREE, STILL, CHANNEL = "sets", "nodes", "places", "free", "still", ""


class Rows:
    """Where the points of one batch are.

    Attributes:
        real: (sets, places): which places hold a point, and which padding.
        slots: For each row of an axis of nodes, its index in `real.flatten()`.
    """

    def __init__(self, real: Tensor, slots: Tensor | None = None) -> None:
        self.real, self.sets, self.places = real, *real.shape
        self.slots = torch.arange(real.numel()) if slots is None else slots
        self.is_padded, self._movable = not real.all(), real
        self._orders: dict[tuple[Element, bool], tuple[Tensor, Tensor]] = {}

    def moving(self, size: int) -> list[str]:
        """The kinds of rows that a permutation moves, of which there are so many."""
        return [NODES] if size == len(self.slots) else []

    def order(self, shuffle: Shuffle, *, undo: bool = False) -> tuple[Tensor, Tensor]:
        """Where each place, and each node, gets its value from."""
        if (shuffle, undo) not in self._orders:
            places = shuffle.sources(self._movable)
            places = places.argsort(1) if undo else places
            node_at = torch.zeros(self.real.numel(), dtype=torch.long)
            node_at[self.slots] = torch.arange(len(self.slots))
            nodes = node_at.view_as(places).gather(1, places).flatten()[self.slots]
            self._orders[shuffle, undo] = places, nodes
        return self._orders[shuffle, undo]

    def shuffle(
        self, tensor: Tensor, kinds: Sequence[str], element: Element, *, undo: bool = False
    ) -> Tensor:
        """The tensor with its points permuted, if the element is a permutation."""
        if not isinstance(element, Shuffle):
            return tensor
        places, nodes = self.order(element, undo=undo)
        for axis, kind in enumerate(kinds):
            if kind == NODES:
                tensor = tensor.index_select(axis, nodes.to(tensor.device))
            elif kind == PLACES and kinds[0] == SETS and axis == 1 and len(tensor) == self.sets:
                whole = (places + self.places * torch.arange(self.sets)[:, None]).flatten()
                moved = tensor.flatten(0, 1).index_select(0, whole.to(tensor.device))
                tensor = moved.view(tensor.shape)  # many times faster than a gather
            elif kind == PLACES:
                index = self._spread(places, tensor, kinds, axis).expand(tensor.shape)
                tensor = tensor.gather(axis, index)
        return tensor

    def _spread(self, table: Tensor, like: Tensor, kinds: Sequence[str], axis: int) -> Tensor:
        """A table (sets, places), ready to broadcast against `like` with its places on `axis`."""
        owner = next((at for at, kind in enumerate(kinds) if kind in (SETS, NODES)), None)
        shape = [table.shape[1] if at == axis else 1 for at in range(like.ndim)]
        if owner is None:
            return table[0].view(shape).to(like.device)
        shape[owner] = like.shape[owner]
        table = table.repeat_interleave(shape[owner] // self.sets, 0)
        return (table if owner < axis else table.T).reshape(shape).to(like.device)

    def without_padding(self, tensor: Tensor, kinds: Sequence[str]) -> Tensor | None:
        """A mask that broadcasts against the tensor; None if it holds no padding."""
        masks = []
        for axis, kind in enumerate(kinds if self.is_padded else ()):
            if kind == PLACES:
                masks.append(self._spread(self.real, tensor, kinds, axis))
            elif kind == FREE and tuple(kinds[:axis]) == (SETS, PLACES):
                # Where a set has too few points, padding fills up the list of nearest neighbours.
                others = (self.real.sum(1, keepdim=True) - 1).clamp_min(1)
                table = torch.arange(tensor.shape[axis]) < others
                masks.append(self._spread(table, tensor, kinds, axis))
            elif kind == NODES and len(self.slots) == self.real.numel():
                shape = [-1 if at == axis else 1 for at in range(tensor.ndim)]
                masks.append(self.real.view(shape).to(tensor.device))
        return torch.stack(torch.broadcast_tensors(*masks)).all(0) if masks else None


class GraphRows(Rows):
    """One set of nodes of a batch of graphs, by default the leading one.

    A permutation moves the nodes of every type. Edges that were sorted by their ends are sorted
    again, since a model may rely on that; others stay in their order.
    """

    def __init__(self, batch: GraphBatch, nodes: RowSet | None = None) -> None:
        self._batch, self._graphs, nodes = batch, batch.graphs, nodes or batch.graphs.nodes
        membership = self._graphs.owners[nodes]
        sizes = membership.bincount(minlength=len(batch))
        real = torch.arange(int(sizes.max())) < sizes[:, None]
        slots = torch.empty_like(membership)
        slots[membership.argsort(stable=True)] = real.flatten().nonzero()[:, 0]
        super().__init__(real, slots)
        self._sources: dict[tuple[RowSet, Shuffle], Tensor] = {}
        # Activations are known by their number of rows, so sets of one size must move alike.
        for other, owners in self._graphs.owners.items():
            if other != nodes and (other.kind, other.size) == (graphs.NODES, nodes.size):
                self._movable = self._movable.clone()
                self._movable.view(-1)[slots[owners != membership]] = False

    @cached_property
    def _sorted(self) -> dict[RowSet, list[tuple[Tensor, RowSet | None]]]:
        """For each list of edges that is sorted, the ends by which it is, the weightiest first."""
        structure, tensors, nodes = self._graphs, self._batch.tensors(), len(self.slots)
        found: dict[RowSet, list[tuple[Tensor, RowSet | None]]] = {}
        unknown = [x for p, x in tensors.items() if p not in (*structure.targets, *structure.roles)]
        shared = {n for p, x in tensors.items() if p not in structure.rows for n in x.shape}
        # Numbers that are too many to be labels may be those of edges, which must then stay.
        named = [int(x.max()) for x in unknown if graphs.is_index(x) and len(x.unique()) > nodes]
        for edges in (one for one in structure.owners if one.kind == graphs.EDGES):
            ends = [
                pair
                for path, role in structure.roles.items()
                if role == graphs.ENDS and structure.rows.get(path) == edges
                for pair in zip(
                    torch.atleast_2d(tensors[path].cpu()), cycle(structure.targets[path])
                )
            ][:2]
            free = edges.size not in shared and all(most >= edges.size for most in named)
            for keys in (ends, ends[::-1], ends[1:], ends[:1]) if len(ends) == 2 and free else ():
                if (_ranks([end for end, _ in keys]).diff() >= 0).all():
                    found.setdefault(edges, keys)
        return {edges: keys for edges, keys in found.items() if edges.size > 1}

    def _of_size(self, size: int) -> dict[str, RowSet]:
        """The set that each kind stands for. Edges and their reverses are equally many."""
        nodes = [one for one in self._graphs.owners if (one.kind, one.size) == (graphs.NODES, size)]
        edges = [one for one in self._sorted if one.size == size]
        found = {f"{FREE} {place}" if place else FREE: one for place, one in enumerate(edges)}
        return {NODES: nodes[0]} | found if nodes else found

    def moving(self, size: int) -> list[str]:
        return list(self._of_size(size))

    def sources(self, rows: RowSet, shuffle: Shuffle) -> Tensor:
        """Where each row of a set gets its value from."""
        if (rows, shuffle) not in self._sources:
            if rows.kind == graphs.NODES and rows.size:
                found = GraphRows(self._batch, self._of_size(rows.size)[NODES]).order(shuffle)[1]
            elif rows in self._sorted:
                ends = [self.renamed(end, [one], shuffle) for end, one in self._sorted[rows]]
                found = _ranks(ends).argsort(stable=True)
            else:
                found = torch.arange(rows.size)
            self._sources[rows, shuffle] = found
        return self._sources[rows, shuffle]

    def renamed(self, tensor: Tensor, targets: Sequence[RowSet | None], shuffle: Shuffle) -> Tensor:
        """The tensor with the new numbers of the rows that it names."""
        return renamed(tensor, targets, lambda rows: self.sources(rows, shuffle).argsort())

    def shuffle(
        self, tensor: Tensor, kinds: Sequence[str], element: Element, *, undo: bool = False
    ) -> Tensor:
        if not isinstance(element, Shuffle):
            return tensor
        for axis, (kind, size) in enumerate(zip(kinds, tensor.shape, strict=False)):
            if rows := self._of_size(size).get(kind):
                order = self.sources(rows, element).to(tensor.device)
                tensor = tensor.index_select(axis, order.argsort() if undo else order)
        # Nodes have moved, and now only say whose places there are.
        rest = [SETS if kind == NODES else kind for kind in kinds]
        return super().shuffle(tensor, rest, element, undo=undo)


def _ranks(keys: Sequence[Tensor]) -> Tensor:
    """Numbers that sort as the first key does, and the last one where that is tied."""
    return keys[0].long() * 2**31 + keys[-1]


def renumbered(pointers: Tensor, rows: Rows, shuffle: Shuffle, *, dense: bool) -> Tensor:
    """The new number of each point named. A number out of range stands for none, and stays."""
    places, nodes = rows.order(shuffle, undo=True)
    # Point sets number their points within each set, unless the numbers go beyond one.
    if not dense or (pointers.numel() and rows.places < pointers.max() < len(nodes)):
        table = nodes[None]
    else:
        table = places if pointers.shape[:1] == (rows.sets,) else places[:1]
    flat, size = pointers.reshape(len(table), -1), table.shape[1]
    new = table.to(pointers).gather(1, flat.clamp(0, size - 1).long())
    return torch.where((flat >= 0) & (flat < size), new, flat).view(pointers.shape)


def keep_padding(before: Tensor, after: Tensor, rows: Rows) -> Tensor:
    """Padding with one value throughout is no point, and a model may rely on that value."""
    if not rows.is_padded or before.shape[:2] != rows.real.shape or before.ndim < 3:
        return after
    real = rows.real.to(before.device)
    if ((padding := before[~real]) != padding[0]).any():
        return after
    return torch.where(real.view(*real.shape, *[1] * (before.ndim - 2)), after, before)


def centred(lead: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """The points (sets, places, dim) about their centres, and each set's root mean square."""
    flat = lead.detach().cpu().double().reshape(len(rows.slots), -1, lead.shape[-1])[:, 0]
    points = flat.new_zeros(rows.real.numel(), flat.shape[1]).index_copy(0, rows.slots, flat)
    real, counts = rows.real[..., None], rows.real.sum(1).clamp_min(1)
    points = torch.where(real, points.view(rows.sets, rows.places, -1), 0)
    points = (points - points.sum(1, keepdim=True) / counts[:, None, None]) * real
    return points, (points.square().sum((1, 2)) / counts).sqrt()
