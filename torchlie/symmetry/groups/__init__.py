"""The groups that a network can be held to, and the names that stand for them."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element, Named
from torchlie.symmetry.groups.matrices import parse_matrices
from torchlie.symmetry.groups.permutations import Permutations, Shuffle
from torchlie.symmetry.groups.planar import LEFT_RIGHT, PlanarGroup, Turn, tidy
from torchlie.symmetry.groups.shifts import Shift, Shifts
from torchlie.symmetry.groups.solid import Rotation, SolidGroup
from torchlie.symmetry.groups.translations import PlaneMotions, Translation

_EXAMPLES = (
    '"C4", "C8", "hflip", "vflip", "D1" (either mirror), "D4", "SO(2)", "O(2)", "SE(2)", "E(2)", '
    '"SO(3)", "O(3)", "SE(3)", "E(3)", "octahedral", "full octahedral", "shifts", "permutations", '
    '"Lorentz" or "scale", or one of torchlie.symmetry'
)


@lru_cache(maxsize=1024)
def _parse(name: str) -> TransformGroup | None:
    text = re.sub(r"[\s()_]", "", name).upper()
    if text == "PERMUTATIONS":
        return Permutations()
    if match := re.fullmatch(r"SHIFTS(?:BY([1-9]\d*))?", text):
        return Shifts(step=int(match[1] or 1))
    if text in ("SE2", "E2"):
        return PlaneMotions(PlanarGroup(0, LEFT_RIGHT if text == "E2" else None))
    return PlanarGroup.parse(text) or SolidGroup.parse(text) or parse_matrices(text)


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
    word, texts = key.partition(" ")[0], re.findall(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?", key)
    match word, [int(one) if one.lstrip("-").isdigit() else float(one) for one in texts]:
        case "rotation" | "mirror", [angle]:
            return Turn(tidy(angle), word == "mirror")
        case "turn" | "inversion", [angle, *axis]:
            return Rotation(tuple(axis), angle, word == "inversion")
        case "translation", vector:
            return Translation(tuple(map(float, vector)))
        case "shift" | "shuffle", [int(number)]:
            return Shift(number) if word == "shift" else Shuffle(number)
    raise ValueError(f"Expected a known transformation, got {key!r}. Is torchlie up to date?")
