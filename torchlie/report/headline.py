"""The first sentence of a report: what becomes of the model's output."""

import math

from torchlie.report import conclusion, faults, queries, shifts
from torchlie.report.findings import BROKEN, HOLDS, Findings, LayerReport
from torchlie.report.wording import capital, is_by_shift, output_name


def finding(findings: Findings) -> list[str]:
    """The conclusion, in paragraphs."""
    return [headline(findings), *conclusion.explanation(findings)]


def headline(findings: Findings) -> str:
    """One sentence on the output, with the first break or what qualifies a pass."""
    if not findings.layers:
        return "No layer was audited."
    outputs = queries.outputs(findings) or findings.layers[-1:]
    broken = [one for one in outputs if queries.having(findings, one, None, BROKEN)]
    unsettled = [one for one in outputs if not _holds(findings, one)]
    output = max(broken or unsettled or outputs[:1], key=lambda one: _worst(findings, one))
    name = _name(findings, output, alone=bool(broken or unsettled))
    first = queries.first_break(findings, None)
    target = conclusion.target(findings, output, None)
    if is_by_shift(findings) and unsettled and (moves := shifts.movement(findings, output, name)):
        worst = [ranked[0].location for ranked in faults.by_cause(findings, None)]
        return f"{moves}; the most error is added at {worst[0]}." if worst else f"{moves}."
    if broken:
        elements = queries.having(findings, output, None, BROKEN)
        element, error = queries.nearly_worst({e: output.outcomes[e].error for e in elements})
        size = f" (error {error:.2g} at {element})" * math.isfinite(error)
        whole = conclusion.broken_group(findings, output, None)
        start = f": the break starts at `{first.label}`" if first else ""
        return f"{capital(name)} is not equivariant to {whole}{size}{start}."
    lost = conclusion.broken_group(findings, first, None) if first else ""
    inside = f"`{first.label}` breaks {lost}" if first else ""
    if unsettled or findings.unjudged or findings.problem:
        name = "the output" if findings.unjudged and not unsettled else name
        return f"Cannot tell whether {name} is equivariant to {target}{_but(inside)}."
    if not any(queries.wanted(findings, one, None) for one in outputs):
        return f"No symmetry of {name} was expected, or none was tested{_but(inside)}."
    kind = "invariant under" if all(one.invariant for one in outputs) else "equivariant to"
    inside = inside and f"inside the model {inside}"
    return f"{capital(name)} is {kind} {target}{_but(inside or _qualification(findings))}."


def _worst(findings: Findings, layer: LayerReport) -> float:
    error = queries.worst_error(layer, queries.wanted(findings, layer, None))
    return 0 if math.isnan(error) else error


def _holds(findings: Findings, layer: LayerReport) -> bool:
    wanted = queries.wanted(findings, layer, None)
    return all(layer.outcomes[element].status == HOLDS for element in wanted)


def _name(findings: Findings, output: LayerReport, alone: bool) -> str:
    """What the sentence is about. Of several outputs, it speaks of all, or of this one `alone`."""
    if output.name not in findings.outputs:
        return f"the last layer audited, `{output.label}`,"
    return output_name(findings, output) if alone else "the output"


def _qualification(findings: Findings) -> str:
    if conclusion.doubt(findings, None):
        return "not every layer could be judged"
    if conclusion.untested(findings):
        return "that is not all of the expected group"
    return "only while its weights are as initialised" * bool(findings.fragile)


def _but(clause: str) -> str:
    return f", but {clause}" if clause else ""
