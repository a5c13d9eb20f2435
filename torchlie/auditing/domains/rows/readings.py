"""Activations of point sets and graphs, read as rows and channels.

Rows are points, edges or graphs. A rotation leaves them in place and acts on the channels of each
alike; a permutation moves them and leaves the channels alone.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product

from torch import Tensor

from torchlie.auditing.trace.layouts import Layout
from torchlie.symmetry.domains.places import CHANNEL, FREE, NODES, PLACES, SETS, STILL, Rows
from torchlie.symmetry.groups.elements import IDENTITY, Element

_MOST_READINGS, _MOST_COMPONENTS = 6, 5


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
        return (
            len(shape) == len(self.kinds)
            and tuple(shape[axis] for axis in self.channel_axes) == self.channel_shape
            and all(
                kind in rows.moving(n) if kind == NODES else kind != PLACES or n == rows.places
                for kind, n in zip(self.kinds, shape, strict=True)
            )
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
    nodes, last, stay = len(rows.slots), len(shape) - 1, [STILL] if shuffled else []
    sequence_first = shape[:2] == (rows.places, rows.sets) and last > 1
    sequence_first &= rows.places != rows.sets or (tracked is not None and set(tracked) == {0})

    def first() -> list[str]:
        if shape[0] == rows.sets:
            return [SETS]
        if NODES in (moving := rows.moving(shape[0])):
            return [NODES, *stay, FREE] if shuffled and FREE in moving else [NODES, *stay]
        if shape[0] % rows.sets == 0 and rows.places in shape[1:] and nodes == rows.real.numel():
            return [SETS, FREE]
        turned_over = any(n > shape[0] and n in (nodes, *indexed) for n in shape[1:])
        return [FREE, CHANNEL] if turned_over else [FREE]

    def later(axis: int) -> list[str]:
        size = shape[axis]
        padded = size == rows.places and (shape[0] == rows.sets or nodes == rows.real.numel())
        kind = PLACES if padded else NODES if size == nodes else FREE
        if size == 1 or (kind == FREE and (size not in indexed or size == rows.sets)):
            return [CHANNEL]
        if kind != FREE and axis in (tracked or ()):
            return [kind, *stay]
        # After the points, as long as their lists of neighbours, and too long for components.
        if kind == FREE and 1 < axis < last and shape[1] == rows.places and size > _MOST_COMPONENTS:
            return [FREE]
        channels_first = axis == last or (kind != FREE and tracked is not None)
        return [kind, CHANNEL][:: -1 if channels_first else 1]

    options = [first(), *map(later, range(1, len(shape)))]
    if sequence_first and rows.places > 1:
        options[:2] = [[PLACES], [SETS]]
    elif not shuffled and shape[0] != rows.sets and shape[1:3] == (rows.sets, rows.places):
        options[:3] = [
            [FREE],
            [SETS],
            [PLACES],
        ]  # stacked in front, as queries, keys and values are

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
        owned = (
            PLACES not in kinds
            or SETS in kinds
            or (NODES in kinds and nodes in shape and nodes % rows.sets == 0)
        )
        # Rows that are compared as sets may stay or move.
        return owned and any(kinds) and not (STILL in kinds and FREE in kinds)

    return list(map(layout, islice(filter(is_sound, product(*options)), _MOST_READINGS)))
