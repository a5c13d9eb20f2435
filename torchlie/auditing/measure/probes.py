"""Probes: weighted sums over positions that stand in for a whole feature map.

If f(g·x) = ρ(g) g·f(x), then f(g·x) read through the turned probe is ρ(g) times f(x) read through
the probe. So no map is ever rotated back: its few probes are rotated forward.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchlie.auditing.trace.layouts import Layout
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.resampling import centred_axis

CELLS = 7  # a map is cut into CELLS × CELLS cells, and other grids into about as many
_STILL_PROBES = 4
_INTERIOR_BUMPS, _BORDER_BUMPS = 40, 8
# In pixels of the map. At this width a sampled Gaussian is round wherever it is centred.
BUMP_WIDTH = 1.0
# With no interior left, bumps still cover this share of the map's radius.
_LEAST_COVER = 0.35
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True)
class CellProbes:
    """For exact elements: each position counts once, in its cell, with a random weight.

    The squared error of the sums is an unbiased estimate of that of the whole map, and no pixel's
    error is missed. `reach` is how many pixels the map's border spoils.
    """

    layout: Layout
    reach: int = 0

    @cached_property
    def _cells(self) -> Tensor:
        layout = self.layout
        if layout.grid is None:
            return torch.arange(layout.positions) % CELLS**2
        along = round(CELLS ** (2 / len(layout.grid)))
        cells = torch.zeros(1, dtype=torch.long)
        for size in layout.grid:
            steps = ((torch.arange(size) + 0.5) * min(size, along) / size).long()
            cells = (cells[:, None] * min(size, along) + steps).flatten()
        return torch.cat([(cells[-1] + 1).expand(layout.extra), cells])

    @cached_property
    def count(self) -> int:
        return int(self._cells.max()) + 1

    @cached_property
    def _weights(self) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        draws = torch.rand(self.layout.positions, generator=generator, dtype=torch.float64) * 2 - 1
        # Of unequal sizes, so that equal errors in one cell cannot cancel.
        weights = draws.sign() + draws / 2
        return weights / self._per_cell(weights**2, "mean").sqrt()[self._cells]

    def _per_cell(self, values: Tensor, how: str) -> Tensor:
        empty = values.new_zeros(self.count)
        return empty.scatter_reduce(0, self._cells, values, how, include_self=False)

    @cached_property
    def gains(self) -> Tensor:
        """What each probe reads on a map of ones."""
        return self._per_cell(self._weights, "sum")

    @cached_property
    def areas(self) -> Tensor:
        """What each probe's square reads, on average, on noise of variance 1."""
        return self._per_cell(self._weights**2, "sum")

    def _coordinates(self) -> Tensor:
        height, width = self.layout.grid or (1, 1)
        y, x = torch.meshgrid(-centred_axis(height), centred_axis(width), indexing="ij")
        points = torch.stack([x.flatten(), y.flatten()])
        return torch.cat([points.new_zeros(2, self.layout.extra), points], 1)

    @cached_property
    def centres(self) -> Tensor:
        """(count, 2): x and y, in pixels from the middle."""
        return torch.stack([self._per_cell(axis, "mean") for axis in self._coordinates()], 1)

    @cached_property
    def interior(self) -> Tensor:
        """Which probes are clear of the border."""
        if not self.layout.is_picture or self.layout.grid is None:
            return torch.ones(self.count, dtype=torch.bool)
        half = (torch.tensor(self.layout.grid[::-1])[:, None] - 1) / 2
        depth = (half - self._coordinates().abs()).amin(0)
        return self._per_cell(depth, "amin") >= max(self.reach, 1)

    def matrix(self, element: Element, shift: tuple[float, float], dtype: torch.dtype) -> Tensor:
        """(count, positions): the probes, turned."""
        cells = self.layout.move(self._cells, element)
        weights = self.layout.move(self._weights, element).to(dtype)
        return weights.new_zeros(self.count, len(cells)).scatter_(0, cells[None], weights[None])


@dataclass(frozen=True)
class BumpProbes:
    """For elements off the grid: Gaussian bumps, which can be turned by any angle.

    They blur the map as they read it, which removes most of what a stride aliases. `stride` is the
    number of image pixels in one of the map's.
    """

    layout: Layout
    reach: int
    stride: float

    @property
    def _half(self) -> float:
        return (min(self.layout.grid or (1, 1)) - 1) / 2

    @property
    def has_interior(self) -> bool:
        """Whether any bump is clear of the border."""
        return self._half - self.reach - BUMP_WIDTH >= 1

    @property
    def count(self) -> int:
        return _INTERIOR_BUMPS + _BORDER_BUMPS + bool(self.layout.extra)

    @cached_property
    def centres(self) -> Tensor:
        """(bumps, 2): a sunflower over the interior, then a ring near the edge."""
        inner = max(self._half - self.reach - 2 * BUMP_WIDTH, _LEAST_COVER * self._half)
        steps = torch.arange(_INTERIOR_BUMPS + _BORDER_BUMPS, dtype=torch.float64)
        radii = inner * ((steps + 0.5) / _INTERIOR_BUMPS).sqrt()
        radii[_INTERIOR_BUMPS:] = max(self._half - 1.5 * BUMP_WIDTH, inner)
        angles = steps * _GOLDEN_ANGLE
        return radii[:, None] * torch.stack([angles.cos(), angles.sin()], 1)

    @cached_property
    def gains(self) -> Tensor:
        return torch.ones(self.count, dtype=torch.float64)

    @property
    def areas(self) -> Tensor:
        return self.gains

    @cached_property
    def interior(self) -> Tensor:
        inside = torch.ones(self.count, dtype=torch.bool)
        inside[_INTERIOR_BUMPS : _INTERIOR_BUMPS + _BORDER_BUMPS] = False
        return inside

    @cached_property
    def _axes(self) -> tuple[Tensor, Tensor]:
        height, width = self.layout.grid or (1, 1)
        return -centred_axis(height), centred_axis(width)

    def matrix(self, element: Element, shift: tuple[float, float], dtype: torch.dtype) -> Tensor:
        """(count, positions): the probes, turned and then shifted by `shift` image pixels."""
        x, y = element.in_dimension(2) @ self.centres.T

        def profile(centres: Tensor, axis: Tensor) -> Tensor:
            weights = torch.softmax((axis - centres[:, None]) ** 2 / (-2 * BUMP_WIDTH**2), 1)
            # Subnormal numbers are many times slower to multiply.
            return torch.threshold(weights, 1e-9, 0).to(dtype)

        down = profile(y + shift[1] / self.stride, self._axes[0])
        across = profile(x + shift[0] / self.stride, self._axes[1])
        bumps = (down[:, :, None] * across[:, None, :]).flatten(1)
        extra = self.layout.extra
        if not extra:
            return bumps
        return torch.block_diag(bumps.new_full((1, extra), 1 / extra), bumps).roll(-1, 0)

    def read(self, maps: Tensor, element: Element) -> Tensor:
        """Maps (..., positions) through the interior's probes, turned."""
        return maps @ self.matrix(element, (0, 0), maps.dtype)[self.interior].to(maps.device).T


@dataclass(frozen=True)
class StillProbes:
    """A few sums of the probes `moving`, which stay where they are: to see a map that does too."""

    moving: CellProbes | BumpProbes

    @cached_property
    def layout(self) -> Layout:
        return replace(self.moving.layout, grid=None, extra=0, fit="none")

    @cached_property
    def _mixing(self) -> Tensor:
        smooth = isinstance(self.moving, BumpProbes)
        used = self.moving.interior if smooth else torch.ones(self.moving.count, dtype=torch.bool)
        order = torch.arange(len(used))
        groups = order % _STILL_PROBES == torch.arange(min(_STILL_PROBES, len(used)))[:, None]
        # Signs keep a sum of bumps from being the mean, which would not see a map turn.
        return (groups * used * (1 - 2 * (order // _STILL_PROBES % 3 == 1).long())).double()

    @property
    def count(self) -> int:
        return len(self._mixing)

    @cached_property
    def gains(self) -> Tensor:
        return self._mixing @ self.moving.gains

    @cached_property
    def areas(self) -> Tensor:
        return self._mixing.abs() @ self.moving.areas

    @property
    def interior(self) -> Tensor:
        return torch.ones(self.count, dtype=torch.bool)

    @cached_property
    def _matrix(self) -> Tensor:
        return self._mixing @ self.moving.matrix(IDENTITY, (0, 0), torch.float64)

    def matrix(self, element: Element, shift: tuple[float, float], dtype: torch.dtype) -> Tensor:
        """(count, positions), whatever the element."""
        return self._matrix.to(dtype)


Probes = CellProbes | BumpProbes | StillProbes


def with_still(probes: CellProbes | BumpProbes, wanted: bool) -> tuple[Probes, ...]:
    """The probes, and if it is `wanted` of a map, those that see it stay still."""
    return (probes, StillProbes(probes)) if wanted and probes.layout.moves else (probes,)


def probe_matrix(
    readers: Sequence[Probes], element: Element, shift: tuple[float, float], dtype: torch.dtype
) -> Tensor:
    """The matrices of these probes, one below the other."""
    return torch.cat([probes.matrix(element, shift, dtype) for probes in readers])
