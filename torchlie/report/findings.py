"""What an audit finds, as plain values."""

from dataclasses import dataclass, field

UNDETERMINED = "undetermined"
HOLDS, BROKEN, UNKNOWN, CANCELLED = "holds", "broken", "unknown", "cancelled"
CONSTANT = "it is constant: the same for every input, to within rounding"


@dataclass(frozen=True, repr=False)
class LayerReport:
    """One output of one call of a module. Angles are in degrees, counter-clockwise.

    Attributes:
        name: As in `named_modules()`. A second call is "pool#2", a second output "head[logits]",
            and the model itself "".
        kind: The module's class.
        shape: Its output's, for one input.
        layout: How that was read: "map", "channels-last map", "tokens", "points" or "flat".
        symmetry: The largest group that holds: "SO(2)", "C8", "D4", ..., "none", "undetermined".
        declared: The group of its e2cnn or escnn field type, or None.
        expected: The group that it is held to: the audit's `group`, else the one declared by it or
            by the layers before it. None stands for the exact rotations.
        error: Relative equivariance error by angle; NaN where it could not be measured. Exact
            angles cover the whole map, and the others its interior.
        status: By angle, "holds", "broken", "unknown", or "cancelled" for a break that its
            parent's other branches make up for.
        mirror_error, mirror_status: The same by the mirror's axis; 90 flips left and right.
        interior_error, border_error: The error by angle in those parts of a map, if it has them.
        tolerance: The largest error at an exact angle that is put down to rounding.
        floor: The error that the pixel grid alone causes at other angles; NaN if none was tested.
        frequencies: The irreps of its rotation group, by frequency, with their multiplicities.
        invariant: Whether its symmetry leaves its output unchanged.
        channels: What rotations do to its channels: "fixed", "permuted", "mixed", or "".
        orbit_score: The paper's score, the Hausdorff distance from one input's activations to a
            fitted SO(2) orbit. It does not enter the verdict. NaN where they do not move.
        at_fault: Whether it breaks the expected group itself.
        cause, remedy: Why it is broken or undetermined, and what to do; else empty.
        notes: What limits the verdict.
        error_map: Rows of a coarse picture of where the error lies, at its worst angle.
        curve, orbit: One input's activations around the circle, in three principal components,
            and the nearest points of the fitted orbit.
    """

    name: str
    kind: str
    shape: tuple[int, ...]
    layout: str
    symmetry: str
    declared: str | None
    expected: str | None
    error: dict[float, float]
    status: dict[float, str]
    mirror_error: dict[float, float]
    mirror_status: dict[float, str]
    interior_error: dict[float, float]
    border_error: dict[float, float]
    tolerance: float
    floor: float
    frequencies: dict[int, int]
    invariant: bool
    channels: str
    orbit_score: float
    at_fault: bool
    cause: str
    remedy: str
    notes: tuple[str, ...]
    error_map: tuple[tuple[float, ...], ...]
    curve: tuple[tuple[float, ...], ...]
    orbit: tuple[tuple[float, ...], ...]

    @property
    def label(self) -> str:
        """The name, for people."""
        return label(self.name)

    def __repr__(self) -> str:
        cause = f", cause={self.cause!r}" if self.cause else ""
        return f"LayerReport({self.name!r}, symmetry={self.symmetry!r}{cause})"


def label(name: str) -> str:
    """A layer's name, or "(model)" for the model's own."""
    return name if name and name[0] != "[" else f"(model){name}"


@dataclass(frozen=True)
class Fault:
    """A place that breaks a symmetry, and does not just inherit the damage.

    Attributes:
        layer: The layer at fault. For code between two layers, the module whose `forward` it is in.
        location: The place, in words.
        between: The layers before and after such code; empty when a layer is at fault.
        kind: One word for the cause, such as "stride", "padding", "kernel" or "dense".
        error, mirror_error: The error there, for each angle and each mirror that it breaks.
        expected: Whether those belong to the group that the audit expected.
    """

    layer: str
    location: str
    between: tuple[str, ...]
    kind: str
    cause: str
    remedy: str
    error: dict[float, float]
    mirror_error: dict[float, float]
    expected: bool


@dataclass(frozen=True, repr=False)
class Findings:
    """All that an audit measured.

    Attributes:
        model: The model's class.
        inputs: How many inputs were used; `input_shape` is that of one.
        angles: The rotations tested. `exact_angles` are those that need no interpolation.
        mirror_axis: The mirror that "D4" and the like are taken to include.
        group: The group that faults are judged against; None when each layer's declared one is.
        layers: In execution order.
        containers: Modules that only hand on a child's output, and so have no row of their own.
        outputs: The names under which the model's own outputs are found.
        all_faults: Faults against any element tested, in execution order.
        skipped: What was not measured, with the reason.
        problem: Why the inputs allow no verdict at all; else empty.
    """

    model: str
    inputs: int
    input_shape: tuple[int, ...]
    angles: tuple[float, ...]
    exact_angles: tuple[float, ...]
    mirror_axis: float
    group: str | None
    layers: list[LayerReport]
    containers: list[LayerReport] = field(default_factory=list)
    outputs: tuple[str, ...] = ()
    all_faults: tuple[Fault, ...] = ()
    skipped: dict[str, str] = field(default_factory=dict)
    problem: str = ""
