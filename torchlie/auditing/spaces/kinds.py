"""What kind of inputs a batch holds, where the user has not said it all."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from torchlie.auditing.declared.e3nn import input_irreps, read_irreps
from torchlie.auditing.rows.arguments import RowArguments
from torchlie.auditing.spaces.arguments import ActionLike, Arguments
from torchlie.auditing.spaces.volumes import VolumeArguments
from torchlie.models.batches import POSITION_KEYS, GraphBatch, InputBatch
from torchlie.models.geometric import is_field_type
from torchlie.models.graphs import key_of
from torchlie.models.pytrees import find_tensors
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.permutations import Permutations
from torchlie.symmetry.groups.planar import PlanarGroup
from torchlie.symmetry.groups.solid import SolidGroup
from torchlie.symmetry.groups.translations import PlaneMotions

_VECTORS = ("points", "vectors", "pseudovectors")


def evident_types(model: Any, batch: InputBatch, group: TransformGroup | None) -> Any:
    """A graph's positions and periodic cell, and the irreps that a model says it takes."""
    solid = group is None or isinstance(group, SolidGroup)
    irreps = input_irreps(model) if solid and isinstance(model, nn.Module) else None
    if not isinstance(batch, GraphBatch):
        points = batch.inputs.shape[2:] == (3,)
        channels = {2: -1, 3: -1, 5: 1}.get(batch.inputs.ndim)
        takes = irreps is not None and channels and batch.inputs.shape[channels] == irreps.dim
        return str(irreps) if takes and not points else None
    types = {}
    for path, tensor, _ in find_tensors(batch.item):
        key, name = key_of(path), path[1:-1]
        if path.count("[") > 1 or not tensor.is_floating_point() or tensor.ndim < 2:
            continue
        if key in POSITION_KEYS and path == batch.path:
            types[name] = "points"
        elif key in ("cell", "lattice"):
            types[name] = "vectors"
        elif key == "x" and irreps is not None and tensor.shape[-1] == irreps.dim:
            types[name] = str(irreps)
    return types or None


def _is_volume(batch: InputBatch, kind: Any) -> bool:
    shape = batch.inputs.shape
    if kind in _VECTORS:
        return len(shape) == 5 and shape[-1] != 3
    return len(shape) == 5 or (kind == "image" and len(shape) == 4) or is_field_type(kind)


def usual_group(batch: InputBatch, types: Mapping[str, Any], action: ActionLike) -> TransformGroup:
    """A group of the kind that such inputs are audited for."""
    kind, shape = types.get(batch.path or ""), batch.inputs.shape
    if callable(action):
        return PlanarGroup(1)
    if isinstance(batch, GraphBatch) and kind in (None, "invariant"):
        return Permutations()
    if len(shape) == 5 and _is_volume(batch, kind):
        return SolidGroup(cube=True)
    bare = kind is None and len(shape) == 3 and action in (None, "points")
    solid = read_irreps(kind) or (shape[-1] == 3 and (bare or kind in _VECTORS))
    return SolidGroup() if solid else PlanarGroup(1)


def takes_rows(batch: InputBatch, types: Mapping[str, Any], group: TransformGroup | None) -> bool:
    """Whether the group acts on the batch as on point sets or graphs, and not on maps."""
    if isinstance(group, SolidGroup):
        return not (group.cube and _is_volume(batch, types.get(batch.path or "")))
    planar_graphs = isinstance(group, PlanarGroup) and isinstance(batch, GraphBatch)
    return planar_graphs or isinstance(group, PlaneMotions | Permutations)


def arguments_of(
    batch: InputBatch, types: Mapping[str, Any], action: ActionLike, group: TransformGroup | None
) -> Arguments:
    """How the group acts on the batch."""
    has_rows = takes_rows(batch, types, group)
    if group is None or not (has_rows or isinstance(group, SolidGroup)):
        return Arguments(batch, types, action)
    if action not in (None, "points"):
        raise ValueError(
            f"Expected no `action` with {str(group)!r}: `input_types` says what moves."
        )
    return RowArguments(batch, types, group) if has_rows else VolumeArguments(batch, types)
