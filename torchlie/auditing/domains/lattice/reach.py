"""How far each layer on its own looks to either side, found by disturbing the middle of its input.

That far from the edge of a map, and no farther, padding may excuse a layer that does not follow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlie.auditing.domains.lattice.alone import LayersAlone
from torchlie.auditing.domains.lattice.maps import by_cell, by_slab, grid_of
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.sites import INPUT, Site

# The disturbance, in units of the activation's largest value: enough to win any max pooling.
_LOUDNESS = 4
# A change along the whole axis, in less than this share of the cells, is the disturbance turned.
_THIN = 0.25


class Reach(NamedTuple):
    """In cells of the layer's own map.

    Attributes:
        margin: How far from the middle it changes.
        spread: By how much the change is wider than the disturbance.
    """

    margin: int = 0
    spread: int = 0


def readings(site: Site, rank: int) -> list[Layout]:
    """The site's layouts that have a grid of this rank, or none."""
    return [one for one in site.layouts if not one.moves or len(one.grid or ()) == rank] or [
        Layout(site.layouts[0].shape, fit="unclear")
    ]


def _disturbed(activation: Tensor, layout: Layout, axis: int, width: int) -> Tensor:
    assert layout.grid is not None
    arranged, size = layout.arrange(activation).clone(), layout.grid[axis]
    maps = arranged[..., layout.extra :].unflatten(-1, layout.grid)
    slab = maps.narrow(2 + axis, max(0, (size - width + 1) // 2), min(width, size))
    if slab.is_floating_point():
        ramp = torch.arange(slab.numel(), device=slab.device).view(slab.shape).sin().abs()
        slab += _LOUDNESS * (activation.abs().amax() + 1) * ramp.to(slab)
    else:
        slab.copy_(torch.where(slab == activation.amax(), activation.amin(), activation.amax()))
    return layout.restore(arranged)


def reaches(alone: LayersAlone, axis: int) -> dict[tuple[int, Layout], Reach]:
    """For each site and each of its layouts that moves."""
    sites, rank = alone.subject.sites, alone.rank
    layouts = [readings(site, rank) for site in sites]
    sizes = [grid_of(some[0], rank)[axis] for some in layouts]
    widths = _widths(sites, sizes)
    found: dict[tuple[int, Layout], Reach] = {}

    def look(site: Site, activation: Tensor) -> Tensor | None:
        base, own = alone.base[site.index], layouts[site.index]
        for layout in (one for one in own if one.moves and site.index != INPUT):
            limit = alone.rounding * alone.size[site.index]
            changed = ~(layout.arrange(activation - base).abs().amax((0, 1)) <= limit)
            size = grid_of(layout, rank)[axis]
            given = max(widths[one] * size // sizes[one] for one in site.sources)
            shares = by_slab(by_cell(changed.float(), layout, rank), axis).cpu()
            found[site.index, layout] = _reach(shares, given)
        if site.discrete or (own[0].has_positions and not own[0].moves):
            return None
        return _disturbed(base, own[0], axis, widths[site.index]) if own[0].moves else base

    alone.run(
        alone.space.on_maps(alone.batch, lambda own, x: _disturbed(x, own, axis, widths[INPUT])),
        look,
    )
    return found


def _reach(shares: Tensor, given: int) -> Reach:
    """From the share of cells that changed at each place, where `given` places were disturbed."""
    places, size = shares.nonzero()[:, 0].tolist(), len(shares)
    if not places or (len(places) == size and shares.max() <= _THIN):
        return Reach()
    margin = max(size // 2 - places[0], places[-1] - size // 2)
    # A change that reaches the edge may have gone on.
    cut_off = margin and (places[0] == 0 or places[-1] == size - 1)
    return Reach(size if cut_off else margin, max(0, places[-1] + 1 - places[0] - given))


def _widths(sites: Sequence[Site], sizes: Sequence[int]) -> list[int]:
    """Wide enough for no stride to step over it."""
    widths = [1] * len(sites)
    for site in (site for site in sites if sizes[site.index] > 1):
        for source in site.sources:
            widths[source] = max(widths[source], round(sizes[source] / sizes[site.index]))
    return widths
