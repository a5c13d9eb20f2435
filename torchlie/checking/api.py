"""The call that users make."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor, nn

from torchlie._settings import cpu_by_default, full_float32
from torchlie.checking.result import CheckResult
from torchlie.checking.run import Metric, check_batches
from torchlie.models.batches import InputBatch, batches
from torchlie.models.calling import Runner
from torchlie.models.preserve import leave_no_trace, preserved_randomness
from torchlie.models.undo import undoes_all
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.domains.places import centred
from torchlie.symmetry.domains.rows import RowInputs
from torchlie.symmetry.statement import Symmetry, SymmetryLike, as_symmetry

# Translations are measured in the spread of the first so many samples, however they are batched.
_LEADING = 8


@undoes_all
def check(
    model: nn.Module | Callable[..., Any],
    data: Any,
    symmetry: SymmetryLike,
    tolerance: float | None = None,
    metric: Metric | None = None,
    seed: int = 0,
    *,
    forward: Callable[..., Any] | None = None,
    batch_size: int | None = None,
) -> CheckResult:
    """Compare f(g·x) with g·f(x), for elements g that are drawn anew for each sample.

    The model runs in evaluation mode and without TF32, and is left exactly as it was.

    Args:
        model: A module, or any callable.
        data: A batch, or batches such as a DataLoader. All are used, one at a time.
        symmetry: A `Symmetry` with a type for each leaf of the output.
        tolerance: The largest `error` that passes, for a symmetry that was learned. By default
            every entry must follow to within its own rounding.
        metric: `metric(moved, expected)` takes two outputs, and returns a distance for each
            sample, in place of the relative error.
        seed: Fixes the elements, which depend on a sample's index and not on its batch.
        forward: How to call the model, as in `audit`.
        batch_size: The most inputs in one forward pass.

    Returns:
        The verdict, the error, and the error of each input.

    Raises:
        ValueError: If the outputs have no types, or the types do not suit the data or the model.

    Example:
        >>> import torch
        >>> import torchlie
        >>> images, turns = torch.randn(8, 1, 9, 9), torchlie.Symmetry("C4", "image", "image")
        >>> torchlie.check(torch.nn.AvgPool2d(3, 1, 1), images, turns).holds
        True
        >>> torchlie.check(torch.nn.Conv2d(1, 1, 3), images, turns).holds
        False
    """
    stated = typed_symmetry(symmetry)
    with prepared(model, data, stated, forward, batch_size) as (runner, inputs, stream):
        options: dict[str, Any] = {"tolerance": tolerance, "metric": metric, "seed": seed}
        return check_batches(
            runner, inputs, stream, untyped, output_types=stated.outputs, **options
        )


def typed_symmetry(symmetry: SymmetryLike) -> Symmetry:
    """The symmetry, which must say how the outputs move."""
    if (stated := as_symmetry(symmetry)).outputs is None:
        raise ValueError(
            f'Expected a type for the output, as in Symmetry("{stated.group}", outputs='
            '"invariant"), got none. `audit` can find out how an output moves.'
        )
    return stated


def untyped(path: str, tensor: Tensor) -> str:
    """Why a leaf without a type is not judged."""
    return "it has no type"


@contextmanager
def prepared(
    model: Any, data: Any, symmetry: Symmetry, forward: Any, batch_size: int | None
) -> Iterator[tuple[Runner, Inputs, Iterable[InputBatch]]]:
    """What calls the model, how its inputs move, and the batches. It leaves no trace."""
    # A loader may draw random numbers.
    guard = model if isinstance(model, nn.Module) else nn.Identity()
    with full_float32, cpu_by_default(), preserved_randomness(guard):
        stream = batches(data, batch_size, symmetry.inputs)
        if (first := next(stream, None)) is None:
            raise ValueError("Expected some inputs to check, got none.")
        setup = Setup(symmetry.group, symmetry.inputs, symmetry.outputs, forward)
        setup = setup.settled(model, first)
        module = setup.module(model, first)
        with leave_no_trace(module):
            runner = setup.runner(module, first)
            inputs, leading = setup.inputs(runner.working_copy(first)), [first]
            if isinstance(inputs, RowInputs):
                leading += islice(stream, (_LEADING - 1) // len(first))
                spreads = torch.cat([centred(one.inputs, inputs.rows(one))[1] for one in leading])
                inputs.frame = inputs.frame._replace(unit=float(spreads[:_LEADING].mean()) or 1.0)
            yield runner, inputs, chain(leading, stream)
