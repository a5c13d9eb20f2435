"""Activations of point sets and graphs, read as rows and channels.

Rows are points, edges or graphs. A rotation leaves them in place and acts on the channels of each
alike; a permutation moves them and leaves the channels alone.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import torch
from torch import Tensor

from torchlie.auditing.spaces.layouts import Layout
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.permutations import Shuffle

# What an axis runs over: the inputs; the nodes of all inputs; the places within one input; rows
# in an order of the model's own, such as edges; places that a permutation leaves alone; channels.
SETS, NODES, PLACES, FREE, STILL, CHANNEL = "sets", "nodes", "places", "free", "still", ""
_MOST_READINGS, _MOST_COMPONENTS = 6, 5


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


@dataclass(frozen=True)
class RowLayout(Layout):
    """One reading of such an activation.

    Attributes:
        kinds: What each axis runs over, the first one included.
        channel_shape: The sizes of the axes of channels.
        shuffled: Whether the audit is one of permutations.
    """

    kinds: tuple[str, ...] = ()
    channel_shape: tuple[int, ...] = ()
    shuffled: bool = False

    @property
    def positions(self) -> int:
        return 1

    @property
    def channels(self) -> int:
        return math.prod(self.channel_shape)

    @property
    def has_points(self) -> bool:
        return NODES in self.kinds or PLACES in self.kinds

    @property
    def moves(self) -> bool:
        return self.shuffled and self.has_points

    @property
    def name(self) -> str:
        return "edges" if FREE in self.kinds else "points" if self.has_points else "flat"

    @cached_property
    def channel_axes(self) -> list[int]:
        return [axis for axis, kind in enumerate(self.kinds) if kind == CHANNEL]

    def suits(self, shape: Sequence[int], rows: Rows) -> bool:
        """Whether a tensor of this shape can be read so."""
        sizes = {NODES: len(rows.slots), PLACES: rows.places}
        return (
            len(shape) == len(self.kinds)
            and tuple(shape[axis] for axis in self.channel_axes) == self.channel_shape
            and all(sizes.get(kind, n) == n for kind, n in zip(self.kinds, shape, strict=True))
            and (SETS not in self.kinds or shape[self.kinds.index(SETS)] % rows.sets == 0)
        )

    def read(self, activation: Tensor, rows: Rows, element: Element = IDENTITY) -> Tensor:
        """(rows, channels), without padding, and in the order from before the element."""
        activation = rows.shuffle(activation, self.kinds, element, undo=True)
        real = rows.without_padding(activation, self.kinds)
        axes = self.channel_axes
        last = list(range(-len(axes), 0))
        moved = activation.movedim(axes, last)
        if real is not None:
            real = real.movedim(axes, last).squeeze(last)
            moved = moved[real.expand(moved.shape[: real.ndim])]
        return moved.reshape(-1, self.channels)


class Carrier(NamedTuple):
    """Channels that are scalars, or vectors along the channel axis `axis`, times `sign`."""

    axis: int | None = None
    sign: int = 1

    def apply(self, element: Element, channels: Tensor, first_axis: int) -> Tensor:
        """The element's action on a tensor whose channel axes start at `first_axis`."""
        if self.axis is not None:
            moved = channels.movedim(first_axis + self.axis, -1)
            matrix = element.in_dimension(moved.shape[-1]).to(moved)
            channels = (moved @ matrix.T).movedim(-1, first_axis + self.axis)
        return channels if self.sign > 0 else -channels


def row_layouts(
    shape: tuple[int, ...],
    rows: Rows,
    *,
    shuffled: bool,
    tracked: Collection[int] | None,
    indexed: Collection[int],
) -> list[RowLayout]:
    """The readings of a whole batch's activation, the likeliest first.

    `tracked` has the axes to which the input's points were followed, or is None where the trail was
    lost. `indexed` has the sizes of the indices that the model used, such as those of its edges.
    """
    nodes, last = len(rows.slots), len(shape) - 1
    sequence_first = shape[:2] == (rows.places, rows.sets) and last > 1
    sequence_first &= rows.places != rows.sets or (tracked is not None and set(tracked) == {0})

    def first() -> list[str]:
        if shape[0] == rows.sets:
            return [SETS]
        if shape[0] == nodes:
            return [NODES, *[STILL] * shuffled]
        if shape[0] % rows.sets == 0 and rows.places in shape[1:] and nodes == rows.real.numel():
            return [SETS, FREE]
        turned_over = any(n > shape[0] and n in (nodes, *indexed) for n in shape[1:])
        return [FREE, *[CHANNEL] * turned_over]

    def later(axis: int) -> list[str]:
        size = shape[axis]
        padded = size == rows.places and (shape[0] == rows.sets or nodes == rows.real.numel())
        kind = PLACES if padded else NODES if size == nodes else FREE
        if size == 1 or (kind == FREE and (size not in indexed or size == rows.sets)):
            return [CHANNEL]
        if kind != FREE and axis in (tracked or ()):
            return [kind, *[STILL] * shuffled]
        # After the points, as long as their lists of neighbours, and too long for components.
        if kind == FREE and 1 < axis < last and shape[1] == rows.places and size > _MOST_COMPONENTS:
            return [FREE]
        channels_first = axis == last or (kind != FREE and tracked is not None)
        return [kind, CHANNEL][:: -1 if channels_first else 1]

    options = [first(), *map(later, range(1, len(shape)))]
    if sequence_first and rows.places > 1:
        options[:2] = [[PLACES], [SETS]]

    def layout(kinds: tuple[str, ...]) -> RowLayout:
        channels = [axis for axis, kind in enumerate(kinds) if kind == CHANNEL]
        hides_points = tracked is None and any(
            axis < last and not {NODES, PLACES}.isdisjoint(options[axis]) for axis in channels
        )
        return RowLayout(
            shape[1:],
            fit="unclear" if hides_points else "channels",
            kinds=kinds,
            channel_shape=tuple(shape[axis] for axis in channels),
            shuffled=shuffled,
        )

    def is_sound(kinds: tuple[str, ...]) -> bool:
        owned = PLACES not in kinds or SETS in kinds or (NODES in kinds and nodes % rows.sets == 0)
        # Rows that are compared as sets may stay or move.
        return owned and any(kinds) and not (STILL in kinds and FREE in kinds)

    return list(map(layout, islice(filter(is_sound, product(*options)), _MOST_READINGS)))
