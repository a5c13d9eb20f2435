"""Batched detection as a module."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from torchlie.detection import Fits, detect_batch


class Detect(nn.Module):
    """`detect_batch` with fixed options: clouds (B, N, n) in, fits out. Not differentiable.

    Args:
        group: as for `detect`.
        labels, objects: those that are the same for every batch. Give others with each call, after
            the clouds.
        period_range, independent, harmonics, background: as for `detect`.
        period, dim, neighbors, max_weight, transitive, refine, objective, seed: as for `detect`.
        max_memory, progress, distributed: as for `detect_batch`, but with no bar by default.

    Returns:
        `Fits`: a sequence with one `Fit` for each cloud, in the order given.

    Example:
        >>> import torch, torchlie
        >>> t = torch.linspace(0, 6.25, 200)[:, None]
        >>> phases = torch.stack([t * torch.tensor([1, 2]), t * torch.tensor([2, 5])])
        >>> detect = torchlie.nn.Detect("SO(2)", max_weight=8)
        >>> [fit.representation for fit in detect(torch.cat([phases.cos(), phases.sin()], -1))]
        [(1, 2), (2, 5)]
    """

    def __init__(
        self,
        group: str | Sequence[str] = "auto",
        *,
        labels: Any = None,
        period: float | Sequence[float | None] | None = None,
        period_range: tuple[float, float] | None = None,
        objects: Any = None,
        independent: bool = False,
        harmonics: str = "significant",
        background: float = 0.0,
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
        self.group, self._labels, self._objects = group, labels, objects
        self.options: dict[str, Any] = {
            "period": period, "dim": dim, "neighbors": neighbors, "max_weight": max_weight,
            "transitive": transitive, "refine": refine, "objective": objective, "seed": seed,
            "max_memory": max_memory, "progress": progress, "distributed": distributed,
            "period_range": period_range, "independent": independent, "harmonics": harmonics,
            "background": background,
        }  # fmt: skip
        # An empty batch checks the options now, rather than at the first forward pass.
        stated = (labels, objects, period, period_range, independent or None)
        labelled = harmonics == "all" or any(part is not None for part in stated)
        options: dict[str, Any] = self.options | {"distributed": False}
        detect_batch([], group, labels=() if labelled else None, **options)

    def forward(self, clouds: Any, labels: Any = None, objects: Any = None) -> Fits:
        labels = self._labels if labels is None else labels
        objects = self._objects if objects is None else objects
        return detect_batch(clouds, self.group, labels=labels, objects=objects, **self.options)

    def extra_repr(self) -> str:
        usual = Detect.__init__.__kwdefaults__ or {}
        changed = (f"{k}={v!r}" for k, v in self.options.items() if repr(v) != repr(usual[k]))
        return ", ".join([repr(self.group), *changed])
