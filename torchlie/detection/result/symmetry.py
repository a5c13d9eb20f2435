"""The size of a cloud's whole symmetry algebra, which can exceed that of the group fitted."""

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import unit
from torchlie.detection.prepare.neighborhoods import (
    find_neighbors,
    intrinsic_dimension,
    neighborhoods,
    tangent_field,
)
from torchlie.detection.result.geometry import Geometry
from torchlie.liepca.normalize import orthonormalize
from torchlie.liepca.operator import DENSE_LIMIT, TangentField

_LISTED = 16
# Eigenvalues of Λ, in units of its largest possible one, that count as zero on a fitted orbit.
_KERNEL = 2e-4
# On data, a kernel must stand this far below the rest of the spectrum, and below this level.
_GAP = 3.0
_DATA_KERNEL = 0.12


def data_spectrum(geometry: Geometry, found: bool) -> Tensor:
    """The lowest eigenvalues of Λ on so(n), from the data's own tangents, scaled to at most 1."""
    points = orthonormalize(geometry.sample[~geometry.sample_outliers].float())[None]
    everyone = torch.ones_like(points[..., 0])
    if found and geometry.transitive:
        estimate = geometry.orbit.dimension
    else:
        estimate = intrinsic_dimension(points, everyone > 0).amin().round()
    orbit_dim = min(max(int(estimate), 1), geometry.dim - 1)
    hood = neighborhoods(orbit_dim, geometry.dim, 1, None)[-1]
    index = find_neighbors(points, everyone > 0, hood)
    field = tangent_field(points, everyone, index, min(orbit_dim, index.shape[-1]), False)
    values = field.lowest(_LISTED if geometry.dim <= DENSE_LIMIT else 6, 0)[0][0]
    return (geometry.dim * values).clamp_min(0)


def orbit_symmetry(geometry: Geometry) -> int:
    """The dimension of the kernel of Λ on the fitted orbit, whose tangents are exact."""
    orbit, count = geometry.orbit, max(512, 16 * geometry.dim)
    # Isometries near the identity of a flat torus translate. Only labels give so wide an orbit of
    # SO(3), and Λ would take minutes there.
    if not geometry.group.spin or geometry.dim > DENSE_LIMIT:
        return geometry.group.dimension
    points, tangents = orbit.frames(geometry.group.spread(count, orbit.base)[None])
    field = TangentField(unit(points), tangents, torch.full_like(points[..., 0], 1 / count))
    return int((geometry.dim * _linalg.eigvalsh(field.on_skew()) < _KERNEL).sum())


def clear_kernel(spectrum: Tensor) -> int:
    """How many eigenvalues stand clearly below the rest; 0 if none do."""
    gaps = (spectrum[1:] + 0.01) / (spectrum[:-1] + 0.01) * (spectrum[:-1] < _DATA_KERNEL)
    return int(gaps.argmax()) + 1 if len(gaps) and gaps.max() >= _GAP else 0
