"""The mean of act(g⁻¹, f(g·x)) over some elements g, in as few passes as memory allows.

It is a generator that yields each call of the model, so that `run` can leave all else uncompiled.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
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
# Yields calls, is sent what the model returns, and returns the result.
Passes = Generator[Call, Any, Any]
# Without `batch_size`, copies are joined up to this many values: 27 RGB images of 224².
_MOST_VALUES = 2**22


class Pose(NamedTuple):
    """A placed element, and its share of the mean: for all samples, or for each of `rows`."""

    element: Element
    share: Tensor | float
    rows: Tensor | None = None

    def size(self, samples: int) -> int:
        return samples if self.rows is None else len(self.rows)


def evenly(elements: Sequence[Element]) -> list[Pose]:
    """Each element with the same share."""
    return [Pose(element, 1 / len(elements)) for element in elements]


def average(
    move: Callable[[Element], Call],
    output_types: Callable[[Any, Element], dict[str, Type]],
    poses: list[Pose],
    samples: int,
    batch_size: int | None = None,
    training: bool = False,
) -> Passes:
    """The mean, in the model's own containers and precision.

    Args:
        move: Gives the call once an element has acted on it.
        output_types: Gives the type of each tensor, by its path, in the output for an element.
        poses: The elements.
        samples: How many the call holds; 0 if it cannot be cut or joined along the first axis.
        batch_size: The most samples in a pass, unless one copy has more.
        training: Whether the model may take statistics of its batch.
    """
    sums: dict[str, Tensor] = {}
    for some, call in _packed(move, poses, samples, batch_size, training):
        output = yield call
        types, sizes = output_types(output, some[0].element), [one.size(samples) for one in some]
        is_cut = len(some) > 1 or some[0].rows is not None
        for path, x, _ in find_tensors(output):
            if is_cut and x.shape[:1] != (sum(sizes),):
                if some[0].rows is None:
                    return (yield from average(move, output_types, poses, 0))
                raise ValueError(f'Expected a row for each sample in output{path}. Use "average".')
            x = x.to(torch.promote_types(x.dtype, torch.float32))
            for pose, size, end in zip(some, sizes, accumulate(sizes), strict=True):
                part = x[end - size : end] if is_cut else x
                try:
                    sums[path] = _added(sums.get(path), types[path], pose, part, samples)
                except Misfit as misfit:
                    message = f"Expected output{path} to be {types[path]}, but {misfit}."
                    raise ValueError(message) from None
    return map_tensors(output, lambda path, last: sums[path].to(last.dtype))


def _added(total: Tensor | None, kind: Type, pose: Pose, part: Tensor, samples: int) -> Tensor:
    part = part if kind.is_invariant else kind.act(pose.element.inverse(), part)
    if pose.rows is None:
        return part * pose.share if total is None else total.add(part, alpha=float(pose.share))
    share = torch.as_tensor(pose.share).to(part).view(-1, *[1] * (part.ndim - 1))
    total = part.new_zeros(samples, *part.shape[1:]) if total is None else total
    return total.index_add(0, pose.rows.to(part.device), part * share)


def _packed(
    move: Callable[[Element], Call], poses: list[Pose], samples: int, most: int | None, whole: bool
) -> Iterator[tuple[list[Pose], Call]]:
    """Copies of one shape go together. A quarter turn changes that of an oblong image."""
    waiting: dict[Any, list[tuple[Pose, Call]]] = {}
    total = sum(pose.size(samples) for pose in poses)
    for pose in poses:
        call = move(pose.element)
        shapes = tuple(one.tensor.shape for one in find_tensors(call))
        limit = most or _MOST_VALUES * samples // max(sum(shape.numel() for shape in shapes), 1)
        # A batch norm sees the same batch in every pose only if it gets all copies, or one.
        limit = samples if whole and total > limit else max(samples, limit)
        size = pose.size(samples) + sum(one.size(samples) for one, _ in waiting.get(shapes, ()))
        if shapes in waiting and (size > limit or not samples):
            yield _joined(waiting.pop(shapes), samples)
        waiting.setdefault(shapes, []).append((pose, call))
    yield from (_joined(copies, samples) for copies in waiting.values())


def _joined(copies: list[tuple[Pose, Call]], samples: int) -> tuple[list[Pose], Call]:
    parts = [(pose.rows, {p: x for p, x, _ in find_tensors(call)}) for pose, call in copies]

    def join(path: str, first: Tensor) -> Tensor:
        if first.shape[:1] != (samples,):
            return first.clone()  # the model may write into it
        return torch.cat([x[path] if rows is None else x[path][rows] for rows, x in parts])

    joined = map_tensors(copies[0][1], lambda path, first: join(path, first).contiguous())
    return [pose for pose, _ in copies], joined


@torch.compiler.disable(recursive=False)
def run(model: Callable[..., Any], passes: Passes) -> Any:
    """Their result. Under torch.compile the model's passes are compiled, and the rest is not."""
    call, output = _resume(passes, None)
    while call is not None:
        call, output = _resume(passes, _apply(model, call))
    return output


@torch.compiler.disable
@cpu_by_default()
def _resume(passes: Passes, output: Any) -> tuple[Call | None, Any]:
    try:
        return passes.send(output), None
    except StopIteration as end:
        return None, end.value


def _apply(model: Callable[..., Any], call: Call) -> Any:
    return model(*call[0], **call[1])
