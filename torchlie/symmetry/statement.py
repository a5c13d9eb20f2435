"""A symmetry as the user states it: a group, and what it does to inputs and outputs."""

from dataclasses import dataclass
from typing import Any

from torchlie.symmetry.groups import parse_transforms, with_step
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.types import each_type, read_types


@dataclass(frozen=True, init=False, repr=False)
class Symmetry:
    """A group, and how the inputs and the outputs of a model follow it.

    It goes wherever a group's name does. The manual's page on symmetries lists groups and types.

    Args:
        group: A name such as "D4" or "E(3)", or a group of `torchlie.symmetry`.
        inputs: The type of each input, in a tuple or dict like the batch. One type covers every
            tensor below it, and an input with None stays as it is. By default images, points or
            graphs, as their shape shows.
        outputs: The same for what the model returns.

    Attributes:
        group, inputs, outputs: The same, with an object in the place of each name.

    Raises:
        ValueError: If a type is unknown, or is no representation of the group.

    Example:
        >>> from torchlie import Symmetry
        >>> from torchlie.symmetry import Field, Vectors
        >>> Symmetry("D4", ("image", "image"), Field(Vectors(y="down")))
        Symmetry("D4", ("image", "image"), Field(Vectors(y="down")))
    """

    group: TransformGroup
    inputs: Any
    outputs: Any

    def __init__(self, group: Any, inputs: Any = None, outputs: Any = None) -> None:
        vars(self).update(
            group=parse_transforms(group), inputs=read_types(inputs), outputs=read_types(outputs)
        )
        for kind in each_type((self.inputs, self.outputs)):
            kind.validate(self.group)

    def __repr__(self) -> str:
        return f'Symmetry("{self.group}", {self.inputs!r}, {self.outputs!r})'


SymmetryLike = Symmetry | TransformGroup | str


def read_statement(
    group: SymmetryLike | None,
    input_types: Any = None,
    output_types: Any = None,
    step: int | None = None,
    angles: Any = None,
) -> tuple[TransformGroup | None, Any, Any]:
    """The group, the input types and the output types that these options of a call amount to."""
    if isinstance(group, Symmetry):
        stated = {"input": (group.inputs, input_types), "output": (group.outputs, output_types)}
        for name, (inside, beside) in stated.items():
            if inside is not None and beside is not None:
                raise ValueError(f"Expected `{name}_types` or a Symmetry that has them, got both.")
        input_types = group.inputs if input_types is None else input_types
        output_types = group.outputs if output_types is None else output_types
        group = group.group
    parsed = with_step(None if group is None else parse_transforms(group), step, angles)
    if parsed is None:
        return None, read_types(input_types), read_types(output_types)
    whole = Symmetry(parsed, input_types, output_types)
    return parsed, whole.inputs, whole.outputs


def as_symmetry(given: SymmetryLike) -> Symmetry:
    """A symmetry, or one with no types for a bare group."""
    return given if isinstance(given, Symmetry) else Symmetry(given)
