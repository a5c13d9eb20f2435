"""A cloud's principal components, and its points whitened in the leading ones."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlie._batch import (
    Batch,
    identity,
    masked_mean,
    masked_median,
    seeded_normal,
    take,
    transform,
)
from torchlie.detection.prepare.blobs import SEEN, is_blob
from torchlie.detection.prepare.clouds import Clouds, widest_dtype
from torchlie.liepca.neighbors import nearest
from torchlie.liepca.normalize import Components, balance, moments, principal_components
from torchlie.liepca.spectral import inverse_root

# Larger clouds are searched on this many points, and then scored in full.
SAMPLE = 8192
# Components after the kept ones that are inspected, to tell noise from structure.
_INSPECTED = 2
# A cloud of a higher rank has room for clutter beside an orbit.
_WIDE = 32
# Likely outliers have this many times the median leverage, or the median distance to neighbours.
_LEVERAGE, _ISOLATION = 2.5, 4
# With fewer points than this for each component, every point has high leverage.
_POINTS_BY_AXIS = 8
_BALANCE_STEPS = 20
_TRIM_ROUNDS = 2
_TRIM_POOL = 1024
_SKETCH = 64
# float64 resolves the faint axes of a skewed cloud, and costs little on this many columns. On more
# it would be most of the work, and GPUs are slow at it. Half precision gains nothing from it.
_MOST_WIDENED = 64
# On a CPU, copies of this many values stay in the cache.
_CPU_VALUES = 1 << 20


@dataclass(frozen=True)
class Chart(Batch):
    """The map x ↦ (x − centre) · basis / scale, from the user's coordinates to whitened ones."""

    centre: Tensor  # (B, 1, D)
    basis: Tensor  # (B, D, n), orthonormal
    scale: Tensor  # (B, 1, n)

    def whiten(self, points: Tensor) -> Tensor:
        return ((points.to(self.centre.dtype) - self.centre) @ self.basis) / self.scale

    def split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The whitened points, and their distances (B, N) from the subspace, in its first scale."""
        step = max(1, _CPU_VALUES // points[0].numel())
        if points.is_cpu and step < len(points):
            runs = (slice(start, start + step) for start in range(0, len(points), step))
            white, lost = zip(*(self[run].split(points[run]) for run in runs), strict=True)
            return torch.cat(white), torch.cat(lost)
        centred = (points - self.centre).div_(self.scale[..., :1])
        inside = centred @ self.basis
        lost = torch.linalg.vector_norm(centred.baddbmm_(inside, self.basis.mT, alpha=-1), dim=-1)
        return inside * (self.scale[..., :1] / self.scale), lost

    def restore(self, points: Tensor) -> Tensor:
        return (points.to(self.scale.dtype) * self.scale) @ self.basis.mT + self.centre


@dataclass(frozen=True)
class View(Batch):
    """A sample of each cloud in n dimensions, whitened to mean squared norm 1.

    Once whitened, float32 is enough for any input, and the whole search runs in it.
    """

    points: Tensor  # (B, S, n)
    valid: Tensor  # (B, S): not padding
    trusted: Tensor  # (B, S): valid, and not a likely outlier
    dropped: Tensor  # (B, S, 2): the next components, with variance 1, or zero where negligible
    dropped_ratio: Tensor  # (B,): their spread over that of the last kept component
    kept_share: Tensor  # (B,): of the variance
    rounding: Tensor  # (B,): how far the input's precision alone can move a point
    log_scales: Tensor  # (B, n): of the lengths that whitening took out
    wide: Tensor  # (B,): the cloud has dimensions to spare for clutter
    blob: Tensor  # (B,): these components cannot be told from a Gaussian's
    planes: Tensor  # (B, n + 1, n): the best map yet to planes that see circles, and its offset

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    def rewhitened(self, balanced: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Points, shares under which they are white, and the shift and matrix used."""
        shares = balance(self.points, self.trusted, _BALANCE_STEPS if balanced else 0)
        shift, covariance = moments(self.points, shares)
        matrix = inverse_root(covariance.nan_to_num(0.0, 0.0, 0.0) * self.dim)
        return transform(self.points - shift, matrix), shares, shift, matrix


@dataclass(frozen=True)
class Reduction(Batch):
    sample: Tensor  # (B, S, D), less `constants` and divided by `unit`
    constants: Tensor  # (B, 1, D): the values of the columns that never change, and otherwise 0
    unit: Tensor  # (B,), the largest coordinate, so that squares stay in range in any units
    valid: Tensor
    trusted: Tensor
    components: Components
    precision: float  # of the input
    blob: Tensor  # (B,): the cloud has no loop, and no orbit in its first SEEN components

    @property
    def floor(self) -> Tensor:
        """(B, 1): variance below this is rounding, of the input or of the decomposition."""
        variances = self.components.variances
        solver = 30 * torch.finfo(variances.dtype).eps * variances[:, :1]
        return solver.clamp_min((self.precision / 2) ** 2)

    @property
    def rank(self) -> Tensor:
        return (self.components.variances > self.floor).sum(1)

    @property
    def wide(self) -> Tensor:
        # Points that each bring a new dimension would span more if there were more of them.
        saturated = (self.rank == self.valid.sum(1) - 1) & (self.rank > SEEN)
        return (self.rank > _WIDE) | saturated

    def restore(self, points: Tensor) -> Tensor:
        """From the sample's coordinates (B, N, D) to the user's."""
        return points * self.unit[:, None, None] + self.constants

    def white(self, size: int, dim: int | None = None) -> tuple[Tensor, Tensor]:
        """The first points' leading components, with variance 1; and which points are trusted."""
        parts = self.components
        scale = torch.maximum(parts.variances[:, :dim], self.floor).rsqrt()[:, None]
        white = transform(self.sample[:, :size] - parts.mean, parts.axes[..., :dim] * scale)
        return white.float(), self.trusted[:, :size]

    def chart(self, dim: int) -> Chart:
        unit, parts = self.unit[:, None, None], self.components
        spread = (dim * parts.variances[:, None, :dim]).sqrt()
        return Chart(self.restore(parts.mean), parts.axes[..., :dim].contiguous(), spread * unit)

    def view(self, dim: int) -> View:
        parts = self.components
        variances = parts.variances[:, : dim + _INSPECTED]
        variances = torch.where(variances > self.floor, variances, 0.0)
        scale = torch.where(variances > 0, variances.clamp_min(1e-37).rsqrt(), 0.0)
        white = transform(
            self.sample - parts.mean, parts.axes[..., : dim + _INSPECTED] * scale[:, None]
        )
        # Gross outliers only need to stay far, and their fourth powers need to stay in range.
        white = white.clamp(-1e4, 1e4) * self.valid[..., None]
        missing = dim + _INSPECTED - white.shape[-1]
        variances = torch.nn.functional.pad(variances, (0, missing))
        return View(
            white[..., :dim] / dim**0.5,
            self.valid,
            self.trusted,
            torch.nn.functional.pad(white, (0, missing))[..., dim:],
            (variances[:, dim] / variances[:, dim - 1]).sqrt(),
            variances[:, :dim].sum(1) / parts.total,
            self.precision / 2 * scale[:, :dim].square().mean(1).sqrt(),
            (dim * variances[:, :dim]).log() / 2,
            self.wide,
            self.blob & (dim <= SEEN),
            identity(dim + 1, white)[:, :dim].repeat(len(white), 1, 1),
        ).cast(torch.float32)


def reduce(clouds: Clouds, dim: int | None, largest_dim: int, seed: int) -> Reduction:
    points, valid = clouds.rows(0, SAMPLE)
    widened = points.element_size() >= (4 if points.shape[-1] <= _MOST_WIDENED else 8)
    sample = points.to(widest_dtype(points.device) if widened else torch.float32)
    sample = torch.where(valid[..., None], sample, sample[:, :1])
    low, high = sample.amin(1, keepdim=True), sample.amax(1, keepdim=True)
    # A constant column has no rounding error, however large it is.
    constants = low * (low == high)
    unit = torch.maximum(high - constants, constants - low).amax((1, 2))
    sample = sample.sub_(constants).div_(unit[:, None, None])
    count = (dim or max(largest_dim, _WIDE)) + _INSPECTED
    components = principal_components(sample, valid, count, seed)
    precision = torch.finfo(points.dtype).eps
    reduction = Reduction(
        sample, constants, unit, valid, valid, components, precision, ~valid[:, 0]
    )
    return replace(reduction, blob=is_blob(sample, valid, components, reduction.rank))


def trim(reduction: Reduction, seed: int) -> tuple[Tensor, Reduction]:
    """The rows, on the CPU, that have likely outliers; and those clouds without them.

    Such points are far from the others, or have high leverage.
    """
    valid, parts = reduction.valid, reduction.components
    centred, count = reduction.sample - parts.mean, parts.variances.shape[1]
    trusted = valid & ~_isolated(centred, valid, seed)
    suspects = trusted & ~_has_leverage(centred @ parts.axes, parts.variances, trusted, reduction)
    # No orbit is believed with nearly half of the points off it.
    worthwhile = (suspects != valid).any(1) & (2 * suspects.sum(1) > valid.sum(1))
    if not len(rows := worthwhile.nonzero()[:, 0].cpu()):
        return rows, reduction
    reduction, trusted = reduction.subset(rows.to(valid.device)), trusted[rows.to(valid.device)]
    sample = reduction.sample
    # Far points may have taken the places of the orbit's own axes.
    parts = principal_components(sample, trusted, count, seed)
    turned = scores = (sample - parts.mean) @ parts.axes
    inner = parts
    for _ in range(_TRIM_ROUNDS):
        trusted = trusted & ~_has_leverage(turned, inner.variances, trusted, reduction)
        inner = principal_components(scores, trusted, count, seed)
        turned = (scores - inner.mean) @ inner.axes
    mean = parts.mean + inner.mean @ parts.axes.mT
    total = masked_mean((sample - mean).square().sum(-1), trusted)
    parts = Components(mean, parts.axes @ inner.axes, inner.variances, total)
    return rows, replace(reduction, trusted=trusted, components=parts)


def _has_leverage(scores: Tensor, variances: Tensor, trusted: Tensor, whole: Reduction) -> Tensor:
    affordable = (whole.valid.sum(1, keepdim=True) // _POINTS_BY_AXIS).clamp_min(2)
    used = torch.arange(scores.shape[-1], device=scores.device) < affordable
    leverage = (scores.square() * (used / (variances + whole.floor))[:, None]).sum(-1)
    return leverage > _LEVERAGE * masked_median(leverage, trusted)[:, None]


def _isolated(centred: Tensor, valid: Tensor, seed: int) -> Tensor:
    points = centred.float()
    if points.shape[-1] > _SKETCH:  # A random projection keeps distances well enough.
        points = points @ seeded_normal((points.shape[-1], _SKETCH), seed, points)
    fourth = nearest(points, points[:, :_TRIM_POOL], 4, valid[:, :_TRIM_POOL])[..., -1]
    isolation = torch.linalg.vector_norm(points - take(points, fourth), dim=-1)
    return isolation > _ISOLATION * masked_median(isolation, valid)[:, None]
