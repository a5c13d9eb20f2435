"""Calling the user's model on a batch."""

import inspect
from collections.abc import Callable
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchlie.models import geometric
from torchlie.models.batches import InputBatch
from torchlie.models.pytrees import map_tensors

Result = TypeVar("Result")


class Runner:
    """Moves inputs to the model's device and precision, wraps them if need be, and calls it.

    Attributes:
        input_types: The ways to give the inputs that remain to be tried, the likeliest first:
            wrapped with a field type, or plain (None).
    """

    def __init__(
        self, model: nn.Module, forward: Callable[..., Any] | None, batch: InputBatch
    ) -> None:
        self.model = model
        self.forward = forward
        self._arity = arity(forward) if forward is not None else 0
        floats = [t for t in chain(model.parameters(), model.buffers()) if t.is_floating_point()]
        given = batch.inputs
        self.device = floats[0].device if floats else given.device
        dtypes = [tensor.dtype for tensor in floats]
        if given.is_floating_point() and (given.dtype in dtypes or not dtypes):
            self.dtype = given.dtype
        else:
            self.dtype = dtypes[0] if dtypes else torch.get_default_dtype()

        declared = batch.field_type or geometric.input_type(model)
        self.input_types: list[Any] = [None]
        if declared is not None and declared.size == given.shape[1]:
            likely = batch.field_type is not None or (
                not forward and geometric.takes_geometric(model)
            )
            self.input_types.insert(0 if likely else 1, declared)

    def working_copy(self, batch: InputBatch) -> Tensor:
        """The batch's inputs in a precision in which they can be interpolated."""
        return batch.inputs.to(torch.promote_types(self.dtype, torch.float32), copy=True)

    def place(self, inputs: Tensor) -> Tensor:
        """A copy of `inputs` that the model can take, and overwrite."""
        return inputs.to(self.device, self.dtype, copy=True, memory_format=torch.contiguous_format)

    def first_accepted(self, run: Callable[[], Result]) -> Result:
        """Call `run` with each way of giving the inputs in turn, and keep the one that works."""
        failures = []
        while self.input_types:
            try:
                return run()
            except (AssertionError, AttributeError, TypeError) as error:
                # What e2cnn and torch raise when given each other's tensors: try the other kind.
                failures.append(error)
                self.input_types.pop(0)
        raise failures[0]

    def __call__(self, placed: Tensor, batch: InputBatch) -> Any:
        field_type = self.input_types[0]
        given = placed if field_type is None else geometric.wrap(placed, field_type)
        if self.forward is None:
            return self.model(given)
        if self._arity == 1:
            return self.forward(given)
        if self._arity == 2:
            return self.forward(self.model, given)
        item = map_tensors(batch.item, lambda _, tensor: tensor.to(self.device, copy=True))
        return self.forward(self.model, given, item)


def arity(forward: Callable[..., Any]) -> int:
    if not callable(forward):
        raise TypeError(f"Expected `forward` to be a function, got {type(forward).__name__}.")
    function = forward.forward if isinstance(forward, nn.Module) else forward
    parameters = inspect.signature(function).parameters.values()
    required = sum(
        one.default is one.empty and one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)
        for one in parameters
    )
    if required > 3:
        raise TypeError(
            "Expected `forward` to take (inputs), (model, inputs) or (model, inputs, batch), "
            f"got a function of {required} arguments."
        )
    return max(required, 1)
