"""An orbit that was fitted as a series in labels, or in angles that were found.

Its harmonics need not have planes of their own, as those of a closed curve in the plane do not,
and other structure may be far stronger. So points reach canonical space along the directions in
which that structure is weakest, and are placed on the orbit by the coordinates that can be seen.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import chunks, identity, solve_positive
from torchlie.detection.result.geometry import Geometry, full_precision
from torchlie.detection.result.operator import Operator
from torchlie.groups.action import read_blocks
from torchlie.groups.base import Sizes, Weights
from torchlie.liepca.neighbors import nearest

# Starts for each turn of the fastest harmonic, and the bounds on their number in all.
_STARTS_PER_TURN, _FEWEST_STARTS, _MOST_STARTS = 16, 4096, 1 << 16
_STEPS = 6
_CHUNK = 2048


@dataclass(frozen=True)
class SeriesGeometry(Geometry):
    """Its chart's basis is not orthonormal, and `loadings` is the way back."""

    loadings: Tensor  # (n, D)
    seen: Tensor  # (n, m): canonical points times this are their m visible coordinates, weighted
    sample_elements: Tensor  # (S, ·): the labels or angles of `sample`
    for_objects: Operator | None = None  # if the rows showed several

    @cached_property
    def blocks(self) -> tuple[Sizes, Weights]:
        """With the weights in the labels' own terms."""
        action = self.own.model.orbit.action
        return read_blocks(action.sizes[0].tolist(), action.weights[0].tolist())

    @property
    def orbit_dim(self) -> int:
        return int(self.orbit.dimension[0])

    @cached_property
    def frame(self) -> Tensor:
        return identity(self.dim, self.orbit.base)

    @cached_property
    @full_precision
    def operator(self) -> Operator:
        chart = self.own.chart
        maps = chart.basis.mT, self.loadings[None].to(chart.basis)
        return self.for_objects or Operator(self.orbit.action, chart.centre[0, 0], *maps)

    def encode(self, points: Tensor) -> Tensor:
        if self.for_objects:
            return self.for_objects.encode(points)
        return self.to_canonical(points)[..., None, :]

    def _weighed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return super().to_canonical(points) @ self.seen, self.seen

    @full_precision
    def to_canonical(self, points: Tensor) -> Tensor:
        visible = super().to_canonical(points)
        if self.seen.shape[1] == self.dim:
            return visible
        # The coordinates that the points do not show are those of the nearest orbit point.
        feet = self.move(self.track(points), self.orbit.base[0])
        return visible + feet - feet @ self.seen @ _linalg.pinv(self.seen)

    @full_precision
    def from_canonical(self, points: Tensor) -> Tensor:
        centre = self.own.chart.centre[0, 0]
        return ((points.to(self.loadings) @ self.loadings) + centre).to(self.orbit.base.dtype)

    @cached_property
    def _starts(self) -> tuple[Tensor, Tensor]:
        turns = (_STARTS_PER_TURN * max(map(abs, row)) or 1 for row in self.blocks[1])
        count = min(max(math.prod(turns), _FEWEST_STARTS), _MOST_STARTS)
        starts = self.group.spread(count, self.orbit.base)
        return starts, self.orbit.at(starts[None]) @ self.seen

    @full_precision
    def locate(self, points: Tensor) -> Tensor:
        targets = self._weighed(points.reshape(-1, self.width))[0]
        found = [self._starts[0][:0], *map(self._nearest, chunks(targets, _CHUNK))]
        return torch.cat(found).reshape(*points.shape[:-1], found[0].shape[-1])

    def _nearest(self, targets: Tensor) -> Tensor:
        """Gauss–Newton steps from the nearest start. One that does not help is halved."""
        starts, places = self._starts
        elements = starts[nearest(targets[None], places)[0, :, 0]]
        moves = self.orbit.action.generators[0].mT @ self.seen
        damping = 1e-5 * moves.square().sum() / self.dim * identity(len(moves), moves)
        stride = torch.ones_like(targets[:, :1])

        def gaps(elements: Tensor) -> Tensor:
            return targets - self.orbit.at(elements[None])[0] @ self.seen

        for _ in range(_STEPS):
            tangents, gap = (self.orbit.at(elements[None]) @ moves).movedim(0, 1), gaps(elements)
            step = solve_positive(tangents @ tangents.mT + damping, tangents @ gap[..., None])
            trial = self.group.multiply(self.group.exp(stride * step[..., 0]), elements)
            better = (gaps(trial).square().sum(1) <= gap.square().sum(1))[:, None]
            elements = torch.where(better, trial, elements)
            stride = torch.where(better, stride, stride / 2)
        return elements
