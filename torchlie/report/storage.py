"""Findings to strict JSON values, and back."""

import dataclasses
import math
import types
from typing import Any, get_args, get_origin

from torchlie.checking.result import CheckResult
from torchlie.report.findings import Findings
from torchlie.report.migration import from_format_1
from torchlie.symmetry.groups import read_element
from torchlie.symmetry.groups.elements import Element

FORMAT_VERSION = 3


def to_dict(findings: Findings) -> dict[str, Any]:
    """JSON values. Elements become their keys, and NaN becomes None."""
    labels = {element.key: str(element) for element in findings.elements}
    return {"format_version": FORMAT_VERSION, **_encode(findings), "labels": labels}


def _encode(value: Any) -> Any:
    if isinstance(value, Element):
        return value.key
    if isinstance(value, CheckResult):
        return value.to_dict()
    if dataclasses.is_dataclass(value):
        return {one.name: _encode(getattr(value, one.name)) for one in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(_encode(key)): _encode(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_dict(data: Any, kind: type[Findings]) -> Any:
    """The inverse of `to_dict`, for any format up to this one."""
    version = data.get("format_version") if isinstance(data, dict) else None
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"Expected an audit report of format_version 1 to {FORMAT_VERSION}, got {version!r}. "
            "A later version needs a later torchlie."
        )
    try:
        return _decode(from_format_1(data) if version == 1 else data, kind)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"Expected a whole audit report, but found {error!r}.") from error


def _decode(value: Any, kind: Any) -> Any:
    origin, parts = get_origin(kind), get_args(kind)
    if kind is Element:
        return read_element(value)
    if kind is CheckResult:
        return CheckResult.from_dict(value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        # An earlier format may lack a field that has a default. Without one, both are MISSING.
        fields = (one for one in dataclasses.fields(kind) if one.init)
        given = (one for one in fields if one.name in value or one.default is one.default_factory)
        return kind(**{one.name: _decode(value[one.name], one.type) for one in given})
    if origin is dict:
        key: Any = read_element if parts[0] is Element else parts[0]
        return {key(name): _decode(part, parts[1]) for name, part in value.items()}
    if origin in (list, tuple):
        return origin(_decode(part, parts[0]) for part in value)
    if origin is types.UnionType:
        return None if value is None else _decode(value, parts[0])
    if kind is float and value is None:
        return math.nan
    if not isinstance(value, int | float if kind is float else kind):
        raise TypeError(f"{value!r} where a {kind.__name__} belongs")
    return value
