"""From measured rates of rotation to a few candidate integer weights."""

import math
from functools import cache

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import identity, take, unit
from torchlie.detection.model.orbit import pivot_columns
from torchlie.detection.model.relations import relations
from torchlie.groups.lattice import primitive_basis

# Rates are never known better than this, so closer agreement is no reason for larger weights.
_RATE_ERROR = 3e-4
# Added to the cost of a candidate that should come after all sound ones.
UNLIKELY = 1e3


def round_rates(rates: Tensor, bound: int, keep: int, distinct: bool) -> Tensor:
    """Primitive weights (B, keep, d, m) whose row span is close to that of `rates` (B, d, m).

    In a basis where d columns are the identity, the others are fractions with one denominator.
    With `distinct`, weights that vanish or repeat come last: no single orbit spans them.
    """
    rank, planes = rates.shape[1:]
    pivots = pivot_columns(rates)
    square = take(rates.mT, pivots).mT
    ratios = torch.linalg.solve_ex(square, rates).result.nan_to_num(0.0, 0.0, 0.0).clamp(-4, 4)
    axes = (pivots[..., None] == torch.arange(planes, device=rates.device)).to(rates.dtype)
    ratios = torch.where(axes.amax(1, keepdim=True) > 0, axes, ratios)

    largest = bound if rank == 1 else min(128, math.ceil(rank ** (rank / 2) * bound**rank))
    denominators = torch.arange(1, max(largest, keep) + 1).to(rates).clamp_max(largest)
    scaled = ratios[:, None] * denominators[:, None, None]
    weights = scaled.round()
    free = rank * (planes - rank)
    errors = ((scaled - weights).square().sum((-2, -1)) / max(free, 1)).sqrt() / denominators
    costs = free * (errors + _RATE_ERROR).log() + (planes + 0.5) * denominators.log()
    costs = costs + 2 * UNLIKELY * _reducible(weights, largest)
    if distinct:
        costs = costs + UNLIKELY * collides(weights)
    if rank == 1:
        return take(weights, costs.argsort(dim=1, stable=True)[:, :keep])

    # The size of the weights of a torus shows only in a reduced basis.
    shortlist = costs.argsort(dim=1, stable=True)[:, : 3 * keep]
    coarsest = weights[:, :1]
    reduced = primitive_basis(take(weights, shortlist).cpu().long().numpy())
    weights = torch.from_numpy(reduced).to(rates.dtype).to(rates.device)
    too_large = weights.abs().amax((-2, -1)) > bound
    weights = torch.where(too_large[..., None, None], coarsest, weights)
    costs = take(costs, shortlist) + 4 * UNLIKELY * too_large
    return take(weights, costs.argsort(dim=1, stable=True)[:, :keep])


def _reducible(weights: Tensor, largest: int) -> Tensor:
    """Whether a smaller denominator gives the same fractions, for weights (B, Q, d, m)."""
    primes = torch.tensor(_prime_factors(weights.shape[1], largest)).to(weights)
    quotients = weights.flatten(2)[:, :, None] / primes[..., None]
    return ((quotients - quotients.round()).abs().amax(-1) < 1e-4).any(-1)


@cache
def _prime_factors(count: int, largest: int) -> list[list[int]]:
    """For each denominator, its prime factors, padded with a number that divides no weight."""
    primes = [p for p in range(2, largest + 1) if all(p % q for q in range(2, p))]
    rows = [[p for p in primes if min(q, largest) % p == 0] for q in range(1, count + 1)]
    width = max(1, *map(len, rows))
    return [row + [4 * largest + 1] * (width - len(row)) for row in rows]


def collides(weights: Tensor) -> Tensor:
    """Whether a column of (..., d, m) is zero, or equals another up to sign."""
    # Columns of small integers are told apart by their value at one generic angle.
    generic = (torch.arange(weights.shape[-2]).to(weights) * 0.7 + 1).sqrt()
    values = torch.nn.functional.pad((generic @ weights).abs(), (1, 0)).sort(-1).values
    return (values[..., 1:] - values[..., :-1]).amin(-1) < 1e-3


def smallest_weights(rates: Tensor) -> Tensor:
    """(1, ..., m) in the order and with the signs of the rates (B, 1, m), as (B, 1, 1, m).

    Rounding can put two planes on one weight, and then misses this simplest candidate.
    """
    order = rates.abs().argsort(-1).argsort(-1) + 1
    return torch.where(rates < 0, -order, order).to(rates.dtype)[:, None]


def related_rates(phases: Tensor, mask: Tensor, rank: int) -> Tensor:
    """Rates (B, d, m) that obey the m − d strongest independent relations between the phases."""
    free = identity(phases.shape[-1], phases).expand(len(phases), -1, -1)
    if rank == phases.shape[-1]:
        return free
    table, excess = relations(phases, mask)
    for _ in range(phases.shape[-1] - rank):
        rest = table @ free
        best = excess.masked_fill(rest.square().sum(-1) < _linalg.ROUNDING, -1).argmax(
            1, keepdim=True
        )
        normal = unit(take(rest, best))
        free = free - normal.mT @ normal
    return _linalg.eigh(free).eigenvectors[..., -rank:].mT
