"""The geometry of a batch of orbits: tangents, volume, and the nearest orbit point."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import Batch, chunks, dot, lengths, repeat_rows, slices, take, transform, unit
from torchlie.groups import Action
from torchlie.liepca.neighbors import nearest

# Residuals below this are exact for every purpose, and their pattern is not examined.
EXACT = 1e-3
# A direction in which the orbit moves more slowly than this belongs to the stabiliser.
_STILL = 0.03
# Newton's method converges from a grid of about this spacing.
_SPACING = 0.75
_GRID_SIZES = (128, 8192)
_RESTARTS = 6
_SHEETS = 96


@dataclass(frozen=True)
class Orbit(Batch):
    action: Action
    base: Tensor  # (B, n)

    def at(self, elements: Tensor) -> Tensor:
        """The points (B, N, n) that elements (B or 1, N, ·) carry the base point to."""
        if self.action.group.spin:
            return self.action.apply(elements, self.base[:, None, None])[:, :, 0]
        radii, offsets = self._polar
        return self.action.phases(elements).sub_(offsets).cos_().mul_(radii)

    @cached_property
    def _polar(self) -> tuple[Tensor, Tensor]:
        """On a torus each coordinate is one shifted cosine, which halves the work."""
        base = self.base[:, None]
        turned = base @ self.action.pairing.mT
        return torch.hypot(base, turned), torch.atan2(turned, base)

    @cached_property
    def _tangent_map(self) -> Tensor:
        """(B, n, d·n). Circles commute, so one linear map gives the tangents at every point."""
        size = self.base.shape[-1]
        return (self._metric[1] @ self.action.generators.flatten(2)).reshape(len(self), -1, size).mT

    @cached_property
    def _metric(self) -> tuple[Tensor, Tensor, Tensor]:
        """Speeds (B, d); steps in the algebra (B, d, d) that move by 1; those moves (B, d, n)."""
        velocities = (self.action.generators @ self.base[:, None, :, None])[..., 0]
        gram = velocities @ velocities.mT
        if gram.shape[-1] == 1:
            squares, axes = gram[:, 0], torch.ones_like(gram)
        else:
            squares, axes = _linalg.eigh(gram.nan_to_num(0.0, 0.0, 0.0))
        speeds = squares.clamp_min(1e-12).sqrt()
        steps = axes.mT * ((speeds > _STILL) / speeds)[..., None]
        return speeds, steps, steps @ velocities

    @property
    def tangents(self) -> Tensor:
        """Orthonormal rows (B, d, n) at the base point, and zero rows for the stabiliser."""
        return self._metric[2]

    @property
    def speeds(self) -> Tensor:
        """How fast the orbit moves along each of its principal directions (B, d)."""
        return self._metric[0]

    @property
    def dimension(self) -> Tensor:
        return (self._metric[0] > _STILL).sum(-1)

    @property
    def probes(self) -> int:
        """How many places to look at for holes in the data."""
        return 256 if self.action.group.dimension == 1 else 1024

    @cached_property
    def log_volume(self) -> Tensor:
        """Of the orbit, as far as its representation tells the stabiliser."""
        speeds, group, sizes = self._metric[0], self.action.group, self.action.sizes
        volume = torch.where(speeds > _STILL, speeds, 1.0).log().sum(-1)
        volume = volume + group.circles * math.log(math.tau)
        if not group.spin:
            return volume
        # SU(2) measures 16π². −1 fixes odd irreps, and half-turns fix the symmetric matrices (5).
        covers = torch.where((sizes % 4 != 0).all(-1), 2.0, 1.0)
        covers = covers * (4.0 if sizes.shape[-1] == 5 else 1.0)
        spin = torch.where(self.dimension < group.dimension, 4 * math.pi, 16 * math.pi**2 / covers)
        return volume + spin.log().to(volume.dtype)

    def frames(self, elements: Tensor) -> tuple[Tensor, Tensor]:
        """Points (B, N, n) with their orthonormal tangents (B, N, d, n)."""
        if not self.action.group.spin:
            points = self.at(elements)
            return points, transform(points, self._tangent_map).unflatten(
                -1, (-1, points.shape[-1])
            )
        moved = self.action.apply(
            elements, torch.cat([self.base[:, None], self.tangents], 1)[:, None]
        )
        return moved[:, :, 0], moved[:, :, 1:]

    def slide(self, elements: Tensor, points: Tensor, steps: int) -> Tensor:
        """Newton steps along the orbit, from `elements` towards the points."""
        group = self.action.group
        for _ in range(steps):
            along, height = self._seen_from(elements, points)
            # The squared distance curves in proportion to the point's height over the centre.
            along = along / height.clamp_min(0.8)
            elements = group.multiply(elements, group.exp(transform(along, self._metric[1])))
        return elements

    def _seen_from(self, elements: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's products with the tangents at its element's place, and with that place.

        Tangents are at right angles to their own place.
        """
        group = self.action.group
        if not group.spin:
            feet, tangents = self.frames(elements)
            return dot(tangents, points[:, :, None]), dot(points, feet)[..., None]
        # Moving the point back costs a quarter of moving the base point and its tangents there.
        back = self.action.apply(group.inverse(elements), points[:, :, None])[:, :, 0]
        return transform(back, self.tangents.mT), transform(back, self.base[..., None])

    def distances(self, elements: Tensor, points: Tensor) -> Tensor:
        return lengths(points - self.at(elements))

    def locate(self, points: Tensor, steps: int = 2) -> Tensor:
        """For each point (B, N, n), the element that carries the base point nearest to it."""
        if not self.action.group.spin:
            return self.slide(self._phase_starts(points), points, steps)
        elements = self.slide(self._grid_starts(points, 1)[:, :, 0], points, 2)
        for step in range(steps - 1):
            if step and self.distances(elements, points).max() < _linalg.ROUNDING:
                break
            elements = self.slide(self.hop(elements, points, self.sheets), points, 2)
        return elements

    def locate_all(self, points: Tensor, valid: Tensor, exact: Tensor) -> Tensor:
        """The same with a second look, wherever some points are farther than `exact`."""
        steps, looks = (3, (64, 64)) if self.action.group.spin else (1, (32,))
        elements = self.locate(points, steps)
        for count in looks:
            rows = ((self.distances(elements, points) * valid).amax(1) > exact).nonzero()[:, 0]
            if len(rows):
                again = self[rows].relocate(elements[rows], points[rows], count, valid[rows])
                elements = elements.index_copy(0, rows, again)
        return elements

    @cached_property
    def sheets(self) -> Tensor:
        """Elements that nearly fix the base point: where other sheets of the orbit pass it."""
        starts = self._grid_starts(self.base[:, None], _SHEETS)[:, 0]
        return self.slide(starts, self.base[:, None].expand(-1, _SHEETS, -1), 3)

    def hop(self, elements: Tensor, points: Tensor, sheets: Tensor) -> Tensor:
        """Move to another of the `sheets` wherever its tangent plane is nearer to the point."""
        group = self.action.group
        sheets = torch.cat([group.exp(self._metric[0][:, None] * 0), sheets], 1)
        offsets = self.action.apply(group.inverse(elements), points[:, :, None])[:, :, 0]
        offsets = offsets - self.base[:, None]
        feet, tangents = self.frames(sheets)
        feet = feet - self.base[:, None]
        squares = torch.baddbmm(feet.square().sum(-1)[:, None], offsets, feet.mT, alpha=-2)
        for tangent in slices(tangents, 2):
            along = torch.baddbmm(
                dot(feet, tangent)[:, None], offsets, tangent.mT, beta=-1
            ).square_()
            # The plane stands for the sheet only near its foot.
            squares.sub_(along).addcmul_(along, along)
        return group.multiply(elements, take(sheets, _linalg.argmin(squares)[..., 0]))

    def relocate(self, elements: Tensor, points: Tensor, count: int, valid: Tensor) -> Tensor:
        """Start the `count` farthest points anew from several places.

        Where two sheets of an orbit pass close, the nearest grid point may be on the wrong one.
        """
        distances = self.distances(elements, points).masked_fill(~valid, -1.0)
        worst = distances.topk(min(count, points.shape[1])).indices
        chosen = take(points, worst)
        starts = torch.cat([take(elements, worst)[:, :, None], self._grid_starts(chosen)], 2)
        targets = chosen[:, :, None].expand(-1, -1, starts.shape[2], -1).flatten(1, 2)
        ends = self.slide(starts.flatten(1, 2), targets, 4)
        best = self.distances(ends, targets).nan_to_num(torch.inf).reshape(starts.shape[:3])
        runs = starts.shape[2] * torch.arange(worst.shape[1], device=points.device)
        winners = take(ends, best.argmin(-1) + runs)
        return elements.scatter(1, worst[..., None].expand_as(winners), winners)

    def _grid_starts(self, points: Tensor, count: int = _RESTARTS) -> Tensor:
        grid, places, own = self._grid
        return grid[nearest(points.float(), places, count, own)]

    @cached_property
    def _grid(self) -> tuple[Tensor, Tensor, Tensor]:
        group = self.action.group
        spacing = _SPACING if group.spin else _SPACING / 3
        wanted = (self.log_volume.nan_to_num() - self.dimension * math.log(spacing)).exp()
        wanted = wanted.clamp(*_GRID_SIZES).log2().ceil().exp2()
        grid = group.spread(int(wanted.max()), self.base)
        # Each row keeps to its own grid, so that its result does not depend on the batch.
        own = torch.arange(len(grid), device=grid.device) < wanted[:, None]
        return grid, self.at(grid[None]).float(), own

    def _phase_starts(self, points: Tensor) -> Tensor:
        """On a torus, d fast planes fix the element up to a finite group, which is tried whole."""
        circles, (planes, inverse, shifts) = self.action.group.circles, self._pivots
        x, y = chunks(take(points.mT, planes), circles, 1)
        a, b = chunks(take(self.base, planes)[..., None], circles, 1)
        start = (inverse @ torch.atan2(a * y - b * x, a * x + b * y)).mT
        if shifts is None:
            return start
        turned_back = self.action.apply(-start, points[:, :, None])[:, :, 0]
        return start + take(shifts, nearest(turned_back, self.at(shifts))[..., 0])

    @cached_property
    def _pivots(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Those planes' coordinates, the inverse of their weights, and the finite group."""
        group, weights = self.action.group, self.action.weights[..., ::2]
        pivots = pivot_columns(weights)
        square = take(weights.mT, pivots)
        inverse = torch.linalg.inv_ex(square).inverse.nan_to_num(0.0, 0.0, 0.0)
        planes = torch.stack([2 * pivots, 2 * pivots + 1], 1).flatten(1)
        copies = int(torch.linalg.det(square).abs().nan_to_num().max().round().clamp(1, 512))
        if copies == 1:
            return planes, inverse, None
        if group.circles == 1:
            turns = torch.arange(copies).to(square)[:, None]
        else:
            turns = (group.spread(12 * copies, square) @ square.mT / math.tau).round()
        return planes, inverse, math.tau * turns @ inverse.mT


def pivot_columns(rows: Tensor) -> Tensor:
    """Columns (B, d) of (B, d, m) that span a large volume, chosen greedily."""
    pivots: list[Tensor] = []
    for _ in range(rows.shape[1]):
        if pivots:
            column = unit(take(rows.mT, pivots[-1]))
            rows = rows - column.mT * (column @ rows)
        pivots.append(rows.square().sum(1).argmax(-1, keepdim=True))
    return torch.cat(pivots, 1)


@dataclass(frozen=True)
class Model(Batch):
    """Orbits, with the map x ↦ (x − shift) · matrix from whitened points into their space."""

    orbit: Orbit
    shift: Tensor  # (B, 1, n)
    matrix: Tensor  # (B, n, n)

    def normalize(self, points: Tensor) -> Tensor:
        return transform(points - self.shift, self.matrix)

    def place(self, points: Tensor) -> Tensor:
        """Normalised, and kept in range even if the map has broken down."""
        return self.normalize(points).nan_to_num(1e6).clamp(-1e6, 1e6)

    def denormalize(self, points: Tensor) -> Tensor:
        return points @ torch.linalg.inv_ex(self.matrix).inverse + self.shift

    def after(self, shift: Tensor, matrix: Tensor) -> "Model":
        """For points yet to go through x ↦ (x − shift) · matrix, with one map for each run."""
        shift, matrix = (repeat_rows(part, len(self) // len(part)) for part in (shift, matrix))
        inverse = torch.linalg.inv_ex(matrix).inverse
        return Model(self.orbit, shift + self.shift @ inverse, matrix @ self.matrix)

    @classmethod
    def rotated(cls, orbit: Orbit, frame: Tensor) -> "Model":
        """With the canonical basis along the columns of `frame`, and no shift."""
        return cls(orbit, torch.zeros_like(orbit.base[:, None]), frame)
