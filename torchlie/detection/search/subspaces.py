"""The subspaces in which to search, and the cheap signs that a group has no orbit in one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from torchlie._batch import lengths, masked_mean
from torchlie.detection.judge.coverage import pair_dimension
from torchlie.detection.judge.evidence import largest_noise
from torchlie.detection.judge.rules import RULE
from torchlie.detection.prepare.blobs import SEEN
from torchlie.detection.prepare.dimensions import ROUND, choose_dims, deviation, radial_variances
from torchlie.detection.prepare.neighborhoods import intrinsic_dimension
from torchlie.detection.prepare.reduction import Chart, Reduction, View
from torchlie.detection.propose.base import Attempt, Proposer
from torchlie.detection.propose.torus import planes_of
from torchlie.detection.request.options import Options
from torchlie.detection.search.loops import AS_MUCH
from torchlie.groups import Group

# An orbit lies on a sphere once whitened. Past this spread of radii, more effort is wasted.
_WIDEST = 0.16
# Sparse, uneven and half orbits keep up to the first spread with no noise at all. Clouds with under
# the second are most likely orbits, and do not wait for the search for a loop.
_UNBALANCED, _SHARPLY_ROUND = 0.08, 0.04
# An ellipsoid passes through any n(n + 3)/2 points, so fewer always look round. With under this
# share of them the search for SU(2) takes seconds, and did not find even exact orbits.
_SPARSEST = 0.6
# A block is plainly hollow if its radius varies under this share of a Gaussian's. A disc has 0.7.
HOLLOW = 0.5
# Outliers that refinement cannot ignore change the spread by this factor.
_ROUNDER = 0.8


@dataclass(frozen=True)
class Subspace:
    """Some of the clouds in one dimension, with what no stage changes."""

    clouds: Tensor
    view: View
    chart: Chart
    has_more: Tensor  # (B,): the next two components are large, or stand out from the rest
    likeliest: bool  # of the clouds' subspaces
    wanted: Tensor  # (B,): not a repeat of an earlier subspace
    waiting: Tensor  # (B, ways): which of them have yet to make their first attempt in it

    @cached_property
    def count(self) -> Tensor:
        return self.view.trusted.sum(1).cpu()

    @cached_property
    def kept_share(self) -> Tensor:
        return self.view.kept_share.cpu()

    @cached_property
    def _radii(self) -> tuple[Tensor, Tensor]:
        """The spread of the radii, and the most that trailing components add to their variance.

        That is a share of what noise adds. Both are (2, B): as whitened, and sampled evenly.
        """
        view, spreads, added = self.view, [], []
        for points in (view.points, view.rewhitened(balanced=True)[0]):
            spreads.append(deviation(lengths(points), view.trusted))
            own = torch.nn.functional.pad(radial_variances(points, view.trusted), (1, 0))
            noise = 2 * masked_mean(points.mT.square(), view.trusted[:, None]).square()
            trailing = noise.flip(1).cumsum(1).flip(1)
            # One weak direction alone may be mostly noise, and among many a few do not show.
            shares = (own[:, -1:] - own[:, :-1]) / trailing
            added.append(shares[:, : -1 if view.dim <= SEEN else 1].amax(1))
        return torch.stack(spreads).cpu(), torch.stack(added).cpu()

    @cached_property
    def spread(self) -> Tensor:
        return torch.fmin(*self._radii[0])

    @cached_property
    def is_round(self) -> Tensor:
        """Whether the points lie near a sphere, and no smaller one beside noise explains that."""
        dim, count, (plain, balanced) = self.view.dim, self.count, self._radii[1]
        # Whitening rounds a sparse cloud, and an ellipsoid passes through any n(n + 3)/2 points.
        # So only the likeliest subspace, where attempts are quick, gets the benefit of that doubt.
        doubtful = (count <= dim**2) & (not self.likeliest or dim > SEEN)
        plain, balanced = plain / (1 - dim / count), balanced.masked_fill(doubtful, 1)
        return (self.spread < _WIDEST) & (torch.fmin(plain, balanced) < ROUND)

    @cached_property
    def _least_scatter(self) -> Tensor:
        return torch.full_like(self.view.kept_share, torch.inf)

    def keep_planes(self, rows: Tensor, attempt: Attempt) -> None:
        """Pass on the planes of this torus to later ones, where they are the most hollow yet."""
        scatter, least = attempt.evidence.scatter, self._least_scatter[rows]
        better = (scatter < least)[:, None, None]
        self.view.planes[rows] = torch.where(
            better, planes_of(attempt.model), self.view.planes[rows]
        )
        self._least_scatter[rows] = torch.fmin(scatter, least)

    def drop_repeats_of(self, given: "Subspace") -> None:
        """Leave out the clouds that the loss of their likely outliers has hardly changed."""
        if given.view.dim != self.view.dim:
            return
        own, other = (self.clouds[:, None] == given.clouds).nonzero().T
        alike = given.is_round[other] & (self.spread[own] > _ROUNDER * given.spread[other])
        self.wanted[own] &= ~(alike & given.wanted[other])

    def is_round_for(self, group: Group) -> Tensor:
        """Whether the radii spread no more than under the most noise that the rules believe."""
        across = max(self.view.dim - group.dimension, 1)
        radial = largest_noise(self.count, self.view.dim) / across**0.5
        return self.spread < radial.clamp_min(_UNBALANCED)

    def could_cover(self, group: Group) -> Tensor:
        return self.count >= RULE["few"].limit * 2**group.least_orbit_dim

    def has_room(self, group: Group, stage: int) -> Tensor:
        """Whether a group of several dimensions, which nobody has asked for, could be believed."""
        dim, likely = self.view.dim, self.is_round_for(group)
        if group.spin:
            likely &= self.count > _SPARSEST * dim * (dim + 3) / 2
            # Where every plane sees a circle, the orbit is that of a torus.
            likely &= (self._least_scatter.cpu() > HOLLOW) | (self.count < 8 * dim)
        if group.spin and group.circles and stage:
            likely &= self.could_cover(group)
        if likely.any():
            likely &= self._dimension > RULE["thin_part"].limit * group.least_orbit_dim
        return likely

    def promises(self, group: Group) -> Tensor:
        """Whether an orbit of the group is likelier than a loop."""
        likely = self.could_cover(group) & (self.spread < _SHARPLY_ROUND)
        if likely.any():  # From afar, a winding curve seems to have many dimensions.
            close = intrinsic_dimension(self.view.points, self.view.trusted).amax(1).cpu()
            likely &= close > RULE["thin_part"].limit * group.least_orbit_dim
        return likely

    @cached_property
    def _dimension(self) -> Tensor:
        """Noise gives clusters and curves many dimensions from close by, and none from afar."""
        return pair_dimension(self.view.points, self.view.trusted).cpu()


def subspaces(
    ways: list[Proposer],
    options: Options,
    is_open: Callable[[Tensor], Tensor],
    clouds: Tensor,
    reduction: Reduction,
) -> Iterator[Subspace]:
    """The likeliest first, each of the `clouds` that are still open when its turn comes."""
    device, count = reduction.valid.device, reduction.components.variances.shape[1]
    spanned = list(map(any, zip(*(_spans(way, count) for way in ways), strict=True)))
    for slot, chosen in enumerate(choose_dims(reduction, spanned, options).cpu().T):
        dims = chosen * is_open(clouds)
        for dim in dims[dims > 0].unique().tolist():
            rows = (dims == dim).nonzero()[:, 0]
            part = reduction.subset(rows.to(device))
            parts, view, chart = part.components, part.view(dim), part.chart(dim)
            following = parts.variances[:, dim : dim + 2].sum(1) / parts.total
            more = (following > AS_MUCH) | (view.wide & (4 * following > 1 - view.kept_share))
            every = torch.ones(len(rows), len(ways), dtype=torch.bool, device="cpu")
            yield Subspace(
                clouds[rows], view, chart, more.cpu(), slot == 0, every[:, 0].clone(), every
            )


@lru_cache(256)
def _spans(way: Proposer, count: int) -> list[bool]:
    return [way.spans(dim) for dim in range(1, count + 1)]
