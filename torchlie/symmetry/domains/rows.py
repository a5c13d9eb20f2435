"""Vectors, point sets and graphs, whose rows stay in place unless they are permuted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from torchlie.models import graphs
from torchlie.models.batches import GraphBatch, InputBatch
from torchlie.symmetry.domains.base import Elements, Inputs
from torchlie.symmetry.domains.places import (
    CHANNEL,
    NODES,
    PLACES,
    SETS,
    GraphRows,
    Rows,
    centred,
    keep_padding,
    renumbered,
)
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element, Frame
from torchlie.symmetry.groups.permutations import Shuffle
from torchlie.symmetry.groups.translations import Translation
from torchlie.symmetry.types import INVARIANT
from torchlie.symmetry.types.base import POINTS, Type
from torchlie.symmetry.types.entries import Pairwise


class RowInputs(Inputs):
    """Vectors (B, d), point sets (B, N, ...) with or without a mask, or a batch of graphs."""

    def __init__(self, batch: InputBatch, group: TransformGroup, types: Mapping[str, Type]) -> None:
        self.is_dense, self._mask = has_places(batch), _find_mask(batch, types)
        super().__init__(batch, group, self._frame(batch), types)
        if Translation() in group and not self.holds_points:
            raise ValueError(
                f'Expected an input of type "points" for {group}, which translates it.'
            )

    def _frame(self, batch: InputBatch) -> Frame:
        return Frame(unit=float(centred(batch.inputs, self.rows(batch))[1].mean()) or 1.0)

    def _may_move(self, tensor: Tensor) -> bool:
        return tensor.shape[1:][-1:] == (self.group.dim,) != (1,)

    @property
    def holds_points(self) -> bool:
        """Whether a translation moves any input."""
        return any(one.precedence == POINTS or not one.is_trusted for one in self.types.values())

    def is_defined(self, element: Element) -> bool:
        return super().is_defined(element) and (self.holds_points or element.mixes_channels)

    def rows(self, batch: InputBatch) -> Rows:
        """Where the batch's points are."""
        if isinstance(batch, GraphBatch):
            return GraphRows(batch)
        shape = (len(batch), batch.inputs.shape[1] if self.is_dense else 1)
        if self._mask is None:
            return Rows(torch.ones(shape, dtype=torch.bool))
        path, real = self._mask
        return Rows(batch.tensors()[path].cpu().reshape(shape).bool() == real)

    def owners(self, batch: InputBatch, tensor: Tensor, path: str | None = None) -> Tensor | None:
        if not isinstance(batch, GraphBatch):
            return super().owners(batch, tensor)
        sets, own = batch.graphs.owners, batch.graphs.rows.get(path or "")
        found = [sets[own]] if own else [] if path else [*sets.values(), torch.arange(len(batch))]
        fitting = [owners for owners in found if tensor.shape[:1] == owners.shape]
        return fitting[0] if fitting and all(fitting[0].equal(one) for one in fitting) else None

    def can_act_apart(self, batch: InputBatch) -> bool:
        # The rows of (N, 3) may well be the points of one set.
        one_set = self.group.is_rigid and not (self.is_dense or isinstance(batch, GraphBatch))
        return not one_set and super().can_act_apart(batch)

    def act(self, batch: InputBatch, elements: Elements) -> InputBatch:
        moved = super().act(batch, elements)
        if self._mask is None:
            return moved
        rows, before = self.rows(batch), batch.tensors()
        return moved.map(lambda path, after: keep_padding(before[path], after, rows))

    def real_entries(self, batch: InputBatch, output: Tensor) -> Tensor | None:
        if self._mask is None or output.shape[:2] != (rows := self.rows(batch)).real.shape:
            return None
        pairs = output.shape[2:3] == (rows.places,) and output.ndim > 3
        return rows.without_padding(output, [SETS, PLACES, PLACES][: 2 + pairs])


class ShuffledInputs(RowInputs):
    """The same under permutations: whatever has a row for each point moves with it.

    Attributes:
        pointers: The paths of inputs that hold the numbers of points. A trace may add some.
    """

    def __init__(
        self, batch: InputBatch, group: TransformGroup, types: Mapping[str, Type], typed: bool
    ) -> None:
        shape = tuple(batch.inputs.shape)
        unclear = len(shape) < 3 or (not typed and (len(shape) > 3 or shape[1] == 3 < shape[2]))
        if unclear and not isinstance(batch, GraphBatch):
            raise ValueError(
                "Expected point sets (B, N, C) or a batch of graphs to permute, with the points on "
                f"axis 1, got shape {shape}. If they are, say so with `input_types`."
            )
        if isinstance(batch, GraphBatch):
            _require_known_edges(batch)
        self._given = types
        super().__init__(batch, group, types)
        self.types = {path: kind for path, kind in self.types.items() if not kind.is_trusted}
        rows = self.rows(batch)
        self.pointers = {
            path
            for path, tensor in batch.tensors().items()
            if tensor.ndim == 3
            and tensor.shape[:2] == rows.real.shape
            and path != self.path
            and graphs.lists_points(tensor, rows.places)
        }

    def _frame(self, batch: InputBatch) -> Frame:
        return Frame(sizes=tuple(batch.inputs.shape[1:2]) if self.is_dense else ())

    def _may_move(self, tensor: Tensor) -> bool:
        return False

    def suited(self, kind: Type, x: Tensor, name: str) -> Type:
        if kind.is_trusted:
            return kind
        if not self.is_dense or self._mask is not None:
            raise ValueError(f"Expected point sets of one size for {kind} under permutations.")
        return super().suited(kind, x, name)

    def require_motion(self) -> None:
        """Points change places, whatever their types."""

    def is_defined(self, element: Element) -> bool:
        return True

    def can_act_apart(self, batch: InputBatch) -> bool:
        shared = (one.shape[:1] != (len(batch),) for one in batch.tensors().values() if one.ndim)
        return not self.types and (isinstance(batch, GraphBatch) or not any(shared))

    def unexplained(self, batch: InputBatch) -> dict[str, Tensor]:
        """The integer inputs that a permutation might have to renumber, for all that is known."""
        known = set(self.pointers)
        if isinstance(batch, GraphBatch):
            known |= {*batch.graphs.roles, *batch.graphs.targets}
        return {p: x for p, x in batch.tensors().items() if graphs.is_index(x) and p not in known}

    def act(self, batch: InputBatch, elements: Elements) -> InputBatch:
        rows, shuffle = self.rows(batch), one_shuffle(elements)
        if not isinstance(shuffle, Shuffle):
            return batch
        return batch.map(lambda path, one: self._shuffle(batch, path, one, rows, shuffle))

    def _shuffle(
        self, batch: InputBatch, path: str, tensor: Tensor, rows: Rows, element: Shuffle
    ) -> Tensor:
        if path in self.types:
            return self.types[path].act(self.place(element), tensor)
        shape, places = tuple(tensor.shape), rows.places
        if points := path in self.pointers:
            tensor = renumbered(tensor, rows, element, dense=self.is_dense)
        if isinstance(batch, GraphBatch) and isinstance(rows, GraphRows):
            structure = batch.graphs
            tensor = rows.renamed(tensor, structure.targets.get(path, []), element)
            own = structure.rows.get(path)
            if own is None or structure.roles.get(path) == graphs.POINTERS:
                return tensor
            if own != structure.nodes or path in structure.targets:
                sources = rows.sources(own, element).to(tensor.device)
                return tensor.index_select(structure.axis(path), sources)
            kinds = [NODES]
        elif shape[:2] == (rows.sets, places):
            kinds = [SETS, PLACES]
        else:  # shared by all sets, as an adjacency matrix may be
            is_shared = shape[:1] == (places,) != (rows.sets,) and not rows.is_padded
            kinds = [PLACES] if is_shared else []
        if kinds and not points and self._is_pairwise(path, tensor, len(kinds)):
            kinds.append(kinds[-1])
        return rows.shuffle(tensor, kinds, element)

    def _is_pairwise(self, path: str, tensor: Tensor, axis: int) -> bool:
        given = self._given.get(path, INVARIANT)
        square = tensor.shape[axis : axis + 1] == tensor.shape[axis - 1 : axis]
        if isinstance(given, Pairwise) and not square:
            raise ValueError(
                f'Expected input{path} to be "pairs", (B, N, N, ...), got {tuple(tensor.shape)}.'
            )
        if isinstance(given, Pairwise) or not square or path == self.path:
            return isinstance(given, Pairwise)
        if tensor.ndim > axis + 1 or not tensor.is_floating_point():
            return True
        if given == INVARIANT and not torch.allclose(tensor, tensor.mT, atol=1e-4):
            raise ValueError(
                f"Cannot tell whether input{path}, of shape {tuple(tensor.shape)}, holds pairs of "
                'points or as many channels as there are points. Give it the type "pairs", or use '
                "another number of points."
            )
        return given == INVARIANT

    def expected(
        self, batch: InputBatch, kind: Type, output: Tensor, elements: Elements
    ) -> list[Tensor]:
        rows, shuffle = self.rows(batch), one_shuffle(elements)
        if not kind.is_trusted:
            return [kind.act(self.place(shuffle), output)]
        readings = _readings(tuple(output.shape), rows)
        if isinstance(kind, Pairwise):
            readings = [one for one in readings if one.count(PLACES) + one.count(NODES) == 2]
            if not readings:
                raise ValueError(f'Expected "pairs" as (B, N, N, ...), got {tuple(output.shape)}.')
        elif not kind.is_invariant:  # it belongs to the points, and so must move with them
            readings = [one for one in readings if set(one) - {SETS, CHANNEL}] or readings
        return [rows.shuffle(output, kinds, shuffle) for kinds in readings]


def _require_known_edges(batch: GraphBatch) -> None:
    """Edges that stayed behind would get a sound model blamed."""
    for path in (path for path, targets in batch.graphs.targets.items() if targets == [None]):
        if "edge_index" in graphs.key_of(path):
            raise ValueError(
                f"Cannot tell which nodes input{path} names: they are not the rows of "
                f"input{batch.path}. Give the graph as a HeteroData."
            )
    for store in getattr(batch.item, "stores", ()):
        if any(type(one).__name__ == "SparseTensor" for one in store.values()):
            raise ValueError(
                "Cannot permute a SparseTensor of torch_sparse. Use "
                "ToSparseTensor(layout=torch.sparse_csr)."
            )


def one_shuffle(elements: Elements) -> Element:
    """A shuffle for each sample is one that takes the sets apart."""
    if isinstance(elements, Element):
        return elements
    return replace(elements[0], apart=True) if isinstance(elements[0], Shuffle) else elements[0]


def _readings(shape: Sequence[int], rows: Rows) -> list[tuple[str, ...]]:
    """What each axis of an output may run over.

    The likeliest comes first, so that a size which fits by chance in one batch leaves it first.
    """
    by_sets, options = tuple(shape[:1]) == (rows.sets,), []
    for axis, size in enumerate(shape):
        if by_sets and not axis:
            options.append([NODES, SETS] if size == len(rows.slots) else [SETS])
        elif size == rows.places and by_sets:
            options.append([PLACES, CHANNEL])
        else:
            moving = rows.moving(size)
            options.append([CHANNEL, *moving] if axis else [*moving, CHANNEL])
    return [one for one in product(*options) if PLACES not in one or SETS in one]


def has_places(batch: InputBatch) -> bool:
    """Whether it holds sets (B, N, ...) of equally many places."""
    return not isinstance(batch, GraphBatch) and batch.inputs.ndim > 2


def _find_mask(batch: InputBatch, types: Mapping[str, Type]) -> tuple[str, bool] | None:
    """The path of a mask of padding, and its value at real points."""
    points = batch.inputs.detach()
    for path, tensor in batch.tensors().items() if has_places(batch) else ():
        shape = points.shape[:2]
        if tensor.shape not in (shape, (*shape, 1)) or types.get(path, INVARIANT) != INVARIANT:
            continue
        flags, key = tensor.reshape(shape).bool(), graphs.key_of(path)
        if not torch.equal(flags.to(tensor), tensor.reshape(shape)):
            continue
        for real in (True, False):
            padding = points[flags != real]
            if len(padding) > 1 and (padding == padding[0]).all():
                return path, real
        # Padding that holds anything at all must come last, or be called so.
        first = bool(flags[0, 0])
        trails = torch.equal(flags == first, (flags == first).cummin(1).values)
        if (tensor.dtype == torch.bool or "mask" in key) and trails and flags[:, 0].eq(first).all():
            return path, first
        if key in ("mask", "node_mask", "atom_mask", "point_mask"):
            return path, True
    return None
