"""Whether harmonics that beat the shuffles could come from points that depend on each other.

A trend, a random walk or a smoothed series has strong slow harmonics and no cycle. Points may
depend on each other along the labels, or along the rows, as a recording does. The checks see only
harmonics that are significant, so they leave the other p-values of independent points uniform.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import fdtrc
from torch import Tensor

from torchlie.detection.labelled.chance import effective_rank, like, to_numpy
from torchlie.detection.labelled.closure import BINS, Shape, shape_of
from torchlie.detection.labelled.waves import INDEPENDENT, Waves, beside, inverse_root

# A harmonic must go round this often to show that it repeats.
_REPEATS = 1.9
# With more turns than this, bins of the labels are too coarse to show the shape of a cycle.
_MOST_TURNS = BINS / 4
# Nats by which a drift must beat noise, for the points to count as dependent along the labels.
_DRIFTS = 3.0
# Points count as dependent if independent ones would look so at most this often.
_DEPENDENT = 0.02
# So do they if the decoys scatter as if the rows varied in this many times fewer planes.
_SCATTERED = 3
_MOST_DECOYS, _NEIGHBOURS = 24, 16
# A decoy of which less than this share is left, beside what was fitted, is the harmonic itself.
_DISTINCT = 0.1


def log_chances(
    waves: Waves, rows: Tensor, features: Tensor, found: list[int]
) -> tuple[dict[int, float], str, bool]:
    """For each harmonic, the log of the chance that dependence gives it; which kind might; and
    whether a cycle beats a drift only narrowly.
    """
    labels, chances = waves.labels, dict.fromkeys(found, -math.inf)
    functions = {index: waves.by_row(index) for index in found}
    fitted, shapes = np.concatenate(list(functions.values())), [Shape.CYCLE]
    # Each object's rows may be a recording, whatever stands between them.
    objects = np.zeros(len(rows)) if labels.objects is None else labels.objects
    order = objects.argsort(kind="stable")
    is_shuffled, in_order = _is_shuffled(fitted[:, order]), False
    for axis, period in enumerate(waves.periods):
        values, step = labels.places[labels.place_of, axis], labels.steps[axis]
        span, is_sorted = np.ptp(values), _is_sorted(values[order], objects[order])
        in_order = is_sorted and len(waves.periods) == 1
        cycles, times = (span + (step or 0)) / period, (values - values.min()) / span
        shape, drifts = Shape.CYCLE, False
        # A drift runs along a clock: labels in the order of the rows, or on equal steps.
        counts = np.unique(values, return_counts=True)[1]
        is_clock = is_sorted or (step and (not np.ptp(counts) or len(counts) <= BINS))
        is_phase = bool(labels.periods[axis] and cycles < _REPEATS and not is_clock)
        # A recording that passes each phase again and again cannot drift along them.
        if cycles <= _MOST_TURNS and (is_shuffled or not is_phase):
            shape, over_noise = shape_of(waves, axis, features, found, is_phase)
            drifts = shape <= Shape.UNCLEAR and over_noise > _DRIFTS
        # Bins along one circle of a torus do not see the harmonics that also turn with another.
        seen = [k for k in found if drifts or not np.delete(waves.frequencies[k], axis).any()]
        if cycles < _REPEATS:
            shapes += [shape] if seen else []
            if shape > Shape.UNCLEAR:
                continue
        # Within one cycle the other harmonics are each one's background, and have to stay in.
        series = _Series(rows, times, fitted if cycles >= _REPEATS else fitted[:0], drifts)
        for index in seen if cycles < _REPEATS else found:
            if not (turns := abs(waves.frequencies[index, axis]) * cycles):
                continue
            if step:  # A wave that outruns the labels looks slower.
                turns = abs(math.remainder(turns, span / step + 1))
            log = series.by_sidebands(functions[index], turns) if turns >= _REPEATS else 0.0
            chances[index] = max(chances[index], log)
    doubt = "drift" if min(chances.values()) > -math.inf else "rows"
    if doubt == "drift" and min(shapes) == Shape.UNCLEAR:
        doubt = "unclear"
    # Objects that each show the same labels once are replicates, in whatever order.
    pairs = objects * len(labels.places) + labels.place_of
    is_crossed = len(np.unique(pairs)) == len(pairs) >= 2 * len(labels.places)
    if not (in_order or is_shuffled or is_crossed):
        rows = rows[torch.from_numpy(order).to(rows.device)]
        along = _along_rows(rows, [own[:, order] for own in functions.values()])
        chances = {k: max(chances[k], log) for k, log in zip(found, along, strict=True)}
    return chances, doubt, min(shapes) == Shape.LIKELY_CYCLE


def _along_rows(rows: Tensor, harmonics: list[np.ndarray]) -> Iterator[float]:
    """The log chances if the rows are a recording."""
    times, fitted = (np.arange(len(rows)) + 0.5) / len(rows), np.concatenate(harmonics)
    series, bare = _Series(rows, times, fitted), _Series(rows, times, fitted[:0])
    for own in harmonics:
        path = np.sqrt((np.diff(own) ** 2).sum(0)).sum()
        turns = path / math.tau / math.sqrt((own**2).sum(0).mean())
        yield max(series.by_sidebands(own, turns), bare.by_shifts(own))


def _is_sorted(values: np.ndarray, objects: np.ndarray) -> bool:
    """Whether the labels only rise, or only fall, within each object."""
    gaps = np.diff(values)[np.diff(objects) == 0]
    return bool((gaps >= 0).all() or (gaps <= 0).all())


def _is_shuffled(functions: np.ndarray) -> bool:
    """Whether no row's label tells of its neighbours'. Dependent points then gain nothing."""
    power = abs(np.fft.rfft(functions, 2 * functions.shape[1])) ** 2
    products = np.fft.irfft(power)[:, : _NEIGHBOURS + 1]
    correlations = products[:, 1:] / products[:, :1]
    return bool(abs(correlations).max() < min(4 / math.sqrt(functions.shape[1]), 0.3))


class _Series:
    """Rows at times from 0 to 1, with a trend and the `fitted` functions taken out.

    A *decoy* is a function of time that changes as fast as a harmonic does. Dependence gives both
    about the same energy, while a true cycle gives the decoy none.
    """

    def __init__(
        self,
        rows: Tensor,
        times: np.ndarray,
        fitted: np.ndarray,
        dependent: bool = False,
    ) -> None:
        self.rows, self.times, self.dependent = rows, times, dependent
        # In about how many directions the rows vary, from a few of them that are far apart.
        some = to_numpy(rows[:: math.ceil(len(rows) / _MOST_DECOYS)])
        self.rank = min(effective_rank(some @ some.T), rows.shape[1])
        self.line = np.stack([np.ones_like(times), times - times.mean()])
        self.line /= np.linalg.norm(self.line, axis=1, keepdims=True)
        self.known = np.concatenate([self.line, beside(fitted, self.line)])
        self.total = float(torch.linalg.vector_norm(rows)) ** 2
        self.taken = to_numpy((like(self.known, rows) @ rows).square().sum(1))

    def by_sidebands(self, harmonic: np.ndarray, turns: float) -> float:
        """Decoys are the harmonic times slow cosines, down to a quarter of its speed."""
        count = min(max(round(1.5 * turns), 2), max(_MOST_DECOYS // len(harmonic), 2))
        slow = np.sqrt(2) * np.cos(np.pi * np.arange(1, count + 1)[:, None] * self.times)
        own = beside(harmonic, self.line)
        return self._log_chance(own, (slow[:, None] * own).reshape(-1, len(self.times)), True)

    def by_shifts(self, harmonic: np.ndarray) -> float:
        """Decoys are the harmonic at other times, which suits labels that wander slowly."""
        own, length = beside(harmonic, self.line), len(self.times)
        count = max(_MOST_DECOYS // max(len(own), 1), 2)
        there_and_back = np.concatenate([own, own[:, ::-1], own], 1)
        starts = (np.arange(1, count + 1) * 2 * length // (count + 1)).tolist()
        decoys = np.concatenate([there_and_back[:, start : start + length] for start in starts])
        return self._log_chance(own, decoys, False)

    def _log_chance(self, own: np.ndarray, decoys: np.ndarray, apart: bool) -> float:
        """An F test against the decoys, if they or the trend exceed white noise."""
        new = beside(own, self.known)
        known = np.concatenate([self.known, new])
        decoys = decoys - decoys @ known.T @ known
        if apart:
            decoys = inverse_root(decoys @ decoys.T, _DISTINCT) @ decoys
        sizes = (decoys**2).sum(1)
        decoys = decoys[sizes > _DISTINCT] / np.sqrt(sizes[sizes > _DISTINCT])[:, None]
        free = len(self.times) - len(known)
        if min(len(decoys), free) < 2:
            return -math.inf
        held = like(np.concatenate([decoys, own, new]), self.rows) @ self.rows
        gram, count = to_numpy(held @ held.T), len(decoys)
        energies = gram.diagonal()
        level = self.total - self.taken.sum() - energies[count + len(own) :].sum()
        level = max(level, INDEPENDENT * self.total) / free
        background = max(energies[:count].mean(), 1e-3 * level)
        # Decoys that overlap count for fewer, and their overlap is no sign of few directions.
        overlap = decoys @ decoys.T
        independent = count**2 / (overlap**2).sum()
        rank = effective_rank(gram[:count, :count] - background * (overlap - np.eye(count)))
        rank = min(rank, self.rows.shape[1])
        raised = fdtrc(independent * rank, free * rank, background / level)
        trend = fdtrc(rank, free * rank, self.taken[1] / level)
        if not self.dependent and min(raised, trend) > _DEPENDENT:
            # Windows of one series have a flat spectrum once whitened, yet each wave varies in a
            # single plane. That shows in how much the decoys' energies scatter.
            planes = background**2 / max(energies[:count].var(ddof=1), 1e-300)
            if not apart or _SCATTERED * planes > self.rank:
                return -math.inf
            rank = min(rank, max(planes / 2, 1))
        ratio = energies[count : count + len(own)].mean() / background
        return math.log(max(fdtrc(len(own) * rank, independent * rank, ratio), 1e-300))
