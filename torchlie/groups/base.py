"""What every group offers. Each is a torus, SU(2), or the product of the two."""

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchlie.groups import quaternions

Representation = tuple[Any, ...]
Weights = tuple[tuple[int, ...], ...]
Sizes = tuple[int, ...]


class Group(ABC):
    """A compact connected Lie group.

    An *element* is `circles` angles, followed by a unit quaternion if the group has `spin`.
    *Coordinates* are `dimension` numbers on the Lie algebra: the angles, then a rotation vector.
    A representation is a sum of *blocks*, each with a real size and a weight for every circle.
    """

    circles: int
    spin: bool

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def layouts(self, dim: int, transitive: bool) -> tuple[Sizes, ...]:
        """The block sizes of representations in R^dim; if `transitive`, of those an orbit spans."""

    @abstractmethod
    def describe(self, sizes: Sizes, weights: Weights) -> tuple[Representation, Weights]:
        """The canonical name of a sum of blocks, and its weights in the basis of that name."""

    @abstractmethod
    def blocks(self, representation: Any) -> tuple[Sizes, Weights]:
        """The sizes and weights of a representation given by name."""

    @property
    def dimension(self) -> int:
        return self.circles + 3 * self.spin

    @property
    def least_orbit_dim(self) -> int:
        """SU(2) may fix an axis, as it does on a sphere."""
        return self.dimension - self.spin

    def exp(self, coordinates: Tensor) -> Tensor:
        if not self.spin:
            return coordinates
        if not self.circles:
            return quaternions.exp(coordinates)
        return torch.cat([coordinates[..., :-3], quaternions.exp(coordinates[..., -3:])], -1)

    def log(self, elements: Tensor) -> Tensor:
        angles = elements[..., : self.circles].remainder(math.tau)
        if not self.spin:
            return angles
        return torch.cat([angles, quaternions.log(elements[..., -4:])], -1)

    def multiply(self, left: Tensor, right: Tensor) -> Tensor:
        if not self.spin:
            return left + right
        if not self.circles:
            return quaternions.multiply(left, right)
        turn = quaternions.multiply(left[..., -4:], right[..., -4:])
        return torch.cat([left[..., :-4] + right[..., :-4], turn], -1)

    def inverse(self, elements: Tensor) -> Tensor:
        if not self.spin:
            return -elements
        return torch.cat([-elements[..., :-4], elements[..., -4:-3], -elements[..., -3:]], -1)

    def haar(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Independent elements drawn from the Haar measure, in float64 on the CPU."""
        shape = (count, self.dimension)
        return self._from_cube(
            torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
        )

    def spread(self, count: int, like: Tensor) -> Tensor:
        """Elements that fill the group evenly, and so does any leading part of them."""
        length = 1 << max(count - 1, 1).bit_length()
        return _spread(self, length)[:count].to(like.dtype).to(like.device)

    def _from_cube(self, uniform: Tensor) -> Tensor:
        angles = math.tau * uniform[:, : self.circles]
        if not self.spin:
            return angles
        return torch.cat([angles, quaternions.from_cube(uniform[:, -3:])], -1)


@cache
def _spread(group: Group, count: int) -> Tensor:
    # Scrambling keeps Sobol points out of step with integer weights.
    with torch.inference_mode(False):
        sobol = torch.quasirandom.SobolEngine(group.dimension, scramble=True, seed=0)
        return group._from_cube(sobol.draw(count, dtype=torch.float64))


def integers(values: Any, expected: str) -> tuple[int, ...]:
    """`values` as a tuple of ints, or an error that says what was `expected`."""
    try:
        result = tuple(int(value) for value in values)
        if result and result == tuple(values):
            return result
    except (TypeError, ValueError):
        pass
    raise ValueError(f"Expected {expected}, got {values!r}.")
