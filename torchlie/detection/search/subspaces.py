"""The subspaces in which to search, and the cheap signs that a group has no orbit in one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from torchlie._batch import masked_mean
from torchlie.detection.judge.coverage import pair_dimensions
from torchlie.detection.judge.evidence import largest_noise
from torchlie.detection.judge.rules import RULE
from torchlie.detection.options import Options
from torchlie.detection.prepare.neighborhoods import intrinsic_dimension
from torchlie.detection.prepare.reduction import Chart, Reduction, View, choose_dims
from torchlie.detection.propose.base import Proposer
from torchlie.groups import Group

# An orbit lies on a sphere once whitened. Past this spread of radii, more effort is wasted.
# A Gaussian's own spread is 1/√(2n), so in many dimensions the bound is the second share of that.
_ROUND, _ROUNDER_THAN_GAUSSIAN = 0.16, 0.75
# Sparse, uneven and half orbits keep up to the first spread with no noise at all. Clouds with under
# the second are most likely orbits, and do not wait for the search for a loop.
_UNBALANCED, _SHARPLY_ROUND = 0.08, 0.04
# Above this dimension an attempt is too slow to spend on a cloud that is round by chance.
_MANY = 16
# The intrinsic dimension was never underestimated by more than this factor and this offset.
_DIMENSION_FACTOR, _DIMENSION_OFFSET = 1.3, 0.7
# Between these shares of the pairs, even half orbits and very uneven ones showed over the second
# share of their dimension. Clusters, branches and arcs show 0.5 to 1.5 dimensions.
_PAIR_SHARES, _THINNEST = ((0.02, 0.2), (0.1, 0.5)), 0.7
# An ellipsoid passes through any n(n + 3)/2 points, so fewer always look round. With under this
# share of them the search for SU(2) takes seconds, and did not find even exact orbits.
_SPARSEST = 0.6
# Outliers that refinement cannot ignore change the spread by this factor, or each axis by this log.
_ROUNDER, _SHRUNK = 0.8, 0.1


@dataclass(frozen=True)
class Subspace:
    """Some of the clouds in one dimension, with what no stage changes."""

    clouds: Tensor
    view: View
    chart: Chart
    next_plane: Tensor  # (B,): the share of the variance in the next two components
    waiting: Tensor  # (B, ways): which of them have yet to make their first attempt in it
    takers: Tensor  # (B, ways): which of them try it

    @cached_property
    def count(self) -> Tensor:
        return self.view.trusted.sum(1).cpu()

    @cached_property
    def kept_share(self) -> Tensor:
        return self.view.kept_share.cpu()

    @cached_property
    def _spreads(self) -> list[Tensor]:
        """Of the radii: as whitened, and with uneven sampling undone."""
        view, spreads = self.view, []
        for points in (view.points, view.rewhitened(balanced=True)[0]):
            radii = torch.linalg.vector_norm(points, dim=-1)
            off = (radii - masked_mean(radii, view.trusted)[:, None]).abs()
            spreads.append(1.25 * masked_mean(off, view.trusted))  # a standard deviation, if normal
        return [spread.cpu() for spread in spreads]

    @cached_property
    def spread(self) -> Tensor:
        return torch.fmin(*self._spreads)

    @cached_property
    def is_round(self) -> Tensor:
        dim, count = self.view.dim, self.count
        limit = min(_ROUND, _ROUNDER_THAN_GAUSSIAN * (2 * dim) ** -0.5)
        if dim <= _MANY:
            return self.spread < limit
        # Whitening rounds a sparse cloud, and an ellipsoid passes through any n(n + 3)/2 points.
        plain, balanced = self._spreads[0] / (1 - dim / count).sqrt(), self._spreads[1]
        return (plain < limit) | ((balanced < limit) & (count > dim**2))

    def drop_repeats_of(self, given: "Subspace") -> None:
        """Leave out the clouds that the loss of their likely outliers has hardly changed."""
        if given.view.dim != self.view.dim:
            return
        own, other = (self.clouds[:, None] == given.clouds).nonzero().T
        shrunk = (given.view.log_scale.cpu()[other] - self.view.log_scale.cpu()[own]).abs()
        alike = given.is_round[other] & (self.spread[own] > _ROUNDER * given.spread[other])
        repeated = (alike & (shrunk < _SHRUNK * self.view.dim))[:, None] & given.takers[other]
        self.waiting[own] &= ~repeated
        self.takers[own] &= ~repeated

    def is_round_for(self, group: Group) -> Tensor:
        """Whether the radii spread no more than under the most noise that the rules believe."""
        across = max(self.view.dim - group.dimension, 1)
        radial = largest_noise(self.count, self.view.dim) / across**0.5
        return self.spread < radial.clamp_min(_UNBALANCED)

    def could_cover(self, group: Group) -> Tensor:
        return self.count >= RULE["few"].limit * 2**group.least_orbit_dim

    def has_room(self, group: Group, stage: int, transitive: bool) -> Tensor:
        """Whether a group of several dimensions, which nobody has asked for, could be believed."""
        likely = torch.ones_like(self.count, dtype=torch.bool)
        if transitive:
            likely = self.is_round_for(group)
            if group.spin:
                likely &= self.count > _SPARSEST * self.view.dim * (self.view.dim + 3) / 2
            if group.spin and group.circles and stage:
                likely &= self.could_cover(group)
            if likely.any():
                likely &= self._coarse_dimension > _THINNEST * group.least_orbit_dim
        return likely & (group.least_orbit_dim <= self._most_dimensions) if likely.any() else likely

    def promises(self, group: Group) -> Tensor:
        """Whether an orbit of the group is likelier than a loop."""
        likely = self.could_cover(group) & (self.spread < _SHARPLY_ROUND)
        return likely & (group.least_orbit_dim + _DIMENSION_OFFSET <= self._most_dimensions)

    @cached_property
    def _most_dimensions(self) -> Tensor:
        """A generous bound on the dimension of the orbit."""
        estimate = intrinsic_dimension(self.view.points, self.view.trusted).amax(1).cpu()
        return _DIMENSION_FACTOR * estimate + _DIMENSION_OFFSET

    @cached_property
    def _coarse_dimension(self) -> Tensor:
        """Noise gives clusters and curves many dimensions from close by, and none from afar."""
        return pair_dimensions(self.view.points, self.view.trusted, _PAIR_SHARES).amin(1).cpu()


def subspaces(
    ways: list[Proposer],
    options: Options,
    is_open: Callable[[Tensor], Tensor],
    clouds: Tensor,
    reduction: Reduction,
) -> Iterator[Subspace]:
    """The likeliest first, each of the `clouds` that are still open when its turn comes."""
    spans = [_spans(way, reduction.components.variances.shape[1]) for way in ways]
    device, anyone = reduction.valid.device, list(map(any, zip(*spans, strict=True)))
    everyone = torch.ones(len(clouds), len(ways), dtype=torch.bool, device="cpu")

    def of(dims: Tensor, takers: Tensor) -> Iterator[Subspace]:
        dims = dims * is_open(clouds)
        for dim in dims[dims > 0].unique().tolist():
            rows = (dims == dim).nonzero()[:, 0]
            part = reduction.subset(rows.to(device))
            parts, view, chart = part.components, part.view(dim), part.chart(dim)
            following = (parts.variances[:, dim : dim + 2].sum(1) / parts.total).cpu().float()
            yield Subspace(clouds[rows], view, chart, following, takers[rows], takers[rows])

    shared = choose_dims(reduction, anyone, options).cpu()
    for dims in shared.T:
        yield from of(dims, everyone)
    if len(ways) == 1 or not is_open(clouds).any():
        return
    # Other groups' dimensions must not crowd out those that naming a group would have tried.
    own = torch.stack([choose_dims(reduction, s, options, True).cpu() for s in spans], 1)
    for dim in own[own > 0].unique().tolist():
        quick = torch.tensor([dim <= way.quick_dim for way in ways], device="cpu")
        takers = (own == dim).any(2) & quick & (shared != dim).all(1, keepdim=True)
        yield from of(dim * takers.any(1), takers)


@lru_cache(256)
def _spans(way: Proposer, count: int) -> list[bool]:
    return [way.spans(dim) for dim in range(1, count + 1)]
