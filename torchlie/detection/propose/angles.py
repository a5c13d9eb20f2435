"""What the ways to find a loop share. They propose angles, where a Proposer proposes orbits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchlie._batch import Batch, chunks, identity, seeded_normal, slices, solve_positive, unit
from torchlie._linalg import ROUNDING
from torchlie.liepca.neighbors import nearest
from torchlie.liepca.tangents import orthonormal_rows

# Graphs and tours, whose cost is not linear, take this many points.
GRAPH_POINTS = 400
_NEIGHBORS = 24
_RING_STARTS, _RING_STEPS, _WAVE_STEPS = 24, 40, 16
# Points for each component that is searched for a ring.
_POINTS_BY_AXIS = 24
# It keeps the Laplacian of a graph in several pieces invertible.
_SHIFT = 10 * ROUNDING
# Directions with less than this share of a loop's variance are not stretched to the others' size.
_WHITENING_FLOOR = 0.1


@dataclass(frozen=True)
class Guess(Batch):
    """Angles at the first n points of some of the clouds. One cloud may have several rows."""

    owners: Tensor  # (R,), increasing: rows of the sample
    angles: Tensor  # (R, n, d)
    highest: Tensor  # (R,): the fastest harmonic that they can carry
    statistics: dict[str, Tensor]  # (R,) each, with "log_p" and "coverage"
    tries: int = 1  # for each cloud
    least_share: float = 0.0  # of the series' power, for a harmonic to be kept

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        statistics = {name: function(value) for name, value in self.statistics.items()}
        return replace(super().map(function), statistics=statistics)


@dataclass(frozen=True)
class Sample(Batch):
    """Clouds of one size in their own metric: whitening would drown a loop in its noise."""

    points: Tensor  # (B, N, m): principal components, in a random order, of total variance 1
    seed: int

    @cached_property
    def neighbors(self) -> Tensor:
        """(B, N, k) among the first GRAPH_POINTS, nearest first."""
        few = self.points[:, :GRAPH_POINTS]
        count = min(_NEIGHBORS, few.shape[1] - 1)
        rest = chunks(self.points[:, GRAPH_POINTS:], self.points.shape[1], 1)
        own = nearest(few, few, count, skip_self=True)
        return torch.cat([own, *(nearest(points, few, count) for points in rest)], 1)

    @cached_property
    def hollow_views(self) -> Tensor | None:
        """The `ring_views` in as many components as the points can afford, if there are any."""
        size, width = self.points.shape[1:]
        spans = [span for span in (4, 6, 8) if span <= min(width, size / _POINTS_BY_AXIS)]
        return self.ring_views(spans, 8) if spans else None

    def white(self, count: int) -> Tensor:
        leading = self.points[..., :count]
        return leading * leading.square().mean(1, keepdim=True).clamp_min(1e-10).rsqrt()

    def slowest_waves(self, count: int) -> Tensor:
        """The first two eigenvectors (B, n, 2) of a neighbour graph: a loop's cosine and sine."""
        neighbors = self.neighbors[:, :GRAPH_POINTS, :count]
        size = neighbors.shape[1]
        edges = 0 * identity(size, self.points).expand(len(neighbors), -1, -1)
        edges = edges.scatter(2, neighbors, 1.0)
        edges = edges + edges.mT
        roots = edges.sum(-1, keepdim=True).rsqrt()
        flat = unit(1 / roots.mT)
        laplacian = (1 + _SHIFT) * identity(size, edges) - roots * edges * roots.mT + flat.mT * flat
        inverse = torch.linalg.inv_ex(laplacian).inverse.nan_to_num(0.0, 0.0, 0.0)
        waves = seeded_normal((1, 2, size), self.seed, edges)
        for _ in range(_WAVE_STEPS):  # Inverse iteration, in a tenth of the time of an `eigh`.
            waves = orthonormal_rows(waves @ inverse)
        waves = waves.mT * roots
        return waves / waves.std(1, keepdim=True)

    def ring_views(self, spans: list[int], keep: int) -> Tensor:
        """Linear views (B, spans, keep, N, 2) like a ring, in each number of leading components.

        Each step sets the points to radius 1 and moves to the view closest to that (Godard).
        """
        white, starts = self.white(max(spans)), _RING_STARTS
        (size, width), ends = white.shape[1:], torch.tensor(spans, device="cpu")
        inside = torch.arange(width, device="cpu") < ends.repeat_interleave(starts)[:, None]
        inside = inside.to(white.dtype).to(white.device)
        # (B, 2, views, width): sums over a last dimension of size 2 would be most of the work.
        axes = seeded_normal((1, width, len(inside), 2), self.seed, white).transpose(1, 3) * inside
        columns = white.mT.contiguous()

        def seen(axes: Tensor) -> Tensor:
            return (axes.flatten(1, 2) @ columns).unflatten(1, (2, -1))

        for step in range(_RING_STEPS):
            if 2 * step <= _RING_STEPS:  # Or a view could fold onto an axis with two values.
                first, second = slices(unit(axes), 1)
                mean, half = unit(first + second), unit(first - second)
                axes = torch.stack([mean + half, mean - half], 1) * 0.5**0.5
            x, y = slices(rings := seen(axes), 1)
            rings = rings * (x * x).addcmul_(y, y).clamp_min_(1e-30).rsqrt_()[:, None]
            closest = (rings.flatten(1, 2) @ white).unflatten(1, (2, -1)) * inside
            # Twice the step to the closest view, since only the radii resist it.
            axes = closest * (2 * 2**0.5 / size) - axes
        views = seen(axes).unflatten(2, (len(spans), starts)).movedim(1, -1)
        best = evenness_of(views).topk(keep).indices
        return views.gather(2, best[..., None, None].expand(-1, -1, -1, size, 2))


def whitened_lengths(steps: Tensor, covariance: Tensor) -> Tensor:
    """The lengths (B, N) of steps (B, N, m), where an ellipse is a circle and noise stays small."""
    floor = _WHITENING_FLOOR * covariance.diagonal(dim1=1, dim2=2).sum(1)[:, None, None] + 1e-12
    solved = solve_positive(covariance + floor * identity(steps.shape[-1], steps), steps.mT)
    return (steps * solved.mT).sum(-1).clamp_min(1e-24).sqrt()


def evenness_of(views: Tensor) -> Tensor:
    """The mean radius of views (..., N, 2) over its RMS: 1 on a circle."""
    radii = torch.linalg.vector_norm(views, dim=-1)
    return radii.mean(-1) / radii.square().mean(-1).sqrt()


def likeness(views: Tensor) -> Tensor:
    """(..., K, K) for views (..., K, N, 2): 1 where two have one angle, up to a turn or a flip."""
    rings = unit(views)
    cosines, sines = rings[..., 0], rings[..., 1]
    cc, ss, cs = cosines @ cosines.mT, sines @ sines.mT, cosines @ sines.mT
    turned, flipped = torch.hypot(cc + ss, cs - cs.mT), torch.hypot(cc - ss, cs + cs.mT)
    return torch.maximum(turned, flipped) / views.shape[-2]
