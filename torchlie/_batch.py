"""Records whose tensors share a leading batch dimension, and helpers for masked rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchlie._linalg import median, ordered


class Batch:
    """Base of dataclasses in which every tensor, and every nested Batch, has one row per item."""

    def _columns(self: Any) -> dict[str, Any]:
        values = ((name, getattr(self, name)) for name in self.__dataclass_fields__)
        return {name: value for name, value in values if isinstance(value, Tensor | Batch)}

    def _with(self: Any, columns: dict[str, Any]) -> Any:
        return replace(self, **columns)

    def __len__(self) -> int:
        return len(next(iter(self._columns().values())))

    def subset(self, rows: Tensor) -> Self:
        """For increasing `rows`. Where that is all of them, nothing is copied or recomputed."""
        return self if len(rows) == len(self) else self[rows]

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self._with(
            {
                name: value.map(function) if isinstance(value, Batch) else function(value)
                for name, value in self._columns().items()
            }
        )

    def __getitem__(self, rows: Tensor | slice) -> Self:
        if isinstance(rows, slice):
            return self.map(lambda tensor: tensor[rows])
        return self.map(lambda tensor: tensor[rows.to(tensor.device)])

    def repeat(self, times: int) -> Self:
        """Each row `times` in succession."""
        return self if times == 1 else self.map(lambda tensor: repeat_rows(tensor, times))

    def cast(self, dtype: torch.dtype) -> Self:
        return self.map(lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)

    @classmethod
    def combine(cls, parts: Sequence[Self], function: Callable[[list[Tensor]], Tensor]) -> Self:
        columns = {}
        for name, first in parts[0]._columns().items():
            values = [getattr(part, name) for part in parts]
            nested = isinstance(first, Batch)
            columns[name] = first.combine(values, function) if nested else function(values)
        return parts[0]._with(columns)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return parts[0] if len(parts) == 1 else cls.combine(parts, torch.cat)

    @classmethod
    def interleave(cls, parts: Sequence[Self], clouds: int) -> Self:
        """Join parts that each hold a run of rows for every cloud into one run for every cloud."""

        def join(tensors: list[Tensor]) -> Tensor:
            runs = [tensor.unflatten(0, (clouds, len(tensor) // clouds)) for tensor in tensors]
            return torch.cat(runs, dim=1).flatten(0, 1)

        return parts[0] if len(parts) == 1 else cls.combine(parts, join)

    def where(self, chosen: Tensor, other: Self) -> Self:
        """Its own rows where `chosen` (B,) holds, and elsewhere those of `other`."""

        def pick(pair: list[Tensor]) -> Tensor:
            return pair[0].where(chosen.reshape(-1, *[1] * (pair[0].ndim - 1)), pair[1])

        return self.combine([self, other], pick)

    def put(self, rows: Tensor, other: Self) -> Self:
        """A copy in which increasing `rows` come from `other`."""
        if len(rows) == len(self):
            return other
        return self.combine([self, other], lambda pair: pair[0].index_copy(0, rows, pair[1]))


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Copies on the CPU. They travel as one block of float64, so that the host waits once."""
    if tensors[0].device.type in ("cpu", "mps"):
        return [tensor.cpu() for tensor in tensors]
    block = torch.cat([tensor.double().flatten() for tensor in tensors]).cpu()
    parts = zip(block.split([tensor.numel() for tensor in tensors]), tensors, strict=True)
    return [part.reshape(tensor.shape).to(tensor.dtype) for part, tensor in parts]


def host_rows(*tensors: Tensor) -> Iterator[tuple[Any, ...]]:
    """Each row's entries in all the tensors, as Python numbers or lists."""
    return zip(*(tensor.tolist() for tensor in to_host(*tensors)), strict=True)


def repeat_rows(tensor: Tensor, times: int) -> Tensor:
    """Each row `times` in succession."""
    return tensor.unsqueeze(1).expand(len(tensor), times, *tensor.shape[1:]).flatten(0, 1)


def chunks(tensor: Tensor, size: int, dim: int = 0) -> list[Tensor]:
    """As `split`, which returns tensors of the wrong device on the lazy backend."""
    total = tensor.shape[dim]
    return [tensor.narrow(dim, start, min(size, total - start)) for start in range(0, total, size)]


def slices(tensor: Tensor, dim: int) -> list[Tensor]:
    """As `unbind`, which has the same fault."""
    return [tensor.select(dim, index) for index in range(tensor.shape[dim])]


def best_rows(costs: Tensor, keep: int) -> Tensor:
    """Flat row numbers of the `keep` lowest of each cloud's run of costs, (clouds, run)."""
    order = costs.nan_to_num(nan=torch.inf).argsort(dim=1, stable=True)[:, :keep]
    starts = costs.shape[1] * torch.arange(len(costs), device=costs.device)
    return (order + starts[:, None]).flatten()


def take(values: Tensor, index: Tensor) -> Tensor:
    """values[b, index[b, ...]] for values (B, N, ...)."""
    batch, count = values.shape[:2]
    flat = index.reshape(batch, -1)
    if batch > 1:
        flat = flat + count * torch.arange(batch, device=index.device)[:, None]
    chosen = values.flatten(0, 1).index_select(0, flat.flatten())
    return chosen.reshape(*index.shape, *values.shape[2:])


def masked_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Weighted mean over the last dimension; 0 where nothing has weight."""
    return (values * weights).sum(-1) / weights.sum(-1).to(values.dtype).clamp_min(1e-12)


def masked_median(values: Tensor, mask: Tensor) -> Tensor:
    return median(values.masked_fill(~mask, torch.nan))


def masked_quantile(values: Tensor, mask: Tensor, level: float) -> Tensor:
    position = ((mask.sum(-1, keepdim=True) - 1).clamp_min(0) * level).long()
    return ordered(values.masked_fill(~mask, torch.inf)).gather(-1, position).squeeze(-1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def solve_positive(matrix: Tensor, target: Tensor) -> Tensor:
    """Solve positive definite systems without the device sync of an error check; 0 on failure."""
    lower, failed = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(lower, target, upper=False)
    solution = torch.linalg.solve_triangular(lower.mT, half, upper=True)
    return solution.masked_fill(failed[..., None, None] > 0, 0.0)


def transform(points: Tensor, matrix: Tensor) -> Tensor:
    """points @ matrix, stored coordinate by coordinate.

    Operations then run along the many points rather than the few coordinates, twice as fast.
    """
    return (matrix.mT @ points.mT).mT


def lift(points: Tensor, value: float) -> Tensor:
    """With one more coordinate of this value, and stored as `transform` does."""
    return torch.nn.functional.pad(points.mT, (0, 0, 0, 1), value=value).mT


def lengths(vectors: Tensor) -> Tensor:
    """Along the last dimension. `vector_norm` is slow on what `transform` gives."""
    return dot(vectors, vectors).sqrt_()


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Inner products along the last dimension, which broadcast."""
    return (left * right).sum(-1)


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """(B, M, N) between (B, M, n) and (B, N, n). Some devices lack `cdist`."""
    squares = dot(first, first)[..., None] + dot(second, second)[:, None]
    return torch.baddbmm(squares, first, second.mT, alpha=-2).clamp_min_(0)


def unit(vectors: Tensor) -> Tensor:
    """Vectors scaled to norm 1; zero stays zero."""
    return vectors * vectors.square().sum(-1, keepdim=True).clamp_min(1e-30).rsqrt()


def seeded_normal(shape: Sequence[int], seed: int, like: Tensor) -> Tensor:
    """Drawn on the CPU in one precision, so that a seed means the same on every device."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def without_autocast(device: torch.device) -> torch.autocast:
    kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
    return torch.autocast(kind, enabled=False)
