"""What is kept of activations that are rows: sums of fixed size, however many rows there are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchlie._batch import seeded_normal
from torchlie.auditing.domains.rows.readings import RowLayout
from torchlie.auditing.measure.probes import CellProbes
from torchlie.auditing.measure.sketch import Table
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.trials import BASE, Trial
from torchlie.symmetry.types.base import act_on_channels

# More slots than channels show every direction that the channels span, up to a limit.
_SPARE_SLOTS, _MOST_SLOTS, _FEWEST_SLOTS = 32, 224, 16
# So many give the error of a narrow layer to within about a tenth.
_USUAL_SLOTS = 128
_WEIGHTS = 4099
# Random directions on which sets of rows are compared.
_DIRECTIONS = 4
# Above this width the rows' second moments cost too much to compare.
_MOST_MOMENTS = 1024


@cache
def _weights() -> Tensor:
    """Of unequal sizes, so that equal errors cannot cancel, and with a mean square of 1."""
    draws = torch.rand(_WEIGHTS, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    weights = (2 * draws - 1).sign() + draws - 0.5
    return weights / weights.square().mean().sqrt()


@dataclass(frozen=True)
class RowTable(Table):
    """A table with one probe.

    Attributes:
        count: The rows that were summed.
        rechosen: The trials in which the model had used other indices by the time it got here.
        settled: Those in which it had met a tie.
        unordered: For such trials, the summed squared error between the rows as sets: with ρ the
            identity, the declared one, and any orthogonal one.
    """

    count: int
    rechosen: frozenset[Trial]
    settled: frozenset[Trial]
    unordered: dict[Trial, list[float]]


class RowSketch:
    """The sums for one site under one reading. Row i goes to slot i modulo their number."""

    def __init__(self, layout: RowLayout, trials: Sequence[Trial], site: Site, budget: int) -> None:
        self.layout, self.index = layout, {trial: index for index, trial in enumerate(trials)}
        affordable = max(budget // (len(trials) * layout.channels), _FEWEST_SLOTS)
        self.slots = min(max(layout.channels + _SPARE_SLOTS, _USUAL_SLOTS), _MOST_SLOTS, affordable)
        dtype = torch.promote_types(site.dtype.to_real(), torch.float32)
        self.state = {
            "sums": torch.zeros(
                len(trials), 1 + self.slots, layout.channels, dtype=dtype, device=site.device
            ),
            # For each slot, the sum of its rows' weights, and their number.
            "filled": torch.zeros(2, self.slots, dtype=torch.float64),
            # For each trial: batches that were misshapen, rechosen and settled; then `unordered`.
            "notes": torch.zeros(len(trials), 6, dtype=torch.float64),
        }
        self._count = self._blocks = 0
        self._lengths: dict[Trial, int] = {}
        self._mixings: dict[int, tuple[Tensor, Tensor, float]] = {}
        self._signatures: dict[Trial, Tensor] = {}

    @property
    def sums(self) -> Tensor:
        return self.state["sums"]

    def _placement(self, length: int) -> tuple[Tensor, Tensor]:
        """The weight of each whole block of rows and of the rest, and the slots of the rest."""
        blocks, rest = divmod(length, self.slots)
        weights = _weights()[(self._blocks + torch.arange(blocks + 1)) % _WEIGHTS]
        return weights, (self._count + torch.arange(rest)) % self.slots

    def add(self, trial: Trial, rows: Tensor, *, rechosen: bool, settled: bool) -> None:
        """Add one batch's rows (count, channels)."""
        index, self._lengths[trial] = self.index[trial], len(rows)
        if rechosen or settled:
            self.state["notes"][index, 1:3] += torch.tensor([rechosen, settled])
        if len(rows) not in self._mixings:
            weights, slots = self._placement(len(rows))
            mixing = torch.stack([torch.ones(len(weights) - 1), weights[:-1]]).to(self.sums)
            self._mixings[len(rows)] = mixing, slots.to(self.sums.device) + 1, float(weights[-1])
        sums, (mixing, slots, weight) = self.sums[index], self._mixings[len(rows)]
        rows, whole = rows.to(sums.dtype), len(rows) - len(slots)
        if whole:
            blocks = rows[:whole].reshape(mixing.shape[1], -1)
            plain, mixed = (mixing @ blocks).view(2, self.slots, -1)
            sums[0].add_(plain.sum(0))
            sums[1:].add_(mixed)
        if len(slots):
            sums[0].add_((rest := rows[whole:]).sum(0))
            sums.index_add_(0, slots, rest, alpha=weight)

    def sign(self, trial: Trial, rows: Tensor, declared: Tensor | None) -> None:
        """Note what does not depend on the order of the rows."""
        rows = rows.to(self.sums.dtype)
        directions = seeded_normal((_DIRECTIONS, rows.shape[1]), 0, rows)
        lines = [directions @ rows.T]
        if not self.layout.shuffled:
            turned = directions if declared is None else act_on_channels(declared, directions)
            weighted = rows
            if rows.shape[1] <= _MOST_MOMENTS:
                moments = rows.T @ rows
                weighted = rows @ (moments / moments.norm().clamp_min(1e-30))
            lines += [turned @ rows.T, torch.stack([rows.norm(dim=1), weighted.norm(dim=1)])]
        # NumPy sorts many times faster.
        self._signatures[trial] = torch.from_numpy(np.sort(torch.cat(lines).cpu().numpy()))

    def end_batch(self) -> None:
        """Call once every trial has seen a batch."""
        base = self._signatures.pop(BASE, None)
        for trial, signature in self._signatures.items():
            if base is not None and signature.shape == base.shape:
                parts = (signature - base).square().sum(1).split(_DIRECTIONS)
                errors = torch.stack([part.mean() for part in parts])
                self.state["notes"][self.index[trial], 3 : 3 + len(errors)] += errors
        length = self._lengths.get(BASE)
        for trial, index in self.index.items():
            if length is None or self._lengths.get(trial) != length:
                self.state["notes"][index, 0] += 1
        weights, slots = self._placement(length or 0)
        self.state["filled"] += torch.tensor([[weights[:-1].sum()], [len(weights) - 1]])
        self.state["filled"][:, slots] += torch.tensor([[weights[-1]], [1]])
        self._count += length or 0
        self._blocks += len(weights)
        self._lengths, self._mixings, self._signatures = {}, {}, {}

    def table(self) -> RowTable:
        weights, counts = self.state["filled"]
        count, sums = int(counts.sum()), self.sums.cpu()
        used = sums if counts.all() else sums[:, torch.cat([torch.tensor([True]), counts > 0])]
        rows = used.to(torch.float64, copy=True)
        if count > 1:  # one row has no others to differ from, and is measured by its own size
            rows[:, 1:].addcmul_(rows[:, :1], weights[counts > 0, None], value=-1 / count)
            rows[:, 0] /= count**0.5
        finite, notes = rows.sum((1, 2)).isfinite().tolist(), self.state["notes"].tolist()

        def having(column: int) -> frozenset[Trial]:
            return frozenset(trial for trial, i in self.index.items() if notes[i][column])

        return RowTable(
            CellProbes(self.layout),
            {trial: rows[i, :, None] for trial, i in self.index.items()},
            frozenset(trial for trial, i in self.index.items() if finite[i]),
            having(0),
            count,
            having(1),
            having(2),
            {trial: notes[self.index[trial]][3:] for trial in having(1) - having(0)},
        )
