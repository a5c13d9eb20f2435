"""How a transformation acts on a model's arguments, and on the positions of its layers."""

from collections.abc import Callable

from torch import Tensor

from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.custom import CustomSpace
from torchlie.auditing.spaces.grid import GridSpace
from torchlie.auditing.spaces.points import PointSpace

ActionLike = str | Callable[[Tensor, float], Tensor] | None


def choose_space(action: ActionLike, sample: Tensor) -> Space:
    """The space that the user asked for, or the one that fits the shape of `sample`."""
    if callable(action):
        return CustomSpace(action, sample)
    if action not in (None, "image", "images", "points"):
        raise ValueError(
            f'Expected `action` to be "images", "points" or a function, got {action!r}.'
        )
    shape = tuple(sample.shape)
    if action in (None, "points") and len(shape) == 3 and shape[-1] == 2:
        return PointSpace(shape[1:])
    if action != "points" and len(shape) == 4:
        if shape[-1] <= 4 < min(shape[1:3]):
            raise ValueError(
                f"Expected images (B, C, H, W), got {shape}, which looks channels-last. Pass "
                "images.permute(0, 3, 1, 2), and undo that in `forward=` if the model needs it."
            )
        return GridSpace(shape[1:])
    wanted = {None: "images (B, C, H, W) or point sets (B, N, 2)", "points": "point sets (B, N, 2)"}
    raise ValueError(
        f"Expected {wanted.get(action, 'images (B, C, H, W)')}, got shape {shape}. "
        "For other inputs pass `action=function(inputs, degrees)`."
    )
