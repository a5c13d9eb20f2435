"""The arguments of a model of point sets or graphs, which move together."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchlie._batch import seeded_normal
from torchlie.auditing.declared.base import Declaration, act_on_channels
from torchlie.auditing.declared.e3nn import Irreps
from torchlie.auditing.declared.values import Invariant, Vectors, read_type
from torchlie.auditing.rows.pointers import renumbered
from torchlie.auditing.rows.readings import CHANNEL, NODES, PLACES, SETS, RowLayout, Rows
from torchlie.auditing.spaces.arguments import Arguments
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.readings import Clues
from torchlie.auditing.spaces.trials import Trial
from torchlie.models import graphs
from torchlie.models.batches import GraphBatch, InputBatch
from torchlie.models.pytrees import find_tensors
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.permutations import Permutations, Shuffle
from torchlie.symmetry.groups.translations import Translation

# A mirror-symmetric set has a handedness of 0 but for rounding; 8 random points have about 1e-5.
_HANDED = 1e-7
# A copy that is to have no symmetry has its points moved by this share of their spread.
_SHAKE = 0.1
_SHAKEN_GRAPHS = 2
# To break ties, points move by up to this share of their spread: a hundred times what is a tie.
_NUDGE = 1e-3


class RowSpace(Space):
    """One argument, whose last axis turns as `declared`. Translations are in units of `spread`."""

    def __init__(self, layout: Layout, declared: Declaration, spread: float, dim: int) -> None:
        super().__init__(layout)
        self.declared, self.spread, self.dim = declared, spread, dim
        self.holds_points = isinstance(declared, Vectors) and declared.name == "points"

    def induced(self, element: Element) -> Element:
        if isinstance(element, Translation):
            return Translation(tuple(self.spread * part for part in element.vector))
        return element

    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        if element.mixes_channels and not isinstance(self.declared, Invariant):
            representation = self.declared.representation(element)
            assert representation is not None
            return act_on_channels(representation, inputs)
        if self.holds_points and isinstance(moved := self.induced(element), Translation):
            return inputs + moved.offset(inputs.shape[-1]).to(inputs)
        return inputs

    def layouts(self, clues: Clues) -> list[Layout]:
        raise NotImplementedError("Rows are read from a whole batch, by `row_layouts`.")


class RowArguments(Arguments):
    """Point sets (B, N, ...), with or without a mask, or a batch of graphs.

    Attributes:
        dim: The dimension that the group turns.
        unturned: The paths of inputs that look like vectors, and were given no type.
        pointers: The paths of inputs that hold the numbers of points. The trace may add some.
    """

    spaces: dict[str, Space]

    def __init__(self, batch: InputBatch, types: Mapping[str, Any], group: TransformGroup) -> None:
        self.path, self.dim = batch.path or "", group.dim
        self.shuffled = isinstance(group, Permutations)
        tensors = _tensors(batch)
        self._typed = {path for path, one in types.items() if one != "invariant"}
        if self.shuffled:
            _check_point_sets(batch, bool(types))
            self._declared: dict[str, Declaration] = {self.path: Invariant()}
        else:
            self._declared = _turning(tensors, types, self.path, group)
        self.unturned = [
            path
            for path, tensor in tensors.items()
            if path not in (*types, self.path)
            and tensor.is_floating_point()
            and tensor.shape[1:][-1:] == (self.dim,)
        ]
        self._mask = _find_mask(batch, types)
        rows = self.rows(batch)
        self.is_dense = _has_places(batch)
        self.pointers = {
            path
            for path, tensor in tensors.items()
            if tensor.ndim == 3
            and tensor.shape[:2] == rows.real.shape
            and path != self.path
            and graphs.lists_points(tensor, rows.places)
        }
        layout = self._lead_layout(batch)
        spread = 1.0 if self.shuffled else float(_centred(batch.inputs, rows)[1].mean()) or 1.0
        self.spaces = {
            path: RowSpace(layout, one, spread, self.dim) for path, one in self._declared.items()
        }
        if Translation() in group and not self.is_defined(Translation()):
            raise ValueError(
                f'Expected an input of type "points" for {group}, which translates it.'
            )

    def _lead_layout(self, batch: InputBatch) -> RowLayout:
        shape = tuple(batch.inputs.shape)
        kinds: tuple[str, ...] = (NODES,) if isinstance(batch, GraphBatch) else (SETS,)
        kinds += (PLACES,) * _has_places(batch)
        channels = shape[len(kinds) :]
        kinds += (CHANNEL,) * len(channels)
        return RowLayout(shape[1:], kinds=kinds, channel_shape=channels, shuffled=self.shuffled)

    def rows(self, batch: InputBatch) -> Rows:
        """Where the batch's points are."""
        if isinstance(batch, GraphBatch):
            return Rows.of_graphs(batch.graphs.membership, batch.graphs.count)
        shape = (len(batch), batch.inputs.shape[1] if _has_places(batch) else 1)
        if self._mask is None:
            return Rows(torch.ones(shape, dtype=torch.bool))
        path, real = self._mask
        return Rows(_tensors(batch)[path].cpu().reshape(shape).bool() == real)

    def unexplained(self, batch: InputBatch) -> dict[str, Tensor]:
        """The integer inputs that a permutation might have to renumber, for all that is known."""
        roles = batch.graphs.roles if isinstance(batch, GraphBatch) else {}
        structure = (graphs.ENDS, graphs.NEIGHBOURS, graphs.MEMBERSHIP, graphs.POINTERS)
        return {
            path: tensor
            for path, tensor in _tensors(batch).items()
            if self.shuffled
            and graphs.is_index(tensor)
            and path not in self.pointers
            and roles.get(path) not in structure
        }

    def is_defined(self, element: Element) -> bool:
        if isinstance(element, Translation):
            return any(getattr(space, "holds_points", False) for space in self.spaces.values())
        return all(one.representation(element) is not None for one in self._declared.values())

    def transform(self, batch: InputBatch, trial: Trial) -> InputBatch:
        element = trial.element
        if not trial.tests:
            return batch
        rows = self.rows(batch)
        if isinstance(element, Shuffle):
            return batch.map(lambda path, one: self._shuffle(batch, path, one, rows, element))

        def move(space: Space, tensor: Tensor) -> Tensor:
            return _keep_padding(tensor, space.apply(tensor, element), rows)

        return self.map(batch, move)

    def _shuffle(
        self, batch: InputBatch, path: str, tensor: Tensor, rows: Rows, element: Shuffle
    ) -> Tensor:
        """Whatever has a row for each point moves with it, and edges follow their ends."""
        shape, places = tuple(tensor.shape), rows.places
        role = batch.graphs.roles[path] if isinstance(batch, GraphBatch) else ""
        if points := (path in self.pointers or role in (graphs.ENDS, graphs.NEIGHBOURS)):
            tensor = renumbered(tensor, rows, element, dense=self.is_dense)
        if isinstance(batch, GraphBatch):
            kinds = [NODES] * (role in (graphs.NODES, graphs.NEIGHBOURS))
        elif shape[:2] == (rows.sets, places):
            kinds = [SETS, PLACES]
        else:  # shared by all sets, as an adjacency matrix may be
            kinds = [PLACES] * (shape[:1] == (places,) != (rows.sets,) and not rows.is_padded)
        if (
            kinds
            and path != self.path
            and not points
            and self._is_pairwise(path, tensor, len(kinds))
        ):
            kinds.append(kinds[-1])
        return rows.shuffle(tensor, kinds, element)

    def _is_pairwise(self, path: str, tensor: Tensor, axis: int) -> bool:
        if tensor.shape[axis : axis + 1] != tensor.shape[axis - 1 : axis]:
            return False
        if tensor.ndim > axis + 1 or not tensor.is_floating_point():
            return True
        if path in self._typed:
            return False
        if not torch.allclose(tensor, tensor.mT, atol=1e-4):
            raise ValueError(
                f"Cannot tell whether input{path}, of shape {tuple(tensor.shape)}, holds pairs of "
                "points or as many channels as there are points. Use another number of points, or "
                "give pairs a last axis of size 1."
            )
        return True

    def shaken(self, batch: InputBatch) -> InputBatch | None:
        """Copies of some inputs with displaced points, if every input is its own mirror image.

        Most small molecules are. A model's sense of left and right cancels on them.
        """
        rows = self.rows(batch)
        if not getattr(self.lead, "holds_points", False) or rows.places < self.dim + 1:
            return None
        points, spread = _centred(batch.inputs, rows)
        if _handedness(points / spread.clamp_min(1e-30)[:, None, None], rows).max() > _HANDED:
            return None
        if isinstance(batch, GraphBatch):
            largest = rows.real.sum(1).argsort(descending=True, stable=True)[:_SHAKEN_GRAPHS]
            batch = batch.take(largest.sort().values)
        rows, size = self.rows(batch), _SHAKE * float(spread.mean())

        def shake(path: str, tensor: Tensor) -> Tensor:
            if path != self.path:
                return tensor
            return _keep_padding(
                tensor, tensor + size * seeded_normal(tensor.shape, 0, tensor), rows
            )

        return batch.map(shake)

    def untied(self, batch: InputBatch) -> InputBatch:
        """The batch with its points moved so little that only ties between them are gone."""
        rows, lead = self.rows(batch), batch.inputs
        if not lead.is_floating_point():
            return batch
        wide = lead.to(torch.promote_types(lead.dtype, torch.float32))
        # Away from zero, so that a label that the model casts to an integer stays what it is.
        steps = seeded_normal(lead.shape, 0, wide).abs().clamp_max(3).copysign(wide)
        size = _NUDGE * float(_centred(lead, rows)[1].mean())
        moved = _keep_padding(wide, wide + size * steps, rows)
        return batch.map(lambda path, tensor: moved if path == self.path else tensor)


def _tensors(batch: InputBatch) -> dict[str, Tensor]:
    if batch.path is None:
        return {"": batch.inputs}
    return {found.path: found.tensor for found in find_tensors(batch.item)}


def _has_places(batch: InputBatch) -> bool:
    return not isinstance(batch, GraphBatch) and batch.inputs.ndim > 2


def _check_point_sets(batch: InputBatch, typed: bool) -> None:
    shape = tuple(batch.inputs.shape)
    if isinstance(batch, GraphBatch):
        return
    if len(shape) < 3 or (not typed and (len(shape) > 3 or shape[1] == 3 < shape[2])):
        raise ValueError(
            "Expected point sets (B, N, C) or a batch of graphs to permute, with the points on "
            f"axis 1, got shape {shape}. If they are, say so with `input_types`."
        )


def _turning(
    tensors: Mapping[str, Tensor], types: Mapping[str, Any], lead: str, group: TransformGroup
) -> dict[str, Declaration]:
    """The type of each input that turns."""
    found = {}
    for path, given in (types or {lead: "points"}).items():
        declared, tensor = read_type(given, group.dim), tensors[path]
        if isinstance(declared, Invariant):
            continue
        fits = isinstance(declared, Vectors) or (isinstance(declared, Irreps) and group.dim == 3)
        if not (fits and tensor.shape[-1:] == (getattr(declared, "dim", 0),)) or (
            not types and tensor.ndim > 3
        ):
            wanted = f"input{path} to be {declared}" if types else f"points (B, N, {group.dim})"
            raise ValueError(
                f"Expected {wanted} for {str(group)!r}, which turns the last axis in {group.dim} "
                f"dimensions, got shape {tuple(tensor.shape)}."
                + ' Volumes have the "octahedral" group.'
                * (tensor.ndim == 5)
            )
        if not tensor.is_floating_point():
            raise ValueError(f"Expected input{path} to be floating point, as it is {declared}.")
        found[path] = declared
    if lead not in found:
        raise ValueError(
            f'Expected `input_types` to give something that {group} moves, such as "points" for '
            f"the positions of the nodes, got {dict(types)!r}."
        )
    return found


def _find_mask(batch: InputBatch, types: Mapping[str, Any]) -> tuple[str, bool] | None:
    """The path of a mask of padding, and its value at real points."""
    points = batch.inputs.detach()
    for path, tensor in _tensors(batch).items() if _has_places(batch) else ():
        shape = points.shape[:2]
        if tensor.shape not in (shape, (*shape, 1)) or types.get(path) not in (None, "invariant"):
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


def _keep_padding(before: Tensor, after: Tensor, rows: Rows) -> Tensor:
    """Padding with one value throughout is no point, and a model may rely on that value."""
    if not rows.is_padded or before.shape[:2] != rows.real.shape or before.ndim < 3:
        return after
    real = rows.real.to(before.device)
    if ((padding := before[~real]) != padding[0]).any():
        return after
    return torch.where(real.view(*real.shape, *[1] * (before.ndim - 2)), after, before)


def _centred(lead: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """The points (sets, places, dim) about their centres, and each set's root mean square."""
    flat = lead.detach().cpu().double().reshape(len(rows.slots), -1, lead.shape[-1])[:, 0]
    points = flat.new_zeros(rows.real.numel(), flat.shape[1]).index_copy(0, rows.slots, flat)
    real, counts = rows.real[..., None], rows.real.sum(1).clamp_min(1)
    points = torch.where(real, points.view(rows.sets, rows.places, -1), 0)
    points = (points - points.sum(1, keepdim=True) / counts[:, None, None]) * real
    return points, (points.square().sum((1, 2)) / counts).sqrt()


def _handedness(points: Tensor, rows: Rows) -> Tensor:
    """The volume spanned by vectors that turn with each set, and so lie in any mirror of it."""
    counts = rows.real.sum(1).clamp_min(1)[:, None, None]
    moments = points.mT @ points / counts
    vectors = [(points * points.square().sum(-1, keepdim=True)).sum(1, keepdim=True) / counts]
    while len(vectors) < points.shape[-1]:
        vectors.append(vectors[-1] @ moments)
    # Each of them shrinks as a random set grows, and the volume with the cube of its size.
    return torch.cat(vectors, 1).det().abs() * (counts.flatten() / 8).clamp_min(1) ** 3
