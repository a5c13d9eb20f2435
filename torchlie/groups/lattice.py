"""Integer weights up to a change of basis of the torus, and the order and sense of the planes."""

import math
from functools import lru_cache

import numpy as np

from torchlie.groups.base import Weights


def primitive_basis(weights: np.ndarray) -> np.ndarray:
    """Short bases of all integer vectors in the row spans of `weights`, (..., d, m) of rank d."""
    rank = weights.shape[-2]
    if rank == 1:
        return weights // np.maximum(np.gcd.reduce(weights, axis=-1, keepdims=True), 1)
    # In a basis of the lattice that the columns generate, the rows are primitive.
    columns, basis = weights.copy(), []
    for row in range(rank):
        while True:
            entries = columns[..., row : row + 1, :]
            size = np.where(entries == 0, np.iinfo(np.int64).max, np.abs(entries))
            pivot = size.argmin(-1)[..., None]
            least = np.take_along_axis(columns, pivot, -1)
            divisor = least[..., row : row + 1, :]
            columns = columns - least * np.rint(entries / np.where(divisor, divisor, 1)).astype(int)
            if not columns[..., row, :].any():
                break
            np.put_along_axis(columns, pivot, least, -1)
            if (np.count_nonzero(columns[..., row, :], axis=-1) <= 1).all():
                np.put_along_axis(columns, pivot, 0, -1)
                break
        basis.append(least)
    triangle, rows = np.concatenate(basis, -1), weights.copy()
    for row in range(rank):
        # Forward substitution in integers, on a triangle reduced so that they stay small.
        diagonal = triangle[..., row : row + 1, row : row + 1]
        times = triangle[..., row : row + 1, :row] // diagonal
        triangle[..., :row] -= triangle[..., row : row + 1] * times
        known = triangle[..., row : row + 1, :row] @ rows[..., :row, :]
        rows[..., row : row + 1, :] = (rows[..., row : row + 1, :] - known) // diagonal
    return _shorten(rows)


def _shorten(rows: np.ndarray) -> np.ndarray:
    """Subtract multiples of each row from the others until none gets shorter."""
    changed = True
    while changed:
        changed = False
        for index in range(rows.shape[-2]):
            row = rows[..., index : index + 1, :]
            times = (rows * row).sum(-1, keepdims=True) / (row * row).sum(-1, keepdims=True).clip(1)
            times = np.rint(times).astype(np.int64)
            times[..., index, :] = 0
            changed |= bool(times.any())
            rows = rows - times * row
    return rows


@lru_cache(maxsize=4096)
def normal_form(weights: Weights, labels: tuple[int, ...]) -> tuple[Weights, Weights]:
    """Sorted columns (label, *weights), equal for equal orbits; and `weights` in their basis.

    The inner products of the columns under (W Wᵀ)⁻¹ depend on no basis. They single out a few
    ordered bases of columns, and the Hermite form on each of these gives one candidate.
    """
    matrix = primitive_basis(np.array(weights, dtype=np.int64))
    gram = matrix @ matrix.T
    products = np.rint(matrix.T @ np.linalg.solve(gram, matrix) * np.linalg.det(gram))
    forms = [_hermite(matrix, basis) for basis in _distinguished_bases(matrix, products, labels)]

    def columns(form: Weights) -> Weights:
        senses = [max(column, tuple(-x for x in column)) for column in zip(*form, strict=True)]
        labelled = [(label, *column) for label, column in zip(labels, senses, strict=True)]
        return tuple(sorted(labelled, key=lambda c: (c[0], math.hypot(*c[1:]), [-x for x in c])))

    best = min(
        forms, key=lambda form: (sum(x < 0 for c in columns(form) for x in c), columns(form))
    )
    return columns(best), best


def _distinguished_bases(
    matrix: np.ndarray, products: np.ndarray, labels: tuple[int, ...]
) -> list[list[tuple[int, int]]]:
    """Ordered lists of (column, sign): the shortest independent columns, with every tie."""
    rank, count = matrix.shape
    # A column outside the span of the rest is a circle of its own. Such columns can be swapped
    # and reversed freely, so fixing them avoids a factorial number of ties.
    whole = round(np.trace(products) / rank)
    alone = sorted((c for c in range(count) if products[c, c] == whole), key=labels.__getitem__)
    bases = [[(column, 1) for column in alone]]
    for length in range(len(alone), rank):
        keyed = []
        for basis in bases:
            chosen = [column for column, _ in basis]
            for column in range(count):
                block = products[[*chosen, column]][:, [*chosen, column]] / whole
                if np.linalg.eigvalsh(block)[0] < 1e-10:
                    continue
                for sign in (1, -1) if length > len(alone) else (1,):
                    angles = [sign * s * products[c, column] for c, s in basis]
                    key = (products[column, column], labels[column], *angles)
                    keyed.append((key, [*basis, (column, sign)]))
        least = min(key for key, _ in keyed)
        bases = [basis for key, basis in keyed if key == least]
    return bases


def _hermite(matrix: np.ndarray, basis: list[tuple[int, int]]) -> Weights:
    """The one basis of the rows in which the signed columns of `basis` are in Hermite form."""
    rows = matrix.copy()
    for index, (column, sign) in enumerate(basis):
        for lower in range(index + 1, len(rows)):
            while rows[lower, column]:
                rows[index] -= rows[index, column] // rows[lower, column] * rows[lower]
                rows[[index, lower]] = rows[[lower, index]]
        rows[index] *= sign * np.sign(rows[index, column])
        for upper in range(index):
            rows[upper] -= sign * rows[upper, column] // (sign * rows[index, column]) * rows[index]
    return tuple(map(tuple, rows.tolist()))
