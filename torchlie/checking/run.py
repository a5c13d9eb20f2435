"""A check from its first batch to its result."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlie._processes import Processes
from torchlie.checking import draws
from torchlie.checking.comparison import Gaps, difference
from torchlie.checking.passes import Checked, LeafFor, MovedPass, Passes, as_double
from torchlie.checking.result import CheckResult
from torchlie.checking.tally import BLURRED, Ledger
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.symmetry.domains.base import Elements, Inputs
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.resampling import soften
from torchlie.symmetry.types.base import POINTS
from torchlie.symmetry.types.fields import Field

Metric = Callable[[Any, Any], Any]

# A copy that is to have no symmetry of its own has its points moved by this share of their spread.
_DISPLACEMENT = 0.15
# Noise of more last bits than this may be a random draw, which one more pass finds out.
_NOISY_BITS = 1000
# Passes that only explain stay within this many for every three elements.
_BUDGET = 6


def check_batches(
    runner: Runner,
    inputs: Inputs,
    batches: Iterable[InputBatch],
    leaf_for: LeafFor,
    *,
    output_types: Any = None,
    tolerance: float | None = None,
    metric: Metric | None = None,
    seed: int = 0,
    start: int = 0,
    processes: Processes | None = None,
) -> CheckResult:
    """Check a model that the caller holds in `leave_no_trace`.

    `leaf_for(path, tensor)` gives each leaf that `output_types` has no type for a `Leaf`, or the
    reason why it is not judged. `start` is the index of the first sample. With several `processes`,
    every rank gets the result for all shares in rank order.
    """
    require_options(tolerance, metric, seed)
    checker = Checker(Checked(runner, inputs, leaf_for, output_types), tolerance, metric, seed)
    processes = processes or Processes(False)
    with processes.failing_together():
        for batch in batches:
            checker.add(batch, start + len(checker.tally.indices))
    whole = Ledger()
    for tally in processes.gather(checker.tally):
        whole.add(tally)
    return whole.result(str(inputs.group), tolerance)


def require_options(tolerance: Any, metric: Any, seed: Any) -> None:
    """Raise unless they are what `check` takes."""
    if tolerance is not None and not (
        hasattr(tolerance, "__float__") and 0 <= tolerance < math.inf
    ):
        raise ValueError(
            f"Expected `tolerance` to be a finite number from 0 on, got {tolerance!r}."
        )
    if metric is not None and not callable(metric):
        raise TypeError(f"Expected `metric` to be a function (moved, expected), got {metric!r}.")
    if not hasattr(seed, "__index__"):
        raise TypeError(f"Expected `seed` to be an integer, got {seed!r}.")


@dataclass
class Checker:
    """Adds one batch after another to its tally."""

    subject: Checked
    tolerance: float | None
    metric: Metric | None
    seed: int

    def __post_init__(self) -> None:
        self.inputs, self.tally = self.subject.inputs, Ledger()
        self.tally.notes = dict.fromkeys(self.inputs.notes)

    def add(self, batch: InputBatch, start: int) -> None:
        """Check a batch whose first sample has this index."""
        tally, inputs, group = self.tally, self.inputs, self.inputs.group
        batch, is_first = self.subject.runner.working_copy(batch), not tally.indices
        self._rows = torch.arange(len(batch)) + len(tally.indices)
        tally.indices += self._rows.tolist()
        passes = Passes(self.subject, batch)
        tally.unjudged |= passes.unjudged
        seeds = [f"{self.seed} {index}" for index in (-1, *range(start, start + len(batch)))]
        seeds = seeds if passes.can_act_apart else seeds[:2]

        def is_defined(one: Element) -> bool:
            kinds = (leaf.kind for leaf in passes.leaves.values())
            return inputs.is_defined(one) and all(k.is_defined(inputs.place(one)) for k in kinds)

        def is_exact(one: Element) -> bool:
            pairs = ((leaf.kind, passes.output[path]) for path, leaf in passes.leaves.items())
            exact = (kind.is_exact(inputs.place(one), x) for kind, x in pairs)
            return is_defined(one) and inputs.is_exact(one) and all(exact)

        drawn = [deal[0][0] for deal in draws.dealt(group, inputs, seeds[:2], lambda _: True)]
        is_whole = all(map(is_exact, drawn))
        part = group if is_whole else group.exact_part
        deals = draws.dealt(part, inputs, seeds, (lambda _: True) if is_whole else is_exact)
        if group.has_border:
            passes.measure_border(drawn)
        self._run(passes, deals)
        if not is_whole and self.tolerance is not None and all(map(is_defined, drawn)):
            soft = inputs.map(batch, lambda kind, x: _softened(inputs, kind, x))
            oblique = draws.dealt(group, inputs, seeds, lambda one: not is_exact(one))
            passes = Passes(self.subject, soft)
            passes.interpolates = True
            self._run(passes, [[(one, len(deals) + n) for one, n in deal] for deal in oblique])
        elif not is_whole:
            tested = f"Only {part} was tested" if deals else "Nothing was tested"
            tally.doubts[
                f"{tested}: the rest of {group} is not exact on these inputs. "
                "With `tolerance=`, oblique angles are interpolated."
            ] = None
        elif is_first and self.tolerance is None and not self._has_failed:
            self._try_chirality(batch, deals)

    @property
    def _has_failed(self) -> bool:
        return any(map(self._is_broken, {path for path, _ in self.tally.evidence}))

    def _is_broken(self, path: str) -> bool:
        return all(one.failures for key, one in self.tally.evidence.items() if key[0] == path)

    def _try_chirality(self, batch: InputBatch, deals: list[draws.Deal]) -> None:
        """Most small molecules are their own mirror image, where left and right cancel."""
        lead, hands = self.inputs.types.get(self.inputs.path), list(zip(*deals, strict=True))
        mirrors = [card for hand in hands for card in [c for c in hand if c[0].reflects][:1]]
        if lead is None or lead.precedence != POINTS or not hands or len(mirrors) < len(hands):
            return
        passes = Passes(self.subject, draws.displaced(self.inputs, batch, _DISPLACEMENT))
        trial = passes.compare(_elements(mirrors))
        if any(one.is_suspect and not one.is_plain for one in trial.comparisons.values()):
            trial.repeat()
        for key, one in trial.comparisons.items():
            if one.is_broken:
                self._record(trial, key, one, mirrors, ", once the points are displaced a little")

    def _run(self, passes: Passes, deals: list[draws.Deal]) -> None:
        known: dict[tuple[str, int], Tensor] = {}
        is_random: bool | None = None
        for deal in deals if passes.leaves else ():
            trial = passes.compare(_elements(deal))
            for key, one in trial.comparisons.items():
                one.known_noise = known.get(key)
            if self.tolerance is None and any(
                one.is_suspect
                and (
                    trial.condition > draws.FAR
                    or not (self.tally.evidence[key].failures or one.is_plain)
                )
                for key, one in trial.comparisons.items()
            ):
                trial.repeat()
            for key, one in trial.comparisons.items():
                self._record(trial, key, one, deal)
                if one.change is None or trial.condition > draws.FAR or one.is_broken:
                    continue
                noise = one.by_sample(one.repeat_noise.square(), "mean").sqrt()
                known[key] = noise.median().expand(len(noise))
                if (
                    is_random is None
                    and noise.max() > _NOISY_BITS * passes.spacing * one.moments[2].mean().sqrt()
                ):
                    is_random = self._is_random(passes)
            self._note_inputs(trial, deal, is_first=deal is deals[0])
        budget = _BUDGET * math.ceil(len(deals) / 3)
        if (
            self.tally.leaks is None
            and self.tolerance is None
            and passes.count < budget
            and self._has_failed
        ):
            self._try_sharing(passes, deals)

    def _is_random(self, passes: Passes) -> bool:
        again = passes.call(passes.batch)
        for path, x in again.items():
            before = passes.output[path]
            limit = (
                100 * passes.spacing * before.abs().nan_to_num(0, 0).float().median()
                if before.is_floating_point()
                else 0
            )
            if (difference(as_double(x), as_double(before)).abs() > float(limit)).any():
                self.tally.doubts["The model is random: one input gave two outputs."] = None
                return True
        return False

    def _try_sharing(self, passes: Passes, deals: list[draws.Deal]) -> None:
        path = next(path for path in self.tally.witnesses if self._is_broken(path))
        self.tally.leaks = False
        if len(deals[0]) > 1 and path in passes.leaves:
            witness = self.tally.witnesses[path][1]
            witness = deals[0][0][0] if witness is IDENTITY else witness
            shared = passes.compare(witness).comparisons
            gaps = [
                float(one.by_sample(one.gap.square(), "mean").max())
                for key, one in shared.items()
                if key[0] == path
            ]
            self.tally.leaks = min(gaps) < 1e-3 * self.tally.witnesses[path][0]

    def _record(
        self,
        trial: MovedPass,
        key: tuple[str, int],
        one: Gaps,
        deal: draws.Deal,
        remark: str = "",
    ) -> None:
        passes, path, evidence = trial.passes, key[0], self.tally.evidence[key]
        size = len(self._rows)
        squares = one.by_sample(one.gap.square()).expand(size)
        region = passes.region(path, trial.elements, trial.expected[path][0])
        counted = one.ordinary
        if region is not None and region.ndim:
            wanted = passes.leaves[path].comparable(trial.expected[path][0])
            region = passes.region(path, trial.elements, wanted)
            assert region is not None
            counted = counted & passes.table(path, region.expand(wanted.shape)).repeat(
                1, 1 + wanted.is_complex()
            )
        counts = one.by_sample(counted).expand(size)
        kinds = torch.tensor([kind for _, kind in deal]).expand(size)
        evidence.squares.append(torch.stack([self._rows, kinds, squares, counts]))
        means = (squares / counts.clamp_min(1))[: len(deal)]
        element = deal[int((means * torch.tensor([e is not IDENTITY for e, _ in deal])).argmax())][
            0
        ]
        cells = (
            passes.cells(path, trial.elements)
            if passes.inputs.group.has_border or passes.inputs.place(element).wraps
            else torch.zeros(0)
        )
        error = math.sqrt(
            float(
                squares.sum() / counts.sum().clamp_min(1) / one.moments[2].mean().clamp_min(1e-300)
            )
        )
        failure = ""
        if self.tolerance is not None:
            failure = "is off" if one.is_suspect else ""
        elif cells.frac().any() and one.is_suspect:
            failure = "has cells larger than the input's, so Shifts needs a `step`"
        elif path in passes.boxes and region is None and one.is_suspect:
            evidence.doubts.append(
                "differs, but the border reaches all of it, and may be why. "
                "Use larger inputs, or `tolerance=`"
            )
        elif one.is_broken:
            failure = f"does not follow {element}{remark}"
        elif passes.spacing * trial.condition > 1 / 4 and trial.condition > draws.FAR:
            self.tally.notes[
                "At this precision, rounding hides all but gross faults far from the origin."
            ] = None
            evidence.squares.pop()
        elif one.jumps or (one.moments[2].any() and error > BLURRED):
            evidence.doubts.append(
                "differs, but as much when the inputs barely change: it has ties, "
                "is random, or drowns in rounding"
            )
        if one.expected.isnan().any() and not passes.is_ragged:
            evidence.doubts.append("holds NaN")
        if failure:
            evidence.failures.append((float(means.max()), element, failure))
            self.tally.witness(path, float(means.max()), element)

    def _note_inputs(self, trial: MovedPass, deal: draws.Deal, is_first: bool) -> None:
        tally, passes, size = self.tally, trial.passes, len(self._rows)
        kinds = torch.tensor([kind for _, kind in deal]).expand(size)
        changed = torch.zeros(size, dtype=torch.bool)
        after = trial.moved.tensors()
        for path, x in passes.batch.tensors().items():
            if x.shape != after[path].shape:
                changed |= True
            elif after[path] is not x and x.numel():
                limit = 1e-5 * x.abs().nan_to_num(0, 0).max() if x.is_floating_point() else 0
                differs = (
                    (after[path] != x) & ((after[path].float() - x.float()).abs() > limit)
                ).cpu()
                owners = self.inputs.owners(passes.batch, x, path)
                if owners is None:
                    changed |= differs.any()
                else:
                    changed[owners[differs.reshape(len(owners), -1).any(1)]] = True
        for kind in {kind for one, kind in deal if one is not IDENTITY}:
            tally.moved[kind] = tally.moved.get(kind, False) or bool(changed[kinds == kind].any())
        for path in passes.leaves if is_first and not passes.interpolates else ():
            tally.moments[path].append(passes.moments(path))
            tally.varying.add(path)
        if self.metric is not None:
            distances = trial.distances(self.metric)
            tally.distances.append(torch.stack([self._rows, kinds, distances, torch.ones(size)]))
            worst = int(distances[: len(deal)].argmax())
            tally.witness("metric", float(distances[worst]), deal[worst][0])
        for path, leaf in passes.leaves.items():
            x, got = passes.output[path], trial.got[path]
            if (
                leaf.kind.is_invariant
                and x.is_floating_point()
                and x.ndim == 2
                and len(x) == size
                and x.shape[1] > 1
                and got.shape == x.shape
            ):
                lead = got.amax(1) - got.gather(1, x.argmax(1, keepdim=True))[:, 0]
                flips = lead.cpu() > trial.comparisons[path, 0].allowed.amin(1)
                for row, flip in zip(self._rows.tolist(), flips.tolist(), strict=True):
                    tally.top_classes[row] = flip or tally.top_classes.get(row, False)
                break


def _elements(deal: draws.Deal) -> Elements:
    return deal[0][0] if len(deal) == 1 else [element for element, _ in deal]


def _softened(inputs: Inputs, kind: object, x: Tensor) -> Tensor:
    """An image without the corners and the fine detail that an oblique turn would lose."""
    if not isinstance(kind, Field):
        return x
    axes = kind.positions(inputs.frame, x.ndim)
    return soften(x.movedim(axes, (-2, -1))).movedim((-2, -1), axes)
