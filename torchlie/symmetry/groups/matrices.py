"""Groups that are given by matrices: their generators, and a basis of their Lie algebra."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from random import Random
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlie.symmetry.groups.base import GeneratedGroup
from torchlie.symmetry.groups.elements import Affine, Element, Frame, Word

# The elements of a finite group that are listed: all permutations of 7 things, but not of 8.
MOST_ELEMENTS = 10_000
# Matrices are taken to be equal within this, relative to their size. Users type them in float32.
SAME_MATRIX = 1e-4
# Along a basis of the algebra, an audit goes so many radians, or so far in rapidity.
_AUDIT_STEP = 0.9
# A random element is kept within this condition number, since it magnifies rounding as much.
_LARGEST_CONDITION = 20
# A larger algebra is audited along this many random directions, which generate it all the same.
_MOST_DIRECTIONS = 6


def read_matrices(given: Any, what: str) -> tuple[Tensor, ...]:
    """Square, finite and real matrices, in float64 on the CPU."""
    try:
        copies = (one.copy() if isinstance(one, np.ndarray) else one for one in given)
        found = [torch.as_tensor(one).detach().cpu() for one in copies]
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"Expected {what} to be a list of matrices, got {given!r}.") from error
    for place, one in enumerate(found):
        if one.ndim != 2 or one.shape[0] != one.shape[1] or not one.numel():
            raise ValueError(
                f"Expected {what} to be a list of square matrices, but number {place} has shape "
                f"{tuple(one.shape)}."
            )
        if one.is_complex() or not one.isfinite().all():
            raise ValueError(f"Expected {what} to be real and finite, but number {place} is not.")
    return tuple(one.double() for one in found)


def common_size(generators: Sequence[Tensor], algebra: Sequence[Tensor], owner: str) -> int:
    """The size of all these matrices. The generators must have inverses."""
    if len(sizes := {len(one) for one in (*generators, *algebra)}) != 1:
        raise ValueError(f"Expected {owner} to have matrices of one size, got {sorted(sizes)}.")
    for place, one in enumerate(generators):
        if torch.linalg.matrix_rank(one) < len(one):
            raise ValueError(f"Expected generator {place} of {owner} to be invertible.")
    return sizes.pop()


def evaluate(word: Word, generators: Sequence[Tensor], algebra: Sequence[Tensor]) -> Tensor:
    """The product that a word spells in these matrices."""
    product = torch.eye(len((*generators, *algebra)[0]), dtype=torch.float64, device="cpu")
    for kind, letter in word:
        if kind == "generator":
            product = product @ torch.linalg.matrix_power(
                generators[int(letter[0])], int(letter[1])
            )
        else:
            member = torch.tensordot(product.new_tensor(letter), torch.stack(list(algebra)), 1)
            product = product @ torch.linalg.matrix_exp(member)
    return product


def multiplication_table(generators: Sequence[Tensor]) -> list[list[int]] | None:
    """For each element, from the identity on, its number once each generator has followed it.

    None if there are too many. Elements are told apart by what they make of one random vector.
    """
    matrices = [one.numpy() for one in generators]
    start, line = np.random.default_rng(0).normal(size=(2, len(matrices[0])))
    width = SAME_MATRIX * np.linalg.norm(start)
    line = line / np.linalg.norm(line) / width
    vectors, table = [start], []
    # Equal vectors have nearly the same height along `line`, so few need to be compared.
    by_height = {math.floor(start @ line): [0]}
    for vector in vectors:
        row = []
        for moved in (matrix @ vector for matrix in matrices):
            if len(vectors) > MOST_ELEMENTS or not SAME_MATRIX < np.linalg.norm(moved) < 1e12:
                return None
            height = math.floor(moved @ line)
            near = (i for step in (0, -1, 1) for i in by_height.get(height + step, ()))
            same = (i for i in near if np.linalg.norm(vectors[i] - moved) < width)
            row.append(next(same, len(vectors)))
            if row[-1] == len(vectors):
                by_height.setdefault(height, []).append(len(vectors))
                vectors.append(moved)
        table.append(row)
    return table


class MatrixGroup(GeneratedGroup):
    """All products of some matrices, and of the exponentials exp(tA) of others.

    Args:
        generators: Invertible matrices, such as a robot's mirror. Without an algebra, they must
            generate a group of at most 10,000 elements.
        algebra: A basis of the Lie algebra, for the elements that vary continuously.
        name: What reports call it.
        affine: Whether the matrices act on (x, 1), with a translation in their last column.

    Example:
        >>> from torchlie.symmetry import MatrixGroup
        >>> len(MatrixGroup([[[0, -1], [1, 0]], [[1, 0], [0, -1]]]).listed())
        7
    """

    def __init__(
        self,
        generators: Iterable[Any] = (),
        algebra: Iterable[Any] = (),
        name: str | None = None,
        *,
        affine: bool = False,
    ) -> None:
        self.generators = read_matrices(generators, "the generators of a MatrixGroup")
        self.algebra = read_matrices(algebra, "the algebra of a MatrixGroup")
        self.name, self.affine = str(name or "the matrix group"), affine
        if not (self.generators or self.algebra):
            raise ValueError("Expected a MatrixGroup to have generators or an algebra, got none.")
        self.dim = common_size(self.generators, self.algebra, self.name) - affine
        ends = [one[-1] - torch.eye(len(one))[-1] for one in self.generators]
        ends += [one[-1] for one in self.algebra]
        if affine and (not self.dim or torch.stack(ends).abs().max() > SAME_MATRIX):
            raise ValueError(f"Expected {self.name}, which is affine, to keep the 1 of (x, 1).")
        self.table = None if self.algebra else multiplication_table(self.generators)
        if not self.algebra and self.table is None:
            raise ValueError(
                f"Expected the generators of {self.name} to make a finite group of at most "
                f"{MOST_ELEMENTS:,} elements, but it is too large to list, or infinite. Give a "
                "continuous group by its `algebra`, and a finite one to full precision."
            )
        if not all(one.any() for one in self.algebra) or len(self.table or ()) == 1:
            raise ValueError(f"Expected {self.name} to move something, but it has the identity.")

    def _element(self, word: Word, label: str, kind: str) -> Element:
        matrix = evaluate(word, self.generators, self.algebra)
        offset = matrix[:-1, -1] if self.affine else matrix.new_zeros(self.dim)
        return Affine(matrix[: self.dim, : self.dim], offset, word=word, label=label, kind=kind)

    def _product(self, numbers: Sequence[int]) -> Element:
        name = "generator" if len(numbers) == 1 else "the product of generators"
        label = f"{name} {', '.join(map(str, numbers))}"
        return self._element(tuple(("generator", (n, 1)) for n in numbers), label, "generators")

    def _along(self, direction: Sequence[float], length: float, label: str, kind: str) -> Element:
        """exp(tA), where t is such that the linear part of tA has this norm."""
        member = torch.tensordot(torch.tensor(direction).double(), torch.stack(self.algebra), 1)
        length /= float(torch.linalg.matrix_norm(member[: self.dim, : self.dim], 2)) or 1
        while True:
            word: Word = (("algebra", tuple(length * one for one in direction)),)
            element = self._element(word, label, kind)
            if torch.linalg.cond(element.matrix) <= _LARGEST_CONDITION:
                return element
            length /= 2

    def _basis_names(self) -> list[tuple[str, str]]:
        """For each member of the algebra, the label and the kind of its exponential."""
        return [(f"exp(t·algebra[{place}])", "flows") for place in range(len(self.algebra))]

    @cached_property
    def tested(self) -> tuple[Element, ...]:
        directions, names = np.eye(len(self.algebra)), self._basis_names()
        if len(directions) > _MOST_DIRECTIONS:
            directions = np.random.default_rng(0).normal(size=(_MOST_DIRECTIONS, len(directions)))
            names = [(f"random flow {place}", "flows") for place in range(len(directions))]
        pairs = zip(directions.tolist(), names, strict=True)
        flows = (self._along(direction, _AUDIT_STEP, *name) for direction, name in pairs)
        return (*(self._product([n]) for n in range(len(self.generators))), *flows)

    @cached_property
    def _words(self) -> list[tuple[int, ...]]:
        words: dict[int, tuple[int, ...]] = {0: ()}
        for element, row in enumerate(self.table or ()):
            for generator, product in enumerate(row):
                words.setdefault(product, (generator, *words[element]))
        return list(words.values())[1:]

    def listed(self) -> list[Element] | None:
        return None if self.algebra else list(map(self._product, self._words))

    def spanning(self, chance: Random, frame: Frame) -> list[Element]:
        found = list(self.tested[: len(self.generators)])
        if len(self._words) > len(self.generators):
            found.append(self._product(chance.choice(self._words)))
        for _ in range(3 if self.algebra else 0):
            direction = [chance.gauss(0, 1) for _ in self.algebra]
            length = chance.uniform(0.1, 1) * math.pi
            found.append(self._along(direction, length, "a random element", self.tested[-1].kind))
        return found

    def _to_draw_from(self, chance: Random, frame: Frame) -> Sequence[Element]:
        return self.spanning(chance, frame)  # it takes too long to list thousands of elements

    def place(self, element: Element, frame: Frame) -> Element:
        if len(element.matrix):
            return element
        return self._element((), str(element), element.kind)

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"MatrixGroup(name={self.name!r})"


def lorentz_algebra() -> Tensor:
    """On (t, x, y, z): the rotations about x, y and z, and the boosts along them."""
    algebra = torch.zeros(6, 4, 4, dtype=torch.float64, device="cpu")
    for axis in range(3):
        after, before = 1 + (axis + 1) % 3, 1 + (axis + 2) % 3
        algebra[axis, before, after], algebra[axis, after, before] = 1, -1
        algebra[3 + axis, 0, 1 + axis] = algebra[3 + axis, 1 + axis, 0] = 1
    return algebra


class _Lorentz(MatrixGroup):
    def __init__(self) -> None:
        super().__init__(algebra=lorentz_algebra(), name="Lorentz")

    def _basis_names(self) -> list[tuple[str, str]]:
        kinds = ("a rotation about", "rotations"), ("a boost along", "boosts")
        return [(f"{words} {axis}", kind) for words, kind in kinds for axis in "xyz"]


class _Scale(MatrixGroup):
    """Multiplication by λ > 0."""

    def __init__(self) -> None:
        super().__init__(algebra=[[[1.0]]], name="scale")

    def _basis_names(self) -> list[tuple[str, str]]:
        return [(f"a gain of {math.exp(_AUDIT_STEP):.2g}", "gains")]


def parse_matrices(name: str) -> MatrixGroup | None:
    kind = {"LORENTZ": _Lorentz, "SO1,3": _Lorentz, "SCALE": _Scale}.get(name)
    return kind() if kind else None
