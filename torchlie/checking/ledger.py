"""What the passes have shown so far, in a few numbers for each sample, and the verdict on that."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlie.checking.comparison import HUGE
from torchlie.checking.result import CheckResult
from torchlie.symmetry.groups.elements import Element

# Whatever explains them, an error or an entry's difference beyond these shares of the spread is no
# pass. Sound networks in bfloat16 stay below them.
_BLURRED, _JUMP = 0.1, 0.3
UNSTEADY = (
    "differs, but as much when the inputs barely change: it has ties, is random, or drowns in "
    "rounding"
)


class Failure(NamedTuple):
    """The largest mean squared difference of a sample, its element, and what to say of it."""

    size: float
    element: Element
    words: str


@dataclass
class Account:
    """Of one reading of one leaf, or of the user's metric.

    Attributes:
        totals, counts: The squared differences and their number, by the element's place.
        samples: Each sample's mean under its worst element, by the index of its batch's first.
        jump: The largest difference of an entry.
        doubt: Why it cannot pass.
    """

    totals: dict[int, float] = field(default_factory=dict)
    counts: dict[int, float] = field(default_factory=dict)
    samples: dict[int, Tensor] = field(default_factory=dict)
    jump: float = 0
    failure: Failure | None = None
    doubt: str = ""

    def enter(self, start: int, places: Tensor, totals: Tensor, counts: Tensor) -> None:
        """Take in one pass, with one of each for every sample."""
        for place in places.unique().tolist():
            self._count(place, *(float(one[places == place].sum()) for one in (totals, counts)))
        means = (totals / counts.clamp_min(1)).clamp_max(HUGE)
        self.samples[start] = means.maximum(self.samples.get(start, means))

    def _count(self, place: int, total: float, count: float) -> None:
        self.totals[place] = self.totals.get(place, 0) + total
        self.counts[place] = self.counts.get(place, 0) + count

    def fail(self, failure: Failure | None) -> None:
        """Keep the worst."""
        self.failure = max(
            filter(None, (self.failure, failure)), key=lambda f: f.size, default=None
        )

    def add(self, other: "Account", start: int) -> None:
        """Take in an account whose first sample has this index."""
        for place, total in other.totals.items():
            self._count(place, total, other.counts[place])
        self.samples |= {start + first: means for first, means in other.samples.items()}
        self.jump, self.doubt = max(self.jump, other.jump), self.doubt or other.doubt
        self.fail(other.failure)

    def means(self, count: int) -> tuple[float, Tensor]:
        """The mean under the worst element, and those of so many samples."""
        means = [total / max(self.counts[place], 1) for place, total in self.totals.items()]
        samples = torch.zeros(count, dtype=torch.float64)
        for start, some in self.samples.items():
            samples[start : start + len(some)] = some
        worst = float(torch.tensor(means or [0], dtype=torch.float64).max())
        return math.inf if worst >= HUGE else worst, samples.masked_fill(samples >= HUGE, math.inf)


class _Verdict(NamedTuple):
    holds: bool | None
    reason: str
    error: float
    samples: Tensor
    witness: Element | None = None


@dataclass
class Ledger:
    """Of some batches. Ledgers add up, also across processes.

    Attributes:
        moments: By a leaf's path and its number of channels, their counts, means and variances.
        last_bits: The relative rounding of each leaf.
        responds: The leaves that belong to no sample, and are seen to depend on the inputs.
        still: By its place, each element that has left all inputs as they are; None once not.
        top_classes: How many samples have "scores", and for how many the top class "changes".
        doubts, notes: Sentences, in order.
    """

    count: int = 0
    accounts: dict[tuple[str, int], Account] = field(default_factory=lambda: defaultdict(Account))
    distances: Account = field(default_factory=Account)
    moments: dict[tuple[str, int], Tensor] = field(default_factory=dict)
    last_bits: dict[str, float] = field(default_factory=dict)
    responds: set[str] = field(default_factory=set)
    still: dict[int, Element | None] = field(default_factory=dict)
    top_classes: Counter[str] = field(default_factory=Counter)
    unjudged: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    is_random: bool = False
    leaks: bool | None = None

    def add(self, other: "Ledger") -> None:
        """Take in the ledger of the samples that come next."""
        for key, account in other.accounts.items():
            self.accounts[key].add(account, self.count)
        self.distances.add(other.distances, self.count)
        for (path, _), moments in other.moments.items():
            self.add_moments(path, moments)
        self.still |= {n: self.still.get(n, one) and one for n, one in other.still.items()}
        for name in ("last_bits", "responds", "top_classes", "unjudged", "doubts", "notes"):
            getattr(self, name).update(getattr(other, name))
        self.count, self.is_random = self.count + other.count, self.is_random or other.is_random
        self.leaks = other.leaks if self.leaks is None else self.leaks

    def add_moments(self, path: str, moments: Tensor) -> None:
        """Pool them with those that the leaf has."""
        count, mean, variance = self.moments.get(key := (path, moments.shape[1]), 0 * moments)
        share, step = moments[0] / (count + moments[0]).clamp_min(1), moments[1] - mean
        variance = (1 - share) * (variance + share * step**2) + share * moments[2]
        self.moments[key] = torch.stack([count + moments[0], mean + share * step, variance])

    def broken(self) -> dict[str, Failure]:
        """The leaves of which no reading holds, with the failure of the best."""
        found: dict[str, list[Any]] = defaultdict(list)
        for (path, _), account in self.accounts.items():
            found[path].append(account.failure)
        return {p: min(some, key=lambda f: f.size) for p, some in found.items() if all(some)}

    def _scale(self, path: str) -> tuple[float, bool]:
        """A leaf's variance within channels, and whether it has any; if not, its mean square."""
        parts = [moments for key, moments in self.moments.items() if key[0] == path]
        count, mean, variance = torch.cat(parts, 1)
        spread, size = (
            float(count @ one / count.sum().clamp_min(1)) for one in (variance, mean**2)
        )
        varies = bool((variance > (max(self.last_bits[path], 1e-14) * mean) ** 2).any())
        return (spread if varies else size or 1), varies

    def _judge(self, path: str, account: Account, tolerance: float | None) -> _Verdict:
        scale, (mean, samples) = self._scale(path)[0], account.means(self.count)
        error, failure, words = math.sqrt(mean / scale), account.failure, account.doubt
        if tolerance is None:
            is_unsteady = error > _BLURRED or account.jump > _JUMP * math.sqrt(scale)
            failure = None if self.is_random else failure
            words = failure.words if failure else words or (UNSTEADY if is_unsteady else "")
        elif failure and error > tolerance and not self.distances.totals:
            words = f"has an error of {error:.2g}, which is above the tolerance"
        else:
            failure = None
        holds = False if failure else None if words or (self.is_random and not tolerance) else True
        reason, witness = words and f"The output{path} {words}.", failure and failure.element
        return _Verdict(holds, reason, error, (samples / scale).sqrt(), witness or None)

    def _doubts(self, paths: list[str], constant: list[str]) -> list[str]:
        """Why no leaf's pass would count."""
        found = list(self.doubts)
        if still := [str(one) for one in self.still.values() if one]:
            found.append(f"The inputs are symmetric: {still[0]} leaves all of them as they are.")
        if constant == paths and not (found or self.unjudged):
            why = "is constant" if self.count > 1 else "of one input is too little"
            found.append(f"The output {why if paths else 'holds no numbers'}, and shows nothing.")
        return found

    def result(self, group: str, tolerance: float | None) -> CheckResult:
        """False if anything fails, and True only if all was judged and holds."""
        readings: dict[str, list[_Verdict]] = defaultdict(list)
        for (path, _), account in self.accounts.items():
            readings[path].append(self._judge(path, account, tolerance))
        leaves = {
            path: min(some, key=lambda one: ([True, None, False].index(one.holds), one.error))
            for path, some in readings.items()
        }
        ranked = sorted(leaves.values(), key=lambda one: -one.error)
        failed = [one for one in ranked if one.holds is False]
        error, samples = math.nan, torch.full((self.count,), math.nan)
        if worst := self.distances.failure:
            error, samples = self.distances.means(self.count)
            if tolerance is not None and not error <= tolerance:
                reason = f"The mean distance is {error:.2g}, which is above the tolerance."
                failed = [_Verdict(False, reason, error, samples, worst.element)]
        elif ranked:
            error, samples = ranked[0].error, torch.stack([one.samples for one in ranked]).amax(0)
        constant = [p for p in leaves if not (self._scale(p)[1] or p in self.responds)]
        unjudged = [f"The output{p} was not judged: {why}." for p, why in self.unjudged.items()]
        doubts = [one.reason for one in ranked if one.reason and not self.is_random]
        if self.is_random:
            doubts.append("The model is random: one input gave it two outputs.")
        doubts = [*unjudged, *doubts, *self._doubts(list(leaves), constant)]
        notes = [*self.notes, *(unjudged if failed else ())]
        if 0 < len(constant) < len(leaves):
            notes += [f"The output{path} is constant, and shows nothing." for path in constant]
        reason, leaks = (
            failed[0].reason if failed else " ".join(doubts),
            bool(failed and self.leaks),
        )
        if leaks:
            reason += " It does if the whole batch moves alike, so samples leak into one another."
        tops = self.top_classes
        return CheckResult(
            group,
            False if failed else None if doubts else True,
            reason,
            error,
            samples.float(),
            tops["changes"] / tops["scores"] if tops["scores"] else None,
            tolerance,
            tuple(notes),
            {path: one.holds for path, one in leaves.items()} | dict.fromkeys(self.unjudged),
            {path: one.error for path, one in leaves.items()},
            failed[0].witness if failed else None,
            leaks,
        )
