"""Calling the user's model on a batch."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchlie._settings import callers_default
from torchlie.models import geometric
from torchlie.models.batches import InputBatch
from torchlie.models.modules import all_tensors
from torchlie.models.pytrees import find_tensors, map_tensors
from torchlie.models.sparse import with_matrices

Result = TypeVar("Result")


class _Way(NamedTuple):
    """One way to call a model: the field type to wrap each input in, by its path, and what of
    autograd it needs: nothing, a graph, or also gradients with respect to its inputs."""

    wrappers: dict[str, Any]
    graph: bool = False
    input_gradients: bool = False


class _WantsGraph(Exception):
    """Ends a pass that is likely to fail later for want of a graph."""


class Runner:
    """Moves inputs to the model's device and precision, wraps them if need be, and calls it.

    `types` are those that the user gave, by path.
    """

    def __init__(
        self,
        model: nn.Module,
        forward: Callable[..., Any] | None,
        batch: InputBatch,
        types: Mapping[str, Any] | None = None,
    ) -> None:
        self.model = model
        self.forward = forward
        self._arity = arity(forward) if forward is not None else 0
        self._keeps_integers = bool(types) or batch.path is not None
        floats = [tensor for tensor in all_tensors(model) if tensor.is_floating_point()]
        given = batch.inputs
        self.device = floats[0].device if floats else given.device
        dtypes = [tensor.dtype for tensor in floats]
        if given.is_floating_point() and (given.dtype in dtypes or not dtypes):
            self.dtype = given.dtype
        else:
            self.dtype = dtypes[0] if dtypes else torch.get_default_dtype()

        wrappers = {p: kind for p, kind in (types or {}).items() if geometric.is_field_type(kind)}
        declared = batch.field_type or geometric.input_type(model)
        if declared is not None and declared.size == given.shape[1]:
            wrappers.setdefault(batch.path or "", declared)
        likely = batch.field_type is not None or (not forward and geometric.takes_geometric(model))
        choices = [{}, wrappers][:: -1 if likely else 1] if wrappers else [{}]
        # The ways that remain to be tried, the likeliest first.
        self._ways = [_Way(one, *needs) for needs in ((), (True,), (True, True)) for one in choices]

    def wrapper(self, path: str) -> Any:
        """The field type that the input at `path` is given in, or None."""
        return self._ways[0].wrappers.get(path)

    def _cast(self, tensor: Tensor, dtype: torch.dtype) -> torch.dtype:
        discrete = self._keeps_integers and not tensor.is_floating_point()
        return tensor.dtype if discrete else dtype

    def working_copy(self, batch: InputBatch) -> InputBatch:
        """The batch in a precision in which it can be interpolated."""
        dtype = torch.promote_types(self.dtype, torch.float32)
        return batch.map(lambda _, tensor: tensor.to(self._cast(tensor, dtype), copy=True))

    def place(self, batch: InputBatch) -> InputBatch:
        """A copy of the batch that the model can take, and overwrite."""

        def place(_: str, tensor: Tensor) -> Tensor:
            dtype, dense = self._cast(tensor, self.dtype), torch.contiguous_format
            placed = tensor.to(self.device, dtype, copy=True, memory_format=dense)
            wanted = self._ways[0].input_gradients and placed.is_floating_point()
            return placed.requires_grad_() if wanted else placed

        return batch.map(place)

    def first_accepted(self, run: Callable[[], Result]) -> Result:
        """Call `run` with each way of calling the model in turn, and keep the one that works."""
        failures: list[Exception] = []
        while self._ways:
            try:
                return run()
            except _WantsGraph:
                self._ways.sort(key=lambda way: not way.graph)
            except torch.OutOfMemoryError:
                raise
            except (AssertionError, AttributeError, TypeError, RuntimeError) as error:
                # What e2cnn and torch raise when given each other's tensors, and autograd when a
                # model differentiates without a graph.
                failures.append(error)
                self._ways.pop(0)
        raise next((one for one in failures if isinstance(one, RuntimeError)), failures[0])

    def check_gradients(self, placed: InputBatch) -> None:
        """Within `first_accepted`: start again at once if the model has asked for a graph."""
        asked = placed.inputs.requires_grad and not torch.is_grad_enabled()
        if asked and not self._ways[0].graph and self._ways[-1].graph:
            raise _WantsGraph

    def __call__(self, placed: InputBatch) -> Any:
        way = self._ways[0]

        def wrap(path: str, tensor: Tensor) -> Any:
            return geometric.wrap(tensor, way.wrappers[path]) if path in way.wrappers else tensor

        if placed.path is None:
            given = inputs = wrap("", placed.inputs)
        else:
            bare = {one.path for one in find_tensors(placed.item) if one.field_type is None}
            given = map_tensors(placed.item, lambda p, one: wrap(p, one) if p in bare else one)
            given, inputs = with_matrices(given), wrap(placed.path, placed.inputs)
        with callers_default(), torch.set_grad_enabled(way.graph or torch.is_grad_enabled()):
            if self.forward is None:
                return self.model(*given) if isinstance(given, tuple | list) else self.model(given)
            if self._arity < 3:
                return self.forward(*(self.model, given)[2 - self._arity :])
            if placed.path is None:
                given = map_tensors(placed.item, lambda _, one: one.to(self.device, copy=True))
            return self.forward(self.model, inputs, given)


def arity(forward: Callable[..., Any]) -> int:
    if not callable(forward):
        raise TypeError(f"Expected `forward` to be a function, got {type(forward).__name__}.")
    function = forward.forward if isinstance(forward, nn.Module) else forward
    if inspect.isbuiltin(function):  # such as torch.relu, which has no signature
        return 1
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
