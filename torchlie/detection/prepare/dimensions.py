"""In how many leading components to search.

Once whitened, an orbit lies on a sphere, while each direction of Gaussian noise adds 2 to the
variance of the squared radius. So the radii show where an orbit ends and its noise begins.
"""

from typing import TypeVar

import torch
from torch import Tensor

from torchlie._batch import masked_mean
from torchlie.detection.prepare.reduction import Reduction
from torchlie.detection.request.options import Options

# Radii are round if they vary under this share of what Gaussian noise gives. Of noisy orbits that
# the rules could believe, 99% stay under it in all their trailing components.
ROUND = 0.6
# A drop in variance by the first factor may separate an orbit from its noise. The second does.
_GAP, _CLEAR_GAP = 3.0, 25.0
# A wide cloud with no sign of an orbit is searched in this many components, at the largest drop.
_LEADING = (6, 16)
_SLOTS, _POINTS = 3, 1024

Count = TypeVar("Count", int, Tensor)


def points_needed(dim: Count) -> Count:
    """With fewer points, a linear map can put any cloud on an orbit."""
    return 2 * dim + 2


def deviation(values: Tensor, mask: Tensor) -> Tensor:
    """Along the last dimension: the standard one for normal values, and less moved by outliers."""
    off = (values - masked_mean(values, mask)[..., None]).abs()
    return (torch.pi / 2) ** 0.5 * masked_mean(off, mask)


def radial_variances(points: Tensor, mask: Tensor) -> Tensor:
    """(B, n): the variance of the squared radius in the first 1, …, n coordinates of (B, N, n)."""
    return deviation(points.mT.square().cumsum(1), mask[:, None]).square()


def radial_scatter(white: Tensor, mask: Tensor) -> Tensor:
    """The same over a Gaussian's, for coordinates of variance 1."""
    dims = torch.arange(1, white.shape[-1] + 1, device=white.device)
    # Whitening itself rounds a sparse cloud.
    return radial_variances(white, mask) / (2 * dims * (1 - dims / mask.sum(1, keepdim=True)))


def choose_dims(reduction: Reduction, spanned: list[bool], options: Options) -> Tensor:
    """Dimensions to try (B, few), likeliest first and 0 for none, among those `spanned`.

    An orbit's span ends at the cloud's rank, or where the variance drops to that of the noise.
    """
    variances, rank = reduction.components.variances, reduction.rank[:, None]
    count, wide = reduction.trusted.sum(1, keepdim=True), reduction.wide[:, None]
    dims = torch.arange(1, variances.shape[1] + 1, device=variances.device)
    possible = torch.tensor(spanned).to(dims.device) & (dims <= rank)
    largest = (dims * possible).amax(1, keepdim=True)
    possible = possible & (points_needed(dims) <= count)
    if options.dim is not None:
        return options.dim * (possible & (dims == options.dim)).any(1, keepdim=True)

    following = torch.nn.functional.pad(variances[:, 1:], (0, 1))
    gaps = variances / torch.maximum(following, reduction.floor)
    # Nothing follows the last column, so its drop is unknown.
    gaps = gaps.masked_fill(dims == reduction.sample.shape[-1], _CLEAR_GAP)
    strength = gaps * ((gaps >= _GAP) | (dims == rank))
    # Where no orbit spans the rank, the nearest smaller span at least gives a distance.
    fallback = (dims == largest) & (dims >= rank - 1) & ~wide
    if options.transitive and any(not group.spin for group in options.groups):
        # A blob only needs a distance to report, and gets the cheapest.
        leading = torch.where(reduction.blob[:, None], 1 / dims.to(gaps), gaps)
        leading = leading * (possible & wide & (dims >= _LEADING[0]) & (dims <= _LEADING[1]))
        fallback = fallback | ((leading == leading.amax(1, keepdim=True)) & (leading > 0))
    strength = torch.where(fallback, strength.clamp_min(1.0), strength)
    if options.transitive:
        # Those in which the cloud is plainly round come first. Of two, the larger does if its
        # further components are round too: they must earn their place against noise.
        scatter = radial_scatter(*reduction.white(_POINTS))
        top = strength.amax(1, keepdim=True)
        earned = top * (1 + dims * (ROUND - scatter))
        strength = torch.where((scatter < ROUND / 2) & (strength > 0), earned, strength)
    # A narrow cloud with too few points is refused, rather than judged by a projection.
    possible = possible & (wide | (points_needed(rank) <= count) | (gaps > _CLEAR_GAP))
    strength, index = (strength * possible).sort(dim=1, descending=True, stable=True)
    return ((index + 1) * (strength > 0))[:, :_SLOTS]
