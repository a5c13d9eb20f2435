"""All of a model's arguments, each with the space that it lives in."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchlie.auditing.declared.base import Declaration
from torchlie.auditing.declared.values import Image, Invariant, read_type
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.custom import custom_space
from torchlie.auditing.spaces.grid import GridSpace
from torchlie.auditing.spaces.points import PointSpace
from torchlie.auditing.spaces.trials import BASE, JITTER, REPEAT, SMOOTH_BASE, Trial
from torchlie.models.batches import InputBatch
from torchlie.models.pytrees import find_tensors
from torchlie.symmetry.groups.elements import Element

ActionLike = str | Callable[[Tensor, float], Tensor] | None


class Arguments:
    """The inputs that move, by their path. The `lead` one gives the layers their positions."""

    def __init__(self, batch: InputBatch, types: Mapping[str, Any], action: ActionLike) -> None:
        self.path = batch.path or ""
        declared = {path: read_type(one) for path, one in types.items()}
        self.spaces = {self.path: _lead_space(batch.inputs, declared.pop(self.path, None), action)}
        for path, tensor, _ in find_tensors(batch.item):
            if path in declared and not isinstance(declared[path], Invariant):
                self.spaces[path] = _typed_space(tensor, declared[path], path)
        for path, space in self.spaces.items():
            if isinstance(space, PointSpace) and space.shape[:-1] == self.lead.picture:
                raise ValueError(
                    f"Expected a field of vectors as (B, 2, H, W), got input{path} with its "
                    "components last. Permute it, and undo that in `forward=`."
                )

    @property
    def lead(self) -> Space:
        return self.spaces[self.path]

    def is_defined(self, element: Element) -> bool:
        return all(space.is_defined(element) for space in self.spaces.values())

    def is_exact(self, element: Element) -> bool:
        return all(space.is_exact(element) for space in self.spaces.values())

    def testable(self, elements: Sequence[Element]) -> list[Element]:
        """Those that act on every argument, and any others that are needed to prove them."""
        return [element for element in self.lead.complete(elements) if self.is_defined(element)]

    def trials(self, elements: Sequence[Element]) -> list[Trial]:
        """The passes that test these elements, the exact ones first."""
        exact = [REPEAT, BASE, JITTER, *(Trial(e) for e in elements if self.is_exact(e))]
        if all(map(self.is_exact, elements)):
            return exact
        # Exact rotations are repeated on the smooth inputs, to complete the circle.
        smooth = [Trial(element, smooth=True) for element in elements if not element.reflects]
        return [*exact, SMOOTH_BASE, *smooth, *self.lead.floors()]

    def map(self, batch: InputBatch, change: Callable[[Space, Tensor], Tensor]) -> InputBatch:
        """The batch with `change(space, tensor)` for each input that moves."""
        return batch.map(lambda p, one: change(self.spaces[p], one) if p in self.spaces else one)

    def prepare(self, batch: InputBatch) -> InputBatch:
        """The batch, made fit for elements that are not exact."""
        return self.map(batch, lambda space, tensor: space.prepare(tensor))

    def transform(self, batch: InputBatch, trial: Trial) -> InputBatch:
        """What the model is given in `trial`. For a smooth one, `batch` is the prepared one."""
        return self.map(batch, lambda space, tensor: space.transform(tensor, trial))


def _lead_space(sample: Tensor, declared: Declaration | None, action: ActionLike) -> Space:
    if callable(action):
        return custom_space(action, sample)
    if action not in (None, "image", "images", "points"):
        raise ValueError(
            f'Expected `action` to be "images", "points" or a function, got {action!r}.'
        )
    if declared is not None:
        return _typed_space(sample, declared, "")
    shape = tuple(sample.shape)
    if action in (None, "points") and len(shape) == 3 and shape[-1] == 2:
        return _typed_space(sample, read_type("points"), "")
    if action != "points" and len(shape) == 4:
        return _typed_space(sample, None, "")
    wanted = {None: "images (B, C, H, W) or point sets (B, N, 2)", "points": "point sets (B, N, 2)"}
    raise ValueError(
        f"Expected {wanted.get(action, 'images (B, C, H, W)')}, got shape {shape}. "
        "For other inputs pass `input_types`, or `action=function(inputs, degrees)`."
    )


def _typed_space(sample: Tensor, declared: Declaration | None, path: str) -> Space:
    shape = tuple(sample.shape[1:])
    layouts = (declared or Image()).layouts(shape, [])
    if not layouts or isinstance(declared, Invariant) or (layouts[0].grid and len(shape) > 3):
        raise ValueError(
            f"Expected input{path} to be a batch that moves as {declared}, "
            f"got shape {tuple(sample.shape)}."
        )
    if declared is not None and layouts[0].grid is None:
        if not sample.is_floating_point():
            raise ValueError(f"Expected input{path} to be floating point, as it is {declared}.")
        return PointSpace(layouts[0], declared)
    if len(shape) == 3 and shape[-1] <= 4 < min(shape[:2]):
        raise ValueError(
            f"Expected images (B, C, H, W), got {tuple(sample.shape)}, which looks channels-last. "
            "Pass images.permute(0, 3, 1, 2), and undo that in `forward=` if the model needs it."
        )
    return GridSpace(shape, declared)
