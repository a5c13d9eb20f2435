"""One fitted orbit, between three spaces: the user's, the normalised one, and the canonical one.

In canonical space the generators are block diagonal. Normalised space is the same turned so that
the map from the user's coordinates is symmetric, as the paper's whitening is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import Batch, chunks, identity, solve_positive
from torchlie._settings import own_settings
from torchlie.detection.model.orbit import EXACT, Model, Orbit
from torchlie.detection.prepare.clouds import as_tensor
from torchlie.detection.prepare.reduction import SAMPLE, Chart
from torchlie.detection.result.operator import Operator
from torchlie.groups import Action, Group
from torchlie.groups.action import read_blocks
from torchlie.groups.base import Sizes, Weights

# Points that a fit keeps, for its plot and its Wasserstein distance.
KEPT = 2048
# Noise makes a tube of up to this many median distances, but never one wider than the second.
_TUBE, _WIDEST_TUBE = 8, 0.3
# Of the squared speeds. It settles the directions in which an element does not move a point.
_DAMPING = 1e-5

Method = TypeVar("Method", bound=Callable[..., Any])


def full_precision(method: Method) -> Method:
    """Run a method of an object that has a `_device` outside the caller's autocast and TF32.

    It leaves inference mode too, so that what it caches can later join an autograd graph.
    """

    @wraps(method)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        gradients = torch.is_grad_enabled()
        with own_settings(self._device), torch.inference_mode(False):
            torch.set_grad_enabled(gradients)  # which is restored with the mode
            return method(self, *args, **kwargs)

    return cast(Method, guarded)


@dataclass(frozen=True)
class Scored(Batch):
    """All that a Fit needs."""

    chart: Chart
    model: Model
    sample: Tensor  # (B, S, n): the first distinct points, in the orbit's space
    sample_outliers: Tensor  # (B, S)
    distances: Tensor  # (B, N), in the user's order
    outliers: Tensor  # (B, N)
    dtype: torch.dtype  # of the fit's results


@dataclass(frozen=True)
class Geometry:
    batch: Scored  # shared by the fits of one batch, and sliced on first use
    row: int
    length: int  # points given
    distinct: int
    kept_share: float
    transitive: bool

    @cached_property
    @full_precision
    def own(self) -> Scored:
        own = self.batch[self.row : self.row + 1]
        return replace(own.cast(own.dtype), chart=own.chart)

    @property
    def _device(self) -> torch.device:
        return self.batch.sample.device

    @property
    def group(self) -> Group:
        return self.batch.model.orbit.action.group

    @property
    def width(self) -> int:
        return self.batch.chart.basis.shape[1]

    @property
    def dim(self) -> int:
        return self.batch.chart.basis.shape[2]

    @cached_property
    def blocks(self) -> tuple[Sizes, Weights]:
        """With the weights in the basis of the torus that the representation's name uses."""
        action = self.own.model.orbit.action
        sizes, weights = read_blocks(action.sizes[0].tolist(), action.weights[0].tolist())
        return sizes, self.group.describe(sizes, weights)[1]

    @cached_property
    @full_precision
    def orbit(self) -> Orbit:
        base = self.own.model.orbit.base
        return Orbit(Action.single(self.group, *self.blocks, base), base)

    @property
    @full_precision
    def orbit_dim(self) -> int:
        """Noise thickens a lower-dimensional orbit into a thin tube, whose width does not count."""
        noise = self.own.distances[0, : self.length].median() * self.transitive
        moving = self.orbit.speeds > (_TUBE * noise).clamp_max(_WIDEST_TUBE)
        return int(torch.minimum(moving.sum(), self.orbit.dimension[0]))

    @cached_property
    @full_precision
    def frame(self) -> Tensor:
        """Normalised = canonical · frame."""
        chart, matrix = self.own.chart, self.own.model.matrix[0]
        scale = chart.scale[0].T / chart.scale.max()
        total = (matrix.to(scale) / scale).nan_to_num(0.0, 0.0, 0.0)
        total = chart.basis[0] @ total if self.width == self.dim else total
        left, _, right = _linalg.svd(total)
        return (left @ right).T.to(matrix.dtype)

    @property
    def sample(self) -> Tensor:
        return self.own.sample[0, : self.distinct]

    @property
    def sample_outliers(self) -> Tensor:
        return self.own.sample_outliers[0, : self.distinct]

    @cached_property
    @full_precision
    def operator(self) -> Operator:
        chart, model = self.own.chart, self.own.model
        matrix, shift = model.matrix[0].to(chart.basis), model.shift.to(chart.basis)
        encoder = (chart.basis[0] / chart.scale[0] @ matrix).T
        decoder = torch.linalg.inv_ex(matrix).inverse * chart.scale[0] @ chart.basis[0].T
        return Operator(self.orbit.action, chart.restore(shift)[0, 0], encoder[None], decoder[None])

    def encode(self, points: Tensor) -> Tensor:
        """What the operator turns, for points in the user's coordinates."""
        return self.operator.encode(points)

    def read(self, values: Any, size: int, what: str = "points", graph: bool = False) -> Tensor:
        """A user's (..., size) values on the fit's device; with `graph`, not detached."""
        tensor = as_tensor(values)
        if graph and isinstance(values, Tensor) and values.requires_grad:
            tensor = values
        if tensor.ndim == 0 or tensor.shape[-1] != size:
            raise ValueError(f"Expected {what} of shape (..., {size}), got {tuple(tensor.shape)}.")
        if not tensor.isfinite().all():
            raise ValueError(f"Expected finite {what}, got NaN or infinity.")
        return tensor.to(self.own.chart.centre.dtype).to(self.own.chart.centre.device)

    @full_precision
    def to_canonical(self, points: Tensor) -> Tensor:
        white = self.own.chart.whiten(points.reshape(1, -1, self.width))
        canonical = self.own.model.normalize(white.to(self.orbit.base.dtype))
        return canonical.reshape(*points.shape[:-1], self.dim)

    @full_precision
    def from_canonical(self, points: Tensor) -> Tensor:
        dtype = self.orbit.base.dtype
        white = self.own.model.denormalize(points.reshape(1, -1, self.dim).to(dtype))
        return self.own.chart.restore(white)[0].to(dtype).reshape(*points.shape[:-1], self.width)

    @full_precision
    def locate(self, points: Tensor) -> Tensor:
        """The element (..., ·) of the nearest orbit point, for points in the user's coordinates."""
        if not self.transitive:
            raise ValueError(
                "This fit is a union of orbits (transitive=False), so there is no one orbit to "
                "place points on. Use act, sample or normalize."
            )
        found = [self.group.spread(1, self.orbit.base)[:0]]
        for part in chunks(self.to_canonical(points).reshape(-1, self.dim), SAMPLE // 4):
            valid = torch.ones_like(part[None, :, 0], dtype=torch.bool)
            elements = self.orbit.locate_all(part[None], valid, part.new_full((1,), EXACT))
            found.append(self.orbit.slide(elements, part[None], 3)[0])
        return torch.cat(found).reshape(*points.shape[:-1], found[0].shape[-1])

    def _weighed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The points (N, m) as `locate` compares them, and the map (n, m) of the orbit to there."""
        return self.to_canonical(points), identity(self.dim, self.orbit.base)

    @full_precision
    def track(self, points: Tensor) -> Tensor:
        """As `locate`, with the gradient that keeps each element at the nearest place."""
        elements = self.locate(points.detach())
        if not (points.requires_grad and torch.is_grad_enabled()):
            return elements
        targets, seen = self._weighed(points.reshape(-1, self.width))
        flat, generators = elements.reshape(len(targets), -1), self.orbit.action.generators[0]
        feet = self.move(flat, self.orbit.base[0])
        velocities = torch.einsum("aij,nj->nai", generators, feet)
        tangents, gaps = velocities @ seen, (targets.detach() - feet @ seen) @ seen.T
        bends = torch.einsum("ni,aij,nbj->nab", gaps, generators, velocities)
        # Newton's step is zero here, and its derivative is that of the minimum.
        hessian = tangents @ tangents.mT - (bends + bends.mT) / 2
        damping = _DAMPING * tangents.square().sum((1, 2), True) * identity(len(generators), feet)
        step = solve_positive(hessian + damping, tangents @ (targets - targets.detach())[..., None])
        return self.group.multiply(self.group.exp(step[..., 0]), flat).reshape(elements.shape)

    @full_precision
    def move(self, elements: Tensor, points: Tensor) -> Tensor:
        """ρ(g)·x in canonical space, broadcasting elements (..., ·) against points (..., n)."""
        shape = np.broadcast_shapes(elements.shape[:-1], points.shape[:-1])  # torch's loads SymPy
        elements = elements.to(points).expand(*shape, -1).reshape(1, -1, elements.shape[-1])
        points = points.expand(*shape, -1).reshape(1, -1, 1, self.dim)
        return self.orbit.action.apply(elements, points).reshape(*shape, self.dim)

    def draw(self, count: int, seed: int | None) -> Tensor:
        """Canonical points from the uniform measure on the orbit, or on the data's orbits."""
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        sources = self.orbit.base
        elements = self.group.haar(count, generator).to(sources.dtype).to(sources.device)
        if not self.transitive:
            rows = torch.randint(len(self.sample), (count,), generator=generator, device="cpu")
            sources = self.sample[rows.to(sources.device)]
        return self.move(elements, sources)
