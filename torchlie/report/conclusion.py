"""What an audit found, in words."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from torchlie.report import faults, queries, shifts
from torchlie.report.findings import (
    BROKEN,
    CANCELLED,
    CONSTANT,
    DOUBTS,
    HOLDS,
    UNDETERMINED,
    UNKNOWN,
    Findings,
    LayerReport,
    label,
)
from torchlie.report.wording import capital, is_by_shift, output_name, some
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import QUARTER_TURNS, rotations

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


def target(findings: Findings, layer: LayerReport, group: str | None) -> str:
    """The group that the layer was held to, as far as it was tested."""
    if (expected := group or layer.expected) is None:
        if not findings.angles:
            usual = queries.wanted(findings, layer, None)
            return str(next(queries.group_named(findings, findings.ambient).subgroups(usual)))
        quarter_turns = rotations(findings.exact) == list(QUARTER_TURNS)
        return "C4" if quarter_turns else "the rotations tested"
    return queries.tested_part(findings, expected).describe()


def broken_group(findings: Findings, layer: LayerReport, group: str | None) -> str:
    """The group that a broken layer was held to: a break in part of it is a break of the whole."""
    whole = group or layer.expected
    return (
        queries.group_named(findings, whole).describe() if whole else target(findings, layer, None)
    )


def breaks(findings: Findings, group: str | None) -> list[str]:
    """Paragraphs on what breaks the group; none if nothing does."""
    first = queries.first_break(findings, group)
    if first is None:
        return []
    lines = list(faults.paragraphs(findings, group))
    outputs = queries.outputs(findings)
    if outputs and not findings.unjudged and _hold(outputs, queries.wanted(findings, first, group)):
        lines.append("The model's own output holds all the same: later layers undo the damage.")
    return lines


def why_not(findings: Findings, group: str | None) -> str:
    """Why the model is not shown to be equivariant to the group; empty if it is."""
    first, check = queries.first_break(findings, group), queries.direct_check(findings, group)
    if check is not None and check.tolerance is not None:
        return "" if check.holds else str(check)
    if first is None:
        return reservation(findings, group)
    opening = f"Not equivariant to {broken_group(findings, first, group)}, from `{first.label}` on."
    return "\n".join([opening, *breaks(findings, group)])


def _hold(layers: Iterable[LayerReport], elements: Sequence[Element]) -> bool:
    return all(layer.outcomes[element].status == HOLDS for layer in layers for element in elements)


def doubt(findings: Findings, group: str | None) -> str:
    """Why the layers cannot be judged, in a model in which nothing breaks the group."""
    layers = queries.doubtful(findings, group)
    if findings.problem:
        return f"Cannot tell: {findings.problem}."
    for name in findings.unjudged if not layers else ():
        return f"Cannot tell for the model's output{name}: it {findings.skipped[name]}."
    if not layers:
        return ""
    first = layers[0]
    if any(shifts.border_effects(findings, [first])):
        return "\n".join(shifts.border_effects(findings, layers))
    later = f" and {len(layers) - 1} more" if len(layers) > 1 else ""
    opening = f"Cannot tell for `{first.label}`{later}."
    if first.symmetry == UNDETERMINED:
        return f"{opening} {first.cause} {first.remedy}".strip()
    unknown = queries.having(findings, first, group, UNKNOWN)
    for code in filter(None, (first.outcomes[element].doubt for element in unknown)):
        return f"{opening} {DOUBTS[code].format(symmetry=first.symmetry)}"
    element = max(unknown, key=lambda element: first.outcomes[element].error)
    if not math.isfinite(error := first.outcomes[element].error):
        return " ".join([opening, f"It could not be measured at {element}.", *first.notes])
    exact = element in findings.exact
    noise = "rounding error" if exact else "interpolation floor"
    size = first.tolerance if exact else first.floor
    reason = (
        f"Its error of {error:.2g} at {element} neither passes nor fails, given its {noise} of "
        f"{size:.2g} and how little the inputs may change."
    )
    return " ".join([opening, reason, *first.notes])


def untested(findings: Findings) -> str:
    """What of the expected groups was not tested; empty if all was."""
    for name in dict.fromkeys(layer.expected for layer in findings.layers):
        if name and not queries.group_named(findings, name).is_generated_by(findings.elements):
            part = queries.tested_part(findings, name)
            tested = "no element of it" if part.is_trivial else f"only {part}"
            return (
                f"{name} was not tested: the audit covers {tested}. To test the rest, leave "
                "`angles` and `action` as they are by default."
            )
    return ""


def reservation(findings: Findings, group: str | None) -> str:
    """Why a model in which nothing breaks the group still does not pass; empty if it does."""
    check = queries.direct_check(findings, group)
    failure = str(check) if check is not None and check.holds is False else ""
    return failure or doubt(findings, group) or ("" if group else untested(findings))


def fragility(findings: Findings) -> list[str]:
    """A warning, if the pass rests on weights as they are initialised."""
    names = some([label(name) for name in dict.fromkeys(findings.fragile)])
    text = (
        f"The pass rests on weights as they are initialised: {names} will break the symmetry "
        "once training moves them. Audit with perturb_weights=True to see why."
    )
    return [text] if names else []


def _passes(findings: Findings) -> list[str]:
    judged = [layer for layer in findings.layers if layer.symmetry != UNDETERMINED]
    held = [layer for layer in judged if queries.wanted(findings, layer, None)]
    if not held:
        return ["No symmetry was expected of any layer, or none was tested."]
    targets = dict.fromkeys(target(findings, layer, None) for layer in held)
    cancelled = any(queries.having(findings, layer, None, CANCELLED) for layer in held)
    which = "Every layer" if len(judged) == len(findings.layers) else "Every other layer"
    which += " that was audited" if findings.skipped else ""
    which += ", or block that undoes its own breaks," if cancelled else ""
    which += "" if held[-1] is judged[-1] else f" up to `{held[-1].label}`"
    last = held[-1]
    kind = "invariant" if last.invariant else "equivariant"
    groups = ", then ".join(targets) + (
        ", with its weights disturbed" if findings.perturbed else ""
    )
    lines = [f"{which} is equivariant to {groups}."]
    # The headline has said what the last is, unless it keeps more than was expected.
    if last is not findings.layers[-1] or last.symmetry != target(findings, last, None):
        lines[0] += f" The last, `{last.label}`, is {kind} under {last.symmetry}."
    if constant := [layer.label for layer in findings.layers if layer.reason == CONSTANT]:
        lines.insert(0, f"Constant, and so not judged: {some(constant)}.")
    return [*lines, *_motions(findings)]


def _motions(findings: Findings) -> Iterator[str]:
    """How the outputs move, where no type says how they should."""
    for output in queries.outputs(findings):
        if output.motion in _MOTIONS:
            name = capital(output_name(findings, output))
            seen = f"={output.seen_type}" if output.seen_type else ""
            advice = f"`output_types{seen}` would check that it should."
            yield f"{name} {_MOTIONS[output.motion]}. {advice}"


def _design(findings: Findings) -> Iterator[str]:
    """Where the model removes the pose, or gives a symmetry up, on purpose."""
    if still := next((layer for layer in findings.layers if layer.motion == "still"), None):
        yield (
            f"The pose is removed at `{still.label}`: its map stays as it is when the input is "
            "turned, so the layers after it need no symmetry of their own."
        )
    declared = [(layer, layer.declared) for layer in findings.layers if layer.declared]
    for (_, before), (layer, after) in pairwise(declared):
        larger, smaller = (queries.group_named(findings, name) for name in (before, after))
        lost = [element for element in larger.members(findings.elements) if element not in smaller]
        if lost:
            kept = "no symmetry" if smaller.is_trivial else f"only {after}"
            outputs = queries.outputs(findings)
            broken = any(one.outcomes[e].status == BROKEN for one in outputs for e in lost)
            result = f", and its output is not equivariant to {before}" if broken else ""
            yield (
                f"The model gives up {before} at `{layer.label}`, by design: from there on it "
                f"declares {kept}{result}."
            )


def _notes(findings: Findings) -> Iterable[str]:
    by_note: dict[str, list[str]] = {}
    for layer in findings.layers:
        for note in layer.notes:
            by_note.setdefault(note, []).append(layer.label)
    return (f"For {some(names)}: {note[0].lower()}{note[1:]}" for note, names in by_note.items())


def explanation(findings: Findings) -> list[str]:
    """The paragraphs that follow the headline."""
    broken, lines = queries.first_break(findings, None) is not None, breaks(findings, None)
    if broken and not findings.group and not any(layer.expected for layer in findings.layers):
        lines.append("The model declares no group: pass group= if it should have another.")
    undetermined = any(layer.symmetry == UNDETERMINED for layer in findings.layers)
    if not broken and (check := findings.check) is not None and check.holds is False:
        lines.append(check.reason)
    elif (undetermined or not broken) and (reason := doubt(findings, None)):
        lines += reason.splitlines()
    if not broken and not lines:
        lines = [*_passes(findings), *filter(None, [untested(findings)])]
    lines = list(dict.fromkeys([*lines, *shifts.remarks(findings)]))
    lines += [
        *fragility(findings),
        *dict.fromkeys(_design(findings)),
        *_notes(findings),
        *findings.notes,
    ]
    return [*lines, _REPAIR] if broken and not is_by_shift(findings) else lines
