"""How the direct check is to read an output that is rows."""

from collections.abc import Sequence

from torch import Tensor

from torchlie.auditing.domains.rows.readings import RowLayout
from torchlie.auditing.domains.rows.space import RowSpace
from torchlie.auditing.judge.leaves import FittedLeaf
from torchlie.auditing.measure.scores import Scores
from torchlie.auditing.trace.sites import Site
from torchlie.checking.leaves import Leaf
from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains.base import Elements
from torchlie.symmetry.domains.places import CHANNEL
from torchlie.symmetry.domains.rows import RowInputs, one_shuffle
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.types import INVARIANT


class _ShuffledLeaf(Leaf):
    """Its rows move as the reading that the audit chose says."""

    inputs: RowInputs

    def __init__(self, inputs: RowInputs, layout: RowLayout) -> None:
        super().__init__(inputs, INVARIANT)
        self._layout = layout

    def expected(self, batch: InputBatch, output: Tensor, elements: Elements) -> list[Tensor]:
        rows, shuffle = self.inputs.rows(batch), one_shuffle(elements)
        if output.ndim != len(self._layout.kinds):  # flattened since it was read
            read = output.view(-1, *self._layout.shape)
            return [rows.shuffle(read, self._layout.kinds, shuffle).reshape(output.shape)]
        return [rows.shuffle(output, self._layout.kinds, shuffle)]


def row_leaf(space: RowSpace, site: Site, scores: Scores, held: Sequence[Element]) -> Leaf | None:
    """By its type, or else by the way in which it was seen to follow the elements `held`."""
    inputs, layout = space.inputs, scores.layout
    assert isinstance(layout, RowLayout)
    if site.kind is not None and not (space.shuffled and site.kind.is_trusted and layout.moves):
        return Leaf(inputs, site.kind)
    if (
        site.dtype.is_complex
        or scores.reordered
        or not (site.typed or set(held) <= set(scores.held))
    ):
        return None
    if space.shuffled:
        return _ShuffledLeaf(inputs, layout)
    if all(map(scores.is_unchanged, held)):
        return Leaf(inputs, INVARIANT)
    if scores.seen is not None:
        return Leaf(inputs, scores.seen)
    if scores.offset is not None or not all(one.is_orthogonal for one in held):
        return None
    axes = layout.channel_axes

    def arrange(x: Tensor) -> Tensor:
        return (
            x.reshape(-1, *layout.shape)
            .movedim(axes, list(range(-len(axes), 0)))
            .flatten(-len(axes))
        )

    has_rows = bool(axes) and layout.kinds[0] != CHANNEL
    return FittedLeaf(inputs, INVARIANT, arrange, permuted=False) if has_rows else None
