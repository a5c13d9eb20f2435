"""`symmetrize`, and the module that it returns."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchlie._batch import seeded_normal
from torchlie.checking.leaves import unreadable
from torchlie.checking.symmetrizing.average import Call, Passes, average, evenly, run
from torchlie.checking.symmetrizing.frames import Frames, has_frames
from torchlie.checking.symmetrizing.poses import all_elements, canonical_poses, is_finite
from torchlie.models.batches import GraphBatch, InputBatch, as_batch
from torchlie.models.pytrees import _parts, find_tensors, is_nested, map_tensors, match_types
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.domains.places import keep_padding
from torchlie.symmetry.domains.rows import RowInputs
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.statement import Symmetry, SymmetryLike, as_symmetry
from torchlie.symmetry.types import each_type, read_type
from torchlie.symmetry.types.base import EXACT_RESIDUAL, POINTS, Type, relative_distance
from torchlie.symmetry.types.entries import require_choice


def symmetrize(
    model: nn.Module | Callable[..., Any],
    symmetry: SymmetryLike,
    method: str = "auto",
    *,
    batch_size: int | None = None,
) -> "Symmetrized":
    """Wrap a model so that it has a symmetry exactly, whatever its weights are.

    Args:
        model: A module, or any callable.
        symmetry: The group, with the types of the inputs and of every output.
        method: "average" runs the model once for each element of a finite group. "canonical" runs
            it about once, in a pose that the input itself picks. "frames" runs it in the 2 to 8
            frames of a cloud's principal axes, for SO, O, SE and E in two and three dimensions.
            "auto" is whichever of "average" and "frames" suits the group.
        batch_size: The most inputs in one pass, up to which transformed copies of a batch are
            joined. By default, about four million values. The batch itself is never cut.

    Returns:
        A module that is called as `model` is, holds it as `.model`, and is differentiable.

    Raises:
        ValueError: If the method does not suit the group, or an output cannot be averaged.

    Example:
        >>> import torch, torchlie
        >>> symmetry = torchlie.Symmetry("C4", "image", "image")
        >>> exact = torchlie.symmetrize(torch.nn.Conv2d(1, 4, 3), symmetry)
        >>> x = torch.randn(2, 1, 8, 8)
        >>> torch.allclose(exact(x.rot90(1, (2, 3))), exact(x).rot90(1, (2, 3)), atol=1e-5)
        True
    """
    if not callable(model):
        raise TypeError(f"Expected a module or a function, got {type(model).__name__}.")
    if batch_size is not None and not (isinstance(batch_size, int) and batch_size > 0):
        raise ValueError(f"Expected `batch_size` to be a positive integer, got {batch_size!r}.")
    require_choice("method", method, ("auto", "average", "canonical", "frames"))
    symmetry = as_symmetry(symmetry)
    if not (methods := methods_for(group := symmetry.group)):
        raise ValueError(
            "Expected a finite group, or SO, O, SE or E in two or three dimensions, got "
            f"{group}, which has neither a list of elements nor frames to average over."
        )
    if method not in ("auto", *methods):
        raise ValueError(f"Expected `method` to be one of {methods} for {group}, got {method!r}.")
    for kind in each_type(symmetry.outputs):
        if kind.unordered:
            raise ValueError(f"Cannot average {kind}: its rows differ from one pose to the next.")
    return Symmetrized(model, symmetry, methods[0] if method == "auto" else method, batch_size)


def methods_for(group: TransformGroup) -> tuple[str, ...]:
    """Those that suit it, the usual one first."""
    if has_frames(group):
        return ("frames",)
    return ("average", "canonical") if is_finite(group) else ()


class Symmetrized(nn.Module):
    """The mean of act(g⁻¹, model(g·x)) over the elements g that `method` picks."""

    def __init__(
        self, model: Callable[..., Any], symmetry: Symmetry, method: str, batch_size: int | None
    ) -> None:
        super().__init__()
        self.model, self.symmetry, self.method = model, symmetry, method
        self.batch_size, self.training = batch_size, getattr(model, "training", True)
        self._known: tuple[Any, Any] = None, None
        if hasattr(model, "irreps_in"):
            self.irreps_in = model.irreps_in

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_known": (None, None)}

    def extra_repr(self) -> str:
        return f"{self.symmetry!r}, method={self.method!r}"

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return run(self.model, self._passes((args, kwargs)))

    @torch.compiler.disable
    def _passes(self, call: Call) -> Passes:
        stated = self.symmetry.inputs
        if isinstance(stated, tuple) and len(call[0]) < len(stated) and call[1]:
            forward = getattr(self.model, "forward", self.model)
            bound = inspect.signature(forward).bind(*call[0], **call[1])
            call = bound.args, bound.kwargs
        batch, paths = _read_call(call, stated)
        inputs, elements, tried = self._domain(batch)
        padded = inputs.real_entries(batch, batch.inputs) is not None
        rows = inputs.rows(batch) if padded and isinstance(inputs, RowInputs) else None

        def changed(call: Call, change: Callable[[str, Tensor], Tensor]) -> Call:
            def one(place: str, x: Tensor) -> Tensor:
                if (path := paths.get(place)) is None or path not in inputs.types:
                    return x
                return keep_padding(x, change(path, x), rows) if rows else change(path, x)

            return map_tensors(call, one)

        def move(element: Element) -> Call:
            return changed(call, lambda path, x: inputs.types[path].act(element, x))

        def output_types(output: Any, element: Element) -> dict[str, Type]:
            outputs = self.symmetry.outputs
            types.update(_output_types(output, outputs, inputs, element, elements, tried))
            return types

        frames, types = None, dict[str, Type]()
        if self.method == "frames" and isinstance(inputs, RowInputs):
            frames = Frames(inputs, batch)
            call, elements = changed(call, frames.enter), frames.signs
        has_rows = inputs.can_act_apart(batch) or (frames is not None and not frames.one_set)
        typed = match_types(batch.item, stated, "inputs") if batch.path else [""]
        untyped = [x for path, x, _ in find_tensors(call) if paths.get(path) not in typed]
        samples = self._samples(call, batch, untyped) if has_rows else 0
        poses = evenly(elements)
        if self.method == "canonical" and len(batch):
            if not samples:
                raise ValueError('Expected tensors with a row for each sample, for "canonical".')
            moving = [(inputs.types[p], x) for p, x in batch.tensors().items() if p in inputs.types]
            poses = canonical_poses(elements, ([k.act(g, x) for k, x in moving] for g in elements))
        options = samples, self.batch_size, self.training
        output = yield from average(move, output_types, poses, *options)
        return output if frames is None else frames.leave(output, types)

    def _samples(self, call: Call, batch: InputBatch, untyped: list[Tensor]) -> int:
        """How many the call holds, if its copies can be joined; otherwise 0."""
        count = len(batch)
        # What has no type may be as long as the batch by chance, and must then not be repeated.
        is_unclear = self.method != "canonical" and any(x.shape[:1] == (count,) for x in untyped)
        can_join = not (is_unclear or isinstance(batch, GraphBatch) or _holds_list(call, count))
        return count if can_join else 0

    @torch.inference_mode(False)  # what it keeps is used again in training
    def _domain(self, batch: InputBatch) -> tuple[Inputs, list[Element], set[str]]:
        """How such a batch moves, the elements, and the outputs whose types have been tried."""
        key = batch.field_type, [(p, x.shape[1:]) for p, x in batch.tensors().items()]
        if (known := self._known)[0] == key:
            return known[1]
        group, batch = self.symmetry.group, batch.map(lambda _, x: x.detach())
        setup = Setup(group, self.symmetry.inputs).settled(self.model, batch)
        inputs = setup.inputs(batch, batch.field_type and read_type(batch.field_type))
        if self.method == "frames" and not isinstance(inputs, RowInputs):
            raise ValueError(f"Expected points for frames. On a grid, use {group.exact_part}.")
        elements = [] if self.method == "frames" else all_elements(inputs)
        notes = list(inputs.notes)
        if not all(g.on_grid or not inputs.frame.sizes for g in elements):
            notes.append(f"Of {group}, only {group.exact_part} is exact: the rest is interpolated.")
        if notes:
            warnings.warn(" ".join(notes), stacklevel=2)
        found = inputs, elements, set[str]()
        # Beside rows, the values show which tensor is a mask, or how graphs are joined.
        self._known = (key if inputs.frame.sizes or len(key[1]) == 1 else None), found
        return found


def _read_call(call: Call, types: Any) -> tuple[InputBatch, dict[str, str]]:
    """The part of a call that the types describe, and the path in it of each path in the call."""
    args, kwargs = call
    item: Any
    by_name = isinstance(types, Mapping) and not (args and _parts(args[0]))
    if by_name or not args:
        item, prefix = kwargs, "[1]"
    elif is_nested(types) and not isinstance(types, Mapping) and (args[1:] or not _parts(args[0])):
        item, prefix = args, "[0]"
    else:
        item, prefix = args[0], "[0][0]"
    batch = as_batch(item, types)
    if batch.path is not None:
        return batch, {prefix + path: path for path in batch.tensors()}
    lead, shape = batch.inputs, batch.inputs.shape
    shapes = [one.tensor.shape for one in find_tensors(call)]
    maps = [one for one in shapes if len(one) == len(shape) or one[-2:] == shape[-2:]]
    alike = maps if len(shape) > 3 else [one for one in shapes if one[2:] == shape[2:]]
    if len(shape) > 2 and len(alike) > 1:
        raise ValueError(
            f"Expected a tuple or dict of input types, since {len(alike)} inputs are shaped like "
            f'{tuple(shape)}: for example ("image", "image"), with "invariant" for one that stays.'
        )
    if (place := next((p for p, x, _ in find_tensors(item) if x is lead), None)) is None:
        raise TypeError(f"Expected the input as a tensor, got {type(item).__name__}.")
    return replace(batch, picked=""), {prefix + place: ""}


def _holds_list(value: Any, length: int) -> bool:
    """Whether it holds so many things that are no tensors, as a prompt for each sample is."""
    is_list = isinstance(value, list) or (isinstance(value, tuple) and str in map(type, value))
    if is_list and len(value) == length and not any(find_tensors(value)):
        return True
    return any(_holds_list(part, length) for _, part in _parts(value))


def _output_types(
    output: Any, stated: Any, inputs: Inputs, at: Element, elements: list[Element], tried: set[str]
) -> dict[str, Type]:
    """The type of each tensor that the model returned, after the element `at`."""
    for path in unreadable(output):
        raise ValueError(
            f"Cannot average output{path}, which is no tensor. Of a distribution, return the "
            "logits, or the mean and the scale."
        )
    given, found = match_types(output, stated, "outputs"), {}
    frame = inputs.frame._replace(sizes=at.grid_after(inputs.frame.sizes))
    for path, x, declared in find_tensors(output):
        if (kind := given.get(path) or (declared and read_type(declared))) is None:
            raise ValueError(
                f"Expected a type for output{path}, of shape {tuple(x.shape)}, as in "
                f'Symmetry("{inputs.group}", outputs="invariant").'
            )
        if not (x.is_floating_point() or x.is_complex()):
            raise ValueError(f"Cannot average output{path}, of {x.dtype}. Return the scores.")
        found[path] = kind.settled(tuple(x.shape), frame)
        if path not in tried and frame == inputs.frame:
            if not _keeps_means(inputs.suited(kind, x, f"output{path}"), x.detach(), elements):
                raise ValueError(
                    f"Cannot average output{path}: {kind} does not move a mean as it moves its "
                    "terms. For an angle or a place on a circle, return the cosine and the sine."
                )
            tried.add(path)
    return found


def _keeps_means(kind: Type, x: Tensor, elements: list[Element]) -> bool:
    if kind.is_trusted:
        return not (kind.precedence == POINTS and elements[-1].wraps)
    x = x.to(torch.promote_types(x.dtype, torch.float32)).nan_to_num(0, 0, 0)
    other = x + seeded_normal(x.shape, 0, x) * x.abs().max()
    means = (
        (kind.act(g, (x + other) / 2), (kind.act(g, x) + kind.act(g, other)) / 2) for g in elements
    )
    return all(relative_distance(*pair) < EXACT_RESIDUAL for pair in means)
