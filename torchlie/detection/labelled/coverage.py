"""How much of the group the labels visit."""

import math

import numpy as np
import torch

from torchlie.detection.judge.grades import grid_order, visited
from torchlie.detection.labelled.waves import Waves
from torchlie.liepca.neighbors import gaps

# Evenly scattered labels leave a hundredth of the group with none where this many are expected.
_NEARBY = 4.6
# Gaps of under one part in this many of a turn are no holes, however close the labels beside them.
_FINEST = 512
_PROBES = 1024


def coverage_and_order(waves: Waves, chosen: list[int]) -> tuple[float, int | None]:
    """Harmonics with a common factor go round several times, and one of those turns is enough."""
    factors = tuple(np.gcd.reduce(waves.frequencies[chosen], axis=0).tolist())
    if (key := ("coverage", factors)) not in waves.kept:
        coverage, order = _of_torus(waves, factors) if waves.periods else _of_turns(waves), None
        if len(waves.periods) == 1:
            order = waves.orders[0] or _places_visited(waves.elements[:, 0]) or None
        waves.kept[key] = coverage, order
    return waves.kept[key]


def _places_visited(angles: np.ndarray) -> int:
    """q if the angles scatter a little about q equal steps, as measured poses do; else 0."""
    given = torch.from_numpy(angles)[None]
    return int(grid_order(given, torch.ones_like(given, dtype=torch.bool)))


def _of_turns(waves: Waves) -> float:
    """The share that has labels about as near as evenly scattered ones would be."""
    probes = waves.labels.group.spread(_PROBES, torch.from_numpy(waves.elements)).numpy()
    both = (torch.from_numpy(waves.wigner(3, part))[None] for part in (probes, waves.elements))
    chords = gaps(next(both), next(both))[0].numpy()
    angles = 2 * np.arcsin((chords / 8**0.5).clip(0, 1))
    nearer = chords**2 / 4 if waves.labels.on_sphere else (angles - np.sin(angles)) / np.pi
    return min(float((nearer * waves.size < _NEARBY).mean()) / -math.expm1(-_NEARBY), 1.0)


def _of_torus(waves: Waves, factors: tuple[int, ...]) -> float:
    moving = np.flatnonzero(factors)
    turns = np.unique((waves.elements * factors / math.tau)[:, moving].round(6) % 1, axis=0)
    orders = np.array([order or 0 for order in waves.orders])[moving]
    if (orders := orders // np.gcd(orders, np.array(factors)[moving])).all():
        steps = np.round((turns - turns[0]) * orders) % orders
        if len(np.unique(steps, axis=0)) == orders.prod():
            return 1.0
    if len(moving) == 1:
        if len(turns) < 2 or _places_visited(math.tau * turns[:, 0]):
            return 1.0
        spaces = np.diff(turns[:, 0], append=turns[0, 0] + 1)
        # Scattered labels leave some wide gaps by chance, and regular ones none.
        if spaces.min() > (usual := np.sort(spaces)[:-1].mean()) / 2:
            return float(1 - (spaces - usual)[spaces > 1.5 * usual].sum())
        turns = np.unique((turns * _FINEST).round() % _FINEST, axis=0) / _FINEST
    return float(visited(torch.from_numpy(math.tau * turns)[None]))
