"""The faults of an audit, cause by cause, in words."""

from collections.abc import Iterator

from torchlie.report import queries
from torchlie.report.findings import Fault, Findings, label
from torchlie.report.wording import first_few, is_by_shift

_UNKNOWN_CAUSE = "unknown"
# The places that are named after the first of a cause. Names in large models are long.
_OTHERS = 3


def by_cause(findings: Findings, group: str | None) -> list[list[Fault]]:
    """The faults of each kind, in execution order, or for shifts by the error that they add."""
    faults = queries.faults(findings, group)
    if is_by_shift(findings):
        faults.sort(key=lambda fault: -_added(fault))
    kinds: dict[str, list[Fault]] = {}
    for fault in faults:
        kinds.setdefault(fault.kind, []).append(fault)
    return list(kinds.values())


def named(findings: Findings) -> list[Fault]:
    """The faults that the finding names, and does not just count."""
    return [fault for faults in by_cause(findings, None) for fault in faults[: 1 + _OTHERS]]


def paragraphs(findings: Findings, group: str | None) -> Iterator[str]:
    """One for each cause: its first fault in full, then the other places."""
    by_shift = is_by_shift(findings)
    for first, *others in by_cause(findings, group):
        if by_shift:
            size = f"adds {_added(first):.2g} to the error" if _added(first) else "adds no error"
        else:
            element, error = queries.nearly_worst(first.breaks)
            size = f"error {error:.2g} at {element}"
        parts = [f"At fault: {first.location} ({size}).", first.cause, first.remedy]
        if others:
            alike = first.kind != _UNKNOWN_CAUSE
            places = [_place(fault, by_shift) for fault in others]
            opening = "The same kind of fault is at" if alike else "Also at fault:"
            parts.append(f"{opening} {first_few(places, _OTHERS)}.")
        yield " ".join(filter(None, parts))


def _place(fault: Fault, by_shift: bool) -> str:
    name = f"`{label(queries.row_of(fault))}`"
    name = f"the code before {name}" if fault.between else name
    return f"{name} (adds {_added(fault):.2g})" if by_shift else name


def _added(fault: Fault) -> float:
    return fault.added_error if fault.added_error > 0 else 0
