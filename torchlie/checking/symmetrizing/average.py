"""The mean of act(g⁻¹, f(g·x)) over some elements g, in as few passes as memory allows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlie._settings import cpu_by_default
from torchlie.models.pytrees import find_tensors, map_tensors
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.types.base import Misfit, Type

# The positional and the named arguments of a model.
Call = tuple[tuple[Any, ...], dict[str, Any]]
# Without `batch_size`, copies are joined up to this many values: 27 RGB images of 224².
_MOST_VALUES = 2**22


class Pose(NamedTuple):
    """A placed element, and its share of the mean: for all samples, or for each of `rows`."""

    element: Element
    share: Tensor | float
    rows: Tensor | None = None


def evenly(elements: Sequence[Element]) -> list[Pose]:
    """Each element with the same share."""
    return [Pose(element, 1 / len(elements)) for element in elements]


@dataclass
class Average:
    """One call in progress.

    Attributes:
        move: Gives the call once an element has acted on it.
        output_types: Gives the type of each tensor, by its path, in the output for an element.
        samples: How many the call holds; None if it cannot be cut or joined along the first axis.
        batch_size: The most samples in a pass, unless one copy has more.
        training: Whether the model may take statistics of its batch.
    """

    call: Call
    move: Callable[[Element], Call]
    output_types: Callable[[Any, Element], dict[str, Type]]
    poses: list[Pose]
    samples: int | None
    batch_size: int | None = None
    training: bool = False

    def __post_init__(self) -> None:
        limit, count = 0, self.samples
        if count is not None:
            values = sum(one.tensor.numel() for one in find_tensors(self.call))
            limit = max(count, self.batch_size or _MOST_VALUES * count // max(values, 1))
            # A batch norm sees the same batch in every pose only if it gets all copies, or one.
            if self.training and sum(map(self._size, self.poses)) > limit:
                limit = count
        self._start(limit)

    def _start(self, limit: int) -> None:
        self._passes, self._sums = self._pack(limit), dict[str, Tensor]()
        self._running: list[Pose] = []

    def _size(self, pose: Pose) -> int:
        return self.samples or 1 if pose.rows is None else len(pose.rows)

    def _pack(self, limit: int) -> Iterator[tuple[list[Pose], Call]]:
        """Copies of one shape go together. A quarter turn changes that of an oblong image."""
        waiting: dict[Any, list[tuple[Pose, Call]]] = {}
        for pose in self.poses:
            call = self.move(pose.element)
            shapes = tuple(one.tensor.shape for one in find_tensors(call))
            size = sum(self._size(other) for other, _ in waiting.get(shapes, ()))
            if size and size + self._size(pose) > limit:
                yield self._join(waiting.pop(shapes))
            waiting.setdefault(shapes, []).append((pose, call))
        yield from map(self._join, waiting.values())

    def _join(self, copies: list[tuple[Pose, Call]]) -> tuple[list[Pose], Call]:
        poses = [pose for pose, _ in copies]
        parts = [{one.path: one.tensor for one in find_tensors(call)} for _, call in copies]

        def join(path: str, first: Tensor) -> Tensor:
            if first.shape[:1] != (self.samples,):
                return first.clone()  # the model may write into it
            pairs = ((part[path], pose.rows) for part, pose in zip(parts, poses, strict=True))
            return torch.cat([x if rows is None else x[rows] for x, rows in pairs]).contiguous()

        return poses, map_tensors(copies[0][1], join)

    @torch.compiler.disable
    @cpu_by_default()
    def next_call(self) -> Call | None:
        """What to give the model next; None when the mean is complete."""
        self._running, call = next(self._passes, ([], None))
        return call

    @torch.compiler.disable
    @cpu_by_default()
    def add(self, output: Any) -> None:
        """Take what the model made of that call."""
        poses, sizes = self._running, list(map(self._size, self._running))
        self._output, self.types = output, self.output_types(output, poses[0].element)
        tensors = {one.path: one.tensor for one in find_tensors(output)}
        is_cut = len(poses) > 1 or poses[0].rows is not None
        if is_cut and any(one.shape[:1] != (sum(sizes),) for one in tensors.values()):
            if poses[0].rows is not None:
                raise ValueError(
                    'Expected a row for each sample in every output, for method="canonical". '
                    'Use "average".'
                )
            return self._start(limit=0)
        for path, tensor in tensors.items():
            for pose, size, end in zip(poses, sizes, accumulate(sizes), strict=True):
                part = tensor[end - size : end] if is_cut else tensor
                self._add(path, pose, part.to(torch.promote_types(part.dtype, torch.float32)))

    def _add(self, path: str, pose: Pose, part: Tensor) -> None:
        kind = self.types[path]
        try:
            part = part if kind.is_invariant else kind.act(pose.element.inverse(), part)
        except Misfit as misfit:
            raise ValueError(f"Expected output{path} to be {kind}, but {misfit}.") from None
        total = self._sums.get(path)
        if pose.rows is None:
            alpha = float(pose.share)
            self._sums[path] = part * alpha if total is None else total.add(part, alpha=alpha)
            return
        share = torch.as_tensor(pose.share).to(part).view(-1, *[1] * (part.ndim - 1))
        total = part.new_zeros(self.samples or 1, *part.shape[1:]) if total is None else total
        self._sums[path] = total.index_add(0, pose.rows.to(part.device), part * share)

    @torch.compiler.disable
    def result(self) -> Any:
        """The mean, in the model's own containers and precision."""
        return map_tensors(self._output, lambda path, last: self._sums[path].to(last.dtype))


@torch.compiler.disable(recursive=False)
def run(model: Callable[..., Any], average: Average) -> Any:
    """The finished mean. Under torch.compile the model's passes are compiled, and the rest not."""
    while (call := average.next_call()) is not None:
        average.add(_apply(model, call))
    return average.result()


def _apply(model: Callable[..., Any], call: Call) -> Any:
    return model(*call[0], **call[1])
