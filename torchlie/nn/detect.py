"""Batched detection as a module."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from torchlie.detection import Fits, detect_batch


class Detect(nn.Module):
    """`detect_batch` with fixed options: clouds (B, N, n) in, fits out. Not differentiable.

    Labels that are the same for every batch may be given here, and others with each call.
    """

    def __init__(
        self,
        group: str | Sequence[str] = "auto",
        *,
        labels: Any = None,
        period: float | Sequence[float | None] | None = None,
        dim: int | None = None,
        neighbors: int | None = None,
        max_weight: int | None = None,
        transitive: bool = True,
        refine: bool = True,
        objective: str | None = None,
        seed: int = 0,
        max_memory: int = 1 << 30,
        progress: bool = False,
        distributed: bool = False,
    ) -> None:
        super().__init__()
        self.group, self._labels = group, labels
        self.options: dict[str, Any] = {
            "period": period, "dim": dim, "neighbors": neighbors, "max_weight": max_weight,
            "transitive": transitive, "refine": refine, "objective": objective, "seed": seed,
            "max_memory": max_memory, "progress": progress, "distributed": distributed,
        }  # fmt: skip
        # An empty batch checks the options now, rather than at the first forward pass.
        known = {} if labels is None and period is None else {"labels": ()}
        options: dict[str, Any] = self.options | known | {"distributed": False}
        detect_batch([], group, **options)

    def forward(self, clouds: Any, labels: Any = None) -> Fits:
        labels = self._labels if labels is None else labels
        return detect_batch(clouds, self.group, labels=labels, **self.options)

    def extra_repr(self) -> str:
        usual = Detect.__init__.__kwdefaults__ or {}
        changed = (f"{k}={v!r}" for k, v in self.options.items() if repr(v) != repr(usual[k]))
        return ", ".join([repr(self.group), *changed])
