"""How a group acts on whole batches: on every input at once, and on what a model returns."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from random import Random

import torch
from torch import Tensor

from torchlie._batch import seeded_normal
from torchlie.models.batches import InputBatch
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element, Frame
from torchlie.symmetry.types.actions import AngleFunction
from torchlie.symmetry.types.base import EXACT_RESIDUAL, Misfit, Type, relative_distance
from torchlie.symmetry.types.fields import Field

# One element for a whole batch, or one for each of its samples.
Elements = Element | Sequence[Element]
# Placed elements that are kept. A check draws new ones without end.
_REMEMBERED = 4096


class Inputs:
    """The inputs of one model, and how they move. All of it is differentiable.

    Attributes:
        frame: The grid of the leading input, which is at `path`.
        types: The type of each input that moves, by its path.
        unmoved: The paths of inputs that have no type and stay, though they look as if they move.
        notes: What a user should know of the inputs before trusting a verdict, in sentences.
    """

    def __init__(
        self, batch: InputBatch, group: TransformGroup, frame: Frame, types: Mapping[str, Type]
    ) -> None:
        self.group, self.frame, self.path = group, frame, batch.path or ""
        self._placed: dict[Element, Element] = {}
        self._samples = tensors = batch.tensors()
        self.types = {
            path: self.suited(kind, tensors[path], f"input{path}")
            for path, kind in types.items()
            if not kind.is_invariant
        }
        self.notes: list[str] = []
        if batch.picked:
            note = f"The model was given the batch's {batch.picked}, and nothing else of it."
            self.notes.append(note)
        untyped = {p: x for p, x in tensors.items() if p not in (*types, self.path)}
        # Whole numbers are labels, masks or counts of cells.
        floats = {p: x for p, x in untyped.items() if x.is_floating_point() and self._may_move(x)}
        self.unmoved = [path for path, x in floats.items() if x.frac().any()]
        if names := " and ".join(f"input{path}" for path in self.unmoved):
            self.notes.append(f"The {names} did not move. If that should, give it a type.")

    def _may_move(self, tensor: Tensor) -> bool:
        """Whether its shape is that of something which the group moves."""
        return False

    def place(self, element: Element) -> Element:
        """The element as types are given it."""
        if element not in self._placed:
            if len(self._placed) > _REMEMBERED:
                self._placed.clear()
            self._placed[element] = self.group.place(element, self.frame)
        return self._placed[element]

    def place_for(self, kind: Type, element: Element) -> Element:
        """The same, where a model may draw a field from inputs that have no grid themselves."""
        placed, rank = self.place(element), self.group.grid_rank
        drawn = isinstance(kind, Field) and not (placed.axes or self.group.moves_points)
        return placed.concrete(axes=tuple(range(-rank, 0))) if drawn and rank else placed

    def is_defined(self, element: Element) -> bool:
        """Whether every type knows what the element does."""
        return all(kind.is_defined(self.place(element)) for kind in self.types.values())

    def is_exact(self, element: Element) -> bool:
        """Whether no input loses anything to interpolation."""
        placed = self.place(element)
        return all(kind.is_exact(placed, self._samples[p]) for p, kind in self.types.items())

    def suited(self, kind: Type, x: Tensor, name: str) -> Type:
        """The type as it applies to the tensor called `name`, on which it is tried first.

        Otherwise a slip in a type would get a sound model blamed.
        """
        if isinstance(kind, AngleFunction):  # it may know only the angles that the user gives
            return kind
        settled, x = kind.settled(tuple(x.shape), self.frame), x.detach()
        drawn = [self.place_for(settled, one) for one in self.group.spanning(Random(0), self.frame)]
        drawn = [one for one in drawn if settled.is_defined(one)]
        try:
            for element in drawn[:1]:
                settled.act(element, x[:1] if settled.is_trusted and x.ndim > 1 else x)
            if not settled.is_trusted:
                _try_laws(settled, [one for one in drawn if settled.is_exact(one, x)], x)
        except Misfit as misfit:
            raise ValueError(
                f"Expected {name} to be {kind} under {self.group}, but {misfit}. It has shape "
                f"{tuple(x.shape)}."
            ) from None
        return settled

    def require_motion(self) -> None:
        """Raise unless the group moves something, if not of these inputs then of random ones."""
        if self.frame.axes and isinstance(self.types.get(self.path), Field):
            return
        elements = filter(self.is_defined, self.group.spanning(Random(0), self.frame))
        for (path, kind), element in product(self.types.items(), elements):
            x = self._samples[path].detach()
            x = x[:1] if kind.is_trusted else x
            for given in (x, seeded_normal(x.shape, 0, x) if x.is_floating_point() else x):
                if relative_distance(kind.act(self.place(element), given), given) > 0:
                    return
        if not self.group.is_trivial:
            types = " and ".join(map(repr, self.types.values())) or '"invariant"'
            raise ValueError(
                f"Expected `input_types` to give something that {self.group} moves, but it "
                f'leaves {types} as it is. Positions are "points", and "scale" needs a weight, as '
                "in Scalars(weight=1)."
            )

    def owners(self, batch: InputBatch, tensor: Tensor, path: str | None = None) -> Tensor | None:
        """The sample of each row of the input at `path`, or of an output; None if unclear."""
        return torch.arange(len(batch)) if tensor.shape[:1] == (len(batch),) else None

    def real_entries(self, batch: InputBatch, output: Tensor) -> Tensor | None:
        """A mask, which broadcasts, of an output's entries that are no padding; None for all."""
        return None

    def can_act_apart(self, batch: InputBatch) -> bool:
        """Whether each sample can be given an element of its own."""
        tensors = batch.tensors()
        return all(self.owners(batch, tensors[path], path) is not None for path in self.types)

    def map(self, batch: InputBatch, change: Callable[[Type, Tensor], Tensor]) -> InputBatch:
        """The batch with `change(type, tensor)` for each input that moves."""
        return batch.map(lambda p, one: change(self.types[p], one) if p in self.types else one)

    def act(self, batch: InputBatch, elements: Elements) -> InputBatch:
        """The transformed batch. Elements for each sample must all leave it in one shape."""

        def move(path: str, x: Tensor) -> Tensor:
            if path not in self.types:
                return x
            return self._act(batch, self.types[path], x, elements, path).contiguous()

        return batch.map(move)

    def expected(
        self, batch: InputBatch, kind: Type, output: Tensor, elements: Elements
    ) -> list[Tensor]:
        """What an output for `batch` should become: one tensor for each way to read its shape.

        `kind` comes from `suited`. With an element for each sample, the output must have `owners`,
        unless it is invariant.
        """
        return [output if kind.is_invariant else self._act(batch, kind, output, elements)]

    def _act(
        self, batch: InputBatch, kind: Type, x: Tensor, elements: Elements, path: str | None = None
    ) -> Tensor:
        if isinstance(elements, Element):
            return kind.act(self.place_for(kind, elements), x)
        owners = self.owners(batch, x, path)
        assert owners is not None
        places = {element: place for place, element in enumerate(dict.fromkeys(elements))}
        chosen = torch.tensor([places[element] for element in elements])[owners]
        order = chosen.argsort(stable=True).to(x.device)
        parts = x.index_select(0, order).split(chosen.bincount(minlength=len(places)).tolist())
        pairs = zip(places, parts, strict=True)
        moved = [
            kind.act(self.place_for(kind, element), part) for element, part in pairs if len(part)
        ]
        return torch.cat(moved).index_select(0, order.argsort())


def _try_laws(kind: Type, elements: Sequence[Element], x: Tensor) -> None:
    """Raise unless the inverse undoes, and products compose."""
    limit = max(EXACT_RESIDUAL, 8 * torch.finfo(x.dtype).eps if x.is_floating_point() else 0)
    for first in elements:
        moved = kind.act(first, x)
        if relative_distance(kind.act(first.inverse(), moved), x) > limit * first.source.condition:
            raise Misfit(f"it is no representation, as the inverse of {first} does not undo it")
        for then in elements:
            grid = first.grid_after(first.grid)
            then = then if grid == then.grid else then.concrete(grid=grid)
            gap = relative_distance(kind.act(then, moved), kind.act(then @ first, x))
            if gap > limit * first.source.condition * then.source.condition:
                raise Misfit(
                    f"it is no representation, as {first} followed by {then} is not their product"
                )
