"""The inputs of a model of vectors, point sets or graphs, as its layers see them."""

import torch
from torch import Tensor

from torchlie._batch import seeded_normal
from torchlie.auditing.domains.rows.readings import RowLayout
from torchlie.auditing.trace.space import Space
from torchlie.models.batches import GraphBatch, InputBatch
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.domains.places import (
    CHANNEL,
    NODES,
    PLACES,
    SETS,
    Rows,
    centred,
    keep_padding,
)
from torchlie.symmetry.domains.rows import RowInputs, ShuffledInputs
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.coordinates import Points

# A mirror-symmetric set has a handedness of 0 but for rounding; 8 random points have about 1e-5.
_HANDED = 1e-7
# A copy that is to have no symmetry has its points moved by this share of their spread.
_DISPLACEMENT = 0.1
_DISPLACED_GRAPHS = 2
# To break ties, points move by up to this share of their spread: a hundred times what is a tie.
_NUDGE = 1e-3


class RowSpace(Space):
    """`shuffled` says whether the rows change places, and the channels stay as they are."""

    inputs: RowInputs

    def __init__(self, inputs: Inputs, batch: InputBatch) -> None:
        super().__init__(inputs)
        self.shuffled, self.rank = isinstance(inputs, ShuffledInputs), inputs.group.dim
        self._has_hands = inputs.group.is_rigid and inputs.types.get(inputs.path) == Points()
        shape = tuple(batch.inputs.shape)
        rows = (
            (NODES,)
            if isinstance(batch, GraphBatch)
            else (SETS, PLACES)[: 1 + self.inputs.is_dense]
        )
        channels = shape[len(rows) :]
        kinds = (*rows, *(CHANNEL for _ in channels))
        self.layout = RowLayout(
            shape[1:], kinds=kinds, channel_shape=channels, shuffled=self.shuffled
        )

    def undone_whole(self, kind: Type) -> bool:
        return True

    def displaced(self, batch: InputBatch) -> InputBatch | None:
        """Copies of some inputs with displaced points, if every input is its own mirror image.

        Most small molecules are. A model's sense of left and right cancels on them.
        """
        rows = self.inputs.rows(batch)
        if not self._has_hands or rows.places <= self.inputs.group.dim:
            return None
        points, spread = centred(batch.inputs, rows)
        if _handedness(points / spread.clamp_min(1e-30)[:, None, None], rows).max() > _HANDED:
            return None
        if isinstance(batch, GraphBatch):
            largest = rows.real.sum(1).argsort(descending=True, stable=True)[:_DISPLACED_GRAPHS]
            batch = batch.take(largest.sort().values)
        rows, size = self.inputs.rows(batch), _DISPLACEMENT * float(spread.mean())

        def displace(path: str, tensor: Tensor) -> Tensor:
            if path != self.inputs.path:
                return tensor
            return keep_padding(
                tensor, tensor + size * seeded_normal(tensor.shape, 0, tensor), rows
            )

        return batch.map(displace)

    def untied(self, batch: InputBatch) -> InputBatch:
        """The batch with its points moved so little that only ties between them are gone."""
        rows, lead = self.inputs.rows(batch), batch.inputs
        if not lead.is_floating_point():
            return batch
        wide = lead.to(torch.promote_types(lead.dtype, torch.float32))
        # Away from zero, so that a label that the model casts to an integer stays what it is.
        steps = seeded_normal(lead.shape, 0, wide).abs().clamp_max(3).copysign(wide)
        size = _NUDGE * float(centred(lead, rows)[1].mean())
        moved = keep_padding(wide, wide + size * steps, rows)
        return batch.map(lambda path, tensor: moved if path == self.inputs.path else tensor)


def _handedness(points: Tensor, rows: Rows) -> Tensor:
    """The volume spanned by vectors that turn with each set, and so lie in any mirror of it."""
    counts = rows.real.sum(1).clamp_min(1)[:, None, None]
    moments = points.mT @ points / counts
    vectors = [(points * points.square().sum(-1, keepdim=True)).sum(1, keepdim=True) / counts]
    while len(vectors) < points.shape[-1]:
        vectors.append(vectors[-1] @ moments)
    # Each of them shrinks as a random set grows, and the volume with the cube of its size.
    return torch.cat(vectors, 1).det().abs() * (counts.flatten() / 8).clamp_min(1) ** 3
