"""Where the points of a batch are, among padding or among the nodes of other graphs."""

from collections.abc import Sequence

import torch
from torch import Tensor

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
        self.is_padded = not real.all()
        self._orders: dict[tuple[Element, bool], tuple[Tensor, Tensor]] = {}

    @classmethod
    def of_graphs(cls, membership: Tensor, count: int) -> "Rows":
        sizes = membership.bincount(minlength=count)
        real = torch.arange(int(sizes.max())) < sizes[:, None]
        slots = torch.empty_like(membership)
        slots[membership.argsort(stable=True)] = real.flatten().nonzero()[:, 0]
        return cls(real, slots)

    def order(self, shuffle: Shuffle, *, undo: bool = False) -> tuple[Tensor, Tensor]:
        """Where each place, and each node, gets its value from."""
        if (shuffle, undo) not in self._orders:
            places = shuffle.sources(self.real)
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
