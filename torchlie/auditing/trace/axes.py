"""Following the input's axes of positions through torch operations."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, groupby
from typing import Any

import torch
from torch import Tensor

from torchlie.auditing.trace.readings import CHANNELS, POSITIONS, Axes, Factor, plain_axes, unmerged

# These keep every value and its place in row-major order.
RESHAPES = frozenset(["view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "ravel"])
RESHAPES |= {"squeeze", "unsqueeze"}
_PRODUCTS = frozenset(["matmul", "__matmul__", "bmm", "mm"])
_JOINS = frozenset(["cat", "concat", "concatenate"])

Factors = tuple[Factor, ...]


def follow_axes(
    name: str,
    args: tuple,
    kwargs: dict,
    given: Sequence[tuple[Tensor, Axes | None]],
    result: Tensor,
) -> Axes | None:
    """The axes of the `result` of a torch function, from those `given`; None if it is not known."""
    shape, (first, axes) = tuple(result.shape), given[0]
    if result.layout != torch.strided or result.is_nested or not result.numel():
        return None
    if axes is None or any(other is None for _, other in given):
        if name.endswith((f"conv{len(shape) - 2}d", f"pool{len(shape) - 2}d")) and len(shape) > 3:
            return plain_axes(shape, range(2, len(shape)))
        return plain_axes(shape) if name == "linear" and len(shape) == 2 else None
    known = [(tensor, one) for tensor, one in given if one is not None]
    if not any(_has_positions(factors) for _, one in known for factors in one):
        return plain_axes(shape)
    if name in RESHAPES:
        return _regroup(axes, shape) if first.numel() == result.numel() else None
    if viewed := _view(first, axes, result):
        return viewed

    def of(tensor: Tensor) -> Axes:
        return next((one for other, one in known if other is tensor), plain_axes(tensor.shape))

    def unless_resampled(found: Axes | None) -> Axes | None:
        """A fixed matrix on an axis of positions may give positions again, as a blur's does."""
        summed = len(known) == 1 and found is not None and _roles(found) < _roles(axes)
        return None if summed and len(shape) > 2 else found

    if name in _PRODUCTS and len(args) == 2 and min(one.ndim for one in args) > 1:
        left, right = map(of, args)
        return unless_resampled(_align([(*left[:-1], ()), (*right[:-2], (), right[-1])], shape))
    if name == "einsum":
        return unless_resampled(_einsum(args, of, shape))
    if name in ("embedding", "one_hot"):
        return _align([(*axes, ())], shape)
    if name == "linear":
        return _align([(*axes[:-1], ())], shape)
    if name.startswith("conv") and len(axes) == len(shape):
        return _align([(axes[0], (), *axes[2:])], shape)
    fitting = [one for tensor, one in known if name in _JOINS or _broadcasts(tensor.shape, shape)]
    if len(shape) == len(axes):
        aligned = _align([axes, *fitting], shape)
        joined = args[0] if name in _JOINS and args else ()
        return _keep_ending(aligned, list(map(of, joined))) if len(joined) > 1 else aligned
    return _by_dim(name, [*args, *kwargs.values()], first.shape, axes, shape) or (
        _align(fitting, shape) if len(fitting) == len(known) else None
    )


def _keep_ending(axes: Axes, joined: Sequence[Axes]) -> Axes:
    """Tokens put before a flattened map, such as a class token, leave its grid as it is."""
    *before, last = joined
    if any(len(one) != len(axes) for one in joined):
        return axes
    found = list(axes)
    for axis, factors in enumerate(last):
        ending = factors[0].ending if len(factors) == 1 else factors
        is_map = len(ending) > 1 and all(factor.role >= 0 for factor in ending)
        grown = (size := axis_size(axes[axis])) > axis_size(factors)
        if is_map and grown and not any(_has_positions(one[axis]) for one in before):
            found[axis] = (Factor(size, POSITIONS, ending),)
    return tuple(found)


def _roles(axes: Axes) -> set[int]:
    return {factor.role for factor in chain(*axes)} - {CHANNELS}


def _has_positions(factors: Iterable[Factor]) -> bool:
    return any(factor.role != CHANNELS for factor in factors)


def axis_size(factors: Iterable[Factor]) -> int:
    """The size of the axis that has these factors."""
    return math.prod(factor.size for factor in factors)


def _broadcasts(small: Sequence[int], large: Sequence[int]) -> bool:
    pairs = zip(small[::-1], large[::-1], strict=False)
    return len(small) <= len(large) and all(one in (1, other) for one, other in pairs)


def _resize(factors: Factors, size: int) -> Factors:
    """An axis after cropping, pooling or joining. Of merged factors only their kind is known."""
    if axis_size(factors) == size:
        return factors
    if len(factors) == 1 and factors[0].ending and axis_size(factors[0].ending) == size:
        return factors[0].ending
    mixed = POSITIONS if _has_positions(factors) else CHANNELS
    return unmerged(size, factors[0].role if len(factors) == 1 else mixed)


def _align(given: Sequence[Axes], shape: Sequence[int]) -> Axes:
    """As broadcasting does, from the last axis. Positions prevail over channels."""
    found = []
    for back, size in enumerate(shape[::-1], 1):
        options = [_resize(axes[-back], size) for axes in given if len(axes) >= back]
        found.append(max(options, key=_has_positions, default=_resize((), size)))
    return tuple(found[::-1])


def _coalesce(factors: Iterable[Factor]) -> list[Factor]:
    runs = (list(run) for _, run in groupby(factors, lambda one: one.role))
    return [run[0] if len(run) == 1 else Factor(axis_size(run), run[0].role) for run in runs]


def _regroup(axes: Axes, shape: Sequence[int]) -> Axes | None:
    waiting, found = _coalesce(chain(*axes)), []
    for size in shape:
        taken: list[Factor] = []
        while (left := size // axis_size(taken)) > 1:
            whole, role, _ = factor = waiting.pop(0)
            part = min(whole, left)
            if whole % part or left % part:
                return None
            taken.append(factor if part == whole else Factor(part, role))
            waiting[:0] = unmerged(whole // part, role)
        found.append(tuple(taken))
    return tuple(found)


def _view(tensor: Tensor, axes: Axes, result: Tensor) -> Axes | None:
    """Whatever permutes, slices or expands a tensor shows what it did in the strides."""
    if result._base is None or result._base is not (
        tensor if tensor._base is None else tensor._base
    ):
        return None
    by_stride = {step: one for step, one in zip(tensor.stride(), axes, strict=True) if one} | {
        0: ()
    }
    steps = [step * (size > 1) for step, size in zip(result.stride(), result.shape, strict=True)]
    if not set(steps) <= set(by_stride):
        return None
    return tuple(_resize(by_stride[step], n) for step, n in zip(steps, result.shape, strict=True))


def _einsum(args: tuple, of: Callable[[Tensor], Axes], shape: Sequence[int]) -> Axes | None:
    operands = args[1] if isinstance(args[1], list | tuple) else args[1:]
    terms, arrow, wanted = str(args[0]).replace(" ", "").partition("->")
    if not arrow or "." in terms:
        return None
    named = [
        dict(zip(term, of(tensor), strict=True))
        for term, tensor in zip(terms.split(","), operands, strict=True)
    ]
    return _align([tuple(one.get(letter, ()) for letter in wanted) for one in named], shape)


def _by_dim(
    name: str, values: list[Any], before: Sequence[int], axes: Axes, shape: tuple[int, ...]
) -> Axes | None:
    """For stacking and reductions: the argument that explains the change of rank is the `dim`."""
    for value in [*values[::-1], 0]:
        dims = value if isinstance(value, list | tuple) else [value]
        if not dims or not all(type(dim) is int for dim in dims):
            continue
        if name == "stack":
            dim = dims[0] % len(shape)
            return _align([(*axes[:dim], (), *axes[dim:])], shape)
        kept = [axis for axis in range(len(axes)) if {axis, axis - len(axes)}.isdisjoint(dims)]
        if tuple(before[axis] for axis in kept) == shape:
            return tuple(axes[axis] for axis in kept)
    return None
