"""Whether harmonics that beat the shuffles could come from points that depend on each other.

A trend, a random walk or a smoothed series has strong slow harmonics and no cycle. Points may
depend on each other along the labels, or along the rows, as a recording does. The checks see only
harmonics that are significant, so they leave the other p-values of independent points uniform.
"""

import math

import numpy as np
from scipy.special import fdtrc

from torchlie.detection.labelled import closure
from torchlie.detection.labelled.labels import summing
from torchlie.detection.labelled.sliding import runs_on, slides
from torchlie.detection.labelled.waves import INDEPENDENT, Waves, beside, inverse_root, on_functions

# A harmonic must go round this often to show that it repeats.
_REPEATS = 1.9
# Points count as dependent if independent ones would look so at most this often.
_DEPENDENT = 0.02
_MOST_DECOYS, _NEIGHBOURS = 24, 16
# A decoy of which less than this share is left, beside what was fitted, is the harmonic itself.
_DISTINCT = 0.1


def log_chances(
    waves: Waves, rows: np.ndarray, features: np.ndarray, found: list[int]
) -> tuple[dict[int, float], str]:
    """For each harmonic, the log of the chance that dependence gives it; and which kind might.

    The whitened features are given both by row (N, r) and by place (M, r).
    """
    labels, chances, shapes = waves.labels, dict.fromkeys(found, -math.inf), [closure.CYCLE]
    functions = {index: waves.by_row(index) for index in found}
    fitted = np.concatenate(list(functions.values()))
    # Each object's rows may be a recording, whatever stands between them.
    objects = np.zeros(len(rows), int) if labels.objects is None else labels.objects
    order = objects.argsort(kind="stable")
    is_shuffled, in_order = _is_shuffled(fitted[:, order]), False
    for axis, period in enumerate(waves.periods):
        values, step = labels.places[labels.place_of, axis], labels.steps[axis]
        gaps, span = np.diff(values[order])[np.diff(objects[order]) == 0], np.ptp(values)
        is_sorted, cycles = (gaps >= 0).all() or (gaps <= 0).all(), (span + (step or 0)) / period
        in_order, doubted = is_sorted and len(waves.periods) == 1, found
        _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
        means, own = (summing(index, 1 / counts[index]) @ part for part in (rows, fitted.T))
        series = _Series(rows, (values - values.min()) / span, fitted, slides(means, own.T))
        if cycles < _REPEATS:
            # A drift runs along a clock: labels in the order of the rows, or on equal steps.
            is_clock = is_sorted or (step and (not np.ptp(counts) or len(counts) <= closure.BINS))
            is_phase = bool(labels.periods[axis] and not is_clock)
            # Bins along one circle do not see the harmonics that also turn with another.
            doubted = [k for k in found if not np.delete(waves.frequencies[k], axis).any()]
            # A recording that passes each phase again and again cannot drift along them.
            if not doubted or (is_phase and not is_shuffled):
                continue
            if series.slides and abs(cycles - 1) < 2 / len(counts) and runs_on(means):
                continue
            shapes.append(closure.shape_of(waves, axis, features, found, is_phase, series.width))
            if shapes[-1] in (closure.LIKELY, closure.CYCLE):
                continue
        for index in doubted:
            if turns := abs(waves.frequencies[index, axis]) * cycles:
                # A wave that outruns the labels looks slower.
                turns = abs(math.remainder(turns, span / step + 1)) if step else turns
                # Within one cycle the other harmonics are each one's background.
                log = series.by_sidebands(functions[index], turns, alone=cycles < _REPEATS)
                chances[index] = max(chances[index], log if turns >= _REPEATS else 0.0)
    shape = min(shapes, key=closure.SHAPES.index)
    doubt = closure.DRIFT if min(chances.values()) > -math.inf else "rows"
    # Objects that each show the same labels once are replicates, in whatever order.
    pairs = objects * waves.size + labels.place_of
    if not (in_order or is_shuffled or len(np.unique(pairs)) == len(pairs) >= 2 * waves.size):
        times = (np.arange(len(rows)) + 0.5) / len(rows)
        rows, fitted = rows[order], fitted[:, order]
        series = _Series(rows, times, fitted, slides(rows, fitted))
        for index, harmonic in functions.items():
            chances[index] = max(chances[index], series.by_shifts(harmonic[:, order]))
    return chances, shape if shape in (closure.UNCLEAR, closure.LIKELY) else doubt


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
        self, rows: np.ndarray, times: np.ndarray, fitted: np.ndarray, slide: bool
    ) -> None:
        self.rows, self.times, self.total = rows, times, float(np.square(rows).sum(dtype=float))
        self.line = np.stack([np.ones_like(times), times - times.mean()])
        self.line /= np.linalg.norm(self.line, axis=1, keepdims=True)
        self.known = np.concatenate([self.line, beside(fitted, self.line)])
        self.taken, self.slides = np.square(on_functions(self.known, rows)).sum(1), slide
        # The features of a wide cloud are as many as its points, whatever its width.
        self.width = 1 if slide else rows.shape[1] if rows.shape[1] < len(rows) else math.inf

    def by_sidebands(self, harmonic: np.ndarray, turns: float, alone: bool) -> float:
        """Decoys are the harmonic times slow cosines, down to a quarter of its speed."""
        count = min(
            max(round(1.5 * turns), 2),
            max((3 if self.slides else 1) * _MOST_DECOYS // len(harmonic), 2),
        )
        slow = np.sqrt(2) * np.cos(np.pi * np.arange(1, count + 1)[:, None] * self.times)
        own = beside(harmonic, self.line)
        return self._log_chance(
            own, (slow[:, None] * own).reshape(-1, len(self.times)), alone, True
        )

    def by_shifts(self, harmonic: np.ndarray) -> float:
        """Decoys are the harmonic at other times, which suits labels that wander slowly."""
        own, length = beside(harmonic, self.line), len(self.times)
        count = max(_MOST_DECOYS // max(len(own), 1), 2)
        there_and_back = np.concatenate([own, own[:, ::-1], own], 1)
        starts = (np.arange(1, count + 1) * 2 * length // (count + 1)).tolist()
        decoys = np.concatenate([there_and_back[:, start : start + length] for start in starts])
        return self._log_chance(own, decoys, True, False)

    def _log_chance(self, own: np.ndarray, decoys: np.ndarray, alone: bool, apart: bool) -> float:
        """An F test against the decoys, if they or the trend exceed white noise."""
        known = np.concatenate([self.line, own]) if alone else self.known
        decoys = decoys - decoys @ known.T @ known
        if apart:
            decoys = inverse_root(decoys @ decoys.T, _DISTINCT) @ decoys
        sizes = (decoys**2).sum(1)
        decoys = decoys[sizes > _DISTINCT] / np.sqrt(sizes[sizes > _DISTINCT])[:, None]
        count, free = len(decoys), len(self.times) - len(known)
        if min(count, free) < 2:
            return -math.inf
        held = on_functions(decoys, self.rows)
        energy = np.square(on_functions(own, self.rows)).sum()
        left = self.total - (self.taken[1] + energy if alone else self.taken.sum())
        level, gram = max(left, INDEPENDENT * self.total) / free, held @ held.T
        background = max(gram.trace() / count, 1e-3 * level)
        # Decoys that overlap count for fewer, and their overlap is no sign of few directions.
        overlap = decoys @ decoys.T
        independent = count**2 / (overlap**2).sum()
        rank = min(
            closure.effective_rank(gram - background * (overlap - np.eye(count))), self.width
        )
        raised = fdtrc(independent * rank, free * rank, background / level)
        trend = fdtrc(rank, free * rank, self.taken[1] / level)
        if not self.slides and min(raised, trend) > _DEPENDENT:
            return -math.inf
        chance = fdtrc(len(own) * rank, independent * rank, energy / len(own) / background)
        return math.log(max(chance, 1e-300))
