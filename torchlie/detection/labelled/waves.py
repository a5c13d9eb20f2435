"""The harmonics to try: cos kθ and sin kθ on a torus, and Wigner matrices on SO(3)."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchlie.detection.labelled.chance import HarmonicSearch, moments
from torchlie.detection.labelled.labels import GRID_TOLERANCE, Labels, summing
from torchlie.detection.request.options import LARGEST_DIM
from torchlie.groups import SO3, Action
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
Periods = tuple[float, ...]
Bounds = dict[int, int]


class Waves(HarmonicSearch):
    """The harmonics at one set of labels, slowest first. All clouds with those labels share it.

    `weight` is the user's bound on the frequency, and `highest` has more for some of the circles.
    """

    def __init__(
        self, labels: Labels, periods: Periods, weight: int | None, highest: Bounds, seed: int
    ) -> None:
        self.labels, self.periods, self.seed, self.size = labels, periods, seed, len(labels.places)
        self.kept: dict[Any, Any] = {}  # what later steps work out once
        turns = labels.places / periods if periods else labels.places[:, :0]
        # Each place's group element; and for each circle, the equal steps that they sit on.
        self.elements = math.tau * (turns % 1) if periods else labels.places
        self.orders = [_order(column) for column in turns.T]
        # (K, d) integers, one of each pair ±k; on SO(3), the degrees (K, 1).
        self.frequencies = self._on_torus(weight, highest) if periods else self._degrees(weight)
        # (K, q, M): centred and orthonormal within each harmonic, and zero where it has fewer.
        self.functions = self._functions()
        self.moments = moments([np.square(self.functions).sum(1)] * 3)
        self.moments.trace.round(out=self.moments.trace)
        shares = 1 / np.arange(1, len(self.frequencies) + 1)
        self.log_shares = np.log(shares / shares.sum())

    def _degrees(self, max_weight: int | None) -> np.ndarray:
        usual, power = (_HIGHEST_ON_SPHERE, 1) if self.labels.on_sphere else (_HIGHEST_DEGREE, 2)
        degrees = np.arange(1, min(max_weight or usual, usual) + 1)
        return degrees[3 * (2 * degrees + 1) ** power <= 2 * (self.size - 1), None]

    def _on_torus(self, max_weight: int | None, highest: Bounds) -> np.ndarray:
        places, circles, asked = self.size, len(self.periods), min(max_weight or 0, _FINEST_GRID)
        most = max(min(_BUDGET // places, _FOR_EACH_PLACE * places), _ALWAYS, asked)
        usual = _HIGHEST_CIRCLE if circles == 1 else _HIGHEST_TORUS
        sampled = min(usual, math.ceil(places ** (1 / circles)) // 2 + circles - 1)
        reach, ranges = math.ceil((2 * most) ** (1 / circles)), []
        for axis, order in enumerate(self.orders):
            high = min(max_weight or (reach if order else sampled), reach, highest.get(axis, reach))
            order = order or 2 * high + 1
            ranges.append(np.arange(-min(high, (order - 1) // 2), min(high, order // 2) + 1))
        grid = np.stack(np.meshgrid(*ranges, indexing="ij"), -1).reshape(-1, circles)
        # Half a turn in each step is its own opposite.
        halves = 2 * grid == [order or -1 for order in self.orders]
        signed = np.where(halves, 0, grid)
        lead = signed[np.arange(len(grid)), (signed != 0).argmax(1)]
        grid = grid[(lead > 0) | ((lead == 0) & halves.any(1))]
        return grid[np.lexsort((*-grid.T[::-1], (grid**2).sum(1)))][:most]

    def _functions(self) -> np.ndarray:
        if self.periods:
            phases = self.frequencies @ self.elements.T
            raw = np.stack([np.cos(phases), np.sin(phases)], 1)
        else:
            sizes = (2 * self.frequencies[:, 0] + 1).tolist()
            each = [self.wigner(size, self.elements).T * size**0.5 for size in sizes]
            raw = np.stack([np.pad(own, ((0, len(each[-1]) - len(own)), (0, 0))) for own in each])
        raw -= raw.mean(-1, keepdims=True)
        # Labels that are a little off their grid must not give a half-turn a second function.
        steps = np.array([order or np.inf for order in self.orders] or [np.inf])
        is_half_turn = (2 * self.frequencies % steps == 0).all(1, keepdims=True)
        least = np.where(is_half_turn, 4 * (math.tau * GRID_TOLERANCE) ** 2, INDEPENDENT)
        return inverse_root(raw @ raw.swapaxes(1, 2), least * self.size) @ raw

    def wigner(self, size: int, elements: np.ndarray) -> np.ndarray:
        """(M, ·): the irrep of SO(3) at each element; on the sphere, the column that z fixes."""
        given = torch.from_numpy(elements)
        matrices = Action.single(SO3(), (size,), (), given).matrices(given[None])[0].numpy()
        return matrices[..., -1] if self.labels.on_sphere else matrices.reshape(-1, size**2)

    def name(self, index: int) -> Frequency:
        frequency = self.frequencies[index].tolist()
        return frequency[0] if len(frequency) == 1 else tuple(frequency)

    def blocks(self, harmonics: Any) -> tuple[Sizes, Weights]:
        """Of the representation with one copy of each."""
        frequencies = self.frequencies[list(harmonics)]
        if not self.periods:
            return tuple((2 * frequencies[:, 0] + 1).tolist()), ()
        return (2,) * len(frequencies), tuple(map(tuple, frequencies.T.tolist()))

    def slowest(self, functions: int) -> range:
        """The first harmonics, with up to this many functions in all."""
        count = np.searchsorted(np.cumsum(self.moments.trace), functions, "right")
        return range(np.searchsorted(np.cumsum(self.blocks(range(count))[0]), LARGEST_DIM, "right"))

    def by_row(self, index: int) -> np.ndarray:
        """(q, N): one harmonic's functions."""
        functions = self.functions[index]
        return functions[functions.any(1)][:, self.labels.place_of]

    def energies(self, features: np.ndarray) -> np.ndarray:
        # One product for all the draws, and not a thin one for each.
        columns = features.swapaxes(-1, -2).reshape(-1, self.size)
        held = columns @ self.functions.reshape(-1, self.size).T.astype(columns.dtype)
        held = held.reshape(*features.shape[:-2], -1, *self.functions.shape[:2])
        return np.square(held).sum(-3).sum(-1, float)

    @cached_property
    def inflation(self) -> np.ndarray | float:
        """How many times the usual energy each harmonic holds by chance, once objects are centred.

        If each object was seen at θ and θ + π, the odd harmonics are left with all the noise.
        """
        labels = self.labels
        if labels.objects is None:
            return 1.0
        alone, whole = 1 / labels.counts, np.ones(self.size)
        sizes = np.bincount(labels.objects)[labels.objects]
        taken = labels.averaging @ summing(labels.objects, sizes**-0.5).T

        def noise(functions: np.ndarray) -> np.ndarray:
            return np.square(functions) @ alone - np.square(functions @ taken).sum(-1)

        usual = (alone.sum() - taken.power(2).sum() - noise(whole) / self.size) / (self.size - 1)
        held = noise(self.functions.reshape(-1, self.size)).reshape(len(self.functions), -1)
        return np.maximum(held.sum(1) / np.maximum(self.moments.trace, 1) / usual, 1)


def on_functions(functions: np.ndarray, features: np.ndarray) -> np.ndarray:
    """functions · features in float64, with no such copy of the features."""
    return (functions.astype(features.dtype, copy=False) @ features).astype(float, copy=False)


def beside(functions: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal rows for what `functions` add to the orthonormal rows of `basis`."""
    rest = functions - functions @ basis.T @ basis
    rest = inverse_root(rest @ rest.T, INDEPENDENT) @ rest
    return rest[rest.any(1)]


def inverse_root(gram: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """Rows that make functions with this Gram matrix orthonormal; zero for those under `least`."""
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
