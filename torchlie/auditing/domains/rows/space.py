"""The inputs of a model of vectors, point sets or graphs, as its layers see them."""

import torch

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
    centred,
    keep_padding,
)
from torchlie.symmetry.domains.rows import RowInputs, ShuffledInputs
from torchlie.symmetry.types.base import Type

# To break ties, points move by up to this share of their spread: a hundred times what is a tie.
_NUDGE = 1e-3


class RowSpace(Space):
    """`shuffled` says whether the rows change places, and the channels stay as they are."""

    inputs: RowInputs

    def __init__(self, inputs: Inputs, batch: InputBatch) -> None:
        super().__init__(inputs)
        self.shuffled, self.rank = isinstance(inputs, ShuffledInputs), inputs.group.dim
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
