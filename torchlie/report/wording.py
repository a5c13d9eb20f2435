"""The words in which a table and a page speak of each kind of transformation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torchlie.report.findings import Findings, LayerReport
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import Turn, rotations
from torchlie.symmetry.groups.shifts import Shift

_RELATIVE = (
    "The difference is relative to the size of the activations: 0 is equivariant, near 1 unrelated."
)
_BLAME = {
    "At fault, inherits": "A layer at fault breaks the symmetry itself. One that inherits was "
    "handed broken activations."
}


@dataclass(frozen=True)
class Wording:
    """`noun` is what an element is called, `legend` explains columns, and `terms` the page."""

    noun: str
    legend: Mapping[str, str]
    terms: Mapping[str, str]


_IRREPS = (
    "The irreps are those that the inputs excite: 2x1o is two vectors, 0e a scalar, 1e a "
    "pseudovector."
)
_ANY = Wording(
    "transformation",
    {
        "symmetry": "The symmetry is the largest group that holds. Under each kind of "
        "transformation is its worst relative error: 0 is equivariant, near 1 unrelated.",
        "irreps": _IRREPS,
    },
    {
        "Error": "Transform the input, and compare the layer's output with its transformed output "
        f"for the input as it was. {_RELATIVE}",
        "Symmetry": "The largest group that holds. SO(n) is all rotations, and O(n) adds mirrors; "
        "SE(n) and E(n) add translations. The octahedral group is the cube's 24 rotations, and the "
        "full one adds its mirrors.",
        **_BLAME,
        "Irreps": _IRREPS,
    },
)
_TURNS = Wording(
    "angle",
    {
        "symmetry": "Cn is rotations by multiples of 360°/n, SO(2) all rotations; Dn and O(2) add "
        "mirrors. Under each angle is the relative error: 0 is equivariant, near 1 unrelated.",
        "floor": "Quarter turns are exact and cover the whole map; other angles cover its "
        "interior, away from the border, and cannot do much better than the interpolation floor.",
        "orbit fit": "The orbit fit is the share of a layer that one action of SO(2) explains.",
        "frequencies": "A frequency k:n is n fields that turn k times for each turn of the input.",
    },
    {
        "Error": "Turn the input, and compare the layer's output with its turned output for the "
        f"upright input. {_RELATIVE}",
        "Symmetry": "The largest group that holds. Cn is rotations by multiples of 360°/n, and "
        "SO(2) all rotations. Dn and O(2) add mirrors.",
        **_BLAME,
        "Floor": "Quarter turns move pixels onto pixels, so any error beyond rounding is a break. "
        "Other angles need interpolation, which causes an error of its own: the floor. That is why "
        "a small error can be broken at 90° and hold at 45°.",
        "Frequencies": "A field of frequency k turns k times for each turn of the input. Those of "
        "frequency 0 are invariant.",
        "Orbit fit": "From 0 to 1: the share of a layer that one action of SO(2) explains, over "
        "all inputs and angles. It ranks networks: ordinary, then C4, then C8, then SO(2).",
        "Orbit score": "The distance from one input's activations, as it turns, to a fitted orbit "
        "of SO(2), by LieDetect (Ennes and Tinarrage). Ordinary networks can score well too, so it "
        "is no verdict.",
    },
)
_STEP = (
    "The step is the smallest shift, in pixels of the input, that a layer follows exactly; in "
    "brackets, one that its strides allow but that the border keeps from showing."
)
_ADDED = "Added is the error that it makes of an input that follows, in the middle of the map."
_SHIFTS = Wording(
    "shift",
    {
        "step": f"{_STEP} Under each shift is the relative error, in the interior if there is one: "
        "0 follows, near 1 unrelated.",
        "border": "Border is the error near the edge, under a shift of one step.",
        "added": _ADDED,
    },
    {
        "Error": "Shift the input along every axis, and compare the layer's output with its own "
        f"map moved as far, by a fraction of a cell if need be. {_RELATIVE}",
        "Step": _STEP,
        "Interior, border": "Padding does not move with the input. The border is the part of a map "
        "that it reaches, and the interior the rest. Errors are the interior's, if there is one.",
        **_BLAME,
        "Added": _ADDED,
    },
)
_KINDS: dict[type[Element], Wording] = {Turn: _TURNS, Shift: _SHIFTS}


def first_few(phrases: Sequence[str], most: int) -> str:
    """Up to `most` of them, and a count of the others."""
    first = ", ".join(phrases[:most])
    return f"{first} and {len(phrases) - most} more" if len(phrases) > most else first


def counted(count: int, noun: str) -> str:
    """Such as "1 input" or "8 inputs"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def some(names: Sequence[str]) -> str:
    """The first few names, as code."""
    return first_few([f"`{name}`" for name in names], 5)


def capital(text: str) -> str:
    """With its first letter, and no other, made a capital."""
    return text[:1].upper() + text[1:]


def output_name(findings: Findings, output: LayerReport) -> str:
    """One of the model's outputs, told from the others if there are any."""
    if len(findings.outputs) < 2:
        return "the output"
    key = output.name.removeprefix("[").removesuffix("]").replace("][", ".")
    return f"the output `{key}`" if key else "the first output"


def wording_of(findings: Findings) -> Wording:
    """The words for the elements that were tested."""
    kinds = {type(element) for element in findings.elements}
    return _KINDS.get(kinds.pop(), _ANY) if len(kinds) == 1 else _ANY


def is_by_angle(findings: Findings) -> bool:
    """Whether its elements are rotations and mirrors of the plane."""
    return wording_of(findings) is _TURNS


def is_by_shift(findings: Findings) -> bool:
    """Whether its elements are shifts of a grid."""
    return wording_of(findings) is _SHIFTS


def subject(findings: Findings) -> str:
    """How many inputs were used, and how many transformations."""
    tested = rotations(findings.elements) if is_by_angle(findings) else findings.elements
    shape, noun = "×".join(map(str, findings.input_shape)), wording_of(findings).noun
    inputs = counted(findings.inputs, "input")
    # Graphs differ in size, and their shape is only that of one point.
    sized = "×" in shape or wording_of(findings) is not _ANY
    return f"{inputs}{f' of {shape or 1}' if sized else ''}, {counted(len(tested), noun)}"
