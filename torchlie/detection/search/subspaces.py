"""The subspaces in which to search, and the cheap signs that a group has no orbit in one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from torchlie._batch import lengths, masked_mean, to_host
from torchlie.detection.judge.coverage import FEWEST_PLACES, pair_dimension
from torchlie.detection.judge.evidence import largest_noise
from torchlie.detection.judge.rules import RULE
from torchlie.detection.model.orbit import Model
from torchlie.detection.prepare.blobs import SEEN, is_clumped
from torchlie.detection.prepare.dimensions import (
    ROUND,
    choose_dims,
    deviation,
    points_needed,
    radial_variances,
)
from torchlie.detection.prepare.neighborhoods import intrinsic_dimension
from torchlie.detection.prepare.reduction import Chart, Reduction, View
from torchlie.detection.propose.base import Proposer
from torchlie.detection.propose.torus import planes_of
from torchlie.detection.request.options import Options
from torchlie.detection.search.loops import AS_MUCH
from torchlie.groups import Group

# An orbit lies on a sphere once whitened. Past this spread of radii, more effort is wasted.
_WIDEST = 0.16
# No uneven sampling spreads them as much as a Gaussian in the plane does.
_MOST_UNEVEN = 0.5
# Sparse, uneven and half orbits keep up to the first spread with no noise at all. Clouds with under
# the second are most likely orbits, and do not wait for the search for a loop.
_UNBALANCED, _SHARPLY_ROUND = 0.08, 0.04
# An ellipsoid passes through any n(n + 3)/2 points, so fewer always look round. With under this
# share of them the search for SU(2) takes seconds, and did not find even exact orbits.
_SPARSEST = 0.6
# A block is plainly hollow if its radius varies under this share of a Gaussian's. A disc has 0.7.
_HOLLOW = 0.5
# Outliers that refinement cannot ignore change the spread by this factor.
_ROUNDER = 0.8


@dataclass
class Subspace:
    """Some of the clouds in one dimension. What is not in its view or its chart is on the CPU."""

    clouds: Tensor
    view: View
    chart: Chart
    likeliest: bool  # of the clouds' subspaces
    count: Tensor  # (B,): the points that are trusted
    kept_share: Tensor
    has_more: Tensor  # (B,): the next two components are large, or stand out from the rest
    blob: Tensor
    waiting: Tensor  # (B, ways): which of them have yet to make their first attempt in it

    def __post_init__(self) -> None:
        self.wanted = torch.ones_like(self.blob)  # not a repeat of an earlier subspace
        self._least_scatter = torch.full_like(self.kept_share, torch.inf)

    @cached_property
    def _plain(self) -> list[Tensor]:
        return to_host(*_radii(self.view.points, self.view.trusted))

    @property
    def is_solid(self) -> Tensor:
        return ~(self._plain[0] < _MOST_UNEVEN)

    @cached_property
    def _even(self) -> list[Tensor]:
        """`_radii` as whitened, or as they would be if sampled evenly: whichever is rounder."""
        dim, (spread, added) = self.view.dim, self._plain
        # Whitening rounds a sparse cloud, and an ellipsoid passes through any n(n + 3)/2 points.
        # So only the likeliest subspace, where attempts are quick, gets the benefit of that doubt.
        doubtful = (self.count <= dim**2) & (not self.likeliest or dim > SEEN)
        found = torch.stack([spread, added / (1 - dim / self.count)])
        if len(rows := (~doubtful & ~self.is_solid & ~self.blob).nonzero()[:, 0]):
            view = self.view.subset(rows)
            even = to_host(*_radii(view.rewhitened(balanced=True)[0], view.trusted))
            found[:, rows] = torch.fmin(found[:, rows], torch.stack(even))
        return list(found)

    @property
    def spread(self) -> Tensor:
        return self._even[0]

    @cached_property
    def is_round(self) -> Tensor:
        """Whether the points lie near a sphere, as no few clumps or smaller sphere in noise do."""
        likely = (self.spread < _WIDEST) & (self._even[1] < ROUND)
        if len(rows := likely.nonzero()[:, 0]):
            view = self.view.subset(rows)
            given = view.points * (view.log_scales - view.log_scales[:, :1]).exp()[:, None]
            most = max(points_needed(view.dim), FEWEST_PLACES) - 1
            either = (is_clumped(points, view.trusted, most) for points in (view.points, given))
            likely[rows] = ~torch.logical_or(*either).cpu()
        return likely

    def keep_planes(self, rows: Tensor, model: Model, scatter: Tensor) -> None:
        """Pass on the planes of this torus to later ones, where they are the most hollow yet."""
        planes, better = self.view.planes, scatter < self._least_scatter[rows]
        found = planes_of(model)[better.nonzero()[:, 0].to(planes.device)]
        planes.index_copy_(0, rows[better].to(planes.device), found)
        self._least_scatter[rows[better]] = scatter[better]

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
        dim, likely = self.view.dim, self.is_round.clone()
        if group.spin:
            likely &= self.count > _SPARSEST * dim * (dim + 3) / 2
            # Where every plane sees a circle, the orbit is that of a torus.
            likely &= (self._least_scatter > _HOLLOW) | (self.count < 8 * dim)
        if group.spin and group.circles and stage:
            likely &= self.could_cover(group)
        if likely.any():  # A part shows fewer dimensions than the whole, but may have little noise.
            share = torch.where(self.spread < _UNBALANCED, RULE["thin_part"].limit, 1)
            likely &= self._far_dimension > share * group.least_orbit_dim
        return likely

    def promises(self, group: Group) -> Tensor:
        """Whether an orbit of the group is likelier than a loop."""
        likely = self.could_cover(group) & (self.spread < _SHARPLY_ROUND)
        if likely.any():
            likely &= self._close_dimension > RULE["thin_part"].limit * group.least_orbit_dim
        return likely

    @cached_property
    def _far_dimension(self) -> Tensor:
        """Noise gives clusters and curves many dimensions from close by, and none from afar."""
        return pair_dimension(self.view.points, self.view.trusted).cpu()

    @cached_property
    def _close_dimension(self) -> Tensor:
        """From afar, a winding curve seems to have many dimensions."""
        return intrinsic_dimension(self.view.points, self.view.trusted).amax(1).cpu()


def _radii(points: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Their relative spread; and the most that trailing components add, over what noise does."""
    # Far points move the centre, and can leave all the others in a clump on the sphere.
    extent = masked_mean(lengths(points - masked_mean(points.mT, mask[:, None])[:, None]), mask)
    own = torch.nn.functional.pad(radial_variances(points, mask), (1, 0))
    noise = 2 * masked_mean(points.mT.square(), mask[:, None]).square()
    shares = (own[:, -1:] - own[:, :-1]) / noise.flip(1).cumsum(1).flip(1)
    # One weak direction alone may be mostly noise, and among many a few do not show.
    added = shares[:, : -1 if points.shape[-1] <= SEEN else 1].amax(1)
    return deviation(lengths(points), mask) / extent, added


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
            trusted, share, more, blob = to_host(
                view.trusted.sum(1), view.kept_share, more, view.blob
            )
            waiting = torch.ones(len(rows), len(ways), dtype=torch.bool, device="cpu")
            yield Subspace(
                clouds[rows], view, chart, slot == 0, trusted, share, more, blob, waiting
            )


@lru_cache(256)
def _spans(way: Proposer, count: int) -> list[bool]:
    return [way.spans(dim) for dim in range(1, count + 1)]
