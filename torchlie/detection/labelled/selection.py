"""The harmonics that hold more than chance would give them, found in rounds.

Each round tests what the harmonics so far have left. That uncovers weak ones, and keeps a strong
one from lending its energy to its neighbours where labels are spread unevenly. A round is measured
for the whole batch on its device, and each cloud's choice is then made on the host.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlie.detection.batching.transfer import fetch, stacked
from torchlie.detection.labelled import chance
from torchlie.detection.labelled.chance import SIGNIFICANT, Correction, Moments
from torchlie.detection.labelled.dependence import log_chances
from torchlie.detection.labelled.waves import (
    INDEPENDENT,
    Waves,
    beside,
    inverse_root,
    on_functions,
)

_MOST_ROUNDS, _MOST_HARMONICS = 24, 64
# A share of the variance below this is rounding, which repeats exactly in every cycle.
_LEAST_SHARE = 1e-6
# A harmonic that keeps less than this part of its energy beside the others only stood in for them.
_STAND_IN = 0.05
# Labels that are nearly on a grid make harmonics nearly equal. This gives the tie to the slower.
_SLOWER = 0.06
# Functions that must be left for a further harmonic to be told from the rest.
_FEWEST_LEFT = 3


@dataclass(frozen=True)
class Selection:
    waves: Waves
    scores: dict[int, float]  # of the significant harmonics, by their index in the waves
    p_value: float
    best: int = 0  # the closest attempt
    doubt: str = "chance"  # what speaks against the harmonics: a key of the verdict's reasons
    exhausted: bool = True  # whether what is left holds no more of them
    periods: tuple[float, ...] = ()  # those that a search found, if it could tell them apart
    aliases: tuple[float, ...] = ()  # of the first of them
    wanders: bool = False  # whether the phase was read off the points

    @property
    def chosen(self) -> tuple[int, ...]:
        return tuple(self.scores) or (self.best,)

    def at_least(self, p_value: float, doubt: str = "chance") -> "Selection":
        """The same after a further test, whose p-value is this."""
        if self.scores and p_value > SIGNIFICANT:
            return replace(self, scores={}, p_value=p_value, doubt=doubt)
        return replace(self, p_value=max(p_value, self.p_value))


def select(
    tried: Sequence[Waves], by_place: Tensor, by_row: Sequence[np.ndarray], independent: bool
) -> list[Selection]:
    """From whitened features: (B, M, r) on the device, and each cloud's (N, r) on the host."""
    clouds = [_Rounds(waves, rows) for waves, rows in zip(tried, by_row, strict=True)]
    active = clouds
    for _ in range(_MOST_ROUNDS):
        basis = stacked([cloud.basis for cloud in active], by_place)
        left = torch.baddbmm(by_place, basis.mT, basis @ by_place, alpha=-1)
        functions = stacked([cloud.waves.functions for cloud in active], by_place)
        held = (functions.flatten(1, 2) @ left).reshape(*functions.shape[:3], -1)
        measured = zip(active, *fetch(held @ held.mT, *chance.diagonals_of(left)), strict=True)
        rows = [row for row, (cloud, *own) in enumerate(measured) if cloud.extend(*own)]
        if not rows:
            break
        active = [active[row] for row in rows]
        by_place = by_place.index_select(0, torch.tensor(rows).to(by_place.device))
    return [cloud.selection(independent) for cloud in clouds]


class _Rounds:
    """One cloud's harmonics so far."""

    correction: Correction

    def __init__(self, waves: Waves, rows: np.ndarray) -> None:
        self.waves, self.rows, self.exhausted = waves, rows, False
        self.basis = np.full((1, waves.size), waves.size**-0.5)
        self.found: dict[int, float] = {}

    def extend(self, grams: np.ndarray, *diagonals: np.ndarray) -> bool:
        """From what the basis leaves: each harmonic's Gram matrix, and the kernel's diagonals.

        Returns whether another round is needed.
        """
        waves, basis, places = self.waves, self.basis, self.waves.size
        (count, size, _), free = waves.functions.shape, places - len(basis)
        grams, wave = grams[:count, :size, :size].astype(float), waves.moments
        if self.found:
            overlap = waves.functions @ basis.T
            own = waves.functions @ waves.functions.swapaxes(1, 2) - overlap @ overlap.swapaxes(
                1, 2
            )
            root = inverse_root(own, 1e-4)  # past which single precision blows up its rounding
            grams = root @ grams @ root.swapaxes(1, 2)
            wave = Moments(*chance.even_moments(root.any(2).sum(1) * 1.0, free)[:3], *wave[3:])
        energy = grams.trace(axis1=1, axis2=2) / waves.inflation
        kernel = chance.moments([one[:places] for one in diagonals], 1 - (basis**2).sum(0))
        scores = chance.log_chance(energy, wave, kernel, free, places) - waves.log_shares
        if not self.found:
            self.best, self.features = int(scores.argmin()), waves.labels.averaging @ self.rows
            self.correction = waves.correction(scores.min(), self.features)
            self.p_value = float(self.correction(scores.min()))

        # A weak direction's energy is about its share of the variance, times the number of places.
        least = min(_LEAST_SHARE * places, 0.01) * places / len(self.rows)
        passing = np.flatnonzero((self.correction(scores) <= SIGNIFICANT) & (energy > least))
        merit = np.log(energy[passing] / wave.trace[passing]) + _SLOWER * waves.log_shares[passing]
        stronger = basis[:0]
        for index in passing[np.argsort(-merit)][:_MOST_HARMONICS].tolist():
            new = beside(waves.functions[index], basis)
            # Scattered labels let harmonics overlap by 1/places, which the null allows for.
            is_apart = (((stronger @ new.T) ** 2).sum(1) <= 3 * len(new) / places).all()
            has_room = 3 * (len(self.basis) - 1 + len(new)) <= 2 * (places - 1)
            if is_apart and has_room and len(self.found) < _MOST_HARMONICS:
                self.found[index] = float(scores[index])
                self.basis = np.concatenate([self.basis, beside(new, self.basis)])
            stronger = np.concatenate([stronger, new])
        self.exhausted = not len(passing) or places - len(self.basis) < _FEWEST_LEFT
        return len(self.basis) > len(basis) and not self.exhausted

    def selection(self, independent: bool) -> Selection:
        waves, found, doubt = self.waves, self._without_stand_ins(), "chance"
        if not found:
            doubt = "chance" if self.p_value > SIGNIFICANT else "too_few"
            return Selection(waves, {}, max(self.p_value, SIGNIFICANT), self.best, doubt)
        if not independent:
            chances, doubt = log_chances(waves, self.rows, self.features, list(found))
            scores = np.maximum(list(found.values()), chances - waves.log_shares[list(found)])
            found = dict(zip(found, scores.tolist(), strict=True))
        p_value = max(self.p_value, float(self.correction(min(found.values()))))
        kept = {k: score for k, score in found.items() if self.correction(score) <= SIGNIFICANT}
        return Selection(waves, kept, p_value, self.best, doubt, self.exhausted)

    def _without_stand_ins(self) -> dict[int, float]:
        """On part of a circle, the best single harmonic may lie between the true ones."""
        found, size = dict(self.found), self.waves.functions.shape[1]
        while len(chosen := list(found)) > 1:
            functions = np.concatenate(self.waves.functions[chosen])
            gram = functions @ functions.T
            if abs(gram - np.diag(gram.diagonal())).max() < 0.3:
                break
            alone = on_functions(functions, self.features)
            joint = np.linalg.solve(gram + INDEPENDENT * np.eye(len(gram)), alone)
            held, kept = (np.square(x).sum(1).reshape(-1, size).sum(1) for x in (alone, joint))
            if (kept / held).min() > _STAND_IN:
                break
            del found[chosen[(kept / held).argmin()]]
        return found
