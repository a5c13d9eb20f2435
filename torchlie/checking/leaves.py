"""The tensors in whatever a model returns, and what each of them is held to."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.distributions import Distribution

from torchlie.models.batches import InputBatch
from torchlie.models.geometric import is_geometric
from torchlie.models.pytrees import _parts, find_tensors, is_nested, map_tensors
from torchlie.symmetry.domains.base import Elements, Inputs
from torchlie.symmetry.types.base import Type

# Logits say all that probabilities do, and a covariance all that its factors do.
_SAID_BY = {
    "probs": "logits",
    "scale_tril": "covariance_matrix",
    "precision_matrix": "covariance_matrix",
}


class Leaf:
    """One tensor of the output, with a type that `inputs.suited` has returned."""

    def __init__(self, inputs: Inputs, kind: Type) -> None:
        self.inputs, self.kind = inputs, kind

    def expected(self, batch: InputBatch, output: Tensor, elements: Elements) -> list[Tensor]:
        """What it should become. Of several readings, one and the same must hold throughout."""
        return self.inputs.expected(batch, self.kind, output, elements)

    def comparable(self, x: Tensor) -> Tensor:
        """What is compared of either side. It keeps the first axis, and a field's positions."""
        return x

    def owners(self, batch: InputBatch, output: Tensor) -> Tensor | None:
        """The sample of each row; None if that is unclear."""
        return self.inputs.owners(batch, output)


def as_tensors(output: Any) -> Any:
    """The output with distributions as dicts of their parameters, and all numbers as tensors."""
    if isinstance(output, Distribution):
        return as_tensors(_parameters(output)) or output
    if isinstance(output, Number | np.ndarray | np.generic):
        array = np.array(output)
        return torch.from_numpy(array) if array.dtype.kind in "biufc" else output
    if isinstance(output, Tensor):
        return output if output.layout == torch.strided else output.to_dense()
    before = dict(_parts(output))
    if type(output) is list and output and all(type(one) in (int, float) for one in output):
        return as_tensors(np.array(output))
    after = {key: as_tensors(part) for key, part in before.items()}
    if all(after[key] is part for key, part in before.items()):
        return output
    if isinstance(output, tuple | list):
        kind: Any = type(output)
        return kind(*after.values()) if hasattr(output, "_fields") else kind(after.values())
    return after


def _parameters(law: Distribution) -> dict[str, Any]:
    inner = [name for name, one in vars(law).items() if isinstance(one, Distribution)]
    names = [name for name in (*getattr(law, "arg_constraints", ()), *vars(law)) if name[0] != "_"]
    names = [name for name in names if _SAID_BY.get(name) not in names] or inner
    held = {name: getattr(law, name, None) for name in names}
    steps = [vars(step) for step in held.pop("transforms", None) or ()]
    held |= {f"{key}{n}": one for n, step in enumerate(steps) for key, one in step.items()}
    return {name: one for name, one in held.items() if isinstance(one, Tensor | Distribution)}


def unreadable(output: Any, path: str = "") -> dict[str, str]:
    """Why each part of `as_tensors(output)` that is no tensor cannot be judged, by its path."""
    if output is None or isinstance(output, Tensor) or is_geometric(output):
        return {}
    if (parts := _parts(output)) or isinstance(output, tuple | list | Mapping):
        found = (unreadable(part, f"{path}[{key}]") for key, part in parts)
        return {place: reason for some in found for place, reason in some.items()}
    return {path: f"it is a {type(output).__name__}, which cannot be read. Use `forward=`"}


def is_ragged(output: Any, types: Any, inputs: Inputs, batch: InputBatch) -> bool:
    """Whether it is a list with an item of these types for each sample, as detectors return."""
    is_list = type(output) is list and len(output) == len(batch)
    if not is_list or types is None or is_nested(types):
        return is_list and isinstance(types, Mapping)
    return any(inputs.owners(batch, one.tensor) is None for one in find_tensors(output))


def collated(items: list[Any], lengths: Mapping[str, int]) -> Any:
    """Outputs for one sample each as one, with rows of NaN up to `lengths`, or one beyond all.

    That spare row shows when another pass returns more rows than this one.
    """
    tensors = [{one.path: one.tensor for one in find_tensors(item)} for item in items]

    def stack(path: str, first: Tensor) -> Tensor:
        parts = [one[path] if first.is_floating_point() else one[path].float() for one in tensors]
        if not first.ndim:
            return torch.stack(parts)
        length = lengths.get(path) or 1 + max(map(len, parts))
        whole = parts[0].new_full((len(parts), length, *first.shape[1:]), torch.nan)
        for row, part in zip(whole, parts, strict=True):
            row[: len(part)] = part[:length]
        return whole

    return map_tensors(items[0], stack)


def matched(
    got: dict[str, Tensor], wanted: Mapping[str, Tensor], leaves: Mapping[str, Leaf]
) -> dict[str, Tensor]:
    """`got` with each unordered leaf in the order of `wanted`, and with it all that lies beside."""
    for path in (path for path, leaf in leaves.items() if leaf.kind.unordered):
        parent, rows = path.rpartition("[")[0], wanted[path].shape[:-1]
        beside = [p for p in leaves if p.rpartition("[")[0] == parent]
        beside = [p for p in beside if wanted[p].shape[: len(rows)] == rows]
        if not rows or not rows.numel() or any(got[p].shape != wanted[p].shape for p in beside):
            continue
        count, costs = rows[:-1].numel(), torch.zeros(())
        for other in beside:
            new, old = (x[other].reshape(count, rows[-1], -1).cpu().double() for x in (got, wanted))
            size = old[old.isfinite()].abs().mean().nan_to_num(1).clamp_min(1e-30)
            new, old = ((one / size).nan_to_num(1e3, 1e3, -1e3) for one in (new, old))
            # Squares, since absolute differences leave many assignments tied.
            distances = torch.cdist(old, new, compute_mode="donot_use_mm_for_euclid_dist")
            costs = costs + distances**2 / old.shape[-1]
        order = torch.from_numpy(np.stack([linear_sum_assignment(one)[1] for one in costs]))
        order = (order + rows[-1] * torch.arange(count)[:, None]).flatten()
        got = got | {p: got[p].flatten(0, len(rows) - 1)[order].view(got[p].shape) for p in beside}
    return got
