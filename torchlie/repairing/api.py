"""`repair`, which tries each way on a copy of the model, and keeps the best."""

import copy
import math
import re
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, cycle, takewhile
from random import Random
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torchlie._settings import cpu_by_default, full_float32
from torchlie.auditing.api import audit
from torchlie.checking.api import check, typed_symmetry
from torchlie.checking.leaves import as_tensors
from torchlie.checking.result import CheckResult
from torchlie.checking.symmetrizing.module import methods_for, symmetrize
from torchlie.models.batches import GraphBatch, InputBatch, batches
from torchlie.models.geometric import is_field_type
from torchlie.models.modules import all_modules, named_layers, unwrap
from torchlie.models.preserve import leave_no_trace
from torchlie.models.pytrees import find_tensors, match_types
from torchlie.models.undo import undoes_all
from torchlie.repairing.distillation import Outputs, agreement, descend, loss, operations, trainable
from torchlie.repairing.folding import Ties
from torchlie.repairing.layers import LayerMender
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.planar import PlanarGroup
from torchlie.symmetry.statement import Symmetry, SymmetryLike
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.entries import require_choice

# Data is read up to this many values, which are 1 GB in float32.
_MOST_VALUES = 2**28
# Inputs in a step of training; that are audited; and on which agreement is measured, at most.
_BATCH, _PROBE, _HELD_OUT = 32, 16, 512
# The peak rate of training, relative to each tensor's size. Of 0.01, 0.03 and 0.1 it did best.
_RATE = 0.1
# Agreements this close are as good. So are shares of classes within their standard error.
_AS_GOOD = 0.02
# With more weight matrices at fault than this, the model has no symmetry built in to restore.
_MOST_MATRICES = 8
# Each layer is recorded once for each element. The cube's group has this many.
_MOST_ELEMENTS = 48


@dataclass(frozen=True, repr=False)
class Repair:
    """What `torchlie.repair` has made. Print it.

    Attributes:
        model: The repaired copy, in evaluation mode. It is called as the original is.
        method: The way that was taken, or "none" if the original was exact.
        changes: What was changed, in a sentence each.
        error_before, error_after: The errors that `check` gives the original and the copy.
        agreement: The share of the original's top classes that are kept, or 1 − the relative
            squared change of its outputs, on inputs that the copy was not trained on.
        cost: The operations in a forward pass, as a multiple of the original's.
        others: For each other way, its agreement and cost, or why it failed.

    Example:
        >>> import torch, torchlie
        >>> symmetry = torchlie.Symmetry("C4", "image", "image")
        >>> torchlie.repair(torch.nn.ReLU(), torch.randn(8, 1, 6, 6), symmetry).changes
        []
    """

    model: nn.Module
    method: str
    changes: list[str]
    error_before: float
    error_after: float
    agreement: float
    cost: float
    others: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        figures = (
            f"Error {self.error_before:.2g} before and {self.error_after:.2g} after, "
            f"{_figures(self)}."
        )
        others = (f'Not taken: "{method}", {why}.' for method, why in self.others.items())
        return "\n".join([*(self.changes or ["Nothing had to be changed."]), figures, *others])


def _figures(fix: Repair) -> str:
    return f"with an agreement of {fix.agreement:.2f} at a cost of {fix.cost:.1f} passes"


@undoes_all
def repair(
    model: nn.Module,
    data: Any,
    symmetry: SymmetryLike,
    steps: int = 0,
    *,
    method: str = "auto",
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Repair:
    """Make a copy of `model` that has the symmetry exactly, and measure what that costs.

    Args:
        model: A module. It is left exactly as it was.
        data: Inputs such as it was trained on, in a batch or a loader, which is read up to about
            1 GB. Labels are not used.
        symmetry: A `Symmetry` with a type for each output.
        steps: Each copy is trained for so many steps to give the original's outputs. A quarter of
            the data, or 512 inputs, are held out of that.
        method: "layers" mends only the layers that an audit blames. The methods of `symmetrize`
            wrap the whole model. "auto" tries all that apply, and takes the cheapest of those that
            agree with the original about as well as the best.
        batch_size: The inputs in one pass, and in one step. By default 32.
        progress: Whether to show progress bars. By default, in a terminal.

    Returns:
        The copy, which has passed `check` on the data, with what was changed and what was lost.

    Raises:
        ValueError: If no way gives a model that passes, with the reason for each.

    Example:
        >>> import torch, torchlie
        >>> model = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 3), torch.nn.ReLU())
        >>> symmetry = torchlie.Symmetry("hflip", "image", "image")
        >>> fix = torchlie.repair(model, torch.randn(16, 1, 8, 8), symmetry, method="layers")
        >>> fix.changes, fix.error_after < 1e-5, fix.cost
        (['`0`: folded its average into its weights.'], True, 1.0)
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"Expected a module to copy, got {type(model).__name__}. `symmetrize` takes functions."
        )
    if isinstance(steps, bool) or not isinstance(steps, int) or steps < 0:
        raise ValueError(f"Expected `steps` to be a whole number from 0 on, got {steps!r}.")
    stated = typed_symmetry(symmetry)
    methods = ("layers", *methods_for(stated.group))
    require_choice("method", method, ("auto", *methods))
    with full_float32, cpu_by_default(), leave_no_trace(model := unwrap(model)):
        bench = _Bench(model, stated, data, steps, batch_size, progress)
        return bench.best(methods if method == "auto" else [method])


def copy_of(model: nn.Module) -> nn.Module:
    """A deep copy, also where a module keeps a tensor with a graph, as e2cnn's do."""
    memo: dict[int, Any] = {}
    for module in all_modules(model):
        for value in (*vars(module).values(), *module._buffers.values()):
            if isinstance(value, Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach().clone()
            elif is_field_type(value):  # the user's inputs come with this very one
                memo[id(value)] = value
    return copy.deepcopy(model, memo)


class _Bench:
    """The original, and the data on which its copies are trained and measured."""

    def __init__(
        self,
        model: nn.Module,
        symmetry: Symmetry,
        data: Any,
        steps: int,
        batch_size: int | None,
        progress: bool | None,
    ) -> None:
        self.model, self.symmetry, self.steps, self.progress = model, symmetry, steps, progress
        read, values = [], 0
        for batch in batches(data, batch_size, symmetry.inputs):
            read.append(batch)
            if (values := values + batch.inputs.numel()) > _MOST_VALUES:
                break
        if not read:
            raise ValueError("Expected some inputs to repair the model on, got none.")
        self.setup = Setup(symmetry.group, symmetry.inputs).settled(model, read[0])
        runner, group = self.setup.runner(model, read[0]), symmetry.group
        self.inputs = self.setup.inputs(runner.working_copy(read[0]))
        if not all(map(self.inputs.is_exact, group.spanning(Random(0), self.inputs.frame))):
            raise ValueError(
                f"Expected a group that maps pixels to pixels, such as {group.exact_part}, got "
                f"{group}. No model is exact at angles that have to be interpolated."
            )
        held = min(_HELD_OUT, math.ceil(sum(map(len, read)) / (4 if steps else 1)))
        if self.inputs.can_act_apart(read[0]):
            read = _shuffled(read, min(batch_size or _BATCH, held))
        self.batches, self.held_out = read, _first(read, held)
        if steps and len(self.held_out) == len(read):
            raise ValueError("Expected more data, or a loader of it, to hold some out of `steps`.")
        self.probe = _first(read, _PROBE)
        run = self.typed_outputs(model)
        self.original: Outputs = lambda batch: [x.detach() for x, _ in run(batch)]
        self.before = self.check(model, read)

    def check(self, model: nn.Module, some: Sequence[InputBatch]) -> CheckResult:
        return check(model, _loader(some), self.symmetry, batch_size=max(map(len, some)))

    def typed_outputs(self, model: nn.Module) -> Any:
        """A function from a batch to each tensor that the model returns, with its type."""
        runner = self.setup.runner(model, first := self.batches[0])
        runner.first_accepted(lambda: runner(runner.place(first)))

        def run(batch: InputBatch) -> list[tuple[Tensor, Type | None]]:
            output = as_tensors(runner(runner.place(batch)))
            types = match_types(output, self.symmetry.outputs, "outputs")
            return [(one.tensor, types.get(one.path)) for one in find_tensors(output)]

        return run

    def outputs(self, model: nn.Module) -> Outputs:
        run = self.typed_outputs(model)
        return lambda batch: [x for x, _ in run(batch)]

    def best(self, methods: Sequence[str]) -> Repair:
        """The cheapest of the copies that agree about as well as the best, and that pass."""
        error = self.before.error
        if self.before.holds:
            return Repair(copy_of(self.model), "none", [], error, error, 1.0, 1.0)
        self.wanted = list(map(self.original, self.held_out))
        self.by_class = self.before.top_class_changes is not None and len(self.wanted[0]) == 1
        made, failed = list[Repair](), dict[str, str]()
        for method in methods:
            try:
                made.append(self.attempt(method))
            except ValueError as reason:
                failed[method] = _clause(str(reason))
        scatter = 0.5 / math.sqrt(sum(map(len, self.held_out))) if self.by_class else 0
        while made:
            least = max(one.agreement for one in made) - max(_AS_GOOD, scatter)
            good = (one for one in made if one.agreement >= least)
            made.remove(fix := min(good, key=lambda one: round(one.cost, 1)))
            if (after := self.check(fix.model, self.batches)).holds:
                others = {one.method: _figures(one) for one in made} | failed
                return replace(fix, error_after=after.error, others=others)
            failed[fix.method] = _clause(after.reason)
        reasons = " ".join(f'Not "{method}", {why}.' for method, why in failed.items())
        raise ValueError(f"Cannot make the model exact under {self.symmetry.group}. {reasons}")

    def attempt(self, method: str) -> Repair:
        """A copy that is repaired in one way, and trained. Raises `ValueError` with a reason."""
        model, tied, mended = copy_of(self.model), Ties(), []
        if method == "layers":
            mender = self.mend_layers(model)
            changes = [f"`{name or '(model)'}`: {what}." for name, what in mender.changes.items()]
            tied, mended = mender.tied, mender.mended
        else:
            model = symmetrize(model, self.symmetry, method)
            changes = [f'The whole model: wrapped in `symmetrize(..., "{method}")`.']
        outputs = self.outputs(model)
        changes += self.train(model, mended, tied, outputs, method) if self.steps else []
        cost = operations(outputs, self.probe[0]) / operations(self.original, self.probe[0])
        agreed = self.agreement(outputs)
        return Repair(model, method, changes, self.before.error, math.nan, agreed, cost)

    def train(
        self, model: nn.Module, mended: list[nn.Module], tied: Ties, outputs: Outputs, method: str
    ) -> list[str]:
        """Keep the first training that raises the agreement and stays exact; say which it was."""
        untrained, state = self.agreement(outputs), copy.deepcopy(model.state_dict())
        # Some models need smaller steps. And layers that hold only for their weights must stay.
        plans = [("All weights", model, _RATE), ("All weights", model, _RATE / 10)]
        for what, part, rate in [*plans, ("Those layers", nn.ModuleList(mended), _RATE)]:
            with trainable(part) as parameters:
                if not parameters:
                    continue
                descend(parameters, tied, self.losses(model, outputs, method), self.steps, rate)
            if self.agreement(outputs) > untrained and self.check(model, self.probe).holds:
                return [f"{what}: trained for {self.steps} steps."]
            model.load_state_dict(state)
        return []

    def losses(self, model: nn.Module, outputs: Outputs, method: str) -> Iterator[Tensor]:
        """One for each step. Norms keep their statistics, since new ones would undo a fold."""
        for module in all_modules(model):
            if hasattr(module, "expand_parameters"):  # else e2cnn keeps its filters as they are
                module.train()
        hidden = None if self.progress is None else not self.progress
        bar = tqdm(range(self.steps), f'Training "{method}"', leave=False, disable=hidden)
        for _, batch in zip(bar, cycle(self.batches[len(self.held_out) :])):
            wanted = self.original(batch)
            with torch.enable_grad():
                value = loss(outputs(batch), wanted, self.by_class)
            yield value
        model.eval()

    def agreement(self, outputs: Outputs) -> float:
        got = [[x.detach() for x in outputs(batch)] for batch in self.held_out]
        return agreement(got, self.wanted, self.by_class)

    def mend_layers(self, model: nn.Module) -> LayerMender:
        """Audit and mend in turn, since one fault can hide those behind it."""
        group = self.symmetry.group
        if len(group.listed() or ()) >= _MOST_ELEMENTS or not _keeps_lengths(self.inputs):
            raise ValueError(f"Single layers are not averaged over {group}.")
        probe = self.setup.runner(model, self.probe[0]).working_copy(self.probe[0])
        mender, seen = LayerMender(model, self.typed_outputs(model), self.inputs, probe), set[str]()
        while not (result := self.check(model, self.probe)).holds:
            if not (names := [name for name in self.blamed(model) if name not in seen]):
                raise ValueError(f"No further layer is blamed, and yet: {result.reason}")
            layers = named_layers(model)
            weights = (getattr(layers.get(name), "weight", None) for name in names)
            if (count := sum(getattr(one, "ndim", 0) > 1 for one in weights)) > _MOST_MATRICES:
                raise ValueError(f"With {count} weight matrices at fault, no symmetry is built in.")
            if not (done := list(takewhile(mender.mend, names))):
                raise ValueError(f"It is not known how `{names[0] or '(model)'}` should move.")
            seen.update(done)
        return mender

    def blamed(self, model: nn.Module) -> list[str]:
        group = self.symmetry.group
        angles = max(group.order, 2) if isinstance(group, PlanarGroup) and group.order else None
        options: dict[str, Any] = {"angles": angles, "orbits": False, "progress": self.progress}
        with warnings.catch_warnings(action="ignore"):  # they are about a copy, half mended
            report = audit(model, _loader(self.probe), self.symmetry, **options)
        return list(dict.fromkeys(re.split(r"[#\[]", one.layer)[0] for one in report.faults()))


def _keeps_lengths(inputs: Inputs) -> bool:
    elements = inputs.group.spanning(Random(0), inputs.frame)
    placed = [inputs.place(one) for one in elements if one.mixes_channels]
    return bool(inputs.group.listed()) or (
        bool(placed) and all(one.is_orthogonal and not one.axes for one in placed)
    )


def _clause(sentence: str) -> str:
    return f"as {sentence[:1].lower()}{sentence[1:].rstrip('.')}"


def _loader(some: Sequence[InputBatch]) -> deque[Any]:
    """Their items, in a container that cannot be taken for one batch."""
    return deque(batch.item for batch in some)


def _first(some: list[InputBatch], count: int) -> list[InputBatch]:
    """As many batches as it takes to have so many inputs."""
    return some[: 1 + sum(total < count for total in accumulate(map(len, some)))]


def _shuffled(some: list[InputBatch], size: int) -> list[InputBatch]:
    """The same inputs in random batches, if they can be joined: data is often sorted."""
    shapes = {tuple(x.shape[1:] for x in one.tensors().values()) for one in some}
    if not (some[0].graphs.can_join if isinstance(some[0], GraphBatch) else len(shapes) == 1):
        return some
    whole = some[0].join(some[1:])
    order = torch.randperm(len(whole), generator=torch.Generator().manual_seed(0))
    return [whole.take(rows.sort().values) for rows in order.split(size)]
