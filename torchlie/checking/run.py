"""Which passes a check makes for each batch, and what it enters of them."""

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchlie._processes import Processes
from torchlie.checking import draws, regions
from torchlie.checking.comparison import HALF, Gaps, difference
from torchlie.checking.draws import Deal
from torchlie.checking.ledger import UNSTEADY, Failure, Ledger
from torchlie.checking.passes import Checked, LeafFor, Metric, MovedPass, Passes
from torchlie.checking.result import CheckResult
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.functions import FunctionModel
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.elements import IDENTITY, Element

# Noise of more last bits than this may be a random draw, which one more pass finds out.
_NOISY_BITS = 300
# Passes that can be done without stay within this many in all, for every three elements.
_BUDGET = 6
# One far translation in four puts a cloud across the wall of a box, so with fewer samples than
# this there are so many more.
_FAR_SAMPLES, _FAR_PASSES = 32, 3
# Inputs that change by less than this share of their size have only been rounded.
_STILL = 1e-6
# A failure has gone if this share of its squared difference is left.
_GONE = 1e-2
# Far from the origin, half precision leaves differences of up to 8 times the output's spread.
_GROSS = 10
_FAR_NOTE = "In half precision, rounding hides all but gross faults far from the origin."
_STRIDED = "has larger cells than the input, so it follows only Shifts with a `step`"
_NO_INTERIOR = (
    "differs, but the border reaches all of it, and may be why. Use larger inputs, or `tolerance=`"
)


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
    known: Callable[[InputBatch], Mapping[Element, Any]] = lambda _: {},
) -> CheckResult:
    """Check a model that the caller holds in `leave_no_trace`.

    `leaf_for(path, tensor)` gives each leaf that `output_types` has no type for a `Leaf`, or the
    reason why it is not judged. `start` is the index of the first sample. With several `processes`,
    every rank gets the result for all shares in rank order. `known(batch)` has the outputs of any
    passes that the caller has made already, with the whole batch moved by one element.
    """
    require_options(tolerance, metric, seed)
    checker = Checker(Checked(runner, inputs, leaf_for, output_types), tolerance, metric, seed)
    processes, whole = processes or Processes(False), Ledger()
    with processes.failing_together():
        for batch in batches:
            checker.add(batch, start + checker.ledger.count, known(batch))
    for ledger in processes.gather(checker.ledger):
        whole.add(ledger)
    return whole.result(str(inputs.group), None if tolerance is None else float(tolerance))


def require_options(tolerance: Any, metric: Any, seed: Any) -> None:
    """Raise unless they are what `check` takes."""
    is_number = hasattr(tolerance, "__float__")
    if tolerance is not None and not (is_number and 0 <= tolerance < math.inf):
        raise ValueError(f"Expected a finite `tolerance` of at least 0, got {tolerance!r}.")
    if metric is not None and not callable(metric):
        raise TypeError(f"Expected `metric` to be a function (moved, expected), got {metric!r}.")
    if not hasattr(seed, "__index__"):
        raise TypeError(f"Expected `seed` to be an integer, got {seed!r}.")


class Checker:
    """Enters one batch after another in its ledger."""

    def __init__(
        self, checked: Checked, tolerance: float | None, metric: Metric | None, seed: int
    ) -> None:
        self.checked, self.inputs, self.seed = checked, checked.inputs, seed
        self.is_strict, self.metric = tolerance is None, metric
        self.ledger = Ledger(notes=dict.fromkeys(self.inputs.notes))

    def add(
        self, batch: InputBatch, start: int, known: Mapping[Element, Any] | None = None
    ) -> None:
        """Check a batch whose first sample has this index."""
        ledger, inputs, group = self.ledger, self.inputs, self.inputs.group
        passes = Passes(self.checked, batch := self.checked.runner.working_copy(batch), known)
        self._describe(passes)
        apart = inputs.can_act_apart(batch) and all(map(passes.can_move_apart, passes.leaves))
        indices = range(start, start + (len(batch) if apart else 1))
        seed = str(self.seed)
        kinds = [(leaf.kind, passes.output[path]) for path, leaf in passes.leaves.items()]

        def is_defined(one: Element) -> bool:
            return inputs.is_defined(one) and all(k.is_defined(inputs.place(one)) for k, _ in kinds)

        def is_exact(one: Element) -> bool:
            exact = (kind.is_exact(inputs.place(one), x) for kind, x in kinds)
            return is_defined(one) and inputs.is_exact(one) and all(exact)

        drawn = [deal.elements[0] for deal in draws.dealt(group, inputs, seed, indices[:1])]
        if group.has_border:
            passes.measure_border(drawn)
        if is_whole := all(map(is_exact, drawn)):
            deals = draws.dealt(group, inputs, seed, indices)
        else:
            deals = draws.dealt(group.exact_part, inputs, seed, indices, is_exact)
        changes = self._run(passes, deals)
        self._note_still(batch, deals)
        if self.is_strict and not ledger.count:
            self._try_handed(passes, deals)
        for attempt in range(_FAR_PASSES if ledger.count + len(batch) < _FAR_SAMPLES else 0):
            if any(deal.is_far for deal in deals) and self._can_spare(passes, deals, 2):
                more = draws.dealt(group, inputs, f"{seed} again {attempt}", indices)
                self._try_failing(passes, next(deal for deal in more if deal.is_far))
        if not (is_whole or self.is_strict) and all(map(is_defined, drawn)):
            oblique = draws.dealt(group, inputs, seed, indices, lambda one: not is_exact(one))
            oblique = [Deal(one, tuple(len(deals) + n for n in ns)) for one, ns in oblique]
            softened = Passes(self.checked, regions.softened(inputs, batch), interpolates=True)
            changes += self._run(softened, oblique)
        elif not is_whole:
            tested = f"Only {group.exact_part} was tested" if deals else "Nothing was tested"
            hint = "With `tolerance=`, oblique angles are interpolated."
            ledger.doubts[f"{tested}, as the rest of {group} is not exact here. {hint}"] = None
        if changes:
            changed = int(torch.stack(changes).any(0).sum())
            ledger.top_classes.update(scores=len(batch), changes=changed)
        ledger.unjudged |= passes.unjudged
        ledger.count += len(batch)

    def _describe(self, passes: Passes) -> None:
        self.ledger.last_bits |= passes.last_bits
        for path in passes.leaves:
            self.ledger.add_moments(path, passes.moments(path))
            responds = not passes.near_output[path].equal(passes.output[path])
            if responds and passes.owners(path) is None:
                self.ledger.responds.add(path)

    def _run(self, passes: Passes, deals: list[Deal]) -> list[Tensor]:
        """Make a pass for each deal. If there are scores, returns whose top class each changed."""
        ledger, changes, is_noisy = self.ledger, [], False
        # One pass in which the samples move apart shows any leak between them.
        apart = max(deals, key=lambda deal: len(set(deal.elements)), default=None)
        for deal in deals if passes.leaves else ():
            moved = MovedPass(passes, deal, may_recall=deal is not apart or len(deal.places) == 1)
            self._settle(moved)
            for key, one in moved.gaps.items():
                self._enter(moved, key, one)
                if one.change is not None and not deal.is_far:
                    noise = one.change.median()
                    is_noisy |= bool(noise > _NOISY_BITS * one.spacing * one.spread.mean())
            if self.metric is not None:
                distances = moved.distances(self.metric)
                places = torch.tensor(deal.places).expand(len(distances))
                ledger.distances.enter(ledger.count, places, distances, torch.ones(len(distances)))
                ledger.distances.fail(_worst(deal, distances, ""))
            changes += _top_class_changes(moved)
        if (is_noisy or passes.draws_numbers) and self.is_strict and not ledger.is_random:
            ledger.is_random = _is_random(passes)
        if ledger.leaks is None and self._can_spare(passes, deals, 1):
            self._try_sharing(passes, deals)
        return changes

    def _can_spare(self, passes: Passes, deals: list[Deal], count: int) -> bool:
        # A function has been called once before, to find the modules in it.
        used = passes.count + isinstance(passes.runner.model, FunctionModel)
        used += not passes.is_nudged  # the nudged pass may yet be needed
        return self.is_strict and used + count <= _BUDGET * math.ceil(len(deals) / 3)

    def _settle(self, moved: MovedPass, twice: bool = True) -> None:
        """Repeat the pass if that could change a verdict."""
        earlier = moved.passes.rounding[moved.deal.is_far]
        accounts = self.ledger.accounts
        suspects = [
            one for key, one in moved.gaps.items() if one.is_suspect and not accounts[key].failure
        ]
        if not self.is_strict:  # rounding matters only where it may exceed a tolerance
            suspects = [one for one in moved.gaps.values() if moved.is_blurred and one.is_suspect]
        if any(moved.deal.is_far or not one.is_plain for one in suspects):
            moved.repeat()
            if twice and any(one.is_narrow and not one.verdict() for one in suspects):
                moved.repeat(again=True)
            if moved.passes.spacing < HALF:
                earlier |= {key: one.rounding for key, one in moved.gaps.items() if one.verdict()}

    def _enter(self, moved: MovedPass, key: tuple[str, int], one: Gaps, remark: str = "") -> None:
        passes, deal, path, account = moved.passes, moved.deal, key[0], self.ledger.accounts[key]
        squares, counts = moved.squares(key)
        failure = _worst(deal, squares / counts.clamp_min(1), "")
        if one.expected.isnan().any() and not passes.is_ragged:
            account.doubt = "holds NaN"
        if not one.is_suspect:
            pass
        elif not self.is_strict:
            account.fail(failure)
        elif moved.cells(path).frac().any():
            account.fail(failure._replace(words=_STRIDED))
        elif moved.regions[path] is None:
            account.doubt = _NO_INTERIOR
        elif (verdict := one.verdict()) is False:
            account.fail(failure._replace(words=f"does not follow {failure.element}{remark}"))
        elif verdict is None and not moved.is_blurred:
            account.doubt = UNSTEADY
        if moved.is_blurred and (one.change is None or one.verdict() is not False):
            self.ledger.notes[_FAR_NOTE] = None
            if one.gap.abs().max() > _GROSS * one.spread.max():
                account.doubt = UNSTEADY
            return
        places = torch.tensor(deal.places).expand(len(squares))
        account.enter(self.ledger.count, places, squares, counts)
        jumps = one.by_sample(one.gap.abs() - one.own_bits, "amax")
        account.jump = max(account.jump, float(jumps.max()))

    def _note_still(self, batch: InputBatch, deals: list[Deal]) -> None:
        """An element that leaves every input as it is has tested nothing."""

        def moves(element: Element) -> bool:
            moved = self.inputs.act(batch, element).tensors()
            return any(_differ(moved[path], x) for path, x in batch.tensors().items())

        # Those of the first samples, since one random shift may be a period of all inputs.
        cards = (card for deal in deals for card in islice(zip(*deal, strict=True), 3))
        for element, place in cards:
            if element is not IDENTITY and self.ledger.still.get(place, element):
                self.ledger.still[place] = None if moves(element) else element

    def _try_handed(self, passes: Passes, deals: list[Deal]) -> None:
        cards = (card for deal in deals for card in zip(*deal, strict=True))
        mirror = next((card for card in cards if card[0].reflects), None)
        if mirror and (handed := draws.with_handedness(self.inputs, passes.batch)) is not None:
            other, remark = Passes(self.checked, handed), ", once the points are displaced a little"
            self._try_failing(other, Deal(mirror[:1], mirror[1:]), remark)
            passes.count += other.count

    def _try_failing(self, passes: Passes, deal: Deal, remark: str = "") -> None:
        """One more pass, which counts only if it is the first to fail, and does so clearly."""
        if not self.ledger.broken():
            self._settle(moved := MovedPass(passes, deal), twice=False)
            for key, one in moved.gaps.items():
                if one.verdict() is False and not one.is_narrow:
                    self._enter(moved, key, one, remark)

    def _try_sharing(self, passes: Passes, deals: list[Deal]) -> None:
        """Whether the worst failure goes when all samples have its element."""
        broken = {p: one for p, one in self.ledger.broken().items() if p in passes.leaves}
        if broken and len(deals[0].elements) > 1:
            path = max(broken, key=lambda path: broken[path].size)
            shared = MovedPass(passes, Deal((broken[path].element,), (0,)), may_recall=True)
            sums = (shared.squares(key) for key in shared.gaps if key[0] == path)
            left = min(float((squares / counts.clamp_min(1)).max()) for squares, counts in sums)
            self.ledger.leaks = left < _GONE * broken[path].size


def _worst(deal: Deal, sizes: Tensor, words: str) -> Failure:
    """The sample that is off by most, of those that have moved."""
    elements = list(deal.elements) * (len(sizes) // len(deal.elements))
    moves = torch.tensor([one is not IDENTITY for one in elements])
    row = int(sizes.nan_to_num(math.inf).where(moves, -math.inf).argmax())
    return Failure(float(sizes.max()), elements[row], words)


def _differ(moved: Tensor, x: Tensor) -> bool:
    is_rounded = x.numel() and (x.is_floating_point() or x.is_complex())
    if moved is x or moved.shape != x.shape or not is_rounded:
        return not moved.equal(x)
    return bool((moved - x).abs().nan_to_num().max() > _STILL * x.abs().nan_to_num(0, 0).max())


def _is_random(passes: Passes) -> bool:
    """Whether the same inputs give other outputs, by more than the order of a sum would."""
    for path, x in passes.call(passes.batch, passes.output).items():
        limit = _NOISY_BITS / 10 * min(passes.spacing, HALF) * passes.moments(path)[2].mean().sqrt()
        if (difference(*passes.tables(path, passes.output[path], x)).abs() > limit).any():
            return True
    return False


def _top_class_changes(moved: MovedPass) -> list[Tensor]:
    """For the first leaf of invariant scores (B, classes), if any. Rounding changes none."""
    for path, leaf in moved.passes.leaves.items():
        x, got = moved.passes.output[path], moved.got[path]
        is_scores = x.ndim == 2 and x.is_floating_point() and x.shape[1] > 1
        if leaf.kind.is_invariant and is_scores and len(x) == len(got) == len(moved.passes.batch):
            is_off = (moved.gaps[path, 0].excess > 0).any(1)
            return [(got.argmax(1) != x.argmax(1)).cpu() & is_off]
    return []
