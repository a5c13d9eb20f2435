"""The representations that lost, and those that the points cannot rule out."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchlie.groups import SO3, SU2, Group, Representation
from torchlie.groups.action import read_blocks

_LISTED = 5
# Scores above this mark a candidate that broke down or is inadmissible.
_EXCLUDED = 500.0
# No distance tells aliases apart, so only an orbit this many times shorter is the answer.
_MUCH_LONGER = 1.5


@dataclass(frozen=True)
class Candidate:
    """A representation that lost to the reported one. `Fit.candidates` lists them, best first.

    Attributes:
        group: its group's name.
        representation: in the form of `Fit.representation`.
        score: how far it is behind the winner, so that 0 is a tie. For one orbit, it is the log of
            the ratio of their likelihoods at each point, with a penalty for a longer orbit.
        distance: the median from the points to its orbit, in normalised space.

    Example:
        Fourteen equal steps along the weights (1, 4) are also 14 along (2, 3).

        >>> import torch, torchlie
        >>> phases = torch.arange(14)[:, None] * torch.tensor([1, 4]) * torch.pi / 7
        >>> fit = torchlie.detect(torch.cat([phases.cos(), phases.sin()], 1), "SO(2)")
        >>> fit.ambiguous, sorted([fit.representation, fit.candidates[0].representation])
        (True, [(1, 4), (2, 3)])
    """

    group: str
    representation: Representation
    score: float
    distance: float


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


def by_frequency(
    group: Group, sizes: list[int], weights: list[list[float]], shares: list[float]
) -> dict[Any, float]:
    """Shares of a torus's planes, strongest first, by their columns in the reported name."""
    if not shares:
        return {}
    columns = zip(*group.describe(*read_blocks(sizes, weights))[1], strict=True)
    senses = (max(column, tuple(-weight for weight in column)) for column in columns)
    keys = (sense if len(sense) > 1 else sense[0] for sense in senses)
    return dict(sorted(zip(keys, shares, strict=True), key=lambda pair: -pair[1]))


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


def close_aliases(weights: list[float], order: int) -> list[list[float]]:
    """Rivals on q equal steps, where weights w and k·w (mod q) give the very same points."""
    own = np.rint(weights).astype(int)
    factors = [k for k in range(2, order // 2 + 1) if math.gcd(k, order) == 1]
    aliases = (np.outer(factors, own) + order // 2) % order - order // 2
    return aliases[np.linalg.norm(aliases, axis=1) < _MUCH_LONGER * np.linalg.norm(own)].tolist()
