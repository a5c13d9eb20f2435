"""Whether harmonics that beat the shuffles could come from points that depend on each other.

A trend, a random walk or a smoothed series has strong slow harmonics and no cycle. Points may
depend on each other along the labels, or along the rows, as a recording does. The checks see only
harmonics that are significant, so they leave the other p-values of independent points uniform.
"""

import math

import numpy as np
from scipy.special import fdtrc, stdtr

from torchlie.detection.labelled import closure
from torchlie.detection.labelled.labels import summing
from torchlie.detection.labelled.sliding import planes, runs_on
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
) -> tuple[np.ndarray, str]:
    """For each harmonic, the log of the chance that dependence gives it; and which kind might.

    The whitened features are given both by row (N, r) and by place (M, r).
    """
    labels, chances, shapes = waves.labels, np.full(len(found), -math.inf), [closure.CYCLE]
    harmonics = list(map(waves.by_row, found))
    # Each object's rows may be a recording, whatever stands between them.
    objects = np.zeros(len(rows), int) if labels.objects is None else labels.objects
    order, fitted = objects.argsort(kind="stable"), np.concatenate(harmonics)
    is_shuffled, is_sorted = _is_shuffled(fitted[:, order]), False
    for axis, period in enumerate(waves.periods):
        values, step = labels.places[labels.place_of, axis], labels.steps[axis]
        gaps, span = np.diff(values[order])[np.diff(objects[order]) == 0], np.ptp(values)
        is_sorted, cycles = (gaps >= 0).all() or (gaps <= 0).all(), (span + (step or 0)) / period
        _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
        # A drift runs along a clock: labels in the order of the rows, or on equal steps.
        is_clock = is_sorted or (step and (not np.ptp(counts) or len(counts) <= closure.BINS))
        is_phase, once = bool(labels.periods[axis] and not is_clock), cycles < _REPEATS
        # Within one turn, the harmonics that also turn with another circle average out.
        turns = abs(waves.frequencies[found, axis]) * cycles
        turns[once & np.delete(waves.frequencies[found], axis, 1).any(1)] = 0
        # A recording that passes each phase again and again cannot drift along them.
        if not turns.any() or (once and is_phase and not is_shuffled):
            continue
        means, own = (summing(index, 1 / counts[index]) @ part for part in (rows, fitted.T))
        meets = runs_on(means) if step and abs(cycles - 1) * len(counts) < 0.5 else None
        # A few rows show that they slide only in that the last does not, into the first.
        width = 1 if meets is False and len(counts) <= closure.BINS else planes(means, own.T)
        if meets and width < math.inf:
            continue
        # Within one turn the other harmonics are each one's background, and have to stay in.
        series = _Series(rows, values, fitted[:0] if once else fitted, width, once)
        if once:
            shapes.append(closure.shape_of(waves, axis, features, found, is_phase, series.width))
            if shapes[-1] in (closure.LIKELY, closure.CYCLE):
                continue
        for at in np.flatnonzero(turns):
            # A wave that outruns the labels looks slower.
            seen = abs(math.remainder(turns[at], span / step + 1)) if step else turns[at]
            log = series.by_sidebands(harmonics[at], seen) if seen >= _REPEATS else 0.0
            chances[at] = max(chances[at], log)
    shape = min(shapes, key=closure.SHAPES.index)
    doubt = closure.DRIFT if chances.min() > -math.inf else "rows"
    # Objects that each show the same labels once are replicates, in whatever order.
    is_crossed = (
        len(np.unique(objects * waves.size + labels.place_of)) == len(rows) >= 2 * waves.size
    )
    if not (is_shuffled or is_crossed or (is_sorted and len(waves.periods) == 1)):
        rows, fitted = rows[order], fitted[:, order]
        series = _Series(rows, np.arange(len(rows)), fitted[:0], planes(rows, fitted), False)
        test = series.by_shifts if waves.periods else series.by_whole_shifts
        chances = np.maximum(chances, [test(harmonic[:, order]) for harmonic in harmonics])
    return chances, shape if shape in (closure.UNCLEAR, closure.LIKELY) else doubt


def _is_shuffled(functions: np.ndarray) -> bool:
    """Whether no row's label tells of its neighbours'. Dependent points then gain nothing."""
    products = np.fft.irfft(abs(np.fft.rfft(functions, 2 * functions.shape[1])) ** 2)
    correlations = products[:, 1 : _NEIGHBOURS + 1] / products[:, :1]
    return bool(abs(correlations).max() < min(4 / math.sqrt(functions.shape[1]), 0.3))


def _shifted(functions: np.ndarray, count: int) -> list[np.ndarray]:
    """So many copies at other times, which run back from the end."""
    length, there_and_back = functions.shape[1], np.c_[functions, functions[:, ::-1], functions]
    starts = np.arange(1, count + 1) * 2 * length // (count + 1)
    return [there_and_back[:, start : start + length] for start in starts]


class _Series:
    """Rows at some times, with a trend and the `fitted` functions taken out.

    A *decoy* is a function of time that changes as fast as a harmonic does. Dependence gives both
    about the same energy, while a true cycle gives the decoy none.
    """

    def __init__(
        self, rows: np.ndarray, times: np.ndarray, fitted: np.ndarray, width: float, drifts: bool
    ) -> None:
        self.rows, self.times = rows, (times - times.min()) / np.ptp(times)
        self.is_suspect = drifts or width < math.inf  # even if the decoys look like white noise
        line = np.stack([np.ones(len(times)), self.times - self.times.mean()])
        self.line = line / np.linalg.norm(line, axis=1, keepdims=True)
        self.known = np.concatenate([self.line, beside(fitted, self.line)])
        self.total, self.trend = float(np.square(rows).sum(dtype=float)), self._energy(self.line)
        self.left = self.total - self._energy(self.known)
        # The features of a wide cloud are as many as its points, whatever its width.
        self.width = min(width, rows.shape[1]) if rows.shape[1] < len(rows) else width

    def _energy(self, functions: np.ndarray) -> float:
        return np.square(on_functions(functions, self.rows)).sum()

    def by_sidebands(self, harmonic: np.ndarray, turns: float) -> float:
        """Decoys are the harmonic times slow cosines, down to a quarter of its speed."""
        own, most = beside(harmonic, self.line), _MOST_DECOYS // len(harmonic)
        speeds = np.arange(1, min(round(1.5 * turns), 3 * most if self.width < 2 else most) + 1)
        slow = np.sqrt(2) * np.cos(np.pi * speeds[:, None] * self.times)
        return self._log_chance(own, np.concatenate(slow[:, None] * own), apart=True)

    def by_shifts(self, harmonic: np.ndarray) -> float:
        """Decoys are the harmonic at other times, which suits labels that wander slowly."""
        own = beside(harmonic, self.line)
        decoys = _shifted(own, _MOST_DECOYS // len(harmonic))
        return self._log_chance(own, np.concatenate(decoys), apart=False)

    def by_whole_shifts(self, harmonic: np.ndarray) -> float:
        """The same for SO(3), where one harmonic's many functions of a slow path draw any drift.

        They would leave nothing of their decoys, so each shifted copy is fitted in their place.
        """
        copies = [harmonic, *_shifted(harmonic, _MOST_DECOYS)]
        held = np.array([self._energy(beside(copy, self.line)) for copy in copies])
        own, *others = np.log(held / np.maximum(self.left - held, INDEPENDENT * self.total))
        lead = (own - np.mean(others)) / (np.std(others, ddof=1) + 1e-9)
        return math.log(max(stdtr(len(others) - 1, -lead), 1e-300))

    def _log_chance(self, own: np.ndarray, decoys: np.ndarray, apart: bool) -> float:
        """An F test against the decoys, if they or the trend exceed white noise."""
        known = np.concatenate([self.known, new := beside(own, self.known)])
        decoys = decoys - decoys @ known.T @ known
        if apart:
            decoys = inverse_root(decoys @ decoys.T, _DISTINCT) @ decoys
        sizes = (decoys**2).sum(1)
        decoys = decoys[sizes > _DISTINCT] / np.sqrt(sizes[sizes > _DISTINCT])[:, None]
        count, free = len(decoys), len(self.times) - len(known)
        if min(count, free) < 2:
            return -math.inf
        held, overlap = on_functions(decoys, self.rows), decoys @ decoys.T
        level = max(self.left - self._energy(new), INDEPENDENT * self.total) / free
        background = max(np.square(held).sum() / count, 1e-3 * level)
        # Decoys that overlap count for fewer, and their overlap is no sign of few directions.
        gram = held @ held.T - background * (overlap - np.eye(count))
        rank = min(closure.effective_rank(gram), self.width)
        degrees = rank * count**2 / (overlap**2).sum()
        raised = fdtrc([degrees, rank], free * rank, [background / level, self.trend / level])
        if not self.is_suspect and raised.min() > _DEPENDENT:
            return -math.inf
        chance = fdtrc(len(own) * rank, degrees, self._energy(own) / len(own) / background)
        return math.log(max(chance, 1e-300))
