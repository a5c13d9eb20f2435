"""Following tensors through one forward pass, to learn which layer feeds which."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from torchlie._settings import own_default
from torchlie.auditing.trace.axes import RESHAPES, axis_size, follow_axes
from torchlie.auditing.trace.operations import Operation, Window, read_operation
from torchlie.auditing.trace.readings import Axes, plain_axes
from torchlie.models.pytrees import find_tensors

_QUERIES = frozenset(["shape", "size", "dim", "ndim", "dtype", "device", "numel", "__len__"])
_COPIES = RESHAPES | {"contiguous", "clone", "detach", "to", "float"}


@dataclass(frozen=True)
class Flow:
    """Where a tensor comes from.

    Attributes:
        sources: The nearest measured sites upstream.
        operations: What was done to it since.
        windows: Every sliding window since the model's input, along one path.
        copy_of: The site that it still equals, but for merged axes.
        axes: Which of its axes hold positions; None if that is not known.
    """

    sources: frozenset[int]
    operations: tuple[Operation, ...] = ()
    windows: tuple[Window, ...] = ()
    copy_of: int | None = None
    axes: Axes | None = None


def merge(flows: Iterable[Flow]) -> Flow:
    """The flow of a tensor computed from these."""
    flows = list(flows)
    return Flow(
        frozenset().union(*(flow.sources for flow in flows)),
        tuple(dict.fromkeys(operation for flow in flows for operation in flow.operations)),
        max((flow.windows for flow in flows), key=len, default=()),
    )


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


class Dataflow(TorchFunctionMode):
    """While it is active, every tensor computed from a marked one has a `Flow`."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank
        self._differentiated: list[Flow] = []
        self._flows = WeakTensorKeyDictionary()

    def mark(self, tensor: Tensor, flow: Flow) -> None:
        """Set the flow of `tensor`."""
        self._flows[tensor] = (flow, _version(tensor))

    def flow(self, tensor: Tensor) -> Flow | None:
        """The flow of `tensor`; None if it was not computed from a marked tensor."""
        flow, version = self._flows.get(tensor, (None, None))
        if flow is None or version == _version(tensor):
            return flow
        # It was written to through another view of its memory.
        base = self._flows.get(tensor._base) if tensor._base is not None else None
        return replace(merge([flow, base[0]] if base else [flow]), axes=flow.axes)

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "__get__":
            name = getattr(func.__self__, "__name__", name)
        if name in _QUERIES:
            return func(*args, **kwargs)
        # Other modes need not see the bookkeeping, which reads many attributes.
        with torch._C.DisableTorchFunction():
            given = [found.tensor for found in find_tensors((args, kwargs))]
            marked = [(one, flow) for one in given if (flow := self.flow(one)) is not None]
            versions = [_version(tensor) for tensor in given]
        result = func(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            self._note(name, args, kwargs, given, marked, versions, result)
        return result

    def _note(
        self,
        name: str,
        args: tuple,
        kwargs: dict,
        given: list[Tensor],
        marked: list[tuple[Tensor, Flow]],
        versions: list[int],
        result: Any,
    ) -> None:
        """Mark what one call made or wrote to. `versions` are those of `given` before it."""
        flows = [flow for _, flow in marked]
        written = [t for t, old in zip(given, versions, strict=True) if _version(t) != old]
        fresh = [f.tensor for f in find_tensors(result) if all(f.tensor is not t for t in given)]
        if name == "backward":
            self._differentiated = flows
        if not flows or not (written or fresh):
            return

        if name == "grad":  # a tensor's `.grad` comes from whatever `backward` was called on
            flows = [*flows, *self._differentiated]
        flow = merge(flows)
        with own_default():
            operation = read_operation(name, args, kwargs, self._rank)
        if operation:
            operations = (*flow.operations, replace(operation, earlier=flow.windows))
            windows = (*flow.windows, operation.window) if operation.window else flow.windows
            flow = Flow(flow.sources, operations, windows)
        for tensor in fresh:
            same = name in _COPIES and len(flows) == 1 and _only_merges(given[0], tensor)
            axes = follow_axes(name, args, kwargs, [(t, one.axes) for t, one in marked], tensor)
            self.mark(tensor, replace(flows[0] if same else flow, axes=axes))
        for tensor in written:
            # Writing to a tensor leaves its axes alone, but for `transpose_` and the like.
            own = next((one.axes for t, one in marked if t is tensor), None)
            kept = own is not None and tuple(map(axis_size, own)) == tensor.shape
            gains = own == plain_axes(tensor.shape) and len(marked) > 1
            self.mark(tensor, replace(flow, axes=own if kept and not gains else None))
            if tensor._base is not None:
                before = self.flow(tensor._base)
                merged = merge([flow, before] if before else [flow])
                self.mark(tensor._base, replace(merged, axes=before.axes if before else None))


def _only_merges(before: Tensor, after: Tensor) -> bool:
    """Whether `after` is `before` as it was, or flattened to one vector for each input."""
    flat = after.ndim == 2 and after.shape[:1] == before.shape[:1]
    return after.dtype == before.dtype and (after.shape == before.shape or flat)
