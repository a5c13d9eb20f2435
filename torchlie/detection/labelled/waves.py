"""The harmonics to try: cos kθ and sin kθ on a torus, and Wigner matrices on SO(3)."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlie.detection.labelled import chance
from torchlie.detection.labelled.chance import Moments, Search, like, to_numpy
from torchlie.detection.labelled.labels import GRID_TOLERANCE, Labels
from torchlie.detection.request.options import LARGEST_DIM
from torchlie.groups import Action
from torchlie.groups.base import Sizes, Weights

# The highest frequency on a circle, on each circle of a torus, on SO(3) and on the sphere, where
# labels do not sit on a grid. On a grid every frequency is tried, as far as the budget goes.
_HIGHEST_CIRCLE, _HIGHEST_TORUS, _HIGHEST_DEGREE, _HIGHEST_ON_SPHERE = 64, 12, 4, 10
# Places times harmonics, which keeps time and memory linear; but at least this many harmonics.
_BUDGET, _ALWAYS = 1 << 23, 64
# A few labels on a fine grid cannot tell all its harmonics apart.
_FOR_EACH_PLACE = 4
_FINEST_GRID = 1 << 14
# A function of which less than this share is left, beside others, adds nothing to them.
INDEPENDENT = 1e-6

Frequency = int | tuple[int, ...]


@dataclass(eq=False)
class Waves(Search):
    """The harmonics at one set of labels, slowest first. All clouds with those labels share it."""

    labels: Labels
    periods: tuple[float, ...]
    max_weight: int | None
    highest: dict[int, int]  # for some circles, a further bound on the frequency
    seed: int
    kept: dict[Any, Any] = field(default_factory=dict)  # what later steps work out once

    @cached_property
    def elements(self) -> np.ndarray:
        """(M, ·): each place's group element."""
        places = self.labels.places
        return places if self.labels.group.spin else math.tau * (places / self.periods % 1)

    @cached_property
    def orders(self) -> list[int | None]:
        """For each circle, the number of equal steps that its labels sit on, if they do."""
        return [
            _order(column / period)
            for column, period in zip(self.labels.places.T, self.periods, strict=False)
        ]

    @cached_property
    def frequencies(self) -> np.ndarray:
        """(K, d) integers, one of each pair ±k; on SO(3), the degrees (K, 1)."""
        places, circles = len(self.elements), len(self.periods)
        if self.labels.group.spin:
            usual, power = (
                (_HIGHEST_ON_SPHERE, 1) if self.labels.on_sphere else (_HIGHEST_DEGREE, 2)
            )
            degrees = np.arange(1, min(self.max_weight or usual, usual) + 1)
            return degrees[3 * (2 * degrees + 1) ** power <= 2 * (places - 1), None]
        asked = min(self.max_weight or 0, _FINEST_GRID)
        most = max(min(_BUDGET // places, _FOR_EACH_PLACE * places), _ALWAYS, asked)
        usual = _HIGHEST_CIRCLE if circles == 1 else _HIGHEST_TORUS
        sampled = min(usual, math.ceil(places ** (1 / circles)) // 2 + circles - 1)
        reach = math.ceil((2 * most) ** (1 / circles))
        ranges = []
        for axis, order in enumerate(self.orders):
            high = self.max_weight or (reach if order else sampled)
            high = min(high, reach, self.highest.get(axis, reach))
            order = order or 2 * high + 1
            ranges.append(np.arange(-min(high, (order - 1) // 2), min(high, order // 2) + 1))
        grid = np.stack(np.meshgrid(*ranges, indexing="ij"), -1).reshape(-1, circles)
        # Half a turn in each step is its own opposite.
        halves = 2 * grid == [order or -1 for order in self.orders]
        signed = np.where(halves, 0, grid)
        lead = signed[np.arange(len(grid)), (signed != 0).argmax(1)]
        grid = grid[(lead > 0) | ((lead == 0) & halves.any(1))]
        return grid[np.lexsort((*-grid.T[::-1], (grid**2).sum(1)))][:most]

    def name(self, index: int) -> Frequency:
        frequency = self.frequencies[index].tolist()
        return frequency[0] if len(frequency) == 1 else tuple(frequency)

    @cached_property
    def functions(self) -> np.ndarray:
        """(K, q, M): centred and orthonormal within each harmonic, and zero where it has fewer."""
        if not self.labels.group.spin:
            phases = self.frequencies @ self.elements.T
            raw = np.stack([np.cos(phases), np.sin(phases)], 1)
        else:
            sizes = (2 * self.frequencies[:, 0] + 1).tolist()
            entries = [self.wigner(size).T * size**0.5 for size in sizes]
            raw = np.zeros((len(sizes), *entries[-1].shape))
            for index, own in enumerate(entries):
                raw[index, : len(own)] = own
        raw -= raw.mean(-1, keepdims=True)
        # Labels that are a little off their grid must not give a half-turn a second function.
        least = np.where(self._is_half_turn, 4 * (math.tau * GRID_TOLERANCE) ** 2, INDEPENDENT)
        return inverse_root(raw @ raw.transpose(0, 2, 1), least[:, None] * raw.shape[-1]) @ raw

    @cached_property
    def grams(self) -> np.ndarray:
        return self.functions @ self.functions.transpose(0, 2, 1)

    @property
    def _is_half_turn(self) -> np.ndarray:
        steps = np.array([order or np.inf for order in self.orders] or [np.inf])
        return (2 * self.frequencies % steps == 0).all(1)

    def wigner(self, size: int) -> np.ndarray:
        """(M, ·): the irrep of SO(3) at each place; on the sphere, the column that z fixes."""
        elements = torch.from_numpy(self.elements)
        action = Action.single(self.labels.group, (size,), (), elements)
        matrices = action.matrices(elements[None])[0].numpy()
        return matrices[..., -1] if self.labels.on_sphere else matrices.reshape(-1, size**2)

    def blocks(self, harmonics: list[int]) -> tuple[Sizes, Weights]:
        """Of the representation with one copy of each."""
        frequencies = self.frequencies[harmonics]
        if self.labels.group.spin:
            return tuple((2 * frequencies[:, 0] + 1).tolist()), ()
        return (2,) * len(harmonics), tuple(map(tuple, frequencies.T.tolist()))

    def slowest(self, functions: int) -> list[int]:
        """The first harmonics, with up to this many functions in all."""
        count = np.searchsorted(np.cumsum(self.moments.trace), functions, "right")
        sizes = np.cumsum(self.blocks(list(range(count)))[0])
        return list(range(np.searchsorted(sizes, LARGEST_DIM, "right")))

    @cached_property
    def moments(self) -> Moments:
        leverage = np.einsum("kqm,kqm->km", self.functions, self.functions)
        rank = leverage.sum(1).round()
        return chance.moments((rank, rank, rank), (leverage, leverage))

    @cached_property
    def log_shares(self) -> np.ndarray:
        shares = 1 / np.arange(1, len(self.frequencies) + 1)
        return np.log(shares / shares.sum())

    def by_row(self, index: int) -> np.ndarray:
        """(q, N): one harmonic's functions."""
        functions = self.functions[index]
        return functions[functions.any(1)][:, self.labels.place_of]

    def coefficients(self, features: Tensor) -> Tensor:
        """(..., M, r) to (..., K, q, r)."""
        return (self._table(features) @ features).unflatten(-2, self.functions.shape[:2])

    def energies(self, features: Tensor) -> np.ndarray:
        # One product for all the draws, and not a thin one for each.
        squares = (features.mT.contiguous() @ self._table(features).T).square_().sum(-2)
        return to_numpy(squares.unflatten(-1, self.functions.shape[:2]).sum(-1))

    def _table(self, features: Tensor) -> Tensor:
        if (key := (features.dtype, features.device)) not in self.kept:
            self.kept[key] = like(self.functions, features).flatten(0, 1)
        return self.kept[key]


def energy_of(coefficients: Tensor) -> np.ndarray:
    return to_numpy(torch.linalg.vector_norm(coefficients, dim=(-2, -1))) ** 2


def beside(functions: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal rows for what `functions` add to the orthonormal rows of `basis`."""
    rest = functions - functions @ basis.T @ basis
    rest = inverse_root(rest @ rest.T, INDEPENDENT) @ rest
    return rest[rest.any(1)]


def inverse_root(gram: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """Rows that make functions with this Gram matrix orthonormal; zero for those under `least`."""
    if gram.ndim == 3 and gram.shape[-1] == 2:  # far faster than a call of LAPACK for each
        a, b, c = gram[:, 0, 0], gram[:, 0, 1], gram[:, 1, 1]
        angle, radius = np.arctan2(2 * b, a - c) / 2, np.hypot(b, (a - c) / 2)
        cos, sin = np.cos(angle), np.sin(angle)
        values = np.stack([(a + c) / 2 - radius, (a + c) / 2 + radius], 1)
        vectors = np.stack([-sin, cos, cos, sin], 1).reshape(gram.shape)
    else:
        values, vectors = np.linalg.eigh(gram)
    scale = np.where(values > least, np.maximum(values, 1e-300) ** -0.5, 0)
    return (vectors * scale[..., None, :]).swapaxes(-1, -2)


def _order(turns: np.ndarray) -> int | None:
    """The fewest equal steps around the circle that the labels all sit on, each on its own."""
    turns = np.unique(turns) - turns.min()
    orders = np.arange(2, min(max(8 * len(turns), 64), _FINEST_GRID) + 1)

    def stray(steps: np.ndarray) -> np.ndarray:
        return abs(steps - steps.round()).max(-1)

    # Few labels would lie near some fine grid by chance.
    tolerance = min(GRID_TOLERANCE, (1e-3 / len(orders)) ** (1 / (len(turns) - 1)) / 2)
    some = turns[:: math.ceil(len(turns) / 32)]
    for order in orders[stray(orders[:, None] * some) < tolerance].tolist():
        steps = order * turns
        if stray(steps) < tolerance and np.diff(steps.round()).all():
            return order
    return None
