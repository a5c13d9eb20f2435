"""The representations that lost, and those that the points cannot rule out."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlie._batch import masked_mean
from torchlie.groups import SO3, SU2, Group, Representation
from torchlie.groups.action import read_blocks

_LISTED = 5
# Scores above this mark a candidate that broke down or is inadmissible.
_EXCLUDED = 500.0
# The mean of exp(iq·phase) is 1 on q equal steps, and this with errors of 7% of a step.
_ON_GRID = 0.9
# No distance tells aliases apart, so only an orbit this many times shorter is the answer.
_MUCH_LONGER = 1.5


@dataclass(frozen=True)
class Candidate:
    """A representation that lost to the reported one."""

    group: str
    representation: Representation
    score: float  # how far behind the winner; for one orbit, in nats for each point
    distance: float  # the median from the points to its orbit, in normalised space


class Contender(NamedTuple):
    group: Group
    score: float
    distance: float
    sizes: list[int]
    weights: list[list[float]]


def name_of(
    group: Group, sizes: list[int], weights: list[list[float]], prefer_so3: bool
) -> tuple[str, Representation]:
    representation, _ = group.describe(*read_blocks(sizes, weights))
    if prefer_so3 and group == SU2() and all(size % 2 for size in representation):
        group = SO3()
    return group.name, representation


def runners_up(
    contenders: list[Contender], winner: tuple[Any, Any], best: float, prefer_so3: bool
) -> tuple[Candidate, ...]:
    """The best of each other representation, best first."""
    found: dict[tuple[str, Representation], Candidate] = {}
    for one in sorted(contenders, key=lambda one: one.score):
        if len(found) == _LISTED or not one.score - best < _EXCLUDED:
            break
        name = name_of(one.group, one.sizes, one.weights, prefer_so3)
        if name != winner and name not in found:
            found[name] = Candidate(*name, max(one.score - best, 0.0), one.distance)
    return tuple(found.values())


def grid_orders(points: Tensor, counts: Tensor) -> list[int]:
    """For each cloud, q if it is q equal steps around its orbit, and otherwise 0."""
    phases = torch.atan2(points[..., 1::2].contiguous(), points[..., ::2].contiguous()).mT
    present = (torch.arange(points.shape[1], device=points.device) < counts[:, None])[:, None]
    orders = torch.zeros_like(counts)
    for order in (counts, counts - 1):  # A grid may hold both 0 and 2π.
        turned = phases * order[:, None, None]
        length = torch.hypot(masked_mean(turned.cos(), present), masked_mean(turned.sin(), present))
        orders = torch.where(length.amin(1) > _ON_GRID, order, orders)
    return orders.tolist()


def close_aliases(weights: list[float], order: int) -> list[list[float]]:
    """Rivals on q equal steps, where weights w and k·w (mod q) give the very same points."""
    own = np.rint(weights).astype(int)
    factors = [k for k in range(2, order // 2 + 1) if math.gcd(k, order) == 1]
    aliases = (np.outer(factors, own) + order // 2) % order - order // 2
    return aliases[np.linalg.norm(aliases, axis=1) < _MUCH_LONGER * np.linalg.norm(own)].tolist()
