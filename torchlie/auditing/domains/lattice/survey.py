"""Which shifts each layer follows on its own, and how many pixels a cell of its map stands for.

Nothing here relies on knowing the layer. Its input is moved by one cell, then by more, until its
output moves by a whole number of cells. A declared stride only says what to try first.
"""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache

import torch
from torch import Tensor

from torchlie.auditing.domains.lattice.alone import LayersAlone
from torchlie.auditing.domains.lattice.maps import grid_of, slide
from torchlie.auditing.domains.lattice.reach import Reach, reaches, readings
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.subject import Done, Subject
from torchlie.auditing.trace.trials import Trial
from torchlie.models.batches import InputBatch
from torchlie.models.modules import module_of, takes_hooks
from torchlie.symmetry.groups.shifts import SMALL_SHIFTS, Shift

# A layer is blamed only for an error this many times its rounding.
_PLAIN = 3
# Windows and blocks are looked for up to this many cells, among the sizes that tile the map.
_LARGEST_BLOCK = 16
# A map that shrinks by less than this has been cropped, and not subsampled.
_SUBSAMPLED = 1.5


@dataclass
class ShiftGeometry:
    """One site on its own. Lists have an entry for each axis, in pixels of the input.

    Attributes:
        cells: The size of a cell; 0 along an axis where the site stays as it is.
        periods: The smallest shift that it follows, given inputs that follow every shift.
        fields: Its receptive field, leaving out layers that take in the whole map.
        stride: The smallest shift that it and all layers before it allow.
        error: If it follows no shift though there is room to, its relative error; else 0.
        unproven: Whether it was tried, and was not seen to follow any shift.
        whole: Whether it takes in the whole map; `sees_all` if it or a layer before it does.
        unread: Whether it has positions whose places could not be found.
    """

    layouts: list[Layout]
    cells: list[Fraction] = field(default_factory=list)
    periods: list[int] = field(default_factory=list)
    fields: list[float] = field(default_factory=list)
    stride: int = 1
    error: float = 0.0
    unproven: bool = False
    whole: bool = False
    sees_all: bool = False
    unread: bool = False
    problem: str = ""

    @property
    def layout(self) -> Layout:
        return self.layouts[0]

    @property
    def period(self) -> int:
        return math.lcm(*self.periods)

    def distances(self, pixels: int) -> tuple[Fraction, ...]:
        """The cells by which a shift of the input should move it."""
        return _distances(0 if self.unread else pixels, *self.cells)


@lru_cache(maxsize=1024)
def _distances(pixels: int, *cells: Fraction) -> tuple[Fraction, ...]:
    return tuple(pixels / cell if cell else cell for cell in cells)


def survey(subject: Subject, batch: InputBatch) -> list[ShiftGeometry]:
    """The geometry of every site."""
    alone = LayersAlone(subject, batch)
    found = [ShiftGeometry(readings(site, alone.rank)) for site in subject.sites]
    for axis in range(alone.rank):
        _Search(alone, found, axis).run()
    for site, own in zip(subject.sites, found, strict=True):
        own.stride = math.lcm(own.period, *(found[source].stride for source in site.sources))
        own.sees_all = own.whole or any(found[source].sees_all for source in site.sources)
        own.problem = alone.problems.get(site.index, "")
    return found


@dataclass
class _StepSearch:
    """The search at one site, along one axis.

    Attributes:
        source: The size of a cell and of the map, in the largest map that it is computed from.
        unit: The smallest shift that moves all of its sources by whole cells.
        guess: The size of its own cell, going by strides and sizes. `cell` is the one found.
        queue: The shifts that remain to be tried.
        error: The largest error that neither the border nor rounding excuses.
    """

    source: tuple[Fraction, int]
    unit: int
    guess: Fraction
    queue: list[int]
    cell: Fraction | None = None
    period: int | None = None
    tried: bool = False
    error: float = 0.0
    rearranges: bool = False


class _Search:
    """Each pass shifts the inputs along one axis, and tests all sites that wait for that shift."""

    def __init__(self, alone: LayersAlone, found: list[ShiftGeometry], axis: int) -> None:
        self.alone, self.found, self.axis = alone, found, axis
        self.sites, self.modules = alone.subject.sites, alone.subject.network.modules
        self.reaches = reaches(alone, axis)
        self.length = self._size(found[INPUT].layout)
        one = Fraction(1)
        self.searches = {INPUT: _StepSearch((one, self.length), 1, one, [], one, 1)}
        self.last_use = {source: site.index for site in self.sites for source in site.sources}

    def _size(self, layout: Layout) -> int:
        return grid_of(layout, self.alone.rank)[self.axis]

    def run(self) -> None:
        while True:
            waiting = [
                search for site in self.sites if (search := self._search_at(site)) and search.queue
            ]
            if not waiting:
                break
            self._pass(min(search.queue[0] for search in waiting))
        for site in self.sites:
            self._conclude(site, self.searches[site.index], self.found[site.index])

    def _declared(self, site: Site, name: str) -> int | None:
        """An attribute such as "stride", of a module that slides a window."""
        slides = not site.entering and sum(one.slides for one in site.operations) in (1, 2)
        value = getattr(self.modules[module_of(site.call)], name, None) if slides else None
        if isinstance(value, tuple | list) and len(value) in (1, self.alone.rank):
            value = value[self.axis % len(value)]
        return value if isinstance(value, int) and value > 0 else None

    def _map(self, index: int) -> tuple[Fraction, int]:
        """The size of a cell and of the map, at a site or, if that is unread, before it."""
        search, own = self.searches[index], self.found[index]
        return search.source if own.unread else (search.cell or Fraction(), self._size(own.layout))

    def _search_at(self, site: Site) -> _StepSearch | None:
        """The site's search, which begins once the cells of its sources are known."""
        if site.index in self.searches:
            return self.searches[site.index]
        sources = [self.searches.get(source) for source in site.sources]
        if any(search is None or search.cell is None for search in sources):
            return None
        maps = [self._map(source) for source in site.sources if self.searches[source].cell]
        own, size = self.found[site.index], self._size(self.found[site.index].layout)
        if not maps and site.typed and size > 1:
            maps = [(Fraction(self.length, size), size)]
        maps.sort(key=lambda one: (one[1] != size, one[0]))
        cell, before = source = maps[0] if maps else (Fraction(), 1)
        unit = math.lcm(*(one.numerator for one, _ in maps))
        guess = cell * self._factor(site, before, size)
        tries = [1, max(1, guess.numerator // unit), *self._other_tries(before, size)]
        # Half way round a map is as far backward as forward, which a flip would pass.
        queue = [
            pixels
            for pixels in (unit * n for n in dict.fromkeys(tries))
            if pixels < min(self.length, math.ceil(before * cell))
            and (pixels == unit or size != before or 2 * pixels != before * cell)
        ]
        search = self.searches[site.index] = _StepSearch(source, unit, guess, queue)
        if site.index in self.alone.problems or own.unread or (own.error and size == before):
            queue.clear()
        if not queue:
            search.cell = guess
        return search

    def _factor(self, site: Site, before: int, size: int) -> Fraction:
        """How much larger its cells probably are than those of its source."""
        if size in (1, before):
            return Fraction(size > 1)
        windows = [one.window for one in site.operations if one.window and self.alone.rank == 2]
        stride = self._declared(site, "stride")
        if stride is None and len(windows) == 1:
            stride = windows[0].stride[self.axis]
        if stride is not None:
            transposed = any("transpose" in one.name for one in site.operations)
            return Fraction(1, stride) if transposed else Fraction(stride)
        if len(site.sources) > 1 and size > before and not site.operations:
            return Fraction(1)  # chunks that are put side by side
        ratio = max(before, size) / min(before, size)
        factor = Fraction(round(ratio) if ratio >= _SUBSAMPLED else 1)
        return factor if before > size else 1 / factor

    @staticmethod
    def _other_tries(before: int, size: int) -> list[int]:
        if size == 1:
            return [2]
        blocks = (n for n in range(2, min(_LARGEST_BLOCK, before // 2) + 1) if before % n == 0)
        # A window that is wider than its stride costs the map a few cells, and padding adds one.
        strides = (round(before / (size + lost)) for lost in range(-1, 4))
        return sorted({*SMALL_SHIFTS, *blocks, *strides} - {0})

    def _pass(self, pixels: int) -> None:
        due = [index for index, search in self.searches.items() if search.queue[:1] == [pixels]]
        horizon, reached = max(due), set()

        def look(site: Site, activation: Tensor) -> Tensor | None:
            nonlocal horizon
            search, own = self._search_at(site), self.found[site.index]
            if search is not None and search.queue[:1] == [pixels]:
                reached.add(site.index)
                self._test(site, search, activation, search.queue.pop(0))
                if search.cell is not None:
                    horizon = max(horizon, self.last_use.get(site.index, 0))
            if site.index >= horizon:
                raise Done
            if search is None or search.cell is None or own.unread or site.index == INPUT:
                return None
            distance = pixels / search.cell if search.cell else Fraction()
            if distance.denominator > 1:
                return None
            return own.layout.restore(self._moved(site, own.layout, int(distance)))

        self.alone.run(
            self.alone.batch, look, Trial(Shift(pixels, self.alone.space.axes[self.axis]))
        )
        for index in set(due) - reached:
            search = self.searches[index]
            search.queue, search.cell = [], search.guess if search.cell is None else search.cell

    def _moved(self, site: Site, layout: Layout, distance: int) -> Tensor:
        distances = [distance if axis == self.axis else 0 for axis in range(self.alone.rank)]
        return slide(layout.arrange(self.alone.base[site.index]), layout, distances)

    def _margin(self, site: Site, layout: Layout, search: _StepSearch) -> int:
        """The cells at each end in which padding may show."""
        (cell, before), size = search.source, self._size(layout)
        # A Fourier transform of the map as it is wraps round: it has no border to excuse it.
        periodic = size == before and any(size in one.periods for one in site.operations)
        if periodic and not any(one.slides for one in site.operations):
            return 0
        grown = math.ceil(size - before * cell / search.guess) if search.guess else 0
        # Where the middle of a map lies is known to a cell, once its size has changed.
        return self.reaches.get((site.index, layout), Reach()).margin + max(grown, size != before)

    def _test(self, site: Site, search: _StepSearch, activation: Tensor, pixels: int) -> None:
        own, alone = self.found[site.index], self.alone
        limit = alone.rounding * alone.size[site.index]
        # What is left of a sum that cancels has the rounding of its terms.
        plain = (
            _PLAIN * alone.rounding * max(alone.size.get(i, 0) for i in (site.index, *site.sources))
        )
        roomy, search.tried = False, True
        for layout in own.layouts:
            size, arranged = self._size(layout), layout.arrange(activation)
            margin = self._margin(site, layout, search) if size > 1 else 0
            for distance in self._distances(site, search, pixels, size):
                gaps = alone.profile(
                    layout, arranged - self._moved(site, layout, distance), self.axis
                )
                inner = gaps[distance + margin : max(0, size - margin)] if distance else gaps
                if (inner <= (limit if distance else max(limit, plain * (size == 1)))).all() and (
                    len(inner) or (gaps[distance:] <= limit).any()
                ):
                    self._accept(own, search, layout, pixels, distance)
                    return
                if (
                    layout == own.layout
                    and len(inner)
                    and distance * search.guess == pixels * (size > 1)
                ):
                    roomy = True
                    if inner.max() > plain and not search.error:
                        search.error = float(inner.square().mean().sqrt()) / (
                            alone.size[site.index] or 1
                        )
        if search.period is not None:
            return
        if own.layout.name in ("tokens", "flat") and own.layout.moves and not own.layout.by_columns:
            values = (one.flatten().sort().values for one in (activation, alone.base[site.index]))
            search.rearranges |= torch.equal(*values)
        keeps_size = self._size(own.layout) == search.source[1]
        if keeps_size and not roomy:
            search.queue.clear()
        if not search.queue or (keeps_size and len(own.layouts) == 1 and not search.rearranges):
            search.cell = search.guess
        if not search.queue and not self._is_sure_of_layout(site, search):
            own.unread, search.cell = True, search.source[0]

    def _distances(self, site: Site, search: _StepSearch, pixels: int, size: int) -> list[int]:
        """The cells by which the site may have moved, the likeliest first."""
        if size == 1:
            return [0]
        if search.cell:
            whole = pixels % search.cell == 0 and pixels / search.cell < size
            return [int(pixels / search.cell)] if whole else []
        cell, before = search.source
        moved = pixels / cell
        likely = [round(pixels / search.guess) if search.guess else 0, round(moved * size / before)]
        found = [one for one in dict.fromkeys([*likely, math.ceil(moved), 1]) if 0 < one < size]
        return found if site.typed else [*found, 0]

    def _accept(
        self, own: ShiftGeometry, search: _StepSearch, layout: Layout, pixels: int, distance: int
    ) -> None:
        own.layouts = [layout]
        search.cell = Fraction(pixels, distance) if distance else Fraction()
        search.period, unit = pixels, math.lcm(search.unit, search.cell.numerator or 1)
        search.queue = [smaller for smaller in range(unit, pixels, unit) if pixels % smaller == 0]

    def _is_sure_of_layout(self, site: Site, search: _StepSearch) -> bool:
        """A map that is read along the wrong axes would get a sound layer blamed."""
        layout = self.found[site.index].layout
        if site.typed or not layout.moves:
            return site.typed or not layout.has_positions
        if search.rearranges:
            return False
        if any(self.found[source].layout.grid == layout.grid for source in site.sources):
            return True
        return (
            sum(one.moves for one in site.layouts) == 1 and len(layout.shape) <= self.alone.rank + 1
        )

    def _hides_padding(self, site: Site) -> bool:
        """Whether code that leaves no positions may have met the border on its way."""
        sliding = [one for one in site.operations if one.slides]
        dense = [
            one for one in sliding if one.name == "conv2d" and one.window and one.window.covers
        ]
        opaque = not site.operations and not all(map(takes_hooks, self.modules.values()))
        return not site.typed and (len(sliding) > len(dense) or opaque)

    def _conclude(self, site: Site, search: _StepSearch, own: ShiftGeometry) -> None:
        cell, size = search.cell or Fraction(), self._size(own.layout)
        own.cells.append(cell)
        own.unproven |= search.tried and search.period is None
        own.periods.append(search.period or math.lcm(search.unit, cell.numerator or 1))
        if (
            search.period is None
            and not own.unread
            and not (size == 1 and self._hides_padding(site))
        ):
            own.error = max(own.error, search.error)

        reach = self.reaches.get((site.index, own.layout), Reach())
        slides = any(one.slides for one in site.operations)
        wide = not slides and size == search.source[1] and reach.spread >= max(1, (size - 1) // 2)
        whole = bool(search.source[0]) and not own.unread and (wide or not cell)
        own.whole |= whole
        if kernel := self._declared(site, "kernel_size"):
            extent = (kernel - 1) * (self._declared(site, "dilation") or 1)
            added = extent * (min(cell, search.source[0]) or search.source[0])
        else:
            added = cell * (0 if whole else reach.spread)
        before = max((self.found[source].fields[self.axis] for source in site.sources), default=1)
        own.fields.append(before + float(added))
