"""Rows that show several objects, and one linear operator that moves them all.

Each object's rows are a series in their labels, with coefficients C and a mean m. Turning the
label turns C, so ridge regression of the turned point on the point itself gives
I + Σ Cᵀ (ρ(g) − I) C · (Σ CᵀC + mmᵀ + λ)⁻¹, with sums over the objects. The ridge λ and the
harmonics are chosen by how well that moves objects which were held out.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor

from torchlie._batch import identity
from torchlie.detection.labelled.chance import SIGNIFICANT, like
from torchlie.detection.labelled.curve import Curve
from torchlie.detection.labelled.waves import Waves
from torchlie.detection.model.series import orbit_of
from torchlie.detection.result.operator import Operator
from torchlie.groups import Action
from torchlie.groups.base import Sizes

# Of the variance within objects.
_RIDGES = [10.0**-power for power in range(8)]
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


def centred(clouds: Tensor, objects: np.ndarray) -> Tensor:
    """Clouds (..., N, D) less each row's object's mean."""
    index, counts = torch.from_numpy(objects).to(clouds.device), np.bincount(objects)
    sums = clouds.new_zeros(*clouds.shape[:-2], len(counts), clouds.shape[-1])
    means = sums.index_add_(-2, index, clouds) / like(counts[:, None], clouds)
    return clouds - means.index_select(-2, index)


def aligned(points: Tensor, curve: Curve) -> Tensor | None:
    """The points less their objects' own offsets from the curve; None if those are the means.

    The mean of an object that was seen on part of the circle holds some of the curve itself.
    """
    objects, basis = curve.waves.labels.objects, torch.from_numpy(curve.basis.T)
    assert objects is not None
    within = centred(basis, objects)
    if torch.allclose(within, basis, atol=1e-9):
        return None
    loadings = like(np.linalg.pinv(within.numpy(), 1e-4), points) @ centred(points, objects)
    fitted = like(basis.numpy(), points) @ loadings
    return fitted + centred(points - fitted, objects)


class _Plan(NamedTuple):
    harmonics: tuple[int, ...]
    shared: bool  # one series serves all the objects, as it must if each has few labels


class _Trial(NamedTuple):
    transfer: float
    errors: np.ndarray  # for each object that was held out
    plan: _Plan
    ridge: float


class Moved(NamedTuple):
    operator: Operator
    transfer: float
    # Of the variance within objects, by harmonic, strongest first. It is empty unless the objects
    # have orbits of their own, and then `p_value` is the chance of that.
    shares: dict[int, float]
    p_value: float


def fit_operator(points: Tensor, waves: Waves, chosen: list[int], explained: float) -> Moved | None:
    """For points (N, D), of which one curve with the `chosen` harmonics has `explained` a share."""
    labels, given = waves.labels, points.cpu().double()
    if labels.objects is None or labels.objects.max() == 0:
        return None
    mean, axes = given.mean(0), identity(given.shape[1], given)
    if len(axes) > min(len(given), _COMPONENTS):
        axes = torch.linalg.svd(given - mean, full_matrices=False).Vh[:_COMPONENTS]
    study = _Study(waves, (given - mean) @ axes.T, labels.objects, labels.place_of)
    usual = int(np.median(study.distinct))
    plans = [_Plan(tuple(sorted(chosen)), shared) for shared in (True, False)]
    plans += [_Plan(tuple(waves.slowest(room)), False) for room in (usual // 2, usual - 1)]
    best = study.best([plan for plan in dict.fromkeys(plans) if plan.harmonics])
    if best is None:
        return None
    (small,) = study.operators(best.plan, np.arange(len(study.rows)), [best.ridge])
    sizes = waves.blocks(list(best.plan.harmonics))[0]
    maps = (part @ axes for part in _fewest_copies(small, sizes))
    tensors = (like(part.numpy(), points) for part in (mean + small.centre @ axes, *maps))
    operator = Operator(_action(waves, best.plan, points), *tensors)
    is_more = best.transfer > max(_MOSTLY, explained + _BY_ORDER)
    if not is_more or (p_value := study.chance_of_order(best)) > SIGNIFICANT:
        return Moved(operator, max(best.transfer, 0.0), {}, 1.0)
    power = np.array([float(part.square().sum()) for part in small.decoder.split(sizes, 1)])
    power[waves.moments.trace[list(best.plan.harmonics)] == 1] *= 2  # half a turn in each step
    shares = zip(best.plan.harmonics, (best.transfer * power / power.sum()).tolist(), strict=True)
    named = {k: share for k, share in sorted(shares, key=lambda pair: -pair[1]) if share > _FAINT}
    return Moved(operator, best.transfer, named, p_value)


def _fewest_copies(operator: Operator, sizes: Sizes) -> Tensor:
    """The encoder and the decoder. Mixing a harmonic's copies changes nothing, and many objects
    span fewer than they are.
    """
    blocks, least = [], _NEGLIGIBLE * operator.decoder.square().sum()
    for block in torch.stack([operator.encoder, operator.decoder], 1).split(sizes, 2):
        power, mixtures = torch.linalg.eigh(block[:, 1].flatten(1) @ block[:, 1].flatten(1).T)
        blocks.append(torch.tensordot(mixtures.T[power >= min(least, power[-1])], block, 1))
    count = max(map(len, blocks))
    padded = [torch.cat([b, b.new_zeros(count - len(b), *b.shape[1:])]) for b in blocks]
    return torch.cat(padded, 2).transpose(0, 1)


def _action(waves: Waves, plan: _Plan, tensor: Tensor) -> Action:
    sizes, weights = waves.blocks(list(plan.harmonics))
    return orbit_of(waves.labels.group, sizes, weights, tensor.new_zeros(sum(sizes))).action


@dataclass(frozen=True, eq=False)
class _Study:
    """On the CPU, in float64, since the best ridge can be far below what float32 resolves."""

    waves: Waves
    points: Tensor  # (N, r)
    objects: np.ndarray
    place_of: np.ndarray

    @cached_property
    def rows(self) -> list[np.ndarray]:
        order = np.argsort(self.objects, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.objects))[:-1])

    @cached_property
    def distinct(self) -> np.ndarray:
        """How many different labels each object has."""
        return np.array([len(set(self.place_of[rows])) for rows in self.rows])

    @cached_property
    def within(self) -> Tensor:
        return centred(self.points, self.objects)

    def _features(self, plan: _Plan, action: Action) -> Tensor:
        """(N, V·n): the orbits of V base points, which span the harmonics with mean square 1."""
        sizes = self.waves.blocks(list(plan.harmonics))[0]
        count = max(sizes) if action.group.spin and not self.waves.labels.on_sphere else 1
        bases = np.hstack([np.eye(count, size)[:, ::-1] * size**0.5 for size in sizes])
        elements = torch.from_numpy(self.waves.elements)
        orbits = action.apply(elements[None], torch.from_numpy(bases)[None, None])
        return orbits[0].flatten(1)[self.place_of]

    def operators(self, plan: _Plan, taught: np.ndarray, ridges: list[float]) -> list[Operator]:
        """From the objects `taught`, for each ridge; none if they have too few labels for it."""
        needed = 0 if plan.shared else self.waves.moments.trace[list(plan.harmonics)].sum()
        members = [self.rows[one] for one in taught if self.distinct[one] > needed]
        if not members:
            return []
        action = _action(self.waves, plan, self.points)
        features = self._features(plan, action)
        varying = centred(features, self.objects)
        groups = [np.concatenate(members)] if plan.shared else members
        solvers = [torch.linalg.pinv(varying[g], atol=_RESOLVED * len(g) ** 0.5) for g in groups]
        series = torch.stack([s @ self.within[g] for s, g in zip(solvers, groups, strict=True)])
        # An object counts less if its labels magnify its noise more.
        shares = 1 / torch.stack([solver.square().sum() for solver in solvers]).clamp_min(1e-12)
        shares = shares / shares.sum()
        copies = series * shares.sqrt()[:, None, None]
        series = series.expand(len(members), -1, -1)
        shares = shares.expand(len(members)) / (len(members) // len(groups))
        rests = [self.points[m] - features[m] @ own for m, own in zip(members, series, strict=True)]
        centre = shares @ torch.stack([rest.mean(0) for rest in rests])
        rests = [(r - centre) * (s / len(r)).sqrt() for r, s in zip(rests, shares, strict=True)]
        spread = torch.cat([*rests, copies.flatten(0, 1)])
        variances, axes = torch.linalg.eigh(spread.T @ spread)
        decoder = copies.reshape(-1, action.sizes.shape[1], len(axes))
        turned, unit = decoder @ axes, self.within.square().sum(1).mean()
        encoders = (turned / (variances + ridge * unit) @ axes.T for ridge in ridges)
        return [Operator(action, centre, encoder, decoder) for encoder in encoders]

    def best(self, plans: list[_Plan]) -> _Trial | None:
        """The plan and the ridge that best move the objects which they were not taught."""
        random = np.random.default_rng(self.waves.seed)
        moving = random.permutation(np.flatnonzero(self.distinct > 1))
        folds = [fold[:_HELD_OUT] for fold in np.array_split(moving, min(_FOLDS, len(moving)))]
        folds = folds[: math.ceil(_HELD_OUT / len(folds[0]))]
        each = math.ceil(_MOVES / sum(map(len, folds)))
        pairs = [np.hstack([_pairs(self.rows[one], each, random) for one in f]) for f in folds]
        best = None
        for plan in plans:
            sums = []
            for fold, (start, end) in zip(folds, pairs, strict=True):
                taught = np.setdiff1d(np.arange(len(self.rows)), fold)
                operators = self.operators(plan, taught, _RIDGES)
                sums.append([self._sums(one, start, end, len(fold)) for one in operators])
            for ridge, *parts in zip(_RIDGES, *sums, strict=False):
                motion, errors, followed = np.hstack(parts)
                # Forgetting the pose halves the error of mere noise. A true gain is at most twice
                # what follows the target.
                gain = min(motion.sum() - errors.sum(), 4 * followed.sum())
                transfer = float(gain / max(motion.sum(), 1e-300))
                if best is None or 1 - transfer < (1 - _BETTER) * (1 - best.transfer) - _NEGLIGIBLE:
                    best = _Trial(transfer, errors, plan, ridge)
        return best

    def _sums(self, operator: Operator, start: Any, end: Any, objects: int) -> np.ndarray:
        """For each object: its squared motion, the error in it, and the product with the target."""
        group, elements = operator.action.group, torch.from_numpy(self.waves.elements)
        first, last = elements[self.place_of[start]], elements[self.place_of[end]]
        turns = group.log(group.multiply(last, group.inverse(first)))
        guess = operator.motion(turns, operator.encode(self.points[start]))
        here, there = self.within[start], self.within[end]
        parts = [(there - here) ** 2, (here + guess - there) ** 2, (here + guess) * there]
        return torch.stack(parts).reshape(3, objects, -1).sum(2).numpy()

    def chance_of_order(self, best: _Trial) -> float:
        """A sign test over the objects. Words that each have their own direction can be put in any
        order by some operator, and so the labels' order must do far better than another.
        """
        count = len(self.waves.elements)
        # With few labels, many a random order would go round the same circle.
        shuffled = np.random.default_rng(self.waves.seed).permutation(count)
        order = np.r_[0, 2, 1, 3:count] if count <= _FEW_LABELS else shuffled
        other = replace(self, place_of=order[self.place_of]).best([best.plan])
        if other is None or best.transfer - other.transfer < _BY_ORDER:
            return 1.0
        return float(bdtrc(int((best.errors < other.errors).sum()) - 1, len(best.errors), 0.5))


def _pairs(rows: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """(2, count): different rows."""
    start = random.integers(len(rows), size=count)
    return rows[np.stack([start, (start + random.integers(1, len(rows), count)) % len(rows)])]
