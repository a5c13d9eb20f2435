"""The groups that a network can be held to, and the names that stand for them."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element, Named
from torchlie.symmetry.groups.matrices import parse_matrices
from torchlie.symmetry.groups.permutations import Permutations, read_shuffle
from torchlie.symmetry.groups.planar import PlanarGroup, read_turn
from torchlie.symmetry.groups.shifts import Shifts, parse_shifts, read_shift
from torchlie.symmetry.groups.solid import SolidGroup, read_rotation
from torchlie.symmetry.groups.translations import PlaneMotions, read_translation

_PARSERS = (
    PlanarGroup.parse,
    parse_shifts,
    PlaneMotions.parse,
    SolidGroup.parse,
    Permutations.parse,
    parse_matrices,
)
_READERS = (read_turn, read_shift, read_translation, read_rotation, read_shuffle)
_EXAMPLES = (
    '"C4", "C8", "hflip", "vflip", "D1" (either mirror), "D4", "SO(2)", "O(2)", "SE(2)", "E(2)", '
    '"SO(3)", "O(3)", "SE(3)", "E(3)", "octahedral", "full octahedral", "shifts", "permutations", '
    '"Lorentz" or "scale", or one of torchlie.symmetry'
)


@lru_cache(maxsize=1024)
def _parse(name: str) -> TransformGroup | None:
    text = re.sub(r"[\s()_]", "", name).upper()
    return next(filter(None, (parse(text) for parse in _PARSERS)), None)


def parse_transforms(name: Any, *, trivial: bool = False) -> TransformGroup:
    """The group of that name. Reports name the `trivial` group, "none", but users may not."""
    group = _parse(name) if isinstance(name, str) else name
    if not isinstance(group, TransformGroup) or (group.is_trivial and not trivial):
        raise ValueError(f"Expected a group such as {_EXAMPLES}, got {name!r}.")
    return group


def is_named_by(group: TransformGroup, tested: Sequence[Element]) -> bool:
    """Whether its name alone tells a saved report which of these elements belong to it."""
    parsed, stored = _parse(str(group)), [read_element(element.key) for element in tested]
    return parsed is not None and stored == list(tested)


def with_step(group: TransformGroup | None, step: Any, angles: Any = None) -> TransformGroup | None:
    """The group that a user's `group` and `step` stand for."""
    if isinstance(group, Shifts) and angles is not None:
        raise ValueError('Expected no `angles` with "shifts". Pass `step` for a larger shift.')
    if step is None:
        return group
    if not isinstance(group, Shifts) or group.step > 1:
        raise ValueError(f'Expected the group "shifts" with `step`, got {group and str(group)!r}.')
    return group.by(step)


@lru_cache(maxsize=1024)
def read_element(key: str) -> Element:
    """The element that has this key; only its name, if the key does not hold all of it."""
    kind, colon, label = key.partition(": ")
    if colon:
        return Named(kind, label)
    if element := next(filter(None, (read(key) for read in _READERS)), None):
        return element
    raise ValueError(f"Expected a known transformation, got {key!r}. Is torchlie up to date?")
