"""The saved form of a fit: one JSON object, described in docs/detection.md."""

import json
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlie.detection.judge.rivals import Candidate
from torchlie.detection.judge.rules import VERDICTS
from torchlie.detection.model.orbit import Model, Orbit
from torchlie.detection.prepare.clouds import widest_dtype
from torchlie.detection.prepare.reduction import Chart
from torchlie.detection.request.options import LARGEST_DIM
from torchlie.detection.result.geometry import Geometry, Scored
from torchlie.detection.result.operator import Operator
from torchlie.detection.result.series import SeriesGeometry
from torchlie.groups import Action, Group, parse_group
from torchlie.groups.action import read_blocks
from torchlie.groups.base import Sizes, Weights

FORMAT = "torchlie.fit"
VERSION = 3
FIELDS = (
    "group", "representation", "verdict", "reason", "hausdorff", "hausdorff_reverse", "ambiguous",
    "period", "explained", "p_value", "coverage", "order", "periods", "transfer",
)  # fmt: skip
_NUMBERS = ("hausdorff", "hausdorff_reverse", "explained", "p_value", "coverage")
# What later formats added, as a file of an earlier one is read.
_ADDED = {
    2: dict.fromkeys(("period", "explained", "p_value", "coverage", "order")) | {"harmonics": ()},
    3: dict.fromkeys(("periods", "transfer", "score")) | {"remarks": ()},
}
_OPERATOR = ("centre", "encoder", "decoder")
_SERIES = ("loadings", "seen", "sample_elements")
_DTYPES = {"float32": torch.float32, "float64": torch.float64}

Loaded = TypeVar("Loaded")


def to_json(value: Any) -> Any:
    """Lists for tuples and tensors, and null for numbers that JSON lacks."""
    if isinstance(value, Tensor):
        value = value.numpy(force=True)
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else to_json(value.tolist())
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Packed(NamedTuple):
    """A geometry in its saved form, on the host. Most fits of a large batch are never used, so
    each is built on its `device` only at its first use.
    """

    state: dict[str, Any]
    device: torch.device


def packed_series(
    group: Group,
    sizes: Sizes,
    weights: Weights,
    device: torch.device,
    dtype: torch.dtype,
    decoder: Any,
    **arrays: Any,
) -> Packed:
    """The series `centre` + orbit of `base` · `loadings`, which `decoder` (D, n) undoes. Give also
    its `seen`, `sample`, `sample_elements` and `distances`, all as arrays on the host.
    """
    dim, name = sum(sizes), str(dtype).removeprefix("torch.")
    facts = {"group": group.name, "sizes": sizes, "weights": weights, "dtype": name}
    maps = {"basis": decoder, "scale": np.ones(dim), "shift": np.zeros(dim), "matrix": np.eye(dim)}
    whole = {"transitive": True, "kept_share": 1.0, "sample_outliers": [], "outliers": []}
    return Packed(facts | maps | whole | arrays, device)


def pack(geometry: Geometry | Packed | None) -> dict[str, Any] | None:
    if not isinstance(geometry, Geometry):
        return geometry and geometry.state
    own, (sizes, weights) = geometry.own, geometry.blocks
    tensors = {
        "centre": own.chart.centre[0, 0],
        "basis": own.chart.basis[0],
        "scale": own.chart.scale[0, 0],
        "shift": own.model.shift[0, 0],
        "matrix": own.model.matrix[0],
        "base": own.model.orbit.base[0],
        "sample": geometry.sample,
        "sample_outliers": geometry.sample_outliers.nonzero()[:, 0],
        "distances": own.distances[0, : geometry.length],
        "outliers": own.outliers[0, : geometry.length].nonzero()[:, 0],
    }
    blocks = {}
    if isinstance(geometry, SeriesGeometry):
        tensors |= {name: getattr(geometry, name) for name in _SERIES}
        if operator := geometry.for_objects:
            tensors |= {f"operator_{name}": getattr(operator, name) for name in _OPERATOR}
            action = operator.action
            blocks["operator"] = read_blocks(action.sizes[0].tolist(), action.weights[0].tolist())
    return {
        "group": geometry.group.name,
        "sizes": sizes,
        "weights": weights,
        **blocks,
        "transitive": geometry.transitive,
        "kept_share": geometry.kept_share,
        "dtype": str(own.sample.dtype).removeprefix("torch."),
        # Copies, because a view would carry its whole batch along.
        **{name: tensor.cpu().clone() for name, tensor in tensors.items()},
    }


def unpack(state: dict[str, Any], device: torch.device) -> Geometry:
    wide = widest_dtype(device)
    dtype = wide if state["dtype"] == "float64" else _DTYPES[state["dtype"]]
    sizes, width = tuple(state["sizes"]), len(state["centre"])
    dim, length, kept = sum(sizes), len(state["distances"]), len(state["sample"])

    def array(name: str, *shape: int, dtype: torch.dtype = dtype) -> Tensor:
        return torch.as_tensor(state[name], dtype=dtype).reshape(1, *shape).to(device)

    def marks(name: str, size: int) -> Tensor:
        rows = torch.as_tensor(state[name], dtype=torch.long)
        return torch.zeros(size, dtype=torch.bool).index_fill(0, rows, True)[None].to(device)

    def action_of(sizes: Sequence[int], weights: Any) -> Action:
        if not 0 < sum(sizes) <= LARGEST_DIM or min(sizes) < 1:
            raise ValueError(f"block sizes {tuple(sizes)} are out of range")
        like = torch.empty(0, dtype=dtype, device=device)
        return Action.single(parse_group(state["group"]), tuple(sizes), weights, like)

    action, base = action_of(sizes, state["weights"]), array("base", dim)
    scored = Scored(
        Chart(
            array("centre", 1, width, dtype=wide),
            array("basis", width, dim, dtype=wide),
            array("scale", 1, dim, dtype=wide),
        ),
        Model(Orbit(action, base), array("shift", 1, dim), array("matrix", dim, dim)),
        array("sample", kept, dim),
        marks("sample_outliers", kept),
        array("distances", length),
        marks("outliers", length),
        dtype,
    )
    shared = (scored, 0, length, kept, float(state["kept_share"]), bool(state["transitive"]))
    if "loadings" not in state:
        return Geometry(*shared)
    shapes = ((dim, width), (dim, -1), (kept, action.group.circles + 4 * action.group.spin))
    loadings, seen, elements = (
        array(name, *shape)[0] for name, shape in zip(_SERIES, shapes, strict=True)
    )
    operator = None
    if "operator" in state:
        shape = (-1, sum(state["operator"][0]), width)
        centre = array("operator_centre", width)[0]
        encoder, decoder = (array(f"operator_{name}", *shape)[0] for name in _OPERATOR[1:])
        operator = Operator(action_of(*state["operator"]), centre, encoder, decoder)
    return SeriesGeometry(*shared, loadings, seen, elements, operator)


def unpack_summary(state: dict[str, Any]) -> tuple[dict[str, Any], list[Candidate]]:
    def named(entry: dict[str, Any], *numbers: str) -> dict[str, Any]:
        floats = {key: math.nan if entry[key] is None else float(entry[key]) for key in numbers}
        return entry | floats | {"representation": _tuples(entry["representation"])}

    if state["verdict"] not in VERDICTS:
        raise ValueError(f"unknown verdict {state['verdict']!r}")
    fields = named({name: state[name] for name in FIELDS}, *_NUMBERS)
    fields["period"] = period = _tuples(fields["period"])
    if (periods := _tuples(state["periods"])) is None:
        periods = period if isinstance(period, tuple) else (period,) if period else ()
    fields["periods"], fields["_notes"] = periods, tuple(map(str, state["remarks"]))
    if state["score"] is not None:
        fields["_closeness"] = state["score"] - VERDICTS.index(state["verdict"])
    fields["harmonics"] = {_tuples(key): float(share) for key, share in state["harmonics"]}
    return fields, [Candidate(**named(entry, "score", "distance")) for entry in state["candidates"]]


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


def read(path: str | os.PathLike[str], build: Callable[[dict[str, Any]], Loaded]) -> Loaded:
    try:
        state = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved fit: it is not whole JSON ({error}).") from error
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved fit: its format is not {FORMAT!r}.")
    if state.get("format_version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {state.get('format_version')!r}, and this torchlie reads "
            f"versions 1 to {VERSION}. Upgrade torchlie."
        )
    if "geometry" not in state:
        raise ValueError(
            f"{path} is a summary from to_dict(). Only files from save() can be loaded."
        )
    try:
        for version in range(int(state["format_version"]) + 1, VERSION + 1):
            state = _ADDED[version] | state
        return build(state)
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error
