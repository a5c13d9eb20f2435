"""From what is known of an activation to its layouts.

Following the input's axes through the model usually settles it. Where the trail is lost, a shape
may not: (16, 16, 16) is channels-first or channels-last. Then every plausible layout is measured,
and the one under which the layer is equivariant is kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchlie.auditing.trace.layouts import Layout, Pair

# Roles of a factor, beside the numbers 0, 1, ... of the input's axes of positions.
CHANNELS, POSITIONS = -1, -2
# Fewer than the smallest map that has a middle.
_FEW_VALUES = 8
# Class and register tokens that may come before a token grid.
_MAX_EXTRA_TOKENS = 8
# An ambiguous activation of at most this many values is also read as one flat vector.
MAX_FLAT = 8192
# A vector longer than this for each input would cost gigabytes to compare.
MAX_CHANNELS = 2**17
# Grids whose log aspect ratio is within this of the image's may be the image's; cropping moves it.
_ASPECT_SLACK = 0.7


class Factor(NamedTuple):
    """One of the axes that were merged into an axis of a tensor.

    Where tokens were put before a flattened map, `ending` has the factors of that map.
    """

    size: int
    role: int = CHANNELS
    ending: tuple["Factor", ...] = ()


# For each axis, its factors of size above 1, slowest first.
Axes = tuple[tuple[Factor, ...], ...]


def unmerged(size: int, role: int) -> tuple[Factor, ...]:
    """Those of an axis in which nothing is merged."""
    return (Factor(size, role),) if size > 1 else ()


def plain_axes(shape: Sequence[int], positions: Sequence[int] = ()) -> Axes:
    """The axes of a tensor in which nothing is merged."""
    roles = {axis: role for role, axis in enumerate(positions)}
    return tuple(unmerged(size, roles.get(axis, CHANNELS)) for axis, size in enumerate(shape))


@dataclass(frozen=True)
class Traced:
    """What the trace shows of an activation.

    Attributes:
        shape, axes: For one input. `axes` is None where the trail was lost.
        sources: The layouts of what it is computed from.
        size: What the sliding windows on the way make of the input's height and width.
        channels_first: Whether its type says so.
    """

    shape: tuple[int, ...]
    axes: Axes | None
    sources: Sequence[Layout] = ()
    size: tuple[int, ...] = ()
    channels_first: bool = False

    @property
    def places(self) -> list[tuple[int, Factor]]:
        """The factors that are positions, each with its axis."""
        every = ((axis, one) for axis, some in enumerate(self.axes or ()) for one in some)
        return [(axis, one) for axis, one in every if one.role != CHANNELS]

    @property
    def holds_positions(self) -> bool:
        """Whether it does, or may."""
        if self.axes is not None:
            return bool(self.places)
        maps = [source for source in self.sources if source.has_positions]
        # Pooling leaves no more values than there were channels, but for a vector or two.
        size = math.prod(self.shape)
        return any(len(self.shape) > 1 or size > max(one.channels, _FEW_VALUES) for one in maps)

    def or_flat(self, found: list[Layout]) -> list[Layout]:
        """These layouts, then the reading as one vector if that is cheap or the only one."""
        flat = Layout(self.shape, fit="unclear" if self.holds_positions else "channels")
        return [*found, flat] if not found or math.prod(self.shape) <= MAX_FLAT else found


def tracked_layout(traced: Traced, rank: int) -> Layout | None:
    """The layout that the trail shows, if any, for inputs with `rank` axes of positions."""
    shape, places = traced.shape, [factor for _, factor in traced.places]
    parts = places[0].ending if len(places) == 1 and places[0].ending else places
    roles = [factor.role for factor in parts]
    if not roles or len(set(roles)) < len(roles) or not set(roles) <= set(range(rank)):
        return None
    axes = tuple(dict.fromkeys(axis for axis, _ in traced.places))

    def grid(sizes: Sequence[int]) -> tuple[int, ...]:
        known = dict(zip(sorted(roles), sizes, strict=True))
        return tuple(known.get(role, 1) for role in range(rank))

    # Axes are read in the order in which they stand, so that a transposed map is a fault.
    if len(axes) == len(roles) and len(shape) > 1:
        return Layout(shape, axes, grid([shape[axis] for axis in axes]))
    merged = (traced.axes or ())[axes[0]]
    first = next(i for i, factor in enumerate(merged) if factor.role != CHANNELS)
    before, run, after = (
        merged[:first],
        merged[first:][: len(places)],
        merged[first + len(places) :],
    )
    if list(run) != places:
        return None
    fold = math.prod(one.size for one in before), math.prod(one.size for one in after)
    sizes = [factor.size for factor in parts]
    extra = math.prod(factor.size for factor in run) - math.prod(sizes)
    return Layout(shape, axes, grid(sizes), extra, fold, by_columns=roles != sorted(roles))


def swapped_layouts(traced: Traced, extent: tuple[int, ...] | None) -> list[Layout]:
    """The reading of a map as `transpose(1, -1)` leaves it, if it may be one."""
    shape, rank = traced.shape, len(extent or ())
    if not rank or len(shape) != rank + 1:
        return []
    axes = (*range(1, rank), 0)
    layout = Layout(shape, axes, tuple(shape[axis] for axis in axes))
    if traced.axes is None:
        fits = any((one.axes, one.grid) == (axes, layout.grid) for one in traced.sources)
    else:
        fits = {one.role: axis for axis, one in traced.places} == dict(enumerate(axes))
    return [layout] if fits else []


def grid_layouts(traced: Traced, grid: tuple[int, ...]) -> list[Layout]:
    """Readings of an activation of inputs on this grid, the likeliest first.

    There is none for an attention matrix, whose rows and columns both move.
    """
    shape, rank, axes = traced.shape, len(grid), tuple(range(len(traced.shape)))
    if traced.channels_first and len(shape) == rank + 1:
        return [Layout(shape, axes[1:], shape[1:])]
    if tracked := tracked_layout(traced, rank):
        return [tracked]
    if rank == 2:
        return _picture_layouts(traced, (grid[0], grid[1]))
    roles = [factor.role for _, factor in traced.places]
    tokens = {one.positions for one in traced.sources if one.name == "tokens"}
    twice = len(set(roles)) < len(roles) and shape[-2:] == shape[-1:] * 2
    if len(shape) > 1 and (twice or tokens.issuperset(shape[-2:])):
        return []
    # The trail is lost, or tokens were joined: try the sizes that were seen before.
    grids = list(dict.fromkeys(one.grid for one in traced.sources if one.moves and one.grid))
    found = [
        Layout(shape, (axis,), seen, size - math.prod(seen))
        for seen in grids
        for axis, size in enumerate(shape)
        if min(len(shape), rank) > 1 and 0 <= size - math.prod(seen) <= 1
    ]
    if len(shape) >= rank and traced.holds_positions:
        ends = dict.fromkeys([axes[-rank:], axes[:rank]])
        maps = [Layout(shape, end, tuple(shape[axis] for axis in end)) for end in ends]
        found += [one for one in maps if one.grid in (traced.size, *grids)] or maps
    return traced.or_flat(found)


def _picture_layouts(traced: Traced, image: Pair) -> list[Layout]:
    shape = traced.shape
    if len(shape) < 2:
        # A guess may not convict unless the reading as one vector is there to do so.
        guess = traced.holds_positions and math.prod(shape) <= MAX_CHANNELS
        return [*(_flattened_layouts(traced, image) if guess else []), *traced.or_flat([])]
    tokens = {source.positions for source in traced.sources if source.name == "tokens"}
    along = [axis for axis, size in enumerate(shape) if size in tokens]
    if len(shape) == 2:
        mask = [Layout(shape, (0, 1), shape)]
        if shape in (traced.size, image) and not along:
            return mask
        placed = list(dict.fromkeys(axis for axis, _ in traced.places))
        grids = [
            Layout(shape, (axis,), source.grid, shape[axis] - math.prod(source.grid))
            for source in traced.sources
            for axis in along or placed or (0, 1)
            if source.is_picture
            and source.grid
            and 0 <= shape[axis] - math.prod(source.grid) <= _MAX_EXTRA_TOKENS
        ]
        grids += [one for a in along or placed or (0, 1) for one in _token_layouts(shape, a, image)]
        grids = list(dict.fromkeys(grids))
        likely = traced.holds_positions and _aspect_gap(shape, image) < _ASPECT_SLACK
        return traced.or_flat(grids + mask if likely and len(placed) != 1 else grids)
    if len(shape) - 1 in along and len(shape) - 2 in along:
        return []
    found = [one for axis in along for one in _token_layouts(shape, axis, image)]
    found += _map_layouts(shape, image)
    # The convolutions on the way say what size the map has, which often settles it.
    return [one for one in found if one.grid == traced.size and not tokens] or found


def _aspect_gap(grid: tuple[int, ...], image: Pair) -> float:
    return abs(math.log(grid[0] * image[1] / (grid[1] * image[0])))


def _token_layouts(shape: tuple[int, ...], axis: int, image: Pair) -> list[Layout]:
    """The reading of one axis as a few special tokens and then a grid of patches, if it has one."""
    for extra in range(min(_MAX_EXTRA_TOKENS, shape[axis] - 4) + 1):
        patches = shape[axis] - extra
        nearest = round(math.sqrt(patches * image[0] / image[1]))
        for height in range(max(2, nearest - 1), min(nearest + 1, patches // 2) + 1):
            width, rest = divmod(patches, height)
            # One patch size must explain both sides, to within the patch lost to rounding.
            if not rest and abs(height * image[1] - width * image[0]) < max(image):
                return [Layout(shape, (axis,), (height, width), extra)]
    return []


def _flattened_layouts(traced: Traced, image: Pair) -> list[Layout]:
    """Readings of a vector as a map of a size that was seen before, channels first or last."""
    size, grids = math.prod(traced.shape), [s.grid for s in traced.sources if s.is_picture]
    folds = [
        (grid, fold)
        for grid in dict.fromkeys([*grids, image])
        if grid and size % (positions := math.prod(grid)) == 0
        for fold in dict.fromkeys([(size // positions, 1), (1, size // positions)])
    ]
    return [Layout(traced.shape, (0,), grid, fold=fold) for grid, fold in folds]


def _map_layouts(shape: tuple[int, ...], image: Pair) -> list[Layout]:
    first = Layout(shape, (len(shape) - 2, len(shape) - 1), shape[-2:])
    last = Layout(shape, (0, 1), shape[:2])
    first_gap, last_gap = _aspect_gap(shape[-2:], image), _aspect_gap(shape[:2], image)
    slack = 0 if image[0] == image[1] else _ASPECT_SLACK
    if last_gap > max(first_gap, slack) or (len(shape) > 3 and first_gap == 0):
        return [first]
    return [last, first] if last_gap < first_gap else [first, last]


def still_layouts(traced: Traced, sizes: Sequence[int]) -> list[Layout]:
    """Readings where positions, of these `sizes` in the input, stay in place, as points do."""
    shape = traced.shape
    if len(shape) == 1:
        tracked = tracked_layout(traced, len(sizes))
        folded = tracked is not None and tracked.channels > 1 and tracked.moves
        return [replace(tracked, grid=None)] if tracked and folded else traced.or_flat([])
    placed = tuple(dict.fromkeys(axis for axis, _ in traced.places))
    along = tuple(axis for axis, size in enumerate(shape) if size in sizes)
    candidates = [placed] if placed else [along, *((axis,) for axis in along)]
    return traced.or_flat([Layout(shape, axes) for axes in dict.fromkeys(candidates) if axes])
