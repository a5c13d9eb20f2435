"""The paper's search: representations and frames whose algebra lies close to the kernel of Λ."""

from dataclasses import dataclass

import torch
from torch import Tensor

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
from torchlie.detection.options import Options
from torchlie.detection.propose.frames import closest_frames, random_frames
from torchlie.detection.propose.torus import separating_combination
from torchlie.detection.propose.weights import round_rates, smallest_weights
from torchlie.groups import SU2, Action, Group
from torchlie.groups.base import Sizes
from torchlie.liepca.operator import skew_basis

# Starts for each representation, and Gauss–Newton steps, by stage.
_STARTS = (4, 8, 12)
_STEPS = (16, 30, 30)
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


def search_algebras(form: Tensor, dim: int, group: Group, stage: int, options: Options) -> Algebras:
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
            found.append(
                Algebras(part.action, part.frame, part.cost.masked_fill(skipped, torch.inf))
            )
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
    lowest = torch.linalg.eigh(form).eigenvectors[..., : group.circles].mT
    circles = (lowest @ basis.flatten(1)).unflatten(-1, (dim, dim))

    rates = _block_rates(circles, spin, sizes, options.seed)
    turning = torch.tensor([size % 2 == 0 for size in sizes])
    columns = turning.nonzero()[:, 0].to(form.device)
    bound, distinct = options.weight_bound(group), options.transitive and not group.spin
    rounded = round_rates(rates[..., columns], bound, _ROUNDINGS, distinct)
    if distinct and group.circles == 1 and dim // 2 <= bound:
        rounded = torch.cat([rounded, smallest_weights(rates)], 1)
    if (
        group.spin
        and 4 in sizes
        and sum(size % 2 == 0 and size != 4 for size in sizes) >= group.circles
    ):
        # A block of size 4 holds a 3-sphere, which SU(2) may cover with no help from a circle.
        others = rates * torch.tensor([size != 4 for size in sizes]).to(rates)
        rounded = torch.cat(
            [round_rates(others[..., columns], bound, 1, False), rounded[:, :-1]], 1
        )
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
    vectors = torch.linalg.eigh(combination.mT @ combination + 2 * casimir).eigenvectors.mT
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
        u, _, vt = torch.linalg.svd(solution)
        frame = u @ vt
    return frame


def through_a_point(algebras: Algebras, points: Tensor, trusted: Tensor, count: int) -> Tensor:
    """`count` base points for each candidate: data points whose norm is nearest to 1."""
    misfit = (points.square().sum(-1) - 1).abs().masked_fill(~trusted, torch.inf)
    chosen = take(points, misfit.topk(count, largest=False).indices)
    return (repeat_rows(chosen, len(algebras) // len(points)) @ algebras.frame).flatten(0, 1)
