"""The words that findings, tables and pages share."""

from collections.abc import Iterable

from torchlie._text import counted, listed
from torchlie.report.findings import LayerReport
from torchlie.report.queries import Reading
from torchlie.symmetry.groups.planar import rotations

STATES = {
    "fault": "at fault",
    "inherits": "inherits",
    "unknown": "cannot tell",
    "holds": "holds",
    "free": "not judged",
}


def some(names: Iterable[str], most: int = 5) -> str:
    """The first few names, as code."""
    return listed((f"`{name}`" for name in names), most)


def capital(text: str) -> str:
    """With its first letter, and no other, made a capital."""
    return text[:1].upper() + text[1:]


def output_name(reading: Reading, output: LayerReport) -> str:
    """One of the model's outputs, told from the others if there are any."""
    if len(reading.findings.outputs) < 2:
        return "the output"
    key = output.name.removeprefix("[").removesuffix("]").replace("][", ".")
    return f"the output `{key}`" if key else "the first output"


def noun(reading: Reading) -> str:
    """What the elements that were tested are called."""
    return "angle" if reading.by_angle else "shift" if reading.by_shift else "transformation"


def subject(reading: Reading) -> str:
    """How many inputs were used, and how many transformations."""
    findings = reading.findings
    tested = rotations(findings.elements) if reading.by_angle else findings.elements
    inputs = counted(findings.inputs, "input")
    # Graphs differ in size, and their shape is only that of one point.
    if len(findings.input_shape) > 1 or reading.by_angle or reading.by_shift:
        inputs += f" of {'×'.join(map(str, findings.input_shape)) or 1}"
    return f"{inputs}, {counted(len(tested), noun(reading))}"
