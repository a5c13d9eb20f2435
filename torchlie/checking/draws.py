"""The elements that each sample meets, and the slightly changed inputs that show rounding."""

from collections.abc import Callable
from itertools import count, cycle, islice
from random import Random

import torch
from torch import Tensor

from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.types.base import POINTS

# Beyond this condition, an element takes inputs to where they are rounded quite differently.
FAR = 100
# Whole numbers up to this are codes, such as the stones on a board, and no measurements.
_LARGEST_CODE = 16

# For each sample an element, and its place in the group's `spanning`.
Deal = list[tuple[Element, int]]


def dealt(
    group: TransformGroup, inputs: Inputs, seeds: list[str], keep: Callable[[Element], bool]
) -> list[Deal]:
    """One deal for each pass. The first seed fixes the shapes, and each other is a sample's."""

    def shape(element: Element) -> tuple[int, ...]:
        sizes = inputs.frame.sizes
        return inputs.place(element).grid_after(sizes) if len(set(sizes)) > 1 else sizes

    def hand(seed: str, shapes: list[tuple[int, ...]] | None) -> Deal:
        chance = Random(seed)
        for _ in count():
            drawn = group.spanning(chance, inputs.frame)
            drawn = list(islice(cycle(filter(keep, drawn)), len(drawn)))
            # With one element only, some samples must stay for a leak between them to show.
            cards = [
                (one, n) for n, one in enumerate(drawn + ([IDENTITY] if len(drawn) == 1 else []))
            ]
            cards.sort(key=lambda card: (shape(card[0]), card[0].condition > FAR, chance.random()))
            if shapes in (None, [shape(one) for one, _ in cards]):
                break
        return cards

    shapes = [shape(one) for one, _ in hand(seeds[0], None)]
    return [list(deal) for deal in zip(*(hand(seed, shapes) for seed in seeds[1:]), strict=True)]


def _uniform(x: Tensor, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(x.shape, generator=generator, dtype=torch.float32).to(x)


def nudged(inputs: Inputs, batch: InputBatch, size: float, seed: int = 0) -> InputBatch:
    """The batch with each measurement changed by up to this share of itself."""

    def nudge(path: str, x: Tensor) -> Tensor:
        if not (x.is_floating_point() and x.numel()):
            return x
        is_position = path in inputs.types and inputs.types[path].precedence == POINTS
        is_large = path in (inputs.path, *inputs.types) and x.abs().max() > _LARGEST_CODE
        is_measured = is_position or is_large or x.frac().any()
        # Toward zero only, so that no value leaves the range that the model is defined on.
        return x * (1 - size * _uniform(x, seed)) if is_measured else x

    return batch.map(nudge)


def displaced(inputs: Inputs, batch: InputBatch, share: float) -> InputBatch:
    """The batch with its points moved by this share of their spread, along every axis."""
    size = 2 * share * inputs.frame.unit
    return batch.map(lambda p, x: x + size * (_uniform(x, 0) - 0.5) if p == inputs.path else x)
