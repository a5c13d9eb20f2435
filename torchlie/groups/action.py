"""A batch of orthogonal representations, each in its canonical basis."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlie._batch import Batch, transform
from torchlie.groups import quaternions
from torchlie.groups.base import Group, Sizes, Weights
from torchlie.groups.irreps import spin_matrices


@dataclass(frozen=True)
class Action(Batch):
    """Representations of one group in R^n. The circles and z turn the same coordinate planes."""

    group: Group
    sizes: Tensor  # (B, n) integers: the size of the block of each coordinate
    weights: Tensor  # (B, circles, n): the weights of the block of each coordinate
    pairing: Tensor  # (B, n, n)
    generators: Tensor  # (B, dimension, n, n)
    heights: Tensor  # (B, n)
    tilt: Tensor  # (B, n, n)

    @classmethod
    def build(cls, group: Group, sizes: Sizes, weights: Tensor) -> Self:
        """From floating `weights` (B, circles, blocks), which also give the dtype and device."""

        def rows(array: np.ndarray, dtype: torch.dtype = weights.dtype) -> Tensor:
            tensor = torch.tensor(array, dtype=dtype).to(weights.device)
            return tensor.expand(len(weights), *array.shape)

        spin = spin_matrices(sizes)
        pairing = rows(spin.pairing)
        owner = rows(np.repeat(np.arange(len(sizes)), sizes), torch.long)[0]
        weights = weights.index_select(-1, owner)
        generators = weights[..., None] * pairing[:, None]
        if group.spin:
            generators = torch.cat([generators, rows(spin.generators)], 1)
        block_sizes = rows(np.repeat(sizes, sizes), torch.long)
        return cls(
            group, block_sizes, weights, pairing, generators, rows(spin.heights), rows(spin.tilt)
        )

    @classmethod
    def single(cls, group: Group, sizes: Sizes, weights: Weights, like: Tensor) -> Self:
        table = torch.tensor(weights, dtype=like.dtype).reshape(1, group.circles, len(sizes))
        return cls.build(group, sizes, table.to(like.device))

    @classmethod
    def named(cls, group: Group, representation: Any, like: Tensor) -> Self:
        return cls.single(group, *group.blocks(representation), like)

    def apply(self, elements: Tensor, vectors: Tensor) -> Tensor:
        """ρ(g)·v for elements (B or 1, N, ·) and vectors (B, N or 1, V, n): (B, N, V, n)."""
        if not self.group.spin:
            angles = self.phases(elements)[:, :, None]
            quarter = transform(vectors.flatten(1, 2), self.pairing.mT).reshape(vectors.shape)
            return torch.addcmul(vectors * angles.cos(), quarter, angles.sin())
        # With the many elements in the last dimension, each operation is several times faster.
        euler = quaternions.euler_angles(elements[..., -4:])
        angles = self.heights[:, :, None, None] * euler[:, :, None, None]
        if self.group.circles:
            angles = torch.cat([angles[:1] + self.phases(elements).mT[:, :, None], angles[1:]])
        cosines, sines = angles.cos(), angles.sin()
        columns = vectors.permute(0, 3, 2, 1).contiguous()
        for turn, onward in ((2, self.tilt.mT), (1, self.tilt), (0, None)):
            columns = (columns * cosines[turn]).addcmul_(_times(self.pairing, columns), sines[turn])
            columns = columns if onward is None else _times(onward, columns)
        return columns.permute(0, 3, 2, 1)

    def phases(self, elements: Tensor) -> Tensor:
        """The angle (B, N, n) by which the circles turn the plane of each coordinate."""
        if self.group.circles == 1:
            return (self.weights.mT * elements[:, None, :, 0]).mT
        return transform(elements[..., : self.group.circles], self.weights)

    def matrices(self, elements: Tensor) -> Tensor:
        """ρ(g), (B, N, n, n)."""
        size = self.pairing.shape[-1]
        axes = torch.eye(size, dtype=elements.dtype, device=elements.device)
        return self.apply(elements, axes.expand(len(self), 1, size, size)).mT


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    return torch.bmm(matrix, columns.flatten(2)).view(columns.shape)


def read_blocks(sizes: list[int], weights: list[list[float]]) -> tuple[Sizes, Weights]:
    """Sizes and weights by block, from one row of an Action's sizes and weights by coordinate."""
    starts = [0]
    while starts[-1] + sizes[starts[-1]] < len(sizes):
        starts.append(starts[-1] + sizes[starts[-1]])
    return (
        tuple(sizes[start] for start in starts),
        tuple(tuple(round(row[start]) for start in starts) for row in weights),
    )
