"""A cloud as a Fourier series in angles, fitted in its own metric.

The angles are either labels, or guessed from the points as those of a loop or a torus. Both kinds
share this fit and what is made of it. They never share a test against chance: shuffles say nothing
about angles that were chosen to suit the points.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from torchlie._batch import Batch, identity, lengths, slices, solve_positive, take
from torchlie.detection.model.orbit import Orbit
from torchlie.groups import Action, Group, Torus
from torchlie.groups.base import Sizes, Weights
from torchlie.liepca.neighbors import nearest

# Of the mean square of a feature: enough to solve for features that the points cannot tell apart.
_RIDGE = 1e-6
# Places to look at, for each dimension of the torus.
_PLACES = (1024, 4096)


@dataclass(frozen=True)
class Regression(Batch):
    mean: Tensor  # (B, 1, D): the value where the features are zero
    loadings: Tensor  # (B, F, D)
    influence: Tensor  # (B, F, N): of each point on the loadings
    residuals: Tensor  # (B, N, D), each from the fit to the other points, times √count
    explained: Tensor  # (B,): the share of the variance that these leave out


def regress(features: Tensor, points: Tensor, counts: Tensor | None = None) -> Regression:
    """Least squares of points (B, N, D) on features (B, N, F), with each point held out in turn.

    A point stands for `counts` (B, N) equal ones, which are held out together; for none if masked.
    """
    counts = torch.ones_like(points[..., 0]) if counts is None else counts.to(points.dtype)
    weights = counts.sqrt()[..., None]
    lifted = torch.nn.functional.pad(features, (1, 0), value=1.0) * weights
    gram = lifted.mT @ lifted
    dual = solve_positive(gram + _RIDGE * gram[:, :1, :1] * identity(len(gram[0]), gram), lifted.mT)
    mean = counts[:, None] @ points / counts.sum(1).clamp_min(1)[:, None, None]
    centred = (points - mean).mul_(weights)
    solved = dual @ centred
    leverage = (lifted * dual.mT).sum(-1, keepdim=True)
    residuals = torch.baddbmm(centred, lifted, solved, alpha=-1).div_(1 - leverage + _RIDGE)
    left = _sum_of_squares(residuals) / _sum_of_squares(centred)
    explained = (1 - left).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
    return Regression(mean + solved[:, :1], solved[:, 1:], dual[:, 1:], residuals, explained)


def _sum_of_squares(values: Tensor) -> Tensor:
    """With no copy of a wide cloud."""
    return torch.linalg.vector_norm(values.contiguous(), dim=2).square().sum(1)


def orbit_of(group: Group, sizes: Sizes, weights: Weights, base: Tensor) -> Orbit:
    """The one orbit of `base` (n,) whose coordinates are a series' harmonics."""
    return Orbit(_action(group, sizes, weights, base.dtype, base.device), base[None])


@lru_cache(maxsize=32)
def _action(
    group: Group, sizes: Sizes, weights: Weights, dtype: torch.dtype, device: torch.device
) -> Action:
    with torch.inference_mode(False):
        return Action.single(group, sizes, weights, torch.empty(0, dtype=dtype, device=device))


def frequencies(circles: int, highest: int, like: Tensor) -> Tensor:
    """One of each pair ±k up to `highest` in every entry, slowest first: (circles, F)."""
    box = itertools.product(range(-highest, highest + 1), repeat=circles)
    half = sorted((k for k in box if k > (0,) * circles), key=lambda k: sum(map(abs, k)))
    return torch.tensor(half, dtype=like.dtype).T.to(like.device)


def waves(angles: Tensor, table: Tensor) -> Tensor:
    """A cosine and a sine (..., 2F) of angles (..., d) for each of the frequencies (d, F)."""
    phases = angles @ table
    return torch.stack([phases.cos(), phases.sin()], -1).flatten(-2)


def angle_of(planes: Tensor) -> Tensor:
    """(..., d) for points (..., 2d) of d planes."""
    return torch.atan2(planes[..., 1::2].contiguous(), planes[..., ::2].contiguous())


def by_plane(values: Tensor) -> Tensor:
    """Sums (B, F) over the cosine and the sine of each frequency, of values (B, 2F)."""
    return values[:, ::2] + values[:, 1::2]


def locate(loadings: Tensor, table: Tensor, points: Tensor, steps: int = 4) -> Tensor:
    """The angles (B, N, d) at which a series with no mean is nearest to the points.

    Gauss–Newton `steps` follow the nearest place of a grid. One that does not help is halved.
    """
    circles = table.shape[-2]
    grid = Torus(circles).spread(_PLACES[circles - 1], points).expand(len(points), -1, -1)
    angles = take(grid, nearest(points, waves(grid, table) @ loadings)[..., 0])
    cosines, sines = slices(loadings.unflatten(1, (-1, 2))[:, None] * table[..., None, None], -2)
    slopes, stride = torch.stack([sines, -cosines], -2).flatten(2, 3), points.new_ones(())
    damping = _RIDGE * slopes.square().sum((1, 2, 3), True) * identity(circles, points)
    for _ in range(steps):
        features = waves(angles, table)
        tangents, gap = (features[:, None] @ slopes).movedim(1, 2), points - features @ loadings
        step = solve_positive(tangents @ tangents.mT + damping, tangents @ gap[..., None])
        trial = angles + stride * step[..., 0]
        better = (lengths(points - waves(trial, table) @ loadings) <= lengths(gap))[..., None]
        angles, stride = torch.where(better, trial, angles), stride / (1 + ~better)
    return angles
