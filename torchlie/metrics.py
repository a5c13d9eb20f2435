"""Equivariance as a metric of torchmetrics, which is an optional dependency."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from io import BytesIO
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchlie._extras import require
from torchlie.checking.api import prepared, typed_symmetry, untyped
from torchlie.checking.ledger import Ledger
from torchlie.checking.passes import Checked, Metric
from torchlie.checking.run import Checker, require_options
from torchlie.symmetry.statement import SymmetryLike

if TYPE_CHECKING:
    import torchmetrics
else:
    torchmetrics = require("torchmetrics", "metrics")

__all__ = ["EquivarianceError"]

# Each rank's samples have their indices, and so their elements, this far from those of the next.
_RANK_STRIDE = 2**40


@dataclass
class _Reference:
    """A model that a copy of the metric goes on watching, unless it is copied along."""

    model: Any

    def __deepcopy__(self, copies: dict[int, Any]) -> "_Reference":
        return _Reference(copies.get(id(self.model), self.model))


class EquivarianceError(torchmetrics.Metric):
    """The `error` of `torchlie.check` with a tolerance, over all batches so far and all ranks.

    `update(batch)` runs the model on a batch as `check` takes it. The model is no submodule: it
    does not move with the metric, and is not in its state dict.

    Args:
        model: A module, or any callable.
        symmetry: A `Symmetry` with a type for each leaf of the output.
        metric, seed, forward, batch_size: As in `check`.
        kwargs: Those of every `torchmetrics.Metric`.

    Example:
        >>> import torch
        >>> from torchlie import Symmetry
        >>> from torchlie.metrics import EquivarianceError
        >>> error = EquivarianceError(torch.nn.ReLU(), Symmetry("D4", "image", "image"))
        >>> error.update(torch.randn(8, 3, 16, 16))
        >>> error.compute()
        tensor(0.)
    """

    is_differentiable, higher_is_better, full_state_update = False, False, False
    plot_lower_bound = 0.0
    # Pickled ledgers, end to end: a rank with no batches cannot know the shapes of their sums.
    ledgers: list[Tensor] | Tensor

    def __init__(
        self,
        model: Callable[..., Any],
        symmetry: SymmetryLike,
        metric: Metric | None = None,
        seed: int = 0,
        *,
        forward: Callable[..., Any] | None = None,
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_options(None, metric, seed)
        self._subject = _Reference(model), typed_symmetry(symmetry), metric, forward
        self._seed, self._batch_size = seed, batch_size
        self.add_state("ledgers", [], dist_reduce_fx="cat")
        # A MetricCollection lets metrics share their state if it is equal after the first batch.
        self.add_state("identity", torch.tensor(id(self)), dist_reduce_fx="max")

    def update(self, batch: Any) -> None:
        """Add a batch."""
        reference, symmetry, metric, forward = self._subject
        model, ledger = reference.model, self._ledger()
        is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        start = ledger.count + _RANK_STRIDE * (torch.distributed.get_rank() if is_shared else 0)
        with prepared(model, batch, symmetry, forward, self._batch_size) as (runner, inputs, parts):
            checked = Checked(runner, inputs, untyped, symmetry.outputs)
            checker = Checker(checked, 0, metric, self._seed)
            for part in parts:
                checker.add(part, start + checker.ledger.count)
        for path, why in checker.ledger.unjudged.items():
            raise ValueError(f"Expected to judge the output{path}, but {why}.")
        ledger.add(checker.ledger)
        for account in (*ledger.accounts.values(), ledger.distances):
            account.samples.clear()
        stored = torch.frombuffer(bytearray(pickle.dumps(ledger)), dtype=torch.uint8)
        self.ledgers = [stored.to(self.device, self.dtype)]  # the type that an empty rank sends

    def _ledger(self) -> Ledger:
        parts = [self.ledgers] if isinstance(self.ledgers, Tensor) else self.ledgers
        data = b"".join(part.byte().cpu().numpy().tobytes() for part in parts)
        stored, whole = BytesIO(data), Ledger()
        while stored.tell() < len(data):
            whole.add(pickle.load(stored))
        return whole

    def compute(self) -> Tensor:
        """The error; NaN before any batch."""
        return torch.tensor(self._ledger().result("", 0).error, device=self.device)
