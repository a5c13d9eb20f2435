"""The first sentence of a report: what becomes of the model's output."""

import math

from torchlie.report import conclusion, faults, queries, shifts
from torchlie.report.findings import BROKEN, HOLDS, Findings, LayerReport
from torchlie.report.wording import capital, is_by_shift, output_name

_SHUFFLED = ("permuted", "mixed")


def finding(findings: Findings) -> list[str]:
    """The conclusion, in paragraphs."""
    return [headline(findings), *conclusion.explanation(findings)]


def headline(findings: Findings) -> str:
    """One sentence on the output, with the first break or what qualifies a pass."""
    if not findings.layers:
        return "No layer was audited."
    if (
        (check := findings.check) is not None
        and check.tolerance is not None
        and check.holds is not None
    ):
        how = "within" if check.holds else "beyond"
        error = f"The output's error under {check.group} is {check.error:.2g}"
        return f"{error}, {how} the tolerance of {check.tolerance:g}."
    outputs = queries.outputs(findings) or findings.layers[-1:]
    broken = [one for one in outputs if queries.having(findings, one, None, BROKEN)]
    unsettled = [one for one in outputs if not _holds(findings, one)]
    output = max(broken or unsettled or outputs[:1], key=lambda one: _worst(findings, one))
    if output.name not in findings.outputs:
        name = f"the last layer audited, `{output.label}`,"
    elif unsettled or len(outputs) < len(findings.outputs):
        name = output_name(findings, output)
    else:
        name = "the output"

    if is_by_shift(findings) and (moves := shifts.movement(findings, output, name)):
        ranked = [first for first, *_ in faults.by_cause(findings, None) if first.added_error > 0]
        return (
            f"{moves}; the most error is added at {ranked[0].location}." if ranked else f"{moves}."
        )
    target, inside = conclusion.target(findings, output, None), _break_inside(findings)
    kept = _kept_unasked(findings, outputs, target)
    if broken:
        opening = f"{capital(name)} is {kept}, but not" if kept else f"{capital(name)} is not"
        return f"{opening} {_broken(findings, output)}"
    if check is not None and check.holds is False:
        size = f" (error {check.error:.2g})" if math.isfinite(check.error) else ""
        return f"The output is not equivariant to {check.group}{size}{inside and f': {inside}'}."
    if unsettled or findings.unjudged or findings.problem:
        name = name if unsettled else "the output"
        return f"Cannot tell whether {name} is equivariant to {target}{_but(inside)}."
    if not any(queries.wanted(findings, one, None) for one in outputs):
        return f"No symmetry of {name} was expected, or none was tested{_but(inside)}."
    kind = "invariant under" if all(one.invariant for one in outputs) else "equivariant to"
    claim = f"{kept}, and {kind} {target}" if kept and kind not in kept else kept
    qualification = _but(inside or _qualification(findings, outputs))
    return f"{capital(name)} is {claim or f'{kind} {target}'}{qualification}."


def _kept_unasked(findings: Findings, outputs: list[LayerReport], target: str) -> str:
    """Where nobody named a group: the largest that the outputs keep exactly, if not `target`."""
    if findings.group or findings.unjudged or any(one.expected for one in findings.layers):
        return ""
    held = [e for e in findings.exact if all(one.outcomes[e].status == HOLDS for one in outputs)]
    group = queries.group_named(findings, findings.ambient).largest(held, findings.elements)
    if group.is_trivial or group.describe() == target:
        return ""
    # `invariant` speaks of mirrors and translations only where no rotation holds.
    covered = len({element.optional for element in group.members(held)}) == 1
    still = covered and all(one.invariant for one in outputs)
    return f"{'invariant under' if still else 'equivariant to'} {group.describe()}"


def _broken(findings: Findings, output: LayerReport) -> str:
    elements = queries.having(findings, output, None, BROKEN)
    element, error = queries.nearly_worst({e: output.outcomes[e].error for e in elements})
    group = conclusion.broken_group(findings, output, None)
    where = "" if str(element) in group else f" at {element}"
    size = f" (error {error:.2g}{where})" if math.isfinite(error) else ""
    first = queries.first_break(findings, None) or output
    return f"equivariant to {group}{size}: the break starts at `{first.label}`."


def _break_inside(findings: Findings) -> str:
    if (first := queries.first_break(findings, None)) is None:
        return ""
    return f"the layer `{first.label}` breaks {conclusion.broken_group(findings, first, None)}"


def _worst(findings: Findings, layer: LayerReport) -> float:
    error = queries.worst_error(layer, queries.wanted(findings, layer, None))
    return 0 if math.isnan(error) else error


def _holds(findings: Findings, layer: LayerReport) -> bool:
    wanted = queries.wanted(findings, layer, None)
    return all(layer.outcomes[element].status == HOLDS for element in wanted)


def _qualification(findings: Findings, outputs: list[LayerReport]) -> str:
    if conclusion.doubt(findings, None):
        return "not every layer could be judged"
    if conclusion.untested(findings):
        return "that is not all of the expected group"
    if findings.fragile:
        return "only while its weights are as initialised"
    # Class scores that change places pass as equivariant, and are seldom meant to.
    shuffled = all(one.layout == "flat" and one.motion in _SHUFFLED for one in outputs)
    return "not invariant" if shuffled else ""


def _but(clause: str) -> str:
    return f", but {clause}" if clause else ""
