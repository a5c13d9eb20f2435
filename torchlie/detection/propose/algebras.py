"""The paper's search: representations and frames whose algebra lies close to the kernel of Λ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import (
    Batch,
    best_rows,
    identity,
    repeat_rows,
    seeded_normal,
    slices,
    take,
    unit,
)
from torchlie.detection.model.orbit import Model, Orbit
from torchlie.detection.model.refine import whiten_orbit
from torchlie.detection.prepare.neighborhoods import (
    Neighborhood,
    find_neighbors,
    neighborhoods,
    paper_field,
    tangent_field,
)
from torchlie.detection.prepare.reduction import View
from torchlie.detection.propose.base import Proposals, Proposer
from torchlie.detection.propose.frames import closest_frames, cost_form, random_frames
from torchlie.detection.propose.torus import ByPhases, separating_combination
from torchlie.detection.propose.weights import round_rates, smallest_weights
from torchlie.detection.request.options import Options
from torchlie.groups import SU2, Action, Group
from torchlie.groups.base import Sizes
from torchlie.liepca.kernel import discrepancy_form
from torchlie.liepca.operator import skew_basis

# The number of representations and the n⁶ of a Gauss–Newton step grow together. With SU(2), the
# later stages would take minutes above the second and third of these dimensions.
_LIMITS = (24, 16, 12)
# By stage: starts for each representation, Gauss–Newton steps, and candidates refined.
_STARTS, _STEPS, _REFINED = (4, 8, 12), (16, 30, 30), (1, 5, 5)
# Several weights can give one orbit of a product, and only refined scores pick the smallest.
_REFINED_PRODUCTS = 3
_SCREENED = 4
_PAPER_BASES = 8
_POLISH_STEPS = 6
_ROUNDINGS = 3
_PRODUCT_LAYOUTS = 6


@dataclass(frozen=True)
class Algebras(Batch):
    """A run of candidates for each cloud. The generators are frame · canonical · frameᵀ."""

    action: Action
    frame: Tensor  # (R, n, n)
    cost: Tensor  # (R,)

    def best(self, clouds: int, keep: int) -> "Algebras":
        return self[best_rows(self.cost.reshape(clouds, -1), keep)]


class ByFrames(Proposer):
    # By stage. A sharp kernel separates close sheets of an orbit; a soft one needs fewer points.
    sharpness: ClassVar[tuple[tuple[float, ...], ...]] = ((14.0,), (24.0,), (7.0, 40.0))

    def serves(self) -> bool:
        return self.options.transitive and not ByPhases(self.group, self.options).serves()

    @property
    def limits(self) -> tuple[int, ...]:
        first, second, last = _LIMITS if self.group.spin else _LIMITS[:1] * 3
        # Products have several times as many representations.
        first = second if self.group.circles else first
        # A large group that nobody asked for would double the time of a "none".
        unasked = self.options.automatic and self.group.dimension > 3
        return first, second, 0 if unasked else last

    @property
    def quick_dim(self) -> int:
        return _LIMITS[-1] if self.group.spin else super().quick_dim

    def numbers(self, size: int, dim: int, stage: int) -> int:
        layouts = len(self.group.layouts(dim, self.options.transitive))
        descent = (1 + stage) * (self.group.dimension * layouts * 5 * dim**4 + 200_000 * dim)
        kernel = min(size, _kernel_points(dim, stage)) ** 2
        return super().numbers(size, dim, stage) + descent + kernel

    def propose(self, view: View, stage: int) -> Proposals:
        group, refine = self.group, self.options.refine
        balanced = refine and (stage == 1 or (group.spin and stage == 0))
        points, _, shift, matrix = view.rewhitened(balanced)
        models, ranks = self.candidates(points, view.trusted, stage, 1 if refine else _PAPER_BASES)
        models = (whiten_orbit(models) if refine else models).after(shift, matrix)
        score, distance = self.screen(models, view)
        keep = max(_REFINED[stage], _REFINED_PRODUCTS if group.spin and group.circles else 1)
        # Before refinement, the cost in Λ is a better guide than the distance, so it comes first.
        priority = 1e3 * ranks + distance.clamp_max(1e2)
        return Proposals(models, score, distance, priority, keep if refine else 1)

    def candidates(
        self, points: Tensor, trusted: Tensor, stage: int, bases: int
    ) -> tuple[Model, Tensor]:
        """The best few algebras under each form, through `bases` points each; and their ranks."""
        clouds, _, dim = points.shape
        found = [
            _search(form, dim, self.group, stage, self.options).best(clouds, _SCREENED)
            for form in self._forms(points, trusted, stage)
        ]
        ranks = torch.cat([torch.arange(len(part) // clouds) for part in found]).to(points)
        algebras = Algebras.interleave(found, clouds)
        # The base points are those of the data whose norm is nearest to 1.
        misfit = (points.square().sum(-1) - 1).abs().masked_fill(~trusted, torch.inf)
        chosen = take(points, misfit.topk(bases, largest=False).indices)
        base = (repeat_rows(chosen, len(ranks)) @ algebras.frame).flatten(0, 1)
        algebras = algebras.repeat(bases)
        models = Model.rotated(Orbit(algebras.action, base), algebras.frame)
        return models, repeat_rows(ranks, bases)

    def hoods(self, dim: int, stage: int) -> list[Neighborhood]:
        group, neighbors = self.group, self.options.neighbors
        hoods = neighborhoods(min(group.dimension, dim - 1), dim, stage, neighbors)
        if stage == 1 and group.least_orbit_dim < group.dimension < dim:
            hoods += neighborhoods(group.least_orbit_dim, dim, 0, neighbors)
        return hoods

    def _forms(self, points: Tensor, trusted: Tensor, stage: int) -> Iterator[Tensor]:
        """Forms (B, p, p), each an independent estimate of how far a matrix is from a symmetry."""
        dim, even, options = points.shape[-1], trusted.to(points.dtype), self.options
        own_way = options.refine and options.objective is None
        if own_way and options.neighbors is None:
            few = slice(0, _kernel_points(dim, stage))
            placed = unit(points[:, few]) if options.transitive else points[:, few]
            for sharpness in self.sharpness[stage]:
                yield discrepancy_form(placed, even[:, few], sharpness)
            if stage == 0:
                return
        for hood in self.hoods(dim, stage):
            index = find_neighbors(points, trusted, hood)
            if options.refine:
                field = tangent_field(points, even, index, hood.orbit_dim, options.transitive)
            else:
                field = paper_field(points, even, index, hood.orbit_dim)
            if own_way:
                yield field.on_skew()
            else:
                yield cost_form(field.full(), options.objective or "full", self.group.dimension)


def _kernel_points(dim: int, stage: int) -> int:
    return 1024 if dim < 10 and stage == 0 else 3072


def _search(form: Tensor, dim: int, group: Group, stage: int, options: Options) -> Algebras:
    """Candidates under the quadratic `form` (B, p, p) on so(dim), in runs."""
    layouts = group.layouts(dim, options.transitive)
    if not group.circles:
        return _spin_algebras(form, dim, group, layouts, stage, options.seed)
    if not group.spin:
        frame = identity(dim, form).expand(len(form), -1, -1)
        found = [_add_circles(form, frame, group, layouts[0], options)]
    else:
        spins = _spin_algebras(form, dim, SU2(), layouts, stage, options.seed)
        frames = spins.frame.unflatten(0, (len(form), len(layouts)))
        costs = spins.cost.reshape(len(form), -1)
        chosen = costs.argsort(dim=1, stable=True)[:, :_PRODUCT_LAYOUTS]
        found = []
        for layout in chosen.unique().tolist():
            part = _add_circles(form, frames[:, layout], group, layouts[layout], options)
            skipped = repeat_rows(~(chosen == layout).any(1), len(part) // len(form))
            found.append(replace(part, cost=part.cost.masked_fill(skipped, torch.inf)))
    start = Algebras.interleave(found, len(form)).best(len(form), _PRODUCT_LAYOUTS * _ROUNDINGS)
    polished = _descend(form, start.action, start.frame, _POLISH_STEPS)
    # Where the symmetry is larger than the group, many weights cost alike. Prefer small ones.
    size = polished.action.weights.square().mean(-1).sum(-1)
    cost = polished.cost * (1 + 0.1 * size.log1p()) + start.cost
    return Algebras(polished.action, polished.frame, cost)


def _descend(form: Tensor, action: Action, frames: Tensor, steps: int) -> Algebras:
    shape = (len(form), len(frames) // len(form))
    frames, costs = closest_frames(
        form, action.generators.unflatten(0, shape), frames.unflatten(0, shape), steps
    )
    return Algebras(action, frames.flatten(0, 1), costs.flatten())


def _spin_algebras(
    form: Tensor, dim: int, group: Group, layouts: tuple[Sizes, ...], stage: int, seed: int
) -> Algebras:
    """The best frame for each layout: all layouts and starts descend in one batch."""
    clouds, starts = len(form), _STARTS[stage]
    actions = [
        Action.build(group, sizes, form.new_zeros(clouds, 0, len(sizes))) for sizes in layouts
    ]
    frames = random_frames(starts, dim, seed + stage, form).repeat(clouds * len(layouts), 1, 1)
    found = _descend(form, Action.interleave(actions, clouds).repeat(starts), frames, _STEPS[stage])
    return found.best(clouds * len(layouts), 1)


def _add_circles(
    form: Tensor, frame: Tensor, group: Group, sizes: Sizes, options: Options
) -> Algebras:
    """Complete su(2), given in `frame` (a torus has none), by circles that commute with it."""
    clouds, dim = frame.shape[:2]
    basis = skew_basis(dim, form)
    still = Action.build(group, sizes, form.new_zeros(clouds, group.circles, len(sizes)))
    spin = frame[:, None] @ still.generators[:, group.circles :] @ frame[:, None].mT
    for generator in slices(spin, 1):
        brackets = (basis @ generator[:, None] - generator[:, None] @ basis).flatten(2)
        form = form + brackets @ brackets.mT * form.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    lowest = _linalg.eigh(form).eigenvectors[..., : group.circles].mT
    circles = (lowest @ basis.flatten(1)).unflatten(-1, (dim, dim))

    rates = _block_rates(circles, spin, sizes, options.seed)
    turning = torch.tensor([size % 2 == 0 for size in sizes])
    columns = turning.nonzero()[:, 0].to(form.device)
    bound, distinct = options.weight_bound(group), options.transitive and not group.spin
    rounded = round_rates(rates[..., columns], bound, _ROUNDINGS, distinct)
    if distinct and group.circles == 1 and dim // 2 <= bound:
        rounded = torch.cat([rounded, smallest_weights(rates)], 1)
    if 4 in sizes and sum(size % 2 == 0 and size != 4 for size in sizes) >= group.circles:
        # A block of size 4 holds a 3-sphere, which SU(2) may cover with no help from a circle.
        others = (rates * torch.tensor([size != 4 for size in sizes]).to(rates))[..., columns]
        rounded = torch.cat([round_rates(others, bound, 1, False), rounded[:, :-1]], 1)
    count = rounded.shape[1]
    weights = form.new_zeros(clouds * count, group.circles, len(sizes))
    action = Action.build(group, sizes, weights.index_copy(2, columns, rounded.flatten(0, 1)))

    measured = torch.cat([circles, spin], 1)
    ideal = Action.build(group, sizes, rates).generators
    frames = repeat_rows(_intertwiner(measured, ideal, options.seed), count)
    return Algebras(action, frames, form.new_zeros(len(frames)))


def _block_rates(circles: Tensor, spin: Tensor, sizes: Sizes, seed: int) -> Tensor:
    """The rate (B, d, blocks) of each circle on each block; zero on a block of odd size."""
    combination = separating_combination(circles, seed)
    # The Casimir operator sorts the blocks by spin, and within a spin the combination sorts them.
    casimir = (spin.mT @ spin).sum(1)
    vectors = _linalg.eigh(combination.mT @ combination + 2 * casimir).eigenvectors.mT
    partners = unit(vectors @ combination.mT)
    rates = ((vectors[:, None] @ circles.mT) * partners[:, None]).sum(-1)
    means = rates.new_zeros(circles.shape[-1], len(sizes), device="cpu")
    position = 0
    by_spin = sorted(
        enumerate(sizes), key=lambda b: (b[1] if b[1] % 2 else b[1] // 2, b[1] % 2 == 0)
    )
    for block, size in by_spin:
        means[position : position + size, block] = (size % 2 == 0) / size
        position += size
    return rates @ means.to(rates.device)


def _intertwiner(measured: Tensor, ideal: Tensor, seed: int) -> Tensor:
    """An orthogonal O with measured · O ≈ O · ideal, for generators (B, d, n, n)."""
    clouds, _, dim = measured.shape[:3]
    norms = measured.flatten(2).norm(dim=-1)[..., None, None].clamp_min(1e-12)
    eye = identity(dim, measured)
    left = (measured / norms)[:, :, :, None, :, None] * eye[:, None]
    right = eye[:, None, :, None] * (ideal / norms).mT[:, :, None, :, None]
    equations = (left - right).reshape(clouds, -1, dim * dim)
    matrix = equations.mT @ equations + 1e-5 * identity(dim * dim, measured)
    inverse = torch.linalg.inv_ex(matrix).inverse.nan_to_num(0.0, 0.0, 0.0)
    frame = seeded_normal((1, dim, dim), seed, measured).expand(clouds, -1, -1)
    for _ in range(4):  # Inverse iteration, kept orthogonal.
        solution = unit((inverse @ frame.reshape(clouds, -1, 1))[..., 0]).reshape(clouds, dim, dim)
        u, _, vt = _linalg.svd(solution)
        frame = u @ vt
    return frame
