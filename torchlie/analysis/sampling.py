"""The paper's three ways to draw new points from a cloud that lies on an orbit."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._settings import own_settings
from torchlie.analysis.inputs import geometry_of, positive, read_cloud
from torchlie.detection import Fit
from torchlie.detection.request.options import whole_number
from torchlie.detection.result.geometry import Geometry
from torchlie.liepca.neighbors import gaps
from torchlie.liepca.spectral import inverse_root
from torchlie.nn import LiePCA

METHODS = ("multi-source", "single-source", "liepca")
# Λ on all matrices is n² × n², and its eigenvectors cost n⁶.
_LIEPCA_LIMIT = 48
_LIEPCA_POINTS = 8192
# Draws still rejected after this many rounds go on with half the bandwidth, so that all end.
_PATIENCE = 50
_MATRIX_ENTRIES = 1 << 21


def sample(
    orbit: Fit,
    points: Any,
    count: int,
    *,
    method: str = "multi-source",
    bandwidth: float | None = None,
    max_distance: float | None = None,
    seed: int | None = None,
) -> Tensor:
    """Draw new points like those of a cloud that lies on an orbit.

    Args:
        orbit: The result of `detect`.
        points: (N, D), the cloud.
        count: How many points to draw.
        method: "multi-source" moves random rows of `points` by small elements of the detected
            group, and so follows their distribution. "liepca" does the same with the lowest
            eigenvectors of Λ, which need not generate a group. "single-source" spreads points
            evenly over the fitted orbit, whatever the distribution of `points`.
        bandwidth: The standard deviation of a move along each generator of Frobenius norm 1. By
            default Silverman's factor, (N (l + 2) / 4)^(−1 / (l + 4)) on an orbit of dimension l.
        max_distance: A draw farther than this from `points`, in normalised space, is drawn again
            from the same source. By default the largest distance from a point to its nearest.
        seed: By default, draws come from torch's global random state.

    Returns:
        (count, D), in the coordinates of `points`.

    Example:
        >>> import torch, torchlie
        >>> t = torch.linspace(0, 2 * torch.pi, 201)[:-1]
        >>> circle = torch.stack([t.cos(), t.sin()], 1)
        >>> fit = torchlie.detect(circle, "SO(2)")
        >>> new = torchlie.analysis.sample(fit, circle, 50, seed=0)
        >>> tuple(new.shape), round(new.norm(dim=1).max().item(), 2)
        ((50, 2), 1.0)
    """
    if method not in METHODS:
        raise ValueError(f"Expected method to be one of {METHODS}, got {method!r}.")
    geometry = geometry_of(orbit, None if method == "multi-source" else f"The method {method!r}")
    cloud, count = read_cloud(geometry, points), whole_number("count", count, 1)
    random = None if seed is None else torch.Generator().manual_seed(whole_number("seed", seed, 0))
    if method == "single-source" and (bandwidth, max_distance) != (None, None):
        raise ValueError("The method 'single-source' takes no bandwidth and no max_distance.")
    with own_settings(cloud.device):
        if method == "single-source":
            return _evenly(geometry, count, random)
        dimension = int(geometry.orbit.dimension) if orbit.transitive else geometry.group.dimension
        if bandwidth is None:
            bandwidth = (len(cloud) * (dimension + 2) / 4) ** (-1 / (dimension + 4))
        if (cloud == cloud[0]).all():
            raise ValueError("Expected points that vary, got a constant cloud: all are equal.")
        normal = orbit.normalize(cloud)
        if method == "liepca":
            # The method uses nothing of the fit but its subspace and its dimensions.
            space, back = _whitened(normal)
            generators = _lowest_eigenvectors(space, dimension, geometry.group.dimension)
        else:
            space, back = normal, None
            flat = orbit.generators.flatten(1)
            generators = (inverse_root(flat @ flat.T) @ flat).reshape(orbit.generators.shape)
        generators = positive("bandwidth", bandwidth) * generators
        reach = _widest_gap(space) if max_distance is None else max_distance
        rows = torch.randint(len(cloud), (count,), generator=random, device="cpu").to(cloud.device)
        moves = _moves(space, space[rows], generators, positive("max_distance", reach), random)
        moved = normal[rows] + (moves if back is None else moves @ back)
        # What a source has outside the fitted subspace stays with it.
        shift = orbit.denormalize(moved) - orbit.denormalize(normal[rows])
        return cloud[rows].to(shift.dtype) + shift


def _evenly(geometry: Geometry, count: int, random: torch.Generator | None) -> Tensor:
    group, base = geometry.group, geometry.orbit.base[0]
    if group.dimension == 1:
        elements = torch.arange(count).to(base)[:, None] * (math.tau / count)
    else:
        elements = group.spread(count, base)
    start = group.haar(1, random).to(base.dtype).to(base.device).expand(count, -1)
    return geometry.from_canonical(geometry.move(group.multiply(start, elements), base))


def _whitened(points: Tensor) -> tuple[Tensor, Tensor]:
    """The points after the paper's first step, and the matrix that undoes it on differences."""
    centred = points - points.mean(0)
    covariance = centred.T @ centred * (points.shape[1] / len(points))
    root = inverse_root(covariance)
    return centred @ root, covariance @ root


def _lowest_eigenvectors(points: Tensor, orbit_dim: int, count: int) -> Tensor:
    size = points.shape[1]
    if size > _LIEPCA_LIMIT:
        raise ValueError(
            f"The method 'liepca' is limited to {_LIEPCA_LIMIT} dimensions, and the fit has "
            f"{size}. Use 'multi-source', or detect with a smaller dim."
        )
    distinct = points.unique(dim=0)
    distinct = distinct[:: math.ceil(len(distinct) / _LIEPCA_POINTS)]
    # Tangents of a curve are best from its closest points; a surface needs some on every side.
    neighbors = 3 if orbit_dim == 1 else 5 * orbit_dim
    operator = LiePCA(orbit_dim, neighbors)(distinct)
    return _linalg.eigh(operator).eigenvectors[:, :count].T.reshape(count, size, size)


def _widest_gap(points: Tensor) -> float:
    distinct = points.unique(dim=0)
    return float(gaps(distinct[None], distinct[None], skip_self=True).max())


def _moves(
    cloud: Tensor, sources: Tensor, generators: Tensor, reach: float, random: torch.Generator | None
) -> Tensor:
    """exp(Σ t·A)·x − x for each source x, with normal t drawn until the result is within reach."""
    moves = torch.zeros_like(sources)
    everyone = torch.arange(len(sources), device=sources.device)
    for waiting in everyone.split(max(1, _MATRIX_ENTRIES // generators[0].numel())):
        rounds = 0
        while len(waiting):
            times = torch.randn(len(waiting), len(generators), generator=random, device="cpu")
            times = times.to(sources) * 0.5 ** (rounds // _PATIENCE)
            starts = sources[waiting]
            flows = _linalg.matrix_exp(torch.tensordot(times, generators, 1))
            ends = (flows @ starts[..., None])[..., 0]
            moves[waiting] = ends - starts
            # Rounding can hide that a source is its own nearest point, so it is asked directly.
            lengths = torch.linalg.vector_norm(ends - starts, dim=-1)
            waiting = waiting[~(torch.minimum(gaps(ends[None], cloud[None])[0], lengths) <= reach)]
            rounds += 1
    return moves
