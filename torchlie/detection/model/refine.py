"""Fitting an orbit to the points: each point's element, the linear map and the base point."""

from functools import cache, reduce

import torch
from torch import Tensor

from torchlie._batch import dot, identity, lengths, lift, masked_median, slices, solve_positive
from torchlie._linalg import ROUNDING
from torchlie.detection.model.orbit import Model, Orbit
from torchlie.liepca.spectral import inverse_root

# Tukey's weight vanishes at this many median distances.
_TUKEY = 6.0
_STEPS = 3
# A round that shrinks the median distance by less than this factor is the last.
_PROGRESS = 0.9
# A model that stays this far from some of the points is not worth fitting to all.
_HOPELESS = 0.3
# Above this dimension the normal equations of a torus are solved without being formed.
_DENSE_LIMIT = 12
_CONJUGATE_STEPS = 16


def refine(
    model: Model, points: Tensor, valid: Tensor, rounds: int, first: int | None = None
) -> Model:
    """Rounds of Gauss–Newton steps. Rows leave the batch as they converge.

    The first round may be short, and see only the `first` points: an exact orbit needs no more.
    """
    rows = torch.arange(len(model), device=points.device)
    active = model
    for count, steps in [(first, _STEPS - bool(first)), *[(None, _STEPS)] * (rounds - 1)]:
        active, before, after = _round(active, points[:, :count], valid[:, :count], steps)
        usable = after.isfinite() & active.matrix.isfinite().all(-1).all(-1)
        model = model.put(rows, active.where(usable, model.subset(rows)))
        unseen = valid[:, count or valid.shape[1] :].any(1) & (after < _HOPELESS)
        improving = (unseen | (after < _PROGRESS * before)) & (after > 2 * ROUNDING)
        if not len(going := (usable & improving).nonzero()[:, 0]):
            break
        rows, active, points, valid = rows[going], active.subset(going), points[going], valid[going]
    return model


def _round(model: Model, points: Tensor, valid: Tensor, steps: int) -> tuple[Model, Tensor, Tensor]:
    """With the median distances before and after it."""
    spin = model.orbit.action.group.spin
    normal = model.normalize(points)
    elements = model.orbit.locate(normal, 1 + spin)
    sheets = model.orbit.sheets if spin else None
    medians = []
    for _ in range(steps):
        model, median = _step(model, elements, normal, valid)
        medians.append(median)
        normal = model.normalize(points)
        if sheets is not None:
            elements = model.orbit.hop(elements, normal, sheets)
        elements = model.orbit.slide(elements, normal, 1 + spin)
    after = masked_median(model.orbit.distances(elements, normal), valid)
    return whiten_orbit(model) if spin else model, medians[0], after


def _step(model: Model, elements: Tensor, normal: Tensor, valid: Tensor) -> tuple[Model, Tensor]:
    """Solve point ≈ foot + E·(foot, 1), across the orbit only: along it, the element moves.

    The matrix of this least-squares problem is Λ on affine maps, with the orbit's own tangents.
    """
    orbit, size = model.orbit, normal.shape[-1]
    feet, tangents = orbit.frames(elements)
    residuals = across_tangents(normal - feet, tangents)
    distances = lengths(residuals)
    median = masked_median(distances, valid)
    reach = _TUKEY * median[:, None] + 100 * torch.finfo(normal.dtype).eps
    roots = (1 - (distances / reach).square()).clamp_min(0) * valid
    roots = (roots * (size / roots.square().sum(1, keepdim=True)).sqrt())[..., None]
    lifted = lift(feet, size**-0.5) * roots
    residuals = residuals * roots
    damping = (0.1 * median.square() + 30 * torch.finfo(normal.dtype).eps)[:, None, None]

    if orbit.action.group.spin:
        sideways = identity(size, lifted) - orbit.tangents.mT @ orbit.tangents
        # Orbits of SU(2) come in families that no linear map relates, so the base point moves too.
        effects = orbit.action.apply(elements, sideways[:, None]) * roots[..., None]
        effects = effects.permute(0, 2, 3, 1).flatten(1, 2)
        coupling = (effects @ lifted).reshape(len(lifted), size, -1)
        upper = torch.cat([_normal_matrix(lifted, tangents), coupling.mT], 2)
        matrix = torch.cat([upper, torch.cat([coupling, size * sideways], 2)], 1)
        pull = (effects.reshape(len(lifted), size, -1) @ residuals.mT.flatten(1)[..., None])[..., 0]
        solution = _solve(matrix, torch.cat([(residuals.mT @ lifted).flatten(1), pull], 1), damping)
        change, orbit = solution[:, :-size], Orbit(orbit.action, orbit.base + solution[:, -size:])
    elif size <= _DENSE_LIMIT:
        matrix = _normal_matrix(lifted, tangents)
        change = _solve(matrix, (residuals.mT @ lifted).flatten(1), damping)
    else:
        change = _conjugate_gradients(lifted, tangents, residuals, damping)
    change = change.reshape(-1, size, size + 1)
    undo = torch.linalg.inv_ex(identity(size, normal) + change[..., :size].mT).inverse
    shift = model.denormalize(change[:, None, :, size] * size**-0.5)
    return Model(orbit, shift, model.matrix @ undo), median


def across_tangents(vectors: Tensor, tangents: Tensor) -> Tensor:
    for tangent in slices(tangents, 2):
        vectors = torch.addcmul(vectors, tangent, dot(tangent, vectors)[..., None], value=-1)
    return vectors


def _normal_matrix(lifted: Tensor, tangents: Tensor) -> Tensor:
    """Σ (I − t tᵀ) ⊗ l lᵀ. Both factors are symmetric, so only half of each is multiplied."""
    size = tangents.shape[-1]
    across = -reduce(torch.add, map(_half_products, slices(tangents, 2)))
    across[:, :size] += 1
    sums = (across @ _half_products(lifted).mT).flatten(1)
    entries = _entries(size).to(sums.device).expand(len(sums), -1)
    return sums.gather(1, entries).unflatten(1, (size * (size + 1), -1))


def _half_products(vectors: Tensor) -> Tensor:
    """(B, N, n) to (B, ·, N): each coordinate times itself, the next, and so on halfway round."""
    rows, size = vectors.mT, vectors.shape[-1]
    twice = torch.cat([rows, rows], 1)
    shifted = torch.cat([twice[:, shift : shift + size] for shift in range(size // 2 + 1)], 1)
    return shifted.unflatten(1, (-1, size)).mul_(rows[:, None]).flatten(1, 2)


@cache
def _entries(size: int) -> Tensor:
    """Where each entry of the normal matrix stands among the products of `_half_products`."""

    def places(count: int) -> Tensor:
        index = torch.arange(count, device="cpu")
        ahead = (index - index[:, None]) % count * count + index[:, None]
        return torch.minimum(ahead, ahead.T)

    with torch.inference_mode(False):
        columns = (size + 1) * ((size + 1) // 2 + 1)
        return (places(size)[:, None, :, None] * columns + places(size + 1)[:, None]).flatten()


def _solve(matrix: Tensor, target: Tensor, damping: Tensor) -> Tensor:
    damped = torch.addcmul(matrix, damping, identity(matrix.shape[-1], matrix))
    # The transpose is the same matrix, stored as LAPACK wants it.
    return solve_positive(damped.mT, target[..., None])[..., 0]


def _conjugate_gradients(
    lifted: Tensor, tangents: Tensor, residuals: Tensor, damping: Tensor
) -> Tensor:
    def inner(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum((1, 2), keepdim=True)

    covariance = lifted.mT @ lifted + damping * identity(lifted.shape[-1], lifted)
    preconditioner = torch.linalg.inv_ex(covariance).inverse
    remainder = residuals.mT @ lifted
    solution, direction = torch.zeros_like(remainder), remainder @ preconditioner
    energy = inner(remainder, direction)
    for _ in range(_CONJUGATE_STEPS):
        image = across_tangents(lifted @ direction.mT, tangents).mT @ lifted + damping * direction
        length = energy / inner(direction, image).clamp_min(1e-37)
        solution, remainder = solution + length * direction, remainder - length * image
        scaled = remainder @ preconditioner
        previous, energy = energy, inner(remainder, scaled)
        direction = scaled + energy / previous.clamp_min(1e-37) * direction
    return solution


def whiten_orbit(model: Model) -> Model:
    """Rescale within the commutant, so that the orbit's uniform measure has covariance I/n."""
    orbit, size = model.orbit, model.matrix.shape[-1]
    turns = orbit.action.matrices(orbit.action.group.spread(32, orbit.base)[None])
    base = orbit.base.nan_to_num(0.0, 0.0, 0.0)
    covariance = base[:, :, None] * base[:, None]
    # Averaging over a few elements again and again converges to the average over the group.
    beside = turns.transpose(1, 2).flatten(2)
    for _ in range(16):
        turned = (beside.reshape(len(base), -1, size) @ covariance).reshape(beside.shape)
        covariance = turned @ beside.mT / turns.shape[1]
    scale = inverse_root(size * covariance + 1e-10 * identity(size, base))
    scaled = Orbit(orbit.action, (base[:, None] @ scale)[:, 0])
    return Model(scaled, model.shift, model.matrix @ scale)
