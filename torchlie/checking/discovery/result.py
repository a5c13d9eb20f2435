"""What `discover` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchlie._figures import new_figure
from torchlie.symmetry.statement import Symmetry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Errors of 0 are drawn here, at the foot of the logarithmic axis.
_FOOT = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class Discovery:
    """The symmetry that a model was found to have. `print` it, or `plot` its errors.

    Attributes:
        dimension: The number of continuous generators; None if it cannot be told.
        name: That of the connected group, such as "SO(1,3)", or None if it has no common one.
            With no generators, that of the largest finite group that holds.
        generators: (dimension, d + 1, d + 1) in float64. They act on (x, 1), where x is the last
            axis of the inputs.
        errors: Ascending, for all directions: 0 is a symmetry, and about 1 is none. On images and
            volumes, those of `torchlie.check` for each group that was tried.
        symmetry: The whole group, mirrors included where it can hold them, with the types, for
            `check`, `audit` and `symmetrize`. None if there is none.
        exact: Whether `symmetry` holds up to rounding, as one that was learned does not.
        reason: Why the symmetry cannot be told, or None.

    Example:
        >>> import torch, torchlie
        >>> torchlie.discover(lambda x: x.norm(dim=1), torch.randn(4, 3)).reason
        'there are too few inputs...'
    """

    dimension: int | None = None
    name: str | None = None
    generators: Tensor = field(default_factory=lambda: torch.zeros(0, 0, 0).double())
    errors: Tensor = field(default_factory=lambda: torch.zeros(0).double())
    symmetry: Symmetry | None = None
    exact: bool = False
    reason: str | None = None
    _details: Sequence[str] = ()
    _labels: Sequence[str] = ()

    @property
    def headline(self) -> str:
        """The finding in one sentence."""
        if self.reason is not None:
            return f"Cannot tell, because {self.reason}."
        if self.symmetry is None:
            return "No symmetry was found among those that were tried."
        group = self.symmetry.group.describe()
        how = "exact" if self.exact else "approximate, and was seen near these inputs only"
        if not self.dimension:
            return f"Of the groups that were tried, the largest that holds is {group}. It is {how}."
        return f"The symmetry is {group}, of dimension {self.dimension}. It is {how}."

    def __repr__(self) -> str:
        return "\n".join([self.headline, *self._details])

    def plot(self) -> "Figure":
        """The errors on a logarithmic axis, with those of the symmetry filled. Needs matplotlib."""
        figure = new_figure((6.4, 3.6))
        axes, errors = figure.subplots(), self.errors.clamp_min(_FOOT).tolist()
        places, held = range(1, len(errors) + 1), self.dimension or 0
        if self._labels:
            axes.set_xticks(places, self._labels, rotation=40, ha="right")
            group = self.symmetry and self.symmetry.group.describe()
            filled = [label == group for label in self._labels]
        else:
            axes.set_xlabel("Direction")
            axes.locator_params(axis="x", integer=True)
            filled = [place <= held for place in places]
        axes.scatter(places, errors, c=["C0" if one else "none" for one in filled], edgecolors="C0")
        axes.set(yscale="log" if errors else "linear", ylabel="Error")
        axes.set_title(self.headline, wrap=True, fontsize="medium")
        return figure
