"""Users' points as tensors, without duplicates and in an order that ignores the given one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlie._batch import Batch, chunks, take

FEWEST_POINTS = 8
_BITS = {2: torch.int16, 4: torch.int32, 8: torch.int64}
_WITHOUT_FLOAT64 = ("mps",)
# Values hashed at once. On a CPU they stay in the cache.
_CPU_CHUNK, _DEVICE_CHUNK = 1 << 16, 1 << 22
_LAST = torch.iinfo(torch.int64).max


def as_tensor(points: Any) -> Tensor:
    """A detached floating tensor from a tensor, an array, a DataFrame or nested lists."""
    if not isinstance(points, Tensor):
        points = _from_array(points)
    if points.is_complex():
        raise TypeError(
            f"Expected real coordinates, got {points.dtype}. "
            "Put the real and imaginary parts in separate columns."
        )
    points = points.detach()
    if points.layout != torch.strided:
        points = points.to_dense()
    if points.is_floating_point():
        return points if points.element_size() > 1 else points.half()
    return points.to(widest_dtype(points.device))


def _from_array(points: Any) -> Tensor:
    if hasattr(points, "dtypes") and hasattr(points, "columns"):
        other = [
            name for name, dtype in zip(points.columns, points.dtypes, strict=True)
            if getattr(dtype, "kind", "f") not in "fiub"
        ]  # fmt: skip
        if other:
            raise TypeError(f"Expected numeric columns only, got others: {other}. Drop them first.")
    try:
        masked = isinstance(points, np.ma.MaskedArray)
        array = points.astype(float).filled(np.nan) if masked else np.asarray(points)
        if array.dtype.kind == "O" or array.dtype == np.longdouble:
            array = array.astype(float)
        # Copying makes read-only, reversed and big-endian arrays acceptable to torch.
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            "Expected a rectangular tensor, array or DataFrame of numbers, got a "
            f"{type(points).__name__} that is not one ({error})."
        ) from error


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def working_dtype(points: Tensor) -> torch.dtype:
    return torch.promote_types(points.dtype, torch.float32)


def shape_problem(shape: tuple[int, ...], fewest: int = FEWEST_POINTS) -> str | None:
    if len(shape) != 2:
        hint = " For several clouds, use detect_batch." if len(shape) == 3 else ""
        return f"Expected points of shape (N, n), one row for each point, got shape {shape}.{hint}"
    if shape[1] < 2:
        return f"Expected at least 2 coordinates for each point, got shape {shape}."
    if shape[0] < fewest:
        return f"Too few points: expected at least {fewest}, got {shape[0]} (shape {shape})."
    return None


@dataclass(frozen=True)
class Clouds(Batch):
    """Distinct points first, in a pseudo-random order, so that any leading part is a subsample."""

    points: Tensor  # (B, N, D), as given
    order: Tensor  # (B, N): rows of `points`
    rank: Tensor  # (B, N): the position in `order` of each row, or of the row that it repeats
    count: Tensor  # (B,): distinct points
    finite: Tensor  # (B, N): the row has no NaN and no infinity

    def rows(self, start: int, stop: int) -> tuple[Tensor, Tensor]:
        """Points `start` to `stop` in order, and which are real rather than padding."""
        order = self.order[:, start:stop]
        positions = torch.arange(start, start + order.shape[1], device=order.device)
        return take(self.points, order), positions < self.count[:, None]

    def problems(self) -> dict[int, str]:
        """Why a cloud cannot be searched, by its row."""
        broken = ~self.finite.all(1)
        rows = (broken | (self.count < FEWEST_POINTS)).nonzero()[:, 0].tolist()
        return {row: self._problem(row) for row in rows}

    def _problem(self, row: int) -> str:
        if bad := (~self.finite[row]).nonzero()[:, 0].tolist():
            where = f"in {len(bad)} point(s), first in row {bad[0]}"
            return f"Expected finite coordinates, got NaN or infinity {where}."
        if (count := int(self.count[row])) == 1:
            return "Expected points that vary, got a constant cloud: all are equal."
        return f"Too few points: expected at least {FEWEST_POINTS} distinct ones, got {count}."


def shuffle(points: Tensor, lengths: Tensor, seed: int) -> Clouds:
    """Order (B, N, D) by a hash of each row. Rows past `lengths` are padding."""
    size, width = points.shape[1:]
    generator = torch.Generator().manual_seed(seed)
    factors = torch.randint(_LAST, (width,), generator=generator, device="cpu") | 1
    factors = factors.to(points.device)
    at_once = _CPU_CHUNK if points.is_cpu else _DEVICE_CHUNK
    pieces = chunks(points.flatten(0, 1), max(1, at_once // width))
    hashes = torch.cat([_hash(piece, factors) for piece in pieces]).reshape(-1, size)
    finite = points.sum(-1).isfinite()
    if not finite.all():  # Finite values may have an infinite sum.
        finite = torch.cat([(piece * 0).sum(-1) == 0 for piece in pieces]).reshape(-1, size)
    present = torch.arange(size, device=points.device) < lengths[:, None]

    hashes, by_hash = hashes.masked_fill(~present, _LAST).sort(dim=1, stable=True)
    repeats = torch.cat([torch.zeros_like(present[:, :1]), hashes[:, 1:] == hashes[:, :-1]], 1)
    first = present & ~repeats
    order = by_hash.gather(1, (~first).to(torch.int8).argsort(dim=1, stable=True))
    rank = torch.zeros_like(order).scatter(1, by_hash, (first.cumsum(1) - 1).clamp_min(0))
    return Clouds(points, order, rank, first.sum(1), finite)


def _hash(rows: Tensor, factors: Tensor) -> Tensor:
    # Adding zero turns −0 into 0. Folding the high bits down keeps signs from cancelling.
    bits = (rows + 0.0).contiguous().view(_BITS[rows.element_size()]).long()
    mixed = bits.bitwise_xor_(bits >> 29).mul_(factors)
    return mixed.bitwise_xor_(mixed >> 31).mul_(factors).sum(-1)
