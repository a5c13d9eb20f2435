"""The discrete choices in a forward pass: which neighbours it takes, and in which order.

Where two neighbours are equally near, rounding decides between them, and decides otherwise once
the points have turned. So a later pass is given the first one's choice wherever it is as good.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Values this close, as a share of the largest, are tied. It is a hundred roundings of float32,
# since `cdist` subtracts large squares from one another.
_TIED = 1e-5
# Each ranking function, with the place of its argument `dim`.
_RANKINGS = {"topk": 2, "sort": 1, "argsort": 1, "max": 1, "min": 1, "argmax": 1, "argmin": 1}
_COMPARISONS = frozenset(["lt", "le", "gt", "ge", "__lt__", "__le__", "__gt__", "__ge__"])
INDEXING = frozenset(["__getitem__", "index_select", "gather", "take_along_dim", "index_add"])
INDEXING |= {"index_add_", "scatter", "scatter_", "scatter_add", "scatter_add_"}
INDEXING |= {"scatter_reduce", "scatter_reduce_"}


class Choices(TorchFunctionMode):
    """Records a pass's choices, or holds it to those of the `first`.

    Attributes:
        made: Each choice, and each tensor of indices that was used, in order.
        differ: Whether the pass has so far used other indices than the first did.
        settled: Whether a tie had to be settled as in the first.
    """

    def __init__(self, first: "Choices | None" = None, *, settle: bool = True) -> None:
        super().__init__()
        self.first, self.settle = first, settle
        self.made: list[Tensor] = []
        self.differ = self.settled = False

    def _earlier(self, choice: Tensor) -> Tensor | None:
        """Record a choice. Returns the first pass's, if that is another of the same shape."""
        # An axis that is only expanded runs over channels. The model may write to the rest.
        compact = choice[tuple(slice(None if step else 1) for step in choice.stride())]
        self.made.append(choice := compact.clone())
        if self.first is None or self.differ:
            return None
        earlier = self.first.made[len(self.made) - 1 : len(self.made)]
        if not earlier or (earlier[0].shape, earlier[0].dtype) != (choice.shape, choice.dtype):
            self.differ = True
        return None if self.differ or torch.equal(earlier[0], choice) else earlier[0]

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        result, name = func(*args, **kwargs), getattr(func, "__name__", "")
        if name in INDEXING:
            for index in _indices([*args[1:], *kwargs.values()], masks=name == "__getitem__"):
                changed = self._earlier(index) is not None
                self.differ |= changed
        elif args and isinstance(args[0], Tensor) and args[0].is_floating_point():
            if name in _RANKINGS:
                default = -1 if name in ("topk", "sort", "argsort") else None
                dim = kwargs.get("dim", (*args, default, default)[_RANKINGS[name]])
                return self._ranked(args[0], dim, result) if type(dim) is int else result
            if name in _COMPARISONS and len(args) == 2 and isinstance(result, Tensor):
                return self._compared(*args, result)
        return result

    def _ranked(self, values: Tensor, dim: int, result: Any) -> Any:
        chosen = result if isinstance(result, Tensor) else result.indices
        if not values.ndim or (earlier := self._earlier(chosen)) is None or not self.settle:
            return result

        def read(indices: Tensor) -> Tensor:
            kept = indices if indices.ndim == values.ndim else indices.unsqueeze(dim)
            return values.gather(dim, kept).view_as(indices)

        now, then = read(chosen), read(earlier)
        # Not of the largest value that is chosen, which may be a mask's stand-in for infinity.
        size = torch.maximum(now.abs(), values.detach().abs().median())
        tied = (now == then) | ((now - then).abs() <= _TIED * size)
        if chosen.ndim == values.ndim:
            tied = tied.all(dim, keepdim=True)
        self.settled |= bool((tied & (earlier != chosen)).any())
        chosen = torch.where(tied, earlier, chosen)
        return chosen if isinstance(result, Tensor) else type(result)((read(chosen), chosen))

    def _compared(self, values: Tensor, limit: Any, result: Tensor) -> Tensor:
        if (earlier := self._earlier(result)) is None or not self.settle:
            return result
        tied = (values - limit).abs() <= _TIED * abs(limit)
        self.settled |= bool((tied & (earlier != result)).any())
        return torch.where(tied, earlier, result)

    def index_sizes(self) -> set[int]:
        """The sizes of the axes of the indices used, such as the number of neighbours."""
        return {size for one in self.made if one.dtype != torch.bool for size in one.shape}


def _indices(values: Iterable[Any], masks: bool) -> Iterable[Tensor]:
    for value in values:
        if isinstance(value, tuple):
            yield from _indices(value, masks)
        elif isinstance(value, Tensor) and (
            value.dtype in (torch.int32, torch.int64) or (masks and value.dtype == torch.bool)
        ):
            yield value
