"""The comparison that decides: is a difference more than the rounding of that very entry?

A leaf is compared as a table in float64, with a column for each channel.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# Stands for the difference between a number and NaN or infinity. Its square is still finite.
HUGE = 1e100
# An entry may be off by so many of its own last bits,
_LAST_BITS = 2
# by so many times what the last bits of the inputs do to it,
_MARGIN = 6
# and by so many times as much as its difference changes when the pass is repeated nearby.
_REPEAT_MARGIN = 8
# Without a nudge to measure it by, rounding may be this many last bits of a channel's spread.
_BLIND_BITS = 100
# A channel's own noise is known from this many rows on.
_ROWS = 16
# An entry this large, and this many times the usual one, is a mask.
_MASK = 1e3
# A difference of this share of the spread is no rounding, but a tie or a random draw.
_JUMP = 0.25


def difference(got: Tensor, wanted: Tensor) -> Tensor:
    """0 where both are the same infinity, or NaN; huge where only one is, or the shapes differ."""
    if got.shape != wanted.shape:
        return torch.full_like(wanted, HUGE)
    if wanted.is_complex():
        return difference(got.real, wanted.real) + 1j * difference(got.imag, wanted.imag)
    same = (got == wanted) | (got.isnan() & wanted.isnan())
    return (got - wanted).nan_to_num(HUGE).clamp(-HUGE, HUGE).masked_fill(same, 0)


@dataclass
class Gaps:
    """One leaf under one deal of elements.

    Attributes:
        expected, gap: What it should be, and by how much it is not.
        response: How `expected` changes with the nudge of the inputs.
        owners, samples: The sample of each row, and how many there are.
        gain: The size of the inputs' last bit, as a share of the nudge.
        spacing, last_bit: The relative rounding of the model, and of this leaf's own type.
        change: How the gap changes with the nudge, if the pass was repeated.
        known_noise: For each sample, what the repeats of earlier passes have shown.
    """

    expected: Tensor
    gap: Tensor
    response: Tensor
    owners: Tensor
    samples: int
    gain: float
    spacing: float
    last_bit: float
    change: Tensor | None = None
    known_noise: Tensor | None = None

    def by_sample(self, table: Tensor, how: str = "sum") -> Tensor:
        """The "sum", "mean" or "amax" of each sample's entries."""
        rows = getattr(table.double(), how)(1)
        found = rows.new_zeros(self.samples)
        return found.scatter_reduce(0, self.owners, rows, how, include_self=False)

    @cached_property
    def ordinary(self) -> Tensor:
        """The entries that are finite, and no mask."""
        size = self.expected.abs()
        usual = size[self.response != 0] if self.response.any() else size[size < _MASK]
        limit = _MASK * usual.nanmedian().clamp_min(1) if len(usual) else torch.tensor(torch.inf)
        return size < limit.nan_to_num(torch.inf, torch.inf)

    @cached_property
    def moments(self) -> Tensor:
        """For each channel, the count of its ordinary entries, their mean and their variance."""
        values, count = self.expected.where(self.ordinary, torch.nan), self.ordinary.sum(0)
        mean = values.nanmean(0)
        return torch.stack([count, mean, (values - mean).square().nanmean(0)]).nan_to_num(0)

    def _typical(self, noise: Tensor) -> Tensor:
        """One draw of an entry's noise may be small by chance; that of its like is not."""
        squares = noise.square().masked_fill(noise >= HUGE, 0)
        samples = self.by_sample(squares, "mean")
        found = samples.maximum(samples.median())[self.owners, None]
        if len(squares) >= _ROWS and squares.any():
            found = found * squares.mean(0) / squares.mean()
        return found.sqrt()

    @cached_property
    def _own_bits(self) -> Tensor:
        return _LAST_BITS * self.last_bit * self.expected.abs().nan_to_num(0, 0)

    @cached_property
    def _stirred(self) -> Tensor:
        noise = self.response.abs().where(self.ordinary & (self.response.abs() < HUGE), 0)
        return noise + self._typical(noise)

    @cached_property
    def allowed(self) -> Tensor:
        """What rounding explains, as far as it is known without repeating this pass."""
        if not self.last_bit:
            return torch.zeros_like(self.gap)
        variance = self.moments[2]
        found = self._own_bits + _MARGIN * self.gain * self._stirred
        found = found + self.spacing * variance.sqrt()
        if not self.response.any():
            bits = min(_BLIND_BITS * self.spacing, max(_MARGIN * self.spacing, 1e-4))
            found = found + bits * variance.sqrt() + _MARGIN * self._own_bits
        known = 0 if self.known_noise is None else self.known_noise[self.owners, None]
        return found + _REPEAT_MARGIN * known

    @property
    def is_suspect(self) -> bool:
        """Whether some entry is off by more than is allowed so far."""
        return bool((self.gap.abs() > self.allowed).any())

    @property
    def is_plain(self) -> bool:
        """Whether most samples are off by far more than the whole nudge moves their entries."""
        beyond = self.by_sample(self.gap.abs() - self.allowed, "amax")
        nudge = self.by_sample(self.response.abs(), "amax")
        return int((beyond > _REPEAT_MARGIN * nudge.maximum(nudge.median())).sum()) > max(
            self.samples / 2, 3
        )

    @property
    def repeat_noise(self) -> Tensor:
        """The change of the gap that the entry's own last bits do not explain."""
        assert self.change is not None
        return self.change.abs().masked_fill(
            ~self.ordinary & (self.change.abs() < self._own_bits), 0
        )

    @property
    def _jump(self) -> Tensor:
        return _JUMP * self.moments[2].mean().sqrt() + self._own_bits

    @property
    def jumps(self) -> bool:
        """Whether some entry is off by too much to pass, whatever explains it."""
        return bool((self.gap.abs() > self._jump.maximum(self.allowed)).any())

    @property
    def is_broken(self) -> bool:
        """A fault stays as it is under the nudge, while rounding and ties come out anew."""
        if self.change is None:
            return self.is_plain
        noise = self.repeat_noise
        lasting = self.gap.abs() > self.allowed + _REPEAT_MARGIN * (noise + self._typical(noise))
        # A tie may come out the same way twice, but then others as large have not.
        return bool(lasting.sum() > 2 * (noise > self.gap.abs()[lasting].median() / 2).sum())
