"""The call that users make."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlie._settings import cpu_by_default, full_float32
from torchlie.checking.discovery.algebra import square
from torchlie.checking.discovery.groups import Question, largest_on_grid
from torchlie.checking.discovery.responses import CannotTell
from torchlie.checking.discovery.result import Discovery
from torchlie.checking.discovery.search import RowSearch
from torchlie.checking.reading import read_batches
from torchlie.models.preserve import leave_no_trace, preserved_randomness
from torchlie.models.undo import undoes_all
from torchlie.symmetry import Field, MatrixGroup, Points
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.types import IMAGE, read_types

# No more inputs are read than this, or than hold so many values (110 RGB images of 224²).
_MOST_INPUTS, _MOST_VALUES = 20_000, 2**24
# Vectors are small, so one forward pass takes many.
_VECTORS_AT_ONCE = 1024
# The eigenproblem has d(d + 1) unknowns, and takes some seconds at this dimension.
_LARGEST_DIMENSION = 48


@undoes_all
def discover(
    model: Any,
    inputs: Any,
    output_types: Any = "invariant",
    *,
    input_types: Any = None,
    tolerance: float | None = None,
    forward: Callable[..., Any] | None = None,
    batch_size: int | None = None,
    seed: int = 0,
) -> Discovery:
    """Find the symmetry of a model, which is left as it was.

    For vectors (B, d), point sets (B, N, d) and graphs, it searches all affine maps of the last
    axis, and then tries mirrors. For images and volumes, it tries the built-in finite groups.

    Args:
        model: A module or any other callable. Without gradients, differences are used.
        inputs: A tensor, a batch or a loader. Give more than 4·d·(d + 1) vectors.
        output_types: "invariant", "vectors" or "points", or a tuple or dict of them like the
            output, with None for what is to be ignored. Beside images, any type.
        input_types: The same for a model with several inputs.
        tolerance: The largest error that counts as a symmetry. By default, the exact symmetry is
            returned if there is one, and otherwise the continuous one that was learned.
        forward: How to call the model, as in `audit`.
        batch_size: The most inputs in one forward pass.
        seed: For all that is drawn at random.

    Returns:
        A `Discovery`. Its `symmetry` goes wherever a group does.

    Example:
        >>> import torch, torchlie
        >>> mass = lambda p: p[:, 0] ** 2 - p[:, 1:].square().sum(1)
        >>> found = torchlie.discover(mass, torch.randn(500, 4))
        >>> found.dimension, found.name
        (6, 'SO(1,3)')
    """
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= tolerance < np.inf):
        raise ValueError(f"Expected `tolerance` to be a number from 0 on, got {tolerance!r}.")
    if output_types is None:
        raise ValueError('Expected `output_types`, such as "invariant", "vectors" or "points".')
    # A loader may draw random numbers.
    with full_float32, cpu_by_default(), preserved_randomness(nn.Identity()):
        setup = Setup(None, read_types(input_types), read_types(output_types), forward)
        if isinstance(inputs, Tensor | np.ndarray) and inputs.ndim == 2 and batch_size is None:
            batch_size = _VECTORS_AT_ONCE
        given = read_batches(inputs, batch_size, setup.input_types, _MOST_VALUES, _MOST_INPUTS)
        first, dim = given[0], given[0].inputs.shape[-1]
        lead = setup.types(first).get(first.path or "", IMAGE if first.inputs.ndim > 3 else None)
        if isinstance(lead, Field):
            return largest_on_grid(Question(model, setup, given, tolerance, seed))
        if dim > _LARGEST_DIMENSION:
            hint = 'A signal or a picture needs input_types="image"'
            return Discovery(reason=f"it searches up to {_LARGEST_DIMENSION} coordinates. {hint}")
        if not first.inputs.is_floating_point():
            return Discovery(reason="the inputs are integers, which cannot move continuously")
        # It stands for all affine maps, while the inputs are read.
        affine = MatrixGroup(algebra=[square(torch.eye(dim, dim + 1))], affine=True)
        setup = replace(setup, group=affine).settled(model, first)
        setup = replace(setup, input_types=setup.input_types or Points())
        with leave_no_trace(module := setup.module(model, first)):
            try:
                return RowSearch(Question(module, setup, given, tolerance, seed)).run()
            except CannotTell as why:
                return Discovery(reason=str(why))
