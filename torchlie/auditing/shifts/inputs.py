"""Images, signals and volumes as things that shift."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchlie.auditing.spaces.arguments import Arguments
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.readings import Clues, picture_layouts, tracked_layout
from torchlie.auditing.trace.sites import Output, module_of
from torchlie.auditing.trace.subject import Subject, Wiring
from torchlie.models.batches import InputBatch
from torchlie.models.modules import select
from torchlie.models.pytrees import find_tensors, is_nested
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.shifts import Shift

_MAX_RANK = 3


class ShiftSpace(Space):
    """Inputs whose last `rank` axes are positions."""

    def __init__(self, shape: tuple[int, ...], rank: int) -> None:
        super().__init__(Layout(shape, tuple(range(len(shape)))[-rank:], shape[-rank:]))
        self.grid = shape[-rank:]

    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        assert isinstance(element, Shift)
        axes = self.layout.axes if element.axis is None else [self.layout.axes[element.axis]]
        return inputs.roll([element.pixels] * len(axes), [axis + 1 for axis in axes])

    def layouts(self, clues: Clues) -> list[Layout]:
        shape, rank = clues.shape, len(self.grid)
        if rank == 2:
            return picture_layouts(clues, (self.grid[0], self.grid[1]))
        if tracked := tracked_layout(clues, rank):
            return [tracked]
        roles = [factor.role for _, factor in clues.places]
        if len(set(roles)) < len(roles) and shape[-2:] == shape[-1:] * 2:
            return []  # an attention matrix
        axes = tuple(range(len(shape)))
        ends = [axes[-rank:], axes[:rank]] if len(shape) >= rank and clues.holds_positions else []
        maps = [Layout(shape, end, tuple(shape[axis] for axis in end)) for end in ends]
        for source in clues.sources:
            if source.moves and source.grid and source.positions in shape and rank > 1:
                maps.append(
                    Layout(shape, (shape.index(source.positions),), source.grid, source.extra)
                )
        return clues.or_flat(list(dict.fromkeys(maps)))


class ShiftArguments(Arguments):
    """The inputs that have positions. All lie on one grid."""

    def __init__(self, batch: InputBatch, types: Mapping[str, Any]) -> None:
        self.path, shape = batch.path or "", tuple(batch.inputs.shape)
        others = {one.path: one.tensor for one in find_tensors(batch.item) if batch.path}
        given = {
            path: tensor
            for path, tensor in (others | {self.path: batch.inputs}).items()
            if path == self.path or types.get(path) not in (None, "invariant")
        }
        # Three axes are a signal's, but for a lone "image", or a mask beside a whole image.
        rank = max(1, *(tensor.ndim - 2 for tensor in given.values()))
        rank = 2 if len(shape) == 3 and types.get("") == "image" else rank
        if rank > _MAX_RANK or len(shape) <= rank or min(shape[-rank:]) < 2:
            raise ValueError(
                "Expected signals (B, C, T), images (B, C, H, W) or volumes (B, C, D, H, W) to "
                f"shift, got shape {shape}."
            )
        if len(shape) == rank + 2 and shape[-1] <= 4 < min(shape[1:-1]):
            raise ValueError(
                f"Expected channels before positions, got {shape}, which looks channels-last. "
                "Pass inputs.movedim(-1, 1), and undo that in `forward=` if the model needs it."
            )
        self.spaces = {}
        for path, tensor in given.items():
            if tensor.shape[1:][-rank:] == shape[-rank:]:
                self.spaces[path] = ShiftSpace(tuple(tensor.shape[1:]), rank)
            elif types.get(path) not in ("vectors", "pseudovectors") or tensor.ndim > rank + 1:
                raise ValueError(
                    f"Expected input{path} to end in {shape[-rank:]} as input{self.path} does, got "
                    f"{tuple(tensor.shape)}. Give both one size, and resize it in `forward=`."
                )


@dataclass(frozen=True)
class _ShiftWiring(Wiring):
    def arguments(self, batch: InputBatch) -> Arguments:
        return ShiftArguments(batch, self.types(batch))


def _has_points(types: Any) -> bool:
    if is_nested(types):
        return any(map(_has_points, types.values() if isinstance(types, Mapping) else types))
    return isinstance(types, str) and types == "points"


def shift_subject(model: nn.Module, batch: InputBatch, wiring: Wiring) -> Subject:
    """The model with all of its layers: what one follows depends on every layer before it."""
    if wiring.action not in (None, "image", "images"):
        raise ValueError(f'Expected no `action` with "shifts", got {wiring.action!r}.')
    if _has_points([wiring.input_types, wiring.output_types]):
        raise ValueError(
            'Expected no "points" with "shifts", which moves pixels. For points, use "SE(2)" or '
            '"SE(3)".'
        )
    return Subject(model, batch, _ShiftWiring(**vars(wiring) | {"layers": None}))


def chosen_outputs(subject: Subject, wiring: Wiring) -> list[Output]:
    """Those that the user's `layers` ask for."""
    network = subject.network
    if wiring.layers is None:
        return [output for output in network.outputs if output.listed]
    names = {*select(network.modules, wiring.layers), *[""] * (wiring.output_types is not None)}
    if not (chosen := [one for one in network.outputs if module_of(one.call) in names]):
        raise ValueError(f"Expected at least one layer to audit, found none in {sorted(names)}.")
    return chosen
