"""What is kept of the activations: sums of fixed size, however many inputs there are.

Equivariance is a linear relation between f(g·x) and f(x), so it holds as well between any weighted
sums of them over positions (probes) and over inputs (slots). The weights depend only on an input's
index among all inputs, so the sums do not depend on batching, and add up across processes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchlie.auditing.measure.probes import Probes
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.trials import Trial
from torchlie.symmetry.groups.elements import IDENTITY, Element

# Rows wanted for each trial: several for each channel, so that a fitted representation cannot
# explain an error away, and enough in any case for an estimate within about a tenth.
_ROWS_PER_CHANNEL, _FEWEST_WANTED, MOST_ROWS = 4, 256, 768
_MAX_SLOTS = 64
# Rows kept even when memory is short.
_MIN_ROWS = 16
# From this many values for each input, it pays to find the zeros of a mixing matrix.
_WIDE = 8192


def slot_count(layout: Layout, probes: Probes, trials: int, budget: int, most_rows: int) -> int:
    """How many slots to keep, within about `budget` numbers."""
    affordable = budget // (trials * probes.count * layout.channels) - 1
    wanted = min(max(_ROWS_PER_CHANNEL * layout.channels, _FEWEST_WANTED), most_rows)
    return max(1, _MIN_ROWS // probes.count, min(affordable, wanted // probes.count, _MAX_SLOTS))


def _sign(index: int) -> float:
    mixed = (index + 1) * 0x9E3779B97F4A7C15 % 2**64
    return 1.0 if (mixed ^ mixed >> 31) * 0xBF58476D1CE4E5B9 % 2**64 >> 63 else -1.0


def mixing_matrix(indices: range, slots: int) -> Tensor:
    """(1 + slots, inputs): the sum of all inputs, then each one in its slot with a random sign."""
    matrix = torch.zeros(1 + slots, len(indices), dtype=torch.float64)
    matrix[0] = 1
    rows = [1 + index % slots for index in indices]
    matrix[rows, range(len(indices))] = matrix.new_tensor([_sign(index) for index in indices])
    return matrix


def _mix(mixing: Tensor, rows: Tensor) -> Tensor:
    """`mixing @ rows`. Most of that is zeros, and a CPU is twice as fast without them."""
    if rows.device.type != "cpu" or rows.shape[1] < _WIDE:
        return mixing @ rows
    slots, inputs = mixing.nonzero().T.contiguous()
    starts, weights = torch.searchsorted(slots, torch.arange(len(mixing))), mixing[slots, inputs]
    return F.embedding_bag(inputs, rows, starts, mode="sum", per_sample_weights=weights)


class Sketch:
    """The sums for one site, one layout and one family of trials, through each of `readers`.

    Attributes:
        state: "sums" is (trials, 1 + slots, channels, probes). For each trial, "counts" has the
            inputs added, and those whose activation did not have the shape that it should.
    """

    def __init__(
        self, readers: tuple[Probes, ...], trials: Sequence[Trial], slots: int, site: Site
    ) -> None:
        self.layout = readers[0].layout
        self.readers = readers
        self.slots = slots
        self.index = {trial: index for index, trial in enumerate(trials)}
        wide = site.dtype in (torch.float64, torch.complex128)
        sums = torch.zeros(
            (len(trials), 1 + slots, self.layout.channels, sum(one.count for one in readers)),
            dtype=torch.float64 if wide else torch.float32,
            device=site.device,
        )
        self.state = {"sums": sums, "counts": torch.zeros(len(trials), 2, dtype=torch.long)}

    @property
    def sums(self) -> Tensor:
        return self.state["sums"]

    @property
    def counts(self) -> np.ndarray:
        return self.state["counts"].numpy()

    def add(
        self, trial: Trial, induced: Element, activation: Tensor, mixing: Tensor, probes: Tensor
    ) -> None:
        """Add a batch (B, ...), given its `mixing_matrix` and the probes moved by `induced`."""
        index = self.index[trial]
        self.counts[index, 0] += len(activation)
        if activation.shape[1:] != self.layout.shape_after(IDENTITY if trial.smooth else induced):
            self.counts[index, 1] += len(activation)
            return
        sums = self.sums[index]
        activation = activation.to(sums.dtype)
        if len(mixing) < len(activation):  # whichever order is cheaper
            mixed = _mix(mixing, activation.reshape(len(activation), -1))
            sums += self.layout.arrange(mixed.view(-1, *activation.shape[1:])) @ probes.T
        else:
            read = self.layout.arrange(activation) @ probes.T
            sums.flatten(1).addmm_(mixing, read.flatten(1))

    def forget(self, trial: Trial) -> None:
        """Take out all that was added for a trial, if it is one of this family."""
        if (index := self.index.get(trial)) is not None:
            self.sums[index], self.counts[index] = 0, 0

    def tables(self, signs: Tensor) -> Iterator["Table"]:
        """Each reader's sums as rows. `signs` holds the number of inputs, then each slot's sum."""
        count = int(signs[0])
        used = 1 + min(self.slots, count)
        parts = self.sums[:, :used].cpu().mT.split([one.count for one in self.readers], 2)
        for probes, sums in zip(self.readers, parts, strict=True):
            rows = sums.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
            rows[:, 1:].addcmul_(rows[:, :1], signs[1:used, None, None], value=-1 / count)
            rows[:, 0] /= count**0.5
            whole = {
                trial: rows[i] for trial, i in self.index.items() if self.counts[i, 0] == count
            }
            finite = rows.sum((1, 2, 3)).isfinite().tolist()
            yield Table(
                probes,
                whole,
                frozenset(trial for trial in whole if finite[self.index[trial]]),
                frozenset(trial for trial, i in self.index.items() if self.counts[i, 1]),
            )


@dataclass(frozen=True)
class Table:
    """Rows (1 + slots, probes, channels) for each trial in which the site saw every input.

    The first slot is the mean over inputs, and the others are differences from it, scaled so that
    the rows' second moments estimate those of the activations.
    """

    probes: Probes
    rows: dict[Trial, Tensor]
    finite: frozenset[Trial]
    misshapen: frozenset[Trial]
