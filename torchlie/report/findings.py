"""What an audit finds, as plain values."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from torchlie.checking.result import CheckResult
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import by_angle, rotations
from torchlie.symmetry.groups.shifts import by_shift

UNDETERMINED = "undetermined"
HOLDS, BROKEN, UNKNOWN, CANCELLED = "holds", "broken", "unknown", "cancelled"

# Reason codes of a layer, beside the kinds of fault.
INHERITED, INPUTS, NEAR_ROUNDING = "inherited", "inputs", "near rounding"
NOT_FINITE, CONSTANT, IRREGULAR, RANDOM = "not finite", "constant", "irregular", "random"
PROBLEMS = {
    NOT_FINITE: "it holds NaN or infinity",
    CONSTANT: "it is constant: the same for every input, to within rounding",
    IRREGULAR: "it is not computed in the same way on every forward pass",
    RANDOM: "it is not deterministic",
}
# Reason codes of an outcome that no error could settle.
UNCLEAR_LAYOUT, UNKNOWN_MOVE, LABELS, FINITE = "unclear layout", "unknown move", "labels", "finite"
BORDER, NO_INTERIOR = "border lets position in", "no interior"
NOT_ORTHOGONAL, UNSTEADY = "not orthogonal", "unsteady"
TIES, REORDERED, FEW_ROWS, REFUSED = "ties", "reordered", "few rows", "refused"
DOUBTS = {
    NOT_ORTHOGONAL: "It moves by a linear or affine map that is not orthogonal, as pixel "
    "coordinates, boxes or a tensor in Voigt's order do, but so does any dense layer. Say how it "
    "should move with a type of torchlie.symmetry, such as Points, Boxes or Tensors.",
    TIES: "Rounding alone changes which neighbours the model picks: some are equally near, or lie "
    "on its cutoff, or `torch.cdist` leaves self-edges. Displace the points a little.",
    REORDERED: "It has the right rows, but in another order, which may or may not be meant.",
    FEW_ROWS: "It has too few rows to fit a representation to. Use more inputs, or `output_types`.",
    REFUSED: "The model raises an error once its input is translated.",
    UNCLEAR_LAYOUT: "Its positions cannot be told from its channels, so a flipped or shifted map "
    "would look like the right one. Give maps axes of their own, or pass `output_types`.",
    UNKNOWN_MOVE: "It has positions, and what the transformation should do to them is not known.",
    LABELS: "It holds integers that change, and may be meant to. `output_types` checks them.",
    FINITE: "Cannot tell from {symmetry}: it is built from a few turned copies of its filters, and "
    "between their angles its error is too small to fail on these inputs.",
    NEAR_ROUNDING: "Its error is too large to pass, and too near its rounding error to fail.",
    UNSTEADY: "Compared entry by entry it differs, but ties, rounding or the border may be why. "
    "Other inputs, larger ones, or `tolerance=` may settle it.",
    NO_INTERIOR: "No interior is left: the border reaches the whole map.",
    BORDER: "The border lets position in: padding does not move with the input, content leaves at "
    "the edge, and pooling, a norm or attention over the whole map spreads that everywhere. No "
    "layer is at fault for it.",
}


@dataclass(frozen=True)
class Outcome:
    """One layer under one element.

    Attributes:
        status: "holds", "broken", "unknown", or "cancelled" for a break that does not reach the
            output: other branches make up for it, later layers undo it, or nothing uses it.
        error: The relative equivariance error; NaN where it could not be measured. Exact elements
            cover the whole map, and the others its interior.
        interior, border: The error in those parts of a map, if it has them.
        doubt: A reason code, if the status is "unknown" whatever the size of the error.
    """

    status: str
    error: float
    interior: float | None = None
    border: float | None = None
    doubt: str = ""


@dataclass(frozen=True, repr=False)
class LayerReport:
    """One output of one call of a module. Angles are in degrees, counter-clockwise.

    Attributes:
        name: As in `named_modules()`. A second call is "pool#2", a second output "head[logits]",
            and the model itself "".
        kind: The module's class.
        shape: Its output's, for one input.
        layout: How that was read: "map", "channels-last map", "tokens", "points", "edges" or
            "flat".
        symmetry: The largest group that holds: "SO(2)", "C8", "D4", "shifts by 2", ..., "none", or
            "undetermined".
        declared: The group of its e2cnn or escnn field type, or None.
        expected: The group that it is held to: the audit's `group`, else the one declared by it or
            by the layers before it. None stands for the exact rotations.
        outcomes: The errors under each element tested, and the status: "holds", "broken",
            "unknown", or "cancelled" for a break that does the output no harm.
        error, status, interior_error, border_error: The outcomes of rotations, by angle. The last
            two are by pixels in an audit of shifts.
        mirror_error, mirror_status: Those of mirrors, by their axis; 90 flips left and right.
        tolerance: The largest error at an exact angle that is put down to rounding.
        floor: The error that the pixel grid alone causes at other angles; NaN if none was tested.
        frequencies: The irreps of its rotation group, by frequency, with their multiplicities.
            They are measured, and not read from its type. Empty above 1024 channels.
        invariant: Whether its symmetry leaves its output unchanged.
        channels: What rotations do to its channels: "fixed", "permuted", "mixed", or "".
        orbit_score: The paper's score, the Hausdorff distance from one input's activations to a
            fitted SO(2) orbit. It does not enter the verdict. NaN where they do not move.
        orbit_fit: From 0 to 1, how well one representation of SO(2) explains it, over all inputs:
            1 less its mean squared error around the circle. NaN with quarter turns alone.
        motion: How its symmetry moves it: "invariant"; "still" for a map whose pose is removed;
            "image"; "vector", or "reversed vector" for one that turns the other way;
            "permuted" or "mixed" channels; "turning" channels or moving "rows" of points and
            graphs; "as typed" by `output_types`; or "".
        at_fault: Whether it breaks the expected group itself.
        reason, cause, remedy: Why it is broken or undetermined, as a code and in words, and what
            to do; else empty.
        notes: What limits the verdict.
        error_map: Rows of a coarse picture of where the error lies, at its worst angle.
        curve, orbit: One input's activations around the circle, in three principal components,
            and the nearest points of the fitted orbit.
        irreps: In three dimensions, the irreps that its channels hold, measured, as e3nn spells
            them.
        shift_step: The smallest shift of the input, in pixels, that it follows exactly in its
            interior; None if there is none, or no interior to show it.
        shift_error: The error by shift, in pixels of the input: the interior's, if there is one.
        stride: The step that the layers up to it allow; None if one of them depends on position.
        added_error: For shifts, the error that it makes of an input that follows them, in the
            middle half of the map.
        top_class_changes: For an output that is a vector, by shift, the share of inputs whose
            largest entry changes.
        seen_type: For an output without a type, the code of one that it was seen to have.
        tile_margin: For a map that follows a step, the pixels at each edge of a tile to discard.

    Example:
        >>> import torch, torchlie
        >>> model = torch.nn.Sequential(torch.nn.AvgPool2d(3, 1), torch.nn.AvgPool2d(3, 2))
        >>> report = torchlie.audit(model, torch.randn(8, 1, 16, 16), "C4", angles=4, orbits=False)
        >>> layer = report["1"]
        >>> layer.kind, layer.at_fault, layer.status[90], layer.error[90] > 0.1
        ('AvgPool2d', True, 'broken', True)
    """

    name: str
    kind: str
    shape: tuple[int, ...]
    layout: str
    symmetry: str
    declared: str | None
    expected: str | None
    outcomes: dict[Element, Outcome]
    tolerance: float
    floor: float
    frequencies: dict[int, int]
    invariant: bool
    channels: str
    orbit_score: float
    at_fault: bool
    reason: str
    cause: str
    remedy: str
    notes: tuple[str, ...]
    error_map: tuple[tuple[float, ...], ...]
    curve: tuple[tuple[float, ...], ...]
    orbit: tuple[tuple[float, ...], ...]
    orbit_fit: float = math.nan
    motion: str = ""
    irreps: str = ""
    shift_step: int | None = None
    stride: int | None = None
    added_error: float = math.nan
    top_class_changes: dict[int, float] = field(default_factory=dict)
    tile_margin: int | None = None
    seen_type: str = ""
    shift_error: dict[int, float] = field(init=False)
    error: dict[float, float] = field(init=False)
    status: dict[float, str] = field(init=False)
    mirror_error: dict[float, float] = field(init=False)
    mirror_status: dict[float, str] = field(init=False)
    interior_error: dict[float, float] = field(init=False)
    border_error: dict[float, float] = field(init=False)

    def __post_init__(self) -> None:
        turns, mirrors = by_angle(self.outcomes), by_angle(self.outcomes, mirror=True)
        shifts = by_shift(self.outcomes)
        parted = [*turns.items(), *shifts.items()]
        vars(self).update(
            shift_error={pixels: one.error for pixels, one in shifts.items()},
            error={angle: one.error for angle, one in turns.items()},
            status={angle: one.status for angle, one in turns.items()},
            mirror_error={axis: one.error for axis, one in mirrors.items()},
            mirror_status={axis: one.status for axis, one in mirrors.items()},
            interior_error={a: o.interior for a, o in parted if o.interior is not None},
            border_error={a: o.border for a, o in parted if o.border is not None},
        )

    @property
    def label(self) -> str:
        """The name, for people."""
        return label(self.name)

    def __repr__(self) -> str:
        cause = f", cause={self.cause!r}" if self.cause else ""
        return f"LayerReport({self.name!r}, symmetry={self.symmetry!r}{cause})"


def picture_rows(matrix: Tensor | None) -> tuple[tuple[float, ...], ...]:
    """A matrix as a report keeps it."""
    rows = [] if matrix is None else matrix.tolist()
    return tuple(tuple(float(f"{value:.4g}") for value in row) for row in rows)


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
        cause, remedy: The cause in words, and what to do if a remedy is known.
        breaks: The error there, for each element that it breaks.
        error, mirror_error: The same for rotations by their angle, and mirrors by their axis.
        expected: Whether those belong to the group that the audit expected.
        added_error: For shifts, how much it raises the error; the finding ranks faults by it.

    Example:
        >>> import torch, torchlie
        >>> model = torch.nn.Sequential(torch.nn.AvgPool2d(3, 1), torch.nn.AvgPool2d(3, 2))
        >>> report = torchlie.audit(model, torch.randn(8, 1, 16, 16), "C4", angles=4, orbits=False)
        >>> [(fault.layer, fault.kind) for fault in report.faults()]
        [('1', 'stride')]
    """

    layer: str
    location: str
    between: tuple[str, ...]
    kind: str
    cause: str
    remedy: str
    breaks: dict[Element, float]
    expected: bool
    added_error: float = math.nan
    error: dict[float, float] = field(init=False)
    mirror_error: dict[float, float] = field(init=False)

    def __post_init__(self) -> None:
        vars(self).update(error=by_angle(self.breaks), mirror_error=by_angle(self.breaks, True))


@dataclass(frozen=True, repr=False)
class Findings:
    """All that an audit measured. `AuditReport` describes the attributes."""

    model: str
    inputs: int
    input_shape: tuple[int, ...]
    ambient: str
    elements: tuple[Element, ...]
    exact: tuple[Element, ...]
    mirror_axis: float
    group: str | None
    layers: list[LayerReport]
    containers: list[LayerReport] = field(default_factory=list)
    outputs: tuple[str, ...] = ()
    all_faults: tuple[Fault, ...] = ()
    skipped: dict[str, str] = field(default_factory=dict)
    unjudged: tuple[str, ...] = ()
    fragile: tuple[str, ...] = ()
    perturbed: bool = False
    problem: str = ""
    size_needed: tuple[int, ...] = ()
    groups: dict[str, tuple[Element, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    check: CheckResult | None = None
    angles: tuple[float, ...] = field(init=False)
    exact_angles: tuple[float, ...] = field(init=False)

    def __post_init__(self) -> None:
        for name, elements in (("angles", self.elements), ("exact_angles", self.exact)):
            vars(self)[name] = tuple(turn.angle for turn in rotations(elements))
