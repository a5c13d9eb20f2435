"""The elements that each sample meets, and the inputs that a check makes beside the user's."""

from collections.abc import Callable, Sequence
from itertools import cycle, islice
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor

from torchlie.models.batches import GraphBatch, InputBatch
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.domains.places import centred, keep_padding
from torchlie.symmetry.domains.rows import RowInputs
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.types.base import POINTS
from torchlie.symmetry.types.coordinates import Points

# Beyond this condition, a translation takes inputs to where they are rounded quite differently.
_FAR = 100
# Whole numbers up to this are codes, such as the stones on a board, and no measurements.
_LARGEST_CODE = 16
# Random points have a handedness of about 0.3, and mirror-symmetric ones that of their last digit.
_HANDED = 0.02
# Points lose their symmetry when they are displaced by up to this share of their spread.
_DISPLACEMENT = 0.15
# Of a batch of graphs, so many of the largest are displaced.
_DISPLACED_GRAPHS = 2


class Deal(NamedTuple):
    """The elements of one pass, one for each sample or for all, and their places in `spanning`."""

    elements: tuple[Element, ...]
    places: tuple[int, ...]

    @property
    def acting(self) -> Element | tuple[Element, ...]:
        """The elements as `Inputs` takes them."""
        return self.elements[0] if len(self.elements) == 1 else self.elements

    @property
    def is_far(self) -> bool:
        """Whether the inputs' own rounding says nothing of that in this pass."""
        return any(map(_is_far, self.elements))


def _is_far(element: Element) -> bool:
    return element.condition > _FAR and bool(element.translation.any())


def dealt(
    group: TransformGroup,
    inputs: Inputs,
    seed: str,
    indices: Sequence[int],
    keep: Callable[[Element], bool] | None = None,
) -> list[Deal]:
    """A deal for each pass. A sample's elements depend on the seed and on its index alone."""

    def shape(element: Element) -> tuple[int, ...]:
        sizes = inputs.frame.sizes
        return inputs.place(element).grid_after(sizes) if len(set(sizes)) > 1 else sizes

    def hand(index: int, shapes: list[tuple[int, ...]] | None) -> list[tuple[Element, int]]:
        chance = Random(f"{seed} {index}")
        while True:
            drawn = group.spanning(chance, inputs.frame)
            drawn = list(islice(cycle(filter(keep, drawn)), len(drawn)))
            if len(drawn) == 1:  # some samples must stay, or no leak between them would show
                drawn.append(IDENTITY)
            cards = sorted(zip(drawn, range(len(drawn)), strict=True), key=lambda one: one[0].key)
            # Neighbours get theirs in opposite orders, so that no batch moves alike by chance.
            Random(f"{seed} pair {index // 2}").shuffle(cards)
            cards = cards[::-1] if index % 2 else cards
            cards.sort(key=lambda card: (shape(card[0]), _is_far(card[0])))
            if shapes in (None, [shape(one) for one, _ in cards]):
                return cards

    shapes = [shape(one) for one, _ in hand(-1, None)]
    hands = [hand(index, shapes) for index in indices]
    return [Deal(*zip(*cards, strict=True)) for cards in zip(*hands, strict=True)]


def _uniform(x: Tensor, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(x.shape, generator=generator, dtype=torch.float32).to(x)


def nudged(inputs: Inputs, batch: InputBatch, size: float, seed: int = 0) -> InputBatch:
    """The batch with each measurement changed by up to this share of itself."""

    def nudge(path: str, x: Tensor) -> Tensor:
        if not ((x.is_floating_point() or x.is_complex()) and x.numel()):
            return x
        is_position = path in inputs.types and inputs.types[path].precedence == POINTS
        is_large = path in (inputs.path, *inputs.types) and x.abs().max() > _LARGEST_CODE
        is_measured = is_position or is_large or x.abs().frac().any()
        # Toward zero only, so that no value leaves the range that the model is defined on.
        return x * (1 - size * _uniform(x, seed)) if is_measured else x

    return batch.map(nudge)


def with_handedness(inputs: Inputs, batch: InputBatch) -> InputBatch | None:
    """A copy with displaced points, if every set is its own mirror image.

    Most small molecules are, and a model's sense of left and right cancels on them.
    """
    is_points = inputs.group.is_rigid and inputs.types.get(inputs.path) == Points()
    if not (isinstance(inputs, RowInputs) and is_points):
        return None
    points, spread = centred(batch.inputs, rows := inputs.rows(batch))
    points, dim = points / spread.clamp_min(1e-30)[:, None, None], points.shape[-1]
    if dim != inputs.group.dim or points.shape[1] <= dim:
        return None
    # Vectors that turn with a set lie in any mirror of it, and then span no volume.
    waves = 3 * torch.arange(2, 2 + dim).to(points)
    vectors = (points.norm(dim=-1, keepdim=True) * waves).cos().mT @ points
    if (vectors / (vectors.norm(dim=-1, keepdim=True) + 0.1)).det().abs().max() > _HANDED:
        return None
    if isinstance(batch, GraphBatch):
        largest = rows.real.sum(1).argsort(descending=True, stable=True)[:_DISPLACED_GRAPHS]
        batch = batch.take(largest.sort().values)
    lead, size = batch.inputs, 2 * _DISPLACEMENT * inputs.frame.unit
    moved = keep_padding(lead, lead + size * (_uniform(lead, 0) - 0.5), inputs.rows(batch))
    return batch.map(lambda path, x: moved if path == inputs.path else x)
