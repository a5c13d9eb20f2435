"""Rows that show several objects, and one linear operator that moves them all.

Each object's rows are a series in their labels, with coefficients C and a mean m. Turning the
label turns C, so ridge regression of the turned point on the point itself gives
I + Σ Cᵀ (ρ(g) − I) C · (Σ CᵀC + mmᵀ + λ)⁻¹, with sums over the objects. The ridge λ and the
harmonics are chosen by how well that moves objects which were held out. This runs on the host in
float64, since the best ridge can be far below what float32 resolves.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor

from torchlie.detection.batching.transfer import stacked
from torchlie.detection.labelled.chance import SIGNIFICANT
from torchlie.detection.labelled.curve import Curve
from torchlie.detection.labelled.labels import summing
from torchlie.detection.labelled.selection import Selection
from torchlie.detection.labelled.waves import Waves
from torchlie.groups import Action

# Of the variance within objects.
_RIDGES = 10.0 ** -np.arange(8)
# Objects are held out a fifth at a time, until this many have been; and then moved this often.
_FOLDS, _HELD_OUT, _MOVES = 5, 40, 640
# The operator lives in up to this many principal components.
_COMPONENTS = 1024
# More harmonics, or a smaller ridge, must take this share off the error.
_BETTER = 0.02
# A mixture of harmonics that varies less than this over an object's labels is not seen there.
_RESOLVED = 0.01
# Copies of a harmonic with less than this share of the motion are left out, and harmonics with
# less than the second are not listed.
_NEGLIGIBLE, _FAINT = 1e-5, 1e-3
# Objects have orbits of their own if the operator predicts this much of their motion, and the
# second number more than one curve explains, or than it does with the labels in another order.
_MOSTLY, _BY_ORDER = 0.75, 0.15
_FEW_LABELS = 6


def _centred(rows: np.ndarray, objects: Any) -> np.ndarray:
    return rows - (summing(objects, 1 / np.bincount(objects)[objects]) @ rows)[objects]


def offsets(found: Sequence[Selection], within: Tensor) -> Tensor | None:
    """What centring each object took of the curve itself, as it does of one that was seen on part
    of the circle; None if that is nothing in any of the clouds (B, N, D).
    """
    means, solvers = [], []
    for kept in found:
        basis = Curve(kept.waves, kept.chosen).basis.T
        varying = _centred(basis, kept.waves.labels.objects) if kept.scores else basis
        means.append(basis - varying)
        solvers.append(np.linalg.pinv(varying, 1e-4))
    if max(abs(part).max() for part in means) < 1e-9:
        return None
    return stacked(means, within) @ (stacked(solvers, within) @ within)


class Moved(NamedTuple):
    state: dict[str, Any]  # the operator, as a geometry stores it
    transfer: float
    # Of the variance within objects, by harmonic, strongest first. It is empty unless the objects
    # have orbits of their own, and then `p_value` is the chance of that.
    shares: dict[int, float]
    p_value: float


def fit_operator(cloud: Tensor, curve: Curve, explained: float) -> Moved | None:
    """For points (N, D) on the host, of which the one `curve` has `explained` a share."""
    waves, labels, given = curve.waves, curve.waves.labels, cloud.numpy().astype(float)
    if labels.objects is None or labels.objects.max() == 0:
        return None
    mean, axes = given.mean(0), np.eye(min(given.shape[1], _COMPONENTS + 1))
    if len(axes) > min(len(given), _COMPONENTS):
        axes = np.linalg.svd(given - mean, full_matrices=False)[2][:_COMPONENTS]
    study = _Study(waves, (given - mean) @ axes.T, labels.objects, labels.place_of)
    usual = int(np.median(study.distinct))
    plans = [(tuple(sorted(curve.chosen)), shared) for shared in (True, False)]
    plans += [(tuple(waves.slowest(room)), False) for room in (usual // 2, usual - 1)]
    best = study.best([_Series(study, *plan) for plan in dict.fromkeys(plans) if plan[0]])
    if best is None:
        return None

    series, blocks = best.series, waves.blocks(best.series.harmonics)
    centre, copies, variances, turn = series.learn(np.arange(len(study.rows)))
    decoder = _fewest_copies(copies, blocks[0])
    encoder = decoder @ turn / (variances + best.ridge) @ turn.T
    arrays = {"centre": mean + centre @ axes, "encoder": encoder @ axes, "decoder": decoder @ axes}
    state = {"operator": blocks} | {f"operator_{name}": array for name, array in arrays.items()}
    is_more = best.closes and best.transfer > max(_MOSTLY, explained + _BY_ORDER)
    if not is_more or (p_value := study.chance_of_order(best)) > SIGNIFICANT:
        return Moved(state, max(best.transfer, 0.0), {}, 1.0)
    power = np.add.reduceat(np.square(copies).sum((0, 2)), np.cumsum((0, *blocks[0]))[:-1])
    power[waves.moments.trace[list(series.harmonics)] == 1] *= 2  # half a turn in each step
    shares = zip(series.harmonics, (best.transfer * power / power.sum()).tolist(), strict=True)
    named = {k: share for k, share in sorted(shares, key=lambda pair: -pair[1]) if share > _FAINT}
    return Moved(state, best.transfer, named, p_value)


def _fewest_copies(copies: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """Mixing a harmonic's copies changes nothing, and many objects span fewer than they are."""
    mixed = []
    for block in np.split(copies, np.cumsum(sizes)[:-1], 1):
        left = np.linalg.svd(block.reshape(len(block), -1), full_matrices=False)[0]
        mixed.append(np.zeros_like(block))
        mixed[-1][: left.shape[1]] = np.tensordot(left.T, block, 1)
    power = np.square(joined := np.concatenate(mixed, 1)).sum((1, 2))
    return joined[power >= _NEGLIGIBLE * power.sum()]


class _Trial(NamedTuple):
    transfer: float
    closes: bool  # whether it also predicts the moves whose shorter way is past the labels' ends
    errors: np.ndarray  # for each object that was held out
    series: "_Series"
    ridge: float


class _Study:
    """Points (N, r) of several objects, and the moves between their rows that test an operator."""

    def __init__(
        self, waves: Waves, points: np.ndarray, objects: np.ndarray, place_of: np.ndarray
    ) -> None:
        self.waves, self.points, self.objects, self.place_of = waves, points, objects, place_of
        self.rows = np.split(objects.argsort(kind="stable"), np.cumsum(np.bincount(objects))[:-1])
        self.distinct = np.array([len(set(place_of[rows])) for rows in self.rows])
        self.within = _centred(points, objects)
        self.ridges = _RIDGES * np.square(self.within).sum(1).mean()
        random = np.random.default_rng(waves.seed)
        moving = random.permutation(np.flatnonzero(self.distinct > 1))
        folds = [fold[:_HELD_OUT] for fold in np.array_split(moving, min(_FOLDS, len(moving)))]
        self.folds = folds[: math.ceil(_HELD_OUT / len(folds[0]))]
        each = math.ceil(_MOVES / sum(map(len, self.folds)))
        pairs = ([_pairs(self.rows[one], each, random) for one in fold] for fold in self.folds)
        self.moves = list(map(np.hstack, pairs))

    def best(self, tried: list["_Series"]) -> _Trial | None:
        """The series and the ridge that best move the objects which they were not taught."""
        best = None
        for series in tried:
            if not all(np.setdiff1d(series.members, fold).size for fold in self.folds):
                continue
            sums = np.concatenate(list(map(series.test, self.folds, self.moves)), 2)
            for ridge, (motion, errors, right, wrong, *far) in zip(self.ridges, sums, strict=True):
                # Forgetting the pose halves the error of mere noise. A true gain is at most twice
                # what follows the target.
                gain = min(motion.sum() - errors.sum(), 4 * (right.sum() - min(wrong.sum(), 0)))
                transfer = float(gain / max(motion.sum(), 1e-300))
                closes = far[1].sum() <= (1 - _MOSTLY) * far[0].sum()
                if best is None or 1 - transfer < (1 - _BETTER) * (1 - best.transfer) - _NEGLIGIBLE:
                    best = _Trial(transfer, closes, errors, series, ridge)
        return best

    def chance_of_order(self, best: _Trial) -> float:
        """A sign test over the objects. Words that each have their own direction can be put in any
        order by some operator, and so the labels' order must do far better than another.
        """
        count = self.waves.size
        # With few labels, many a random order would go round the same circle.
        shuffled = np.random.default_rng(self.waves.seed).permutation(count)
        order = np.r_[0, 2, 1, 3:count] if count <= _FEW_LABELS else shuffled
        study = _Study(self.waves, self.points, self.objects, order[self.place_of])
        other = study.best([_Series(study, best.series.harmonics, best.series.shared)])
        if other is None or best.transfer - other.transfer < _BY_ORDER:
            return 1.0
        return float(bdtrc(int((best.errors < other.errors).sum()) - 1, len(best.errors), 0.5))


class _Series:
    """Each object as a series in these harmonics, if it has labels enough. A `shared` series serves
    all the objects, as it must if each has few labels.
    """

    def __init__(self, study: _Study, harmonics: tuple[int, ...], shared: bool) -> None:
        self.study, self.harmonics, self.shared, waves = study, harmonics, shared, study.waves
        needed = 0 if shared else waves.moments.trace[list(harmonics)].sum()
        self.members = np.flatnonzero(study.distinct > needed)
        self.elements = torch.from_numpy(waves.elements[study.place_of])
        sizes, weights = waves.blocks(harmonics)
        self.action = Action.single(waves.labels.group, sizes, weights, self.elements)
        # The orbits of a few base points, which span the harmonics with mean square 1.
        count = 1 if waves.periods or waves.labels.on_sphere else max(sizes)
        bases = np.hstack([np.eye(count, size)[:, ::-1] * size**0.5 for size in sizes])
        orbits = self.action.apply(self.elements[None], torch.from_numpy(bases)[None, None])
        self.features = orbits[0].flatten(1).numpy()
        self.varying = _centred(self.features, study.objects)
        self.own = {one: self._solve(study.rows[one]) for one in self.members if not shared}

    def _solve(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The coefficients, the rest, and a weight that is less if the labels magnify noise."""
        left, values, right = np.linalg.svd(self.varying[rows], full_matrices=False)
        inverse = (values > _RESOLVED * len(rows) ** 0.5) / np.maximum(values, 1e-12)
        coefficients = right.T * inverse @ left.T @ self.study.within[rows]
        rest = self.study.points[rows] - self.features[rows] @ coefficients
        return coefficients, rest, 1 / (inverse @ inverse) if inverse.any() else 1e-300

    def learn(self, taught: np.ndarray) -> tuple[np.ndarray, ...]:
        """The centre; the copies (c, n, r) of the harmonics; and the eigenpairs of Σ CᵀC + mmᵀ."""
        study, members = self.study, np.intersect1d(taught, self.members)
        groups = [study.rows[one] for one in members]
        groups = [np.concatenate(groups)] if self.shared else groups
        fits = map(self._solve, groups) if self.shared else map(self.own.get, members)
        series, rests, shares = zip(*fits, strict=True)
        sizes, rest = list(map(len, rests)), np.concatenate(rests)
        copies = np.stack(series) * np.sqrt(np.divide(shares, sum(shares)))[:, None, None]
        weights = np.repeat(np.divide(shares, sizes) / sum(shares), sizes)
        spread = np.r_[(rest - weights @ rest) * weights[:, None] ** 0.5, np.concatenate(copies)]
        copies = copies.reshape(-1, self.action.sizes.shape[1], rest.shape[1])
        return weights @ rest, copies, *np.linalg.eigh(spread.T @ spread)

    def test(self, fold: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """(ridges, 6, objects): the squared motion and its error; the target's product with the
        moved point, and with one that took another's turn; and the first two for far labels.
        """
        study, group, (start, end) = self.study, self.action.group, moves
        centre, copies, variances, turn = self.learn(np.setdiff1d(self.members, fold))
        decoder = copies.reshape(-1, len(centre)) @ turn
        here, there = (study.within[moves] @ turn)[:, :, None]
        turns = group.multiply(self.elements[end], group.inverse(self.elements[start]))
        given = ((study.points[start] - centre) @ turn)[:, None] / (
            variances + study.ridges[:, None]
        )
        before = torch.from_numpy(given.reshape(-1, len(centre)) @ decoder.T).reshape(
            1, len(start), -1, copies.shape[1]
        )
        moved = (self.action.apply(t[None], before) - before for t in (turns, turns.roll(1, 0)))
        changes = (one.reshape(-1, len(decoder)).numpy() @ decoder for one in moved)
        guess, wrong = (here + change.reshape(given.shape) for change in changes)
        motion = np.broadcast_to((there - here) ** 2, guess.shape)
        sums = np.stack(
            [x.sum(2) for x in (motion, (guess - there) ** 2, guess * there, wrong * there)]
        )
        apart = np.diff(study.waves.labels.places[study.place_of[moves]], axis=0)[0]
        sums = np.r_[sums, sums[:2] * (2 * abs(apart) > (study.waves.periods or 0)).any(1)[:, None]]
        return sums.reshape(6, len(fold), -1, len(_RIDGES)).sum(2).transpose(2, 0, 1)


def _pairs(rows: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """(2, count): different rows."""
    start = random.integers(len(rows), size=count)
    return rows[np.stack([start, (start + random.integers(1, len(rows), count)) % len(rows)])]
