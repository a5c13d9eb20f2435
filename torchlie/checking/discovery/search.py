"""The generators that leave a function's graph in place: LiePCA, with gradients as normals."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlie._batch import seeded_normal
from torchlie.checking.discovery.algebra import closed, orthonormal, square
from torchlie.checking.discovery.slopes import CannotTell, Responses

# The errors of a symmetry are this many times smaller than the next. With none, they rise evenly.
_GAP = 3
# A model ignores the axes along which its gradient is under this share of the mean, if all others
# have so many times as much. The ridge only keeps the null invertible.
_IGNORED, _HEEDED, _RIDGE = 0.06, 5, 1e-6
# A typical gradient under this share of the steepest tenth's is that of a saturated output.
_SATURATED = 0.01
# Slopes that miss this share of a finite change are those of saturated units, which switch on and
# off. Trained networks stayed under 0.3.
_MISSED = 0.4
# In spreads of the inputs: far enough to cross kinks and jumps, and to stay among the inputs.
_STEP = 0.4
_REFINEMENTS, _CONTROLS = 3, 3


class Algebra(NamedTuple):
    """An orthonormal basis, its largest error, that under finite steps, and what those change."""

    basis: Tensor
    error: float
    finite_error: float
    change: float


class Spectrum:
    """The error of every generator: its slope, over the slope that unrelated gradients would give.

    Attributes:
        errors, directions: The generalised eigenpairs, with the errors ascending.
        is_saturated, is_rough: Whether the output has hardly any slope at most inputs, or none
            that can be trusted.
    """

    def __init__(self, responses: Responses) -> None:
        self.responses, dim = responses, responses.dim
        # Without points among the inputs, a translation moves nothing and is left out.
        self._free = (torch.arange(dim + 1) < dim + responses.affine).repeat(dim)
        rows, gradients, self.is_rough = responses.slopes()
        sizes = torch.cat([rows, gradients], -1).flatten(1).norm(dim=1)
        self.is_saturated = bool(sizes.median() <= _SATURATED * sizes.quantile(0.9))
        if (sizes > 0).double().mean() < 0.5:
            raise CannotTell(
                "the output is saturated: it does not change at all around most inputs"
            )
        # No input counts for more than a typical one, however steep the function is there.
        self._weights = (sizes.median() / sizes).clamp_max(1).nan_to_num(1) / len(rows) ** 0.5
        self._rows = rows.flatten(1)[:, self._free] * self._weights[:, None]
        weighted = (gradients * self._weights[:, None, None]).unbind(-1)
        terms = map(torch.kron, map(_moments, weighted), responses.moments())
        null = torch.stack(list(terms)).sum(0)[self._free][:, self._free]
        self._root = torch.linalg.cholesky(
            null + _RIDGE * null.diag().mean() * torch.eye(len(null))
        )
        scaled = torch.linalg.solve_triangular(self._root.T, self._rows, upper=True, left=False)
        squares, mixtures = torch.linalg.eigh(scaled.T @ scaled)
        self.errors = squares.clamp_min(0).sqrt()
        self.directions = self._whole(torch.linalg.solve(self._root.T, mixtures).T)

    def _whole(self, entries: Tensor) -> Tensor:
        generators = entries.new_zeros(len(entries), len(self._free))
        generators[:, self._free] = entries
        return generators.unflatten(1, (self.responses.dim, -1))

    def _entries(self, generators: Tensor) -> Tensor:
        return generators.flatten(1)[:, self._free]

    def error(self, basis: Tensor) -> float:
        """The largest in the span of these generators."""
        entries = self._entries(basis)
        scale = torch.linalg.qr((entries @ self._root).T).R
        return float(torch.linalg.matrix_norm(self._rows @ entries.T @ scale.inverse(), 2))

    def gaps(self, limit: float) -> list[int]:
        """The numbers of errors within `limit` that stand apart from the rest, largest first."""
        errors = [*self.errors.clamp_min(self.responses.rounding).tolist(), torch.inf]
        counts = range(int((self.errors <= limit).sum()), 0, -1)
        return [count for count in counts if errors[count] >= _GAP * errors[count - 1]]

    def changes_in_steps(self) -> bool:
        """Whether slopes fail to predict finite changes. Such a model seems invariant to scale."""
        random = seeded_normal((_CONTROLS, len(self.errors)), self.responses.seed, self._rows)
        motions, sums = _STEP / 2 * orthonormal(self._whole(random)), self.responses.sums
        found = torch.stack([sums(one) - sums(-one) for one in motions]) / 2
        expected = self._entries(motions) @ self._rows.T / self._weights
        return bool((found - expected).abs().nanmean() > _MISSED * expected.abs().mean())

    def algebra(self, count: int, held_out: Responses) -> Algebra:
        """The Lie algebra nearest to the lowest directions."""
        basis = closed(self._refined(orthonormal(self.directions[:count]), self.directions[count:]))
        basis = self._whole(self._entries(basis))
        others = self.directions[count:] if count < len(self.errors) else self.directions
        mixtures = seeded_normal((_CONTROLS, len(others)), self.responses.seed, basis)
        controls = torch.tensordot(mixtures, orthonormal(others), 1)
        usual = sum(held_out.size(flow(one / one.norm(), _STEP)) for one in controls) / _CONTROLS
        largest = max(held_out.size(flow(one, _STEP * (-1) ** n)) for n, one in enumerate(basis))
        return Algebra(basis, self.error(basis), largest / usual if usual else torch.inf, largest)

    def _refined(self, basis: Tensor, others: Tensor) -> Tensor:
        """Gauss-Newton steps on finite motions, which an exact symmetry passes exactly.

        They mend the error of differences, and do no harm to gradients.
        """
        inverse, step = torch.linalg.pinv(self._rows @ self._entries(others).T), _STEP / 2
        for _ in range(_REFINEMENTS if len(others) else 0):
            sums = self.responses.sums
            slopes = torch.stack([sums(flow(one, step)) - sums(flow(one, -step)) for one in basis])
            slopes = slopes.nan_to_num(0, 0, 0) * self._weights / (2 * step)
            correction = torch.tensordot(slopes @ inverse.T, others, 1)
            basis = orthonormal(basis - correction)
            if correction.norm() < 100 * self.responses.rounding:
                break
        return basis


def _moments(gradients: Tensor) -> Tensor:
    """Their second moments, with the mean along the axes that the model ignores.

    Otherwise those would be judged by the little that is left of their own gradient.
    """
    values, axes = torch.linalg.eigh(gradients.T @ gradients)
    count = int((values < _IGNORED**2 * values.mean()).sum())
    if count and values[count] > _HEEDED**2 * values[count - 1]:
        values[:count] = values.mean()
    return (axes * values @ axes.T).contiguous()


def flow(generator: Tensor, time: float) -> Tensor:
    """The motion exp(time · generator) − I."""
    return (torch.linalg.matrix_exp(time * square(generator)) - torch.eye(len(generator) + 1))[:-1]
