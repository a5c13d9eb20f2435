"""The first sentence of a report: what becomes of the model's output."""

import math

from torchlie.report import conclusion, shifts
from torchlie.report.conclusion import target
from torchlie.report.findings import BROKEN, LayerReport
from torchlie.report.queries import Reading, added, holds, nearly_worst, worst_error
from torchlie.report.wording import capital, output_name


def finding(reading: Reading) -> list[str]:
    """The conclusion, in paragraphs."""
    return [f"{capital(_headline(reading))}.", *conclusion.explanation(reading)]


def _headline(reading: Reading) -> str:
    """One sentence on the output, with the first break or what qualifies a pass."""
    findings, check, first = reading.findings, reading.check, reading.first_break
    if not reading.layers:
        return "no layer was audited"
    if check is not None and check.tolerance is not None and check.holds is not None:
        limit = f"{'within' if check.holds else 'beyond'} the tolerance of {check.tolerance:g}"
        return f"the output's error under {check.group} is {check.error:.2g}, {limit}"

    outputs = reading.outputs or reading.layers[-1:]
    broken = [one for one in outputs if reading.having(one, BROKEN)]
    unsettled = [one for one in outputs if not holds([one], reading.wanted(one))]
    output = max(
        broken or unsettled or outputs[:1],
        key=lambda one: max(0, worst_error(one, reading.wanted(one))),
    )
    name = "the output"
    if not reading.outputs:
        name = f"the last layer audited, `{output.label}`,"
    elif unsettled or len(outputs) < len(findings.outputs):
        name = output_name(reading, output)

    if reading.by_shift and (moves := shifts.movement(reading, output, name)):
        most = max(reading.faults, key=added, default=None)
        return (
            f"{moves}; the most error is added at {most.location}"
            if most and added(most)
            else moves
        )
    group = target(reading, output)
    kept = _kept_unasked(reading, outputs, group)
    if broken:
        return f"{name} is {kept and f'{kept}, but '}not equivariant to {_break(reading, output)}"
    inside = f"the layer `{first.label}` breaks {target(reading, first, True)}" if first else ""
    if check is not None and check.holds is False:
        size = f" (error {check.error:.2g})" if math.isfinite(check.error) else ""
        return f"the output is not equivariant to {check.group}{size}{inside and f': {inside}'}"
    if unsettled or findings.unjudged or findings.problem:
        name = name if unsettled else "the output"
        claim = f"cannot tell whether {name} is equivariant to {group}"
    elif not any(map(reading.wanted, outputs)):
        claim = f"no symmetry of {name} was expected, or none was tested"
    else:
        kind = "invariant under" if all(one.invariant for one in outputs) else "equivariant to"
        parts = [kept] if kind in kept else filter(None, [kept, f"{kind} {group}"])
        claim = f"{name} is {', and '.join(parts)}"
        inside = inside or _qualification(reading, outputs)
    return f"{claim}, but {inside}" if inside else claim


def _kept_unasked(reading: Reading, outputs: list[LayerReport], expected: str) -> str:
    """Where nobody named a group: the largest that the outputs keep exactly, if not `expected`."""
    findings = reading.findings
    if findings.group or findings.unjudged or any(one.expected for one in findings.layers):
        return ""
    held = [element for element in findings.exact if holds(outputs, [element])]
    group = reading.named(findings.ambient).largest(held, findings.elements)
    if group.is_trivial or group.describe() == expected:
        return ""
    # `invariant` speaks of mirrors and translations only where no rotation holds.
    covered = len({element.optional for element in group.members(held)}) == 1
    still = covered and all(one.invariant for one in outputs)
    return f"{'invariant under' if still else 'equivariant to'} {group.describe()}"


def _break(reading: Reading, output: LayerReport) -> str:
    """The group that the output breaks, by how much, and from where on."""
    errors = {e: output.outcomes[e].error for e in reading.having(output, BROKEN)}
    element, error = nearly_worst(errors)
    group, first = target(reading, output, whole=True), reading.first_break or output
    where = "" if str(element) in group else f" at {element}"
    size = f" (error {error:.2g}{where})" if math.isfinite(error) else ""
    start = "in the code before" if reading.faults_at(first) and not first.at_fault else "at"
    return f"{group}{size}: the break starts {start} `{first.label}`"


def _qualification(reading: Reading, outputs: list[LayerReport]) -> str:
    if conclusion.doubt(reading):
        return "not every layer could be judged"
    if conclusion.untested(reading):
        return "that is not all of the expected group"
    if reading.findings.fragile:
        return "only while its weights are as initialised"
    # Class scores that change places pass as equivariant, and are seldom meant to.
    shuffled = all(one.layout == "flat" and one.motion in ("permuted", "mixed") for one in outputs)
    return "not invariant" if shuffled else ""
