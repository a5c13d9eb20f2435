"""The types of inputs and outputs, and the names and objects that stand for them."""

from collections.abc import Iterator, Mapping
from typing import Any

from torchlie.models.geometric import is_field_type
from torchlie.models.pytrees import is_nested
from torchlie.symmetry.types.base import Own, Type
from torchlie.symmetry.types.coordinates import Points
from torchlie.symmetry.types.e2cnn import read_fields
from torchlie.symmetry.types.e3nn import read_irreps
from torchlie.symmetry.types.entries import Pairwise, Scalars, Vectors
from torchlie.symmetry.types.fields import Field

IMAGE, INVARIANT = Field(None, None), Scalars()
_NAMED: dict[str, Type] = {
    "image": IMAGE,
    "invariant": INVARIANT,
    "points": Points(),
    "vectors": Vectors(),
    "pseudovectors": Vectors(pseudo=True),
    "pairs": Pairwise(),
}


def read_type(given: Any) -> Type:
    """The type that a user's name or object stands for."""
    if isinstance(given, Type):
        return given
    if is_field_type(given) and (fields := read_fields(given)):
        return Field(fields)
    if found := read_irreps(given) or (isinstance(given, str) and _NAMED.get(given)):
        return found
    if not isinstance(given, type) and callable(getattr(given, "act", None)):
        return Own(given)
    raise ValueError(
        'Expected a type among "image", "invariant", "points", "vectors", "pseudovectors", '
        '"pairs", those of torchlie.symmetry, an object with `act(element, x)`, a field type of '
        f'e2cnn or escnn, irreps such as "2x0e+1x1o", and None, got {given!r}.'
    )


def read_types(given: Any) -> Any:
    """The same for each type in a tuple or dict of them. None stays."""
    if isinstance(given, Mapping):
        return {key: read_types(part) for key, part in given.items()}
    if is_nested(given):
        return tuple(map(read_types, given))
    return None if given is None else read_type(given)


def each_type(types: Any) -> Iterator[Type]:
    """Those that `read_types` has read."""
    if is_nested(types):
        for part in types.values() if isinstance(types, Mapping) else types:
            yield from each_type(part)
    elif types is not None:
        yield types
