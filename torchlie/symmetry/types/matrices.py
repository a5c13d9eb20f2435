"""A representation of a MatrixGroup, given by the images of its matrices."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, product
from typing import Any

import torch
from torch import Tensor

from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.matrices import (
    SAME_MATRIX,
    MatrixGroup,
    common_size,
    evaluate,
    multiplication_table,
    read_matrices,
)
from torchlie.symmetry.types.base import Entries


class Matrices(Entries):
    """Entries that a `MatrixGroup` multiplies by other matrices than its own.

    Args:
        generators: The image of each of the group's generators, in their order.
        algebra: The image of each member of its algebra. That of "Lorentz" is the rotations about
            x, y and z, and then the boosts along them.

    Example:
        >>> from torchlie import Symmetry
        >>> from torchlie.symmetry import Matrices, MatrixGroup
        >>> mirror = MatrixGroup([[[0, 1], [1, 0]]], name="mirror")
        >>> Symmetry(mirror, "vectors", Matrices([[[2.0]]]))
        Traceback (most recent call last):
        ValueError: Expected Matrices(1×1) to be a representation of mirror, but products of...
    """

    def __init__(self, generators: Iterable[Any] = (), algebra: Iterable[Any] = ()) -> None:
        self.generators = read_matrices(generators, "the generators of Matrices")
        self.algebra = read_matrices(algebra, "the algebra of Matrices")
        self.size = common_size(self.generators, self.algebra, "Matrices")

    def width(self, dim: int) -> int:
        return self.size

    def representation(self, element: Element) -> Tensor:
        return evaluate(element.word, self.generators, self.algebra)

    def validate(self, group: TransformGroup) -> None:
        if not isinstance(group, MatrixGroup):
            raise ValueError(f"Expected a MatrixGroup for {self}, got {group}.")
        own, theirs = ((len(one.generators), len(one.algebra)) for one in (self, group))
        if own != theirs:
            raise ValueError(
                f"Expected {self} to have {theirs[0]} generators and {theirs[1]} members of the "
                f"algebra, as {group} has, got {own[0]} and {own[1]}."
            )
        for flaw in self._flaws(group):
            raise ValueError(f"Expected {self} to be a representation of {group}, but {flaw}.")

    def _flaws(self, group: MatrixGroup) -> Iterator[str]:
        """Matrices represent a group if, put beside its own, they still obey all its relations."""
        both = list(map(torch.block_diag, group.generators, self.generators))
        if group.generators and (table := group.table or multiplication_table(group.generators)):
            together = multiplication_table(both)
            if together is None or len(together) != len(table):
                yield "products of its generators differ where those of the group's are equal"
        flows = list(map(torch.block_diag, group.algebra, self.algebra))
        size = len(group.algebra[0]) if flows else 0
        for (i, one), (j, other) in combinations(enumerate(flows), 2):
            if not _lies_beside(one @ other - other @ one, flows, size):
                yield f"the bracket of members {i} and {j} of its algebra is not the group's"
        for (i, generator), (j, one) in product(enumerate(both), enumerate(flows)):
            if not _lies_beside(generator @ one @ generator.inverse(), flows, size):
                yield f"generator {i} acts on member {j} of its algebra unlike the group's"
        for j, one in enumerate(flows):
            speeds = torch.linalg.eigvals(one[:size, :size]).imag.abs()
            if (speeds := speeds[speeds > SAME_MATRIX * one.norm()]).numel():
                gap = (2 * math.pi / speeds.min() * one).matrix_exp() - torch.eye(len(one))
                if gap[:size].norm() < SAME_MATRIX and gap.norm() > math.sqrt(SAME_MATRIX):
                    yield f"a whole turn along member {j} of its algebra is not the identity"

    def __repr__(self) -> str:
        return f"Matrices({self.size}×{self.size})"


def _lies_beside(matrix: Tensor, basis: Sequence[Tensor], size: int) -> bool:
    """Whether the combination of `basis` that gives its first block, if any, gives all of it."""
    columns = torch.stack([one[:size, :size].flatten() for one in basis], 1)
    weights = columns.pinverse() @ matrix[:size, :size].flatten()
    gap = matrix - torch.tensordot(weights, torch.stack(list(basis)), 1)
    limit = SAME_MATRIX * max(matrix.norm(), *(one.norm() for one in basis))
    return bool(gap[:size].norm() > limit or gap.norm() <= 10 * limit)
