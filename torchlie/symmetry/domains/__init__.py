"""From what the user said and the shape of a batch, to the way in which that batch moves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor, nn

from torchlie.models.batches import GraphBatch, InputBatch
from torchlie.models.calling import Runner
from torchlie.models.functions import as_model
from torchlie.models.graphs import POSITION_KEYS, key_of, stem_of
from torchlie.models.pytrees import is_nested, match_types
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.domains.grid import GridInputs
from torchlie.symmetry.domains.rows import RowInputs, ShuffledInputs
from torchlie.symmetry.groups.axes import AlongAxes
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Frame
from torchlie.symmetry.groups.permutations import Permutations
from torchlie.symmetry.groups.planar import PlanarGroup
from torchlie.symmetry.groups.solid import SolidGroup
from torchlie.symmetry.types import IMAGE, INVARIANT, each_type, read_type
from torchlie.symmetry.types.actions import AngleFunction
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.coordinates import Points
from torchlie.symmetry.types.e2cnn import Fields
from torchlie.symmetry.types.e3nn import Irreps, input_irreps
from torchlie.symmetry.types.entries import Scalars, Vectors
from torchlie.symmetry.types.fields import Field

ActionLike = str | Callable[[Tensor, float], Tensor] | None


@dataclass(frozen=True)
class Setup:
    """What the user has said of a model: its symmetry, with the types read, and how to call it."""

    group: TransformGroup | None = None
    input_types: Any = None
    output_types: Any = None
    forward: Callable[..., Any] | None = None
    action: ActionLike = None

    def __post_init__(self) -> None:
        if not (callable(self.action) or self.action in (None, "image", "images", "points")):
            raise ValueError(
                f'Expected `action` to be "images", "points" or a function, got {self.action!r}.'
            )

    def settled(self, model: Any, batch: InputBatch) -> Self:
        """With the types that go without saying, and the group, or else the inputs' usual one."""
        types = self.input_types
        if isinstance(batch, GraphBatch) and not is_nested(types) and self.action is None:
            types = _graph_types(model, batch, self.group, types)
        elif types is None and self.action is None:
            types = _declared_irreps(model, batch, self.group)
        typed = replace(self, input_types=types)
        group = self.group or _usual_group(batch, typed.types(batch), self.action)
        for kind in each_type((types, self.output_types)) if self.group is None else ():
            kind.validate(group)
        return replace(typed, group=group)

    def types(self, batch: InputBatch) -> dict[str, Type]:
        """The type that the user gave for each input, by its path."""
        taken = batch.inputs if batch.path is None else batch.item
        return match_types(taken, self.input_types, "input_types")

    def runner(self, model: nn.Module, batch: InputBatch) -> Runner:
        """What calls the model, and wraps the inputs that have a field type."""
        types = {p: getattr(kind, "channels", kind) for p, kind in self.types(batch).items()}
        wrappers = {p: k.field_type if isinstance(k, Fields) else k for p, k in types.items()}
        return Runner(model, self.forward, batch, wrappers)

    def module(self, model: Any, batch: InputBatch) -> nn.Module:
        """The module inside any wrappers, or one that stands for a plain function."""

        def call(module: nn.Module) -> None:
            runner = self.runner(module, batch)
            runner.first_accepted(lambda: runner(runner.place(batch)))

        return as_model(model, call)

    def inputs(self, batch: InputBatch, declared: Type | None = None) -> Inputs:
        """How the group acts on a runner's working copy of a batch, once this is `settled`.

        `declared` is the field type that the model itself takes its leading input for, if any.
        """
        group, types, path = self.group, self.types(batch), batch.path or ""
        assert group is not None
        typed, shape = bool(types), tuple(batch.inputs.shape)
        if self.action is not None and not _takes_action(group, batch, self.action):
            raise ValueError(
                f'Expected no `action` with "{group}", got {self.action!r}: `input_types` says '
                "what moves."
            )
        if callable(self.action):
            lead: Type = AngleFunction(self.action, batch.inputs)
        elif (lead := types.get(path) or _usual_type(batch, group, self.action, typed)) is IMAGE:
            lead = declared if declared is not None and not typed else lead
        if group.grid_rank and not group.moves_points:
            lead = lead.settled(shape, Frame(group.positions(len(shape), None)))
        types = {path: lead} | {other: kind for other, kind in types.items() if other != path}
        inputs = _domain(batch, group, types, typed)
        if not callable(self.action):
            inputs.require_motion()
        return inputs


def _domain(
    batch: InputBatch, group: TransformGroup, types: dict[str, Type], typed: bool
) -> Inputs:
    """The type of the leading input decides."""
    lead, ndim = types[batch.path or ""], batch.inputs.ndim
    if isinstance(group, Permutations):
        return ShuffledInputs(batch, group, types, typed)
    if isinstance(lead, Field) and group.moves_points:
        raise ValueError(
            f"Expected points or vectors for {group}, which moves no pixels, got {lead} of shape "
            f'{tuple(batch.inputs.shape)}. Volumes have the "octahedral" group.'
        )
    has_rows = group.moves_points or isinstance(batch, GraphBatch)
    still_pixels = isinstance(lead, Scalars) and ndim > 3
    if isinstance(lead, Field) or (not has_rows and (still_pixels or not lead.is_trusted)):
        return GridInputs(batch, group, types, typed)
    if isinstance(group, AlongAxes):
        raise ValueError(
            f'Expected an "image" or a Field among the inputs for {group}, got {lead}.'
        )
    return RowInputs(batch, group, types)


def _takes_action(group: TransformGroup, batch: InputBatch, action: ActionLike) -> bool:
    if callable(action):
        return isinstance(group, PlanarGroup) and not isinstance(batch, GraphBatch)
    return group.is_rigid if action == "points" else not (group.moves_points or group.dim == 3)


def _usual_type(batch: InputBatch, group: TransformGroup, action: ActionLike, typed: bool) -> Type:
    """That of a leading input which the user gave none."""
    shape = tuple(batch.inputs.shape)
    if isinstance(group, Permutations) or typed:
        return INVARIANT
    if isinstance(group, AlongAxes):
        return IMAGE
    if not group.is_rigid:
        return Points()
    is_grid = len(shape) == group.grid_rank + 2 and not group.moves_points
    if is_grid and action != "points":
        return IMAGE
    has_rows = isinstance(batch, GraphBatch) or not isinstance(group, PlanarGroup)
    ranks = (2, 3) if has_rows else (3,)
    if action in (None, "points") and len(shape) in ranks and shape[-1] == group.dim:
        return Points()
    if has_rows:
        hint = ' Volumes have the "octahedral" group.' if len(shape) == 5 else ""
        raise ValueError(
            f"Expected points (B, N, {group.dim}) for {str(group)!r}, which turns the last axis in "
            f"{group.dim} dimensions, got shape {shape}.{hint}"
        )
    wanted = "point sets (B, N, 2)" if action == "points" else "images (B, C, H, W)"
    wanted += "" if action else " or point sets (B, N, 2)"
    raise ValueError(
        f"Expected {wanted}, got shape {shape}. "
        "For other inputs pass `input_types`, or a torchlie.Symmetry."
    )


def _model_irreps(model: Any, group: TransformGroup | None) -> Irreps | None:
    solid = group is None or isinstance(group, SolidGroup)
    return input_irreps(model) if solid and isinstance(model, nn.Module) else None


def _declared_irreps(model: Any, batch: InputBatch, group: TransformGroup | None) -> Type | None:
    """The irreps that a model says it takes. One vector may be a point, which also translates."""
    irreps, shape = _model_irreps(model, group), batch.inputs.shape
    channels = {2: -1, 3: -1, 5: 1}.get(len(shape))
    points = len(shape) == 3 and irreps == read_type("1o")
    return irreps if irreps and channels and shape[channels] == irreps.dim and not points else None


def _graph_types(
    model: Any, batch: GraphBatch, group: TransformGroup | None, lead: Type | None
) -> dict[str, Any] | None:
    """A graph's positions and periodic cell, and the irreps that a model says it takes."""
    irreps, types = _model_irreps(model, group), dict[str, Any]()
    first = batch.path or ""
    for path, tensor in batch.tensors().items():
        key, rows = key_of(path), batch.graphs.rows.get(path)
        *stores, name = path[1:-1].split("][")
        # Each type of nodes has its "pos", and each side of a pair its "pos_s" or "pos_t".
        is_side = stem_of(path) == stem_of(first) and ("_" in key) == ("_" in key_of(first))
        is_side &= tensor.shape[1:] == batch.inputs.shape[1:]
        is_inner = bool(stores) and not (len(stores) == 1 and rows and rows.types == (*stores,))
        if is_inner or not tensor.is_floating_point() or tensor.ndim < 2:
            continue
        kind: Type | None = None
        if is_side and (lead or stem_of(path) in POSITION_KEYS):
            kind = lead or Points()
        elif key in ("cell", "lattice"):
            kind = Vectors()
        elif key == "x" and irreps is not None and tensor.shape[-1] == irreps.dim:
            kind = irreps
        if kind is not None:
            (types.setdefault(stores[0], {}) if stores else types)[name] = kind
    return types or None


def _usual_group(batch: InputBatch, types: dict[str, Type], action: ActionLike) -> TransformGroup:
    """A group of the kind that such inputs are audited for."""
    kind, shape = types.get(batch.path or ""), batch.inputs.shape
    if callable(action):
        return PlanarGroup(0)
    if isinstance(batch, GraphBatch) and (kind is None or kind.is_invariant):
        return Permutations()
    arrows = isinstance(kind, Points | Vectors)
    if len(shape) == 5 and not (arrows and shape[-1] == 3):
        return SolidGroup(cube=True)
    bare = kind is None and len(shape) == 3 and action in (None, "points")
    solid = isinstance(kind, Irreps) or (shape[-1] == 3 and (bare or arrows))
    return SolidGroup() if solid else PlanarGroup(4)
