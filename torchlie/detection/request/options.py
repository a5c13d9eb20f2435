"""The options of a detection, checked once."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from torchlie.groups import SO3, SU2, Group, Torus, TorusTimesSU2, parse_group

# No search takes on more dimensions than this.
LARGEST_DIM = 128
_AUTO_TORI = 5


@dataclass(frozen=True)
class Options:
    groups: tuple[Group, ...]  # simplest first
    automatic: bool
    prefer_so3: bool  # call an SU(2) orbit SO(3) when its irreps are all odd
    dim: int | None
    neighbors: int | None
    max_weight: int | None
    transitive: bool
    refine: bool
    objective: str | None
    seed: int
    stages: int = 3  # of growing effort

    @property
    def asked(self) -> str:
        return "any group" if self.automatic else " or ".join(g.name for g in self.groups)

    def weight_bound(self, group: Group) -> int:
        return self.max_weight or (64 if group.dimension == 1 else 12)


def read_options(
    group: str | Sequence[str],
    dim: int | None = None,
    neighbors: int | None = None,
    max_weight: int | None = None,
    transitive: bool = True,
    refine: bool = True,
    objective: str | None = None,
    seed: int = 0,
) -> Options:
    automatic = isinstance(group, str) and group.lower() == "auto"
    groups = _automatic_groups() if automatic else _named_groups(group)
    prefer_so3 = SO3() in groups
    if SU2() in groups:
        groups.discard(SO3())
    return Options(
        tuple(sorted(groups, key=lambda g: (g.dimension, not g.spin))),
        automatic,
        prefer_so3,
        None if dim is None else whole_number("dim", dim, 2),
        None if neighbors is None else whole_number("neighbors", neighbors, 1),
        None if max_weight is None else whole_number("max_weight", max_weight, 1),
        bool(transitive),
        bool(refine),
        None if objective is None else check_objective(objective),
        whole_number("seed", seed, 0),
    )


def check_objective(objective: str) -> str:
    if objective not in ("full", "bottom"):
        raise ValueError(f"Expected objective to be 'full' or 'bottom', got {objective!r}.")
    return objective


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"Expected {name} to be an integer of at least {least}, got {value!r}.")
    return int(value)


def _automatic_groups() -> set[Group]:
    tori = [Torus(circles) for circles in range(1, _AUTO_TORI + 1)]
    return {*tori, SO3(), SU2(), TorusTimesSU2(1), TorusTimesSU2(2)}


def _named_groups(names: str | Sequence[str]) -> set[Group]:
    listed = list(names) if isinstance(names, list | tuple | set) else [names]
    if not listed:
        raise ValueError("Expected a group, a list of groups or 'auto', got an empty list.")
    return {parse_group(name) for name in listed}  # type: ignore[arg-type]
