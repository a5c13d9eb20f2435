"""How a model's outputs respond to affine motions of its inputs.

A motion is a matrix (d, d + 1) that adds M·(x, 1) to each point. All are in whitened coordinates,
in which the inputs have mean 0 and covariance I, so that nothing depends on frames or units.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlie._batch import seeded_normal
from torchlie.checking.leaves import as_tensors
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.pytrees import find_tensors, match_types
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.domains.rows import RowInputs
from torchlie.symmetry.types import INVARIANT
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.coordinates import Points
from torchlie.symmetry.types.entries import Vectors

# A spread within so many units of the last place is rounding.
_ROUNDING = 16
# Inputs this much thinner along some direction than along another lie in a subspace.
_THIN = 1e-3
# Each output counts in units of its own spread, but of no less than this share of the largest:
# what is zero but for rounding must not be magnified.
_FAINTEST = 1e-4
# Random sums of the outputs that are differentiated, each in one backward pass.
_MOST_SUMS = 8
# Central differences in float32 are most accurate at the first. The others outweigh coarser
# rounding, and the small jumps of a forest or of a quantised network.
_STEPS = 4e-3, 3e-2, 0.2
# Slopes this far from the differences at every step are rough, or have missed a `detach`ed path.
_DISAGREEMENT = 0.05


class CannotTell(Exception):
    """These inputs and outputs do not show the symmetry. The message says why."""


class _Part(NamedTuple):
    """A batch in float64, and its outputs.

    Attributes:
        owners: The sample of each row, for each input that moves and each output, by its path.
        points: The same tensors, if they move, as whitened (x, 1) or (v, 0); zero at padding.
        real: For each tensor, which entries are finite and no padding.
    """

    batch: InputBatch
    outputs: dict[str, Tensor]
    owners: dict[str, Tensor]
    points: dict[str, Tensor]
    real: dict[str, Tensor]


# What is added to the whitened points of a part's tensor.
_Shift = Callable[[_Part, str], Tensor]


def _along(motion: Tensor) -> _Shift:
    return lambda part, path: part.points[path] @ motion.T


class Responses:
    """A model on some batches of vectors, point sets or graphs.

    Attributes:
        whitening: (d + 1, d + 1), from the user's coordinates to whitened ones.
        types: Of the inputs that move and of all outputs. Paths start with "input" or "output".
        width: How many independent equations an input gives, at a low estimate.
        distinct: How many points differ.
    """

    def __init__(
        self, runner: Runner, setup: Setup, given: Sequence[InputBatch], seed: int
    ) -> None:
        self.runner, self.seed = runner, seed
        batches = list(map(_in_float64, given))
        inputs = setup.inputs(batches[0])
        assert isinstance(inputs, RowInputs)
        self.inputs, self.dim = inputs, inputs.group.dim
        first = as_tensors(runner.first_accepted(lambda: runner(runner.place(batches[0]))))
        self._shapes = {path: x.shape[1:] for path, x, _ in find_tensors(first, "output")}
        self.types, precisions = _types(inputs, first, setup)
        self.rounding = max(torch.finfo(runner.dtype).eps, *precisions.values())

        self.parts = [self._part(batch) for batch in batches]
        points = self._all(f"input{inputs.path}", lambda part: part.points)
        points = points.reshape(-1, self.dim + 1)
        points = points[points.any(1), :-1]
        self.whitening = _whitening(points, self.affine, torch.finfo(runner.dtype).eps)
        self.parts = list(map(self._whitened, self.parts))
        self._colouring = self.whitening.inverse()[:-1, :-1]
        self._weights = {path: self._weight(path, eps) for path, eps in precisions.items()}
        if not any(weight.any() for weight in self._weights.values()):
            raise CannotTell("the output is the same for all inputs")
        count = sum(map(len, batches))
        entries = sum(one.numel() for part in self.parts for one in part.outputs.values())
        self.width = max(1, min(_MOST_SUMS, entries // count, len(points) // count))
        self.distinct = len(points.unique(dim=0))
        if self.size(torch.zeros_like(self.whitening[:-1])) > _STEPS[0] + 10 * self.rounding:
            raise CannotTell("the output is random: it differs between two calls")

    def on(self, given: Sequence[InputBatch]) -> "Responses":
        """The same on other batches, in the same coordinates and units."""
        other = copy(self)
        other.parts = [self._whitened(self._part(_in_float64(batch))) for batch in given]
        return other

    def _whitened(self, part: _Part) -> _Part:
        return part._replace(points={p: x @ self.whitening.T for p, x in part.points.items()})

    def moments(self) -> Iterator[Tensor]:
        """The mean of (x, 1)(x, 1)ᵀ for each tensor that moves."""
        for path in self.parts[0].points:
            points = self._all(path, lambda part: part.points).reshape(-1, self.dim + 1)
            yield points.T @ points / points.any(1).sum().clamp_min(1)

    @property
    def affine(self) -> bool:
        """Whether translations move any input."""
        return self.inputs.holds_points

    def _run(self, batch: InputBatch) -> dict[str, Tensor]:
        result = as_tensors(self.runner(self.runner.place(batch)))
        found = (one for one in find_tensors(result, "output") if one.path in self.types)
        # A model that squeezes its output loses the first axis of a batch of one.
        return {path: x.cpu().double().reshape(-1, *self._shapes[path]) for path, x, _ in found}

    def _part(self, batch: InputBatch) -> _Part:
        outputs = {path: one.detach() for path, one in self._run(batch).items()}
        part = _Part(batch, outputs, {}, {}, {})
        tensors = {f"input{path}": one for path, one in batch.tensors().items()} | outputs
        for path, kind in self.types.items():
            x, inner = tensors[path], None if path in outputs else path.removeprefix("input")
            if x.isnan().any():
                raise CannotTell(f"the {path} holds NaN")
            if (owners := self.inputs.owners(batch, x, inner)) is None:
                raise ValueError(
                    f"Expected the {path} to have a row for each input, node or edge, got shape "
                    f"{tuple(x.shape)} for {len(batch)} inputs. Point sets are (B, N, d)."
                )
            real = self.inputs.real_entries(batch, x)
            real = x.isfinite() if real is None else real & x.isfinite()
            part.owners[path], part.real[path] = owners, real
            if not kind.is_invariant:
                lifted = pad(x, (0, 1), value=float(kind == Points()))
                part.points[path] = lifted.where(real.all(-1, keepdim=True), 0)
        return part

    def _all(self, path: str, pick: Callable[[_Part], dict[str, Tensor]]) -> Tensor:
        return torch.cat([pick(part)[path] for part in self.parts])

    def _weight(self, path: str, eps: float) -> Tensor:
        """One over the spread of each entry of an output; 0 if it is constant."""
        real = self._all(path, lambda part: part.real)
        values = self._all(path, lambda part: part.outputs).where(real, torch.nan)
        spreads = (values - values.nanmean(0)).square().nanmean(0).sqrt().nan_to_num()
        varies = spreads > _ROUNDING * eps * values.abs().nanmean(0)
        if self.types[path].is_invariant:
            return (1 / spreads.clamp_min(_FAINTEST * spreads.max())).where(varies, 0)
        size = self._all(path, lambda part: part.points)[..., :-1].square().mean().sqrt()
        return (1 / size).where(varies.any(), 0)

    def _change(self, part: _Part, shift: _Shift) -> dict[str, Tensor]:
        """f(x + shift) − (f(x) + shift) for each output, as rows in units of its spread."""

        def move(path: str, x: Tensor) -> Tensor:
            return x + shift(part, path) @ self._colouring.T if path in part.points else x

        changes = {}
        for path, after in self._run(part.batch.map(lambda p, x: move(f"input{p}", x))).items():
            change = (after - move(path, part.outputs[path])).where(part.real[path], 0)
            change = change @ self.whitening[:-1, :-1].T if path in part.points else change
            changes[path] = (change * self._weights[path]).reshape(len(change), -1)
        return changes

    def _summed(self, number: int, shift: _Shift) -> Tensor:
        """(samples, sums): the changes of one batch, added up with random signs."""
        part = self.parts[number]
        total = torch.zeros(len(part.batch), self.width, dtype=torch.float64)
        for place, (path, change) in enumerate(self._change(part, shift).items()):
            signs = self._signs((self.width, *change.shape), number, place)
            total = total.index_add(0, part.owners[path], (signs * change).sum(-1).T)
        return total

    def _signs(self, shape: Sequence[int], *key: int) -> Tensor:
        """Near ±1, so that nothing is lost, but not at it, or equal terms would often cancel."""
        normal = seeded_normal(shape, hash((self.seed, *key)), self.whitening)
        return 0.8 * normal.sign() + 0.24 * normal

    def sums(self, motion: Tensor, first: int | None = None) -> Tensor:
        """(rows,): what one motion does to each row of `slopes`, or to the `first` batches'."""
        numbers = range(len(self.parts))[:first]
        return torch.cat([self._summed(n, _along(motion)).detach() for n in numbers]).flatten()

    def sizes(self, motion: Tensor) -> Tensor:
        """(samples,): how much the outputs change under a motion; NaN where undefined."""
        found = []
        for part in self.parts:
            total = torch.zeros(len(part.batch), dtype=torch.float64)
            for path, change in self._change(part, _along(motion)).items():
                total.index_add_(0, part.owners[path], change.detach().square().mean(1))
            found.append(total)
        return torch.cat(found).sqrt()

    def size(self, motion: Tensor) -> float:
        """The mean of that. A mean square would be that of the few that leave the training data."""
        return float(self.sizes(motion).nanmean())

    def slopes(self) -> tuple[Tensor, Tensor, bool]:
        """The derivatives of `sums`, by autograd, or else by the shortest step that is smooth.

        Returns:
            (rows, d, d + 1) along each entry of a motion; and (rows, d, tensors that move) along
            each axis, if the points of one tensor go forward or back at random; and whether no
            step was smooth.
        """
        methods: list[Callable[..., Tensor]] = [partial(_differences, step) for step in _STEPS]
        for method in (_gradients, *methods):
            try:
                slopes = torch.cat([self._slopes(n, method) for n in range(len(self.parts))])
            except RuntimeError:  # no graph, or a step through NumPy
                if method is _gradients:
                    continue
                raise
            is_usable = method is not _gradients or bool(slopes.isfinite().all())
            if is_smooth := is_usable and self._agree(slopes):
                break
        slopes = slopes.nan_to_num(0, 0, 0)
        return slopes[..., : self.dim + 1], slopes[..., self.dim + 1 :], not is_smooth

    def _slopes(self, number: int, differentiate: Callable[..., Tensor]) -> Tensor:
        part = self.parts[number]
        extended = {}
        for place, (path, points) in enumerate(part.points.items()):
            signs = self._signs(points.shape[:-1], number, place, 0) * points.any(-1)
            column = torch.eye(len(part.points))[place]
            extended[path] = torch.cat([points, signs[..., None] * column], -1)

        def summed(motions: Tensor) -> Tensor:
            def shift(part: _Part, path: str) -> Tensor:
                return torch.einsum("nij,n...j->n...i", motions[part.owners[path]], extended[path])

            return self._summed(number, shift)

        shape = len(part.batch), self.dim, self.dim + 1 + len(part.points)
        return differentiate(summed, torch.zeros(shape, dtype=torch.float64)).flatten(0, 1)

    def _agree(self, slopes: Tensor) -> bool:
        motion = seeded_normal((self.dim, self.dim + 1), self.seed, slopes)
        motion /= motion.norm()
        expected = (slopes[..., : self.dim + 1] * motion).sum((1, 2))
        for step in _STEPS:
            found = (self.sums(step * motion, 1) - self.sums(-step * motion, 1)) / (2 * step)
            gap = (found - expected[: len(found)]).abs().nanmedian()
            if gap <= _DISAGREEMENT * slopes.square().mean((1, 2)).sqrt().nanmedian():
                return True
        return False


def _in_float64(batch: InputBatch) -> InputBatch:
    return batch.map(lambda _, x: x.cpu().double() if x.is_floating_point() else x.cpu().clone())


def _gradients(summed: Callable[[Tensor], Tensor], zero: Tensor) -> Tensor:
    with torch.enable_grad():
        totals = summed(zero.requires_grad_()).sum(0)
        slopes = [torch.autograd.grad(one, zero, retain_graph=True)[0] for one in totals]
        return torch.stack(slopes, 1)


def _differences(step: float, summed: Callable[[Tensor], Tensor], zero: Tensor) -> Tensor:
    nudges = step * torch.eye(zero[0].numel()).to(zero).view(-1, 1, *zero.shape[1:])
    slopes = [(summed(zero + one) - summed(zero - one)).detach() for one in nudges]
    return torch.stack(slopes, -1).unflatten(-1, zero.shape[1:]) / (2 * step)


def _types(
    inputs: RowInputs, result: object, setup: Setup
) -> tuple[dict[str, Type], dict[str, float]]:
    """The type of all that moves or is returned, and the precision of each output."""
    outputs = match_types(result, setup.output_types, "output_types")
    types = {f"input{path}": kind for path, kind in inputs.types.items()}
    precisions = {}
    for path, x, _ in find_tensors(result):
        if path in outputs:
            if x.is_complex():
                raise ValueError(f"Expected a real output{path}. Return torch.view_as_real of it.")
            types[f"output{path}"] = inputs.suited(outputs[path], x, f"output{path}")
            precisions[f"output{path}"] = torch.finfo(x.dtype).eps if x.is_floating_point() else 0
    for path, kind in types.items():
        if kind not in (INVARIANT, Points(), Vectors()):
            raise ValueError(
                f'Expected "invariant", "vectors" or "points" for the {path}, got {kind}: no '
                "other type says what every matrix does."
            )
    return types, precisions


def _whitening(points: Tensor, affine: bool, eps: float) -> Tensor:
    """The matrix on (x, 1) that gives the points covariance I, and mean 0 if they may move."""
    count, dim = points.shape
    if count <= dim:
        raise CannotTell(f"there are too few inputs for {dim} coordinates")
    centre = points.mean(0) if affine else points.new_zeros(dim)
    spreads = (points - centre).square().mean(0).sqrt()
    noise = _ROUNDING * eps * points.square().mean(0).sqrt()
    if constant := (spreads <= noise).nonzero()[:, 0].tolist():
        raise CannotTell(f"the inputs lie in a subspace: their coordinates {constant} are constant")
    scaled = (points - centre) / spreads
    variances, axes = torch.linalg.eigh(scaled.T @ scaled / count)
    if (rank := int((variances > _THIN**2).sum())) < dim:
        raise CannotTell(f"the inputs lie in a subspace, of dimension {rank} in {dim}")
    linear = axes / variances.sqrt() @ axes.T / spreads
    whitening = torch.block_diag(linear, linear.new_ones(1, 1))
    whitening[:-1, -1] = -linear @ centre
    return whitening
