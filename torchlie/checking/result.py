"""What a check has found."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import torch
from torch import Tensor

from torchlie.symmetry.groups import read_element
from torchlie.symmetry.groups.elements import Element

_VERDICTS = {True: "holds", False: "is broken", None: "cannot be told"}


@dataclass(frozen=True, eq=False, repr=False)
class CheckResult:
    """The result of `torchlie.check`. It is true only if the symmetry holds.

    Attributes:
        group: The name of the group.
        holds: True, False, or None if the check cannot tell.
        reason: Why it is not True, in a sentence.
        error: The difference relative to the output's spread, or the mean of the `metric`, for the
            worst leaf and kind of element. 0 is equivariant, and 1 or more unrelated.
        sample_errors: (N,): the same for each input under its worst element, in the data's order.
        top_class_changes: For invariant scores (B, classes), the share of inputs whose top class
            changes under some element; otherwise None.
        tolerance: The largest error that passes, if one was given.
        notes: What else to know before trusting the verdict, in sentences.
        leaf_holds, leaf_errors: For each leaf of the output, by a path such as "[boxes]". A leaf
            that was not judged has no error.
        witness: After a failure, the element that failed worst.
        leaks: Whether the failure was seen to vanish when the whole batch shares one element.

    Example:
        >>> import torch
        >>> import torchlie
        >>> images = torch.rand(8, 1, 4, 4)
        >>> images[5, 0, 0, 0] = 9
        >>> def clips_one_corner(x):
        ...     return x.where(torch.arange(16).view(4, 4) > 0, x.clamp(max=1))
        >>> flips = torchlie.Symmetry("hflip", "image", "image")
        >>> result = torchlie.check(clips_one_corner, images, flips)
        >>> result.holds, result.worst(1)
        (False, [5])
    """

    group: str
    holds: bool | None
    reason: str
    error: float
    sample_errors: Tensor
    top_class_changes: float | None = None
    tolerance: float | None = None
    notes: tuple[str, ...] = ()
    leaf_holds: dict[str, bool | None] = field(default_factory=dict)
    leaf_errors: dict[str, float] = field(default_factory=dict)
    witness: Element | None = None
    leaks: bool = False

    def worst(self, count: int = 10) -> list[int]:
        """The indices of the inputs with the largest errors, the worst first."""
        if count < 0:
            raise ValueError(f"Expected a count of at least 0, got {count}.")
        return self.sample_errors.argsort(descending=True, stable=True)[:count].tolist()

    def to_dict(self) -> dict[str, Any]:
        """Its fields as strict JSON can hold them: "inf" and "nan" are strings."""
        found = {one.name: getattr(self, one.name) for one in fields(self)}
        return found | {
            "error": _stored(self.error),
            "sample_errors": list(map(_stored, self.sample_errors.tolist())),
            "notes": list(self.notes),
            "leaf_holds": dict(self.leaf_holds),
            "leaf_errors": {path: _stored(one) for path, one in self.leaf_errors.items()},
            "witness": self.witness and self.witness.key,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The result that `to_dict` has stored."""
        read = {
            "error": float(stored["error"]),
            "sample_errors": torch.tensor(
                list(map(float, stored["sample_errors"])), dtype=torch.float32, device="cpu"
            ),
            "notes": tuple(stored["notes"]),
            "leaf_errors": {path: float(one) for path, one in stored["leaf_errors"].items()},
            "witness": stored["witness"] and read_element(stored["witness"]),
        }
        return cls(**{**stored, **read})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckResult) and self.to_dict() == other.to_dict()

    def __bool__(self) -> bool:
        return self.holds is True

    def __repr__(self) -> str:
        count = len(self.sample_errors)
        head = f"{self.group} {_VERDICTS[self.holds]}: error {self.error:.2g} on {count} input(s)"
        head += "." if self.tolerance is None else f", with a tolerance of {self.tolerance:g}."
        lines = [head.replace("input(s)", "input" if count == 1 else "inputs"), self.reason]
        if self.holds is False or self.tolerance is not None:
            lines.append(f"The worst inputs are {', '.join(map(str, self.worst(5)))}.")
        if self.top_class_changes:
            lines.append(f"The top class changes for {self.top_class_changes:.1%} of the inputs.")
        return "\n".join(filter(None, [*lines, *self.notes]))


def _stored(value: float) -> float | str:
    return value if math.isfinite(value) else str(value)
