"""The representations that were tried for a cloud, named only when someone asks."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchlie.groups import SO3, SU2, Group, Representation
from torchlie.groups.action import read_blocks

_LISTED = 5
# Scores above this mark a candidate that broke down or is inadmissible.
_EXCLUDED = 500.0


@dataclass(frozen=True)
class Candidate:
    """A representation that lost to the reported one."""

    group: str
    representation: Representation
    score: float  # how far behind the winner; for one orbit, in nats for each point
    distance: float  # the median from the points to its orbit, in normalised space


class Trial(NamedTuple):
    score: float
    distance: float
    group: Group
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
    trials: list[Trial], winner: tuple[Any, Any], best: float, prefer_so3: bool
) -> tuple[Candidate, ...]:
    """The best trial of each other representation, best first."""
    found: dict[tuple[str, Representation], Candidate] = {}
    for trial in sorted(trials, key=lambda trial: trial.score):
        if len(found) == _LISTED or not trial.score - best < _EXCLUDED:
            break
        name = name_of(trial.group, trial.sizes, trial.weights, prefer_so3)
        if name != winner and name not in found:
            found[name] = Candidate(*name, max(trial.score - best, 0.0), trial.distance)
    return tuple(found.values())
