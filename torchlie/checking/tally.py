"""What the passes have shown so far, in a few numbers for each sample, and the verdict on that."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchlie.checking.comparison import HUGE
from torchlie.checking.result import CheckResult
from torchlie.symmetry.groups.elements import Element

# An error beyond this is no pass, even where the model's noise explains it.
BLURRED = 0.05


@dataclass
class LeafRecord:
    """Of one reading of one leaf.

    Attributes:
        squares: For each sample of each pass: its index, the kind of its element, the sum of its
            squared differences, and how many entries they have.
        failures: For each pass that failed: its mean squared difference, worst element, and why.
        doubts: Why it cannot pass.
    """

    squares: list[Tensor] = field(default_factory=list)
    failures: list[tuple[float, Element, str]] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass
class Ledger:
    """Of some batches. Tallies add up, also across processes.

    Attributes:
        moments: For each leaf and batch, each channel's count, mean and variance.
        distances: Like `LeafRecord.squares`, with the user's metric.
        witnesses: The largest difference or distance so far, and its element, for each leaf.
        moved: For each kind of element, whether it has changed any input.
        top_classes: For each sample, whether its top class has changed.
    """

    indices: list[int] = field(default_factory=list)
    evidence: dict[tuple[str, int], LeafRecord] = field(
        default_factory=lambda: defaultdict(LeafRecord)
    )
    moments: dict[str, list[Tensor]] = field(default_factory=lambda: defaultdict(list))
    distances: list[Tensor] = field(default_factory=list)
    witnesses: dict[str, tuple[float, Element]] = field(default_factory=dict)
    moved: dict[int, bool] = field(default_factory=dict)
    top_classes: dict[int, bool] = field(default_factory=dict)
    varying: set[str] = field(default_factory=set)
    unjudged: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)
    leaks: bool | None = None

    def add(self, other: "Ledger") -> None:
        """Take in the tally of later samples."""
        self.indices += [len(self.indices) + n for n in range(len(other.indices))]
        offset = torch.tensor([len(self.indices) - len(other.indices), 0, 0, 0])[:, None]
        for key, found in other.evidence.items():
            self.evidence[key].squares += [one + offset for one in found.squares]
            self.evidence[key].failures += found.failures
            self.evidence[key].doubts += found.doubts
        self.distances += [one + offset for one in other.distances]
        for path, moments in other.moments.items():
            self.moments[path] += moments
        for path, (size, element) in other.witnesses.items():
            self.witness(path, size, element)
        self.moved |= {
            kind: one or self.moved.get(kind, False) for kind, one in other.moved.items()
        }
        self.top_classes |= {n + int(offset[0]): one for n, one in other.top_classes.items()}
        self.varying |= other.varying
        self.unjudged |= other.unjudged
        self.doubts |= other.doubts
        self.notes |= other.notes
        self.leaks = other.leaks if self.leaks is None else self.leaks

    def witness(self, path: str, size: float, element: Element) -> None:
        """Keep the element if it is the leaf's worst."""
        if path not in self.witnesses or size > self.witnesses[path][0]:
            self.witnesses[path] = size, element

    def _variance(self, path: str) -> tuple[float, bool]:
        """A leaf's mean variance within channels, and whether it has any; else its mean square."""
        spread = size = entries = 0.0
        for width in {one.shape[1] for one in self.moments[path]}:
            alike = [one for one in self.moments[path] if one.shape[1] == width]
            count, mean, variance = torch.stack(alike, 1)
            centre = mean[0] + (count * (mean - mean[0])).sum(0) / count.sum(0).clamp_min(1)
            spread += float((count * (variance + (mean - centre) ** 2)).sum())
            size, entries = size + float((count * mean**2).sum()), entries + float(count.sum())
        varies = spread > 1e-26 * size
        return ((spread if varies else size) or 1) / (entries or 1), varies

    def _means(self, parts: list[Tensor]) -> tuple[float, Tensor]:
        """The mean under the worst kind of element, and each sample's under its worst element."""
        index, kind, total, count = torch.cat(parts, 1)
        kinds = kind.long().bincount(total) / kind.long().bincount(count).clamp_min(1)
        samples = total.new_zeros(len(self.indices))
        samples.scatter_reduce_(
            0, index.long(), total / count.clamp_min(1), "amax", include_self=False
        )
        return float(kinds.max()), samples

    def _leaf(self, path: str, tolerance: float | None) -> tuple[bool | None, str, float, Tensor]:
        """The verdict on its best reading, the reason, the error, and the errors of the samples."""
        found, variance = [], self._variance(path)[0]
        for evidence in (one for key, one in self.evidence.items() if key[0] == path):
            mean, samples = self._means(evidence.squares)
            error = math.sqrt(mean / variance) if mean < HUGE else math.inf
            samples = (samples / variance).sqrt().where(samples < HUGE, math.inf)
            holds, reason = (None, evidence.doubts[0]) if evidence.doubts else (True, "")
            if evidence.failures and tolerance is None:
                holds, reason = False, max(evidence.failures, key=lambda one: one[0])[2]
            elif (
                tolerance is not None
                and not self.distances
                and error > tolerance
                and evidence.failures
            ):
                holds, reason = False, f"has an error of {error:.2g}, above the tolerance"
            found.append((holds, reason, error, samples))
        return min(found, key=lambda one: ([True, None, False].index(one[0]), one[2]))

    def result(self, group: str, tolerance: float | None) -> CheckResult:
        """The verdict: False if anything fails, and True only if all was judged and holds."""
        paths = list(dict.fromkeys(path for path, _ in self.evidence))
        leaves = {path: self._leaf(path, tolerance) for path in paths}
        holds = {path: one[0] for path, one in leaves.items()} | dict.fromkeys(self.unjudged)
        errors = {path: one[2] for path, one in leaves.items()}
        error, samples = math.nan, torch.full((len(self.indices),), math.nan)
        if self.distances:
            error, samples = self._means(self.distances)
        elif leaves:
            error, samples = (
                max(errors.values()),
                torch.stack([one[3] for one in leaves.values()]).amax(0),
            )
        ranked = sorted(paths, key=lambda path: -errors[path])
        said = {path: f"The output{path} {leaves[path][1]}." for path in ranked}
        broken = {path: said[path] for path in ranked if holds[path] is False}
        if self.distances and tolerance is not None and not error <= tolerance:
            broken = {"metric": f"The mean distance of {error:.2g} is above the tolerance."}
        doubts = [
            said[path] for path in ranked if holds[path] is None and path not in self.unjudged
        ]
        unjudged = [
            f"The output{path} was not judged: {why}." for path, why in self.unjudged.items()
        ]
        constant = [
            path for path in paths if not (path in self.varying and self._variance(path)[1])
        ]
        doubts, notes = [*unjudged, *doubts, *self.doubts], list(self.notes)
        if not all(self.moved.values()):
            doubts.append(
                "Some of the group's elements leave every input as it is: the inputs are symmetric."
            )
        if not (paths or doubts):
            doubts.append("The output holds no numbers.")
        if paths and constant == paths:
            few = len(self.indices) < 2
            doubts.append(
                "One input is too few to tell."
                if few
                else "The output is constant, so it shows nothing."
            )
        elif constant:
            notes.append(f"The {' and '.join(f'output{path}' for path in constant)} did not vary.")
        reason = next(iter(broken.values()), " ".join(doubts))
        if broken and self.leaks:
            reason += (
                " It holds if all samples of a batch move alike, so they leak into one another."
            )
        tops = self.top_classes
        return CheckResult(
            group,
            False if broken else None if doubts else True,
            reason,
            error,
            samples.float(),
            sum(tops.values()) / len(tops) if tops else None,
            tolerance,
            (*notes, *(unjudged if broken else ())),
            holds,
            errors,
            self._worst_element(next(iter(broken))) if broken else None,
            bool(broken and self.leaks),
        )

    def _worst_element(self, path: str) -> Element:
        return self.witnesses[path][1]
