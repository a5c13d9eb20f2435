"""The quadratic forms on so(n) that each stage minimises over O(n)."""

from collections.abc import Iterator

from torch import Tensor

from torchlie._batch import unit
from torchlie.detection.options import Options
from torchlie.detection.prepare.neighborhoods import (
    Neighborhood,
    find_neighbors,
    neighborhoods,
    paper_field,
    tangent_field,
)
from torchlie.detection.propose.frames import cost_form
from torchlie.groups import Group
from torchlie.liepca.kernel import discrepancy_form

# By stage. A sharp kernel separates close sheets of an orbit; a soft one needs fewer points.
_SHARPNESS = ((14.0,), (24.0,), (7.0, 40.0))
_UNION_SHARPNESS = ((10.0, 40.0), ())
_LARGEST_MANIFOLD = 6


def kernel_points(dim: int, stage: int) -> int:
    return 1024 if dim < 10 and stage == 0 else 3072


def forms(
    points: Tensor, trusted: Tensor, group: Group, stage: int, options: Options
) -> Iterator[Tensor]:
    """Forms (B, p, p), each an independent estimate of how far a matrix is from a symmetry."""
    dim, even = points.shape[-1], trusted.to(points.dtype)
    own_way = options.refine and options.objective is None
    if own_way and options.neighbors is None:
        few = slice(0, kernel_points(dim, stage))
        placed = unit(points[:, few]) if options.transitive else points[:, few]
        for sharpness in (_SHARPNESS if options.transitive else _UNION_SHARPNESS)[stage]:
            yield discrepancy_form(placed, even[:, few], sharpness)
        if stage == 0:
            return
    for hood in _neighborhoods(group, dim, stage, options):
        index = find_neighbors(points, trusted, hood)
        if options.refine:
            field = tangent_field(points, even, index, hood.orbit_dim, options.transitive)
        else:
            field = paper_field(points, even, index, hood.orbit_dim)
        if own_way:
            yield field.on_skew()
        else:
            yield cost_form(field.full(), options.objective or "full", group.dimension)


def _neighborhoods(group: Group, dim: int, stage: int, options: Options) -> list[Neighborhood]:
    if not options.transitive:
        return [
            neighborhoods(manifold_dim, dim, stage, options.neighbors)[-1]
            for manifold_dim in range(1, min(dim - 1, _LARGEST_MANIFOLD) + 1)
        ]
    hoods = neighborhoods(min(group.dimension, dim - 1), dim, stage, options.neighbors)
    if group.spin and stage == 1 and group.dimension < dim:
        # The orbit of a point with an axis of symmetry has one dimension fewer.
        hoods += neighborhoods(group.dimension - 1, dim, 0, options.neighbors)
    return hoods
