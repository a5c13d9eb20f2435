"""What an audit found, in paragraphs."""

import math
from collections.abc import Iterator
from itertools import pairwise

from torchlie._text import listed
from torchlie.report import shifts
from torchlie.report.findings import (
    BROKEN,
    CANCELLED,
    CONSTANT,
    DOUBTS,
    UNDETERMINED,
    UNKNOWN,
    Fault,
    Findings,
    LayerReport,
    label,
)
from torchlie.report.queries import Reading, added, holds, nearly_worst
from torchlie.report.wording import capital, output_name, some
from torchlie.symmetry.groups.planar import QUARTER_TURNS, rotations

# The places that are named for one cause. Names in large models are long.
NAMED_PLACES = 4
_REPAIR = "`torchlie.repair` returns a copy of the model that is exact, and says what that costs."
_MOTIONS = {
    "image": "moves with the input, as an image does",
    "vector": "is not invariant: it turns as a vector (x, y) does, with y up",
    "reversed vector": "is not invariant: it turns as a vector does, but the other way round, like "
    "(y, x), or (x, y) with y down",
    "permuted": "is not invariant: its channels are permuted",
    "mixed": "is not invariant: its channels mix",
    "turning": "is not invariant: it turns with the input",
    "rows": "is not invariant: its rows move with the points",
}


def target(reading: Reading, layer: LayerReport, whole: bool = False) -> str:
    """The group that the layer was held to. A pass covers its tested part, a break the `whole`."""
    findings = reading.findings
    if name := reading.group or layer.expected:
        return (reading.named(name) if whole else reading.tested_part(name)).describe()
    if not findings.angles:
        return str(next(reading.named(findings.ambient).subgroups(reading.wanted(layer))))
    return "C4" if rotations(findings.exact) == list(QUARTER_TURNS) else "the rotations tested"


def why_not(reading: Reading) -> list[str]:
    """Why the model is not shown to be equivariant to the group; nothing if it is."""
    first, check = reading.first_break, reading.check
    if check is not None and check.tolerance is not None:
        return [] if check.holds else str(check).splitlines()
    if first is None:
        return reservation(reading).splitlines()
    group = target(reading, first, whole=True)
    return [f"Not equivariant to {group}, from `{first.label}` on.", *_breaks(reading, first)]


def reservation(reading: Reading) -> str:
    """Why a model in which nothing breaks the group still does not pass; empty if it does."""
    if reading.check is not None and reading.check.holds is False:
        return str(reading.check)
    return doubt(reading) or ("" if reading.group else untested(reading))


def _breaks(reading: Reading, first: LayerReport) -> Iterator[str]:
    """A paragraph for each cause: its first fault in full, then the other places."""

    def place(fault: Fault) -> str:
        name = f"`{label(fault.between[-1] if fault.between else fault.layer)}`"
        name = f"the code before {name}" if fault.between else name
        return f"{name} (adds {added(fault):.2g})" if reading.by_shift else name

    for (fault, *repeats), *others in reading.causes():
        element, error = nearly_worst(fault.breaks)
        size = f"error {error:.2g} at {element}"
        if reading.by_shift:
            size = f"adds {added(fault):.2g} to the error" if added(fault) else "adds no error"
        size += f", in {len(repeats) + 1} calls" if repeats else ""
        parts = [f"At fault: {fault.location} ({size}).", fault.cause, fault.remedy]
        if places := listed((place(calls[0]) for calls in others), NAMED_PLACES - 1):
            also = "Also at fault:" if fault.kind == "unknown" else "The same kind of fault is at"
            parts.append(f"{also} {places}.")
        yield " ".join(filter(None, parts))
    outputs = reading.outputs
    if outputs and not reading.findings.unjudged and holds(outputs, reading.wanted(first)):
        yield "The model's own output holds all the same: later layers undo the damage."


def doubt(reading: Reading) -> str:
    """Why the layers cannot be judged, in a model in which nothing breaks the group."""
    findings, layers = reading.findings, reading.doubtful()
    if findings.problem:
        return f"Cannot tell: {findings.problem}."
    if not layers:
        for name in findings.unjudged:
            return f"Cannot tell for the model's output{name}: it {findings.skipped[name]}."
        return ""
    first = layers[0]
    if any(shifts.border_effects(findings, [first])):
        return "\n".join(shifts.border_effects(findings, layers))
    opening = f"Cannot tell for {some((layer.label for layer in layers), 1)}."
    if first.symmetry == UNDETERMINED:
        return f"{opening} {first.cause} {first.remedy}".strip()
    unknown = reading.having(first, UNKNOWN)
    for code in filter(None, (first.outcomes[element].doubt for element in unknown)):
        return f"{opening} {DOUBTS[code].format(symmetry=first.symmetry)}"
    element = max(unknown, key=lambda element: first.outcomes[element].error)
    if not math.isfinite(error := first.outcomes[element].error):
        return " ".join([opening, f"It could not be measured at {element}.", *first.notes])
    noise = f"interpolation floor of {first.floor:.2g}"
    if element in findings.exact:
        noise = f"rounding error of {first.tolerance:.2g}"
    reason = (
        f"Its error of {error:.2g} at {element} neither passes nor fails, given its {noise} and "
        "how little the inputs may change."
    )
    return " ".join([opening, reason, *first.notes])


def untested(reading: Reading) -> str:
    """What of the expected groups was not tested; empty if all was."""
    for name in dict.fromkeys(layer.expected for layer in reading.layers):
        if name and not reading.named(name).is_generated_by(reading.findings.elements):
            part = reading.tested_part(name)
            tested = "no element of it" if part.is_trivial else f"only {part}"
            return (
                f"{name} was not tested: the audit covers {tested}. To test the rest, leave "
                "`angles` and `action` as they are by default."
            )
    return ""


def fragility(findings: Findings) -> Iterator[str]:
    """A warning, if the pass rests on weights as they are initialised."""
    if names := some(map(label, dict.fromkeys(findings.fragile))):
        yield (
            f"The pass rests on weights as they are initialised: {names} will break the symmetry "
            "once training moves them. Audit with perturb_weights=True to see why."
        )


def _passes(reading: Reading) -> Iterator[str]:
    findings, layers = reading.findings, reading.layers
    judged = [layer for layer in layers if layer.symmetry != UNDETERMINED]
    if not (held := [layer for layer in judged if reading.wanted(layer)]):
        yield "No symmetry was expected of any layer, or none was tested."
        return
    if constant := some(layer.label for layer in layers if layer.reason == CONSTANT):
        yield f"Constant, and so not judged: {constant}."
    last, cancelled = held[-1], any(reading.having(layer, CANCELLED) for layer in held)
    text = "Every layer" if len(judged) == len(layers) else "Every other layer"
    text += " that was audited" if findings.skipped else ""
    text += ", or block that undoes its own breaks," if cancelled else ""
    text += "" if last is judged[-1] else f" up to `{last.label}`"
    groups = dict.fromkeys(target(reading, layer) for layer in held)
    text += f" is equivariant to {', then '.join(groups)}"
    text += ", with its weights disturbed." if findings.perturbed else "."
    # The headline has said what the last is, unless it keeps more than was expected.
    if last is not layers[-1] or last.symmetry != target(reading, last):
        kind = "invariant" if last.invariant else "equivariant"
        text += f" The last, `{last.label}`, is {kind} under {last.symmetry}."
    yield text
    for output in (one for one in reading.outputs if one.motion in _MOTIONS):
        option = f"output_types={output.seen_type}" if output.seen_type else "output_types"
        name = capital(output_name(reading, output))
        yield f"{name} {_MOTIONS[output.motion]}. `{option}` would check that it should."


def _design(reading: Reading) -> Iterator[str]:
    """Where the model removes the pose, or gives a symmetry up, on purpose."""
    if still := next((layer for layer in reading.layers if layer.motion == "still"), None):
        yield (
            f"The pose is removed at `{still.label}`: its map stays as it is when the input is "
            "turned, so the layers after it need no symmetry of their own."
        )
    declared = [(layer, layer.declared) for layer in reading.layers if layer.declared]
    for (_, before), (layer, after) in pairwise(declared):
        larger, smaller = reading.named(before), reading.named(after)
        if lost := [e for e in larger.members(reading.findings.elements) if e not in smaller]:
            kept = "no symmetry" if smaller.is_trivial else f"only {after}"
            broken = any(one.outcomes[e].status == BROKEN for one in reading.outputs for e in lost)
            result = f", and its output is not equivariant to {before}" if broken else ""
            yield (
                f"The model gives up {before} at `{layer.label}`, by design: from there on it "
                f"declares {kept}{result}."
            )


def _can_be_repaired(reading: Reading, first: LayerReport) -> bool:
    """Whether the group is one that a model can be averaged over, exactly."""
    group = reading.named(first.expected or reading.findings.ambient)
    is_exact = set(reading.wanted(first)) <= set(reading.findings.exact)
    return is_exact and (group.is_rigid or group.listed() is not None)


def explanation(reading: Reading) -> list[str]:
    """The paragraphs that follow the headline."""
    findings, first, check = reading.findings, reading.first_break, reading.check
    lines = [] if first is None else list(_breaks(reading, first))
    if first and not findings.group and not any(layer.expected for layer in reading.layers):
        lines.append("The model declares no group: pass group= if it should have another.")
    if first is None and check is not None and check.holds is False:
        lines.append(check.reason)
    elif first is None or any(layer.symmetry == UNDETERMINED for layer in reading.layers):
        lines += doubt(reading).splitlines()
    if first is None and not lines:
        lines = [*_passes(reading), untested(reading)]
    lines += [*shifts.remarks(reading), *fragility(findings), *_design(reading)]
    for note in dict.fromkeys(note for layer in reading.layers for note in layer.notes):
        names = some(layer.label for layer in reading.layers if note in layer.notes)
        lines.append(f"For {names}: {note[0].lower()}{note[1:]}")
    lines += [*findings.notes, _REPAIR if first and _can_be_repaired(reading, first) else ""]
    return list(filter(None, dict.fromkeys(lines)))
