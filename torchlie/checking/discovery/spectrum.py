"""The generators that leave a function's graph in place: LiePCA, with gradients as normals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlie._batch import seeded_normal
from torchlie.checking.discovery.algebra import closed, flow, orthonormal
from torchlie.checking.discovery.responses import CannotTell, Responses

# One input in so many is held out. The others must give so many equations for each unknown:
# with fewer, the lowest error of a model with no symmetry comes near that of a learned one.
_HELD_OUT, _EQUATIONS = 4, 3
# Central differences in float32 are most accurate at the first. The others outweigh coarser
# rounding, and the small jumps of a forest or of a quantised network.
_NUDGES = 4e-3, 3e-2, 0.2
# Slopes this far from the differences at every nudge are rough, or have missed a `detach`ed path.
_DISAGREEMENT = 0.05
# The errors of a symmetry are this many times smaller than the next. With none, they rise evenly.
_GAP = 3
# A model ignores the axes along which its gradient is under this share of the mean, if all others
# have so many times as much.
_IGNORED, _HEEDED = 0.06, 5
# Any model seems to ignore a direction in which the inputs are this thin.
_THIN = 0.1
# Saturated units seem invariant to scale. Either the typical slope is under the first share of the
# steepest tenth's, or slopes miss the second share of a finite change (trained networks: 0.3).
_FLAT, _MISSED = 0.01, 0.4
# In spreads of the inputs: far enough to cross kinks and jumps, and to stay among the inputs.
_STEP = 0.4
_REFINEMENTS, _CONTROLS = 3, 3
# Errors below this are rounding in float32, which refining would only add to.
_EXACT = 5e-7


class Algebra(NamedTuple):
    """An orthonormal basis, what finite steps in it change, and that over what others change."""

    basis: Tensor
    change: float
    finite_error: float


class Spectrum:
    """The error of every generator: its slope, over the slope that unrelated gradients would give.

    Attributes:
        errors, directions: The generalised eigenpairs, with the errors ascending.
        is_saturated, is_rough: Whether the slopes miss most of what the output does, or are noise.
        is_blind: Whether the inputs hardly leave a subspace, and the model seems not to mind.
    """

    def __init__(self, responses: Responses, seed: int) -> None:
        self.responses, self.seed, dim, width = responses, seed, responses.dim, responses.width
        self._is_held = torch.arange(responses.count) % _HELD_OUT == _HELD_OUT - 1
        needed, searched = _EQUATIONS * dim * (dim + 1), ~self._is_held.repeat_interleave(width)
        if min(int(searched.sum()), responses.distinct) < needed or not self._is_held.any():
            least = max(math.ceil(needed / width) * _HELD_OUT // (_HELD_OUT - 1) + 1, _HELD_OUT)
            raise CannotTell(f"there are too few inputs: give {least} that differ")
        noise = responses.sizes(torch.zeros(dim, dim + 1).double()).nanmean()
        if noise > _NUDGES[0] + 10 * responses.rounding:
            raise CannotTell("the output is random: it differs between two calls")
        self._random = orthonormal(seeded_normal((_CONTROLS, dim, dim + 1), seed, noise))
        slopes, self.is_rough = self._slopes()
        sizes = slopes.flatten(1).norm(dim=1)
        if (sizes > 0).double().mean() < 0.5:
            raise CannotTell("the output is saturated: it does not change around most inputs")
        missed = torch.cat([self._missed(slopes, one, _STEP / 2) for one in self._random], 1)
        gap, whole = missed.nanmean(1)
        self.is_saturated = sizes.median() <= _FLAT * sizes.quantile(0.9) or gap > _MISSED * whole

        # No input counts for more than a typical one, however steep the function is there.
        weights = (sizes.median() / sizes).clamp_max(1).nan_to_num(1)
        self._weights = searched * weights / searched.sum().sqrt()
        slopes = slopes * self._weights[:, None, None]
        # Without points among the inputs, a translation moves nothing and is left out.
        self._rows, columns = slopes[..., :-1], dim + responses.inputs.holds_points
        # The points are white, so whitening the gradients leaves a plain eigenproblem.
        root, ignores = _whitening(slopes[..., -1])
        self.is_blind = ignores and responses.thinness < _THIN
        white = (root @ slopes[..., :columns]).flatten(1)
        squares, vectors = torch.linalg.eigh(white.T @ white)
        self.errors = squares.clamp_min(0).sqrt()
        self.directions = pad(root @ vectors.T.unflatten(1, (dim, -1)), (0, dim + 1 - columns))

    def _slopes(self) -> tuple[Tensor, bool]:
        """By autograd, or else by the shortest nudge that is smooth; and whether none is."""
        for nudge in (None, *_NUDGES):
            try:
                slopes = self.responses.slopes(nudge)
            except RuntimeError:  # no graph, or a step through NumPy
                if nudge is None:
                    continue
                raise
            limit = _DISAGREEMENT * slopes[..., :-1].square().mean((1, 2)).sqrt().median()
            gaps = (self._missed(slopes, self._random[0], one)[0].nanmedian() for one in _NUDGES)
            if slopes.isfinite().all() and any(gap <= limit for gap in gaps):
                return slopes, False
        return slopes, True

    def _missed(self, slopes: Tensor, motion: Tensor, step: float) -> Tensor:
        """(2, rows): how far the slopes along a motion are from differences, and their size."""
        expected, sums = (slopes[..., :-1] * motion).sum((1, 2)), self.responses.sums
        found = (sums(step * motion) - sums(-step * motion)) / (2 * step)
        return torch.stack([found - expected, expected]).abs()

    def gaps(self, limit: float) -> list[int]:
        """The numbers of errors within `limit` that stand apart from the rest, largest first."""
        errors = [*self.errors.clamp_min(self.responses.rounding).tolist(), torch.inf]
        counts = range(int((self.errors <= limit).sum()), 0, -1)
        return [count for count in counts if errors[count] >= _GAP * errors[count - 1]]

    def change(self, *motions: Tensor) -> Tensor:
        """What each does to held-out inputs. A mean square would be that of a few outliers."""
        return torch.stack([self.responses.sizes(one)[self._is_held].nanmean() for one in motions])

    def change_along(self, generators: Tensor) -> Tensor:
        """The same for a finite step along each member of an orthonormal basis of their span."""
        basis = enumerate(orthonormal(generators))
        return self.change(*(flow(one, _STEP * (-1) ** place) for place, one in basis))

    def algebra(self, count: int) -> Algebra:
        """The Lie algebra nearest to the lowest directions, and how it does on held-out inputs."""
        basis, others = orthonormal(self.directions[:count]), self.directions[count:]
        if len(others) and self.errors[count - 1] > min(_EXACT, 4 * self.responses.rounding):
            basis = closed(self._refined(basis, others))
            basis[..., -1] *= self.responses.inputs.holds_points
        others = orthonormal(others) if len(others) else basis
        mixtures = seeded_normal((min(_CONTROLS, len(others)), len(others)), self.seed, basis)
        usual = self.change_along(torch.tensordot(mixtures, others, 1)).mean()
        largest = self.change_along(basis).max()
        return Algebra(basis, float(largest), float((largest / usual).nan_to_num(torch.inf)))

    def _refined(self, basis: Tensor, others: Tensor) -> Tensor:
        """Gauss-Newton steps on finite motions. They mend the error of differences."""
        inverse = torch.linalg.pinv(self._rows.flatten(1) @ others.flatten(1).T)
        sums, step = self.responses.sums, _STEP / 2
        for _ in range(_REFINEMENTS):
            slopes = torch.stack([sums(flow(one, step)) - sums(flow(one, -step)) for one in basis])
            slopes = slopes.nan_to_num(0, 0, 0) * self._weights / (2 * step)
            correction = torch.tensordot(slopes @ inverse.T, others, 1)
            basis = orthonormal(basis - correction)
            if correction.norm() < 100 * self.responses.rounding:
                break
        return basis


def _whitening(gradients: Tensor) -> tuple[Tensor, bool]:
    """The inverse root of their second moments, with the mean along axes that the model ignores.

    Otherwise those would be judged by the little that is left of their own gradient. Also whether
    there are any.
    """
    values, axes = torch.linalg.eigh(gradients.T @ gradients)
    count = int((values < _IGNORED**2 * values.mean()).sum())
    if ignores := bool(count and values[count] > _HEEDED**2 * values[count - 1]):
        values[:count] = values.mean()
    return axes * values.clamp_min(_IGNORED**4 * values.mean()).rsqrt() @ axes.T, ignores
