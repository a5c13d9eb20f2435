"""How a model's outputs respond to affine motions of its inputs.

A motion is a matrix (d, d + 1) that adds M·(x, 1) to each point. All are in whitened coordinates,
in which the inputs have mean 0 and covariance I, so that nothing depends on frames or units.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlie._batch import seeded_normal
from torchlie.checking.leaves import as_tensors
from torchlie.liepca.spectral import inverse_root
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.pytrees import find_tensors, match_types
from torchlie.symmetry import Points, Vectors
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.domains.rows import RowInputs
from torchlie.symmetry.types import INVARIANT

# A spread within so many units of the last place is rounding.
_ROUNDING = 16
# Inputs this much thinner along some direction than along another lie in a subspace.
_FLAT = 1e-3
# Each output counts in units of its own spread, but of no less than this share of the largest:
# what is zero but for rounding must not be magnified.
_FAINTEST = 1e-4
# Random sums of the outputs that are differentiated, each in one backward pass.
_MOST_SUMS = 8


class CannotTell(Exception):
    """These inputs and outputs do not show the symmetry. The message says why."""


class Responses:
    """A model on some batches of vectors, point sets or graphs.

    Attributes:
        whitening: (d + 1, d + 1), from the user's coordinates to whitened ones.
        thinness: The points' least spread along any direction, once each coordinate has spread 1.
        distinct, width: How many points differ, and how many equations each input gives.
        rounding: The precision of the model or of its outputs, whichever is coarser.
    """

    def __init__(self, runner: Runner, setup: Setup, given: Sequence[InputBatch]) -> None:
        self.runner, self.batches = runner, [one.map(lambda _, x: _exact(x)) for one in given]
        inputs, first = setup.inputs(self.batches[0]), self.batches[0]
        assert isinstance(inputs, RowInputs)
        self.inputs, self.dim, self.count = inputs, inputs.group.dim, sum(map(len, given))
        result = as_tensors(runner.first_accepted(lambda: runner(runner.place(first))))
        stated = match_types(result, setup.output_types, "output_types")
        outputs = {f"output{p}": (p, x) for p, x, _ in find_tensors(result) if p in stated}
        self.types = {f"input{path}": kind for path, kind in inputs.types.items()}
        self.types |= {n: inputs.suited(stated[p], x, n) for n, (p, x) in outputs.items()}
        self._shapes = {name: x.shape[1:] for name, (_, x) in outputs.items()}
        dtypes = [runner.dtype, *(x.dtype for _, x in outputs.values() if x.is_floating_point())]
        self.rounding = max(torch.finfo(dtype).eps for dtype in dtypes)

        # For each batch, by name: the outputs, each row's sample, and which entries count.
        self._outputs = [{n: x.detach() for n, x in self._run(b).items()} for b in self.batches]
        self._owners, self._real, lifted = zip(*map(self._read, range(len(given))), strict=True)
        points = _joined(lifted, f"input{inputs.path}").flatten(0, -2)
        points = points[points.any(1), :-1]
        self.whitening = _whitening(points, inputs.holds_points, torch.finfo(runner.dtype).eps)
        self.colouring = self.whitening.inverse()[:-1, :-1]
        self.spreads = self.colouring.norm(dim=1)
        self.thinness = float(torch.linalg.svdvals(self.colouring / self.spreads[:, None])[-1])
        self._points = [{n: x @ self.whitening.T for n, x in one.items()} for one in lifted]
        self._weights = {name: self._weight(name) for name in outputs}
        if not any(weight.any() for weight in self._weights.values()):
            raise CannotTell("the output is the same for all inputs")
        entries = sum(x.numel() for one in self._outputs for x in one.values())
        self.width = max(1, min(_MOST_SUMS, min(entries, len(points)) // self.count))
        self.distinct = len(points.unique(dim=0))

    def _run(self, batch: InputBatch) -> dict[str, Tensor]:
        found = find_tensors(as_tensors(self.runner(self.runner.place(batch))), "output")
        # A model that squeezes its output loses the first axis of a batch of one.
        shapes = self._shapes
        return {n: _exact(x).reshape(-1, *shapes[n]) for n, x, _ in found if n in shapes}

    def _read(self, number: int) -> tuple[dict[str, Tensor], ...]:
        """Owners, real entries, and points as (x, 1) or vectors as (v, 0), with zero at padding."""
        batch, outputs = self.batches[number], self._outputs[number]
        tensors = {f"input{path}": x for path, x in batch.tensors().items()} | outputs
        owners, real, lifted = {}, {}, {}
        for name, kind in self.types.items():
            x, path = tensors[name], None if name in outputs else name.removeprefix("input")
            if kind not in (INVARIANT, Points(), Vectors()) or x.is_complex():
                raise ValueError(
                    f'Expected a real {name} of type "invariant", "vectors" or "points", got '
                    f"{kind} in {x.dtype}: no other type says what every matrix does."
                )
            if (own := self.inputs.owners(batch, x, path)) is None:
                raise ValueError(
                    f"Expected the {name} to have a row for each input, node or edge, got shape "
                    f"{tuple(x.shape)} for {len(batch)} inputs. Point sets are (B, N, d)."
                )
            if x.isnan().any():
                raise CannotTell(f"the {name} holds NaN")
            mask = self.inputs.real_entries(batch, x)
            owners[name], real[name] = own, x.isfinite() & (True if mask is None else mask)
            if not kind.is_invariant:
                ones = pad(x, (0, 1), value=float(kind == Points()))
                lifted[name] = ones.where(real[name].all(-1, keepdim=True), 0)
        return owners, real, lifted

    def _weight(self, name: str) -> Tensor:
        """One over the spread of each entry of an output; 0 if it is constant."""
        values = _joined(self._outputs, name).double().where(_joined(self._real, name), torch.nan)
        spreads = (values - values.nanmean(0)).square().nanmean(0).sqrt().nan_to_num()
        varies = spreads > _ROUNDING * self.rounding * values.abs().nanmean(0)
        if self.types[name].is_invariant:
            return (1 / spreads.clamp_min(_FAINTEST * spreads.max())).where(varies, 0)
        size = _joined(self._points, name)[..., :-1].square().mean().sqrt()
        return (1 / size).where(varies.any(), 0)

    def _changes(self, number: int, shifts: dict[str, Tensor]) -> list[tuple[Tensor, Tensor]]:
        """The owners of each output, and f(x + shift) − (f(x) + shift) in units of its spread."""

        def move(name: str, x: Tensor) -> Tensor:
            return x + shifts[name] @ self.colouring.T if name in shifts else x

        found, moved = [], self.batches[number].map(lambda path, x: move(f"input{path}", x))
        for name, after in self._run(moved).items():
            change = after.double() - move(name, self._outputs[number][name].double())
            change = change.where(self._real[number][name], 0)
            change = change @ self.whitening[:-1, :-1].T if name in shifts else change
            rows = (change * self._weights[name]).reshape(len(change), -1)
            found.append((self._owners[number][name], rows))
        return found

    def sizes(self, motion: Tensor) -> Tensor:
        """(samples,): how much the outputs change under a motion; NaN where undefined."""
        totals = [torch.zeros(len(batch)).double() for batch in self.batches]
        for number, points in enumerate(self._points):
            for owners, rows in self._changes(number, {n: x @ motion.T for n, x in points.items()}):
                totals[number].index_add_(0, owners, rows.detach().square().mean(1))
        return torch.cat(totals).sqrt()

    def sums(self, motion: Tensor) -> Tensor:
        """(samples · width,): the same changes, added up with random signs."""
        motion, numbered = pad(motion, (0, 1)), enumerate(self.batches)
        sums = [self._sums(n, motion.expand(len(batch), -1, -1)) for n, batch in numbered]
        return torch.cat(sums).detach().flatten()

    def _sums(self, number: int, motions: Tensor) -> Tensor:
        """(samples, width), under a motion for each that has one more column, as in `slopes`."""
        shifts, total = {}, motions.new_zeros(len(motions), self.width)
        for seed, (name, x) in enumerate(self._points[number].items()):
            jitter = _signs(x.shape[:-1], -1 - seed) * x.square().mean(-1).sqrt()
            own, x = motions[self._owners[number][name]], torch.cat([x, jitter[..., None]], -1)
            shifts[name] = torch.einsum("nij,n...j->n...i", own, x)
        for seed, (owners, rows) in enumerate(self._changes(number, shifts)):
            signs = _signs((self.width, *rows.shape), seed)
            total = total.index_add(0, owners, (signs * rows).sum(-1).T)
        return total

    def slopes(self, step: float | None) -> Tensor:
        """(samples · width, d, d + 2): the derivatives of `sums`, by autograd or by differences.

        The last column is for points that go forward or back at random along each axis.
        """
        found, derive = [], _gradients if step is None else partial(_differences, step)
        for number, batch in enumerate(self.batches):
            zero = torch.zeros(len(batch), self.dim, self.dim + 2, dtype=torch.float64)
            found.append(derive(partial(self._sums, number), zero).flatten(0, 1))
        return torch.cat(found)


def _exact(x: Tensor) -> Tensor:
    return x.cpu().double() if x.is_floating_point() else x.cpu().clone()


def _joined(parts: Sequence[dict[str, Tensor]], name: str) -> Tensor:
    return torch.cat([part[name] for part in parts])


def _signs(shape: Sequence[int], seed: int) -> Tensor:
    """Near ±1, so that nothing is lost, but not at it, or equal terms would often cancel."""
    normal = seeded_normal(shape, seed, torch.zeros(0).double())
    return 0.8 * normal.sign() + 0.24 * normal


def _gradients(sums: Callable[[Tensor], Tensor], zero: Tensor) -> Tensor:
    with torch.enable_grad():
        totals = sums(zero.requires_grad_()).sum(0)
        return torch.stack([torch.autograd.grad(x, zero, retain_graph=True)[0] for x in totals], 1)


def _differences(step: float, sums: Callable[[Tensor], Tensor], zero: Tensor) -> Tensor:
    nudges = step * torch.eye(zero[0].numel()).to(zero).view(-1, 1, *zero.shape[1:])
    slopes = [(sums(zero + one) - sums(zero - one)).detach() for one in nudges]
    return torch.stack(slopes, -1).unflatten(-1, zero.shape[1:]).nan_to_num(0, 0, 0) / (2 * step)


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
    correlation = scaled.T @ scaled / count
    if (rank := int((torch.linalg.eigvalsh(correlation) > _FLAT**2).sum())) < dim:
        raise CannotTell(f"the inputs lie in a subspace, of dimension {rank} in {dim}")
    linear = inverse_root(correlation) / spreads
    whitening = torch.block_diag(linear, linear.new_ones(1, 1))
    whitening[:-1, -1] = -linear @ centre
    return whitening
