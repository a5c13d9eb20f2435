"""The harmonics that hold more than chance would give them, found in rounds.

Each round tests what the harmonics so far have left. That uncovers weak ones, and keeps a strong
one from lending its energy to its neighbours where labels are spread unevenly.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlie.detection.labelled import chance, dependence
from torchlie.detection.labelled.chance import SIGNIFICANT, Moments, like, to_numpy
from torchlie.detection.labelled.waves import INDEPENDENT, Waves, beside, energy_of, inverse_root

_MOST_ROUNDS, _MOST_HARMONICS = 24, 64
# A share of the variance below this is rounding, which repeats exactly in every cycle.
LEAST_SHARE = 1e-6
# A harmonic that keeps less than this part of its energy beside the others only stood in for them.
_STAND_IN = 0.05
# Labels that are nearly on a grid make harmonics nearly equal. This gives the tie to the slower.
_SLOWER = 0.06
# Functions that must be left for a further harmonic to be told from the rest.
_FEWEST_LEFT = 3


@dataclass(frozen=True)
class Selection:
    scores: dict[int, float]  # of the significant harmonics, by their index in the waves
    p_value: float
    best: int  # the closest attempt
    doubt: str  # why harmonics that beat the shuffles are not believed: a key of the reasons
    exhausted: bool  # whether what is left holds no more of them
    narrow: bool = False  # whether a drift describes the points nearly as well
    periods: tuple[float, ...] = ()  # those that a search found, if it could tell them apart
    aliases: tuple[float, ...] = ()  # of the first of them
    wanders: bool = False  # whether the phase was read off the points
    by_operator: bool = False  # whether only the operator for all objects shows the cycle

    def at_least(self, p_value: float) -> "Selection":
        """The same after a further search, whose p-value is this."""
        p_value = max(p_value, self.p_value)
        if self.scores and p_value > SIGNIFICANT:
            return replace(self, scores={}, p_value=p_value, doubt="chance")
        return replace(self, p_value=p_value)


def select(
    waves: Waves,
    rows: Tensor,
    features: Tensor,
    coefficients: Tensor,
    scores: np.ndarray,
    independent: bool,
) -> Selection:
    """From one cloud's features, by row and by place, and the outcome of the first round."""
    correction = waves.correction(features, scores.min())
    p_value, best = float(correction(scores.min())), int(scores.argmin())
    if p_value > SIGNIFICANT:
        return Selection({}, p_value, best, "chance", True)
    found, exhausted = _rounds(waves, len(rows), features, coefficients, scores, correction)
    if not found:
        return Selection({}, max(p_value, SIGNIFICANT), best, "too_few", False)
    found = _without_stand_ins(waves, coefficients, found)
    if independent:
        return Selection(found, p_value, best, "chance", exhausted)
    chances, doubt, narrow = dependence.log_chances(waves, rows, features, list(found))
    found = {k: max(score, chances[k] - waves.log_shares[k]) for k, score in found.items()}
    p_value = max(p_value, float(correction(min(found.values()))))
    kept = {k: score for k, score in found.items() if correction(score) <= SIGNIFICANT}
    return Selection(kept, p_value, best, doubt, exhausted, narrow)


def _rounds(
    waves: Waves,
    rows: int,
    features: Tensor,
    coefficients: Tensor,
    scores: np.ndarray,
    correction: chance.Correction,
) -> tuple[dict[int, float], bool]:
    functions, places = waves.functions, len(features)
    # A weak direction's energy is about its share of the variance, times the number of places.
    least = min(LEAST_SHARE * places, 0.01) * places / rows
    energy, rank = energy_of(coefficients), np.maximum(waves.moments.trace, 1)
    found: dict[int, float] = {}
    basis = np.empty((0, places))
    for _ in range(_MOST_ROUNDS):
        passing = np.flatnonzero((correction(scores) <= SIGNIFICANT) & (energy > least))
        if not len(passing):
            return found, True
        before, stronger = len(basis), np.empty((0, places))
        merit = np.log(energy[passing] / rank[passing]) + _SLOWER * waves.log_shares[passing]
        for index in passing[np.argsort(-merit)][:_MOST_HARMONICS]:
            new = beside(functions[index], basis[:before])
            # Scattered labels let harmonics overlap by 1/places, which the null allows for.
            overlap = ((stronger @ new.T) ** 2).sum(1)
            stronger = np.concatenate([stronger, new])
            room = 3 * (len(basis) + len(new)) <= 2 * (places - 1) and len(found) < _MOST_HARMONICS
            if room and (overlap <= 3 * len(new) / places).all():
                found[int(index)] = float(scores[index])
                basis = np.concatenate([basis, beside(new, basis[before:])])
        if len(basis) == before:
            break
        if places - 1 - len(basis) < _FEWEST_LEFT:
            return found, True
        energy, rank, scores = _next_round(waves, features, coefficients, basis)
    return found, False


def _next_round(
    waves: Waves, features: Tensor, coefficients: Tensor, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The energy, the rank and the score of each harmonic, in what `basis` leaves."""
    places = len(features)
    free, fitted = places - 1 - len(basis), like(basis, features)
    taken, overlap = fitted @ features, waves.functions @ basis.T
    rest = coefficients - like(overlap, features) @ taken
    own = waves.grams - overlap @ overlap.transpose(0, 2, 1)
    # Past this, single precision would blow up rounding more than it uncovers.
    root = inverse_root(own, 1e-4)
    rank = root.any(2).sum(1).astype(float)
    energy = (root @ to_numpy(rest @ rest.mT) * root).sum((1, 2))
    room = 1 - 1 / places - (basis**2).sum(0)
    left = torch.addmm(features, fitted.T, taken, alpha=-1)
    wave = Moments(*chance.even_moments(rank, free)[:3], *waves.moments[3:])
    scores = chance.log_chance(energy, wave, chance.kernel_moments(left, room), free, places)
    return energy, np.maximum(rank, 1), scores - waves.log_shares


def _without_stand_ins(
    waves: Waves, coefficients: Tensor, found: dict[int, float]
) -> dict[int, float]:
    """On part of a circle, the best single harmonic may lie between the true ones."""
    size = waves.functions.shape[1]
    while len(found) > 1:
        chosen = list(found)
        functions = waves.functions[chosen].reshape(size * len(chosen), -1)
        gram = functions @ functions.T
        if abs(gram - np.diag(gram.diagonal())).max() < 0.3:
            break
        inverse = np.linalg.inv(gram + INDEPENDENT * np.eye(len(gram)))
        given = to_numpy(coefficients[chosen])
        joint = (inverse @ given.reshape(len(gram), -1)).reshape(given.shape)
        own = np.einsum("kakb->kab", inverse.reshape(len(chosen), size, len(chosen), size))
        # What each would hold with its joint coefficients, against what it holds alone.
        kept = (joint**2).sum((1, 2)) / (given**2).sum((1, 2))
        unique = (np.linalg.solve(own, joint) * joint).sum((1, 2))
        idle = np.flatnonzero(kept < _STAND_IN)
        if not len(idle):
            break
        worst = chosen[idle[unique[idle].argmin()]]
        found = {index: score for index, score in found.items() if index != worst}
    return found
