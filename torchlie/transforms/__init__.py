"""The transformations that an audit tests: one file for each kind, listed in `_KINDS`."""

import re
from functools import lru_cache

from torchlie.transforms.base import Element, TransformGroup
from torchlie.transforms.permutations import Permutations
from torchlie.transforms.planar import PlanarGroup
from torchlie.transforms.shifts import ShiftGroup
from torchlie.transforms.solid import SolidGroup
from torchlie.transforms.translations import PlaneMotions

_KINDS: tuple[type[TransformGroup], ...] = (
    PlanarGroup,
    ShiftGroup,
    PlaneMotions,
    SolidGroup,
    Permutations,
)
_EXAMPLES = (
    '"C4", "C8", "hflip", "vflip", "D1" (either mirror), "D4", "SO(2)", "O(2)", "SE(2)", "E(2)", '
    '"SO(3)", "O(3)", "SE(3)", "E(3)", "octahedral", "full octahedral", "shifts" or "permutations"'
)


def parse_transforms(name: str, *, trivial: bool = False) -> TransformGroup:
    """The group of that name. Reports name the `trivial` group, "none", but users may not."""
    text = re.sub(r"[\s()_]", "", name).upper() if isinstance(name, str) else ""
    for kind in _KINDS:
        if (group := kind.parse(text)) is not None and (trivial or not group.is_trivial):
            return group
    raise ValueError(f"Expected a group such as {_EXAMPLES}, got {name!r}.")


@lru_cache(maxsize=1024)
def read_element(key: str) -> Element:
    """The inverse of `Element.key`."""
    for kind in _KINDS:
        if (element := kind.read_element(key)) is not None:
            return element
    raise ValueError(f"Expected a known transformation, got {key!r}. Is torchlie up to date?")
