"""Groups and types, from which a `Symmetry` is made."""

from torchlie.symmetry.groups.axes import Flips, Turns
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.matrices import MatrixGroup
from torchlie.symmetry.groups.shifts import Shifts
from torchlie.symmetry.statement import Symmetry
from torchlie.symmetry.types.coordinates import Boxes, Points
from torchlie.symmetry.types.entries import Scalars, Swap, Tensors, Vectors
from torchlie.symmetry.types.fields import Field
from torchlie.symmetry.types.matrices import Matrices

__all__ = [
    "Boxes",
    "Element",
    "Field",
    "Flips",
    "Matrices",
    "MatrixGroup",
    "Points",
    "Scalars",
    "Shifts",
    "Swap",
    "Symmetry",
    "Tensors",
    "Turns",
    "Vectors",
]
