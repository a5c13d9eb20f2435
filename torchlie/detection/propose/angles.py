"""What the ways to find a loop share. They propose angles, where a Proposer proposes orbits."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import identity, seeded_normal, slices, solve_positive, unit
from torchlie.liepca.neighbors import nearest

# Graphs and tours, whose cost is not linear, take this many points.
GRAPH_POINTS = 400
_NEIGHBORS = 24
_RING_STARTS, _RING_STEPS = 24, 40
# Directions with less than this share of a loop's variance are not stretched to the others' size.
_WHITENING_FLOOR = 0.1


class Guess(NamedTuple):
    """A run of guesses for each cloud, at its first n points."""

    angles: Tensor  # (R, n, d)
    highest: Tensor | int  # the fastest harmonic that they can carry
    statistics: dict[str, Tensor]  # (R,) each, with "log_p" and "coverage"
    least_share: float = 0.0  # of the series' power, for a harmonic to be kept


@dataclass(frozen=True)
class Sample:
    """Clouds of one size in their own metric: whitening would drown a loop in its noise."""

    points: Tensor  # (B, N, m): principal components, in a random order, of total variance 1
    seed: int

    @cached_property
    def neighbors(self) -> Tensor:
        """(B, N, k) among the first GRAPH_POINTS, nearest first."""
        few = self.points[:, :GRAPH_POINTS]
        count = min(_NEIGHBORS, few.shape[1] - 1)
        rest = [nearest(self.points[:, GRAPH_POINTS:], few, count)] if self.is_large else []
        return torch.cat([nearest(few, few, count, skip_self=True), *rest], 1)

    @property
    def is_large(self) -> bool:
        return self.points.shape[1] > GRAPH_POINTS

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
        waves = _linalg.eigh(roots * edges * roots.mT).eigenvectors[..., -3:-1] * roots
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
