"""The comparison that decides: is a difference more than the rounding of that very entry?

Rounding is measured on inputs that are nudged by far more than their last bits. Scaled down, the
output's response to that says what their last bits do. If a difference is larger, its pass is
repeated on the nudged inputs: a fault stays as it is, while rounding and ties come out anew.

A leaf is compared as a table in float64, with a column for each channel.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# Stands for the difference between a number and NaN or infinity. Its square is still finite.
HUGE = 1e100
# Rounding that is coarser than this is that of bfloat16 or float16.
HALF = 1e-4
# The margins were set on the benchmark's seeds below 500,000, which its results leave out.
# An entry may be off by so many of its own last bits,
_LAST_BITS = 2
# by so many times what the last bits of the inputs do to it (less in half precision, which
# sums in float32 and so gathers little rounding),
_MARGIN, _HALF_MARGIN = 20, 2
# and by so many times the usual change of a difference in the repeat, or else the largest.
_REPEAT_MARGIN, _PEAK_MARGIN = 8, 3
# A sample that is off by so many times the change in the repeat is no pass.
_STEADY = 6
# Of rounding that takes few values, as on the diagonal of `cdist`, one in so many comes out twice.
_BY_CHANCE = 10
# A difference of so many times its noise is beyond chance.
_CLEAR = 30
# So many samples show what most do, and so many rows a channel's own noise.
_SAMPLES = 4
# A mask lies this far from the usual entry, and so many times as far as others do, and responds by
# less than this share of that.
_MASK, _MASK_RATIO, _MASK_RESPONSE = 1e3, 30, 1e-6
# A median is taken of about so many entries.
_MEDIAN_OF = 10_007


def difference(got: Tensor, wanted: Tensor) -> Tensor:
    """0 where both are the same infinity, or NaN; huge where only one is."""
    if (found := got - wanted).sum().abs() < HUGE:
        return found
    same = (got == wanted) | (got.isnan() & wanted.isnan())
    return found.nan_to_num(HUGE).clamp(-HUGE, HUGE).masked_fill(same, 0)


def may_be_masked(x: Tensor) -> bool:
    """Whether any entry is large enough to be a mask."""
    values = x if x.is_floating_point() or x.is_complex() else x.float()
    return not values.abs().max() < _MASK / 2


def unmasked(table: Tensor, response: Tensor) -> Tensor:
    """The entries that are finite and no mask. A mask responds not at all, or comes and goes."""
    if not (may_be_masked(table) or may_be_masked(response)):
        return torch.ones_like(table, dtype=torch.bool)
    real = _unfilled(table)
    usual = table[real & (response != 0 if response.any() else table.abs() < _MASK)]
    if not len(usual := usual[:: 1 + len(usual) // _MEDIAN_OF]):
        return real
    limit = max(_MASK, _MASK_RATIO * float((usual - usual.median()).abs().median()))
    distance, response = (table - usual.median()).abs(), response.abs()
    stays = (distance >= limit) & (response <= _MASK_RESPONSE * distance)
    return real & ~stays & (response < (distance / 2).clamp_min(limit))


def _unfilled(table: Tensor) -> Tensor:
    """Those that are finite, and not one repeated value that lies far beyond all the rest."""
    real = table.isfinite()
    for fill in table[real].aminmax() if real.any() else ():
        rest = table[real & (table != fill)]
        is_repeated = 0 < len(rest) < real.sum() - 1
        if is_repeated and (rest - fill).abs().min() > (rest.max() - rest.min()).clamp_min(_MASK):
            real &= table != fill
    return real


def moments(table: Tensor, counted: Tensor) -> Tensor:
    """For each channel, how many entries are counted, their mean and their variance."""
    count = counted.sum(0).to(table)
    mean = _kept(table, counted).sum(0) / count.clamp_min(1)
    variance = _kept(table - mean, counted).square_().sum(0) / count.clamp_min(1)
    return torch.stack([count, mean, variance])


def _kept(table: Tensor, entries: Tensor) -> Tensor:
    return table if entries.all() else table.where(entries, 0)


@dataclass
class Gaps:
    """One leaf in one pass.

    Attributes:
        expected, gap: What it should be, and by how much it is not.
        response: How `expected` changes with the nudge.
        origin: What the elements make of 0, such as the W of W − x, whose rounding the result has.
        judged: The entries that have to follow. The others have no gap.
        owners: The sample of each row.
        nudge, spacing, last_bit: The relative size of the nudge, of the model's rounding, and of
            this leaf's own. The first is 0 if the inputs are codes, and the last for whole numbers.
        constants: The share of the spread that rounded constants may leave, which no nudge stirs.
        change: By how much the gap changes with the nudge, once the pass is repeated.
        earlier: The rounding that the repeat of an earlier pass has shown.
    """

    expected: Tensor
    gap: Tensor
    response: Tensor
    origin: Tensor
    judged: Tensor
    owners: Tensor
    nudge: float
    spacing: float
    last_bit: float
    constants: float
    change: Tensor | None = None
    earlier: Tensor | float = 0

    def by_sample(self, table: Tensor, how: str = "sum") -> Tensor:
        """The "sum" or "amax" of each sample's entries."""
        rows = getattr(table, how)(1).double()
        found = rows.new_zeros(int(self.owners.max()) + 1)
        return found.scatter_reduce(0, self.owners, rows, how, include_self=False)

    @cached_property
    def counted(self) -> Tensor:
        """The entries that show the leaf's size."""
        return unmasked(self.expected, self.response) & self.judged

    @cached_property
    def spread(self) -> Tensor:
        """Each channel's standard deviation."""
        return moments(self.expected, self.counted)[2].sqrt()

    def _typical(self, noise: Tensor) -> Tensor:
        """One draw of an entry's noise may be small by chance, but not that of all its like."""
        squares = _kept(noise, self.counted & (noise < HUGE / 2)).square()
        samples = self.by_sample(squares) / self.by_sample(self.counted).clamp_min(1)
        found = samples.maximum(samples.median())[self.owners, None]
        if len(squares) >= _SAMPLES and squares.any():
            return found.sqrt() * (squares.mean(0) / squares.mean()).sqrt()
        return found.sqrt()

    @cached_property
    def own_bits(self) -> Tensor:
        """The rounding of the entries as they are stored."""
        sizes = self.expected.abs().add_(self.origin).nan_to_num_(0, 0)
        return sizes.mul_(_LAST_BITS * self.last_bit)

    @cached_property
    def allowed(self) -> Tensor:
        """Each entry's rounding, as far as it is known without a repeat."""
        if not self.last_bit:
            return torch.zeros_like(self.gap)
        response = _kept(self.response, self.counted).abs()
        stirred = self._typical(response).add(response).mul_(self.spacing / (self.nudge or 1))
        margin = _HALF_MARGIN if self.spacing > HALF else _MARGIN
        bits = 1 if self.nudge else margin / 2
        allowed = stirred.mul_(margin).add_(self.own_bits, alpha=bits)
        return allowed.add_(self.constants * self.spread).add_(self.earlier)

    @cached_property
    def excess(self) -> Tensor:
        """How far each entry is beyond that."""
        return self.gap.abs().sub_(self.allowed)

    @cached_property
    def is_suspect(self) -> bool:
        """Whether any entry is."""
        return bool(self.excess.max() > 0)

    @cached_property
    def is_plain(self) -> bool:
        """Whether most samples are off by far more than the whole nudge moves any entry."""
        moved = self.by_sample(self.response.abs(), "amax")
        off = self.by_sample(self.excess, "amax") > _REPEAT_MARGIN * moved.maximum(moved.median())
        return int(off.sum()) >= max(len(off) // 2 + 1, _SAMPLES)

    @property
    def rounding(self) -> Tensor:
        """The most that each entry and its like are off by rounding, as the repeat shows it."""
        assert self.change is not None
        typical = self._typical(self.change)
        ratios = _kept(self.change / typical, self.counted).nan_to_num(0, 0)
        # No entry of n is more than √n times their root mean square.
        peak = min(
            self.by_sample(ratios, "amax").median(), self.by_sample(self.judged).max().sqrt()
        )
        return max(_REPEAT_MARGIN, _PEAK_MARGIN * float(peak)) * typical

    @property
    def is_narrow(self) -> bool:
        """Whether a repeat may have come out so by chance."""
        noise = self.allowed + (0 if self.change is None else self.change)
        return bool((self.gap.abs() <= _CLEAR * noise).all())

    def verdict(self) -> bool | None:
        """True if rounding explains all, False if a fault lasts, and None for such as ties."""
        if self.change is None:
            return not self.is_plain
        noise, gap, suspects = self.change, self.gap.abs(), self.excess > 0
        # Many samples seldom stay as they are by chance. Half precision leaves so little room that
        # many entries of one sample must do.
        squares, is_off = self.by_sample(gap**2), self.by_sample(suspects) > 0
        changes = self.by_sample(noise**2)
        steady = is_off & (squares > _PEAK_MARGIN**2 * changes)
        if int(steady.sum()) < max(_SAMPLES, int(is_off.sum()) / 2):
            is_many = squares > _SAMPLES * self.by_sample(gap**2, "amax")
            steady &= is_many & (self.spacing > HALF)
        lasting = (gap > self.rounding + _REPEAT_MARGIN * noise) | steady[self.owners, None]
        if (lasting := lasting & suspects).any():
            # A tie may come out the same way twice, but then others as large have not.
            fleeting = ~lasting & (noise > self.allowed.clamp_min(gap[lasting].median() / 2))
            # A nudge may not stir the last few bits of an entry with a large offset.
            is_sure = self.spacing > HALF or (gap > _PEAK_MARGIN * self.own_bits)[lasting].any()
            if _BY_CHANCE * lasting.sum() > fleeting.sum():
                return False if is_sure and lasting.sum() > 2 * fleeting.sum() else None
        # Rounding is much alike in all samples, and on the whole it changes by more than its size.
        ratios = self.by_sample((gap / self.allowed).nan_to_num(0, HUGE), "amax").clamp_min(1)
        stays = is_off.any() and squares.sum() > _PEAK_MARGIN * (changes.sum() + gap.max() ** 2)
        one_stays = (is_off & (squares > _STEADY**2 * changes)).any()
        return None if stays or one_stays or ratios.max() > _CLEAR**2 * ratios.median() else True
