"""Comparing a layer's rows before and after a transformation."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlie.auditing.measure.procrustes import Procrustes
from torchlie.auditing.measure.sketch import Table
from torchlie.auditing.trace.trials import Trial
from torchlie.symmetry.types.base import act_on_channels

# Rows outside the region of a fit keep this weight, to settle directions that only they have.
_OUTSIDE_WEIGHT = 1e-3
# Matching channels takes memory and time in their number squared.
_MOST_MATCHED = 4096
# A linear map may use directions down to the tolerance over this: rounding is weaker still.
_WEAKEST = 10


@dataclass(frozen=True)
class Residual:
    """Squared errors (1 + slots, probes) in one trial, relative to the layer's variance."""

    squares: Tensor
    areas: Tensor

    def error(self, where: Tensor | None = None) -> float:
        """The relative error over the probes in the mask `where`, or over all."""
        if where is None:
            return math.sqrt(self.squares.sum() / self.areas.sum())
        return math.sqrt(self.squares[:, where].sum() / self.areas[where].sum())

    @property
    def by_probe(self) -> Tensor:
        return (self.squares.sum(0) / self.areas).sqrt()

    @property
    def is_offset(self) -> bool:
        """Whether the error is the same for every input, as that of a bias is."""
        return bool(self.squares[1:].sum() < 0.01 * self.squares[0].sum())


class Comparison:
    """The trials of a table against its base trial. `region` is the probes that count.

    Errors keep the means in, so that a bias shows, and are divided by the centred norm, so that an
    offset cannot hide them.
    """

    def __init__(self, table: Table, base: Trial, region: Tensor | None = None) -> None:
        self.table, self.probes = table, table.probes
        self.base = table.rows[base]
        everywhere = torch.ones(self.probes.count, dtype=torch.bool)
        self.region = everywhere if region is None else region

    @cached_property
    def _energies(self) -> tuple[float, float, float]:
        """In all, about each channel's mean, and about each position's mean."""
        rows, gains = self.base[:, self.region], self.probes.gains[self.region]
        between_positions = rows[0] - gains[:, None] * (gains @ rows[0]) / (gains @ gains or 1)
        between_inputs = float(rows[1:].square().sum())
        centred = between_inputs + float(between_positions.square().sum())
        return between_inputs + float(rows[0].square().sum()), centred, between_inputs

    @property
    def offset(self) -> float:
        """The layer's norm over its centred norm. Rounding errors grow by this factor."""
        total, centred, _ = self._energies
        return math.sqrt(total / centred) if centred else math.inf

    @property
    def variation(self) -> float:
        """The share of the layer's norm that depends on the input."""
        total, _, between_inputs = self._energies
        return math.sqrt(between_inputs / total) if total else 0.0

    def has(self, trial: Trial) -> bool:
        """Whether the trial ran, with finite values."""
        return trial in self.table.finite

    @cached_property
    def variance(self) -> float:
        """The centred energy for each unit of area."""
        return self._energies[1] / float(self.probes.areas[self.region].sum())

    def _residual(self, squares: Tensor) -> Residual:
        return Residual(squares.view(self.base.shape[:2]) / self.variance, self.probes.areas)

    def under(self, trial: Trial, representation: Tensor | None = None) -> Residual:
        """The residual under a given ρ, by default the identity."""
        turned = self.base if representation is None else act_on_channels(representation, self.base)
        return self.against(trial, turned)

    def against(self, trial: Trial, expected: Tensor) -> Residual:
        """The residual if these are the rows that it should have."""
        return self._residual((self.table.rows[trial] - expected).square_().sum(-1))

    @cached_property
    def _fit(self) -> Procrustes:
        slots = len(self.base)
        weights = torch.where(self.region, 1.0, _OUTSIDE_WEIGHT).double().repeat(slots)
        return Procrustes(self.base.flatten(0, 1), weights, slots * int(self.region.sum()))

    def fitted(self, trial: Trial) -> Residual:
        """The residual under the orthogonal ρ that fits best."""
        return self._residual(self._fit.squares(self.table.rows[trial].flatten(0, 1)))

    def is_linear(self, trial: Trial, limit: float) -> bool:
        """Whether some affine map, not only an orthogonal one, takes the rows to the trial's."""
        # An offset shows in the mean over inputs alone, as each probe reads a map of ones.
        ones = torch.zeros_like(self.base[..., :1])
        ones[0, :, 0] = self.probes.gains * self.base[1:].norm() / self.probes.gains.norm()
        before, after = (
            torch.cat([self.base, ones], -1).flatten(0, 1),
            self.table.rows[trial].flatten(0, 1),
        )
        left, sizes, _ = torch.linalg.svd(before, full_matrices=False)
        span = left[:, sizes > limit * sizes[0] / _WEAKEST]
        return bool((after - span @ (span.T @ after)).norm() <= limit * after.norm())

    def permuted(self, trial: Trial) -> Residual | None:
        """The residual if each channel is its nearest one from before; None if it is too wide."""
        if self.base.shape[-1] > _MOST_MATCHED:
            return None
        return self.against(trial, self.base[..., self.nearest_channels(trial)])

    def nearest_channels(self, trial: Trial) -> Tensor:
        """For each, its nearest one from before. Equal ones, such as dead ones, may share it."""
        both = self.base, self.table.rows[trial]
        before, moved = (rows[:, self.region].flatten(0, 1).T for rows in both)
        return torch.cdist(moved, before).argmin(1)
