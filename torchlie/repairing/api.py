"""`repair`, which tries each way on a copy of the model, and keeps the best."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor, nn

from torchlie._settings import cpu_by_default, full_float32
from torchlie.checking.api import typed_symmetry
from torchlie.checking.symmetrizing.module import methods_for, symmetrize
from torchlie.models.geometric import is_field_type
from torchlie.models.modules import all_modules, unwrap
from torchlie.models.preserve import leave_no_trace
from torchlie.models.undo import undoes_all
from torchlie.repairing.bench import Bench
from torchlie.repairing.layers import AveragedLayer, LayerMender
from torchlie.symmetry.statement import SymmetryLike
from torchlie.symmetry.types.entries import require_choice

# Agreements this close are as good. So are shares of classes within their standard error.
_AS_GOOD = 0.02
# Costs within this factor are the same, for all that a clock can tell. The earlier method is taken.
_AS_CHEAP = 1.1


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
        cost: The time of a forward pass on one batch, as a multiple of the original's.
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
        bench = Bench(model, stated, data, steps, batch_size, progress)
        if bench.before.holds:
            error = bench.before.error
            return Repair(_copy_of(model), "none", [], error, error, 1.0, 1.0)
        return _best(bench, methods if method == "auto" else [method])


def _best(bench: Bench, methods: Sequence[str]) -> Repair:
    """The cheapest of the copies that agree about as well as the best, and that pass."""
    made, failed = list[Repair](), dict[str, str]()
    for method in methods:
        model = bench.independent(_copy_of(bench.model))
        try:
            made.append(_attempt(bench, model, method))
        except ValueError as reason:
            failed[method] = _clause(str(reason))
    scatter = 0.5 / math.sqrt(sum(map(len, bench.held_out))) if bench.by_class else 0
    while made:
        least = max(one.agreement for one in made) - max(_AS_GOOD, scatter)
        good = [one for one in made if one.agreement >= least]
        cheapest = min(one.cost for one in good)
        made.remove(fix := next(one for one in good if one.cost <= _AS_CHEAP * cheapest))
        if (after := bench.check(fix.model, bench.batches)).holds:
            others = {one.method: _figures(one) for one in made} | failed
            return replace(fix, error_after=after.error, others=others)
        failed[fix.method] = _clause(after.reason)
    reasons = " ".join(f'Not "{method}", {why}.' for method, why in failed.items())
    raise ValueError(f"Cannot make the model exact under {bench.symmetry.group}. {reasons}")


def _attempt(bench: Bench, model: nn.Module, method: str) -> Repair:
    """Repair a copy in one way, and train it. Raises `ValueError` with a reason."""
    if method == "layers":
        (mender := LayerMender(bench, model)).mend_all()
        changes = [f"`{name or '(model)'}`: {what}." for name, what in mender.changes.items()]
        changes += bench.train(model, method, mender.mended, mender.tied)
        is_folded = not any(isinstance(one, AveragedLayer) for one in all_modules(model))
    else:
        model, is_folded = symmetrize(model, bench.symmetry, method), False
        changes = [f'The whole model: wrapped in `symmetrize(..., "{method}")`.']
        changes += bench.train(model, method, [], [])
    cost = 1.0 if is_folded else bench.cost(model)
    return Repair(
        model, method, changes, bench.before.error, math.nan, bench.agreement(model), cost
    )


def _copy_of(model: nn.Module) -> nn.Module:
    """A deep copy, also where a module keeps a tensor with a graph, as e2cnn's do."""
    memo: dict[int, Any] = {}
    for module in all_modules(model):
        for value in (*vars(module).values(), *module._buffers.values()):
            if isinstance(value, Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach().clone()
            elif is_field_type(value):  # the user's inputs come with this very one
                memo[id(value)] = value
    try:
        return copy.deepcopy(model, memo)
    except TypeError as error:
        raise TypeError(f"Cannot copy the model: {error}. `symmetrize` needs no copy.") from error


def _clause(sentence: str) -> str:
    return f"as {sentence[:1].lower()}{sentence[1:].rstrip('.')}"
